//! Incremental reads and writes of one blob.

use std::ffi::{CStr, c_int};
use std::ptr::null_mut;
use std::rc::Rc;

use rusqlite::ffi;

use super::connection::Open;
use super::{Connection, Failure, Result};

/// An open blob. The default is none, and has no bytes.
#[derive(Debug, Default)]
pub struct Blob {
    raw: *mut ffi::sqlite3_blob,
    db: *mut ffi::sqlite3,
    _open: Option<Rc<Open>>,
}

impl Connection {
    /// Opens a blob, given its schema, table and column.
    ///
    /// # Errors
    /// If there is no such blob, or it is to be written and rules watch its table.
    pub fn open_blob(&self, names: [&CStr; 3], row: i64, writes: bool) -> Result<Blob> {
        let [schema, table, column] = names.map(CStr::as_ptr);
        let (db, mut raw) = (self.as_ptr(), null_mut());
        // SAFETY: the connection is open, and the names are C strings.
        self.check(unsafe {
            ffi::sqlite3_blob_open(db, schema, table, column, row, writes.into(), &raw mut raw)
        })?;
        Ok(Blob { raw, db, _open: Some(Rc::clone(&self.open)) })
    }
}

impl Blob {
    /// Its length in bytes.
    pub fn size(&self) -> usize {
        // SAFETY: the blob is open, or null.
        unsafe { ffi::sqlite3_blob_bytes(self.raw) as usize }
    }

    fn length_of(bytes: &[u8]) -> Result<c_int> {
        let too_big = |_| Failure::new(ffi::SQLITE_TOOBIG, "string or blob too big");
        c_int::try_from(bytes.len()).map_err(too_big)
    }

    /// Fills a buffer from an offset.
    ///
    /// # Errors
    /// If that reaches past the end, or the row has changed.
    pub fn read(&self, offset: c_int, buffer: &mut [u8]) -> Result<()> {
        let (length, start) = (Self::length_of(buffer)?, buffer.as_mut_ptr().cast());
        // SAFETY: the blob is open and so keeps its connection's handle valid, or both are null.
        unsafe { Failure::check(self.db, ffi::sqlite3_blob_read(self.raw, start, length, offset)) }
    }

    /// Overwrites bytes from an offset.
    ///
    /// # Errors
    /// As [`Self::read`], or if the blob was opened only to be read.
    pub fn write(&self, offset: c_int, bytes: &[u8]) -> Result<()> {
        let (length, start) = (Self::length_of(bytes)?, bytes.as_ptr().cast());
        // SAFETY: as in `read`.
        unsafe { Failure::check(self.db, ffi::sqlite3_blob_write(self.raw, start, length, offset)) }
    }
}

impl Drop for Blob {
    fn drop(&mut self) {
        // SAFETY: the blob is open or null, and is closed once.
        unsafe { ffi::sqlite3_blob_close(self.raw) };
    }
}
