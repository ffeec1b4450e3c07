//! Python's functions, aggregates, collations and handlers, as SQLite calls them.
//!
//! A handler's object is kept in the connection's [`Shared`], where the garbage collector sees it.

use std::cell::Cell;
use std::cmp;
use std::ffi::c_int;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use ariel::drivers::client::{self, Call, Failure, Phase, Request, Traced};
use ariel::rusqlite::ffi;
use ariel::rusqlite::functions::FunctionFlags;
use pyo3::exceptions::{PyException, PyMemoryError, PyOverflowError};
use pyo3::prelude::*;
use pyo3::types::{PyInt, PyTuple};

use crate::connection::Connection;
use crate::finalization::{attached, normalized};
use crate::link::{Entered, Link, Shared, c_string, exception, misuse};
use crate::values::{to_python, with_value};

static TRACEBACKS: AtomicBool = AtomicBool::new(false);

/// A function, an aggregate's class or a collation.
struct Callable {
    object: Py<PyAny>,
    shared: Arc<Shared>,
}

impl Callable {
    fn new(object: Bound<'_, PyAny>, link: &Link) -> Self {
        Self { object: object.unbind(), shared: Arc::clone(&link.shared) }
    }

    /// Runs a call with the GIL. If it raises, the statement fails with `message`.
    fn answer(
        &self,
        message: impl FnOnce() -> String,
        run: impl FnOnce(&Bound<'_, PyAny>) -> PyResult<()>,
    ) -> client::Result<()> {
        attached(|py| {
            let object = self.object.bind(py);
            let Err(error) = run(object) else { return Ok(()) };
            let error = normalized(py, error);
            let code = if error.is_instance_of::<PyMemoryError>(py) {
                ffi::SQLITE_NOMEM
            } else if error.is_instance_of::<PyOverflowError>(py) {
                ffi::SQLITE_TOOBIG
            } else {
                ffi::SQLITE_ERROR
            };
            swallow(py, error, object, &self.shared);
            Err(Failure::new(code, message()))
        })
    }

    fn call(&self, call: &Call<'_>) -> client::Result<()> {
        self.answer(
            || "user-defined function raised exception".to_owned(),
            |function| give(call, &function.call1(arguments(function.py(), call)?)?),
        )
    }

    /// Calls a method of the group's instance, which is made first if need be.
    fn call_method(
        &self,
        call: &Call<'_>,
        phase: Phase,
        state: &mut Option<Py<PyAny>>,
    ) -> client::Result<()> {
        let name = match phase {
            Phase::Step => "step",
            Phase::Inverse => "inverse",
            Phase::Value => "value",
            Phase::Finish => "finalize",
        };
        let stage = Cell::new(("__init__", "raised error"));
        let message = || {
            let (method, what) = stage.get();
            format!("user-defined aggregate's '{method}' method {what}")
        };
        self.answer(message, |class| {
            let py = class.py();
            let instance = match (state, phase) {
                (state, Phase::Finish) => match state.take() {
                    Some(instance) => instance.into_bound(py),
                    None => return Ok(()),
                },
                (Some(instance), _) => instance.bind(py).clone(),
                (state, _) => state.insert(class.call0()?.unbind()).bind(py).clone(),
            };
            stage.set((name, "not defined"));
            let method = instance.getattr(name)?;
            stage.set((name, "raised error"));
            let result = method.call1(arguments(py, call)?)?;
            if matches!(phase, Phase::Finish | Phase::Value) { give(call, &result) } else { Ok(()) }
        })
    }

    fn compare(&self, a: &[u8], b: &[u8]) -> cmp::Ordering {
        attached(|py| {
            let object = self.object.bind(py);
            let answer = object.call1((String::from_utf8_lossy(a), String::from_utf8_lossy(b)));
            let order = answer.and_then(|answer| match answer.cast::<PyInt>() {
                Ok(sign) => sign.compare(0),
                Err(_) => Ok(cmp::Ordering::Equal),
            });
            order.unwrap_or_else(|error| {
                swallow(py, error, object, &self.shared);
                cmp::Ordering::Equal
            })
        })
    }
}

fn arguments<'py>(py: Python<'py>, call: &Call<'_>) -> PyResult<Bound<'py, PyTuple>> {
    let arguments = call.arguments().map(|value| to_python(py, value));
    PyTuple::new(py, arguments.collect::<PyResult<Vec<_>>>()?)
}

fn give(call: &Call<'_>, result: &Bound<'_, PyAny>) -> PyResult<()> {
    with_value(result, |value| call.set_result(value))?.ok_or_else(|| {
        let kind = result.get_type().name().map(|name| name.to_string()).unwrap_or_default();
        let message = format!("User-defined functions cannot return '{kind}' values to SQLite");
        misuse(result.py(), &message)
    })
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

fn authorize(shared: &Shared, Request { action, names }: Request) -> c_int {
    let [first, second, schema, trigger] = names;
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

fn trace(shared: &Shared, Traced { sql, is_expanded }: Traced) {
    attached(|py| {
        let Some(tracer) = shared.tracer.get(py) else { return };
        if !is_expanded {
            let message = "Expanded SQL string exceeds the maximum string length";
            swallow(py, exception(py, "DataError", (message,)), &tracer, shared);
        }
        if let Err(error) = tracer.call1((sql,)) {
            swallow(py, error, &tracer, shared);
        }
    });
}

fn is_told_to_stop(shared: &Shared) -> bool {
    attached(|py| {
        let Some(handler) = shared.progress.get(py) else { return false };
        let stops = py.check_signals().and_then(|()| handler.call0()?.is_truthy());
        stops.unwrap_or_else(|error| {
            swallow(py, error, &handler, shared);
            true
        })
    })
}

/// Has Ctrl-C interrupt a statement, for as long as the application has no progress handler.
pub fn watch_signals(entered: &Entered<'_>, link: &Link) {
    const INSTRUCTIONS: c_int = 10_000;
    /// Taking the GIL may mean waiting for it.
    const PERIOD: Duration = Duration::from_millis(50);
    let (shared, checked) = (Arc::clone(&link.shared), Cell::new(None::<Instant>));
    entered.set_progress_handler(INSTRUCTIONS, move || {
        if checked.get().is_some_and(|checked| checked.elapsed() < PERIOD) {
            return false;
        }
        checked.set(Some(Instant::now()));
        attached(|py| {
            py.check_signals().map_err(|error| drop(shared.exit.replace(Some(error)))).is_err()
        })
    });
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
        let shared = Arc::clone(&link.shared);
        entered.set_progress_handler(period, move || is_told_to_stop(&shared));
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
    let (entered, shared) = (link.enter(py), Arc::clone(&link.shared));
    entered
        .set_authorizer(authorizer.is_some().then_some(move |request| authorize(&shared, request)));
    link.shared.authorizer.set(authorizer);
    Ok(())
}

#[pyfunction]
fn set_trace_callback(
    py: Python<'_>,
    connection: &Connection,
    tracer: Option<Bound<'_, PyAny>>,
) -> PyResult<()> {
    let link = connection.link(py)?;
    let (entered, shared) = (link.enter(py), Arc::clone(&link.shared));
    entered.set_trace(tracer.is_some().then_some(move |traced| trace(&shared, traced)));
    link.shared.tracer.set(tracer);
    Ok(())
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
    let mut flags = FunctionFlags::empty();
    flags.set(FunctionFlags::SQLITE_DETERMINISTIC, deterministic);
    let function = Callable::new(function, &link);
    let created =
        link.enter(py).create_function(&name, count, flags, move |call| function.call(call));
    created.map_err(|_| exception(py, "OperationalError", ("Error creating function",)))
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
    let entered = link.enter(py);
    let created = match maker.map(|maker| Callable::new(maker, &link)) {
        Some(class) => entered.create_aggregate(
            &name,
            count,
            FunctionFlags::empty(),
            is_window,
            move |call, phase, state| class.call_method(call, phase, state),
        ),
        None => entered.remove_function(&name, count),
    };
    created.map_err(|_| match is_window {
        true => misuse(py, "Error creating window function"),
        false => exception(py, "OperationalError", ("Error creating aggregate",)),
    })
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
    let entered = link.enter(py);
    entered.raise(match compare.map(|compare| Callable::new(compare, &link)) {
        Some(collation) => entered.create_collation(&name, move |a, b| collation.compare(a, b)),
        None => entered.remove_collation(&name),
    })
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
