//! A statement rule's `old table` and `new table`, as queries over its P-node.

use super::expr::{Local, Printer};
use crate::compile::forms::Changes;
use crate::error::Result;
use crate::syntax::ast::{Column, EventKind, Name, TableName};
use crate::syntax::{has_word, quote};

impl Printer<'_, '_> {
    /// The query and its columns, if `referencing` has given this name.
    pub(super) fn transition_table(&mut self, name: &TableName) -> Result<Option<(String, Local)>> {
        let variable = self.binder.scopes.first().and_then(|scope| scope.bindings.first());
        let (Some(Changes { event, tables }), Some(variable), None) =
            (&self.binder.changes, variable, &name.schema)
        else {
            return Ok(None);
        };
        let Some(table) = variable.relation.source.table().cloned() else { return Ok(None) };
        let is_named = |own: &Option<Name>| own.as_ref().is_some_and(|it| it.is(&name.name.text));
        let (previous, is_empty) = match (is_named(&tables.old), is_named(&tables.new)) {
            (true, _) => (*event == EventKind::Replace, *event == EventKind::Append),
            (_, true) => (false, *event == EventKind::Delete),
            _ => return Ok(None),
        };
        let variable = variable.name.clone();
        let mut columns: Vec<_> = table.columns.iter().map(|column| column.name.as_str()).collect();
        if table.is_rowid_name("rowid")
            && table.column_index("rowid").is_none()
            && has_word(self.source, &["rowid", "oid", "_rowid_"])
        {
            columns.push("rowid");
        }
        // The rule's text has none of these names.
        let references = self.binder.findings.references.take();
        let mut items = Vec::new();
        for (index, own) in columns.into_iter().enumerate() {
            let mut value = self.binder.column(&Column {
                variable: Some(variable.clone()),
                name: Name::new(own, name.name.at),
                previous,
                double_quoted: false,
            })?;
            value.ty.affinity =
                table.columns.get(index).map_or(value.ty.affinity, |column| Some(column.affinity));
            let label = format!("{}.{own}", if previous { "old" } else { "new" });
            items.push(format!("{} as {}", quote(&self.share(&label, &value)), quote(own)));
        }
        let local = self.local_table(&table, &name.name);
        self.binder.findings.references = references;
        self.usage.pnode = true;
        // SQLite builds no automatic index on a virtual table, so a join would be quadratic.
        let sql = format!(
            "(with ariel_rows as materialized (select {} from {} where {}) select * from ariel_rows)",
            items.join(", "),
            self.all_matches,
            !is_empty
        );
        Ok(Some((sql, local)))
    }
}
