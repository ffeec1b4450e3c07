//! The rows of a stored α-memory, indexed for one kind of probe.

use std::collections::BTreeMap;
use std::hash::BuildHasher;

use hashbrown::hash_map::Entry;
use hashbrown::{DefaultHashBuilder, HashMap, HashTable};

use super::access::KeyRange;
use super::bounded_tree::{BoundedTree, Heights};
use crate::error::Result;
use crate::network::Flow;
use crate::value::{Collation, Datum, Key, Row, Scalar, decimal};

/// Up to so many rows with one key are kept in a list.
const FEW: usize = 12;

pub enum StoredRows {
    /// For probes by a table's rowid alone. The rows need no keys.
    ByRowid { rows: HashTable<Row>, hasher: DefaultHashBuilder },
    /// For probes by equalities alone. A key holds just their values.
    Hashed { buckets: HashMap<Key, Bucket>, rows: usize },
    /// A key ends with its row's identity.
    Ordered(BTreeMap<Key, Row>),
    /// The same, for probes with further bounds.
    Bounded(BoundedTree),
}

pub enum Bucket {
    One(Row),
    Few(Vec<Row>),
    /// By identity, as it is packed.
    Many(BTreeMap<Key, Row>),
}

fn identity(row: &Row) -> Key {
    Key::new(row.field(0))
}

fn is_same(a: &Row, b: &Row) -> bool {
    a.starts_with(b.field(0))
}

#[inline]
fn hash_of_rowid(hasher: &DefaultHashBuilder, row: &Row) -> u64 {
    hasher.hash_one(row.get(0).as_integer().unwrap_or(0))
}

impl Bucket {
    fn insert(&mut self, row: Row) -> Option<Row> {
        match self {
            Self::One(held) if is_same(held, &row) => return Some(std::mem::replace(held, row)),
            Self::One(held) => *self = Self::Few(vec![std::mem::take(held), row]),
            Self::Few(rows) => match rows.iter().position(|held| is_same(held, &row)) {
                Some(index) => return Some(std::mem::replace(&mut rows[index], row)),
                None if rows.len() < FEW => rows.push(row),
                None => {
                    let all = rows.drain(..).chain([row]);
                    *self = Self::Many(all.map(|row| (identity(&row), row)).collect());
                }
            },
            Self::Many(rows) => return rows.insert(identity(&row), row),
        }
        None
    }

    fn remove(&mut self, row: &Row) -> Option<Row> {
        match self {
            Self::One(held) => {
                let held = is_same(held, row).then(|| std::mem::take(held))?;
                *self = Self::Few(Vec::new());
                Some(held)
            }
            Self::Few(rows) => Some(rows.remove(rows.iter().position(|held| is_same(held, row))?)),
            Self::Many(rows) => rows.remove(row.field(0)),
        }
    }

    fn is_empty(&self) -> bool {
        match self {
            Self::One(_) => false,
            Self::Few(rows) => rows.is_empty(),
            Self::Many(rows) => rows.is_empty(),
        }
    }
}

impl StoredRows {
    pub fn by_rowid(rows: Vec<(Key, Row)>) -> Self {
        let room = HashTable::with_capacity(rows.len());
        Self::ByRowid { rows: room, hasher: DefaultHashBuilder::default() }.with(rows)
    }

    pub fn hashed(rows: Vec<(Key, Row)>) -> Self {
        Self::Hashed { buckets: HashMap::new(), rows: 0 }.with(rows)
    }

    fn with(mut self, rows: Vec<(Key, Row)>) -> Self {
        for (key, row) in rows {
            self.insert(key, row, Heights::default());
        }
        self
    }

    pub fn len(&self) -> usize {
        match self {
            Self::ByRowid { rows, .. } => rows.len(),
            Self::Hashed { rows, .. } => *rows,
            Self::Ordered(rows) => rows.len(),
            Self::Bounded(rows) => rows.len(),
        }
    }

    /// In no order.
    pub fn to_vec(&self) -> Vec<Row> {
        let buckets = match self {
            Self::ByRowid { rows, .. } => return rows.iter().cloned().collect(),
            Self::Hashed { buckets, .. } => buckets,
            Self::Ordered(rows) => return rows.values().cloned().collect(),
            Self::Bounded(rows) => return rows.to_vec(),
        };
        let mut all = Vec::with_capacity(self.len());
        for bucket in buckets.values() {
            match bucket {
                Bucket::One(row) => all.push(row.clone()),
                Bucket::Few(rows) => all.extend_from_slice(rows),
                Bucket::Many(rows) => all.extend(rows.values().cloned()),
            }
        }
        all
    }

