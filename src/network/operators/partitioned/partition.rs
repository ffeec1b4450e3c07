//! One partition of a top-k or a window, and the order of its rows.

use std::cmp::Ordering;

use crate::error::Result;
use crate::network::Network;
use crate::network::operators::window::Sequence;
use crate::plan::{Derived, Partitioning};
use crate::transition::DerivedChange;
use crate::value::{Datum, Row, Sign, SortKey, Sorting};

/// What a map spends on an entry besides the entry's own data.
pub(super) const ENTRY_OVERHEAD: usize = 48;

/// The rows of an operator's input that have one key, or as many of them as it needs.
pub trait Partition: Sized {
    type Plan;

    /// Whether it may hold only the first rows.
    const IS_PARTIAL: bool = false;

    fn plan(derived: &Derived) -> &Self::Plan;

    fn partitioning(plan: &Self::Plan) -> &Partitioning;

    fn new(plan: &Self::Plan) -> Self;

    /// Has it take later rows than it holds, and gives the first term of the order at which those
    /// start. Some rows may then be added that it holds already.
    fn reopen(&mut self, _: &Self::Plan) -> Datum {
        Datum::Null
    }

    /// Has it hold more rows from now on.
    fn enlarge(&mut self) {}

    /// Whether the first term of the order puts a row past all that it would hold.
    fn ends_before(&self, _: &Self::Plan, _: &Row) -> bool {
        false
    }

    /// Whether a row would be among those that it holds.
    fn would_hold(&self, _: &Self::Plan, _: &Row) -> bool {
        true
    }

    fn as_window(&mut self) -> Option<&mut Sequence> {
        None
    }

    /// Its first rows, if they are small enough to be one entry in the file.
    fn save(&self, _: &Self::Plan) -> Option<Row> {
        None
    }

    /// `None` if `saved` is not what [`Self::save`] gave.
    fn load(_: &Self::Plan, _width: usize, _saved: &Row) -> Option<Self> {
        None
    }

    fn is_empty(&self) -> bool;

    fn footprint(&self) -> isize;

    fn add(&mut self, plan: &Self::Plan, row: &Row, sign: Sign) -> Result<()>;

    /// The rows that it gives, unless it holds too few to tell.
    fn output(&mut self, net: &Network, plan: &Self::Plan) -> Result<Option<Vec<Row>>>;

    /// Makes an adjustment, and says what that does to its output, unless it holds too few to tell.
    fn adjust(
        &mut self,
        net: &Network,
        plan: &Self::Plan,
        adjustment: &Adjustment,
    ) -> Result<Option<Vec<DerivedChange>>>;
}

/// The rows that leave and join one partition in a step.
#[derive(Default)]
pub struct Adjustment {
    pub leaving: Vec<Row>,
    pub joining: Vec<Row>,
}

/// A row's place in its partition: by the order, and then by identity.
pub fn place(partitioning: &Partitioning, row: &Row) -> SortKey {
    let mut key = SortKey::with_capacity(partitioning.order.len() + 1);
    for (term, sorting) in partitioning.order.iter().enumerate() {
        key.push(row.get(partitioning.term_position(term)).owned(), sorting);
    }
    key.push(row.get(0).owned(), &Sorting::ASCENDING);
    key
}

/// Whether two rows tie in the order.
pub fn are_peers(partitioning: &Partitioning, a: &Row, b: &Row) -> bool {
    partitioning.order.iter().enumerate().all(|(term, sorting)| {
        let position = partitioning.term_position(term);
        sorting.compare(a.get(position), b.get(position)) == Ordering::Equal
    })
}

/// What it takes to hold a row in its place.
pub fn footprint(place: &SortKey, row: &Row) -> isize {
    (place.footprint() + row.footprint() + ENTRY_OVERHEAD) as isize
}

impl Adjustment {
    pub fn rows(&self) -> impl Iterator<Item = (&Row, Sign)> {
        let leaving = self.leaving.iter().map(|row| (row, Sign::Minus));
        leaving.chain(self.joining.iter().map(|row| (row, Sign::Plus)))
    }

    pub(super) fn take_back<P: Partition>(&self, partition: &mut P, plan: &P::Plan) -> Result<()> {
        for row in &self.joining {
            partition.add(plan, row, Sign::Minus)?;
        }
        for row in &self.leaving {
            partition.add(plan, row, Sign::Plus)?;
        }
        Ok(())
    }
}
