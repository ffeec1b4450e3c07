//! Statements whose words, or whose first preparing, do not show what they do.

use ariel::rusqlite::Connection;
use ariel::{Database, OpenFlags};

use crate::support::{File, database, refusal, rows};

#[test]
fn every_spelling_of_a_commit_runs_the_deferred_rules() {
    for commit in [
        "release s \u{b}",
        "release /* to */ savepoint \"S\";",
        "release 's'",
        "end transaction x",
        " \u{b}commit",
    ] {
        let db = database("create table t(v); define rule d deferred if t.v < 0 then abort");
        db.execute_batch("savepoint s; insert into t values (-1)").unwrap();
        assert_eq!(db.execute(commit, []).unwrap_err().rule(), Some("d"), "{commit:?}");
        assert!(!db.is_autocommit());
    }
}

#[test]
fn a_statement_that_comes_to_mean_a_watched_table_is_judged() {
    let file = File::new("create table other(v)");
    let db = file.open();
    let side = File::new("create table t(v)");
    db.execute("attach ?1 as side", [side.path.to_str()]).unwrap();
    let mut insert = db.prepare("insert into t values (-1)").unwrap();
    insert.execute([]).unwrap();
    file.open()
        .execute_batch("create table t(v); define rule positive if t.v < 0 then abort")
        .unwrap();
    // A read has SQLite, and not the rules, take in the new schema.
    rows(&db, "select * from other");
    // This has SQLite prepare the insert again as it runs.
    side.open().execute_batch("create table more(v)").unwrap();
    assert_eq!(insert.execute([]).unwrap_err().rule(), Some("positive"));
    assert_eq!(rows(&db, "select count(*) from main.t"), ["0"]);
}

#[test]
fn a_block_over_temporary_tables_needs_no_write_lock() {
    let file = File::new("create table t(v)");
    let db = Database::open_with_flags(&file.path, OpenFlags::SQLITE_OPEN_READ_ONLY).unwrap();
    db.execute_batch("create temp table q(v unique); begin; do insert into q values (1); insert into q values (2); end").unwrap();
    refusal(&db, "do insert into q values (3); insert into q values (1); end", &["UNIQUE"]);
    db.execute_batch("commit").unwrap();
    assert_eq!(rows(&db, "select v from q"), ["1", "2"]);
}

#[test]
fn an_undone_statement_is_not_in_the_total_of_changes() {
    let db = database("create table t(v); define rule positive if t.v < 0 then abort; begin");
    let before = db.total_changes();
    refusal(&db, "insert into t values (1), (-1)", &["positive"]);
    db.execute("insert into t values (1)", []).unwrap();
    assert_eq!(db.total_changes(), before + 1);
    assert_eq!(rows(&db, "select total_changes()"), [(before + 1).to_string()]);
}

#[test]
fn a_column_name_that_is_not_utf8_is_no_panic() {
    let file = File::new("create table t(size); insert into t values (1)");
    let rename = "pragma writable_schema = on;
        update sqlite_schema set sql = 'create table t(gr' || cast(x'f6' as text) || 'sse)'";
    Connection::open(&file.path).unwrap().execute_batch(rename).unwrap();
    let db = file.open();
    let mut select = db.prepare("select * from t").unwrap();
    assert_eq!(select.column_names(), ["gr\u{fffd}sse"]);
    let error = select.query_row([], |row| row.get::<_, String>(0)).unwrap_err();
    assert!(error.to_string().contains("gr\u{fffd}sse"), "{error}");
    assert_eq!(rows(&db, "insert into t values (2) returning *"), ["2"]);
}
