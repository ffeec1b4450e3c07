//! Errors as C sees them.

use std::ffi::{CString, c_int};

use crate::error::{Error, ErrorKind};
use crate::sqlite::ffi;

#[derive(Clone)]
pub struct Failure {
    /// An extended result code.
    pub code: c_int,
    pub message: CString,
}

impl Failure {
    pub fn new(code: c_int, message: &str) -> Self {
        Self { code, message: CString::new(message.replace('\0', "\u{fffd}")).unwrap_or_default() }
    }

    pub fn panic() -> Self {
        Self::new(ffi::SQLITE_INTERNAL, "internal error in Ariel")
    }
}

impl From<&Error> for Failure {
    /// An abort has the code of a trigger's `raise`, which drivers know as an integrity error.
    fn from(error: &Error) -> Self {
        let code = match error.kind() {
            ErrorKind::Abort(_) => ffi::SQLITE_CONSTRAINT_TRIGGER,
            ErrorKind::Sqlite(
                rusqlite::Error::SqliteFailure(error, _)
                | rusqlite::Error::SqlInputError { error, .. },
            ) => extended_code(error),
            _ => ffi::SQLITE_ERROR,
        };
        Self::new(code, &error.message())
    }
}

#[allow(clippy::useless_conversion, reason = "it is `NonZero` since rusqlite 0.44")]
fn extended_code(error: &ffi::Error) -> c_int {
    error.extended_code.into()
}

/// An error with one of SQLite's codes.
pub fn sqlite_error(code: c_int, message: impl Into<String>) -> rusqlite::Error {
    rusqlite::Error::SqliteFailure(ffi::Error::new(code), Some(message.into()))
}
