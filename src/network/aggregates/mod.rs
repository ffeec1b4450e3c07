//! Aggregates that rows can join and leave.
//!
//! A [`Group`] has an [`Accumulator`] for each of its aggregates. Taking a row out must leave an
//! accumulator as if the row had never come, in whatever order rows come and go.
//!
//! A new aggregate is a variant of [`Function`], a file here, and an arm of [`accumulator`].

mod count;
mod distinct;
mod group;
mod ordered;
mod other;
mod sum;

pub use group::Group;
pub use ordered::ROWS_SAVED;

use crate::error::Result;
use crate::plan::{Aggregate, Function};
use crate::sqlite::Sqlite;
use crate::value::{Datum, DatumRef, Row, RowBuilder, Sign, Sum};

/// What a map spends on an entry besides the entry's own data.
const ENTRY_OVERHEAD: usize = 64;

/// One row, as one aggregate sees it.
#[derive(Clone, Copy)]
struct Input<'a> {
    aggregate: &'a Aggregate,
    /// Its first argument, which is NULL too if the row fails the aggregate's `filter`.
    value: DatumRef<'a>,
    /// The row, in which further arguments and then the terms of `order by` follow `position`.
    row: &'a Row,
    position: usize,
}

/// What an accumulator is told when it is asked for its result.
#[derive(Clone, Copy)]
struct Reading<'a> {
    aggregate: &'a Aggregate,
    /// As in each [`Input`].
    position: usize,
    /// How many rows the group has.
    rows: i64,
    sqlite: &'a Sqlite,
}

trait Accumulator {
    /// Adds a row or takes it out, and gives the change in the bytes held.
    fn add(&mut self, input: Input<'_>, sign: Sign) -> Result<isize>;

    /// Adds rows to one that has lost none. If it keeps its first rows, it need hold only `held`, which
    /// must not grow from one call to the next.
    fn add_all(
        &mut self,
        inputs: &mut dyn Iterator<Item = Input<'_>>,
        _held: usize,
    ) -> Result<isize> {
        inputs.map(|input| self.add(input, Sign::Plus)).sum()
    }

    fn value(&self, reading: Reading<'_>) -> Result<Datum>;

    /// Its sum, if that is all it holds.
    fn sum(&self) -> Option<&Sum> {
        None
    }

    /// Replaces that.
    fn set_sum(&mut self, _sum: Sum) {}

    /// Appends a few fields from which it can go on, if its aggregate [`is_compact`].
    fn save(&self, _saved: &mut RowBuilder) {}

    /// Takes what [`Self::save`] gave, and gives the bytes held. `None` if that makes no sense.
    fn load(&mut self, _saved: Saved<'_, '_>) -> Option<isize> {
        Some(0)
    }

    /// Lets go of all but its first rows and so many more, and gives the change in the bytes held.
    fn trim(&mut self, _spare: usize) -> isize {
        0
    }

    /// How many of its rows it does not hold.
    fn unheld(&self) -> i64 {
        0
    }

    /// Has one that is spent hold its first rows again, and gives the change in the bytes held.
    fn refill(&mut self, _first: &mut dyn Iterator<Item = Input<'_>>) -> isize {
        0
    }

    /// Whether it held only its first rows, and has lost them all.
    fn is_spent(&self) -> bool {
        false
    }
}

/// What an accumulator is loaded from.
struct Saved<'a, 'row> {
    fields: &'a mut dyn Iterator<Item = DatumRef<'row>>,
    aggregate: &'a Aggregate,
    /// As in each [`Input`].
    position: usize,
}

/// Whether an aggregate can be saved in little space, however many rows it has.
pub fn is_compact(aggregate: &Aggregate) -> bool {
    let is_a_count = matches!(
        aggregate.function,
        Function::Exists
            | Function::CountRows
            | Function::Count
            | Function::Sum
            | Function::Total
            | Function::Average
    );
    matches!(aggregate.function, Function::Extreme | Function::First)
        || (is_a_count && aggregate.distinct.is_none())
}

fn accumulator(aggregate: &Aggregate) -> Box<dyn Accumulator> {
    match &aggregate.function {
        Function::Exists => Box::new(count::Exists),
        Function::CountRows => Box::new(count::CountRows),
        Function::Count => distinct::if_asked(aggregate, count::Count::default()),
        Function::Sum => distinct::if_asked(aggregate, sum::Summing::new(Sum::sum)),
        Function::Total => distinct::if_asked(aggregate, sum::Summing::new(Sum::total)),
        Function::Average => distinct::if_asked(aggregate, sum::Summing::new(Sum::average)),
        Function::Extreme => Box::<ordered::Extreme>::default(),
        Function::First => Box::<ordered::First>::default(),
        Function::Concat => Box::<ordered::Concat>::default(),
        Function::Other(function) => Box::new(other::Other::new(function)),
    }
}
