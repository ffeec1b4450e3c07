//! Bounds a live query's result, which grows with the tables whatever the application does.

use crate::error::{Error, Result};
use crate::limits::ByteLimit;
use crate::value::ResultRow;

/// A result is held up to so many times over while it is worked out and compared.
const COPIES: usize = 4;

/// What a row takes besides its values, with its places in the result's order and in a comparison.
const ROW_BYTES: usize = 96;

/// The memory that some rows of a result take.
#[derive(Clone, Copy, Default)]
pub struct Size(usize);

impl Size {
    /// Fails if a result cannot be so large.
    pub fn plus<'a>(
        self,
        rows: impl IntoIterator<Item = &'a ResultRow>,
        limit: &ByteLimit,
    ) -> Result<Self> {
        let (bytes, most) = (self.0 + Self::of(rows).0, limit.get() / COPIES);
        match bytes > most {
            true => Err(Error::limit(format!(
                "the result of a live query is past the limit of {most} bytes: give the query a \"limit\" \
                 (\"set limit bytes\" changes it)"
            ))),
            false => Ok(Self(bytes)),
        }
    }

    pub fn minus<'a>(self, rows: impl IntoIterator<Item = &'a ResultRow>) -> Self {
        Self(self.0 - Self::of(rows).0)
    }

    pub fn of<'a>(rows: impl IntoIterator<Item = &'a ResultRow>) -> Self {
        Self(rows.into_iter().map(|row| ROW_BYTES + row.bytes().len()).sum())
    }
}
