//! The pre-update hook, the commit and rollback hooks, and the authorizer's callback.

use std::cell::{Cell, OnceCell};
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::ptr::null_mut;
use std::rc::Rc;

use rusqlite::Connection;

use super::authorizer::{Access, Authorizer, Effects, Request};
use super::{ffi, handle, last_error, read_value};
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
    pub(super) db: *mut ffi::sqlite3,
    pub operation: Operation,
    pub old_rowid: i64,
    pub new_rowid: i64,
}

/// Which values of a changing row are meant.
#[derive(Clone, Copy, PartialEq)]
pub enum Version {
    Old,
    New,
}

/// Hears of the changes to tables of the main database. It must run no SQL, and must not panic.
pub trait Observer {
    fn observe(&self, table: &[u8], change: &RowChange);

    fn cares_about(&self, table: &str) -> bool;

    /// Whether a table's rows are left out of `total_changes()`.
    #[cfg(feature = "bundled")]
    fn is_catalog(&self, table: &str) -> bool;

    /// Asked as a transaction commits. If the answer is no, SQLite rolls back instead.
    fn may_commit(&self) -> bool;

    /// Told once every hook has allowed the commit. It may yet fail.
    fn committing(&self);
}

/// An application's own hooks, which SQLite has no second place for. Each is called after ours.
#[cfg_attr(not(feature = "drivers"), allow(dead_code))]
pub trait Guest {
    /// Whether it has an authorizer.
    fn authorizes(&self) -> bool;

    /// `SQLITE_OK`, `SQLITE_DENY` or `SQLITE_IGNORE`.
    fn authorize(&self, request: Request<'_>) -> c_int;

    /// Puts a statement of ours that has no SQL to its authorizer.
    fn authorize_directive(&self, text: &str, only_reads: bool) -> Result<()>;

    /// Has its authorizer asked about what `prepare` prepares, as about its own statements.
    fn authorizing(&self, prepare: &mut dyn FnMut());

    /// Whether it allows what a rule would do, whoever's statement is under way.
    fn permits(&self, request: Request<'_>) -> bool;
    fn observe(&self, schema: &CStr, table: &CStr, operation: c_int, rowids: [i64; 2]);

    fn may_commit(&self) -> bool;

    fn rolled_back(&self);

    /// Whether the pre-update hook must stay on for it.
    fn observes_rows(&self) -> bool;

    /// Whether it would notice another statement run in place of its own.
    fn observes_statements(&self) -> bool;
}

struct State {
    db: *mut ffi::sqlite3,
    observer: Rc<dyn Observer>,
    guest: OnceCell<Rc<dyn Guest>>,
    authorizer: Authorizer,
    /// Whether the pre-update hook is off until SQLite prepares a statement that needs it.
    lifted: Cell<bool>,
    rolled_back: Cell<bool>,
    authorizers: Cell<u64>,
}

/// The hooks of one connection, installed for as long as this lives.
pub struct Hooks {
    /// Keeps the handle open.
    _connection: Rc<Connection>,
    state: Rc<State>,
}

/// Puts the pre-update hook back when it is dropped.
struct Unhooked<'a>(&'a State);

impl Drop for Unhooked<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.hook();
    }
}

impl State {
    fn pointer(&self) -> *mut c_void {
        std::ptr::from_ref(self).cast_mut().cast()
    }

