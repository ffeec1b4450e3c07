//! Writes to a maintained table.

use rusqlite::ffi::SQLITE_CONSTRAINT_UNIQUE;

use super::Cycle;
use crate::error::{Error, ErrorKind, Result};
use crate::network::Repair;
use crate::plan::{Maintain, RowLayout};
use crate::transition::Writer;
use crate::value::Row;

impl Cycle {
    /// A unique index judges the table as it will be, and not the order of these writes: one whose
    /// key is still taken waits for the others.
    pub(super) fn repair(&self, plan: &Maintain, repairs: &[Repair]) -> Result<()> {
        let _writer = self.cx.capture.write_as(Writer::Maintainer(plan.table.id));
        let mut waiting = self.try_each(plan, repairs.iter())?;
        // A run of rows that each take the next one's key goes through backwards.
        waiting = self.try_each(plan, waiting.into_iter().rev())?;
        waiting.reverse();
        // What is left may have swapped keys, which takes deleting and inserting.
        for repair in &waiting {
            self.write(plan, repair.held(), None)?;
        }
        for repair in &waiting {
            self.write(plan, None, repair.values())?;
        }
        Ok(())
    }

    /// Makes the repairs, but for those that a unique index refuses, which it gives back.
    fn try_each<'a>(
        &self,
        plan: &Maintain,
        repairs: impl Iterator<Item = &'a Repair>,
    ) -> Result<Vec<&'a Repair>> {
        let mut refused = Vec::new();
        for repair in repairs {
            let rows = self.cx.capture.tally().all;
            match self.write(plan, repair.held(), repair.values()) {
                // If a row has changed, it is a trigger's write that failed.
                Err(error) if is_duplicate(&error) && self.cx.capture.tally().all == rows => {
                    refused.push(repair);
                }
                written => written?,
            }
        }
        Ok(refused)
    }

    /// Gives the row `held` these values. With only one of the two, it deletes or inserts.
    fn write(&self, plan: &Maintain, held: Option<&Row>, values: Option<&Row>) -> Result<()> {
        let sql = match (held, values) {
            (Some(held), Some(values)) if has_key(plan, held, values) => &plan.update_past_key,
            (Some(_), Some(_)) => &plan.update,
            (Some(_), None) => &plan.delete,
            (None, Some(_)) => &plan.insert,
            (None, None) => return Ok(()),
        };
        let sql = self.cx.sqlite.statement(sql);
        let mut execution = sql.start()?;
        let mut bound = 0;
        for value in
            values.into_iter().flat_map(|row| row.values().skip(1).take(plan.columns.len()))
        {
            bound += 1;
            execution.bind(bound, value)?;
        }
        for locator in held.into_iter().flat_map(|row| plan.table.located(row)) {
            bound += 1;
            execution.bind(bound, locator)?;
        }
        execution.finish()?;
        self.cx.capture.end_statement()?;
        self.wrote()
    }
}

/// Whether a row of the table has the very key that these values do.
fn has_key(plan: &Maintain, held: &Row, values: &Row) -> bool {
    plan.key.iter().all(|place| {
        let column = &plan.table.columns[plan.columns[*place]];
        held.field(column.position) == values.field(RowLayout::column(*place))
    })
}

#[allow(clippy::useless_conversion, reason = "the code is `NonZero` since rusqlite 0.44")]
fn is_duplicate(error: &Error) -> bool {
    let ErrorKind::Sqlite(error) = error.kind() else { return false };
    error
        .sqlite_error()
        .is_some_and(|error| i32::from(error.extended_code) == SQLITE_CONSTRAINT_UNIQUE)
}
