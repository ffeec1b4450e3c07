//! A materialized view equals its query whenever it is read.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use ariel::{Database, OpenFlags};

use crate::support::{File, cost_of, refusal, rows};

fn at(db: Database, seconds: &Arc<AtomicU64>) -> Database {
    let seconds = Arc::clone(seconds);
    db.set_clock_source(move || UNIX_EPOCH + Duration::from_secs(seconds.load(Ordering::Relaxed)));
    db
}

fn read_only(file: &File) -> Database {
    Database::open_with_flags(&file.path, OpenFlags::SQLITE_OPEN_READ_ONLY).unwrap()
}

fn logins() -> (File, Arc<AtomicU64>) {
    let (file, seconds) = (File::new("pragma journal_mode = wal"), Arc::new(AtomicU64::new(100)));
    let setup =
        "create table login(name, ends); insert into login values ('Ann', 110), ('Bo', 120);
        create materialized view online as select name from login where ends > clock();
        create materialized view crowd as select count(*) n from online;
        create view shown as select n from crowd";
    at(file.open(), &seconds).execute_batch(setup).unwrap();
    (file, seconds)
}

#[test]
fn no_way_of_reading_shows_an_expired_row() {
    for (prelude, read) in [
        ("", "select count(*) from online"),
        ("", "select n from shown"),
        ("", "retrieve (crowd.n)"),
        ("begin; select * from login", "select n from crowd"),
        ("create temp table copy as select n from crowd", "select n from copy"),
        ("create temp table copy(n); insert into copy select n from crowd", "select n from copy"),
    ] {
        let (file, seconds) = logins();
        let db = at(file.open(), &seconds);
        assert_eq!(rows(&db, "select n from crowd"), ["2"]);
        seconds.store(115, Ordering::Relaxed);
        db.execute_batch(prelude).unwrap();
        assert_eq!(rows(&db, read), ["1"], "{prelude} {read}");
    }
}

#[test]
fn a_statement_that_was_prepared_earlier_is_fresh_too_and_costs_nothing_in_between() {
    let (file, seconds) = logins();
    let db = at(file.open(), &seconds);
    let mut count = db.prepare("select n from crowd").unwrap();
    for (time, expected) in [(101, 2), (111, 1), (112, 1), (121, 0)] {
        seconds.store(time, Ordering::Relaxed);
        assert_eq!(count.query_row([], |row| row.get::<_, i64>(0)).unwrap(), expected);
    }
    assert_eq!(cost_of(&db, "select n from crowd").reads, 0);
}

#[test]
fn a_connection_that_cannot_write_refuses_only_a_view_that_is_stale() {
    let (file, seconds) = logins();
    let reader = at(read_only(&file), &seconds);
    file.plain().execute_batch("vacuum").unwrap();
    assert_eq!(rows(&reader, "select n from crowd"), ["2"]);
    seconds.store(115, Ordering::Relaxed);
    refusal(&reader, "select n from crowd", &["online is out of date", "cannot write"]);
    assert_eq!(rows(&reader, "select count(*) from login"), ["2"]);
    at(file.open(), &seconds).tick().unwrap();
    assert_eq!(rows(&reader, "select n from crowd"), ["1"]);
}

#[test]
fn another_programs_write_shows_at_once() {
    let rebuild = "drop table sale; create table sale(amount); insert into sale values (5)";
    for (guard, write) in [
        ("off", "insert into sale values (5)"),
        ("follow", "insert into sale values (5)"),
        ("on", rebuild),
    ] {
        let file = File::new(&format!(
            "create table sale(amount); create materialized view takings as select total(amount) n from sale; guard {guard}"
        ));
        let db = file.open();
        assert_eq!(rows(&db, "select n from takings"), ["0"]);
        file.plain().execute_batch(write).unwrap();
        refusal(&read_only(&file), "select n from takings", &["takings is out of date"]);
        assert_eq!(rows(&db, "select n from takings"), ["5"], "{guard}");
    }
}

#[test]
fn a_view_whose_query_fails_is_refused_until_it_can_be_mended() {
    let file = File::new(
        "create table doc(body); create materialized view titles as select body ->> 't' t from doc; guard follow",
    );
    file.plain().execute_batch("insert into doc values ('{\"t\": 1}'), ('{oops')").unwrap();
    let db = file.open();
    refusal(&db, "select * from titles", &["titles", "malformed JSON"]);
    file.plain().execute_batch("delete from doc where body = '{oops'").unwrap();
    assert_eq!(rows(&db, "select * from titles"), ["1"]);
    assert_eq!(rows(&db, "check rules"), [""; 0]);
}
