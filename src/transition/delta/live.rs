//! Finds a Δ-set's entry by the identity of its current row, which is that row's field 0.

use std::hash::{BuildHasher, Hasher};

use hashbrown::{DefaultHashBuilder, HashTable};

use super::{Entry, EntryId};

/// So many entries are searched one by one.
const FEW: usize = 4;

/// New entries are added when it is next searched, as most appended rows are never looked for.
#[derive(Default)]
pub struct Live {
    ids: HashTable<Hashed>,
    hasher: DefaultHashBuilder,
    /// How many entries it covers.
    covered: usize,
}

/// With its hash, so that growing the table reads no row.
struct Hashed {
    id: EntryId,
    hash: u32,
}

/// The table takes a place from the low bits, and a tag from the high ones.
fn widened(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

#[inline]
fn has_identity(entry: &Entry, identity: &[u8]) -> bool {
    entry.current.as_ref().is_some_and(|row| row.starts_with(identity))
}

impl Live {
    #[inline]
    pub fn find(&mut self, entries: &[Entry], identity: &[u8]) -> Option<EntryId> {
        if entries.len() > FEW {
            return self.look_up(entries, identity, false);
        }
        let index = entries.iter().position(|entry| has_identity(entry, identity))?;
        Some(EntryId(index as u32))
    }

    /// As [`Self::find`], for an entry that is about to lose its row.
    #[inline]
    pub fn remove(&mut self, entries: &[Entry], identity: &[u8]) -> Option<EntryId> {
        match entries.len() > FEW {
            true => self.look_up(entries, identity, true),
            false => self.find(entries, identity),
        }
    }

    /// After an entry has been given a row again.
    #[inline]
    pub fn restore(&mut self, entries: &[Entry], id: EntryId) {
        if (id.0 as usize) < self.covered {
            self.insert(entries, id);
        }
    }

    #[inline]
    pub fn clear(&mut self) {
        if std::mem::take(&mut self.covered) > 0 {
            self.ids.clear();
        }
    }

    #[inline]
    fn hash(&self, identity: &[u8]) -> u32 {
        let mut hasher = self.hasher.build_hasher();
        hasher.write(identity);
        hasher.finish() as u32
    }

    fn insert(&mut self, entries: &[Entry], id: EntryId) {
        if let Some(row) = &entries[id.0 as usize].current {
            let hash = self.hash(row.field(0));
            self.ids.insert_unique(widened(hash), Hashed { id, hash }, |other| widened(other.hash));
        }
    }

    fn look_up(&mut self, entries: &[Entry], identity: &[u8], removes: bool) -> Option<EntryId> {
        if self.covered < entries.len() {
            self.ids.reserve(entries.len() - self.covered, |other| widened(other.hash));
            for index in std::mem::replace(&mut self.covered, entries.len())..entries.len() {
                self.insert(entries, EntryId(index as u32));
            }
        }
        let is_it = |other: &Hashed| has_identity(&entries[other.id.0 as usize], identity);
        let found = self.ids.find_entry(widened(self.hash(identity)), is_it).ok()?;
        Some(if removes { found.remove().0.id } else { found.get().id })
    }
}
