//! A firing's matches for people to read.

use crate::catalog::{Column, Table};
use crate::error::Result;
use crate::expr::Slot;
use crate::network::{Context, Matches, RuleNode};
use crate::report::Match;
use crate::syntax::quote;
use crate::value::{Row, RowBuilder};

/// The first matches, for people to read.
pub fn show(cx: &Context, rule: &RuleNode, matches: &Matches, most: usize) -> Result<Vec<Match>> {
    let completed = |index: usize| {
        let row = |slot: Slot| {
            let (row, table) =
                (&matches.rows(index)[slot], rule.plan.variables()[slot].source.table());
            match table.zip(rule.live_row(slot, matches.entry(index, slot))) {
                Some((table, live)) => completed(cx, table, row, &live),
                None => Ok(row.clone()),
            }
        };
        let mut rows =
            Slot::first(rule.plan.variables().len()).map(row).collect::<Result<Vec<_>>>()?;
        rows.extend_from_slice(&matches.rows(index)[rows.len()..]);
        Ok(rule.show(&rows))
    };
    (0..matches.len().min(most)).map(completed).collect()
}

/// A row with the values that no rule reads fetched from its table, unless they are large.
fn completed(cx: &Context, table: &Table, row: &Row, live: &Row) -> Result<Row> {
    const LARGEST_SHOWN: usize = 4096;
    let (sqlite, usage) = (&cx.sqlite, cx.capture.usages.of(table));
    // A stored row does not follow the updates that no rule can notice.
    let missing = |column: &&Column| {
        !row.holds(column.position) || (row == live && usage.ignores_update(table, &column.name))
    };
    let fetch = |column: &Column| {
        format!(
            "octet_length({0}) > {LARGEST_SHOWN}, iif(octet_length({0}) <= {LARGEST_SHOWN}, {0}, null)",
            quote(&column.name)
        )
    };
    let list: Vec<_> = table.columns.iter().filter(missing).map(fetch).collect();
    if list.is_empty() {
        return Ok(row.clone());
    }
    let sql = sqlite.sql(&format!(
        "select {} from {} where {}",
        list.join(", "),
        table.qualified(),
        table.locate(1)
    ));
    sqlite.keep_prepared(&sql);
    let key = Vec::from_iter(table.located(live));
    let (mut fetched, mut whole, mut next) = (sql.start_with(&key)?, RowBuilder::default(), 0);
    let found = fetched.step()?;
    whole.push_packed(row.field(0));
    for (column, position) in table.columns.iter().zip(1..) {
        match missing(&column) && found && fetched.column(next).as_integer() != Some(1) {
            true => whole.push(fetched.column(next + 1)),
            false => whole.push_packed(row.field(position)),
        }
        next += 2 * usize::from(missing(&column));
    }
    Ok(whole.finish())
}
