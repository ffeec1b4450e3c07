//! A rule's end of the network: its joins, its dynamic memories and its P-node.

use std::cell::{Cell, RefCell};
use std::cmp::Ordering;
use std::rc::Rc;

use hashbrown::{HashMap, HashSet};
use smallvec::SmallVec;

use super::alpha::Consumer;
use super::events::Events;
use super::join::{Join, Tuple};
use super::maintain::MaintainNode;
use super::pnode::{Cause, PNode, Pending};
use super::query::QueryNode;
use super::run::Run;
use super::{Flow, Network, Relation, record};
use crate::compile::plan::{Presence, Rule};
use crate::error::Result;
use crate::expr::Slot;
use crate::report::{Match, TraceEvent};
use crate::syntax::ast::When;
use crate::transition::{EntryId, Side};
use crate::value::{Collation, Datum, Row, SortKey, Sorting};

pub struct RuleNode {
    pub plan: Rule,
    /// Its place in definition order.
    pub id: i64,
    pub(super) query: QueryNode,
    pub(super) maintain: Option<Box<MaintainNode>>,
    pub(super) state: RefCell<State>,
    pub(super) dynamic: bool,
    /// The most that following one step's tokens has cost, in rows read.
    pub(super) dearest_join: Cell<u64>,
    pub(super) woken: Cell<bool>,
    pub(super) used: Cell<bool>,
    /// For the agenda's use.
    pub queued: Cell<bool>,
    /// For the cycle's use.
    pub rank: Cell<u32>,
    /// Set while another node does its work.
    pub resting: Cell<bool>,
    pub counts: Cell<Counts>,
}

/// What a rule has done.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Counts {
    pub firings: u64,
    pub matches: u64,
    pub nanoseconds: u64,
}

impl std::ops::Add for Counts {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            firings: self.firings + other.firings,
            matches: self.matches + other.matches,
            nanoseconds: self.nanoseconds.saturating_add(other.nanoseconds),
        }
    }
}

/// A dynamic variable's row.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct EventRow {
    pub slot: Slot,
    pub entry: EntryId,
}

/// A row as it stood when a firing began.
pub struct UsedUp {
    pub slot: u32,
    pub entry: EntryId,
    pub row: Option<Row>,
}

/// An event of which some matches have fired, under `for each match`.
#[derive(Default)]
pub struct Progress {
    pub baseline: Option<Row>,
    pub fired: Vec<Tuple>,
}

/// What a rule holds during a transition.
#[derive(Default)]
pub struct State {
    pub pnode: PNode,
    /// The last firing's events. They are entered in `memory` only if more tokens come.
    pub used_up: SmallVec<[UsedUp; 1]>,
    /// Whether the flat P-node has been searched for its first match already.
    pub searched: bool,
    /// Whether the next step must test all rows instead of tokens.
    pub tests_all: bool,
    pub memory: Option<Box<Memory>>,
}

#[derive(Default)]
pub struct Memory {
    pub events: Events,
    pub progress: HashMap<EventRow, Progress>,
    pub fired: HashSet<Tuple>,
    /// Rows in progress that may have no match left.
    pub doubtful: Vec<EventRow>,
}

/// The matches of one firing, in order, with their rows as they stood when it began.
#[derive(Default)]
pub struct Matches {
    pub cause: Cause,
    count: usize,
    variables: usize,
    /// How many rows each has.
    width: usize,
    /// For each match, a row for each variable, and if the rule is dynamic a previous row for each.
    rows: SmallVec<[Row; 3]>,
    entries: SmallVec<[EntryId; 4]>,
}

impl Matches {
    pub fn len(&self) -> usize {
        self.count
    }

    /// By slot.
    #[inline]
    pub fn rows(&self, index: usize) -> &[Row] {
        &self.rows[index * self.width..][..self.width]
    }

    pub fn entry(&self, index: usize, slot: Slot) -> EntryId {
        self.entries[index * self.variables + slot]
    }

    #[inline]
    fn push(&mut self, tuple: &[EntryId], rows: impl IntoIterator<Item = Row>) {
        tuple.iter().for_each(|entry| self.entries.push(*entry));
        rows.into_iter().for_each(|row| self.rows.push(row));
        (self.count, self.variables) = (self.count + 1, tuple.len());
    }

