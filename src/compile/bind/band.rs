//! Turns a bound on the difference of two rows' values into a range for one, given the other.
//!
//! `b.at - a.at < 60` implies `b.at + 0.0 <= a.at + 60`, which an index can serve. The sum converts text as
//! the subtraction does. The range is a little too wide, by more than any rounding can matter.

use super::call::builtin_arguments;
use crate::expr::{Comparison, Expr, OrderTerm};
use crate::syntax::ast::{Arithmetic, Arm, Comparator};
use crate::value::{Affinity, Datum};

/// The share of a value by which its range is widened.
const SLACK: f64 = 1e-12;

/// `lesser <= greater`.
struct Range {
    lesser: Expr,
    greater: Expr,
}

/// What a conjunct implies, if it compares a difference with a number.
pub fn implied_ranges(conjunct: &Expr) -> Vec<Expr> {
    let Expr::Compare(comparator, how, pair) = conjunct else { return Vec::new() };
    let [left, right] = &**pair;
    let at_most = |value, limit| below(value, number(limit)?, 1.0);
    let at_least = |value, limit| below(value, -number(limit)?, -1.0);
    let sides = match comparator.inclusive() {
        _ if how.affinity == Affinity::Text => return Vec::new(),
        Comparator::LessOrEqual => vec![at_most(left, right), at_least(right, left)],
        Comparator::GreaterOrEqual => vec![at_least(left, right), at_most(right, left)],
        Comparator::Equal => vec![at_most(left, right), at_least(left, right)],
        _ => return Vec::new(),
    };
    let how = Comparison { affinity: Affinity::Blob, ..how.clone() };
    let test = |Range { lesser, greater }| OrderTerm { lesser, greater, how: how.clone() }.bound();
    sides.into_iter().flatten().flatten().map(test).collect()
}

fn number(expr: &Expr) -> Option<f64> {
    let Expr::Constant(value) = expr else { return None };
    value.as_float().filter(|number| number.is_finite())
}

/// The ranges that follow from `factor * value <= limit`.
fn below(value: &Expr, limit: f64, factor: f64) -> Option<Vec<Range>> {
    if let Some([operand]) = builtin_arguments(value, "abs", "").filter(|_| factor > 0.0) {
        let [mut one, other] = [below(operand, limit, factor)?, below(operand, limit, -factor)?];
        one.extend(other);
        return Some(one);
    }
    let Expr::Arithmetic { operator, exact: false, operands } = value else { return None };
    match (operator, &**operands) {
        (Arithmetic::Multiply, [scaled, by] | [by, scaled]) if let Some(by) = number(by) => {
            below(scaled, limit, factor * by)
        }
        // Between integers it would round.
        (Arithmetic::Divide, [scaled, Expr::Constant(Datum::Real(by))]) => {
            below(scaled, limit, factor / by)
        }
        (Arithmetic::Subtract, [a, b]) if are_of_two_rows(a, b) && factor.is_normal() => {
            let distance = Some(limit / factor).filter(|distance| distance.is_finite())?;
            let own = arithmetic(Arithmetic::Add, a.clone(), real(0.0));
            let end = moved(b, distance, SLACK.copysign(factor));
            let (lesser, greater) = if factor > 0.0 { (own, end) } else { (end, own) };
            Some(vec![Range { lesser, greater }])
        }
        _ => None,
    }
}

fn are_of_two_rows(a: &Expr, b: &Expr) -> bool {
    let is_of_one = |value: &Expr| value.slots().iter().count() == 1 && cannot_fail(value);
    is_of_one(a) && is_of_one(b) && a.slots() != b.slots()
}

fn cannot_fail(value: &Expr) -> bool {
    let mut dates = ["julianday", "unixepoch", "strftime"].into_iter();
    match dates.find_map(|function| builtin_arguments(value, function, "")) {
        Some(arguments) => arguments.iter().all(Expr::cannot_fail),
        None => value.cannot_fail(),
    }
}

/// `value + distance`, and further by a share of the size of each.
fn moved(value: &Expr, distance: f64, share: f64) -> Expr {
    let scaled = |share: f64| arithmetic(Arithmetic::Multiply, value.clone(), real(1.0 + share));
    let when = Expr::compare(Comparator::Less, Comparison::EXACT, scaled(0.0), real(0.0));
    let widened = Expr::Case([Arm { when, then: scaled(-share) }].into(), Box::new(scaled(share)));
    arithmetic(Arithmetic::Add, widened, real(distance + (distance.abs() + 1.0) * share))
}

fn real(number: f64) -> Expr {
    Expr::Constant(Datum::Real(number))
}

fn arithmetic(operator: Arithmetic, left: Expr, right: Expr) -> Expr {
    Expr::Arithmetic { operator, exact: false, operands: Box::new([left, right]) }
}
