//! The steps of a subscription's loop, which `ariel._rules` puts together.

use std::time::Duration;

use ariel::Handling;
use pyo3::prelude::*;

use crate::connection::Connection;
use crate::rules::run;

/// A notice that a worker has received.
#[pyclass(frozen, module = "ariel")]
struct Delivery(ariel::Delivery);

#[pymethods]
impl Delivery {
    #[getter]
    fn id(&self) -> i64 {
        self.0.id
    }

    #[getter]
    fn name(&self) -> &str {
        &self.0.name
    }

    #[getter]
    fn rule(&self) -> Option<&str> {
        self.0.rule.as_deref()
    }

    /// As JSON.
    #[getter]
    fn payload(&self) -> &str {
        &self.0.payload
    }

    /// The payload, as a dictionary.
    #[getter]
    fn values<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        py.import("json")?.call_method1("loads", (self.payload(),))
    }

    #[getter]
    fn attempt(&self) -> u32 {
        self.0.attempt
    }

    fn __repr__(&self) -> String {
        format!("<ariel.Delivery {} {} {}>", self.0.id, self.0.name, self.0.payload)
    }
}

fn duration(seconds: f64) -> Duration {
    Duration::try_from_secs_f64(seconds).unwrap_or_default()
}

#[pyfunction]
fn wait(py: Python<'_>, connection: &Connection, seconds: f64) -> PyResult<bool> {
    run(py, connection, |handle| handle.with(|db| db.wait(duration(seconds))))
}

#[pyfunction]
fn next_delivery(
    py: Python<'_>,
    connection: &Connection,
    subscription: &str,
    seconds: f64,
) -> PyResult<Option<Delivery>> {
    let next = |db: &ariel::Database| db.next_delivery(subscription, duration(seconds));
    Ok(run(py, connection, |handle| handle.with(next))?.map(Delivery))
}

#[pyfunction]
fn settle(
    py: Python<'_>,
    connection: &Connection,
    delivery: &Delivery,
    is_done: bool,
) -> PyResult<Option<String>> {
    let handling = if is_done { Handling::Done } else { Handling::Failed };
    let refusal = run(py, connection, |handle| handle.with(|db| db.settle(&delivery.0, handling)))?;
    Ok(refusal.map(|error| error.to_string()))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<Delivery>()?;
    module.add_function(wrap_pyfunction!(next_delivery, module)?)?;
    module.add_function(wrap_pyfunction!(settle, module)?)?;
    module.add_function(wrap_pyfunction!(wait, module)?)
}
