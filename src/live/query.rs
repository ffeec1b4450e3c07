//! One live query, and how its whole result is worked out.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use super::Id;
use super::edits::keep_order;
use super::filter::{End, Member, filled};
use super::ordered::{Ordered, Ranked, agrees, choose, differs_in_ties};
use super::owner::{Callback, Cause, Shared};
use super::plan::{Plan, is_passing};
use super::registry::{Host, Registry};
use super::size::Size;
use crate::callback::contain;
use crate::compile::compile_live;
use crate::error::Result;
use crate::expr::RowEnv;
use crate::network::{AlphaPolicy, LiveNode, Network};
use crate::plan::{Extent, LiveResult};
use crate::sqlite::Sqlite;
use crate::value::{Datum, ResultRow, Row, Sorting};

/// A query that takes SQLite more instructions than this, some 50 µs, is kept by the network.
const COSTLY_STEPS: u64 = 5000;

pub struct Query {
    pub plan: Id,
    pub values: Row,
    pub shared: Arc<Shared>,
    pub callback: Callback,
    /// That of the result which is shown.
    pub size: Cell<Size>,
    pub upkeep: Upkeep,
    pub prospect: Prospect,
    /// Whether a value may tell a function to read the time.
    pub says_now: bool,
    /// Whether its result breaks a tie otherwise than SQLite now does.
    pub has_own_ties: bool,
}

pub enum Upkeep {
    /// It is stale.
    Detached,
    Filtered {
        _members: Vec<Rc<Member>>,
        end: Option<Datum>,
    },
    Maintained(Box<Maintained>),
}

pub struct Maintained {
    node: Rc<LiveNode>,
    pub order: Vec<Sorting>,
    pub ordered: Ordered,
}

/// Whether the network may take over a query's rows.
#[derive(Clone, Copy, PartialEq)]
pub enum Prospect {
    Open,
    /// It breaks a tie at the limit differently, which must not show as a change by itself.
    WithNextChange,
    /// It has failed, or has given other rows than SQLite, as where the query leaves them open.
    Barred,
}

impl Query {
    /// The most rows that its result can have. `None` if only SQLite can tell.
    pub fn limit(&self, result: &LiveResult, sqlite: &Sqlite) -> Option<usize> {
        let Some(limit) = result.cut.as_ref().and_then(|cut| cut.limit.as_ref()) else {
            return Some(usize::MAX);
        };
        let limit = match filled(limit, &self.values).eval(&mut RowEnv(sqlite, &[])).ok()? {
            Datum::Integer(limit) => limit,
            // JavaScript binds every number so.
            Datum::Real(limit) if limit.fract() == 0.0 => limit as i64,
            _ => return None,
        };
        Some(limit.try_into().unwrap_or(usize::MAX))
    }
}

fn sorted_rows(net: &Network, node: &LiveNode, order: &[Sorting]) -> Result<Vec<Ranked>> {
    let mut rows: Vec<_> =
        contain(|| node.rows(net))?.iter().map(|row| Ranked::new(row, order)).collect();
    rows.sort_by(|a, b| a.key.cmp(&b.key));
    Ok(rows)
}

/// `None` for an error that is the network's own.
fn unless_failed<T>(outcome: Result<T>) -> Result<Option<T>> {
    outcome.map(Some).or_else(|error| if is_passing(&error) { Err(error) } else { Ok(None) })
}

