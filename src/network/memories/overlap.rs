//! Finds the rows of a persisted index whose intervals overlap a probe's, which no B-tree on one end can.
//!
//! An entry is filed under its *fork*: the digits that the keys of its two ends share. The idea is that
//! of the relational interval tree (Kriegel, Pötke and Seidl, 2000), here over keys of any type. An
//! interval that starts by `high` has a fork up to `high`. One that ends from `low` on has a fork that is
//! from `low` on, or is a prefix of it. Of intervals that do not overlap each other, at most 15 share a fork.

use super::access::KeyRange;
use crate::catalog::{Direction, NodeState, past};
use crate::error::Result;
use crate::expr::{Constraint, Expr, KeyPart, RowEnv, Selector};
use crate::network::Flow;
use crate::sqlite::Sqlite;
use crate::value::{Affinity, Datum, KeyBuffer, Row};

/// Ends a fork, and sorts before every digit.
const END: u8 = 0;

/// The part that a probe bounds in the other direction than its range.
#[derive(Clone, PartialEq)]
pub struct Overlap {
    pub other_end: KeyPart,
    /// Where its bound is among the probe's values.
    value: usize,
    /// Whether the range is that of the interval's start, and so has an upper bound.
    ranges_over_start: bool,
}

/// A key in hexadecimal digits, from 1 to 16.
fn digits(key: &[u8]) -> impl Iterator<Item = u8> {
    key.iter().flat_map(|byte| [(byte >> 4) + 1, (byte & 15) + 1])
}

impl Overlap {
    /// `None` unless a probe bounds one part from above, and another that compares alike from below.
    pub fn of(selector: &Selector, bounds: &[Constraint]) -> Option<Self> {
        let range = selector.low.as_ref().xor(selector.high.as_ref())?;
        let is_end = |it: &Constraint| !matches!(it.part.expr, Expr::Column { position: 0, .. });
        let is_text = |it: &Constraint| it.part.comparison.affinity == Affinity::Text;
        let index = bounds.iter().position(|bound| {
            bound.is_low() != range.is_low()
                && bound.part.collation() == range.part.collation()
                && is_text(bound) == is_text(range)
                && is_end(bound)
                && is_end(range)
        })?;
        Some(Self {
            other_end: bounds[index].part.clone(),
            value: selector.equal.len() + 1 + index,
            ranges_over_start: !range.is_low(),
        })
    }

    /// Appends a row's fork, and then its value of the `range`.
    pub fn push(
        &self,
        sqlite: &Sqlite,
        range: &KeyPart,
        row: &Row,
        key: &mut KeyBuffer,
    ) -> Result<()> {
        let [mut own, mut other] = <[KeyBuffer; 2]>::default();
        range.push(&mut RowEnv::one(sqlite, row), &mut own)?;
        self.other_end.push(&mut RowEnv::one(sqlite, row), &mut other)?;
        if own.is_null() || other.is_null() {
            // No probe selects it, so it is put where none looks.
            key.push_past_all();
        }
        let shared = digits(&own).zip(digits(&other)).take_while(|(own, other)| own == other);
        shared.for_each(|(digit, _)| key.extend(&[digit]));
        key.extend(&[END]);
        key.extend(&own);
        Ok(())
    }

    /// Visits ranges of keys that hold every entry which the probe's values select.
    pub fn search(
        &self,
        state: &NodeState,
        selector: &Selector,
        values: &[Datum],
        mut each: impl FnMut(&KeyRange) -> Result<Flow>,
    ) -> Result<Flow> {
        let [mut equal, mut bound, mut other] = <[KeyBuffer; 3]>::default();
        for (equality, value) in selector.equal.iter().zip(values) {
            equal.push(value.view(), equality.part.collation());
        }
        bound.push(values[selector.equal.len()].view(), self.other_end.collation());
        other.push(values[self.value].view(), self.other_end.collation());
        let [low, high] = if self.ranges_over_start { [&other, &bound] } else { [&bound, &other] }
            .map(|key| equal.iter().copied().chain(digits(key)).collect::<Vec<_>>());
        let (mut next, last) = (equal.to_vec(), past(&[&high[..], &[END]].concat()));
        while let Some(fork) = first_fork(state, equal.len(), &next, &last)? {
            let shared = fork.iter().zip(&low).take_while(|(own, low)| own == low).count();
            if shared < fork.len() && fork < low {
                next = low[..=shared].to_vec();
                continue;
            }
            let [mut from, mut to] = <[KeyBuffer; 2]>::default();
            for key in [&mut from, &mut to] {
                key.extend(&fork);
                key.extend(&[END]);
            }
            if self.ranges_over_start { &mut to } else { &mut from }.extend(&bound);
            to.push_past_all();
            if each(&KeyRange { low: from.finish(), high: Some(to.finish()) })?.is_break() {
                return Ok(Flow::Break(()));
            }
            next = [&fork[..], &[END + 1]].concat();
        }
        Ok(Flow::Continue(()))
    }
}

/// The first key in a range, up to the end of its fork. That starts after so many bytes.
fn first_fork(state: &NodeState, skip: usize, low: &[u8], high: &[u8]) -> Result<Option<Vec<u8>>> {
    let mut fork = None;
    let _ = state.scan(low, high, Direction::Ascending, |key, _| {
        let length = key.iter().skip(skip).position(|digit| *digit == END);
        fork = length.map(|length| key[..skip + length].to_vec());
        Ok(Flow::Break(()))
    })?;
    Ok(fork)
}
