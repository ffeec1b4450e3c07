//! `ariel.Cursor`. As in the standard module, it is always one step ahead of the row last fetched.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use ariel::ValueRef;
use pyo3::exceptions::{PyUnicodeDecodeError, PyValueError};
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyBytes, PyDict, PyList, PyTuple};
use pyo3::{PyTraverseError, PyVisit};

use crate::connection::{Connection, checked};
use crate::finalization::attached;
use crate::gil::Slot;
use crate::link::{Entered, Link, Statement, c_string, exception, misuse};
use crate::row::Row;
use crate::values::to_python;

const PARSE_COLNAMES: u32 = 2;

/// Runs statements, and holds the rows of the last.
#[pyclass(frozen, subclass, weakref, module = "ariel")]
#[derive(Default)]
pub struct Cursor {
    connection: Slot<Connection>,
    pub description: Slot<PyTuple>,
    pub row_factory: Slot,
    /// A converter or `None` for each column, if any has one.
    converters: Slot<PyTuple>,
    state: State,
}

struct State {
    /// The statement, while it is at a row.
    statement: RefCell<Option<Rc<Statement>>>,
    rowcount: Cell<i64>,
    lastrowid: Cell<Option<i64>>,
    arraysize: Cell<isize>,
    closed: Cell<bool>,
    in_use: Cell<bool>,
}

// SAFETY: only Python's methods use it, under the GIL. SQLite is called under the connection's mutex.
unsafe impl Send for State {}
// SAFETY: as for `Send`.
unsafe impl Sync for State {}

impl Default for State {
    fn default() -> Self {
        Self {
            statement: RefCell::new(None),
            rowcount: Cell::new(-1),
            lastrowid: Cell::new(None),
            arraysize: Cell::new(1),
            closed: Cell::new(false),
            in_use: Cell::new(false),
        }
    }
}

/// One call's use of a cursor, during which its callbacks may not use it again.
struct Use<'a, 'py> {
    cursor: &'a Cursor,
    connection: Bound<'py, Connection>,
    link: Rc<Link>,
}

impl Drop for Use<'_, '_> {
    #[inline]
    fn drop(&mut self) {
        self.cursor.state.in_use.set(false);
    }
}

/// An argument that was passed, even if it is `None`.
#[expect(clippy::unnecessary_wraps, reason = "PyO3 gives the signature")]
pub fn given<'py>(argument: &Bound<'py, PyAny>) -> PyResult<Option<Bound<'py, PyAny>>> {
    Ok(Some(argument.clone()))
}

impl Cursor {
    pub fn over(connection: &Bound<'_, Connection>) -> Self {
        let cursor = Self::default();
        cursor.connection.set(Some(connection.clone()));
        cursor
    }

    #[inline]
    fn require_unused(&self, py: Python<'_>) -> PyResult<()> {
        if self.state.in_use.get() {
            return Err(misuse(py, "Recursive use of cursors not allowed."));
        }
        Ok(())
    }

    #[inline]
    fn base<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, Connection>> {
        self.connection.get(py).ok_or_else(|| misuse(py, "Base Cursor.__init__ not called."))
    }

    #[inline]
    fn start<'py>(&self, py: Python<'py>) -> PyResult<Use<'_, 'py>> {
        let connection = self.base(py)?;
        if self.state.closed.get() {
            return Err(misuse(py, "Cannot operate on a closed cursor."));
        }
        self.require_unused(py)?;
        let link = connection.get().link(py)?;
        self.state.in_use.set(true);
        Ok(Use { cursor: self, connection, link })
    }

    #[inline]
    fn drop_rows(&self, py: Python<'_>) {
        if let Some(statement) = self.state.statement.take() {
            statement.reset(py);
        }
    }

    /// Up to `limit` more rows.
    fn fetch<'py>(this: &Bound<'py, Self>, limit: usize) -> PyResult<Bound<'py, PyList>> {
        let rows = PyList::empty(this.py());
        let using = this.get().start(this.py())?;
        for _ in 0..limit {
            let Some(row) = using.next_row(this)? else { break };
            rows.append(row)?;
        }
        Ok(rows)
    }
}

impl Drop for Cursor {
    fn drop(&mut self) {
        if self.state.statement.borrow().is_some() {
            attached(|py| self.drop_rows(py));
        }
    }
}

