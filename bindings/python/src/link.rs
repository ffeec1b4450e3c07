//! An open SQLite connection, its statements, and its errors as Python's.
//!
//! A thread in SQLite holds the connection's mutex, and takes the GIL for each callback. So no thread
//! may wait for that mutex with the GIL in hand: every call is made under an [`Entered`].

use std::cell::{Cell, RefCell};
use std::ffi::{CStr, CString, c_char, c_int};
use std::ptr::null_mut;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use ariel::ErrorKind;
use ariel::drivers::Handle;
use ariel::rusqlite::ffi;
use pyo3::call::PyCallArgs;
use pyo3::prelude::*;

use crate::finalization::{attached, detached, hang_on_thread_exit, is_finalizing};
use crate::gil::{Guarded, Slot};
use crate::rules::{self, Raised, Report};

/// Closed once the Python connection and all its statements have let go of it.
pub struct Link {
    db: *mut ffi::sqlite3,
    mutex: *mut ffi::sqlite3_mutex,
    pub shared: Arc<Guarded<Shared>>,
}

/// What callbacks need of their connection.
#[derive(Default)]
pub struct Shared {
    pub authorizer: Slot,
    pub progress: Slot,
    pub tracer: Slot,
    /// Takes a procedure's name and its arguments.
    pub procedures: Slot,
    /// Takes `reports`, as a list.
    pub receiver: Slot,
    /// What rules have said during the call under way. It is delivered when that call is over.
    pub reports: RefCell<Vec<Report>>,
    /// The likes of `KeyboardInterrupt`, raised in a callback, to raise again in place of SQLite's error.
    pub exit: RefCell<Option<PyErr>>,
    /// Functions and collations that SQLite has let go of, to drop once it has returned.
    pub retired: RefCell<Vec<Py<PyAny>>>,
    pub signals_checked: Cell<Option<Instant>>,
}

/// Holds the connection's mutex.
pub struct Entered<'a> {
    pub py: Python<'a>,
    pub db: *mut ffi::sqlite3,
    link: &'a Link,
}

/// One of the package's own Python objects.
pub fn own<'py>(py: Python<'py>, module: &str, name: &str) -> PyResult<Bound<'py, PyAny>> {
    py.import(format!("ariel.{module}"))?.getattr(name)
}

/// The exception that a class or function in `ariel._errors` makes.
pub fn exception<'py>(py: Python<'py>, maker: &str, arguments: impl PyCallArgs<'py>) -> PyErr {
    let made = own(py, "_errors", maker).and_then(|maker| maker.call1(arguments));
    made.map_or_else(|failure| failure, PyErr::from_value)
}

pub fn misuse(py: Python<'_>, message: &str) -> PyErr {
    exception(py, "ProgrammingError", (message,))
}

/// # Safety
/// `text` must be null or a C string.
pub unsafe fn text_of(text: *const c_char) -> Option<String> {
    (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) }.to_string_lossy().into_owned())
}

pub fn c_string(text: &str) -> PyResult<CString> {
    CString::new(text)
        .map_err(|_| pyo3::exceptions::PyValueError::new_err("embedded null character"))
}

// SAFETY, for every block below: the connection is open while a `Link` lives, and a statement while
// its `Statement` does.

impl Link {
    pub fn open(py: Python<'_>, path: &CStr, uri: bool) -> PyResult<Rc<Self>> {
        let mut flags =
            ffi::SQLITE_OPEN_READWRITE | ffi::SQLITE_OPEN_CREATE | ffi::SQLITE_OPEN_FULLMUTEX;
        if uri {
            flags |= ffi::SQLITE_OPEN_URI;
        }
        let mut db = null_mut();
        let code = detached(py, || unsafe {
            ffi::sqlite3_open_v2(path.as_ptr(), &raw mut db, flags, std::ptr::null())
        });
        if code != ffi::SQLITE_OK {
            let error = unsafe { last_error(py, db) };
            unsafe { ffi::sqlite3_close(db) };
            return Err(error);
        }
        let mutex = unsafe { ffi::sqlite3_db_mutex(db) };
        Ok(Rc::new(Self { db, mutex, shared: Arc::default() }))
    }

