//! The passing of time: deadline by deadline, each instant a transition.

use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use super::Session;
use super::state::Phase;
use super::txn::{Intent, StatementTxn};
use super::waiting::{Failure, HeldBack};
use crate::catalog::{Occasion, Selection, Table};
use crate::cycle::{Allowed, Postponed};
use crate::error::{Error, Result};
use crate::limits::MAX_MICROS;
use crate::network::Network;
use crate::report::Notice;
use crate::sqlite::Sqlite;
use crate::syntax::ast::Micros;
use crate::syntax::quote;
use crate::time::Instant;
use crate::timekeeper::Deadlines;
use crate::transition::Writer;
use crate::value::Row;

pub enum ClockChoice {
    System,
    /// With no `start`, it starts where the clock stands.
    Manual {
        start: Option<Micros>,
    },
}

/// How far one passing of time has come.
struct Progress {
    /// Its first deadline.
    first: Instant,
    met: u64,
    /// How many it would meet in all, if no rule set another. It is counted once, as rules may delete rows.
    most: Option<u64>,
}

fn time_failure(error: Error) -> Failure {
    Failure { error, occasion: Occasion::Time }
}

impl Session {
    pub fn tick(&self) -> Result<()> {
        self.state.require_idle()?;
        let ticked = self.tick_rules();
        ticked.and(self.refresh_live().map(drop))
    }

    fn tick_rules(&self) -> Result<()> {
        self.file.read_catalog_edits();
        let clock = &self.engine.cx.clock;
        let is_idle = || {
            let is_behind = (self.file.has_external_changes()
                || self.engine.retry_at.get().is_some())
                && !self.sqlite().is_read_only()?;
            Ok(!is_behind && self.next_work()?.is_none_or(|next| next >= clock.now()))
        };
        if self.sqlite().is_autocommit() && self.reading(is_idle)? {
            return Ok(());
        }
        let txn = self.begin(Intent::Lock)?;
        self.move_clock(txn, clock.now())
    }

    /// How long until [`Self::tick`] has work.
    pub fn next_deadline(&self) -> Result<Option<Duration>> {
        Ok(self.next_rule_deadline()?.into_iter().chain(self.next_live_deadline()).min())
    }

    pub(super) fn next_rule_deadline(&self) -> Result<Option<Duration>> {
        /// The step in which the system clock is read.
        const MILLISECOND: Micros = 1000;
        self.state.require_idle()?;
        let clock = &self.engine.cx.clock;
        if self.reading(|| Ok(self.file.has_logged_changes()))? {
            return Ok(Some(Duration::ZERO));
        }
        let next = self.reading(|| {
            Ok(match clock.manual.get() {
                true => None,
                false => self.next_work()?.into_iter().chain(self.next_retry()).min(),
            })
        })?;
        Ok(next.map(|next| {
            let wait =
                next.micros().saturating_add(MILLISECOND).saturating_sub(clock.system().micros());
            Duration::from_micros(wait.max(0) as u64)
        }))
    }

    pub(super) fn next_work(&self) -> Result<Option<Instant>> {
        self.time.next_work(self.known_deadlines(Deadlines::All))
    }

    pub(super) fn known_deadlines(&self, wanted: Deadlines) -> Deadlines {
        if self.has_deferred_work() { Deadlines::Immediate } else { wanted }
    }

    /// Catches up with the system clock before a write. Deadlines are committed first, so that the
    /// write's failure cannot undo them.
    pub(super) fn meet_deadlines<'a>(&'a self, txn: StatementTxn<'a>) -> Result<StatementTxn<'a>> {
        let clock = &self.engine.cx.clock;
        let now = clock.now();
        let is_due = |next: Option<Instant>| next.is_some_and(|next| next < now);
        // If the transaction has given deferred rules nothing yet, they judge each instant by itself,
        // so that its failure cannot fail the caller's commit.
        let whose = match self.sqlite().has_foreign_key_violations() {
            true => Deadlines::Immediate,
            false => self.known_deadlines(Deadlines::All),
        };
        // Deferred rules may meet a deadline at the commit, which must find the clock stored.
        let is_hidden =
            whose == Deadlines::Immediate && self.engine.cycle.deferred.network.has_alarms();
        if self.time.is_quiet(now) || !(is_hidden || is_due(self.time.next_work(whose)?)) {
            self.deadline_failures().for_each(|failure| self.report(failure));
            self.time.move_clock(now);
            if whose == Deadlines::All {
                self.state.deferred_clock.set(Some(now));
            }
            return Ok(txn);
        }
        let meets_deadline = is_due(self.time.next_deadline(whose)?);
        let failures = self.pass_time(now, whose)?;
        if !meets_deadline && failures.is_empty() {
            return Ok(txn);
        }
        for failure in failures {
            self.report(failure);
        }
        txn.commit()?;
        self.begin(Intent::Lock)
    }

