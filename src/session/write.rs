//! Carries out a write's strategy, and runs the rules after it.

use super::state::{Busy, Phase};
use super::strategy::{Reach, Standing, Strategy};
use super::txn::{Intent, StatementTxn};
use super::{Analysis, Session};
use crate::cycle::{Allowed, stamp_appended};
use crate::error::{Error, Result};
use crate::report::TraceEvent;
use crate::sqlite::UndoMethod;

/// A transition that the caller's writes are joining. Dropping it undoes them.
pub struct OpenTransition<'a> {
    collecting: Busy<'a>,
    txn: StatementTxn<'a>,
    rows_before: u64,
}

impl Session {
    /// Runs a data statement, or a block of them, and the rules that it wakes.
    #[inline]
    pub(super) fn write(
        &self,
        analysis: &Analysis,
        mut statement: impl FnMut() -> Result<u64>,
    ) -> Result<u64> {
        let mut run = || {
            let result = statement();
            self.sqlite().caller_wrote();
            result
        };
        self.authorize_write(analysis)?;
        if self.state.phase() != Phase::Idle {
            return self.join_transition(analysis, &mut run);
        }
        self.recover()?;
        let changes = match self.footprint(analysis)?.strategy(self.standing()) {
            Strategy::Bare if !self.engine.capture().feed.is_recording() => {
                self.hooks.run_unhooked(run)?
            }
            Strategy::Bare | Strategy::Unwatched => run()?,
            Strategy::Elsewhere => self.write_elsewhere(analysis, &mut run)?,
            Strategy::SyncFirst | Strategy::Transition => self.write_locked(analysis, &mut run)?,
        };
        self.recover()?;
        self.rules.note_filling(&analysis.effects(), &analysis.text, Some(changes));
        Ok(changes)
    }

    #[inline(always)]
    fn standing(&self) -> Standing {
        let time = &self.time;
        let is_in_time = || {
            !time.is_running()
                || (self.file.is_clock_sure() && time.is_quiet(self.engine.cx.clock.now()))
        };
        let may_retry = self.file.is_state_doubted() || self.is_retry_due();
        let has_work = may_retry || self.engine.capture().feed.awaits_transaction();
        if self.file.is_current() && !self.file.has_external_changes() && !has_work && is_in_time()
        {
            self.current_standing()
        } else {
            Standing::Unsure
        }
    }

    #[inline(always)]
    fn current_standing(&self) -> Standing {
        if self.engine.cx.takes_shortcuts() { Standing::Current } else { Standing::Traced }
    }

    fn write_elsewhere(
        &self,
        analysis: &Analysis,
        run: &mut dyn FnMut() -> Result<u64>,
    ) -> Result<u64> {
        self.prepare_query(analysis)?;
        let mut block = None;
        if self.footprint(analysis)?.is_block {
            block.insert(self.begin(Intent::Unlocked)?).make_undoable()?;
        }
        let Some(result) = self.hooks.outside_main(&mut *run) else {
            drop(block);
            self.reanalyse(analysis)?;
            return self.write_locked(analysis, run);
        };
        let changes = result?;
        if let Some(block) = block {
            block.commit_as(self.sqlite().last_write())?;
        }
        Ok(changes)
    }

    #[inline]
    fn write_locked(
        &self,
        analysis: &Analysis,
        run: &mut dyn FnMut() -> Result<u64>,
    ) -> Result<u64> {
        let capture = self.engine.capture();
        let mends = self.footprint(analysis)?.reach == Reach::Catalog;
        let mut txn = self.begin(if mends { Intent::Mend } else { Intent::WriteRows })?;
        if self.rules.may_await_rows() {
            self.footprint(analysis)?;
            if self.rules.needs_them_awake(&analysis.effects()) {
                self.wake_rules()?;
            }
        }
        // Only now are the rules known to be the file's.
        let footprint = self.installed_footprint(analysis)?;
        let strategy = footprint.strategy(self.current_standing());
        if footprint.is_block || strategy == Strategy::Transition {
            if self.engine.cx.takes_shortcuts() {
                txn.make_undoable_by(UndoMethod::RowLog)?;
            }
            txn.open_transition()?;
        }
        if footprint.edits_catalog {
            self.file.note_catalog_edit();
            self.engine.store().revise_for(&analysis.effects().written)?;
        }
        let before = capture.tally();
        let collecting = self.state.enter(Phase::Collecting);
        let is_bare = strategy == Strategy::Bare && !capture.feed.is_recording();
        let result = if is_bare { self.hooks.run_unhooked(run) } else { run() };
        let result = self.end_statement(analysis, result);
        drop(collecting);
        match result {
            Ok(changes) => self.conclude(txn, before.all).map(|()| changes),
            // No watched row changed, so what `or fail` leaves may stand.
            Err(error)
                if !footprint.is_block
                    && capture.tally().watched == before.watched
                    && !self.sqlite().is_autocommit() =>
            {
                // With nothing left, SQLite would roll its own transaction back, and hooks hear that.
                if txn.owns_transaction() && !self.sqlite().fail_kept_rows() {
                    txn.last_write.changes = 0;
                } else {
                    drop(self.conclude(txn, before.all));
                }
                Err(error)
            }
            Err(error) => {
                txn.last_write.changes = 0;
                self.engine.cx.trace(|| TraceEvent::Undone);
                Err(error)
            }
        }
    }

