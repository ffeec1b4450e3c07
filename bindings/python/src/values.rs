//! Python's values as SQLite's, and back.

use std::ffi::c_int;
use std::sync::atomic::{AtomicBool, Ordering};

use ariel::rusqlite::ffi;
use ariel::{Value, ValueRef};
use pyo3::exceptions::{PyLookupError, PyOverflowError};
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyByteArray, PyBytes, PyDict, PyFloat, PyInt, PyList, PyString, PyTuple};

use crate::link::{Entered, Statement, misuse, own, text_of};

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

/// The bytes of a value, as SQLite converts it.
///
/// # Safety
/// `value` must be valid, and unchanged for `'a`.
#[inline]
pub unsafe fn bytes<'a>(value: *mut ffi::sqlite3_value, start: *const u8) -> &'a [u8] {
    if start.is_null() {
        return &[];
    }
    unsafe { std::slice::from_raw_parts(start, ffi::sqlite3_value_bytes(value) as usize) }
}

/// # Safety
/// As [`bytes`].
#[inline]
pub unsafe fn read<'a>(value: *mut ffi::sqlite3_value) -> ValueRef<'a> {
    unsafe {
        match ffi::sqlite3_value_type(value) {
            ffi::SQLITE_INTEGER => ValueRef::Integer(ffi::sqlite3_value_int64(value)),
            ffi::SQLITE_FLOAT => ValueRef::Real(ffi::sqlite3_value_double(value)),
            ffi::SQLITE_TEXT => ValueRef::Text(bytes(value, ffi::sqlite3_value_text(value))),
            ffi::SQLITE_BLOB => ValueRef::Blob(bytes(value, ffi::sqlite3_value_blob(value).cast())),
            _ => ValueRef::Null,
        }
    }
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

// SAFETY, for every block below: the statement is alive, and its connection's mutex is held.
impl Statement {
    /// Binds a sequence by position, or a dict by name.
    #[inline]
    pub fn bind(
        &self,
        entered: &Entered<'_>,
        parameters: Option<&Bound<'_, PyAny>>,
    ) -> PyResult<()> {
        let py = entered.py;
        let needed = unsafe { ffi::sqlite3_bind_parameter_count(self.raw) } as usize;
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
        } else if parameters.is_instance_of::<PyList>()
            || unsafe { pyo3::ffi::PySequence_Check(parameters.as_ptr()) } != 0
        {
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
        let name =
            unsafe { text_of(ffi::sqlite3_bind_parameter_name(self.raw, position as c_int)) };
        let Some(name) = name else {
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
        let index = position as c_int;
        let copy = ffi::SQLITE_TRANSIENT();
        entered.check(with_parameter(object, position, |value| unsafe {
            match value {
                ValueRef::Null => ffi::sqlite3_bind_null(self.raw, index),
                ValueRef::Integer(integer) => ffi::sqlite3_bind_int64(self.raw, index, integer),
                ValueRef::Real(real) => ffi::sqlite3_bind_double(self.raw, index, real),
                ValueRef::Text(text) => {
                    let encoding = ffi::SQLITE_UTF8 as u8;
                    let start = text.as_ptr().cast();
                    ffi::sqlite3_bind_text64(
                        self.raw,
                        index,
                        start,
                        text.len() as u64,
                        copy,
                        encoding,
                    )
                }
                ValueRef::Blob(blob) => {
                    let start = blob.as_ptr().cast();
                    ffi::sqlite3_bind_blob64(self.raw, index, start, blob.len() as u64, copy)
                }
            }
        })?)
    }
}
