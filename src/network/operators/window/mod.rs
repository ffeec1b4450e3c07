//! Window functions over one partition.
//!
//! No result is held. The stretch of rows that a change can affect is evaluated before the change
//! and after it. A function that counts or adds from the first row keeps its total over all the
//! rows, and finds its state at the start of a stretch by taking the later rows out. So a change
//! costs the rows that follow it, and never those that come before.

pub mod paged;

use std::collections::BTreeMap;
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::Range;
use std::slice::from_ref;

use super::partitioned::{Adjustment, Partition, are_peers, footprint, place};
use super::top::Standing;
use super::{difference, identity};
use crate::error::Result;
use crate::network::Network;
use crate::network::aggregates::Group;
use crate::plan::{
    Aggregate, Derived, FrameEnd, Operator, Partitioning, Ranking, RowLayout, Window,
    WindowFunction,
};
use crate::sqlite::{ShownTable, Sql};
use crate::transition::DerivedChange;
use crate::value::{Datum, Key, Row, RowBuilder, Sign, SortKey, decimal};

/// What it takes to hold a row and its results, before a change and after, besides its values.
const EVALUATION_BYTES: usize = 400;

pub struct Sequence {
    rows: BTreeMap<SortKey, Row>,
    /// How many more rows it has, which are [in the file](paged).
    unheld: usize,
    /// For each function whose frame starts at the first row, its aggregate of all the rows.
    totals: Vec<Option<Group>>,
    /// How many sets of tied rows there are, if `dense_rank` needs it.
    peer_groups: Option<u64>,
    footprint: isize,
}

/// Which other rows a row's results depend on.
#[derive(Clone, Copy, Default)]
struct Reach {
    /// How many of the rows before it, and after it, are read.
    back: usize,
    ahead: usize,
    /// Whether those that tie with it are.
    peers: bool,
    /// Whether all the rows before it count, by way of a total.
    running: bool,
    /// Whether all the rows are read.
    whole: bool,
}

/// The places of the rows whose results are wanted.
struct Stretch {
    first: Bound<SortKey>,
    last: Bound<SortKey>,
}

/// A stretch's rows, among those that their results depend on.
struct Excerpt<'a> {
    partitioning: &'a Partitioning,
    rows: Vec<&'a Row>,
    wanted: Range<usize>,
}

impl Reach {
    fn of(plan: &Window) -> Self {
        let mut reach = Self::default();
        for function in &plan.functions {
            match function {
                WindowFunction::Ranking(ranking) => {
                    reach.running = true;
                    reach.peers |= *ranking != Ranking::RowNumber;
                }
                WindowFunction::Neighbour { distance, .. } => reach.include(*distance),
                WindowFunction::Frame { start, end, .. } => {
                    reach.running |= start.is_none();
                    reach.include(start.unwrap_or(0));
                    match end {
                        FrameEnd::Row(distance) => reach.include(*distance),
                        FrameEnd::LastPeer => reach.peers = true,
                    }
                }
                WindowFunction::Other { .. } => reach.whole = true,
            }
        }
        reach
    }

    /// How many of a partition's changed rows to take together. Rows that are far apart are taken
    /// one by one, to spare those between them.
    fn rows_at_once(self, changed: usize, all: usize) -> usize {
        let width = self.back.saturating_add(self.ahead).saturating_add(1);
        let is_local = !self.running && !self.whole && changed.saturating_mul(width) < all / 2;
        if is_local { 1 } else { changed.max(1) }
    }

    fn include(&mut self, distance: i64) {
        let side = if distance < 0 { &mut self.back } else { &mut self.ahead };
        *side = (*side).max(distance.unsigned_abs().try_into().unwrap_or(usize::MAX));
    }
}

impl Stretch {
    fn from(first: SortKey) -> Self {
        Self { first: Included(first), last: Unbounded }
    }
}

impl Sequence {
    fn len(&self) -> usize {
        self.rows.len() + self.unheld
    }

