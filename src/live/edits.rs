//! The difference between two lists of rows.

use std::hash::Hash;

use hashbrown::HashMap;

use crate::value::ResultRow;

#[derive(Clone, Debug)]
pub struct Placed<T> {
    pub index: usize,
    pub item: T,
}

/// Both lists ascend. A row that moves is in both.
#[derive(Clone, Debug, Default)]
pub struct Edits {
    /// With their places in the earlier list.
    pub removed: Vec<Placed<ResultRow>>,
    /// With their places in the later one.
    pub inserted: Vec<Placed<ResultRow>>,
}

/// Pairs items with equal ones of a list, each of which is given once, the earliest first.
pub struct Matcher<T> {
    first: HashMap<T, Option<usize>>,
    next: Vec<Option<usize>>,
}

impl<T: Hash + Eq> Matcher<T> {
    pub fn new(items: impl DoubleEndedIterator<Item = T> + ExactSizeIterator) -> Self {
        let mut matcher =
            Self { first: HashMap::with_capacity(items.len()), next: vec![None; items.len()] };
        for (index, item) in items.enumerate().rev() {
            matcher.next[index] = matcher.first.insert(item, Some(index)).flatten();
        }
        matcher
    }

    pub fn take(&mut self, item: T) -> Option<usize> {
        let first = self.first.get_mut(&item)?;
        let index = (*first)?;
        *first = self.next[index];
        Some(index)
    }
}

/// For each of the `later` rows, the place of its equal among the `earlier`.
fn origins(earlier: &[ResultRow], later: &[ResultRow]) -> Vec<Option<usize>> {
    let mut matcher = Matcher::new(earlier.iter());
    later.iter().map(|row| matcher.take(row)).collect()
}

/// The places of the most origins that ascend, from the last to the first.
fn longest_ascent(origins: &[Option<usize>]) -> Vec<usize> {
    // For each length, the place of the lowest origin that an ascent of that length ends in.
    let mut ends: Vec<usize> = Vec::new();
    let mut previous = vec![None; origins.len()];
    for (place, origin) in origins.iter().enumerate().filter(|(_, origin)| origin.is_some()) {
        let length = ends.partition_point(|end| origins[*end] < *origin);
        previous[place] = length.checked_sub(1).map(|shorter| ends[shorter]);
        match ends.get_mut(length) {
            Some(end) => *end = place,
            None => ends.push(place),
        }
    }
    std::iter::successors(ends.last().copied(), |place| previous[*place]).collect()
}

/// Puts the rows that were there before in the order that they had.
pub fn keep_order(earlier: &[ResultRow], later: &mut [ResultRow]) {
    let origins = origins(earlier, later);
    let mut kept: Vec<_> = origins.iter().flatten().collect();
    kept.sort_unstable();
    let places = later.iter_mut().zip(&origins).filter(|(_, origin)| origin.is_some());
    places.zip(kept).for_each(|((place, _), origin)| place.clone_from(&earlier[*origin]));
}

/// Takes the items at some places out of a list, and puts others in. Both must ascend.
pub fn splice<T>(list: &mut Vec<T>, removed: &[usize], inserted: Vec<Placed<T>>) {
    /// Each moves the rest of the list, which is quicker than one pass only for so many.
    const FEW: usize = 8;
    if removed.iter().eq(inserted.iter().map(|placed| &placed.index)) {
        inserted.into_iter().for_each(|Placed { index, item }| list[index] = item);
    } else if removed.len() + inserted.len() <= FEW {
        removed.iter().rev().for_each(|index| drop(list.remove(*index)));
        inserted.into_iter().for_each(|Placed { index, item }| list.insert(index, item));
    } else {
        let mut removed = removed.iter().peekable();
        let all = std::mem::take(list).into_iter().enumerate();
        let mut kept =
            all.filter(|(index, _)| removed.next_if_eq(&index).is_none()).map(|(_, item)| item);
        for Placed { index, item } in inserted {
            list.extend(kept.by_ref().take(index - list.len()));
            list.push(item);
        }
        list.extend(kept);
    }
}

impl Edits {
    pub fn between(earlier: &[ResultRow], later: &[ResultRow]) -> Self {
        let start = earlier.iter().zip(later).take_while(|(a, b)| a == b).count();
        let (earlier, later) = (&earlier[start..], &later[start..]);
        let end = earlier.iter().rev().zip(later.iter().rev()).take_while(|(a, b)| a == b).count();
        let (earlier, later) = (&earlier[..earlier.len() - end], &later[..later.len() - end]);
        let origins = origins(earlier, later);
        let (mut stays, mut stayed) = (vec![false; earlier.len()], vec![false; later.len()]);
        for place in longest_ascent(&origins) {
            stayed[place] = true;
            origins[place].into_iter().for_each(|origin| stays[origin] = true);
        }
        let others = |rows: &[ResultRow], marks: Vec<bool>| {
            let unmarked = rows.iter().zip(start..).zip(marks).filter(|(_, is_marked)| !is_marked);
            unmarked.map(|((row, index), _)| Placed { index, item: row.clone() }).collect()
        };
        Self { removed: others(earlier, stays), inserted: others(later, stayed) }
    }

    /// The same outcome, by removing every row and inserting every one.
    pub fn replacing_all(&self, earlier: &[ResultRow]) -> Self {
        let placed = |rows: Vec<ResultRow>| {
            rows.into_iter().enumerate().map(|(index, item)| Placed { index, item }).collect()
        };
        let mut later = earlier.to_vec();
        self.apply(&mut later);
        Self { removed: placed(earlier.to_vec()), inserted: placed(later) }
    }

    pub fn is_empty(&self) -> bool {
        self.removed.is_empty() && self.inserted.is_empty()
    }

    pub fn apply(&self, rows: &mut Vec<ResultRow>) {
        let removed: Vec<_> = self.removed.iter().map(|placed| placed.index).collect();
        splice(rows, &removed, self.inserted.clone());
    }

    /// Whether they would leave a list as it is.
    pub fn are_idle(&self, rows: &[ResultRow]) -> bool {
        let indexes = || self.removed.iter().chain(&self.inserted).map(|placed| placed.index);
        let (Some(first), Some(last)) = (indexes().min(), indexes().max()) else { return true };
        if self.removed.len() != self.inserted.len() || !self.added().is_empty() {
            return false;
        }
        let shift = |all: &[Placed<ResultRow>]| {
            all.iter().map(|it| Placed { index: it.index - first, item: it.item.clone() }).collect()
        };
        let mut stretch = rows[first..=last].to_vec();
        Self { removed: shift(&self.removed), inserted: shift(&self.inserted) }.apply(&mut stretch);
        stretch == rows[first..=last]
    }

    /// The rows that the later list has more of.
    pub fn added(&self) -> Vec<ResultRow> {
        excess(&self.inserted, &self.removed)
    }

    /// Those that it has fewer of.
    pub fn lost(&self) -> Vec<ResultRow> {
        excess(&self.removed, &self.inserted)
    }
}

fn excess(rows: &[Placed<ResultRow>], over: &[Placed<ResultRow>]) -> Vec<ResultRow> {
    if let [row] = rows {
        return Vec::from_iter(over.iter().all(|it| it.item != row.item).then(|| row.item.clone()));
    }
    let mut matcher = Matcher::new(over.iter().map(|placed| &placed.item));
    rows.iter()
        .map(|placed| &placed.item)
        .filter(|row| matcher.take(row).is_none())
        .cloned()
        .collect()
}