    /// Puts them in the order of their rows' keys.
    #[inline]
    fn sort(&mut self) {
        if self.count < 2 {
            return;
        }
        let compare = |a: usize, b: usize| {
            let pairs = self.rows(a).iter().zip(self.rows(b)).take(self.variables);
            let mut orders = pairs.map(|(a, b)| a.get(0).compare(b.get(0), &Collation::EXACT));
            orders.find(|order| order.is_ne()).unwrap_or_else(|| self.tuple(a).cmp(self.tuple(b)))
        };
        if (1..self.count).all(|index| compare(index - 1, index) != Ordering::Greater) {
            return;
        }
        let mut order: Vec<usize> = (0..self.count).collect();
        order.sort_by(|a, b| compare(*a, *b));
        let mut sorted = Self { cause: self.cause, width: self.width, ..Self::default() };
        order
            .into_iter()
            .for_each(|index| sorted.push(self.tuple(index), self.rows(index).iter().cloned()));
        *self = sorted;
    }

    fn tuple(&self, index: usize) -> &[EntryId] {
        &self.entries[index * self.variables..][..self.variables]
    }
}

impl RuleNode {
    pub fn new(net: &Network, plan: Rule, id: i64) -> Rc<Self> {
        let (state, dearest_join, woken, used, queued, rank, resting, counts) = Default::default();
        let query = QueryNode::new(net, &plan.query, false);
        let maintain = plan.maintains().map(|maintain| Box::new(MaintainNode::new(net, maintain)));
        let dynamic = plan.is_dynamic();
        let node = Self {
            plan,
            id,
            query,
            maintain,
            state,
            dynamic,
            dearest_join,
            woken,
            used,
            queued,
            rank,
            resting,
            counts,
        };
        let node = Rc::new(node);
        node.query.subscribe(&Consumer::Rule(Rc::downgrade(&node)));
        node
    }

    #[inline]
    pub fn is_pending(&self) -> bool {
        !self.state.borrow().pnode.is_empty()
            || self.maintain.as_ref().is_some_and(|maintain| maintain.is_pending())
    }

    pub(super) fn has_events_in_progress(&self) -> bool {
        self.dynamic && self.plan.for_each.is_some()
    }

    pub(super) fn end_transition(&self) {
        self.used.set(false);
        self.queued.set(false);
        let State { pnode, used_up, searched, tests_all, memory } = &mut *self.state.borrow_mut();
        pnode.clear();
        if !used_up.is_empty() {
            *used_up = SmallVec::new();
        }
        (*searched, *tests_all, *memory) = (false, false, None);
        self.maintain.iter().for_each(|maintain| maintain.clear());
    }

    pub(super) fn relation(&self, slot: Slot) -> &Rc<Relation> {
        &self.query.joins[0].alpha(slot).relation
    }

    /// The branch that a tuple belongs to, by which of its optional rows are absent.
    pub(super) fn join_of(&self, tuple: &[EntryId]) -> &Join {
        if let [only] = &*self.query.joins {
            return only;
        }
        let optional = self
            .plan
            .variables()
            .iter()
            .zip(tuple)
            .filter(|(variable, _)| variable.presence != Presence::Required);
        &self.query.joins[optional
            .enumerate()
            .map(|(bit, (_, entry))| usize::from(*entry == EntryId::ABSENT) << bit)
            .sum::<usize>()]
    }

    pub(super) fn dynamic_slots(&self) -> impl Iterator<Item = Slot> {
        self.plan
            .variables()
            .iter()
            .filter(|variable| variable.event.is_some())
            .map(|variable| variable.slot)
    }

    /// Begins the history of a rule that joins events to facts.
    pub fn start_history(&self, net: &Network) -> Result<()> {
        let rows = self.maintain.as_ref().and_then(|_| self.relation(0).derived.as_ref());
        rows.map_or(&self.query, |rows| &rows.query)
            .facts
            .iter()
            .try_for_each(|facts| facts.start(net))
    }

    /// Has the next step make a pattern rule pending for the matches that exist. The network must
    /// hold no earlier change, as the rule would take it for an event.
    pub fn activate(self: &Rc<Self>, net: &Network) {
        self.state.borrow_mut().tests_all = !self.dynamic;
        net.wake_rule(Rc::clone(self));
    }

