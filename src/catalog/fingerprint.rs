//! A hash that every process of one build agrees on.

use std::hash::{DefaultHasher, Hash, Hasher};

pub fn fingerprint(value: &impl Hash) -> u64 {
    // Unlike a map's hasher, this one has fixed keys.
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}
