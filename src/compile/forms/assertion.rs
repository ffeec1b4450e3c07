//! Spells an assertion as pattern rules.

use std::sync::Arc;

use crate::compile::bind::scope::{Binder, spelled};
use crate::compile::production;
use crate::compile::rule::{Compiled, Purpose};
use crate::error::Result;
use crate::sqlite::FunctionKind;
use crate::syntax::ast::{
    Assertion, Call, Command, CommandKind, Comparator, Core, Expr, ExprKind, Item, JoinKind,
    Literal, Name, Range, Rule, Select, Source, Unary,
};

pub fn compile(
    binder: &mut Binder<'_>,
    assertion: &Assertion,
    text: &str,
    purpose: Purpose,
) -> Result<Vec<Compiled>> {
    let mut compiled = Vec::new();
    for part in parts(binder, assertion, text) {
        let mut part = production::compile(binder, &part, text, purpose)?;
        let plan = Arc::make_mut(&mut part.rule);
        plan.deferrable = assertion.deferrable;
        plan.not_valid = assertion.not_valid.is_some();
        // It was true, so only a change to what it reads can make it false.
        if !plan.not_valid {
            plan.query.hear_only_what_is_read();
        }
        compiled.push(part);
    }
    Ok(compiled)
}

/// One rule for each conjunct. The whole is false just when one of those is.
pub fn parts(binder: &Binder<'_>, assertion: &Assertion, text: &str) -> Vec<Rule> {
    /// How much of the condition an error quotes.
    const LONGEST_QUOTE: usize = 200;
    let at = assertion.condition_at;
    let condition = text[at.start..at.end].split_whitespace().collect::<Vec<_>>().join(" ");
    let condition = condition.replace("( ", "(").replace(" )", ")");
    let quoted = &condition[..condition.floor_char_boundary(LONGEST_QUOTE)];
    let ellipsis = if quoted.len() < condition.len() { "…" } else { "" };
    let mut message = Expr {
        kind: ExprKind::Literal(Literal::Text(format!("assertion failed: {quoted}{ellipsis}"))),
        at,
    };
    if let Some(own) = &assertion.message {
        let call = Call::plain(Name::new("coalesce", own.at), vec![own.clone(), message]);
        message = Expr { kind: ExprKind::Call(Box::new(call)), at: own.at };
    }
    let blank =
        Rule { deferred: assertion.deferred, ..Rule::named(assertion.name.clone(), assertion.at) };
    let part = |conjunct: &Expr| {
        let mut message = message.clone();
        let rule = match &conjunct.kind {
            ExprKind::Unary(Unary::Not, inner) if let ExprKind::Exists(select) = &inner.kind => {
                offenders(binder, unlimited(select), &mut message, blank.clone())
            }
            _ => {
                let no = Expr { kind: ExprKind::Literal(Literal::Bool(false)), at };
                Rule {
                    condition: Some(Expr::compare(Comparator::Is, conjunct.clone(), no)),
                    ..blank.clone()
                }
            }
        };
        Rule { action: vec![Command { kind: CommandKind::Abort(Some(message)), at }], ..rule }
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
/// `message` is restated over that rule's variables.
fn offenders(binder: &Binder<'_>, mut select: Select, message: &mut Expr, blank: Rule) -> Rule {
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
    if let [core] = select.cores.as_mut_slice()
        && !core.distinct
    {
        select_operands(binder, core, message);
    }
    let name = Name::new("row", select.at);
    Rule { from: vec![Range::new(Source::Select(Box::new(select)), name)], ..blank }
}

/// Adds to a query's results the columns and aggregates that a message reads, and has it read those.
fn select_operands(binder: &Binder<'_>, core: &mut Core, message: &mut Expr) {
    let has_result = |name: &Name| {
        core.items.iter().any(|item| match item {
            Item::Value { name: Some(own), .. } => own.is(&name.text),
            Item::Value { expr: Expr { kind: ExprKind::Column(own), .. }, .. } => {
                own.name.is(&name.text)
            }
            _ => false,
        })
    };
    let label = match &message.kind {
        ExprKind::Column(column) if column.variable.is_none() && has_result(&column.name) => return,
        ExprKind::Column(column) => spelled(column),
        ExprKind::Call(call)
            if binder.is_aggregating(core)
                && binder.function_kind(call).is_ok_and(|it| it == FunctionKind::Aggregate) =>
        {
            format!("column{}", core.items.len() + 1)
        }
        _ => {
            for operand in message.operands_mut() {
                select_operands(binder, core, operand);
            }
            return;
        }
    };
    let name = Name::new(label, message.at);
    let is_new = !has_result(&name);
    let expr = std::mem::replace(message, Expr::column(None, name.clone()));
    core.items.extend(is_new.then_some(Item::Value { expr, name: Some(name) }));
}
