//! Tables and derived relations as the network sees them: sources of tokens.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::sync::Arc;

use super::journal::Undo;
use super::memories::alpha::Alpha;
use super::memories::demand::Demands;
use super::operators::{self, KeyedOperator, KeyedReading, Operator};
use super::routes::Routes;
use super::rows::RowRules;
use super::worklist::Consumer;
use super::{Feed, Network};
use crate::catalog::{Table, TableId, Usage};
use crate::error::{Error, Result};
use crate::expr::{Expr, RowEnv};
use crate::plan::{Derived, Source};
use crate::report::{RowEvent, TraceEvent};
use crate::syntax::ast::EventKind;
use crate::transition::{DeltaSet, EntryId, Side, Watch};
use crate::value::{Row, Sign};
use crate::weak_map::WeakMap;

#[derive(PartialEq, Eq, Hash)]
struct Selection {
    event: Option<EventKind>,
    conjuncts: Arc<[Expr]>,
}

pub struct Relation {
    pub source: Source,
    /// If it belongs to another relation's operator: the source of that one.
    pub(super) owner: Option<Source>,
    /// Higher than that of every relation it is derived from.
    pub rank: u64,
    pub delta: Rc<RefCell<DeltaSet>>,
    /// Set if it is a table.
    pub usage: Option<Rc<Usage>>,
    /// Set if it is derived.
    pub operator: Option<Box<dyn Operator>>,
    /// Which of its keys the joins that look them up may ask for.
    pub(super) demands: Demands,
    /// Whether SQLite runs it again, or something that it is derived from.
    has_rerun: bool,
    /// Those that its rows follow from.
    pub(super) tables: Box<[TableId]>,
    /// Its memories that have been probed since its caches were last dropped.
    pub(super) probed: RefCell<Vec<Weak<Alpha>>>,
    pub(super) used: Cell<bool>,
    /// How many more changes of a lone row take the general way, since one could not be fused.
    pub(super) fusing_pause: Cell<u32>,
    /// Whether it is on the worklist.
    pub(super) woken: Cell<bool>,
    /// What deriving it has cost.
    pub(super) counts: Cell<super::Counts>,
    pub(super) sampler: super::profile::Sampler,
    alphas: WeakMap<Selection, Alpha>,
    pub(super) routes: RefCell<Routes>,
    /// A table's row rules.
    pub(super) row_rules: RefCell<Weak<RowRules>>,
    subscription: Option<Subscription>,
}

/// Has a table's changes captured for as long as it lives.
struct Subscription {
    watch: Rc<Watch>,
    feed: Feed,
}

impl Subscription {
    fn readers(&self) -> &Cell<usize> {
        if self.feed == Feed::Immediate {
            &self.watch.readers
        } else {
            &self.watch.deferred_readers
        }
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.readers().update(|readers| readers - 1);
    }
}

impl Network {
    /// The one relation for a source. Holding it keeps a table's changes coming.
    pub fn relation(&self, source: &Source) -> Rc<Relation> {
        if let Some(relation) = self.relations.get(source) {
            return relation;
        }
        let mut operator = None;
        let mut subscription = None;
        match source {
            Source::Derived(plan) => operator = Some(operators::build(self, plan)),
            Source::Table(_) if matches!(self.feed, Feed::Live | Feed::Snapshot) => {}
            Source::Table(table) => {
                let new = Subscription { watch: self.cx.capture.watch(table), feed: self.feed };
                new.readers().update(|readers| readers + 1);
                subscription = Some(new);
            }
        }
        self.add_relation(source, None, operator, subscription)
    }

    /// Has a table's changes captured, and shown as events, until the transition ends.
    pub fn watch_for_now(&self, table: &Arc<Table>) {
        self.use_relation(&self.relation(&Source::Table(Arc::clone(table))));
    }

    /// A relation that belongs to an operator under construction. `source` is given a number that
    /// no other relation has had.
    pub(super) fn private_relation(
        &self,
        owner: Source,
        source: impl FnOnce(u64) -> Source,
        operator: Box<dyn Operator>,
    ) -> Rc<Relation> {
        self.add_relation(&source(self.next_rank.get()), Some(owner), Some(operator), None)
    }

