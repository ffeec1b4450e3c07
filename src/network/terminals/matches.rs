//! Takes a firing's matches out of its P-node.

use std::mem::take;

use smallvec::SmallVec;

use super::pnode::{Cause, PNode, Pending};
use super::rule_node::State;
use super::used_events::{SlotEntry, UsedUp};
use crate::error::Result;
use crate::expr::Slot;
use crate::network::joins::join::Tuple;
use crate::network::memories::dynamic::DynamicMemory;
use crate::network::{Hearing, Network, RuleNode};
use crate::transition::{EntryId, Side};
use crate::value::{Collation, Key, KeyBuffer, Row, SortKey};

/// The matches of one firing, in order, with their rows as they stood when it began.
#[derive(Default)]
pub struct Matches {
    pub cause: Cause,
    count: usize,
    variables: usize,
    /// How many rows each has.
    width: usize,
    /// For each match, a row for each variable, and if the rule is dynamic a previous row for each.
    rows: SmallVec<[Row; 6]>,
    entries: SmallVec<[EntryId; 4]>,
}

/// What puts a match in order.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Place<'a> {
    /// Its rows' keys.
    key: Key,
    tuple: &'a [EntryId],
    index: usize,
}

impl Matches {
    /// A row rule's one match: `new` and `old`.
    pub fn of_hearing(hearing: &Hearing) -> Self {
        let cause = hearing.causes.iter().copied().max().unwrap_or_default();
        let mut matches = Self { cause, width: hearing.rows.len(), ..Self::default() };
        matches.push(&[hearing.entry, EntryId::ABSENT], hearing.rows.iter().cloned());
        matches
    }

    pub fn len(&self) -> usize {
        self.count
    }

    /// By slot.
    #[inline]
    pub fn rows(&self, index: usize) -> &[Row] {
        &self.rows[index * self.width..][..self.width]
    }

    pub fn entry(&self, index: usize, slot: Slot) -> EntryId {
        self.entries[index * self.variables + slot.index()]
    }

    #[inline]
    fn push(&mut self, tuple: &[EntryId], rows: impl IntoIterator<Item = Row>) {
        for entry in tuple {
            self.entries.push(*entry);
        }
        for row in rows {
            self.rows.push(row);
        }
        self.count += 1;
        self.variables = tuple.len();
    }

    /// Puts them in the order of their rows' keys.
    fn sort(&mut self) {
        let place = |index: usize| {
            let mut key = KeyBuffer::default();
            for row in &self.rows(index)[..self.variables] {
                key.push(row.get(0), &Collation::EXACT);
            }
            Place { key: key.finish(), tuple: self.tuple(index), index }
        };
        let mut order: Vec<_> = (0..self.count).map(place).collect();
        if order.is_sorted() {
            return;
        }
        order.sort_unstable();
        let order: Vec<_> = order.into_iter().map(|place| place.index).collect();
        let mut rows = Vec::with_capacity(self.rows.len());
        let mut entries = Vec::with_capacity(self.entries.len());
        for index in order {
            entries.extend_from_slice(self.tuple(index));
            rows.extend(self.rows[index * self.width..][..self.width].iter_mut().map(take));
        }
        (self.rows, self.entries) = (rows.into(), entries.into());
    }

    fn tuple(&self, index: usize) -> &[EntryId] {
        &self.entries[index * self.variables..][..self.variables]
    }
}

