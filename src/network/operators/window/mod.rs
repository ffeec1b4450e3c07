//! Window functions over one partition.
//!
//! No result is held. The stretch of rows that a change can affect is evaluated before the change
//! and after it. A function that counts or adds from the first row keeps its total over all the
//! rows, and finds its state at the start of a stretch by taking the later rows out. So a change
//! costs the rows that follow it, and never those that come before.

mod excerpt;
pub mod paged;
mod reach;

use std::collections::BTreeMap;
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::slice::from_ref;

use self::excerpt::Excerpt;
use self::reach::Reach;
use super::partitioned::{Adjustment, Partition, are_peers, footprint, place};
use super::{difference, identity};
use crate::error::Result;
use crate::network::Network;
use crate::network::aggregates::Group;
use crate::plan::{Derived, Operator, Partitioning, Ranking, RowLayout, Window, WindowFunction};
use crate::transition::DerivedChange;
use crate::value::{Key, Row, RowBuilder, Sign, SortKey};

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

/// The places of the rows whose results are wanted.
struct Stretch {
    first: Bound<SortKey>,
    last: Bound<SortKey>,
}

/// The first `count` rows, and as many more as are near.
fn within<'a>(
    rows: impl Iterator<Item = (&'a SortKey, &'a Row)>,
    count: usize,
    is_near: impl Fn(&Row) -> bool,
) -> impl Iterator<Item = (&'a SortKey, &'a Row)> {
    let taken =
        rows.enumerate().take_while(move |(index, (_, row))| *index < count || is_near(row));
    taken.map(|(_, row)| row)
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
        reach: Reach<'_>,
        changed: impl Iterator<Item = &'r Row>,
    ) -> Stretch {
        let partitioning = &plan.partitioning;
        let mut changed: Vec<_> = changed.map(|row| (place(partitioning, row), row)).collect();
        changed.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        let (Some((earliest, row)), Some((latest, last_row)), false) =
            (changed.first(), changed.last(), reach.whole)
        else {
            return Stretch { first: Unbounded, last: Unbounded };
        };
        let mut first = (earliest, *row);
        for (steps, earlier) in self.rows.range(..earliest).rev().enumerate() {
            if steps >= reach.ahead
                && !reach.ties(earlier.1, first.1)
                && !reach.spans(earlier.1, row)
            {
                break;
            }
            first = earlier;
        }
        let mut last = Unbounded;
        if !reach.running {
            let later = self.rows.range((Excluded(latest), Unbounded));
            let later = within(later, reach.back, |row| reach.spans(row, last_row));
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
        let own = self.rows.range((stretch.first.as_ref(), stretch.last.as_ref()));
        let (first_row, last_row) = (own.clone().next(), own.clone().next_back());
        let is_near =
            |row: &Row, end: Option<(_, &Row)>| end.is_some_and(|it| reach.spans(row, it.1));
        let mut rows = Vec::new();
        if let Included(first) = &stretch.first {
            let earlier = self.rows.range(..first).rev();
            rows.extend(within(earlier, reach.back, |row| is_near(row, first_row)).map(|it| it.1));
            rows.reverse();
        }
        let start = rows.len();
        rows.extend(own.map(|(_, row)| row));
        let wanted = start..rows.len();
        if let Included(last) = &stretch.last {
            let later = self.rows.range((Excluded(last), Unbounded));
            rows.extend(within(later, reach.ahead, |row| is_near(row, last_row)).map(|it| it.1));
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
                WindowFunction::Range { aggregate, start, end } => {
                    excerpt.ranges(net, aggregate, *start, *end)?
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
