//! The latest rows to have been written, for a virtual memory that is probed by rowid.
//!
//! A row is often joined to one that has only just been written, as a line is to its order. Only one
//! row has a rowid, so finding it here answers a probe, and not finding it says nothing.

use crate::value::Row;

/// Bounds on how many rows are held. Both are powers of two.
const FEWEST: usize = 16;
const MOST: usize = 1024;
/// A larger row is not held, so that these need no share of the budget.
const MOST_BYTES: usize = 256;

#[derive(Default)]
pub struct RecentRows {
    /// Each at its rowid modulo the length. An empty row is a free place.
    places: Vec<Row>,
    /// [`Network::columns_held`](crate::network::Network::columns_held) at the last probe. Nothing is
    /// held before the first.
    columns: Option<usize>,
}

fn rowid(row: &Row) -> Option<i64> {
    row.get(0).as_integer()
}

impl RecentRows {
    fn place(&mut self, rowid: i64) -> Option<&mut Row> {
        let mask = self.places.len().checked_sub(1)?;
        self.places.get_mut(rowid as usize & mask)
    }

    /// The row with this rowid, if it is here and holds as many `columns` as are now read.
    #[inline]
    pub fn find(&mut self, wanted: i64, columns: usize) -> Option<Row> {
        if self.columns.replace(columns) != Some(columns) {
            self.clear();
        }
        self.place(wanted).filter(|row| rowid(row) == Some(wanted)).cloned()
    }

    /// Makes room for some tokens, and says whether it wants them.
    #[inline]
    pub fn expect(&mut self, tokens: usize) -> bool {
        if self.columns.is_some() && self.places.len() < tokens.min(MOST) {
            self.places = vec![Row::default(); tokens.next_power_of_two().clamp(FEWEST, MOST)];
        }
        self.columns.is_some()
    }

    #[inline]
    pub fn remember(&mut self, row: &Row) {
        if let Some(place) = rowid(row).and_then(|rowid| self.place(rowid)) {
            *place = if row.footprint() <= MOST_BYTES { row.clone() } else { Row::default() };
        }
    }

    #[inline]
    pub fn forget(&mut self, row: &Row) {
        if let Some(place) = rowid(row).and_then(|rowid| self.place(rowid)) {
            *place = Row::default();
        }
    }

    pub fn clear(&mut self) {
        self.places = Vec::new();
    }
}
