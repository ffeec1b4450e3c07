//! The base class of `ariel.Connection`, and the calls that it passes on to SQLite.

use std::cell::{Cell, RefCell};
use std::ffi::{CString, c_int, c_ulong};
use std::rc::Rc;

use ariel::drivers::client;
use ariel::rusqlite::ffi;
use hashlink::LruCache;
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict, PyString, PyTuple};
use pyo3::{PyTraverseError, PyVisit};

use crate::callbacks;
use crate::cursor::Cursor;
use crate::finalization::{attached, detached};
use crate::gil::Slot;
use crate::link::{Entered, Link, Statement, c_string, exception, misuse};

#[pyclass(frozen, subclass, module = "ariel._native")]
#[derive(Default)]
pub struct Connection {
    state: State,
    pub row_factory: Slot,
    /// `None` for `str`.
    pub text_factory: Slot,
    /// The statement that begins a transaction before a change, if one does.
    begin: Slot<PyString>,
}

#[derive(Default)]
struct State {
    was_opened: Cell<bool>,
    link: RefCell<Option<Rc<Link>>>,
    statements: RefCell<Option<LruCache<Box<str>, Rc<Statement>>>>,
    /// The only thread that may use it, if only one may.
    thread: Cell<Option<c_ulong>>,
    detect_types: Cell<u32>,
}

// SAFETY: only Python's methods use it, under the GIL. SQLite is called under the connection's mutex.
unsafe impl Send for State {}
// SAFETY: as for `Send`.
unsafe impl Sync for State {}

#[inline]
fn current_thread() -> c_ulong {
    // SAFETY: it only reads the thread's own identity.
    unsafe { pyo3::ffi::PyThread_get_thread_ident() }
}

impl Connection {
    /// The connection, for any thread.
    #[inline]
    fn open_link(&self, py: Python<'_>) -> PyResult<Rc<Link>> {
        let link = self.state.link.borrow().clone();
        let link = link.ok_or_else(|| match self.state.was_opened.get() {
            true => misuse(py, "Cannot operate on a closed database."),
            false => misuse(py, "Base Connection.__init__ not called."),
        })?;
        link.admit_thread(py)?;
        Ok(link)
    }

    #[inline]
    pub fn check_thread(&self, py: Python<'_>) -> PyResult<()> {
        match self.state.thread.get() {
            Some(owner) if owner != current_thread() => {
                let message = format!(
                    "SQLite objects created in a thread can only be used in that same thread. \
                     The object was created in thread id {owner} and this is thread id {}.",
                    current_thread()
                );
                Err(misuse(py, &message))
            }
            _ => Ok(()),
        }
    }

    #[inline]
    pub fn link(&self, py: Python<'_>) -> PyResult<Rc<Link>> {
        self.check_thread(py)?;
        self.open_link(py)
    }

    pub fn with<T>(
        &self,
        py: Python<'_>,
        call: impl FnOnce(&Entered<'_>) -> PyResult<T>,
    ) -> PyResult<T> {
        let link = self.link(py)?;
        call(&link.enter(py))
    }

    pub fn detect_types(&self) -> u32 {
        self.state.detect_types.get()
    }

    /// A statement for this text that no cursor is using.
    #[inline]
    pub fn statement(&self, py: Python<'_>, link: &Rc<Link>, sql: &str) -> PyResult<Rc<Statement>> {
        if let Some(cache) = &mut *self.state.statements.borrow_mut()
            && let Some(known) = cache.get(sql)
            && Rc::strong_count(known) == 1
        {
            return Ok(Rc::clone(known));
        }
        let text = checked(py, link, sql, "query string is too large")?;
        let text = text.ok_or_else(|| misuse(py, "the query contains a null character"))?;
        let (statement, rest) = Statement::prepare(py, link, &text)?;
        if !client::is_blank(&rest.to_string_lossy()) {
            return Err(misuse(py, "You can only execute one statement at a time."));
        }
        let statement = Rc::new(statement);
        // Those that make room are finalised only after the borrow has ended.
        let mut displaced = [None, None];
        if let Some(cache) = &mut *self.state.statements.borrow_mut()
            && cache.capacity() > 0
        {
            displaced[0] = cache.remove(sql);
            if cache.len() == cache.capacity() {
                displaced[1] = cache.remove_lru().map(|(_, oldest)| oldest);
            }
            cache.insert(sql.into(), Rc::clone(&statement));
        }
        drop(displaced);
        Ok(statement)
    }

    /// Begins the transaction that `isolation_level` asks for before a change.
    #[inline]
    pub fn begin_implicitly(&self, py: Python<'_>, link: &Rc<Link>) -> PyResult<()> {
        match self.begin.get(py) {
            Some(begin) if !link.enter(py).in_transaction() => {
                self.statement(py, link, begin.to_str()?)?.finish(py)
            }
            _ => Ok(()),
        }
    }

    fn new_cursor<'py>(this: &Bound<'py, Self>) -> PyResult<Bound<'py, Cursor>> {
        let cursor = Cursor::over(this);
        cursor.row_factory.set(this.get().row_factory.get(this.py()));
        Bound::new(this.py(), cursor)
    }
}