    /// Switches on or off what `sqlite3.patch` does for Ariel's connections alone.
    #[cfg(feature = "bundled")]
    fn set_runs_rules(&self, runs_rules: bool) {
        type IsCatalog = unsafe extern "C" fn(*mut c_void, *const c_char) -> c_int;
        unsafe extern "C" {
            fn ariel_internal_set_runs_rules(
                db: *mut ffi::sqlite3,
                is_catalog: Option<IsCatalog>,
                data: *mut c_void,
            );
        }
        unsafe extern "C" fn is_catalog(state: *mut c_void, table: *const c_char) -> c_int {
            // SAFETY: `state` is what was passed below, and `table` is a C string.
            let (state, table) = unsafe { (&*state.cast::<State>(), CStr::from_ptr(table)) };
            table.to_str().is_ok_and(|table| state.observer.is_catalog(table)).into()
        }
        let is_catalog = runs_rules.then_some(is_catalog as IsCatalog);
        // SAFETY: the connection is open, and `Hooks::drop` takes the function away before this goes.
        unsafe { ariel_internal_set_runs_rules(self.db, is_catalog, self.pointer()) };
    }

    /// Without the patch, Ariel's own triggers run, and the authorizer leaves out their writes.
    #[cfg(not(feature = "bundled"))]
    fn set_runs_rules(&self, _: bool) {}

    #[inline]
    fn hook(&self) {
        self.lifted.set(false);
        // SAFETY: this outlives the hook, which `Hooks::drop` removes.
        unsafe { ffi::sqlite3_preupdate_hook(self.db, Some(on_preupdate), self.pointer()) };
    }

    #[inline]
    fn unhook(&self) -> Unhooked<'_> {
        // SAFETY: the connection is open.
        unsafe { ffi::sqlite3_preupdate_hook(self.db, None, null_mut()) };
        Unhooked(self)
    }
}

impl Hooks {
    pub fn install(connection: Rc<Connection>, observer: Rc<dyn Observer>) -> Self {
        let db = handle(&connection);
        let state = Rc::new(State {
            db,
            observer,
            guest: OnceCell::new(),
            authorizer: Authorizer::default(),
            lifted: Cell::new(false),
            rolled_back: Cell::new(false),
            authorizers: Cell::new(0),
        });
        state.hook();
        state.set_runs_rules(true);
        // SAFETY: `state` outlives the hooks, which `drop` removes.
        unsafe {
            ffi::sqlite3_commit_hook(db, Some(on_commit), state.pointer());
            ffi::sqlite3_rollback_hook(db, Some(on_rollback), state.pointer());
            ffi::sqlite3_set_authorizer(db, Some(on_authorize), state.pointer());
        }
        Self { _connection: connection, state }
    }

    /// Runs a prepared statement with no pre-update hook, which spares SQLite its part for each row.
    /// SQLite may prepare it again meanwhile, as it does for each `limit ?`. If it then does anything
    /// but read, or insert or update where the observer does not care, the hook comes back at once.
    #[inline(always)]
    pub fn run_unhooked<T>(&self, run: impl FnOnce() -> T) -> T {
        if self.state.guest.get().is_some_and(|guest| guest.observes_rows()) {
            return run();
        }
        let _unhooked = self.state.unhook();
        self.state.lifted.set(true);
        run()
    }

    /// Prepares SQL that the application has passed to the Rust API, under its authorizer if it has one.
    pub fn authorizing<T>(&self, mut prepare: impl FnMut() -> T) -> T {
        let Some(guest) = self.state.guest.get() else { return prepare() };
        let mut prepared = None;
        guest.authorizing(&mut || prepared = Some(prepare()));
        prepared.expect("the guest runs it")
    }

    /// As [`Guest::authorize_directive`], if there is a guest.
    pub fn authorize_directive(&self, text: &str, only_reads: bool) -> Result<()> {
        self.state.guest.get().map_or(Ok(()), |guest| guest.authorize_directive(text, only_reads))
    }

    /// Whether a copy of the caller's statement may run in its place.
    pub fn allows_substitutes(&self) -> bool {
        self.state.guest.get().is_none_or(|guest| !guest.observes_statements())
    }

    /// As [`Self::effects_of`], with no pre-update hook. A delete that is prepared so may never
    /// report its rows, and must not be kept.
    pub fn prepare_unhooked<T>(&self, prepare: impl FnOnce() -> T) -> (T, Effects) {
        let _unhooked = self.state.unhook();
        self.effects_of(prepare)
    }

