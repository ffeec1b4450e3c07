//! A file is restored into memory and back with SQLite's backup API, which only drivers reach.

use std::path::Path;

use ariel::drivers::{enable, without_rules};
use ariel::rusqlite::backup::Progress;
use ariel::rusqlite::{Connection, MAIN_DB, Result};

const QUIETLY: Option<fn(Progress)> = None;

fn write_plainly(path: &Path, value: i64) -> Result<usize> {
    without_rules(|| Connection::open(path))?.execute("insert into t values (?1)", [value])
}

/// Appends a value, and gives all that the rule has heard.
#[track_caller]
fn append(db: &Connection, value: i64) -> String {
    db.execute("insert into t values (?1)", [value]).unwrap();
    let is_right = "select total = (select sum(v) from t) from sums";
    assert!(db.query_row(is_right, [], |row| row.get::<_, bool>(0)).unwrap());
    db.query_row("select group_concat(v, ' ') from log", [], |row| row.get(0)).unwrap()
}

#[test]
fn kept_groups_the_guard_and_the_log_survive_a_stay_in_memory() {
    enable();
    for (guard, in_memory, afterwards) in
        [("off", "3", "3 5"), ("on", "3", "3 5"), ("follow", "2 3", "2 3 4 5")]
    {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("app.db");
        let file = Connection::open(&path).unwrap();
        file.execute_batch(&format!(
            "create table t(v); create table log(v);
            insert into t with recursive n(i) as (values (1) union all select i + 1 from n where i < 400) select i from n;
            create materialized view sums(total) as select sum(v) from t;
            define rule heard on append t then append log (t.v);
            guard {guard}"
        ))
        .unwrap();
        assert_eq!(write_plainly(&path, 2).is_err(), guard == "on");

        let mut memory = Connection::open_in_memory().unwrap();
        memory.restore(MAIN_DB, &path, QUIETLY).unwrap();
        assert_eq!(append(&memory, 3), in_memory);

        let copy = folder.path().join("copy.db");
        memory.backup(MAIN_DB, &copy, QUIETLY).unwrap();
        assert_eq!(write_plainly(&copy, 4).is_err(), guard == "on");
        assert_eq!(append(&Connection::open(&copy).unwrap(), 5), afterwards);
    }
}
