//! The aggregates that keep every row in order, so that the first can be lost: `min`, `max`,
//! `group_concat`, and the value of a scalar subquery or a bare column.

use std::collections::BTreeMap;

use super::{Accumulator, ENTRY_OVERHEAD, Input, Reading};
use crate::error::Result;
use crate::expr::to_text;
use crate::plan::Aggregate;
use crate::sqlite::Sqlite;
use crate::value::{Bytes, Datum, KeyBuffer, Row, Scalar, Sign, SortKey, Sorting};

/// By the aggregate's `order by`, and then by identity.
#[derive(Default)]
pub struct OrderedRows(BTreeMap<SortKey, Row>);

#[derive(Default)]
pub struct First(OrderedRows);

#[derive(Default)]
pub struct Extreme(First);

#[derive(Default)]
pub struct Concat(OrderedRows);

impl OrderedRows {
    pub fn rows(&self) -> impl Iterator<Item = &Row> {
        self.0.values()
    }

    /// For an aggregate with so many `arguments`.
    pub(super) fn add(&mut self, input: Input<'_>, arguments: usize, sign: Sign) -> isize {
        let Input { aggregate, row, position, .. } = input;
        let mut key = SortKey::with_capacity(aggregate.order.len() + 1);
        for (sorting, term) in aggregate.order.iter().zip(position + arguments..) {
            key.push(row.get(term).owned(), sorting);
        }
        key.push(row.get(0).owned(), &Sorting::ASCENDING);
        let bytes = key.footprint() + row.footprint() + ENTRY_OVERHEAD;
        match sign {
            Sign::Plus => self.0.insert(key, row.clone()),
            Sign::Minus => self.0.remove(&key),
        };
        sign.unit() as isize * bytes as isize
    }
}

impl Accumulator for First {
    fn add(&mut self, input: Input<'_>, sign: Sign) -> Result<isize> {
        Ok(self.0.add(input, 1, sign))
    }

    fn value(&self, reading: Reading<'_>) -> Result<Datum> {
        let OrderedRows(rows) = &self.0;
        Ok(rows.values().next().map_or(Datum::Null, |row| row.get(reading.position).owned()))
    }
}

impl Accumulator for Extreme {
    fn add(&mut self, input: Input<'_>, sign: Sign) -> Result<isize> {
        if input.value.is_null() { Ok(0) } else { self.0.add(input, sign) }
    }

    fn value(&self, reading: Reading<'_>) -> Result<Datum> {
        self.0.value(reading)
    }
}

impl Accumulator for Concat {
    fn add(&mut self, input: Input<'_>, sign: Sign) -> Result<isize> {
        Ok(if input.value.is_null() { 0 } else { self.0.add(input, 2, sign) })
    }

    fn value(&self, reading: Reading<'_>) -> Result<Datum> {
        let OrderedRows(rows) = &self.0;
        concatenate(rows.values(), reading.position, reading.aggregate, reading.sqlite)
    }
}

/// `group_concat`. Each row holds its value at `position`, and then the separator before it.
fn concatenate<'r>(
    rows: impl Iterator<Item = &'r Row>,
    position: usize,
    aggregate: &Aggregate,
    sqlite: &Sqlite,
) -> Result<Datum> {
    let mut text = None::<Vec<u8>>;
    let mut seen = hashbrown::HashSet::new();
    for row in rows {
        if let Some(collation) = &aggregate.distinct {
            let mut key = KeyBuffer::default();
            key.push(row.get(position), collation);
            if !seen.insert(key.finish()) {
                continue;
            }
        }
        let separator = text.is_some().then_some(position + 1);
        for position in separator.into_iter().chain([position]) {
            if let Scalar::Text(piece) = to_text(row.get(position).owned(), sqlite)? {
                text.get_or_insert_default().extend_from_slice(&piece);
            }
        }
    }
    Ok(text.map_or(Datum::Null, |text| Datum::Text(Bytes::new(&text))))
}
