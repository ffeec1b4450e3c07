//! A rule's end of the network: its joins, its dynamic memories and its P-node.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use smallvec::SmallVec;

use super::comparison::{Comparison, Room};
use super::maintain::Backlog;
use super::pnode::{Cause, Indexed, PNode, Pending};
use super::shortcuts::Shortcuts;
use super::used_events::{EventMemory, UsedUp};
use crate::catalog::{RuleId, WantedIndex};
use crate::error::Result;
use crate::expr::Slot;
use crate::network::joins::executor::JoinExecutor;
use crate::network::joins::join::{Join, Node, Wanted};
use crate::network::joins::query::QueryNode;
use crate::network::joins::shared_probe::{SharedProbe, share_probes};
use crate::network::memories::alpha::Alpha;
use crate::network::memories::dynamic::DynamicMemory;
use crate::network::profile::{Counts, Sampler};
use crate::network::rows::RowRules;
use crate::network::temporal::held_since::HeldSinceNode;
use crate::network::worklist::Consumer;
use crate::network::{Feed, Flow, Network, Relation};
use crate::plan::{Presence, Rule, RuleKind};
use crate::report::{Match, TraceEvent};
use crate::syntax::ast::{EventKind, When};
use crate::transition::{EntryId, Side};
use crate::value::{Datum, Row, SortKey, Sorting};

pub struct RuleNode {
    pub plan: Arc<Rule>,
    pub id: RuleId,
    pub query: QueryNode,
    pub(super) terminal: Terminal,
    pub(super) state: RefCell<State>,
    /// Each variable's. Among many rules, the way through `query` would miss the cache several times.
    pub(super) relations: SmallVec<[Rc<Relation>; 2]>,
    pub(super) shortcuts: Shortcuts,
    /// The memories that wake it only once it has had an event.
    joined: Box<[Rc<Alpha>]>,
    /// Those that wake it in place of some memories.
    pub(in crate::network) shared_probes: RefCell<Vec<Rc<SharedProbe>>>,
    /// Those of a row rule's [parents](crate::plan::RowSpec::parents).
    _parents: Box<[Rc<RowRules>]>,
    /// For a row rule: whether the selection index can tell, with no test, that a change passes.
    pub(in crate::network) indexed_exactly: Cell<bool>,
    /// The most that following one step's tokens has cost, in rows read.
    pub(super) max_join_cost: Cell<u64>,
    pub(in crate::network) woken: Cell<bool>,
    pub(in crate::network) used: Cell<bool>,
    pub(in crate::network) wanted_indexes: OnceCell<Box<[WantedIndex]>>,
    /// For the agenda's use.
    pub queued: Cell<bool>,
    /// The length of the longest chain of maintain rules that ends with it.
    pub maintenance_depth: Cell<u32>,
    /// Set while another node does its work.
    pub shadowed: Cell<bool>,
    pub counts: Cell<Counts>,
    /// By [`Stage`](crate::Stage).
    pub(in crate::network) samplers: [Sampler; 2],
}

/// The node for each [`RuleKind`].
pub enum Terminal {
    Pattern,
    Event,
    Maintain(Box<Backlog>),
    /// Its query has no joins.
    Row(Rc<RowRules>),
}

/// What becomes of a match at the P-node.
#[derive(Clone, Copy, PartialEq)]
pub enum Movement {
    Enters,
    Leaves,
    /// `no loop` keeps it out.
    Suppressed,
}

/// What a rule holds during a transition.
#[derive(Default)]
pub struct State {
    pub pnode: PNode,
    /// The last firing's events. They are entered in `memory` only if more tokens come.
    pub used_up: SmallVec<[UsedUp; 1]>,
    /// The events of its one dynamic variable, for as long as it has no `memory`.
    pub arrived: SmallVec<[EntryId; 4]>,
    /// Whether the flat P-node has been searched for its first match already.
    pub searched: bool,
    /// Whether the next step must test all rows instead of tokens.
    pub tests_all: bool,
    pub memory: Option<Box<EventMemory>>,
    /// The firings that have added to what is pending, where row rules will ask.
    causes: Vec<Cause>,
}

impl State {
    /// Whether it is as at the start of a transition.
    #[inline]
    pub fn is_fresh(&self) -> bool {
        self.pnode.is_empty()
            && self.used_up.is_empty()
            && self.arrived.is_empty()
            && self.memory.is_none()
            && !self.tests_all
    }

