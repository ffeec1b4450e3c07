//! An open SQLite connection, its statements, and its errors as Python's.
//!
//! A thread in SQLite holds the connection's mutex, and takes the GIL for each callback. So no thread
//! may wait for that mutex with the GIL in hand: every call is made under an [`Entered`].

use std::cell::RefCell;
use std::ffi::{CStr, CString};
use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;

use ariel::drivers::client::{self, Failure, Verb};
use ariel::{ErrorKind, OpenFlags};
use pyo3::call::PyCallArgs;
use pyo3::prelude::*;

use crate::finalization::{attached, detached, hang_on_thread_exit, is_finalizing};
use crate::gil::Slot;
use crate::live::Inbox;
use crate::rules::{self, Raised, Report};

/// Closed once the Python connection and all its statements have let go of it.
pub struct Link {
    /// `None` only while it is dropped.
    connection: Option<client::Connection>,
    pub shared: Arc<Shared>,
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
    /// What live queries have to tell, and what to call when there is something.
    pub inbox: Arc<Inbox>,
    pub live_receiver: Slot,
    /// The likes of `KeyboardInterrupt`, raised in a callback, to raise again in place of SQLite's error.
    pub exit: RefCell<Option<PyErr>>,
}

// SAFETY: its cells are used only under the GIL.
unsafe impl Sync for Shared {}

/// A connection whose mutex is held.
pub struct Entered<'a> {
    pub py: Python<'a>,
    link: &'a Link,
    _lock: client::Lock<'a>,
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

pub fn c_string(text: &str) -> PyResult<CString> {
    CString::new(text)
        .map_err(|_| pyo3::exceptions::PyValueError::new_err("embedded null character"))
}

impl Link {
    pub fn open(py: Python<'_>, path: &CStr, uri: bool) -> PyResult<Rc<Self>> {
        let mut flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE;
        flags.set(OpenFlags::SQLITE_OPEN_URI, uri);
        let opened = detached(py, || client::Connection::open(path, flags));
        let connection = opened.map_err(|failure| raised(py, failure))?;
        Ok(Rc::new(Self { connection: Some(connection), shared: Arc::default() }))
    }

    /// For the calls that must not hold the mutex: an interrupt, and a backup.
    #[inline]
    pub fn connection(&self) -> &client::Connection {
        self.connection.as_ref().expect("it is there until the link is dropped")
    }

    #[inline]
    pub fn enter<'a>(&'a self, py: Python<'a>) -> Entered<'a> {
        let connection = self.connection();
        let lock = connection.try_lock().unwrap_or_else(|| detached(py, || connection.lock()));
        Entered { py, link: self, _lock: lock }
    }

    /// Whether a thread that Python has stopped at its exit holds the mutex, and so always will.
    #[inline]
    fn is_abandoned(&self) -> bool {
        is_finalizing() && self.connection().try_lock().is_none()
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

    /// The exception for a failure on this connection.
    #[cold]
    pub fn error(&self, py: Python<'_>, failure: Failure) -> PyErr {
        self.shared.exit.take().unwrap_or_else(|| raised(py, failure))
    }

    /// Hands Python what rules and live queries have reported. The mutex need not be held.
    #[inline]
    pub fn deliver(&self, py: Python<'_>) -> PyResult<()> {
        if self.shared.inbox.has_news()
            && let Some(receiver) = self.shared.live_receiver.get(py)
        {
            receiver.call0()?;
        }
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
        let connection = self.connection.take();
        // Closing may write a checkpoint.
        attached(|py| detached(py, || drop(connection)));
    }
}

fn raised(py: Python<'_>, Failure { code, message, cause }: Failure) -> PyErr {
    if let Some(cause) = cause {
        if let Some(abort) = cause.abort() {
            return rules::abort(py, &message, abort).unwrap_or_else(|failure| failure);
        }
        if let ErrorKind::Callback(failure) = cause.kind()
            && let Some(raised) = failure.downcast_ref::<Raised>()
        {
            return raised.exception.clone_ref(py);
        }
    }
    exception(py, "from_code", (code, message))
}

impl Entered<'_> {
    /// A call's outcome, with its failure as an exception.
    #[inline]
    pub fn raise<T>(&self, outcome: client::Result<T>) -> PyResult<T> {
        outcome.map_err(|failure| self.link.error(self.py, failure))
    }

    /// Runs a call that may take long, with the GIL released.
    #[inline]
    pub fn run<T>(&self, call: impl FnOnce() -> client::Result<T>) -> PyResult<T> {
        self.raise(detached(self.py, call))
    }

    /// An error of the Rust API's, as it would be raised had a statement failed with it.
    pub fn convert(&self, error: ariel::Error) -> PyErr {
        self.link.error(self.py, self.failure_of(error))
    }
}

impl Deref for Entered<'_> {
    type Target = client::Connection;

    #[inline]
    fn deref(&self) -> &client::Connection {
        self.link.connection()
    }
}

pub struct Statement {
    /// Its connection must be entered for any call but `verb`.
    pub prepared: client::Statement,
    pub link: Rc<Link>,
}

impl Statement {
    /// Prepares the first statement of a text, and gives the rest.
    pub fn prepare<'s>(
        py: Python<'_>,
        link: &Rc<Link>,
        sql: &'s CStr,
    ) -> PyResult<(Self, &'s CStr)> {
        let entered = link.enter(py);
        let (prepared, rest) = entered.run(|| entered.link.connection().prepare(sql))?;
        Ok((Self { prepared, link: Rc::clone(link) }, rest))
    }

    /// Whether a transaction begins before it, and it has a `rowcount`.
    #[inline]
    pub fn changes_rows(&self) -> bool {
        self.prepared.verb() == Verb::Change
    }

    /// Moves to the next row. At the end, and after an error, the statement is reset.
    #[inline]
    pub fn step(&self, entered: &Entered<'_>) -> PyResult<bool> {
        let outcome = entered.run(|| self.prepared.step());
        if self.prepared.verb() == Verb::Other {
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
        self.prepared.is_read_only()
    }

    pub fn reset(&self, py: Python<'_>) {
        let Some(_entered) = self.link.enter_to_clean_up(py) else { return };
        self.prepared.reset();
    }
}

impl Drop for Statement {
    fn drop(&mut self) {
        let prepared = std::mem::take(&mut self.prepared);
        attached(|py| match self.link.enter_to_clean_up(py) {
            Some(_entered) => drop(prepared),
            None => std::mem::forget(prepared),
        });
    }
}
