//! Any aggregate that has no accumulator of its own. SQLite computes it from all the group's rows.

use std::sync::Arc;

use super::ordered::OrderedRows;
use super::{Accumulator, Input, Reading};
use crate::error::Result;
use crate::plan::SqlAggregate;
use crate::value::{Datum, Row, Sign};

pub struct Other {
    function: Arc<SqlAggregate>,
    rows: OrderedRows,
}

impl Other {
    pub fn new(function: &Arc<SqlAggregate>) -> Self {
        Self { function: Arc::clone(function), rows: OrderedRows::default() }
    }
}

impl Accumulator for Other {
    fn add(&mut self, input: Input<'_>, sign: Sign) -> Result<isize> {
        let inputs = 1 + self.function.arguments;
        Ok(if input.value.is_null() { 0 } else { self.rows.add(input, inputs, sign) })
    }

    fn value(&self, reading: Reading<'_>) -> Result<Datum> {
        let SqlAggregate { arguments, sql, table, .. } = &*self.function;
        let given = |row: &Row| Row::of((1..=*arguments).map(|n| row.get(reading.position + n)));
        let _showing = reading.sqlite.show(table, self.rows.rows().map(given).collect());
        let value = reading.sqlite.statement(sql).value(&[])?;
        reading.sqlite.byte_limit.check_value(value.view())?;
        Ok(value)
    }
}
