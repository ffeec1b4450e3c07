//! Reads only the first rows of a correlated subquery that wants a `min`, a `max` or one row in an order.
//!
//! `(select max(at) from t o where o.k = t.k and o.id != t.id)` is no look-up in a grouping. But an index
//! on `(k, at)` gives its answer within two rows.

use super::executor::{Found, JoinExecutor};
use super::plan::{JoinPlan, JoinStep};
use crate::catalog::{IndexColumn, WantedIndex};
use crate::error::Result;
use crate::expr::Expr;
use crate::network::Flow;
use crate::network::memories::fetch::{Fetch, Meter};
use crate::network::memories::fit::{Fit, wanted_index};
use crate::network::memories::ordered::SortColumn;
use crate::plan::{Aggregate, Branch, Function};
use crate::value::{Datum, Row};

/// A subquery's only step, and the column of its table that the order starts with.
pub struct FirstRows<'a> {
    plan: &'a JoinPlan,
    step: &'a JoinStep,
    column: SortColumn<'a>,
}

impl<'a> FirstRows<'a> {
    /// `None` unless it probes one table by equalities alone, which may leave many rows.
    pub fn of(plan: &'a JoinPlan, branch: &Branch, aggregate: &'a Aggregate) -> Option<Self> {
        let ([step], [sorting, ..]) = (&*plan.steps, &*aggregate.order) else { return None };
        let [value, term] = branch.outputs.get(aggregate.input..)?.first_chunk()?;
        let &Expr::Column { slot, position } = term else { return None };
        let takes_first = match aggregate.function {
            // With a filter it would pass over rows.
            Function::Extreme => value == term && !sorting.nulls_first,
            ref function => *function == Function::First,
        };
        let is_plain = slot == step.slot
            && step.arms.is_empty()
            && step.lookup.alpha.relation.source.table().is_some()
            && step.lookup.selector.range().is_none()
            && step.lookup.fit() != Fit::Unique;
        let column = SortColumn { position, sorting };
        (takes_first && is_plain && sorting.collation.has_keys()).then_some(Self {
            plan,
            step,
            column,
        })
    }

    pub fn wanted_index(&self) -> Option<WantedIndex> {
        let collation = self.column.sorting.collation.name().to_owned();
        let then = IndexColumn { position: self.column.position, collation };
        let lookup = &self.step.lookup;
        wanted_index(lookup.alpha.relation.source.table()?, &lookup.selector, Some(then))
    }

    /// Visits the first match and those that tie with it. Says false if no index gives them.
    pub(super) fn read<'n>(
        &self,
        executor: &mut JoinExecutor<'n>,
        found: &mut Found<'_, 'n>,
    ) -> Result<bool> {
        let Self { plan, step, column } = *self;
        let (net, lookup) = (executor.net, &step.lookup);
        if !net.cx.takes_shortcuts() || !lookup.is_current(executor.view(step.slot)) {
            return Ok(false);
        }
        let Some(fetch) = Fetch::all_by_key_in_order(net, lookup, column) else { return Ok(false) };
        if !Expr::all_hold(&plan.tests, executor)? {
            return Ok(true);
        }
        let Some(values) = lookup.values(executor)? else { return Ok(true) };
        let mut first = None::<Datum>;
        let _ =
            fetch.run(net, &lookup.alpha, &values, &mut Meter::default(), &mut |row: &Row| {
                let term = row.get(column.position);
                if first
                    .as_ref()
                    .is_some_and(|first| column.sorting.compare(term, first.view()).is_gt())
                {
                    return Ok(Flow::Break(()));
                }
                executor.put(step.slot, row, None);
                executor.walk(&step.tests, &[], &mut |executor| {
                    first.get_or_insert_with(|| term.owned());
                    found(executor)
                })
            })?;
        Ok(true)
    }
}