    /// The entries that tokens have brought a dynamic variable.
    #[inline]
    pub fn arrivals(&self, slot: Slot) -> &[EntryId] {
        self.memory.as_ref().map_or(&self.arrived, |memory| memory.events.arrivals(slot))
    }
}

impl RuleNode {
    pub fn new(net: &Network, plan: Arc<Rule>, id: RuleId) -> Rc<Self> {
        net.hold_columns(&plan.reads);
        if net.feed != Feed::Snapshot {
            for table in plan.tables_heard_whole() {
                net.cx.capture.usages.of(table).mark_heard_whole();
            }
        }
        let query = match plan.row {
            Some(_) => QueryNode { joins: Box::default(), facts: None },
            None if plan.maintains().is_some() => QueryNode::new(net, &plan.query, Wanted::Outputs),
            None => QueryNode::new(net, &plan.query, Wanted::Matches),
        };
        let terminal = match plan.kind() {
            RuleKind::Pattern => Terminal::Pattern,
            RuleKind::Event => Terminal::Event,
            RuleKind::Maintain => Terminal::Maintain(Box::default()),
            RuleKind::Row(spec) => Terminal::Row(net.row_rules(&spec.table)),
        };
        let relation = |slot| match &terminal {
            Terminal::Row(row_rules) => Rc::clone(&row_rules.relation),
            _ => Rc::clone(&query.joins[0].alpha(slot).relation),
        };
        // A maintain rule has no matches, and so needs no rows by slot.
        let variables = if plan.maintains().is_some() { 0 } else { plan.variables().len() };
        let node = Self {
            relations: Slot::first(variables).map(relation).collect(),
            shortcuts: Shortcuts::plan(&plan, &query),
            _parents: plan
                .row
                .iter()
                .flat_map(|spec| &spec.parents)
                .map(|it| net.row_rules(it))
                .collect(),
            joined: if plan.reads_on_events_only() { query.eventless() } else { Box::default() },
            plan,
            id,
            query,
            terminal,
            state: RefCell::default(),
            shared_probes: RefCell::default(),
            indexed_exactly: Cell::new(false),
            max_join_cost: Cell::new(0),
            woken: Cell::new(false),
            used: Cell::new(false),
            wanted_indexes: OnceCell::new(),
            queued: Cell::new(false),
            maintenance_depth: Cell::new(0),
            shadowed: Cell::new(false),
            counts: Cell::default(),
            samplers: Default::default(),
        };
        let node = Rc::new(node);
        let mut indirect = share_probes(net, &node);
        indirect.extend_from_slice(&node.joined);
        node.query.subscribe(&Consumer::Rule(Rc::downgrade(&node)), &indirect);
        for alpha in &node.joined {
            alpha.consumers.add_occasional(&node);
        }
        if let (Terminal::Row(row_rules), Some(spec)) = (&node.terminal, &node.plan.row) {
            row_rules.add(net, &node, spec);
        }
        if let (Terminal::Maintain(_), Some(source)) = (&node.terminal, node.sole_source()) {
            source.note_view(&node);
        }
        node
    }

    #[inline]
    pub fn is_pending(&self) -> bool {
        match &self.terminal {
            Terminal::Pattern | Terminal::Event => !self.state.borrow().pnode.is_empty(),
            _ => self.pending_count() > 0,
        }
    }

    /// A number that grows when a step gives the rule more to do.
    pub(in crate::network) fn pending_count(&self) -> usize {
        match &self.terminal {
            Terminal::Pattern | Terminal::Event => self.state.borrow().pnode.len(),
            Terminal::Maintain(backlog) => backlog.pending_count(),
            Terminal::Row(_) => 0,
        }
    }

    pub(in crate::network) fn note_cause(&self, cause: Cause) {
        // Such a firing takes one match, which knows its own cause.
        if self.plan.for_each.is_none() {
            self.state.borrow_mut().causes.push(cause);
        }
    }

    /// The firings that one of this rule descends from, given the deepest.
    #[inline]
    pub fn take_causes(&self, deepest: Cause) -> SmallVec<[Cause; 1]> {
        let mut causes = SmallVec::from_buf([deepest]);
        let noted = &mut self.state.borrow_mut().causes;
        if !noted.is_empty() {
            causes.extend(noted.drain(..).filter(|cause| *cause != deepest));
        }
        causes
    }

    #[inline]
    pub(super) fn is_dynamic(&self) -> bool {
        matches!(self.terminal, Terminal::Event)
    }

