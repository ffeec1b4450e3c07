//! Makes a [`Row`] of one version of a changing row.

use crate::catalog::Table;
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
        self.pack_copy(version)
    }

    /// The way that serves every row.
    #[inline(never)]
    fn pack_copy(&self, version: Version) -> Result<Row> {
        self.pack_values(version, |column, is_copied| {
            let value = self.change.value(column, version)?;
            if is_copied {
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
                |column, _| checked(record.value(column)),
            ),
            InPlace::Registers(registers) => self.pack_values(
                version,
                #[inline(always)]
                |column, _| checked(registers.value(column)),
            ),
        };
        row.ok()
    }

    /// `value` gives a column's, and is told whether all of it is copied.
    #[inline(always)]
    fn pack_values<'v, E>(
        &self,
        version: Version,
        mut value: impl FnMut(usize, bool) -> Result<DatumRef<'v>, E>,
    ) -> Result<Row, E> {
        let Self { table, change, unread, .. } = *self;
        let rowid = if version == Version::Old { change.old_rowid } else { change.new_rowid };
        let keeps_all = unread == Unread::Whole;
        table.try_row(
            rowid,
            table.columns.len(),
            keeps_all,
            #[inline(always)]
            |index| {
                let is_copied = keeps_all || table.columns[index].read.get();
                let is_wanted = is_copied || unread == Unread::Condensed;
                if is_wanted { value(index, is_copied).map(Some) } else { Ok(None) }
            },
        )
    }
}
