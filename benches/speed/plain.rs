//! What Ariel costs where no rule applies.

use crate::harness::{Outcome, Side, Storage, numbers, race, report, scatter};
use crate::intervals;

const ROWS: i64 = 100_000;
const DIGEST: &str = "select count(*) || ' ' || total(v) from other";

pub fn run() -> Outcome {
    for storage in [Storage::Memory, Storage::Wal] {
        let tables = format!(
            "{}; create table other(id integer primary key, v int); insert into other {} select i, i from n",
            intervals::TABLES,
            numbers(ROWS)
        );
        let ours = Side::ariel(storage, &format!("{tables}; {}", intervals::rules(200)))?;
        let sides = [&ours, &Side::sqlite(storage, &tables)?];
        let compare = |workload: &str, count, work: &dyn Fn(&Side, i64) -> Outcome| {
            let [ours, theirs] = race(sides, [count; 2], DIGEST, work)?;
            report(&format!("{workload}, {storage}"), ours, "rusqlite", theirs);
            Outcome::Ok(())
        };
        let insert = |side: &Side, count| {
            side.each("insert into other(v) values (?1)", (0..count).map(|n| [n]))
        };
        compare("read by key", ROWS, &|side, count| {
            side.sum("select v from other where id = ?1", (0..count).map(|n| scatter(n, ROWS) + 1))
                .map(drop)
        })?;
        compare("unwatched insert, row by row", ROWS, &|side, count| {
            side.in_transaction(|| insert(side, count))
        })?;
        compare("unwatched insert, a commit each", ROWS / 10, &insert)?;
        compare("unwatched insert, bulk", ROWS, &|side, count| {
            side.each("insert into other(v) select v from other limit ?1", [[count]])
        })?;
    }
    Ok(())
}
