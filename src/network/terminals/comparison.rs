//! Compares a maintained table with its query, in little memory however large they are.
//!
//! Rows fall into buckets by their keys. One reading of each side adds up the rows' 128-bit hashes in
//! each bucket. Only the buckets whose sums differ are then read again and held, a few at a time.

use std::sync::Arc;

use hashlink::LinkedHashMap;
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use super::maintain::Repair;
use crate::catalog::{Table, guess_rows, guess_total_rows};
use crate::error::Result;
use crate::expr::Expr;
use crate::limits;
use crate::network::joins::join::Join;
use crate::network::joins::plan::JoinStep;
use crate::network::memories::fetch::Fit;
use crate::network::{Flow, Network, RuleNode};
use crate::plan::{Maintain, RowLayout};
use crate::value::{Collation, KeyBuffer, Row, RowBuilder, Sign};

const BUCKETS: usize = 4096;

/// The index of a table with fewer rows fits in SQLite's cache.
const MANY_ROWS: f64 = 20_000.0;

/// How many bytes of rows one pass may hold. Their map and their repairs take a few times as much.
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
    buckets: Vec<Bucket>,
}

/// A row, and how many more of it the query has than the table.
struct Excess {
    row: Row,
    count: i64,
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
    pub fn new(net: &'a Network, rule: &'a RuleNode, plan: &'a Maintain) -> Result<Self> {
        let mut comparison = Self { net, rule, plan, buckets: Vec::new() };
        let mut buckets = vec![Bucket::default(); BUCKETS];
        comparison.read(|row, hash, bucket, sign| {
            let Bucket { difference, bytes } = &mut buckets[bucket];
            *difference = difference.wrapping_add(if sign == Sign::Plus {
                hash
            } else {
                hash.wrapping_neg()
            });
            *bytes += row.footprint();
        })?;
        comparison.buckets = buckets;
        Ok(comparison)
    }

    /// Visits the table's rows as minus and then the query's as plus, each with its hash and bucket.
    fn read(&self, mut each: impl FnMut(Row, u128, usize, Sign)) -> Result<()> {
        let plan = self.plan;
        let mut visit = |row: Row, sign| {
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
            each(row, hash, bucket as usize % BUCKETS, sign);
        };
        let select = self.net.cx.sqlite.statement(&plan.select);
        let mut query = select.start()?;
        while query.step()? {
            self.net.cx.work.borrow_mut().rows_visited += 1;
            let mut row = RowBuilder::default();
            row.push_empty_blob();
            (0..plan.columns.len()).for_each(|column| row.push(query.column(column)));
            visit(row.finish(), Sign::Minus);
        }
        drop(query);
        self.rule.each_wanted(self.net, |row| {
            visit(row, Sign::Plus);
            Ok(())
        })
    }

    pub fn is_over(&self) -> bool {
        self.buckets.iter().all(|bucket| bucket.difference == 0)
    }

    /// The repairs for some more of the rows that differ, unless there are no more. The tables that
    /// the query reads must be as they were.
    pub fn next_repairs(&mut self) -> Result<Option<Vec<Repair>>> {
        let mut is_chosen = vec![false; BUCKETS];
        let mut bytes = 0;
        for (bucket, is_chosen) in self.buckets.iter_mut().zip(&mut is_chosen) {
            if bucket.difference != 0 && bytes < PASS_BYTES {
                bytes += bucket.bytes;
                (bucket.difference, *is_chosen) = (0, true);
            }
        }
        if bytes == 0 {
            return Ok(None);
        }
        let mut excesses = LinkedHashMap::<u128, Excess>::new();
        self.read(|row, hash, bucket, sign| {
            if is_chosen[bucket] {
                excesses.entry(hash).or_insert(Excess { row, count: 0 }).count += sign.unit();
            }
        })?;
        let mut repairs = Vec::new();
        for (_, Excess { row, count }) in excesses {
            let copies = std::iter::repeat_n(Some(row), count.unsigned_abs() as usize);
            repairs.extend(copies.map(|row| match count > 0 {
                true => Repair { old: None, new: row },
                false => Repair { old: row, new: None },
            }));
        }
        self.plan.pair(&mut repairs);
        Ok(Some(repairs))
    }
}
