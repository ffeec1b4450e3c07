//! Follows a table's rows through the statements of a rebuild, wherever those keep them.
//!
//! ```sql
//! create table saved as select * from member;   -- saved holds member's rows
//! drop table member;
//! create table member(id, cost, price);
//! insert into member(id, cost) select id, price from saved;   -- and now member does, price in cost
//! ```
//!
//! SQLite reports which tables a statement reads and fills. Only its text says which column goes
//! where, and that is used for nothing but a refusal.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::Rules;
use super::migration::Migration;
use crate::catalog::{Meaning, Preference, Storage, StoredRule, Table};
use crate::error::{Error, Result};
use crate::sqlite::{Effects, QualifiedName};
use crate::syntax::ast::{self, ExprKind, Item, Name, TableName};
use crate::syntax::{Nested, Place, filling_query};

/// An `insert … select` or a `create table … as`, which is looked into only if the schema changes.
pub struct Filling {
    target: QualifiedName,
    sources: Vec<QualifiedName>,
    text: Arc<str>,
    /// `None` for all that the target has.
    rows: Option<u64>,
}

/// For each column, the columns that its values were made from. All are in lower case.
type Lineage = BTreeMap<String, BTreeSet<String>>;

/// Says that a table holds rows which came from a table that rules name.
#[derive(Clone)]
pub struct Holding {
    pub holder: QualifiedName,
    /// In lower case.
    pub origin: String,
    pub rows: u64,
    /// `None` if it is not known.
    lineage: Option<Lineage>,
}

fn in_main(table: &str) -> QualifiedName {
    QualifiedName::new("main", table)
}

fn column_names(table: &Table) -> impl Iterator<Item = String> {
    table.columns.iter().map(|column| column.name.to_ascii_lowercase())
}

/// What a statement that reads one table puts in each column of `target`.
fn lineage_of(text: &str, source: &Table, target: &Table, inherited: &Lineage) -> Option<Lineage> {
    let (columns, select) = filling_query(text)?;
    let [ast::Core { items, from, .. }] = select.cores.as_slice() else { return None };
    let [ast::Range { source: ast::Source::Table(read), .. }] = from.as_slice() else {
        return None;
    };
    if !read.name.is(&source.name) || !select.with.is_empty() {
        return None;
    }
    let origins = |column: &str| inherited.get(column).cloned().unwrap_or_default();
    let mut values = Vec::new();
    for item in items {
        match item {
            Item::Value { expr, .. } if !matches!(expr.kind, ExprKind::All(_)) => {
                let mut value = BTreeSet::new();
                expr.any(&mut |part| {
                    if let Nested::Expr(ast::Expr { kind: ExprKind::Column(column), .. }) = part {
                        value.extend(origins(&column.name.text.to_ascii_lowercase()));
                    }
                    false
                });
                values.push(value);
            }
            _ => values.extend(column_names(source).map(|column| origins(&column))),
        }
    }
    let mut filled: Vec<_> = columns.iter().map(|name| name.text.to_ascii_lowercase()).collect();
    if filled.is_empty() {
        let written = target.columns.iter();
        let written = written.filter(|it| matches!(it.storage, Storage::Ordinary | Storage::Rowid));
        filled.extend(written.map(|column| column.name.to_ascii_lowercase()));
    }
    Some(filled.into_iter().zip(values).collect())
}

impl Migration {
    /// What the table that has this name now holds of the one that had it.
    pub(super) fn refilling(&self, table: &str) -> Option<&Holding> {
        let name = in_main(table);
        self.holdings.iter().find(|holding| holding.holder == name && holding.origin == name.table)
    }

    /// How many rows a table holds of one that has had these names.
    pub(super) fn rows_copied(&self, table: &str, names: &[String]) -> u64 {
        let held = self.holdings.iter().filter(|holding| holding.holder == in_main(table));
        held.filter(|it| names.contains(&it.origin)).map(|it| it.rows).max().unwrap_or(0)
    }

    /// Another table that holds rows of this one.
    pub(super) fn holder_of(&self, table: &str) -> Option<&String> {
        let name = in_main(table);
        let mut others = self.holdings.iter().filter(|holding| holding.holder != name);
        others.find(|holding| holding.origin == name.table).map(|holding| &holding.holder.table)
    }

    /// After a statement that has dropped or altered a table.
    pub(super) fn move_holdings(&mut self, subject: &QualifiedName, fate: Fate<'_>) {
        self.holdings.retain(|holding| holding.holder != *subject || fate != Fate::Dropped);
        for holding in &mut self.holdings {
            match fate {
                Fate::Renamed(name) if holding.holder == *subject => {
                    holding.holder.table = name.to_ascii_lowercase();
                }
                Fate::Altered
                    if holding.holder == *subject || in_main(&holding.origin) == *subject =>
                {
                    holding.lineage = None;
                }
                _ => {}
            }
        }
    }
}

