//! Rows, packed into bytes.
//!
//! Each field is a tag and what the tag calls for. `ariel_history` stores rows in this form, so
//! it is part of the file format.

use rust_decimal::Decimal;

use super::buffer::Buffer;
use super::bytes::is_same;
use super::{Bytes, DatumRef, Fields, Scalar};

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
/// With its tag.
const DIGEST_LENGTH: usize = 17;

/// Field 0 identifies the row within its relation, and gives its place in key order. The empty row
/// is the absent row of a left join, whose every field is NULL. No other row has fields past its end.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Row(Bytes<32>);

/// A row of a live query's result. It is packed as a [`Row`] is, and may go to another thread.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ResultRow(Bytes<32, std::sync::Arc<[u8]>>);

/// Stands for a length that follows the tag. Skipping so much leads past the end of any row.
const LONG: usize = isize::MAX as usize;

/// A field's length by its tag.
const LENGTHS: [usize; 256] = {
    let mut lengths = [0; 256];
    let mut tag = 0;
    while tag < lengths.len() {
        lengths[tag] = match tag as u8 {
            NULL..=WIDEST_INTEGER => 1 + tag,
            REAL => 9,
            DECIMAL => 17,
            DIGEST => DIGEST_LENGTH,
            LONG_TEXT | LONG_BLOB => LONG,
            SHORT_BLOB.. => 1 + (tag - SHORT_BLOB as usize),
            SHORT_TEXT.. => 1 + (tag - SHORT_TEXT as usize),
            _ => 1,
        };
        tag += 1;
    }
    lengths
};

/// The length of the field that `bytes` start with.
#[inline(always)]
fn field_length(bytes: &[u8]) -> usize {
    match LENGTHS[usize::from(bytes[0])] {
        LONG => long_field_length(bytes),
        length => length,
    }
}

#[cold]
fn long_field_length(bytes: &[u8]) -> usize {
    5 + bytes[1..].first_chunk().map_or(0, |length| u32::from_le_bytes(*length) as usize)
}

/// The value of a packed field.
fn unpack(field: &[u8]) -> DatumRef<'_> {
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

