//! Compares a maintained table with its query, in little memory however large they are.
//!
//! Rows fall into buckets by their keys. One reading of each side adds up the rows' 128-bit hashes in
//! each bucket. The rows of the buckets whose sums differ are then read again and sorted, so that equal
//! rows meet. The sort waits in the file. One who cannot write that reads a few buckets at a time.

use std::ops::RangeInclusive;
use std::sync::Arc;

use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use super::maintain::Repair;
use crate::catalog::{Sorter, Table, guess_rows, guess_total_rows, unreadable};
use crate::error::Result;
use crate::expr::Expr;
use crate::limits;
use crate::network::joins::join::Join;
use crate::network::joins::plan::JoinStep;
use crate::network::memories::fit::Fit;
use crate::network::{Flow, Network, RuleNode};
use crate::plan::{Maintain, RowLayout};
use crate::value::{Collation, KeyBuffer, Row, RowBuilder};

/// There is a bucket for every few rows, within these bounds.
const BUCKETS: RangeInclusive<f64> = 256.0..=262_144.0;
const ROWS_IN_A_BUCKET: f64 = 8.0;

/// The index of a table with fewer rows fits in SQLite's cache.
const MANY_ROWS: f64 = 20_000.0;

/// How many bytes of rows are sorted in memory, and how many are given as repairs at once.
const PASS_BYTES: usize = 12 << 20;

#[derive(Clone, Copy, Default)]
struct Bucket {
    /// The sum of the query's hashes, less the table's.
    difference: u128,
    bytes: usize,
}

pub struct Comparison<'a> {
    net: &'a Network,
    rule: &'a RuleNode,
    plan: &'a Maintain,
    bucket_count: usize,
}

/// Where rows may wait to be sorted.
#[derive(Clone, Copy, PartialEq)]
pub enum Room {
    Memory,
    /// The write lock must be held.
    File,
}

/// What a row is sorted by.
#[derive(Clone, Copy, Default)]
struct Place {
    bucket: u32,
    hash: u128,
    /// How many rows were read before it.
    number: u64,
    is_wanted: bool,
}

/// The rows in whole buckets that differ, as far as they are sorted.
#[derive(Default)]
struct Excesses {
    rows: Vec<Excess>,
    bytes: usize,
}

/// A row, and how many more of it the query has than the table.
struct Excess {
    row: Row,
    /// That of its first copy.
    place: Place,
    count: i64,
}

impl Place {
    fn pack(self) -> Vec<u8> {
        let Self { bucket, hash, number, is_wanted } = self;
        let side = [u8::from(is_wanted)];
        [&bucket.to_be_bytes()[..], &hash.to_be_bytes(), &number.to_be_bytes(), &side].concat()
    }

    fn unpack(key: &[u8]) -> Option<Self> {
        let (bucket, key) = key.split_first_chunk()?;
        let (hash, key) = key.split_first_chunk()?;
        let (number, side) = key.split_first_chunk()?;
        Some(Self {
            bucket: u32::from_be_bytes(*bucket),
            hash: u128::from_be_bytes(*hash),
            number: u64::from_be_bytes(*number),
            is_wanted: side == [1],
        })
    }
}

impl Excesses {
    fn add(&mut self, place: Place, row: Row) {
        let count = if place.is_wanted { 1 } else { -1 };
        match self.rows.last_mut().filter(|last| last.place.hash == place.hash) {
            Some(last) => last.count += count,
            None => {
                let even = self.rows.pop_if(|last| last.count == 0);
                self.bytes -= even.map_or(0, |it| size_of::<Excess>() + it.row.footprint());
                self.bytes += size_of::<Excess>() + row.footprint();
                self.rows.push(Excess { row, place, count });
            }
        }
    }

    /// In the order in which their rows were read.
    fn take_repairs(&mut self, plan: &Maintain) -> Vec<Repair> {
        let mut rows = std::mem::take(self).rows;
        rows.sort_unstable_by_key(|excess| excess.place.number);
        let mut repairs = Vec::new();
        for Excess { row, count, .. } in rows {
            let copies = std::iter::repeat_n(Some(row), count.unsigned_abs() as usize);
            repairs.extend(copies.map(|row| match count > 0 {
                true => Repair { old: None, new: row },
                false => Repair { old: row, new: None },
            }));
        }
        plan.pair(&mut repairs);
        repairs
    }
}

impl RuleNode {
    /// The most rows that a maintain rule's query may give when it is worked out whole.
    pub fn most_rows(&self, net: &Network) -> u64 {
        let tables =
            self.plan.watched().into_iter().chain(self.plan.maintains().map(|it| &it.table));
        let rows: f64 = tables.filter_map(|table| guess_rows(&net.cx.sqlite, table)).sum();
        net.cx
            .row_limit
            .get()
            .saturating_add((rows as u64).saturating_mul(limits::ROWS_PER_SOURCE_ROW))
    }

    /// Whether a maintain rule's query may give many rows, in another order than their keys'.
    pub fn fills_at_random(&self, net: &Network, plan: &Maintain) -> bool {
        let is_keyed_by_scan = |join: &Join| {
            let Some(JoinStep { slot, lookup, .. }) = join.whole_plan(net).steps.first() else {
                return false;
            };
            let key = plan.key.first().map(|part| &join.branch.outputs[part.place]);
            let is_read_by_rowid = |table: &Arc<Table>| {
                lookup.fit() == Fit::None
                    && !net.cx.capture.usages.of(table).has_covering_index(table)
            };
            key == Some(&Expr::Column { slot: *slot, position: 0 })
                && lookup.alpha.relation.source.table().is_some_and(is_read_by_rowid)
        };
        guess_total_rows(&net.cx.sqlite, &self.plan.watched()).is_none_or(|rows| rows >= MANY_ROWS)
            && !self.query.joins.iter().all(is_keyed_by_scan)
    }

