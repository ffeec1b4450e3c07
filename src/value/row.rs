//! Rows, packed into bytes.
//!
//! Each field is a tag and what the tag calls for. `ariel_history` stores rows in this form, so
//! it is part of the file format.

use rust_decimal::Decimal;
use smallvec::SmallVec;

use super::{Bytes, DatumRef, Scalar};

const NULL: u8 = 0;
/// Tags 1 to 8 are integers of that many bytes, least significant first.
const WIDEST_INTEGER: u8 = 8;
const REAL: u8 = 9;
const DECIMAL: u8 = 10;
/// A value that no rule reads, and that was not fetched.
const UNREAD: u8 = 11;
/// A 128-bit hash of a large value that no rule reads: enough to tell that it changed.
const DIGEST: u8 = 12;
/// A length of four bytes follows.
const LONG_TEXT: u8 = 13;
const LONG_BLOB: u8 = 14;
/// The tag less this is the length.
const SHORT_TEXT: u8 = 64;
const SHORT_BLOB: u8 = 160;
const SHORT_LENGTHS: usize = 96;

/// Field 0 identifies the row within its relation, and gives its place in key order. Fields past
/// the end are NULL, so the empty row is the absent row of a left join.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Row(Bytes<30>);

/// The length of the field that `bytes` start with.
#[inline]
fn field_length(bytes: &[u8]) -> usize {
    match bytes[0] {
        tag @ NULL..=WIDEST_INTEGER => 1 + usize::from(tag),
        REAL => 9,
        DECIMAL | DIGEST => 17,
        LONG_TEXT | LONG_BLOB => match bytes[1..].first_chunk() {
            Some(length) => 5 + u32::from_le_bytes(*length) as usize,
            None => 5,
        },
        tag @ SHORT_BLOB.. => 1 + usize::from(tag - SHORT_BLOB),
        tag @ SHORT_TEXT.. => 1 + usize::from(tag - SHORT_TEXT),
        _ => 1,
    }
}

impl Row {
    pub fn of<'a>(values: impl IntoIterator<Item = DatumRef<'a>>) -> Self {
        let mut builder = RowBuilder::default();
        values.into_iter().for_each(|value| builder.push(value));
        builder.finish()
    }

    /// A row from [`Self::bytes`], or `None` if they are damaged.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let mut rest = bytes;
        while !rest.is_empty() {
            rest = rest.get(field_length(rest)..)?;
        }
        Some(Self(Bytes::new(bytes)))
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn footprint(&self) -> usize {
        self.0.footprint()
    }

    /// The packed fields from `position` on.
    #[inline]
    pub fn tail(&self, position: usize) -> &[u8] {
        let mut rest = &*self.0;
        for _ in 0..position {
            if rest.is_empty() {
                break;
            }
            rest = &rest[field_length(rest)..];
        }
        rest
    }

    /// One packed field. Equal values of one type pack alike.
    #[inline]
    pub fn field(&self, position: usize) -> &[u8] {
        match self.tail(position) {
            [] => &[NULL],
            rest => &rest[..field_length(rest)],
        }
    }

    /// Whether the row holds the value at `position`, rather than a stand-in for it.
    pub fn holds(&self, position: usize) -> bool {
        !matches!(self.field(position)[0], UNREAD | DIGEST)
    }

    #[inline]
    pub fn get(&self, position: usize) -> DatumRef<'_> {
        let field = self.field(position);
        let body = &field[1..];
        match field[0] {
            width @ 1..=WIDEST_INTEGER => {
                let raw = body.iter().fold(0, |raw, byte| raw >> 8 | u64::from(*byte) << 56);
                Scalar::Integer(raw as i64 >> (64 - 8 * width))
            }
            REAL => Scalar::Real(f64::from_le_bytes(body.try_into().unwrap_or_default())),
            DECIMAL => Scalar::Decimal(Decimal::deserialize(body.try_into().unwrap_or_default())),
            LONG_TEXT => Scalar::Text(&body[4..]),
            LONG_BLOB => Scalar::Blob(&body[4..]),
            SHORT_BLOB.. => Scalar::Blob(body),
            SHORT_TEXT.. => Scalar::Text(body),
            _ => Scalar::Null,
        }
    }
}

#[derive(Default)]
pub struct RowBuilder(SmallVec<[u8; 128]>);

impl RowBuilder {
    #[inline]
    pub fn push(&mut self, value: DatumRef<'_>) {
        match value {
            Scalar::Null => self.0.push(NULL),
            Scalar::Integer(integer) => {
                let width = (64 - (integer ^ integer >> 63).leading_zeros() as usize) / 8 + 1;
                let [a, b, c, d, e, f, g, h] = integer.to_le_bytes();
                self.0.extend_from_slice(&[width as u8, a, b, c, d, e, f, g, h]);
                self.0.truncate(self.0.len() - (8 - width));
            }
            Scalar::Real(real) => self.tagged(REAL, &(real + 0.0).to_le_bytes()),
            Scalar::Decimal(exact) => self.tagged(DECIMAL, &exact.normalize().serialize()),
            Scalar::Text(text) => self.sized(SHORT_TEXT, LONG_TEXT, text),
            Scalar::Blob(blob) => self.sized(SHORT_BLOB, LONG_BLOB, blob),
        }
    }

    /// Adds a value that no rule reads, keeping only enough of a large one to tell if it changes.
    #[inline]
    pub fn push_condensed(&mut self, value: DatumRef<'_>) {
        match value {
            Scalar::Text(bytes) | Scalar::Blob(bytes) if bytes.len() >= SHORT_LENGTHS => {
                let seed = u64::from(matches!(value, Scalar::Text(_)));
                let digest = xxhash_rust::xxh3::xxh3_128_with_seed(bytes, seed);
                self.tagged(DIGEST, &digest.to_le_bytes());
            }
            _ => self.push(value),
        }
    }

    pub fn push_unread(&mut self) {
        self.0.push(UNREAD);
    }

    /// Adds fields as [`Row::field`] or [`Row::tail`] gave them.
    pub fn push_packed(&mut self, fields: &[u8]) {
        self.0.extend_from_slice(fields);
    }

    #[inline]
    pub fn finish(&self) -> Row {
        Row(Bytes::new(&self.0))
    }

    fn tagged(&mut self, tag: u8, body: &[u8]) {
        self.0.push(tag);
        self.0.extend_from_slice(body);
    }

    fn sized(&mut self, short: u8, long: u8, body: &[u8]) {
        if body.len() < SHORT_LENGTHS {
            return self.tagged(short + body.len() as u8, body);
        }
        self.tagged(long, &(body.len() as u32).to_le_bytes());
        self.0.extend_from_slice(body);
    }
}
