//! Atomicity. A [`Unit`] is a transaction or savepoint of our own; a [`Mark`] is what of ours must
//! go back when SQLite rolls back.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use super::Database;
use super::control::Savepoint;
use super::migration::Migration;
use crate::catalog::Table;
use crate::error::{Error, Result};
use crate::network::{JournalMark, Network};
use crate::report::Notice;
use crate::sqlite::LastWrite;
use crate::time::Instant;
use crate::transition::LogMark;

/// What the connection is in the middle of.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Phase {
    #[default]
    Idle,
    /// A transition's statements are running.
    Collecting,
    /// As `Collecting`, but one has failed after changing watched rows.
    Spoiled,
    /// Rules are running.
    Firing,
}

#[derive(Clone, Default)]
pub struct Mark {
    journals: [JournalMark; 2],
    log: LogMark,
    notices: usize,
    edition: u64,
    deferred_clock: Option<Instant>,
    migration: Option<Rc<Migration>>,
}

/// The state of the open transaction.
#[derive(Default)]
pub struct Session {
    pub phase: Cell<Phase>,
    /// Moves with each change of ours to the schema or the catalog.
    edition: Cell<u64>,
    /// For the listeners, once the transaction commits.
    pub notices: RefCell<Vec<Notice>>,
    /// The clock when deferred rules last looked.
    pub deferred_clock: Cell<Option<Instant>>,
    pub migration: RefCell<Option<Rc<Migration>>>,
    start: RefCell<Mark>,
    pub savepoints: RefCell<Vec<Savepoint>>,
    /// Set if undoing a transition failed, so that nothing of it can be committed.
    must_roll_back: Cell<bool>,
}

impl Session {
    /// A change that is `committed` already is none for the next rollback to undo.
    pub fn next_edition(&self, committed: bool) {
        let former = self.edition.replace(self.edition.get() + 1);
        let mut start = self.start.borrow_mut();
        start.edition += u64::from(committed && start.edition == former);
    }
}

/// Work that stands or falls together. Dropping it undoes it.
pub struct Unit<'a> {
    db: &'a Database,
    pub owns_transaction: bool,
    /// Set once it can be undone inside the transaction around it.
    mark: Option<Mark>,
    /// What to show the caller afterwards as its last write.
    pub last_write: LastWrite,
    /// The settings of the unit around this one.
    was_armed: bool,
    was_frozen: bool,
    finished: bool,
}

impl Unit<'_> {
    /// Makes what follows undoable. A unit that owns its transaction is so already.
    #[inline]
    pub fn protect(&mut self) -> Result<()> {
        self.protect_appends(None)
    }

    /// As [`Self::protect`]. If what follows first only appends to an erasable `table`, the
    /// savepoint can wait: see [`super::erase`].
    #[inline]
    pub fn protect_appends(&mut self, table: Option<Rc<Table>>) -> Result<()> {
        if self.db.known.cannot_undo.get() && self.db.known.state.get().is_some() {
            return Err(Error::refused("rules cannot undo a write while journal_mode is off"));
        } else if !self.owns_transaction && self.mark.is_none() {
            if table.is_none() {
                self.db.sqlite.open_savepoint()?;
            }
            self.db.cx.capture.appends.target.replace(table);
            self.mark = Some(self.db.mark());
        }
        self.db.hooks.arm(true);
        self.db.cx.clock.frozen.set(self.db.cx.clock.manual.get() || self.db.is_timed());
        Ok(())
    }

    pub fn commit(self) -> Result<()> {
        let last_write = self.last_write;
        self.commit_as(last_write)
    }

    /// Commits, and shows the caller `last_write` as its last write.
    #[inline]
    pub fn commit_as(mut self, last_write: LastWrite) -> Result<()> {
        let db = self.db;
        if self.owns_transaction {
            db.prepare_to_commit(&mut self)?;
            db.sqlite.execute("commit", &[])?;
        } else if self.mark.is_some() && !db.cx.capture.appends.is_open() {
            db.sqlite.release_savepoint()?;
        }
        self.last_write = last_write;
        self.finish();
        if self.owns_transaction {
            db.committed();
        }
        Ok(())
    }

    #[inline]
    pub(super) fn finish(&mut self) {
        let db = self.db;
        self.finished = true;
        db.cx.capture.appends.clear();
        db.hooks.arm(self.was_armed);
        db.cx.clock.frozen.set(self.was_frozen);
        db.session.phase.set(Phase::Idle);
        db.sqlite.restore_last_write(self.last_write);
    }
}

