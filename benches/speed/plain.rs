//! What Ariel costs where no rule applies.

use crate::harness::{Outcome, Side, Storage, numbers, race, report, scatter};
use crate::intervals;

const ROWS: i64 = 100_000;
const ROUND: i64 = 20_000;
const DIGEST: &str = "select count(*) || ' ' || total(v) from other";

pub fn run() -> Outcome {
    for storage in [Storage::Memory, Storage::Wal] {
        let tables = format!(
            "{}; create table other(id integer primary key, v int); create table scratch(v int);
             insert into other {} select i, i from n",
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
        compare("read by key", ROUND, &|side, count| {
            side.sum("select v from other where id = ?1", (0..count).map(|n| scatter(n, ROWS) + 1))
                .map(drop)
        })?;
        compare("unwatched insert, row by row", ROUND, &|side, count| {
            side.in_transaction(|| insert(side, count))
        })?;
        compare("unwatched insert, a commit each", ROUND / 10, &insert)?;
        compare("unwatched insert, bulk", ROUND, &|side, count| {
            side.each("insert into other(v) select v from other limit ?1", [[count]])
        })?;
        compare("unwatched update, row by row", ROUND, &|side, count| {
            side.in_transaction(|| {
                side.each("update other set v = v + 1 where id = ?1", (1..=count).map(|n| [n]))
            })
        })?;
        compare("unwatched bulk insert, then delete of the whole table", ROUND, &|side, count| {
            side.each("insert into scratch select v from other limit ?1", [[count]])?;
            side.batch("delete from scratch")
        })?;
    }
    Ok(())
}
