//! The transaction's changes, kept for deferred rules.

use std::sync::Arc;

use super::delta::{ENTRY_BYTES, heap_bytes};
use crate::catalog::Table;
use crate::error::{Error, Result};
use crate::value::Row;

/// One change to one row.
#[derive(Clone)]
pub struct Change {
    /// The table, in the shape that the rows have.
    pub table: Arc<Table>,
    pub statement: u64,
    pub old: Option<Row>,
    pub new: Option<Row>,
}

impl Change {
    /// In place of a statement's number: this is all that has become of a row which no other
    /// change is about.
    pub const NET: u64 = u64::MAX;
    /// The same, where `replace` has removed the row. Row rules hear only that.
    pub const REPLACED: u64 = u64::MAX - 1;
    /// It changes nothing, and stands where they are to hear the new row's insert.
    pub const PUT_BACK: u64 = u64::MAX - 2;

    /// The second half of one that is [`Self::REPLACED`].
    pub fn put_back(&self) -> Self {
        Self { statement: Self::PUT_BACK, old: self.new.clone(), ..self.clone() }
    }

    /// Fails if it gives an event a time that is none, so that no rule can hear it.
    pub fn check_time(&self) -> Result<()> {
        let (Some(event), Some(new)) = (&self.table.event, &self.new) else { return Ok(()) };
        let column = &self.table.columns[event.column];
        let time = new.get(column.position);
        let is_set = match &self.old {
            Some(old) => old.field(column.position) != new.field(column.position),
            // It is about to be stamped.
            None => !time.is_null(),
        };
        match is_set.then(|| crate::time::parse(time)) {
            Some(Err(error)) => {
                Err(Error::value(format!("{}.{}: {error}", self.table.name, column.name)))
            }
            _ => Ok(()),
        }
    }
}

#[derive(Clone)]
pub enum Logged {
    Change(Change),
    /// A deferred rule became active here.
    Activated {
        rule: Arc<str>,
        /// Whether it is to be tested against the rows that exist.
        tests_all: bool,
    },
}

/// Entries stay until the transaction ends, so a rollback can bring used-up events back.
#[derive(Default)]
pub struct Log {
    entries: Vec<Logged>,
    read: usize,
    bytes: usize,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct LogMark {
    length: usize,
    read: usize,
    bytes: usize,
}

impl Log {
    pub fn push(&mut self, entry: Logged) {
        if let Logged::Change(Change { old, new, .. }) = &entry {
            self.bytes += ENTRY_BYTES + heap_bytes(old.as_ref()) + heap_bytes(new.as_ref());
        }
        self.entries.push(entry);
    }

    /// The memory that it holds, estimated.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn has_unread(&self) -> bool {
        self.read < self.entries.len()
    }

    pub fn unread(&self) -> &[Logged] {
        &self.entries[self.read..]
    }

    /// The entries that have come after a mark, read or not.
    pub fn since(&self, mark: LogMark) -> &[Logged] {
        &self.entries[mark.length..]
    }

    pub fn read_next(&mut self) -> Option<Logged> {
        let entry = self.entries.get(self.read)?.clone();
        self.read += 1;
        Some(entry)
    }

    /// Passes over the unread entries, and has these read in their place.
    pub fn supersede(&mut self, entries: Vec<Logged>) {
        self.read = self.entries.len();
        for entry in entries {
            self.push(entry);
        }
    }

    pub fn mark(&self) -> LogMark {
        LogMark { length: self.entries.len(), read: self.read, bytes: self.bytes }
    }

    pub fn rewind(&mut self, mark: LogMark) {
        debug_assert!(mark.length <= self.entries.len(), "a mark is from this transaction's past");
        self.entries.truncate(mark.length);
        self.read = mark.read;
        self.bytes = mark.bytes;
    }
}
