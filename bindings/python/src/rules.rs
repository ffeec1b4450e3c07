//! What the standard module has no word for. Each is one call of the Rust API, with its result made
//! into the classes of `ariel._reports`.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use ariel::{
    Database, Firing, Match, Notice, Record, RowEvent, RuleForm, SlowRule, SyncMode, ToSql,
    TraceEvent, Value, Warning,
};
use pyo3::call::PyCallArgs;
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};

use crate::connection::Connection;
use crate::finalization::{attached, detached, normalized};
use crate::link::{Entered, Link, exception, own};
use crate::values::{owned_parameter, to_python};

type Object<'py> = Bound<'py, PyAny>;

pub enum Report {
    Notice(Notice),
    Slow(SlowRule),
    Trace(TraceEvent),
    Warning(Warning),
}

/// A procedure's exception, with its text, since Ariel reads that with the GIL released.
#[derive(Debug)]
pub struct Raised {
    pub exception: PyErr,
    text: String,
}

impl Raised {
    fn new(py: Python<'_>, exception: PyErr) -> Self {
        let exception = normalized(py, exception);
        // The text must pass through C unchanged, as the exception is then known by it.
        Self { text: exception.to_string().replace('\0', "\\0"), exception }
    }
}

impl fmt::Display for Raised {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl std::error::Error for Raised {}

fn make<'py>(py: Python<'py>, class: &str, fields: impl PyCallArgs<'py>) -> PyResult<Object<'py>> {
    own(py, "_reports", class)?.call1(fields)
}

fn each<'py, T>(
    py: Python<'py>,
    items: &[T],
    convert: fn(Python<'py>, &T) -> PyResult<Object<'py>>,
) -> PyResult<Vec<Object<'py>>> {
    items.iter().map(|item| convert(py, item)).collect()
}

fn record<'py>(py: Python<'py>, record: &Record) -> PyResult<Object<'py>> {
    let fields = PyDict::new(py);
    for field in &record.fields {
        fields.set_item(&field.name, to_python(py, (&field.value).into())?)?;
    }
    make(py, "Record", (&record.name, fields))
}

fn matched<'py>(py: Python<'py>, found: &Match) -> PyResult<Object<'py>> {
    make(py, "match_of", (each(py, &found.rows, record)?, each(py, &found.previous, record)?))
}

fn firing<'py>(py: Python<'py>, firing: &Firing) -> PyResult<Object<'py>> {
    let matches = each(py, &firing.matches, matched)?;
    make(py, "Firing", (firing.to_string(), &firing.rule, matches, &firing.cause, firing.depth))
}

fn row_event<'py>(py: Python<'py>, event: &RowEvent) -> PyResult<Object<'py>> {
    let row = |row: &Option<Record>| row.as_ref().map(|row| record(py, row)).transpose();
    let kind = event.kind.to_string();
    make(
        py,
        "RowEvent",
        (event.to_string(), &event.table, kind, row(&event.old)?, row(&event.new)?),
    )
}

pub fn abort(py: Python<'_>, text: &str, abort: &ariel::Abort) -> PyResult<PyErr> {
    let matches = each(py, &abort.matches, matched)?;
    Ok(exception(py, "Abort", (text, &abort.rule, &abort.message, matches, abort.match_count)))
}

fn report<'py>(py: Python<'py>, report: &Report) -> PyResult<Object<'py>> {
    let warning = |what: &str, error: &ariel::Error| {
        own(py, "_errors", "RuleWarning")?.call1((format!("{what}: {error}"), error.rule()))
    };
    match report {
        Report::Notice(Notice::Notification(notification)) => {
            make(py, "Notification", (&notification.rule, record(py, &notification.record)?))
        }
        Report::Notice(Notice::TimeFailure(error)) => warning("a deadline failed", error),
        Report::Notice(Notice::Violation(error)) => {
            warning("another program's write broke a check", error)
        }
        Report::Notice(Notice::CatchUpFailure(error)) => {
            warning("catching up with another program", error)
        }
        Report::Notice(_) => Ok(py.None().into_bound(py)),
        Report::Slow(slow) => {
            let SlowRule { rule, stage, time, rows_read, rows_written, .. } = slow;
            let fields = (slow.to_string(), rule, stage.to_string(), time, rows_read, rows_written);
            make(py, "SlowRule", fields)
        }
        Report::Warning(warning) => {
            own(py, "_errors", "RuleWarning")?.call1((warning.to_string(), &warning.rule))
        }
        Report::Trace(TraceEvent::Event(event)) => row_event(py, event),
        Report::Trace(TraceEvent::Firing(fired)) => firing(py, fired),
        Report::Trace(other) => make(py, "Step", (other.to_string(),)),
    }
}

