//! Finds the comparisons that a condition implies, so that joins and selections can use it.
//!
//! `(a.k = b.k and a.v = 1) or (a.k = b.k and a.v = 2 and b.v = 3)` implies `a.k = b.k`, which is a
//! join, and `a.v = 1 or a.v = 2`, which is a selection. The `or` itself stays, and is tested too.
//! Likewise `(a.at, a.id) > (b.at, b.id)` implies the range `a.at >= b.at`. An overlap is two comparisons,
//! whether it is written with `not (… or …)` or as `max(a.starts, b.starts) < min(a.ends, b.ends)`.

use super::band::implied_ranges;
use super::call::compared_arguments;
use crate::expr::{Expr, OrderTerm, Slots};
use crate::value::Affinity;

/// Adds to some conjuncts what they imply. Only the rows in the `probed` slots are searched for.
pub fn add_implied(conjuncts: &mut Vec<Expr>, probed: Slots) {
    for conjunct in std::mem::take(conjuncts) {
        let mut is_join = conjunct.slots().iter().nth(1).is_some();
        conjunct.visit(&mut |part| {
            is_join &=
                !matches!(part, Expr::Subquery { .. } | Expr::Clock { .. } | Expr::Time { .. });
        });
        match is_join {
            true => without_not(conjunct, true).split_into(conjuncts),
            false => conjuncts.push(conjunct),
        }
    }
    let mut implied = Vec::new();
    for conjunct in conjuncts.iter() {
        if let Expr::Or(arms) = conjunct
            && arms.len() > 1
            && conjunct.slots().iter().count() > 1
        {
            imply(arms, &mut implied);
        }
        if conjunct.slots().meets(probed) {
            implied.extend(implied_ranges(conjunct));
        }
        match conjunct.order_terms().as_deref() {
            Some([only]) => imply_by_extremes(only, &mut implied),
            Some([first, ..]) => implied.extend(Some(first.bound()).filter(Expr::cannot_fail)),
            _ => {}
        }
    }
    for test in implied {
        if !conjuncts.contains(&test) {
            conjuncts.push(test);
        }
    }
}

/// A test that is true just where another has some `truth`, with each `not` moved in as far as it goes.
fn without_not(test: Expr, truth: bool) -> Expr {
    let each = |parts: Box<[Expr]>| parts.into_iter().map(|it| without_not(it, truth)).collect();
    match (test, truth) {
        (Expr::Not(operand), _) => without_not(*operand, !truth),
        (Expr::Is(asked, operand), true) => without_not(*operand, asked),
        (Expr::And(parts), true) | (Expr::Or(parts), false) => Expr::And(each(parts)),
        (Expr::Or(parts), true) | (Expr::And(parts), false) => Expr::Or(each(parts)),
        (other, true) => other,
        (Expr::Compare(comparator, how, pair), false) => {
            Expr::Compare(comparator.negated(), how, pair)
        }
        (other, false) => other.negated(),
    }
}

/// If the least of some values is above the greatest of others, each is above each.
fn imply_by_extremes(OrderTerm { greater, lesser, how }: &OrderTerm, implied: &mut Vec<Expr>) {
    let of = |value, function| compared_arguments(value, function, &how.collation);
    let (Some(greater), Some(lesser)) = (of(greater, "min"), of(lesser, "max")) else { return };
    for greater in greater.iter().filter(|_| how.affinity == Affinity::Blob) {
        for lesser in lesser.iter().filter(|lesser| lesser.slots() != greater.slots()) {
            let (greater, lesser, how) = (greater.clone(), lesser.clone(), how.clone());
            implied
                .extend(Some(OrderTerm { greater, lesser, how }.bound()).filter(Expr::cannot_fail));
        }
    }
}

fn imply(arms: &[Expr], implied: &mut Vec<Expr>) {
    let mut tests = Vec::new();
    for arm in arms {
        let mut parts = Vec::new();
        arm.clone().split_into(&mut parts);
        parts.retain(Expr::cannot_fail);
        tests.push(parts);
    }
    let mut common = tests[0].clone();
    common.retain(|test| tests.iter().all(|parts| parts.iter().any(|part| is_same(part, test))));
    let slots: Slots = tests[0].iter().map(Expr::slots).collect();
    for slot in slots.iter() {
        let on_slot = |parts: &Vec<Expr>| {
            let own = parts
                .iter()
                .filter(|part| part.slots() == Slots::of(slot) && !common.contains(part));
            let own: Box<[Expr]> = own.cloned().collect();
            match &*own {
                [] => None,
                [only] => Some(only.clone()),
                _ => Some(Expr::And(own)),
            }
        };
        implied.extend(tests.iter().map(on_slot).collect::<Option<_>>().map(Expr::Or));
    }
    implied.extend(common);
}

fn is_same(a: &Expr, b: &Expr) -> bool {
    match (a, b) {
        (Expr::Compare(comparator, how, pair), Expr::Compare(other, other_how, others))
            if pair[0] == others[1] && pair[1] == others[0] =>
        {
            *comparator == other.mirrored() && how == other_how
        }
        _ => a == b,
    }
}
