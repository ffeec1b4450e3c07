//! Finds the columns that other programs have given new names.

use super::{Layouts, Trigger};
use crate::catalog::Table;
use crate::error::Result;
use crate::sqlite::Sqlite;
use crate::syntax::quote;

/// A column whose values are now under another name.
#[derive(Clone, Debug, PartialEq)]
pub struct MovedColumn {
    pub from: String,
    pub to: String,
}

/// Since Ariel last made sure of its triggers. `anchor` is the table's, if it still has one.
pub fn moved_columns(
    sqlite: &Sqlite,
    table: &Table,
    anchor: Option<&Trigger>,
) -> Result<Vec<MovedColumn>> {
    match anchor {
        Some(anchor) => Ok(anchor.renamed_columns()),
        None => moved_by_rebuild(sqlite, table),
    }
}

/// A rebuild leaves no record of what it copied where. A column has plainly moved if a new name has
/// its place and holds values, while its own name holds nothing but the default.
fn moved_by_rebuild(sqlite: &Sqlite, table: &Table) -> Result<Vec<MovedColumn>> {
    let layouts = Layouts(sqlite);
    let former = layouts.names(&table.name)?;
    let has_values = |index: usize| -> Result<bool> {
        let column = &table.columns[index];
        let select = format!(
            "select 1 from {} where {} is not ?1 limit 1",
            table.qualified(),
            quote(&column.name)
        );
        let default = layouts.default_of(table, column)?;
        Ok(!sqlite.sql(&select).value(&[default.view()])?.is_null())
    };
    let mut moved = Vec::new();
    for (place, (old, column)) in former.iter().zip(&table.columns).enumerate() {
        if !former.iter().any(|name| name.eq_ignore_ascii_case(&column.name))
            && let Some(namesake) = table.column_index(old)
            && has_values(place)?
            && !has_values(namesake)?
        {
            moved.push(MovedColumn { from: old.clone(), to: column.name.clone() });
        }
    }
    Ok(moved)
}
