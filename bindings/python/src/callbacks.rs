//! Python's functions, aggregates, collations and handlers, as SQLite calls them.
//!
//! The data of a function or collation is a boxed Python object, which SQLite frees through
//! [`release`]. That of a handler is the connection's [`Shared`], which outlives the connection.

use std::ffi::{c_char, c_int, c_uint, c_void};
use std::ptr::null_mut;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use ariel::ValueRef;
use ariel::rusqlite::ffi::{self, sqlite3_context, sqlite3_value};
use pyo3::exceptions::{PyException, PyMemoryError, PyOverflowError};
use pyo3::prelude::*;
use pyo3::types::{PyInt, PyTuple};

use crate::connection::Connection;
use crate::finalization::{attached, normalized};
use crate::gil::Guarded;
use crate::link::{Entered, Link, Shared, c_string, exception, misuse, text_of};
use crate::values::{read, to_python, with_value};

static TRACEBACKS: AtomicBool = AtomicBool::new(false);

struct Callable {
    object: Py<PyAny>,
    shared: Arc<Guarded<Shared>>,
}

impl Callable {
    fn boxed(object: Bound<'_, PyAny>, link: &Link) -> *mut c_void {
        let callable = Self { object: object.unbind(), shared: Arc::clone(&link.shared) };
        Box::into_raw(Box::new(callable)).cast()
    }
}

/// Only retires the object. Its destructor may use the connection, which SQLite is half way through
/// changing.
unsafe extern "C" fn release(callable: *mut c_void) {
    // SAFETY: `Callable::boxed` made it, and it is released once.
    let Callable { object, shared } = *unsafe { Box::from_raw(callable.cast::<Callable>()) };
    attached(move |_| shared.retired.borrow_mut().push(object));
}

/// Drops the functions and collations that a definition has replaced, once SQLite is done with it.
struct Redefinition<'a>(&'a Link);

impl Drop for Redefinition<'_> {
    fn drop(&mut self) {
        drop(self.0.shared.retired.take());
    }
}

/// Deals with an exception that cannot pass through SQLite.
fn swallow(py: Python<'_>, error: PyErr, source: &Bound<'_, PyAny>, shared: &Shared) {
    let error = normalized(py, error);
    if !error.is_instance_of::<PyException>(py) {
        drop(shared.exit.replace(Some(error)));
    } else if TRACEBACKS.load(Ordering::Relaxed) {
        error.write_unraisable(py, Some(source));
    }
}

/// One call of a function, or of a method of an aggregate.
struct Call<'a, 'py> {
    context: *mut sqlite3_context,
    object: &'a Bound<'py, PyAny>,
}

/// Runs a call. If it raises, the statement fails with `failure`.
unsafe fn answer(
    context: *mut sqlite3_context,
    failure: impl FnOnce(&PyErr, Python<'_>) -> String,
    run: impl FnOnce(Call<'_, '_>) -> PyResult<()>,
) {
    let callable = unsafe { &*ffi::sqlite3_user_data(context).cast::<Callable>() };
    attached(|py| {
        let object = callable.object.bind(py);
        let Err(error) = run(Call { context, object }) else { return };
        let error = normalized(py, error);
        if error.is_instance_of::<PyMemoryError>(py) {
            unsafe { ffi::sqlite3_result_error_nomem(context) };
        } else if error.is_instance_of::<PyOverflowError>(py) {
            unsafe { ffi::sqlite3_result_error_toobig(context) };
        } else {
            let message = failure(&error, py);
            unsafe {
                ffi::sqlite3_result_error(context, message.as_ptr().cast(), message.len() as c_int)
            };
        }
        swallow(py, error, object, &callable.shared);
    });
}

impl<'py> Call<'_, 'py> {
    unsafe fn arguments(
        &self,
        count: c_int,
        values: *mut *mut sqlite3_value,
    ) -> PyResult<Bound<'py, PyTuple>> {
        let py = self.object.py();
        let argument = |index| to_python(py, unsafe { read(*values.add(index)) });
        PyTuple::new(py, (0..count as usize).map(argument).collect::<PyResult<Vec<_>>>()?)
    }

    fn give(&self, result: &Bound<'_, PyAny>) -> PyResult<()> {
        let context = self.context;
        let copy = ffi::SQLITE_TRANSIENT();
        // SAFETY: the context lasts for the call, and SQLite copies the bytes.
        let given = with_value(result, |value| unsafe {
            match value {
                ValueRef::Null => ffi::sqlite3_result_null(context),
                ValueRef::Integer(integer) => ffi::sqlite3_result_int64(context, integer),
                ValueRef::Real(real) => ffi::sqlite3_result_double(context, real),
                ValueRef::Text(text) => {
                    let encoding = ffi::SQLITE_UTF8 as u8;
                    let start = text.as_ptr().cast();
                    ffi::sqlite3_result_text64(context, start, text.len() as u64, copy, encoding);
                }
                ValueRef::Blob(blob) => {
                    ffi::sqlite3_result_blob64(
                        context,
                        blob.as_ptr().cast(),
                        blob.len() as u64,
                        copy,
                    );
                }
            }
        })?;
        given.ok_or_else(|| {
            let kind = result.get_type().name().map(|name| name.to_string()).unwrap_or_default();
            let message = format!("User-defined functions cannot return '{kind}' values to SQLite");
            misuse(result.py(), &message)
        })
    }

    /// Where SQLite keeps the group's instance of the aggregate's class. It starts as zeroes.
    fn instance(&mut self) -> PyResult<&mut Option<Py<PyAny>>> {
        let size = size_of::<Option<Py<PyAny>>>() as c_int;
        // SAFETY: zeroes are `None`, and only this call uses the place meanwhile.
        let place = unsafe {
            ffi::sqlite3_aggregate_context(self.context, size).cast::<Option<Py<PyAny>>>().as_mut()
        };
        place.ok_or_else(|| PyMemoryError::new_err(()))
    }
}

