//! `receive` and `acknowledge` under a large backlog, beside a small one.

use crate::harness::{Outcome, Side, Storage, numbers, race, report};

/// What is done to the backlog, to put it in a state.
const STATES: [(&str, &str); 3] = [
    ("waiting", ""),
    ("leased", "receive from s limit 1000000 lease 1 day"),
    ("set aside", "receive from s limit 1000000 lease 0; receive from s limit 1000000 lease 0"),
];

pub fn run() -> Outcome {
    const SETUP: &str = "create table t(n); create subscription s attempts 2;
        create rule r after insert on t begin notify added (n = new.n); end";
    for (state, statements) in STATES {
        let open = |backlog: i64| -> Outcome<Side> {
            let side = Side::ariel(Storage::Wal, SETUP)?;
            side.batch(&format!(
                "insert into t {} select i from n; {statements}",
                numbers(backlog)
            ))?;
            Ok(side)
        };
        let sides = [&open(1_000_000)?, &open(100)?];
        let digest = "select '' || count(*) from t where n = 0";
        let [large, small] = race(sides, [100; 2], digest, |side, count| {
            (0..count).try_for_each(|_| {
                side.each("insert into t values (?)", [[0]])?;
                side.each("acknowledge s (?)", [[side.sum("receive from s limit ?", [1])?]])
            })
        })?;
        let workload = format!("store, receive and acknowledge, with 1,000,000 {state}");
        report(&workload, large, "with 100", small);
    }
    Ok(())
}
