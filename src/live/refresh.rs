//! Takes commits and the passing of time through to the results.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::Id;
use super::edits::Edits;
use super::list::Movement;
use super::owner::{Cause, Delivery, Outcome};
use super::plan::is_passing;
use super::query::Upkeep;
use super::registry::{Host, Input, Registry};
use crate::callback::contain;
use crate::error::Result;
use crate::feed::{Changes, TableChanges};
use crate::network::OutputChange;
use crate::syntax::ast::Micros;
use crate::syntax::quote;
use crate::time::Instant;
use crate::value::Sign;

const SECOND: Micros = 1_000_000;

/// What the results follow from, besides the main database's rows.
#[derive(Default)]
pub struct Seen {
    /// The network's earliest.
    pub deadline: Option<Instant>,
    /// For the queries that are run each second.
    time: Option<Time>,
    /// For those that any commit may change.
    commits: Option<Commits>,
}

#[derive(Clone, Copy, PartialEq)]
struct Time {
    second: Micros,
    manual: Option<Instant>,
}

#[derive(PartialEq)]
struct Commits {
    own: u64,
    main: u32,
    attached: Vec<Option<i64>>,
}

/// What a refresh has made of one query.
struct Update {
    id: Id,
    edits: Result<Edits>,
}

impl Registry {
    pub fn is_behind(&self) -> bool {
        let Self { engine, stale, seen, .. } = self;
        let feed = &engine.capture().feed;
        !stale.is_empty()
            || !feed.is_current(&engine.sqlite)
            || self.meaning.is_none_or(|meaning| meaning.epoch != engine.catalog_epoch())
            || seen.commits.as_ref().is_some_and(|commits| commits.own != feed.commits())
    }

    pub fn has_attached_news(&self) -> Result<bool> {
        let Some(commits) = &self.seen.commits else { return Ok(false) };
        Ok(commits.attached != self.attached_versions()?)
    }

    pub fn next_deadline(&self) -> Option<Duration> {
        /// The step in which the system clock is read.
        const MILLISECOND: Micros = 1000;
        let clock = &self.engine.cx.clock;
        let deadline = self.seen.deadline.filter(|_| !self.timed.is_empty() && !clock.manual.get());
        let second = self
            .seen
            .time
            .filter(|_| !self.polled.is_empty())
            .map(|time| (time.second + 1) * SECOND);
        let next = deadline
            .map(|deadline| deadline.micros().saturating_add(MILLISECOND))
            .into_iter()
            .chain(second)
            .min()?;
        Some(Duration::from_micros(
            next.saturating_sub(clock.system().micros()).max(0).unsigned_abs(),
        ))
    }

    /// Shows every query's new result, and gives what their callbacks are to hear.
    pub fn refresh(&mut self, host: &Host<'_>) -> Result<Vec<Delivery>> {
        let engine = Rc::clone(&self.engine);
        let (sqlite, feed) = (&engine.sqlite, &engine.capture().feed);
        let mut updates = Vec::new();
        let outcome = sqlite.reading(|| {
            let version = sqlite.data_version();
            let outcome =
                self.advance(host, &mut updates).and_then(|()| self.read_stale(host, &mut updates));
            // A function that some query calls has written.
            if sqlite.data_version() != version {
                feed.lose_track();
            }
            outcome
        });
        if let Err(error) = outcome {
            self.stale.extend(updates.iter().map(|update| (update.id, Cause::Failure)));
            return Err(error);
        }
        updates.sort_by_key(|update| update.id);
        Ok(updates.into_iter().filter_map(|update| self.show(update)).collect())
    }

