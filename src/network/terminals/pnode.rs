//! P-nodes: a rule's pending matches.
//!
//! Most are filled by one step and emptied by the next firing, so matches start in a flat list.
//! They are indexed only if they must outlive further tokens.

use std::cell::OnceCell;
use std::collections::BTreeMap;

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;
use smallvec::SmallVec;

use super::lazy::LazyMatches;
use super::product::Product;
use crate::error::Result;
use crate::expr::Slot;
use crate::network::Network;
use crate::network::joins::join::Tuple;
use crate::network::joins::touched::check_size;
use crate::transition::EntryId;
use crate::value::{Row, SortKey};

/// The firing that made a match pending. The default is the transition itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cause {
    /// The length of the chain of firings that ends with it.
    pub depth: u32,
    /// Its number in the transition, from 1.
    pub firing: u32,
}

pub struct Pending {
    pub cause: Cause,
    /// For `when unmatched`: the rows as they were.
    pub rows: Option<Box<[Row]>>,
    /// For `for each match`: its place in the queue.
    pub order: Option<SortKey>,
}

/// Tuples of one width, end to end.
#[derive(Default)]
pub struct Flat {
    entries: SmallVec<[EntryId; 4]>,
    count: usize,
    width: usize,
    pub cause: Cause,
}

struct Numbered {
    number: u64,
    pending: Pending,
}

/// One row of the match with this number.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct RowOfMatch {
    slot: Slot,
    entry: EntryId,
    number: u64,
}

#[derive(Default)]
pub struct Indexed {
    matches: HashMap<Tuple, Numbered>,
    /// Made when it is first searched.
    by_row: OnceCell<BTreeMap<RowOfMatch, Tuple>>,
    next_number: u64,
    queue: BTreeMap<SortKey, Tuple>,
}

pub enum PNode {
    /// In the order found. Nothing is looked up in it.
    Flat(Flat),
    /// By tuple, by row and in the order of `for each match`.
    Indexed(Box<Indexed>),
    /// Not listed: every current match is pending.
    Lazy(Box<LazyMatches>),
    /// Not listed: the combinations of some rows.
    Product(Box<Product>),
}

impl Default for PNode {
    fn default() -> Self {
        Self::Flat(Flat::default())
    }
}

impl Flat {
    pub fn len(&self) -> usize {
        self.count
    }

    #[inline]
    pub fn get(&self, index: usize) -> &[EntryId] {
        &self.entries[index * self.width..][..self.width]
    }

    pub fn iter(&self) -> impl Iterator<Item = &[EntryId]> {
        (0..self.count).map(|index| self.get(index))
    }

    /// Adds a tuple that is not here yet.
    #[inline]
    pub fn push(&mut self, tuple: &[EntryId], cause: Cause) -> Result<()> {
        debug_assert!(self.count == 0 || self.width == tuple.len(), "tuples have one width");
        // Searching a long list would make debug builds quadratic.
        debug_assert!(
            self.count > 64 || self.iter().all(|held| held != tuple),
            "a match is pending once"
        );
        for entry in tuple {
            self.entries.push(*entry);
        }
        self.width = tuple.len();
        self.count += 1;
        self.cause = self.cause.max(cause);
        check_size(self.count)
    }

    pub fn swap_remove(&mut self, index: usize) -> Tuple {
        let tuple = Tuple::from_slice(self.get(index));
        let last = self.entries.len() - self.width;
        self.entries.copy_within(last.., index * tuple.len());
        self.entries.truncate(last);
        self.count -= 1;
        tuple
    }
}

fn rows_of(tuple: &[EntryId], number: u64) -> impl Iterator<Item = RowOfMatch> {
    Slot::each(tuple).map(move |(slot, &entry)| RowOfMatch { slot, entry, number })
}

