//! One connection's live queries, their plans, and the network that they hang on.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};

use super::Id;
use super::dependencies::says_now;
use super::filter::FilterNode;
use super::owner::{Callback, Cause, Shared, Snapshot};
use super::plan::Plan;
use super::query::{Prospect, Query, Upkeep};
use super::refresh::Seen;
use super::size::Size;
use crate::catalog::{Schema, Table};
use crate::compile::{Reach, filters};
use crate::engine::{Engine, Epoch};
use crate::error::Result;
use crate::feed::TableKey;
use crate::network::{AlphaPolicy, Context, Feed, Network, RowReader};
use crate::plan::LiveResult;
use crate::report::Work;
use crate::sqlite::{Hooks, Prepared, SchemaStamp};
use crate::time::Instant;
use crate::transition::Capture;
use crate::value::{Row, Scalar};

/// With fewer queries of one text, running them all again costs less than joining to find which.
const MANY_QUERIES: usize = 16;

/// What live queries need of the session.
pub struct Host<'a> {
    pub hooks: &'a Hooks,
    /// What `clock()` reads now.
    pub now: &'a dyn Fn() -> Result<Instant>,
}

pub struct Request<'a> {
    pub sql: &'a str,
    pub statement: Prepared,
    /// One for each parameter.
    pub values: Row,
    pub callback: Callback,
}

/// All that decides what a query's text means, and how it is kept.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Meaning {
    schema: SchemaStamp,
    pub epoch: Epoch,
    policy: AlphaPolicy,
    authorizers: u64,
}

/// A table that the network reads.
pub(super) struct Input {
    pub table: Arc<Table>,
    pub reader: Option<RowReader>,
}

pub struct Registry {
    pub(super) engine: Rc<Engine>,
    /// Not the rules', so that neither can hold up or evict the other.
    pub(super) cx: Rc<Context>,
    pub(super) schema: Schema,
    pub(super) network: Network,
    pub(super) meaning: Option<Meaning>,
    pub(super) inputs: HashMap<TableKey, Input>,
    pub(super) plans: HashMap<Id, Plan>,
    by_text: HashMap<Arc<str>, Id>,
    pub(super) filters: HashMap<Id, FilterNode>,
    pub(super) queries: HashMap<Id, Query>,
    pub(super) stale: BTreeMap<Id, Cause>,
    /// The plans that the network cannot follow.
    pub(super) unfiltered: HashSet<Id>,
    /// The queries that have deadlines, and those that read the time in any other way.
    pub(super) timed: HashSet<Id>,
    pub(super) polled: HashSet<Id>,
    pub(super) seen: Seen,
    /// Whether a refresh has met a gap or an unrecorded table since this was last cleared.
    pub(super) has_had_gap: bool,
    ids: Id,
}

impl Registry {
    pub fn new(engine: Rc<Engine>) -> Self {
        let sqlite = &engine.sqlite;
        let capture = Rc::new(Capture::new(Rc::clone(&sqlite.byte_limit)));
        let mut cx = Context::new(Rc::clone(sqlite), capture, false);
        cx.interrupted = Arc::clone(&engine.cx.interrupted);
        let cx = Rc::new(cx);
        Self {
            schema: Schema::new(Rc::clone(sqlite), Rc::clone(&cx.capture.usages)),
            network: Network::new(Rc::clone(&cx), Feed::Live),
            cx,
            meaning: None,
            inputs: HashMap::new(),
            plans: HashMap::new(),
            by_text: HashMap::new(),
            filters: HashMap::new(),
            queries: HashMap::new(),
            stale: BTreeMap::new(),
            unfiltered: HashSet::new(),
            timed: HashSet::new(),
            polled: HashSet::new(),
            seen: Seen::default(),
            has_had_gap: false,
            ids: 0,
            engine,
        }
    }

    pub fn next_id(&mut self) -> Id {
        self.ids += 1;
        self.ids
    }

