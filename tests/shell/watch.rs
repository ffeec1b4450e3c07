//! `ariel -watch` and `.live`, beside a program that knows only SQLite.

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use ariel::rusqlite::Connection;

use crate::sandbox::Sandbox;

const PATIENCE: Duration = Duration::from_secs(60);
const HEARD: &str = "create table t(v); define rule heard on append t then notify added (v = t.v)";

/// Killed when it is dropped.
struct Watcher(Child);

impl Drop for Watcher {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Watcher {
    fn start(sandbox: &Sandbox) -> Self {
        let mut command = sandbox.command(&["-watch", "app.db"]);
        Self(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap())
    }

    fn output(&mut self) -> Lines {
        Lines::of(self.0.stdout.take().unwrap())
    }

    fn errors(&mut self) -> Lines {
        Lines::of(self.0.stderr.take().unwrap())
    }
}

struct Lines(Receiver<String>);

impl Lines {
    fn of(stream: impl Read + Send + 'static) -> Self {
        let (sender, receiver) = channel();
        std::thread::spawn(move || {
            BufReader::new(stream).lines().try_for_each(|line| sender.send(line.unwrap()))
        });
        Self(receiver)
    }

    #[track_caller]
    fn next(&self) -> String {
        self.0.recv_timeout(PATIENCE).unwrap()
    }
}

fn application(setup: &str) -> (Sandbox, Connection) {
    let sandbox = Sandbox::new();
    sandbox.feed(&["app.db"], setup).ok();
    let plain = Connection::open(sandbox.path("app.db")).unwrap();
    plain.busy_timeout(PATIENCE).unwrap();
    (sandbox, plain)
}

fn added(json: &str) -> String {
    format!(r#"{{"type":"notification","rule":"heard","name":"added","values":{{"v":{json}}}}}"#)
}

/// For the manual, which shows a notice of each kind.
pub fn assert_prints(lines: &str) {
    let (sandbox, plain) = application(&format!(
        "{HEARD}; create table strict(v not null);
        define rule small if t.v = 11 then abort 'too big';
        define rule failing if t.v = 12 then append strict (null);
        guard follow"
    ));
    let mut watcher = Watcher::start(&sandbox);
    let output = watcher.output();
    plain.execute_batch("insert into t values (11)").unwrap();
    let mut printed = vec![output.next(), output.next()];
    plain.execute_batch("insert into t values (12)").unwrap();
    assert_eq!(output.next(), added("12"));
    printed.push(output.next());
    assert_eq!(printed, lines.lines().collect::<Vec<_>>());
}

#[test]
fn it_prints_json_at_once_for_writes_before_and_after_its_start() {
    let (sandbox, plain) = application(&format!("{HEARD}; guard follow"));
    plain.execute_batch("insert into t values ('a\"' || char(10))").unwrap();
    let mut watcher = Watcher::start(&sandbox);
    let output = watcher.output();
    assert_eq!(output.next(), added(r#""a\"\n""#));
    for value in ["1", "2.5", "null"] {
        plain.execute_batch(&format!("insert into t values ({value})")).unwrap();
        assert_eq!(output.next(), added(value));
    }
}

#[test]
fn deadlines_are_met_with_no_write_and_one_that_fails_ends_nothing() {
    let (sandbox, plain) = application(
        "create table ask(id, at); define event ask time at;
        define rule fatal when unmatched if ask in last 0.2 and ask.id = 1 then abort 'no';
        define rule heard when unmatched if ask in last 0.5 then notify added (v = ask.id);
        guard follow",
    );
    let mut watcher = Watcher::start(&sandbox);
    let output = watcher.output();
    plain.execute_batch("insert into ask(id) values (1)").unwrap();
    let mut lines = [output.next(), output.next()];
    lines.sort();
    assert_eq!(lines[0], added("1"));
    assert!(lines[1].starts_with(r#"{"type":"time_failure","rule":"fatal","#), "{lines:?}");
    plain.execute_batch("insert into ask(id) values (2)").unwrap();
    assert_eq!(output.next(), added("2"));
}

#[test]
fn it_prints_other_connections_notices_and_with_a_name_goes_on_where_it_stopped() {
    let setup = format!("{HEARD}; guard follow; create subscription s; drop subscription s");
    let (sandbox, plain) = application(&setup);
    let count = |table: &str| -> i64 {
        plain.query_row(&format!("select count(*) from {table}"), [], |row| row.get(0)).unwrap()
    };
    let write = |v: &str| _ = sandbox.feed(&["app.db"], format!("insert into t values ({v})")).ok();
    let start = |arguments: &[&str]| {
        Watcher(sandbox.command(arguments).stdout(Stdio::piped()).spawn().unwrap())
    };
    let until = |is_so: &dyn Fn() -> bool| {
        assert!((0..6000).any(|_| is_so() || (std::thread::sleep(PATIENCE / 6000), false).1));
    };
    let named = ["-watch", "-subscription", "log", "app.db"];
    let mut watchers = [start(&named), start(&["-watch", "app.db"])];
    until(&|| count("ariel_subscription") == 2);
    write("1");
    for watcher in &mut watchers {
        assert_eq!(watcher.output().next(), added("1"));
    }
    until(&|| count("ariel_notice") == 0);
    drop(watchers);
    write("2");
    assert_eq!(start(&named).output().next(), added("2"));
}

#[test]
fn it_outlasts_a_locked_file_and_a_damaged_catalog() {
    let (sandbox, plain) = application(&format!("{HEARD}; guard follow"));
    plain.execute_batch("insert into t values (1)").unwrap();
    let mut watcher = Watcher::start(&sandbox);
    let output = watcher.output();
    let errors = watcher.errors();
    assert_eq!(output.next(), added("1"));
    plain.execute_batch("begin exclusive; insert into t values (2)").unwrap();
    std::thread::sleep(Duration::from_millis(1200));
    plain.execute_batch("commit").unwrap();
    assert_eq!(output.next(), added("2"));
    plain.execute_batch("update ariel_state set format = 99; insert into t values (3)").unwrap();
    assert!(errors.next().contains("format version 99"));
    plain.execute_batch("update ariel_state set format = 3").unwrap();
    assert_eq!(output.next(), added("3"));
}

#[test]
fn it_says_when_the_guard_is_not_follow() {
    for setup in ["create table t(v)", HEARD, &format!("{HEARD}; guard on")] {
        let (sandbox, _plain) = application(setup);
        assert!(Watcher::start(&sandbox).errors().next().contains("\"guard follow\""));
    }
}

#[test]
fn a_closed_pipe_ends_it_quietly() {
    let (sandbox, plain) = application(&format!("{HEARD}; guard follow"));
    let mut watcher = Watcher::start(&sandbox);
    drop(watcher.0.stdout.take());
    plain.execute_batch("insert into t values (1)").unwrap();
    assert_eq!(watcher.0.wait().unwrap().code(), Some(141));
    assert!(watcher.errors().0.recv().is_err());
}

#[cfg(unix)]
#[test]
fn ctrl_c_ends_it_quietly() {
    let (sandbox, plain) = application(&format!("{HEARD}; guard follow"));
    plain.execute_batch("insert into t values (1)").unwrap();
    let mut watcher = Watcher::start(&sandbox);
    assert_eq!(watcher.output().next(), added("1"));
    let interrupt = format!("kill -INT {}", watcher.0.id());
    assert!(std::process::Command::new("sh").args(["-c", &interrupt]).status().unwrap().success());
    assert_eq!(watcher.0.wait().unwrap().code(), Some(0));
    assert!(watcher.errors().0.recv().is_err());
}

#[test]
fn it_needs_one_database_that_exists_and_can_be_written() {
    let (sandbox, _plain) = application(HEARD);
    let cases: [(&[&str], &str); 5] = [
        (&["-watch"], "one database file"),
        (&["-watch", "app.db", "select 1"], "no SQL"),
        (&["-watch", "-readonly", "app.db"], "-readonly"),
        (&["-watch", "misspelt.db"], "misspelt.db"),
        // Not even root can open a folder for writing.
        (&["-watch", "."], "."),
    ];
    for (arguments, complaint) in cases {
        let run = sandbox.run(arguments);
        assert!(run.status == 2 && run.stderr.contains(complaint), "{run:?}");
    }
    sandbox.write("notes.txt", "These are not the pages of a database.");
    sandbox.run(&["-watch", "notes.txt"]).failed("not a database");
    sandbox.run(&["-watch", "-cmd", "nonsense", "app.db"]).failed("nonsense");
}

#[test]
fn a_live_query_prints_json_until_it_breaks() {
    let (sandbox, plain) = application("create table t(v); insert into t values ('a\"')");
    let mut command = sandbox.command(&["app.db", ".live select v from t order by v;"]);
    let mut watcher =
        Watcher(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap());
    let output = watcher.output();
    assert_eq!(output.next(), r#"{"added":[{"v":"a\""}],"removed":[],"rows":[{"v":"a\""}]}"#);
    plain.execute_batch("update t set v = 2").unwrap();
    assert_eq!(output.next(), r#"{"added":[{"v":2}],"removed":[{"v":"a\""}],"rows":[{"v":2}]}"#);
    plain.execute_batch("drop table t").unwrap();
    assert_eq!(watcher.errors().next(), "error: no such table: t");
    assert_eq!(watcher.0.wait().unwrap().code(), Some(1));
}
