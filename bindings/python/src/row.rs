//! `ariel.Row`.

use pyo3::exceptions::PyIndexError;
use pyo3::prelude::*;
use pyo3::types::{PyInt, PyIterator, PySlice, PyString, PyTuple};
use pyo3::{PyTraverseError, PyVisit};

use crate::cursor::Cursor;

/// A row whose columns can be reached by position, or by name in any letter case.
#[pyclass(frozen, subclass, sequence, module = "ariel")]
pub struct Row {
    values: Py<PyTuple>,
    description: Py<PyTuple>,
}

impl Row {
    pub fn of(cursor: &Cursor, values: Bound<'_, PyTuple>) -> Self {
        let py = values.py();
        let description = cursor.description.get(py).unwrap_or_else(|| PyTuple::empty(py));
        Self { values: values.unbind(), description: description.unbind() }
    }

    fn names<'py>(&self, py: Python<'py>) -> impl Iterator<Item = PyResult<Bound<'py, PyString>>> {
        let columns = self.description.bind(py).iter();
        columns.map(|column| Ok(column.cast::<PyTuple>()?.get_item(0)?.cast_into()?))
    }
}

#[pymethods]
impl Row {
    #[new]
    #[pyo3(signature = (cursor, values, /))]
    fn new(cursor: &Cursor, values: Bound<'_, PyTuple>) -> Self {
        Self::of(cursor, values)
    }

    /// Return the names of the columns.
    fn keys<'py>(&self, py: Python<'py>) -> PyResult<Vec<Bound<'py, PyString>>> {
        self.names(py).collect()
    }

    fn __len__(&self, py: Python<'_>) -> usize {
        self.values.bind(py).len()
    }

    fn __getitem__<'py>(&self, key: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
        let values = self.values.bind(key.py());
        if let Ok(wanted) = key.cast::<PyString>() {
            let wanted = wanted.to_str()?;
            for (index, name) in self.names(key.py()).enumerate() {
                let name = name?;
                let name = name.to_str()?;
                if name == wanted || (name.is_ascii() && name.eq_ignore_ascii_case(wanted)) {
                    return values.get_item(index);
                }
            }
            return Err(PyIndexError::new_err("No item with that key"));
        }
        if key.is_instance_of::<PyInt>() || key.is_instance_of::<PySlice>() {
            return values.as_any().get_item(key);
        }
        Err(PyIndexError::new_err("Index must be int or string"))
    }

    fn __iter__<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyIterator>> {
        self.values.bind(py).try_iter()
    }

    fn __hash__(&self, py: Python<'_>) -> PyResult<isize> {
        Ok(self.description.bind(py).hash()? ^ self.values.bind(py).hash()?)
    }

    fn __eq__(&self, py: Python<'_>, other: &Self) -> PyResult<bool> {
        Ok(self.description.bind(py).eq(&other.description)?
            && self.values.bind(py).eq(&other.values)?)
    }

    fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        visit.call(&self.values)
    }
}
