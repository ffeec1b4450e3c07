//! Values as bytes whose plain order is SQLite's order, for hashing and for ordered maps.

use std::cmp::Ordering;
use std::ops::Deref;

use super::buffer::Buffer;
use super::{Bytes, Collation, Datum, DatumRef, Encoding, Scalar, decimal};

/// Some values, encoded. No value's encoding is a prefix of another's.
pub type Key = Bytes<32>;

const NULL: u8 = 1;
const NUMBER: u8 = 2;
const TEXT: u8 = 3;
const BLOB: u8 = 4;

/// A float holds every integer up to this.
const EXACT_AS_FLOAT: u64 = 1 << 53;

/// A key under construction.
#[derive(Clone, Default)]
pub struct KeyBuffer(Buffer<48>);

impl KeyBuffer {
    /// Appends a value. A decimal stands for the nearest float, so probes must test again.
    #[inline(always)]
    pub fn push(&mut self, value: DatumRef<'_>, collation: &Collation) {
        match value {
            Scalar::Integer(integer) if integer.unsigned_abs() <= EXACT_AS_FLOAT => {
                self.push_number(integer as f64, 0);
            }
            other => self.push_other(other, collation),
        }
    }

    #[inline(never)]
    fn push_other(&mut self, value: DatumRef<'_>, collation: &Collation) {
        match value {
            Scalar::Null => self.0.push(NULL),
            Scalar::Integer(integer) => self.push_integer(integer),
            Scalar::Real(real) => self.push_number(real, 0),
            Scalar::Decimal(exact) => match decimal::whole(exact) {
                Some(integer) => self.push_integer(integer),
                None => self.push_number(decimal::nearest_float(exact), 0),
            },
            Scalar::Text(text) if matches!(collation, Collation::Binary(Encoding::Utf8)) => {
                self.push_bytes(TEXT, text);
            }
            Scalar::Text(text) => self.push_bytes(TEXT, &collation.fold(text)),
            Scalar::Blob(blob) => self.push_bytes(BLOB, blob),
        }
    }

    /// Appends a value, so that keys sort as an `order by` does. The collation must have keys.
    pub fn push_sorted(&mut self, value: DatumRef<'_>, sorting: &Sorting) {
        if value.is_null() {
            return self.0.push(if sorting.nulls_first { 0 } else { u8::MAX });
        }
        let mut ascending = Self::default();
        ascending.push(value, &sorting.collation);
        for byte in ascending.iter() {
            self.0.push(if sorting.descending { !byte } else { *byte });
        }
    }

    /// Whether it holds one NULL.
    pub fn is_null(&self) -> bool {
        **self == [NULL]
    }

    /// Appends another key.
    pub fn extend(&mut self, key: &[u8]) {
        self.0.extend(key);
    }

    /// Appends a small number, in one byte if it fits.
    pub fn push_count(&mut self, count: usize) {
        match u8::try_from(count) {
            Ok(byte) if byte < u8::MAX => self.0.push(byte),
            _ => {
                self.0.push(u8::MAX);
                self.0.extend(&(count as u64).to_be_bytes());
            }
        }
    }

    /// Appends a byte that sorts after NULL and before every other value.
    pub fn push_past_null(&mut self) {
        self.0.push(NUMBER);
    }

    /// Appends a byte that sorts after every value.
    pub fn push_past_all(&mut self) {
        self.0.push(u8::MAX);
    }

    #[inline]
    pub fn finish(&self) -> Key {
        self.0.finish()
    }

    fn push_integer(&mut self, integer: i64) {
        let mut floor = integer as f64;
        if floor as i128 > i128::from(integer) {
            floor = floor.next_down();
        }
        self.push_number(floor, (i128::from(integer) - floor as i128) as u16);
    }

    /// A float, then how far above it an integer lies that no float can hold.
    #[inline(always)]
    fn push_number(&mut self, real: f64, excess: u16) {
        let bits = (real + 0.0).to_bits();
        let ordered = if bits >> 63 == 0 { bits | 1 << 63 } else { !bits };
        let [a, b, c, d, e, f, g, h] = ordered.to_be_bytes();
        self.0.push_array([NUMBER, a, b, c, d, e, f, g, h, u8::from(excess > 0)]);
        if excess > 0 {
            self.0.extend(&excess.to_be_bytes());
        }
    }

    /// Ends with 0, so the bytes 0 and 1 are escaped.
    fn push_bytes(&mut self, class: u8, bytes: &[u8]) {
        self.0.push(class);
        if bytes.iter().all(|byte| *byte > 1) {
            self.0.extend(bytes);
        } else {
            for &byte in bytes {
                if byte <= 1 {
                    self.0.push(1);
                }
                self.0.push(byte);
            }
        }
        self.0.push(0);
    }
}

impl Deref for KeyBuffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.0
    }
}

/// How one term of an `order by` sorts.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Sorting {
    pub collation: Collation,
    pub descending: bool,
    pub nulls_first: bool,
}

