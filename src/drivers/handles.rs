//! SQLite's connections and statements, with SQLite's own functions as safe methods.
//!
//! Whoever makes a [`Db`] or a [`Stmt`] vouches that it stays open while it is used.
#![allow(unsafe_code)]

use std::ffi::{CStr, c_char, c_int, c_uint, c_void};
use std::num::NonZeroU64;
use std::ops::Deref;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::null_mut;
use std::sync::atomic::{AtomicU32, Ordering};

use rusqlite::types::ValueRef;

use super::callbacks::Turn;
use super::connection::Connection;
use super::failure::{Failure, sqlite_error};
use crate::session::Sharing;
use crate::sqlite::{ffi, read_value};
use crate::value::DatumRef;

#[expect(improper_ctypes, reason = "C only passes `data` on")]
unsafe extern "C" {
    fn ariel_internal_is_private(db: *mut ffi::sqlite3) -> c_int;
    fn ariel_internal_is_writing(db: *mut ffi::sqlite3) -> c_int;
    fn ariel_internal_schema_version(db: *mut ffi::sqlite3) -> u64;
    fn ariel_internal_has_table(
        db: *mut ffi::sqlite3,
        is_wanted: unsafe extern "C" fn(&fn(&str) -> bool, *const c_char) -> c_int,
        data: &fn(&str) -> bool,
    ) -> c_int;
    fn ariel_internal_step_as_prepared(statement: *mut ffi::sqlite3_stmt) -> c_int;
    fn ariel_internal_bound_value(
        statement: *mut ffi::sqlite3_stmt,
        index: c_int,
    ) -> *mut ffi::sqlite3_value;
    fn ariel_internal_is_in_backup(db: *mut ffi::sqlite3) -> c_int;
    fn ariel_internal_displaced_option(index: c_int) -> *const c_char;
    fn ariel_internal_set_file_defaults(cache: Option<&c_int>, wal_synchronous: Option<&c_int>);
}

/// The defaults that SQLite applies as it first reads a file. `None` leaves its own.
#[derive(Default)]
pub struct FileDefaults {
    pub cache_size: Option<c_int>,
    pub wal_synchronous: Option<c_int>,
}

impl FileDefaults {
    /// Makes them those of the whole process, under the `stand-in` feature.
    pub fn install(&self) {
        let Self { cache_size, wal_synchronous } = self;
        // SAFETY: each is null or points at an int, which is copied.
        unsafe { ariel_internal_set_file_defaults(cache_size.as_ref(), wal_synchronous.as_ref()) };
    }
}

/// The compile options of the SQLite that this library is preloaded over, if there is one.
pub fn displaced_options() -> Vec<String> {
    // SAFETY: any index may be asked for, and the answer is null or a static C string.
    (0..).map_while(|index| unsafe { text(ariel_internal_displaced_option(index)) }).collect()
}

/// A copy of a C string, with bytes that are not UTF-8 replaced.
///
/// # Safety
/// `text` must be null or a C string.
pub unsafe fn text(text: *const c_char) -> Option<String> {
    // SAFETY: the caller vouches for it.
    (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) }.to_string_lossy().into_owned())
}

#[derive(Clone, Copy, Debug)]
pub struct Db(*mut ffi::sqlite3);

/// May be null, which SQLite treats as a statement with no columns.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Stmt(*mut ffi::sqlite3_stmt);

/// A statement that is finalised when this is dropped.
pub struct OwnedStmt(Stmt);

/// Our side of a connection, held under SQLite's mutex for it.
pub struct Locked {
    connection: *const Connection,
    mutex: *mut ffi::sqlite3_mutex,
}

/// SQL that the application has passed, and that SQLite can read where it is.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    start: *const c_char,
    /// Negative if only a NUL ends it.
    bytes: c_int,
    _text: std::marker::PhantomData<&'a [u8]>,
}