    /// False of a rule that can have no match until an event comes, and then reads the rest afresh.
    pub(in crate::network) fn awaits_changes(&self) -> bool {
        if !self.plan.reads_on_events_only() {
            return true;
        }
        let state = self.state.borrow();
        self.dynamic_slots().all(|slot| !state.arrivals(slot).is_empty())
    }

    pub(in crate::network) fn has_events_in_progress(&self) -> bool {
        self.is_dynamic() && self.plan.for_each.is_some()
    }

    /// When a transition first reaches it.
    #[inline]
    pub(in crate::network) fn begin_transition(self: &Rc<Self>) {
        for alpha in &self.joined {
            alpha.consumers.listen(self);
        }
    }

    pub(in crate::network) fn end_transition(&self, net: &Network) {
        for alpha in &self.joined {
            alpha.consumers.dismiss_listeners();
        }
        self.used.set(false);
        self.queued.set(false);
        let State { pnode, used_up, arrived, searched, tests_all, memory, causes } =
            &mut *self.state.borrow_mut();
        causes.clear();
        pnode.clear();
        if !used_up.is_empty() {
            *used_up = SmallVec::new();
        }
        if !arrived.is_empty() {
            *arrived = SmallVec::new();
        }
        *searched = false;
        *tests_all = false;
        if let Some(memory) = memory.take() {
            net.spare_memories.keep(memory);
        }
        if let Terminal::Maintain(backlog) = &self.terminal {
            backlog.clear();
        }
    }

    #[inline]
    pub(super) fn relation(&self, slot: Slot) -> &Rc<Relation> {
        &self.relations[slot]
    }

    /// The branch that a tuple belongs to, by which of its optional rows are absent.
    pub(super) fn join_of(&self, tuple: &[EntryId]) -> &Join {
        if let [only] = &*self.query.joins {
            return only;
        }
        let fits = |join: &&Join| {
            let absent =
                join.variables().iter().map(|variable| variable.presence == Presence::Absent);
            absent.eq(tuple.iter().map(|entry| *entry == EntryId::ABSENT))
        };
        self.query.joins.iter().find(fits).expect("a tuple comes from one of the branches")
    }

    pub(super) fn dynamic_slots(&self) -> impl Iterator<Item = Slot> {
        let variables = if self.is_dynamic() { self.plan.variables() } else { &[] };
        variables.iter().filter(|variable| variable.event.is_some()).map(|variable| variable.slot)
    }

    /// Begins the history of a rule that joins events to facts.
    pub fn start_history(&self, net: &Network) -> Result<()> {
        self.history().map_or(Ok(()), |history| history.start(net))
    }

    /// Has that history follow its rows, whose rowids may have changed.
    pub fn renumber_history(&self, net: &Network) -> Result<()> {
        self.history().map_or(Ok(()), |history| history.renumber(net))
    }

    fn history(&self) -> Option<&HeldSinceNode> {
        let query = match (
            &self.terminal,
            self.query.joins.first().and_then(|join| join.nodes.first()).and_then(Node::alpha),
        ) {
            (Terminal::Maintain(_), Some(rows)) if let Some(operator) = &rows.relation.operator => {
                operator.input()
            }
            _ => &self.query,
        };
        query.facts.as_deref()
    }

    /// Has the next step make a pattern rule pending for the matches that exist. The network must
    /// hold no earlier change, as the rule would take it for an event.
    pub fn activate(self: &Rc<Self>, net: &Network) {
        if self.plan.row.is_some() {
            return;
        }
        self.state.borrow_mut().tests_all = !self.is_dynamic();
        net.wake_rule(Rc::clone(self));
    }

    /// How many matches a pattern rule has now, or how many rows its maintained table is off by.
    pub fn count_matches(&self, net: &Network) -> Result<u64> {
        let mut count = 0;
        if let Some(plan) = self.plan.maintains() {
            Comparison::new(net, self, plan).each_repairs(Room::Memory, |repairs| {
                count += repairs.len() as u64;
                Ok(())
            })?;
            return Ok(count);
        }
        let _ = self.query.matches(net, None, &mut |_, _| {
            count += 1;
            Ok(Flow::Continue(()))
        })?;
        Ok(count)
    }

