//! One write as a transition, and the running of rules after it.

use super::Database;
use super::analysis::Analysis;
use super::unit::{Phase, Unit};
use crate::cycle::{Allowed, stamp_appended};
use crate::error::{Error, ErrorKind, Result};
use crate::report::TraceEvent;

/// What a statement's writes mean for us.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reach {
    /// It writes nothing in the main database.
    Elsewhere,
    Unwatched,
    /// It may wake a rule.
    Watched,
    /// It edits our own tables.
    Catalog,
}

impl Database {
    /// Runs every statement in `body` as one transition: rules see their net changes when it
    /// returns, and all of it stands or falls together.
    ///
    /// ```
    /// # let db = ariel::Database::open_in_memory()?;
    /// db.execute_batch(
    ///     "create table account(id integer primary key, balance int);
    ///      insert into account values (1, 10);
    ///      define rule solvent if account.balance < 0 then abort;",
    /// )?;
    /// db.transition(|db| {
    ///     db.execute("update account set balance = balance - 15", [])?;
    ///     db.execute("update account set balance = balance + 20", [])
    /// })?;
    /// # Ok::<(), ariel::Error>(())
    /// ```
    ///
    /// # Errors
    /// If `body` fails, or a rule aborts or fails. Only data statements may run in `body`. If one
    /// fails after changing rows that rules watch, the transition fails even if `body` goes on.
    pub fn transition<T, E: From<Error>>(
        &self,
        body: impl FnOnce(&Self) -> Result<T, E>,
    ) -> Result<T, E> {
        self.require_idle()?;
        self.begin_statement();
        let unit = self.begin_protected()?;
        let rows = self.cx.capture.rows.get();
        self.session.phase.set(Phase::Collecting);
        let result = body(self)?;
        if self.session.phase.get() == Phase::Spoiled {
            return Err(Error::refused(
                "the transition is undone, as one of its statements failed half way",
            )
            .into());
        }
        self.conclude(unit, rows)?;
        Ok(result)
    }

    /// Runs a data statement and the rules that it wakes. Unless `atomic`, SQLite's own handling of
    /// a failure is enough.
    #[inline]
    pub(super) fn write<T>(
        &self,
        analysis: &Analysis,
        atomic: bool,
        run: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        // The answer is sure only once the rules are known to be current.
        let (reach, capture) = (|| analysis.reach(self), &self.cx.capture);
        let run = || {
            let result = run();
            self.sqlite.caller_wrote();
            capture.end_statement().and(result)
        };
        match self.session.phase.get() {
            Phase::Idle => self.notice_rollback()?,
            Phase::Collecting if reach()? < Reach::Catalog => {
                let watched = capture.rows_watched.get();
                let stamped = run().and_then(|result| stamp_appended(&self.cx).map(|()| result));
                return stamped.inspect_err(|_| {
                    if atomic || capture.rows_watched.get() != watched || self.is_autocommit() {
                        self.session.phase.set(Phase::Spoiled);
                    }
                });
            }
            Phase::Spoiled => {
                return Err(Error::refused(
                    "an earlier statement of this transition failed half way",
                ));
            }
            _ => self.require_idle()?,
        }
        match reach()? {
            Reach::Catalog => return self.edit_catalog(run),
            Reach::Elsewhere if !atomic => return run(),
            Reach::Unwatched if !atomic && self.known.is_current() && !self.is_timed() => {
                return run();
            }
            _ => {}
        }
        let mut unit = self.begin_in_time(|| Ok(reach()? >= Reach::Watched))?;
        if atomic || reach()? >= Reach::Watched {
            // Events are stamped, and their arrivals recorded, by writes that are not announced.
            let may_wait = !atomic && !unit.owns_transaction && !self.is_timed();
            unit.protect_appends(if may_wait { analysis.appends_to(self)? } else { None })?;
        }
        let (rows, watched) = (capture.rows.get(), capture.rows_watched.get());
        self.session.phase.set(Phase::Collecting);
        match run() {
            Ok(result) => self.conclude(unit, rows).map(|()| result),
            // No watched row changed, so what `or fail` leaves may stand.
            Err(error)
                if !atomic && capture.rows_watched.get() == watched && !self.is_autocommit() =>
            {
                drop(self.conclude(unit, rows));
                Err(error)
            }
            Err(error) => {
                unit.last_write.changes = 0;
                self.cx.trace(|| TraceEvent::Undone);
                Err(error)
            }
        }
    }

    /// Runs the rules on the caller's statements, and commits the unit.
    #[inline]
    fn conclude(&self, mut unit: Unit<'_>, rows_before: u64) -> Result<()> {
        let callers = self.sqlite.last_write();
        unit.last_write.changes = 0;
        if !self.cx.capture.written().is_empty() {
            self.run_rules(rows_before, Allowed::All)?;
        }
        self.session.phase.set(Phase::Idle);
        unit.commit_as(callers)
    }

    /// Runs the rules on what has changed since the count of rows was `rows_before`.
    #[inline]
    pub(super) fn run_rules(&self, rows_before: u64, allowed: Allowed) -> Result<()> {
        self.session.phase.set(Phase::Firing);
        let result = self.cycle.run(self, self.cx.capture.rows.get() - rows_before, allowed);
        self.session.phase.set(Phase::Idle);
        result.inspect_err(|_| self.cx.trace(|| TraceEvent::Undone))
    }

    pub(super) fn run_deferred_rules(&self, allowed: Allowed) -> Result<()> {
        if self.has_deferred_work() {
            self.session.phase.set(Phase::Firing);
            self.cycle
                .run_deferred(self, allowed)
                .inspect_err(|_| self.cx.trace(|| TraceEvent::Undone))?;
            self.session.phase.set(Phase::Idle);
            self.session.deferred_clock.set(Some(self.cx.clock.get()));
        }
        Ok(())
    }

    pub(super) fn has_deferred_work(&self) -> bool {
        self.cycle
            .deferred
            .network
            .set_clock(self.session.deferred_clock.get().unwrap_or(self.cx.clock.get()));
        self.cycle.has_deferred_work()
    }

    /// Wakes the rules that sleep, and runs the deferred ones.
    pub(super) fn prepare_to_commit(&self, unit: &mut Unit<'_>) -> Result<()> {
        if self.session.migration.borrow().is_some() || self.has_deferred_work() {
            unit.protect()?;
            self.end_migration()?;
            self.run_deferred_rules(Allowed::All)?;
        }
        Ok(())
    }

    /// Lets the caller write to the catalog, even a damaged one, so that it can be restored or mended.
    pub(super) fn edit_catalog<T>(&self, run: impl FnOnce() -> Result<T>) -> Result<T> {
        if !self.is_autocommit() {
            match self.begin() {
                Ok(unit) => unit.commit()?,
                Err(error) if matches!(error.kind(), ErrorKind::Catalog(_)) => {}
                Err(error) => return Err(error),
            }
        }
        self.begin_edition();
        self.known.catalog_edited.set(true);
        let result = run();
        if self.is_autocommit() {
            self.read_catalog_edits();
        }
        result
    }

    /// Forgets an interrupt that was meant for an earlier statement.
    #[inline]
    pub(super) fn begin_statement(&self) {
        if self.session.phase.get() == Phase::Idle {
            self.cx.interrupted.store(false, std::sync::atomic::Ordering::Relaxed);
        }
    }
}
