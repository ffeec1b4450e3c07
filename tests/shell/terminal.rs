//! The interactive shell, on a pseudo-terminal. Each step waits for output, never for a time.

use std::process::Command;

use rexpect::process::WaitStatus;
use rexpect::session::{PtySession, spawn_command};

use crate::sandbox::Sandbox;

/// Only a shell that hangs waits this long.
const PATIENCE_MILLISECONDS: u64 = 60_000;
const PROMPT: &str = "ariel> ";
/// The line editor switches bracketed paste on when it starts on a line, and off when it is done.
const EDITING_STARTS: &str = "\x1b[?2004h";
const EDITING_ENDS: &str = "\x1b[?2004l";

struct Terminal(PtySession);

impl Terminal {
    fn start(mut command: Command) -> Self {
        command.env("TERM", "xterm");
        let mut terminal = Self(spawn_command(command, Some(PATIENCE_MILLISECONDS)).unwrap());
        terminal.expect(PROMPT);
        terminal
    }

    fn without_colour(sandbox: &Sandbox) -> Self {
        let mut command = sandbox.command(&["a.db"]);
        command.env("NO_COLOR", "1");
        Self::start(command)
    }

    fn press(&mut self, keys: &str) {
        self.0.send(keys).unwrap();
        self.0.flush().unwrap();
    }

    /// Waits for `text`, and gives what came before it.
    #[track_caller]
    fn expect(&mut self, text: &str) -> String {
        self.0.exp_string(text).unwrap()
    }

    /// Presses `keys` and Enter, and gives what the shell printed in answer.
    #[track_caller]
    fn enter(&mut self, keys: &str) -> String {
        self.press(&format!("{keys}\r"));
        self.expect(EDITING_ENDS);
        self.expect(EDITING_STARTS).replace('\r', "").trim().to_owned()
    }

    #[track_caller]
    fn leave(mut self) -> String {
        self.press("\x04");
        let farewell = self.0.exp_eof().unwrap();
        assert!(matches!(self.0.process().wait().unwrap(), WaitStatus::Exited(_, 0)));
        farewell
    }
}

#[test]
fn a_rule_spans_lines_until_its_block_ends() {
    let sandbox = Sandbox::new();
    let mut terminal = Terminal::without_colour(&sandbox);
    terminal.enter("create table t(x); create table log(x);");
    terminal.enter("define rule copy on append t then do");
    terminal.expect("  ...> ");
    terminal.enter("insert into log values (t.x);");
    terminal.expect("  ...> ");
    assert_eq!(terminal.enter("end;"), "");
    terminal.expect(PROMPT);
    terminal.enter("append t (7);");
    terminal.enter(".mode list");
    assert_eq!(terminal.enter("select x from log;"), "7");
    terminal.enter("delete from log");
    assert!(terminal.leave().contains("the unfinished statement was not run"));
    assert_eq!(sandbox.run(&["a.db", "select x from log"]).ok(), "7\n");
}

#[test]
fn rows_are_aligned_and_control_characters_spelled_out() {
    let sandbox = Sandbox::new();
    let mut terminal = Terminal::without_colour(&sandbox);
    let query = "select char(27) || '[2J' || char(155, 7) as hostile;";
    let table = terminal.enter(query);
    assert_eq!(table.lines().count(), 5, "{table}");
    assert!(table.contains(" hostile ") && table.contains(r" \x1b[2J\u{9b}\x07 "), "{table}");
    terminal.enter(".mode list");
    assert_eq!(terminal.enter(query), r"\x1b[2J\u{9b}\x07");
    terminal.leave();
}

#[test]
fn tab_completes_keywords_tables_columns_rules_and_commands() {
    let sandbox = Sandbox::new();
    let setup = "create table warehouse(quantity); insert into warehouse values (41);
        define rule never_negative if warehouse.quantity < 0 then abort;
        create assertion never_huge check (not exists (select * from warehouse where quantity > 99))";
    sandbox.run(&["a.db", setup]).ok();
    let mut terminal = Terminal::without_colour(&sandbox);
    terminal.enter(".mod\t cs\t");
    assert_eq!(terminal.enter("drop asser\t never_h\t;"), "");
    assert_eq!(terminal.enter("retri\t (wareh\t.q\t);"), "41");
    assert_eq!(terminal.enter("drop rule n\t;"), "");
    assert_eq!(terminal.enter(".rules"), "");
    terminal.leave();
}

