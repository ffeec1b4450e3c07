//! The commands that show rules at work.

use crate::sandbox::{Run, Sandbox, script, without_times};

const RULES: &str = "create table a(x); create table b(x);
define rule copy in copying priority 1.5 on append a then append b (a.x);
define rule small if b.x > 9 then abort 'too big';
install rule spare priority -2 on delete a then notify gone (x = a.x);
";

fn with_rules(input: &str) -> Run {
    script(format!("{RULES}{input}"))
}

#[test]
fn rules_lists_state_priority_and_firings() {
    let run = with_rules("insert into a values (1), (2);\n.mode list\n.rules\n.rules sp%");
    assert_eq!(
        without_times(&run.ok()),
        "copy|copying|active|1.5|1|2|0|2|
small|default_rules|active|0|0|0|0|0|
spare|default_rules|inactive|-2|0|0|0|0|
spare|default_rules|inactive|-2|0|0|0|0|
"
    );
}

#[test]
fn a_trace_indents_each_firing_under_its_cause() {
    let run = with_rules(".trace on\nappend a (10);\n.trace off\nappend a (1);");
    assert_eq!(
        run.failed("too big"),
        "-- append a(x = 10)
--   fire copy on a(x = 10)
--     append b(x = 10)
--       fire small (after copy) on b(x = 10)
-- undone
"
    );
}

#[test]
fn a_full_trace_has_tokens_and_matches() {
    let trace = with_rules(".trace all\nappend a (1);").ok();
    assert!(trace.contains("-- token + a(x = 1)") && trace.contains("-- match copy"), "{trace}");
}

#[test]
fn a_trace_follows_the_shell_to_another_database() {
    let trace = script(format!(".trace on\n.open\n{RULES}append a (1);")).ok();
    assert!(trace.contains("fire copy"), "{trace}");
}

#[test]
fn a_dry_run_gives_the_verdict_and_changes_nothing() {
    let run = with_rules(
        ".dryrun insert into a values (1);\n.dryrun do append a (10) end\nselect count(*) from b;",
    );
    assert_eq!(
        run.ok(),
        "append a(x = 1)
append b(x = 1)
fire copy on a(x = 1)
accepted
append a(x = 10)
append b(x = 10)
fire copy on a(x = 10)
fire small (after copy) on b(x = 10)
refused: rule small: aborted: too big
0
"
    );
    with_rules(".dryrun").failed("the statement is missing");
    with_rules(".dryrun delete from nope").failed("no such table: nope");
}

#[test]
fn the_network_is_drawn_as_a_tree() {
    let run = with_rules(
        "create index by_x on b(x);
        define rule pair on append a if a.x = b.x then delete b;\n.network pair",
    );
    assert_eq!(
        run.ok(),
        "P-node pair
└─ join a.x = b.x
   ├─ memory dynamic: on append a
   │  └─ table a
   └─ memory virtual: b
      └─ table b
"
    );
    let both = with_rules("define rule twin if b.x > 9 then delete b;\n.network").ok();
    assert!(both.ends_with("P-node twin\n└─ memory simple: b where b.x > 9 (shared)\n"), "{both}");
    with_rules(".network smal").failed("no such rule: smal (did you mean small?)");
}

#[test]
fn graphviz_labels_stay_text() {
    let run = script(
        r#"create table t(x); define rule r if t.x = '"\&' then abort;
.network --dot"#,
    );
    assert_eq!(
        run.ok(),
        r#"digraph network {
  n0 [shape=cylinder, label="table\nt"];
  n1 [shape=box, label="memory\nsimple: t where t.x = '\"\\&amp;'"];
  n0 -> n1;
  n2 [shape=doubleoctagon, label="P-node\nr"];
  n1 -> n2;
}
"#
    );
}

#[test]
fn notifications_print_after_the_commit() {
    let run = with_rules(
        "activate rule spare; insert into a values (1), (2);
        begin; delete from a where x = 1; rollback;
        begin; delete from a where x = 2; select 'committing'; commit;",
    );
    assert_eq!(run.ok(), "committing\nnotify: gone(x = 2)\n");
}

#[test]
fn the_schema_makes_a_materialized_view_and_an_inactive_row_rule_again() {
    let definitions = "CREATE TABLE t(g, v);
create materialized view sums as select g, sum(v) as total from t group by g;
CREATE INDEX by_total on sums(total);
create rule vague after insert on t begin abort 'undefined'; end;
deactivate rule vague;
";
    assert_eq!(script(format!("{definitions}.schema")).ok(), definitions);
}

#[test]
fn sync_says_what_it_changes_and_where_it_fails() {
    let sandbox = Sandbox::new();
    sandbox.write("rules.sql", "define rule small if b.x > 5 then abort;\n");
    sandbox.write("bad.sql", "-- A comment.\ndefine rule small if b.y > 5 then abort;\n");
    sandbox.feed(&["f.db"], RULES).ok();
    let changes = "drop spare\ndrop copy\nreplace small\n";
    assert_eq!(sandbox.run(&["f.db", ".sync --dry-run rules.sql"]).ok(), changes);
    sandbox.run(&["f.db", ".sync bad.sql"]).failed("bad.sql:2: no such column: b.y");
    sandbox.run(&["f.db", ".sync none.sql"]).failed("none.sql");
    assert_eq!(sandbox.run(&["f.db", ".sync rules.sql", ".sync rules.sql"]).ok(), changes);
}

#[test]
fn restore_brings_back_rows_and_rules() {
    let sandbox = Sandbox::new();
    let script = format!(
        ".backup empty.db\n{RULES}append a (1);\n.backup b.db\ndrop rule copy; append a (2);
.restore b.db\nappend a (3);\nselect group_concat(x) from b;"
    );
    assert_eq!(sandbox.feed(&["f.db"], script).ok(), "1,3\n");
    sandbox.write("text.db", "This is no database, and is long enough to show it. ".repeat(9));
    sandbox.run(&["f.db", ".restore text.db"]).failed("not a database");
    sandbox.run(&["f.db", ".restore none.db"]).failed("none.db");
    sandbox.run(&["f.db", ".restore empty.db"]).failed("drop them first");
    sandbox.run(&["f.db", "begin", ".restore b.db"]).failed("inside a transaction");
    sandbox.run(&[":memory:", ".restore f.db", "append a (10)"]).failed("too big");
}
