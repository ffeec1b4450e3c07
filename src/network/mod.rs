//! The A-TREAT network: changed rows go in, and each rule's pending matches come out.
//!
//! ```text
//! Δ-set ─▶ selection ─▶ memories ─▶ joins ─▶ terminals
//!              ▲                      │
//!              └───── operators ◀─────┘
//! ```
//!
//! One [`Network::step`] takes a batch of changes all the way. Tables send their tokens first. Then
//! each derived relation that they reach works out its own changes and sends those. Last, each rule
//! that was reached updates its P-node.
//!
//! The folders import one way: [`aggregates`], [`memories`], [`selection`], [`temporal`], [`joins`],
//! [`operators`], [`terminals`], [`rows`]. A stage reaches a later one only through the files beside this
//! one: a [`Relation`] holds its operator, its [`routes`] take tokens to its memories, and the
//! [`worklist`] wakes a memory's consumers.
//!
//! - Equal plans share a node, which lives for as long as some rule holds it.
//! - A relation's rank is above those of its inputs, and relations are derived in order of rank.
//! - During a step SQLite's tables are already as they will be after it.
//! - Stored rows and groups are only caches. The [`journal`] takes them back on a rollback.

mod aggregates;
mod context;
mod indexes;
pub mod joins;
mod journal;
pub mod memories;
mod operators;
mod persistence;
mod priming;
mod profile;
mod pushdown;
mod relation;
mod routes;
mod rows;
pub mod selection;
mod solo;
mod temporal;
mod terminals;
mod worklist;

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::sync::Arc;

pub use context::{AlphaPolicy, Context};
pub use journal::JournalMark;
pub use profile::{Counts, SlowLog};
pub use relation::Relation;
pub use rows::{AbsentRow, Dispatch};
pub use solo::{MatchRows, Solo};
pub use temporal::alarm::Schedule;
pub use terminals::comparison::{Comparison, Room};
pub use terminals::fused::Fused;
pub use terminals::live::{LiveNode, OutputChange, RowReader};
pub use terminals::maintain::Repair;
pub use terminals::matches::Matches;
pub use terminals::pnode::Cause;
pub use terminals::rule_node::RuleNode;

use crate::catalog::{Table, TableId, Usage};
use crate::error::{Error, Result};
use crate::plan::{ColumnRead, Source};
use crate::report::{RowEvent, Stage};
use crate::time::Instant;
use crate::transition::{Change, KeyChange, SequencedChange, Side, Watch};
use crate::weak_map::WeakMap;
use journal::Journal;
use memories::dynamic::DynamicMemory;
use rows::RowQueue;
use temporal::alarm::Alarms;
use terminals::used_events::SpareMemories;
use worklist::{Consumer, Worklist};

/// Whether a search goes on.
pub type Flow = std::ops::ControlFlow<()>;

/// Where a network's changes come from.
#[derive(Clone, Copy, PartialEq)]
pub enum Feed {
    /// Straight from the hook.
    Immediate,
    /// From the transaction's log, through [`Network::record`].
    Deferred,
    /// From the rest of the log, for rules that came after its start.
    Shadow,
    /// From the [change feed](crate::feed), after each commit. It has a context of its own.
    Live,
    /// Nowhere: the network is for one look at the rows as they are.
    Snapshot,
}

/// What set a step off.
#[derive(Clone, Copy, Default)]
pub struct Step<'a> {
    pub cause: Cause,
    /// The rule whose firing this step is.
    pub fired: Option<&'a Rc<RuleNode>>,
    /// Whether rules must not notice it.
    pub muted: bool,
}