impl Drop for Unit<'_> {
    fn drop(&mut self) {
        if self.finished {
            return;
        }
        let (db, sqlite) = (self.db, &self.db.sqlite);
        db.cycle.abandon();
        if std::thread::panicking() {
            db.drop_caches();
        }
        // `or rollback`, an interrupt or a full disk may have ended the transaction already.
        let undone = match self.mark.take() {
            _ if db.is_autocommit() => Ok(()),
            Some(mark) => db.undo_writes().map(|()| db.rewind(&mark)),
            None if self.owns_transaction => sqlite.execute("rollback", &[]),
            None => Ok(()),
        };
        db.session.must_roll_back.set(undone.is_err());
        self.finish();
        if db.notice_rollback().is_ok() && db.is_autocommit() {
            db.rolled_back();
        }
    }
}

impl Database {
    /// Starts a unit that may write: takes the lock, and makes sure of the rules and rows.
    #[inline]
    pub(super) fn begin(&self) -> Result<Unit<'_>> {
        let unit = self.begin_unchecked()?;
        if unit.owns_transaction && self.known.locks_all_cheaply() {
            self.sqlite.execute("begin immediate", &[])?;
        } else {
            if unit.owns_transaction {
                self.sqlite.execute("begin", &[])?;
            }
            if self.known.needs_lock() {
                self.sqlite.lock_for_writing()?;
            }
        }
        self.sync()?;
        Ok(unit)
    }

    #[inline]
    pub(super) fn begin_unchecked(&self) -> Result<Unit<'_>> {
        self.require_idle()?;
        self.notice_rollback()?;
        Ok(Unit {
            db: self,
            owns_transaction: self.is_autocommit(),
            mark: None,
            last_write: self.sqlite.last_write(),
            was_armed: self.hooks.is_armed(),
            was_frozen: self.cx.clock.frozen.get(),
            finished: false,
        })
    }

    /// Runs `read` on current rules and one state of the rows, taking no write lock.
    pub(super) fn reading<T>(&self, read: impl FnOnce() -> Result<T>) -> Result<T> {
        if self.session.phase.get() != Phase::Idle {
            return read();
        }
        self.begin_statement();
        let unit = self.begin_unchecked()?;
        if unit.owns_transaction {
            self.sqlite.execute("begin", &[])?;
        }
        self.sqlite.execute("select 1 from main.sqlite_schema limit 1", &[])?;
        self.sync()?;
        read()
    }

    #[inline]
    pub(super) fn require_idle(&self) -> Result<()> {
        match self.session.phase.get() {
            Phase::Idle => Ok(()),
            Phase::Firing => {
                Err(Error::refused("a procedure may read the database, but not change it"))
            }
            _ => Err(Error::refused("only data statements may run inside a transition")),
        }
    }

    #[inline]
    pub(super) fn mark(&self) -> Mark {
        Mark {
            journals: self.cycle.networks().map(Network::mark),
            log: self.cx.capture.log.borrow().mark(),
            notices: self.session.notices.borrow().len(),
            edition: self.session.edition.get(),
            deferred_clock: self.session.deferred_clock.get(),
            migration: self.session.migration.borrow().clone(),
        }
    }

    pub(super) fn rewind(&self, mark: &Mark) {
        if mark.edition != self.session.edition.get() {
            self.forget_rules();
            self.drop_caches();
        }
        self.cycle
            .networks()
            .into_iter()
            .zip(mark.journals)
            .for_each(|(network, mark)| network.rewind(mark));
        self.cx.capture.log.borrow_mut().rewind(mark.log);
        self.session.notices.borrow_mut().truncate(mark.notices);
        self.session.deferred_clock.set(mark.deferred_clock);
        self.session.migration.replace(mark.migration.clone());
        self.known.doubt_clock();
    }

    /// Whether a write that no rule watches needs nothing done before it.
    #[inline]
    pub(super) fn is_settled(&self) -> bool {
        self.session.phase.get() == Phase::Idle
            && !(self.session.must_roll_back.get() || self.hooks.has_rolled_back())
            && self.known.is_current()
            && !self.is_timed()
    }

    /// Catches up with a rollback that SQLite made by itself.
    #[inline]
    pub(super) fn notice_rollback(&self) -> Result<()> {
        if self.session.must_roll_back.get() {
            if !self.is_autocommit() {
                self.sqlite.execute("rollback", &[])?;
            }
            self.session.must_roll_back.set(false);
        }
        if self.hooks.take_rolled_back() {
            self.rolled_back();
        }
        Ok(())
    }

    pub(super) fn rolled_back(&self) {
        self.hooks.take_rolled_back();
        let start = self.session.start.borrow().clone();
        self.rewind(&start);
        self.end_transaction();
    }

    pub(super) fn committed(&self) {
        self.known.committed(&self.sqlite);
        self.end_transaction();
        self.deliver(self.session.notices.take());
    }

    fn end_transaction(&self) {
        self.cycle.networks().into_iter().for_each(Network::forget_undo);
        self.cx.capture.log.take();
        self.session.savepoints.borrow_mut().clear();
        self.session.deferred_clock.set(None);
        self.session.migration.take();
        self.end_catalog_edit();
        self.session.start.replace(Mark { notices: 0, ..self.mark() });
    }
}
