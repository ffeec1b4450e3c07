//! Slots: the places in a frame, which holds a row for each variable of a join.

use std::ops::{BitAnd, BitOr, BitOrAssign, Index, IndexMut, Sub};

use smallvec::SmallVec;

/// The place of a variable's row, or of a subquery's result, in a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Slot(u32);

impl Slot {
    /// Where an expression over one row finds it.
    pub const FIRST: Self = Self(0);

    #[inline]
    pub const fn at(index: usize) -> Self {
        Self(index as u32)
    }

    #[inline]
    pub const fn index(self) -> usize {
        self.0 as usize
    }

    /// The first `count` slots.
    #[inline]
    pub fn first(count: usize) -> impl Iterator<Item = Self> {
        (0..count).map(Self::at)
    }

    /// Each of a frame's items, with its slot.
    #[inline]
    pub fn each<T>(frame: &[T]) -> impl Iterator<Item = (Self, &T)> {
        Self::first(frame.len()).zip(frame)
    }

    /// The slot that is `count` further on.
    pub const fn plus(self, count: usize) -> Self {
        Self::at(self.index() + count)
    }
}

impl<T> Index<Slot> for [T] {
    type Output = T;

    #[inline]
    fn index(&self, slot: Slot) -> &T {
        &self[slot.index()]
    }
}

impl<T> IndexMut<Slot> for [T] {
    #[inline]
    fn index_mut(&mut self, slot: Slot) -> &mut T {
        &mut self[slot.index()]
    }
}

impl<T> Index<Slot> for Vec<T> {
    type Output = T;

    #[inline]
    fn index(&self, slot: Slot) -> &T {
        &self[slot.index()]
    }
}

impl<T> IndexMut<Slot> for Vec<T> {
    #[inline]
    fn index_mut(&mut self, slot: Slot) -> &mut T {
        &mut self[slot.index()]
    }
}

impl<T, const N: usize> Index<Slot> for SmallVec<[T; N]> {
    type Output = T;

    #[inline]
    fn index(&self, slot: Slot) -> &T {
        &self[slot.index()]
    }
}

impl<T, const N: usize> IndexMut<Slot> for SmallVec<[T; N]> {
    #[inline]
    fn index_mut(&mut self, slot: Slot) -> &mut T {
        &mut self[slot.index()]
    }
}

/// A set of slots, and of the two other things that an expression can depend on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Slots(u128);

impl Slots {
    pub const NONE: Self = Self(0);
    pub const CLOCK: Self = Self(1 << 127);
    pub const VOLATILE: Self = Self(1 << 126);

    pub fn of(slot: Slot) -> Self {
        debug_assert!(slot.0 < 126, "the last two bits are no slots");
        Self(1 << slot.0)
    }

    /// Every slot before this one.
    pub fn below(slot: Slot) -> Self {
        Self((1 << slot.0) - 1)
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn meets(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub fn within(self, other: Self) -> bool {
        (self - other).is_empty()
    }

    /// The slots alone.
    pub fn rows(self) -> Self {
        self - Self::CLOCK - Self::VOLATILE
    }

    pub fn iter(self) -> impl Iterator<Item = Slot> {
        let mut rest = self.rows().0;
        std::iter::from_fn(move || {
            let slot = (rest != 0).then(|| Slot(rest.trailing_zeros()))?;
            rest &= rest - 1;
            Some(slot)
        })
    }
}

impl BitOr for Slots {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for Slots {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl BitAnd for Slots {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for Slots {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl FromIterator<Slots> for Slots {
    fn from_iter<I: IntoIterator<Item = Slots>>(sets: I) -> Self {
        sets.into_iter().fold(Self::NONE, BitOr::bitor)
    }
}
