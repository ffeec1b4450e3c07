//! What a live query shares with its owner, who may be on any thread.

use std::cell::RefCell;
use std::fmt;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use super::{Edits, Id};
use crate::error::Result;
use crate::feed::Membership;
use crate::value::ResultRow;

/// A result at one time.
#[derive(Clone, Debug, Default)]
pub struct Snapshot {
    pub columns: Arc<[String]>,
    pub rows: Arc<Vec<ResultRow>>,
}

/// A new result, and how it differs from the last.
pub struct Outcome {
    pub result: Snapshot,
    /// Those of the rows that are removed. `select *` follows its table's.
    pub former_columns: Arc<[String]>,
    pub edits: Edits,
}

/// An error is the last that it hears.
pub type Callback = Rc<RefCell<dyn FnMut(Result<Outcome>)>>;

pub struct Delivery {
    pub shared: Arc<Shared>,
    pub callback: Callback,
    pub outcome: Result<Outcome>,
}

/// Why a query was read whole.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    Opened,
    Change,
    Unrecorded,
    Gap,
    Schema,
    Time,
    Failure,
}

/// The open queries of one connection. Writers stop paying for them as soon as the last is closed.
#[derive(Default)]
pub struct Readership(Mutex<Readers>);

#[derive(Default)]
struct Readers {
    open: usize,
    /// Those that the connection has yet to let go of.
    closed: Vec<Id>,
    membership: Option<Membership>,
}

pub struct Shared {
    pub(super) id: Id,
    readership: Arc<Readership>,
    has_ended: AtomicBool,
    /// Whether its owner wants to hear no more.
    is_closed: AtomicBool,
    pub(super) shown: Mutex<Shown>,
}

pub struct Shown {
    pub result: Snapshot,
    /// How it is kept up, in words.
    pub upkeep: Arc<str>,
    pub cause: Cause,
}

impl Readership {
    pub fn any(&self) -> bool {
        self.0.lock().open > 0
    }

    pub fn take_closed(&self) -> impl Iterator<Item = Id> + use<> {
        std::mem::take(&mut self.0.lock().closed).into_iter()
    }

    /// Calls `join`, unless it has joined or no query is open.
    pub fn join(&self, join: impl FnOnce() -> Option<Membership>) {
        let mut readers = self.0.lock();
        if readers.open > 0 && readers.membership.is_none() {
            readers.membership = join();
        }
    }

    pub fn forget_lapsed_membership(&self) {
        self.0.lock().membership.take_if(|membership| membership.has_lapsed());
    }
}

impl Shared {
    pub(super) fn new(id: Id, readership: &Arc<Readership>) -> Self {
        readership.0.lock().open += 1;
        Self {
            id,
            readership: Arc::clone(readership),
            has_ended: AtomicBool::new(false),
            is_closed: AtomicBool::new(false),
            shown: Mutex::new(Shown {
                result: Snapshot::default(),
                upkeep: Arc::default(),
                cause: Cause::Opened,
            }),
        }
    }

    pub fn result(&self) -> Snapshot {
        self.shown.lock().result.clone()
    }

    pub fn explain(&self) -> String {
        let Shown { upkeep, cause, .. } = &*self.shown.lock();
        format!("{upkeep}\nlast read whole: {cause}")
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended.load(Ordering::Acquire)
    }

    pub(super) fn is_closed(&self) -> bool {
        self.is_closed.load(Ordering::Acquire)
    }

    pub fn close(&self) {
        self.is_closed.store(true, Ordering::Release);
        self.end();
    }

    /// Stops its upkeep. What is on its way to the callback still arrives.
    pub(super) fn end(&self) {
        if !self.has_ended.swap(true, Ordering::AcqRel) {
            let mut readers = self.readership.0.lock();
            readers.closed.push(self.id);
            readers.open -= 1;
            if readers.open == 0 {
                readers.membership = None;
            }
        }
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Opened => "when it was opened",
            Self::Change => "after a change that concerned it",
            Self::Unrecorded => "after a change to one of its tables whose rows were not recorded",
            Self::Gap => "after a gap in the recorded commits, as when plain SQLite writes",
            Self::Schema => "after a change to the schema, the rules or the functions",
            Self::Time => "because time had passed",
            Self::Failure => "after a change that could not be worked out",
        })
    }
}
