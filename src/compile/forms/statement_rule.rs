//! Compiles `create rule … for each statement`.

use crate::catalog::TableKind;
use crate::compile::bind::scope::Binder;
use crate::compile::production;
use crate::compile::rule::{Compiled, Purpose};
use crate::error::{Error, Result};
use crate::syntax::ast::{
    Call, Command, CommandKind, Comparator, Core, EventKind, Expr, ExprKind, Item, Literal, Name,
    On, RowRule, Rule, Select, TransitionTables,
};
use crate::syntax::{Nested, RAISE_FUNCTION, free_variables};

/// What the body of one part of a statement rule can read of its matches.
#[derive(Clone)]
pub struct Changes {
    pub event: EventKind,
    pub tables: TransitionTables,
}

/// One part for each event.
pub fn compile(
    binder: &mut Binder<'_>,
    rule: &RowRule,
    tables: &TransitionTables,
    text: &str,
    purpose: Purpose,
) -> Result<Vec<Compiled>> {
    let table = &rule.table.name;
    if binder.table(&rule.table)?.kind == TableKind::View {
        let message = format!("{} is a view: put the rule on its tables", table.text);
        return Err(Error::definition(message, table.at));
    }
    let action: Vec<_> = rule.condition.iter().map(guard).chain(rule.body.clone()).collect();
    let mut parts = Vec::new();
    for &event in &rule.events {
        let is_update = event == EventKind::Replace;
        let on = On {
            kind: event,
            table: rule.table.clone(),
            columns: if is_update { rule.columns.clone() } else { Vec::new() },
            variable: Name::new("changed row", table.at),
        };
        let part = Rule {
            deferred: rule.deferred,
            // Stamping the updated rows would otherwise never end.
            no_loop: is_update,
            on: Some(on),
            action: action.clone(),
            ..Rule::named(rule.name.clone(), rule.at)
        };
        binder.changes = Some(Changes { event, tables: tables.clone() });
        let part = production::compile(binder, &part, text, purpose);
        parts.push(part.map_err(|error| with_hint(error, &action))?);
    }
    Ok(parts)
}

/// `select raise(ignore) where CONDITION is not true`, which ends the body.
fn guard(condition: &Expr) -> Command {
    let at = condition.at;
    let truth = Expr { kind: ExprKind::Literal(Literal::Bool(true)), at };
    let ignore = Call::plain(Name::new(RAISE_FUNCTION, at), Vec::new());
    let core = Core {
        items: vec![Item::unnamed(Expr { kind: ExprKind::Call(Box::new(ignore)), at })],
        filter: Some(Expr::compare(Comparator::IsNot, condition.clone(), truth)),
        ..Core::default()
    };
    let select = Select { cores: vec![core], at, ..Select::default() };
    Command { kind: CommandKind::Select(Box::new(select)), at }
}

/// Names the spelling that works, if an error is at a row rule's `new.c` or `old.c`.
fn with_hint(error: Error, action: &[Command]) -> Error {
    let parts = action.iter().flat_map(|command| command.kind.parts());
    let exprs = parts.flat_map(Nested::descendants).filter_map(Nested::as_expr);
    let start = error.span().map(|span| span.start);
    let row = free_variables(exprs, &[])
        .into_iter()
        .find(|name| (name.is("new") || name.is("old")) && start == Some(name.at.start));
    let Some(Name { text, at }) = row else { return error };
    let message = format!(
        "a statement has no one {text} row: write \"referencing {text} table as NAME\" and select \
         from that, or use \"for each row\""
    );
    Error::definition(message, at)
}