/// What SQLite made of the first statement of a [`Source`].
pub struct Compiled {
    pub code: c_int,
    pub statement: Option<OwnedStmt>,
    /// How many bytes it read.
    pub length: usize,
}

impl<'a> Source<'a> {
    /// # Safety
    /// `start` must be readable for `'a`, up to a NUL or for `bytes` bytes if that is not negative.
    pub unsafe fn new(start: *const c_char, bytes: c_int) -> Self {
        Self { start, bytes, _text: std::marker::PhantomData }
    }

    pub fn of(text: &'a [u8]) -> Self {
        let start = if text.is_empty() { c"".as_ptr() } else { text.as_ptr().cast() };
        // What is cut off is past SQLite's limit anyway.
        // SAFETY: the slice is readable for `'a`.
        unsafe { Self::new(start, c_int::try_from(text.len()).unwrap_or(c_int::MAX)) }
    }

    /// Its first word in lower case, if that is short and only blanks come before it.
    #[inline]
    pub fn first_word(self) -> [u8; 8] {
        let limit = usize::try_from(self.bytes).unwrap_or(usize::MAX);
        // SAFETY: the text is readable up to its NUL or its limit, and neither is passed.
        let bytes = (0..limit).map(|at| unsafe { *self.start.add(at) } as u8);
        let letters = bytes.skip_while(u8::is_ascii_whitespace).take_while(u8::is_ascii_alphabetic);
        let mut word = [0; 8];
        for (place, letter) in word.iter_mut().zip(letters) {
            *place = letter.to_ascii_lowercase();
        }
        word
    }

    /// At most its first `limit` bytes. A script may be long, so it is never measured whole.
    pub fn prefix(self, limit: usize) -> &'a [u8] {
        let limit = usize::try_from(self.bytes).map_or(limit, |bytes| bytes.min(limit));
        // SAFETY: the text is readable up to its NUL or its limit, and neither is passed.
        let length = (0..limit).take_while(|at| unsafe { *self.start.add(*at) } != 0).count();
        // SAFETY: those bytes have just been read.
        unsafe { std::slice::from_raw_parts(self.start.cast(), length) }
    }
}

impl Db {
    /// # Safety
    /// `db` must be open for as long as the result is used, or null if only [`Self::lock`] and
    /// [`Self::interrupt`] are.
    #[inline]
    pub unsafe fn new(db: *mut ffi::sqlite3) -> Self {
        Self(db)
    }

    #[inline]
    pub fn pointer(self) -> *mut ffi::sqlite3 {
        self.0
    }

    /// The field that `sqlite3.patch` puts first in SQLite's connection.
    #[inline]
    fn slot(self) -> *mut *mut Connection {
        self.0.cast()
    }

    /// The second: how many of its statements SQLite would give wrong answers about.
    #[inline]
    pub fn diverted(&self) -> &AtomicU32 {
        // SAFETY: the connection is open, and `seam/drivers.c` checks the field's place. C reads it
        // atomically.
        unsafe { AtomicU32::from_ptr(self.slot().add(1).cast()) }
    }

    #[inline]
    fn ours(self) -> Option<*const Connection> {
        // SAFETY: the connection is open, and `seam/drivers.c` checks the field's place.
        let connection = if self.0.is_null() { null_mut() } else { unsafe { *self.slot() } };
        (!connection.is_null()).then_some(connection)
    }

    /// Whether it is more than plain SQLite.
    #[inline]
    pub fn has_rules(self) -> bool {
        self.ours().is_some()
    }

    /// `None` if this connection is plain SQLite.
    #[inline]
    pub fn lock(self) -> Option<Locked> {
        let connection = self.ours()?;
        // SAFETY: our side lives until the connection closes, and this field never changes.
        let mutex = unsafe { (*connection).mutex.0 };
        if !mutex.is_null() {
            // SAFETY: the mutex lasts as long as the connection.
            unsafe { ffi::sqlite3_mutex_enter(mutex) };
        }
        let locked = Locked { connection, mutex };
        locked.holders.update(|holders| holders + 1);
        Some(locked)
    }

