//! A check on a sum over groups of 10,000 rows.

use crate::harness::{Outcome, Side, Storage, numbers, race, report};

pub fn run() -> Outcome {
    let tables = format!(
        "create table van(id integer primary key, most int); create table box(id integer primary key, van int, kg int);
         create index by_van on box(van, kg);
         insert into van {} select i - 1, 1e9 from n; insert into box {} select i, i % 10, 1 from n",
        numbers(10),
        numbers(100_000)
    );
    let rule =
        "define rule r if (select sum(b.kg) from box b where b.van = van.id) > van.most then abort";
    let trigger = "create trigger r after update on box
         when (select sum(kg) from box where van = new.van) > (select most from van where id = new.van)
         begin select raise(abort, 'overloaded'); end";
    for storage in [Storage::Memory, Storage::Wal] {
        let ours = Side::ariel(storage, &format!("{tables}; {rule}"))?;
        let theirs = Side::sqlite(storage, &format!("{tables}; {trigger}"))?;
        let [our_time, their_time] = race(
            [&ours, &theirs],
            [5_000, 100],
            "select '' || sum(kg) from box",
            |side, count| {
                side.in_transaction(|| {
                    side.each("update box set kg = kg + 1 where id = ?1", (1..=count).map(|n| [n]))
                })
            },
        )?;
        assert!(
            [ours, theirs]
                .iter()
                .all(|side| side.batch("update box set kg = 2e9 where id = 1").is_err())
        );
        report(
            &format!("check on a sum of 10,000 rows, {storage}"),
            our_time,
            "a trigger that sums",
            their_time,
        );
    }
    Ok(())
}
