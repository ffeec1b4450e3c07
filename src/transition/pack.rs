//! Makes a [`Row`] of one version of a changing row.

use crate::catalog::{Table, Usage};
use crate::error::Result;
use crate::limits::ByteLimit;
#[cfg(feature = "bundled")]
use crate::sqlite::InPlace;
use crate::sqlite::{RowChange, Version};
use crate::value::{DatumRef, Row};

/// What is kept of the values that no rule reads.
#[derive(Clone, Copy, PartialEq)]
pub enum Unread {
    Nothing,
    /// Enough to tell whether they have changed.
    Condensed,
    Whole,
}

pub struct Packer<'a> {
    pub table: &'a Table,
    pub usage: &'a Usage,
    pub change: &'a RowChange,
    pub unread: Unread,
    pub byte_limit: &'a ByteLimit,
}

impl Packer<'_> {
    pub fn pack(&self, version: Version) -> Result<Row> {
        #[cfg(feature = "bundled")]
        if let Some(row) = self.pack_in_place(version) {
            debug_assert_eq!(Some(&row), self.pack_copy(version).ok().as_ref());
            return Ok(row);
        }
        #[cfg(feature = "bundled")]
        if let Some(row) = self.pack_before_zeros(version) {
            return Ok(row);
        }
        self.pack_copy(version)
    }

    /// Whether an update leaves the rowid, and every column that a rule reads, as it was.
    pub fn keeps_read_columns(&self) -> bool {
        let read = |version| self.pack_values(version, |column| self.change.value(column, version));
        self.change.old_rowid == self.change.new_rowid
            && matches!([Version::Old, Version::New].map(read), [Ok(old), Ok(new)] if old == new)
    }

    /// Packs an inserted row that ends in zeroblobs which no rule reads. SQLite writes those without
    /// holding them in memory, and asking it for any value of the row would expand them.
    #[cfg(feature = "bundled")]
    #[inline(never)]
    fn pack_before_zeros(&self, version: Version) -> Option<Row> {
        let record = self.change.record_before_zeros().filter(|_| self.unread != Unread::Whole)?;
        let mut zeros = Vec::new();
        let row = self.pack_values(version, |column| {
            let is_read = self.usage.reads(column);
            match record.clone().value_before_zeros(column) {
                Some(Ok(value)) if !is_read || self.byte_limit.check_value(value).is_ok() => {
                    Ok(value)
                }
                Some(Err(length)) if !is_read => {
                    zeros.push((column, length));
                    Ok(DatumRef::Null)
                }
                _ => Err(()),
            }
        });
        let condense = |row: Row, (column, length)| row.with_condensed_zeros(column + 1, length);
        Some(zeros.into_iter().fold(row.ok()?, condense))
    }

    /// The way that serves every row.
    #[inline(never)]
    fn pack_copy(&self, version: Version) -> Result<Row> {
        self.pack_values(version, |column| {
            let value = self.change.value(column, version)?;
            if self.unread == Unread::Whole || self.usage.reads(column) {
                self.byte_limit.check_value(value)?;
            }
            Ok(value)
        })
    }

    #[cfg(feature = "bundled")]
    #[inline(always)]
    fn pack_in_place(&self, version: Version) -> Option<Row> {
        let checked = |value| match value {
            Some(DatumRef::Text(bytes) | DatumRef::Blob(bytes))
                if bytes.len() > self.byte_limit.largest_value() =>
            {
                Err(())
            }
            value => value.ok_or(()),
        };
        let row = match self.change.in_place(version, self.table.columns.len())? {
            InPlace::Record(mut record) => self.pack_values(
                version,
                #[inline(always)]
                |column| checked(record.value(column)),
            ),
            InPlace::Registers(registers) => self.pack_values(
                version,
                #[inline(always)]
                |column| checked(registers.value(column)),
            ),
        };
        row.ok()
    }

    #[inline(always)]
    fn pack_values<'v, E>(
        &self,
        version: Version,
        mut value: impl FnMut(usize) -> Result<DatumRef<'v>, E>,
    ) -> Result<Row, E> {
        let Self { table, usage, change, unread, .. } = *self;
        let rowid = if version == Version::Old { change.old_rowid } else { change.new_rowid };
        table.try_row(
            rowid,
            table.columns.len(),
            (unread != Unread::Whole).then_some(usage),
            #[inline(always)]
            |index| {
                let is_wanted = unread != Unread::Nothing || usage.reads(index);
                if is_wanted { value(index).map(Some) } else { Ok(None) }
            },
        )
    }
}
