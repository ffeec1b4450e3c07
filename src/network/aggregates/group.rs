//! The aggregates of the rows with one key.

use smallvec::SmallVec;

use super::{Accumulator, ENTRY_OVERHEAD, Input, Reading, accumulator};
use crate::error::Result;
use crate::plan::{Aggregate, RowLayout};
use crate::sqlite::Sqlite;
use crate::value::{Datum, Row, Sign};

pub struct Group {
    pub keys: Vec<Datum>,
    pub rows: i64,
    pub footprint: isize,
    accumulators: SmallVec<[Box<dyn Accumulator>; 1]>,
}

impl Group {
    pub fn new(aggregates: &[Aggregate], keys: Vec<Datum>) -> Self {
        let accumulators: SmallVec<[_; 1]> = aggregates.iter().map(accumulator).collect();
        let boxed: usize =
            accumulators.iter().map(|each| size_of_val(each) + size_of_val(&**each)).sum();
        let footprint = size_of::<Self>() + ENTRY_OVERHEAD + size_of_val(&*keys) + boxed;
        Self { keys, rows: 0, footprint: footprint as isize, accumulators }
    }

    fn position(&self, aggregate: &Aggregate) -> usize {
        RowLayout::with_keys(self.keys.len()).value(aggregate.input)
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

    pub fn value(&self, index: usize, aggregate: &Aggregate, sqlite: &Sqlite) -> Result<Datum> {
        let position = self.position(aggregate);
        self.accumulators[index].value(Reading { aggregate, position, rows: self.rows, sqlite })
    }
}
