//! Faults in the middle of a transition. Afterwards the file is sound and the next answers are right.

use ariel::rusqlite::ErrorCode;
use ariel::{AlphaPolicy, Database};

use crate::support::{File, numbers, refusal, rows};

const SETUP: &str = "create table t(id integer primary key, k int, size int); create table copy(id int, filler blob);
    create table total(k int primary key, n int);
    define rule copied on append t then append copy (t.id, zeroblob(t.size));
    define rule totals priority 1 if new(g) from g in (select k, count(*) n from t group by k) then maintain total (g.k, g.n);
    insert into t values (1, 1, 0)";

fn open(file: &File) -> Database {
    let db = file.open();
    db.set_alpha_policy(AlphaPolicy::Stored);
    db.execute_batch("insert into t values (2, 1, 0)").unwrap();
    db
}

#[track_caller]
fn assert_sound(db: &Database, rows_kept: usize) {
    db.execute_batch("insert into t(k, size) values (1, 0)").unwrap();
    assert_eq!(rows(db, "pragma integrity_check"), ["ok"]);
    let counts = rows(
        db,
        "select (select count(*) from t), (select count(*) from copy), (select n from total)",
    );
    assert_eq!(counts, [format!("{0} {0} {0}", rows_kept + 1)]);
}

#[test]
fn a_disk_that_fills_during_an_action_undoes_the_write() {
    for begin in ["", "begin"] {
        let file = File::new(SETUP);
        let db = open(&file);
        db.execute_batch(&format!("pragma max_page_count = 40; {begin}")).unwrap();
        let error = refusal(&db, "insert into t values (3, 1, 1000000)", &["rule copied"]);
        assert_eq!(error.sqlite_error_code(), Some(ErrorCode::DiskFull));
        assert_sound(&db, 2);
    }
}

#[test]
fn an_interrupt_undoes_the_transition_even_with_a_read_open() {
    for (begin, reads) in [("", false), ("begin", false), ("", true), ("begin", true)] {
        let file = File::new(SETUP);
        let db = open(&file);
        let handle = db.get_interrupt_handle();
        db.create_procedure("stop", move |_| {
            handle.interrupt();
            Ok(())
        });
        db.execute_batch(&format!(
            "define rule stop priority 5 if t.size = 7 then call stop (); {begin}"
        ))
        .unwrap();
        let mut read = db.prepare("select * from t").unwrap();
        let mut open_rows = read.query([]).unwrap();
        assert!(!reads || open_rows.next().unwrap().is_some());
        let error = refusal(&db, "insert into t values (3, 1, 7)", &[]);
        assert_eq!(error.sqlite_error_code(), Some(ErrorCode::OperationInterrupted));
        drop(open_rows);
        // Whether the transaction has survived is SQLite's choice. The write must not have.
        drop(db.execute_batch("commit"));
        assert_eq!(rows(&file.open(), "select count(*) from t"), ["2"]);
        assert_sound(&db, 2);
    }
}

#[test]
fn writes_and_refusals_work_while_a_read_is_open() {
    let file = File::new(&format!("{SETUP}; define rule none if t.size < 0 then abort"));
    let db = open(&file);
    let mut read = db.prepare("select id from t where id <= 2").unwrap();
    for id in read.query_map([], |row| row.get::<_, i64>(0)).unwrap() {
        db.execute("insert into t values (?1 + 10, 1, 0)", [id.unwrap()]).unwrap();
        refusal(&db, "insert into t values (99, 1, -1)", &["none"]);
    }
    assert!(read.query([]).unwrap().next().unwrap().is_some());
    assert_sound(&db, 4);
}

#[test]
fn a_rollback_too_long_to_undo_row_by_row_is_still_right() {
    let file = File::new(SETUP);
    let db = open(&file);
    db.execute_batch(&format!("begin; insert into t values (3, 1, 0); savepoint s; insert into t(k, size) {} select 1, 0 from n", numbers(70_000))).unwrap();
    db.execute_batch("rollback to s; insert into t values (4, 1, 0); rollback").unwrap();
    assert_sound(&db, 2);
}
