//! What top-k and windows share: a cache of partitions, each of which can be read again by its key.
//!
//! A partition that was costly to read, or is too large to hold, is kept in the file: a top-k's
//! leading rows as one entry beside the cache, and a window's rows [in pages](paged) instead of it.

mod partition;
mod reading;

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use hashbrown::HashMap;
use hashlink::LinkedHashMap;

use self::partition::ENTRY_OVERHEAD;
pub use self::partition::{Adjustment, Partition, are_peers, footprint, place};
use crate::catalog::{Holding, NodeState, unreadable};
use crate::error::Result;
use crate::limits::COSTLY_EFFORT;
use crate::network::context::Charge;
use crate::network::joins::join::Wanted;
use crate::network::joins::query::QueryNode;
use crate::network::journal::Undo;
use crate::network::memories::fetch::Visitor;
use crate::network::operators::window::Sequence;
use crate::network::operators::window::paged::{self, Pages};
use crate::network::operators::{KeyedReading, Operator, OutputOrder, visit_all};
use crate::network::persistence::claim_state;
use crate::network::{Flow, Network, Relation};
use crate::plan::{self, Derived, Partitioning, RowLayout, Source};
use crate::transition::{DerivedChange, change_bytes};
use crate::value::{Key, KeyBuffer, Row, Sign};

pub struct Partitioned<P> {
    plan: Arc<Derived>,
    query: QueryNode,
    cache: RefCell<Cache<P>>,
    state: Option<Rc<NodeState>>,
}

struct Cache<P> {
    partitions: HashMap<Key, Held<P>>,
    /// Whether every partition with rows is here.
    complete: bool,
    charge: Charge,
}

struct Held<P> {
    /// The values of its key.
    keys: Row,
    partition: P,
    /// Whether it took much reading.
    is_costly: bool,
    /// The [`NodeState::era`] in which the file was made to agree with it. Otherwise the file's copy
    /// may reach further, and so be touched by changes that leave this one alone.
    persisted_in: Option<u64>,
}

impl<P: Partition> Held<P> {
    fn footprint(&self) -> isize {
        self.partition.footprint() + (size_of::<Self>() + ENTRY_OVERHEAD) as isize
    }
}

impl<P: Partition> Partitioned<P> {
    pub fn new(net: &Network, plan: &Arc<Derived>) -> Self {
        let cache = Cache {
            partitions: HashMap::new(),
            complete: false,
            charge: Charge::new(&net.cx.budget),
        };
        let query = QueryNode::new(net, &plan.query, Wanted::OutputsAndProbes);
        let can_persist = match &plan.operator {
            plan::Operator::Window(window) => paged::can_be_paged(window),
            _ => P::IS_PARTIAL,
        };
        let source = Source::Derived(Arc::clone(plan));
        let state = can_persist.then(|| claim_state(net, &source, &())).flatten();
        Self { plan: Arc::clone(plan), query, cache: RefCell::new(cache), state }
    }

    fn plan(&self) -> &P::Plan {
        P::plan(&self.plan)
    }

    fn key(&self, row: &Row) -> Key {
        let mut encoded = KeyBuffer::default();
        for (index, key) in P::partitioning(self.plan()).keys.iter().enumerate() {
            encoded.push(row.get(RowLayout::column(index)), &key.comparison.collation);
        }
        encoded.finish()
    }

    /// An empty partition with a row's key.
    fn empty(&self, row: &Row) -> Held<P> {
        let keys = RowLayout::with_keys(P::partitioning(self.plan()).keys.len()).keys();
        Held {
            keys: Row::of(keys.map(|position| row.get(position))),
            partition: P::new(self.plan()),
            is_costly: false,
            persisted_in: None,
        }
    }

    /// Takes a row's partition out of the cache, if the cache knows it.
    fn cached(&self, key: &Key, row: &Row) -> Option<Held<P>> {
        let mut cache = self.cache.borrow_mut();
        let held = cache.partitions.remove(key);
        cache.charge.add(held.as_ref().map_or(0, |held| -held.footprint()));
        held.or_else(|| cache.complete.then(|| self.empty(row)))
    }

    fn keep(&self, key: Key, held: Held<P>) {
        if !held.partition.is_empty() {
            let mut cache = self.cache.borrow_mut();
            cache.charge.add(held.footprint());
            cache.partitions.insert(key, held);
        }
    }

