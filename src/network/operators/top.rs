//! The first rows of each partition: `limit` and `offset`, and `row_number() <= k`.
//!
//! Only the leading rows are held, with some to spare. When too many have left, an index in its
//! order gives the next. With no such index the partition is read again, and more are held from then on.

use std::collections::BTreeMap;

use super::partitioned::{Adjustment, Partition, are_peers, footprint, place};
use super::project::sorted;
use super::{difference, identity};
use crate::error::Result;
use crate::network::Network;
use crate::plan::{Derived, Operator, Partitioning, Ranking, Top};
use crate::transition::DerivedChange;
use crate::value::{Datum, Key, Row, Scalar, Sign, SortKey};

/// How many rows are held at first, beyond twice those that are needed.
const SPARE_ROWS: usize = 32;
/// By what that grows when it proves too few.
const GROWTH: usize = 8;
/// A persisted partition is written whole whenever one of the rows that it holds changes.
const MOST_BYTES_PERSISTED: usize = 64 << 10;

pub struct Leaders {
    rows: BTreeMap<SortKey, Row>,
    /// Every row before this is held, and no other. With `None`, all are.
    horizon: Option<Horizon>,
    capacity: usize,
    footprint: isize,
}

/// A row that was let go, and its place. It may have left the partition since.
struct Horizon {
    place: SortKey,
    row: Row,
}

/// Where a row stands in its partition, from 1.
#[derive(Clone, Copy, Default)]
pub struct Standing {
    pub row_number: u64,
    pub rank: u64,
    pub dense_rank: u64,
}

impl Standing {
    /// That of the next row.
    pub fn next(self, is_peer: bool) -> Self {
        let row_number = self.row_number + 1;
        match is_peer {
            true => Self { row_number, ..self },
            false => Self { row_number, rank: row_number, dense_rank: self.dense_rank + 1 },
        }
    }

    pub fn by(self, ranking: Ranking) -> u64 {
        match ranking {
            Ranking::RowNumber => self.row_number,
            Ranking::Rank => self.rank,
            Ranking::DenseRank => self.dense_rank,
        }
    }
}

impl Leaders {
    fn with_capacity(capacity: usize) -> Self {
        Self { rows: BTreeMap::new(), horizon: None, capacity, footprint: 0 }
    }

    fn reaches(&self, place: &SortKey) -> bool {
        self.horizon.as_ref().is_none_or(|horizon| *place < horizon.place)
    }

    /// The rows that it gives, with their origins, unless it holds too few to tell.
    fn given(&self, net: &Network, plan: &Top) -> Option<Vec<(Key, Row)>> {
        let partitioning = &plan.partitioning;
        let mut given = Vec::new();
        let mut standing = Standing::default();
        let mut previous = None;
        for row in self.rows.values() {
            standing = standing
                .next(previous.is_some_and(|previous| are_peers(partitioning, previous, row)));
            previous = Some(row);
            if standing.by(plan.measure) > plan.last {
                return Some(given);
            }
            net.cx.work.borrow_mut().rows_visited += 1;
            if standing.by(plan.measure) > plan.skipped {
                let mut output = sorted(row, &partitioning.order, partitioning.term_position(0));
                for ranking in &plan.rankings {
                    output.push(Scalar::Integer(standing.by(*ranking) as i64));
                }
                given.push((Key::new(identity(row)), output.finish()));
            }
        }
        self.horizon.is_none().then_some(given)
    }
}

impl Partition for Leaders {
    type Plan = Top;

    const IS_PARTIAL: bool = true;

    fn plan(derived: &Derived) -> &Top {
        let Operator::Top(top) = &derived.operator else { unreachable!("it was built for one") };
        top
    }

    fn partitioning(plan: &Top) -> &Partitioning {
        &plan.partitioning
    }

    fn new(plan: &Top) -> Self {
        let needed = usize::try_from(plan.last).unwrap_or(usize::MAX);
        Self::with_capacity(needed.saturating_mul(2).saturating_add(SPARE_ROWS))
    }

