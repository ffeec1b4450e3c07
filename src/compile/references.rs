//! Where a rule's text names tables and their columns, so that it can follow a rename.

use super::bind::scope::Binder;
use crate::catalog::{Home, Table, TableId};
use crate::syntax::Place;
use crate::syntax::ast::{Column, Name};

/// A name that the compiler resolved. Its place may lie in a view's text, or be that of a `*`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reference {
    pub at: Place,
    pub table: TableId,
    /// `None` for the table itself.
    pub column: Option<usize>,
}

impl Binder<'_> {
    fn refer(&self, at: Place, table: &Table, column: Option<usize>) {
        if let Some(references) = &self.references
            && table.home == Home::Main
        {
            references.borrow_mut().push(Reference { at, table: table.id, column });
        }
    }

    /// Notes a name that means a table, unless it is an alias.
    pub fn refer_to_table(&self, name: &Name, table: &Table) {
        if self.references.is_some() && name.is(&table.name) {
            self.refer(name.at, table, None);
        }
    }

    pub fn refer_to_column(&self, column: &Column, table: &Table) {
        if let Some(variable) = &column.variable {
            self.refer_to_table(variable, table);
        }
        self.refer_to_columns([&column.name], table);
    }

    pub fn refer_to_columns<'n>(&self, names: impl IntoIterator<Item = &'n Name>, table: &Table) {
        if self.references.is_none() {
            return;
        }
        for name in names {
            if let Some(column) = table.column_index(&name.text) {
                self.refer(name.at, table, Some(column));
            }
        }
    }
}