    fn add_relation(
        &self,
        source: &Source,
        owner: Option<Source>,
        operator: Option<Box<dyn Operator>>,
        subscription: Option<Subscription>,
    ) -> Rc<Relation> {
        let is_rerun =
            |plan: &Arc<Derived>| plan.rerun().is_some() || !plan.query.reruns().is_empty();
        let delta = match &subscription {
            Some(subscription) if self.feed == Feed::Immediate => {
                Rc::clone(&subscription.watch.delta)
            }
            _ => Rc::default(),
        };
        let relation = Relation {
            source: source.clone(),
            owner,
            rank: self.next_rank.replace(self.next_rank.get() + 1),
            delta,
            usage: source.table().map(|table| self.cx.capture.usages.of(table)),
            operator,
            demands: Demands::default(),
            has_rerun: source.derived().is_some_and(is_rerun),
            tables: source.tables().iter().map(|table| table.id).collect(),
            probed: RefCell::default(),
            used: Cell::new(false),
            fusing_pause: Cell::new(0),
            woken: Cell::new(false),
            counts: Cell::default(),
            sampler: Default::default(),
            alphas: WeakMap::default(),
            routes: RefCell::default(),
            row_rules: RefCell::default(),
            subscription,
        };
        let relation = self.relations.insert(source.clone(), relation);
        if let Some(Subscription { watch, .. }) = &relation.subscription {
            let mut tables = self.tables.borrow_mut();
            let length = tables.len().max(watch.number + 1);
            tables.resize(length, Weak::new());
            tables[watch.number] = Rc::downgrade(&relation);
        }
        if let Some(operator) = &relation.operator {
            operator.input().subscribe(&Consumer::Derived(Rc::downgrade(&relation)), &[]);
        }
        relation
    }

    /// The one memory for a selection.
    pub(super) fn alpha(
        &self,
        source: &Source,
        event: Option<EventKind>,
        selection: &Arc<[Expr]>,
    ) -> Rc<Alpha> {
        let relation = self.relation(source);
        let key = Selection { event, conjuncts: Arc::clone(selection) };
        relation.alphas.get(&key).unwrap_or_else(|| {
            let alpha = relation
                .alphas
                .insert(key, Alpha::new(Rc::clone(&relation), event, Arc::clone(selection)));
            let exact = relation.routes.borrow_mut().add(self, &alpha);
            alpha.indexed_exactly.set(exact && relation.operator.is_none());
            alpha
        })
    }
}

impl Relation {
    /// Makes tokens of this step's changes, and hands them to the memories that they belong in.
    pub(super) fn send_tokens(&self, net: &Network, untraced: bool) -> Result<()> {
        self.delta.borrow_mut().begin_step();
        let delta = self.delta.borrow();
        let first_alpha = net.worklist.borrow().alphas.len();
        if net.cx.is_tracing() && !untraced {
            let event = |id: &EntryId| self.event(delta.row(*id, Side::Before), delta.current(*id));
            for event in delta.changed().iter().filter_map(event) {
                net.cx.trace(|| TraceEvent::Event(event));
            }
        }
        self.routes.borrow_mut().send(net, &delta)?;
        let reached = net.worklist.borrow().alphas.len();
        for index in first_alpha..reached {
            let alpha = Rc::clone(&net.worklist.borrow().alphas[index]);
            alpha.pass_on(net, &delta).map_err(|error| alpha.blame(error))?;
        }
        Ok(())
    }

    /// Works out a derived relation's changes from its inputs' tokens.
    pub(super) fn derive(self: &Rc<Self>, net: &Network) -> Result<()> {
        if self.has_rerun && !self.is_awaited() {
            self.forget(net);
        } else if let Some(operator) = &self.operator {
            let changes = operator.changes(net, self)?;
            let mut delta = self.delta.borrow_mut();
            let held = delta.bytes();
            delta.record_derived(changes);
            net.cx.capture.charge(delta.bytes() as isize - held as isize)?;
        }
        Ok(())
    }