impl<'py> Use<'_, 'py> {
    /// Forgets the last statement, and gives the next.
    #[inline]
    fn prepare(&self, sql: &str) -> PyResult<Rc<Statement>> {
        let py = self.connection.py();
        let cursor = self.cursor;
        cursor.drop_rows(py);
        cursor.description.set(None);
        cursor.state.rowcount.set(-1);
        self.connection.get().statement(py, &self.link, sql)
    }

    #[inline]
    fn begin(&self, statement: &Statement) -> PyResult<()> {
        if statement.changes_rows() {
            self.connection.get().begin_implicitly(self.connection.py(), &self.link)?;
            self.cursor.state.rowcount.set(0);
        }
        Ok(())
    }

    /// Steps, and counts the changes once the statement has no more rows.
    #[inline]
    fn step(&self, entered: &Entered<'_>, statement: &Statement) -> PyResult<bool> {
        let rowcount = &self.cursor.state.rowcount;
        let has_row = statement.step(entered).inspect_err(|_| rowcount.set(-1))?;
        if !has_row && statement.changes_rows() {
            rowcount.set(rowcount.get() + entered.changes());
        }
        Ok(has_row)
    }

    #[inline]
    fn execute(&self, sql: &str, parameters: Option<&Bound<'py, PyAny>>) -> PyResult<()> {
        let statement = self.prepare(sql)?;
        self.begin(&statement)?;
        let entered = self.link.enter(self.connection.py());
        statement.bind(&entered, parameters)?;
        let state = &self.cursor.state;
        if self.step(&entered, &statement)? {
            state.statement.replace(Some(Rc::clone(&statement)));
        }
        state.lastrowid.set(Some(entered.last_insert_rowid()));
        self.describe(&statement)
    }

    fn execute_many(&self, sql: &str, sets: &Bound<'py, PyAny>) -> PyResult<()> {
        let py = self.connection.py();
        let sets = sets.try_iter()?;
        let statement = self.prepare(sql)?;
        if statement.is_read_only(py) {
            return Err(misuse(py, "executemany() can only execute DML statements."));
        }
        self.begin(&statement)?;
        for parameters in sets {
            let parameters = parameters?;
            let entered = self.link.enter(py);
            statement.bind(&entered, Some(&parameters))?;
            while self.step(&entered, &statement)? {}
            drop(entered);
            py.check_signals()?;
        }
        Ok(())
    }

    fn execute_script(&self, script: &str) -> PyResult<()> {
        let py = self.connection.py();
        let script = checked(py, &self.link, script, "query string is too large")?;
        let script = script.ok_or_else(|| PyValueError::new_err("embedded null character"))?;
        self.connection.call_method0("_before_script")?;
        let mut rest = script.as_c_str();
        while !rest.is_empty() {
            let (statement, tail) = Statement::prepare(py, &self.link, rest)?;
            statement.finish(py)?;
            py.check_signals()?;
            rest = tail;
        }
        Ok(())
    }

    /// Notes the statement's columns, and the converters that they call for.
    #[inline]
    fn describe(&self, statement: &Statement) -> PyResult<()> {
        static CONVERTERS: PyOnceLock<Py<PyAny>> = PyOnceLock::new();
        let count = statement.prepared.column_count();
        if count == 0 {
            return Ok(());
        }
        let py = self.connection.py();
        let detect = self.connection.get().detect_types();
        let name = |index| statement.prepared.column_name(index);
        let mut columns = Vec::with_capacity(count);
        for index in 0..count {
            let name = name(index).unwrap_or_default();
            let shown = match name.split_once('[') {
                Some((front, _)) if detect & PARSE_COLNAMES != 0 => {
                    front.strip_suffix(' ').unwrap_or(front)
                }
                _ => &name,
            };
            let none = || py.None();
            columns
                .push((shown, none(), none(), none(), none(), none(), none()).into_pyobject(py)?);
        }
        self.cursor.description.set(Some(PyTuple::new(py, columns)?));
        let mut converters = None;
        if detect != 0 {
            let declared = |index| statement.prepared.column_type(index);
            let columns: Vec<_> = (0..count).map(|index| (name(index), declared(index))).collect();
            let found = CONVERTERS.import(py, "ariel._values", "converters_for")?;
            converters = found.call1((detect, columns))?.cast_into().ok();
        }
        self.cursor.converters.set(converters);
        Ok(())
    }

    #[inline]
    fn next_row(&self, cursor: &Bound<'py, Cursor>) -> PyResult<Option<Bound<'py, PyAny>>> {
        let py = cursor.py();
        let state = &self.cursor.state;
        let Some(statement) = state.statement.borrow().clone() else { return Ok(None) };
        let entered = statement.link.enter(py);
        let values = self.values(&entered, &statement)?;
        let stepped = self.step(&entered, &statement);
        drop(entered);
        if !matches!(stepped, Ok(true)) {
            state.statement.take();
            stepped?;
        }
        Ok(Some(match self.cursor.row_factory.get(py) {
            None => values.into_any(),
            Some(factory) if factory.is(py.get_type::<Row>()) => {
                Bound::new(py, Row::of(self.cursor, values))?.into_any()
            }
            Some(factory) => {
                // A factory may use the cursor.
                state.in_use.set(false);
                let row = factory.call1((cursor, values));
                state.in_use.set(true);
                row?
            }
        }))
    }

    #[inline]
    fn values(
        &self,
        entered: &Entered<'_>,
        statement: &Statement,
    ) -> PyResult<Bound<'py, PyTuple>> {
        let py = self.connection.py();
        let converters = self.cursor.converters.get(py);
        let text_factory = self.connection.get().text_factory.get(py);
        let mut values = entered.raise(statement.prepared.row())?;
        let count = values.width();
        // SAFETY: the tuple is new, and is filled before anyone else sees it. If that fails half
        // way, Python frees it with its gaps.
        let row =
            unsafe { Bound::from_owned_ptr_or_err(py, pyo3::ffi::PyTuple_New(count as isize))? };
        for index in 0..count {
            let value = values.value(index);
            let converter = converters.as_ref().and_then(|all| all.get_item(index).ok());
            let object = match (value, converter, &text_factory) {
                (ValueRef::Null, ..) => to_python(py, value)?,
                (_, Some(converter), _) if !converter.is_none() => match values.bytes(index) {
                    [] => to_python(py, ValueRef::Null)?,
                    bytes => converter.call1((PyBytes::new(py, bytes),))?,
                },
                (ValueRef::Text(text), _, Some(factory)) => {
                    factory.call1((PyBytes::new(py, text),))?
                }
                _ => to_python(py, value)
                    .map_err(|error| undecodable(py, error, statement, index, value))?,
            };
            // SAFETY: the index is within the new tuple, which takes over the reference.
            unsafe { pyo3::ffi::PyTuple_SetItem(row.as_ptr(), index as isize, object.into_ptr()) };
        }
        // SAFETY: it was made as a tuple.
        Ok(unsafe { row.cast_into_unchecked() })
    }

    /// Ends the use, and then delivers what rules reported, so that a listener may use the cursor.
    #[inline]
    fn finish(self, outcome: PyResult<()>) -> PyResult<()> {
        self.cursor.state.in_use.set(false);
        let delivered = self.link.deliver(self.connection.py());
        outcome.and(delivered)
    }
}