/// The text for SQLite, or `None` if it holds a NUL. Fails if it is past the connection's limit.
pub fn checked(
    py: Python<'_>,
    link: &Link,
    sql: &str,
    too_large: &str,
) -> PyResult<Option<CString>> {
    let limit = link.enter(py).limit(ffi::SQLITE_LIMIT_SQL_LENGTH, -1);
    if sql.len() > limit as usize {
        return Err(exception(py, "DataError", (too_large,)));
    }
    Ok(CString::new(sql).ok())
}

#[pymethods]
impl Connection {
    #[new]
    #[pyo3(signature = (*_arguments, **_keywords))]
    fn new(_arguments: &Bound<'_, PyTuple>, _keywords: Option<&Bound<'_, PyDict>>) -> Self {
        Self::default()
    }

    #[pyo3(signature = (path, *, uri, timeout, detect_types, same_thread, cached))]
    fn _open(
        this: &Bound<'_, Self>,
        path: &[u8],
        uri: bool,
        timeout: c_int,
        detect_types: u32,
        same_thread: bool,
        cached: usize,
    ) -> PyResult<()> {
        let py = this.py();
        let connection = this.get();
        let state = &connection.state;
        connection.release();
        state.was_opened.set(false);
        let path = CString::new(path).map_err(|_| PyValueError::new_err("embedded null byte"))?;
        let link = Link::open(py, &path, uri)?;
        let entered = link.enter(py);
        entered.set_busy_timeout(timeout);
        callbacks::watch_signals(&entered, &link);
        drop(entered);
        state.was_opened.set(true);
        state.link.replace(Some(link));
        state.statements.replace(Some(LruCache::new(cached)));
        state.thread.set(same_thread.then(current_thread));
        state.detect_types.set(detect_types);
        connection.row_factory.set(None);
        connection.text_factory.set(None);
        Ok(())
    }

    #[pyo3(name = "_release")]
    fn release(&self) {
        drop(self.state.statements.take());
        drop(self.state.link.take());
    }

    #[getter]
    fn _is_open(&self) -> bool {
        self.state.link.borrow().is_some()
    }

    /// Fails unless it is open, and this thread may use it.
    #[pyo3(signature = (*, closed_too = false, any_thread = false))]
    fn _check(&self, py: Python<'_>, closed_too: bool, any_thread: bool) -> PyResult<()> {
        if !any_thread {
            self.check_thread(py)?;
        }
        if closed_too && self.state.was_opened.get() {
            Ok(())
        } else {
            self.open_link(py).map(drop)
        }
    }

    fn _set_begin(&self, begin: Option<Bound<'_, PyString>>) {
        self.begin.set(begin);
    }

    fn _begin_implicitly(&self, py: Python<'_>) -> PyResult<()> {
        self.begin_implicitly(py, &self.link(py)?)
    }

    fn _run(&self, py: Python<'_>, sql: &str) -> PyResult<()> {
        self.statement(py, &self.link(py)?, sql)?.finish(py)
    }

    /// Those of its parameters that have names.
    fn _parameter_names(&self, py: Python<'_>, sql: &str) -> PyResult<Vec<String>> {
        let link = self.link(py)?;
        let statement = self.statement(py, &link, sql)?;
        let _entered = link.enter(py);
        let prepared = &statement.prepared;
        Ok((1..=prepared.parameter_count()).filter_map(|at| prepared.parameter_name(at)).collect())
    }