    #[inline]
    pub fn enter<'a>(&'a self, py: Python<'a>) -> Entered<'a> {
        if unsafe { ffi::sqlite3_mutex_try(self.mutex) } != ffi::SQLITE_OK {
            detached(py, || unsafe { ffi::sqlite3_mutex_enter(self.mutex) });
        }
        Entered { py, db: self.db, link: self }
    }

    /// Whether a thread that Python has stopped at its exit holds the mutex, and so always will.
    #[inline]
    fn is_abandoned(&self) -> bool {
        // SAFETY: the connection is open, and the mutex is released only if it was just taken.
        is_finalizing()
            && unsafe {
                let is_held = ffi::sqlite3_mutex_try(self.mutex) != ffi::SQLITE_OK;
                if !is_held {
                    ffi::sqlite3_mutex_leave(self.mutex);
                }
                is_held
            }
    }

    /// Readies this thread to use the connection, or fails if it would wait for ever.
    #[inline]
    pub fn admit_thread(&self, py: Python<'_>) -> PyResult<()> {
        hang_on_thread_exit();
        if self.is_abandoned() {
            let message = "a daemon thread was using this connection when Python began to exit";
            return Err(exception(py, "OperationalError", (message,)));
        }
        Ok(())
    }

    /// As [`Self::enter`], for cleaning up, which an abandoned connection goes without.
    #[inline]
    pub fn enter_to_clean_up<'a>(&'a self, py: Python<'a>) -> Option<Entered<'a>> {
        hang_on_thread_exit();
        (!self.is_abandoned()).then(|| self.enter(py))
    }

    /// The one call that takes no mutex.
    pub fn interrupt(&self) {
        unsafe { ffi::sqlite3_interrupt(self.db) };
    }

    /// Hands Python what rules have reported. The mutex need not be held.
    #[inline]
    pub fn deliver(&self, py: Python<'_>) -> PyResult<()> {
        if !self.shared.reports.borrow().is_empty() {
            rules::deliver(py, self)?;
        }
        if self.shared.exit.borrow().is_some() {
            self.shared.exit.take().map_or(Ok(()), Err)
        } else {
            Ok(())
        }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        hang_on_thread_exit();
        // Closing may write a checkpoint.
        attached(|py| detached(py, || unsafe { ffi::sqlite3_close(self.db) }));
    }
}

unsafe fn last_error(py: Python<'_>, db: *mut ffi::sqlite3) -> PyErr {
    let code = unsafe { ffi::sqlite3_extended_errcode(db) };
    exception(py, "from_code", (code, unsafe { text_of(ffi::sqlite3_errmsg(db)) }))
}

impl<'a> Entered<'a> {
    pub fn handle(&self) -> Handle<'a> {
        unsafe { Handle::from_raw(self.db) }.expect("every connection runs rules")
    }

    #[inline]
    pub fn in_transaction(&self) -> bool {
        unsafe { ffi::sqlite3_get_autocommit(self.db) == 0 }
    }

    #[inline]
    pub fn check(&self, code: c_int) -> PyResult<()> {
        if code == ffi::SQLITE_OK { Ok(()) } else { Err(self.error()) }
    }

    /// The connection's last error.
    #[cold]
    pub fn error(&self) -> PyErr {
        let details = self.handle().take_error();
        if let Some(exit) = self.link.shared.exit.take() {
            return exit;
        }
        let message = unsafe { text_of(ffi::sqlite3_errmsg(self.db)) }.unwrap_or_default();
        if let Some(details) = details.filter(|details| details.message() == message) {
            if let Some(abort) = details.abort() {
                return rules::abort(self.py, &message, abort).unwrap_or_else(|failure| failure);
            }
            if let ErrorKind::Callback(failure) = details.kind()
                && let Some(raised) = failure.downcast_ref::<Raised>()
            {
                return raised.exception.clone_ref(self.py);
            }
        }
        unsafe { last_error(self.py, self.db) }
    }

    /// An error of the Rust API's, as it would be raised had a statement failed with it.
    pub fn convert(&self, error: ariel::Error) -> PyErr {
        self.handle().report(error);
        self.error()
    }
}

