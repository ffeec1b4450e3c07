//! Compiles `create materialized view`, once its table exists.

use super::view_columns::{check_affinity, check_collation, sources};
use crate::catalog::Column;
use crate::compile::bind::from::result_columns;
use crate::compile::bind::scope::{Binder, Parts, Relation};
use crate::compile::bind::terms::{alias, result_column};
use crate::compile::rule::{Compiled, Purpose};
use crate::compile::table_writes::{Contents, table_writes};
use crate::error::{Error, Result};
use crate::expr::Expr;
use crate::plan::{Action, Block, Branch, Operator, Query, RowLayout, Rule};
use crate::syntax::ast::{self, ExprKind, RuleForm, TableName, View};
use crate::value::Affinity;

pub fn compile(binder: &mut Binder<'_>, view: &View, purpose: Purpose) -> Result<Compiled> {
    let name = &view.name;
    let relation = binder.derive(&view.select, name, &[])?;
    if binder.findings.volatile_calls > 0 {
        let call = binder.findings.last_volatile.as_ref().unwrap_or(name);
        let hint = if call.is("clock") {
            ": compare a value of the rows with clock(), or with a function of it that never goes \
             back, such as date(clock(), 'unixepoch')"
        } else if binder.findings.reads_time_of_day {
            ": for the time, compare with clock(), date(clock(), 'unixepoch') or \
             datetime(clock(), 'unixepoch')"
        } else {
            ""
        };
        let message = format!(
            "a materialized view must follow from rows alone, and this call of {} may not{hint}",
            call.text
        );
        return Err(Error::definition(message, view.select_at));
    }
    if purpose == Purpose::Define && !view.select.order_by.is_empty() && view.select.limit.is_none()
    {
        let warning = "its rows are kept in no order: put \"order by\" in the queries that read it";
        binder.findings.warnings.push(warning.to_owned());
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
    // A query that only joins and selects needs no relation between it and the table.
    let mut query = match relation.source.derived() {
        Some(derived) if derived.operator == Operator::Project => derived.query.clone(),
        _ => {
            let outputs = (0..relation.column_names().len()).map(RowLayout::read_column).collect();
            let branches = vec![binder.over(relation.clone(), name, Parts::default(), outputs)];
            Query { branches, facts: None }
        }
    };
    // While a column is being renamed, only the names in the text matter.
    let sources = match binder.findings.references {
        Some(_) if purpose == Purpose::Explain => Vec::new(),
        _ => sources(view, &table, &relation.column_names())?,
    };
    for (column, &source) in table.columns.iter().zip(&sources) {
        check_affinity(view, column, &relation.types[source])?;
        // A file of an earlier format must load before its views' tables are declared again.
        if purpose == Purpose::Recheck {
            check_collation(
                view,
                column,
                &relation.types[source].collation_or(&binder.env.binary),
            )?;
        }
    }
    for Branch { block, outputs } in &mut query.branches {
        let stored = |(column, source): (&Column, &usize)| match &outputs[*source] {
            own if is_stored_as(block, own, column.affinity) => own.clone(),
            value => Expr::Stored(column.affinity, Box::new(value.clone())),
        };
        *outputs = table.columns.iter().zip(&sources).map(stored).collect();
    }
    let columns: Vec<_> = (0..table.columns.len()).collect();
    let in_table = |key: Vec<usize>| {
        key.iter().map(|output| sources.iter().position(|source| source == output)).collect()
    };
    let key = key_columns(binder, view, &relation).and_then(in_table);
    let key = key.unwrap_or_else(|| columns.clone());
    let maintain = table_writes(table, columns, Contents::Bag { indexed: key });
    let plan = Rule::new(
        &name.text,
        RuleForm::MaterializedView,
        query,
        Action::Maintain(Box::new(maintain)),
    );
    Ok(binder.finish(plan, Vec::new()))
}

/// Whether a value is a table's column that has this affinity, and so needs no converting.
fn is_stored_as(block: &Block, value: &Expr, affinity: Affinity) -> bool {
    let Expr::Column { slot, position } = *value else { return false };
    let variable = block.variables.iter().find(|variable| variable.slot == slot);
    let mut columns =
        variable.and_then(|it| it.source.table()).into_iter().flat_map(|it| &it.columns);
    columns.any(|column| column.position == position && column.affinity == affinity)
}

/// The result columns that tell a query's rows apart: all that it groups by, or its tables' keys.
pub fn key_columns(binder: &mut Binder<'_>, view: &View, rows: &Relation) -> Option<Vec<usize>> {
    let [core] = view.select.cores.as_slice() else { return None };
    if !binder.is_aggregating(core) {
        let rows = rows.source.derived().filter(|rows| rows.operator == Operator::Project)?;
        return rows.query.identifying_outputs();
    }
    let items =
        result_columns(&core.items, &[]).ok().filter(|items| items.len() == core.items.len())?;
    let position = |term: &ast::Expr| {
        if term.without_collate().1.is_some() {
            return None;
        } else if term.ordinal().is_some() {
            return result_column(term, items.iter().map(alias)).ok()?;
        }
        items.iter().position(|item| match (&term.kind, &item.expr.kind) {
            (ExprKind::Column(a), ExprKind::Column(b)) if a.name.is(&b.name.text) => true,
            (ExprKind::Column(alias), _) => alias.variable.is_none() && alias.name.is(&item.name),
            _ => false,
        })
    };
    core.group_by.iter().map(position).collect()
}