impl Indexed {
    /// Adds a match, or replaces it.
    pub fn insert(&mut self, net: &Network, tuple: &[EntryId], pending: Pending) -> Result<()> {
        /// What a match takes in the maps, besides its place in the queue.
        const MATCH_BYTES: usize = 320;
        let bytes = MATCH_BYTES + 2 * pending.order.as_ref().map_or(0, SortKey::footprint);
        net.cx.capture.check_room(bytes * self.matches.len())?;
        let tuple = Tuple::from_slice(tuple);
        let order = pending.order.clone();
        match self.matches.entry(tuple.clone()) {
            Entry::Occupied(mut known) => {
                let former = std::mem::replace(&mut known.get_mut().pending, pending);
                former.order.and_then(|order| self.queue.remove(&order));
            }
            Entry::Vacant(room) => {
                let number = self.next_number;
                self.next_number += 1;
                room.insert(Numbered { number, pending });
                if let Some(by_row) = self.by_row.get_mut() {
                    by_row.extend(rows_of(&tuple, number).map(|row| (row, tuple.clone())));
                }
            }
        }
        self.queue.extend(order.map(|order| (order, tuple)));
        debug_assert!(self.queue.len() <= self.matches.len(), "a match has one place in the queue");
        check_size(self.matches.len())
    }

    pub fn remove(&mut self, tuple: &[EntryId]) -> Option<Pending> {
        let Numbered { number, pending } = self.matches.remove(tuple)?;
        if let Some(by_row) = self.by_row.get_mut() {
            for row in rows_of(tuple, number) {
                by_row.remove(&row);
            }
        }
        pending.order.as_ref().and_then(|order| self.queue.remove(order));
        Some(pending)
    }

    pub fn with_row(&self, slot: Slot, entry: EntryId) -> impl Iterator<Item = &Tuple> {
        let with_number = |number| RowOfMatch { slot, entry, number };
        let by_row = self.by_row.get_or_init(|| {
            let matches = self.matches.iter();
            matches
                .flat_map(|(tuple, Numbered { number, .. })| {
                    rows_of(tuple, *number).map(|row| (row, tuple.clone()))
                })
                .collect()
        });
        by_row.range(with_number(0)..with_number(u64::MAX)).map(|(_, tuple)| tuple)
    }

    pub fn get(&self, tuple: &[EntryId]) -> Option<&Pending> {
        self.matches.get(tuple).map(|numbered| &numbered.pending)
    }

    /// In no order.
    pub fn into_matches(self) -> impl Iterator<Item = (Tuple, Pending)> {
        self.matches.into_iter().map(|(tuple, numbered)| (tuple, numbered.pending))
    }

    /// The first in the order of `for each match`.
    pub fn first(&self) -> Option<&Tuple> {
        self.queue.values().next()
    }
}

impl PNode {
    #[inline]
    pub fn clear(&mut self) {
        match self {
            Self::Flat(flat) if !flat.entries.spilled() => {
                flat.entries.clear();
                flat.count = 0;
                flat.cause = Cause::default();
            }
            _ => *self = Self::default(),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        match self {
            Self::Flat(flat) => flat.count == 0,
            Self::Indexed(indexed) => indexed.matches.is_empty(),
            Self::Lazy(_) | Self::Product(_) => false,
        }
    }

    /// Lazy matches count as the most there can be.
    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Self::Flat(flat) => flat.count,
            Self::Indexed(indexed) => indexed.matches.len(),
            Self::Lazy(_) | Self::Product(_) => usize::MAX,
        }
    }

    /// The list of a P-node that is known to be flat.
    #[inline]
    pub fn flat(&mut self) -> &mut Flat {
        match self {
            Self::Flat(flat) => flat,
            Self::Indexed(_) | Self::Lazy(_) | Self::Product(_) => {
                unreachable!("the P-node is flat")
            }
        }
    }

    pub fn has_row(&self, slot: Slot, entry: EntryId) -> bool {
        match self {
            Self::Flat(flat) => flat.iter().any(|tuple| tuple[slot] == entry),
            Self::Indexed(indexed) => indexed.with_row(slot, entry).next().is_some(),
            Self::Lazy(_) | Self::Product(_) => {
                unreachable!("only a pattern rule's matches are lazy")
            }
        }
    }
}