    /// Takes SQLite's mutex, and our side if there is one, until [`Self::leave`].
    pub fn enter(self) {
        match self.lock() {
            Some(connection) => std::mem::forget(connection),
            // SAFETY: the connection is open.
            None => unsafe { ffi::sqlite3_mutex_enter(self.mutex().0) },
        }
    }

    /// # Safety
    /// It must answer a call of [`Self::enter`] on this thread. The connection may then be closed.
    pub unsafe fn leave(self) {
        let mutex = self.mutex().0;
        match self.ours() {
            Some(connection) => drop(Locked { connection, mutex }),
            // SAFETY: `enter` took the mutex.
            None => unsafe { ffi::sqlite3_mutex_leave(mutex) },
        }
    }

    pub fn mutex(self) -> Mutex {
        // SAFETY: the connection is open.
        Mutex(unsafe { ffi::sqlite3_db_mutex(self.0) })
    }

    pub fn attach(self, connection: Connection) {
        // SAFETY: the connection is open, and `seam/drivers.c` checks the field's place.
        unsafe { *self.slot() = Box::into_raw(Box::new(connection)) };
    }

    /// Drops our side, and closes SQLite's.
    ///
    /// # Safety
    /// No [`Locked`] of it may be used again, and no other thread may be using the connection.
    unsafe fn close(self) {
        // SAFETY: the connection is open until the last call. The hooks that point to our side go
        // before it does, and `attach` made the box.
        unsafe {
            ffi::sqlite3_trace_v2(self.0, 0, None, null_mut());
            ffi::sqlite3_profile(self.0, None, null_mut());
            ffi::sqlite3_progress_handler(self.0, 0, None, null_mut());
            ffi::sqlite3_update_hook(self.0, None, null_mut());
            let connection = Box::from_raw(self.slot().replace(null_mut()));
            drop(catch_unwind(AssertUnwindSafe(|| drop(connection))));
            ffi::sqlite3_close_v2(self.0);
        }
    }

    /// Takes no lock, as another thread or a signal handler calls it while a statement runs.
    pub fn interrupt(self) {
        if let Some(connection) = self.ours() {
            // SAFETY: our side lives until the connection closes, and this field never changes.
            unsafe { &(*connection).interrupted }.store(true, Ordering::Relaxed);
        }
        // SAFETY: the connection is open.
        unsafe { ffi::sqlite3_interrupt(self.0) };
    }

    /// rusqlite's view of it, which does not close it.
    pub fn borrowed(self) -> rusqlite::Result<rusqlite::Connection> {
        // SAFETY: the connection is open.
        unsafe { rusqlite::Connection::from_handle(self.0) }
    }

    /// Sets a limit unless `value` is negative. Gives what it was, or -1 if there is no such limit.
    pub fn set_limit(self, limit: c_int, value: c_int) -> c_int {
        // SAFETY: the connection is open.
        unsafe { ffi::sqlite3_limit(self.0, limit, value) }
    }

    pub fn sharing(self) -> Sharing {
        // SAFETY: the connection is open.
        let is_private = unsafe { ariel_internal_is_private(self.0) } != 0;
        if is_private { Sharing::Private } else { Sharing::Shared }
    }

    #[inline]
    pub fn is_writing(self) -> bool {
        // SAFETY: the connection is open.
        unsafe { ariel_internal_is_writing(self.0) != 0 }
    }

    /// `None` if SQLite has no schema of the main database in memory.
    #[inline]
    pub fn schema_version(self) -> Option<NonZeroU64> {
        // SAFETY: the connection is open.
        NonZeroU64::new(unsafe { ariel_internal_schema_version(self.0) })
    }

