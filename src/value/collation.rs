//! Orders on text.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

/// How a database stores text, which decides the order of the `binary` collation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Encoding {
    Utf8,
    Utf16Le,
    Utf16Be,
}

/// A collation of the application's.
pub struct Compare {
    pub name: String,
    pub function: Box<CompareFunction>,
}

type CompareFunction = dyn Fn(&str, &str) -> Ordering + Send + Sync;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Collation {
    Binary(Encoding),
    NoCase,
    RTrim,
    Custom(Arc<Compare>),
}

impl Collation {
    /// For keys that need only be told apart, and for values that are never text.
    pub const EXACT: Self = Self::Binary(Encoding::Utf8);

    pub fn name(&self) -> &str {
        match self {
            Self::Binary(_) => "binary",
            Self::NoCase => "nocase",
            Self::RTrim => "rtrim",
            Self::Custom(custom) => &custom.name,
        }
    }

    pub fn is_binary(&self) -> bool {
        matches!(self, Self::Binary(_))
    }

    /// Whether [`Self::fold`] follows this collation. The application's are opaque.
    pub fn has_keys(&self) -> bool {
        !matches!(self, Self::Custom(_))
    }

    #[inline]
    pub fn compare(&self, a: &[u8], b: &[u8]) -> Ordering {
        match self {
            Self::Binary(Encoding::Utf8) => a.cmp(b),
            Self::Custom(custom) => {
                (custom.function)(&String::from_utf8_lossy(a), &String::from_utf8_lossy(b))
            }
            _ => self.fold(a).cmp(&self.fold(b)),
        }
    }

    /// Bytes whose plain order is this collation's order of `text`.
    pub fn fold<'a>(&self, text: &'a [u8]) -> Cow<'a, [u8]> {
        let utf16 = |bytes: fn(u16) -> [u8; 2]| {
            String::from_utf8_lossy(text).encode_utf16().flat_map(bytes).collect()
        };
        match self {
            Self::Binary(Encoding::Utf8) | Self::Custom(_) => text.into(),
            Self::Binary(Encoding::Utf16Le) => utf16(u16::to_le_bytes),
            Self::Binary(Encoding::Utf16Be) => utf16(u16::to_be_bytes),
            Self::RTrim => {
                text[..text.iter().rposition(|byte| *byte != b' ').map_or(0, |n| n + 1)].into()
            }
            Self::NoCase => {
                // SQLite stops reading at a NUL, and then compares lengths.
                let mut folded = text.to_ascii_lowercase();
                if let Some(nul) = folded.iter().position(|byte| *byte == 0) {
                    folded[nul..].fill(0);
                }
                folded.into()
            }
        }
    }
}

impl PartialEq for Compare {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for Compare {}

impl Hash for Compare {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl fmt::Debug for Compare {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}
