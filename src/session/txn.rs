//! A statement's own transaction, or its savepoint within the caller's.

use std::sync::atomic::Ordering;

use super::Session;
use super::state::{Owner, Phase};
use super::undo::Undo;
use crate::catalog::Selection;
use crate::engine::Epoch;
use crate::error::{Error, ErrorKind, Result};
use crate::sqlite::{LastWrite, UndoMethod};
use crate::transition::Open;

/// What some work needs before it starts.
#[derive(Clone, Copy, PartialEq)]
pub enum Intent {
    /// Nothing: it leaves the main database alone, or ends the caller's transaction.
    Unlocked,
    /// The current rules, and one state of the rows.
    Read,
    /// As `Read`, but no rule need be compiled.
    Glance,
    /// Those, under the write lock, once other programs are caught up with. It moves the clock itself, if at all.
    Lock,
    /// As `Lock`, but a damaged catalog is no obstacle, so that it can be restored or mended.
    Mend,
    /// As `Lock`, once every deadline that has passed is met.
    Write,
    /// As `Write`, but the rules that it may wake are left for it to compile.
    WriteRows,
}

/// Work that stands or falls together. Dropping it undoes it.
pub struct StatementTxn<'a> {
    session: &'a Session,
    /// `None` once it has ended.
    undo: Option<Undo>,
    /// Set while changes to watched rows are recorded.
    transition: Option<Open<'a>>,
    /// What to show the caller afterwards as its last write.
    pub last_write: LastWrite,
    total_changes: u64,
    /// What could give time new work, as it was at the start.
    event_changes: u64,
    catalog_epoch: Epoch,
    was_frozen: bool,
}

impl Session {
    #[inline]
    pub(super) fn begin(&self, intent: Intent) -> Result<StatementTxn<'_>> {
        self.state.require_idle()?;
        self.recover()?;
        let sqlite = self.sqlite();
        let owns_transaction = sqlite.is_autocommit();
        let txn = StatementTxn {
            session: self,
            undo: Some(if owns_transaction { Undo::Transaction } else { Undo::Nothing }),
            transition: None,
            last_write: sqlite.last_write(),
            total_changes: sqlite.total_changes(),
            event_changes: self.engine.capture().tally().events,
            catalog_epoch: self.engine.catalog_epoch(),
            was_frozen: self.engine.cx.clock.frozen.get(),
        };
        let locks =
            matches!(intent, Intent::Lock | Intent::Mend | Intent::Write | Intent::WriteRows);
        if owns_transaction {
            self.mark_start();
            // A reader that asks for the write lock is refused at once, with no wait.
            let immediate = locks && self.file.locks_all_cheaply();
            sqlite.execute(if immediate { "begin immediate" } else { "begin" }, &[])?;
        }
        match intent {
            Intent::Unlocked => return Ok(txn),
            Intent::Read | Intent::Glance => {
                sqlite.execute("select 1 from main.sqlite_schema limit 1", &[])?
            }
            _ if self.file.is_shared() => sqlite.lock_for_writing()?,
            _ => {}
        }
        match self.sync() {
            Err(error)
                if intent == Intent::Mend && matches!(error.kind(), ErrorKind::Catalog(_)) => {}
            synced => synced?,
        }
        if locks {
            self.engine.capture().feed.begin(sqlite, self.file.is_shared());
        }
        if self.file.has_external_changes()
            && !matches!(intent, Intent::Read | Intent::Glance | Intent::Mend)
        {
            self.catch_up()?;
        }
        if !matches!(intent, Intent::WriteRows | Intent::Glance) {
            self.install_all()?;
        }
        if !matches!(intent, Intent::Write | Intent::WriteRows) {
            return Ok(txn);
        }
        let txn = if self.is_retry_due() { self.retry_before_write(txn)? } else { txn };
        if self.time.is_running() { self.meet_deadlines(txn) } else { Ok(txn) }
    }

    /// It is committed first, so that the write's failure cannot undo it.
    #[cold]
    fn retry_before_write<'a>(&'a self, txn: StatementTxn<'a>) -> Result<StatementTxn<'a>> {
        if self.rules.migration().is_some() || self.engine.capture().is_open() {
            return Ok(txn);
        }
        self.retry(Selection::All)?.into_iter().for_each(|failure| self.report(failure));
        txn.commit()?;
        self.begin(Intent::Lock)
    }

    #[inline]
    pub(super) fn install_all(&self) -> Result<()> {
        self.rules.install_all().inspect_err(|_| self.forget_rules())
    }

    /// Brings the rules, the caches and the clock up to date. A lock must be held.
    #[inline]
    pub(super) fn sync(&self) -> Result<()> {
        if !self.file.is_in_sync() {
            self.file.sync(&self.rules, &self.time)?;
            let clock = self.engine.cx.clock.get();
            self.state.deferred_clock.update(|seen| seen.or(Some(clock)));
        }
        Ok(())
    }

    /// Runs `read` on the current rules and one state of the rows, taking no write lock.
    pub fn reading<T>(&self, read: impl FnOnce() -> Result<T>) -> Result<T> {
        if self.state.phase() != Phase::Idle {
            self.install_all()?;
            return read();
        }
        self.forget_interrupt();
        let _txn = self.begin(Intent::Read)?;
        read()
    }

    /// Forgets an interrupt that was meant for an earlier statement.
    #[inline]
    pub(super) fn forget_interrupt(&self) {
        if self.state.phase() == Phase::Idle {
            self.engine.cx.interrupted.store(false, Ordering::Relaxed);
        }
    }
}