impl Drop for Entered<'_> {
    #[inline]
    fn drop(&mut self) {
        unsafe { ffi::sqlite3_mutex_leave(self.link.mutex) };
    }
}

/// What a statement's first word says.
#[derive(Clone, Copy, PartialEq)]
pub enum Verb {
    /// It changes rows: a transaction begins before it, and it has a `rowcount`.
    Change,
    Query,
    /// It may give warnings about rules.
    Other,
}

pub struct Statement {
    /// Null if the text has no statement.
    pub raw: *mut ffi::sqlite3_stmt,
    pub verb: Verb,
    pub link: Rc<Link>,
}

/// The text after any blanks and comments.
pub fn significant(mut sql: &str) -> &str {
    loop {
        sql = sql.trim_ascii_start();
        sql = if let Some(comment) = sql.strip_prefix("--") {
            comment.split_once('\n').map_or("", |(_, rest)| rest)
        } else if let Some(comment) = sql.strip_prefix("/*") {
            comment.split_once("*/").map_or("", |(_, rest)| rest)
        } else {
            return sql;
        };
    }
}

impl Statement {
    /// Prepares the first statement of a text, and gives how many bytes that took.
    pub fn prepare(py: Python<'_>, link: &Rc<Link>, sql: &CStr) -> PyResult<(Self, usize)> {
        let entered = link.enter(py);
        let mut raw = null_mut();
        let mut tail = sql.as_ptr();
        entered.check(detached(py, || unsafe {
            ffi::sqlite3_prepare_v2(link.db, sql.as_ptr(), -1, &raw mut raw, &raw mut tail)
        }))?;
        let length = tail.addr() - sql.as_ptr().addr();
        let text = String::from_utf8_lossy(&sql.to_bytes()[..length]);
        let word = significant(&text).split(|c: char| !c.is_ascii_alphabetic()).next();
        let is = |words: &[&str]| {
            words.iter().any(|known| word.is_some_and(|word| word.eq_ignore_ascii_case(known)))
        };
        let verb = if is(&["insert", "update", "delete", "replace", "append", "do"]) {
            Verb::Change
        } else if is(&["select", "with", "values", "retrieve", "begin", "savepoint"]) {
            Verb::Query
        } else {
            Verb::Other
        };
        Ok((Self { raw, verb, link: Rc::clone(link) }, length))
    }

    /// Moves to the next row. At the end, and after an error, the statement is reset.
    #[inline]
    pub fn step(&self, entered: &Entered<'_>) -> PyResult<bool> {
        if self.raw.is_null() {
            return Ok(false);
        }
        let outcome = match detached(entered.py, || unsafe { ffi::sqlite3_step(self.raw) }) {
            ffi::SQLITE_ROW => Ok(true),
            ffi::SQLITE_DONE => Ok(false),
            _ => Err(entered.error()),
        };
        if !matches!(outcome, Ok(true)) {
            unsafe { ffi::sqlite3_reset(self.raw) };
        }
        if self.verb == Verb::Other {
            rules::collect_warnings(entered, &self.link);
        }
        outcome
    }

    /// Runs it to its end, and delivers what rules report.
    pub fn finish(&self, py: Python<'_>) -> PyResult<()> {
        let entered = self.link.enter(py);
        let mut outcome = Ok(true);
        while matches!(outcome, Ok(true)) {
            outcome = self.step(&entered);
        }
        drop(entered);
        let delivered = self.link.deliver(py);
        outcome.and(delivered)
    }

    pub fn is_read_only(&self, py: Python<'_>) -> bool {
        let _entered = self.link.enter(py);
        unsafe { ffi::sqlite3_stmt_readonly(self.raw) != 0 }
    }

    pub fn reset(&self, py: Python<'_>) {
        let Some(_entered) = self.link.enter_to_clean_up(py) else { return };
        unsafe { ffi::sqlite3_reset(self.raw) };
    }
}

impl Drop for Statement {
    fn drop(&mut self) {
        attached(|py| {
            let Some(_entered) = self.link.enter_to_clean_up(py) else { return };
            unsafe { ffi::sqlite3_finalize(self.raw) };
        });
    }
}
