//! Makes one-row writes undoable without a savepoint: see `seam/row_log.c`.

use std::ffi::{c_int, c_void};
use std::ptr::NonNull;
use std::rc::Rc;

use rusqlite::Connection;

use super::{Sql, ffi, handle};
use crate::error::Result;

unsafe extern "C" {
    fn ariel_internal_row_log_new(
        open_savepoint: unsafe extern "C" fn(*mut c_void) -> c_int,
        data: *mut c_void,
    ) -> *mut c_void;
    fn ariel_internal_row_log_free(db: *mut ffi::sqlite3, log: *mut c_void);
    fn ariel_internal_row_log_start(db: *mut ffi::sqlite3, log: *mut c_void) -> c_int;
    fn ariel_internal_row_log_stop(db: *mut ffi::sqlite3, log: *mut c_void) -> c_int;
    fn ariel_internal_row_log_restore(db: *mut ffi::sqlite3, log: *mut c_void) -> c_int;
}

pub struct RowLog {
    connection: Rc<Connection>,
    /// The log has its address.
    _savepoint: Rc<Sql>,
    log: NonNull<c_void>,
}

/// Says whether it failed. The connection has the error.
unsafe extern "C" fn open_savepoint(savepoint: *mut c_void) -> c_int {
    // SAFETY: `RowLog::new` passed this statement, which outlives the log.
    let savepoint = unsafe { &*savepoint.cast::<Sql>() };
    savepoint.execute(&[]).is_err().into()
}

impl RowLog {
    /// `savepoint` is run before a write that the log could not undo.
    pub fn new(connection: &Rc<Connection>, savepoint: &Rc<Sql>) -> Option<Self> {
        let data = Rc::as_ptr(savepoint).cast_mut().cast();
        // SAFETY: the result holds the statement for as long as it holds the log.
        let log = NonNull::new(unsafe { ariel_internal_row_log_new(open_savepoint, data) })?;
        Some(Self { connection: Rc::clone(connection), _savepoint: Rc::clone(savepoint), log })
    }

    /// Starts logging within a transaction, and says whether it could.
    #[inline]
    pub fn start(&self) -> bool {
        // SAFETY: the connection is open, and `drop` takes the log away from it.
        unsafe { ariel_internal_row_log_start(handle(&self.connection), self.log.as_ptr()) != 0 }
    }

    /// Stops logging, and says whether the savepoint was opened.
    #[inline]
    pub fn stop(&self) -> bool {
        // SAFETY: the connection is open, and the log is its own.
        unsafe { ariel_internal_row_log_stop(handle(&self.connection), self.log.as_ptr()) != 0 }
    }

    /// Puts the logged rows back. If that fails, the transaction must be rolled back.
    pub fn restore(&self) -> Result<()> {
        // SAFETY: as in `stop`.
        match unsafe { ariel_internal_row_log_restore(handle(&self.connection), self.log.as_ptr()) }
        {
            ffi::SQLITE_OK => Ok(()),
            code => Err(rusqlite::Error::SqliteFailure(ffi::Error::new(code), None).into()),
        }
    }
}

impl Drop for RowLog {
    fn drop(&mut self) {
        // SAFETY: the connection is open, and the log is not used again.
        unsafe { ariel_internal_row_log_free(handle(&self.connection), self.log.as_ptr()) }
    }
}
