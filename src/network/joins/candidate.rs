//! The best way to find one variable's rows from those that are bound, and how good that is.

use super::disjunction::{Alternative, alternatives};
use super::estimate::referenced;
use super::guide::GuideNode;
use super::join::Join;
use crate::expr::{Constraint, Expr, Selector, Slot, Slots};
use crate::network::memories::fit::{Fit, fit};
use crate::plan::Guidance;

/// For the row in `slot`, part of the way through a plan.
pub struct Search<'a> {
    pub join: &'a Join,
    pub slot: Slot,
    pub bound: Slots,
    /// Those of them that were each found by a unique key, and so may have many others under them.
    pub looked_up: Slots,
    /// The conjuncts that are yet to be tested.
    pub left: &'a [Expr],
    /// All that hold of the wanted tuples, if the join has guidance.
    pub required: &'a [Expr],
    pub is_recurrent: bool,
}

pub struct Candidate {
    pub merit: Merit,
    pub selector: Selector,
    /// All that the conjuncts say of the row.
    pub constraints: Vec<Constraint>,
    pub arms: Vec<Alternative>,
}

impl Search<'_> {
    pub fn is_known(&self, value: &Expr) -> bool {
        self.join.is_known(value.slots(), self.bound)
    }

    pub fn guidance(&self) -> impl Iterator<Item = &Guidance<GuideNode>> {
        self.join.guidance.iter().filter(|it| self.required.contains(&it.conjunct))
    }

    /// Events are few, and so are taken to be the rows that refer to one other.
    pub fn may_follow_guides(&self, selector: &Selector) -> bool {
        !self.join.nodes[self.slot].is_dynamic() && referenced(self.join, selector).next().is_none()
    }

    pub fn best(&self) -> Candidate {
        let Self { join, slot, left, .. } = *self;
        let of = |test| Constraint::of(test, slot, &|value| self.is_known(value));
        let constraints: Vec<_> = left.iter().filter_map(of).collect();
        let selector = Selector::new(constraints.iter().cloned());
        let own = self.merit(&selector);
        let arms = match own.unique || join.arguments(slot).is_some() {
            true => Vec::new(),
            false => alternatives(self, &constraints),
        };
        let worst = arms.iter().map(|arm| self.merit(&arm.selector())).min();
        let merit =
            worst.map_or(own, |it| Merit { unique: false, by_one_probe: own.by_one_probe, ..it });
        Candidate { merit, selector, constraints, arms }
    }

    fn merit(&self, selector: &Selector) -> Merit {
        let Self { join, slot, .. } = *self;
        let alpha = join.alpha(slot);
        let dynamic = join.nodes[slot].is_dynamic();
        let table = alpha.relation.source.table();
        let equalities = !selector.equal.is_empty() || join.arguments(slot).is_some();
        let parents: Slots = referenced(join, selector).map(Slots::of).collect();
        Merit {
            unique: table
                .is_some_and(|table| fit(table, selector, &alpha.selection) == Fit::Unique),
            dynamic: dynamic && !selector.equal.is_empty(),
            equalities,
            by_one_probe: equalities,
            descends: !parents.within(self.looked_up),
            bounds: 2 * selector.equal.len() + selector.low.iter().chain(&selector.high).count(),
            has_parent: !parents.is_empty(),
            selective: dynamic || !alpha.selection.is_empty(),
        }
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
    /// Whether the rows refer to one that the join did not come up to. Any other equality may be on a
    /// column that whole tables share, as a tenant's is.
    descends: bool,
    /// An equality counts as two.
    bounds: usize,
    has_parent: bool,
    selective: bool,
}