    /// Whether that schema has a table of such a name, or is gone.
    pub fn has_table_or_trigger(self, is_wanted: fn(&str) -> bool) -> bool {
        unsafe extern "C" fn ask(is_wanted: &fn(&str) -> bool, name: *const c_char) -> c_int {
            // SAFETY: SQLite passes a C string.
            unsafe { CStr::from_ptr(name) }.to_str().is_ok_and(is_wanted).into()
        }
        // SAFETY: the connection is open.
        unsafe { ariel_internal_has_table(self.0, ask, &is_wanted) != 0 }
    }

    /// Whether a backup is reading it, or a blob is open. SQLite lists a blob as a statement with no
    /// text.
    pub fn has_blob_or_backup(self) -> bool {
        // SAFETY: the connection is open.
        let in_backup = unsafe { ariel_internal_is_in_backup(self.0) } != 0;
        in_backup || self.statements_after(Stmt::NONE).any(|statement| statement.sql().is_none())
    }

    /// Every statement, ours too.
    pub fn statements_after(self, mut statement: Stmt) -> impl Iterator<Item = Stmt> {
        std::iter::from_fn(move || {
            // SAFETY: the connection is open.
            statement = Stmt(unsafe { ffi::sqlite3_next_stmt(self.0, statement.0) });
            (statement != Stmt::NONE).then_some(statement)
        })
    }

    pub fn compile(self, source: Source<'_>, flags: c_uint) -> Compiled {
        let Source { start, bytes, .. } = source;
        let mut statement = null_mut();
        let mut tail = start;
        // SAFETY: the connection is open, and `Source` vouches for the text.
        let code = unsafe {
            ffi::sqlite3_prepare_v3(self.0, start, bytes, flags, &raw mut statement, &raw mut tail)
        };
        let statement = (!statement.is_null()).then(|| OwnedStmt(Stmt(statement)));
        Compiled { code, statement, length: tail.addr().saturating_sub(start.addr()) }
    }

    pub fn prepare(self, sql: &str, flags: c_uint) -> rusqlite::Result<OwnedStmt> {
        self.compile(Source::of(sql.as_bytes()), flags).statement.ok_or_else(|| self.last_error())
    }

    pub fn last_error(self) -> rusqlite::Error {
        // SAFETY: the connection is open, and the message is copied before any other call.
        let message = unsafe { CStr::from_ptr(ffi::sqlite3_errmsg(self.0)) }.to_string_lossy();
        // SAFETY: the connection is open.
        sqlite_error(unsafe { ffi::sqlite3_extended_errcode(self.0) }, message)
    }

    pub fn last_failure(self) -> Failure {
        // SAFETY: the connection is open, and the message is copied before any other call.
        let message = unsafe { CStr::from_ptr(ffi::sqlite3_errmsg(self.0)) }.to_owned();
        // SAFETY: the connection is open.
        Failure { code: unsafe { ffi::sqlite3_extended_errcode(self.0) }, message }
    }

    /// Makes a failure the connection's last error, and gives the code that a call should return.
    pub fn report(self, failure: &Failure) -> c_int {
        // SAFETY: the connection is open.
        unsafe {
            ffi::sqlite3_set_errmsg(self.0, failure.code, failure.message.as_ptr());
            ffi::sqlite3_errcode(self.0)
        }
    }
}

/// SQLite's mutex for a connection. Null unless the connection is in serialized mode.
pub struct Mutex(*mut ffi::sqlite3_mutex);

impl Locked {
    /// Runs `work`, and reports a panic as SQLite's internal error. The session has undone its work
    /// by then.
    #[inline]
    pub fn catching(&self, work: impl FnOnce(&Connection) -> c_int) -> c_int {
        catch_unwind(AssertUnwindSafe(|| work(self)))
            .unwrap_or_else(|_| self.db.report(&Failure::panic()))
    }

