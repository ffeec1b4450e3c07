//! Gives a group's matches in an order that none of SQLite's indexes has: that of an expression, or
//! of a column of a view or a grouping.
//!
//! One variable's memory gets an index of its own in the file. That is built when a large group has run
//! out of leading rows and been read again, so a table whose leaders never leave pays nothing for it.

use std::rc::Rc;

use super::executor::JoinExecutor;
use super::join::Join;
use super::ordered::OutputOrder;
use super::plan::JoinPlan;
use crate::catalog::guess_total_rows;
use crate::error::Result;
use crate::expr::{Constraint, Expr, KeyPart, Slot, Slots};
use crate::network::memories::lookup::{Lookup, Values};
use crate::network::{Flow, Network};
use crate::plan::GroupKey;
use crate::syntax::ast::Comparator;
use crate::value::{Bytes, Datum, KeyBuffer, Sorting};

/// An index is built only if that takes at most so many readings of the group.
const MOST_READINGS: u64 = 16;

pub struct SortedPlan {
    pub slot: Slot,
    /// The tests of the group's keys alone.
    pub guards: Vec<Expr>,
    /// By the group's keys, and then in order.
    pub lookup: Lookup,
    /// From the group's keys and one of those rows.
    pub rest: JoinPlan,
}

impl SortedPlan {
    /// `None` unless the order and the keys are all of one variable.
    fn new(join: &Join, keys: &[GroupKey], order: OutputOrder<'_>) -> Option<Self> {
        let (block, outputs) = (&join.branch.block, &join.branch.outputs);
        let term = &outputs[order.output];
        let slot = block.variables.iter().find(|it| term.slots() == Slots::of(it.slot))?.slot;
        // It is worked out for rows that join nothing, too.
        let is_own = |value: &Expr| {
            value.slots() == Slots::of(slot)
                && (value.cannot_fail() || block.variables.len() == 1 && block.conjuncts.is_empty())
        };
        let mut equal = Vec::new();
        for (position, (key, output)) in keys.iter().zip(outputs).enumerate() {
            if !output.slots().within(join.absent()) {
                let expr = is_own(output).then(|| output.clone().moved_to(Slot::FIRST))?;
                equal.push(Constraint {
                    part: KeyPart { expr, comparison: key.comparison.clone() },
                    comparator: Comparator::Is,
                    value: Expr::Column { slot: join.key_slot, position },
                });
            }
        }
        let is_possible = is_own(term)
            && order.sorting.collation.has_keys()
            && !join.absent().meets(Slots::of(slot))
            && join.arguments(slot).is_none();
        is_possible.then(|| {
            let terms = [term.clone().moved_to(Slot::FIRST)].into();
            let place = Expr::SortKey { terms, order: [order.sorting.clone()].into() };
            let mut start = join.keyed_start(keys);
            start.variables.retain(|variable| *variable != slot);
            start.bound |= Slots::of(slot);
            let lookup = Lookup::ordered(Rc::clone(join.alpha(slot)), equal, place);
            let given = join.absent() | Slots::of(join.key_slot);
            let guards =
                start.conjuncts.extract_if(.., |test| test.slots().within(given)).collect();
            Self { slot, guards, lookup, rest: JoinPlan::plan(join, start) }
        })
    }

    pub fn is_built(&self, net: &Network) -> Result<bool> {
        Ok(self.lookup.access.persisted(net, &self.lookup.alpha)?.is_some())
    }

    /// Builds the index, unless that takes far more than the `effort` of one reading without it.
    pub fn build_if_earned(&self, net: &Network, effort: u64) -> Result<()> {
        let Lookup { alpha, access, selector, .. } = &self.lookup;
        let was_read_whole = selector.equal.is_empty() && self.rest.steps.is_empty();
        let rows = || guess_total_rows(&net.cx.sqlite, &alpha.relation.source.tables());
        let is_earned =
            was_read_whole || rows().is_none_or(|it| it <= (effort * MOST_READINGS) as f64);
        if !is_earned || self.is_built(net)? {
            return Ok(());
        }
        net.cx.optionally(|| access.persist(net, alpha).map(|_| Flow::Continue(()))).map(drop)
    }

    /// What to probe with for the rows of the executor's group, `from` a value on unless that is NULL.
    pub fn values(
        &self,
        executor: &mut JoinExecutor<'_>,
        from: &Datum,
        sorting: &Sorting,
    ) -> Result<Values> {
        let keys = self.lookup.selector.equal.iter().map(|equality| equality.value.eval(executor));
        let mut values = keys.collect::<Result<Values>>()?;
        let mut start = KeyBuffer::default();
        if !from.is_null() {
            start.push_sorted(from.view(), sorting);
        }
        values.push(Datum::Blob(Bytes::new(&start)));
        Ok(values)
    }
}

impl Join {
    /// An output must always be asked for with the same keys and sorting.
    pub fn sorted_plan(&self, keys: &[GroupKey], order: OutputOrder<'_>) -> Option<&SortedPlan> {
        let outputs = self.branch.outputs.iter();
        let plans = self.sorted.get_or_init(|| outputs.map(|_| Default::default()).collect());
        plans[order.output].get_or_init(|| SortedPlan::new(self, keys, order)).as_ref()
    }
}