impl Registry {
    /// Works out a query's result whole, and attaches it to the network. If that is not `current`,
    /// the query is only run.
    pub(super) fn read_whole(
        &mut self,
        host: &Host<'_>,
        id: Id,
        cause: Cause,
        is_current: bool,
    ) -> Result<Vec<ResultRow>> {
        self.cx.work.borrow_mut().live_runs += 1;
        let query = self.queries.get_mut(&id).expect("it is open");
        let earlier = query.shared.result().rows;
        query.shared.shown.lock().cause = cause;
        if let Upkeep::Maintained(maintained) = &mut query.upkeep {
            if let Some(sorted) =
                unless_failed(sorted_rows(&self.network, &maintained.node, &maintained.order))?
            {
                let (ordered, rows) = Ordered::new(&earlier, &sorted);
                maintained.ordered = ordered;
                return Ok(rows);
            }
            (query.upkeep, query.prospect) = (Upkeep::Detached, Prospect::Barred);
        }
        let plan_id = query.plan;
        let plan = self.plans.get_mut(&plan_id).expect("a query has its plan");
        let mut run = contain(|| plan.run(host.hooks, &query.values, &self.cx.sqlite.byte_limit))?;
        self.analyse(host, plan_id)?;
        let (plan, query) = (&self.plans[&plan_id], &self.queries[&id]);
        if !plan.is_ordered() {
            keep_order(&earlier, &mut run.rows);
        }
        // Taking over scans the rows. At the opening that must not cost far more than the run has.
        let cost = if cause == Cause::Opened { run.steps } else { run.cost };
        if is_current && self.should_take_over(plan, query, cost) {
            let earlier = if cause == Cause::Opened { &run.rows } else { &*earlier };
            let is_news = cause == Cause::Opened || run.rows != *earlier;
            if let Some(rows) = self.take_over(host, id, earlier, &run.rows, is_news)? {
                return Ok(rows);
            }
        }
        // SQLite breaks ties by its plan, and by columns that the result does not follow.
        let may_be_unchanged = !matches!(cause, Cause::Opened | Cause::Change);
        let may_move = (may_be_unchanged || self.queries[&id].has_own_ties) && run.rows != *earlier;
        let kept = if may_move { self.keep_ties(id, &earlier, &run.rows)? } else { None };
        let kept = kept.filter(|kept| *kept != run.rows);
        self.queries.get_mut(&id).expect("it is open").has_own_ties = kept.is_some();
        let rows = kept.unwrap_or(run.rows);
        self.attach(id, &rows);
        Ok(rows)
    }

    /// A query's plan with its values, if the network can give the very rows that SQLite would.
    fn compile(&self, id: Id, extent: Extent) -> Result<Option<LiveResult>> {
        let Query { plan, values, says_now, .. } = &self.queries[&id];
        let Plan { select: Some(select), analysis: Some(analysis), .. } = &self.plans[plan] else {
            return Ok(None);
        };
        if analysis.obstacle.is_some() || *says_now {
            return Ok(None);
        }
        let compiled = unless_failed(compile_live(&self.schema, select, Some(values), extent))?;
        Ok(compiled.filter(|result| result.obstacle.is_none()))
    }

    /// The answer closest to the `earlier` one, if the network allows that which SQLite has given.
    fn keep_ties(
        &mut self,
        id: Id,
        earlier: &[ResultRow],
        given: &[ResultRow],
    ) -> Result<Option<Vec<ResultRow>>> {
        let compiled = self.compile(id, Extent::Candidates)?;
        let Some(result) = compiled.filter(|result| !result.query.is_timed()) else {
            return Ok(None);
        };
        self.want(&result);
        let node = LiveNode::new(&self.network, &result.query, id);
        let sorted = unless_failed(sorted_rows(&self.network, &node, &result.order))?;
        let offset = result.cut.map_or(0, |cut| cut.offset as usize);
        let places = || offset..offset.saturating_add(given.len());
        let sorted = sorted.filter(|sorted| choose(places(), given, sorted) == given);
        Ok(sorted.map(|sorted| choose(places(), earlier, &sorted)))
    }

    fn should_take_over(&self, plan: &Plan, query: &Query, cost: u64) -> bool {
        let Some(analysis) = &plan.analysis else { return false };
        let is_worthwhile = match self.cx.policy.get() {
            AlphaPolicy::Auto => cost > COSTLY_STEPS,
            policy => policy == AlphaPolicy::Stored,
        };
        query.prospect != Prospect::Barred && (is_worthwhile || analysis.is_timed)
    }