impl Row {
    pub fn of<'a>(values: impl IntoIterator<Item = DatumRef<'a>>) -> Self {
        let mut builder = RowBuilder::default();
        for value in values {
            builder.push(value);
        }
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

    /// As [`Self::from_bytes`], for a value that should be a blob.
    pub fn from_blob(value: DatumRef<'_>) -> Option<Self> {
        if let Scalar::Blob(bytes) = value { Self::from_bytes(bytes) } else { None }
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    #[inline]
    pub fn footprint(&self) -> usize {
        self.0.footprint()
    }

    /// Every field, in order.
    pub fn values(&self) -> impl Iterator<Item = DatumRef<'_>> {
        split_fields(self.bytes()).map(unpack)
    }

    /// How many fields it has.
    pub fn width(&self) -> usize {
        split_fields(self.bytes()).count()
    }

    /// A wrong position must not pass for NULL, or a rule would go silently wrong.
    #[cold]
    fn assert_absent(&self, position: usize) {
        assert!(self.0.is_empty(), "no field {position} in a row of {}", self.width());
    }

    /// The packed fields from `position` on.
    #[inline(always)]
    pub fn tail(&self, position: usize) -> &[u8] {
        let bytes = &*self.0;
        let mut start = 0;
        for _ in 0..position {
            let Some(tag) = bytes.get(start) else { return self.tail_past_long(position) };
            start += LENGTHS[usize::from(*tag)];
        }
        bytes.get(start..).unwrap_or_else(|| self.tail_past_long(position))
    }

    /// [`Self::tail`], where a long field comes before `position`, or the row ends.
    #[inline(never)]
    fn tail_past_long(&self, position: usize) -> &[u8] {
        let skipped: usize = split_fields(self.bytes()).take(position).map(<[u8]>::len).sum();
        &self.bytes()[skipped..]
    }

    /// This row, with a blob of so many zeros at `position`, condensed without being made.
    #[cfg(feature = "bundled")]
    pub fn with_condensed_zeros(&self, position: usize, length: usize) -> Self {
        const ZEROS: &[u8] = &[0; 4096];
        let mut field = RowBuilder::default();
        if length <= ZEROS.len() {
            field.push_condensed(Scalar::Blob(&ZEROS[..length]));
        } else {
            let mut hash = xxhash_rust::xxh3::Xxh3::with_seed(0);
            for start in (0..length).step_by(ZEROS.len()) {
                hash.update(&ZEROS[..ZEROS.len().min(length - start)]);
            }
            field.tagged(DIGEST, &hash.digest128().to_le_bytes());
        }
        let before = self.fields(0..position);
        Self(Bytes::new(
            &[before.bytes(), field.finish().bytes(), self.tail(position + 1)].concat(),
        ))
    }

    /// Some of the fields, as a row.
    pub fn fields(&self, positions: std::ops::Range<usize>) -> Self {
        let rest = self.tail(positions.start);
        Self(Bytes::new(&rest[..rest.len() - self.tail(positions.end).len()]))
    }

    /// One packed field. Equal values of one type pack alike.
    #[inline]
    pub fn field(&self, position: usize) -> &[u8] {
        match self.tail(position) {
            [] => {
                self.assert_absent(position);
                &[NULL]
            }
            rest => &rest[..field_length(rest)],
        }
    }

    /// Whether its field 0 is this one. No packed field is the start of another.
    #[inline(always)]
    pub fn starts_with(&self, field: &[u8]) -> bool {
        self.bytes().get(..field.len()).is_some_and(|start| is_same(start, field))
    }

    /// Whether another row has a different value at `position`.
    #[inline]
    pub fn differs_at(&self, other: &Self, position: usize) -> bool {
        match (short_integer(self.tail(position)), short_integer(other.tail(position))) {
            (Some(own), Some(other)) => own != other,
            _ => self.field(position) != other.field(position),
        }
    }

    /// Whether another row of the same relation is packed otherwise in one of these fields.
    #[inline]
    pub fn differs_in(&self, other: &Self, mut fields: Fields) -> bool {
        let (mut own, mut others) = (self.bytes(), other.bytes());
        while fields != Fields::NONE {
            if own.is_empty() || others.is_empty() {
                return own.len() != others.len();
            }
            let (field, other_field);
            (field, own) = own.split_at(field_length(own));
            (other_field, others) = others.split_at(field_length(others));
            if fields.has_first() && !is_same(field, other_field) {
                return true;
            }
            fields = fields.past_first();
        }
        false
    }

    /// Whether another row has a different value from `position` on. One may hold a large value
    /// whose digest the other has, if a rule has begun to read its column in between.
    #[inline]
    pub fn differs_from(&self, other: &Self, position: usize) -> bool {
        let (own, others) = (self.tail(position), other.tail(position));
        let may_be_condensed = own.len().abs_diff(others.len()) >= SHORT_LENGTHS - DIGEST_LENGTH;
        own != others && (!may_be_condensed || condensed(own) != condensed(others))
    }

    /// The positions that have a stand-in for their value.
    pub fn stand_ins(&self) -> impl Iterator<Item = usize> {
        let fields = split_fields(self.bytes()).enumerate();
        fields.filter(|(_, field)| is_stand_in(field)).map(|(position, _)| position)
    }

    /// Whether the row holds the value at `position`, rather than a stand-in for it.
    pub fn holds(&self, position: usize) -> bool {
        !is_stand_in(self.field(position))
    }

    #[inline(always)]
    pub fn get(&self, position: usize) -> DatumRef<'_> {
        let rest = self.tail(position);
        match (short_integer(rest), rest) {
            (Some(integer), _) => Scalar::Integer(integer),
            (_, &[REAL, a, b, c, d, e, f, g, h, ..]) => {
                Scalar::Real(f64::from_le_bytes([a, b, c, d, e, f, g, h]))
            }
            _ => self.other_value(rest, position),
        }
    }

    /// The value that `rest` starts with, which is this row from `position` on.
    #[inline(never)]
    fn other_value<'a>(&self, rest: &'a [u8], position: usize) -> DatumRef<'a> {
        match *rest {
            [] => {
                self.assert_absent(position);
                Scalar::Null
            }
            [tag @ SHORT_TEXT..SHORT_BLOB, ref body @ ..] => {
                Scalar::Text(&body[..usize::from(tag - SHORT_TEXT)])
            }
            _ => unpack(&rest[..field_length(rest)]),
        }
    }
}

impl ResultRow {
    /// The fields of a row from `position` on.
    pub fn from_tail(row: &Row, position: usize) -> Self {
        Self(Bytes::new(row.tail(position)))
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn get(&self, position: usize) -> DatumRef<'_> {
        split_fields(&self.0).nth(position).map_or(Scalar::Null, unpack)
    }
}

fn split_fields(mut rest: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (field, after) = (!rest.is_empty()).then(|| rest.split_at(field_length(rest)))?;
        rest = after;
        Some(field)
    })
}

fn is_stand_in(field: &[u8]) -> bool {
    matches!(field[0], UNREAD | DIGEST)
}

