//! The aggregates of the rows with one key.

use smallvec::SmallVec;

use super::{Accumulator, ENTRY_OVERHEAD, Input, Reading, Saved, accumulator};
use crate::error::Result;
use crate::plan::{Aggregate, Function, RowLayout};
use crate::sqlite::Sqlite;
use crate::transition::heap_bytes;
use crate::value::{Datum, DatumRef, Row, RowBuilder, Sign, Sum};

/// Stands for the number of rows in a group that has some, and has not counted them. No real count
/// comes near it, and rows can be added to it and taken from it.
const UNCOUNTED: i64 = 1 << 40;

pub struct Group {
    /// The values of its key.
    pub keys: Row,
    layout: RowLayout,
    /// About [`UNCOUNTED`], if it has been resumed with no count.
    pub rows: i64,
    pub footprint: isize,
    /// Whether it took much reading to work out.
    pub is_costly: bool,
    accumulators: SmallVec<[Box<dyn Accumulator>; 1]>,
}

impl Group {
    pub fn new(aggregates: &[Aggregate], keys: Row) -> Self {
        let accumulators: SmallVec<[_; 1]> = aggregates.iter().map(accumulator).collect();
        let boxed: usize =
            accumulators.iter().map(|each| size_of_val(each) + size_of_val(&**each)).sum();
        let footprint = size_of::<Self>() + ENTRY_OVERHEAD + heap_bytes(Some(&keys)) + boxed;
        let layout = RowLayout::with_keys(keys.width());
        Self {
            keys,
            layout,
            rows: 0,
            is_costly: false,
            footprint: footprint as isize,
            accumulators,
        }
    }

    fn position(&self, aggregate: &Aggregate) -> usize {
        self.layout.value(aggregate.input)
    }

    /// Adds a row, or takes it out.
    pub fn add(&mut self, aggregates: &[Aggregate], row: &Row, sign: Sign) -> Result<()> {
        debug_assert_eq!(aggregates.len(), self.accumulators.len());
        self.rows += sign.unit();
        for (index, aggregate) in aggregates.iter().enumerate() {
            if aggregate.function.has_input() {
                let position = self.position(aggregate);
                let input = Input { aggregate, value: row.get(position), row, position };
                self.footprint += self.accumulators[index].add(input, sign)?;
            }
        }
        Ok(())
    }

    /// Adds rows to a group that has lost none. Each `min`, `max` and the like need hold only `held`
    /// rows, which must not grow from one call to the next.
    pub fn add_all(&mut self, aggregates: &[Aggregate], rows: &[Row], held: usize) -> Result<()> {
        if let [only] = rows {
            return self.add(aggregates, only, Sign::Plus);
        }
        self.rows += rows.len() as i64;
        for (index, aggregate) in aggregates.iter().enumerate() {
            if aggregate.function.has_input() {
                let position = self.position(aggregate);
                let mut inputs = rows.iter().map(|row| Input {
                    aggregate,
                    value: row.get(position),
                    row,
                    position,
                });
                self.footprint += self.accumulators[index].add_all(&mut inputs, held)?;
            }
        }
        Ok(())
    }

    fn sums(&self) -> impl Iterator<Item = &Sum> {
        self.accumulators.iter().filter_map(|accumulator| accumulator.sum())
    }

    /// For each sum, how many of its inputs are NULL. `None` for one that has other inputs than
    /// integers, or no integer.
    pub fn null_counts(&self) -> impl Iterator<Item = Option<i64>> {
        self.sums().map(|sum| {
            sum.as_integers().filter(|(count, _)| *count > 0).map(|(count, _)| self.rows - count)
        })
    }

