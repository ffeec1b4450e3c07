//! The pre-update hook, the rollback hook and the authorizer.

use std::cell::Cell;
use std::ffi::{CStr, c_char, c_int, c_void};
use std::ptr::null_mut;
use std::rc::Rc;

use rusqlite::{Connection, ffi};

use super::authorizer::{Authorizer, Effects, on_authorize};
use super::{handle, last_error, read_value};
use crate::error::Result;
use crate::value::DatumRef;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operation {
    Insert,
    Update,
    Delete,
}

/// A row that SQLite is about to change. It exists only during the hook's call.
pub struct RowChange {
    db: *mut ffi::sqlite3,
    pub operation: Operation,
    pub old_rowid: i64,
    pub new_rowid: i64,
}

/// Hears of the changes to tables of the main database. It must run no SQL, and must not panic.
pub trait Observer {
    fn observe(&self, table: &[u8], change: &RowChange);
}

struct State {
    observer: Rc<dyn Observer>,
    /// Whether the observer wants to hear.
    armed: Cell<bool>,
    rolled_back: Cell<bool>,
    authorizer: Authorizer,
}

/// The hooks of one connection, installed for as long as this lives.
pub struct Hooks {
    /// Keeps `db` open.
    _connection: Rc<Connection>,
    db: *mut ffi::sqlite3,
    state: Rc<State>,
}

impl Hooks {
    pub fn install(connection: Rc<Connection>, observer: Rc<dyn Observer>) -> Self {
        let (armed, rolled_back, authorizer) = Default::default();
        let state = Rc::new(State { observer, armed, rolled_back, authorizer });
        let (db, pointer) = (handle(&connection), Rc::as_ptr(&state).cast_mut().cast());
        // SAFETY: `state` outlives the hooks, which `drop` removes.
        unsafe {
            ffi::sqlite3_preupdate_hook(db, Some(on_preupdate), pointer);
            ffi::sqlite3_rollback_hook(db, Some(on_rollback), pointer);
            ffi::sqlite3_set_authorizer(
                db,
                Some(on_authorize),
                (&raw const state.authorizer).cast_mut().cast(),
            );
        }
        Self { _connection: connection, db, state }
    }

    /// Says whether the observer hears of changes.
    pub fn arm(&self, armed: bool) {
        self.state.armed.set(armed);
    }

    pub fn is_armed(&self) -> bool {
        self.state.armed.get()
    }

    /// Runs `work` with no pre-update hook, which spares SQLite its part for each row. A delete
    /// that is prepared meanwhile may never report its rows, so it must not be kept.
    #[inline]
    pub fn unhooked<T>(&self, work: impl FnOnce() -> T) -> T {
        struct Rehook<'a>(&'a Hooks);

        impl Drop for Rehook<'_> {
            #[inline]
            fn drop(&mut self) {
                self.0.set_preupdate_hook(true);
            }
        }

        self.set_preupdate_hook(false);
        let _rehook = Rehook(self);
        work()
    }

    #[inline]
    fn set_preupdate_hook(&self, on: bool) {
        let pointer = Rc::as_ptr(&self.state).cast_mut().cast();
        // SAFETY: `state` outlives the hook, which `drop` removes.
        unsafe { ffi::sqlite3_preupdate_hook(self.db, on.then_some(on_preupdate), pointer) };
    }

    /// Whether a whole transaction was rolled back, and [`Self::take_rolled_back`] has yet to say so.
    #[inline]
    pub fn has_rolled_back(&self) -> bool {
        self.state.rolled_back.get()
    }

    /// Whether a whole transaction was rolled back since this was last asked.
    pub fn take_rolled_back(&self) -> bool {
        self.state.rolled_back.take()
    }

    /// The effects of the statements that `prepare` prepares.
    pub fn effects_of<T>(&self, prepare: impl FnOnce() -> T) -> (T, Effects) {
        self.state.authorizer.effects_of(prepare)
    }
}

impl Drop for Hooks {
    fn drop(&mut self) {
        let db = self.db;
        // SAFETY: the connection is still open.
        unsafe {
            ffi::sqlite3_preupdate_hook(db, None, null_mut());
            ffi::sqlite3_rollback_hook(db, None, null_mut());
            ffi::sqlite3_set_authorizer(db, None, null_mut());
        }
    }
}

impl RowChange {
    /// A column's value before the change, or after it. Not for virtual generated columns.
    #[inline]
    pub fn value(&self, column: usize, after: bool) -> Result<DatumRef<'_>> {
        let read = if after { ffi::sqlite3_preupdate_new } else { ffi::sqlite3_preupdate_old };
        let mut value = null_mut();
        // SAFETY: this is inside the hook, and the value lasts until the hook returns.
        unsafe {
            match read(self.db, column as c_int, &raw mut value) {
                ffi::SQLITE_OK => Ok(read_value(value)),
                code => Err(last_error(self.db, code)),
            }
        }
    }
}

unsafe extern "C" fn on_preupdate(
    state: *mut c_void,
    db: *mut ffi::sqlite3,
    operation: c_int,
    schema: *const c_char,
    table: *const c_char,
    old_rowid: i64,
    new_rowid: i64,
) {
    // SAFETY: `state` is what `install` passed, and SQLite gives two C strings.
    let state = unsafe { &*state.cast::<State>() };
    if !state.armed.get() || unsafe { CStr::from_ptr(schema) } != c"main" {
        return;
    }
    let operation = match operation {
        ffi::SQLITE_INSERT => Operation::Insert,
        ffi::SQLITE_UPDATE => Operation::Update,
        _ => Operation::Delete,
    };
    let table = unsafe { CStr::from_ptr(table) }.to_bytes();
    state.observer.observe(table, &RowChange { db, operation, old_rowid, new_rowid });
}

unsafe extern "C" fn on_rollback(state: *mut c_void) {
    // SAFETY: `state` is what `install` passed.
    unsafe { &*state.cast::<State>() }.rolled_back.set(true);
}
