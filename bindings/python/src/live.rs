//! The library's side of a live query, which `ariel._live` dresses.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use ariel::{Edit, Live, LiveChange, LiveRows, ValueRef};
use pyo3::prelude::*;
use pyo3::types::{PyByteArray, PyList, PyString, PyTuple};

use crate::connection::Connection;
use crate::live_result::{Difference, Insertion, Net};
use crate::values::to_python;

type Object<'py> = Bound<'py, PyAny>;

/// The changes that Python has yet to take, in order. They come with the GIL released.
#[derive(Default)]
pub struct Inbox {
    has_news: AtomicBool,
    news: Mutex<Vec<News>>,
}

struct News {
    number: u64,
    outcome: ariel::Result<LiveChange>,
}

#[pyclass(frozen, module = "ariel._native")]
struct LiveHandle(Mutex<Option<Live>>);

#[pyclass(frozen, module = "ariel._native")]
struct RawRows(LiveRows);

#[pyclass(frozen, module = "ariel._native")]
struct RawChange(LiveChange);

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Inbox {
    #[inline]
    pub fn has_news(&self) -> bool {
        self.has_news.load(Ordering::Acquire)
    }
}

/// A tuple, or what `make` gives for one that has each text as a `bytearray`.
fn made(py: Python<'_>, row: &ariel::Row<'_>, make: Option<&Object<'_>>) -> PyResult<Py<PyAny>> {
    let values = row.values().map(|value| match value {
        ValueRef::Text(text) if make.is_some() => Ok(PyByteArray::new(py, text).into_any()),
        _ => to_python(py, value),
    });
    let values = PyTuple::new(py, values.collect::<PyResult<Vec<_>>>()?)?.into_any();
    match make {
        Some(make) => make.call1((values,)).map(Bound::unbind),
        None => Ok(values.unbind()),
    }
}

fn all_made(py: Python<'_>, rows: &LiveRows, make: Option<&Object<'_>>) -> PyResult<Py<PyList>> {
    let rows = rows.iter().map(|row| made(py, &row, make));
    PyList::new(py, rows.collect::<PyResult<Vec<_>>>()?).map(Bound::unbind)
}

#[pymethods]
impl LiveHandle {
    fn explain(&self) -> String {
        locked(&self.0).as_ref().map_or_else(|| "closed".to_owned(), Live::explain)
    }

    fn is_open(&self) -> bool {
        locked(&self.0).as_ref().is_some_and(Live::is_open)
    }

    fn close(&self) {
        locked(&self.0).take();
    }
}

#[pymethods]
impl RawRows {
    fn names(&self) -> Vec<String> {
        self.0.column_names().to_vec()
    }

    fn rows(&self, py: Python<'_>, make: Option<&Object<'_>>) -> PyResult<Py<PyList>> {
        all_made(py, &self.0, make)
    }
}

#[pymethods]
impl RawChange {
    fn has_names(&self, names: &Bound<'_, PyList>) -> bool {
        let rows = self.0.rows();
        let is_same = |(own, name): (&String, Object<'_>)| {
            name.cast::<PyString>().is_ok_and(|name| name == own.as_str())
        };
        names.len() == rows.column_names().len()
            && rows.column_names().iter().zip(names).all(is_same)
    }

    fn names(&self) -> Vec<String> {
        self.0.rows().column_names().to_vec()
    }

    /// `make` gives the row for some values, and `former` did for the rows that go. With none, a row is
    /// a tuple with its text decoded.
    fn difference(
        &self,
        py: Python<'_>,
        make: Option<&Object<'_>>,
        former: Option<&Object<'_>>,
    ) -> PyResult<Difference> {
        let (mut removals, mut insertions) = (Vec::new(), Vec::new());
        for edit in self.0.edits() {
            match edit {
                Edit::Remove { index, .. } => removals.push(index),
                Edit::Insert { index, row } => {
                    insertions.push(Insertion { index, row: made(py, &row, make)? });
                }
            }
        }
        let added = self.0.added();
        let has_moves = added.len() < insertions.len();
        let net = || {
            let added = all_made(py, &added, make)?;
            all_made(py, &self.0.removed(), former).map(|removed| Net { added, removed })
        };
        Ok(Difference { removals, insertions, net: has_moves.then(net).transpose()? })
    }
}

/// Gives the query and its first result. Its changes will bear this `number`.
#[pyfunction]
fn open_live<'py>(
    connection: &Connection,
    sql: &str,
    parameters: &Object<'py>,
    number: u64,
    receiver: Object<'py>,
) -> PyResult<(LiveHandle, RawRows)> {
    let py = parameters.py();
    let link = connection.link(py)?;
    link.shared.live_receiver.set(Some(receiver));
    let statement = connection.statement(py, &link, sql)?;
    let entered = link.enter(py);
    statement.bind(&entered, Some(parameters))?;
    let inbox = Arc::clone(&link.shared.inbox);
    let callback = move |outcome| {
        locked(&inbox.news).push(News { number, outcome });
        inbox.has_news.store(true, Ordering::Release);
    };
    let live = entered.run(|| link.connection().live(&statement.prepared, callback))?;
    let rows = RawRows(live.rows());
    Ok((LiveHandle(Mutex::new(Some(live))), rows))
}

/// Each query's number, with its change or the exception that has ended it.
#[pyfunction]
fn take_live_news<'py>(
    py: Python<'py>,
    connection: &Connection,
) -> PyResult<Vec<(u64, Object<'py>)>> {
    let link = connection.link(py)?;
    let inbox = &link.shared.inbox;
    inbox.has_news.store(false, Ordering::Release);
    let news = std::mem::take(&mut *locked(&inbox.news));
    let convert = |News { number, outcome }| match outcome {
        Ok(change) => Ok((number, Bound::new(py, RawChange(change))?.into_any())),
        Err(error) => {
            Ok((number, link.enter(py).convert(error).into_value(py).into_bound(py).into_any()))
        }
    };
    news.into_iter().map(convert).collect()
}

/// A real as SQLite spells it, which is what a converter is given.
#[pyfunction]
fn spell_real(py: Python<'_>, connection: &Connection, real: f64) -> PyResult<Vec<u8>> {
    let spell = |db: &ariel::Database| {
        db.prepare_cached("select cast(? as text)")?
            .query_row([real], |row| row.get::<_, String>(0))
    };
    connection.with(py, |entered| {
        entered.handle().with(spell).map(String::into_bytes).map_err(|error| entered.convert(error))
    })
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<LiveHandle>()?;
    module.add_class::<RawChange>()?;
    module.add_class::<RawRows>()?;
    module.add_function(wrap_pyfunction!(open_live, module)?)?;
    module.add_function(wrap_pyfunction!(spell_real, module)?)?;
    module.add_function(wrap_pyfunction!(take_live_news, module)?)
}
