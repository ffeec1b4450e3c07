//! An interval index: finds the intervals that hold a point in logarithmic time for each.
//!
//! It is the nested containment list of Alekseyenko and Lee (Bioinformatics, 2007). Among intervals
//! of which none contains another, starts and ends have one order, so a binary search finds those that
//! hold a point. Each has such a list of the intervals inside it.
//!
//! New intervals form a new run of those lists, and runs of like size merge.

use std::ops::Range;

use smallvec::SmallVec;

use crate::value::Key;

struct Interval<T> {
    ends: Ends,
    value: T,
}

struct Ends {
    low: Key,
    high: Key,
}

/// What a search reads of an interval that it finds.
struct Member<T> {
    /// The [`head`] of its start.
    low: u64,
    inside: Range<u32>,
    value: T,
}

/// Lists, end to end. What is seldom read is kept apart, so that the rest stays in the cache.
struct Run<T> {
    /// The [`head`] of each interval's end.
    highs: Vec<u64>,
    members: Vec<Member<T>>,
    ends: Vec<Ends>,
    /// The list of those that no other contains.
    outermost: Range<u32>,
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

/// A key's first bytes as a number. Most comparisons need no more.
#[inline]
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
        let sorted = self.runs.iter().flat_map(|run| &run.members).map(|member| &member.value);
        sorted.chain(self.unsorted.iter().map(|interval| &interval.value))
    }

    pub fn insert(&mut self, low: Key, high: Key, value: T) {
        self.unsorted.push(Interval { ends: Ends { low, high }, value });
    }

    pub fn retain(&mut self, keep: impl Fn(&T) -> bool) {
        self.unsorted.extend(self.runs.drain(..).flat_map(Run::into_intervals));
        self.unsorted.retain(|interval| keep(&interval.value));
    }

    /// Calls `found` for each interval that holds `key`, and counts the intervals looked at.
    #[inline]
    pub fn stab(&mut self, key: &[u8], mut found: impl FnMut(&T, Hit)) -> u64 {
        if !self.unsorted.is_empty() {
            self.sort();
        }
        self.runs.iter().map(|run| run.stab(key, &mut found)).sum()
    }

    #[cold]
    fn sort(&mut self) {
        let mut intervals = std::mem::take(&mut self.unsorted);
        while let Some(run) = self.runs.pop_if(|run| run.members.len() <= 4 * intervals.len()) {
            intervals.extend(run.into_intervals());
        }
        self.runs.push(Run::new(intervals));
    }
}

impl<T> Run<T> {
    fn new(mut intervals: Vec<Interval<T>>) -> Self {
        intervals.sort_by(|a, b| (&a.ends.low, &b.ends.high).cmp(&(&b.ends.low, &a.ends.high)));
        // Each is in the list of the last one before it that contains it.
        let mut containers = Vec::with_capacity(intervals.len());
        let mut open = Vec::<usize>::new();
        for (index, Interval { ends, .. }) in intervals.iter().enumerate() {
            while open.pop_if(|outer| intervals[*outer].ends.high < ends.high).is_some() {}
            containers.push(open.last().copied());
            open.push(index);
        }
        let mut listed: Vec<_> = intervals.into_iter().enumerate().collect();
        listed.sort_by_key(|(index, _)| containers[*index]);
        containers.sort_unstable();
        let list_of = |container: Option<usize>| {
            let start = containers.partition_point(|other| *other < container);
            start as u32..containers.partition_point(|other| *other <= container) as u32
        };
        let (highs, members, ends) = (listed.into_iter())
            .map(|(index, Interval { ends, value })| {
                let member = Member { low: head(&ends.low), inside: list_of(Some(index)), value };
                (head(&ends.high), member, ends)
            })
            .collect();
        Self { highs, members, ends, outermost: list_of(None) }
    }

    fn into_intervals(self) -> impl Iterator<Item = Interval<T>> {
        let values = self.members.into_iter().map(|member| member.value);
        values.zip(self.ends).map(|(value, ends)| Interval { ends, value })
    }

    #[inline]
    fn stab(&self, key: &[u8], found: &mut impl FnMut(&T, Hit)) -> u64 {
        let head = head(key);
        let mut visited = 0;
        let mut list = self.outermost.clone();
        let mut waiting = SmallVec::<[Range<u32>; 4]>::new();
        loop {
            let (start, end) = (list.start as usize, list.end as usize);
            visited += u64::from(usize::BITS - list.len().leading_zeros());
            let mut first = start + self.highs[start..end].partition_point(|high| *high < head);
            if first < end && self.highs[first] == head && *self.ends[first].high < *key {
                first += self.ends[first..end].partition_point(|ends| *ends.high < *key);
            }
            for index in first..end {
                let Member { low, inside, value } = &self.members[index];
                if *low > head || (*low == head && *self.ends[index].low > *key) {
                    break;
                }
                visited += 1;
                let is_inside = *low < head && head < self.highs[index];
                found(value, if is_inside { Hit::Inside } else { Hit::NearAnEnd });
                if !inside.is_empty() {
                    waiting.push(inside.clone());
                }
            }
            let Some(next) = waiting.pop() else { return visited };
            list = next;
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
    fn a_stab_goes_down_a_deep_nest_only_as_far_as_its_answers() {
        let key = |number: u64| Key::new(&number.to_be_bytes());
        let mut index = Intervals::default();
        for number in 0..100_000 {
            index.insert(key(number), key(u64::MAX), number);
        }
        for (point, answers) in [(2, 3), (1 << 40, 100_000)] {
            let mut found = 0;
            let visited = index.stab(&key(point), |_, _| found += 1);
            assert_eq!(found, answers);
            assert!(visited <= 2 * answers + 1, "{visited} intervals");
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
