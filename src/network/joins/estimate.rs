//! Where to start a join that must find all its matches, from guesses at the sizes of its memories.
//!
//! A token's plan has its start given, and follows the keys. With no token, a poor start can cost a
//! whole table where a good one costs a few rows.

use super::executor::{Found, JoinExecutor};
use super::join::{DeltaInput, Join};
use super::plan::{JoinPlan, JoinStep, Start};
use crate::catalog::guess_rows;
use crate::error::Result;
use crate::expr::{Expr, Selector, Slot, Slots};
use crate::network::memories::alpha::Alpha;
use crate::network::memories::fetch::scan;
use crate::network::memories::fit::{Fit, fit};
use crate::network::{Flow, Network};
use crate::plan::{Function, Variable};

/// How many rows are read to see what share of them a selection passes.
const SAMPLE: u64 = 200;
/// What a look-up costs, in rows read.
const PROBE_COST: f64 = 4.0;
/// A table of up to so many rows stays in memory, where a look-up costs no more than a row.
const SMALL_TABLE: f64 = 50_000.0;
/// What a row of a larger table costs if an index leads to it, as its page must be read.
const SEEK_COST: f64 = 12.0;
/// The share that a test is taken to pass, where nothing shows it.
const USUAL_SHARE: f64 = 0.2;
/// The size that a relation is taken to have, where nothing shows it.
const USUAL_ROWS: f64 = 10_000.0;
/// Guesses are rough, so another start must look this many times better than the first.
const MARGIN: f64 = 2.0;

#[derive(Clone, Copy, Default)]
struct Size {
    /// Of the relation.
    rows: f64,
    /// Of the memory.
    selected: f64,
    /// What a scan of the memory reads.
    scanned: f64,
}

impl Join {
    /// Calls `found` for every match.
    pub fn all_matches<'a>(
        &self,
        executor: &mut JoinExecutor<'a>,
        found: &mut Found<'_, 'a>,
    ) -> Result<Flow> {
        let is_joining_whole = &executor.net.cx.is_joining_whole;
        let outer = is_joining_whole.replace(true);
        let flow = self.join_whole(executor, found);
        is_joining_whole.set(outer);
        flow
    }

    fn join_whole<'a>(
        &self,
        executor: &mut JoinExecutor<'a>,
        found: &mut Found<'_, 'a>,
    ) -> Result<Flow> {
        let net = executor.net;
        let Some(input) = self.leading_subquery(net)? else {
            return executor.follow(self.whole_plan(net), found);
        };
        let join_plan = self.join_plan(net, input);
        executor.pinned = Some(input.slot);
        scan(net, self.alpha(input.slot), None, &mut |group| {
            executor.rows[input.slot].clone_from(group);
            executor.follow(join_plan, found)
        })
    }

    /// An `exists` that every match needs, whose first look-up would work out all its groups. If an
    /// index leads from those to the rows, the join may as well start with them.
    fn leading_subquery(&self, net: &Network) -> Result<Option<&DeltaInput>> {
        for conjunct in &self.branch.block.conjuncts {
            if let Expr::Subquery { slot, position } = *conjunct
                && let Some(input) = self.delta_inputs.iter().find(|input| input.slot == slot)
                && let relation = &self.alpha(slot).relation
                && let Some(grouping) = relation.source.derived().and_then(|plan| plan.grouping())
                && grouping.aggregates[position].function == Function::Exists
                && !grouping.keys.is_empty()
                && let Some(groups) = relation.operator.as_ref().and_then(|groups| groups.keyed())
                && groups.must_complete()?
                && self
                    .join_plan(net, input)
                    .steps
                    .iter()
                    .flat_map(JoinStep::lookups)
                    .all(|lookup| lookup.fit() >= Fit::Probe)
            {
                return Ok(Some(input));
            }
        }
        Ok(None)
    }
}