    /// The connection's address, which lasts until it closes.
    pub fn as_data(&self) -> *mut c_void {
        self.connection.cast_mut().cast()
    }
}

impl Deref for Locked {
    type Target = Connection;

    #[inline]
    fn deref(&self) -> &Connection {
        // SAFETY: the connection is not closed while it has a holder.
        unsafe { &*self.connection }
    }
}

impl Drop for Locked {
    #[inline]
    fn drop(&mut self) {
        let closes = self.closing.get() && self.prepare_to_close();
        if closes {
            self.callbacks.turn.set(Turn::Inspection);
        }
        let db = self.db;
        self.holders.update(|holders| holders - 1);
        if !self.mutex.is_null() {
            // SAFETY: this thread took it for this value.
            unsafe { ffi::sqlite3_mutex_leave(self.mutex) };
        }
        if closes {
            // SAFETY: this was the last holder, and the application has given the connection up.
            unsafe { db.close() };
        }
    }
}

impl Stmt {
    pub const NONE: Self = Self(null_mut());

    /// # Safety
    /// `statement` must be null, or not be finalised for as long as the result is used.
    #[inline]
    pub unsafe fn new(statement: *mut ffi::sqlite3_stmt) -> Self {
        Self(statement)
    }

    #[inline]
    pub fn pointer(self) -> *mut ffi::sqlite3_stmt {
        self.0
    }

    /// SQLite's first field, as `seam/drivers.c` checks.
    #[inline]
    pub fn db(self) -> Db {
        // SAFETY: the statement is alive, and `seam/drivers.c` checks the field's place.
        Db(if self.0.is_null() { null_mut() } else { unsafe { *self.0.cast() } })
    }

    /// Our side of its connection, unless SQLite's own answers about it are sure to be right.
    #[inline]
    pub fn lock_if_diverted(self) -> Option<Locked> {
        if self.is_busy() { None } else { self.db().lock() }
    }

    #[inline]
    pub fn step(self) -> c_int {
        // SAFETY: the statement is alive, or null.
        unsafe { ffi::sqlite3_step(self.0) }
    }

    /// Steps with no pre-update hook, and gives `SQLITE_SCHEMA` rather than prepare it again. The
    /// connection must be locked.
    #[inline]
    pub fn step_as_prepared(self) -> c_int {
        // SAFETY: the statement is alive, and the caller has locked its connection.
        unsafe { ariel_internal_step_as_prepared(self.0) }
    }

    #[inline]
    pub fn reset(self) -> c_int {
        // SAFETY: the statement is alive, or null.
        unsafe { ffi::sqlite3_reset(self.0) }
    }

    /// Moves to the next row. After an error, the statement is reset.
    #[inline]
    pub fn next_row(self) -> rusqlite::Result<bool> {
        match self.step() {
            ffi::SQLITE_ROW => Ok(true),
            ffi::SQLITE_DONE => Ok(false),
            _ => {
                let error = self.db().last_error();
                self.reset();
                Err(error)
            }
        }
    }

    #[inline]
    pub fn is_busy(self) -> bool {
        // SAFETY: the statement is alive, or null.
        unsafe { ffi::sqlite3_stmt_busy(self.0) != 0 }
    }

    pub fn is_read_only(self) -> bool {
        // SAFETY: the statement is alive, or null.
        unsafe { ffi::sqlite3_stmt_readonly(self.0) != 0 }
    }

    #[inline]
    pub fn is_explain(self) -> bool {
        // SAFETY: the statement is alive, or null.
        unsafe { ffi::sqlite3_stmt_isexplain(self.0) != 0 }
    }

