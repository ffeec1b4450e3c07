//! Tables through which SQLite reads rows that we hold.

use std::hash::{Hash, Hasher};
use std::rc::Rc;

use super::{Extent, MatchRows, Sqlite, raw};
use crate::error::Result;
use crate::value::Row;

/// A virtual table that is empty except while [`Self::show`] lends it rows.
pub struct ShownTable {
    /// Qualified, for SQL.
    pub name: String,
    rows: Rc<MatchRows>,
}

/// Empties its table when it is dropped.
pub struct Showing<'a>(&'a ShownTable);

/// What tells shown tables apart.
#[derive(PartialEq, Eq, Hash)]
pub(super) struct Shape {
    columns: String,
    number: usize,
}

impl Sqlite {
    /// A table with these column definitions. Those that one statement reads need different numbers.
    pub fn shown_table(&self, columns: String, number: usize) -> Result<Rc<ShownTable>> {
        let mut tables = self.shown_tables.borrow_mut();
        let shape = Shape { columns, number };
        if let Some(table) = tables.get(&shape) {
            return Ok(Rc::clone(table));
        }
        let name = format!("sqlite_ariel_rows_{}", tables.len() + 1);
        let rows = Rc::<MatchRows>::default();
        let shared = Rc::clone(&rows);
        raw::create_match_table(&self.connection, &name, &shape.columns, shared, Extent::All)?;
        let table = Rc::new(ShownTable { name: format!("temp.{name}"), rows });
        tables.insert(shape, Rc::clone(&table));
        Ok(table)
    }

    /// A table whose columns are `c0`, `c1` and so on, with no affinity.
    pub fn plain_shown_table(&self, width: usize) -> Result<Rc<ShownTable>> {
        let columns: Vec<_> = (0..width.max(1)).map(|index| format!("c{index}")).collect();
        self.shown_table(columns.join(", "), 0)
    }
}

impl ShownTable {
    /// A row's rowid is its place among these, from 1.
    pub fn show(&self, rows: Vec<Row>) -> Showing<'_> {
        self.rows.rows.replace(rows);
        Showing(self)
    }
}

impl Drop for Showing<'_> {
    fn drop(&mut self) {
        self.0.rows.rows.take();
    }
}

impl PartialEq for ShownTable {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for ShownTable {}

impl Hash for ShownTable {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl std::fmt::Debug for ShownTable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.name)
    }
}