    fn add_to_totals(&mut self, plan: &Window, row: &Row, sign: Sign) -> Result<()> {
        for (function, total) in plan.functions.iter().zip(&mut self.totals) {
            if let (WindowFunction::Frame { aggregate, .. }, Some(total)) = (function, total) {
                total.add(from_ref(aggregate), row, sign)?;
            }
        }
        Ok(())
    }
    /// The stretch that is affected when these rows come or go. There must be some.
    fn affected<'r>(
        &self,
        plan: &Window,
        reach: Reach,
        changed: impl Iterator<Item = &'r Row>,
    ) -> Stretch {
        let partitioning = &plan.partitioning;
        let mut changed: Vec<_> = changed.map(|row| (place(partitioning, row), row)).collect();
        changed.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        let (Some((earliest, row)), Some((latest, _)), false) =
            (changed.first(), changed.last(), reach.whole)
        else {
            return Stretch { first: Unbounded, last: Unbounded };
        };
        let mut first = (earliest, *row);
        for (steps, earlier) in self.rows.range(..earliest).rev().enumerate() {
            if steps >= reach.ahead && !(reach.peers && are_peers(partitioning, earlier.1, first.1))
            {
                break;
            }
            first = earlier;
        }
        let mut last = Unbounded;
        if !reach.running {
            let later = self.rows.range((Excluded(latest), Unbounded)).take(reach.back);
            last = Included(later.last().map_or(latest, |(place, _)| place).clone());
        }
        Stretch { first: Included(first.0.clone()), last }
    }

    /// The results for a stretch, with their origins. If a function runs from the first row, the
    /// stretch must go on to the last.
    fn evaluate(
        &mut self,
        net: &Network,
        plan: &Window,
        stretch: &Stretch,
    ) -> Result<Vec<(Key, Row)>> {
        net.cx.check_interrupt()?;
        let reach = Reach::of(plan);
        let mut rows = Vec::new();
        if let Included(first) = &stretch.first {
            rows.extend(self.rows.range(..first).rev().take(reach.back).map(|(_, row)| row));
            rows.reverse();
        }
        let start = rows.len();
        rows.extend(
            self.rows.range((stretch.first.as_ref(), stretch.last.as_ref())).map(|(_, row)| row),
        );
        let wanted = start..rows.len();
        if let Included(last) = &stretch.last {
            rows.extend(
                self.rows.range((Excluded(last), Unbounded)).take(reach.ahead).map(|(_, row)| row),
            );
        }
        net.cx.work.borrow_mut().rows_visited += rows.len() as u64;
        net.cx.scratch().add(rows.len() * EVALUATION_BYTES)?;
        let excerpt = Excerpt { partitioning: &plan.partitioning, rows, wanted };
        let mut columns = Vec::new();
        for (function, total) in plan.functions.iter().zip(&mut self.totals) {
            columns.push(match function {
                WindowFunction::Ranking(ranking) => {
                    excerpt.rankings(*ranking, self.rows.len() + self.unheld, self.peer_groups)
                }
                WindowFunction::Neighbour { value, distance, otherwise } => {
                    excerpt.neighbours(*value, *distance, *otherwise)
                }
                WindowFunction::Frame { aggregate, start, end } => {
                    excerpt.frames(net, aggregate, *start, *end, total.as_mut())?
                }
                WindowFunction::Other { sql, table, amount, .. } => {
                    excerpt.by_sqlite(net, &net.cx.sqlite.statement(sql), table, *amount)?
                }
            });
        }
        let first_column = RowLayout::column(plan.partitioning.first_column());
        let output = |(index, row): (usize, &&Row)| {
            let mut output = RowBuilder::default();
            output.push_packed(row.field(0));
            output.push_packed(row.tail(first_column));
            for column in &columns {
                output.push(column[index].view());
            }
            (Key::new(identity(row)), output.finish())
        };
        Ok(excerpt.wanted().iter().enumerate().map(output).collect())
    }

    /// Adds and takes out some rows, and says what that does to the results.
    fn change(
        &mut self,
        net: &Network,
        plan: &Window,
        rows: &[(&Row, Sign)],
        changes: &mut Vec<DerivedChange>,
    ) -> Result<()> {
        let stretch = self.affected(plan, Reach::of(plan), rows.iter().map(|(row, _)| *row));
        let before = self.evaluate(net, plan, &stretch)?;
        for (row, sign) in rows {
            self.add(plan, row, *sign)?;
        }
        difference(before, self.evaluate(net, plan, &stretch)?, changes);
        Ok(())
    }

    /// Whether another row ties with the one that has this place.
    fn has_peer(&self, partitioning: &Partitioning, place: &SortKey, row: &Row) -> bool {
        let before = self.rows.range(..place).next_back();
        let after = self.rows.range((Excluded(place), Unbounded)).next();
        before.into_iter().chain(after).any(|(_, other)| are_peers(partitioning, row, other))
    }
}