    /// Brings the network up to the state of the file, and finds the queries that are stale.
    fn advance(&mut self, host: &Host<'_>, updates: &mut Vec<Update>) -> Result<()> {
        let reads_time = !self.timed.is_empty() || !self.polled.is_empty();
        let now = reads_time.then(host.now).transpose()?;
        self.follow_meaning(host)?;
        let commits = self.commits()?;
        if std::mem::replace(&mut self.seen.commits, commits) != self.seen.commits {
            let plans = self.unfiltered.iter().copied().filter(|plan| self.reads_anything(*plan));
            plans
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|plan| self.doubt_plan(plan, Cause::Change));
        }
        let time = now.map(|now| self.time(now));
        if std::mem::replace(&mut self.seen.time, time) != time {
            self.stale.extend(self.polled.iter().map(|id| (*id, Cause::Time)));
        }
        let feed = &self.engine.capture().feed;
        feed.catch_up(&self.engine.sqlite);
        let now = now.filter(|_| !self.timed.is_empty()).unwrap_or(self.cx.clock.get());
        match feed.take_pending().changes().filter(|_| now >= self.cx.clock.get()) {
            Some(changes) => {
                self.record(&changes);
                self.cx.clock.set(now);
                self.step(updates);
            }
            None => {
                self.has_had_gap = true;
                self.network.drop_caches();
                self.set_clock(now);
                for id in self.queries.keys() {
                    self.stale.entry(*id).or_insert(Cause::Gap);
                }
            }
        }
        Ok(())
    }

    fn record(&mut self, changes: &Changes) {
        let mut unrecorded = Vec::new();
        for (key, changes) in changes {
            let Some(Input { table, reader }) = self.inputs.get_mut(key) else { continue };
            let is_recorded = match changes {
                TableChanges::Recorded(images) => {
                    self.network.record_images(table, images, reader).is_some()
                }
                TableChanges::Unrecorded => false,
            };
            if !is_recorded {
                self.network.drop_caches_of(|id| id == table.id);
                unrecorded.push(*key);
                self.has_had_gap = true;
            }
        }
        let reads = |plan: &Id, key| {
            self.plans[plan]
                .analysis
                .as_ref()
                .is_some_and(|it| it.dependencies.tables.contains(key))
        };
        let mut doubted = Vec::new();
        for key in &unrecorded {
            doubted.extend(
                self.plans
                    .keys()
                    .filter(|plan| reads(plan, key))
                    .map(|plan| (*plan, Cause::Unrecorded)),
            );
        }
        let unfiltered =
            self.unfiltered.iter().filter(|plan| changes.keys().any(|key| reads(plan, key)));
        doubted.extend(unfiltered.map(|plan| (*plan, Cause::Change)));
        doubted.into_iter().for_each(|(plan, cause)| self.doubt_plan(plan, cause));
    }

    fn step(&mut self, updates: &mut Vec<Update>) {
        let mut reached = Vec::new();
        if contain(|| self.network.step_live(&mut |id, changes| reached.push((id, changes))))
            .is_err()
        {
            return self.start_afresh(Cause::Failure);
        }
        for (id, changes) in reached {
            match (self.filters.get_mut(&id), changes) {
                (Some(_), Ok(changes)) => self.pass_through(id, &changes, updates),
                (Some(filter), Err(_)) => {
                    let plan = filter.plan;
                    self.doubt_plan(plan, Cause::Failure);
                }
                (None, _) if self.stale.contains_key(&id) => {}
                (None, changes) => match changes.ok().and_then(|changes| self.follow(id, &changes))
                {
                    Some(edits) => updates.push(Update { id, edits: Ok(edits) }),
                    None => _ = self.stale.insert(id, Cause::Failure),
                },
            }
        }
    }

    /// Takes a filter's changes to the queries that they concern.
    fn pass_through(&mut self, filter: Id, changes: &[OutputChange], updates: &mut Vec<Update>) {
        /// A list that more rows than this leave or enter is run again.
        const MOST_MOVEMENTS: usize = 16;
        let Some(node) = self.filters.get_mut(&filter) else { return };
        let mut lists = BTreeMap::<Id, Vec<Movement>>::new();
        for OutputChange { old, new } in changes {
            for (row, sign) in [(old, Sign::Minus), (new, Sign::Plus)] {
                let Some(row) = row else { continue };
                let movement = node.list().map(|list| Movement { row: list.row(row), sign });
                node.offer(&self.cx, row, |query, is_certain| {
                    if let Some(movement) = movement.as_ref().filter(|_| is_certain)
                        && let known = lists.entry(query).or_default()
                        && known.len() < MOST_MOVEMENTS
                    {
                        known.push(movement.clone());
                    } else {
                        self.stale.entry(query).or_insert(Cause::Change);
                    }
                });
            }
        }
        for (id, movements) in lists {
            match self.edit_list(id, filter, &movements) {
                Some(edits) => updates.push(Update { id, edits: Ok(edits) }),
                None => _ = self.stale.entry(id).or_insert(Cause::Change),
            }
        }
    }

    fn edit_list(&mut self, id: Id, filter: Id, movements: &[Movement]) -> Option<Edits> {
        let query = self.queries.get(&id).filter(|it| !it.says_now && !it.has_own_ties)?;
        let analysis = self.plans[&query.plan].analysis.as_ref()?;
        let result = analysis.result.as_ref().filter(|it| !it.reads_time)?;
        let filter = &self.filters[&filter];
        let list = filter.list().filter(|_| analysis.obstacle.is_none())?;
        if self.stale.contains_key(&id) {
            return None;
        }
        let rows = query.shared.result().rows;
        let edits = list.follow(&rows, query.limit(result, &self.cx.sqlite)?, movements)?;
        self.cx.work.borrow_mut().live_edits += 1;
        if filter.has_horizon() {
            let mut rows = rows.to_vec();
            edits.apply(&mut rows);
            self.attach(id, &rows);
        }
        Some(edits)
    }

    fn follow(&mut self, id: Id, changes: &[OutputChange]) -> Option<Edits> {
        let query = self.queries.get_mut(&id)?;
        let Upkeep::Maintained(maintained) = &mut query.upkeep else { return None };
        maintained.ordered.follow(&query.shared.result().rows, changes, &maintained.order)
    }

    fn doubt_plan(&mut self, plan: Id, cause: Cause) {
        for id in &self.plans[&plan].queries {
            self.stale.entry(*id).or_insert(cause);
        }
    }

    fn read_stale(&mut self, host: &Host<'_>, updates: &mut Vec<Update>) -> Result<()> {
        // Such a query may have had edits worked out before it came to be doubted.
        updates.retain(|update| !self.stale.contains_key(&update.id));
        while let Some((&id, &cause)) = self.stale.first_key_value() {
            let edits = match self.read_whole(host, id, cause, true) {
                Ok(rows) => Ok(Edits::between(&self.queries[&id].shared.result().rows, &rows)),
                Err(error) if is_passing(&error) => return Err(error),
                Err(error) => Err(error),
            };
            updates.push(Update { id, edits });
            self.stale.remove(&id);
            self.note_first_sight(host, id)?;
        }
        self.seen.deadline =
            if self.timed.is_empty() { None } else { self.network.next_deadline()? };
        Ok(())
    }

    fn show(&self, Update { id, edits }: Update) -> Option<Delivery> {
        let query = &self.queries[&id];
        let resize = |Edits { removed, inserted }: &Edits| {
            let size = query.size.get().minus(removed.iter().map(|placed| &placed.item));
            size.plus(inserted.iter().map(|placed| &placed.item), &self.cx.sqlite.byte_limit)
        };
        let edits =
            edits.and_then(|edits| resize(&edits).map(|size| query.size.set(size)).and(Ok(edits)));
        let outcome = match edits {
            Ok(mut edits) => {
                let result = &mut query.shared.shown.lock().result;
                let former_columns = std::mem::replace(
                    &mut result.columns,
                    Arc::clone(&self.plans[&query.plan].columns),
                );
                // A binding's row objects have the names in them.
                if former_columns != result.columns {
                    edits = edits.replacing_all(&result.rows);
                }
                if edits.is_empty() {
                    return None;
                }
                edits.apply(Arc::make_mut(&mut result.rows));
                Ok(Outcome { result: result.clone(), former_columns, edits })
            }
            Err(error) => {
                query.shared.end();
                Err(error)
            }
        };
        Some(Delivery {
            shared: Arc::clone(&query.shared),
            callback: Rc::clone(&query.callback),
            outcome,
        })
    }

    /// Notes the time and the commits that a query has just seen, if it is the first to need them.
    pub(super) fn note_first_sight(&mut self, host: &Host<'_>, id: Id) -> Result<()> {
        if self.seen.time.is_none() && self.polled.contains(&id) {
            self.seen.time = Some(self.time((host.now)()?));
        }
        if self.seen.commits.is_none() && self.reads_anything(self.queries[&id].plan) {
            self.seen.commits = self.commits()?;
        }
        Ok(())
    }

    /// Moves the network's clock to the present, and says whether it could: not past a deadline.
    pub(super) fn keeps_time(&mut self, host: &Host<'_>) -> Result<bool> {
        if self.timed.is_empty() {
            return Ok(true);
        }
        let now = (host.now)()?;
        let is_quiet =
            self.stale.is_empty() && self.seen.deadline.is_none_or(|deadline| deadline >= now);
        if is_quiet {
            self.set_clock(now);
        }
        Ok(is_quiet)
    }

    /// With no tokens for the deadlines in between.
    pub(super) fn set_clock(&self, now: Instant) {
        self.cx.clock.set(now);
        self.network.set_clock(now);
    }

    fn time(&self, now: Instant) -> Time {
        let clock = &self.engine.cx.clock;
        Time {
            second: clock.system().micros().div_euclid(SECOND),
            manual: clock.manual.get().then_some(now),
        }
    }

    fn reads_anything(&self, plan: Id) -> bool {
        self.plans[&plan]
            .analysis
            .as_ref()
            .is_some_and(|analysis| analysis.dependencies.reads_anything)
    }

    /// `None` unless some query needs them.
    fn commits(&self) -> Result<Option<Commits>> {
        if !self.unfiltered.iter().any(|plan| self.reads_anything(*plan)) {
            return Ok(None);
        }
        let (own, main) = (self.engine.capture().feed.commits(), self.engine.sqlite.data_version());
        Ok(Some(Commits { own, main, attached: self.attached_versions()? }))
    }

    fn attached_versions(&self) -> Result<Vec<Option<i64>>> {
        let sqlite = &self.engine.sqlite;
        let names =
            sqlite.rows("select name from pragma_database_list where seq > 1", &[], |row| {
                Ok(row.column(0).to_text())
            })?;
        let version = |name: &String| {
            Ok(sqlite.sql(&format!("pragma {}.data_version", quote(name))).value(&[])?.as_integer())
        };
        names.iter().map(version).collect()
    }
}
