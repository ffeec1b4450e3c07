//! `sum`, `total` and `avg`.

use super::{Accumulator, Input, Reading, Saved};
use crate::error::Result;
use crate::value::{Datum, RowBuilder, Sign, Sum};

/// Gives the result of a sum, which is of money if the flag says so.
type Finish = fn(&Sum, bool) -> Result<Datum>;

pub struct Summing {
    sum: Sum,
    finish: Finish,
}

impl Summing {
    pub fn new(finish: Finish) -> Self {
        Self { sum: Sum::default(), finish }
    }
}

impl Accumulator for Summing {
    fn add(&mut self, input: Input<'_>, sign: Sign) -> Result<isize> {
        if !input.value.is_null() {
            self.sum.add(input.value, sign, input.aggregate.exact)?;
        }
        Ok(0)
    }

    fn value(&self, reading: Reading<'_>) -> Result<Datum> {
        (self.finish)(&self.sum, reading.aggregate.exact)
    }

    fn sum(&self) -> Option<&Sum> {
        Some(&self.sum)
    }

    fn set_sum(&mut self, sum: Sum) {
        self.sum = sum;
    }

    fn save(&self, saved: &mut RowBuilder) {
        self.sum.save(saved);
    }

    fn load(&mut self, saved: Saved<'_, '_>) -> Option<isize> {
        self.sum = Sum::load(saved.fields)?;
        Some(0)
    }
}
