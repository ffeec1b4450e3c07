//! Takes a firing's matches out of its P-node.

use std::cmp::Ordering;
use std::mem::take;
use std::rc::Rc;

use super::pnode::{Cause, PNode, Pending};
use super::rule_node::{State, Terminal};
use super::used_events::{SlotEntry, UsedUp};
use crate::error::Result;
use crate::expr::Slot;
use crate::network::joins::join::Tuple;
use crate::network::memories::dynamic::DynamicMemory;
use crate::network::{Dispatch, Network, RuleNode};
use crate::transition::{EntryId, Side};
use crate::value::{Collation, Row, Scalar, SortKey};

/// The matches of one firing, in order, with their rows as they stood when it began.
#[derive(Default)]
pub struct Matches {
    pub cause: Cause,
    count: usize,
    variables: usize,
    /// How many rows each has.
    width: usize,
    /// For each match, a row for each variable, and if the rule is dynamic a previous row for each.
    rows: Vec<Row>,
    entries: Vec<EntryId>,
}

/// Room for more rows than this is given back after a firing.
const KEPT_ROWS: usize = 256;

impl Matches {
    /// Makes it a row rule's one match: `new` and `old`.
    #[inline]
    pub fn take_dispatch(&mut self, dispatch: &Dispatch) {
        debug_assert_eq!(self.count, 0);
        self.cause = dispatch.causes.iter().copied().max().unwrap_or_default();
        self.width = dispatch.rows.len();
        self.push(&[dispatch.entry, EntryId::ABSENT]);
        self.rows.extend_from_slice(&dispatch.rows);
    }

    /// Empties it for the next firing.
    #[inline]
    pub fn clear(&mut self) {
        if self.rows.capacity() > KEPT_ROWS {
            *self = Self::default();
        }
        self.cause = Cause::default();
        self.count = 0;
        self.rows.clear();
        self.entries.clear();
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

    /// Its rows must follow.
    #[inline]
    fn push(&mut self, tuple: &[EntryId]) {
        for entry in tuple {
            self.entries.push(*entry);
        }
        self.count += 1;
        self.variables = tuple.len();
    }

    /// Puts them in the order of their rows' keys.
    fn sort(&mut self) {
        // Most often the rowid of the first variable's row decides.
        let rowid = |index: usize| self.rows(index)[0].get(0).as_integer();
        let compare = |a: &(Option<i64>, usize), b: &(Option<i64>, usize)| match (*a, *b) {
            ((Some(a), _), (Some(b), _)) if a != b => a.cmp(&b),
            ((_, a), (_, b)) => self.compare(a, b),
        };
        let places = (0..self.count).map(|index| (rowid(index), index));
        if places.clone().is_sorted_by(|a, b| compare(a, b).is_le()) {
            return;
        }
        let mut order: Vec<_> = places.collect();
        order.sort_unstable_by(compare);
        let mut rows = Vec::with_capacity(self.rows.len());
        let mut entries = Vec::with_capacity(self.entries.len());
        for (_, index) in order {
            entries.extend_from_slice(self.tuple(index));
            rows.extend(self.rows[index * self.width..][..self.width].iter_mut().map(take));
        }
        (self.rows, self.entries) = (rows, entries);
    }

    /// By their rows' keys, and then by their entries: a deleted row may have had the same key.
    fn compare(&self, a: usize, b: usize) -> Ordering {
        let pairs = self.rows(a).iter().zip(self.rows(b)).take(self.variables);
        let mut orders = pairs.map(|(a, b)| match (a.get(0), b.get(0)) {
            (Scalar::Integer(a), Scalar::Integer(b)) => a.cmp(&b),
            (a, b) => a.compare(b, &Collation::EXACT),
        });
        orders.find(|order| order.is_ne()).unwrap_or_else(|| self.tuple(a).cmp(self.tuple(b)))
    }

    fn tuple(&self, index: usize) -> &[EntryId] {
        &self.entries[index * self.variables..][..self.variables]
    }
}

impl RuleNode {
    /// Moves the matches for a firing from the P-node to the empty `matches`, and uses up their
    /// events. There may turn out to be none.
    pub fn take(&self, net: &Network, matches: &mut Matches) -> Result<()> {
        debug_assert_eq!(matches.count, 0);
        let state = &mut *self.state.borrow_mut();
        matches.width = self.relations.len() * (1 + usize::from(self.is_dynamic()));
        if self.plan.for_each.is_some() {
            return self.take_one(net, state, matches);
        }
        let State { pnode, used_up, memory, .. } = state;
        let events = memory.as_ref().map(|memory| &memory.events);
        if pnode.len() > 1 {
            // An action may copy them once more, for SQLite to read.
            net.cx.capture.check_room(2 * pnode.len() * matches.width * size_of::<Row>())?;
            matches.rows.reserve_exact(pnode.len() * matches.width);
        }
        if let PNode::Flat(flat) = pnode {
            matches.cause = flat.cause;
            for tuple in flat.iter() {
                self.push_match(events, tuple, matches);
            }
            pnode.clear();
        } else if let PNode::Indexed(indexed) = take(pnode) {
            for (tuple, pending) in indexed.into_matches() {
                self.push_pending(events, &tuple, pending, matches);
            }
        }
        if matches.count > 1 {
            matches.sort();
        }
        for slot in self.dynamic_slots() {
            let delta = self.relation(slot).delta.borrow();
            for index in 0..matches.count {
                let entry = matches.entry(index, slot);
                used_up.push(UsedUp { slot, entry, row: delta.current(entry).cloned() });
            }
        }
        Ok(())
    }

