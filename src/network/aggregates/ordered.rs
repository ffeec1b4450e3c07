//! The aggregates that keep every row in order, so that the first can be lost: `min`, `max`,
//! `group_concat`, and the value of a scalar subquery or a bare column.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use super::{Accumulator, ENTRY_OVERHEAD, Input, Reading, Saved};
use crate::error::Result;
use crate::expr::to_text;
use crate::plan::Aggregate;
use crate::sqlite::Sqlite;
use crate::value::{Bytes, Datum, KeyBuffer, Row, RowBuilder, Scalar, Sign, SortKey, Sorting};

/// How many of the first rows are saved. A group is read again once they have all gone.
pub const ROWS_SAVED: usize = 16;

/// By the aggregate's `order by`, and then by identity.
#[derive(Default)]
pub struct OrderedRows(BTreeMap<SortKey, Row>);

#[derive(Default)]
pub struct First {
    rows: OrderedRows,
    /// How many more rows there are. None comes before those held, but by its identity.
    unheld: i64,
}

#[derive(Default)]
pub struct Extreme(First);

#[derive(Default)]
pub struct Concat(OrderedRows);

impl OrderedRows {
    pub fn rows(&self) -> impl Iterator<Item = &Row> {
        self.0.values()
    }

    /// For an aggregate with so many `arguments`.
    fn key(input: Input<'_>, arguments: usize) -> SortKey {
        let Input { aggregate, row, position, .. } = input;
        let mut key = SortKey::with_capacity(aggregate.order.len() + 1);
        for (sorting, term) in aggregate.order.iter().zip(position + arguments..) {
            key.push(row.get(term).owned(), sorting);
        }
        key.push(row.get(0).owned(), &Sorting::ASCENDING);
        key
    }

    pub(super) fn add(&mut self, input: Input<'_>, arguments: usize, sign: Sign) -> isize {
        self.add_at(Self::key(input, arguments), input.row, sign)
    }

    fn add_at(&mut self, key: SortKey, row: &Row, sign: Sign) -> isize {
        let bytes = key.footprint() + row.footprint() + ENTRY_OVERHEAD;
        match sign {
            Sign::Plus => self.0.insert(key, row.clone()),
            Sign::Minus => self.0.remove(&key),
        };
        sign.unit() as isize * bytes as isize
    }
}

/// Compares two rows as their [keys](OrderedRows::key) would, for an aggregate of one argument.
fn compare(a: &Input<'_>, b: &Input<'_>) -> Ordering {
    for (sorting, term) in a.aggregate.order.iter().zip(a.position + 1..) {
        let order = sorting.compare(a.row.get(term), b.row.get(term));
        if order.is_ne() {
            return order;
        }
    }
    Sorting::ASCENDING.compare(a.row.get(0), b.row.get(0))
}

impl First {
    /// Lets go of all but so many rows, and gives the change in the bytes held.
    fn hold(&mut self, held: usize) -> isize {
        let mut bytes = 0;
        while self.rows.0.len() > held
            && let Some((key, row)) = self.rows.0.pop_last()
        {
            bytes += key.footprint() + row.footprint() + ENTRY_OVERHEAD;
            self.unheld += 1;
        }
        -(bytes as isize)
    }
}

impl Accumulator for First {
    fn add_all(
        &mut self,
        inputs: &mut dyn Iterator<Item = Input<'_>>,
        held: usize,
    ) -> Result<isize> {
        let mut leading = Vec::with_capacity(inputs.size_hint().1.unwrap_or(0));
        leading.extend(inputs);
        let passed_over = leading.len().saturating_sub(held);
        if passed_over > 0 {
            leading.select_nth_unstable_by(held - 1, compare);
            leading.truncate(held);
        }
        let added = leading.into_iter().map(|input| self.add(input, Sign::Plus));
        let bytes = added.sum::<Result<isize>>()? + self.hold(held);
        self.unheld += passed_over as i64;
        Ok(bytes)
    }

    fn add(&mut self, input: Input<'_>, sign: Sign) -> Result<isize> {
        let key = OrderedRows::key(input, 1);
        let is_unheld = |rows: &BTreeMap<SortKey, Row>| match sign {
            Sign::Plus => rows.last_key_value().is_none_or(|(last, _)| key > *last),
            Sign::Minus => !rows.contains_key(&key),
        };
        if self.unheld > 0 && is_unheld(&self.rows.0) {
            self.unheld += sign.unit();
            return Ok(0);
        }
        Ok(self.rows.add_at(key, input.row, sign))
    }

    fn value(&self, reading: Reading<'_>) -> Result<Datum> {
        let OrderedRows(rows) = &self.rows;
        Ok(rows.values().next().map_or(Datum::Null, |row| row.get(reading.position).owned()))
    }

    fn save(&self, saved: &mut RowBuilder) {
        let OrderedRows(rows) = &self.rows;
        let count = rows.len().min(ROWS_SAVED);
        saved.push(Scalar::Integer(self.unheld + (rows.len() - count) as i64));
        saved.push(Scalar::Integer(count as i64));
        for row in rows.values().take(count) {
            saved.push(Scalar::Blob(row.bytes()));
        }
    }

    fn load(&mut self, saved: Saved<'_, '_>) -> Option<isize> {
        let Saved { aggregate, position, .. } = saved;
        self.unheld = saved.fields.next()?.as_integer()?;
        let mut bytes = 0;
        for _ in 0..saved.fields.next()?.as_integer()? {
            let Scalar::Blob(packed) = saved.fields.next()? else { return None };
            let row = Row::from_bytes(packed)
                .filter(|row| row.width() > position + aggregate.order.len())?;
            bytes += self.rows.add(
                Input { aggregate, value: row.get(position), row: &row, position },
                1,
                Sign::Plus,
            );
        }
        Some(bytes)
    }

    fn trim(&mut self, spare: usize) -> isize {
        self.hold(ROWS_SAVED + spare)
    }

    fn unheld(&self) -> i64 {
        self.unheld
    }

    fn refill(&mut self, first: &mut dyn Iterator<Item = Input<'_>>) -> isize {
        let bytes = first.map(|input| self.rows.add(input, 1, Sign::Plus)).sum();
        self.unheld -= self.rows.0.len() as i64;
        debug_assert!(self.unheld >= 0, "it is given rows that it has counted");
        bytes
    }

    fn is_spent(&self) -> bool {
        self.unheld > 0 && self.rows.0.is_empty()
    }
}

impl Accumulator for Extreme {
    fn add_all(
        &mut self,
        inputs: &mut dyn Iterator<Item = Input<'_>>,
        held: usize,
    ) -> Result<isize> {
        self.0.add_all(&mut inputs.filter(|input| !input.value.is_null()), held)
    }

    fn add(&mut self, input: Input<'_>, sign: Sign) -> Result<isize> {
        if input.value.is_null() { Ok(0) } else { self.0.add(input, sign) }
    }

    fn value(&self, reading: Reading<'_>) -> Result<Datum> {
        self.0.value(reading)
    }

    fn save(&self, saved: &mut RowBuilder) {
        self.0.save(saved);
    }

    fn load(&mut self, saved: Saved<'_, '_>) -> Option<isize> {
        self.0.load(saved)
    }

    fn trim(&mut self, spare: usize) -> isize {
        self.0.trim(spare)
    }

    fn unheld(&self) -> i64 {
        self.0.unheld
    }

    fn refill(&mut self, first: &mut dyn Iterator<Item = Input<'_>>) -> isize {
        self.0.refill(&mut first.filter(|input| !input.value.is_null()))
    }

    fn is_spent(&self) -> bool {
        self.0.is_spent()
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
