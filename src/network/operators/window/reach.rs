//! Which other rows of its partition a row's results depend on.

use std::cmp::Ordering;

use crate::network::operators::partitioned::are_peers;
use crate::plan::{FrameEnd, Partitioning, Ranking, Window, WindowFunction};
use crate::value::{DatumRef, Row, Scalar};

/// How many rows a `range` frame is taken to hold.
const USUAL_RANGE: usize = 1000;

#[derive(Clone, Copy)]
pub struct Reach<'a> {
    partitioning: &'a Partitioning,
    /// How many of the rows before it, and after it, are read.
    pub back: usize,
    pub ahead: usize,
    /// How far from its own the order's term may be, for a row that is read.
    span: Option<i64>,
    /// Whether those that tie with it are.
    peers: bool,
    /// Whether all the rows before it count, by way of a total.
    pub running: bool,
    /// Whether all the rows are read.
    pub whole: bool,
}

impl<'a> Reach<'a> {
    pub fn of(Window { partitioning, functions }: &'a Window) -> Self {
        let mut reach = Self {
            partitioning,
            back: 0,
            ahead: 0,
            span: None,
            peers: false,
            running: false,
            whole: false,
        };
        for function in functions {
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
                WindowFunction::Range { start, end, .. } => {
                    reach.span = reach.span.max(Some(start.abs().max(end.abs())));
                }
                WindowFunction::Other { .. } => reach.whole = true,
            }
        }
        reach
    }

    /// How many of a partition's changed rows to take together. Rows that are far apart are taken
    /// one by one, to spare those between them.
    pub fn rows_at_once(self, changed: usize, all: usize) -> usize {
        let by_value = if self.span.is_some() { USUAL_RANGE.min(all / 8) } else { 1 };
        let width = self.back.saturating_add(self.ahead).saturating_add(by_value);
        let is_local = !self.running && !self.whole && changed.saturating_mul(width) < all / 2;
        if is_local { 1 } else { changed.max(1) }
    }

    /// Whether the rows tie, and that matters.
    pub fn ties(self, a: &Row, b: &Row) -> bool {
        self.peers && are_peers(self.partitioning, a, b)
    }

    /// Whether one of the rows may be in a `range` frame of the other.
    pub fn spans(self, a: &Row, b: &Row) -> bool {
        let side = |distance| compare_moved(self.partitioning, a, b, distance);
        self.span.is_some_and(|span| side(-span).is_ge() && side(span).is_le())
    }

    fn include(&mut self, distance: i64) {
        let side = if distance < 0 { &mut self.back } else { &mut self.ahead };
        *side = (*side).max(distance.unsigned_abs().try_into().unwrap_or(usize::MAX));
    }
}

/// Where a row stands to the point that is `distance` further on than `own`, by the order's one term.
/// As in SQLite, the distance is added to the lesser value, and only if that is a number.
pub fn compare_moved(partitioning: &Partitioning, row: &Row, own: &Row, distance: i64) -> Ordering {
    let sorting = &partitioning.order[0];
    let mut terms = [row, own].map(|row| row.get(partitioning.term_position(0)).stored());
    let lesser = &mut terms[usize::from((distance >= 0) != sorting.descending)];
    *lesser = plus(*lesser, distance.abs());
    sorting.compare(terms[0], terms[1])
}

fn plus(value: DatumRef<'_>, amount: i64) -> DatumRef<'_> {
    match value {
        Scalar::Integer(integer) if let Some(sum) = integer.checked_add(amount) => {
            Scalar::Integer(sum)
        }
        _ => value.as_float().map_or(value, |real| Scalar::Real(real + amount as f64)),
    }
}
