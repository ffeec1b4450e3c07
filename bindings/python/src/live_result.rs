//! A live query's rows as Python's objects, and the changes that lead from one list of them to the next.

use std::sync::OnceLock;

use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyList, PyType, PyWeakrefReference};
use pyo3::{PyTraverseError, PyVisit};

/// One commit's edits, which each of a query's readers applies to its own list.
#[pyclass(frozen, module = "ariel._native")]
pub struct Difference {
    /// The places that rows leave, from the last. The insertions come after those.
    pub removals: Vec<usize>,
    pub insertions: Vec<Insertion>,
    /// Set only if some row merely moves. Otherwise the edits tell.
    pub net: Option<Net>,
}

pub struct Insertion {
    pub index: usize,
    pub row: Py<PyAny>,
}

pub struct Net {
    pub added: Py<PyList>,
    pub removed: Py<PyList>,
}

/// What one or more commits have done to a live query's result.
#[pyclass(frozen, weakref, module = "ariel")]
struct Change {
    difference: Py<Difference>,
    /// The row of each removal.
    taken: Vec<Py<PyAny>>,
    /// Never handed out, as the result may still have it.
    rows: Py<PyList>,
    /// The copy that is.
    shown: OnceLock<Py<PyList>>,
}

/// A list of rows that follows differences. It is copied only while a change still shows it.
#[pyclass(module = "ariel._native", name = "Result")]
struct LiveResult {
    #[pyo3(get)]
    rows: Py<PyList>,
    last: Option<Py<PyWeakrefReference>>,
}

fn copy(list: &Py<PyList>, py: Python<'_>) -> Py<PyList> {
    list.bind(py).get_slice(0, usize::MAX).unbind()
}

#[pymethods]
impl Difference {
    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        self.insertions.iter().try_for_each(|insertion| visit.call(&insertion.row))?;
        self.net.iter().flat_map(|net| [&net.added, &net.removed]).try_for_each(|it| visit.call(it))
    }
}

#[pymethods]
impl Change {
    /// The rows that have come. A row that has changed is both removed and added.
    #[getter]
    fn added(&self, py: Python<'_>) -> PyResult<Py<PyList>> {
        let Difference { insertions, net, .. } = self.difference.get();
        match net {
            Some(net) => Ok(copy(&net.added, py)),
            None => PyList::new(py, insertions.iter().map(|it| &it.row)).map(Bound::unbind),
        }
    }

    /// The rows that have gone.
    #[getter]
    fn removed(&self, py: Python<'_>) -> PyResult<Py<PyList>> {
        match &self.difference.get().net {
            Some(net) => Ok(copy(&net.removed, py)),
            None => PyList::new(py, self.taken.iter().rev()).map(Bound::unbind),
        }
    }

    /// The new result.
    #[getter]
    fn rows(&self, py: Python<'_>) -> &Py<PyList> {
        // Copying may run the collector, and so other threads. It must not be under the cell's lock.
        self.shown.get().unwrap_or_else(|| {
            let rows = copy(&self.rows, py);
            self.shown.get_or_init(|| rows)
        })
    }

    /// The steps that turn the last result into the new one.
    #[getter]
    fn edits<'py>(&self, py: Python<'py>) -> PyResult<Vec<Bound<'py, PyAny>>> {
        static EDIT: PyOnceLock<Py<PyType>> = PyOnceLock::new();
        let edit = EDIT.import(py, "ariel._live_rows", "Edit")?;
        let Difference { removals, insertions, .. } = self.difference.get();
        let removals = removals.iter().zip(&self.taken).map(|(index, row)| ("remove", index, row));
        let insertions = insertions.iter().map(|it| ("insert", &it.index, &it.row));
        removals.chain(insertions).map(|fields| edit.call1(fields)).collect()
    }

    fn __repr__(&self, py: Python<'_>) -> PyResult<String> {
        let [added, removed] = [self.added(py)?, self.removed(py)?].map(|it| it.into_bound(py));
        Ok(format!("<ariel.Change added={} removed={}>", added.repr()?, removed.repr()?))
    }

    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        visit.call(self.shown.get())?;
        self.taken.iter().try_for_each(|row| visit.call(row))?;
        visit.call(&self.difference).and_then(|()| visit.call(&self.rows))
    }
}

#[pymethods]
impl LiveResult {
    #[new]
    fn new(rows: Py<PyList>) -> Self {
        Self { rows, last: None }
    }

    fn follow<'py>(&mut self, difference: Bound<'py, Difference>) -> PyResult<Bound<'py, Change>> {
        let py = difference.py();
        if self.last.as_ref().is_some_and(|last| last.bind(py).upgrade().is_some()) {
            self.rows = copy(&self.rows, py);
        }
        let (rows, Difference { removals, insertions, .. }) =
            (self.rows.bind(py), difference.get());
        let take = |&index: &usize| {
            let row = rows.get_item(index)?;
            rows.del_item(index).map(|()| row.unbind())
        };
        let taken = removals.iter().map(take).collect::<PyResult<_>>()?;
        insertions.iter().try_for_each(|Insertion { index, row }| rows.insert(*index, row))?;
        let (difference, rows) = (difference.unbind(), rows.clone().unbind());
        let change = Bound::new(py, Change { difference, taken, rows, shown: OnceLock::new() })?;
        self.last = Some(PyWeakrefReference::new(change.as_any())?.unbind());
        Ok(change)
    }

    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        visit.call(&self.rows)
    }
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<Change>()?;
    module.add_class::<Difference>()?;
    module.add_class::<LiveResult>()
}
