//! Values, rows and keys, with SQLite's meaning.
//!
//! | Type | Is | Promises |
//! |---|---|---|
//! | [`Datum`], [`DatumRef`] | one value, owned or borrowed | `compare` is SQLite's order; `==` is identity, so 1 is not 1.0 |
//! | [`Row`] | values packed into bytes | equal values of one type pack alike |
//! | [`Key`] | values encoded for a map | the order of the bytes is the order of the values |
//! | [`Sum`] | a sum that values can leave | it is exact, whatever came and went |

mod buffer;
mod bytes;
mod collation;
pub mod decimal;
mod fields;
mod key;
mod numeral;
mod row;
mod sum;
mod to_sql;

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};

use rusqlite::types::ValueRef;
use rust_decimal::Decimal;

pub use bytes::Bytes;
pub use collation::{Collation, Compare, Encoding};
pub use fields::Fields;
pub use key::{Key, KeyBuffer, SortKey, Sorting};
pub use numeral::{as_numeral, leading_real, short_real};
pub use row::{ResultRow, Row, RowBuilder};
pub use sum::{Sign, Sum};

/// One of SQLite's values, or an exact decimal on its way to becoming one.
#[derive(Clone, Copy, Debug)]
pub enum Scalar<B> {
    Null,
    Integer(i64),
    Real(f64),
    Decimal(Decimal),
    /// UTF-8, though not always valid.
    Text(B),
    Blob(B),
}

pub type Datum = Scalar<Bytes<24, std::sync::Arc<[u8]>>>;
pub type DatumRef<'a> = Scalar<&'a [u8]>;

/// A column's preferred storage class.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Affinity {
    Blob,
    Text,
    Numeric,
    Integer,
    Real,
}

impl Affinity {
    /// SQLite's rules for a declared type.
    pub fn of(declared: &str) -> Self {
        let declared = declared.to_ascii_uppercase();
        let has = |words: &[&str]| words.iter().any(|word| declared.contains(word));
        match () {
            () if has(&["INT"]) => Self::Integer,
            () if has(&["CHAR", "CLOB", "TEXT"]) => Self::Text,
            () if has(&["BLOB"]) || declared.is_empty() => Self::Blob,
            () if has(&["REAL", "FLOA", "DOUB"]) => Self::Real,
            () => Self::Numeric,
        }
    }

    pub fn type_name(self) -> &'static str {
        match self {
            Self::Blob => "blob",
            Self::Text => "text",
            Self::Numeric => "numeric",
            Self::Integer => "integer",
            Self::Real => "real",
        }
    }

    /// The affinity that a comparison applies when one side has this one.
    pub fn for_comparison(self) -> Self {
        if matches!(self, Self::Integer | Self::Real) { Self::Numeric } else { self }
    }
}

impl<B> Scalar<B> {
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    pub fn is_number(&self) -> bool {
        matches!(self, Self::Integer(_) | Self::Real(_) | Self::Decimal(_))
    }

    pub fn as_integer(&self) -> Option<i64> {
        if let Self::Integer(integer) = self { Some(*integer) } else { None }
    }

    pub fn as_float(&self) -> Option<f64> {
        match self {
            Self::Integer(integer) => Some(*integer as f64),
            Self::Real(real) => Some(*real),
            Self::Decimal(decimal) => Some(decimal::nearest_float(*decimal)),
            _ => None,
        }
    }

    /// SQLite has no NaN: it gives NULL.
    pub fn real(real: f64) -> Self {
        if real.is_nan() { Self::Null } else { Self::Real(real) }
    }

    pub fn truth(truth: Option<bool>) -> Self {
        truth.map_or(Self::Null, |truth| Self::Integer(truth.into()))
    }

    /// The value as SQLite would hold it.
    #[inline]
    pub fn stored(self) -> Self {
        if let Self::Decimal(exact) = self { decimal::stored(exact) } else { self }
    }

    #[inline]
    fn map<'a, C>(&'a self, bytes: impl FnOnce(&'a B) -> C) -> Scalar<C> {
        match self {
            Self::Null => Scalar::Null,
            Self::Integer(integer) => Scalar::Integer(*integer),
            Self::Real(real) => Scalar::Real(*real),
            Self::Decimal(decimal) => Scalar::Decimal(*decimal),
            Self::Text(text) => Scalar::Text(bytes(text)),
            Self::Blob(blob) => Scalar::Blob(bytes(blob)),
        }
    }
}

impl Datum {
    pub fn text(text: &str) -> Self {
        Self::Text(Bytes::new(text.as_bytes()))
    }

    #[inline]
    pub fn view(&self) -> DatumRef<'_> {
        self.map(|bytes| &**bytes)
    }
}

impl<'a> DatumRef<'a> {
    pub fn str(text: &'a str) -> Self {
        Self::Text(text.as_bytes())
    }

    #[inline]
    pub fn owned(self) -> Datum {
        self.map(|bytes| Bytes::new(bytes))
    }

