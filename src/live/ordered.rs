//! The places of a result's rows, by which the network's changes become edits.
//!
//! Rows that tie in the query's order, or have none, are in the order in which they came.

use std::collections::BTreeSet;
use std::ops::Range;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::edits::{Edits, Matcher, Placed, splice};
use crate::network::OutputChange;
use crate::plan::RowLayout;
use crate::value::{Key, KeyBuffer, ResultRow, Row, Sorting};

/// A row of the result, and how it sorts.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Ranked {
    pub key: Key,
    pub row: ResultRow,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    key: Key,
    arrival: u64,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Sighting {
    /// Of a key and its row.
    hash: u64,
    arrival: u64,
}

pub struct Ordered {
    /// One for each row of the result.
    places: Vec<Place>,
    /// Finds a row among its ties.
    sightings: BTreeSet<Sighting>,
    arrivals: u64,
}

impl Ranked {
    /// From a row of outputs, whose first are the terms of the order.
    pub fn new(outputs: &Row, order: &[Sorting]) -> Self {
        let mut key = KeyBuffer::default();
        for (term, sorting) in order.iter().enumerate() {
            key.push_sorted(outputs.get(RowLayout::column(term)), sorting);
        }
        let row = ResultRow::from_tail(outputs, RowLayout::column(order.len()));
        Self { key: key.finish(), row }
    }

    fn hash(&self) -> u64 {
        xxh3_64_with_seed(self.row.bytes(), xxh3_64(&self.key))
    }
}

/// Gives each of some sorted rows its arrival, and sorts ties by that: first come those that are
/// among the `earlier` rows, in the order that they had.
fn arrange(earlier: &[ResultRow], sorted: &[Ranked]) -> Vec<Placed<u64>> {
    let arrival = |index: usize, item: usize| Placed { index, item: item as u64 };
    if earlier.iter().eq(sorted.iter().map(|ranked| &ranked.row)) {
        return (0..sorted.len()).map(|index| arrival(index, index)).collect();
    }
    let mut matcher = Matcher::new(earlier.iter());
    let mut arrive =
        |index: usize| matcher.take(&sorted[index].row).unwrap_or(earlier.len() + index);
    let mut arranged: Vec<_> =
        (0..sorted.len()).map(|index| arrival(index, arrive(index))).collect();
    arranged.sort_by_key(|placed| (&sorted[placed.index].key, placed.item));
    arranged
}

/// Whether some rows are in an order that these sorted ones, which are the same, could have.
pub fn agrees(rows: &[ResultRow], sorted: &[Ranked]) -> bool {
    arrange(rows, sorted).iter().map(|placed| &sorted[placed.index].row).eq(rows)
}

/// Whether they differ only in rows that tie with the first or the last, as a limit leaves open.
pub fn differs_in_ties(rows: &[ResultRow], sorted: &[Ranked]) -> bool {
    let is_at_an_end =
        |it: &Ranked| [sorted.first(), sorted.last()].iter().flatten().any(|end| end.key == it.key);
    let mut matcher = Matcher::new(rows.iter());
    rows.len() == sorted.len()
        && sorted.iter().all(|it| is_at_an_end(it) || matcher.take(&it.row).is_some())
}

/// The rows at some places among the sorted ones, with ties broken in favour of the `earlier` rows.
pub fn choose(places: Range<usize>, earlier: &[ResultRow], sorted: &[Ranked]) -> Vec<ResultRow> {
    let arranged = arrange(earlier, sorted);
    let (mut rows, mut start) = (Vec::new(), 0);
    for ties in sorted.chunk_by(|a, b| a.key == b.key) {
        let end = start + ties.len();
        let count = end.min(places.end).saturating_sub(start.max(places.start));
        rows.extend(arranged[start..][..count].iter().map(|it| sorted[it.index].row.clone()));
        start = end;
    }
    rows
}