    pub fn sql(&self) -> Option<&CStr> {
        // SAFETY: the statement is alive, or null.
        let text = unsafe { ffi::sqlite3_sql(self.0) };
        // SAFETY: it is a C string that lasts as long as the statement.
        (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) })
    }

    /// Its text, with the parameters' values written in.
    pub fn expanded_sql(self) -> Option<String> {
        // SAFETY: the statement is alive, or null.
        let text = unsafe { ffi::sqlite3_expanded_sql(self.0) };
        let copy = (!text.is_null())
            // SAFETY: it is a C string, which is freed only below.
            .then(|| unsafe { CStr::from_ptr(text) }.to_string_lossy().into_owned());
        // SAFETY: SQLite allocated it for us, and it has been copied.
        unsafe { ffi::sqlite3_free(text.cast()) };
        copy
    }

    pub fn column_count(self) -> usize {
        // SAFETY: the statement is alive, or null.
        unsafe { ffi::sqlite3_column_count(self.0) as usize }
    }

    /// A column of the current row. It must be let go of before the statement is stepped or reset.
    #[inline]
    pub fn column(&self, index: usize) -> DatumRef<'_> {
        // SAFETY: the statement is alive. Its callers step and reset it only through `&mut` of what
        // holds this `Stmt`, which ends the borrow.
        unsafe { read_value(ffi::sqlite3_column_value(self.0, index as c_int)) }
    }

    pub fn parameter_count(self) -> usize {
        // SAFETY: the statement is alive, or null.
        unsafe { ffi::sqlite3_bind_parameter_count(self.0) as usize }
    }

    /// Copies of the values that are bound to its parameters.
    pub fn bound_values(self) -> crate::value::Row {
        // SAFETY: the statement is alive and has so many parameters. Each value is copied at once.
        let value =
            |index| unsafe { read_value(ariel_internal_bound_value(self.0, index as c_int)) };
        crate::value::Row::of((1..=self.parameter_count()).map(value))
    }

    /// Binds a copy of `value`. Indexes start at 1.
    pub fn bind(self, index: usize, value: DatumRef<'_>) -> rusqlite::Result<()> {
        let code = self.bind_value(index, value.to_value_ref());
        if code == ffi::SQLITE_OK { Ok(()) } else { Err(self.db().last_error()) }
    }

    /// The same, giving the result code.
    #[inline]
    pub fn bind_value(self, index: usize, value: ValueRef<'_>) -> c_int {
        let index = index as c_int;
        let copy = ffi::SQLITE_TRANSIENT();
        // SAFETY: the statement is alive or null, and SQLite copies the bytes.
        unsafe {
            match value {
                ValueRef::Null => ffi::sqlite3_bind_null(self.0, index),
                ValueRef::Integer(integer) => ffi::sqlite3_bind_int64(self.0, index, integer),
                ValueRef::Real(real) => ffi::sqlite3_bind_double(self.0, index, real),
                ValueRef::Text(text) => {
                    let start = if text.is_empty() { c"".as_ptr() } else { text.as_ptr().cast() };
                    let encoding = ffi::SQLITE_UTF8 as u8;
                    ffi::sqlite3_bind_text64(
                        self.0,
                        index,
                        start,
                        text.len() as u64,
                        copy,
                        encoding,
                    )
                }
                ValueRef::Blob(blob) => {
                    let start = blob.as_ptr().cast();
                    ffi::sqlite3_bind_blob64(self.0, index, start, blob.len() as u64, copy)
                }
            }
        }
    }
}

impl OwnedStmt {
    /// # Safety
    /// No one else may finalise `statement`.
    pub unsafe fn take_over(statement: Stmt) -> Self {
        Self(statement)
    }

    /// Leaves it to the application to finalise.
    pub fn hand_over(self) -> Stmt {
        std::mem::ManuallyDrop::new(self).0
    }
}

impl Deref for OwnedStmt {
    type Target = Stmt;

    fn deref(&self) -> &Stmt {
        &self.0
    }
}

impl Drop for OwnedStmt {
    fn drop(&mut self) {
        // SAFETY: this value alone finalises the statement.
        unsafe { ffi::sqlite3_finalize(self.0.0) };
    }
}
