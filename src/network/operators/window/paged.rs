//! Partitions of a window that are kept in the file.
//!
//! Such a partition has a header, with its counts and totals, and an entry for each row in order. A
//! change reads the header and the rows that it can affect, and so costs the same however long the
//! partition is.

use std::rc::Rc;
use std::slice::from_ref;

use super::{Reach, Sequence, Stretch};
use crate::catalog::{Direction, Holding, NodeState, past, unreadable};
use crate::error::Result;
use crate::network::aggregates::{Group, is_compact};
use crate::network::memories::fetch::Visitor;
use crate::network::operators::partitioned::{Adjustment, Partition, are_peers, place};
use crate::network::{Flow, Network};
use crate::plan::{Window, WindowFunction};
use crate::transition::DerivedChange;
use crate::value::{Key, KeyBuffer, Row, RowBuilder, Scalar, Sign};

/// How many rows are read for each evaluation, as a whole partition is given.
const CHUNK: usize = 4096;

/// One partition's place in the file.
pub struct Pages<'a> {
    pub net: &'a Network,
    pub plan: &'a Window,
    pub state: &'a Rc<NodeState>,
    /// That of the partition, which is also the header's. Those of its rows start with it.
    pub key: &'a [u8],
}

/// Whether a window can be worked out from some of its rows, which keys can put in order.
pub fn can_be_paged(plan: &Window) -> bool {
    let has_small_total = |function: &WindowFunction| match function {
        WindowFunction::Frame { aggregate, start: None, .. } => is_compact(aggregate),
        _ => true,
    };
    !Reach::of(plan).whole
        && plan.functions.iter().all(has_small_total)
        && plan.partitioning.order.iter().all(|sorting| sorting.collation.has_keys())
}

/// Goes away from a changed row: over the rows that it affects, and then over those that they read.
struct Walk<'a> {
    reach: Reach<'a>,
    changed: &'a Row,
    last_affected: Row,
    /// How many more rows are affected, and then read, whatever their values.
    affected: usize,
    read: usize,
    is_past_affected: bool,
}

impl<'a> Walk<'a> {
    fn new(reach: Reach<'a>, changed: &'a Row, affected: usize, read: usize) -> Self {
        let last_affected = changed.clone();
        Self { reach, changed, last_affected, affected, read, is_past_affected: false }
    }

    /// Breaks at the first row that is not needed.
    fn pass(&mut self, row: &Row) -> Flow {
        self.is_past_affected |= self.affected == 0
            && !self.reach.ties(row, &self.last_affected)
            && !self.reach.spans(row, self.changed);
        if !self.is_past_affected {
            self.affected = self.affected.saturating_sub(1);
            self.last_affected.clone_from(row);
        } else if self.read > 0 {
            self.read -= 1;
        } else if !self.reach.spans(row, &self.last_affected) {
            return Flow::Break(());
        }
        Flow::Continue(())
    }
}

impl Sequence {
    /// Lets go of the rows that it holds. They still count in its totals.
    fn forget_rows(&mut self) {
        self.unheld += std::mem::take(&mut self.rows).len();
        self.footprint = 0;
    }

    /// Holds a row that counts in its totals already.
    fn recall(&mut self, plan: &Window, row: Row) {
        self.unheld = self.unheld.saturating_sub(1);
        self.rows.insert(place(&plan.partitioning, &row), row);
    }

    fn trim_totals(&mut self, spare: usize) {
        self.totals.iter_mut().flatten().for_each(|total| total.trim(spare));
    }
}

