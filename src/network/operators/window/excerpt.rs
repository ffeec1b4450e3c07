//! Computes window functions over consecutive rows of a partition.

use std::ops::Range;
use std::slice::from_ref;

use super::reach::compare_moved;
use crate::error::Result;
use crate::network::Network;
use crate::network::aggregates::Group;
use crate::network::operators::partitioned::are_peers;
use crate::network::operators::top::Standing;
use crate::plan::{Aggregate, FrameEnd, Partitioning, Ranking, RowLayout};
use crate::sqlite::{ShownTable, Sql};
use crate::value::{Datum, Row, Sign, decimal};

/// A stretch's rows, among those that their results depend on.
pub struct Excerpt<'a> {
    pub partitioning: &'a Partitioning,
    pub rows: Vec<&'a Row>,
    pub wanted: Range<usize>,
}

impl Excerpt<'_> {
    pub fn wanted(&self) -> &[&Row] {
        &self.rows[self.wanted.clone()]
    }

    fn ties_with_previous(&self, index: usize) -> bool {
        index > self.wanted.start
            && are_peers(self.partitioning, self.rows[index - 1], self.rows[index])
    }

    /// The index that is `distance` further on, or the nearest end.
    fn moved(&self, index: usize, distance: i64) -> usize {
        (index as i64).saturating_add(distance).clamp(0, self.rows.len() as i64) as usize
    }

    /// Given how many rows and sets of tied rows the partition has.
    pub fn rankings(&self, ranking: Ranking, rows: usize, peer_groups: Option<u64>) -> Vec<Datum> {
        let ties: Vec<_> =
            self.wanted.clone().map(|index| self.ties_with_previous(index)).collect();
        let own_groups = ties.iter().filter(|ties| !**ties).count() as u64;
        let mut standing = Standing {
            row_number: (rows - ties.len()) as u64,
            rank: 0,
            dense_rank: peer_groups.map_or(0, |all| all.saturating_sub(own_groups)),
        };
        let mut values = Vec::new();
        for is_peer in ties {
            standing = standing.next(is_peer);
            values.push(Datum::Integer(standing.by(ranking) as i64));
        }
        values
    }

    pub fn neighbours(&self, value: usize, distance: i64, otherwise: Option<usize>) -> Vec<Datum> {
        let output = |row: &Row, index| row.get(RowLayout::column(index)).owned();
        let neighbour = |index: usize| {
            let other = usize::try_from((index as i64).saturating_add(distance)).ok();
            match other.and_then(|other| self.rows.get(other)) {
                Some(row) => output(row, value),
                None => {
                    otherwise.map_or(Datum::Null, |otherwise| output(self.rows[index], otherwise))
                }
            }
        };
        self.wanted.clone().map(neighbour).collect()
    }

    /// Slides a frame along the rows. `total` is left as it was found.
    pub fn frames(
        &self,
        net: &Network,
        aggregate: &Aggregate,
        start: Option<i64>,
        end: FrameEnd,
        total: Option<&mut Group>,
    ) -> Result<Vec<Datum>> {
        let aggregates = from_ref(aggregate);
        let apply = |group: &mut Group, rows: Range<usize>, sign| {
            self.rows[rows].iter().try_for_each(|row| group.add(aggregates, row, sign))
        };
        let mut own = Group::new(aggregates, Row::default());
        let mut group = &mut own;
        if let Some(total) = total {
            apply(total, 0..self.rows.len(), Sign::Minus)?;
            group = total;
        }
        let mut frame = 0..0;
        let mut values = Vec::new();
        for index in self.wanted.clone() {
            let past = match end {
                FrameEnd::Row(distance) => self.moved(index + 1, distance),
                FrameEnd::LastPeer if index < frame.end => frame.end,
                FrameEnd::LastPeer => {
                    let is_apart = |next: &usize| !self.ties_with_previous(*next);
                    (index + 1..self.rows.len()).find(is_apart).unwrap_or(self.rows.len())
                }
            };
            let first = start.map_or(0, |distance| self.moved(index, distance));
            apply(group, frame.end..past, Sign::Plus)?;
            apply(group, frame.start..first, Sign::Minus)?;
            frame = first..past;
            values.push(group.value(0, aggregate, &net.cx.sqlite)?);
        }
        if start.is_none() {
            apply(group, frame.end..self.rows.len(), Sign::Plus)?;
        }
        Ok(values)
    }

    /// Slides a frame that is from `start` to `end` further on by the order's term.
    pub fn ranges(
        &self,
        net: &Network,
        aggregate: &Aggregate,
        start: i64,
        end: i64,
    ) -> Result<Vec<Datum>> {
        let aggregates = from_ref(aggregate);
        let mut group = Group::new(aggregates, Row::default());
        let mut frame = 0..0;
        let mut values = Vec::new();
        for own in self.wanted() {
            let side = |row: &Row, distance| compare_moved(self.partitioning, row, own, distance);
            while let Some(row) = self.rows.get(frame.end).filter(|row| side(row, end).is_le()) {
                group.add(aggregates, row, Sign::Plus)?;
                frame.end += 1;
            }
            while !frame.is_empty() && side(self.rows[frame.start], start).is_lt() {
                group.add(aggregates, self.rows[frame.start], Sign::Minus)?;
                frame.start += 1;
            }
            values.push(group.value(0, aggregate, &net.cx.sqlite)?);
        }
        Ok(values)
    }

    /// The excerpt must be the whole partition.
    pub fn by_sqlite(
        &self,
        net: &Network,
        sql: &Sql,
        table: &ShownTable,
        amount: Option<usize>,
    ) -> Result<Vec<Datum>> {
        let shown = |row: &&Row| match amount {
            Some(amount) => with_tagged(row, RowLayout::column(amount)),
            None => (*row).clone(),
        };
        let _showing = net.cx.sqlite.show(table, self.rows.iter().map(shown).collect());
        let mut values = vec![Datum::Null; self.rows.len()];
        let mut bytes = 0;
        let mut query = sql.start()?;
        while query.step()? {
            let rowid = query.column(0).as_integer().unwrap_or(1);
            bytes += Row::of([query.column(1)]).footprint();
            net.cx.check_growth(0, bytes, "a window function's results")?;
            let value = query.column(1);
            let value = if amount.is_some() { decimal::untagged(value) } else { value };
            values[rowid as usize - 1] = value.owned();
        }
        Ok(values)
    }
}

/// The row, with any decimal at this position tagged.
fn with_tagged(row: &Row, position: usize) -> Row {
    let amount = decimal::tagged(row.get(position));
    let values = row.values().enumerate();
    Row::of(values.map(|(index, value)| if index == position { amount.view() } else { value }))
}
