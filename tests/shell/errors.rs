//! How errors and warnings read.

use crate::sandbox::{Sandbox, script};

#[test]
fn an_error_has_its_file_line_excerpt_and_suggestion() {
    let sandbox = Sandbox::new();
    sandbox.write("a.sql", "create table t(note);\n.print\nselect '漢',\n\t'漢', noet from t;");
    assert_eq!(
        sandbox.feed(&[], ".read a.sql").stderr,
        "error: no such column: noet (did you mean note?)
  --> a.sql:4:7
  4 |  '漢', noet from t;
    |        ^^^^
"
    );
}

#[test]
fn columns_count_from_the_start_of_the_line() {
    let stderr = script("select 1; select nope;").stderr;
    assert!(stderr.contains("--> <stdin>:1:18\n"), "{stderr}");
}

#[test]
fn an_excerpt_is_bounded() {
    let padding = "'é' || ".repeat(300);
    let stderr = script(format!("select {padding} nope || {padding} 1;")).stderr;
    let excerpt = stderr.lines().nth(2).unwrap();
    assert!(excerpt.contains("nope") && excerpt.chars().count() < 120, "{excerpt}");
    assert!(script(format!("select '{}", "x".repeat(100_000))).stderr.len() < 3000);
}

#[test]
fn errors_come_in_order_with_results() {
    let transcript = Sandbox::new().transcript("select 1;\n.nope\nselect 2;");
    let lines: Vec<_> = transcript.lines().filter(|line| !line.starts_with(' ')).collect();
    assert_eq!(lines, ["1", "error: unknown command .nope; .help lists them", "2"]);
}

#[test]
fn an_abort_shows_the_rule_and_the_first_offending_rows() {
    let run = script(
        "create table t(x);
define rule positive if t.x < 0 then abort 'negative' || char(27);
insert into t select -value from json_each('[1,2,3,4,5,6,7,8,9,10,11,12]');",
    );
    let lines: Vec<_> = run.stderr.lines().collect();
    assert_eq!(lines[..2], ["error: rule positive: aborted: negative\\x1b", "  --> <stdin>:3:1"]);
    assert_eq!(lines[3], "  match: t(x = -1)");
    assert_eq!(lines[12..], ["  match: t(x = -10)", "  and 2 more"]);
}

#[test]
fn a_warning_does_not_fail_the_script() {
    let run =
        script("create table t(x); define rule lucky if t.x > random() then delete t; select 1;");
    assert_eq!(run.warned("lucky"), "1\n");
}

#[test]
fn an_error_that_ends_the_transaction_says_so() {
    let run = script("create table t(x not null); begin; insert or rollback into t values (null);");
    assert!(run.stderr.starts_with("warning: the error below rolled back the whole"), "{run:?}");
}
