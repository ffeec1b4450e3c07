//! Joins on `a or b`, by one probe for each arm.
//!
//! `msg.sender = person.id or msg.recipient = person.id` finds a person's messages by sender, and
//! then by recipient. A row that several probes find belongs to the first. Several `or`s, as in
//! an overlap of intervals that may have no end, make a probe for each combination of their arms.

use crate::expr::{Constraint, Expr, Selector, Slot, Slots};
use crate::network::memories::lookup::Lookup;

/// Each arm may want an index.
const MOST_ARMS: usize = 8;

/// What an arm of each `or` says of a variable's row, given the rows that are bound.
#[derive(Clone, Default)]
pub struct Alternative {
    /// The tests that do not read that row.
    guards: Vec<Expr>,
    /// Those that a probe can serve.
    keys: Vec<Expr>,
    /// What they say, after what the other conjuncts do.
    constraints: Vec<Constraint>,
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
    pub fn selector(&self) -> Selector {
        Selector::new(self.constraints.iter().cloned())
    }

    /// `None` unless the arm leaves fewer rows to read. Beside other constraints, a comparison with a
    /// constant is not worth an index.
    fn narrowed(&self, arm: &Expr, slot: Slot, bound: Slots) -> Option<Self> {
        let is_known = |value: &Expr| value.slots().within(bound);
        let constraint = |test: &Expr| Constraint::of(test, slot, &is_known);
        let mut keys = Vec::new();
        arm.clone().split_into(&mut keys);
        keys.retain(Expr::cannot_fail);
        let guards: Vec<_> = keys.extract_if(.., |test| is_known(test)).collect();
        keys.retain(|test| constraint(test).is_some());
        let added: Vec<_> = keys.iter().filter_map(constraint).collect();
        let is_news = |new: &Constraint| {
            let covers = |old: &Constraint| {
                old.part == new.part
                    && (old.is_equality() || !new.is_equality() && old.is_low() == new.is_low())
            };
            (new.is_tie() || new.value == Expr::NULL) && !self.constraints.iter().any(covers)
        };
        let is_narrower = match self.constraints.is_empty() {
            true => !keys.is_empty() || !guards.is_empty(),
            false => added.iter().any(is_news) || (keys.is_empty() && !guards.is_empty()),
        };
        is_narrower.then(|| Self {
            guards: [&self.guards[..], &guards].concat(),
            keys: [&self.keys[..], &keys].concat(),
            constraints: [&self.constraints[..], &added].concat(),
        })
    }
}

/// The ways through those `or`s among `conjuncts` whose every arm narrows the search for the row in
/// `slot`. `constraints` is what the other conjuncts say of that row.
pub fn alternatives(
    conjuncts: &[Expr],
    slot: Slot,
    bound: Slots,
    constraints: &[Constraint],
) -> Vec<Alternative> {
    let mut ways = Vec::new();
    for test in conjuncts.iter().filter(|test| matches!(test, Expr::Or(_))) {
        let mut arms = Vec::new();
        test.arms_into(&mut arms);
        let only = [Alternative { constraints: constraints.to_vec(), ..Alternative::default() }];
        let so_far = if ways.is_empty() { &only[..] } else { &ways };
        let narrowed =
            |way| arms.iter().map(move |arm| Alternative::narrowed(way, arm, slot, bound));
        let keys = |ways: &[Alternative]| ways.iter().map(|way| way.keys.len()).sum::<usize>();
        if so_far.len() * arms.len() <= MOST_ARMS
            && let Some(more) = so_far.iter().flat_map(narrowed).collect::<Option<Vec<_>>>()
            && keys(&more) > keys(so_far) * arms.len()
        {
            ways = more;
        }
    }
    ways
}

/// `lookup` makes one from a selector, and all the constraints that it was chosen from.
pub fn arm_probes(
    alternatives: Vec<Alternative>,
    lookup: impl Fn(Selector, &[Constraint]) -> Lookup,
) -> Vec<ArmProbe> {
    let mut is_not_earlier = Vec::new();
    let probe = |way: Alternative| {
        let lookup = lookup(way.selector(), &way.constraints);
        let Alternative { guards, keys, .. } = way;
        let tests = [&keys[..], &is_not_earlier].concat();
        let is_own = Expr::And(guards.iter().cloned().chain(keys).collect());
        is_not_earlier.push(Expr::Is(true, Box::new(is_own)).negated());
        ArmProbe { guards, lookup, tests }
    };
    alternatives.into_iter().map(probe).collect()
}
