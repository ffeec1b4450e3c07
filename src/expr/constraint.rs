//! Finds the parts of a condition that an index can serve.

use super::{Comparison, Env, Expr, Slot, Slots, Tie};
use crate::error::Result;
use crate::syntax::ast::Comparator;
use crate::value::{Collation, KeyBuffer};

/// An expression over the row in slot 0, on which rows are indexed.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct KeyPart {
    pub expr: Expr,
    pub comparison: Comparison,
}

/// `part comparator value`, where the value does not depend on the row.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Constraint {
    pub part: KeyPart,
    pub comparator: Comparator,
    pub value: Expr,
}

/// What an index is asked for: some equalities, and bounds on one more part. The bounds are
/// inclusive, so the answer may hold more rows than the condition accepts, and never fewer.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Selector {
    pub equal: Vec<Constraint>,
    pub low: Option<Constraint>,
    pub high: Option<Constraint>,
}

impl KeyPart {
    #[inline(always)]
    pub fn push(&self, env: &mut impl Env, key: &mut KeyBuffer) -> Result<()> {
        self.expr.with_value(
            env,
            #[inline(always)]
            |value, sqlite| self.comparison.push_key(value, key, sqlite),
        )
    }

    pub fn collation(&self) -> &Collation {
        &self.comparison.collation
    }
}

impl Constraint {
    /// What `conjunct` says of the row in `slot`, in terms of values that `is_known` accepts.
    pub fn of(conjunct: &Expr, slot: Slot, is_known: &impl Fn(&Expr) -> bool) -> Option<Self> {
        let Expr::Compare(comparator, comparison, operands) = conjunct else { return None };
        let [left, right] = &**operands;
        let (key, comparator, value) = match left.slots() == Slots::of(slot) {
            true => (left, *comparator, right),
            false => (right, comparator.mirrored(), left),
        };
        let usable = key.slots() == Slots::of(slot)
            && comparator.is_indexable()
            && comparison.collation.has_keys()
            && !value.slots().meets(Slots::of(slot) | Slots::VOLATILE)
            && is_known(value);
        if !usable {
            return None;
        }
        let mut expr = key.clone().moved_to(Slot::FIRST);
        let mut value = value.clone();
        // Moving the offset across lets every bound on one event's time use one index.
        if let Expr::Time { offset: moved, .. } = &mut expr
            && let Expr::Time { offset, .. } | Expr::Clock { offset, .. } = &mut value
        {
            *offset -= std::mem::take(moved);
        }
        Some(Self { part: KeyPart { expr, comparison: comparison.clone() }, comparator, value })
    }

    /// For a tie whose inner side is over slot 0.
    pub fn of_tie(tie: &Tie) -> Self {
        let part = KeyPart { expr: tie.inner.clone(), comparison: tie.how.clone() };
        Self { part, comparator: tie.comparator, value: tie.outer.clone() }
    }

    pub fn is_equality(&self) -> bool {
        matches!(self.comparator, Comparator::Equal | Comparator::Is)
    }

    /// Whether its value comes from another row.
    pub fn is_tie(&self) -> bool {
        !self.value.slots().is_empty()
    }

    pub fn is_low(&self) -> bool {
        matches!(self.comparator, Comparator::Greater | Comparator::GreaterOrEqual)
    }
}

/// Beside an overlap, a test such as `a.id < b.id` only keeps each pair from coming twice.
fn put_tie_breaks_last(bounds: &mut [Constraint]) {
    let is_tie_break = |bound: &Constraint| {
        matches!(bound.comparator, Comparator::Less | Comparator::Greater)
            && matches!((&bound.part.expr, &bound.value),
                (Expr::Column { position, .. }, Expr::Column { position: other, .. }) if position == other)
    };
    let has_bound = |low| bounds.iter().any(|it| it.is_low() == low && !is_tie_break(it));
    if bounds.len() > 2 && has_bound(true) && has_bound(false) {
        bounds.sort_by_key(is_tie_break);
    }
}

impl Selector {
    /// Takes every equality, and the part with the most bounds, an event's time first.
    pub fn new(constraints: impl IntoIterator<Item = Constraint>) -> Self {
        let mut selector = Self::default();
        let mut bounds = Vec::new();
        for constraint in constraints {
            if !constraint.is_equality() {
                bounds.push(constraint);
            } else if selector.equal.iter().all(|other| other.part != constraint.part) {
                selector.equal.push(constraint);
            }
        }
        put_tie_breaks_last(&mut bounds);
        let bound = |part: &KeyPart, low: bool| {
            bounds.iter().find(|bound| bound.is_low() == low && bound.part == *part)
        };
        let merit = |part: &&KeyPart| {
            let closed = bound(part, true).is_some() && bound(part, false).is_some();
            // A bound on the rowid seldom says much among rows with the same equal values, or beside two others.
            let is_column = (!selector.equal.is_empty() || bounds.len() > 2)
                && !matches!(part.expr, Expr::Column { position: 0, .. });
            (matches!(part.expr, Expr::Time { .. }), closed, is_column)
        };
        if let Some(part) = bounds.iter().rev().map(|bound| &bound.part).max_by_key(merit) {
            selector.low = bound(part, true).cloned();
            selector.high = bound(part, false).cloned();
        }
        selector
    }

    /// The constant constraints of a selection, whose row is in slot 0.
    pub fn of_selection(selection: &[Expr]) -> Self {
        let is_constant = |value: &Expr| value.slots().is_empty();
        Self::new(
            selection.iter().filter_map(|test| Constraint::of(test, Slot::FIRST, &is_constant)),
        )
    }

    /// Those of the constraints that bound other parts than its own range, if that is open at one end.
    pub fn other_bounds(&self, constraints: impl Iterator<Item = Constraint>) -> Vec<Constraint> {
        let is_open = self.low.is_some() != self.high.is_some();
        let Some(range) =
            self.range().filter(|it| is_open && !matches!(it.expr, Expr::Time { .. }))
        else {
            return Vec::new();
        };
        let mut bounds: Vec<_> = constraints.filter(|it| !it.is_equality()).collect();
        put_tie_breaks_last(&mut bounds);
        bounds.retain(|it| it.part != *range);
        bounds
    }

    pub fn range(&self) -> Option<&KeyPart> {
        self.low.as_ref().or(self.high.as_ref()).map(|bound| &bound.part)
    }

    /// What an index for it has in its keys.
    pub fn parts(&self) -> impl Iterator<Item = &KeyPart> {
        self.equal.iter().map(|equality| &equality.part).chain(self.range())
    }

    pub fn constraints(&self) -> impl Iterator<Item = &Constraint> {
        self.equal.iter().chain(&self.low).chain(&self.high)
    }
}
