//! Going back: in SQLite by a rollback, and in memory to a [`Mark`].

use std::rc::Rc;

use super::Session;
use super::constraints::Moved;
use super::state::Owner;
use crate::engine::Epoch;
use crate::error::{Error, Result};
use crate::network::{JournalMark, Network};
use crate::rules::Migration;
use crate::sqlite::UndoMethod;
use crate::time::Instant;
use crate::transition::LogMark;

/// What of ours must go back when SQLite rolls back to some point.
#[derive(Clone, Default)]
pub struct Mark {
    journals: [JournalMark; 2],
    log: LogMark,
    notice_bytes: usize,
    notices: usize,
    catalog_epoch: Epoch,
    deferred_clock: Option<Instant>,
    retry_at: Option<Instant>,
    migration: Option<Rc<Migration>>,
    fillings: usize,
    moved: Vec<Rc<Moved>>,
}

/// How a statement's work is undone.
pub enum Undo {
    /// It has written nothing that SQLite would not undo by itself.
    Nothing,
    /// It runs in a transaction of its own.
    Transaction,
    /// It runs inside the caller's transaction.
    Nested(UndoMethod, Mark),
}

impl Undo {
    /// Carries it out, unless `or rollback`, an interrupt or a full disk has ended the transaction.
    pub fn carry_out(&self, session: &Session) -> Result<()> {
        let sqlite = session.sqlite();
        match self {
            Self::Nothing => Ok(()),
            Self::Transaction => sqlite.roll_back(),
            Self::Nested(method, mark) => {
                sqlite.undo(*method)?;
                if !sqlite.is_autocommit() {
                    session.rewind(mark);
                }
                Ok(())
            }
        }
    }
}

impl Session {
    #[inline]
    pub(super) fn mark(&self) -> Mark {
        Mark {
            journals: self.engine.cycle.networks().map(Network::mark),
            log: self.engine.capture().log.borrow().mark(),
            notice_bytes: self.engine.capture().notice_bytes.get(),
            notices: self.state.notice_count(),
            catalog_epoch: self.engine.catalog_epoch(),
            deferred_clock: self.state.deferred_clock.get(),
            retry_at: self.engine.retry_at.get(),
            migration: self.rules.migration(),
            fillings: self.rules.filling_count(),
            moved: self.state.moved.borrow().clone(),
        }
    }

    /// Notes that a transaction is about to begin, so that its rollback keeps what came before.
    #[inline]
    pub(super) fn mark_start(&self) {
        self.state.start.replace(self.mark());
    }

    pub(super) fn rewind(&self, mark: &Mark) {
        if mark.catalog_epoch != self.engine.catalog_epoch() {
            self.forget_rules();
            self.engine.drop_caches();
        }
        for (network, journal) in self.engine.cycle.networks().into_iter().zip(mark.journals) {
            network.rewind(journal);
        }
        self.engine.capture().log.borrow_mut().rewind(mark.log);
        self.state.take_notices(mark.notices);
        self.engine.capture().notice_bytes.set(mark.notice_bytes);
        self.state.deferred_clock.set(mark.deferred_clock);
        self.state.moved.replace(mark.moved.clone());
        if mark.retry_at != self.engine.retry_at.get() {
            self.file.doubt_state();
        }
        self.rules.restore_migration(mark.migration.clone());
        self.rules.forget_fillings(mark.fillings);
        self.engine.cx.state_store.doubt();
        self.file.doubt_clock();
    }

    /// Whether [`Self::recover`] has nothing to do.
    #[inline]
    pub(super) fn is_sound(&self) -> bool {
        !(self.state.must_roll_back.get().is_some()
            || self.hooks.has_rolled_back()
            || self.engine.capture().has_unjudged())
    }

    /// Catches up with a rollback that SQLite made by itself, and makes one if the transaction holds
    /// what must not commit. Fails if the caller may think that transaction is still open.
    #[inline]
    pub(super) fn recover(&self) -> Result<()> {
        if self.is_sound() { Ok(()) } else { self.roll_back_unsound() }
    }

    #[cold]
    fn roll_back_unsound(&self) -> Result<()> {
        let capture = self.engine.capture();
        let doomed = self.state.must_roll_back.get().filter(|_| !self.sqlite().is_autocommit());
        if doomed.is_some() || capture.has_unjudged() {
            self.sqlite().roll_back()?;
        }
        self.state.must_roll_back.set(None);
        self.rolled_back();
        match capture.take_unjudged() {
            Some(table) => Err(Error::refused(format!(
                "a write to {table} went past its rules, so the transaction is rolled back"
            ))),
            None if doomed == Some(Owner::Caller) => Err(Error::refused(
                "the transaction is rolled back, as a statement that failed in it could not be undone",
            )),
            None => Ok(()),
        }
    }

    pub(super) fn rolled_back(&self) {
        self.hooks.take_rolled_back();
        let start = self.state.start.borrow().clone();
        self.rewind(&start);
        self.end_transaction();
    }

    /// Whether a commit has taken effect, given what it returned. SQLite may report a failure
    /// afterwards: an interrupt, or the error of a WAL hook or a checkpoint.
    #[inline]
    pub(super) fn has_committed(&self, outcome: &Result<()>) -> bool {
        outcome.is_ok() || (self.sqlite().is_autocommit() && !self.hooks.has_rolled_back())
    }

    pub(super) fn committed(&self) {
        debug_assert!(
            !self.engine.capture().log.borrow().has_unread(),
            "deferred rules saw it all"
        );
        self.file.committed();
        let is_followed = self.engine.capture().feed.committed(self.sqlite());
        let notices = self.state.take_notices(0);
        self.end_transaction();
        if is_followed {
            self.refresh_live_if_behind();
        }
        self.callbacks.deliver(&notices);
    }

    fn end_transaction(&self) {
        for network in self.engine.cycle.networks() {
            network.forget_undo();
        }
        self.engine.capture().end_transaction();
        self.state.savepoints.borrow_mut().clear();
        self.state.deferred_clock.set(None);
        self.state.moved.borrow_mut().clear();
        self.rules.restore_migration(None);
        self.rules.forget_fillings(0);
        self.file.end_transaction();
        self.mark_start();
    }
}
