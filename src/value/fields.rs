//! Sets of a row's fields.

use std::ops::{BitOr, BitOrAssign};

/// Some positions in a row. One bit stands for all from 63 on, so a set may hold more than was put in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Fields(i64);

impl Fields {
    pub const NONE: Self = Self(0);
    pub const ALL: Self = Self(-1);

    pub fn of(position: usize) -> Self {
        Self(1 << position.min(63))
    }

    #[inline(always)]
    pub(super) fn has_first(self) -> bool {
        self.0 & 1 == 1
    }

    /// The same, counted from the second field.
    #[inline(always)]
    pub(super) fn past_first(self) -> Self {
        Self(self.0 >> 1)
    }
}

impl BitOr for Fields {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for Fields {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl FromIterator<Self> for Fields {
    fn from_iter<I: IntoIterator<Item = Self>>(sets: I) -> Self {
        sets.into_iter().fold(Self::NONE, BitOr::bitor)
    }
}
