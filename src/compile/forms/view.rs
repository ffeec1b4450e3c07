//! Compiles `create materialized view`, once its table exists.

use std::sync::Arc;

use super::view_columns::{check_affinity, check_collation, sources};
use crate::compile::bind::from::{by_ordinal, result_columns};
use crate::compile::bind::scope::{Binder, Parts};
use crate::compile::rule::{Compiled, Purpose};
use crate::error::{Error, Result};
use crate::expr::{Expr, Slot};
use crate::plan::{Action, Query, RowLayout, Rule};
use crate::syntax::ast::{ExprKind, RuleForm, TableName, View};

pub fn compile(binder: &mut Binder<'_>, view: &View, purpose: Purpose) -> Result<Compiled> {
    let name = &view.name;
    let relation = binder.derive(&view.select, name, &[])?;
    if binder.findings.volatile_calls > 0 {
        let call = binder.findings.last_volatile.as_ref().unwrap_or(name);
        let message = format!(
            "a materialized view must follow from rows alone, and this call of {} may not",
            call.text
        );
        return Err(Error::definition(message, view.select_at));
    }
    if binder.env.main_table(&name.text)?.is_none() {
        let message = format!(
            "no such table: {0} (only \"drop materialized view {0}\" may take it away)",
            name.text
        );
        return Err(Error::definition(message, name.at).for_lack_of(&name.text));
    }
    let table = binder.table(&TableName { schema: None, name: name.clone() })?;
    if !table.is_watchable() {
        return Err(Error::definition(
            format!("{} cannot hold the view's rows", table.name),
            name.at,
        ));
    }
    let mut outputs = Vec::new();
    // While a column is being renamed, only the names in the text matter.
    let sources = match binder.findings.references {
        Some(_) => Vec::new(),
        None => sources(view, &table, &relation.column_names())?,
    };
    for (column, source) in table.columns.iter().zip(sources) {
        check_affinity(view, column, &relation.types[source])?;
        // A file of an earlier format must load before its views' tables are declared again.
        if purpose == Purpose::Recheck {
            check_collation(
                view,
                column,
                &relation.types[source].collation_or(&binder.env.binary),
            )?;
        }
        let value = Expr::Column { slot: Slot::FIRST, position: RowLayout::column(source) };
        outputs.push(Expr::Stored(column.affinity, Box::new(value)));
    }
    binder.findings.read_all(&table);
    let branch = binder.over(relation, name, Parts::default(), outputs);
    let columns: Vec<_> = (0..table.columns.len()).collect();
    let mut key = key_columns(binder, view).unwrap_or_else(|| columns.clone());
    key.retain(|column| *column < columns.len());
    let maintain = binder.writes_to(Arc::clone(&table), columns, Some(key));
    let query = Query { branches: vec![branch], facts: None };
    let plan = Rule::new(
        &name.text,
        RuleForm::MaterializedView,
        query,
        Action::Maintain(Box::new(maintain)),
    );
    Ok(binder.finish(plan, Vec::new()))
}

/// The result columns that tell a grouped query's rows apart, if it gives all that it groups by.
pub fn key_columns(binder: &mut Binder<'_>, view: &View) -> Option<Vec<usize>> {
    let [core] = view.select.cores.as_slice() else { return None };
    if !binder.is_aggregating(core) {
        return None;
    }
    let items =
        result_columns(&core.items, &[]).ok().filter(|items| items.len() == core.items.len())?;
    let position = |term| {
        let term = by_ordinal(term, &items).ok()?;
        items.iter().position(|item| match (&term.kind, &item.expr.kind) {
            _ if std::ptr::eq(term, &item.expr) => true,
            (ExprKind::Column(a), ExprKind::Column(b)) if a.name.is(&b.name.text) => true,
            (ExprKind::Column(alias), _) => alias.variable.is_none() && alias.name.is(&item.name),
            _ => false,
        })
    };
    core.group_by.iter().map(position).collect()
}