/// What a schema change has done to a table.
#[derive(Clone, Copy, PartialEq)]
pub enum Fate<'a> {
    Dropped,
    Renamed(&'a str),
    /// A column was renamed or dropped.
    Altered,
}

impl Rules {
    /// After a statement has run, and inserted so many rows.
    #[inline]
    pub fn note_filling(&self, effects: &Effects, text: &Arc<str>, rows: Option<u64>) {
        if rows.is_some() && self.migration.borrow().is_some() {
            self.note_missed_inserts(effects);
        }
        if let Some(target) = &effects.filled
            && !effects.sources().is_empty()
            && !self.engine.sqlite.is_autocommit()
        {
            self.add_filling(target, effects.sources(), text, rows);
        }
    }

    fn add_filling(
        &self,
        target: &QualifiedName,
        sources: &[QualifiedName],
        text: &Arc<str>,
        rows: Option<u64>,
    ) {
        let unread = self.migration().map_or(0, |migration| migration.fillings_read);
        let mut fillings = self.fillings.borrow_mut();
        let is_alike = |known: &&mut Filling| known.target == *target && known.sources == sources;
        match fillings.iter_mut().skip(unread).find(is_alike) {
            Some(known) => known.rows = known.rows.zip(rows).map(|(earlier, more)| earlier + more),
            None => fillings.push(Filling {
                target: target.clone(),
                sources: sources.to_vec(),
                text: Arc::clone(text),
                rows,
            }),
        }
    }

    #[inline]
    pub fn filling_count(&self) -> usize {
        self.fillings.borrow().len()
    }

    /// Goes back to an earlier count.
    #[inline]
    pub fn forget_fillings(&self, kept: usize) {
        self.fillings.borrow_mut().truncate(kept);
    }

    /// Works out what the fillings so far have copied. The schema must be as it was for them.
    pub fn trace_copies(&self) -> Result<()> {
        let fillings = self.fillings.borrow();
        let unread = self.migration().map_or(0, |migration| migration.fillings_read);
        for filling in fillings.iter().skip(unread) {
            for source in filling.sources.iter().filter(|source| **source != filling.target) {
                self.trace_copy(filling, source)?;
            }
        }
        if unread < fillings.len() {
            self.edit_migration(|migration| migration.fillings_read = fillings.len());
        }
        Ok(())
    }

    fn trace_copy(&self, filling: &Filling, source: &QualifiedName) -> Result<()> {
        let (Some(from), Some(to)) = (self.find(source)?, self.find(&filling.target)?) else {
            return Ok(());
        };
        let migration = self.migration().unwrap_or_default();
        let held = migration.holdings.iter().filter(|holding| holding.holder == *source);
        let mut held: Vec<_> = held.cloned().collect();
        if source.schema == "main" {
            let own: Lineage =
                column_names(&from).map(|name| (name.clone(), [name].into())).collect();
            for origin in migration.names_of(&source.table) {
                if !held.iter().any(|holding| holding.origin == origin) {
                    let holder = source.clone();
                    held.push(Holding {
                        holder,
                        origin,
                        rows: u64::MAX,
                        lineage: Some(own.clone()),
                    });
                }
            }
        }
        let rows = filling.rows.map_or_else(|| self.engine.schema.count_rows(&to), Ok)?;
        for Holding { origin, rows: most, lineage, .. } in held {
            let lineage = lineage.and_then(|known| lineage_of(&filling.text, &from, &to, &known));
            let holder = filling.target.clone();
            let holding = Holding { holder, origin, rows: rows.min(most), lineage };
            self.edit_migration(|migration| {
                let is_same = |known: &&mut Holding| {
                    known.holder == holding.holder && known.origin == holding.origin
                };
                match migration.holdings.iter_mut().find(is_same) {
                    Some(known) => known.rows += holding.rows,
                    None => migration.holdings.push(holding),
                }
            });
        }
        Ok(())
    }

    fn find(&self, name: &QualifiedName) -> Result<Option<Arc<Table>>> {
        let word = |text: &str| Name::new(text, Place::default());
        let name = TableName { schema: Some(word(&name.schema)), name: word(&name.table) };
        self.engine.schema.find(&name, Preference::Main)
    }

    /// Fails if a rebuild has put the values of one of a rule's columns in another.
    pub(super) fn check_columns_stayed(&self, rule: &StoredRule) -> Result<()> {
        let Some(migration) = self.migration() else { return Ok(()) };
        for name in self.binding(rule)?.unwrap_or_default().names {
            if let Meaning::Column { table, column } = &name.meaning
                && let Some(Holding { lineage: Some(lineage), .. }) = migration.refilling(table)
                && lineage.get(column).is_none_or(|origins| !origins.contains(column))
                && let Some((other, _)) = lineage.iter().find(|(_, from)| from.contains(column))
            {
                return Err(Error::refused(format!(
                    "the rebuild has moved the values of {table}.{column} to {other}: replace the \
                     rule with one that says which is meant"
                )));
            }
        }
        Ok(())
    }
}
