//! `ariel -test`.

use crate::sandbox::{Run, Sandbox};

fn test(script: &str) -> Run {
    let sandbox = Sandbox::new();
    sandbox.write("a.slt", script);
    sandbox.run(&["-test", "a.slt"])
}

#[track_caller]
fn assert_fails(script: &str, report: &str) {
    let run = test(script);
    assert_eq!(run.status, 1, "{run:?}");
    assert!(run.stdout.contains(report), "wanted {report:?}: {run:?}");
    assert!(run.stdout.ends_with("0 passed, 1 failed\n"), "{run:?}");
}

#[test]
fn every_kind_of_record_can_pass() {
    let script = "# A comment.
statement ok
create table t(x, y);
define rule tell on append t if t.x = 3 then notify added (x = t.x)

statement count 2
insert into t values (2, null), (1, 'a b')

query IT rowsort
select * from t
----
2 NULL
1 a b

query T
select ''
----
(empty)

query T
select x from t where 0

query T
insert into t values (3, 3)
----
notify: added(x = 3)

statement error (?i)NO SUCH.*nope
select nope

query error overflow
select abs(-9223372036854775808)

statement warning lucky
define rule lucky if t.x > 5 + abs(random() % 2) then delete t; drop rule lucky
";
    assert_eq!(test(script).ok(), "1 passed, 0 failed\n");
    assert_eq!(test(&script.replace('\n', "\r\n")).ok(), "1 passed, 0 failed\n");
}

#[test]
fn every_kind_of_record_can_fail() {
    assert_fails("statement ok\nselect nope", "unexpected error: no such column: nope");
    assert_fails("statement ok\nselect 1; select nope; select 2", "unexpected error");
    assert_fails("statement error\nselect 1", "but it succeeded");
    assert_fails("statement error other\nselect nope -- other", "like /other/, but got: no such");
    assert_fails("statement warning x\nselect 1", "expected a warning like /x/, but got none");
    assert_fails("statement count 1\ncreate table t(x)", "expected 1 changed rows, but got 0");
    assert_fails("query T\nselect 1", "+ 1");
    assert_fails("query T\nvalues (1), (2)\n----\n2\n1", "the rows differ from row 1");
}

#[test]
fn a_failure_shows_its_place_and_the_difference() {
    let run = test("# Rows.\n\nquery I\nvalues (1), (2), (3), (4)\n----\n1\n2\n9\n4\n");
    assert_eq!(
        run.stdout,
        "FAILED a.slt:3: values (1), (2), (3), (4)
  the rows differ from row 3 (- expected, + actual)
    2
  - 9
  + 3
    4
0 passed, 1 failed
"
    );
}

#[test]
fn a_malformed_script_fails() {
    assert_fails("statement ok\nselect 1\n\nselect 2\nfrom t", "a.slt:4: expected `statement");
    assert_fails("statement error (\nselect 1", "a.slt:1: bad pattern (");
    assert_fails("statement ok\n", "the record has no SQL");
    assert_fails("statement ok\nselect 1\n----\n2", "only a query");
    assert_fails("query I anysort\nselect 1", "rowsort or nosort");
    assert_fails("# Nothing.", "the script has no records");
}

#[test]
fn connections_share_the_file_and_last_for_the_script() {
    let script = "statement ok\ncreate table t(x); begin; insert into t values (1)

connection other\nquery I\ncreate temp table mine(x); select count(*) from t\n----\n0

statement ok\ncommit

connection other\nquery I\nselect count(*) from t left join mine\n----\n1";
    assert_eq!(test(script).ok(), "1 passed, 0 failed\n");
}

#[test]
fn each_script_has_a_new_database_and_unfired_rules_are_reported() {
    let setup = "statement ok\ncreate table t(x);
define rule Low if t.x < 0 then abort;
define rule high if t.x > 9 then delete t;
define rule Idle if t.x = 5 then delete t\n\n";
    let sandbox = Sandbox::new();
    sandbox.write("a.slt", format!("{setup}statement error Low\ninsert into t values (-1)"));
    sandbox.write("b.slt", format!("{setup}statement ok\ninsert into t values (10)"));
    let report = sandbox.run(&["-test", "a.slt", "b.slt"]).ok();
    assert_eq!(report, "rules that no script fired: Idle\n2 passed, 0 failed\n");
    let run = sandbox.run(&["-test", "absent.slt", "b.slt"]);
    assert!(run.stdout.starts_with("FAILED absent.slt: "), "{run:?}");
    assert!(run.stdout.ends_with("1 passed, 1 failed\n") && run.status == 1, "{run:?}");
}

#[test]
fn read_runs_a_file_that_lies_beside_the_script() {
    let sandbox = Sandbox::new();
    std::fs::create_dir(sandbox.path("tests")).unwrap();
    sandbox.write("tests/schema.sql", "create table t(x);\n\ninsert into t values ('\n# kept');");
    sandbox.write("tests/a.slt", "read schema.sql\n\nquery\nselect length(x) from t\n----\n7");
    assert_eq!(sandbox.run(&["-test", "tests/a.slt"]).ok(), "1 passed, 0 failed\n");

    sandbox.write("tests/schema.sql", "select * from nowhere");
    assert!(sandbox.run(&["-test", "tests/a.slt"]).stdout.contains("no such table: nowhere"));
    assert_fails("read missing.sql", "missing.sql");
    assert_fails("read a.slt\nselect 1", "`read` takes a file's name");
}
