//! State that the GIL protects.

use std::cell::RefCell;
use std::ops::Deref;

use pyo3::prelude::*;
use pyo3::{PyTraverseError, PyVisit};

/// A value that is touched only by the thread that holds the GIL. No borrow of a `RefCell` in it may
/// last while Python code runs, or while the GIL is released.
#[derive(Default)]
pub struct Guarded<T>(pub T);

// SAFETY: see above. The module declares that it needs the GIL.
unsafe impl<T> Send for Guarded<T> {}
// SAFETY: as for `Send`.
unsafe impl<T> Sync for Guarded<T> {}

impl<T> Deref for Guarded<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

/// An attribute that holds a Python object, or `None`.
pub struct Slot<T = PyAny>(Guarded<RefCell<Option<Py<T>>>>);

impl<T> Default for Slot<T> {
    fn default() -> Self {
        Self(Guarded(RefCell::new(None)))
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
