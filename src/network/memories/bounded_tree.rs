//! Rows in the order of a key, for probes that bound other values too, as a test of overlap does.
//!
//! It is a treap whose nodes know the greatest of those values beneath them: the interval tree of
//! Cormen, Leiserson and Rivest, with up to two such values.

use std::cmp::Ordering;

use xxhash_rust::xxh3::xxh3_64;

use crate::error::Result;
use crate::network::Flow;
use crate::value::{Key, Row};

pub const MOST_BOUNDS: usize = 2;

/// A row's further values, or a probe's bounds on them, as numbers in the same order. A row is
/// wanted only if each of its numbers is at least the probe's.
pub type Heights = [u128; MOST_BOUNDS];

#[derive(Default)]
pub struct BoundedTree {
    root: Link,
    len: usize,
}

type Link = Option<Box<Node>>;

struct Node {
    key: Key,
    row: Row,
    priority: u64,
    own: Heights,
    /// Of this node and all beneath it.
    greatest: Heights,
    children: [Link; 2],
}

fn reaches(heights: &Heights, least: &Heights) -> bool {
    heights.iter().zip(least).all(|(height, least)| height >= least)
}

impl Node {
    fn measure(&mut self) {
        self.greatest = self.own;
        for child in self.children.iter().flatten() {
            for (greatest, theirs) in self.greatest.iter_mut().zip(child.greatest) {
                *greatest = theirs.max(*greatest);
            }
        }
    }
}

/// The nodes below `key`, and the others.
fn split(link: Link, key: &Key) -> [Link; 2] {
    let Some(mut node) = link else { return [None, None] };
    let side = usize::from(node.key < *key);
    let mut halves = split(node.children[side].take(), key);
    node.children[side] = halves[1 - side].take();
    node.measure();
    halves[1 - side] = Some(node);
    halves
}

fn merge(low: Link, high: Link) -> Link {
    let mut top = match (low, high) {
        (Some(mut low), Some(high)) if low.priority > high.priority => {
            low.children[1] = merge(low.children[1].take(), Some(high));
            low
        }
        (Some(low), Some(mut high)) => {
            high.children[0] = merge(Some(low), high.children[0].take());
            high
        }
        (low, high) => return low.or(high),
    };
    top.measure();
    Some(top)
}

fn remove(link: &mut Link, key: &Key) -> Option<Row> {
    let node = link.as_mut()?;
    let side = match key.cmp(&node.key) {
        Ordering::Equal => {
            let Node { row, children: [low, high], .. } = *link.take()?;
            *link = merge(low, high);
            return Some(row);
        }
        order => usize::from(order.is_gt()),
    };
    let removed = remove(&mut node.children[side], key);
    node.measure();
    removed
}

impl BoundedTree {
    pub const NODE_BYTES: usize = size_of::<Node>();

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn to_vec(&self) -> Vec<Row> {
        let (mut rows, mut unvisited) = (Vec::new(), Vec::from_iter(&self.root));
        while let Some(node) = unvisited.pop() {
            rows.push(node.row.clone());
            unvisited.extend(node.children.iter().flatten());
        }
        rows
    }

    /// Gives the row that had the key.
    pub fn insert(&mut self, key: Key, row: Row, own: Heights) -> Option<Row> {
        let displaced = self.remove(&key);
        let [low, high] = split(self.root.take(), &key);
        let priority = xxh3_64(&key);
        let node = Node { key, row, priority, own, greatest: own, children: [None, None] };
        self.root = merge(merge(low, Some(Box::new(node))), high);
        self.len += 1;
        displaced
    }

    pub fn remove(&mut self, key: &Key) -> Option<Row> {
        remove(&mut self.root, key).inspect(|_| self.len -= 1)
    }

    /// Visits in order the rows with keys in a range whose heights are at least these.
    pub fn visit(
        &self,
        keys: std::ops::Range<&[u8]>,
        least: &Heights,
        each: &mut dyn FnMut(&Row) -> Result<Flow>,
    ) -> Result<Flow> {
        visit(&self.root, &keys, least, each)
    }
}

fn visit(
    link: &Link,
    keys: &std::ops::Range<&[u8]>,
    least: &Heights,
    each: &mut dyn FnMut(&Row) -> Result<Flow>,
) -> Result<Flow> {
    let Some(node) = link.as_ref().filter(|node| reaches(&node.greatest, least)) else {
        return Ok(Flow::Continue(()));
    };
    let (is_past_start, is_before_end) = (*node.key >= *keys.start, *node.key < *keys.end);
    let is_over = (is_past_start && visit(&node.children[0], keys, least, each)?.is_break())
        || (is_past_start
            && is_before_end
            && reaches(&node.own, least)
            && each(&node.row)?.is_break())
        || (is_before_end && visit(&node.children[1], keys, least, each)?.is_break());
    Ok(if is_over { Flow::Break(()) } else { Flow::Continue(()) })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::value::Scalar;

    #[test]
    fn it_finds_what_a_search_of_every_row_does() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut tree, mut all) = (BoundedTree::default(), BTreeMap::new());
        for _ in 0..2000 {
            let (key, heights) = (random.u8(..), [random.u128(..20), random.u128(..20)]);
            if random.u8(..3) == 0 {
                assert_eq!(tree.remove(&Key::new(&[key])).is_some(), all.remove(&key).is_some());
            } else {
                tree.insert(Key::new(&[key]), Row::of([Scalar::Integer(key.into())]), heights);
                all.insert(key, heights);
            }
            let (low, high) = (random.u8(..128), random.u8(128..));
            let mut found = Vec::new();
            let mut note = |row: &Row| {
                found.push(row.get(0).as_integer().unwrap() as u8);
                Ok(Flow::Continue(()))
            };
            let _ = tree.visit(&[low][..]..&[high][..], &heights, &mut note).unwrap();
            let expected = all.range(low..high).filter(|(_, own)| reaches(own, &heights));
            assert_eq!(found, expected.map(|(key, _)| *key).collect::<Vec<_>>());
            assert_eq!(tree.len(), all.len());
        }
    }
}
