//! Spells an assertion as pattern rules.

use crate::compile::bind::scope::Binder;
use crate::syntax::ast::{
    Assertion, Command, CommandKind, Comparator, Expr, ExprKind, Item, JoinKind, Literal, Name,
    Range, Rule, Select, Source, Unary,
};

/// One rule for each conjunct. The whole is false just when one of those is.
pub fn parts(binder: &Binder<'_>, assertion: &Assertion, text: &str) -> Vec<Rule> {
    /// How much of the condition an error quotes.
    const LONGEST_QUOTE: usize = 200;
    let at = assertion.condition_at;
    let condition = text[at.start..at.end].split_whitespace().collect::<Vec<_>>().join(" ");
    let condition = condition.replace("( ", "(").replace(" )", ")");
    let quoted = &condition[..condition.floor_char_boundary(LONGEST_QUOTE)];
    let ellipsis = if quoted.len() < condition.len() { "…" } else { "" };
    let message = Expr {
        kind: ExprKind::Literal(Literal::Text(format!("assertion failed: {quoted}{ellipsis}"))),
        at,
    };
    let blank = Rule {
        deferred: assertion.deferred,
        action: vec![Command { kind: CommandKind::Abort(Some(message)), at }],
        ..Rule::named(assertion.name.clone(), assertion.at)
    };
    let part = |conjunct: &Expr| match &conjunct.kind {
        ExprKind::Unary(Unary::Not, inner) if let ExprKind::Exists(select) = &inner.kind => {
            offenders(binder, &unlimited(select), blank.clone())
        }
        _ => {
            let no = Expr { kind: ExprKind::Literal(Literal::Bool(false)), at };
            Rule {
                condition: Some(Expr::compare(Comparator::Is, conjunct.clone(), no)),
                ..blank.clone()
            }
        }
    };
    assertion.condition.conjuncts().into_iter().map(part).collect()
}

/// A query without a `limit` that makes no difference to whether it has rows.
fn unlimited(select: &Select) -> Select {
    let is_positive = |limit: &Expr| matches!(limit.kind, ExprKind::Literal(Literal::Integer(1..)));
    if select.offset.is_none() && select.limit.as_ref().is_some_and(is_positive) {
        return Select { limit: None, ..select.clone() };
    }
    select.clone()
}

/// The rule whose matches are a query's rows: those of its tables, if it only joins and filters.
fn offenders(binder: &Binder<'_>, select: &Select, blank: Rule) -> Rule {
    if let [core] = select.cores.as_slice() {
        let has_alias =
            core.items.iter().any(|item| matches!(item, Item::Value { name: Some(_), .. }));
        let is_plain = |range: &Range| {
            !matches!(range.join, JoinKind::Right | JoinKind::Full)
                && !matches!(range.source, Source::Function(..))
                && range.groups.is_empty()
        };
        if select.with.is_empty()
            && select.limit.is_none()
            && !binder.is_aggregating(core)
            && !has_alias
            && core.from.iter().all(is_plain)
        {
            return Rule { from: core.from.clone(), condition: core.filter.clone(), ..blank };
        }
    }
    let rows = Range::new(Source::Select(Box::new(select.clone())), Name::new("row", select.at));
    Rule { from: vec![rows], ..blank }
}
