//! Evaluates after a `limit` the subqueries that are the same for every row.
//!
//! In `select id, count(*) over () from t order by id limit 20`, a new count then changes 20 rows, and
//! not all that the limit cuts.

use std::sync::Arc;

use super::projection::Projection;
use crate::expr::{Expr, Slot, Slots};
use crate::plan::{Branch, RowLayout, Subquery, SubqueryForm};

/// What is left to work out from the rows that a limit gives.
pub struct Late {
    pub subqueries: Vec<Subquery>,
    pub outputs: Vec<Expr>,
}

/// Those that read nothing around them, and that only the outputs from number `first` on use.
fn movable(Branch { block, outputs }: &Branch, first: usize) -> Vec<Subquery> {
    let early = block.conjuncts.iter().chain(&outputs[..first]).map(Expr::slots);
    let used: Slots = early.chain(block.subqueries.iter().map(|it| it.needs)).collect();
    let is_movable = |subquery: &&Subquery| {
        matches!(&subquery.form, SubqueryForm::Decorrelated { keys, groups } if keys.is_empty() && !groups.volatile)
            && !used.meets(Slots::of(subquery.slot))
    };
    block.subqueries.iter().filter(is_movable).cloned().collect()
}

impl Late {
    /// Takes them out of a branch. Each column that has one gives way to the values that it reads.
    fn take(branch: &mut Branch, first: usize) -> Option<Self> {
        let mut subqueries = movable(branch, first);
        let slots: Slots = subqueries.iter().map(|it| Slots::of(it.slot)).collect();
        let new_slot = |number: usize| Slot::FIRST.plus(1 + number);
        let width = branch.outputs.len() - first;
        let (mut outputs, mut read) = (Vec::new(), Vec::new());
        let mut can_move = !subqueries.is_empty() && branch.block.timers.is_empty();
        for (index, own) in branch.outputs[first..].iter_mut().enumerate() {
            if !own.slots().meets(slots) {
                outputs.push(RowLayout::read_column(index));
                continue;
            }
            can_move &= !own.slots().meets(Slots::CLOCK | Slots::VOLATILE);
            outputs.push_mut(std::mem::replace(own, Expr::NULL)).visit_mut(
                &mut |part| match part {
                    Expr::Subquery { slot, .. }
                        if let Some(number) = subqueries.iter().position(|it| it.slot == *slot) =>
                    {
                        *slot = new_slot(number);
                    }
                    Expr::Column { .. } | Expr::Subquery { .. } => {
                        let place = RowLayout::read_column(width + read.len());
                        read.push(std::mem::replace(part, place));
                    }
                    Expr::Time { .. } => can_move = false,
                    _ => {}
                },
            );
        }
        branch.outputs.extend(read);
        Arc::make_mut(&mut branch.block).subqueries.retain(|it| !slots.meets(Slots::of(it.slot)));
        subqueries.iter_mut().enumerate().for_each(|(number, it)| it.slot = new_slot(number));
        can_move.then_some(Self { subqueries, outputs })
    }
}

impl Projection {
    /// Takes such subqueries out of the columns, which are the outputs from number `first` on. With
    /// `None`, nothing has changed.
    pub fn take_late(&mut self, first: usize) -> Option<Late> {
        let has_some = |branch: &Branch| !movable(branch, first).is_empty();
        let mut branches = self.branches.iter().all(has_some).then(|| self.branches.clone())?;
        let mut all = branches.iter_mut().map(|branch| Late::take(branch, first));
        let late = all.next()??;
        // Each branch has the same subqueries in the same places, with slots of its own within them.
        all.all(|other| other.is_some_and(|other| other.outputs == late.outputs)).then(|| {
            self.branches = branches;
            late
        })
    }
}