pub struct Network {
    pub cx: Rc<Context>,
    feed: Feed,
    relations: WeakMap<Source, Relation>,
    /// Those of them that are tables, by the number of the watch. An entry may be of an earlier table.
    tables: RefCell<Vec<Weak<Relation>>>,
    queue: RefCell<RowQueue>,
    join_plans: joins::plan::JoinPlans,
    next_rank: Cell<u64>,
    clock_before: Cell<Instant>,
    alarms: Alarms,
    journal: Journal,
    /// The relations that have groups to write to the file at the commit.
    owing: RefCell<Vec<Weak<Relation>>>,
    spare_memories: SpareMemories,
    /// Stands for the dynamic memories of a rule that has none yet.
    no_events_used: DynamicMemory,
    worklist: RefCell<Worklist>,
    /// What holds state for this transition.
    used_relations: RefCell<Vec<Rc<Relation>>>,
    used_rules: RefCell<Vec<Rc<RuleNode>>>,
    /// Room for the row rules that a fused change may wake. It is empty between changes.
    fused_recipients: RefCell<Vec<Rc<RuleNode>>>,
    /// The columns that a snapshot reads, whether or not any active rule does.
    own_columns: RefCell<Vec<ColumnRead>>,
}

/// Takes every item out of a list. For the usual one or two, `drain` costs several times as much.
#[inline]
fn empty<T>(list: &mut Vec<T>, each: impl Fn(T)) {
    while let Some(item) = list.pop() {
        each(item);
    }
}

impl Network {
    pub fn new(cx: Rc<Context>, feed: Feed) -> Self {
        Self {
            clock_before: Cell::new(cx.clock.get()),
            cx,
            feed,
            relations: WeakMap::default(),
            tables: RefCell::default(),
            queue: RefCell::default(),
            join_plans: joins::plan::JoinPlans::default(),
            next_rank: Cell::new(0),
            alarms: Alarms::default(),
            journal: Journal::default(),
            owing: RefCell::default(),
            spare_memories: SpareMemories::default(),
            no_events_used: DynamicMemory::default(),
            worklist: RefCell::default(),
            used_relations: RefCell::default(),
            used_rules: RefCell::default(),
            fused_recipients: RefCell::default(),
            own_columns: RefCell::default(),
        }
    }

    /// Has rows hold these columns from now on. Stored memories that lack one are read again, but
    /// a snapshot keeps its needs to itself.
    pub fn hold_columns(&self, reads: &[ColumnRead]) {
        if self.feed == Feed::Snapshot {
            return self.own_columns.borrow_mut().extend_from_slice(reads);
        }
        for read in reads {
            self.cx.capture.usages.of(&read.table).mark_read(read.column);
        }
    }

    fn holds_column(&self, table: &Table, usage: &Usage, column: usize) -> bool {
        let is_it = |read: &ColumnRead| *read.table == *table && read.column == column;
        usage.reads(column) || self.own_columns.borrow().iter().any(is_it)
    }

    /// A number that grows whenever a table's rows must hold another column.
    #[inline]
    fn columns_held(&self, usage: &Usage) -> usize {
        usage.columns_read.get() + self.own_columns.borrow().len()
    }

    pub fn clock(&self, side: Side) -> Instant {
        if side == Side::Before { self.clock_before.get() } else { self.cx.clock.get() }
    }

    /// Says what the clock read at the last step.
    pub fn set_clock(&self, clock: Instant) {
        if self.clock_before.replace(clock) > clock {
            self.alarms.forget();
        }
    }

    /// Adds a change from the log to the next step.
    pub fn record(&self, Change { table, statement, old, new }: Change) {
        let keys = KeyChange::of(&table, statement, old.as_ref(), new.as_ref());
        let Some(relation) = self.table_relation(&table) else { return };
        let first = relation.delta.borrow().changed().is_empty();
        let entry = relation.delta.borrow_mut().record(&table, statement, old, new);
        self.enqueue(&relation, entry, keys);
        if first && statement != Change::PUT_BACK {
            self.enter(relation);
        }
    }

    /// Adds to the next step what the hook has recorded, in the tables that `wanted` accepts.
    pub fn gather(&self, wanted: impl Fn(&Table) -> bool) {
        self.cx.capture.take_sequence(|SequencedChange { watch, entry, keys }| {
            if let Some(relation) = self.watched_relation(&watch) {
                self.enqueue(&relation, entry, keys);
            }
        });
        self.cx.capture.take_written(wanted, |watch| match self.watched_relation(watch) {
            Some(relation) => self.enter(relation),
            None => watch.delta.borrow_mut().clear(),
        });
    }

    #[inline(always)]
    fn watched_relation(&self, watch: &Watch) -> Option<Rc<Relation>> {
        let latest = self.tables.borrow().get(watch.number).and_then(Weak::upgrade);
        match latest {
            Some(relation) if relation.source.table() == Some(&watch.table) => Some(relation),
            _ => self.table_relation(&watch.table),
        }
    }

