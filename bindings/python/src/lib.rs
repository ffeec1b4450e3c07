//! The compiled part of the `ariel` package: what must be fast, and what calls the library.
//!
//! Statements, blobs and backups go through `ariel::drivers::client`. Only callbacks use SQLite's C API.
//! The rest of the interface is Python, in `python/ariel`.

mod blob;
mod callbacks;
mod connection;
mod cursor;
mod finalization;
mod gil;
mod link;
mod live;
mod live_result;
mod row;
mod rules;
mod values;
mod worker;

use pyo3::prelude::*;

/// Runs the `ariel` shell, and gives its exit status. It takes over Ctrl-C for the whole process.
#[pyfunction]
fn run_shell(py: Python<'_>, arguments: Vec<std::ffi::OsString>) -> u8 {
    py.detach(|| ariel_shell::run_command_line(arguments.into_iter()))
}

/// The cells in `gil` count on the GIL.
#[pymodule(gil_used = true)]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<blob::BlobHandle>()?;
    module.add_class::<connection::Connection>()?;
    module.add_class::<cursor::Cursor>()?;
    module.add_class::<row::Row>()?;
    module.add("sqlite_version", ariel::rusqlite::version())?;
    module.add_function(wrap_pyfunction!(run_shell, module)?)?;
    callbacks::register(module)?;
    connection::register(module)?;
    live::register(module)?;
    live_result::register(module)?;
    rules::register(module)?;
    values::register(module)?;
    worker::register(module)
}