impl Ordered {
    /// Also gives the result, which keeps what it can of the order of the `earlier` one.
    pub fn new(earlier: &[ResultRow], sorted: &[Ranked]) -> (Self, Vec<ResultRow>) {
        let arranged = arrange(earlier, sorted);
        let each = || arranged.iter().map(|placed| (&sorted[placed.index], placed.item));
        let ordered = Self {
            places: each()
                .map(|(ranked, arrival)| Place { key: ranked.key.clone(), arrival })
                .collect(),
            sightings: each()
                .map(|(ranked, arrival)| Sighting { hash: ranked.hash(), arrival })
                .collect(),
            arrivals: (earlier.len() + sorted.len()) as u64,
        };
        (ordered, each().map(|(ranked, _)| ranked.row.clone()).collect())
    }

    /// Takes in a step's changes to the result `rows`. `None` if one is of a row that is not there,
    /// after which this is of no use.
    pub fn follow(
        &mut self,
        rows: &[ResultRow],
        changes: &[OutputChange],
        order: &[Sorting],
    ) -> Option<Edits> {
        let ranked = |row: &Option<Row>| row.as_ref().map(|row| Ranked::new(row, order));
        let mut olds: Vec<_> = changes.iter().map(|change| ranked(&change.old)).collect();
        let mut news: Vec<_> = changes.iter().map(|change| ranked(&change.new)).collect();
        cancel_equal(&mut olds, &mut news);
        let (mut removed, mut entering) = (Vec::new(), Vec::new());
        for (old, new) in olds.into_iter().zip(news) {
            let mut vacated = None;
            if let Some(old) = old {
                let index = self.take(rows, &old)?;
                vacated = Some(&self.places[index]);
                removed.push(index);
            }
            if let Some(new) = new {
                // A row that changes and keeps its key keeps its place.
                let kept = vacated.filter(|place| place.key == new.key).map(|place| place.arrival);
                entering.push((kept.unwrap_or(self.arrivals), new));
                self.arrivals += 1;
            }
        }
        removed.sort_unstable();
        entering.sort_by(|(a_arrival, a), (b_arrival, b)| {
            (&a.key, a_arrival).cmp(&(&b.key, b_arrival))
        });
        let (mut places, mut inserted) = (Vec::new(), Vec::new());
        for (arrival, new) in entering {
            self.sightings.insert(Sighting { hash: new.hash(), arrival });
            let place = Place { key: new.key, arrival };
            let before = self.places.partition_point(|other| *other < place);
            let index = before - removed.partition_point(|index| *index < before) + inserted.len();
            places.push(Placed { index, item: place });
            inserted.push(Placed { index, item: new.row });
        }
        splice(&mut self.places, &removed, places);
        let removed = removed.into_iter().map(|index| Placed { index, item: rows[index].clone() });
        let edits = Edits { removed: removed.collect(), inserted };
        Some(if edits.are_idle(rows) { Edits::default() } else { edits })
    }

    /// The index of a row, which is then not found again.
    fn take(&mut self, rows: &[ResultRow], wanted: &Ranked) -> Option<usize> {
        let hash = wanted.hash();
        let alike = self
            .sightings
            .range(Sighting { hash, arrival: 0 }..=Sighting { hash, arrival: u64::MAX });
        let index = alike.rev().find_map(|&Sighting { arrival, .. }| {
            let index =
                self.places.binary_search(&Place { key: wanted.key.clone(), arrival }).ok()?;
            (rows[index] == wanted.row).then_some(index)
        })?;
        self.sightings.remove(&Sighting { hash, arrival: self.places[index].arrival });
        Some(index)
    }
}

/// Leaves out each row that goes while an equal one comes.
fn cancel_equal(olds: &mut [Option<Ranked>], news: &mut [Option<Ranked>]) {
    let mut matcher = Matcher::new(olds.iter().map(Option::as_ref));
    let equals: Vec<_> =
        news.iter().map(|new| new.as_ref().and_then(|new| matcher.take(Some(new)))).collect();
    drop(matcher);
    for (new, equal) in news.iter_mut().zip(equals) {
        if let Some(equal) = equal {
            (olds[equal], *new) = (None, None);
        }
    }
}
