//! Prepared statements that own a share of their connection, so that plans can hold them.

use std::cell::Cell;
use std::ffi::{c_int, c_uint};
use std::hash::{Hash, Hasher};
use std::ptr::null_mut;
use std::rc::Rc;

use rusqlite::Connection;
use rusqlite::types::ValueRef;

use super::{ffi, handle, last_error, read_value};
use crate::error::{Error, Result};
use crate::value::{Datum, DatumRef};

/// A statement of ours, prepared when it is first run.
#[derive(Debug)]
pub struct Sql {
    text: Rc<str>,
    connection: Rc<Connection>,
    /// Null while it is running, so that a nested run prepares its own copy.
    idle: Cell<*mut ffi::sqlite3_stmt>,
    /// For `sqlite3_prepare_v3`.
    flags: c_uint,
    uses_lookaside: Cell<bool>,
}

/// One run of a statement, reset when dropped.
pub struct Execution<'a> {
    sql: &'a Sql,
    statement: *mut ffi::sqlite3_stmt,
}

impl Sql {
    pub fn new(connection: Rc<Connection>, text: Rc<str>) -> Self {
        Self {
            text,
            connection,
            idle: Cell::new(null_mut()),
            flags: 0,
            uses_lookaside: Cell::new(false),
        }
    }

    /// A statement whose text the file supplied, which SQLite restricts as it does a trigger.
    pub fn from_schema(connection: Rc<Connection>, text: Rc<str>) -> Self {
        /// `SQLITE_PREPARE_FROM_DDL`, which the headers of an older system library lack.
        const FROM_DDL: c_uint = 0x20;
        let mut sql = Self::new(connection, text);
        sql.flags = FROM_DDL;
        sql
    }

    /// Says whether it may be kept in SQLite's pool for small allocations. It is then prepared anew.
    pub fn use_lookaside(&self, allowed: bool) {
        self.uses_lookaside.set(allowed);
        // SAFETY: the statement is ours and not running; null is harmless.
        unsafe { ffi::sqlite3_finalize(self.idle.replace(null_mut())) };
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    #[inline]
    pub fn start(&self) -> Result<Execution<'_>> {
        let idle = self.idle.replace(null_mut());
        let flags = || if self.uses_lookaside.get() { 0 } else { ffi::SQLITE_PREPARE_PERSISTENT };
        let statement = if idle.is_null() { self.prepare(flags())? } else { idle };
        Ok(Execution { sql: self, statement })
    }

    /// The rows that its finished runs have stepped over in full scans, since this was last asked.
    pub fn take_rows_scanned(&self) -> u64 {
        if self.idle.get().is_null() { 0 } else { self.start().map_or(0, |run| run.rows_scanned()) }
    }

    /// Prepares the statement against the schema as it is now.
    pub fn validate(&self) -> Result<()> {
        let statement = self.prepare(0)?;
        // SAFETY: the statement is ours, and has not run.
        unsafe { ffi::sqlite3_finalize(statement) };
        Ok(())
    }

