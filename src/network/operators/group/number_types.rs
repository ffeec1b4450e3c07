//! Keeps a live query's groups from showing `1` for `1.0`.
//!
//! The two are one key, and a group shows the one that came first, even after that row has gone.
//! So a grouping that meets both kinds of number in one place fails, and SQLite runs the query.

use std::cell::Cell;

use crate::error::{Error, Result};
use crate::value::{DatumRef, Scalar};

#[derive(Clone, Copy, PartialEq)]
enum NumberType {
    Integer,
    WholeReal,
}

/// What has been met at each position of a grouping's input rows.
pub struct NumberTypes(Box<[Cell<Option<NumberType>>]>);

impl NumberTypes {
    pub fn new(width: usize) -> Self {
        Self(vec![Cell::new(None); width].into())
    }

    pub fn check(&self, position: usize, value: DatumRef<'_>) -> Result<()> {
        let met = match value {
            Scalar::Integer(_) => NumberType::Integer,
            Scalar::Real(real) if real.fract() == 0.0 => NumberType::WholeReal,
            _ => return Ok(()),
        };
        match self.0[position].replace(Some(met)) {
            Some(earlier) if earlier != met => {
                Err(Error::value("a grouped value is both an integer and a whole real"))
            }
            _ => Ok(()),
        }
    }
}
