//! Writes to a maintained table.

use smallvec::SmallVec;

use super::Cycle;
use crate::catalog::Locator;
use crate::error::Result;
use crate::network::Repair;
use crate::plan::Maintain;

impl Cycle {
    pub(super) fn repair(&self, plan: &Maintain, repairs: &[Repair]) -> Result<()> {
        let locators = plan.table.locators();
        for repair in repairs {
            let (sql, values, held) = match repair {
                Repair::Insert { values } => (&plan.insert, Some(values), None),
                Repair::Update { held, values } => (&plan.update, Some(values), Some(held)),
                Repair::Delete { held } => (&plan.delete, None, Some(held)),
            };
            let values = values
                .iter()
                .flat_map(|row| (1..=plan.columns.len()).map(|position| row.get(position)));
            let key = held.iter().flat_map(|row| Locator::values(&locators, row));
            self.cx.capture.maintaining.set(Some(plan.table.id));
            sql.execute(&values.chain(key).collect::<SmallVec<[_; 8]>>())?;
            self.cx.capture.maintaining.set(None);
            self.cx.capture.end_statement()?;
            self.wrote()?;
        }
        Ok(())
    }
}