    #[inline]
    pub fn start_with(&self, parameters: &[DatumRef<'_>]) -> Result<Execution<'_>> {
        let mut execution = self.start()?;
        for (index, value) in parameters.iter().enumerate() {
            execution.bind(index + 1, *value)?;
        }
        Ok(execution)
    }

    #[inline]
    pub fn execute(&self, parameters: &[DatumRef<'_>]) -> Result<()> {
        self.start_with(parameters)?.finish()
    }

    /// The first column of the first row, or NULL.
    pub fn value(&self, parameters: &[DatumRef<'_>]) -> Result<Datum> {
        self.start_with(parameters)?.value()
    }

    /// Maps every row.
    pub fn rows<T>(
        &self,
        parameters: &[DatumRef<'_>],
        mut read: impl FnMut(&Execution<'_>) -> Result<T>,
    ) -> Result<Vec<T>> {
        let (mut execution, mut rows) = (self.start_with(parameters)?, Vec::new());
        while execution.step()? {
            rows.push(read(&execution)?);
        }
        Ok(rows)
    }

    #[cold]
    fn prepare(&self, flags: c_uint) -> Result<*mut ffi::sqlite3_stmt> {
        let db = handle(&self.connection);
        let length = c_int::try_from(self.text.len()).map_err(|_| Error::limit("SQL too long"))?;
        let mut statement = null_mut();
        // SAFETY: the text is valid for `length` bytes, and SQLite copies it.
        let code = unsafe {
            let text = self.text.as_ptr().cast();
            ffi::sqlite3_prepare_v3(
                db,
                text,
                length,
                flags | self.flags,
                &raw mut statement,
                null_mut(),
            )
        };
        if statement.is_null() { Err(last_error(db, code)) } else { Ok(statement) }
    }
}

impl Drop for Sql {
    fn drop(&mut self) {
        // SAFETY: the statement is ours and not running; null is harmless.
        unsafe { ffi::sqlite3_finalize(self.idle.get()) };
    }
}

impl PartialEq for Sql {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl Eq for Sql {}

impl Hash for Sql {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.text.hash(state);
    }
}

impl Execution<'_> {
    /// Binds a copy of `value`. Indexes start at 1.
    #[inline(always)]
    pub fn bind(&mut self, index: usize, value: DatumRef<'_>) -> Result<()> {
        let code = match value {
            // SAFETY: the statement is alive while this execution is.
            DatumRef::Integer(integer) => unsafe {
                ffi::sqlite3_bind_int64(self.statement, index as c_int, integer)
            },
            other => self.bind_other(index, other),
        };
        if code == ffi::SQLITE_OK { Ok(()) } else { Err(self.error(code)) }
    }

    fn bind_other(&mut self, index: usize, value: DatumRef<'_>) -> c_int {
        let (statement, index, copy) = (self.statement, index as c_int, ffi::SQLITE_TRANSIENT());
        // SAFETY: the statement is alive, and SQLite copies any bytes.
        unsafe {
            match value.to_value_ref() {
                ValueRef::Null => ffi::sqlite3_bind_null(statement, index),
                ValueRef::Integer(integer) => ffi::sqlite3_bind_int64(statement, index, integer),
                ValueRef::Real(real) => ffi::sqlite3_bind_double(statement, index, real),
                ValueRef::Text(text) => {
                    let (start, length) = (text.as_ptr().cast(), text.len() as u64);
                    let encoding = ffi::SQLITE_UTF8 as u8;
                    ffi::sqlite3_bind_text64(statement, index, start, length, copy, encoding)
                }
                ValueRef::Blob(blob) => {
                    let (start, length) = (blob.as_ptr().cast(), blob.len() as u64);
                    ffi::sqlite3_bind_blob64(statement, index, start, length, copy)
                }
            }
        }
    }

    /// Moves to the next row, if there is one.
    #[inline]
    pub fn step(&mut self) -> Result<bool> {
        // SAFETY: the statement is alive while this execution is.
        match unsafe { ffi::sqlite3_step(self.statement) } {
            ffi::SQLITE_ROW => Ok(true),
            ffi::SQLITE_DONE => Ok(false),
            code => Err(self.error(code)),
        }
    }

    /// Runs to the end, ignoring rows.
    #[inline]
    pub fn finish(mut self) -> Result<()> {
        while self.step()? {}
        Ok(())
    }

    /// The first column of the next row, or NULL.
    pub fn value(mut self) -> Result<Datum> {
        Ok(if self.step()? { self.column(0).owned() } else { Datum::Null })
    }

    /// A column of the current row. Stepping needs `&mut self`, so the value outlives its use.
    #[inline]
    pub fn column(&self, index: usize) -> DatumRef<'_> {
        // SAFETY: the statement is alive, and the borrow keeps it at this row.
        unsafe { read_value(ffi::sqlite3_column_value(self.statement, index as c_int)) }
    }

    pub fn columns(&self) -> impl Iterator<Item = DatumRef<'_>> {
        // SAFETY: the statement is alive while this execution is.
        let count = unsafe { ffi::sqlite3_column_count(self.statement) };
        (0..count as usize).map(|index| self.column(index))
    }

    /// The rows that full scans have stepped over since this was last asked.
    pub fn rows_scanned(&self) -> u64 {
        self.take_count(ffi::SQLITE_STMTSTATUS_FULLSCAN_STEP)
    }

    /// About how many rows it has tested in vain since this was last asked, if it has given at most one,
    /// of so many columns. SQLite counts only its instructions.
    pub fn rows_skipped(&self, columns: usize) -> u64 {
        const TO_START: u64 = 32;
        const FOR_A_ROW: u64 = 6;
        let steps = self.take_count(ffi::SQLITE_STMTSTATUS_VM_STEP);
        steps.saturating_sub(TO_START + 2 * columns as u64) / FOR_A_ROW
    }

    fn take_count(&self, counter: c_int) -> u64 {
        // SAFETY: the statement is alive while this execution is.
        u64::from(unsafe { ffi::sqlite3_stmt_status(self.statement, counter, 1) } as u32)
    }

    #[cold]
    fn error(&self, code: c_int) -> Error {
        last_error(handle(&self.sql.connection), code)
    }
}

impl Drop for Execution<'_> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: both statements are ours, and neither is used again after it is finalised.
        unsafe {
            ffi::sqlite3_reset(self.statement);
            let spare = self.sql.idle.replace(self.statement);
            if !spare.is_null() {
                ffi::sqlite3_finalize(spare);
            }
        }
    }
}
