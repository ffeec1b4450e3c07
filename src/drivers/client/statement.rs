//! A prepared statement and its rows.

use std::cell::Cell;
use std::ffi::{CStr, c_int};
use std::ptr::null_mut;
use std::rc::Rc;

use rusqlite::ffi;
use rusqlite::types::ValueRef;

use super::connection::Open;
use super::{Connection, Failure, Result};
use crate::drivers::handles::{Stmt, text};
use crate::sqlite::read_value;
use crate::syntax::tokens;

/// What a statement's first word says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    /// It changes rows, or like `set constraints` belongs in a transaction with such statements.
    Change,
    /// It reads, or begins a transaction.
    Query,
    /// Any other, after which there may be [warnings](crate::Database::take_warnings).
    Other,
}

impl Verb {
    fn of(sql: &str) -> Self {
        const CHANGES: &[&str] =
            &["insert", "update", "delete", "replace", "append", "do", "acknowledge", "retry"];
        const QUERIES: &[&str] = &["select", "with", "values", "retrieve", "begin", "savepoint"];
        let mut words = tokens(sql);
        match words.next() {
            Some(word) if word.is_any(CHANGES) => Self::Change,
            Some(word) if word.is("set") && words.next().is_some_and(|it| it.is("constraints")) => {
                Self::Change
            }
            Some(word) if word.is_any(QUERIES) => Self::Query,
            _ => Self::Other,
        }
    }
}

/// Whether a text is all blanks and comments.
pub fn is_blank(sql: &str) -> bool {
    tokens(sql).next().is_none()
}

/// Whether a text is all blanks, comments and semicolons.
pub fn has_no_statement(sql: &str) -> bool {
    tokens(sql).all(|token| token.is(";"))
}

/// Whether a text ends with the end of a statement, SQL or Ariel's.
pub fn is_complete(sql: &CStr) -> bool {
    // SAFETY: the text ends in a NUL.
    unsafe { ffi::sqlite3_complete(sql.as_ptr()) != 0 }
}

/// A prepared statement. The default is that of an empty text, which does nothing.
///
/// While it runs or lends a value, a callback that tries to use it is refused.
#[derive(Debug)]
pub struct Statement {
    /// Null for an empty text, which SQLite takes for a statement with no parameters or columns.
    raw: *mut ffi::sqlite3_stmt,
    db: *mut ffi::sqlite3,
    verb: Verb,
    is_in_use: Cell<bool>,
    _open: Option<Rc<Open>>,
}

impl Default for Statement {
    fn default() -> Self {
        Self {
            raw: null_mut(),
            db: null_mut(),
            verb: Verb::Other,
            is_in_use: Cell::new(false),
            _open: None,
        }
    }
}

/// The column of a table that a result column shows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Origin {
    /// Such as `main`.
    pub database: String,
    /// Never an alias or a view.
    pub table: String,
    /// Its name in that table.
    pub column: String,
}

/// The current row of a [`Statement`], which stays there while this lives. A conversion would
/// move the bytes of a value that is lent, so each is lent through `&mut`.
#[derive(Debug)]
pub struct Row<'a> {
    statement: &'a Statement,
    /// The connection's, if this holds it, or else null.
    mutex: *mut ffi::sqlite3_mutex,
}

impl Statement {
    /// # Safety
    /// `raw` must be null, or a statement of this connection that nothing else will use.
    pub(super) unsafe fn new(
        connection: &Connection,
        raw: *mut ffi::sqlite3_stmt,
        sql: &[u8],
    ) -> Self {
        Self {
            raw,
            db: connection.as_ptr(),
            verb: Verb::of(&String::from_utf8_lossy(sql)),
            is_in_use: Cell::new(false),
            _open: Some(Rc::clone(&connection.open)),
        }
    }

    /// What its first word says.
    #[inline]
    pub fn verb(&self) -> Verb {
        self.verb
    }

    pub(super) fn pointer_on(&self, connection: &Connection) -> Result<*mut ffi::sqlite3_stmt> {
        match self.raw.is_null() || self.db == connection.as_ptr() {
            true => Ok(self.raw),
            false => Err(Failure::new(ffi::SQLITE_MISUSE, "the statement is another connection's")),
        }
    }