pub fn whole_plan(net: &Network, join: &Join) -> JoinPlan {
    let plan = |first| {
        let block = std::slice::from_ref(&join.branch.block);
        JoinPlan::plan(join, Start { streamed: true, first, ..Start::over(block, Slots::NONE) })
    };
    let usual = plan(None);
    let [first, _, ..] = usual.steps.as_slice() else { return usual };
    let mut sizes = vec![Size::default(); join.nodes.len()];
    sizes[first.slot] = size(net, &first.lookup.alpha);
    let Size { rows, selected, .. } = sizes[first.slot];
    if rows <= SAMPLE as f64 && selected <= rows * USUAL_SHARE {
        return usual;
    }
    let others: Vec<Slot> = usual.steps[1..].iter().map(|step| step.slot).collect();
    for slot in &others {
        sizes[*slot] = size(net, join.alpha(*slot));
    }
    let mut least = cost(join, &usual, &sizes) / MARGIN;
    let mut best = usual;
    for slot in others.into_iter().filter(|slot| join.alpha(*slot).relation.operator.is_none()) {
        let other = plan(Some(slot));
        let cost = cost(join, &other, &sizes);
        if cost < least {
            least = cost;
            best = other;
        }
    }
    best
}

/// The rows that a plan reads.
fn cost(join: &Join, join_plan: &JoinPlan, sizes: &[Size]) -> f64 {
    let mut tuples = 1.0;
    let mut cost = 0.0;
    for step @ JoinStep { slot, arguments, .. } in &join_plan.steps {
        let lookup = step.arms.last().map_or(&step.lookup, |arm| &arm.lookup);
        let Size { rows, selected, scanned } = sizes[*slot];
        let selector = &lookup.selector;
        if arguments.is_some() {
            cost += tuples * PROBE_COST;
            continue;
        } else if selector.constraints().next().is_none() {
            cost += tuples * scanned;
            tuples *= selected;
            continue;
        }
        let found = match referenced(join, selector).next() {
            _ if lookup.fit() == Fit::Unique => 1.0,
            // The rows are taken to be shared out evenly among those that they refer to.
            Some(parent) => (rows / sizes[parent].rows.max(1.0)).max(1.0),
            None => rows * USUAL_SHARE,
        };
        cost += match lookup.fit() {
            fit if fit < Fit::Probe => tuples * (PROBE_COST + found) + scanned,
            _ if rows <= SMALL_TABLE => tuples * (1.0 + found),
            Fit::Unique => tuples * (PROBE_COST + found),
            _ => tuples * (PROBE_COST + found * SEEK_COST),
        };
        tuples *= found * selected / rows.max(1.0);
    }
    cost
}

/// The variables whose unique keys a look-up's equalities take their values from.
pub(super) fn referenced(join: &Join, selector: &Selector) -> impl Iterator<Item = Slot> {
    let is_given = move |slot, position| {
        selector.equal.iter().any(|equality| equality.value == Expr::Column { slot, position })
    };
    let is_referenced = move |variable: &&Variable| {
        let mut indexes = variable.source.table().into_iter().flat_map(|table| &table.indexes);
        indexes.any(|index| {
            index.unique
                && index.columns.iter().all(|column| is_given(variable.slot, column.position))
        })
    };
    join.variables().iter().filter(is_referenced).map(|variable| variable.slot)
}

fn size(net: &Network, alpha: &Alpha) -> Size {
    let Some(table) = alpha.relation.source.table() else {
        let share = if alpha.selection.is_empty() { 1.0 } else { USUAL_SHARE };
        return Size { rows: USUAL_ROWS, selected: USUAL_ROWS * share, scanned: USUAL_ROWS };
    };
    let rows = guess_rows(&net.cx.sqlite, table).unwrap_or(USUAL_ROWS);
    if alpha.selection.is_empty() || rows == 0.0 {
        return Size { rows, selected: rows, scanned: rows };
    }
    let mut passed = 0.0;
    // A test that fails here will fail again when the join runs, if it must.
    let flow = scan(net, alpha, Some(SAMPLE), &mut |_| {
        passed += 1.0;
        Ok(Flow::Continue(()))
    });
    let is_indexed = fit(table, &Selector::default(), &alpha.selection) != Fit::None;
    let selected = match flow {
        Ok(Flow::Continue(())) => passed,
        _ if is_indexed => rows * USUAL_SHARE,
        _ => rows * (passed + 0.5) / SAMPLE as f64,
    };
    Size { rows, selected, scanned: if is_indexed { selected } else { rows } }
}
