//! The best way to find one variable's rows from those that are bound, and how good that is.

use super::disjunction::{Alternative, alternatives};
use super::guided::Guided;
use super::join::Join;
use crate::expr::{Constraint, Expr, Selector, Slot, Slots};
use crate::network::memories::fetch::{Fit, fit};
use crate::network::memories::lookup::Lookup;

/// A join's conjuncts, part of the way through its plan.
#[derive(Clone, Copy)]
pub struct Tests<'a> {
    /// Those that are yet to be made.
    pub left: &'a [Expr],
    /// All that hold of the wanted tuples, if the join has guides.
    pub required: &'a [Expr],
}

pub struct Candidate {
    pub merit: Merit,
    pub selector: Selector,
    /// All that the conjuncts say of the row.
    pub constraints: Vec<Constraint>,
    pub arms: Vec<Alternative>,
    pub guide: Option<Box<Lookup>>,
}

impl Candidate {
    pub fn new(join: &Join, slot: Slot, bound: Slots, tests: Tests<'_>) -> Self {
        let is_known = |value: &Expr| join.is_known(value.slots(), bound);
        let constraints: Vec<_> =
            tests.left.iter().filter_map(|test| Constraint::of(test, slot, &is_known)).collect();
        let selector = Selector::new(constraints.iter().cloned());
        let own = merit(join, slot, &selector);
        let mut best = Self { merit: own, selector, constraints, arms: Vec::new(), guide: None };
        if own.unique || join.arguments(slot).is_some() {
            return best;
        }
        if let Some(Guided { guide, selector }) =
            join.guided(slot, &best.selector, tests, &is_known)
        {
            let merit = Merit { equalities: true, ..own };
            return Self { merit, selector, guide: Some(Box::new(guide)), ..best };
        }
        best.arms = alternatives(tests.left, slot, bound, &best.constraints);
        if let Some(worst) = best.arms.iter().map(|arm| merit(join, slot, &arm.selector())).min() {
            best.merit = Merit { unique: false, by_one_probe: own.by_one_probe, ..worst };
        }
        best
    }
}

/// Higher where a probe is likely to find fewer rows.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Merit {
    pub unique: bool,
    dynamic: bool,
    equalities: bool,
    /// Whether it has those outside any `or`.
    by_one_probe: bool,
    bounds: usize,
    selective: bool,
}

fn merit(join: &Join, slot: Slot, selector: &Selector) -> Merit {
    let alpha = join.alpha(slot);
    let dynamic = join.nodes[slot].is_dynamic();
    let table = alpha.relation.source.table();
    let equalities = !selector.equal.is_empty() || join.arguments(slot).is_some();
    Merit {
        unique: table.is_some_and(|table| fit(table, selector, &alpha.selection) == Fit::Unique),
        dynamic: dynamic && !selector.equal.is_empty(),
        equalities,
        by_one_probe: equalities,
        bounds: selector.low.iter().chain(&selector.high).count(),
        selective: dynamic || !alpha.selection.is_empty(),
    }
}