    /// Whether its text had no statement.
    pub fn is_empty(&self) -> bool {
        self.raw.is_null()
    }

    /// Marks it as in use until the result is dropped.
    #[inline]
    fn claim(&self) -> Result<Row<'_>> {
        if self.is_in_use.replace(true) {
            return Err(Failure::new(ffi::SQLITE_MISUSE, "the statement is in use"));
        }
        Ok(Row { statement: self, mutex: null_mut() })
    }

    /// Whether it writes nothing.
    pub fn is_read_only(&self) -> bool {
        // SAFETY: the statement is alive, or null.
        unsafe { ffi::sqlite3_stmt_readonly(self.raw) != 0 }
    }

    /// The highest index among its parameters.
    #[inline]
    pub fn parameter_count(&self) -> usize {
        // SAFETY: the statement is alive, or null.
        unsafe { ffi::sqlite3_bind_parameter_count(self.raw) as usize }
    }

    /// A parameter's name, with its `:`, `@` or `$`. Indexes start at 1.
    pub fn parameter_name(&self, index: usize) -> Option<String> {
        // SAFETY: the statement is alive or null, and SQLite checks the index.
        unsafe { text(ffi::sqlite3_bind_parameter_name(self.raw, index as c_int)) }
    }

    /// Binds a copy of a value. Indexes start at 1.
    ///
    /// # Errors
    /// If there is no such parameter, the value is too large, or the statement is at a row.
    #[inline]
    pub fn bind(&self, index: usize, value: ValueRef<'_>) -> Result<()> {
        let _claim = self.claim()?;
        // SAFETY: the statement is alive and so keeps its connection open, or both are null.
        unsafe { Failure::check(self.db, Stmt::new(self.raw).bind_value(index, value)) }
    }

    /// Moves to the next row. At the end, and after a failure, the statement is reset.
    ///
    /// # Errors
    /// If the statement fails, or a rule aborts or fails.
    #[inline]
    pub fn step(&self) -> Result<bool> {
        if self.raw.is_null() {
            return Ok(false);
        }
        let _claim = self.claim()?;
        // SAFETY: the statement is alive and so keeps its connection open. No value is lent.
        unsafe {
            let outcome = match ffi::sqlite3_step(self.raw) {
                ffi::SQLITE_ROW => return Ok(true),
                ffi::SQLITE_DONE => Ok(false),
                _ => Err(Failure::last(self.db)),
            };
            ffi::sqlite3_reset(self.raw);
            outcome
        }
    }

    /// Ends its run, unless it is in use.
    #[inline]
    pub fn reset(&self) {
        if let Ok(_claim) = self.claim() {
            // SAFETY: the statement is alive or null, and no value is lent.
            unsafe { ffi::sqlite3_reset(self.raw) };
        }
    }

    /// Ends its run at a row. A write with `returning` may commit only now.
    ///
    /// # Errors
    /// If that commit fails, or the statement is in use.
    #[inline]
    pub fn finish(&self) -> Result<()> {
        let _claim = self.claim()?;
        // SAFETY: the statement is alive and so keeps its connection open, or both are null.
        unsafe { Failure::check(self.db, ffi::sqlite3_reset(self.raw)) }
    }

    /// Sets all its parameters to NULL, unless it is in use or at a row.
    #[inline]
    pub fn clear_bindings(&self) {
        if let Ok(claim) = self.claim()
            && !self.raw.is_null()
            && claim.width() == 0
        {
            // SAFETY: the statement is alive, and no row refers to a parameter's bytes.
            unsafe { ffi::sqlite3_clear_bindings(self.raw) };
        }
    }

    /// Its text with its parameters' values written in. `None` if that would be too long.
    pub fn expanded_sql(&self) -> Option<String> {
        // SAFETY: the statement is alive or null. The text is ours to free, once it is copied.
        unsafe {
            let expanded = ffi::sqlite3_expanded_sql(self.raw);
            let sql = text(expanded);
            ffi::sqlite3_free(expanded.cast());
            sql
        }
    }

    /// The number of its result columns.
    #[inline]
    pub fn column_count(&self) -> usize {
        // SAFETY: the statement is alive, or null.
        unsafe { ffi::sqlite3_column_count(self.raw) as usize }
    }

    /// A column's name.
    pub fn column_name(&self, index: usize) -> Option<String> {
        // SAFETY: the statement is alive or null, and SQLite checks the index.
        unsafe { text(ffi::sqlite3_column_name(self.raw, index as c_int)) }
    }

    /// A column's declared type, if it is a table's column.
    pub fn column_type(&self, index: usize) -> Option<String> {
        // SAFETY: the statement is alive or null, and SQLite checks the index.
        unsafe { text(ffi::sqlite3_column_decltype(self.raw, index as c_int)) }
    }

    /// Where a column comes from, if it is a table's column.
    pub fn column_origin(&self, index: usize) -> Option<Origin> {
        let (raw, index) = (self.raw, index as c_int);
        // SAFETY: the statement is alive or null, and SQLite checks the index.
        unsafe {
            Some(Origin {
                database: text(ffi::sqlite3_column_database_name(raw, index))?,
                table: text(ffi::sqlite3_column_table_name(raw, index))?,
                column: text(ffi::sqlite3_column_origin_name(raw, index))?,
            })
        }
    }

    /// The row that it is at.
    ///
    /// # Errors
    /// If it is in use.
    #[inline]
    pub fn row(&self) -> Result<Row<'_>> {
        let mut row = self.claim()?;
        if !self.raw.is_null() {
            // SAFETY: the connection is open. SQLite lets a column's value be read only under its
            // mutex, which `drop` leaves.
            unsafe {
                row.mutex = ffi::sqlite3_db_mutex(self.db);
                ffi::sqlite3_mutex_enter(row.mutex);
            }
        }
        Ok(row)
    }
}