#[cold]
fn undecodable(
    py: Python<'_>,
    error: PyErr,
    statement: &Statement,
    index: usize,
    value: ValueRef<'_>,
) -> PyErr {
    let ValueRef::Text(text) = value else { return error };
    if !error.is_instance_of::<PyUnicodeDecodeError>(py) {
        return error;
    }
    let name = statement.prepared.column_name(index).unwrap_or_default();
    let text = String::from_utf8_lossy(&text[..text.len().min(150)]);
    let message = format!("Could not decode to UTF-8 column '{name}' with text '{text}'");
    exception(py, "OperationalError", (message,))
}

#[pymethods]
impl Cursor {
    #[new]
    #[pyo3(signature = (*_arguments, **_keywords))]
    fn new(_arguments: &Bound<'_, PyTuple>, _keywords: Option<&Bound<'_, PyDict>>) -> Self {
        Self::default()
    }

    #[pyo3(signature = (connection, /))]
    fn __init__(&self, connection: Bound<'_, Connection>) -> PyResult<()> {
        let py = connection.py();
        self.require_unused(py)?;
        connection.get().check_thread(py)?;
        self.drop_rows(py);
        self.description.set(None);
        self.row_factory.set(None);
        self.connection.set(Some(connection));
        Ok(())
    }