    /// Where the file has a window's partition, or would.
    fn pages<'a>(&'a self, net: &'a Network, key: &'a [u8]) -> Option<Pages<'a>> {
        let plan::Operator::Window(plan) = &self.plan.operator else { return None };
        Some(Pages { net, plan, state: self.state.as_ref()?, key })
    }

    /// Moves a window's partition to the file, if it belongs there. Gives it back otherwise.
    fn page_out(&self, net: &Network, key: &Key, mut held: Held<P>) -> Result<Option<Held<P>>> {
        let belongs = held.is_costly || held.footprint() as usize > net.cx.spill_bytes();
        match (self.pages(net, key), held.partition.as_window()) {
            (Some(pages), Some(sequence)) if belongs && pages.state.start()? => {
                self.cache.borrow_mut().complete = false;
                pages.finish(std::mem::replace(sequence, Sequence::new(pages.plan))).map(|()| None)
            }
            _ => Ok(Some(held)),
        }
    }

    /// The leading rows of a row's partition, if the file has them.
    fn persisted(&self, net: &Network, key: &Key, row: &Row) -> Result<Option<Held<P>>> {
        let Some(state) = self.state.as_ref().filter(|_| P::IS_PARTIAL) else { return Ok(None) };
        if state.holding()? == Holding::Nothing {
            return Ok(None);
        }
        net.cx.work.borrow_mut().probes += 1;
        let Some(saved) = state.get(key)? else { return Ok(None) };
        let width = RowLayout::column(self.plan.query.branches[0].outputs.len());
        let partition = P::load(self.plan(), width, &saved).ok_or_else(unreadable)?;
        Ok(Some(Held {
            partition,
            is_costly: true,
            persisted_in: Some(state.era()),
            ..self.empty(row)
        }))
    }

    /// Makes the file agree with a partition's leading rows, unless it does.
    fn persist(&self, key: &Key, held: &mut Held<P>) -> Result<()> {
        let Some(state) = self
            .state
            .as_ref()
            .filter(|state| P::IS_PARTIAL && held.persisted_in != Some(state.era()))
        else {
            return Ok(());
        };
        let is_started = state.holding()? != Holding::Nothing;
        match held.is_costly.then(|| held.partition.save(self.plan())).flatten() {
            Some(saved) if state.start()? => state.put(key, &saved)?,
            None if is_started => state.delete(key)?,
            _ => {}
        }
        held.persisted_in = Some(state.era());
        Ok(())
    }

    fn finds_by_key(&self) -> bool {
        self.query.joins.iter().all(|join| join.finds_by_key(&P::partitioning(self.plan()).keys))
    }

    /// This step's changes to the query's rows, by partition.
    fn adjustments(&self, net: &Network) -> Result<LinkedHashMap<Key, Adjustment>> {
        let mut adjustments = LinkedHashMap::<Key, Adjustment>::new();
        let mut scratch = net.cx.scratch();
        self.query.changes(net, true, |change| {
            scratch.add(change.footprint())?;
            if let Some(old) = change.old {
                adjustments
                    .entry(self.key(&old))
                    .or_insert_with(Adjustment::default)
                    .leaving
                    .push(old);
            }
            if let Some(new) = change.new {
                adjustments
                    .entry(self.key(&new))
                    .or_insert_with(Adjustment::default)
                    .joining
                    .push(new);
            }
            Ok(())
        })?;
        Ok(adjustments)
    }

    /// Visits the rows that one partition gives.
    fn scan_partition(
        &self,
        net: &Network,
        key: Key,
        sample: &Row,
        each: &mut Visitor<'_>,
    ) -> Result<Flow> {
        let pages = self.pages(net, &key);
        if let Some(pages) = &pages
            && pages.header()?.is_some()
        {
            return pages.scan(each);
        }
        let mut known = self.cached(&key, sample);
        if known.is_none() {
            known = self.persisted(net, &key, sample)?;
        }
        let mut held = match known {
            Some(held) => held,
            None => {
                let mut held = self.empty(sample);
                self.read(net, &key, &mut held)?;
                let Some(held) = self.page_out(net, &key, held)? else {
                    return pages.map_or(Ok(Flow::Continue(())), |pages| pages.scan(each));
                };
                held
            }
        };
        let rows = loop {
            if let Some(rows) = held.partition.output(net, self.plan())? {
                break rows;
            }
            self.read_on(net, &key, &mut held, true)?;
        };
        if net.cx.sqlite.holds_write_lock() {
            self.persist(&key, &mut held)?;
        }
        let (is_complete, bytes) = {
            let cache = self.cache.borrow();
            (cache.complete, cache.charge.bytes())
        };
        if is_complete || bytes < net.cx.spill_bytes() {
            self.keep(key.clone(), held);
        }
        visit_all(net, &rows, each)
    }

    /// Makes one partition's adjustment. The cache may be `current`, and so have it made already.
    fn adjust_partition(
        &self,
        net: &Network,
        key: Key,
        adjustment: &Adjustment,
        is_current: bool,
    ) -> Result<Vec<DerivedChange>> {
        let plan = self.plan();
        let Some((sample, _)) = adjustment.rows().next() else { return Ok(Vec::new()) };
        let pages = self.pages(net, &key);
        let adjust_pages = |is_current| match &pages {
            Some(pages) if let Some(header) = pages.header()? => {
                pages.adjust(&header, adjustment, is_current).map(Some)
            }
            _ => Ok(None),
        };
        let mut cached = self.cached(&key, sample);
        if let Some(changes) = adjust_pages(false)? {
            self.cache.borrow_mut().complete = false;
            return Ok(changes);
        }
        let is_current = is_current && cached.is_some();
        if cached.is_none() {
            cached = self.persisted(net, &key, sample)?;
        }
        let is_cached = cached.is_some();
        let mut held = cached.unwrap_or_else(|| self.empty(sample));
        if !is_cached {
            self.read(net, &key, &mut held)?;
            if !held.partition.is_empty() {
                let Some(in_memory) = self.page_out(net, &key, held)? else {
                    return adjust_pages(true).map(Option::unwrap_or_default);
                };
                held = in_memory;
            }
        }
        if !is_cached || is_current {
            adjustment.take_back(&mut held.partition, plan)?;
        }
        if adjustment.rows().any(|(row, _)| held.partition.would_hold(plan, row)) {
            held.persisted_in = None;
        }
        let mut has_failed = false;
        let changes = loop {
            if let Some(changes) = held.partition.adjust(net, plan, adjustment)? {
                break changes;
            }
            self.read_on(net, &key, &mut held, std::mem::replace(&mut has_failed, true))?;
            adjustment.take_back(&mut held.partition, plan)?;
        };
        self.persist(&key, &mut held)?;
        if let Some(held) = self.page_out(net, &key, held)?
            && (self.cache.borrow().complete || !net.cx.budget.is_exceeded())
        {
            self.keep(key.clone(), held);
        }
        Ok(changes)
    }
}

