//! Immutable bytes that are cheap to clone.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::rc::Rc;

/// Up to `N` bytes in place, and more in a shared allocation. `N` is 24 or 32. Rows and keys stay
/// with their connection, and so count references the cheap way.
#[derive(Clone, Debug)]
pub struct Bytes<const N: usize, H = Rc<[u8]>>(Place<N, H>);

/// `Rc<[u8]>` or `Arc<[u8]>`.
pub trait Heap: Deref<Target = [u8]> + for<'a> From<&'a [u8]> {}

impl<H: Deref<Target = [u8]> + for<'a> From<&'a [u8]>> Heap for H {}

#[derive(Clone, Debug)]
enum Place<const N: usize, H> {
    Inline(Inline<N>),
    Shared(H),
}

/// Whole words, which are copied and compared as such.
#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(C, align(8))]
struct Inline<const N: usize> {
    /// All zeros past the length.
    data: [u8; N],
    length: Length,
}

macro_rules! lengths {
    ($($length:ident)*) => {
        /// A length up to 32. Its other values tell [`Place`]'s variants apart. Were it less than a
        /// word, the rest would be moved in pieces that overlap, and reading those stalls a processor.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        #[repr(u64)]
        enum Length { $($length),* }

        const LENGTHS: [Length; 33] = [$(Length::$length),*];
    };
}

lengths!(L0 L1 L2 L3 L4 L5 L6 L7 L8 L9 L10 L11 L12 L13 L14 L15 L16 L17 L18 L19 L20 L21 L22 L23 L24
    L25 L26 L27 L28 L29 L30 L31 L32);

/// As `copy_from_slice`, with no call for up to 16 bytes.
#[inline(always)]
pub(super) fn copy_short(from: &[u8], to: &mut [u8]) {
    /// Copies both ends, which may overlap.
    #[inline(always)]
    fn ends<const WIDTH: usize>(from: &[u8], to: &mut [u8]) {
        let last = from.len() - WIDTH;
        to[..WIDTH].copy_from_slice(&from[..WIDTH]);
        to[last..].copy_from_slice(&from[last..]);
    }
    assert!(from.len() == to.len(), "the lengths are equal");
    match from.len() {
        0 => {}
        1 => to[0] = from[0],
        2..4 => ends::<2>(from, to),
        4..8 => ends::<4>(from, to),
        8..=16 => ends::<8>(from, to),
        _ => to.copy_from_slice(from),
    }
}

/// As `==`, with no call for up to 16 bytes.
#[inline(always)]
pub(super) fn is_same(a: &[u8], b: &[u8]) -> bool {
    #[inline(always)]
    fn ends<const WIDTH: usize>(a: &[u8], b: &[u8]) -> bool {
        a.first_chunk::<WIDTH>() == b.first_chunk() && a.last_chunk::<WIDTH>() == b.last_chunk()
    }
    a.len() == b.len()
        && match a.len() {
            0..2 => ends::<1>(a, b),
            2..4 => ends::<2>(a, b),
            4..8 => ends::<4>(a, b),
            8..=16 => ends::<8>(a, b),
            _ => a == b,
        }
}

impl<const N: usize, H: Heap> Bytes<N, H> {
    #[inline]
    pub fn new(bytes: &[u8]) -> Self {
        if bytes.len() > N {
            return Self(Place::Shared(bytes.into()));
        }
        let mut data = [0; N];
        copy_short(bytes, &mut data[..bytes.len()]);
        Self::padded(data, bytes.len())
    }

    /// The first `length` bytes of `data`, which are followed by zeros.
    #[inline]
    pub(super) fn padded(data: [u8; N], length: usize) -> Self {
        debug_assert!(data[length..].iter().all(|byte| *byte == 0));
        Self(Place::Inline(Inline { data, length: LENGTHS[length] }))
    }

    /// The memory that this takes, its own size included.
    #[inline]
    pub fn footprint(&self) -> usize {
        const ALLOCATION_OVERHEAD: usize = 32;
        match &self.0 {
            Place::Inline(_) => size_of::<Self>(),
            Place::Shared(bytes) => size_of::<Self>() + bytes.len() + ALLOCATION_OVERHEAD,
        }
    }
}

impl<const N: usize, H: Heap> Default for Bytes<N, H> {
    #[inline]
    fn default() -> Self {
        Self::padded([0; N], 0)
    }
}

impl<const N: usize, H: Heap> Deref for Bytes<N, H> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Place::Inline(Inline { data, length }) => &data[..*length as usize],
            Place::Shared(bytes) => bytes,
        }
    }
}

impl<const N: usize, H: Heap> Borrow<[u8]> for Bytes<N, H> {
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl<const N: usize, H: Heap> PartialEq for Bytes<N, H> {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        match (&self.0, &other.0) {
            (Place::Inline(own), Place::Inline(other)) => own == other,
            _ => **self == **other,
        }
    }
}

impl<const N: usize, H: Heap> Eq for Bytes<N, H> {}

impl<const N: usize, H: Heap> PartialOrd for Bytes<N, H> {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<const N: usize, H: Heap> Ord for Bytes<N, H> {
    /// As slices compare.
    #[inline(always)]
    fn cmp(&self, other: &Self) -> Ordering {
        let (Place::Inline(a), Place::Inline(b)) = (&self.0, &other.0) else {
            return (**self).cmp(&**other);
        };
        // A word at a time is quicker than a call to `memcmp`.
        for (a, b) in a.data.as_chunks().0.iter().zip(b.data.as_chunks().0) {
            if a != b {
                return u64::from_be_bytes(*a).cmp(&u64::from_be_bytes(*b));
            }
        }
        a.length.cmp(&b.length)
    }
}

impl<const N: usize, H: Heap> Hash for Bytes<N, H> {
    #[inline]
    fn hash<S: Hasher>(&self, state: &mut S) {
        (**self).hash(state);
    }
}

#[cfg(test)]
mod tests {
    use super::Bytes;

    #[test]
    fn the_length_takes_one_word_and_the_variant_none() {
        assert_eq!([size_of::<Bytes<24>>(), size_of::<Option<Bytes<32>>>()], [32, 40]);
    }

    #[test]
    fn every_length_is_copied_whole() {
        let all: Vec<u8> = (1..=40).collect();
        for length in 0..=all.len() {
            assert_eq!(*Bytes::<32>::new(&all[..length]), all[..length]);
        }
    }

    #[test]
    fn they_compare_as_slices_do() {
        let mut slices = vec![vec![]];
        for length in [1, 7, 8, 9, 22, 23, 24, 25, 31, 32, 33] {
            for last in [0, 1, 255] {
                slices.push([vec![0; length - 1], vec![last]].concat());
                slices.push([vec![last], vec![1; length - 1]].concat());
            }
        }
        for (a, b) in slices.iter().flat_map(|a| slices.iter().map(move |b| (a, b))) {
            assert_eq!(Bytes::<32>::new(a).cmp(&Bytes::new(b)), a.cmp(b), "{a:?} and {b:?}");
            assert_eq!(Bytes::<24>::new(a).cmp(&Bytes::new(b)), a.cmp(b), "{a:?} and {b:?}");
            assert_eq!(Bytes::<32>::new(a) == Bytes::new(b), a == b, "{a:?} and {b:?}");
        }
    }
}