impl Sorting {
    pub const ASCENDING: Self =
        Self { collation: Collation::EXACT, descending: false, nulls_first: true };

    pub fn compare(&self, a: DatumRef<'_>, b: DatumRef<'_>) -> Ordering {
        let order = a.compare(b, &self.collation);
        let reversed = if a.is_null() || b.is_null() { !self.nulls_first } else { self.descending };
        if reversed { order.reverse() } else { order }
    }
}

/// A place in an order. Unlike a [`Key`], it follows the application's collations and exact
/// decimals too.
#[derive(Clone, Debug, Default)]
pub struct SortKey(Vec<Term>);

#[derive(Clone, Debug)]
struct Term {
    value: Datum,
    sorting: Sorting,
}

impl SortKey {
    pub fn with_capacity(terms: usize) -> Self {
        Self(Vec::with_capacity(terms))
    }

    pub fn push(&mut self, value: Datum, sorting: &Sorting) {
        self.0.push(Term { value, sorting: sorting.clone() });
    }

    pub fn footprint(&self) -> usize {
        size_of::<Self>() + self.0.capacity() * size_of::<Term>()
    }
}

impl Ord for SortKey {
    fn cmp(&self, other: &Self) -> Ordering {
        (self.0.iter().zip(&other.0))
            .map(|(a, b)| a.sorting.compare(a.value.view(), b.value.view()))
            .find(|order| order.is_ne())
            .unwrap_or(Ordering::Equal)
    }
}

impl PartialOrd for SortKey {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for SortKey {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for SortKey {}

#[cfg(test)]
mod tests {
    use super::{Collation, DatumRef, KeyBuffer, Scalar};

    /// In SQLite's order. Those in one list are equal.
    const ASCENDING: &[&[DatumRef<'static>]] = &[
        &[Scalar::Null],
        &[Scalar::Real(f64::NEG_INFINITY)],
        &[Scalar::Integer(i64::MIN), Scalar::Real(i64::MIN as f64)],
        &[Scalar::Integer(i64::MIN + 1)],
        &[Scalar::Integer(-(1 << 53) - 1)],
        &[Scalar::Integer(-(1 << 53))],
        &[Scalar::Real(-0.5)],
        &[Scalar::Integer(0), Scalar::Real(0.0), Scalar::Real(-0.0)],
        &[Scalar::Real(f64::MIN_POSITIVE)],
        &[Scalar::Integer(1), Scalar::Real(1.0)],
        &[Scalar::Integer(1 << 53), Scalar::Real((1u64 << 53) as f64)],
        &[Scalar::Integer((1 << 53) + 1)],
        &[Scalar::Integer(i64::MAX - 1)],
        &[Scalar::Integer(i64::MAX)],
        &[Scalar::Real(i64::MAX as f64)],
        &[Scalar::Real(f64::INFINITY)],
        &[Scalar::Text(b"")],
        &[Scalar::Text(b"B")],
        &[Scalar::Text(b"a")],
        &[Scalar::Text(b"a\0")],
        &[Scalar::Text(b"a\x01")],
        &[Scalar::Text(b"a\x02")],
        &[Scalar::Blob(b"")],
        &[Scalar::Blob(b"\0")],
        &[Scalar::Blob(b"\xff")],
    ];

    fn key(values: &[DatumRef<'_>], collation: &Collation) -> Vec<u8> {
        let mut key = KeyBuffer::default();
        for value in values {
            key.push(*value, collation);
        }
        key.to_vec()
    }

    fn ranked() -> impl Iterator<Item = (usize, DatumRef<'static>)> {
        let ranks = ASCENDING.iter().enumerate();
        ranks.flat_map(|(rank, equal)| equal.iter().map(move |value| (rank, *value)))
    }

    #[test]
    fn keys_sort_as_their_values_do_whatever_follows() {
        let exact = &Collation::EXACT;
        for (rank, a) in ranked() {
            for (other, b) in ranked() {
                let expected = rank.cmp(&other);
                assert_eq!(a.compare(b, exact), expected, "{a} and {b}");
                assert_eq!(key(&[a], exact).cmp(&key(&[b], exact)), expected, "{a} and {b}");
                let longer =
                    key(&[a, Scalar::Blob(b"\xff")], exact).cmp(&key(&[b, Scalar::Null], exact));
                assert_eq!(longer, expected.then(std::cmp::Ordering::Greater), "{a} and {b}");
            }
        }
    }

    #[test]
    fn collations_fold_text_and_not_blobs() {
        let same = |a, b, collation| key(&[a], collation) == key(&[b], collation);
        assert!(same(Scalar::Text(b"Ab"), Scalar::Text(b"aB"), &Collation::NoCase));
        assert!(!same(Scalar::Blob(b"A"), Scalar::Blob(b"a"), &Collation::NoCase));
        assert!(same(Scalar::Text(b"a  "), Scalar::Text(b"a"), &Collation::RTrim));
        assert!(!same(Scalar::Text(b" a"), Scalar::Text(b"a"), &Collation::RTrim));
    }
}
