//! Dry runs, and the assertions on them.

use std::panic::{AssertUnwindSafe, catch_unwind};

use ariel::EventKind;

use crate::support::{database, rows};

const SETUP: &str =
    "create table t(id integer primary key, v int); create table log(v); create table unwatched(v);
    insert into t values (1, 1);
    define rule note on replace t then do append log (t.v) notify changed (t.v) end;
    define rule small deferred if t.v > 9 then abort 'too big'";

#[test]
fn a_dry_run_gives_net_events_firings_and_the_verdict_and_keeps_nothing() {
    let db = database(SETUP);
    let notices = db.subscribe();
    let run = db
        .dry_run(
            "do update t set v = 5; update t set v = ?1; insert into unwatched values (1); end",
            [2],
        )
        .unwrap();
    run.assert_accepted().assert_fired(&["note"]);
    assert_eq!(run.events[0].kind, EventKind::Replace);
    assert_eq!(
        run.to_string(),
        "replace t(id = 1, v = 2), was v = 1\nappend unwatched(v = 1)\nappend log(v = 2)\nfire note on t(id = 1, v = 2)\naccepted"
    );
    db.execute_batch("begin; insert into unwatched values (2)").unwrap();
    db.dry_run("update t set v = 10", [])
        .unwrap()
        .assert_refused_by("small")
        .assert_fired(&["note", "small"]);
    db.dry_run("define rule none if t.v = 1 then abort", []).unwrap().assert_refused_by("none");
    assert!(db.dry_run("commit", []).is_err());
    db.execute_batch("commit").unwrap();
    assert_eq!(
        rows(&db, "select v from t union all select * from log union all select * from unwatched"),
        ["1", "2"]
    );
    assert_eq!((notices.try_iter().count(), db.rules().unwrap().len()), (0, 2));
}

#[test]
fn a_failed_assertion_shows_the_rows() {
    let db = database(SETUP);
    let run = db.dry_run("update t set v = 10", []).unwrap();
    let assertions: [&dyn Fn(); 3] =
        [&|| _ = run.assert_accepted(), &|| _ = run.assert_refused_by("note"), &|| {
            _ = run.assert_fired(&["note"])
        }];
    for assertion in assertions {
        let panic = catch_unwind(AssertUnwindSafe(assertion)).unwrap_err();
        let message = panic.downcast_ref::<String>().unwrap();
        assert!(
            message.contains("fire small on t(id = 1, v = 10)") && message.contains("too big"),
            "{message}"
        );
    }
}

#[test]
fn a_limit_is_not_set_by_a_dry_run() {
    let db = database(
        "create table t(v); define rule grow on append t if t.v < 3 then append t (t.v + 1)",
    );
    let error = db.dry_run("set limit depth 1", []).unwrap_err();
    assert!(error.to_string().contains("cannot roll this statement back"), "{error}");
    db.execute_batch("insert into t values (0)").unwrap();
}
