//! Facts must hold throughout: from the arrival of a match's first event until now.
//!
//! That cannot be worked out from the user's tables, so each such rule records when its events
//! arrive and what its facts were before each change.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};

use crate::catalog::{Change, EarlierFact, History, Identity, Record};
use crate::error::{Error, Result};
use crate::expr::{Expr, RowEnv};

use crate::network::memories::alpha::Alpha;
use crate::network::memories::fetch::scan;
use crate::network::worklist::Consumer;
use crate::network::{Flow, Network};
use crate::plan::{Block, HeldSince, Tracked};
use crate::transition::Side;
use crate::value::{Collation, KeyBuffer, Row, RowBuilder, Scalar};

pub struct HeldSinceNode {
    plan: Arc<HeldSince>,
    events: Vec<Rc<Alpha>>,
    facts: Vec<Rc<Alpha>>,
    /// The epoch that the current step began, if it changed a fact.
    begun: Cell<Option<i64>>,
}

impl Tracked {
    fn identify(&self, row: &Row) -> Identity {
        let mut key = KeyBuffer::default();
        for position in &self.identity {
            key.push(row.get(*position), &Collation::EXACT);
        }
        let rowid = self.has_equal_rows.then(|| row.get(0).as_integer()).flatten();
        Identity { key: key.to_vec(), rowid: rowid.unwrap_or(0) }
    }

    /// The identity, and the values that the condition reads.
    fn condense(&self, row: &Row) -> EarlierFact {
        let Identity { key, rowid } = self.identify(row);
        let read = self.read.iter().map(|position| row.get(*position));
        EarlierFact { values: Row::of([Scalar::Blob(&*key)].into_iter().chain(read)), rowid }
    }

    /// A row with those values in their places.
    fn expand(&self, condensed: &Row) -> Row {
        let mut row = RowBuilder::default();
        for position in 0..self.read.iter().max().map_or(0, |last| last + 1) {
            let index = self.read.iter().position(|read| *read == position);
            row.push(index.map_or(Scalar::Null, |index| condensed.get(1 + index)));
        }
        row.finish()
    }
}

/// A token's rows: the one that leaves and the one that enters.
struct TokenRows {
    old: Option<Row>,
    new: Option<Row>,
}

fn token_rows(alpha: &Alpha) -> Vec<TokenRows> {
    let delta = alpha.relation.delta.borrow();
    let row =
        |entry, side, present: bool| if present { delta.row(entry, side).cloned() } else { None };
    let tokens = alpha.tokens.borrow();
    tokens
        .iter()
        .map(|token| TokenRows {
            old: row(token.entry, Side::Before, token.leaves),
            new: row(token.entry, Side::After, token.enters),
        })
        .collect()
}

impl HeldSinceNode {
    pub fn new(net: &Network, plan: &Arc<HeldSince>, block: &Block) -> Self {
        let alpha = |tracked: &Tracked| {
            let variable = &block.variables[tracked.slot];
            net.alpha(&variable.source, None, &variable.selection)
        };
        let events = plan.events.iter().map(alpha).collect();
        let facts = plan.facts.iter().map(alpha).collect();
        Self { plan: Arc::clone(plan), events, facts, begun: Cell::new(None) }
    }

    pub fn subscribe(&self, consumer: &Consumer) {
        for alpha in self.events.iter().chain(&self.facts) {
            alpha.consumers.add(consumer);
        }
    }

    fn history<'a>(&'a self, net: &'a Network) -> History<'a> {
        History { sqlite: &net.cx.sqlite, rule: &self.plan.rule }
    }

    /// Takes the events that exist to have just arrived.
    pub fn start(&self, net: &Network) -> Result<()> {
        let history = self.history(net);
        let epoch = history.epoch()?;
        for (event, alpha) in self.plan.events.iter().zip(&self.events) {
            let _ = scan(net, alpha, None, &mut |row| {
                history
                    .record_arrival(event.slot.index(), &event.identify(row), epoch)
                    .map(Flow::Continue)
            })?;
        }
        Ok(())
    }

    /// After rowids may have changed. Equal rows are interchangeable, so a record whose row is not
    /// there goes to any equal one that has none.
    pub fn renumber(&self, net: &Network) -> Result<()> {
        let history = self.history(net);
        let events = self.plan.events.iter().zip(&self.events).map(|it| (Record::Arrivals, it));
        let facts = self.plan.facts.iter().zip(&self.facts).map(|it| (Record::Changes, it));
        for (record, (tracked, alpha)) in events.chain(facts).filter(|(_, it)| it.0.has_equal_rows)
        {
            let variable = tracked.slot.index();
            let mut strays: HashSet<_> = history.present(record, variable)?.into_iter().collect();
            let mut unrecorded: HashMap<_, _> =
                strays.iter().map(|row| (row.key.clone(), Vec::new())).collect();
            if strays.is_empty() {
                continue;
            }
            let _ = scan(net, alpha, None, &mut |row| {
                let row = tracked.identify(row);
                if !strays.remove(&row)
                    && let Some(rowids) = unrecorded.get_mut(&row.key)
                {
                    rowids.push(row.rowid);
                }
                Ok(Flow::Continue(()))
            })?;
            for stray in &strays {
                if let Some(rowid) = unrecorded.get_mut(&stray.key).and_then(Vec::pop) {
                    history.renumber(record, variable, stray, rowid)?;
                }
            }
        }
        Ok(())
    }

