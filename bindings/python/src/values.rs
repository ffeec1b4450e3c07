//! Python's values as SQLite's, and back.

use std::sync::atomic::{AtomicBool, Ordering};

use ariel::{Value, ValueRef};
use pyo3::exceptions::{PyLookupError, PyOverflowError};
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyByteArray, PyBytes, PyDict, PyFloat, PyInt, PyList, PyString, PyTuple};

use crate::link::{Entered, Statement, misuse, own};

/// Whether an adapter is registered for a type that otherwise binds as it is.
static BASIC_TYPES_ADAPTED: AtomicBool = AtomicBool::new(false);

#[pyfunction]
fn adapt_basic_types() {
    BASIC_TYPES_ADAPTED.store(true, Ordering::Relaxed);
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(adapt_basic_types, module)?)
}

/// Passes an object to `take` as SQLite would hold it. `None` if SQLite has no such type.
#[inline]
pub fn with_value<T>(
    object: &Bound<'_, PyAny>,
    take: impl FnOnce(ValueRef<'_>) -> T,
) -> PyResult<Option<T>> {
    if let Ok(integer) = object.cast::<PyInt>() {
        let too_large =
            |_| PyOverflowError::new_err("Python int too large to convert to SQLite INTEGER");
        return Ok(Some(take(ValueRef::Integer(integer.extract().map_err(too_large)?))));
    }
    Ok(if let Ok(text) = object.cast::<PyString>() {
        Some(take(ValueRef::Text(text.to_str()?.as_bytes())))
    } else if object.is_none() {
        Some(take(ValueRef::Null))
    } else if let Ok(real) = object.cast::<PyFloat>() {
        Some(take(ValueRef::Real(real.value())))
    } else if let Ok(bytes) = object.cast::<PyBytes>() {
        Some(take(ValueRef::Blob(bytes.as_bytes())))
    } else {
        // The stable ABI of Python 3.10 lacks the buffer protocol.
        let bytes = own(object.py(), "_values", "bytes_of")?.call1((object,))?;
        bytes.cast::<PyBytes>().ok().map(|bytes| take(ValueRef::Blob(bytes.as_bytes())))
    })
}

#[inline]
pub fn to_python<'py>(py: Python<'py>, value: ValueRef<'_>) -> PyResult<Bound<'py, PyAny>> {
    Ok(match value {
        ValueRef::Null => py.None().into_bound(py),
        ValueRef::Integer(integer) => PyInt::new(py, integer).into_any(),
        ValueRef::Real(real) => PyFloat::new(py, real).into_any(),
        ValueRef::Text(text) => PyString::from_bytes(py, text)?.into_any(),
        ValueRef::Blob(blob) => PyBytes::new(py, blob).into_any(),
    })
}

/// Passes a parameter to `take`, once any adapter has had it. `position` counts from 1.
#[inline]
fn with_parameter<T>(
    object: Bound<'_, PyAny>,
    position: usize,
    take: impl FnOnce(ValueRef<'_>) -> T,
) -> PyResult<T> {
    static ADAPT: PyOnceLock<Py<PyAny>> = PyOnceLock::new();
    let py = object.py();
    let is_basic = object.is_exact_instance_of::<PyInt>()
        || object.is_exact_instance_of::<PyString>()
        || object.is_exact_instance_of::<PyFloat>()
        || object.is_none()
        || object.is_exact_instance_of::<PyBytes>()
        || object.is_exact_instance_of::<PyByteArray>();
    let object = if is_basic && !BASIC_TYPES_ADAPTED.load(Ordering::Relaxed) {
        object
    } else {
        ADAPT.import(py, "ariel._values", "adapt_parameter")?.call1((object,))?
    };
    with_value(&object, take)?.ok_or_else(|| {
        let kind = object.get_type().fully_qualified_name().map(|name| name.to_string());
        let kind = kind.unwrap_or_default();
        misuse(py, &format!("Error binding parameter {position}: type '{kind}' is not supported"))
    })
}

pub fn owned_parameter(object: Bound<'_, PyAny>, position: usize) -> PyResult<Value> {
    with_parameter(object, position, |value| match value {
        ValueRef::Null => Value::Null,
        ValueRef::Integer(integer) => Value::Integer(integer),
        ValueRef::Real(real) => Value::Real(real),
        ValueRef::Text(text) => Value::Text(String::from_utf8_lossy(text).into_owned()),
        ValueRef::Blob(blob) => Value::Blob(blob.to_vec()),
    })
}

fn is_sequence(object: &Bound<'_, PyAny>) -> bool {
    // SAFETY: the object is alive, and the GIL is held.
    unsafe { pyo3::ffi::PySequence_Check(object.as_ptr()) != 0 }
}

impl Statement {
    /// Binds a sequence by position, or a dict by name.
    #[inline]
    pub fn bind(
        &self,
        entered: &Entered<'_>,
        parameters: Option<&Bound<'_, PyAny>>,
    ) -> PyResult<()> {
        let py = entered.py;
        let needed = self.prepared.parameter_count();
        let require = |supplied: usize| {
            if supplied == needed {
                return Ok(());
            }
            let message = format!(
                "Incorrect number of bindings supplied. The current statement uses {needed}, \
                 and there are {supplied} supplied."
            );
            Err(misuse(py, &message))
        };
        let Some(parameters) = parameters else { return require(0) };
        if let Ok(tuple) = parameters.cast_exact::<PyTuple>() {
            require(tuple.len())?;
            for (index, object) in tuple.iter().enumerate() {
                self.bind_one(entered, index + 1, object)?;
            }
        } else if parameters.is_instance_of::<PyDict>() {
            for position in 1..=needed {
                self.bind_one(entered, position, self.look_up(parameters, position)?)?;
            }
        } else if parameters.is_instance_of::<PyList>() || is_sequence(parameters) {
            require(parameters.len()?)?;
            for index in 0..needed {
                self.bind_one(entered, index + 1, parameters.get_item(index)?)?;
            }
        } else {
            return Err(misuse(py, "parameters are of unsupported type"));
        }
        Ok(())
    }

    fn look_up<'py>(
        &self,
        named: &Bound<'py, PyAny>,
        position: usize,
    ) -> PyResult<Bound<'py, PyAny>> {
        let py = named.py();
        let Some(name) = self.prepared.parameter_name(position) else {
            let message = format!(
                "Binding {position} has no name, but you supplied a dictionary \
                 (which has only names)."
            );
            return Err(misuse(py, &message));
        };
        named.get_item(&name[1..]).map_err(|error| {
            if error.is_instance_of::<PyLookupError>(py) {
                return misuse(
                    py,
                    &format!("You did not supply a value for binding parameter {name}."),
                );
            }
            error
        })
    }

    #[inline]
    fn bind_one(
        &self,
        entered: &Entered<'_>,
        position: usize,
        object: Bound<'_, PyAny>,
    ) -> PyResult<()> {
        entered
            .raise(with_parameter(object, position, |value| self.prepared.bind(position, value))?)
    }
}
