//! Probes through a view or a `select` in `from`, down to what it ranges over.
//!
//! A relation that only joins and selects needs no state. Its rows with some key are the matches of
//! its query whose outputs have that key.

use super::joins::executor::JoinExecutor;
use super::joins::join::Join;
use super::joins::plan::{JoinPlan, JoinStep, Start};
use super::memories::alpha::Alpha;
use super::memories::fetch::Visitor;
use super::{Flow, Network, Relation};
use crate::error::Result;
use crate::expr::{Constraint, Expr, RowEnv, Selector, Slots};
use crate::plan::{Operator, RowLayout};
use crate::value::{Datum, Row};

/// A plan for each branch, from a probe's values.
pub struct Pushdown(Vec<JoinPlan>);

fn joins(relation: &Relation) -> &[Join] {
    relation.operator.as_ref().map_or(&[], |operator| &operator.input().joins)
}

impl Pushdown {
    /// `None` unless every branch can start from the values.
    pub fn plan(relation: &Relation, selector: &Selector) -> Option<Self> {
        let plan = relation.source.derived()?;
        if plan.operator != Operator::Project || plan.volatile || plan.query.facts.is_some() {
            return None;
        }
        let plan_branch = |join: &Join| {
            let slot = join.key_slot;
            let mut start = Start::over(std::slice::from_ref(&join.branch.block), Slots::of(slot));
            for (position, Constraint { part, comparator, .. }) in
                selector.constraints().enumerate()
            {
                let mut is_of_outputs = true;
                let own = part.expr.with_columns(&mut |position| {
                    let output = RowLayout::column_at(position).map(|it| &join.branch.outputs[it]);
                    is_of_outputs &= output.is_some();
                    output.cloned().unwrap_or(Expr::NULL)
                });
                let value = Expr::Column { slot, position };
                let test =
                    Expr::compare(comparator.inclusive(), part.comparison.clone(), own, value);
                start.conjuncts.extend(is_of_outputs.then_some(test));
            }
            Some(JoinPlan::plan(join, start)).filter(|plan| plan.starts_from(slot))
        };
        joins(relation).iter().map(plan_branch).collect::<Option<_>>().map(Self)
    }

    /// Each with the join that it goes through.
    pub fn plans<'a>(
        &'a self,
        relation: &'a Relation,
    ) -> impl Iterator<Item = (&'a Join, &'a JoinPlan)> {
        joins(relation).iter().zip(&self.0)
    }

    pub fn is_served(&self) -> bool {
        self.0.iter().all(|plan| plan.steps.first().is_none_or(JoinStep::is_served))
    }

    /// Visits at least the memory's current rows that the values select.
    pub fn probe(
        &self,
        net: &Network,
        alpha: &Alpha,
        values: &[Datum],
        each: &mut Visitor<'_>,
    ) -> Result<Flow> {
        for (number, (join, plan)) in self.plans(&alpha.relation).enumerate() {
            let mut executor = JoinExecutor::new(net, join, None);
            executor.rows[join.key_slot] = Row::of(values.iter().map(Datum::view));
            let flow = executor.follow(plan, &mut |executor| {
                let row = executor.project(&join.branch, Some(number))?;
                match Expr::all_hold(&alpha.selection, &mut RowEnv::one(&net.cx.sqlite, &row))? {
                    true => each(&row),
                    false => Ok(Flow::Continue(())),
                }
            })?;
            if flow.is_break() {
                return Ok(flow);
            }
        }
        Ok(Flow::Continue(()))
    }
}
