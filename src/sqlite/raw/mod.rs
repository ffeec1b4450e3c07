//! Our own calls of SQLite's C API. Only `crate::drivers`, which implements that API, may use
//! `unsafe` as well.
#![allow(unsafe_code)]

mod authorizer;
pub mod ffi;
mod hooks;
#[cfg(feature = "bundled")]
mod in_place;
mod match_table;
mod prepared;
#[cfg(feature = "bundled")]
mod row_log;
mod schema;
mod series;
mod stamp;
mod statement;

use std::cell::Cell;
use std::ffi::{CStr, CString, c_int};
use std::rc::Rc;

use rusqlite::Connection;
use rusqlite::functions::{Context, FunctionFlags};

pub use authorizer::{
    ANCHOR_PREFIX, Access, Control, Effects, GUARD_FUNCTION, GUARD_PREFIX, LOG_PREFIX, MARK_PREFIX,
    Pragma, QualifiedName,
};
pub use hooks::{Hooks, Observer, Operation, RowChange, Version};
#[cfg(feature = "bundled")]
pub use in_place::InPlace;
pub use match_table::{Extent, MatchRows, create_match_table};
pub use prepared::Prepared;
#[cfg(feature = "bundled")]
pub use row_log::RowLog;
pub use schema::SchemaStamp;
pub use series::create_series;
pub use stamp::Stamp;
pub use statement::{Execution, Sql};
#[cfg(feature = "drivers")]
pub use {authorizer::Request, hooks::Guest};

use crate::error::{Error, Result};
use crate::value::{DatumRef, Scalar};

// SAFETY: all clones of each `Rc` in a `Database` move together. They are owned by it, directly or
// through SQLite; it is not `Sync`; none is handed out except behind a borrow of it; and every
// callback of the application's is `Send`.
unsafe impl Send for crate::Database {}

/// A callback that SQLite holds for a shared connection. It is `Send` only to satisfy rusqlite, and
/// never leaves this module but to be registered.
struct Confined<F>(F);

// SAFETY: the connection that holds the callback is in an `Rc`, so it moves between threads only as
// part of a whole `Database`, or under the mutex of a driver's connection.
unsafe impl<F> Send for Confined<F> {}

impl<F> Confined<F> {
    /// A closure that named the field would capture that alone.
    fn get(&self) -> &F {
        &self.0
    }
}