    fn table_relation(&self, table: &Arc<Table>) -> Option<Rc<Relation>> {
        self.relations.get(&Source::Table(Arc::clone(table)))
    }

    #[inline(always)]
    fn enter(&self, relation: Rc<Relation>) {
        self.use_relation(&relation);
        self.worklist.borrow_mut().relations.push(relation);
    }

    /// Takes the changes through to the P-nodes, and tells `pending` of each rule that they leave
    /// with something to do.
    #[inline]
    pub fn step(&self, step: Step<'_>, pending: &mut dyn FnMut(&Rc<RuleNode>)) -> Result<()> {
        let in_progress = step.fired.is_some_and(|fired| fired.has_events_in_progress());
        if self.is_idle() && !in_progress {
            return Ok(());
        }
        self.take_step(step, pending)
    }

    /// Whether a step would find no change, no woken rule, and no time passed.
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.worklist.borrow().is_empty() && self.clock_before.get() == self.cx.clock.get()
    }

    fn take_step(&self, step: Step<'_>, pending: &mut dyn FnMut(&Rc<RuleNode>)) -> Result<()> {
        self.queue.borrow_mut().attribute(step.cause);
        let result = self.propagate(step, pending);
        if result.is_err() {
            // Some memories have had the tokens, and some have not.
            self.drop_caches();
        }
        self.end_step();
        self.clock_before.set(self.cx.clock.get());
        result
    }

    fn propagate(&self, step: Step<'_>, pending: &mut dyn FnMut(&Rc<RuleNode>)) -> Result<()> {
        // Every table goes first: a memory that is filled later reads the tables as they are now.
        let tables = self.worklist.borrow().relations.len();
        let tokens_before = self.cx.work.borrow().tokens;
        let tokens = || self.cx.work.borrow().tokens - tokens_before;
        for index in 0..tables {
            let table = Rc::clone(&self.worklist.borrow().relations[index]);
            table.send_tokens(self, step.muted)?;
        }
        while let Some(alpha) = self.next_probing() {
            alpha
                .consumers
                .shared_probes()
                .iter()
                .try_for_each(|probe| probe.wake(self, &alpha))?;
        }
        self.alarms.ring(self)?;
        let mut last_rank = None;
        while let Some(relation) = self.next_derived() {
            let rank = relation.rank;
            debug_assert!(last_rank < Some(rank), "a relation is derived once, after its inputs");
            last_rank = Some(rank);
            relation
                .measure(&self.cx, tokens(), || relation.derive(self))
                .map_err(|error| relation.blame(error))?;
            self.enter(Rc::clone(&relation));
            relation.send_tokens(self, true)?;
        }
        if let Some(fired) = step.fired.filter(|fired| fired.has_events_in_progress()) {
            self.wake_rule(Rc::clone(fired));
        }
        // Only row rules ask what a firing descends from.
        let traces_descent = step.cause != Cause::default() && self.queue.borrow().has_been_used();
        let rules = self.worklist.borrow().rules.len();
        for index in 0..rules {
            let rule = Rc::clone(&self.worklist.borrow().rules[index]);
            if rule.shadowed.get() {
                continue;
            }
            self.cx.work.borrow_mut().rules_touched += 1;
            let pending_before = traces_descent.then(|| rule.pending_count());
            rule.measure(&self.cx, Stage::Matching, tokens(), || rule.update(self, step))
                .map_err(|error| error.in_rule(&rule.plan.name))?;
            if pending_before.is_some_and(|before| rule.pending_count() > before) {
                rule.note_cause(step.cause);
            }
            if rule.is_pending() {
                pending(&rule);
            }
        }
        Ok(())
    }

    #[inline]
    fn next_derived(&self) -> Option<Rc<Relation>> {
        self.worklist.borrow_mut().next_derived()
    }

    #[inline]
    fn next_probing(&self) -> Option<Rc<memories::alpha::Alpha>> {
        self.worklist.borrow_mut().probing.pop()
    }

    fn end_step(&self) {
        let mut worklist = self.worklist.borrow_mut();
        empty(&mut worklist.probing, drop);
        empty(&mut worklist.alphas, |alpha| alpha.end_step());
        empty(&mut worklist.relations, |relation| relation.delta.borrow_mut().end_step());
        empty(&mut worklist.rules, |rule| rule.woken.set(false));
        while worklist.next_derived().is_some() {}
        self.alarms.silence();
    }

    /// Says whether the consumer is still there.
    #[inline(always)]
    fn wake(&self, consumer: &Consumer) -> bool {
        match consumer {
            Consumer::Rule(rule) => rule.upgrade().map(|rule| self.wake_rule(rule)),
            Consumer::Derived(relation) => relation.upgrade().map(|relation| {
                self.worklist.borrow_mut().wake_derived(relation);
            }),
            Consumer::Alarm(alarm) => alarm.upgrade().map(|alarm| self.alarms.reconsider(&alarm)),
            Consumer::Live(node) => {
                node.upgrade().map(|node| self.worklist.borrow_mut().wake_live(node))
            }
        }
        .is_some()
    }

    #[inline(always)]
    fn wake_rule(&self, rule: Rc<RuleNode>) {
        if !rule.woken.replace(true) {
            self.use_rule(&rule);
            self.worklist.borrow_mut().rules.push(rule);
        }
    }

    #[inline]
    fn use_rule(&self, rule: &Rc<RuleNode>) {
        if !rule.used.replace(true) {
            rule.begin_transition();
            self.used_rules.borrow_mut().push(Rc::clone(rule));
        }
    }

    #[inline]
    fn use_relation(&self, relation: &Rc<Relation>) {
        if !relation.used.replace(true) {
            self.used_relations.borrow_mut().push(Rc::clone(relation));
        }
    }

    /// The net events of the transition so far.
    pub fn events(&self) -> Vec<RowEvent> {
        self.used_relations.borrow().iter().flat_map(|relation| relation.events()).collect()
    }

    /// Empties the Δ-sets, dynamic memories and P-nodes.
    pub fn end_transition(&self) {
        if !self.worklist.borrow().is_empty() || std::thread::panicking() {
            self.end_step();
        }
        self.queue.borrow_mut().clear();
        empty(&mut self.used_rules.borrow_mut(), |rule| rule.end_transition(self));
        empty(&mut self.used_relations.borrow_mut(), |relation| relation.end_transition());
        if self.cx.budget.is_exceeded() {
            self.drop_caches();
        }
    }

    /// Before a commit: writes to the file the groups that were left out while they kept changing.
    #[inline]
    pub fn flush_state(&self) -> Result<()> {
        if self.owing.borrow().is_empty() {
            return Ok(());
        }
        for relation in self.owing.take().iter().filter_map(Weak::upgrade) {
            relation.operator.as_ref().map_or(Ok(()), |operator| operator.flush_state())?;
        }
        Ok(())
    }

    /// Forgets every stored row and group. Each is read again when it is next needed.
    pub fn drop_caches(&self) {
        for relation in self.relations.values() {
            relation.drop_caches();
        }
        self.alarms.forget();
    }

    /// As [`Self::drop_caches`], for all that follows from a table which may have `changed`.
    pub fn drop_caches_of(&self, changed: impl Fn(TableId) -> bool) {
        for relation in self.relations.values() {
            if relation.tables.iter().any(|table| changed(*table)) {
                relation.drop_caches();
            }
        }
        self.alarms.forget();
    }

    /// The earliest deadline that the clock has not passed.
    pub fn next_deadline(&self) -> Result<Option<Instant>> {
        self.alarms.next(self)
    }

    /// Whether some condition's answer changes with the clock.
    #[inline]
    pub fn uses_clock(&self) -> bool {
        self.alarms.is_clock_used()
    }

    /// The tables whose rows may have deadlines.
    pub fn timed_tables(&self) -> Vec<Arc<Table>> {
        self.alarms.tables()
    }

    /// Why some deadlines could not be worked out, if that has not been said yet.
    pub fn take_deadline_failure(&self) -> Option<Error> {
        self.alarms.failure.take()
    }

    pub fn has_alarms(&self) -> bool {
        self.alarms.any()
    }
}
