//! The command line, and the exit status.

use crate::sandbox::{Sandbox, script};

#[test]
fn arguments_run_in_order_on_the_file_and_standard_input_is_ignored() {
    let sandbox = Sandbox::new();
    let arguments = ["a.db", "create table t(x); insert into t values (1)", ".tables"];
    assert_eq!(sandbox.feed(&arguments, "select 'unread';").ok(), "t\n");
    assert_eq!(sandbox.run(&["a.db", "-- a comment\nselect x from t"]).ok(), "1\n");
}

#[test]
fn options_take_one_dash_or_two_and_may_follow_the_file() {
    let sandbox = Sandbox::new();
    let query = "select 1 as a, null as b";
    let run = sandbox.run(&["--separator", ";", ":memory:", "-nullvalue", "-", query, "--header"]);
    assert_eq!(run.ok(), "a;b\n1;-\n");
    let run = sandbox.run(&["-header", "-noheader", "-newline", "/", "--", ":memory:", query]);
    assert_eq!(run.ok(), "1|/");
}

#[test]
fn init_runs_before_cmd_and_cmd_before_the_input() {
    let sandbox = Sandbox::new();
    sandbox.write("init.sql", "select 1;");
    let arguments = ["-cmd", "select 2", "-init", "init.sql", "-cmd", ".print 3"];
    assert_eq!(sandbox.feed(&arguments, "select 4;").ok(), "1\n2\n3\n4\n");
    assert_eq!(sandbox.feed(&["-init", "absent.sql"], "select 1;").failed("absent.sql"), "");
}

#[test]
fn a_script_goes_on_after_an_error_unless_told_to_bail() {
    let text = "select 1;\nselect nope;\nselect 2;\n";
    assert_eq!(script(text).failed("nope"), "1\n2\n");
    assert_eq!(Sandbox::new().feed(&["-bail"], text).failed("nope"), "1\n");
    assert_eq!(script(format!(".bail on\n{text}")).failed("nope"), "1\n");
}

#[test]
fn the_first_argument_that_fails_is_the_last_to_run() {
    assert_eq!(Sandbox::new().run(&[":memory:", "select nope", "select 1"]).failed("nope"), "");
}

#[test]
fn echo_prints_input_before_its_result() {
    assert_eq!(Sandbox::new().feed(&["-echo"], "select\n 1;\n").ok(), "select\n 1;\n1\n");
    assert_eq!(script(".echo on\n.echo off\nselect 1;").ok(), ".echo off\n1\n");
}

#[test]
fn readonly_reads_but_neither_writes_nor_creates() {
    let sandbox = Sandbox::new();
    sandbox.run(&["a.db", "create table t(x)"]).ok();
    let input = "insert into t values (1); select count(*) from t;";
    assert_eq!(sandbox.feed(&["-readonly", "a.db"], input).failed("readonly"), "0\n");
    sandbox.run(&["-readonly", "absent.db"]).failed("cannot open absent.db");
    assert!(!sandbox.path("absent.db").exists());
}

#[test]
fn alpha_chooses_the_kind_of_memory() {
    let input = "create table a(x); create table b(x);
        define rule r if a.x = b.x then delete a;
        explain rule r;";
    for (chosen, other) in [("stored", "virtual"), ("virtual", "stored")] {
        let plan = Sandbox::new().feed(&["-alpha", chosen], input).ok();
        assert!(plan.contains(chosen) && !plan.contains(other), "{plan}");
    }
}

#[test]
fn help_and_version_print_and_exit() {
    let sandbox = Sandbox::new();
    assert!(sandbox.run(&["--help"]).ok().starts_with("Usage: ariel"));
    let version = format!("ariel {} (SQLite 3.", env!("CARGO_PKG_VERSION"));
    assert!(sandbox.run(&["-version"]).ok().starts_with(&version));
}

#[test]
fn a_senseless_command_line_has_status_2() {
    for (arguments, message) in [
        (&["-nope"][..], "error: unknown option -nope; try -help\n"),
        (&["-cmd"], "error: -cmd needs a value\n"),
        (&["-alpha", "x"], "error: -alpha takes auto, stored or virtual, not x\n"),
        (&["-test"], "error: -test needs at least one script\n"),
    ] {
        let run = Sandbox::new().run(arguments);
        assert_eq!((run.status, run.stderr.as_str()), (2, message));
    }
}

#[test]
fn a_file_that_is_no_database_is_refused_and_left_alone() {
    let sandbox = Sandbox::new();
    let text = "these are notes, and no database at all\n".repeat(50);
    sandbox.write("notes.txt", &text);
    sandbox.run(&["notes.txt", "create table t(x)"]).failed("not a database");
    assert_eq!(sandbox.read("notes.txt"), text);
}

#[test]
fn connections_start_as_in_sqlite3_but_wait_for_locks() {
    assert_eq!(script("pragma foreign_keys; pragma busy_timeout;").ok(), "0\n5000\n");
    assert_eq!(script(".timeout 20\npragma busy_timeout;").ok(), "20\n");
    assert_eq!(script("select :unbound is null, ?2 is null;").ok(), "1|1\n");
}