    /// Visits the values of each row that a maintain rule's table should hold.
    pub fn each_wanted(
        &self,
        net: &Network,
        mut each: impl FnMut(Row) -> Result<()>,
    ) -> Result<()> {
        let (mut count, mut most) = (0, None);
        let flow = self.query.matches(net, None, &mut |executor, number| {
            count += 1;
            if count > net.cx.row_limit.get()
                && count > *most.get_or_insert_with(|| self.most_rows(net))
            {
                return Err(net.cx.too_many_rows("the query"));
            }
            each(executor.project(&self.query.joins[number].branch, None)?).map(Flow::Continue)
        });
        flow.map(drop)
    }
}

impl<'a> Comparison<'a> {
    pub fn new(net: &'a Network, rule: &'a RuleNode, plan: &'a Maintain) -> Self {
        let rows = guess_rows(&net.cx.sqlite, &plan.table).unwrap_or(MANY_ROWS);
        let bucket_count = (rows / ROWS_IN_A_BUCKET).clamp(*BUCKETS.start(), *BUCKETS.end());
        Self { net, rule, plan, bucket_count: bucket_count as usize }
    }

    fn buckets(&self) -> Result<Vec<Bucket>> {
        let mut buckets = vec![Bucket::default(); self.bucket_count];
        self.read(|Place { bucket, hash, is_wanted, .. }, row| {
            let Bucket { difference, bytes } = &mut buckets[bucket as usize];
            *difference =
                difference.wrapping_add(if is_wanted { hash } else { hash.wrapping_neg() });
            *bytes += size_of::<Excess>() + row.footprint();
            Ok(())
        })?;
        Ok(buckets)
    }

    /// Visits the table's rows, and then the query's.
    fn read(&self, mut each: impl FnMut(Place, Row) -> Result<()>) -> Result<()> {
        let mut number = 0;
        let plan = self.plan;
        let mut visit = |row: Row, is_wanted| {
            let hash = match plan.is_bag {
                true => xxh3_128(row.tail(RowLayout::column(0))),
                // Rows that SQL finds equal are one, as 1 and 1.0 are.
                false => {
                    let mut key = KeyBuffer::default();
                    row.values().skip(1).for_each(|value| key.push(value, &Collation::EXACT));
                    xxh3_128(&key)
                }
            };
            let is_own_key = plan.key.len() == plan.columns.len() && !plan.keyed;
            let bucket = if is_own_key { hash as u64 } else { xxh3_64(&plan.key_of(&row)) };
            number += 1;
            each(
                Place {
                    bucket: (bucket % self.bucket_count as u64) as u32,
                    hash,
                    number,
                    is_wanted,
                },
                row,
            )
        };
        let select = self.net.cx.sqlite.statement(&plan.select);
        let mut query = select.start()?;
        while query.step()? {
            self.net.cx.work.borrow_mut().rows_visited += 1;
            let mut row = RowBuilder::default();
            row.push_empty_blob();
            (0..plan.columns.len()).for_each(|column| row.push(query.column(column)));
            visit(row.finish(), false)?;
        }
        drop(query);
        self.rule.each_wanted(self.net, |row| visit(row, true))
    }

    /// Visits the repairs, some at a time. With room in the file, all is read before the first, so
    /// `each` may write.
    pub fn each_repairs(
        &self,
        room: Room,
        mut each: impl FnMut(Vec<Repair>) -> Result<()>,
    ) -> Result<()> {
        let mut buckets = self.buckets()?;
        loop {
            let mut bytes = 0;
            let choose = |bucket: &mut Bucket| {
                let is_chosen =
                    bucket.difference != 0 && (room == Room::File || bytes < PASS_BYTES);
                if is_chosen {
                    bytes += std::mem::take(bucket).bytes;
                }
                is_chosen
            };
            let chosen: Vec<_> = buckets.iter_mut().map(choose).collect();
            if bytes == 0 {
                return Ok(());
            }
            self.repair_buckets(&chosen, room, &mut each)?;
        }
    }

    fn repair_buckets(
        &self,
        chosen: &[bool],
        room: Room,
        each: &mut impl FnMut(Vec<Repair>) -> Result<()>,
    ) -> Result<()> {
        let state = self.net.cx.state_store.claim(&"comparison", [].into());
        let mut sorter =
            Sorter::new(&state, if room == Room::File { PASS_BYTES } else { usize::MAX });
        self.read(|place, row| match chosen[place.bucket as usize] {
            true => sorter.push(&place.pack(), &row),
            false => Ok(()),
        })?;
        let mut excesses = Excesses::default();
        sorter.finish(&mut |key, row| {
            let place = Place::unpack(key).ok_or_else(unreadable)?;
            if excesses.bytes > PASS_BYTES
                && excesses.rows.last().is_some_and(|last| last.place.bucket != place.bucket)
            {
                each(excesses.take_repairs(self.plan))?;
            }
            excesses.add(place, row);
            Ok(())
        })?;
        each(excesses.take_repairs(self.plan))
    }
}