impl Excerpt<'_> {
    fn wanted(&self) -> &[&Row] {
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
    fn rankings(&self, ranking: Ranking, rows: usize, peer_groups: Option<u64>) -> Vec<Datum> {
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

    fn neighbours(&self, value: usize, distance: i64, otherwise: Option<usize>) -> Vec<Datum> {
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
    fn frames(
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

    /// The excerpt must be the whole partition.
    fn by_sqlite(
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

impl Partition for Sequence {
    type Plan = Window;

    fn plan(derived: &Derived) -> &Window {
        let Operator::Window(window) = &derived.operator else {
            unreachable!("it was built for one")
        };
        window
    }

    fn partitioning(plan: &Window) -> &Partitioning {
        &plan.partitioning
    }

    fn new(plan: &Window) -> Self {
        let total = |function: &WindowFunction| match function {
            WindowFunction::Frame { aggregate, start: None, .. } => {
                Some(Group::new(from_ref(aggregate), Row::default()))
            }
            _ => None,
        };
        let is_dense = plan.functions.contains(&WindowFunction::Ranking(Ranking::DenseRank));
        Self {
            rows: BTreeMap::new(),
            unheld: 0,
            totals: plan.functions.iter().map(total).collect(),
            peer_groups: is_dense.then_some(0),
            footprint: 0,
        }
    }

    fn as_window(&mut self) -> Option<&mut Sequence> {
        Some(self)
    }

    fn is_empty(&self) -> bool {
        self.len() == 0
    }

    fn footprint(&self) -> isize {
        self.footprint + self.totals.iter().flatten().map(|total| total.footprint).sum::<isize>()
    }

    fn add(&mut self, plan: &Window, row: &Row, sign: Sign) -> Result<()> {
        let place = place(&plan.partitioning, row);
        if let Some(groups) = self.peer_groups
            && !self.has_peer(&plan.partitioning, &place, row)
        {
            self.peer_groups = Some(groups.saturating_add_signed(sign.unit()));
        }
        self.footprint += sign.unit() as isize * footprint(&place, row);
        match sign {
            Sign::Plus => self.rows.insert(place, row.clone()),
            Sign::Minus => self.rows.remove(&place),
        };
        self.add_to_totals(plan, row, sign)
    }

    fn output(&mut self, net: &Network, plan: &Window) -> Result<Option<Vec<Row>>> {
        let results = self.evaluate(net, plan, &Stretch { first: Unbounded, last: Unbounded })?;
        Ok(Some(results.into_iter().map(|(_, row)| row).collect()))
    }

    fn adjust(
        &mut self,
        net: &Network,
        plan: &Window,
        adjustment: &Adjustment,
    ) -> Result<Option<Vec<DerivedChange>>> {
        let rows: Vec<_> = adjustment.rows().collect();
        let mut changes = Vec::new();
        for rows in rows.chunks(Reach::of(plan).rows_at_once(rows.len(), self.rows.len())) {
            self.change(net, plan, rows, &mut changes)?;
        }
        Ok(Some(changes))
    }
}
