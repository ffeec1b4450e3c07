//! State that the GIL protects.
//!
//! Each type that is `Send` or `Sync` on that ground says so itself. No borrow of a `RefCell` in one
//! may last while Python code runs, or while the GIL is released.

use std::cell::RefCell;

use pyo3::prelude::*;
use pyo3::{PyTraverseError, PyVisit};

/// An attribute that holds a Python object, or `None`.
pub struct Slot<T = PyAny>(RefCell<Option<Py<T>>>);

// SAFETY: only Python's methods and attached callbacks use a slot, so they hold the GIL. The
// module declares that it needs one. No borrow lasts while Python code runs.
unsafe impl<T> Sync for Slot<T> {}

impl<T> Default for Slot<T> {
    fn default() -> Self {
        Self(RefCell::new(None))
    }
}

impl<T> Slot<T> {
    #[inline]
    pub fn get<'py>(&self, py: Python<'py>) -> Option<Bound<'py, T>> {
        self.0.borrow().as_ref().map(|object| object.bind(py).clone())
    }

    /// The old object goes only after the borrow has ended, as that may run any code.
    #[inline]
    pub fn set(&self, object: Option<Bound<'_, T>>) {
        drop(self.0.replace(object.map(Bound::unbind)));
    }

    pub fn traverse(&self, visit: &PyVisit<'_>) -> Result<(), PyTraverseError> {
        visit.call(self.0.borrow().as_ref())
    }
}