    #[getter]
    fn get_row_factory<'py>(&self, py: Python<'py>) -> Option<Bound<'py, PyAny>> {
        self.row_factory.get(py)
    }

    #[setter]
    fn set_row_factory(&self, factory: Option<Bound<'_, PyAny>>) {
        self.row_factory.set(factory);
    }

    #[getter]
    fn get_text_factory<'py>(&self, py: Python<'py>) -> Bound<'py, PyAny> {
        self.text_factory.get(py).unwrap_or_else(|| py.get_type::<PyString>().into_any())
    }

    #[setter]
    fn set_text_factory(&self, factory: Bound<'_, PyAny>) {
        let is_str = factory.is(factory.py().get_type::<PyString>());
        self.text_factory.set((!is_str).then_some(factory));
    }

    #[getter]
    fn in_transaction(&self, py: Python<'_>) -> PyResult<bool> {
        Ok(self.open_link(py)?.enter(py).in_transaction())
    }

    #[getter]
    fn total_changes(&self, py: Python<'_>) -> PyResult<i64> {
        Ok(self.open_link(py)?.enter(py).total_changes())
    }

    /// Stop the statement that is running, from any thread.
    fn interrupt(&self, py: Python<'_>) -> PyResult<()> {
        self.open_link(py)?.connection().interrupt();
        Ok(())
    }

    /// Return a new cursor.
    #[pyo3(signature = (factory = None))]
    fn cursor<'py>(
        this: &Bound<'py, Self>,
        #[pyo3(from_py_with = crate::cursor::given)] factory: Option<Bound<'py, PyAny>>,
    ) -> PyResult<Bound<'py, Cursor>> {
        let py = this.py();
        this.get().link(py)?;
        let Some(factory) = factory else { return Self::new_cursor(this) };
        let made = factory.call1((this,))?;
        let Ok(cursor) = made.cast::<Cursor>() else {
            let kind = made.get_type().name()?;
            return Err(PyTypeError::new_err(format!("factory must return a cursor, not {kind}")));
        };
        if let Some(row_factory) = this.get().row_factory.get(py) {
            cursor.get().row_factory.set(Some(row_factory));
        }
        Ok(cursor.clone())
    }

    /// Run one statement and the rules that it wakes, on a new cursor.
    #[pyo3(signature = (sql, parameters = None, /))]
    fn execute<'py>(
        this: &Bound<'py, Self>,
        sql: &str,
        #[pyo3(from_py_with = crate::cursor::given)] parameters: Option<Bound<'py, PyAny>>,
    ) -> PyResult<Bound<'py, Cursor>> {
        Cursor::execute(Self::new_cursor(this)?, sql, parameters)
    }

    /// Run one statement for each set of parameters, on a new cursor.
    #[pyo3(signature = (sql, parameters, /))]
    fn executemany<'py>(
        this: &Bound<'py, Self>,
        sql: &str,
        parameters: &Bound<'py, PyAny>,
    ) -> PyResult<Bound<'py, Cursor>> {
        Cursor::executemany(Self::new_cursor(this)?, sql, parameters)
    }

    /// Run the statements of a script, on a new cursor.
    #[pyo3(signature = (script, /))]
    fn executescript<'py>(this: &Bound<'py, Self>, script: &str) -> PyResult<Bound<'py, Cursor>> {
        Cursor::executescript(Self::new_cursor(this)?, script)
    }

    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        self.row_factory.traverse(&visit)?;
        self.text_factory.traverse(&visit)?;
        let Ok(link) = self.state.link.try_borrow() else { return Ok(()) };
        let Some(shared) = link.as_ref().map(|link| &link.shared) else { return Ok(()) };
        let slots = [
            &shared.authorizer,
            &shared.progress,
            &shared.tracer,
            &shared.procedures,
            &shared.receiver,
            &shared.live_receiver,
        ];
        slots.into_iter().try_for_each(|slot| slot.traverse(&visit))
    }

    fn __clear__(&self) {
        self.row_factory.set(None);
        self.text_factory.set(None);
        self.release();
    }
}

#[pyfunction]
fn complete_statement(statement: &str) -> PyResult<bool> {
    Ok(client::is_complete(&c_string(statement)?))
}

