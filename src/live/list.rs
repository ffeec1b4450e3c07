//! Edits a short sorted list of one table's rows in place, where that is certain to be SQLite's answer.
//!
//! The list is its own state. Whatever it cannot tell is left to a run: how a tie falls, and which
//! row comes next after a full list has lost one.

use std::cmp::Ordering;

use super::edits::{Edits, Placed};
use crate::plan::{List, ListTerm};
use crate::value::{ResultRow, Row, Sign};

/// A longer list is run again, which finds whether the network should keep it.
const MOST_ROWS: usize = 256;

/// A row that has left a query's conditions, or entered them.
#[derive(Clone)]
pub struct Movement {
    pub row: ResultRow,
    pub sign: Sign,
}

/// A row of the list as it is being edited.
#[derive(Clone, Copy)]
struct Entry<'a> {
    row: &'a ResultRow,
    /// Its place in the earlier result, if it has stayed.
    origin: Option<usize>,
}

impl List {
    /// The result's row for a row of the filter.
    pub(super) fn row(&self, outputs: &Row) -> ResultRow {
        ResultRow::from_tail(&Row::of(self.positions.iter().map(|at| outputs.get(*at))), 0)
    }

    fn compare(&self, a: &ResultRow, b: &ResultRow) -> Ordering {
        let order = |ListTerm { column, sorting }: &ListTerm| {
            sorting.compare(a.get(*column), b.get(*column))
        };
        self.order.iter().map(order).find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
    }

    /// What some movements do to a result of at most `limit` rows. `None` if it must be run again.
    pub(super) fn follow(
        &self,
        rows: &[ResultRow],
        limit: usize,
        movements: &[Movement],
    ) -> Option<Edits> {
        if rows.len() > MOST_ROWS || limit == 0 {
            return None;
        }
        // Rows that sort from here on may be missing from the list.
        let end = rows.last().filter(|_| rows.len() >= limit);
        let mut entries = Vec::with_capacity(rows.len() + movements.len());
        entries.extend((0..).zip(rows).map(|(place, row)| Entry { row, origin: Some(place) }));
        let with = |sign| movements.iter().filter(move |it| it.sign == sign);
        for Movement { row, sign } in with(Sign::Minus).chain(with(Sign::Plus)) {
            match end.map_or(Ordering::Less, |end| self.compare(row, end)) {
                Ordering::Greater => continue,
                Ordering::Equal => return None,
                Ordering::Less => {}
            }
            let place = entries.partition_point(|it| self.compare(it.row, row).is_lt());
            let ties = entries[place..].iter().take_while(|it| self.compare(it.row, row).is_eq());
            match (sign, ties.take(2).count()) {
                (Sign::Minus, 1) if entries[place].row == row => _ = entries.remove(place),
                (Sign::Plus, 0) => entries.insert(place, Entry { row, origin: None }),
                _ => return None,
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

fn edits(earlier: &[ResultRow], later: Vec<Entry<'_>>) -> Edits {
    let mut kept = later.iter().filter_map(|entry| entry.origin).peekable();
    let gone = earlier.iter().enumerate().filter(|(index, _)| kept.next_if_eq(index).is_none());
    let removed = gone.map(|(index, row)| Placed { index, item: row.clone() }).collect();
    let new = later.into_iter().enumerate().filter(|(_, entry)| entry.origin.is_none());
    Edits {
        removed,
        inserted: new.map(|(index, entry)| Placed { index, item: entry.row.clone() }).collect(),
    }
}
