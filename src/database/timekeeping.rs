//! The passing of time: deadline by deadline, each instant a transition.

use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rusqlite::OptionalExtension;

use super::Database;
use super::unit::Unit;
use crate::cycle::Allowed;
use crate::error::{Error, Result};
use crate::limits::MAX_MICROS;
use crate::report::{Notice, TraceEvent};
use crate::sqlite::{Sqlite, create_reading_function};
use crate::syntax::ast::Micros;
use crate::time::{Clock, Instant, seconds};

pub enum ClockChoice {
    System,
    /// With no `start`, it starts where the clock stands.
    Manual {
        start: Option<Micros>,
    },
}

/// Adds `clock()`. Outside a transition it reads the file, which another connection may have changed.
pub fn register_clock(sqlite: &Sqlite, clock: &Rc<Clock>) -> Result<()> {
    let clock = Rc::clone(clock);
    create_reading_function(sqlite.connection(), "clock", move |connection| {
        let mut now = clock.get();
        if !clock.frozen.get() {
            let select = "select manual_clock, clock from main.ariel_state";
            let read = || {
                connection
                    .query_row(select, [], |row| Ok((row.get(0)?, Instant(row.get(1)?))))
                    .optional()
            };
            let exists = connection
                .prepare("select 1 from main.sqlite_schema where name = 'ariel_state'")?
                .exists([])?;
            let (manual, stored) =
                exists.then(read).transpose()?.flatten().unwrap_or((false, Instant(0)));
            now = if manual { stored } else { stored.max(clock.system()) };
        }
        Ok(seconds(now.micros()).view().to_value())
    })
}

impl Database {
    /// Catches up with the system clock: meets the deadlines that have passed, and deletes the
    /// events that have expired. Every write does so first; Ariel starts no thread to do it.
    ///
    /// # Errors
    /// If the database is busy. Or with the first deadline that failed: that instant is undone and
    /// passed over, the rest stand, and any further failures go to the listeners.
    pub fn tick(&self) -> Result<()> {
        self.require_idle()?;
        self.read_catalog_edits();
        if self.is_autocommit()
            && self
                .reading(|| Ok(self.next_work()?.is_none_or(|next| next >= self.cx.clock.now())))?
        {
            return Ok(());
        }
        let unit = self.begin()?;
        let now = self.cx.clock.now();
        self.move_clock(unit, now)
    }

    /// How long until [`Self::tick`] has work, so that an application can sleep until then. `None`
    /// if it never will, unless more is written, or if the clock is manual.
    ///
    /// # Errors
    /// If the database cannot be read.
    pub fn next_deadline(&self) -> Result<Option<Duration>> {
        /// The step in which the system clock is read.
        const MILLISECOND: Micros = 1000;
        self.require_idle()?;
        self.reading(|| {
            let wait = |next: Instant| {
                next.micros()
                    .saturating_add(MILLISECOND)
                    .saturating_sub(self.cx.clock.system().micros())
            };
            let next = if self.cx.clock.manual.get() { None } else { self.next_work()? };
            Ok(next.map(|next| Duration::from_micros(wait(next).max(0) as u64)))
        })
    }

    /// Has this connection read `source` instead of the system's time, as a test may want.
    pub fn set_clock_source(&self, source: impl Fn() -> SystemTime + Send + 'static) {
        *self.cx.clock.source.borrow_mut() = Box::new(source);
    }

    fn next_work(&self) -> Result<Option<Instant>> {
        Ok(self.next_rule_deadline(true)?.into_iter().chain(self.next_expiry()?).min())
    }

    /// The deadlines of deferred rules are known only while they have seen all there is.
    fn next_rule_deadline(&self, with_deferred: bool) -> Result<Option<Instant>> {
        self.plan_expiry();
        let deferred = if with_deferred && !self.has_deferred_work() {
            self.cycle.deferred.network.next_deadline()?
        } else {
            None
        };
        Ok(self.cycle.immediate.network.next_deadline()?.into_iter().chain(deferred).min())
    }

