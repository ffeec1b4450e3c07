//! A connection, its mutex, and its databases as wholes.

use std::ffi::{CStr, c_int, c_uint};
use std::fmt;
use std::ptr::{null, null_mut};
use std::rc::Rc;

use rusqlite::{OpenFlags, ffi};

use super::handlers::Handlers;
use super::{Failure, Result, Statement};
use crate::drivers::Handle;
use crate::drivers::handles::{Db, text};
use crate::{Live, LiveChange};

unsafe extern "C" {
    /// libsqlite3-sys leaves it out.
    fn sqlite3_close_v2(db: *mut ffi::sqlite3) -> c_int;
}

/// An open connection that runs rules.
#[derive(Debug)]
pub struct Connection {
    db: *mut ffi::sqlite3,
    mutex: *mut ffi::sqlite3_mutex,
    pub(super) open: Rc<Open>,
}

/// Keeps a connection open, and its handlers alive, for its statements and blobs too.
pub(super) struct Open {
    db: *mut ffi::sqlite3,
    pub handlers: Handlers,
}

impl fmt::Debug for Open {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Open").finish_non_exhaustive()
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        // SAFETY: the handle is open or null, and is closed once, before the handlers are dropped.
        unsafe { sqlite3_close_v2(self.db) };
    }
}

/// Holds a connection's mutex, which the same thread may take again.
#[derive(Debug)]
pub struct Lock<'a>(&'a Connection);

impl Drop for Lock<'_> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: this thread took the mutex, as a `Lock` is not `Send`.
        unsafe { ffi::sqlite3_mutex_leave(self.0.mutex) };
    }
}

impl Connection {
    /// Opens a file. With `SQLITE_OPEN_NO_MUTEX` it is faster, and its [`Lock`] excludes no thread.
    ///
    /// # Errors
    /// If SQLite cannot open it, or [`enable`](crate::drivers::enable) has not been called.
    pub fn open(path: &CStr, flags: OpenFlags) -> Result<Self> {
        let flags = match flags.contains(OpenFlags::SQLITE_OPEN_NO_MUTEX) {
            true => flags.bits(),
            false => flags.bits() | ffi::SQLITE_OPEN_FULLMUTEX,
        };
        let mut db = null_mut();
        // SAFETY: SQLite gives a handle or null even if it fails, and `Open` closes either.
        let connection = unsafe {
            let code = ffi::sqlite3_open_v2(path.as_ptr(), &raw mut db, flags, null());
            let open = Rc::new(Open { db, handlers: Handlers::default() });
            Failure::check(db, code)?;
            Self { db, mutex: ffi::sqlite3_db_mutex(db), open }
        };
        match connection.raw().has_rules() {
            true => Ok(connection),
            false => Err(Failure::new(ffi::SQLITE_MISUSE, "drivers::enable has not been called")),
        }
    }

    #[inline]
    fn raw(&self) -> Db {
        // SAFETY: the connection is open, and no method keeps the result.
        unsafe { Db::new(self.db) }
    }

    /// SQLite's handle, for the calls that have no method here.
    #[inline]
    pub fn as_ptr(&self) -> *mut ffi::sqlite3 {
        self.db
    }