    /// The group that has these `results`, and these [`Self::null_counts`]. Each aggregate must be
    /// `count(*)` or a plain `sum`.
    pub fn resume(
        aggregates: &[Aggregate],
        keys: Row,
        results: &[i64],
        mut null_counts: impl Iterator<Item = Option<i64>>,
    ) -> Option<Self> {
        let counted = aggregates.iter().position(|it| it.function == Function::CountRows);
        let rows = counted.map_or(UNCOUNTED, |index| results[index]);
        let mut group = Self { rows, is_costly: true, ..Self::new(aggregates, keys) };
        for (accumulator, total) in group.accumulators.iter_mut().zip(results) {
            if accumulator.sum().is_some() {
                let nulls = null_counts.next()?.filter(|nulls| (0..rows).contains(nulls))?;
                accumulator.set_sum(Sum::of_integers(rows - nulls, *total));
            }
        }
        (1..=UNCOUNTED).contains(&rows).then_some(group)
    }

    /// Whether it has been resumed with no count of its rows.
    pub fn is_uncounted(&self) -> bool {
        self.rows > UNCOUNTED / 2
    }

    /// Whether a sum may have lost its last input unnoticed. One that is not zero still has some.
    pub fn may_lack_inputs(&self) -> bool {
        self.is_uncounted() && self.sums().any(|sum| matches!(sum.as_integers(), Some((_, 0))))
    }

    /// Whether every sum has had an input that is not NULL. No row may have been taken out.
    pub fn has_inputs(&self) -> bool {
        self.sums().all(|sum| !matches!(sum.as_integers(), Some((0, _))))
    }

    /// Its count of rows, its keys, and then each accumulator's fields. Every aggregate must be compact.
    pub fn save(&self) -> Row {
        let mut saved = RowBuilder::default();
        saved.push(DatumRef::Integer(self.rows));
        saved.push_packed(self.keys.bytes());
        for accumulator in &self.accumulators {
            accumulator.save(&mut saved);
        }
        saved.finish()
    }

    /// `None` if `saved` is not what [`Self::save`] gave for a group with so many `keys`.
    pub fn load(aggregates: &[Aggregate], keys: usize, saved: &Row) -> Option<Self> {
        let mut fields = saved.values();
        let rows = fields.next()?.as_integer().filter(|rows| (0..i64::MAX / 2).contains(rows))?;
        let keys = Some(Row::of(fields.by_ref().take(keys))).filter(|row| row.width() == keys)?;
        let mut group = Self { rows, is_costly: true, ..Self::new(aggregates, keys) };
        for (index, aggregate) in aggregates.iter().enumerate() {
            let saved =
                Saved { fields: &mut fields, aggregate, position: group.position(aggregate) };
            group.footprint += group.accumulators[index].load(saved)?;
        }
        Some(group)
    }

    /// Has each `min`, `max` and the like hold only its first rows, and so many more.
    pub fn trim(&mut self, spare: usize) {
        self.footprint += self.accumulators.iter_mut().map(|it| it.trim(spare)).sum::<isize>();
    }

    /// Whether some aggregate holds only its first rows.
    pub fn is_partial(&self) -> bool {
        self.accumulators.iter().any(|accumulator| accumulator.unheld() > 0)
    }

    /// The index of an aggregate that has lost all the rows that it held.
    pub fn first_spent(&self) -> Option<usize> {
        self.accumulators.iter().position(|accumulator| accumulator.is_spent())
    }

    /// Gives that aggregate the first of the group's rows in its order, with all that tie with those
    /// and could give another result.
    pub fn refill(&mut self, index: usize, aggregate: &Aggregate, rows: &[Row]) {
        let position = self.position(aggregate);
        let mut inputs =
            rows.iter().map(|row| Input { aggregate, value: row.get(position), row, position });
        self.footprint +=
            self.accumulators[index].refill(&mut inputs) + self.accumulators[index].trim(0);
    }

    /// Whether it must be worked out again before it can give its values.
    pub fn is_spent(&self) -> bool {
        self.accumulators.iter().any(|accumulator| accumulator.is_spent())
    }

    pub fn value(&self, index: usize, aggregate: &Aggregate, sqlite: &Sqlite) -> Result<Datum> {
        let position = self.position(aggregate);
        self.accumulators[index].value(Reading { aggregate, position, rows: self.rows, sqlite })
    }
}
