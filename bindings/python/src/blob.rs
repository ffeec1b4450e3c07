//! SQLite's blob handle. `ariel.Blob` makes a file-like object of it.
//!
//! Every `unsafe` block here calls SQLite on an open blob whose connection is entered.

use std::cell::RefCell;
use std::ffi::c_int;
use std::ptr::null_mut;
use std::rc::Rc;

use ariel::rusqlite::ffi;
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use crate::connection::Connection;
use crate::finalization::{attached, detached};
use crate::gil::Guarded;
use crate::link::{Link, c_string, misuse};

struct Open {
    raw: *mut ffi::sqlite3_blob,
    link: Rc<Link>,
}

impl Drop for Open {
    fn drop(&mut self) {
        attached(|py| {
            let Some(_entered) = self.link.enter_to_clean_up(py) else { return };
            detached(py, || unsafe { ffi::sqlite3_blob_close(self.raw) });
        });
    }
}

#[pyclass(frozen, weakref, module = "ariel._native")]
pub struct BlobHandle(Guarded<RefCell<Option<Rc<Open>>>>);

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
        let [schema, table, column] = names.each_ref().map(|name| name.as_ptr());
        let entered = link.enter(py);
        let mut raw = null_mut();
        entered.check(detached(py, || unsafe {
            ffi::sqlite3_blob_open(
                entered.db,
                schema,
                table,
                column,
                row,
                writes.into(),
                &raw mut raw,
            )
        }))?;
        drop(entered);
        Ok(Self(Guarded(RefCell::new(Some(Rc::new(Open { raw, link }))))))
    }

    fn size(&self, py: Python<'_>) -> PyResult<c_int> {
        let open = self.open(py)?;
        let _entered = open.link.enter(py);
        Ok(unsafe { ffi::sqlite3_blob_bytes(open.raw) })
    }

    fn read<'py>(
        &self,
        py: Python<'py>,
        offset: c_int,
        length: u32,
    ) -> PyResult<Bound<'py, PyBytes>> {
        let open = self.open(py)?;
        let entered = open.link.enter(py);
        let count = c_int::try_from(length)?;
        PyBytes::new_with(py, length as usize, |buffer| {
            let start = buffer.as_mut_ptr().cast();
            entered.check(detached(py, || unsafe {
                ffi::sqlite3_blob_read(open.raw, start, count, offset)
            }))
        })
    }

    fn write(&self, py: Python<'_>, offset: c_int, data: &[u8]) -> PyResult<()> {
        let open = self.open(py)?;
        let entered = open.link.enter(py);
        let count = c_int::try_from(data.len())?;
        let start = data.as_ptr().cast();
        entered.check(detached(py, || unsafe {
            ffi::sqlite3_blob_write(open.raw, start, count, offset)
        }))
    }

    fn close(&self) {
        drop(self.0.take());
    }
}