    /// The way to procedures, listeners, transitions and the rest.
    pub fn handle(&self) -> Handle<'_> {
        // SAFETY: the connection is borrowed. It is in serialized mode, or else stays on its thread.
        unsafe { Handle::from_raw(self.db) }.expect("`open` has seen that it runs rules")
    }

    /// Waits for the connection's mutex.
    pub fn lock(&self) -> Lock<'_> {
        // SAFETY: the mutex lasts as long as the connection.
        unsafe { ffi::sqlite3_mutex_enter(self.mutex) };
        Lock(self)
    }

    /// Takes the mutex, unless another thread holds it.
    #[inline]
    pub fn try_lock(&self) -> Option<Lock<'_>> {
        // SAFETY: the mutex lasts as long as the connection.
        (unsafe { ffi::sqlite3_mutex_try(self.mutex) } == ffi::SQLITE_OK).then(|| Lock(self))
    }

    /// Takes the result code of a call on [`Self::as_ptr`].
    ///
    /// # Errors
    /// The connection's last failure, unless the code is `SQLITE_OK`.
    #[inline]
    pub fn check(&self, code: c_int) -> Result<()> {
        // SAFETY: the connection is open.
        unsafe { Failure::check(self.db, code) }
    }

    /// An error of the Rust API's, as a statement would have failed with it.
    pub fn failure_of(&self, error: crate::Error) -> Failure {
        self.handle().report(error);
        // SAFETY: the connection is open.
        unsafe { Failure::last(self.db) }
    }

    /// Prepares the first statement of a text, SQL or Ariel's, and gives the rest of the text.
    ///
    /// # Errors
    /// If the statement is not valid, or not authorized.
    pub fn prepare<'s>(&self, sql: &'s CStr) -> Result<(Statement, &'s CStr)> {
        let (mut raw, mut tail) = (null_mut(), sql.as_ptr());
        // SAFETY: the connection is open, and the text ends in a NUL.
        self.check(unsafe {
            ffi::sqlite3_prepare_v2(self.db, sql.as_ptr(), -1, &raw mut raw, &raw mut tail)
        })?;
        let length = tail.addr() - sql.as_ptr().addr();
        // SAFETY: this connection has just prepared it.
        let statement = unsafe { Statement::new(self, raw, &sql.to_bytes()[..length]) };
        Ok((statement, &sql[length..]))
    }

    /// As [`Handle::live`].
    ///
    /// # Errors
    /// As that, or if the statement is another connection's.
    pub fn live(
        &self,
        statement: &Statement,
        callback: impl FnMut(crate::Result<LiveChange>) + Send + 'static,
    ) -> Result<Live> {
        let raw = statement.pointer_on(self)?;
        // SAFETY: it is null or this connection's, and is borrowed.
        unsafe { self.handle().live(raw, callback) }.map_err(|error| self.failure_of(error))
    }

    /// Stops the statement that is running. It alone takes no mutex.
    pub fn interrupt(&self) {
        self.raw().interrupt();
    }

    /// Whether a transaction is open.
    #[inline]
    pub fn in_transaction(&self) -> bool {
        // SAFETY: the connection is open.
        unsafe { ffi::sqlite3_get_autocommit(self.db) == 0 }
    }

    /// The rows that the last write changed itself.
    #[inline]
    pub fn changes(&self) -> i64 {
        // SAFETY: the connection is open.
        unsafe { ffi::sqlite3_changes64(self.db) }
    }

    /// The rows changed on this connection, by rules too.
    pub fn total_changes(&self) -> i64 {
        // SAFETY: the connection is open.
        unsafe { ffi::sqlite3_total_changes64(self.db) }
    }

    /// The rowid of the application's last insert.
    #[inline]
    pub fn last_insert_rowid(&self) -> i64 {
        // SAFETY: the connection is open.
        unsafe { ffi::sqlite3_last_insert_rowid(self.db) }
    }

    /// Sets how long a busy database is waited for.
    pub fn set_busy_timeout(&self, milliseconds: c_int) {
        // SAFETY: the connection is open.
        unsafe { ffi::sqlite3_busy_timeout(self.db, milliseconds) };
    }

    /// Sets a limit unless `value` is negative. Gives what it was, or -1 if there is no such limit.
    pub fn limit(&self, category: c_int, value: c_int) -> c_int {
        self.raw().set_limit(category, value)
    }

    /// Switches an option of `sqlite3_db_config` unless `value` is negative, and gives its state.
    /// `None` if the option is not one of the switches up to `SQLITE_DBCONFIG_TRUSTED_SCHEMA`.
    pub fn configure(&self, option: c_int, value: c_int) -> Option<bool> {
        let switches = ffi::SQLITE_DBCONFIG_ENABLE_FKEY..=ffi::SQLITE_DBCONFIG_TRUSTED_SCHEMA;
        let mut state: c_int = 0;
        // SAFETY: the connection is open, and each of these options takes an int and a pointer to one.
        let is_set = switches.contains(&option)
            && unsafe { ffi::sqlite3_db_config(self.db, option, value, &raw mut state) }
                == ffi::SQLITE_OK;
        is_set.then_some(state != 0)
    }

    /// A copy of one of its databases, as the bytes of a file.
    pub fn serialize(&self, schema: &CStr) -> Option<Image> {
        let mut size = 0;
        // SAFETY: the connection is open. With no flags, the bytes are ours to free.
        let start = unsafe { ffi::sqlite3_serialize(self.db, schema.as_ptr(), &raw mut size, 0) };
        (!start.is_null()).then(|| Image { start, length: size as usize })
    }

    /// Replaces one of its databases by a copy of these bytes, in memory.
    ///
    /// # Errors
    /// If the database is in use or has rules, or memory runs out.
    pub fn deserialize(&self, schema: &CStr, bytes: &[u8]) -> Result<()> {
        self.load_image(schema, bytes, ffi::SQLITE_DESERIALIZE_RESIZEABLE)
    }

    /// As [`Self::deserialize`], for a copy that cannot be written.
    ///
    /// # Errors
    /// The same.
    pub fn deserialize_read_only(&self, schema: &CStr, bytes: &[u8]) -> Result<()> {
        self.load_image(schema, bytes, ffi::SQLITE_DESERIALIZE_READONLY)
    }

    fn load_image(&self, schema: &CStr, bytes: &[u8], access: c_uint) -> Result<()> {
        let flags = ffi::SQLITE_DESERIALIZE_FREEONCLOSE | access;
        let size = bytes.len() as i64;
        // SAFETY: the copy has room for the bytes, and by these flags SQLite owns it in any case.
        self.check(unsafe {
            let copy = ffi::sqlite3_malloc64(bytes.len().max(1) as u64).cast::<u8>();
            if copy.is_null() {
                return Err(Failure::new(ffi::SQLITE_NOMEM, "out of memory"));
            }
            copy.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
            ffi::sqlite3_deserialize(self.db, schema.as_ptr(), copy, size, size, flags)
        })
    }

    /// Allows or forbids [`Self::load_extension`], and SQL's function of that name.
    ///
    /// # Safety
    /// Whatever library the connection's SQL may then load must be sound.
    pub unsafe fn allow_extensions(&self, allows: bool) {
        // SAFETY: the connection is open, and so the call cannot fail.
        unsafe { ffi::sqlite3_enable_load_extension(self.db, allows.into()) };
    }

    /// Loads an extension.
    ///
    /// # Errors
    /// If extensions are forbidden, or this one fails to load.
    ///
    /// # Safety
    /// The library must be a sound extension of SQLite.
    pub unsafe fn load_extension(&self, path: &CStr, entry_point: Option<&CStr>) -> Result<()> {
        let (entry_point, mut message) = (entry_point.map_or(null(), CStr::as_ptr), null_mut());
        // SAFETY: the connection is open, the message is ours to free, and the caller vouches for
        // the library.
        unsafe {
            let code =
                ffi::sqlite3_load_extension(self.db, path.as_ptr(), entry_point, &raw mut message);
            let failure = Failure::new(code, text(message).unwrap_or_default());
            ffi::sqlite3_free(message.cast());
            if code == ffi::SQLITE_OK { Ok(()) } else { Err(failure) }
        }
    }
}

/// The bytes of a database file.
#[derive(Debug)]
pub struct Image {
    start: *mut u8,
    length: usize,
}

impl std::ops::Deref for Image {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: SQLite allocated and filled so many bytes, and they last until `drop`.
        unsafe { std::slice::from_raw_parts(self.start, self.length) }
    }
}

impl Drop for Image {
    fn drop(&mut self) {
        // SAFETY: SQLite allocated it for us.
        unsafe { ffi::sqlite3_free(self.start.cast()) };
    }
}
