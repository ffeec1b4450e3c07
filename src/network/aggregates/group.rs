//! The aggregates of the rows with one key.

use smallvec::SmallVec;

use super::{Accumulator, ENTRY_OVERHEAD, Input, Reading, Saved, accumulator};
use crate::error::Result;
use crate::plan::{Aggregate, RowLayout};
use crate::sqlite::Sqlite;
use crate::transition::heap_bytes;
use crate::value::{Datum, DatumRef, Row, RowBuilder, Sign};

pub struct Group {
    /// The values of its key.
    pub keys: Row,
    layout: RowLayout,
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

    /// Gives that aggregate the first of the group's rows in its order, with all that tie with those.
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