    /// As [`Self::take`], for a rule of one variable whose one match is in no P-node.
    #[inline]
    pub fn take_fused(&self, entry: EntryId, matches: &mut Matches) {
        debug_assert_eq!(matches.count, 0);
        matches.width = 1 + usize::from(self.is_dynamic());
        matches.push(&[entry]);
        let delta = self.relation(Slot::FIRST).delta.borrow();
        let (start, current) = (delta.start(entry), delta.current(entry));
        matches.rows.push(current.or(start).cloned().unwrap_or_default());
        if self.is_dynamic() {
            matches.rows.push(current.and(start).cloned().unwrap_or_default());
        }
    }

    /// Adds a match of an earlier transition, given each variable's row as it is now.
    pub fn resume_match(
        &self,
        net: &Network,
        rows: &[Row],
        live: &[Option<Row>],
        matches: &mut Matches,
    ) {
        let entry = |(slot, row): (Slot, &Option<Row>)| {
            row.as_ref().map_or(EntryId::ABSENT, |row| self.relation(slot).track(net, row))
        };
        matches.width = rows.len();
        matches.push(&Slot::each(live).map(entry).collect::<Vec<_>>());
        matches.rows.extend_from_slice(rows);
    }

    /// The same for a row rule's `new` and `old`.
    pub fn resume_dispatch(&self, net: &Network, rows: &[Row], live: Option<&Row>) -> Dispatch {
        let Terminal::Row(row_rules) = &self.terminal else { unreachable!("it is a row rule") };
        let entry = live.map_or(EntryId::ABSENT, |row| row_rules.relation.track(net, row));
        if live.is_some() {
            net.queue.borrow_mut().note_heard(Rc::clone(row_rules), entry);
        }
        Dispatch::new(Rc::clone(row_rules), entry, [rows[0].clone(), rows[1].clone()])
    }

    /// [`Self::take`] under `for each match`.
    #[inline(never)]
    fn take_one(&self, net: &Network, state: &mut State, matches: &mut Matches) -> Result<()> {
        let State { pnode, searched, memory, .. } = state;
        let events = memory.as_ref().map_or(&net.no_events_used, |memory| &memory.events);
        let found = if matches!(pnode, PNode::Lazy(_)) {
            self.search_first(net, pnode)?
        } else {
            self.search_product(net, pnode)?
        };
        let (tuple, pending) = match found {
            Some((tuple, cause)) => (tuple, Pending { cause, rows: None, order: None }),
            None if pnode.is_empty() => return Ok(()),
            None => {
                if std::mem::replace(searched, true)
                    && matches!(pnode, PNode::Flat(flat) if flat.len() > 1)
                {
                    self.index(net, pnode, Some(events))?;
                }
                self.take_first(net, pnode, events)?
            }
        };
        self.push_pending(Some(events), &tuple, pending, matches);
        for slot in self.dynamic_slots() {
            let row = SlotEntry { slot, entry: tuple[slot] };
            memory.get_or_insert_default().note_fired(&tuple, row, self.live_row(slot, row.entry));
        }
        Ok(())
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

    fn push_pending(
        &self,
        events: Option<&DynamicMemory>,
        tuple: &[EntryId],
        Pending { cause, rows, .. }: Pending,
        matches: &mut Matches,
    ) {
        matches.cause = matches.cause.max(cause);
        let Some(rows) = rows else { return self.push_match(events, tuple, matches) };
        matches.push(tuple);
        matches.rows.extend(rows);
    }

    /// Adds a match with its rows as they are now, and if the rule is dynamic its previous rows.
    #[inline(always)]
    fn push_match(&self, events: Option<&DynamicMemory>, tuple: &[EntryId], matches: &mut Matches) {
        matches.push(tuple);
        let rows = &mut matches.rows;
        if !self.is_dynamic() {
            for (slot, entry) in Slot::each(tuple) {
                rows.push(self.live_row(slot, *entry).unwrap_or_default());
            }
            return;
        }
        let first = rows.len();
        rows.resize_with(first + 2 * tuple.len(), Row::default);
        let rows = &mut rows[first..];
        for (variable, &entry) in self.plan.variables().iter().zip(tuple) {
            let relation = self.relation(variable.slot);
            if variable.event.is_some() {
                let delta = relation.delta.borrow();
                let change = DynamicMemory::change(events, (relation, &delta), variable, entry);
                if let Some(event) = change {
                    event.bind(variable, rows);
                }
            } else if let Some(row) = self.live_row(variable.slot, entry) {
                rows[variable.slot] = row;
            }
        }
    }
}
