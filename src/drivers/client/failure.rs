//! A call's failure, as SQLite reports it and as Ariel knows it.

use std::ffi::c_int;
use std::fmt;

use rusqlite::ffi;

use crate::drivers::Handle;
use crate::drivers::handles::text;

/// Why a call failed.
#[derive(Debug)]
pub struct Failure {
    /// An extended result code.
    pub code: c_int,
    /// As `sqlite3_errmsg` gives it.
    pub message: String,
    /// The whole error, if it is a write's or a rule's.
    pub cause: Option<crate::Error>,
}

/// A call's outcome.
pub type Result<T> = std::result::Result<T, Failure>;

impl Failure {
    /// One with no cause.
    pub fn new(code: c_int, message: impl Into<String>) -> Self {
        Self { code, message: message.into(), cause: None }
    }

    /// The last on a connection.
    ///
    /// # Safety
    /// `db` must be open, or null after a failure to allocate one.
    #[cold]
    pub(super) unsafe fn last(db: *mut ffi::sqlite3) -> Self {
        // SAFETY: the caller vouches for `db`, and the message is copied before any other call.
        unsafe {
            let message = text(ffi::sqlite3_errmsg(db)).unwrap_or_default();
            let code = ffi::sqlite3_extended_errcode(db);
            let cause = Handle::from_raw(db).and_then(Handle::take_error);
            Self { code, cause: cause.filter(|cause| cause.message() == message), message }
        }
    }

    /// # Safety
    /// As [`Self::last`].
    #[inline]
    pub(super) unsafe fn check(db: *mut ffi::sqlite3, code: c_int) -> Result<()> {
        // SAFETY: the caller vouches for `db`.
        if code == ffi::SQLITE_OK { Ok(()) } else { Err(unsafe { Self::last(db) }) }
    }
}

/// The extended result code with which a statement would fail for an error of the Rust API's.
pub fn result_code(error: &crate::Error) -> c_int {
    crate::drivers::failure::Failure::from(error).code
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Failure {}
