//! Makes a transaction's before-images, in the pre-update hook. It needs no table's shape.

use hashbrown::HashSet;

use super::wanted::Wanted;
use super::{Image, Images, TableKey};
use crate::sqlite::{Operation, RowChange, Version};
use crate::value::{RowBuilder, Scalar};

/// What one transaction's images may take. A table that passes it is only named as changed.
pub const MOST_BYTES: usize = 2 << 20;

pub struct Recorder {
    pub images: Images,
    wanted: Wanted,
    unrecorded: HashSet<TableKey>,
}

impl Recorder {
    pub fn new(wanted: Wanted) -> Self {
        Self { images: Images::default(), wanted, unrecorded: HashSet::new() }
    }

    #[inline(never)]
    pub fn record(&mut self, table: &[u8], change: &RowChange) {
        let table = TableKey::of(table);
        if self.images.is_gap() || self.unrecorded.contains(&table) {
            return;
        }
        // Each write to a blob would copy its whole row.
        let is_wanted = self.wanted.has(table.slot()) && !change.is_blob_write();
        if !is_wanted || self.record_images(table, change).is_none() {
            self.unrecorded.insert(table);
            self.images.lose(table);
        }
    }

    /// `None` if there is no room.
    fn record_images(&mut self, table: TableKey, change: &RowChange) -> Option<()> {
        // SQLite gives zeros for a table without rowids, whose key is then among the values.
        let may_lack_rowid = change.old_rowid == 0 && change.new_rowid == 0;
        let takes_key = match change.operation {
            Operation::Insert => true,
            Operation::Update => may_lack_rowid || change.old_rowid != change.new_rowid,
            Operation::Delete => false,
        };
        if change.operation != Operation::Insert {
            self.push(table, change, Version::Old, change.column_count())?;
        }
        if takes_key {
            let columns = if may_lack_rowid { change.column_count() } else { 0 };
            self.push(table, change, Version::New, columns)?;
        }
        Some(())
    }

    fn push(
        &mut self,
        table: TableKey,
        change: &RowChange,
        version: Version,
        columns: usize,
    ) -> Option<()> {
        let existed = version == Version::Old;
        let mut room = MOST_BYTES.checked_sub(self.images.bytes().len())?;
        let mut row = RowBuilder::default();
        row.push(Scalar::Integer(if existed { change.old_rowid } else { change.new_rowid }));
        for column in 0..columns {
            let is_wanted = self.wanted.has(table.slot_of(column));
            // A follower that needs a value which is not there takes the table as unrecorded.
            match is_wanted.then(|| change.value(column, version)) {
                Some(Ok(value)) => {
                    if let Scalar::Text(bytes) | Scalar::Blob(bytes) = value {
                        room = room.checked_sub(bytes.len())?;
                    }
                    row.push(value);
                }
                _ => row.push_unread(),
            }
        }
        self.images.push(table, &Image { existed, row: row.finish() });
        Some(())
    }
}