    /// Checks what one of the caller's writes has done, given how many rows it changed itself.
    #[inline]
    fn end_statement(&self, analysis: &Analysis, result: Result<u64>) -> Result<u64> {
        self.engine.capture().end_statement()?;
        let (rows, effects) = (result?, analysis.effects());
        if !effects.nested_reads.is_empty() {
            self.check_trigger_reads(&effects, rows)?;
        }
        Ok(rows)
    }

    /// Runs a write as part of the transition that is being collected.
    fn join_transition(
        &self,
        analysis: &Analysis,
        run: &mut dyn FnMut() -> Result<u64>,
    ) -> Result<u64> {
        if self.state.phase() == Phase::Spoiled {
            return Err(Error::refused("an earlier statement of this transition failed half way"));
        }
        if self.state.phase() == Phase::Firing || self.footprint(analysis)?.edits_catalog {
            self.state.require_idle()?;
        }
        let footprint = self.installed_footprint(analysis)?;
        let capture = self.engine.capture();
        let watched = capture.tally().watched;
        let result = run();
        let result = self
            .end_statement(analysis, result)
            .and_then(|changes| stamp_appended(&self.engine.cx).map(|()| changes));
        let left_traces = footprint.is_block
            || capture.tally().watched != watched
            || self.sqlite().is_autocommit();
        if result.is_err() && left_traces {
            self.state.spoil();
        }
        result
    }

    /// Runs the writes that `body` makes as one transition.
    pub fn transition<T, E: From<Error>>(
        &self,
        body: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        let transition = self.open_transition()?;
        let result = body()?;
        self.close_transition(transition)?;
        Ok(result)
    }

    /// Has the writes that follow join one transition.
    pub fn open_transition(&self) -> Result<OpenTransition<'_>> {
        self.forget_interrupt();
        self.state.require_idle()?;
        self.wake_rules()?;
        let mut txn = self.begin(Intent::WriteRows)?;
        txn.open_transition()?;
        let rows_before = self.engine.capture().tally().all;
        Ok(OpenTransition { collecting: self.state.enter(Phase::Collecting), txn, rows_before })
    }

    /// Runs the rules on it, and commits.
    pub fn close_transition(&self, transition: OpenTransition<'_>) -> Result<()> {
        if self.state.phase() == Phase::Spoiled {
            return Err(Error::refused(
                "the transition is undone, as one of its statements failed half way",
            ));
        }
        drop(transition.collecting);
        self.conclude(transition.txn, transition.rows_before)
    }

    /// Runs the rules on the caller's statements, and commits.
    #[inline]
    fn conclude(&self, mut txn: StatementTxn<'_>, rows_before: u64) -> Result<()> {
        let callers = self.sqlite().last_write();
        txn.last_write.changes = 0;
        if !self.engine.capture().written().is_empty() {
            self.run_rules(rows_before, Allowed::All)?;
        }
        self.test_moved_assertions(false)?;
        txn.commit_as(callers)
    }

    /// Runs the rules on what has changed since the count of rows was `rows_before`.
    #[inline]
    pub(super) fn run_rules(&self, rows_before: u64, allowed: Allowed) -> Result<()> {
        let _firing = self.state.enter(Phase::Firing);
        let rows = self.engine.capture().tally().all - rows_before;
        self.engine
            .cycle
            .run(self, rows, allowed)
            .inspect_err(|_| self.engine.cx.trace(|| TraceEvent::Undone))
    }

    pub(super) fn run_deferred_rules(&self, allowed: Allowed) -> Result<()> {
        if self.has_deferred_work() {
            let cx = &self.engine.cx;
            let _firing = self.state.enter(Phase::Firing);
            self.engine
                .cycle
                .run_deferred(self, allowed)
                .inspect_err(|_| cx.trace(|| TraceEvent::Undone))?;
            self.state.deferred_clock.set(Some(cx.clock.get()));
        }
        Ok(())
    }

    pub(super) fn has_deferred_work(&self) -> bool {
        let seen = self.state.deferred_clock.get().unwrap_or(self.engine.cx.clock.get());
        self.engine.cycle.deferred.network.set_clock(seen);
        self.engine.cycle.has_deferred_work()
    }
}
