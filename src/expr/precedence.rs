//! Recognises the tests which say that one row comes after another in some order.
//!
//! `a.at > b.at`, `(a.at, a.id) > (b.at, b.id)` and `a.at > b.at or (a.at = b.at and a.id > b.id)` all do.
//! The first terms that differ decide such a test, and a NULL among those keeps it from being true.

use super::{Comparison, Expr};
use crate::syntax::ast::{Arm, Comparator};

/// One comparison of such a test, turned so that it asks for `greater` to be so.
pub struct OrderTerm {
    pub greater: Expr,
    pub lesser: Expr,
    pub how: Comparison,
}

impl OrderTerm {
    fn of(test: &Expr) -> Option<Self> {
        let Expr::Compare(comparator, how, pair) = test else { return None };
        let [greater, lesser] = match comparator.inclusive() {
            Comparator::GreaterOrEqual => [&pair[0], &pair[1]],
            Comparator::LessOrEqual => [&pair[1], &pair[0]],
            _ => return None,
        };
        Some(Self { greater: greater.clone(), lesser: lesser.clone(), how: how.clone() })
    }

    fn of_strict(test: &Expr) -> Option<Self> {
        let is_strict = matches!(test, Expr::Compare(Comparator::Less | Comparator::Greater, ..));
        Self::of(test).filter(|_| is_strict)
    }

    /// Whether a test says that the two sides are equal.
    fn is_tied_by(&self, test: &Expr) -> bool {
        let Expr::Compare(Comparator::Equal, how, pair) = test else { return false };
        let sides = [[&self.greater, &self.lesser], [&self.lesser, &self.greater]];
        *how == self.how && sides.contains(&pair.each_ref())
    }

    /// What the whole test implies, if this is its first term.
    pub fn bound(&self) -> Expr {
        let (greater, lesser) = (self.greater.clone(), self.lesser.clone());
        Expr::compare(Comparator::GreaterOrEqual, self.how.clone(), greater, lesser)
    }
}

impl Expr {
    /// The terms of the order, the first one first, if this is such a test.
    pub fn order_terms(&self) -> Option<Vec<OrderTerm>> {
        match self {
            Self::Or(arms) => terms_of_arms(arms),
            Self::Case(arms, otherwise) if matches!(**otherwise, Self::Constant(_)) => {
                arms.iter().map(term_of_row_value).collect()
            }
            other => Some(vec![OrderTerm::of(other)?]),
        }
    }
}

fn term_of_row_value(Arm { when, then }: &Arm<Expr>) -> Option<OrderTerm> {
    let Expr::Not(is_tied) = when else { return None };
    let Expr::Is(true, tie) = &**is_tied else { return None };
    OrderTerm::of_strict(then).filter(|term| term.is_tied_by(tie))
}

fn terms_of_arms(arms: &[Expr]) -> Option<Vec<OrderTerm>> {
    let mut flat = Vec::new();
    arms.iter().for_each(|arm| arm.arms_into(&mut flat));
    if let [only] = *flat {
        return only.order_terms();
    }
    let (place, first) = flat
        .iter()
        .enumerate()
        .find_map(|(place, arm)| Some((place, OrderTerm::of_strict(arm)?)))?;
    flat.remove(place);
    let given_tie = |arm: &Expr| {
        let mut parts = Vec::new();
        arm.clone().split_into(&mut parts);
        parts.remove(parts.iter().position(|part| first.is_tied_by(part))?);
        if parts.len() == 1 { parts.pop() } else { Some(Expr::And(parts.into())) }
    };
    let rest: Vec<_> = flat.into_iter().map(given_tie).collect::<Option<_>>()?;
    let later = terms_of_arms(&rest)?;
    Some([first].into_iter().chain(later).collect())
}
