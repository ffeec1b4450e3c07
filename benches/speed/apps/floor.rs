//! The least that SQLite itself does for any engine whose actions are statements of their own.
//!
//! The application does its rules' work by hand, and knows for nothing what they would find. What
//! is left is the call of the pre-update hook, a way to undo each statement, and the writes.

use std::ffi::{c_char, c_int, c_void};
use std::ops::Range;
use std::ptr::null_mut;

use ariel::rusqlite::{CachedStatement, Connection, ffi, params_from_iter};

use crate::harness::Outcome;

/// Takes the steps that have these numbers.
pub type Steps = Box<dyn FnMut(&Floor<'_>, Range<i64>) -> Outcome>;

pub struct Floor<'a>(&'a Connection);

/// Prepared for a whole turn.
pub struct Statement<'a>(CachedStatement<'a>);

/// The statements around a write and its rules' work.
pub struct Undoable<'a> {
    open: Statement<'a>,
    close: Statement<'a>,
}

impl<'a> Floor<'a> {
    #[expect(unsafe_code, reason = "rusqlite's own pre-update hook needs libclang")]
    pub fn new(db: &'a Connection) -> Self {
        // SAFETY: the connection is open, and the hook holds no state.
        unsafe { ffi::sqlite3_preupdate_hook(db.handle(), Some(ignore_row), null_mut()) };
        Self(db)
    }

    pub fn prepare(&self, sql: &str) -> Outcome<Statement<'a>> {
        Ok(Statement(self.0.prepare_cached(sql)?))
    }

    pub fn transaction(&self) -> Outcome<Undoable<'a>> {
        Ok(Undoable { open: self.prepare("begin immediate")?, close: self.prepare("commit")? })
    }

    pub fn savepoint(&self) -> Outcome<Undoable<'a>> {
        Ok(Undoable { open: self.prepare("savepoint s")?, close: self.prepare("release s")? })
    }
}

impl Statement<'_> {
    pub fn run<const N: usize>(&mut self, parameters: [i64; N]) -> Outcome {
        self.0.execute(params_from_iter(parameters))?;
        Ok(())
    }
}

impl Undoable<'_> {
    pub fn around(&mut self, work: impl FnOnce() -> Outcome) -> Outcome {
        self.open.run([])?;
        work()?;
        self.close.run([])
    }
}

/// Reads no value, as if no rule watched any.
extern "C" fn ignore_row(
    _: *mut c_void,
    _: *mut ffi::sqlite3,
    _: c_int,
    _: *const c_char,
    _: *const c_char,
    _: i64,
    _: i64,
) {
}