/// Registers a harmless function that shares state with the rest of its `Database`.
pub fn create_local_function<T: rusqlite::functions::SqlFnOutput>(
    connection: &Rc<Connection>,
    name: &str,
    arguments: c_int,
    function: impl Fn(&Context<'_>) -> rusqlite::Result<T> + 'static,
) -> Result<()> {
    let function = Confined(function);
    let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_INNOCUOUS;
    let call = move |context: &mut Context<'_>| function.get()(context);
    Ok(connection.create_scalar_function(name, arguments, flags, call)?)
}

thread_local! {
    static ON_OUR_OWN_BEHALF: Cell<bool> = const { Cell::new(false) };
}

/// Runs calls of rusqlite that open a connection or prepare a statement for Ariel itself. Without
/// this, `crate::drivers` would take them for an application's, and run rules around them.
#[inline]
pub fn on_our_own_behalf<T>(calls: impl FnOnce() -> T) -> T {
    struct Restore(bool);

    impl Drop for Restore {
        fn drop(&mut self) {
            ON_OUR_OWN_BEHALF.set(self.0);
        }
    }

    let _restore = cfg!(feature = "drivers").then(|| Restore(ON_OUR_OWN_BEHALF.replace(true)));
    calls()
}

#[cfg(feature = "drivers")]
pub fn is_on_our_own_behalf() -> bool {
    ON_OUR_OWN_BEHALF.get()
}

#[inline]
fn handle(connection: &Connection) -> *mut ffi::sqlite3 {
    // SAFETY: the handle is used only while the connection is borrowed or shared, and never closed.
    unsafe { connection.handle() }
}

/// The error that the last call on `db` left.
fn last_error(db: *mut ffi::sqlite3, code: c_int) -> Error {
    // An application may have switched extended codes off.
    // SAFETY: `db` is open.
    let extended = unsafe { ffi::sqlite3_extended_errcode(db) };
    let code = if extended & 0xff == code { extended } else { code };
    // SAFETY: `db` is open, and the message is copied before any other call.
    let message = unsafe { CStr::from_ptr(ffi::sqlite3_errmsg(db)) }.to_string_lossy().into_owned();
    rusqlite::Error::SqliteFailure(ffi::Error::new(code), Some(message)).into()
}

/// Reads a value.
///
/// # Safety
/// `value` must be valid, and unchanged for `'a`.
#[inline(always)]
pub unsafe fn read_value<'a>(value: *mut ffi::sqlite3_value) -> DatumRef<'a> {
    // SAFETY: the caller vouches for `value`. The length is asked after the pointer, as SQLite says.
    unsafe {
        let bytes = |start: *const u8| match start.is_null() {
            true => &[][..],
            false => std::slice::from_raw_parts(start, ffi::sqlite3_value_bytes(value) as usize),
        };
        match ffi::sqlite3_value_type(value) {
            ffi::SQLITE_INTEGER => Scalar::Integer(ffi::sqlite3_value_int64(value)),
            ffi::SQLITE_FLOAT => Scalar::Real(ffi::sqlite3_value_double(value)),
            ffi::SQLITE_TEXT => Scalar::Text(bytes(ffi::sqlite3_value_text(value))),
            ffi::SQLITE_BLOB => Scalar::Blob(bytes(ffi::sqlite3_value_blob(value).cast())),
            _ => Scalar::Null,
        }
    }
}

/// Gives a connection that is not yet in use 120 KB of lookaside memory, not SQLite's 48, and
/// says whether it took it.
pub fn widen_lookaside(connection: &Connection) -> bool {
    const SLOT_BYTES: c_int = 1200;
    const SLOTS: c_int = 100;
    let own_buffer = std::ptr::null_mut::<std::ffi::c_void>();
    let option = ffi::SQLITE_DBCONFIG_LOOKASIDE;
    // SAFETY: the connection is open, and these are the option's arguments.
    let code = unsafe {
        ffi::sqlite3_db_config(handle(connection), option, own_buffer, SLOT_BYTES, SLOTS)
    };
    code == ffi::SQLITE_OK
}

/// Not asked in SQL, which would read the file as a connection opens, and might find it locked.
pub fn has_preupdate_hook() -> bool {
    // SAFETY: it only reads the name.
    unsafe { ffi::sqlite3_compileoption_used(c"ENABLE_PREUPDATE_HOOK".as_ptr()) != 0 }
}

/// The rows that the last write changed, whoever made it.
#[inline]
pub fn changes(connection: &Connection) -> u64 {
    // SAFETY: the connection is open.
    unsafe { ffi::sqlite3_changes64(handle(connection)) as u64 }
}

/// The rows changed on this connection, those of undone statements too.
#[inline]
pub fn total_changes(connection: &Connection) -> u64 {
    // SAFETY: the connection is open.
    unsafe { ffi::sqlite3_total_changes64(handle(connection)) as u64 }
}

pub fn set_last_insert_rowid(connection: &Connection, rowid: i64) {
    // SAFETY: the connection is open.
    unsafe { ffi::sqlite3_set_last_insert_rowid(handle(connection), rowid) }
}

/// A number that moves with every commit to the main database, whoever makes it. Another
/// connection's commits show once this one holds a lock.
pub fn data_version(connection: &Connection) -> u32 {
    let mut version = 0u32;
    // SAFETY: this control writes one unsigned int. A null name means the main database.
    unsafe {
        let (db, operation) = (handle(connection), ffi::SQLITE_FCNTL_DATA_VERSION);
        ffi::sqlite3_file_control(db, std::ptr::null(), operation, (&raw mut version).cast());
    }
    version
}

/// Runs statements that must not fail for an interrupt. SQLite keeps one in force for as long as any
/// cursor is open, and so it is put back afterwards.
#[cfg(feature = "bundled")]
pub fn uninterrupted(connection: &Connection, mut work: impl FnMut() -> Result<()>) -> Result<()> {
    unsafe extern "C" {
        fn ariel_internal_clear_interrupt(db: *mut ffi::sqlite3);
    }
    let mut outcome = work();
    let mut was_interrupted = false;
    // An application may repeat its interrupt, but a progress handler may never stop.
    for _ in 0..100 {
        if !outcome.as_ref().is_err_and(Error::is_interrupt) {
            break;
        }
        was_interrupted = true;
        // SAFETY: the connection is open.
        unsafe { ariel_internal_clear_interrupt(handle(connection)) };
        outcome = work();
    }
    if was_interrupted {
        // SAFETY: as above.
        unsafe { ffi::sqlite3_interrupt(handle(connection)) };
    }
    outcome
}

/// Only the bundled build can take an interrupt back.
#[cfg(not(feature = "bundled"))]
pub fn uninterrupted(_: &Connection, mut work: impl FnMut() -> Result<()>) -> Result<()> {
    work()
}

/// Whether the write that has just failed may have left rows changed, as `or fail` does.
#[cfg(feature = "bundled")]
pub fn fail_kept_rows(connection: &Connection) -> bool {
    unsafe extern "C" {
        fn ariel_internal_fail_kept_rows(db: *mut ffi::sqlite3) -> c_int;
    }
    // SAFETY: the connection is open.
    unsafe { ariel_internal_fail_kept_rows(handle(connection)) != 0 }
}

/// Only the bundled build can rule that out.
#[cfg(not(feature = "bundled"))]
pub fn fail_kept_rows(_: &Connection) -> bool {
    true
}

/// Only the bundled build can log rows.
#[cfg(not(feature = "bundled"))]
pub enum RowLog {}

#[cfg(not(feature = "bundled"))]
impl RowLog {
    pub fn new(_: &Rc<Connection>, _: &Rc<Sql>) -> Option<Self> {
        None
    }

    pub fn start(&self) -> bool {
        match *self {}
    }

    pub fn stop(&self) -> bool {
        match *self {}
    }

    pub fn restore(&self) -> Result<()> {
        match *self {}
    }
}

#[cfg(feature = "bundled")]
#[inline]
pub fn holds_write_lock(connection: &Connection) -> bool {
    unsafe extern "C" {
        fn ariel_internal_holds_write_lock(db: *mut ffi::sqlite3) -> c_int;
    }
    // SAFETY: the connection is open.
    unsafe { ariel_internal_holds_write_lock(handle(connection)) != 0 }
}

#[cfg(not(feature = "bundled"))]
pub fn holds_write_lock(connection: &Connection) -> bool {
    // SAFETY: the connection is open.
    unsafe { ffi::sqlite3_txn_state(handle(connection), c"main".as_ptr()) == ffi::SQLITE_TXN_WRITE }
}

/// Whether a deferred foreign key would fail a commit now.
pub fn has_foreign_key_violations(connection: &Connection) -> bool {
    let (mut current, mut highest) = (0, 0);
    // SAFETY: both pointers are valid for the call.
    unsafe {
        let status = ffi::SQLITE_DBSTATUS_DEFERRED_FKS;
        ffi::sqlite3_db_status(handle(connection), status, &raw mut current, &raw mut highest, 0);
    }
    current > 0
}

/// Registers a function of no arguments that may read through the connection that calls it.
pub fn create_reading_function(
    connection: &Rc<Connection>,
    name: &str,
    function: impl Fn(&Connection) -> Result<rusqlite::types::Value> + 'static,
) -> Result<()> {
    create_local_function(connection, name, 0, move |context| {
        // SAFETY: the reference is used on this thread, within this call.
        let connection = unsafe { context.get_connection() }?;
        on_our_own_behalf(|| function(&connection))
            .map_err(|error| rusqlite::Error::UserFunctionError(error.into()))
    })
}

impl crate::Database {
    /// Loads a SQLite extension. Its functions serve statements, conditions and actions. With no
    /// `entry_point`, SQLite works one out from the file's name. SQL's own `load_extension()` stays
    /// off.
    ///
    /// A write that the extension makes to a watched table, outside a transition, is rolled back.
    /// That goes by the rules as this connection last read them.
    ///
    /// # Safety
    /// The library's code runs in this process, with all of its rights.
    ///
    /// # Errors
    /// If the library cannot be loaded, or its entry point fails.
    pub unsafe fn load_extension(
        &self,
        path: impl AsRef<std::path::Path>,
        entry_point: Option<&str>,
    ) -> Result<()> {
        let c_string = |text: &[u8]| CString::new(text).map_err(rusqlite::Error::NulError);
        let path = c_string(path.as_ref().as_os_str().as_encoded_bytes())?;
        let entry_point = entry_point.map(|name| c_string(name.as_bytes())).transpose()?;
        self.define_functions(|connection| {
            let db = handle(connection);
            let entry_point = entry_point.as_deref().map_or(std::ptr::null(), CStr::as_ptr);
            let option = ffi::SQLITE_DBCONFIG_ENABLE_LOAD_EXTENSION;
            let mut was_allowed: c_int = 0;
            let mut message = std::ptr::null_mut();
            // SAFETY: the connection is open, the option takes an int and a pointer to one, and the
            // message is SQLite's to give and ours to free. The caller vouches for the library.
            unsafe {
                ffi::sqlite3_db_config(db, option, -1, &raw mut was_allowed);
                ffi::sqlite3_db_config(db, option, 1, std::ptr::null_mut::<c_int>());
                let code =
                    ffi::sqlite3_load_extension(db, path.as_ptr(), entry_point, &raw mut message);
                ffi::sqlite3_db_config(db, option, was_allowed, std::ptr::null_mut::<c_int>());
                let text = (!message.is_null())
                    .then(|| CStr::from_ptr(message).to_string_lossy().into_owned());
                ffi::sqlite3_free(message.cast());
                match code {
                    ffi::SQLITE_OK => Ok(()),
                    _ => Err(rusqlite::Error::SqliteFailure(ffi::Error::new(code), text)),
                }
            }
        })?;
        // The commit hook must know the watched tables before the extension can write to one. If
        // they cannot be read now, the next write will say why.
        drop(self.rules());
        Ok(())
    }
}

/// Replaces the main database of `target` with that of `source`, whole or not at all.
pub fn restore(target: &Connection, source: &Connection) -> Result<()> {
    let (db, main) = (handle(target), c"main".as_ptr());
    // SAFETY: both connections are open, and the backup is finished before either is used again.
    let code = unsafe {
        let backup = ffi::sqlite3_backup_init(db, main, handle(source), main);
        if backup.is_null() {
            return Err(last_error(db, ffi::sqlite3_extended_errcode(db)));
        }
        let stepped = ffi::sqlite3_backup_step(backup, -1);
        let finished = ffi::sqlite3_backup_finish(backup);
        if stepped == ffi::SQLITE_DONE { finished } else { stepped }
    };
    if code == ffi::SQLITE_OK { Ok(()) } else { Err(last_error(db, code)) }
}
