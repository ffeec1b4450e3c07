//! Edits a short sorted list of one table's rows in place, where that is certain to be SQLite's answer.
//!
//! The list is its own state. Whatever it cannot tell is left to a run: how a tie falls, and which
//! row comes next after a full list has lost one.

use std::cmp::Ordering;

use super::edits::{Edits, Placed};
use crate::plan::List;
use crate::value::{ResultRow, Row};

/// A longer list is run again, which finds whether the network should keep it.
const MOST_ROWS: usize = 256;

/// A row of the filter that has left a query's conditions, or entered them.
#[derive(Clone, Copy)]
pub enum Movement<'a> {
    Leaves(&'a Row),
    Enters(&'a Row),
}

struct Entry {
    row: ResultRow,
    /// Its place in the earlier result, if it has stayed.
    origin: Option<usize>,
}

impl List {
    fn row(&self, outputs: &Row) -> ResultRow {
        ResultRow::from_tail(&Row::of(self.positions.iter().map(|at| outputs.get(*at))), 0)
    }

    fn compare(&self, a: &ResultRow, b: &ResultRow) -> Ordering {
        let orders = self
            .order
            .iter()
            .map(|term| term.sorting.compare(a.get(term.column), b.get(term.column)));
        orders.fold(Ordering::Equal, Ordering::then)
    }

    /// What some movements do to a result of at most `limit` rows. `None` if it must be run again.
    pub(super) fn follow(
        &self,
        rows: &[ResultRow],
        limit: usize,
        movements: &[Movement<'_>],
    ) -> Option<Edits> {
        if rows.len() > MOST_ROWS || limit == 0 {
            return None;
        }
        // Rows that sort from here on may be missing from the list.
        let end = rows.last().filter(|_| rows.len() >= limit);
        let entry =
            |(origin, row): (usize, &ResultRow)| Entry { row: row.clone(), origin: Some(origin) };
        let mut entries: Vec<_> = rows.iter().enumerate().map(entry).collect();
        for leaves in [true, false] {
            for movement in movements {
                let row = match (movement, leaves) {
                    (Movement::Leaves(row), true) | (Movement::Enters(row), false) => self.row(row),
                    _ => continue,
                };
                match end.map_or(Ordering::Less, |end| self.compare(&row, end)) {
                    Ordering::Greater => continue,
                    Ordering::Equal => return None,
                    Ordering::Less => {}
                }
                let place = entries.partition_point(|it| self.compare(&it.row, &row).is_lt());
                let ties_at = |place| {
                    entries.get(place).is_some_and(|it: &Entry| self.compare(&it.row, &row).is_eq())
                };
                if leaves && entries.get(place)?.row == row && !ties_at(place + 1) {
                    entries.remove(place);
                } else if !leaves && !ties_at(place) {
                    entries.insert(place, Entry { row, origin: None });
                } else {
                    return None;
                }
            }
        }
        if end.is_some() && entries.len() < limit {
            return None;
        }
        entries.truncate(limit);
        let edits = edits(rows, entries);
        Some(if edits.are_idle(rows) { Edits::default() } else { edits })
    }
}

fn edits(earlier: &[ResultRow], later: Vec<Entry>) -> Edits {
    let mut kept = later.iter().filter_map(|entry| entry.origin).peekable();
    let gone = earlier.iter().enumerate().filter(|(index, _)| kept.next_if_eq(index).is_none());
    let removed = gone.map(|(index, row)| Placed { index, item: row.clone() }).collect();
    let new = later.into_iter().enumerate().filter(|(_, entry)| entry.origin.is_none());
    Edits {
        removed,
        inserted: new.map(|(index, entry)| Placed { index, item: entry.row }).collect(),
    }
}