    pub fn is_empty(&self) -> bool {
        self.queries.is_empty()
    }

    pub fn work(&self) -> Work {
        Work { stored_bytes: self.cx.budget.used.get() as u64, ..*self.cx.work.borrow() }
    }

    /// Gives a query its first result. If that fails, the query must still be removed.
    pub fn open(
        &mut self,
        host: &Host<'_>,
        request: Request<'_>,
        shared: &Arc<Shared>,
    ) -> Result<()> {
        let (Request { sql, statement, values, callback }, id) = (request, shared.id);
        let is_first = self.is_empty();
        let plan = self.by_text.get(sql).copied().unwrap_or_else(|| {
            let (id, plan) = (self.next_id(), Plan::new(sql, statement));
            self.by_text.insert(Arc::clone(&plan.sql), id);
            self.plans.insert(id, plan);
            id
        });
        self.plans.get_mut(&plan).expect("it is listed").queries.insert(id);
        let texts = values
            .values()
            .filter_map(|value| if let Scalar::Text(text) = value { Some(text) } else { None });
        let says_now = says_now(sql, texts);
        let (upkeep, prospect) = (Upkeep::Detached, Prospect::Open);
        self.queries.insert(
            id,
            Query {
                plan,
                values,
                shared: Arc::clone(shared),
                callback,
                size: Cell::default(),
                upkeep,
                prospect,
                says_now,
                has_own_ties: false,
            },
        );

        let engine = Rc::clone(&self.engine);
        let (sqlite, feed) = (&engine.sqlite, &engine.capture().feed);
        sqlite.reading(|| {
            let is_committed = sqlite.is_autocommit() && !sqlite.holds_write_lock();
            self.follow_meaning(host)?;
            self.stale.remove(&id);
            if is_committed && is_first {
                feed.catch_up(sqlite);
                feed.take_pending();
            }
            let is_current = is_committed && feed.is_current(sqlite) && self.keeps_time(host)?;
            let rows = Arc::new(self.read_whole(host, id, Cause::Opened, is_current)?);
            self.queries[&id].size.set(Size::of(&*rows));
            shared.shown.lock().result =
                Snapshot { columns: Arc::clone(&self.plans[&plan].columns), rows };
            if !is_current {
                self.stale.insert(id, Cause::Change);
            } else if self.timed.contains(&id) {
                self.seen.deadline = self.network.next_deadline()?;
            }
            self.note_first_sight(host, id)
        })
    }

    /// Gives the callback, for the caller to drop.
    pub fn remove(&mut self, id: Id) -> Option<Callback> {
        let query = self.queries.remove(&id)?;
        self.stale.remove(&id);
        self.timed.remove(&id);
        self.polled.remove(&id);
        let plan = self.plans.get_mut(&query.plan)?;
        plan.queries.remove(&id);
        if plan.queries.is_empty() {
            self.by_text.remove(&plan.sql);
            self.unfiltered.remove(&query.plan);
            for filter in self.plans.remove(&query.plan)?.analysis.iter().flat_map(|it| &it.filters)
            {
                self.filters.remove(filter);
            }
        }
        if self.is_empty() {
            self.start_afresh(Cause::Schema);
            self.meaning = None;
        }
        Some(query.callback)
    }

    pub fn close_all(&self) {
        self.queries.values().for_each(|query| query.shared.close());
    }

    pub(super) fn meaning(&self, hooks: &Hooks) -> Result<Meaning> {
        Ok(Meaning {
            schema: self.engine.sqlite.schema_stamp()?,
            epoch: self.engine.catalog_epoch(),
            policy: self.engine.cx.policy.get(),
            authorizers: hooks.authorizers(),
        })
    }

