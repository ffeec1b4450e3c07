//! `exists`, `count(*)` and `count(x)`.

use super::{Accumulator, Input, Reading, Saved};
use crate::error::Result;
use crate::value::{Datum, DatumRef, RowBuilder, Sign};

pub struct Exists;

pub struct CountRows;

#[derive(Default)]
pub struct Count(i64);

impl Accumulator for Exists {
    fn add(&mut self, _: Input<'_>, _: Sign) -> Result<isize> {
        Ok(0)
    }

    fn value(&self, reading: Reading<'_>) -> Result<Datum> {
        Ok(Datum::truth(Some(reading.rows > 0)))
    }
}

impl Accumulator for CountRows {
    fn add(&mut self, _: Input<'_>, _: Sign) -> Result<isize> {
        Ok(0)
    }

    fn value(&self, reading: Reading<'_>) -> Result<Datum> {
        Ok(Datum::Integer(reading.rows))
    }
}

impl Accumulator for Count {
    fn add(&mut self, input: Input<'_>, sign: Sign) -> Result<isize> {
        if !input.value.is_null() {
            self.0 += sign.unit();
        }
        Ok(0)
    }

    fn value(&self, _: Reading<'_>) -> Result<Datum> {
        Ok(Datum::Integer(self.0))
    }

    fn save(&self, saved: &mut RowBuilder) {
        saved.push(DatumRef::Integer(self.0));
    }

    fn load(&mut self, saved: Saved<'_, '_>) -> Option<isize> {
        self.0 = saved.fields.next()?.as_integer()?;
        Some(0)
    }
}