/// Sets a limit unless `value` is negative, and gives what it was, or -1 if there is no such limit.
#[pyfunction]
fn limit(
    py: Python<'_>,
    connection: &Connection,
    category: c_int,
    value: c_int,
) -> PyResult<c_int> {
    connection.with(py, |entered| Ok(entered.limit(category, value)))
}

/// Switches an option unless `value` is negative, and gives its state.
#[pyfunction]
fn configure(
    py: Python<'_>,
    connection: &Connection,
    option: c_int,
    value: c_int,
) -> PyResult<bool> {
    let state = connection.with(py, |entered| Ok(entered.configure(option, value)))?;
    state.ok_or_else(|| PyValueError::new_err(format!("unknown config 'op': {option}")))
}

#[pyfunction]
fn enable_load_extension(py: Python<'_>, connection: &Connection, enable: bool) -> PyResult<()> {
    connection.with(py, |entered| {
        // SAFETY: as with the standard module, the application vouches for what it loads.
        unsafe { entered.allow_extensions(enable) };
        Ok(())
    })
}

#[pyfunction]
fn load_extension(
    py: Python<'_>,
    connection: &Connection,
    path: &str,
    entry_point: Option<&str>,
) -> PyResult<()> {
    let path = c_string(path)?;
    let entry_point = entry_point.map(c_string).transpose()?;
    connection.with(py, |entered| {
        // SAFETY: as with the standard module, the application vouches for what it loads.
        entered.raise(unsafe { entered.load_extension(&path, entry_point.as_deref()) })
    })
}

#[pyfunction]
fn serialize<'py>(
    py: Python<'py>,
    connection: &Connection,
    name: &str,
) -> PyResult<Bound<'py, PyBytes>> {
    let schema = c_string(name)?;
    connection.with(py, |entered| {
        let connection: &client::Connection = entered;
        let image = detached(py, || connection.serialize(&schema));
        let failure =
            || exception(py, "OperationalError", (format!("unable to serialize '{name}'"),));
        Ok(PyBytes::new(py, &image.ok_or_else(failure)?))
    })
}

#[pyfunction]
fn deserialize(py: Python<'_>, connection: &Connection, data: &[u8], name: &str) -> PyResult<()> {
    let schema = c_string(name)?;
    connection.with(py, |entered| {
        let connection: &client::Connection = entered;
        entered.run(|| connection.deserialize(&schema, data))
    })
}

/// Copies `pages` at a time. After each step, `stepped` takes its result code, the pages that are
/// left, and all the pages.
#[pyfunction]
fn backup(
    source: &Connection,
    target: &Connection,
    name: &str,
    pages: c_int,
    stepped: &Bound<'_, PyAny>,
) -> PyResult<()> {
    let py = stepped.py();
    let schema = c_string(name)?;
    let source = source.link(py)?;
    let target = target.open_link(py)?;
    let callback = stepped.as_unbound();
    let mut outcome = Ok(());
    let (from, to) = (source.connection(), target.connection());
    let copied = detached(py, || {
        let mut backup = ariel::drivers::client::Backup::begin(from, &schema, to)?;
        loop {
            let progress = backup.step(pages);
            let report = (progress.code, progress.remaining, progress.total);
            outcome = attached(|py| callback.bind(py).call1(report).map(drop));
            if outcome.is_err() || !progress.can_go_on() {
                return backup.finish();
            }
        }
    });
    outcome?;
    copied.map_err(|failure| target.error(py, failure))
}

/// Gives connections the defaults and limits of the SQLite that has these compile options.
#[pyfunction]
fn stand_in_for(options: Vec<String>) {
    ariel::drivers::stand_in_for(options.iter().map(String::as_str));
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(backup, module)?)?;
    module.add_function(wrap_pyfunction!(complete_statement, module)?)?;
    module.add_function(wrap_pyfunction!(configure, module)?)?;
    module.add_function(wrap_pyfunction!(deserialize, module)?)?;
    module.add_function(wrap_pyfunction!(enable_load_extension, module)?)?;
    module.add_function(wrap_pyfunction!(limit, module)?)?;
    module.add_function(wrap_pyfunction!(load_extension, module)?)?;
    module.add_function(wrap_pyfunction!(stand_in_for, module)?)?;
    module.add_function(wrap_pyfunction!(serialize, module)?)
}