    /// Moves the clock and commits, then gives the first deadline that failed.
    fn move_clock(&self, txn: StatementTxn<'_>, target: Instant) -> Result<()> {
        let whose = if txn.owns_transaction() { Deadlines::All } else { Deadlines::Immediate };
        let mut failures = self.retry(Selection::All)?;
        failures.extend(self.pass_time(target, whose)?);
        if self.engine.retry_at.get().is_some() {
            self.schedule_retry()?;
        }
        let first = failures.iter().position(|failure| failure.occasion == Occasion::Time);
        let first = first.map(|index| Arc::new(failures.remove(index).error));
        if let Some(error) = &first {
            // The caller gets it in place of the listeners.
            self.store_notices(&[Notice::TimeFailure(Arc::clone(error))], || Ok(()))?;
        }
        for failure in failures {
            self.report(failure);
        }
        txn.commit()?;
        first.and_then(Arc::into_inner).map_or(Ok(()), Err)
    }

    fn deadline_failures(&self) -> impl Iterator<Item = Failure> {
        self.engine
            .cycle
            .networks()
            .into_iter()
            .filter_map(Network::take_deadline_failure)
            .map(time_failure)
    }

    /// Meets every deadline before `target`, and gives the failures.
    fn pass_time(&self, target: Instant, whose: Deadlines) -> Result<Vec<Failure>> {
        let mut failures = Vec::new();
        if !self.time.keeps_time() {
            return Ok(failures);
        }
        let mut progress = None;
        while let Some(deadline) = self.time.next_deadline(self.known_deadlines(whose))?
            && deadline < target
        {
            let progress = progress.get_or_insert(Progress { first: deadline, met: 0, most: None });
            progress.met += 1;
            let runaway = self.runaway(progress, deadline, target);
            let instant = if runaway.is_some() { target } else { deadline.just_after() };
            failures.extend(runaway.map(time_failure));
            // The clock, as it is stored, leaves the stretch to the rules that are set aside.
            let held = HeldBack { aside: self.time.absent_rules(), ..HeldBack::default() };
            let held = self.persevere(Occasion::Time, held, |_| self.meet(instant, whose))?;
            if held.postponed != Postponed::None {
                self.leave_refreshes(&held.aside, Occasion::Time)?;
                failures.extend(self.retry(Selection::Untried)?);
            }
        }
        if target > self.engine.cx.clock.get() {
            let deferred_saw_all = self.known_deadlines(whose) == Deadlines::All;
            self.set_clock(target)?;
            if deferred_saw_all {
                self.state.deferred_clock.set(Some(target));
            }
        }
        failures.extend(self.deadline_failures());
        failures.extend(self.expire(whose)?.into_iter().map(time_failure));
        self.sync()?;
        Ok(failures)
    }

    /// The error for rules that keep setting their own deadlines, so closely that there would be more
    /// before `target` than the row limit.
    fn runaway(&self, progress: &mut Progress, latest: Instant, target: Instant) -> Option<Error> {
        let Progress { first, met, .. } = *progress;
        let (cycle, cx) = (&self.engine.cycle, &self.engine.cx);
        if !met.is_multiple_of(cycle.runaway.depth_limit.get()) {
            return None;
        }
        let most = *progress.most.get_or_insert_with(|| {
            let tables = cycle.networks().into_iter().flat_map(Network::timed_tables);
            met + tables
                .map(|table| self.engine.schema.count_rows(&table).unwrap_or(0))
                .sum::<u64>()
        });
        let length = |end: Instant| (end.micros() - first.micros()) as f64;
        let expected = met as f64 * length(target) / length(latest).max(1.0);
        let limit = cx.row_limit.get();
        (met > most && expected > limit as f64).then(|| {
            let error = Error::limit(format!(
                "it keeps setting its own deadline, and would pass the limit of {limit} firings to catch \
                 up (\"set limit rows\" changes it). What is due now fires at once"
            ));
            cycle.runaway.latest_rule().iter().fold(error, |error, rule| error.in_rule(rule))
        })
    }

    /// One instant's transition. With deferred rules, foreign keys have their say too.
    fn meet(&self, instant: Instant, whose: Deadlines) -> Result<()> {
        let mut txn = self.begin(Intent::Lock)?;
        txn.open_transition()?;
        self.time.move_clock_to_deadline(instant)?;
        self.run_rules(self.engine.capture().tally().all, Allowed::All)?;
        if whose == Deadlines::All {
            self.run_deferred_rules(Allowed::All)?;
            self.sqlite().check_foreign_keys()?;
        }
        txn.commit()
    }

    /// Moves the clock over a stretch with no deadline in it, and stores it.
    pub(super) fn set_clock(&self, reading: Instant) -> Result<()> {
        self.file.require_catalog(&self.rules, &self.time)?;
        self.time.move_clock(reading);
        self.time.save_clock()
    }

