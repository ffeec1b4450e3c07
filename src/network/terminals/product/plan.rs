//! Tells whether a rule's matches are a product, and how each factor's rows are read.

use std::rc::Rc;

use crate::expr::{Constraint, Expr, Selector, Slot, Slots};
use crate::network::joins::join::Join;
use crate::network::joins::query::QueryNode;
use crate::network::memories::lookup::Lookup;
use crate::plan::{Presence, Rule, Variable};
use crate::syntax::ast::Comparator;
use crate::value::Sorting;

/// If a rule's matches are a product: for each variable, the look-up that gives its rows. It has the
/// equalities that tie the variables. If there are none it gives the rows in order, except under an
/// application's collation.
pub fn factor_lookups(plan: &Rule, query: &QueryNode) -> Option<Box<[Lookup]>> {
    let join = is_product(plan, query).then(|| &query.joins[0])?;
    let selectors = join.variables().iter().map(|variable| ties_of(join, variable.slot));
    let selectors: Vec<_> = selectors.collect::<Option<_>>()?;
    let lookup = |(&Variable { slot, .. }, ties): (&Variable, Selector)| {
        let alpha = Rc::clone(join.alpha(slot));
        let (order, terms): (Vec<_>, Vec<_>) = terms_of(plan, join, slot)
            .map(|(sorting, term)| (sorting.clone(), term.clone().moved_to(Slot::FIRST)))
            .unzip();
        if !ties.equal.is_empty() || !order.iter().all(|sorting| sorting.collation.has_keys()) {
            return Lookup::new(alpha, ties);
        }
        Lookup::ordered(
            alpha,
            Vec::new(),
            Expr::SortKey { terms: terms.into(), order: order.into() },
        )
    };
    Some(join.variables().iter().zip(selectors).map(lookup).collect())
}

/// `None` unless each of a join's tests sets a column of this variable equal to another's.
fn ties_of(join: &Join, slot: Slot) -> Option<Selector> {
    let tests = &join.branch.block.conjuncts;
    let is_column = |value: &Expr| matches!(value, Expr::Column { .. });
    let ties = tests.iter().filter_map(|test| Constraint::of(test, slot, &is_column));
    let ties = Selector::new(
        ties.filter(|tie| tie.comparator == Comparator::Equal && is_column(&tie.part.expr)),
    );
    (ties.equal.len() == tests.len()).then_some(ties)
}

/// The terms of a rule's order that are of one variable.
pub fn terms_of<'a>(
    plan: &'a Rule,
    join: &'a Join,
    slot: Slot,
) -> impl Iterator<Item = (&'a Sorting, &'a Expr)> {
    let terms = plan.for_each.iter().flatten().zip(&join.branch.outputs);
    terms.filter(move |(_, term)| term.slots() == Slots::of(slot))
}

/// Whether it may be one, in an order that each variable's rows have by themselves.
fn is_product(plan: &Rule, query: &QueryNode) -> bool {
    let (Some(order), [join]) = (&plan.for_each, &*query.joins) else { return false };
    let block = &join.branch.block;
    let is_plain = |variable: &Variable| {
        variable.presence == Presence::Required && variable.source.table().is_some()
    };
    let is_of_one = |term: &Expr| {
        block.variables.iter().any(|variable| term.slots().within(Slots::of(variable.slot)))
            // It is worked out for rows that join nothing, too.
            && (block.conjuncts.is_empty() || term.cannot_fail())
    };
    !plan.is_dynamic()
        && plan.when.is_none()
        && !plan.no_loop
        && plan.query.facts.is_none()
        && block.variables.len() > 1
        && block.variables.iter().all(is_plain)
        && block.subqueries.is_empty()
        && block.timers.is_empty()
        && join.branch.outputs[..order.len()].iter().all(is_of_one)
}
