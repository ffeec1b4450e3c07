//! Finds what every arm of an `or` says, so that joins and selections can use it.
//!
//! `(a.k = b.k and a.v = 1) or (a.k = b.k and a.v = 2 and b.v = 3)` implies `a.k = b.k`, which is a
//! join, and `a.v = 1 or a.v = 2`, which is a selection. The `or` itself stays, and is tested too.
//! Likewise `(a.at, a.id) > (b.at, b.id)` implies the range `a.at >= b.at`.

use crate::expr::{Expr, Slots};

/// Adds to some conjuncts what they imply.
pub fn add_implied(conjuncts: &mut Vec<Expr>) {
    let mut implied = Vec::new();
    for conjunct in conjuncts.iter() {
        if let Expr::Or(arms) = conjunct
            && arms.len() > 1
            && conjunct.slots().iter().count() > 1
        {
            imply(arms, &mut implied);
        }
        if let Some([first, _, ..]) = conjunct.order_terms().as_deref() {
            implied.extend(Some(first.bound()).filter(Expr::cannot_fail));
        }
    }
    for test in implied {
        if !conjuncts.contains(&test) {
            conjuncts.push(test);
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