    /// Gives the row that had its key and identity.
    pub fn insert(&mut self, key: Key, row: Row, heights: Heights) -> Option<Row> {
        let (buckets, rows) = match self {
            Self::ByRowid { rows, hasher } => {
                let hash = hash_of_rowid(hasher, &row);
                if let Some(held) = rows.find_mut(hash, |held| is_same(held, &row)) {
                    return Some(std::mem::replace(held, row));
                }
                rows.insert_unique(hash, row, |held| hash_of_rowid(hasher, held));
                return None;
            }
            Self::Hashed { buckets, rows } => (buckets, rows),
            Self::Ordered(rows) => return rows.insert(key, row),
            Self::Bounded(rows) => return rows.insert(key, row, heights),
        };
        let displaced = match buckets.entry(key) {
            Entry::Occupied(mut bucket) => bucket.get_mut().insert(row),
            Entry::Vacant(room) => {
                room.insert(Bucket::One(row));
                None
            }
        };
        *rows += usize::from(displaced.is_none());
        displaced
    }

    /// Takes out the row that has this one's key and identity.
    pub fn remove(&mut self, key: Key, row: &Row) -> Option<Row> {
        let (buckets, rows) = match self {
            Self::ByRowid { rows, hasher } => {
                let held = rows.find_entry(hash_of_rowid(hasher, row), |held| is_same(held, row));
                return Some(held.ok()?.remove().0);
            }
            Self::Hashed { buckets, rows } => (buckets, rows),
            Self::Ordered(rows) => return rows.remove(&key),
            Self::Bounded(rows) => return rows.remove(&key),
        };
        let Entry::Occupied(mut bucket) = buckets.entry(key) else { return None };
        let removed = bucket.get_mut().remove(row)?;
        if bucket.get().is_empty() {
            bucket.remove();
        }
        *rows -= 1;
        Some(removed)
    }

    /// Only rows that are kept by rowid are found so.
    #[inline]
    pub fn with_rowid(&self, rowid: i64) -> Option<&Row> {
        let Self::ByRowid { rows, hasher } = self else { return None };
        rows.find(hasher.hash_one(rowid), |row| row.get(0).as_integer() == Some(rowid))
    }

    /// Visits the rows that a probe's `values` select, whose keys are in `range`.
    #[inline]
    pub fn visit(
        &self,
        values: &[Datum],
        least: impl FnOnce() -> Heights,
        range: impl FnOnce() -> KeyRange,
        mut each: impl FnMut(&Row) -> Result<Flow>,
    ) -> Result<Flow> {
        match self {
            Self::ByRowid { .. } => {
                visit_all(equal_integer(&values[0]).and_then(|rowid| self.with_rowid(rowid)), each)
            }
            Self::Ordered(rows) => visit_all(range().of(rows).map(|(_, row)| row), each),
            Self::Bounded(rows) => {
                let KeyRange { low, high } = range();
                rows.visit(&*low..&*high.unwrap_or_default(), &least(), &mut each)
            }
            Self::Hashed { buckets, .. } => match buckets.get(&range().low) {
                None => Ok(Flow::Continue(())),
                Some(Bucket::One(row)) => visit_all([row], each),
                Some(Bucket::Few(rows)) => visit_all(rows, each),
                Some(Bucket::Many(rows)) => visit_all(rows.values(), each),
            },
        }
    }
}

/// The integer that a value equals, if any does.
fn equal_integer(value: &Datum) -> Option<i64> {
    let nearest = match value {
        Scalar::Integer(integer) => return Some(*integer),
        Scalar::Decimal(exact) => return decimal::whole(*exact),
        other => other.as_float()? as i64,
    };
    value.view().compare(Scalar::Integer(nearest), &Collation::EXACT).is_eq().then_some(nearest)
}

#[inline]
fn visit_all<'a>(
    rows: impl IntoIterator<Item = &'a Row>,
    mut each: impl FnMut(&Row) -> Result<Flow>,
) -> Result<Flow> {
    for row in rows {
        if each(row)?.is_break() {
            return Ok(Flow::Break(()));
        }
    }
    Ok(Flow::Continue(()))
}