    #[inline]
    pub fn to_value_ref(self) -> ValueRef<'a> {
        match self.stored() {
            Self::Integer(integer) => ValueRef::Integer(integer),
            Self::Real(real) => ValueRef::Real(real),
            Self::Text(text) => ValueRef::Text(text),
            Self::Blob(blob) => ValueRef::Blob(blob),
            Self::Null | Self::Decimal(_) => ValueRef::Null,
        }
    }

    /// The value for the application. Invalid UTF-8 is replaced.
    pub fn to_value(self) -> rusqlite::types::Value {
        let value = self.to_value_ref().try_into();
        value.unwrap_or_else(|_| self.to_text().into())
    }

    /// The text of a text or blob, and the spelling of anything else.
    pub fn to_text(self) -> String {
        match self {
            Self::Text(bytes) | Self::Blob(bytes) => match str::from_utf8(bytes) {
                Ok(text) => text.to_owned(),
                Err(_) => String::from_utf8_lossy(bytes).into_owned(),
            },
            other => other.to_string(),
        }
    }

    /// SQLite's order: NULL, numbers, text, blobs.
    #[inline]
    pub fn compare(self, other: DatumRef<'_>, collation: &Collation) -> Ordering {
        let class = |value: DatumRef<'_>| match value {
            Scalar::Null => 0,
            Scalar::Integer(_) | Scalar::Real(_) | Scalar::Decimal(_) => 1,
            Scalar::Text(_) => 2,
            Scalar::Blob(_) => 3,
        };
        match (self, other) {
            (Self::Integer(a), Scalar::Integer(b)) => a.cmp(&b),
            (Self::Real(a), Scalar::Real(b)) => compare_floats(a, b),
            (Self::Integer(a), Scalar::Real(b)) => compare_mixed(a, b),
            (Self::Real(a), Scalar::Integer(b)) => compare_mixed(b, a).reverse(),
            (Self::Text(a), Scalar::Text(b)) => collation.compare(a, b),
            (Self::Blob(a), Scalar::Blob(b)) => a.cmp(b),
            (a, b) if a.is_number() && b.is_number() => match (decimal::of(a), decimal::of(b)) {
                (Ok(a), Ok(b)) => a.cmp(&b),
                _ => a.as_float().partial_cmp(&b.as_float()).unwrap_or(Ordering::Equal),
            },
            (a, b) => class(a).cmp(&class(b)),
        }
    }
}

fn compare_floats(a: f64, b: f64) -> Ordering {
    a.partial_cmp(&b).unwrap_or(Ordering::Equal)
}

/// Exact, also for integers that no float can hold.
fn compare_mixed(integer: i64, real: f64) -> Ordering {
    compare_floats(integer as f64, real).then_with(|| i128::from(integer).cmp(&(real as i128)))
}

impl<'a> From<ValueRef<'a>> for DatumRef<'a> {
    fn from(value: ValueRef<'a>) -> Self {
        match value {
            ValueRef::Null => Self::Null,
            ValueRef::Integer(integer) => Self::Integer(integer),
            ValueRef::Real(real) => Self::Real(real),
            ValueRef::Text(text) => Self::Text(text),
            ValueRef::Blob(blob) => Self::Blob(blob),
        }
    }
}

/// Identity, not SQL's equality: 1 is not 1.0, and NULL is NULL.
impl PartialEq for Datum {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Null, Self::Null) => true,
            (Self::Integer(a), Self::Integer(b)) => a == b,
            (Self::Real(a), Self::Real(b)) => a.to_bits() == b.to_bits(),
            (Self::Decimal(a), Self::Decimal(b)) => a == b,
            (Self::Text(a), Self::Text(b)) | (Self::Blob(a), Self::Blob(b)) => a == b,
            _ => false,
        }
    }
}

impl Eq for Datum {}

impl Hash for Datum {
    fn hash<H: Hasher>(&self, state: &mut H) {
        std::mem::discriminant(self).hash(state);
        match self {
            Self::Null => {}
            Self::Integer(integer) => integer.hash(state),
            Self::Real(real) => real.to_bits().hash(state),
            Self::Decimal(decimal) => decimal.hash(state),
            Self::Text(bytes) | Self::Blob(bytes) => bytes.hash(state),
        }
    }
}

/// For people: like an SQL literal, cut short, and with control characters escaped.
impl fmt::Display for DatumRef<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const LONGEST: usize = 120;
        let ellipsis = |bytes: &[u8], shown| if bytes.len() > shown { "…" } else { "" };
        match *self {
            Self::Null => f.write_str("NULL"),
            Self::Integer(integer) => write!(f, "{integer}"),
            Self::Real(real) => write!(f, "{real:?}"),
            Self::Decimal(decimal) => write!(f, "{}", decimal.normalize()),
            Self::Text(bytes) => {
                let text = String::from_utf8_lossy(&bytes[..bytes.len().min(LONGEST + 4)]);
                let text = text[..text.floor_char_boundary(LONGEST)].replace('\'', "''");
                write!(f, "'{}{}'", printable(&text), ellipsis(bytes, LONGEST))
            }
            Self::Blob(bytes) => {
                f.write_str("x'")?;
                for byte in bytes.iter().take(LONGEST / 2) {
                    write!(f, "{byte:02x}")?;
                }
                write!(f, "{}'", ellipsis(bytes, LONGEST / 2))
            }
        }
    }
}

/// Text with its control characters escaped.
pub fn printable(text: &str) -> String {
    let escaped =
        |c: char| if c.is_control() { c.escape_default().collect() } else { String::from(c) };
    text.chars().map(escaped).collect()
}
