//! The columns that the rules' tables had when Ariel last made sure of its triggers.
//!
//! Another program may add, rename or reorder columns while its changes wait in the log, and our
//! triggers go on logging the columns that they were made for.

use std::sync::Arc;

use crate::catalog::{Column, Table};
use crate::error::Result;
use crate::sqlite::Sqlite;
use crate::syntax::tokens;
use crate::value::{Datum, DatumRef};

/// Where a column's value comes from.
pub enum Origin {
    /// This place among the logged values.
    Logged(usize),
    /// The column is newer than the triggers, so rows had its default.
    Unlogged(Datum),
}

#[derive(Clone, Copy)]
pub struct Layouts<'a>(pub &'a Sqlite);

impl Layouts<'_> {
    pub fn tables(self) -> Result<Vec<String>> {
        self.0.rows("select distinct name from main.ariel_layout", &[], |row| {
            Ok(row.column(0).to_text())
        })
    }

    /// None, if no rule named the table then.
    pub fn names(self, table: &str) -> Result<Vec<String>> {
        let select = "select field from main.ariel_layout where name = ?1 order by place";
        self.0.rows(select, &[DatumRef::str(table)], |row| Ok(row.column(0).to_text()))
    }

    /// Records these tables as they are, and forgets all others but the `spared`.
    pub fn record(self, tables: &[Arc<Table>], spared: impl Fn(&str) -> bool) -> Result<()> {
        for name in self.tables()? {
            if !spared(&name) && !tables.iter().any(|table| table.name.eq_ignore_ascii_case(&name))
            {
                self.forget(&name)?;
            }
        }
        for table in tables {
            let names = table.columns.iter().map(|column| &column.name);
            if names.clone().eq(&self.names(&table.name)?) {
                continue;
            }
            self.forget(&table.name)?;
            for (place, name) in (1..).zip(names) {
                let row =
                    [DatumRef::str(&table.name), DatumRef::Integer(place), DatumRef::str(name)];
                self.0.execute("insert into main.ariel_layout values (?1, ?2, ?3)", &row)?;
            }
        }
        Ok(())
    }

    fn forget(self, table: &str) -> Result<()> {
        self.0.execute("delete from main.ariel_layout where name = ?1", &[DatumRef::str(table)])
    }

    /// One for each column that the table has now.
    pub fn origins(self, table: &Table) -> Result<Vec<Origin>> {
        let logged = self.names(&table.name)?;
        let is_gone = |name: &String| {
            !table.columns.iter().any(|column| column.name.eq_ignore_ascii_case(name))
        };
        let mut origins = Vec::new();
        for (index, column) in table.columns.iter().enumerate() {
            origins.push(
                match logged.iter().position(|name| name.eq_ignore_ascii_case(&column.name)) {
                    Some(place) => Origin::Logged(place),
                    // It has been renamed.
                    None if logged.get(index).is_some_and(is_gone) => Origin::Logged(index),
                    None => Origin::Unlogged(self.default_of(table, column)?),
                },
            );
        }
        Ok(origins)
    }

    /// NULL unless it is a literal, as that of an added column is.
    pub(super) fn default_of(self, table: &Table, column: &Column) -> Result<Datum> {
        let select = "select dflt_value from pragma_table_xinfo(?1, 'main') where name = ?2";
        let default =
            self.0.value(select, &[DatumRef::str(&table.name), DatumRef::str(&column.name)])?;
        let text = default.view().to_text();
        let is_clock = text.to_ascii_lowercase().starts_with("current_");
        if default.is_null() || is_clock || tokens(&text).count() > 2 {
            return Ok(Datum::Null);
        }
        match self.0.sql(&format!("select {text}")).value(&[]) {
            Err(error) if !error.is_transient() => Ok(Datum::Null),
            value => value,
        }
    }
}
