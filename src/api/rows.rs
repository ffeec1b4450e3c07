//! The rows that a statement gives.

use rusqlite::types::{FromSql, ValueRef};

use crate::error::Result;
use crate::report::convert;
use crate::session::result_column;
use crate::sqlite::Prepared;
use crate::value;

/// Rows that were all produced before the first is read.
pub struct Buffer {
    pub names: Vec<String>,
    pub rows: Vec<value::Row>,
}

/// The rows of one run of a statement. Dropping it ends the run.
pub struct Rows<'stmt>(Source<'stmt>);

enum Source<'stmt> {
    Streamed(&'stmt mut Prepared),
    Buffered { buffer: Buffer, next: usize },
    Finished,
}

/// One result row.
pub struct Row<'rows>(Cells<'rows>);

enum Cells<'rows> {
    Streamed(&'rows Prepared),
    Buffered { names: &'rows [String], row: &'rows value::Row },
    Live { names: &'rows [String], row: &'rows value::ResultRow },
}

/// A column's number, from 0, or its name.
pub trait ColumnIndex: rusqlite::RowIndex {
    #[doc(hidden)]
    fn within(self, row: &Row<'_>) -> rusqlite::Result<usize>;
}

impl ColumnIndex for usize {
    #[inline]
    fn within(self, row: &Row<'_>) -> rusqlite::Result<usize> {
        if self < row.width() { Ok(self) } else { Err(rusqlite::Error::InvalidColumnIndex(self)) }
    }
}

impl ColumnIndex for &str {
    fn within(self, row: &Row<'_>) -> rusqlite::Result<usize> {
        let index =
            (0..row.width()).find(|index| row.name(*index).eq_ignore_ascii_case(self.as_bytes()));
        index.ok_or_else(|| rusqlite::Error::InvalidColumnName(self.to_owned()))
    }
}

impl Drop for Rows<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Source::Streamed(statement) = &mut self.0 {
            statement.reset();
        }
    }
}

impl<'stmt> Rows<'stmt> {
    #[inline]
    pub(super) fn streamed(statement: &'stmt mut Prepared) -> Self {
        Self(Source::Streamed(statement))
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
        if let Source::Streamed(statement) = &mut self.0 {
            let stepped = statement.step();
            if !matches!(stepped, Ok(true)) {
                self.0 = Source::Finished;
                stepped?;
            }
        }
        Ok(match &mut self.0 {
            Source::Finished => None,
            Source::Streamed(statement) => Some(Row(Cells::Streamed(statement))),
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

impl<'rows> Row<'rows> {
    pub(super) fn live(names: &'rows [String], row: &'rows value::ResultRow) -> Self {
        Self(Cells::Live { names, row })
    }
    /// A column's value, as a `T`.
    ///
    /// # Errors
    /// If there is no such column, or its value is not a `T`.
    #[inline]
    pub fn get<I: ColumnIndex, T: FromSql>(&self, column: I) -> Result<T> {
        let index = column.within(self)?;
        let value = self.value(index);
        // The name is looked up only for an error.
        T::column_result(value)
            .or_else(|_| convert(value, index, &String::from_utf8_lossy(self.name(index))))
    }

    /// A column's value, without copying it.
    ///
    /// # Errors
    /// If there is no such column.
    #[inline]
    pub fn get_ref(&self, column: impl ColumnIndex) -> Result<ValueRef<'_>> {
        Ok(self.value(column.within(self)?))
    }

    /// Borrows every column's value, in order.
    pub fn values(&self) -> impl ExactSizeIterator<Item = ValueRef<'_>> {
        (0..self.width()).map(|index| self.value(index))
    }

    #[inline]
    fn width(&self) -> usize {
        match self.0 {
            Cells::Streamed(statement) => statement.column_count(),
            Cells::Buffered { names, .. } | Cells::Live { names, .. } => names.len(),
        }
    }

    fn name(&self, index: usize) -> &[u8] {
        match self.0 {
            Cells::Streamed(statement) => statement.column_name(index),
            Cells::Buffered { names, .. } | Cells::Live { names, .. } => names[index].as_bytes(),
        }
    }

    #[inline]
    fn value(&self, index: usize) -> ValueRef<'_> {
        match self.0 {
            Cells::Streamed(statement) => statement.column(index).to_value_ref(),
            Cells::Buffered { row, .. } => result_column(row, index).to_value_ref(),
            Cells::Live { row, .. } => row.get(index).to_value_ref(),
        }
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
