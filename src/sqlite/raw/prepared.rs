//! The caller's prepared statements. rusqlite binds their parameters, and we do the rest: its own
//! readers panic on a column name that is not UTF-8.

use std::ffi::{CStr, c_int};
use std::ptr::null_mut;
use std::rc::Rc;

use rusqlite::{Connection, Params};

use super::{ffi, handle, last_error, read_value};
use crate::error::Result;
use crate::value::DatumRef;

pub struct Prepared {
    /// Declared first, so that it is finalised before the connection closes.
    statement: rusqlite::Statement<'static>,
    raw: *mut ffi::sqlite3_stmt,
    connection: Rc<Connection>,
}

impl Prepared {
    pub fn new(connection: &Rc<Connection>, sql: &str) -> rusqlite::Result<Self> {
        let connection = Rc::clone(connection);
        // SAFETY: the connection stays where it is while we hold a share of it, and the reference
        // never leaves this value.
        let borrowed: &'static Connection = unsafe { &*Rc::as_ptr(&connection) };
        let statement = super::on_our_own_behalf(|| borrowed.prepare(sql))?;
        let db = handle(&connection);
        // SQLite lists the newest first. Those that virtual tables prepared meanwhile may lead.
        let is_it = |raw| {
            // SAFETY: the connection is open, so each statement in its list is alive, with its text.
            let text = unsafe { ffi::sqlite3_sql(raw) };
            !text.is_null()
                // SAFETY: the connection is open, so each statement in its list is alive, with its
                // text.
                && sql.as_bytes().starts_with(unsafe { CStr::from_ptr(text) }.to_bytes())
        };
        // SAFETY: the connection is open, so each statement in its list is alive, with its text.
        let mut raw = unsafe { ffi::sqlite3_next_stmt(db, null_mut()) };
        while !raw.is_null() && !is_it(raw) {
            // SAFETY: the connection is open, so each statement in its list is alive, with its text.
            raw = unsafe { ffi::sqlite3_next_stmt(db, raw) };
        }
        if raw.is_null() {
            return Err(rusqlite::Error::InvalidQuery);
        }
        Ok(Self { statement, raw, connection })
    }

    #[inline]
    pub fn bind(&mut self, params: impl Params) -> Result<()> {
        // Dropping the rows would only reset a statement that has not begun.
        std::mem::forget(self.statement.query(params)?);
        Ok(())
    }

    /// Indexes start at 1.
    pub fn bind_one(&mut self, index: usize, value: DatumRef<'_>) -> Result<()> {
        Ok(self.statement.raw_bind_parameter(index, value)?)
    }

    pub fn clear_bindings(&mut self) {
        self.statement.clear_bindings();
    }

    pub fn parameter_count(&self) -> usize {
        self.statement.parameter_count()
    }

    pub fn is_read_only(&self) -> bool {
        self.statement.readonly()
    }

    /// Moves to the next row. At the end, and after an error, the statement is reset.
    #[inline]
    pub fn step(&mut self) -> Result<bool> {
        // SAFETY: `raw` lives as long as `statement`.
        let outcome = match unsafe { ffi::sqlite3_step(self.raw) } {
            ffi::SQLITE_ROW => return Ok(true),
            ffi::SQLITE_DONE => Ok(false),
            code => Err(last_error(handle(&self.connection), code)),
        };
        self.reset();
        outcome
    }

    #[inline]
    pub fn reset(&mut self) {
        // SAFETY: `raw` lives as long as `statement`.
        unsafe { ffi::sqlite3_reset(self.raw) };
    }

    #[inline]
    pub fn column_count(&self) -> usize {
        // SAFETY: `raw` lives as long as `statement`.
        unsafe { ffi::sqlite3_column_count(self.raw) as usize }
    }

    /// A column of the current row. Stepping needs `&mut self`, so the value outlives its use.
    #[inline]
    pub fn column(&self, index: usize) -> DatumRef<'_> {
        // SAFETY: `raw` lives as long as `statement`, and the borrow keeps it at this row.
        unsafe { read_value(ffi::sqlite3_column_value(self.raw, index as c_int)) }
    }

    /// The instructions that SQLite has run for it, since this was last asked.
    pub fn take_steps(&mut self) -> u64 {
        // SAFETY: `raw` lives as long as `statement`.
        u64::from(
            unsafe { ffi::sqlite3_stmt_status(self.raw, ffi::SQLITE_STMTSTATUS_VM_STEP, 1) } as u32
        )
    }

    /// A count of the pages that its connection has fetched, which wraps around.
    pub fn pages_fetched(&self) -> u32 {
        let count = |counter| {
            let (mut current, mut highest) = (0, 0);
            // SAFETY: the connection is open, and two ints are written.
            unsafe {
                ffi::sqlite3_db_status(
                    handle(&self.connection),
                    counter,
                    &raw mut current,
                    &raw mut highest,
                    0,
                );
            }
            current as u32
        };
        count(ffi::SQLITE_DBSTATUS_CACHE_HIT).wrapping_add(count(ffi::SQLITE_DBSTATUS_CACHE_MISS))
    }

    /// A column's name, which need not be UTF-8.
    pub fn column_name(&self, index: usize) -> &[u8] {
        // SAFETY: `raw` lives as long as `statement`.
        let name = unsafe { ffi::sqlite3_column_name(self.raw, index as c_int) };
        // SAFETY: the name is a C string that lasts until the statement is next stepped.
        if name.is_null() { &[] } else { unsafe { CStr::from_ptr(name) }.to_bytes() }
    }
}