    /// The place in the queue of the tuple that `executor` has bound.
    pub(super) fn order(
        &self,
        executor: &mut JoinExecutor<'_>,
        tuple: &[EntryId],
    ) -> Result<Option<SortKey>> {
        let Some(sortings) = &self.plan.for_each else { return Ok(None) };
        let mut key = SortKey::with_capacity(sortings.len() + tuple.len());
        for (sorting, term) in sortings.iter().zip(&executor.join.branch.outputs) {
            key.push(term.eval(executor)?, sorting);
        }
        for slot in Slot::first(tuple.len()) {
            key.push(executor.rows[slot].get(0).owned(), &Sorting::ASCENDING);
        }
        // A deleted row may have had the key that another has now.
        if self.is_dynamic() || self.plan.when == Some(When::Unmatched) {
            for entry in tuple {
                key.push(Datum::Integer(entry.number()), &Sorting::ASCENDING);
            }
        }
        Ok(Some(key))
    }

    /// Calls `each` with every flat match bound.
    pub(super) fn each_flat(
        &self,
        net: &Network,
        flat: &super::pnode::Flat,
        events: Option<&DynamicMemory>,
        mut each: impl FnMut(&mut JoinExecutor<'_>, usize, &[EntryId]) -> Result<()>,
    ) -> Result<()> {
        for join in &self.query.joins {
            let mut executor = JoinExecutor::new(net, join, events);
            for (index, tuple) in
                flat.iter().enumerate().filter(|(_, tuple)| std::ptr::eq(self.join_of(tuple), join))
            {
                each(&mut executor, index, tuple)?;
            }
        }
        Ok(())
    }

    /// Moves the flat matches to the index.
    pub(super) fn index(
        &self,
        net: &Network,
        pnode: &mut PNode,
        events: Option<&DynamicMemory>,
    ) -> Result<()> {
        if matches!(pnode, PNode::Indexed(_)) {
            return Ok(());
        }
        let flat = std::mem::take(pnode.flat());
        let mut indexed = Box::<Indexed>::default();
        self.each_flat(net, &flat, events, |executor, _, tuple| {
            let queued = self.plan.for_each.is_some() && executor.load(tuple, Side::After)?;
            let order = if queued { self.order(executor, tuple)? } else { None };
            indexed.insert(net, tuple, Pending { cause: flat.cause, rows: None, order })
        })?;
        *pnode = PNode::Indexed(indexed);
        Ok(())
    }

    /// A matched row as it is now, unless it is gone.
    #[inline]
    pub fn live_row(&self, slot: Slot, entry: EntryId) -> Option<Row> {
        (entry != EntryId::ABSENT)
            .then(|| self.relation(slot).delta.borrow().current(entry).cloned())?
    }

    /// A match for people to read, from its rows by slot. Previous rows are shown if they follow.
    pub fn show(&self, rows: &[Row]) -> Match {
        let mut shown = Match { rows: Vec::new(), previous: Vec::new() };
        for (variable, row) in self.plan.variables().iter().zip(rows) {
            if self.plan.row.is_some() && row.bytes().is_empty() {
                continue;
            }
            shown.rows.push(variable.source.record(&variable.name, row));
            if let Some(event) = &variable.event
                && event.kind == EventKind::Replace
                && let Some(previous) = rows.get(event.previous.index())
            {
                shown.previous.push(variable.source.record(&variable.name, previous));
            }
        }
        shown
    }

    /// Traces a match's entering or leaving the P-node.
    #[inline]
    pub(in crate::network) fn trace(&self, net: &Network, tuple: &[EntryId], movement: Movement) {
        net.cx.trace(|| {
            let enters = movement != Movement::Leaves;
            let sides = if enters == (self.plan.when == Some(When::Unmatched)) {
                [Side::Before, Side::After]
            } else {
                [Side::After, Side::Before]
            };
            let row = |(slot, entry): (Slot, &EntryId)| {
                if *entry == EntryId::ABSENT {
                    return Row::default();
                }
                let delta = self.relation(slot).delta.borrow();
                let rows =
                    sides.into_iter().map(|side| delta.row(*entry, side).or(delta.start(*entry)));
                rows.flatten().next().cloned().unwrap_or_default()
            };
            let rule = self.plan.name.to_string();
            let rows = self.show(&Slot::each(tuple).map(row).collect::<Vec<_>>());
            match movement {
                Movement::Enters => TraceEvent::MatchEntered { rule, rows },
                Movement::Leaves => TraceEvent::MatchLeft { rule, rows },
                Movement::Suppressed => TraceEvent::MatchSuppressed { rule, rows },
            }
        });
    }
}