    /// The effects of the statements that `prepare` prepares.
    pub fn effects_of<T>(&self, prepare: impl FnOnce() -> T) -> (T, Effects) {
        self.state.authorizer.effects_of(prepare)
    }

    /// What the statements that `prepare` prepares would read and write.
    pub fn accesses_of(&self, prepare: impl FnOnce()) -> Vec<Access> {
        self.state.authorizer.accesses_of(prepare)
    }

    /// Whether the application has set one.
    #[inline]
    pub fn has_authorizer(&self) -> bool {
        self.state.guest.get().is_some_and(|guest| guest.authorizes())
    }

    /// How many times the application has set one.
    pub fn authorizers(&self) -> u64 {
        self.state.authorizers.get()
    }

    /// Asks the application's authorizer.
    pub fn authorizes(&self, access: &Access) -> bool {
        let c_string = |name: &String| CString::new(name.as_str()).unwrap_or_default();
        let [schema, table] = [&access.schema, &access.table].map(c_string);
        let column = access.column.as_ref().map(c_string);
        let request = Request {
            action: access.action,
            first: Some(&table),
            second: column.as_deref(),
            schema: Some(&schema),
            trigger: None,
        };
        self.state.guest.get().is_none_or(|guest| guest.permits(request))
    }

    /// Runs a statement that should write nothing in the main database. Gives `None`, with nothing
    /// done, if SQLite prepares it again for a newer schema and then it would.
    pub fn outside_main<T>(&self, run: impl FnOnce() -> T) -> Option<T> {
        self.state.authorizer.outside_main(run)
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
}

#[cfg(feature = "drivers")]
impl Hooks {
    /// Only the first guest is taken.
    pub fn invite(&self, guest: Rc<dyn Guest>) {
        self.state.guest.get_or_init(|| guest);
    }

    /// Runs what the application prepares or steps in the midst of another statement.
    pub fn apart<T>(&self, work: impl FnOnce() -> T) -> T {
        self.state.authorizer.apart(work)
    }

    /// Brings the pre-update hook back, if [`Self::run_unhooked`] has lifted it.
    pub fn resume(&self) {
        if self.state.lifted.get() {
            self.state.hook();
        }
    }

    /// Has SQLite prepare every statement again before it next runs, so that it is authorized anew.
    pub fn expire_statements(&self) {
        self.state.authorizers.update(|count| count + 1);
        // SAFETY: as in `install`.
        unsafe {
            ffi::sqlite3_set_authorizer(self.state.db, Some(on_authorize), self.state.pointer());
        }
    }
}

impl Drop for Hooks {
    fn drop(&mut self) {
        let db = self.state.db;
        self.state.set_runs_rules(false);
        // SAFETY: the connection is still open.
        unsafe {
            ffi::sqlite3_preupdate_hook(db, None, null_mut());
            ffi::sqlite3_commit_hook(db, None, null_mut());
            ffi::sqlite3_rollback_hook(db, None, null_mut());
            ffi::sqlite3_set_authorizer(db, None, null_mut());
        }
    }
}

impl RowChange {
    pub fn column_count(&self) -> usize {
        // SAFETY: this is inside the hook.
        unsafe { ffi::sqlite3_preupdate_count(self.db) as usize }
    }