    /// Has the network keep a query's rows, if it gives those that SQLite has just given.
    fn take_over(
        &mut self,
        host: &Host<'_>,
        id: Id,
        earlier: &[ResultRow],
        given: &[ResultRow],
        is_news: bool,
    ) -> Result<Option<Vec<ResultRow>>> {
        if self.queries[&id].prospect == Prospect::WithNextChange && !is_news {
            return Ok(None);
        }
        let mut prospect = Prospect::Barred;
        if let Some(result) = self.compile(id, Extent::Result)? {
            let is_timed = result.query.is_timed();
            if is_timed && self.timed.is_empty() {
                self.set_clock((host.now)()?);
            }
            self.want(&result);
            let node = LiveNode::new(&self.network, &result.query, id);
            if let Some(sorted) = unless_failed(sorted_rows(&self.network, &node, &result.order))? {
                let may_tie = || result.cut.is_some() && differs_in_ties(given, &sorted);
                // SQLite has read the clock a little later.
                if is_timed
                    || agrees(given, &sorted)
                    || (may_tie() && (is_news || agrees(earlier, &sorted)))
                {
                    let (ordered, rows) = Ordered::new(earlier, &sorted);
                    self.maintain(id, Maintained { node, order: result.order, ordered }, is_timed);
                    return Ok(Some(rows));
                } else if may_tie() {
                    prospect = Prospect::WithNextChange;
                }
            }
        }
        self.queries.get_mut(&id).expect("it is open").prospect = prospect;
        Ok(None)
    }

    fn maintain(&mut self, id: Id, maintained: Maintained, is_timed: bool) {
        let query = self.queries.get_mut(&id).expect("it is open");
        let deadlines = if is_timed { ", and from its deadlines" } else { "" };
        query.shared.shown.lock().upkeep =
            format!("kept up from the changed rows{deadlines}").into();
        query.upkeep = Upkeep::Maintained(Box::new(maintained));
        self.polled.remove(&id);
        if is_timed {
            self.timed.insert(id);
        }
    }

    /// Enters a query that has these rows in its plan's filters, unless it is there as it should be.
    pub(super) fn attach(&mut self, id: Id, rows: &[ResultRow]) {
        let query = self.queries.get_mut(&id).expect("it is open");
        let Some(analysis) = &self.plans[&query.plan].analysis else { return };
        let sqlite = &self.cx.sqlite;
        let has_horizon = analysis.filters.iter().any(|filter| self.filters[filter].has_horizon());
        let result = analysis.result.as_ref().filter(|_| has_horizon);
        let end = result.and_then(|result| {
            let is_full = query.limit(result, sqlite)? == rows.len();
            let term = rows.last().filter(|_| is_full)?.get(result.leading_column?);
            (!term.is_null()).then(|| term.owned())
        });
        if matches!(&query.upkeep, Upkeep::Filtered { end: known, .. } if *known == end) {
            return;
        }
        let mut members = Vec::new();
        let sorted_end =
            end.as_ref().zip(result).map(|(term, result)| End { term, sorting: &result.order[0] });
        for filter in &analysis.filters {
            let filter = self.filters.get_mut(filter).expect("a plan has its filters");
            members.extend(filter.admit(sqlite, id, &query.values, sorted_end.as_ref()));
        }
        query.upkeep = Upkeep::Filtered { _members: members, end };
        let mut upkeep = Arc::clone(&analysis.upkeep);
        self.timed.remove(&id);
        if analysis.is_timed || analysis.dependencies.reads_time || query.says_now {
            self.polled.insert(id);
            upkeep = format!("{upkeep}\nit reads the time, so it is also run each second").into();
        }
        query.shared.shown.lock().upkeep = upkeep;
    }
}