impl RuleNode {
    /// Takes the matches for a firing out of the P-node, and uses up their events. There may turn
    /// out to be none.
    pub fn take(&self, net: &Network) -> Result<Matches> {
        let State { pnode, used_up, searched, memory, .. } = &mut *self.state.borrow_mut();
        let variables = self.relations.len();
        let width = variables * (1 + usize::from(self.is_dynamic()));
        let mut matches = Matches { width, ..Matches::default() };
        if self.plan.for_each.is_none() && pnode.len() > 1 {
            matches.rows.reserve_exact(pnode.len() * width);
        }
        let events = memory.as_ref().map(|memory| &memory.events);
        let mut add = |tuple: &[EntryId], cause: Cause, rows: Option<Box<[Row]>>| {
            matches.cause = matches.cause.max(cause);
            match rows {
                Some(rows) => matches.push(tuple, rows),
                None => {
                    matches.push(tuple, []);
                    self.push_current_rows(net, events, tuple, &mut matches.rows)?;
                }
            }
            Ok::<_, crate::Error>(())
        };
        let found =
            if matches!(pnode, PNode::Lazy(_)) { self.search_first(net, pnode)? } else { None };
        if let Some((tuple, cause)) = found {
            add(&tuple, cause, None)?;
        } else if self.plan.for_each.is_some() && !pnode.is_empty() {
            // Even with no event used up, a dynamic variable must be bound as one.
            let unused = DynamicMemory::default();
            let events = events.unwrap_or(&unused);
            if std::mem::replace(searched, true)
                && matches!(pnode, PNode::Flat(flat) if flat.len() > 1)
            {
                self.index(net, pnode, Some(events))?;
            }
            let (tuple, Pending { cause, rows, .. }) = self.take_first(net, pnode, events)?;
            add(&tuple, cause, rows)?;
        } else if let PNode::Flat(flat) = pnode {
            for tuple in flat.iter() {
                add(tuple, flat.cause, None)?;
            }
            pnode.clear();
        } else if let PNode::Indexed(indexed) = take(pnode) {
            for (tuple, pending) in indexed.into_matches() {
                add(&tuple, pending.cause, pending.rows)?;
            }
        }
        if matches.count > 1 {
            matches.sort();
        }
        for slot in self.dynamic_slots() {
            let delta = self.relation(slot).delta.borrow();
            for index in 0..matches.count {
                let entry = matches.entry(index, slot);
                let row = delta.current(entry).cloned();
                match self.plan.for_each {
                    Some(_) => memory.get_or_insert_default().note_fired(
                        matches.tuple(index),
                        SlotEntry { slot, entry },
                        row,
                    ),
                    None => used_up.push(UsedUp { slot, entry, row }),
                }
            }
        }
        Ok(matches)
    }

    fn take_first(
        &self,
        net: &Network,
        pnode: &mut PNode,
        events: &DynamicMemory,
    ) -> Result<(Tuple, Pending)> {
        if let PNode::Indexed(indexed) = pnode {
            let tuple = indexed.first().cloned().expect("a pending match is in the queue");
            let pending = indexed.remove(&tuple).expect("a match in the queue is pending");
            return Ok((tuple, pending));
        }
        let flat = pnode.flat();
        let mut first = None::<(Option<SortKey>, usize)>;
        if flat.len() > 1 {
            self.each_flat(net, flat, Some(events), |executor, index, tuple| {
                executor.load(tuple, Side::After)?;
                let candidate = (self.order(executor, tuple)?, index);
                first = Some(first.take().filter(|first| *first < candidate).unwrap_or(candidate));
                Ok(())
            })?;
        }
        let cause = flat.cause;
        Ok((
            flat.swap_remove(first.map_or(0, |(_, index)| index)),
            Pending { cause, rows: None, order: None },
        ))
    }

    /// Appends a tuple's rows by slot, and if the rule is dynamic its previous rows.
    #[inline]
    fn push_current_rows(
        &self,
        net: &Network,
        events: Option<&DynamicMemory>,
        tuple: &[EntryId],
        rows: &mut SmallVec<[Row; 6]>,
    ) -> Result<()> {
        if !self.is_dynamic() {
            for (slot, entry) in Slot::each(tuple) {
                rows.push(self.live_row(slot, *entry).unwrap_or_default());
            }
            return Ok(());
        }
        let first = rows.len();
        for _ in 0..2 * tuple.len() {
            rows.push(Row::default());
        }
        let rows = &mut rows[first..];
        for (variable, &entry) in self.plan.variables().iter().zip(tuple) {
            let slot = variable.slot;
            let relation = self.relation(variable.slot);
            if variable.event.is_some() {
                let delta = relation.delta.borrow();
                let sqlite = &net.cx.sqlite;
                let event =
                    DynamicMemory::event(events, sqlite, (relation, &delta), variable, entry)?;
                event.inspect(|event| event.bind(variable, rows));
            } else if let Some(row) = self.live_row(slot, entry) {
                rows[slot] = row;
            }
        }
        Ok(())
    }
}