pub fn deliver(py: Python<'_>, link: &Link) -> PyResult<()> {
    let reports = link.shared.reports.take();
    match link.shared.receiver.get(py) {
        Some(receiver) => receiver.call1((each(py, &reports, report)?,)).map(drop),
        None => Ok(()),
    }
}

pub fn collect_warnings(entered: &Entered<'_>, link: &Link) {
    let warnings = entered.handle().with(Database::take_warnings);
    link.shared.reports.borrow_mut().extend(warnings.into_iter().map(Report::Warning));
}

/// Adds to the connection's reports, from a callback that runs with the GIL released.
fn reporter(link: &Link) -> impl Fn(Report) + Send + use<> {
    let shared = Arc::clone(&link.shared);
    move |report| attached(|_| shared.reports.borrow_mut().push(report))
}

/// Runs a call of the Rust API with the GIL released, and delivers what it reports.
pub fn run<T>(
    py: Python<'_>,
    connection: &Connection,
    call: impl FnOnce(ariel::drivers::Handle<'_>) -> ariel::Result<T>,
) -> PyResult<T> {
    let link = connection.link(py)?;
    let entered = link.enter(py);
    let handle = entered.handle();
    let outcome = detached(py, || call(handle)).map_err(|error| entered.convert(error));
    collect_warnings(&entered, &link);
    drop(entered);
    let delivered = link.deliver(py);
    outcome.and_then(|value| delivered.map(|()| value))
}

/// `receiver` takes each list of reports. `procedures` takes a name and the arguments.
#[pyfunction]
fn attach(connection: &Connection, receiver: Object<'_>, procedures: Object<'_>) -> PyResult<()> {
    let py = receiver.py();
    let link = connection.link(py)?;
    link.shared.receiver.set(Some(receiver));
    link.shared.procedures.set(Some(procedures));
    let tell = reporter(&link);
    link.enter(py)
        .handle()
        .with(|db| db.listen(move |notice| tell(Report::Notice(notice.clone()))));
    Ok(())
}

#[pyfunction]
fn create_procedure(py: Python<'_>, connection: &Connection, name: String) -> PyResult<()> {
    let link = connection.link(py)?;
    let shared = Arc::clone(&link.shared);
    link.enter(py).handle().with(|db| {
        db.create_procedure(&name.clone(), move |call| {
            let run = |py: Python<'_>| {
                let arguments =
                    each(py, call.arguments(), |py, value| to_python(py, value.into()))?;
                let Some(procedures) = shared.procedures.get(py) else {
                    return Err(crate::link::misuse(py, "Cannot operate on a closed database."));
                };
                procedures.call1((&name, PyTuple::new(py, arguments)?)).map(drop)
            };
            Ok(attached(|py| run(py).map_err(|exception| Raised::new(py, exception)))?)
        });
    });
    Ok(())
}

/// `details` adds tokens and matches to the events and firings.
#[pyfunction]
fn set_trace(py: Python<'_>, connection: &Connection, enable: bool, details: bool) -> PyResult<()> {
    let link = connection.link(py)?;
    let tell = reporter(&link);
    let trace = move |event: &TraceEvent| {
        use TraceEvent::{Event, Firing, TimeFailure, Undone};
        if details || matches!(event, Event(_) | Firing(_) | TimeFailure(_) | Undone) {
            tell(Report::Trace(event.clone()));
        }
    };
    link.enter(py).handle().with(|db| if enable { db.set_trace(trace) } else { db.clear_trace() });
    Ok(())
}

#[pyfunction]
fn begin_transition(py: Python<'_>, connection: &Connection) -> PyResult<()> {
    run(py, connection, |handle| handle.begin_transition())
}

#[pyfunction]
fn end_transition(py: Python<'_>, connection: &Connection, keep: bool) -> PyResult<()> {
    run(py, connection, |handle| {
        if keep { handle.commit_transition() } else { handle.rollback_transition() }
    })
}

#[pyfunction]
fn load_rules(py: Python<'_>, connection: &Connection, script: &str) -> PyResult<()> {
    run(py, connection, |handle| handle.with(|db| db.load_rules(script)))
}

