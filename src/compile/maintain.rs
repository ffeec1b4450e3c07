//! Compiles `maintain`.

use std::sync::Arc;

use super::bind::from::{Resolved, result_columns};
use super::bind::scope::{Binder, Relation};
use super::bind::types::Typed;
use super::table_writes::{Contents, table_writes};
use crate::catalog::{Storage, Table};
use crate::error::{Error, Result};
use crate::expr::Slot;
use crate::expr::{Comparison, Expr};
use crate::plan::RowLayout;
use crate::plan::{Derived, GroupKey, Grouping, Maintain, Operator, Query, Source};
use crate::syntax::ast::{self, CommandKind};

/// What a `maintain` command says, resolved.
struct Target {
    table: Arc<Table>,
    columns: Vec<usize>,
    values: Vec<ast::Expr>,
}

impl Binder<'_> {
    fn maintain_target(&mut self, command: &ast::Command, ranges: &[Resolved]) -> Result<Target> {
        let CommandKind::Maintain(name, items) = &command.kind else {
            unreachable!("checked by the caller")
        };
        let table = self.table(name)?;
        let at = name.name.at;
        if !table.is_watchable() {
            return Err(Error::definition(
                "only an ordinary table of this file can be maintained",
                at,
            ));
        }
        let values: Vec<_> =
            result_columns(items, ranges)?.into_iter().map(|output| output.expr).collect();
        let names = super::emit::action::named_columns(items)?;
        self.findings.refer_to_columns(&names, &table);
        let writable = |index: &usize| {
            matches!(table.columns[*index].storage, Storage::Ordinary | Storage::Rowid)
        };
        let mut columns = super::emit::action::column_indexes(&table, &names)?;
        if names.is_empty() {
            columns = (0..table.columns.len()).filter(writable).collect();
        }
        let repeated = (1..columns.len()).any(|index| columns[..index].contains(&columns[index]));
        if columns.len() != values.len() || repeated || !columns.iter().all(writable) {
            let message = format!("these values do not fit the columns of {}", table.name);
            return Err(Error::definition(message, command.at));
        }
        for column in &columns {
            self.findings.read(&table, *column);
        }
        Ok(Target { table, columns, values })
    }

    /// The values of one branch, as the table would store them.
    pub fn maintained_values(
        &mut self,
        rule: &ast::Rule,
        command: &ast::Command,
        ranges: &[Resolved],
    ) -> Result<Vec<Expr>> {
        let refusals = [
            (rule.action.len() > 1, "be one of several commands"),
            (
                self.scope().bindings.iter().any(|b| b.event.is_some()),
                "have \"on\" or \"previous\"",
            ),
            (rule.deferred, "be deferred"),
            (rule.when.is_some(), "have \"when\""),
            (rule.for_each.is_some(), "have \"for each match\""),
        ];
        if let Some((_, why)) = refusals.iter().find(|(applies, _)| *applies) {
            let message = format!("maintain is a pattern rule's whole action: it cannot {why}");
            return Err(Error::definition(message, command.at));
        }
        let Target { table, columns, values } = self.maintain_target(command, ranges)?;
        let volatile_calls = self.findings.volatile_calls;
        let values = self.exprs(&values)?;
        if self.findings.volatile_calls > volatile_calls {
            let message = "a maintained value must follow from rows alone, and this calls a function that may not";
            return Err(Error::definition(message, command.at));
        }
        let bindings = &self.scope().bindings;
        let is_table =
            |slot| bindings.iter().any(|b| b.slot == slot && b.relation.source.table().is_some());
        let stored = |(value, column): (Typed, usize)| {
            let affinity = table.columns[column].affinity;
            match value.expr {
                // Left bare, a column can be found through SQLite's indexes.
                Expr::Column { slot, .. }
                    if value.ty.affinity == Some(affinity) && is_table(slot) =>
                {
                    value.expr
                }
                computed => Expr::Stored(affinity, Box::new(computed)),
            }
        };
        Ok(values.into_iter().zip(columns).map(stored).collect())
    }

    /// Makes `query` range over the distinct rows of its own outputs, unless they are distinct already.
    pub fn maintain(
        &mut self,
        command: &ast::Command,
        ranges: &[Resolved],
        query: &mut Query,
    ) -> Result<Maintain> {
        let Target { table, columns, .. } = self.maintain_target(command, ranges)?;
        let names: Vec<_> =
            columns.iter().map(|column| table.columns[*column].name.clone()).collect();
        let key = |column: &usize| GroupKey {
            comparison: Comparison {
                affinity: table.columns[*column].affinity.for_comparison(),
                collation: self.env.binary.clone(),
            },
            null_safe: true,
        };
        let rows = Derived {
            label: format!("rows for {}", table.name),
            columns: names.clone(),
            query: query.clone(),
            operator: Operator::Group(Grouping {
                keys: columns.iter().map(key).collect(),
                aggregates: Vec::new(),
                total: false,
            }),
            volatile: self.findings.volatile_calls > 0,
        };
        if rows.groups_nothing() && !rows.volatile && query.facts.is_none() {
            return Ok(table_writes(table, columns, Contents::Set));
        }
        let relation = Relation { source: Source::Derived(Arc::new(rows)), types: Arc::default() };
        let value = |index| Expr::Column { slot: Slot::FIRST, position: RowLayout::column(index) };
        let outputs = (0..columns.len()).map(value).collect();
        let branch = self.over(
            relation,
            &ast::Name::new(&table.name, command.at),
            Default::default(),
            outputs,
        );
        *query = Query { branches: vec![branch], facts: None };
        Ok(table_writes(table, columns, Contents::Set))
    }
}
