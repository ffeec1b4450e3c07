//! Guesses at a table's size, without reading it.

use std::sync::Arc;

use super::Table;
use crate::error::Result;
use crate::sqlite::Sqlite;
use crate::syntax::quote;
use crate::value::{Datum, DatumRef};

/// What `analyze` found, or else the span of the rowids, as far as the file has room for it.
pub fn guess_rows(sqlite: &Sqlite, table: &Table) -> Option<f64> {
    let analyzed = "select max(cast(stat as integer)) from main.sqlite_stat1 where tbl = ?1";
    if let Ok(Datum::Integer(rows)) = sqlite.value(analyzed, &[DatumRef::str(&table.name)]) {
        return Some(rows as f64);
    }
    let span = rowid_span(sqlite, table).ok()??;
    let pages = sqlite.value("pragma main.page_count", &[]).ok()?.as_float()?;
    /// As many rows as a usual page can hold.
    const ROWS_IN_A_PAGE: f64 = 400.0;
    Some(span.min(pages * ROWS_IN_A_PAGE))
}

/// The sum of [`guess_rows`], unless the size of one of the tables is unknown.
pub fn guess_total_rows(sqlite: &Sqlite, tables: &[&Arc<Table>]) -> Option<f64> {
    tables.iter().map(|table| guess_rows(sqlite, table)).sum()
}

/// How many rows there is room for from the least rowid to the greatest, if the table has rowids.
pub fn rowid_span(sqlite: &Sqlite, table: &Table) -> Result<Option<f64>> {
    let Some(rowid) = table.name_at(0).map(quote) else { return Ok(None) };
    let end = |function| format!("(select {function}({rowid}) from {})", table.qualified());
    let span = sqlite.sql(&format!("select ifnull({} - {} + 1, 0)", end("max"), end("min")));
    sqlite.keep_prepared(&span);
    Ok(span.value(&[])?.as_float())
}
