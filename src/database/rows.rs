//! The rows that a statement gives.

use rusqlite::types::{FromSql, ValueRef};

use crate::error::Result;
use crate::report::convert;
use crate::value;

/// Rows that were all produced before the first is read.
pub struct Buffer {
    pub names: Vec<String>,
    pub rows: Vec<value::Row>,
}

/// The rows of one run of a statement. Dropping it ends the run.
pub struct Rows<'stmt>(Source<'stmt>);

enum Source<'stmt> {
    Streamed(rusqlite::Rows<'stmt>),
    Buffered { buffer: Buffer, next: usize },
}

/// One result row.
pub struct Row<'rows>(Cells<'rows>);

enum Cells<'rows> {
    Streamed(&'rows rusqlite::Row<'rows>),
    Buffered { names: &'rows [String], row: &'rows value::Row },
}

/// A column's number, from 0, or its name.
pub trait ColumnIndex: rusqlite::RowIndex {
    #[doc(hidden)]
    fn among(self, names: &[String]) -> rusqlite::Result<usize>;
}

impl ColumnIndex for usize {
    fn among(self, names: &[String]) -> rusqlite::Result<usize> {
        (self < names.len()).then_some(self).ok_or(rusqlite::Error::InvalidColumnIndex(self))
    }
}

impl ColumnIndex for &str {
    fn among(self, names: &[String]) -> rusqlite::Result<usize> {
        let index = names.iter().position(|name| name.eq_ignore_ascii_case(self));
        index.ok_or_else(|| rusqlite::Error::InvalidColumnName(self.to_owned()))
    }
}

impl<'stmt> Rows<'stmt> {
    #[inline]
    pub(super) fn streamed(rows: rusqlite::Rows<'stmt>) -> Self {
        Self(Source::Streamed(rows))
    }

    pub(super) fn buffered(buffer: Buffer) -> Self {
        Self(Source::Buffered { buffer, next: 0 })
    }

    /// The next row, which lasts until this is called again.
    ///
    /// # Errors
    /// If SQLite fails to produce it.
    #[inline]
    #[expect(clippy::should_implement_trait, reason = "a row borrows from this, as in rusqlite")]
    pub fn next(&mut self) -> Result<Option<Row<'_>>> {
        Ok(match &mut self.0 {
            Source::Streamed(rows) => rows.next()?.map(|row| Row(Cells::Streamed(row))),
            Source::Buffered { buffer, next } => {
                *next += 1;
                buffer
                    .rows
                    .get(*next - 1)
                    .map(|row| Row(Cells::Buffered { names: &buffer.names, row }))
            }
        })
    }
}

impl Row<'_> {
    /// A column's value, as a `T`.
    ///
    /// # Errors
    /// If there is no such column, or its value is not a `T`.
    #[inline]
    pub fn get<I: ColumnIndex, T: FromSql>(&self, column: I) -> Result<T> {
        match self.0 {
            Cells::Streamed(row) => Ok(row.get(column)?),
            Cells::Buffered { names, row } => {
                let index = column.among(names)?;
                convert(row.get(index).to_value_ref(), index, &names[index])
            }
        }
    }

    /// A column's value, without copying it.
    ///
    /// # Errors
    /// If there is no such column.
    #[inline]
    pub fn get_ref(&self, column: impl ColumnIndex) -> Result<ValueRef<'_>> {
        Ok(match self.0 {
            Cells::Streamed(row) => row.get_ref(column)?,
            Cells::Buffered { names, row } => row.get(column.among(names)?).to_value_ref(),
        })
    }
}

impl std::fmt::Debug for Rows<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Rows").finish_non_exhaustive()
    }
}

impl std::fmt::Debug for Row<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Row").finish_non_exhaustive()
    }
}
