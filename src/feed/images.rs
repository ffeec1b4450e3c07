//! The before-images of some commits' rows, as bytes that other processes can read.
//!
//! An entry is its [`Kind`], a table's key, a length of four bytes, and a packed row of that length.

use hashbrown::HashMap;

use super::TableKey;
use crate::value::Row;

/// Past this a follower that has not taken them has a gap.
const MOST_PENDING_BYTES: usize = 32 << 20;

#[derive(Clone, Copy)]
enum Kind {
    /// The row was as it says.
    Existed = 0,
    /// No row had its key.
    Absent = 1,
    /// The table has changed in ways that are not recorded. It has no row.
    Unrecorded = 2,
    /// So may any table have. Nothing follows it.
    Gap = 3,
}

/// The earlier come first.
#[derive(Default)]
pub struct Images(Vec<u8>);

pub struct Image {
    /// Whether there was such a row. If not, it only gives a key.
    pub existed: bool,
    /// The rowid, and then each column's value or a stand-in.
    pub row: Row,
}

pub enum TableChanges {
    Recorded(Vec<Image>),
    Unrecorded,
}

pub type Changes = HashMap<TableKey, TableChanges>;

impl Images {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub(super) fn is_gap(&self) -> bool {
        self.0.first() == Some(&(Kind::Gap as u8))
    }

    pub(super) fn push(&mut self, table: TableKey, Image { existed, row }: &Image) {
        self.push_entry(if *existed { Kind::Existed } else { Kind::Absent }, table, row.bytes());
    }

    pub(super) fn lose(&mut self, table: TableKey) {
        self.push_entry(Kind::Unrecorded, table, &[]);
    }

    pub(super) fn lose_all(&mut self) {
        self.0 = vec![Kind::Gap as u8];
    }

    fn push_entry(&mut self, kind: Kind, TableKey(table): TableKey, row: &[u8]) {
        self.0.push(kind as u8);
        self.0.extend(table.to_le_bytes());
        self.0.extend((row.len() as u32).to_le_bytes());
        self.0.extend_from_slice(row);
    }

    /// Adds those of a later commit.
    pub(super) fn append(&mut self, later: &[u8]) {
        if self.0.len() + later.len() > MOST_PENDING_BYTES {
            self.lose_all();
        } else if !self.is_gap() {
            self.0.extend_from_slice(later);
        }
    }

    /// By table. `None` if there is a gap.
    pub fn changes(&self) -> Option<Changes> {
        let mut changes = Changes::new();
        let mut rest = self.bytes();
        while let Some((&kind, entry)) = rest.split_first() {
            if kind >= Kind::Gap as u8 {
                return None;
            }
            let (table, entry) = entry.split_first_chunk()?;
            let (length, entry) = entry.split_first_chunk()?;
            let (row, later) = entry.split_at_checked(u32::from_le_bytes(*length) as usize)?;
            let table = TableKey(u64::from_le_bytes(*table));
            let known = changes.entry(table).or_insert(TableChanges::Recorded(Vec::new()));
            if kind == Kind::Unrecorded as u8 {
                *known = TableChanges::Unrecorded;
            } else if let TableChanges::Recorded(images) = known {
                let existed = kind == Kind::Existed as u8;
                images.push(Image { existed, row: Row::from_bytes(row)? });
            }
            rest = later;
        }
        Some(changes)
    }
}