#[pyfunction]
fn sync_rules<'py>(
    py: Python<'py>,
    connection: &Connection,
    script: &str,
    dry_run: bool,
) -> PyResult<Vec<Object<'py>>> {
    let mode = if dry_run { SyncMode::DryRun } else { SyncMode::Apply };
    let changes = run(py, connection, |handle| handle.with(|db| db.sync_rules(script, mode)))?;
    each(py, &changes, |py, change| make(py, "RuleChange", (change.kind.to_string(), &change.rule)))
}

#[pyfunction]
fn log_slow_rules(
    py: Python<'_>,
    connection: &Connection,
    threshold: Option<Duration>,
) -> PyResult<()> {
    let link = connection.link(py)?;
    let tell = reporter(&link);
    link.enter(py).handle().with(|db| match threshold {
        Some(threshold) => {
            db.log_slow_rules(threshold, move |slow| tell(Report::Slow(slow.clone())))
        }
        None => db.clear_slow_rule_log(),
    });
    Ok(())
}

#[pyfunction]
fn execute_without_firing(py: Python<'_>, connection: &Connection, script: &str) -> PyResult<()> {
    run(py, connection, |handle| handle.with(|db| db.execute_without_firing(script)))
}

#[pyfunction]
fn next_deadline(py: Python<'_>, connection: &Connection) -> PyResult<Option<f64>> {
    Ok(run(py, connection, |handle| handle.with(Database::next_deadline))?
        .map(|wait| wait.as_secs_f64()))
}

#[pyfunction]
fn rules<'py>(py: Python<'py>, connection: &Connection) -> PyResult<Vec<Object<'py>>> {
    each(py, &run(py, connection, |handle| handle.with(Database::rules))?, |py, rule| {
        let state = rule.state.to_string();
        let form = match rule.form {
            RuleForm::Row => "row rule",
            RuleForm::Statement => "statement rule",
            RuleForm::Assertion => "assertion",
            RuleForm::MaterializedView => "materialized view",
            _ => "rule",
        };
        let fields = (
            &rule.name,
            form,
            &rule.ruleset,
            rule.priority,
            state,
            &rule.text,
            rule.firings,
            rule.matches,
            &rule.maintains,
            rule.time,
            rule.rows_read,
            rule.rows_written,
        );
        make(py, "Rule", fields)
    })
}

/// `names` is empty if the values go by position. Each name has its `:`, `@` or `$`.
#[pyfunction]
fn dry_run<'py>(
    py: Python<'py>,
    connection: &Connection,
    sql: &str,
    names: Vec<String>,
    values: Vec<Object<'py>>,
) -> PyResult<Object<'py>> {
    let values =
        values.into_iter().enumerate().map(|(index, value)| owned_parameter(value, index + 1));
    let values: Vec<Value> = values.collect::<PyResult<_>>()?;
    let named: Vec<(&str, &dyn ToSql)> =
        names.iter().zip(&values).map(|(name, value)| (name.as_str(), value as _)).collect();
    let outcome = run(py, connection, |handle| {
        handle.with(|db| match named.as_slice() {
            [] => db.dry_run(sql, ariel::params_from_iter(&values)),
            named => db.dry_run(sql, named),
        })
    })?;
    let text = outcome.to_string();
    let error = match outcome.verdict {
        Ok(()) => None,
        Err(error) => Some(connection.link(py)?.enter(py).convert(error).into_value(py)),
    };
    make(
        py,
        "DryRun",
        (text, each(py, &outcome.events, row_event)?, each(py, &outcome.firings, firing)?, error),
    )
}

/// Say whether a table, trigger or index is one that Ariel keeps in the file for itself.
#[pyfunction]
fn is_internal(name: &str) -> bool {
    ariel::is_internal(name)
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(attach, module)?)?;
    module.add_function(wrap_pyfunction!(begin_transition, module)?)?;
    module.add_function(wrap_pyfunction!(create_procedure, module)?)?;
    module.add_function(wrap_pyfunction!(dry_run, module)?)?;
    module.add_function(wrap_pyfunction!(end_transition, module)?)?;
    module.add_function(wrap_pyfunction!(execute_without_firing, module)?)?;
    module.add_function(wrap_pyfunction!(is_internal, module)?)?;
    module.add_function(wrap_pyfunction!(load_rules, module)?)?;
    module.add_function(wrap_pyfunction!(log_slow_rules, module)?)?;
    module.add_function(wrap_pyfunction!(sync_rules, module)?)?;
    module.add_function(wrap_pyfunction!(next_deadline, module)?)?;
    module.add_function(wrap_pyfunction!(rules, module)?)?;
    module.add_function(wrap_pyfunction!(set_trace, module)?)
}