    /// Whether it is a write through a blob handle, which SQLite reports as a delete.
    pub fn is_blob_write(&self) -> bool {
        // SAFETY: this is inside the hook.
        unsafe { ffi::sqlite3_preupdate_blobwrite(self.db) >= 0 }
    }
    /// A column's value. Not for virtual generated columns.
    #[inline(always)]
    pub fn value(&self, column: usize, version: Version) -> Result<DatumRef<'_>> {
        let read = match version {
            Version::Old => ffi::sqlite3_preupdate_old,
            Version::New => ffi::sqlite3_preupdate_new,
        };
        let mut value = null_mut();
        // SAFETY: this is inside the hook, and the value lasts until the hook returns.
        unsafe {
            let code = read(self.db, column as c_int, &raw mut value);
            if code != ffi::SQLITE_OK {
                return Err(last_error(self.db, code));
            }
            Ok(read_value(value))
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
    // SAFETY: `install` passed this state, which outlives the hook.
    let state = unsafe { &*state.cast::<State>() };
    // SAFETY: SQLite passes a C string, which lasts for the call.
    let table = unsafe { CStr::from_ptr(table) };
    // This stops at the first byte that differs, and so at the end of a shorter name.
    let is_main = (b"main\0".iter().enumerate())
        // SAFETY: it is a C string, and no byte past its NUL is read.
        .all(|(index, byte)| unsafe { *schema.cast::<u8>().add(index) } == *byte);
    if is_main {
        let operation = match operation {
            ffi::SQLITE_INSERT => Operation::Insert,
            ffi::SQLITE_UPDATE => Operation::Update,
            _ => Operation::Delete,
        };
        state
            .observer
            .observe(table.to_bytes(), &RowChange { db, operation, old_rowid, new_rowid });
    }
    if let Some(guest) = state.guest.get() {
        // SAFETY: SQLite passes a C string, which lasts for the call.
        guest.observe(unsafe { CStr::from_ptr(schema) }, table, operation, [old_rowid, new_rowid]);
    }
}

unsafe extern "C" fn on_commit(state: *mut c_void) -> c_int {
    // SAFETY: `install` passed this state, which outlives the hook.
    let state = unsafe { &*state.cast::<State>() };
    let allowed =
        state.observer.may_commit() && state.guest.get().is_none_or(|guest| guest.may_commit());
    if allowed {
        state.observer.committing();
    }
    c_int::from(!allowed)
}

unsafe extern "C" fn on_rollback(state: *mut c_void) {
    // SAFETY: `install` passed this state, which outlives the hook.
    let state = unsafe { &*state.cast::<State>() };
    state.rolled_back.set(true);
    if let Some(guest) = state.guest.get() {
        guest.rolled_back();
    }
}

unsafe extern "C" fn on_authorize(
    state: *mut c_void,
    action: c_int,
    first: *const c_char,
    second: *const c_char,
    schema: *const c_char,
    trigger: *const c_char,
) -> c_int {
    // SAFETY: `install` passed this state, which outlives the hook.
    let state = unsafe { &*state.cast::<State>() };
    if state.lifted.get() {
        let is_harmless = match action {
            ffi::SQLITE_READ | ffi::SQLITE_SELECT | ffi::SQLITE_RECURSIVE => true,
            ffi::SQLITE_INSERT | ffi::SQLITE_UPDATE if !first.is_null() => {
                // SAFETY: SQLite passes a C string, which lasts for the call.
                !state.observer.cares_about(&unsafe { CStr::from_ptr(first) }.to_string_lossy())
            }
            _ => false,
        };
        if !is_harmless {
            state.hook();
        }
    }
    // Most questions are these, and they tell us nothing.
    if matches!(action, ffi::SQLITE_READ | ffi::SQLITE_SELECT)
        && trigger.is_null()
        && !state.authorizer.wants_reads()
        && !state.guest.get().is_some_and(|guest| guest.authorizes())
    {
        return ffi::SQLITE_OK;
    }
    let [first, second, schema, trigger] = [first, second, schema, trigger]
        // SAFETY: SQLite passes a C string, which lasts for the call.
        .map(|text| (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) }));
    let request = Request { action, first, second, schema, trigger };
    if request.is_for_other_programs() {
        return ffi::SQLITE_IGNORE;
    } else if !state.authorizer.allows(request) {
        return ffi::SQLITE_DENY;
    }
    state.guest.get().map_or(ffi::SQLITE_OK, |guest| guest.authorize(request))
}
