//! What a connection's networks share: SQLite, the clock, the budget, the counters and the trace.

use std::cell::{Cell, RefCell};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::Flow;
use crate::catalog::StateStore;
use crate::error::{Error, Result};
use crate::limits;
use crate::report::{TraceEvent, Work};
use crate::sqlite::Sqlite;
use crate::time::Clock;
use crate::transition::Capture;

/// Which kind of α-memory joins use. Results never depend on it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum AlphaPolicy {
    /// Virtual where SQLite has a fitting index, until use shows that storing pays. Else stored.
    #[default]
    Auto,
    /// Rows are kept in memory, indexed on the join keys.
    Stored,
    /// Rows are read from their table by a prepared query. Views, groups and deadlines have no
    /// table, and are stored all the same.
    Virtual,
}

/// Shared, so that it can be replaced during its own call.
pub type Tracer = Rc<RefCell<dyn FnMut(&TraceEvent)>>;

pub struct Context {
    pub sqlite: Rc<Sqlite>,
    pub capture: Rc<Capture>,
    pub clock: Rc<Clock>,
    /// Set from any thread to stop the transition under way.
    pub interrupted: Arc<AtomicBool>,
    pub policy: Cell<AlphaPolicy>,
    pub budget: Rc<Budget>,
    /// `set limit rows`, which also bounds a recursion, and a query that SQLite runs again.
    pub row_limit: Cell<u64>,
    pub state_store: Rc<StateStore>,
    /// Whether other connections can reach the database.
    pub is_shared: bool,
    pub work: RefCell<Work>,
    pub slow_log: RefCell<Option<super::SlowLog>>,
    /// The part of the reading that no answer needed: it was done to speed up later probes.
    optional_effort: Cell<u64>,
    /// Whether a join is finding all its matches. Later writes will not probe as it does.
    pub is_joining_whole: Cell<bool>,
    tracer: RefCell<Option<Tracer>>,
}

/// The memory that caches may hold, in bytes.
pub struct Budget {
    pub limit: Cell<usize>,
    pub used: Cell<usize>,
}

/// Memory that one stage of a step takes for a while, and that counts towards `set limit bytes`.
pub struct Scratch<'a> {
    capture: &'a Capture,
    bytes: usize,
}

impl Scratch<'_> {
    /// Fails if the transition has no room for so many more.
    #[inline]
    pub fn add(&mut self, bytes: usize) -> Result<()> {
        self.bytes += bytes;
        self.capture.check_room(self.bytes)
    }
}

/// Some of the budget, given back when this is dropped.
pub struct Charge {
    budget: Rc<Budget>,
    bytes: usize,
}

impl Context {
    pub fn new(sqlite: Rc<Sqlite>, capture: Rc<Capture>, is_shared: bool) -> Self {
        let budget =
            Rc::new(Budget { limit: Cell::new(limits::MEMORY_BUDGET), used: Cell::new(0) });
        Self {
            state_store: Rc::new(StateStore::new(Rc::clone(&sqlite))),
            is_shared,
            sqlite,
            capture,
            clock: Rc::default(),
            interrupted: Arc::default(),
            policy: Cell::default(),
            budget,
            row_limit: Cell::new(limits::ROWS_WRITTEN),
            work: RefCell::default(),
            slow_log: RefCell::default(),
            optional_effort: Cell::new(0),
            is_joining_whole: Cell::new(false),
            tracer: RefCell::default(),
        }
    }

    pub fn set_tracer(&self, tracer: Option<Tracer>) {
        self.capture.traced.set(tracer.is_some());
        self.tracer.replace(tracer);
    }

    #[inline]
    pub fn is_tracing(&self) -> bool {
        self.capture.traced.get()
    }

    /// A tracer that panics loses that event, and nothing else. It hears nothing of its own calls.
    #[inline]
    pub fn trace(&self, event: impl FnOnce() -> TraceEvent) {
        if self.is_tracing() {
            let event = event();
            let tracer = self.tracer.borrow().clone();
            if let Some(Ok(mut tracer)) = tracer.as_deref().map(RefCell::try_borrow_mut) {
                drop(catch_unwind(AssertUnwindSafe(|| tracer(&event))));
            }
        }
    }

