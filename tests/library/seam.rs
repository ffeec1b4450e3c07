//! What the patch to SQLite is for.
#![cfg(feature = "bundled")]

use ariel::Database;
use ariel::rusqlite::Connection;

use crate::support::{database, rows};

fn plain(path: &std::path::Path) -> Connection {
    #[cfg(feature = "drivers")]
    return ariel::drivers::without_rules(|| Connection::open(path)).unwrap();
    #[cfg(not(feature = "drivers"))]
    Connection::open(path).unwrap()
}

#[test]
fn the_triggers_for_other_programs_are_coded_only_for_them() {
    for guard in ["on", "follow"] {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("a.db");
        let db = Database::open(&path).unwrap();
        db.execute_batch(&format!(
            "create table t(v); create table log(v); guard {guard};
             create materialized view total as select sum(v) as v from t"
        ))
        .unwrap();
        let programs = |db: &Database, sql: &str| {
            rows(db, &format!("explain {sql}")).iter().filter(|op| op.contains(" Program ")).count()
        };
        for sql in ["insert into t values (1)", "update t set v = 2", "delete from t where v"] {
            assert_eq!(programs(&db, sql), 0, "{sql}");
        }
        db.execute_batch(
            "create trigger mine after insert on t begin insert into log values (1); end",
        )
        .unwrap();
        assert_eq!(programs(&db, "insert into t values (1)"), 1);

        let beside = database(&format!("attach '{}' as other", path.display()));
        let attached = beside.execute("insert into other.t values (1)", []);
        let direct = plain(&path).execute("insert into t values (2)", []);
        assert_eq!([attached.is_ok(), direct.is_ok()], [guard == "follow"; 2]);
        assert_eq!(rows(&db, "select v from total"), [if guard == "on" { "NULL" } else { "3" }]);
    }
}

#[test]
fn total_changes_counts_no_row_of_the_catalog() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("a.db");
    let db = Database::open(&path).unwrap();
    db.execute_batch(
        "create table t(v); create table ariel_log_of_mine(v);
         create materialized view large as select v from t where v > 9;
         define rule logged on append t then append ariel_log_of_mine (t.v)",
    )
    .unwrap();
    assert_eq!(db.total_changes(), 0);
    let db = Database::open(&path).unwrap();
    db.execute("insert into t values (1)", []).unwrap();
    assert_eq!(rows(&db, "select total_changes()"), ["2"]);
    db.execute("insert into t values (10)", []).unwrap();
    assert_eq!(db.total_changes(), 5);
}

#[test]
fn a_refused_write_ends_no_cursor_though_the_transaction_has_changed_the_schema() {
    let db = database("create table t(v); define rule odd if t.v % 2 = 0 then abort");
    db.execute_batch("begin; create table source(v); insert into source values (1), (2), (3)")
        .unwrap();
    let mut source = db.prepare("select v from source").unwrap();
    for v in source.query_map([], |row| row.get::<_, i64>(0)).unwrap() {
        let v = v.unwrap();
        assert_eq!(db.execute("insert into t values (?)", [v]).is_ok(), v != 2);
    }
    assert_eq!(rows(&db, "select v from t"), ["1", "3"]);

    // What a failed script has defined is still undone, and so is the transaction's own table.
    db.load_rules("create table brief(v); insert into t values (4)").unwrap_err();
    db.prepare("select * from brief").unwrap_err();
    db.execute_batch("rollback").unwrap();
    db.prepare("select * from source").unwrap_err();
}

#[test]
fn a_zeroblob_that_no_rule_reads_is_known_by_its_content() {
    for length in [0, 5, 200, 10_000] {
        let db = database(
            "create table t(id integer primary key, v, a, b, flag); create table log(v);
             create rule added after insert on t begin insert into log values (new.v); end;
             define rule changed on replace t then append log ('changed')",
        );
        let insert = |verb: &str, length: usize| {
            let row = format!("(1, 'x', zeroblob({length}), zeroblob(300), 1)");
            db.execute(&format!("{verb} into t values {row}"), []).unwrap();
            rows(&db, "select count(*) from log where v = 'changed'")
        };
        insert("insert", length);
        assert_eq!(rows(&db, "select v from log"), ["x"]);
        assert_eq!(insert("replace", length), ["0"]);
        assert_eq!(insert("replace", length + 1), ["1"]);
    }
}
