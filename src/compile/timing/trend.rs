//! Which way a condition can turn as a query in it gains rows.

use crate::syntax::Nested;
use crate::syntax::ast::{Comparator, Expr, ExprKind, Literal, Select, Unary};

#[derive(Clone, Copy, PartialEq)]
pub enum Trend {
    /// Once true it stays true, as `exists (…)` does.
    ToTrue,
    ToFalse,
}

impl Trend {
    fn reversed(self) -> Self {
        if self == Self::ToTrue { Self::ToFalse } else { Self::ToTrue }
    }
}

pub fn contains(part: Nested<'_>, query: &Select) -> bool {
    part.descendants().filter_map(Nested::as_select).any(|inner| std::ptr::eq(inner, query))
}

/// `None` if the condition may turn either way.
pub fn trend(condition: &Expr, query: &Select) -> Option<Trend> {
    let is_query = |select: &Select| std::ptr::eq(select, query);
    match &condition.kind {
        ExprKind::Exists(select) | ExprKind::InSelect(_, select) if is_query(select) => {
            trend_of_rows(query)
        }
        // As in `(select id from …) is not null`.
        ExprKind::Compare(comparator @ (Comparator::Is | Comparator::IsNot), pair)
            if let (ExprKind::Subquery(select), ExprKind::Literal(Literal::Null)) =
                (&pair[0].kind, &pair[1].kind)
                && is_query(select) =>
        {
            let exists = trend_of_rows(query)?;
            Some(if *comparator == Comparator::IsNot { exists } else { exists.reversed() })
        }
        ExprKind::Compare(comparator, pair) => {
            let is_count = |side: &Expr| matches!(&side.kind, ExprKind::Subquery(select) if is_query(select) && counts(query));
            let (comparator, bound) = match &**pair {
                [left, right] if is_count(left) => (*comparator, right),
                [left, right] if is_count(right) => (comparator.mirrored(), left),
                _ => return None,
            };
            let is_zero = matches!(bound.kind, ExprKind::Literal(Literal::Integer(0)));
            match comparator {
                Comparator::Greater | Comparator::GreaterOrEqual => Some(Trend::ToTrue),
                Comparator::Less | Comparator::LessOrEqual => Some(Trend::ToFalse),
                Comparator::NotEqual | Comparator::IsNot => is_zero.then_some(Trend::ToTrue),
                Comparator::Equal | Comparator::Is => is_zero.then_some(Trend::ToFalse),
            }
        }
        ExprKind::Unary(Unary::Not, inner) => trend(inner, query).map(Trend::reversed),
        ExprKind::And(parts) | ExprKind::Or(parts) => {
            parts.iter().find_map(|part| trend(part, query))
        }
        // As in `case when … then raise(…) end`.
        ExprKind::Case(case) if case.subject.is_none() && case.otherwise.is_none() => {
            case.arms.iter().find_map(|arm| trend(&arm.when, query))
        }
        _ => None,
    }
}

/// The trend of "the query gives a row".
pub fn trend_of_rows(query: &Select) -> Option<Trend> {
    let [core] = query.cores.as_slice() else { return None };
    core.having.is_none().then_some(Trend::ToTrue)
}

/// Whether a query is `select count(…) from …`.
fn counts(query: &Select) -> bool {
    let [core] = query.cores.as_slice() else { return false };
    let [item] = core.items.as_slice() else { return false };
    let is_count =
        |expr: &Expr| matches!(&expr.kind, ExprKind::Call(call) if call.name.is("count"));
    core.group_by.is_empty() && core.having.is_none() && item.expr().is_some_and(is_count)
}
