//! An interval index: finds the intervals that hold a point in O(log n + answers).
//!
//! Intervals sit in sorted runs, each an implicit search tree whose nodes know the highest end
//! beneath them. New intervals form a new run, and runs of like size merge.

use std::cmp::Ordering;

use crate::value::Key;

/// A key, with its first bytes as a number so that most comparisons are of numbers.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Bound {
    head: u64,
    key: Key,
}

struct Interval<T> {
    low: Bound,
    high: Bound,
    value: T,
}

/// What a search reads of each interval on its way, kept apart so that it stays in the cache.
#[derive(Clone, Copy, Default)]
struct Node {
    low: u64,
    highest: u64,
    /// The interval beneath this node that ends last.
    highest_at: u32,
}

struct Run<T> {
    intervals: Vec<Interval<T>>,
    nodes: Vec<Node>,
}

/// Where in an interval a key lies.
#[derive(Clone, Copy, PartialEq)]
pub enum Hit {
    Inside,
    /// It may equal that end.
    NearAnEnd,
}

/// Closed intervals of keys.
pub struct Intervals<T> {
    runs: Vec<Run<T>>,
    unsorted: Vec<Interval<T>>,
}

struct Search<'a, F> {
    head: u64,
    key: &'a [u8],
    found: F,
    visited: u64,
}

fn head(key: &[u8]) -> u64 {
    let padded =
        || key.iter().chain(&[0; 8]).take(8).fold(0, |head, byte| head << 8 | u64::from(*byte));
    key.first_chunk().map_or_else(padded, |first| u64::from_be_bytes(*first))
}

impl<T> Default for Intervals<T> {
    fn default() -> Self {
        Self { runs: Vec::new(), unsorted: Vec::new() }
    }
}

impl<T> Intervals<T> {
    pub fn len(&self) -> usize {
        self.values().count()
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        let sorted = self.runs.iter().flat_map(|run| &run.intervals);
        sorted.chain(&self.unsorted).map(|interval| &interval.value)
    }

    pub fn insert(&mut self, low: Key, high: Key, value: T) {
        let bound = |key: Key| Bound { head: head(&key), key };
        self.unsorted.push(Interval { low: bound(low), high: bound(high), value });
    }

    pub fn retain(&mut self, keep: impl Fn(&T) -> bool) {
        self.unsorted.extend(self.runs.drain(..).flat_map(|run| run.intervals));
        self.unsorted.retain(|interval| keep(&interval.value));
    }

    /// Calls `found` for each interval that holds `key`, and counts the nodes visited.
    pub fn stab(&mut self, key: &[u8], found: impl FnMut(&T, Hit)) -> u64 {
        if !self.unsorted.is_empty() {
            let mut intervals = std::mem::take(&mut self.unsorted);
            while let Some(run) = self.runs.pop_if(|run| run.intervals.len() <= 4 * intervals.len())
            {
                intervals.extend(run.intervals);
            }
            self.runs.push(Run::new(intervals));
        }
        let mut search = Search { head: head(key), key, found, visited: 0 };
        for run in &self.runs {
            run.search(0, run.nodes.len(), &mut search);
        }
        search.visited
    }
}

impl<T> Run<T> {
    fn new(mut intervals: Vec<Interval<T>>) -> Self {
        intervals.sort_by(|a, b| a.low.cmp(&b.low));
        intervals.shrink_to_fit();
        let mut run = Self { nodes: vec![Node::default(); intervals.len()], intervals };
        run.summarise(0, run.nodes.len());
        run
    }

    /// Fills in the tree over a range, whose root is its middle, and gives its highest interval.
    fn summarise(&mut self, start: usize, end: usize) -> Option<usize> {
        let middle = (start < end).then_some(start.midpoint(end))?;
        let candidates =
            [self.summarise(start, middle), Some(middle), self.summarise(middle + 1, end)];
        let highest =
            candidates.into_iter().flatten().max_by_key(|index| &self.intervals[*index].high)?;
        let low = &self.intervals[middle].low;
        let high = &self.intervals[highest].high;
        self.nodes[middle] = Node { low: low.head, highest: high.head, highest_at: highest as u32 };
        Some(highest)
    }

    fn search<F: FnMut(&T, Hit)>(
        &self,
        mut start: usize,
        mut end: usize,
        search: &mut Search<'_, F>,
    ) {
        let head = search.head;
        let key = search.key;
        while start < end {
            let middle = start.midpoint(end);
            let node = self.nodes[middle];
            let interval = &self.intervals[middle];
            search.visited += 1;
            let highest = || (*self.intervals[node.highest_at as usize].high.key).cmp(key);
            if node.highest.cmp(&head).then_with(highest) == Ordering::Less {
                return;
            } else if node.low.cmp(&head).then_with(|| (*interval.low.key).cmp(key))
                == Ordering::Greater
            {
                end = middle;
                continue;
            }
            // Where intervals seldom overlap, all those to the left have ended.
            if start < middle && self.nodes[start.midpoint(middle)].highest >= head {
                self.search(start, middle, search);
            }
            if interval.high.head.cmp(&head).then_with(|| (*interval.high.key).cmp(key)).is_ge() {
                let inside = node.low < head && head < interval.high.head;
                (search.found)(&interval.value, if inside { Hit::Inside } else { Hit::NearAnEnd });
            }
            start = middle + 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Hit, Intervals};
    use crate::value::Key;

    /// Few letters, and a long common start, so that keys tie in their first eight bytes.
    fn key(rng: &mut fastrand::Rng) -> Vec<u8> {
        let mut key = vec![7; rng.choice([0, 0, 6, 9]).unwrap()];
        key.extend((0..rng.usize(..4)).map(|_| rng.u8(..4)));
        key
    }

    #[test]
    fn a_stab_finds_what_a_scan_does() {
        for seed in 0..40 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let mut index = Intervals::default();
            let mut all = Vec::new();
            for id in 0..150 {
                let mut ends = [key(rng), key(rng)];
                ends.sort();
                index.insert(Key::new(&ends[0]), Key::new(&ends[1]), id);
                all.push((id, ends));
                if rng.u32(..40) == 0 {
                    index.retain(|kept| kept % 3 != id % 3);
                    all.retain(|(kept, _)| kept % 3 != id % 3);
                }
                if rng.bool() {
                    continue;
                }
                let point = key(rng);
                let mut found = Vec::new();
                index.stab(&point, |id, hit| {
                    let (_, ends) = all.iter().find(|(other, _)| other == id).unwrap();
                    assert!(hit == Hit::NearAnEnd || !ends.contains(&point), "seed {seed}");
                    found.push(*id);
                });
                found.sort_unstable();
                let holding = all.iter().filter(|(_, [low, high])| *low <= point && point <= *high);
                assert_eq!(found, holding.map(|(id, _)| *id).collect::<Vec<_>>(), "seed {seed}");
                assert_eq!(index.len(), all.len());
            }
        }
    }

    #[test]
    fn a_stab_among_disjoint_intervals_follows_one_path() {
        let key = |number: u64| Key::new(&number.to_be_bytes());
        let mut index = Intervals::default();
        for number in 0..4096 {
            index.insert(key(10 * number), key(10 * number + 5), number);
        }
        for number in [0, 1234, 4095] {
            let mut found = Vec::new();
            let visited = index.stab(&key(10 * number + 3), |id, _| found.push(*id));
            assert_eq!(found, [number]);
            assert!(visited <= 14, "{visited} nodes");
        }
    }
}
