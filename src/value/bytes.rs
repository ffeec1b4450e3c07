//! Immutable bytes that are cheap to clone.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::rc::Rc;

/// Up to `N` bytes in place, and more in a shared allocation.
#[derive(Clone, Debug)]
pub enum Bytes<const N: usize> {
    Inline { length: u8, data: [u8; N] },
    Shared(Rc<[u8]>),
}

impl<const N: usize> Bytes<N> {
    #[inline]
    pub fn new(bytes: &[u8]) -> Self {
        if bytes.len() > N {
            return Self::Shared(bytes.into());
        }
        let mut data = [0; N];
        data[..bytes.len()].copy_from_slice(bytes);
        Self::Inline { length: bytes.len() as u8, data }
    }

    #[inline(always)]
    fn first_word(&self) -> Option<u64> {
        let Self::Inline { length: 8.., data } = self else { return None };
        data.first_chunk().copied().map(u64::from_be_bytes)
    }

    /// The memory that this takes, its own size included.
    pub fn footprint(&self) -> usize {
        const ALLOCATION_OVERHEAD: usize = 32;
        size_of::<Self>() + if self.len() > N { self.len() + ALLOCATION_OVERHEAD } else { 0 }
    }
}

impl<const N: usize> Default for Bytes<N> {
    fn default() -> Self {
        Self::Inline { length: 0, data: [0; N] }
    }
}

impl<const N: usize> Deref for Bytes<N> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Inline { length, data } => &data[..usize::from(*length)],
            Self::Shared(bytes) => bytes,
        }
    }
}

impl<const N: usize> Borrow<[u8]> for Bytes<N> {
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl<const N: usize> PartialEq for Bytes<N> {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl<const N: usize> Eq for Bytes<N> {}

impl<const N: usize> PartialOrd for Bytes<N> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<const N: usize> Ord for Bytes<N> {
    /// As slices compare.
    #[inline(always)]
    fn cmp(&self, other: &Self) -> Ordering {
        match self.first_word().zip(other.first_word()) {
            Some((own, other)) if own != other => own.cmp(&other),
            _ => compare(self, other),
        }
    }
}

/// Keys are short, so a word at a time is quicker than a call to `memcmp`.
fn compare(mut a: &[u8], mut b: &[u8]) -> Ordering {
    while let Some(((a_word, a_rest), (b_word, b_rest))) =
        a.split_first_chunk().zip(b.split_first_chunk())
    {
        if a_word != b_word {
            return u64::from_be_bytes(*a_word).cmp(&u64::from_be_bytes(*b_word));
        }
        a = a_rest;
        b = b_rest;
    }
    a.iter().cmp(b)
}

impl<const N: usize> Hash for Bytes<N> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}