impl Drop for Statement {
    fn drop(&mut self) {
        // SAFETY: the statement is alive or null, and is finalised once.
        unsafe { ffi::sqlite3_finalize(self.raw) };
    }
}

impl Row<'_> {
    /// The number of its values, which is zero if the statement is at no row.
    #[inline]
    pub fn width(&self) -> usize {
        // SAFETY: the statement is alive, or null.
        unsafe { ffi::sqlite3_data_count(self.statement.raw) as usize }
    }

    /// A column's name, which a change of the schema may have changed since the last run.
    #[inline]
    pub fn name(&mut self, index: usize) -> &[u8] {
        // SAFETY: the statement is claimed, so it is not prepared again while the name is lent.
        unsafe {
            let name = ffi::sqlite3_column_name(self.statement.raw, index as c_int);
            if name.is_null() { &[] } else { CStr::from_ptr(name).to_bytes() }
        }
    }

    /// A value, or NULL past the last.
    #[inline]
    pub fn value(&mut self, index: usize) -> ValueRef<'_> {
        // SAFETY: the statement is claimed and this row is borrowed, so nothing changes the value.
        unsafe { read_value(ffi::sqlite3_column_value(self.statement.raw, index as c_int)) }
            .to_value_ref()
    }

    /// A value's bytes. A number is converted to text.
    pub fn bytes(&mut self, index: usize) -> &[u8] {
        let (raw, index) = (self.statement.raw, index as c_int);
        // SAFETY: as in `value`. The length is asked after the pointer, as SQLite says.
        unsafe {
            let start = ffi::sqlite3_column_blob(raw, index).cast::<u8>();
            if start.is_null() {
                return &[];
            }
            std::slice::from_raw_parts(start, ffi::sqlite3_column_bytes(raw, index) as usize)
        }
    }
}

impl Drop for Row<'_> {
    #[inline]
    fn drop(&mut self) {
        self.statement.is_in_use.set(false);
        if !self.mutex.is_null() {
            // SAFETY: this thread took the mutex, as a `Row` is not `Send`.
            unsafe { ffi::sqlite3_mutex_leave(self.mutex) };
        }
    }
}
