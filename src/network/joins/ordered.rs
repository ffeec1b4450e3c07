//! Reads a query's first matches through an index, SQLite's or [our own](super::sorted), for top-k, `min` and `max`.
//!
//! The table that the order is of is read in that order, and each row is joined to the rest. The rest
//! may turn most rows away, so the reading is given up once it has passed more rows than there are matches.
//!
//! The branches of an outer join are read in turn, each no further than where an earlier one had given enough.

use super::executor::JoinExecutor;
use super::join::Join;
use super::plan::{JoinPlan, JoinStep, Start};
use super::query::{MatchVisitor, QueryNode};
use super::sorted::SortedPlan;
use crate::error::Result;
use crate::expr::{Expr, Slot, Slots};
use crate::network::memories::fetch::{Fetch, Meter};
use crate::network::memories::fit::Fit;
use crate::network::memories::ordered::SortColumn;
use crate::network::{Flow, Network};
use crate::plan::GroupKey;
use crate::value::{Datum, DatumRef, Row, Sorting};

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

/// How one branch gives its matches in order.
enum BranchRead<'a> {
    Indexed(OrderedPlan<'a>, Vec<Fetch>),
    Sorted(&'a SortedPlan),
    /// The order is of the table that it lacks, so they all tie as NULL.
    Nulls,
}

impl<'a> OrderedPlan<'a> {
    fn new(plan: &'a JoinPlan, slot: Slot, position: usize) -> Option<Self> {
        let place = plan.steps.iter().position(|step| step.slot == slot)?;
        let finds_one = |step: &JoinStep| step.arms.is_empty() && step.lookup.fit() == Fit::Unique;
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
        if self.is_always_null(output) {
            return None;
        }
        OrderedPlan::new(self.keyed_plan(keys), slot, position).or_else(|| {
            let input = self.delta_inputs.iter().find(|input| input.slot == slot)?;
            self.alpha(slot).relation.source.table()?;
            let start = || Start { first: Some(slot), ..self.keyed_start(keys) };
            let plan = input.leading_plan.get_or_init(|| Box::new(JoinPlan::plan(self, start())));
            OrderedPlan::new(plan, slot, position)
        })
    }

    fn is_always_null(&self, output: usize) -> bool {
        matches!(self.branch.outputs[output], Expr::Column { slot, .. } if self.absent().meets(Slots::of(slot)))
    }

    fn branch_read(&self, net: &Network, read: &OrderedRead<'_>) -> Option<BranchRead<'_>> {
        let OrderedRead { group, order, from } = read;
        let column = |position| SortColumn { position, sorting: order.sorting };
        let Some((keys, _)) = group else {
            let Expr::Column { slot, position } = self.branch.outputs[order.output] else {
                return None;
            };
            let whole = (self.variables().len() == 1).then(|| self.whole_plan(net))?;
            let ordered = OrderedPlan::new(whole, slot, position)?;
            let fetch = Fetch::all_in_order(net, &ordered.step().lookup, column(position))?;
            return Some(BranchRead::Indexed(ordered, vec![fetch]));
        };
        if self.is_always_null(order.output) {
            return Some(BranchRead::Nulls);
        } else if let Some(ordered) = self.ordered_plan(keys, order.output)
            && let Some(fetches) =
                Fetch::first_in_order(net, &ordered.step().lookup, column(ordered.position), from)
        {
            return Some(BranchRead::Indexed(ordered, fetches));
        }
        self.sorted_plan(keys, *order).map(BranchRead::Sorted)
    }
}

/// One reading of a query, branch by branch.
struct Reader<'a, 'v> {
    query: &'a QueryNode,
    read: &'a OrderedRead<'a>,
    each: &'a mut MatchVisitor<'v>,
    /// The value at which a branch has given enough. No match past it is wanted.
    until: Option<Datum>,
}

impl Reader<'_, '_> {
    /// Our own indexes do not tell apart decimals that are the same float.
    fn is_past(&self, value: DatumRef<'_>) -> bool {
        self.until.as_ref().is_some_and(|until| {
            let may_tie =
                matches!(until, Datum::Decimal(_)) && until.as_float() == value.as_float();
            !may_tie && self.read.order.sorting.compare(value, until.view()).is_gt()
        })
    }

    /// Says false if the rows have not come in order.
    fn sorted(
        &mut self,
        executor: &mut JoinExecutor<'_>,
        number: usize,
        plan: &SortedPlan,
    ) -> Result<bool> {
        let (net, join, OrderedRead { order, from, .. }) = (executor.net, executor.join, self.read);
        if !Expr::all_hold(&plan.guards, executor)? {
            return Ok(true);
        }
        let values = plan.values(executor, from, order.sorting)?;
        let mut is_sorted = true;
        let _ = plan.lookup.current_in_order(net, &values, &mut |row, is_in_order| {
            is_sorted = is_in_order;
            executor.rows[plan.slot].clone_from(row);
            let value = join.branch.outputs[order.output].eval(executor)?;
            if !is_sorted || self.is_past(value.view()) {
                return Ok(Flow::Break(()));
            }
            let flow = executor.follow(&plan.rest, &mut |it| (self.each)(it, number))?;
            if flow.is_continue() {
                return Ok(flow);
            }
            let may_have_ties = matches!(value, Datum::Decimal(_));
            self.until = Some(value);
            Ok(if may_have_ties { Flow::Continue(()) } else { flow })
        })?;
        Ok(is_sorted)
    }

    /// Says false if it has given up.
    fn indexed(
        &mut self,
        executor: &mut JoinExecutor<'_>,
        number: usize,
        ordered: &OrderedPlan<'_>,
        fetches: &[Fetch],
    ) -> Result<bool> {
        if ordered.place > 0 && ordered.has_several_starts(executor)? {
            return Ok(false);
        }
        let (net, plan, step) = (executor.net, ordered.plan, ordered.step());
        let (before, after) = (&plan.steps[..ordered.place], &plan.steps[ordered.place + 1..]);
        let (mut rows, mut next_count, mut is_given_up) = (0, FIRST_COUNT, false);
        let mut visit = |executor: &mut JoinExecutor<'_>, row: &Row| {
            rows += u64::from(!after.is_empty());
            if rows == next_count {
                next_count *= GROWTH;
                is_given_up = self.query.has_fewer_matches(net, self.read.group, rows)?;
            }
            if is_given_up || self.until.is_some() && self.is_past(row.get(ordered.position)) {
                return Ok(Flow::Break(()));
            }
            executor.rows[step.slot].clone_from(row);
            let flow = executor.walk(&step.tests, after, &mut |it| (self.each)(it, number))?;
            if flow.is_break() {
                self.until = Some(row.get(ordered.position).owned());
            }
            Ok(flow)
        };
        let _ = executor.walk(&plan.tests, before, &mut |executor| {
            let Some(values) = step.lookup.values(executor)? else { return Ok(Flow::Break(())) };
            for fetch in fetches {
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
}

impl QueryNode {
    /// As [`Self::matches`], with each branch's in order. A break ends only that branch, and says that
    /// no match which comes later in the order is wanted.
    ///
    /// Says false if no index gives them so, or if reading them all costs less. It may have visited
    /// the first few by then, but only of one group.
    pub fn matches_in_order(
        &self,
        net: &Network,
        read: &OrderedRead<'_>,
        each: &mut MatchVisitor<'_>,
    ) -> Result<bool> {
        if self.facts.is_some() || (read.group.is_none() && self.joins.len() > 1) {
            return Ok(false);
        }
        let branches = self.joins.iter().enumerate();
        let branches = branches.map(|(number, join)| Some((number, join.branch_read(net, read)?)));
        let Some(mut branches) = branches.collect::<Option<Vec<_>>>() else { return Ok(false) };
        for (_, branch) in &branches {
            if matches!(branch, BranchRead::Sorted(plan) if !plan.is_built(net)?) {
                return Ok(false);
            }
        }
        branches.sort_by_key(|(_, branch)| matches!(branch, BranchRead::Nulls));
        let (keys, values) = read.group.unzip();
        let mut reader = Reader { query: self, read, each, until: None };
        for (number, branch) in branches {
            let join = &self.joins[number];
            let executor = &mut JoinExecutor::new(net, join, None);
            executor.rows[join.key_slot] = values.cloned().unwrap_or_default();
            match branch {
                BranchRead::Indexed(ordered, fetches) => {
                    if !reader.indexed(executor, number, &ordered, &fetches)? {
                        return Ok(false);
                    }
                }
                BranchRead::Sorted(plan) => {
                    if !reader.sorted(executor, number, plan)? {
                        return Ok(false);
                    }
                }
                BranchRead::Nulls if reader.is_past(DatumRef::Null) => {}
                BranchRead::Nulls => {
                    let plan = join.keyed_plan(keys.unwrap_or_default());
                    let _ = executor.follow(plan, &mut |it| (reader.each)(it, number))?;
                }
            }
        }
        Ok(true)
    }

    /// Says that it has taken so much `effort` to read a group again, for want of an index in this
    /// order. If that is a fair part of building one, the file gets one.
    pub fn note_unordered_read(
        &self,
        net: &Network,
        read: &OrderedRead<'_>,
        effort: u64,
    ) -> Result<()> {
        if !net.cx.is_costly(effort) || self.facts.is_some() {
            return Ok(());
        }
        let branches = self.joins.iter().map(|join| join.branch_read(net, read));
        for branch in branches.collect::<Option<Vec<_>>>().unwrap_or_default() {
            if let BranchRead::Sorted(plan) = branch {
                plan.build_if_earned(net, effort)?;
            }
        }
        Ok(())
    }

    pub fn has_fewer_matches(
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
