//! SQLite's blob handle. `ariel.Blob` makes a file-like object of it.

use std::cell::RefCell;
use std::ffi::c_int;
use std::rc::Rc;

use ariel::drivers::client::Blob;
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use crate::connection::Connection;
use crate::finalization::{attached, detached};
use crate::link::{Link, c_string, misuse};

struct Open {
    blob: Blob,
    link: Rc<Link>,
}

impl Drop for Open {
    fn drop(&mut self) {
        let blob = std::mem::take(&mut self.blob);
        attached(|py| match self.link.enter_to_clean_up(py) {
            Some(_entered) => detached(py, || drop(blob)),
            None => std::mem::forget(blob),
        });
    }
}

#[pyclass(frozen, weakref, module = "ariel._native")]
pub struct BlobHandle(RefCell<Option<Rc<Open>>>);

// SAFETY: only Python's methods use it, under the GIL. SQLite is called under the connection's mutex.
unsafe impl Send for BlobHandle {}
// SAFETY: as for `Send`.
unsafe impl Sync for BlobHandle {}

impl BlobHandle {
    fn open(&self, py: Python<'_>) -> PyResult<Rc<Open>> {
        let open = self.0.borrow().clone();
        let open = open.ok_or_else(|| misuse(py, "Cannot operate on a closed blob."))?;
        open.link.admit_thread(py)?;
        Ok(open)
    }
}

#[pymethods]
impl BlobHandle {
    #[new]
    fn new(
        connection: &Bound<'_, Connection>,
        schema: &str,
        table: &str,
        column: &str,
        row: i64,
        writes: bool,
    ) -> PyResult<Self> {
        let py = connection.py();
        let link = connection.get().link(py)?;
        let names = [c_string(schema)?, c_string(table)?, c_string(column)?];
        let entered = link.enter(py);
        let connection = link.connection();
        let names = names.each_ref().map(|name| name.as_c_str());
        let blob = entered.run(|| connection.open_blob(names, row, writes))?;
        drop(entered);
        Ok(Self(RefCell::new(Some(Rc::new(Open { blob, link })))))
    }

    fn size(&self, py: Python<'_>) -> PyResult<usize> {
        let open = self.open(py)?;
        let _entered = open.link.enter(py);
        Ok(open.blob.size())
    }

    fn read<'py>(
        &self,
        py: Python<'py>,
        offset: c_int,
        length: u32,
    ) -> PyResult<Bound<'py, PyBytes>> {
        let open = self.open(py)?;
        let entered = open.link.enter(py);
        PyBytes::new_with(py, length as usize, |buffer| {
            entered.run(|| open.blob.read(offset, buffer))
        })
    }

    fn write(&self, py: Python<'_>, offset: c_int, data: &[u8]) -> PyResult<()> {
        let open = self.open(py)?;
        let entered = open.link.enter(py);
        entered.run(|| open.blob.write(offset, data))
    }

    fn close(&self) {
        drop(self.0.take());
    }
}
