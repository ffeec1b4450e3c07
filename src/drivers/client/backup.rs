//! A copy of one database over another, made some pages at a time.

use std::ffi::{CStr, c_int};
use std::ops::Deref;
use std::ptr::null_mut;

use rusqlite::ffi;

use super::{Connection, Failure, Result};

/// A copy under way, which holds its connections as `C`: a reference or an `Rc`. Dropped before it
/// is complete, it leaves the target as it was.
///
/// Its user must hold neither connection's [`Lock`](super::Lock), as SQLite takes both in an order
/// of its own.
#[derive(Debug)]
pub struct Backup<C> {
    /// Null once it is finished.
    raw: *mut ffi::sqlite3_backup,
    target: C,
    _source: C,
}

/// How far a [`Backup`] has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    /// The last step's result code.
    pub code: c_int,
    /// The pages still to copy.
    pub remaining: c_int,
    /// The pages of the source.
    pub total: c_int,
}

impl Progress {
    /// Whether another step may help: the copy is neither complete nor has it failed for good.
    pub fn can_go_on(&self) -> bool {
        matches!(self.code, ffi::SQLITE_OK | ffi::SQLITE_BUSY | ffi::SQLITE_LOCKED)
    }
}

impl<C: Deref<Target = Connection>> Backup<C> {
    /// Begins to copy one of the databases of `source` over the main database of `target`.
    ///
    /// # Errors
    /// If there is no such database, or the target is in use or has rules that the source would
    /// not keep.
    pub fn begin(source: C, schema: &CStr, target: C) -> Result<Self> {
        let (to, from) = (target.as_ptr(), source.as_ptr());
        // SAFETY: both connections are open, and the backup keeps them so.
        let raw = unsafe { ffi::sqlite3_backup_init(to, c"main".as_ptr(), from, schema.as_ptr()) };
        if raw.is_null() {
            let _lock = target.lock();
            // SAFETY: the target is open.
            return Err(unsafe { Failure::last(to) });
        }
        Ok(Self { raw, target, _source: source })
    }

    /// Copies so many pages, or all if that is negative.
    pub fn step(&mut self, pages: c_int) -> Progress {
        // SAFETY: the backup is unfinished, as `finish` takes it.
        unsafe {
            let code = ffi::sqlite3_backup_step(self.raw, pages);
            let remaining = ffi::sqlite3_backup_remaining(self.raw);
            Progress { code, remaining, total: ffi::sqlite3_backup_pagecount(self.raw) }
        }
    }

    /// Ends it, complete or not.
    ///
    /// # Errors
    /// If its last step failed.
    pub fn finish(mut self) -> Result<()> {
        // SAFETY: the backup is unfinished, and `drop` then finds null.
        let code =
            unsafe { ffi::sqlite3_backup_finish(std::mem::replace(&mut self.raw, null_mut())) };
        let _lock = self.target.lock();
        self.target.check(code)
    }
}

impl<C> Drop for Backup<C> {
    fn drop(&mut self) {
        // SAFETY: the backup is unfinished, or null.
        unsafe { ffi::sqlite3_backup_finish(self.raw) };
    }
}
