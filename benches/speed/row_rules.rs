//! The interval rules in the words of triggers: `create rule … after insert … when`.

use crate::harness::{Batching, Outcome, Side, Storage, race, report};
use crate::intervals::{DIGEST, ROWS, TABLES, insert, triggers};

fn with_row_rules(count: i64) -> Outcome<Side> {
    let rules = triggers(count).replace("create trigger", "create rule");
    Side::ariel(Storage::Memory, &format!("{TABLES}; {rules}"))
}

pub fn run() -> Outcome {
    many_beside_few()?;
    beside_triggers()
}

fn many_beside_few() -> Outcome {
    const FEW: i64 = 10;
    const MANY: i64 = 10_000;
    // Every row is logged once, on both sides.
    const UNLOGGED: &str = "select '' || (count(*) - (select count(*) from emp)) from log";
    for (reached, spread) in [(FEW, "10 of them"), (MANY, "all of them")] {
        let few = with_row_rules(FEW)?;
        let many = with_row_rules(MANY)?;
        let [ours, theirs] = race([&many, &few], [ROWS; 2], UNLOGGED, |side, rows| {
            let rules = if std::ptr::eq(side, &many) { reached } else { FEW };
            insert(side, rows, rules, Batching::RowByRow)
        })?;
        let workload = format!("10,000 row rules, rows spread over {spread}");
        report(&workload, ours, "Ariel, 10 row rules", theirs);
    }
    Ok(())
}

fn beside_triggers() -> Outcome {
    for count in [1, 10, 200, 10_000] {
        for batching in [Batching::RowByRow, Batching::Bulk] {
            let ours = with_row_rules(count)?;
            let theirs = Side::sqlite(Storage::Memory, &format!("{TABLES}; {}", triggers(count)))?;
            let counts = [ROWS, ROWS.min(400_000 / count)];
            let [ours, theirs] = race([&ours, &theirs], counts, DIGEST, |side, rows| {
                insert(side, rows, count, batching)
            })?;
            report(&format!("row rules: {count}, {batching}"), ours, "triggers", theirs);
        }
    }
    Ok(())
}