    /// Records this step. Its changes to facts come before its events.
    pub fn record(&self, net: &Network) -> Result<()> {
        let history = self.history(net);
        let changed = self.facts.iter().any(|alpha| !alpha.tokens.borrow().is_empty());
        if changed && history.first_arrival()?.is_some() {
            for (fact, alpha) in self.plan.facts.iter().zip(&self.facts) {
                for TokenRows { old, new } in token_rows(alpha) {
                    let earlier = old.map(|old| fact.condense(&old));
                    let Some(new) = new.filter(|new| earlier != Some(fact.condense(new))) else {
                        continue;
                    };
                    let epoch = self.begun.get().map_or_else(|| history.begin_epoch(), Ok)?;
                    self.begun.set(Some(epoch));
                    history.record_change(
                        fact.slot.index(),
                        &fact.identify(&new),
                        &Change { epoch, earlier },
                    )?;
                }
            }
        }
        let mut now = self.begun.get();
        for (event, alpha) in self.plan.events.iter().zip(&self.events) {
            let mut arrivals = Vec::new();
            for TokenRows { old, new } in token_rows(alpha) {
                let Some(identity) = new.map(|new| event.identify(&new)) else { continue };
                let epoch = match old.map(|old| event.identify(&old)) {
                    Some(former) if former == identity => continue,
                    Some(former) => history.arrival(event.slot.index(), &former)?.unwrap_or(0),
                    None => *now.insert(now.map_or_else(|| history.epoch(), Ok)?),
                };
                arrivals.push((identity, epoch));
            }
            for (identity, epoch) in &arrivals {
                history.record_arrival(event.slot.index(), identity, *epoch)?;
            }
        }
        Ok(())
    }

    /// Forgets the events that left in this step, and the history that only they needed.
    pub fn end_step(&self, net: &Network, succeeded: bool) -> Result<()> {
        let begun = self.begun.take();
        if !succeeded {
            return Ok(());
        }
        let history = self.history(net);
        for (fact, alpha) in
            self.plan.facts.iter().zip(&self.facts).filter(|it| it.0.has_equal_rows)
        {
            for TokenRows { old, new } in token_rows(alpha) {
                let [old, new] = [old, new].map(|row| row.map(|row| fact.identify(&row)));
                if let Some(old) = old.filter(|old| Some(old) != new.as_ref()) {
                    history.record_leaving(fact.slot.index(), &old, begun.unwrap_or(i64::MAX))?;
                }
            }
        }
        let mut any_left = false;
        for (event, alpha) in self.plan.events.iter().zip(&self.events) {
            let rows = token_rows(alpha);
            if rows.iter().all(|rows| rows.old.is_none()) {
                continue;
            }
            let identity = |row: &Option<Row>| Some(event.identify(row.as_ref()?));
            let staying: HashSet<_> = rows.iter().filter_map(|rows| identity(&rows.new)).collect();
            let leaving = rows.iter().filter_map(|rows| identity(&rows.old));
            for identity in leaving.filter(|identity| !staying.contains(identity)) {
                history.forget_arrival(event.slot.index(), &identity)?;
                any_left = true;
            }
        }
        if any_left { history.prune() } else { Ok(()) }
    }

    /// Whether the facts among these rows, by slot, satisfied the condition at every moment since the
    /// first of its events arrived.
    pub fn have_held(&self, net: &Network, bound: &[Row], side: Side) -> Result<bool> {
        let plan = &self.plan;
        let history = self.history(net);
        let mut first = i64::MAX;
        for event in &plan.events {
            first = first.min(
                history
                    .arrival(event.slot.index(), &event.identify(&bound[event.slot]))?
                    .unwrap_or(0),
            );
        }
        let end = match (side, self.begun.get()) {
            (Side::Before, Some(begun)) => begun,
            _ => i64::MAX,
        };
        let latest = |fact: &Tracked, identity: &Identity, end, is_present| {
            history.latest_change(
                fact.slot.index(),
                identity,
                first.saturating_add(1)..end,
                is_present,
            )
        };
        let changes = plan
            .facts
            .iter()
            .map(|fact| latest(fact, &fact.identify(&bound[fact.slot]), end, true));
        let mut changes = changes.collect::<Result<Vec<_>>>()?;
        let mut rows = bound.to_vec();
        // Undo the changes, latest first, and test each earlier state.
        while let Some(epoch) = changes.iter().flatten().map(|change| change.epoch).max() {
            for (fact, change) in plan.facts.iter().zip(&mut changes) {
                let Some(undone) = change.take_if(|change| change.epoch == epoch) else { continue };
                let Some(EarlierFact { values: earlier, rowid }) = undone.earlier else {
                    return Ok(false);
                };
                if earlier.width() != 1 + fact.read.len() {
                    return Err(Error::refused(format!(
                        "the history of rule {} is damaged: activate the rule afresh",
                        plan.rule
                    )));
                }
                rows[fact.slot] = fact.expand(&earlier);
                if let Scalar::Blob(key) = earlier.get(0) {
                    *change = latest(fact, &Identity { key: key.to_vec(), rowid }, epoch, false)?;
                }
            }
            if !Expr::all_hold(&plan.conjuncts, &mut RowEnv(&net.cx.sqlite, &rows))? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
