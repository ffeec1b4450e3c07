//! What has been worked out from some text, kept for the other connections of the process.
//!
//! An application that opens a connection for each request meets the same schema and rules each time.
//! The key is the whole text, never a file's name or version, so an entry cannot be out of date.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::error::Result;

const MOST_ENTRIES: usize = 16;
/// Of all the keys together.
const MOST_BYTES: usize = 8 << 20;

/// Some pieces of text, kept apart.
#[derive(Default, PartialEq)]
pub struct MemoKey(Vec<u8>);

impl MemoKey {
    pub fn push(&mut self, piece: &[u8]) {
        self.0.extend_from_slice(&piece.len().to_le_bytes());
        self.0.extend_from_slice(piece);
    }
}

struct Entry<V> {
    key: MemoKey,
    value: Arc<V>,
}

/// The entries that were used last, the latest first.
pub struct Memo<V>(Mutex<Vec<Entry<V>>>);

/// Locks a cache, which no panic can leave half changed.
pub fn lock<T>(cache: &Mutex<T>) -> MutexGuard<'_, T> {
    cache.lock().unwrap_or_else(PoisonError::into_inner)
}

impl<V> Memo<V> {
    pub const fn new() -> Self {
        Self(Mutex::new(Vec::new()))
    }

    /// The value for `key`. What `make` gives must follow from the key alone.
    pub fn get(&self, key: MemoKey, make: impl FnOnce() -> Result<V>) -> Result<Arc<V>> {
        let mut entries = lock(&self.0);
        if let Some(found) = entries.iter().position(|entry| entry.key == key) {
            entries[..=found].rotate_right(1);
            return Ok(Arc::clone(&entries[0].value));
        }
        drop(entries);
        let value = Arc::new(make()?);
        if key.0.len() <= MOST_BYTES {
            let mut entries = lock(&self.0);
            entries.truncate(MOST_ENTRIES - 1);
            entries.insert(0, Entry { key, value: Arc::clone(&value) });
            let mut bytes = 0;
            entries.retain(|entry| {
                bytes += entry.key.0.len();
                bytes <= MOST_BYTES
            });
        }
        Ok(value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether the memo had these pieces.
    fn recalls(memo: &Memo<()>, pieces: &[&[u8]]) -> bool {
        let mut key = MemoKey::default();
        pieces.iter().for_each(|piece| key.push(piece));
        let mut is_known = true;
        let make = || {
            is_known = false;
            Ok(())
        };
        memo.get(key, make).unwrap();
        is_known
    }

    #[test]
    fn pieces_are_kept_apart() {
        let memo = Memo::new();
        assert!(!recalls(&memo, &[b"ab", b"c"]));
        assert!(!recalls(&memo, &[b"a", b"bc"]));
        assert!(recalls(&memo, &[b"ab", b"c"]));
    }

    #[test]
    fn the_entry_unused_for_longest_goes() {
        let memo = Memo::new();
        for n in 0..=MOST_ENTRIES {
            recalls(&memo, &[&n.to_le_bytes()]);
            recalls(&memo, &[b"often"]);
        }
        assert!(recalls(&memo, &[b"often"]));
        assert!(!recalls(&memo, &[&0_usize.to_le_bytes()]));
    }

    #[test]
    fn long_keys_are_bounded() {
        let memo = Memo::new();
        let (a, b, huge) = (vec![1; MOST_BYTES / 2], vec![2; MOST_BYTES / 2], vec![3; MOST_BYTES]);
        recalls(&memo, &[&a]);
        recalls(&memo, &[&huge]);
        assert!(!recalls(&memo, &[&huge]));
        assert!(recalls(&memo, &[&a]));
        recalls(&memo, &[&b]);
        assert!(!recalls(&memo, &[&a]));
    }
}
