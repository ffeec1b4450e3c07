//! Writes to a maintained table.

use smallvec::SmallVec;

use super::Cycle;
use crate::catalog::Locator;
use crate::error::Result;
use crate::network::Repair;
use crate::plan::Maintain;
use crate::transition::Writer;

impl Cycle {
    pub(super) fn repair(&self, plan: &Maintain, repairs: &[Repair]) -> Result<()> {
        let locators = plan.table.locators();
        let _writer = self.cx.capture.write_as(Writer::Maintainer(plan.table.id));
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

            sql.execute(&values.chain(key).collect::<SmallVec<[_; 8]>>())?;

            self.cx.capture.end_statement()?;
            self.wrote()?;
        }
        Ok(())
    }
}
