//! Which tables and columns some live query reads.

use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64;

/// Stands for a table's name, in every process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct TableKey(pub(super) u64);

/// A place in a [`Wanted`].
#[derive(Clone, Copy)]
pub struct Slot(pub usize);

/// A set by hash, which may hold more than was put in. Each slot is a byte, so that connections can
/// add to the one in the log without a lock.
pub struct Wanted(pub Box<[u8; Self::SLOTS]>);

impl TableKey {
    pub fn of(name: &[u8]) -> Self {
        let mut name = SmallVec::<[u8; 64]>::from_slice(name);
        name.make_ascii_lowercase();
        Self(xxh3_64(&name))
    }

    pub(super) fn slot(self) -> Slot {
        Slot(self.0 as usize % Wanted::SLOTS)
    }

    pub(super) fn slot_of(self, column: usize) -> Slot {
        // An odd stride reaches every slot.
        let stride = ((self.0 >> 32) as usize % Wanted::SLOTS) | 1;
        Slot((self.slot().0 + stride * (column + 1)) % Wanted::SLOTS)
    }
}

impl Default for Wanted {
    fn default() -> Self {
        Self(Box::new([0; Self::SLOTS]))
    }
}

impl Wanted {
    pub const SLOTS: usize = 1024;

    pub fn has(&self, Slot(slot): Slot) -> bool {
        self.0[slot] != 0
    }

    /// Says whether that is news.
    pub fn add(&mut self, Slot(slot): Slot) -> bool {
        std::mem::replace(&mut self.0[slot], 1) == 0
    }

    pub fn include(&mut self, other: &Self) {
        self.0.iter_mut().zip(other.0.iter()).for_each(|(own, other)| *own |= other);
    }

    pub fn slots(&self) -> impl Iterator<Item = Slot> {
        (0..Self::SLOTS).map(Slot).filter(|slot| self.has(*slot))
    }
}
