//! A comparison of a value inside a subquery with one from outside it.

use super::{Comparison, Expr, Slots};
use crate::syntax::ast::Comparator;

/// `inner comparator outer`.
#[derive(Clone)]
pub struct Tie {
    pub inner: Expr,
    pub comparator: Comparator,
    pub how: Comparison,
    pub outer: Expr,
}

impl Tie {
    /// `None` unless one side reads only the `outside`, the other none of it, and keys can serve the comparison.
    pub fn of(test: &Expr, outside: Slots) -> Option<Self> {
        let Expr::Compare(comparator, how, pair) = test else { return None };
        let [left, right] = &**pair;
        let (inner, comparator, outer) = match left.slots().meets(outside) {
            true => (right, comparator.mirrored(), left),
            false => (left, *comparator, right),
        };
        let is_tie = !inner.slots().meets(outside)
            && outer.slots().within(outside)
            && how.collation.has_keys();
        is_tie.then(|| Self {
            inner: inner.clone(),
            comparator,
            how: how.clone(),
            outer: outer.clone(),
        })
    }

    pub fn is_equality(&self) -> bool {
        matches!(self.comparator, Comparator::Equal | Comparator::Is)
    }

    /// Compares something else with the outer value.
    pub fn test(&self, comparator: Comparator, inner: Expr) -> Expr {
        Expr::compare(comparator, self.how.clone(), inner, self.outer.clone())
    }
}