    /// Starts a unit once the system clock is caught up with. That is committed first, so that the
    /// write's failure cannot undo it. The clock is stored anyway if the write is `watched`: an
    /// event that arrives past its deadline must not meet it again.
    #[inline]
    pub(super) fn begin_in_time(&self, watched: impl FnOnce() -> Result<bool>) -> Result<Unit<'_>> {
        let unit = self.begin()?;
        if !self.is_timed() || self.cx.clock.manual.get() || self.cx.clock.frozen.get() {
            return Ok(unit);
        }
        self.catch_up(unit, watched()?)
    }

    /// Starts a unit that can be undone, for work that may wake rules.
    pub(super) fn begin_protected(&self) -> Result<Unit<'_>> {
        let mut unit = self.begin_in_time(|| Ok(true))?;
        unit.protect()?;
        Ok(unit)
    }

    fn catch_up<'a>(&'a self, unit: Unit<'a>, watched: bool) -> Result<Unit<'a>> {
        let now = self.cx.clock.now();
        let is_due = |next: Option<Instant>| next.is_some_and(|next| next < now);
        // If the transaction has given deferred rules nothing yet, each instant is settled by itself,
        // so that its failure cannot fail the caller's commit.
        let settles = !self.has_deferred_work() && !self.sqlite.has_foreign_key_violations();
        let meets_deadline = is_due(self.next_rule_deadline(settles)?);
        if meets_deadline || (watched && now > self.cx.clock.get()) || is_due(self.next_expiry()?) {
            let failures = self.pass_time(now, settles)?;
            let separate = meets_deadline || !failures.is_empty();
            failures.into_iter().for_each(|failure| self.report_time_failure(failure));
            if separate {
                unit.commit()?;
                return self.begin();
            }
        }
        Ok(unit)
    }

    /// Moves the clock and commits, then gives the first deadline that failed.
    fn move_clock(&self, unit: Unit<'_>, target: Instant) -> Result<()> {
        let mut failures = self.pass_time(target, unit.owns_transaction)?.into_iter();
        let first = failures.next();
        failures.for_each(|failure| self.report_time_failure(failure));
        unit.commit()?;
        first.map_or(Ok(()), Err)
    }

    fn report_time_failure(&self, failure: Error) {
        let failure = Arc::new(failure);
        self.cx.trace(|| TraceEvent::TimeFailure(Arc::clone(&failure)));
        self.session.notices.borrow_mut().push(Notice::TimeFailure(failure));
    }

    /// Meets every deadline before `target`, and gives the failures.
    fn pass_time(&self, target: Instant, settles: bool) -> Result<Vec<Error>> {
        let mut failures = Vec::new();
        if !self.is_timed() && !self.cx.clock.manual.get() {
            return Ok(failures);
        }
        while let Some(deadline) =
            self.next_rule_deadline(settles)?.filter(|deadline| *deadline < target)
        {
            let instant = deadline.just_after();
            let try_meet = |allowed| match self.meet(instant, allowed, settles) {
                Err(error) if error.is_transient() || self.is_autocommit() => Err(error),
                outcome => Ok(outcome.err()),
            };
            let Some(failure) = try_meet(Allowed::All)? else { continue };
            failures.push(failure);
            // Maintained tables must still follow the clock.
            if try_meet(Allowed::Maintenance)?.is_some() {
                self.sync()?;
                self.set_clock(instant)?;
                self.session.deferred_clock.set(Some(instant));
                self.cycle.networks().into_iter().for_each(|network| network.invalidate());
            }
        }
        if target > self.cx.clock.get() {
            let deferred_saw_all = settles && !self.has_deferred_work();
            self.set_clock(target)?;
            self.session
                .deferred_clock
                .update(|clock| if deferred_saw_all { Some(target) } else { clock });
        }
        failures.extend(self.expire()?);
        self.sync().map(|()| failures)
    }

    /// One instant's transition. If it `settles`, deferred rules and foreign keys have their say too.
    fn meet(&self, instant: Instant, allowed: Allowed, settles: bool) -> Result<()> {
        let mut unit = self.begin()?;
        unit.protect()?;
        self.store()?.set_clock(instant, self.cx.clock.manual.get())?;
        self.cx.clock.set(instant);
        self.run_rules(self.cx.capture.rows.get(), allowed)?;
        if settles {
            self.run_deferred_rules(allowed)?;
            self.sqlite.check_foreign_keys()?;
        }
        unit.commit()
    }

    /// Moves the clock over a stretch with no deadline in it.
    pub(super) fn set_clock(&self, reading: Instant) -> Result<()> {
        self.store()?.set_clock(reading, self.cx.clock.manual.get())?;
        self.cx.clock.set(reading);
        self.cycle.immediate.network.set_clock(reading);
        Ok(())
    }

    pub(super) fn advance_clock(&self, duration: Micros) -> Result<()> {
        let (unit, clock) = (self.begin()?, &self.cx.clock);
        if !clock.manual.get() {
            return Err(Error::refused(
                "only a manual clock can be advanced: \"set clock manual\" first",
            ));
        } else if clock.get().micros() + duration > MAX_MICROS {
            return Err(Error::value("the clock cannot go that far"));
        }
        self.move_clock(unit, Instant::at(clock.get().micros() + duration))
    }

    /// `set clock`.
    pub(super) fn choose_clock(&self, choice: ClockChoice) -> Result<()> {
        let (manual, at) = match choice {
            ClockChoice::System => (false, None),
            ClockChoice::Manual { start } => (true, start),
        };
        let (unit, clock) = (self.begin_in_time(|| Ok(true))?, &self.cx.clock);
        let target = at.map_or_else(|| clock.now(), Instant::at);
        let backwards = target.micros() < clock.get().micros();
        if backwards
            && self.cycle.networks().iter().any(|network| network.has_alarms())
            && self.has_events()?
        {
            return Err(Error::refused(
                "the clock cannot go backwards while there are events, as deadlines would be met twice",
            ));
        }
        self.begin_edition();
        self.store()?;
        clock.manual.set(manual);
        self.set_clock(if backwards || !self.is_timed() { target } else { clock.get() })?;
        if backwards {
            self.session.deferred_clock.set(Some(target));
            self.drop_caches();
        }
        if manual { self.move_clock(unit, target) } else { unit.commit() }
    }
}
