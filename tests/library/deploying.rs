//! `sync_rules`, and finding the slow rule.

use std::sync::mpsc;
use std::time::Duration;

use ariel::{Database, Stage, SyncMode};

use crate::support::{File, database, refusal, rows};

const TABLES: &str =
    "create table invoice(id integer primary key, paid int); create table outbox(what);
    insert into invoice values (1, 0);";

fn sync(db: &Database, script: &str) -> Vec<String> {
    db.sync_rules(script, SyncMode::Apply).unwrap().iter().map(ToString::to_string).collect()
}

fn remind(clauses: &str, word: &str) -> String {
    format!("define rule remind {clauses} then insert into outbox values ('{word}' || invoice.id);")
}

fn sent(db: &Database) -> String {
    rows(db, "select group_concat(what) from outbox").concat()
}

#[test]
fn only_a_new_condition_fires_for_the_matches_that_exist() {
    for timing in ["", "deferred"] {
        let file = File::new(TABLES);
        let (db, worker) = (file.open(), file.open());
        assert_eq!(
            sync(&db, &remind(&format!("{timing} if not invoice.paid"), "a")),
            ["create remind"]
        );
        db.execute_batch("begin; insert into invoice values (2, 0)").unwrap();
        let reworded = remind(&format!("IF NOT invoice.paid priority 2 {timing}"), "b");
        assert_eq!(sync(&db, &reworded), ["replace remind"]);
        db.execute_batch("insert into invoice values (3, 0); commit").unwrap();
        assert_eq!(sync(&worker, &reworded), [""; 0]);
        worker.execute_batch("insert into invoice values (4, 0)").unwrap();
        assert_eq!(sent(&db), "a1,a2,b3,b4");
        sync(&db, &remind(&format!("{timing} if invoice.id < 2"), "c"));
        assert_eq!(sent(&worker), "a1,a2,b3,b4,c1");
    }
}

#[test]
fn a_rule_that_becomes_a_check_is_tested() {
    let db = database(&format!("{TABLES}{}", remind("if not invoice.paid", "a")));
    let check = "define rule remind if not invoice.paid then abort";
    assert!(db.sync_rules(check, SyncMode::Apply).unwrap_err().abort().is_some());
}

#[test]
fn a_failure_or_a_dry_run_changes_nothing() {
    let view = "create materialized view unpaid as select id from invoice where not paid;";
    let reader = "create assertion few check ((select count(*) from unpaid) < 2);";
    let db = database(&format!("{TABLES}{view}{reader}"));
    let planned = db.sync_rules(&remind("if not invoice.paid", "a"), SyncMode::DryRun).unwrap();
    assert_eq!(planned.len(), 3);
    for (script, words) in [
        (reader.to_owned(), "no such table: unpaid"),
        (format!("{view}\n{view}"), "defines unpaid twice at line 2"),
        (format!("{view} drop rule few"), "leave this statement out"),
        (format!("{view}\n\ncreate assertion no check (0)"), "at line 3"),
        ("create assertion no check (0) initially deferred".to_owned(), "rule no: aborted"),
    ] {
        for mode in [SyncMode::DryRun, SyncMode::Apply] {
            let error = db.sync_rules(&script, mode).unwrap_err().to_string();
            assert!(error.contains(words), "{error}");
        }
    }
    assert_eq!(rows(&db, "select count(*) from outbox"), ["0"]);
    refusal(&db, "insert into invoice values (2, 0)", &["few"]);
}

#[test]
fn forms_states_and_order_follow_the_script() {
    let rule = |name| {
        format!(
            "create rule {name} after insert on invoice begin insert into outbox values ('{name}'); end;"
        )
    };
    let (a, b, c) = (rule("a"), rule("b"), rule("c"));
    let file = File::new(&format!("{TABLES}{c}{a} create materialized view b as select 1 as one;"));
    let (db, worker) = (file.open(), file.open());
    assert_eq!(worker.rules().unwrap().len(), 3);
    assert_eq!(sync(&db, &format!("{a}{b}{c}")), ["replace b"]);
    worker.execute_batch("insert into invoice values (2, 0)").unwrap();
    let without_b = format!("{c}{b}{a} deactivate rule b;");
    assert_eq!(sync(&db, &without_b), ["deactivate b"]);
    assert_eq!(sync(&db, &without_b), [""; 0]);
    db.execute_batch("insert into invoice values (3, 0)").unwrap();
    assert_eq!(sent(&db), "a,b,c,c,a");
    assert_eq!(sync(&db, &format!("{c}{b}{a}")), ["activate b"]);
}

#[test]
fn an_assertion_stays_validated() {
    let db = database(TABLES);
    let valid = "create assertion paid check (not exists (select * from invoice where not paid))";
    let not_valid = format!("{valid} not valid");
    sync(&db, &not_valid);
    assert!(db.sync_rules(valid, SyncMode::Apply).is_err());
    db.execute_batch("delete from invoice; validate assertion paid").unwrap();
    assert_eq!(sync(&db, &not_valid), [""; 0]);
    assert_eq!(db.rules().unwrap()[0].text, valid);
}

#[test]
fn the_costly_rule_shows_in_the_list_the_log_and_its_explanation() {
    let db = database(
        "create table big(v); insert into big select value from generate_series(1, 500);
         create table t(v); create table log(v);
         define rule cheap on append t then append log (t.v);
         create assertion scanning check (not exists (select * from t, big where t.v * big.v < 0));
         create materialized view grouped as
           select t.v, count(*) from t, big where (t.v + big.v) % 2 group by t.v;
         create rule summing after insert on t begin select sum(v) from big; end;
         create materialized view late as select v from big where v <= clock();",
    );
    let (sender, log) = mpsc::channel();
    db.log_slow_rules(Duration::ZERO, move |slow| sender.send(slow.clone()).unwrap());
    db.execute_batch("insert into t values (1), (2)").unwrap();
    let rules = db.rules().unwrap();
    assert_eq!((rules[0].rows_read, rules[0].rows_written), (0, 2));
    assert!(
        rules[1..4].iter().all(|rule| rule.rows_read > 900 && !rule.time.is_zero()),
        "{rules:?}"
    );
    let heavy = log.try_iter().filter(|slow| slow.rows_read > 400);
    let heavy: Vec<_> = heavy.map(|slow| (slow.rule, slow.stage)).collect();
    for (rule, stage) in
        [("scanning", Stage::Matching), ("grouped", Stage::Matching), ("summing", Stage::Firing)]
    {
        assert!(heavy.contains(&(rule.to_owned(), stage)), "{heavy:?}");
    }
    let explained = |rule| rows(&db, &format!("explain rule {rule}")).join("\n");
    assert!(explained("scanning").contains("each change to t scans big"));
    assert!(explained("late").contains("deadlines are put in order by a scan of all of big"));
    assert!(!explained("cheap").contains("warning"));
}
