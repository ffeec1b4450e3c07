//! The pre-update hook, the rollback hook and the authorizer.

use std::cell::{Cell, RefCell};
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::ptr::null_mut;
use std::rc::Rc;

use hashbrown::HashSet;
use rusqlite::{Connection, ffi};

use super::{handle, last_error, read_value};
use crate::error::Result;
use crate::value::DatumRef;

/// What guard triggers call. SQLite's refusals quote the name, which is therefore the explanation.
pub const GUARD_FUNCTION: &str =
    "this table is guarded by Ariel rules, so write to it through Ariel";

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

/// What preparing a statement showed that it may do, through triggers and foreign keys too.
#[derive(Debug, Default)]
pub struct Effects {
    /// Tables of the main database.
    pub written: Vec<String>,
    pub writes_elsewhere: bool,
    pub updates: bool,
    /// A `replace` does not say so.
    pub deletes: bool,
    /// Tables and views that it creates, alters, drops or indexes.
    pub redefined: Vec<String>,
    /// The table of the main database that it drops.
    pub dropped: Option<String>,
    /// The virtual table that it creates.
    pub created_virtual: Option<String>,
    /// Whether it alters a temporary or attached table.
    pub alters_elsewhere: bool,
    /// Whether a trigger that it runs calls `changes()`, which there means the trigger's own.
    pub trigger_reads_changes: bool,
}

struct State {
    observer: Rc<dyn Observer>,
    /// Whether the observer wants to hear.
    armed: Cell<bool>,
    rolled_back: Cell<bool>,
    effects: RefCell<Option<Effects>>,
    /// The tables whose latest write to be prepared was in an attached database.
    written_elsewhere: RefCell<HashSet<CString>>,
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
        let (armed, rolled_back, effects, written_elsewhere) = Default::default();
        let state = Rc::new(State { observer, armed, rolled_back, effects, written_elsewhere });
        let (db, pointer) = (handle(&connection), Rc::as_ptr(&state).cast_mut().cast());
        // SAFETY: `state` outlives the hooks, which `drop` removes.
        unsafe {
            ffi::sqlite3_preupdate_hook(db, Some(on_preupdate), pointer);
            ffi::sqlite3_rollback_hook(db, Some(on_rollback), pointer);
            ffi::sqlite3_set_authorizer(db, Some(on_authorize), pointer);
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
        let outer = self.state.effects.replace(Some(Effects::default()));
        let prepared = prepare();
        (prepared, self.state.effects.replace(outer).unwrap_or_default())
    }
}

impl State {
    /// Whether the authorizer is being asked about the guard of an attached file. This connection
    /// has the guard's function, but would not run that file's rules.
    fn passes_a_guard(
        &self,
        action: c_int,
        table: Option<&CStr>,
        function: Option<&CStr>,
        schema: Option<&CStr>,
        trigger: Option<&CStr>,
    ) -> bool {
        let mut elsewhere = self.written_elsewhere.borrow_mut();
        match (action, table, trigger) {
            (ffi::SQLITE_INSERT | ffi::SQLITE_UPDATE | ffi::SQLITE_DELETE, Some(table), _) => {
                match schema.map(CStr::to_bytes) {
                    Some(b"main") => elsewhere.remove(table),
                    Some(b"temp") => false,
                    _ => elsewhere.insert(table.to_owned()),
                };
                false
            }
            (ffi::SQLITE_FUNCTION, _, Some(trigger)) => {
                function.is_some_and(|function| {
                    function.to_bytes().eq_ignore_ascii_case(GUARD_FUNCTION.as_bytes())
                }) && elsewhere.iter().any(|table| {
                    // `ariel_guard_`, the operation, `_` and the table.
                    trigger.to_bytes().splitn(4, |byte| *byte == b'_').nth(3)
                        == Some(table.to_bytes())
                })
            }
            _ => false,
        }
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

unsafe extern "C" fn on_authorize(
    state: *mut c_void,
    action: c_int,
    first: *const c_char,
    second: *const c_char,
    schema: *const c_char,
    trigger: *const c_char,
) -> c_int {
    // SAFETY: `state` is what `install` passed, and each argument is null or a C string.
    let state = unsafe { &*state.cast::<State>() };
    let text = |text: *const c_char| (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) });
    let name = |name| text(name).map(|name| name.to_string_lossy().into_owned());
    if state.passes_a_guard(action, text(first), text(second), text(schema), text(trigger)) {
        return ffi::SQLITE_DENY;
    }
    let mut effects = state.effects.borrow_mut();
    let Some(effects) = effects.as_mut() else { return ffi::SQLITE_OK };
    match action {
        ffi::SQLITE_INSERT | ffi::SQLITE_UPDATE | ffi::SQLITE_DELETE => {
            let in_main = text(schema) == Some(c"main");
            effects.writes_elsewhere |= !in_main;
            effects.updates |= action == ffi::SQLITE_UPDATE;
            effects.deletes |= action == ffi::SQLITE_DELETE;
            let table = name(first).filter(|table| in_main && !effects.written.contains(table));
            effects.written.extend(table);
        }
        ffi::SQLITE_CREATE_INDEX | ffi::SQLITE_DROP_INDEX | ffi::SQLITE_ALTER_TABLE => {
            effects.alters_elsewhere |=
                action == ffi::SQLITE_ALTER_TABLE && text(first) != Some(c"main");
            effects.redefined.extend(name(second));
        }
        ffi::SQLITE_CREATE_TABLE
        | ffi::SQLITE_CREATE_TEMP_TABLE
        | ffi::SQLITE_CREATE_VIEW
        | ffi::SQLITE_CREATE_TEMP_VIEW => effects.redefined.extend(name(first)),
        ffi::SQLITE_CREATE_VTABLE => {
            effects.created_virtual = name(first);
            effects.redefined.extend(name(first));
        }
        ffi::SQLITE_DROP_TABLE
        | ffi::SQLITE_DROP_TEMP_TABLE
        | ffi::SQLITE_DROP_VIEW
        | ffi::SQLITE_DROP_TEMP_VIEW
        | ffi::SQLITE_DROP_VTABLE => {
            effects.redefined.extend(name(first));
            if action == ffi::SQLITE_DROP_TABLE && text(schema) == Some(c"main") {
                effects.dropped = name(first);
            }
        }
        ffi::SQLITE_FUNCTION => {
            effects.trigger_reads_changes |= !trigger.is_null() && text(second) == Some(c"changes");
        }
        _ => {}
    }
    ffi::SQLITE_OK
}