    /// How many matches a pattern rule has now, or how many rows its maintained table is off by.
    pub fn count_matches(&self, net: &Network) -> Result<u64> {
        if let Some(maintain) = &self.maintain {
            maintain.refresh();
            return Ok(self.repairs(net)?.len() as u64);
        }
        let mut count = 0;
        let _ = self.query.matches(net, None, &mut |_, _| {
            count += 1;
            Ok(Flow::Continue(()))
        })?;
        Ok(count)
    }

    /// The place in the queue of the tuple that `run` has bound.
    pub(super) fn order(&self, run: &mut Run<'_>, tuple: &[EntryId]) -> Result<Option<SortKey>> {
        let Some(sortings) = &self.plan.for_each else { return Ok(None) };
        let mut key = SortKey::with_capacity(sortings.len() + tuple.len());
        for (sorting, term) in sortings.iter().zip(&run.join.branch.outputs) {
            key.push(term.eval(run)?, sorting);
        }
        (0..tuple.len())
            .for_each(|slot| key.push(run.rows[slot].get(0).owned(), &Sorting::ASCENDING));
        // A deleted row may have had the key that another has now.
        if self.dynamic || self.plan.when == Some(When::Unmatched) {
            tuple
                .iter()
                .for_each(|entry| key.push(Datum::Integer(entry.number()), &Sorting::ASCENDING));
        }
        Ok(Some(key))
    }