unsafe extern "C" fn on_function(
    context: *mut sqlite3_context,
    count: c_int,
    values: *mut *mut sqlite3_value,
) {
    let failure = |_: &PyErr, _: Python<'_>| "user-defined function raised exception".to_owned();
    unsafe {
        answer(context, failure, |call| {
            call.give(&call.object.call1(call.arguments(count, values)?)?)
        });
    }
}

/// Calls a method of the group's instance, which is made first if need be.
unsafe fn call_method(
    context: *mut sqlite3_context,
    name: &'static str,
    arguments: (c_int, *mut *mut sqlite3_value),
) {
    let stage = std::cell::Cell::new(("__init__", "raised error"));
    let failure = |_: &PyErr, _: Python<'_>| {
        let (method, what) = stage.get();
        format!("user-defined aggregate's '{method}' method {what}")
    };
    let run = |mut call: Call<'_, '_>| {
        let maker = call.object;
        let py = maker.py();
        let instance = match (call.instance()?, name) {
            (place, "finalize") => match place.take() {
                Some(instance) => instance.into_bound(py),
                None => return Ok(()),
            },
            (Some(instance), _) => instance.bind(py).clone(),
            (place, _) => place.insert(maker.call0()?.unbind()).bind(py).clone(),
        };
        stage.set((name, "not defined"));
        let method = instance.getattr(name)?;
        stage.set((name, "raised error"));
        let result = method.call1(unsafe { call.arguments(arguments.0, arguments.1) }?)?;
        if matches!(name, "finalize" | "value") { call.give(&result) } else { Ok(()) }
    };
    unsafe { answer(context, failure, run) };
}

unsafe extern "C" fn on_step(
    context: *mut sqlite3_context,
    count: c_int,
    values: *mut *mut sqlite3_value,
) {
    unsafe { call_method(context, "step", (count, values)) };
}

unsafe extern "C" fn on_inverse(
    context: *mut sqlite3_context,
    count: c_int,
    values: *mut *mut sqlite3_value,
) {
    unsafe { call_method(context, "inverse", (count, values)) };
}

unsafe extern "C" fn on_value(context: *mut sqlite3_context) {
    unsafe { call_method(context, "value", (0, null_mut())) };
}

unsafe extern "C" fn on_finalize(context: *mut sqlite3_context) {
    unsafe { call_method(context, "finalize", (0, null_mut())) };
}

unsafe extern "C" fn on_compare(
    callable: *mut c_void,
    a_bytes: c_int,
    a: *const c_void,
    b_bytes: c_int,
    b: *const c_void,
) -> c_int {
    let callable = unsafe { &*callable.cast::<Callable>() };
    let text = |start: *const c_void, bytes: c_int| match bytes {
        0 => "".into(),
        _ => String::from_utf8_lossy(unsafe {
            std::slice::from_raw_parts(start.cast(), bytes as usize)
        }),
    };
    attached(|py| {
        let object = callable.object.bind(py);
        let sign = object.call1((text(a, a_bytes), text(b, b_bytes))).and_then(|order| match order
            .cast::<PyInt>(
        ) {
            Ok(order) => order.compare(0).map(|sign| sign as c_int),
            Err(_) => Ok(0),
        });
        sign.unwrap_or_else(|error| {
            swallow(py, error, object, &callable.shared);
            0
        })
    })
}