    /// Run one statement and the rules that it wakes.
    #[pyo3(signature = (sql, parameters = None, /))]
    pub fn execute<'py>(
        this: Bound<'py, Self>,
        sql: &str,
        #[pyo3(from_py_with = given)] parameters: Option<Bound<'py, PyAny>>,
    ) -> PyResult<Bound<'py, Self>> {
        let using = this.get().start(this.py())?;
        let outcome = using.execute(sql, parameters.as_ref());
        using.finish(outcome)?;
        Ok(this)
    }

    /// Run one statement for each set of parameters. Each run is a transition of its own.
    #[pyo3(signature = (sql, parameters, /))]
    pub fn executemany<'py>(
        this: Bound<'py, Self>,
        sql: &str,
        parameters: &Bound<'py, PyAny>,
    ) -> PyResult<Bound<'py, Self>> {
        let using = this.get().start(this.py())?;
        let outcome = using.execute_many(sql, parameters);
        using.finish(outcome)?;
        Ok(this)
    }

    /// Run the statements of a script.
    #[pyo3(signature = (script, /))]
    pub fn executescript<'py>(this: Bound<'py, Self>, script: &str) -> PyResult<Bound<'py, Self>> {
        this.get().start(this.py())?.execute_script(script)?;
        Ok(this)
    }

    /// Return the next row, or `None`.
    fn fetchone<'py>(this: &Bound<'py, Self>) -> PyResult<Option<Bound<'py, PyAny>>> {
        this.get().start(this.py())?.next_row(this)
    }

    /// Return up to `size` rows, or by default `arraysize`.
    #[pyo3(signature = (size = None))]
    fn fetchmany<'py>(
        this: &Bound<'py, Self>,
        size: Option<isize>,
    ) -> PyResult<Bound<'py, PyList>> {
        let size = size.unwrap_or(this.get().state.arraysize.get());
        Self::fetch(this, usize::try_from(size).unwrap_or(usize::MAX))
    }

    /// Return all the rows that are left.
    fn fetchall<'py>(this: &Bound<'py, Self>) -> PyResult<Bound<'py, PyList>> {
        Self::fetch(this, usize::MAX)
    }

    /// Take on a query's `description` without running it, and return its converters.
    fn _describe<'py>(&self, py: Python<'py>, sql: &str) -> PyResult<Option<Bound<'py, PyTuple>>> {
        let using = self.start(py)?;
        // A cached statement has the columns that it had when it last ran.
        let (statement, _) = Statement::prepare(py, &using.link, &c_string(sql)?)?;
        let _entered = using.link.enter(py);
        using.describe(&statement)?;
        Ok(self.converters.get(py))
    }

    /// Close the cursor.
    fn close(&self, py: Python<'_>) -> PyResult<()> {
        self.require_unused(py)?;
        self.base(py)?.get().link(py)?;
        self.drop_rows(py);
        self.state.closed.set(true);
        Ok(())
    }

    /// Do nothing, as the DB-API allows.
    #[pyo3(signature = (_sizes, /))]
    fn setinputsizes(&self, _sizes: &Bound<'_, PyAny>) {}

    /// Do nothing, as the DB-API allows.
    #[pyo3(signature = (_size, _column = None, /))]
    fn setoutputsize(&self, _size: &Bound<'_, PyAny>, _column: Option<&Bound<'_, PyAny>>) {}

    #[getter]
    fn get_connection<'py>(&self, py: Python<'py>) -> Option<Bound<'py, Connection>> {
        self.connection.get(py)
    }

    #[getter]
    fn get_description<'py>(&self, py: Python<'py>) -> Option<Bound<'py, PyTuple>> {
        self.description.get(py)
    }

    #[getter]
    fn rowcount(&self) -> i64 {
        self.state.rowcount.get()
    }

    #[getter]
    fn lastrowid(&self) -> Option<i64> {
        self.state.lastrowid.get()
    }

    #[getter]
    fn arraysize(&self) -> isize {
        self.state.arraysize.get()
    }

    #[setter]
    fn set_arraysize(&self, size: isize) {
        self.state.arraysize.set(size);
    }

    #[getter]
    fn get_row_factory<'py>(&self, py: Python<'py>) -> Option<Bound<'py, PyAny>> {
        self.row_factory.get(py)
    }

    #[setter]
    fn set_row_factory(&self, factory: Option<Bound<'_, PyAny>>) {
        self.row_factory.set(factory);
    }

    fn __iter__(this: Bound<'_, Self>) -> Bound<'_, Self> {
        this
    }

    fn __next__<'py>(this: &Bound<'py, Self>) -> PyResult<Option<Bound<'py, PyAny>>> {
        Self::fetchone(this)
    }

    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        self.connection.traverse(&visit)?;
        self.converters.traverse(&visit)?;
        self.row_factory.traverse(&visit)
    }

    fn __clear__(&self) {
        self.connection.set(None);
        self.converters.set(None);
        self.row_factory.set(None);
    }
}
