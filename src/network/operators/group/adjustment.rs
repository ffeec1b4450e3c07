//! What one step does to one group.

use std::rc::Rc;

use smallvec::SmallVec;

use crate::error::Result;
use crate::network::aggregates::Group;
use crate::network::journal::Undo;
use crate::network::{Network, Relation};
use crate::plan::Aggregate;
use crate::value::{Row, Sign};

/// The rows that leave and join one group in a step.
pub struct Adjustment {
    pub values: Row,
    pub leaving: SmallVec<[Row; 1]>,
    pub joining: SmallVec<[Row; 1]>,
}

impl Adjustment {
    /// Makes the adjustment, or takes it back.
    pub fn apply(&self, group: &mut Group, aggregates: &[Aggregate], sign: Sign) -> Result<()> {
        let (out, into) = match sign {
            Sign::Plus => (&self.leaving, &self.joining),
            Sign::Minus => (&self.joining, &self.leaving),
        };
        for row in out {
            group.add(aggregates, row, Sign::Minus)?;
        }
        for row in into {
            group.add(aggregates, row, Sign::Plus)?;
        }
        Ok(())
    }

    pub fn enter_in_journal(self, net: &Network, relation: &Rc<Relation>) {
        for (rows, sign) in [(self.leaving, Sign::Minus), (self.joining, Sign::Plus)] {
            for row in rows {
                net.journal.push(Undo::Input { relation: Rc::downgrade(relation), row, sign });
            }
        }
    }
}