unsafe extern "C" fn on_authorize(
    shared: *mut c_void,
    action: c_int,
    first: *const c_char,
    second: *const c_char,
    schema: *const c_char,
    trigger: *const c_char,
) -> c_int {
    let shared = unsafe { &*shared.cast::<Guarded<Shared>>() };
    let [first, second, schema, trigger] =
        [first, second, schema, trigger].map(|text| unsafe { text_of(text) });
    attached(|py| {
        let Some(authorizer) = shared.authorizer.get(py) else { return ffi::SQLITE_OK };
        let verdict =
            authorizer.call1((action, first, second, schema, trigger)).and_then(|verdict| {
                if verdict.is_instance_of::<PyInt>() {
                    verdict.extract()
                } else {
                    Ok(ffi::SQLITE_DENY)
                }
            });
        verdict.unwrap_or_else(|error| {
            swallow(py, error, &authorizer, shared);
            ffi::SQLITE_DENY
        })
    })
}

unsafe extern "C" fn on_trace(
    _: c_uint,
    shared: *mut c_void,
    statement: *mut c_void,
    _: *mut c_void,
) -> c_int {
    let shared = unsafe { &*shared.cast::<Guarded<Shared>>() };
    let expanded = unsafe { ffi::sqlite3_expanded_sql(statement.cast()) };
    let is_too_long = expanded.is_null();
    let sql = unsafe { text_of(expanded).or_else(|| text_of(ffi::sqlite3_sql(statement.cast()))) };
    unsafe { ffi::sqlite3_free(expanded.cast()) };
    attached(|py| {
        let Some(tracer) = shared.tracer.get(py) else { return };
        if is_too_long {
            let message = "Expanded SQL string exceeds the maximum string length";
            swallow(py, exception(py, "DataError", (message,)), &tracer, shared);
        }
        if let Err(error) = tracer.call1((sql,)) {
            swallow(py, error, &tracer, shared);
        }
    });
    0
}

unsafe extern "C" fn on_progress(shared: *mut c_void) -> c_int {
    let shared = unsafe { &*shared.cast::<Guarded<Shared>>() };
    attached(|py| {
        let Some(handler) = shared.progress.get(py) else { return 0 };
        let stops = py.check_signals().and_then(|()| handler.call0()?.is_truthy());
        c_int::from(stops.unwrap_or_else(|error| {
            swallow(py, error, &handler, shared);
            true
        }))
    })
}

/// Lets Python's signal handlers run now and then. Taking the GIL may mean waiting for it.
unsafe extern "C" fn on_signal_check(shared: *mut c_void) -> c_int {
    const PERIOD: Duration = Duration::from_millis(50);
    let shared = unsafe { &*shared.cast::<Guarded<Shared>>() };
    // Only this function uses the cell, and only under the connection's mutex.
    if shared.signals_checked.get().is_some_and(|checked| checked.elapsed() < PERIOD) {
        return 0;
    }
    shared.signals_checked.set(Some(Instant::now()));
    let stops = attached(|py| {
        py.check_signals().map_err(|error| drop(shared.exit.replace(Some(error)))).is_err()
    });
    c_int::from(stops)
}

fn data_of(link: &Link) -> *mut c_void {
    Arc::as_ptr(&link.shared).cast_mut().cast()
}

// SAFETY, for every block below: the connection is entered, and the data is as the top of this file says.

/// Has Ctrl-C interrupt a statement, for as long as the application has no progress handler.
pub fn watch_signals(entered: &Entered<'_>, link: &Link) {
    const INSTRUCTIONS: c_int = 10_000;
    unsafe {
        ffi::sqlite3_progress_handler(
            entered.db,
            INSTRUCTIONS,
            Some(on_signal_check),
            data_of(link),
        )
    };
}

#[pyfunction]
fn set_progress_handler(
    py: Python<'_>,
    connection: &Connection,
    handler: Option<Bound<'_, PyAny>>,
    period: c_int,
) -> PyResult<()> {
    let link = connection.link(py)?;
    let entered = link.enter(py);
    if handler.is_some() && period > 0 {
        unsafe {
            ffi::sqlite3_progress_handler(entered.db, period, Some(on_progress), data_of(&link))
        };
    } else {
        watch_signals(&entered, &link);
    }
    link.shared.progress.set(handler);
    Ok(())
}

#[pyfunction]
fn set_authorizer(
    py: Python<'_>,
    connection: &Connection,
    authorizer: Option<Bound<'_, PyAny>>,
) -> PyResult<()> {
    let link = connection.link(py)?;
    let entered = link.enter(py);
    let call = if authorizer.is_some() { Some(on_authorize as _) } else { None };
    link.shared.authorizer.set(authorizer);
    entered.check(unsafe { ffi::sqlite3_set_authorizer(entered.db, call, data_of(&link)) })
}

