//! The order in which rows change, across tables, which row rules need and Δ-sets do not keep.

use std::rc::Rc;

use super::{Change, EntryId, Watch};
use crate::catalog::Table;
use crate::value::Row;

/// What a change did to its row's unique keys.
pub enum KeyChange {
    /// The row is new, or has the keys that it had.
    Kept,
    /// The row is gone.
    Dropped,
    /// The row, with its new keys.
    Moved(Row),
}

pub struct SequencedChange {
    pub watch: Rc<super::Watch>,
    pub entry: EntryId,
    pub keys: KeyChange,
}

/// Has the order of a table's changes kept for as long as it lives.
pub struct Sequenced(Rc<Watch>);

impl KeyChange {
    #[inline]
    pub fn of(table: &Table, statement: u64, old: Option<&Row>, new: Option<&Row>) -> Self {
        match (old, new) {
            _ if statement == Change::REPLACED => Self::Dropped,
            (Some(_), None) => Self::Dropped,
            (Some(old), Some(new)) if table.keys_differ(old, new) => Self::Moved(new.clone()),
            _ => Self::Kept,
        }
    }
}

impl Sequenced {
    pub fn new(watch: Rc<Watch>) -> Self {
        watch.sequence_readers.update(|readers| readers + 1);
        Self(watch)
    }
}

impl Drop for Sequenced {
    fn drop(&mut self) {
        self.0.sequence_readers.update(|readers| readers - 1);
    }
}