#[test]
fn history_keeps_whole_statements_between_runs() {
    let sandbox = Sandbox::new();
    let mut terminal = Terminal::without_colour(&sandbox);
    terminal.enter("select 6");
    terminal.enter("* 7 as answer;");
    terminal.leave();
    let mut terminal = Terminal::without_colour(&sandbox);
    assert!(terminal.enter("\x1b[A").contains(" 42 "));
    terminal.leave();
}

#[test]
fn input_and_errors_are_coloured_unless_no_color_is_set() {
    let sandbox = Sandbox::new();
    let mut terminal = Terminal::start(sandbox.command(&[]));
    terminal.press("select");
    terminal.expect("\x1b[1;34mselect\x1b[0m");
    assert!(terminal.enter(" nope;").starts_with("\x1b[1;31merror:\x1b[0m no such column"));
    terminal.leave();

    let mut terminal = Terminal::without_colour(&sandbox);
    terminal.press("select nope;\r");
    assert!(!terminal.expect("error: no such column").contains("\x1b[1;"));
    terminal.expect(PROMPT);
    terminal.leave();
}

#[test]
fn ctrl_c_drops_a_half_typed_statement() {
    let sandbox = Sandbox::new();
    let mut terminal = Terminal::without_colour(&sandbox);
    terminal.enter("select 'never");
    terminal.press("\x03");
    terminal.expect(PROMPT);
    assert!(terminal.enter("select 40 + 2;").contains(" 42 "));
    terminal.leave();
}

#[test]
fn ctrl_c_undoes_the_transition_of_an_endless_cascade() {
    let sandbox = Sandbox::new();
    let setup = "create table t(n); define rule again if t.n > 0 then replace t (n = t.n + 1)";
    sandbox.run(&["a.db", setup]).warned("again");
    let mut terminal = Terminal::without_colour(&sandbox);
    terminal.enter("set limit depth 2000000000; set limit rows 2000000000;");
    terminal.press("insert into t values (1);\r");
    terminal.expect(EDITING_ENDS);
    // The journal appears with the first write.
    while !sandbox.path("a.db-journal").exists() {
        assert!(matches!(terminal.0.process().status(), Some(WaitStatus::StillAlive)));
        std::thread::yield_now();
    }
    terminal.press("\x03");
    terminal.expect("interrupted");
    terminal.expect(PROMPT);
    terminal.enter(".mode list");
    assert_eq!(terminal.enter("select count(*) from t;"), "0");
    terminal.leave();
}

#[test]
fn deadlines_are_met_while_the_prompt_waits() {
    let sandbox = Sandbox::new();
    let setup = "create table ticket(id, at); create table reply(at);
        define event ticket time at; define event reply time at;
        define rule ignored
        if not exists (select 1 from reply r where r after[0, 200 milliseconds] ticket)
        then notify late (id = ticket.id)";
    sandbox.run(&["a.db", setup]).ok();
    let mut terminal = Terminal::without_colour(&sandbox);
    terminal.press("insert into ticket(id) values (7);\r");
    terminal.expect("notify: late(id = 7)");
    terminal.expect(PROMPT);
    terminal.leave();
}

#[test]
fn an_import_shows_its_progress() {
    let sandbox = Sandbox::new();
    sandbox.write("in.csv", "x\n1\n");
    let mut terminal = Terminal::without_colour(&sandbox);
    assert!(terminal.enter(".import in.csv t").contains("importing ["));
    terminal.leave();
}

#[test]
fn a_live_query_is_redrawn_until_ctrl_c() {
    let sandbox = Sandbox::new();
    let mut terminal = Terminal::without_colour(&sandbox);
    terminal.enter("create table t(v);");
    terminal.press(".live select v from t\r");
    terminal.expect("0 rows. Ctrl-C");
    sandbox.feed(&["a.db"], "insert into t values ('from' || char(27) || 'afar')").ok();
    let screen = terminal.expect("1 row. Ctrl-C");
    assert!(screen.contains("afar") && !screen.contains("\x1bafar"), "{screen:?}");
    terminal.press("\x03");
    terminal.expect(PROMPT);
    assert!(terminal.enter("select 6 * 7;").contains("42"));
    terminal.leave();
}
