//! The dot commands that sqlite3 has too.

use crate::sandbox::{Sandbox, script};

const SCHEMA: &str = "create table emp(id integer primary key, sal);
create index by_sal on emp(sal);
create view rich as select * from emp;
define rule floor if emp.sal < 0 then abort;
guard on;
";

#[test]
fn listings_leave_out_the_catalog() {
    assert_eq!(script(format!("{SCHEMA}.tables\n.tables r%")).ok(), "emp   rich\nrich\n");
    assert_eq!(
        script(format!("{SCHEMA}.indexes\n.indices emp\n.indexes x")).ok(),
        "by_sal\nby_sal\n"
    );
    assert_eq!(
        script(format!("{SCHEMA}.schema")).ok(),
        "CREATE TABLE emp(id integer primary key, sal);
CREATE INDEX by_sal on emp(sal);
CREATE VIEW rich as select * from emp;
define rule floor if emp.sal < 0 then abort;
"
    );
    let run = script(format!("{SCHEMA}.schema RICH"));
    assert_eq!(run.ok(), "CREATE VIEW rich as select * from emp;\n");
}

#[test]
fn the_schema_can_be_replayed() {
    let schema = "CREATE TABLE ariel_notes(at);
define event ariel_notes time at expire after 1.5 seconds;
install rule recent if ariel_notes in last 5 then halt;
";
    assert_eq!(script(format!("{schema}.schema\n.tables")).ok(), format!("{schema}ariel_notes\n"));
}

#[test]
fn a_table_may_be_named_by_a_word_that_sqlite_reserves() {
    for name in ["deferrable", "isnull", "notnull", "order"] {
        let dump = script(format!(
            "create table \"{name}\"(v); insert into \"{name}\" values (7);\n.dump"
        ));
        assert_eq!(script(format!("{}select v from \"{name}\";", dump.ok())).ok(), "7\n");
    }
}

#[test]
fn listings_cover_attached_databases() {
    let run = script("attach '' as \"o'x\"; create table \"o'x\".t(a);\n.tables\n.databases");
    assert_eq!(run.ok(), "o'x.t\nmain: \"\"\no'x: \"\"\n");
}

#[test]
fn arguments_are_unquoted_and_commands_abbreviated() {
    assert_eq!(
        script(r#".pr a  "b\t\"c\"" 'd\t e' \101 C:\data"#).ok(),
        "a b\t\"c\" d\\t e A C:\\data\n"
    );
    assert_eq!(
        script(".sep , \\r\\n\n.null ?\n.header on\nselect 1 a, null b;").ok(),
        "a,b\r\n1,?\r\n"
    );
}

#[test]
fn a_misused_command_says_what_is_wrong() {
    script(".tabels").failed("unknown command .tabels (did you mean tables?)");
    script(".t").failed(".t could be .tables or .timeout or .timer or .trace");
    script(".bail maybe").failed("maybe is neither on nor off; usage: .bail on|off");
    script(".read").failed("the file is missing");
    script(".tables a b").failed("unexpected argument b");
    script(".dump --nope").failed("unknown option --nope");
    script(".print 'open").failed("the quote is not closed");
    script(".once |less").failed("does not start other programs");
}

#[test]
fn help_lists_commands_and_explains_one() {
    assert!(script(".help").ok().lines().any(|line| line.starts_with(".dryrun STATEMENT ")));
    assert!(script(".help import").ok().contains("--skip N"));
}

#[test]
fn output_lasts_and_once_does_not() {
    let sandbox = Sandbox::new();
    let input = ".output a\nselect 1;\n.print 2\n.output\nselect 3;\n.once b\nselect 4;\nselect 5;";
    assert_eq!(sandbox.feed(&[], input).ok(), "3\n5\n");
    assert_eq!(sandbox.read("a"), "1\n2\n");
    assert_eq!(sandbox.read("b"), "4\n");
}

#[test]
fn nothing_is_written_over_the_open_database() {
    let sandbox = Sandbox::new();
    sandbox.run(&["a.db", "create table t(x)"]).ok();
    for command in [".output ./a.db", ".once a.db", ".backup a.db"] {
        sandbox.run(&["a.db", command]).failed("is an open database");
    }
    assert_eq!(sandbox.run(&["a.db", ".tables"]).ok(), "t\n");
}

#[test]
fn backup_copies_tables_and_rules() {
    let sandbox = Sandbox::new();
    sandbox.feed(&[], format!("{SCHEMA}.backup main copy.db")).ok();
    sandbox.run(&["copy.db", "insert into emp values (1, -1)"]).failed("floor");
}

#[test]
fn open_switches_databases() {
    let sandbox = Sandbox::new();
    let input = ".open a.db\ncreate table a(x);\n.open\ncreate table m(x);\n.open a.db\n.tables";
    assert_eq!(sandbox.feed(&[], input).ok(), "a\n");
    sandbox.feed(&[], ".open --readonly a.db\ndrop table a;").failed("readonly");
    assert_eq!(sandbox.feed(&["a.db"], ".open no/such.db\n.tables").failed("no/such.db"), "a\n");
    sandbox.feed(&["a.db"], "begin;\n.open b.db").failed("a transaction is open");
    assert_eq!(sandbox.feed(&["a.db"], ".open --new a.db\n.tables").ok(), "");
}

#[test]
fn changes_and_timer_follow_each_statement() {
    let run = script("create table t(x);\n.changes on\ninsert into t values (1), (2);");
    assert_eq!(run.ok(), "changes: 2   total_changes: 2\n");
    assert!(script(".timer on\nselect 1;").ok().starts_with("1\nRun Time: real "));
}

#[test]
fn quit_ends_every_script_and_exit_sets_the_status() {
    let sandbox = Sandbox::new();
    sandbox.write("inner.sql", "select 1;\n.quit\nselect 2;");
    assert_eq!(sandbox.feed(&[], ".read inner.sql\nselect 3;").ok(), "1\n");
    assert_eq!(script(".exit 7").status, 7);
    assert_eq!(script("select nope;\n.quit").status, 1);
}

#[test]
fn help_keeps_its_two_columns_apart() {
    let help = script(".help").ok();
    let column = help.find("Copy the database").unwrap();
    for line in help.lines() {
        let (usage, summary) = line.split_at(column);
        assert!(usage.ends_with("  ") && summary.starts_with(char::is_uppercase), "{line}");
    }
}

#[test]
fn nosys_leaves_out_the_tables_that_sqlite_makes() {
    const SCHEMA: &str = "CREATE TABLE t(id integer primary key autoincrement);
CREATE VIRTUAL TABLE words using fts5(x);
";
    assert_eq!(script(format!("{SCHEMA}.schema --nosys")).ok(), SCHEMA);
}