    fn reopen(&mut self, plan: &Top) -> Datum {
        let first_term = plan.partitioning.term_position(0);
        let horizon = self.horizon.take().filter(|_| !plan.partitioning.order.is_empty());
        horizon.map_or(Datum::Null, |horizon| horizon.row.get(first_term).owned())
    }

    fn enlarge(&mut self) {
        self.capacity = self.capacity.saturating_mul(GROWTH);
    }

    fn ends_before(&self, plan: &Top, row: &Row) -> bool {
        // Places are compared as far as the shorter goes.
        let mut first_term = SortKey::with_capacity(1);
        first_term
            .push(row.get(plan.partitioning.term_position(0)).owned(), &plan.partitioning.order[0]);
        self.horizon.as_ref().is_some_and(|horizon| first_term > horizon.place)
    }

    fn would_hold(&self, plan: &Top, row: &Row) -> bool {
        self.reaches(&place(&plan.partitioning, row))
    }

    /// The horizon's row or NULL, and then as many rows as a new one would hold.
    fn save(&self, plan: &Top) -> Option<Row> {
        let count = Self::new(plan).capacity;
        let end = self.rows.values().nth(count).or(self.horizon.as_ref().map(|end| &end.row));
        let rows = self.rows.values().take(count);
        let fields = [end].into_iter().chain(rows.clone().map(Some));
        (rows.map(Row::footprint).sum::<usize>() <= MOST_BYTES_PERSISTED).then(|| {
            Row::of(fields.map(|row| row.map_or(Scalar::Null, |row| Scalar::Blob(row.bytes()))))
        })
    }

    fn load(plan: &Top, width: usize, saved: &Row) -> Option<Self> {
        let row_of = |field| {
            let Scalar::Blob(bytes) = field else { return None };
            Row::from_bytes(bytes)
                .filter(|row| row.width() == width && matches!(row.get(0), Scalar::Blob(_)))
        };
        let mut fields = saved.values();
        let mut leaders = Self::new(plan);
        if let Some(horizon) = Some(fields.next()?).filter(|horizon| !horizon.is_null()) {
            let row = row_of(horizon)?;
            leaders.horizon = Some(Horizon { place: place(&plan.partitioning, &row), row });
        }
        for field in fields {
            leaders.add(plan, &row_of(field)?, Sign::Plus).ok()?;
        }
        Some(leaders)
    }

    fn is_empty(&self) -> bool {
        self.rows.is_empty() && self.horizon.is_none()
    }

    fn footprint(&self) -> isize {
        self.footprint
    }

    fn add(&mut self, plan: &Top, row: &Row, sign: Sign) -> Result<()> {
        let place = place(&plan.partitioning, row);
        if !self.reaches(&place) {
            return Ok(());
        }
        let bytes = footprint(&place, row);
        if sign == Sign::Minus {
            self.footprint -= self.rows.remove(&place).map_or(0, |_| bytes);
            return Ok(());
        }
        self.footprint += self.rows.insert(place, row.clone()).map_or(bytes, |_| 0);
        if self.rows.len() > self.capacity
            && let Some((place, row)) = self.rows.pop_last()
        {
            self.footprint -= footprint(&place, &row);
            self.horizon = Some(Horizon { place, row });
        }
        Ok(())
    }

    fn output(&mut self, net: &Network, plan: &Top) -> Result<Option<Vec<Row>>> {
        Ok(self.given(net, plan).map(|given| given.into_iter().map(|(_, row)| row).collect()))
    }

    fn adjust(
        &mut self,
        net: &Network,
        plan: &Top,
        adjustment: &Adjustment,
    ) -> Result<Option<Vec<DerivedChange>>> {
        let before = self.given(net, plan);
        if !adjustment.rows().any(|(row, _)| self.would_hold(plan, row)) {
            return Ok(before.map(|_| Vec::new()));
        }
        for (row, sign) in adjustment.rows() {
            self.add(plan, row, sign)?;
        }
        Ok(before.zip(self.given(net, plan)).map(|(before, after)| {
            let mut changes = Vec::new();
            difference(before, after, &mut changes);
            changes
        }))
    }
}