    /// Calls `each` with every flat match bound.
    pub(super) fn each_flat(
        &self,
        net: &Network,
        flat: &super::pnode::Flat,
        events: Option<&Events>,
        mut each: impl FnMut(&mut Run<'_>, usize, &[EntryId]) -> Result<()>,
    ) -> Result<()> {
        for join in &self.query.joins {
            let mut run = Run::new(net, join, events);
            for (index, tuple) in
                flat.iter().enumerate().filter(|(_, tuple)| std::ptr::eq(self.join_of(tuple), join))
            {
                each(&mut run, index, tuple)?;
            }
        }
        Ok(())
    }

    /// Moves the flat matches to the index.
    pub(super) fn index(
        &self,
        net: &Network,
        pnode: &mut PNode,
        events: Option<&Events>,
    ) -> Result<()> {
        let (flat, indexed) =
            (std::mem::take(&mut pnode.flat), pnode.indexed.get_or_insert_default());
        self.each_flat(net, &flat, events, |run, _, tuple| {
            let queued = self.plan.for_each.is_some() && run.load(tuple, Side::After)?;
            let order = if queued { self.order(run, tuple)? } else { None };
            indexed.insert(tuple, Pending { cause: flat.cause, rows: None, order })
        })
    }

    /// Takes the matches for a firing out of the P-node, and uses up their events. There may turn
    /// out to be none.
    pub fn take(&self, net: &Network) -> Result<Matches> {
        let State { pnode, used_up, searched, memory, .. } = &mut *self.state.borrow_mut();
        let width = self.plan.variables().len() * (1 + usize::from(self.dynamic));
        let mut matches = Matches { width, ..Matches::default() };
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
        let found = if pnode.unlisted.is_some() { self.search_first(net, pnode)? } else { None };
        if let Some((tuple, cause)) = found {
            add(&tuple, cause, None)?;
        } else if self.plan.for_each.is_some() && !pnode.is_empty() {
            // Even with no event used up, a dynamic variable must be bound as one.
            let unused = Events::default();
            let events = events.unwrap_or(&unused);
            if std::mem::replace(searched, true) && pnode.flat.len() > 1 {
                self.index(net, pnode, Some(events))?;
            }
            let (tuple, Pending { cause, rows, .. }) = self.take_first(net, pnode, events)?;
            add(&tuple, cause, rows)?;
        } else if let Some(indexed) = pnode.indexed.take() {
            indexed
                .matches
                .into_iter()
                .try_for_each(|(tuple, pending)| add(&tuple, pending.cause, pending.rows))?;
        } else {
            for tuple in pnode.flat.iter() {
                add(tuple, pnode.flat.cause, None)?;
            }
            pnode.clear();
        }
        matches.sort();
        for slot in self.dynamic_slots() {
            let delta = self.relation(slot).delta.borrow();
            for index in 0..matches.count {
                let entry = matches.entry(index, slot);
                let row = delta.current(entry).cloned();
                match self.plan.for_each {
                    Some(_) => memory.get_or_insert_default().note_fired(
                        matches.tuple(index),
                        EventRow { slot, entry },
                        row,
                    ),
                    None => used_up.push(UsedUp { slot: slot as u32, entry, row }),
                }
            }
        }
        Ok(matches)
    }

    fn take_first(
        &self,
        net: &Network,
        pnode: &mut PNode,
        events: &Events,
    ) -> Result<(Tuple, Pending)> {
        if let Some(indexed) = &mut pnode.indexed
            && let Some(tuple) = indexed.first().cloned()
            && let Some(pending) = indexed.remove(&tuple)
        {
            return Ok((tuple, pending));
        }
        let mut first = None::<(Option<SortKey>, usize)>;
        if pnode.flat.len() > 1 {
            self.each_flat(net, &pnode.flat, Some(events), |run, index, tuple| {
                run.load(tuple, Side::After)?;
                let candidate = (self.order(run, tuple)?, index);
                first = Some(first.take().filter(|first| *first < candidate).unwrap_or(candidate));
                Ok(())
            })?;
        }
        let cause = pnode.flat.cause;
        Ok((
            pnode.flat.swap_remove(first.map_or(0, |(_, index)| index)),
            Pending { cause, rows: None, order: None },
        ))
    }

    /// Appends a tuple's rows by slot, and if the rule is dynamic its previous rows.
    #[inline]
    fn push_current_rows(
        &self,
        net: &Network,
        events: Option<&Events>,
        tuple: &[EntryId],
        rows: &mut SmallVec<[Row; 3]>,
    ) -> Result<()> {
        if !self.dynamic {
            for (slot, entry) in tuple.iter().enumerate() {
                rows.push(self.live_row(slot, *entry).unwrap_or_default());
            }
            return Ok(());
        }
        let first = rows.len();
        (0..2 * tuple.len()).for_each(|_| rows.push(Row::default()));
        let rows = &mut rows[first..];
        for (variable, &entry) in self.plan.variables().iter().zip(tuple) {
            let (slot, relation) = (variable.slot, self.relation(variable.slot));
            if let Some(event) = &variable.event {
                [rows[slot], rows[event.previous]] =
                    Events::rows(events, &net.cx.sqlite, relation, event, entry)?
                        .unwrap_or_default();
            } else if let Some(row) = self.live_row(slot, entry) {
                rows[slot] = row;
            }
        }
        Ok(())
    }

    /// A matched row as it is now, unless it is gone.
    #[inline]
    pub fn live_row(&self, slot: Slot, entry: EntryId) -> Option<Row> {
        (entry != EntryId::ABSENT)
            .then(|| self.relation(slot).delta.borrow().current(entry).cloned())?
    }

    /// A match for people to read, from its rows by slot.
    pub fn show(&self, rows: &[Row]) -> Match {
        let variables = self.plan.variables().iter().zip(rows);
        Match {
            rows: variables
                .map(|(variable, row)| record(&variable.name, &variable.source, row))
                .collect(),
        }
    }

    /// Traces a match's entering or leaving the P-node.
    #[inline]
    pub(super) fn trace(&self, net: &Network, tuple: &[EntryId], enters: bool) {
        net.cx.trace(|| {
            let sides = if enters == (self.plan.when == Some(When::Unmatched)) {
                [Side::Before, Side::After]
            } else {
                [Side::After, Side::Before]
            };
            let row = |(slot, entry): (Slot, &EntryId)| {
                let delta = self.relation(slot).delta.borrow();
                let rows = sides
                    .into_iter()
                    .filter(|_| *entry != EntryId::ABSENT)
                    .map(|side| delta.row(*entry, side).or(delta.start(*entry)));
                rows.flatten().next().cloned().unwrap_or_default()
            };
            let (rule, rows) = (
                self.plan.name.to_string(),
                self.show(&tuple.iter().enumerate().map(row).collect::<Vec<_>>()),
            );
            if enters {
                TraceEvent::MatchEntered { rule, rows }
            } else {
                TraceEvent::MatchLeft { rule, rows }
            }
        });
    }
}

impl Memory {
    pub fn note_fired(&mut self, tuple: &[EntryId], row: EventRow, baseline: Option<Row>) {
        let progress = self.progress.entry(row).or_default();
        progress.baseline = baseline;
        progress.fired.push(Tuple::from_slice(tuple));
        self.fired.insert(Tuple::from_slice(tuple));
        self.doubtful.push(row);
    }
}