impl<P: Partition> Operator for Partitioned<P> {
    /// A scan of all of a window's partitions leaves even the large ones in memory.
    fn prime(&self, net: &Network, _: &Rc<Relation>) -> Result<()> {
        const LARGE: isize = 4 * COSTLY_EFFORT as isize * ENTRY_OVERHEAD as isize;
        let cache = self.cache.borrow();
        let large =
            cache.partitions.iter().filter(|(_, it)| !P::IS_PARTIAL && it.footprint() > LARGE);
        let keys: Vec<_> = large.map(|(key, _)| key.clone()).collect();
        drop(cache);
        for key in keys {
            if let Some(held) = self.cached(&key, &Row::default())
                && let Some(held) = self.page_out(net, &key, Held { is_costly: true, ..held })?
            {
                self.keep(key, held);
            }
        }
        Ok(())
    }

    fn input(&self) -> &QueryNode {
        &self.query
    }

    fn changes(&self, net: &Network, relation: &Rc<Relation>) -> Result<Vec<DerivedChange>> {
        let adjustments = self.adjustments(net)?;
        // A scan reads the rows as they are now, so it must not come between two adjustments.
        let is_current = !adjustments.is_empty()
            && !self.cache.borrow().complete
            && !self.finds_by_key()
            && self.complete(net, usize::MAX)?;
        let (mut changes, mut scratch) = (Vec::new(), net.cx.scratch());
        for (key, adjustment) in adjustments {
            let more = net_changes(self.adjust_partition(net, key, &adjustment, is_current)?);
            scratch
                .add(more.iter().map(|it| change_bytes(it.old.as_ref(), it.new.as_ref())).sum())?;
            changes.extend(more);
            for (row, sign) in adjustment.rows() {
                net.journal.push(Undo::Input {
                    relation: Rc::downgrade(relation),
                    row: row.clone(),
                    sign,
                });
            }
        }
        Ok(net_changes(changes))
    }

    fn scan(&self, net: &Network, relation: &Rc<Relation>, each: &mut Visitor<'_>) -> Result<Flow> {
        net.use_relation(relation);
        let mut scan = || {
            for (key, sample) in self.samples(net)? {
                if self.scan_partition(net, key, &sample, each)?.is_break() {
                    return Ok(Flow::Break(()));
                }
            }
            Ok(Flow::Continue(()))
        };
        scan().inspect_err(|_| self.drop_caches())
    }

    fn keyed_reading(&self) -> Option<KeyedReading<'_>> {
        let Partitioning { keys, order } = P::partitioning(self.plan());
        let first = order.first().filter(|_| P::IS_PARTIAL);
        let orders =
            first.map(|sorting| OutputOrder { output: keys.len(), sorting }).into_iter().collect();
        Some(KeyedReading { keys, orders })
    }

    fn adjust(&self, _: &Network, row: &Row, sign: Sign) -> Result<()> {
        let key = self.key(row);
        if let Some(mut held) = self.cached(&key, row) {
            held.partition.add(self.plan(), row, sign)?;
            self.keep(key, held);
        }
        Ok(())
    }

    fn drop_caches(&self) {
        let mut cache = self.cache.borrow_mut();
        let bytes = cache.charge.bytes() as isize;
        cache.charge.add(-bytes);
        cache.partitions = HashMap::new();
        cache.complete = false;
    }
}

/// Makes one change of all that a row has had, in one partition or as it moved between two.
fn net_changes(changes: Vec<DerivedChange>) -> Vec<DerivedChange> {
    let mut by_origin = LinkedHashMap::<Key, DerivedChange>::new();
    for change in changes {
        match by_origin.get_mut(&change.origin) {
            None => drop(by_origin.insert(change.origin.clone(), change)),
            Some(known) if known.new == change.old => known.new = change.new,
            // It was seen to come to its new partition before it was seen to leave its old one.
            Some(known) => known.old = known.old.take().or(change.old),
        }
    }
    by_origin
        .into_iter()
        .map(|(_, change)| change)
        .filter(|change| change.old != change.new)
        .collect()
}
