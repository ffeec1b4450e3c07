//! What the connection is in the middle of, and what the open transaction has gathered.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use super::constraints::Moved;
use super::undo::Mark;
use crate::error::{Error, Result};
use crate::report::Notice;
use crate::time::Instant;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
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

/// Who began a transaction.
#[derive(Clone, Copy, PartialEq)]
pub enum Owner {
    Caller,
    Session,
}

/// One of the caller's.
pub struct Savepoint {
    pub name: String,
    pub mark: Mark,
    /// Whether it began the transaction, so that releasing it commits.
    pub outermost: bool,
}

#[derive(Default)]
pub struct TransactionState {
    phase: Cell<Phase>,
    /// For the listeners, once the transaction commits.
    notices: RefCell<Vec<Notice>>,
    /// The clock when deferred rules last looked.
    pub deferred_clock: Cell<Option<Instant>>,
    /// By `set constraints`.
    pub moved: RefCell<Vec<Rc<Moved>>>,
    /// What a rollback of the whole transaction goes back to.
    pub start: RefCell<Mark>,
    pub savepoints: RefCell<Vec<Savepoint>>,
    /// Set if undoing a transition failed, so that nothing of it can be committed.
    pub must_roll_back: Cell<Option<Owner>>,
}

/// Returns the connection to [`Phase::Idle`] when it is dropped.
pub struct Busy<'a>(&'a TransactionState);

impl Drop for Busy<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.phase.set(Phase::Idle);
    }
}

impl TransactionState {
    #[inline]
    pub fn phase(&self) -> Phase {
        self.phase.get()
    }

    #[inline]
    pub fn enter(&self, phase: Phase) -> Busy<'_> {
        debug_assert_eq!(self.phase(), Phase::Idle, "phases do not nest");
        self.phase.set(phase);
        Busy(self)
    }

    /// Dooms the transition that is being collected.
    pub fn spoil(&self) {
        debug_assert!(matches!(self.phase(), Phase::Collecting | Phase::Spoiled));
        self.phase.set(Phase::Spoiled);
    }

    #[inline]
    pub fn require_idle(&self) -> Result<()> {
        match self.phase() {
            Phase::Idle => Ok(()),
            Phase::Firing => {
                Err(Error::refused("a procedure may read the database, but not change it"))
            }
            Phase::Collecting | Phase::Spoiled => {
                Err(Error::refused("only data statements may run inside a transition"))
            }
        }
    }

    #[inline]
    pub fn has_moved_assertions(&self) -> bool {
        !self.moved.borrow().is_empty()
    }

    pub fn notify(&self, notice: Notice) {
        self.notices.borrow_mut().push(notice);
    }

    pub fn notices(&self) -> std::cell::Ref<'_, Vec<Notice>> {
        self.notices.borrow()
    }

    #[inline]
    pub fn notice_count(&self) -> usize {
        self.notices.borrow().len()
    }

    /// Takes away the notices past the first `kept`.
    pub fn take_notices(&self, kept: usize) -> Vec<Notice> {
        self.notices.borrow_mut().split_off(kept)
    }

    /// The place of the newest savepoint with this name.
    pub fn find_savepoint(&self, name: &str) -> Option<usize> {
        self.savepoints
            .borrow()
            .iter()
            .rposition(|savepoint| savepoint.name.eq_ignore_ascii_case(name))
    }
}