#[pyfunction]
fn set_trace_callback(
    py: Python<'_>,
    connection: &Connection,
    tracer: Option<Bound<'_, PyAny>>,
) -> PyResult<()> {
    let link = connection.link(py)?;
    let entered = link.enter(py);
    let call = if tracer.is_some() { Some(on_trace as _) } else { None };
    link.shared.tracer.set(tracer);
    entered.check(unsafe {
        ffi::sqlite3_trace_v2(entered.db, ffi::SQLITE_TRACE_STMT, call, data_of(&link))
    })
}

#[pyfunction]
fn create_function(
    connection: &Connection,
    name: &str,
    count: c_int,
    function: Bound<'_, PyAny>,
    deterministic: bool,
) -> PyResult<()> {
    let py = function.py();
    let link = connection.link(py)?;
    let name = c_string(name)?;
    let flags = ffi::SQLITE_UTF8 | if deterministic { ffi::SQLITE_DETERMINISTIC } else { 0 };
    let _redefinition = Redefinition(&link);
    let entered = link.enter(py);
    let data = Callable::boxed(function, &link);
    let code = unsafe {
        ffi::sqlite3_create_function_v2(
            entered.db,
            name.as_ptr(),
            count,
            flags,
            data,
            Some(on_function),
            None,
            None,
            Some(release),
        )
    };
    if code == ffi::SQLITE_OK {
        Ok(())
    } else {
        Err(exception(py, "OperationalError", ("Error creating function",)))
    }
}

/// A `maker` of `None` removes the function.
#[pyfunction]
fn create_aggregate(
    py: Python<'_>,
    connection: &Connection,
    name: &str,
    count: c_int,
    maker: Option<Bound<'_, PyAny>>,
    is_window: bool,
) -> PyResult<()> {
    let link = connection.link(py)?;
    let name = c_string(name)?;
    let _redefinition = Redefinition(&link);
    let entered = link.enter(py);
    let create = |data, step, finish, value, inverse, destroy| unsafe {
        ffi::sqlite3_create_window_function(
            entered.db,
            name.as_ptr(),
            count,
            ffi::SQLITE_UTF8,
            data,
            step,
            finish,
            value,
            inverse,
            destroy,
        )
    };
    let code = match maker.map(|maker| Callable::boxed(maker, &link)) {
        None => create(null_mut(), None, None, None, None, None),
        Some(data) if is_window => create(
            data,
            Some(on_step),
            Some(on_finalize),
            Some(on_value),
            Some(on_inverse),
            Some(release),
        ),
        Some(data) => create(data, Some(on_step), Some(on_finalize), None, None, Some(release)),
    };
    match code {
        ffi::SQLITE_OK => Ok(()),
        _ if is_window => Err(misuse(py, "Error creating window function")),
        _ => Err(exception(py, "OperationalError", ("Error creating aggregate",))),
    }
}

/// A `compare` of `None` removes the collation.
#[pyfunction]
fn create_collation(
    py: Python<'_>,
    connection: &Connection,
    name: &str,
    compare: Option<Bound<'_, PyAny>>,
) -> PyResult<()> {
    let link = connection.link(py)?;
    let name = c_string(name)?;
    let _redefinition = Redefinition(&link);
    let entered = link.enter(py);
    let create = |data, compare, destroy| unsafe {
        ffi::sqlite3_create_collation_v2(
            entered.db,
            name.as_ptr(),
            ffi::SQLITE_UTF8,
            data,
            compare,
            destroy,
        )
    };
    let Some(compare) = compare else { return entered.check(create(null_mut(), None, None)) };
    let data = Callable::boxed(compare, &link);
    // Unlike a function's, a collation's data is still ours if this fails.
    entered
        .check(create(data, Some(on_compare), Some(release)))
        .inspect_err(|_| unsafe { release(data) })
}

/// Say whether exceptions in functions and other callbacks go to `sys.unraisablehook`.
#[pyfunction]
#[pyo3(signature = (enable, /))]
fn enable_callback_tracebacks(enable: &Bound<'_, PyAny>) -> PyResult<()> {
    TRACEBACKS.store(enable.is_truthy()?, Ordering::Relaxed);
    Ok(())
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(create_aggregate, module)?)?;
    module.add_function(wrap_pyfunction!(create_collation, module)?)?;
    module.add_function(wrap_pyfunction!(create_function, module)?)?;
    module.add_function(wrap_pyfunction!(enable_callback_tracebacks, module)?)?;
    module.add_function(wrap_pyfunction!(set_authorizer, module)?)?;
    module.add_function(wrap_pyfunction!(set_progress_handler, module)?)?;
    module.add_function(wrap_pyfunction!(set_trace_callback, module)?)
}
