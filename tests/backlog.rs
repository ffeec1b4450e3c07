//! `receive` reads about as many pages under a large backlog as under a small one.

#![allow(unsafe_code, reason = "rusqlite does not wrap SQLite's count of pages")]

use ariel::rusqlite::{Connection, ffi};

/// Since this was last asked.
fn pages_read(db: &Connection) -> i32 {
    let (mut pages, mut highest) = (0, 0);
    let counter = ffi::SQLITE_DBSTATUS_CACHE_HIT;
    // SAFETY: the connection is open, and both places can be written.
    unsafe { ffi::sqlite3_db_status(db.handle(), counter, &raw mut pages, &raw mut highest, 1) };
    pages
}

#[test]
fn whether_the_backlog_waits_is_leased_or_is_set_aside() {
    ariel::drivers::enable();
    let spend = "receive from s limit {n} lease 0;".repeat(2);
    for state in ["", "receive from s limit {n};", &spend] {
        let [small, large] = ["100", "10000"].map(|size| {
            let db = Connection::open_in_memory().unwrap();
            let setup = format!(
                "pragma page_size = 512; create table t(n); create subscription s attempts 2;
                define rule r on append t then notify added (t.n);
                with recursive n(i) as (select 1 union all select i + 1 from n where i < {{n}})
                insert into t select i from n; {state} insert into t values (0)"
            );
            for statement in setup.replace("{n}", size).split(';') {
                db.prepare(statement).unwrap().raw_query().next().unwrap();
            }
            pages_read(&db);
            db.query_row("receive from s limit 1", [], |row| row.get::<_, i64>(0)).unwrap();
            pages_read(&db)
        });
        // The larger trees are twice as deep.
        assert!(small > 0 && large < 3 * small, "{small} pages, and then {large}, after {state}");
    }
}
