//! Joins on `a or b`, by one probe for each arm.
//!
//! `msg.sender = person.id or msg.recipient = person.id` finds a person's messages by sender, and
//! then by recipient. A row that several probes find belongs to the first.

use std::rc::Rc;

use crate::expr::{Constraint, Expr, Selector, Slot, Slots};
use crate::network::memories::alpha::Alpha;
use crate::network::memories::lookup::Lookup;

/// Each arm may want an index.
const MOST_ARMS: usize = 8;

/// What one arm of an `or` says of a variable's row, given the rows that are bound.
pub struct Alternative {
    /// The tests that do not read that row.
    guards: Vec<Expr>,
    /// Those that a probe can serve.
    keys: Vec<Expr>,
    pub selector: Selector,
}

#[derive(PartialEq, Eq, Hash)]
pub struct ArmProbe {
    /// It is made only if these hold.
    pub guards: Vec<Expr>,
    pub lookup: Lookup,
    /// They hold of the rows that belong to it.
    pub tests: Vec<Expr>,
}

impl Alternative {
    /// `None` unless it leaves fewer rows to read than `common` alone.
    fn of(arm: &Expr, slot: Slot, bound: Slots, common: &Selector) -> Option<Self> {
        let is_known = |value: &Expr| value.slots().within(bound);
        let constraint = |test: &Expr| Constraint::of(test, slot, &is_known);
        let mut keys = Vec::new();
        arm.clone().split_into(&mut keys);
        keys.retain(Expr::cannot_fail);
        let guards: Vec<_> = keys.extract_if(.., |test| is_known(test)).collect();
        keys.retain(|test| constraint(test).is_some());
        let selector =
            Selector::new(common.constraints().cloned().chain(keys.iter().filter_map(constraint)));
        let is_tie = |equality: &Constraint| !equality.value.slots().is_empty();
        let is_narrower = match common.constraints().next() {
            None => !keys.is_empty() || !guards.is_empty(),
            Some(_) => selector.equal[common.equal.len()..].iter().any(is_tie),
        };
        is_narrower.then_some(Self { guards, keys, selector })
    }
}

/// The arms of the first `or` among `conjuncts` whose every arm narrows the search for the row in
/// `slot`. `common` is what the other conjuncts say of that row.
pub fn alternatives(
    conjuncts: &[Expr],
    slot: Slot,
    bound: Slots,
    common: &Selector,
) -> Vec<Alternative> {
    let split = |test: &Expr| {
        let mut arms = Vec::new();
        test.arms_into(&mut arms);
        let each = arms.iter().map(|arm| Alternative::of(arm, slot, bound, common));
        let all: Vec<_> = (arms.len() <= MOST_ARMS).then(|| each.collect::<Option<_>>())??;
        all.iter().any(|it| !it.keys.is_empty()).then_some(all)
    };
    conjuncts.iter().filter(|test| matches!(test, Expr::Or(_))).find_map(split).unwrap_or_default()
}

pub fn arm_probes(alpha: &Rc<Alpha>, alternatives: Vec<Alternative>) -> Vec<ArmProbe> {
    let mut is_not_earlier = Vec::new();
    let probe = |Alternative { guards, keys, selector }: Alternative| {
        let tests = [&keys[..], &is_not_earlier].concat();
        let is_own = Expr::And(guards.iter().cloned().chain(keys).collect());
        is_not_earlier.push(Expr::Is(true, Box::new(is_own)).negated());
        ArmProbe { guards, lookup: Lookup::new(Rc::clone(alpha), selector), tests }
    };
    alternatives.into_iter().map(probe).collect()
}
