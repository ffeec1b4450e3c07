//! Guesses at a table's size, without reading it.

use std::sync::Arc;

use super::Table;
use crate::error::Result;
use crate::sqlite::Sqlite;
use crate::syntax::quote;
use crate::value::DatumRef;

/// What `analyze` found, if it has been run on the table.
pub fn analyzed_rows(sqlite: &Sqlite, table: &Table) -> Option<i64> {
    let select = "select max(cast(stat as integer)) from main.sqlite_stat1 where tbl = ?1";
    sqlite.has_table("sqlite_stat1").ok().filter(|is_there| *is_there)?;
    sqlite.value(select, &[DatumRef::str(&table.name)]).ok()?.as_integer()
}

/// [`analyzed_rows`], or else [`room_for_rows`]. The table may have grown since it was analysed, and its
/// rowids may have gaps, so neither is trusted far against the other.
pub fn guess_rows(sqlite: &Sqlite, table: &Table) -> Option<f64> {
    const MOST_GAPS: f64 = 16.0;
    let room = room_for_rows(sqlite, table);
    let analyzed = analyzed_rows(sqlite, table).map(|rows| rows as f64);
    analyzed.map(|rows| rows.max(room.unwrap_or(0.0) / MOST_GAPS)).or(room)
}

/// The span of the rowids, as far as the file has room for it.
fn room_for_rows(sqlite: &Sqlite, table: &Table) -> Option<f64> {
    let span = rowid_span(sqlite, table).ok()??;
    /// As many rows as a usual page can hold.
    const ROWS_IN_A_PAGE: f64 = 400.0;
    // SQLite prepares a pragma each time that it runs.
    let pages = || sqlite.value("pragma main.page_count", &[]).ok()?.as_float();
    Some(if span <= ROWS_IN_A_PAGE { span } else { span.min(pages()? * ROWS_IN_A_PAGE) })
}

/// The sum of [`guess_rows`], unless the size of one of the tables is unknown.
pub fn guess_total_rows(sqlite: &Sqlite, tables: &[&Arc<Table>]) -> Option<f64> {
    tables.iter().map(|table| guess_rows(sqlite, table)).sum()
}

/// How many rows there is room for from the least rowid to the greatest, if the table has rowids.
pub fn rowid_span(sqlite: &Sqlite, table: &Table) -> Result<Option<f64>> {
    let Some(rowid) = table.name_at(0).map(quote) else { return Ok(None) };
    let from = table.qualified();
    let span = sqlite.sql(&format!(
        "select ifnull((select max({rowid}) from {from}) - (select min({rowid}) from {from}) + 1, 0)"
    ));
    sqlite.keep_prepared(&span);
    Ok(span.value(&[])?.as_float())
}
