//! The keys under which an access path holds its rows, in memory and in the file.

use std::collections::BTreeMap;

use super::{Access, Bounded};
use crate::error::Result;
use crate::expr::RowEnv;
use crate::network::memories::bounded_tree::{BoundedTree, Heights};
use crate::sqlite::Sqlite;
use crate::value::{Collation, DatumRef, Key, KeyBuffer, Row};

/// The keys from `low` up to `high`, or else those that start with `low`.
pub struct KeyRange {
    pub low: Key,
    pub high: Option<Key>,
}

impl KeyRange {
    pub fn of<'a, V>(
        &'a self,
        map: &'a BTreeMap<Key, V>,
    ) -> impl Iterator<Item = (&'a Key, &'a V)> {
        let from = map.range::<Key, _>(&self.low..);
        from.take_while(|(key, _)| match &self.high {
            Some(high) => *key < high,
            None => key.starts_with(&self.low),
        })
    }
}

impl Access {
    /// The numbers for some values of the bounded parts: the starts of their keys.
    pub fn heights<'a>(&self, values: impl Iterator<Item = DatumRef<'a>>) -> Heights {
        let mut heights = Heights::default();
        for ((height, bounded), value) in heights.iter_mut().zip(&self.bounded).zip(values) {
            let mut key = KeyBuffer::default();
            key.push_sorted(value, &bounded.sorting);
            key.extend(&[0; 16]);
            *height = key.first_chunk().map_or(0, |start| u128::from_be_bytes(*start));
        }
        heights
    }

    #[inline]
    pub(super) fn heights_of(&self, sqlite: &Sqlite, row: &Row) -> Result<Heights> {
        if self.bounded.is_empty() {
            return Ok(Heights::default());
        }
        let value = |Bounded { part, .. }: &Bounded| {
            part.comparison.convert(part.expr.eval(&mut RowEnv::one(sqlite, row))?, sqlite)
        };
        let values: Vec<_> = self.bounded.iter().map(value).collect::<Result<_>>()?;
        Ok(self.heights(values.iter().map(|value| value.view())))
    }

    /// A row's place in an ordered index. `identity` makes it unique.
    pub fn key(&self, sqlite: &Sqlite, row: &Row, identity: DatumRef<'_>) -> Result<Key> {
        let mut key = KeyBuffer::default();
        self.push_parts(sqlite, row, &mut key)?;
        key.push(identity, &Collation::EXACT);
        Ok(key.finish())
    }

    /// A row's place in the file.
    pub fn entry_key(&self, sqlite: &Sqlite, row: &Row) -> Result<Key> {
        let (Some(overlap), Some((range, equal))) = (&self.overlap, self.parts.split_last()) else {
            return self.key(sqlite, row, row.get(0));
        };
        let mut key = KeyBuffer::default();
        equal.iter().try_for_each(|part| part.push(&mut RowEnv::one(sqlite, row), &mut key))?;
        overlap.push(sqlite, range, row, &mut key)?;
        key.push(row.get(0), &Collation::EXACT);
        Ok(key.finish())
    }

    #[inline]
    pub(super) fn push_parts(&self, sqlite: &Sqlite, row: &Row, key: &mut KeyBuffer) -> Result<()> {
        for part in &self.parts {
            part.push(&mut RowEnv::one(sqlite, row), key)?;
        }
        Ok(())
    }

    /// What a key takes where it is held. An empty one is not.
    pub(super) fn key_size(&self, key: &Key) -> usize {
        let node = if self.bounded.is_empty() { 0 } else { BoundedTree::NODE_BYTES };
        if key.is_empty() { 0 } else { key.footprint() + node }
    }

    pub(super) fn is_hashed(&self) -> bool {
        !self.has_range && !self.parts.is_empty()
    }

    /// Empty where the row's rowid serves.
    #[inline]
    pub(super) fn stored_key(&self, sqlite: &Sqlite, row: &Row) -> Result<Key> {
        if self.is_by_rowid {
            return Ok(Key::default());
        } else if !self.is_hashed() {
            return self.key(sqlite, row, row.get(0));
        }
        let mut key = KeyBuffer::default();
        self.push_parts(sqlite, row, &mut key).map(|()| key.finish())
    }
}