/// Packed fields, with a digest for each large value.
#[cold]
fn condensed(fields: &[u8]) -> Row {
    let mut row = RowBuilder::default();
    for field in split_fields(fields) {
        match field[0] {
            LONG_TEXT | LONG_BLOB => row.push_condensed(unpack(field)),
            _ => row.push_packed(field),
        }
    }
    row.finish()
}

/// The commonest values, without a loop or a call.
#[inline(always)]
fn short_integer(fields: &[u8]) -> Option<i64> {
    match *fields {
        [1, a, ..] => Some(a.cast_signed().into()),
        [2, a, b, ..] => Some(i16::from_le_bytes([a, b]).into()),
        [3, a, b, c, ..] => Some((i32::from_le_bytes([0, a, b, c]) >> 8).into()),
        [4, a, b, c, d, ..] => Some(i32::from_le_bytes([a, b, c, d]).into()),
        _ => None,
    }
}

#[derive(Default)]
pub struct RowBuilder(Buffer<96>);

impl RowBuilder {
    #[inline(always)]
    pub fn push(&mut self, value: DatumRef<'_>) {
        match value {
            Scalar::Integer(integer) => self.push_integer(integer),
            other => self.push_other(other),
        }
    }

    #[inline(always)]
    fn push_integer(&mut self, integer: i64) {
        let width = ((integer ^ integer >> 63).cast_unsigned() << 1 | 1).ilog2() as usize / 8 + 1;
        self.0.push_word(width as u8, integer.to_le_bytes(), width);
    }

    #[inline(never)]
    fn push_other(&mut self, value: DatumRef<'_>) {
        match value {
            Scalar::Null => self.0.push(NULL),
            Scalar::Integer(integer) => self.push_integer(integer),
            Scalar::Real(real) => self.0.push_word(REAL, (real + 0.0).to_le_bytes(), 8),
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

    #[inline]
    pub fn push_unread(&mut self) {
        self.0.push(UNREAD);
    }

    #[inline]
    pub fn push_all_unread(&mut self, count: usize) {
        /// A tag and a word.
        const RUN: usize = 9;
        for start in (0..count).step_by(RUN) {
            self.0.push_word(UNREAD, [UNREAD; 8], (count - start).min(RUN) - 1);
        }
    }

    #[inline]
    pub fn push_empty_blob(&mut self) {
        self.0.push(SHORT_BLOB);
    }

    /// Adds the value at `position` in another row, with no unpacking.
    #[inline(always)]
    pub fn push_field(&mut self, row: &Row, position: usize) {
        match *row.tail(position) {
            [tag @ ..=REAL, a, b, c, d, e, f, g, h, ..] => {
                self.0.push_word(tag, [a, b, c, d, e, f, g, h], usize::from(tag.min(8)));
            }
            [] | [UNREAD | DIGEST, ..] => self.push_other(row.get(position)),
            ref rest => self.0.extend(&rest[..field_length(rest)]),
        }
    }

    /// Adds fields as [`Row::field`] or [`Row::tail`] gave them.
    #[inline]
    pub fn push_packed(&mut self, fields: &[u8]) {
        self.0.extend(fields);
    }

    #[inline]
    pub fn finish(&self) -> Row {
        Row(self.0.finish())
    }

    #[inline]
    fn tagged(&mut self, tag: u8, body: &[u8]) {
        self.0.push(tag);
        self.0.extend(body);
    }

    #[inline]
    fn sized(&mut self, short: u8, long: u8, body: &[u8]) {
        if body.len() < SHORT_LENGTHS {
            return self.tagged(short + body.len() as u8, body);
        }
        self.tagged(long, &(body.len() as u32).to_le_bytes());
        self.0.extend(body);
    }
}

#[cfg(test)]
mod tests {
    use super::{Row, Scalar};

    #[test]
    fn every_value_comes_back() {
        let long = [b'x'; 300];
        let mut values = vec![Scalar::Null, Scalar::Real(-1.5), Scalar::Blob(&long[..])];
        values.extend([0, 95, 96].map(|length| Scalar::Text(&long[..length])));
        for bits in 0..63 {
            values.extend([1 << bits, (1 << bits) - 1, -(1 << bits) - 1].map(Scalar::Integer));
        }
        let row = Row::of(values.iter().copied());
        assert_eq!(row.width(), values.len());
        for (position, value) in values.iter().enumerate() {
            assert_eq!(row.get(position).owned(), value.owned());
        }
    }

    #[test]
    fn the_absent_row_is_all_nulls() {
        assert!(Row::default().get(7).is_null());
    }

    #[test]
    #[should_panic(expected = "no field 1 in a row of 1")]
    fn a_field_past_the_end_is_not_null() {
        Row::of([Scalar::Integer(1)]).get(1);
    }
}