    /// Starts afresh if the queries may have changed their meaning. A lock must be held.
    pub(super) fn follow_meaning(&mut self, host: &Host<'_>) -> Result<()> {
        let (own, rules) = (&self.cx, &self.engine.cx);
        own.policy.set(rules.policy.get());
        own.budget.limit.set(rules.budget.limit.get());
        own.row_limit.set(rules.row_limit.get());
        let meaning = self.meaning(host.hooks)?;
        if self.meaning.replace(meaning) != Some(meaning) {
            self.start_afresh(Cause::Schema);
        }
        Ok(())
    }

    /// Forgets the network and the tables, and makes every query stale.
    pub(super) fn start_afresh(&mut self, cause: Cause) {
        for (id, query) in &mut self.queries {
            query.upkeep = Upkeep::Detached;
            if cause == Cause::Schema {
                query.prospect = Prospect::Open;
            }
            self.stale.insert(*id, cause);
        }
        self.plans.values_mut().for_each(|plan| plan.analysis = None);
        self.filters.clear();
        self.unfiltered.clear();
        self.timed.clear();
        self.polled.clear();
        self.inputs.clear();
        self.seen = Seen::default();
        self.network = Network::new(Rc::clone(&self.cx), Feed::Live);
        self.cx.capture.end_transition();
        self.schema.forget_all();
    }

    /// Makes sure that a plan is analysed, and has the filters that its number of queries calls for.
    pub(super) fn analyse(&mut self, host: &Host<'_>, id: Id) -> Result<()> {
        let plan = self.plans.get_mut(&id).expect("it is listed");
        let joins = match self.cx.policy.get() {
            AlphaPolicy::Auto => plan.queries.len() >= MANY_QUERIES,
            policy => policy == AlphaPolicy::Virtual,
        };
        let reach = if joins { Reach::Joins } else { Reach::Selections };
        let mut analysis = match plan.analysis.take() {
            Some(analysis) => analysis,
            None => crate::callback::contain(|| plan.analyse(&self.schema, host.hooks))?,
        };
        let mut displaced = Vec::new();
        if analysis.reach != Some(reach) && analysis.reach != Some(Reach::Joins) {
            let is_first = analysis.reach.replace(reach).is_none();
            displaced.extend(plan.queries.iter().copied());
            analysis.filters.drain(..).for_each(|filter| drop(self.filters.remove(&filter)));
            match &analysis.result {
                None => _ = self.unfiltered.insert(id),
                Some(result) => {
                    self.want(result);
                    for filter in filters(result, reach) {
                        if is_first && filter.list.is_some() && analysis.obstacle.is_none() {
                            let list = "it is a sorted list, so most changes need no run";
                            analysis.upkeep = format!("{}\n{list}", analysis.upkeep).into();
                        }
                        let own = self.next_id();
                        self.filters.insert(own, FilterNode::new(&self.network, filter, own, id));
                        analysis.filters.push(own);
                    }
                }
            }
        }
        self.plans.get_mut(&id).expect("it is listed").analysis = Some(analysis);
        for id in displaced {
            let query = self.queries.get_mut(&id).expect("it is open");
            if matches!(query.upkeep, Upkeep::Filtered { .. }) {
                query.upkeep = Upkeep::Detached;
                // With no rows it has no horizon, until it is next run.
                let rows =
                    if self.stale.is_empty() { query.shared.result().rows } else { Arc::default() };
                self.attach(id, &rows);
            }
        }
        Ok(())
    }

    /// Has the network's rows, and the feed's, hold what a plan reads.
    pub(super) fn want(&mut self, result: &LiveResult) {
        self.network.hold_columns(&result.reads);
        for table in result.query.tables() {
            let (key, usage) = (TableKey::of(table.name.as_bytes()), self.schema.usage(table));
            self.inputs
                .entry(key)
                .or_insert_with(|| Input { table: Arc::clone(table), reader: None });
            let columns = (0..table.columns.len()).filter(|column| usage.reads(*column));
            self.engine.capture().feed.want(key, columns);
        }
    }
}
