//! Reads a query's first matches through one of SQLite's indexes, for top-k, `min` and `max`.
//!
//! The table that the order is of is read in that order, and each row is joined to the rest. The rest
//! may turn most rows away, so the reading is given up once it has passed more rows than there are matches.

use super::executor::JoinExecutor;
use super::join::Join;
use super::plan::{JoinPlan, JoinStep, Start};
use super::query::{MatchVisitor, QueryNode};
use crate::error::Result;
use crate::expr::{Expr, Slot};
use crate::network::memories::fetch::{Fetch, Fit, Meter};
use crate::network::memories::ordered::SortColumn;
use crate::network::{Flow, Network};
use crate::plan::GroupKey;
use crate::value::{Datum, Row, Sorting};

/// After how many rows the matches are first counted, and by what that number then grows.
const FIRST_COUNT: u64 = 256;
const GROWTH: u64 = 4;

/// An order of a query's rows, by one of its outputs.
#[derive(Clone, Copy)]
pub struct OutputOrder<'a> {
    pub output: usize,
    pub sorting: &'a Sorting,
}

pub struct OrderedRead<'a> {
    /// The keys, and their values in the group that is wanted. With `None`, all groups are.
    pub group: Option<(&'a [GroupKey], &'a Row)>,
    pub order: OutputOrder<'a>,
    /// Unless it is NULL, the matches that come before this value may be left out.
    pub from: Datum,
}

/// A plan, one of whose steps gives the order.
pub struct OrderedPlan<'a> {
    pub plan: &'a JoinPlan,
    place: usize,
    /// That of the column in the step's table.
    pub position: usize,
}

impl<'a> OrderedPlan<'a> {
    fn new(plan: &'a JoinPlan, slot: Slot, position: usize) -> Option<Self> {
        let place = plan.steps.iter().position(|step| step.slot == slot)?;
        let finds_one = |step: &JoinStep| step.lookup.fit() == Fit::Unique;
        let step = &plan.steps[place];
        let is_of_table = step.lookup.alpha.relation.source.table().is_some();
        (is_of_table && step.arms.is_empty() && plan.steps[..place].iter().all(finds_one))
            .then_some(Self { plan, place, position })
    }

    pub fn step(&self) -> &'a JoinStep {
        &self.plan.steps[self.place]
    }

    /// Whether the steps before the ordered one find several rows, as a unique index can for NULL.
    fn has_several_starts(&self, executor: &mut JoinExecutor<'_>) -> Result<bool> {
        let mut starts = 0;
        let flow = executor.walk(&self.plan.tests, &self.plan.steps[..self.place], &mut |_| {
            starts += 1;
            Ok(if starts > 1 { Flow::Break(()) } else { Flow::Continue(()) })
        });
        flow.map(|flow| flow.is_break())
    }
}

impl Join {
    /// The plan to one group's matches in the order of an output, if that is a table's column.
    pub fn ordered_plan(&self, keys: &[GroupKey], output: usize) -> Option<OrderedPlan<'_>> {
        let Expr::Column { slot, position } = self.branch.outputs[output] else { return None };
        OrderedPlan::new(self.keyed_plan(keys), slot, position).or_else(|| {
            let input = self.delta_inputs.iter().find(|input| input.slot == slot)?;
            self.alpha(slot).relation.source.table()?;
            let start = || Start { first: Some(slot), ..self.keyed_start(keys) };
            let plan = input.leading_plan.get_or_init(|| Box::new(JoinPlan::plan(self, start())));
            OrderedPlan::new(plan, slot, position)
        })
    }
}

impl QueryNode {
    /// As [`Self::matches`], in order. Says false if no index gives them so, or if reading them all
    /// costs less. It may have visited the first few by then, but only of one group of a join.
    pub fn matches_in_order(
        &self,
        net: &Network,
        OrderedRead { group, order, from }: OrderedRead<'_>,
        each: &mut MatchVisitor<'_>,
    ) -> Result<bool> {
        let ([join], None) = (&*self.joins, &self.facts) else { return Ok(false) };
        let ordered = match (group, &join.branch.outputs[order.output]) {
            (Some((keys, _)), _) => join.ordered_plan(keys, order.output),
            (None, &Expr::Column { slot, position }) if join.variables().len() == 1 => {
                OrderedPlan::new(join.whole_plan(net), slot, position)
            }
            (None, _) => None,
        };
        let Some(ordered) = ordered else { return Ok(false) };
        let (plan, step) = (ordered.plan, ordered.step());
        let column = SortColumn { position: ordered.position, sorting: order.sorting };
        let fetches = match group {
            Some(_) => Fetch::first_in_order(net, &step.lookup, column, &from),
            None => Fetch::all_in_order(net, &step.lookup, column).map(|only| vec![only]),
        };
        let Some(fetches) = fetches else { return Ok(false) };
        let mut executor = JoinExecutor::new(net, join, None);
        executor.rows[join.key_slot] = group.map(|(_, key)| key.clone()).unwrap_or_default();
        if ordered.place > 0 && ordered.has_several_starts(&mut executor)? {
            return Ok(false);
        }
        let (before, after) = (&plan.steps[..ordered.place], &plan.steps[ordered.place + 1..]);
        let (mut rows, mut next_count, mut is_given_up) = (0, FIRST_COUNT, false);
        let mut visit = |executor: &mut JoinExecutor<'_>, row: &Row| {
            rows += u64::from(!after.is_empty());
            if rows == next_count {
                next_count *= GROWTH;
                is_given_up = self.has_fewer_matches(net, group, rows)?;
            }
            executor.rows[step.slot].clone_from(row);
            match is_given_up {
                true => Ok(Flow::Break(())),
                false => executor.walk(&step.tests, after, &mut |executor| each(executor, 0)),
            }
        };
        let _ = executor.walk(&plan.tests, before, &mut |executor| {
            let Some(values) = step.lookup.values(executor)? else { return Ok(Flow::Break(())) };
            for fetch in &fetches {
                let (alpha, meter) = (&step.lookup.alpha, &mut Meter::default());
                if fetch
                    .run(net, alpha, &values, meter, &mut |row| visit(executor, row))?
                    .is_break()
                {
                    break;
                }
            }
            Ok(Flow::Break(()))
        })?;
        Ok(!is_given_up)
    }

    fn has_fewer_matches(
        &self,
        net: &Network,
        group: Option<(&[GroupKey], &Row)>,
        count: u64,
    ) -> Result<bool> {
        let mut left = count;
        let flow = self.matches(net, group.filter(|(keys, _)| !keys.is_empty()), &mut |_, _| {
            left -= 1;
            Ok(if left == 0 { Flow::Break(()) } else { Flow::Continue(()) })
        });
        flow.map(|flow| flow.is_continue())
    }
}