    pub(super) fn advance_clock(&self, duration: Micros) -> Result<()> {
        let txn = self.begin(Intent::Lock)?;
        let clock = &self.engine.cx.clock;
        let target = clock.get().micros() + duration;
        if !clock.manual.get() {
            return Err(Error::refused(
                "only a manual clock can be advanced: \"set clock manual\" first",
            ));
        } else if target > MAX_MICROS {
            return Err(Error::value("the clock cannot go that far"));
        }
        self.move_clock(txn, Instant::at(target))
    }

    /// `set clock`.
    pub(super) fn choose_clock(&self, choice: ClockChoice) -> Result<()> {
        let txn = self.begin(Intent::Write)?;
        let clock = &self.engine.cx.clock;
        let has_alarms = self.engine.cycle.networks().iter().any(|network| network.has_alarms());
        // Deferred rules may have yet to see rows that are gone.
        let has_unseen_rows = self.engine.capture().log.borrow().has_unread();
        let may_go_back = !(has_alarms && (has_unseen_rows || self.time.has_events()?));
        let target = match choice {
            ClockChoice::Manual { start: Some(start) } => Instant::at(start),
            // A manual time in the future must not outlast its clock.
            ClockChoice::System if clock.manual.get() && may_go_back => {
                clock.get().min(clock.system())
            }
            _ => clock.now(),
        };
        let backwards = target.micros() < clock.get().micros();
        if backwards && !may_go_back {
            return Err(Error::refused(
                "the clock cannot go backwards while there are events or deadlines, as time would pass twice",
            ));
        }
        self.engine.change_catalog();
        self.file.require_catalog(&self.rules, &self.time)?;
        clock.manual.set(matches!(choice, ClockChoice::Manual { .. }));
        self.set_clock(if backwards || !self.time.has_deadlines() { target } else { clock.get() })?;
        if backwards {
            self.state.deferred_clock.set(Some(target));
            self.engine.drop_caches();
            self.engine.cx.state_store.discard_all()?;
        }
        if clock.manual.get() { self.move_clock(txn, target) } else { txn.commit() }
    }

    /// Deletes the rows that have expired, and gives the errors of those that something holds on to.
    fn expire(&self, whose: Deadlines) -> Result<Vec<Error>> {
        let mut failures = Vec::new();
        let whose = self.known_deadlines(whose);
        for expiry in self.time.expiries(self.known_deadlines(Deadlines::All))? {
            let now = self.engine.cx.clock.get();
            let rows = expiry.due(&self.engine)?;
            if rows.is_empty()
                || self.failure_of(self.delete_unseen(&expiry.table, &rows, whose))?.is_none()
            {
                continue;
            }
            for row in rows.chunks(1) {
                failures.extend(self.failure_of(self.delete_unseen(&expiry.table, row, whose))?);
            }
            expiry.pass_over(now);
        }
        Ok(failures)
    }

    /// Rules do see what foreign keys and triggers then do to other tables.
    fn delete_unseen(&self, table: &Arc<Table>, rows: &[Row], whose: Deadlines) -> Result<()> {
        let mut txn = self.begin(Intent::Lock)?;
        txn.open_transition()?;
        let sqlite = self.sqlite();
        let capture = self.engine.capture();
        let violated = sqlite.has_foreign_key_violations();
        let writer = capture.write_as(Writer::Expiry(table.id));
        delete_rows(sqlite, table, rows)?;
        drop(writer);
        capture.end_statement()?;
        if capture.watch(table).deferred_readers.get() > 0 {
            self.engine.cycle.deferred.network.invalidate();
        }
        let firing = self.state.enter(Phase::Firing);
        self.engine.cycle.run_expiry(self, table.id, rows.len() as u64)?;
        drop(firing);
        if whose == Deadlines::All {
            self.run_deferred_rules(Allowed::All)?;
        }
        if !violated {
            sqlite.check_foreign_keys()?;
        }
        txn.commit()
    }
}

/// Events mostly expire in the order in which they came, so one statement takes each run of rowids.
fn delete_rows(sqlite: &Sqlite, table: &Table, rows: &[Row]) -> Result<()> {
    let Some(rowid) = table.name_at(0).filter(|_| !table.without_rowid) else {
        let sql = sqlite.sql(&table.delete_sql());
        sqlite.keep_prepared(&sql);
        return rows
            .iter()
            .try_for_each(|row| sql.execute(&SmallVec::<[_; 2]>::from_iter(table.located(row))));
    };
    let sql = sqlite.sql(&format!(
        "delete from {} where {} between ?1 and ?2",
        table.qualified(),
        quote(rowid)
    ));
    sqlite.keep_prepared(&sql);
    let follows = |a: &Row, b: &Row| {
        a.get(0).as_integer().and_then(|rowid| rowid.checked_add(1)) == b.get(0).as_integer()
    };
    rows.chunk_by(follows)
        .try_for_each(|run| sql.execute(&[run[0].get(0), run[run.len() - 1].get(0)]))
}
