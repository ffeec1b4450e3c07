//! Virtual tables through which SQLite reads rows that we hold.
//!
//! A real table would hide one. But SQLite reserves names like theirs, and only this connection
//! writes the schema that qualifies them.

use std::rc::Rc;

use xxhash_rust::xxh3::xxh3_64;

use super::{Extent, MatchRows, Sqlite, raw};
use crate::error::Result;
use crate::value::Row;

/// The definition of such a table. Its name follows from that, and so is the same on every connection.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ShownTable {
    /// Qualified, for SQL.
    pub name: String,
    columns: String,
    /// Set if it shows [`Sqlite::matches`]. Any other is empty except while it is lent rows.
    matches: Option<Extent>,
}

/// Empties its table when it is dropped.
pub struct Showing(Rc<MatchRows>);

const SCHEMA: &str = "temp.";

impl ShownTable {
    /// A table with these column definitions. Those that one statement reads need different numbers.
    pub fn new(columns: String, number: usize) -> Self {
        Self::named(&format!("rows_{number}"), columns, None)
    }

    /// A table whose columns are `c0`, `c1` and so on, with no affinity.
    pub fn plain(width: usize) -> Self {
        let columns: Vec<_> = (0..width.max(1)).map(|index| format!("c{index}")).collect();
        Self::new(columns.join(", "), 0)
    }

    /// A table of the matches of the firing under way.
    pub fn of_matches(columns: String, extent: Extent) -> Self {
        Self::named(if extent == Extent::All { "pnode" } else { "match" }, columns, Some(extent))
    }

    fn named(kind: &str, columns: String, matches: Option<Extent>) -> Self {
        let name = format!("{SCHEMA}sqlite_ariel_{kind}_{:x}", xxh3_64(columns.as_bytes()));
        Self { name, columns, matches }
    }
}

impl Sqlite {
    /// Gives this connection the table, unless it has it. No schema changes.
    pub fn create_shown_table(&self, table: &ShownTable) -> Result<()> {
        let mut tables = self.shown_tables.borrow_mut();
        if !tables.contains_key(&table.name) {
            let rows = table.matches.map_or_else(Rc::default, |_| Rc::clone(&self.matches));
            let (name, extent) =
                (&table.name[SCHEMA.len()..], table.matches.unwrap_or(Extent::All));
            raw::create_match_table(
                &self.connection,
                name,
                &table.columns,
                Rc::clone(&rows),
                extent,
            )?;
            tables.insert(table.name.clone(), rows);
        }
        Ok(())
    }

    /// Lends rows to a table that has been created. A row's rowid is its place among them, from 1.
    pub fn show(&self, table: &ShownTable, rows: Vec<Row>) -> Showing {
        let shown = Rc::clone(&self.shown_tables.borrow()[&table.name]);
        shown.rows.replace(rows);
        Showing(shown)
    }
}

impl Drop for Showing {
    fn drop(&mut self) {
        self.0.rows.take();
    }
}
