//! What each name in a rule's text stands for, so that the rule can follow a rename and keep its
//! meaning.

use super::findings::Findings;
use crate::catalog::{Home, Table, TableId, TableKind};
use crate::syntax::Place;
use crate::syntax::ast::{Column, Name};

/// A name that the compiler resolved. One that it made up has the place of a `*` or a join.
#[derive(Clone, Debug, PartialEq)]
pub struct Reference {
    pub at: Place,
    pub referent: Referent,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Referent {
    /// A table or a view of the main database.
    Table(TableId),
    /// One of its columns, by index.
    Column(TableId, usize),
    /// A column of the view or query that a variable ranges over.
    Derived { variable: String, column: String },
    /// The right side of a natural join, which is on these columns.
    Joined(Vec<String>),
    /// A table of another database.
    Elsewhere,
    /// An alias, the rowid, or a word in double quotes that is text.
    NoColumn,
}

impl Findings {
    pub fn refer(&self, at: Place, referent: impl FnOnce() -> Referent) {
        if let Some(references) = &self.references {
            references.borrow_mut().push(Reference { at, referent: referent() });
        }
    }

    /// Notes a name that means a table, unless it is an alias.
    pub fn refer_to_table(&self, name: &Name, table: &Table) {
        if self.references.is_some() && name.is(&table.name) {
            let is_ours = table.home == Home::Main;
            self.refer(name.at, || {
                if is_ours { Referent::Table(table.id) } else { Referent::Elsewhere }
            });
        }
    }

    /// Notes a column of a variable, which ranges over `table` or else over a query.
    pub fn refer_to_column(&self, column: &Column, variable: &str, table: Option<&Table>) {
        if let (Some(variable), Some(table)) = (&column.variable, table) {
            self.refer_to_table(variable, table);
        }
        match table.filter(|table| table.kind != TableKind::View) {
            Some(table) => self.refer_to_columns([&column.name], table),
            // A qualified name can mean no other.
            None if column.variable.is_some() => {}
            None => self.refer(column.name.at, || Referent::Derived {
                variable: variable.to_owned(),
                column: column.name.text.clone(),
            }),
        }
    }

    /// A column that is added may take the rowid's name.
    pub fn refer_to_rowid(&self, column: &Column, table: Option<&Table>) {
        if let (Some(variable), Some(table)) = (&column.variable, table) {
            self.refer_to_table(variable, table);
        }
        self.refer(column.name.at, || Referent::NoColumn);
    }

    pub fn refer_to_columns<'n>(&self, names: impl IntoIterator<Item = &'n Name>, table: &Table) {
        if self.references.is_none() || table.home != Home::Main {
            return;
        }
        for name in names {
            if let Some(column) = table.column_index(&name.text) {
                self.refer(name.at, || Referent::Column(table.id, column));
            }
        }
    }
}