    /// SQLite forgets an interrupt between statements, and cannot see our own loops.
    #[inline]
    pub fn check_interrupt(&self) -> Result<()> {
        if self.interrupted.load(Ordering::Relaxed) {
            let code = rusqlite::ffi::Error::new(rusqlite::ffi::SQLITE_INTERRUPT);
            return Err(rusqlite::Error::SqliteFailure(code, Some("interrupted".to_owned())).into());
        }
        Ok(())
    }

    /// The error for a relation that has more rows than the limit.
    pub fn too_many_rows(&self, what: &str) -> Error {
        Error::limit(format!(
            "stopped at the limit of {} rows in {what} (\"set limit rows\" changes it)",
            self.row_limit.get()
        ))
    }

    /// The error for a relation whose rows take more memory than the limit.
    pub fn too_many_bytes(&self, what: &str) -> Error {
        Error::limit(format!(
            "stopped at the limit of {} bytes in {what} (\"set limit bytes\" changes it)",
            self.sqlite.byte_limit.get()
        ))
    }

    /// Refuses a relation that has grown by more rows or bytes than a transition may have.
    pub fn check_growth(&self, rows: usize, bytes: usize, what: &str) -> Result<()> {
        if rows as u64 > self.row_limit.get() {
            return Err(self.too_many_rows(what));
        }
        self.capture.check_room(bytes).map_err(|_| self.too_many_bytes(what))
    }

    #[inline]
    pub fn scratch(&self) -> Scratch<'_> {
        Scratch { capture: &self.capture, bytes: 0 }
    }

    /// Refuses state that can be neither evicted nor moved to the file, if it is too large even
    /// for one transition.
    #[inline]
    pub fn check_state(&self, bytes: usize, what: &str) -> Result<()> {
        match bytes > self.budget.limit.get() && self.capture.check_room(bytes).is_err() {
            true => Err(self.too_many_bytes(what)),
            false => Ok(()),
        }
    }

    /// The size past which one node's state moves to the file, if it can.
    #[inline]
    pub fn spill_bytes(&self) -> usize {
        let share = self.budget.limit.get() / 4;
        if self.is_shared { share.min(limits::SPILL_BYTES) } else { share }
    }

    /// Whether state that takes this much reading to work out again should be kept in the file.
    pub fn is_costly(&self, effort: u64) -> bool {
        self.is_shared
            && (effort >= limits::COSTLY_EFFORT || self.policy.get() == AlphaPolicy::Stored)
    }

    /// Whether a step may leave out work that its plan shows to be idle. Tracing takes the long way,
    /// so the model test checks both.
    #[inline]
    pub fn takes_shortcuts(&self) -> bool {
        !self.is_tracing()
    }

    /// Makes a scan that no answer needs, and leaves it out of [`Self::effort`]. A row that cannot be
    /// tested breaks it off, since nobody has asked for that row.
    pub fn optionally(&self, read: impl FnOnce() -> Result<Flow>) -> Result<Flow> {
        let before = self.effort();
        let result = read();
        self.optional_effort.update(|optional| optional + (self.effort() - before));
        result.or_else(|error| if error.is_transient() { Err(error) } else { Ok(Flow::Break(())) })
    }

    /// A measure of the reading that has been needed so far, in rows.
    pub fn effort(&self) -> u64 {
        let work = self.work.borrow();
        work.rows_visited + work.probes - self.optional_effort.get()
    }
}

impl Budget {
    pub fn is_exceeded(&self) -> bool {
        self.used.get() > self.limit.get()
    }

    /// Whether a cache that could be done without has grown too large.
    pub fn is_past_share(&self, charge: &Charge) -> bool {
        self.is_exceeded() || charge.bytes > self.limit.get() / 4
    }
}

impl Charge {
    pub fn new(budget: &Rc<Budget>) -> Self {
        Self { budget: Rc::clone(budget), bytes: 0 }
    }

    /// A charge of nothing, on the same budget.
    pub fn another(&self) -> Self {
        Self::new(&self.budget)
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub fn add(&mut self, bytes: isize) {
        let now = self.bytes.saturating_add_signed(bytes);
        self.budget.used.set(self.budget.used.get() - self.bytes + now);
        self.bytes = now;
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.add(-(self.bytes as isize));
    }
}