impl StatementTxn<'_> {
    #[inline]
    pub fn owns_transaction(&self) -> bool {
        matches!(self.undo, Some(Undo::Transaction))
    }

    /// Makes what follows undoable. One that owns its transaction is so already.
    #[inline]
    pub fn make_undoable(&mut self) -> Result<()> {
        self.make_undoable_by(UndoMethod::Savepoint)
    }

    #[inline]
    pub fn make_undoable_by(&mut self, preferred: UndoMethod) -> Result<()> {
        if let Some(Undo::Nothing) = self.undo {
            let method = self.session.sqlite().make_undoable(preferred)?;
            self.undo = Some(Undo::Nested(method, self.session.mark()));
        }
        Ok(())
    }

    /// Makes what follows undoable, records its changes to watched rows, and stops the clock.
    #[inline]
    pub fn open_transition(&mut self) -> Result<()> {
        let session = self.session;
        if session.file.lacks_journal() {
            return Err(Error::refused("rules cannot undo a write while journal_mode is off"));
        }
        session.sqlite().note_transition();
        self.make_undoable()?;
        self.transition = Some(session.engine.capture().open());
        session.engine.cx.clock.frozen.set(session.time.keeps_time());
        Ok(())
    }

    /// Wakes the rules that sleep, runs the deferred ones, and stores the notices.
    pub fn prepare_to_commit(&mut self) -> Result<()> {
        let session = self.session;
        if session.rules.migration().is_some()
            || session.has_deferred_work()
            || session.state.has_moved_assertions()
        {
            self.open_transition()?;
            if session.rules.end_migration()? {
                session.finish_edit(session.engine.capture().tally().all)?;
            }
            session.run_deferred_rules(crate::cycle::Allowed::All)?;
            session.test_moved_assertions(true)?;
        }
        if session.state.notice_count() > 0 {
            // If the commit fails they are taken out again, and stored by the next.
            session.store_notices(&session.state.notices(), || self.make_undoable())?;
        }
        self.save_clock()?;
        session.file.prepare_to_commit(&session.rules)
    }

    /// An event that arrives past its deadline, or a new rule, must not meet that deadline later.
    #[inline]
    fn save_clock(&self) -> Result<()> {
        let engine = &self.session.engine;
        let concerns_time = engine.capture().tally().events != self.event_changes
            || engine.catalog_epoch() != self.catalog_epoch;
        if concerns_time { self.session.time.save_clock() } else { Ok(()) }
    }

    pub fn commit(self) -> Result<()> {
        let last_write = self.last_write;
        self.commit_as(last_write)
    }

    /// Commits, and shows the caller `last_write` as its last write.
    #[inline]
    pub fn commit_as(mut self, last_write: LastWrite) -> Result<()> {
        let session = self.session;
        if self.owns_transaction() {
            self.prepare_to_commit()?;
            let outcome = session.sqlite().execute("commit", &[]);
            return self.end_commit(outcome, last_write);
        }
        self.save_clock()?;
        if let Some(Undo::Nested(method, _)) = self.undo
            && session.sqlite().keep(method)?
        {
            session.engine.cx.work.borrow_mut().savepoints += 1;
        }
        self.last_write = last_write;
        self.end();
        Ok(())
    }

    /// After SQLite has been asked to commit the transaction. If it has not, the work is undone.
    #[inline]
    pub fn end_commit(mut self, outcome: Result<()>, last_write: LastWrite) -> Result<()> {
        let session = self.session;
        if !session.has_committed(&outcome) {
            return outcome;
        }
        self.last_write = last_write;
        self.end();
        session.committed();
        outcome.or_else(|error| if error.is_interrupt() { Ok(()) } else { Err(error) })
    }

    /// Ends it with nothing undone.
    #[inline]
    fn end(&mut self) {
        self.undo = None;
        self.transition = None;
        self.session.engine.cx.clock.frozen.set(self.was_frozen);
        self.session.sqlite().restore_last_write(self.last_write);
    }
}

impl Drop for StatementTxn<'_> {
    #[inline]
    fn drop(&mut self) {
        let Some(undo) = self.undo.take() else { return };
        let session = self.session;
        session.engine.cycle.abandon();
        if std::thread::panicking() {
            session.engine.drop_caches();
        }
        if undo.carry_out(session).is_err() {
            let owner =
                if matches!(undo, Undo::Transaction) { Owner::Session } else { Owner::Caller };
            session.state.must_roll_back.set(Some(owner));
        }
        if !matches!(undo, Undo::Nothing) {
            session.sqlite().restore_total_changes(self.total_changes);
        }
        self.end();
        // A write that went past its rules is left for `recover` to report.
        if !session.engine.capture().has_unjudged()
            && session.recover().is_ok()
            && session.sqlite().is_autocommit()
        {
            session.rolled_back();
        }
    }
}