impl Pages<'_> {
    fn row_key(&self, row: &Row) -> KeyBuffer {
        let partitioning = &self.plan.partitioning;
        let mut key = KeyBuffer::default();
        key.extend(self.key);
        key.push_count(0);
        for (term, sorting) in partitioning.order.iter().enumerate() {
            key.push_sorted(row.get(partitioning.term_position(term)), sorting);
        }
        key.extend(crate::network::operators::identity(row));
        key
    }

    /// Visits the rows after the one with a key or those before it, the nearest first.
    fn read(
        &self,
        from: &[u8],
        direction: Direction,
        mut each: impl FnMut(Row) -> Result<Flow>,
    ) -> Result<Flow> {
        let (first, end) = ([self.key, &[0]].concat(), past(self.key));
        let [low, high] = match direction {
            Direction::Ascending => [from.max(&first), &end],
            Direction::Descending => [&first, from],
        };
        self.state.scan(low, high, direction, |_, row| {
            self.net.cx.work.borrow_mut().rows_visited += 1;
            each(row)
        })
    }

    /// The partition's counts and totals with none of its rows, if the file has it.
    pub fn header(&self) -> Result<Option<Sequence>> {
        if self.state.holding()? == Holding::Nothing {
            return Ok(None);
        }
        self.net.cx.work.borrow_mut().probes += 1;
        let Some(saved) = self.state.get(self.key)? else { return Ok(None) };
        let load = || {
            let mut fields = saved.values();
            let mut sequence = Sequence::new(self.plan);
            sequence.unheld = fields.next()?.as_integer()?.try_into().ok()?;
            sequence.peer_groups = fields.next()?.as_integer().map(|count| count as u64);
            for (function, total) in self.plan.functions.iter().zip(&mut sequence.totals) {
                if let (WindowFunction::Frame { aggregate, .. }, Some(total)) = (function, total) {
                    *total = Group::load(from_ref(aggregate), 0, &Row::from_blob(fields.next()?)?)?;
                }
            }
            Some(sequence)
        };
        load().map(Some).ok_or_else(unreadable)
    }

    fn save_header(&self, sequence: &Sequence) -> Result<()> {
        if sequence.is_empty() {
            return self.state.delete(self.key);
        }
        let mut header = RowBuilder::default();
        header.push(Scalar::Integer(sequence.len() as i64));
        header
            .push(sequence.peer_groups.map_or(Scalar::Null, |count| Scalar::Integer(count as i64)));
        for total in sequence.totals.iter().flatten() {
            header.push(Scalar::Blob(total.save().bytes()));
        }
        self.state.put(self.key, &header.finish())
    }

    /// Moves some of a partition's rows to the file. [`Self::finish`] must follow the last.
    pub fn write_out(&self, sequence: &mut Sequence) -> Result<()> {
        if sequence.unheld == 0 {
            self.state.delete_all(self.key)?;
        }
        let mut insert = self.state.bulk_insert();
        sequence.rows.values().try_for_each(|row| insert.push(&self.row_key(row), row.clone()))?;
        insert.finish()?;
        sequence.forget_rows();
        sequence.trim_totals(0);
        Ok(())
    }

    /// Writes the last rows, and the header that makes them count.
    pub fn finish(&self, mut sequence: Sequence) -> Result<()> {
        let was_whole = sequence.unheld == 0;
        self.write_out(&mut sequence)?;
        // Rows that tie may have been written out at different times.
        if !was_whole && let Some(groups) = &mut sequence.peer_groups {
            let mut previous = None;
            *groups = 0;
            let _ = self.read(&[], Direction::Ascending, |row| {
                let ties = previous
                    .as_ref()
                    .is_some_and(|it| are_peers(&self.plan.partitioning, it, &row));
                *groups += u64::from(!ties);
                previous = Some(row);
                Ok(Flow::Continue(()))
            })?;
        }
        self.save_header(&sequence)
    }

    /// Adds to a header the rows that are affected when these come or go, and those that they read.
    fn excerpt(&self, mut sequence: Sequence, changed: &[(&Row, Sign)]) -> Result<Sequence> {
        let (plan, reach) = (self.plan, Reach::of(self.plan));
        let keyed = || changed.iter().map(|(row, _)| (self.row_key(row).finish(), *row));
        let by_key = |a: &(Key, &Row), b: &(Key, &Row)| a.0.cmp(&b.0);
        let (Some((low, earliest)), Some((high, latest))) =
            (keyed().min_by(by_key), keyed().max_by(by_key))
        else {
            return Ok(sequence);
        };
        let mut scratch = self.net.cx.scratch();
        let mut hold = |row: Row| {
            scratch.add(super::EVALUATION_BYTES + row.footprint())?;
            sequence.recall(plan, row);
            Ok::<_, crate::Error>(())
        };
        let mut earlier = Walk::new(reach, earliest, reach.ahead, reach.back);
        let _ = self.read(&low, Direction::Descending, |row| {
            let flow = earlier.pass(&row);
            hold(row).map(|()| flow)
        })?;
        let mut later = Walk::new(reach, latest, reach.back, reach.ahead);
        let _ = self.read(&low, Direction::Ascending, |row| {
            let is_beyond = !reach.running && *self.row_key(&row) > *high;
            let flow = if is_beyond { later.pass(&row) } else { Flow::Continue(()) };
            hold(row).map(|()| flow)
        })?;
        Ok(sequence)
    }

    /// As [`Self::excerpt`]. If a `min` or a `max` has saved too few rows to do without those, it is
    /// worked out again.
    fn sufficient_excerpt(&self, changed: &[(&Row, Sign)]) -> Result<Sequence> {
        let header =
            || Ok::<_, crate::Error>(self.header()?.unwrap_or_else(|| Sequence::new(self.plan)));
        let mut sequence = self.excerpt(header()?, changed)?;
        if sequence.totals.iter().flatten().any(Group::is_partial) {
            let mut rest = header()?;
            sequence
                .rows
                .values()
                .try_for_each(|row| rest.add_to_totals(self.plan, row, Sign::Minus))?;
            if rest.totals.iter().flatten().any(Group::is_spent) {
                let spare = sequence.rows.len();
                sequence.totals = Sequence::new(self.plan).totals;
                let _ = self.read(&[], Direction::Ascending, |row| {
                    sequence.add_to_totals(self.plan, &row, Sign::Plus)?;
                    sequence.trim_totals(spare);
                    Ok(Flow::Continue(()))
                })?;
            }
        }
        Ok(sequence)
    }

    /// Adds and takes out some rows. If `changes` are wanted, says what that does to the results.
    fn change(
        &self,
        rows: &[(&Row, Sign)],
        changes: Option<&mut Vec<DerivedChange>>,
    ) -> Result<()> {
        let mut sequence = self.sufficient_excerpt(rows)?;
        match changes {
            Some(changes) => sequence.change(self.net, self.plan, rows, changes)?,
            None => rows.iter().try_for_each(|(row, sign)| sequence.add(self.plan, row, *sign))?,
        }
        for (row, sign) in rows {
            match sign {
                Sign::Plus => self.state.put(&self.row_key(row), row)?,
                Sign::Minus => self.state.delete(&self.row_key(row))?,
            }
        }
        self.save_header(&sequence)
    }

    /// As [`Partition::adjust`], for a partition with this header. One that `is_current` has been
    /// written with the adjustment made.
    pub fn adjust(
        &self,
        header: &Sequence,
        adjustment: &Adjustment,
        is_current: bool,
    ) -> Result<Vec<DerivedChange>> {
        let rows: Vec<_> = adjustment.rows().collect();
        let size = Reach::of(self.plan).rows_at_once(rows.len(), header.len());
        if is_current {
            let reversed: Vec<_> =
                rows.iter().rev().map(|(row, sign)| (*row, sign.opposite())).collect();
            reversed.chunks(size).try_for_each(|rows| self.change(rows, None))?;
        }
        let mut changes = Vec::new();
        rows.chunks(size).try_for_each(|rows| self.change(rows, Some(&mut changes)))?;
        Ok(changes)
    }

    /// Visits the results of all the rows, holding only a few at a time.
    pub fn scan(&self, each: &mut Visitor<'_>) -> Result<Flow> {
        let (plan, reach) = (self.plan, Reach::of(self.plan));
        let mut sequence = Sequence::new(plan);
        // How many of the rows that are held have been given.
        let mut given = 0;
        let mut give = |sequence: &mut Sequence, is_last: bool| {
            let rows: Vec<_> = sequence.rows.iter().collect();
            let mut end =
                if is_last { rows.len() } else { rows.len().saturating_sub(reach.ahead.max(1)) };
            while !is_last
                && end > given
                && (reach.ties(rows[end - 1].1, rows[end].1)
                    || reach.spans(rows[end - 1].1, rows[rows.len() - 1].1))
            {
                end -= 1;
            }
            if end <= given {
                return Ok(Flow::Continue(()));
            }
            let next = rows[end.min(rows.len() - 1)].1;
            let far = rows[..end].partition_point(|(_, row)| !reach.spans(row, next));
            let first_kept = rows[far.min(end.saturating_sub(reach.back.max(1)))].0.clone();
            let stretch = Stretch::from(rows[given].0.clone());
            for (_, row) in sequence.evaluate(self.net, plan, &stretch)?.iter().take(end - given) {
                if each(row)?.is_break() {
                    return Ok(Flow::Break(()));
                }
            }
            let kept = sequence.rows.split_off(&first_kept);
            given = end - sequence.rows.len();
            sequence.forget_rows();
            sequence.rows = kept;
            // The totals keep enough of the earlier rows to do without those that are held.
            sequence.trim_totals(sequence.rows.len());
            Ok(Flow::Continue(()))
        };
        let mut next_evaluation = CHUNK;
        let flow = self.read(&[], Direction::Ascending, |row| {
            sequence.add(plan, &row, Sign::Plus)?;
            if sequence.rows.len() < next_evaluation {
                return Ok(Flow::Continue(()));
            }
            let flow = give(&mut sequence, false);
            next_evaluation = CHUNK + 2 * sequence.rows.len();
            flow
        })?;
        if flow.is_break() { Ok(flow) } else { give(&mut sequence, true) }
    }
}