    /// Whether just one node reads it.
    pub(super) fn has_one_reader(&self) -> bool {
        self.alphas.only().is_some_and(|alpha| alpha.consumers.are_one())
    }

    /// Whether some rule needs its changes, and not only its rows when an event comes.
    pub(super) fn is_awaited(&self) -> bool {
        self.alphas.values().iter().any(|alpha| alpha.consumers.await_changes())
    }

    /// Lets a change pass unseen. What is derived from the relation will do the same.
    fn forget(self: &Rc<Self>, net: &Network) {
        self.drop_caches();
        self.delta.borrow_mut().clear();
        net.journal.push(Undo::Forgotten(Rc::downgrade(self)));
        for alpha in self.alphas.values() {
            alpha.consumers.wake_derived(net);
        }
    }

    /// Has the stored memories follow a change that sends no tokens.
    pub(super) fn store(&self, net: &Network, row: &Row, sign: Sign) -> Result<()> {
        for alpha in self.alphas.values() {
            if Expr::all_hold(&alpha.selection, &mut RowEnv::one(&net.cx.sqlite, row))? {
                alpha.follow_row(net, row, sign)?;
            }
        }
        Ok(())
    }

    /// See [`Consumers::plan_all`](super::worklist::Consumers::plan_all).
    pub(super) fn plan_all(&self, net: &Network) {
        if let Some(operator) = &self.operator {
            operator.input().plan_all(net, self.source.derived().and_then(|plan| plan.keys()));
            if let Some(KeyedReading { keys, orders }) = operator.keyed_reading() {
                for join in &operator.input().joins {
                    for order in &orders {
                        _ = (join.ordered_plan(keys, order.output), join.sorted_plan(keys, *order));
                    }
                }
            }
        }
        self.alphas.values().iter().for_each(|alpha| alpha.consumers.plan_all(net));
    }

    /// Its operator, if its plan gives it keys.
    #[inline]
    pub(super) fn keyed(&self) -> &dyn KeyedOperator {
        let keyed = self.operator.as_ref().and_then(|operator| operator.keyed());
        keyed.expect("the relation has keys")
    }

    /// The identity of a row that is in the relation now.
    pub(super) fn track(self: &Rc<Self>, net: &Network, row: &Row) -> EntryId {
        net.use_relation(self);
        let mut delta = self.delta.borrow_mut();
        let held = delta.bytes();
        let entry = delta.track(row);
        net.cx.capture.count_bytes(delta.bytes() - held);
        entry
    }

    /// Names a rule that depends on this relation.
    pub(super) fn blame(&self, error: Error) -> Error {
        self.alphas.values().iter().fold(error, |error, alpha| alpha.blame(error))
    }

    fn event(&self, old: Option<&Row>, new: Option<&Row>) -> Option<RowEvent> {
        let kind = match (old, new) {
            (None, Some(_)) => EventKind::Append,
            (Some(_), None) => EventKind::Delete,
            (Some(old), Some(new)) if self.source.differs(old, new) => EventKind::Replace,
            _ => return None,
        };
        let show = |row: Option<&Row>| row.map(|row| self.source.record(self.source.name(), row));
        Some(RowEvent {
            table: self.source.name().to_owned(),
            kind,
            old: show(old),
            new: show(new),
        })
    }

    /// A table's net events since the transition began.
    pub(super) fn events(&self) -> Vec<RowEvent> {
        if self.subscription.is_none() {
            return Vec::new();
        }
        let delta = self.delta.borrow();
        delta.all().filter_map(|id| self.event(delta.start(id), delta.current(id))).collect()
    }

    pub(super) fn end_transition(&self) {
        self.used.set(false);
        self.delta.borrow_mut().clear();
        if self.source.derived().is_some_and(|plan| plan.volatile) {
            self.drop_caches();
        }
    }

    pub(super) fn drop_caches(&self) {
        for alpha in self.probed.take().iter().filter_map(Weak::upgrade) {
            alpha.drop_caches();
        }
        if let Some(operator) = &self.operator {
            operator.drop_caches();
        }
    }
}
