//! Taking and releasing the GIL, at the interpreter's exit too.
//!
//! Once Python finalizes, only the thread that does so may have the GIL. That thread still runs
//! destructors, which may use a connection. Any other thread that wants the GIL is stopped for good,
//! as Python 3.14 stops it, and keeps the mutex of the connection that it was using.

use std::cell::Cell;

use pyo3::ffi::PyObject;
use pyo3::prelude::*;

thread_local! {
    /// Whether this thread has had the GIL since Python began to finalize.
    static IS_FINALIZER: Cell<bool> = const { Cell::new(false) };
}

#[inline]
pub fn is_finalizing() -> bool {
    // SAFETY: it only reads a flag, and needs no GIL.
    unsafe { pyo3::ffi::Py_IsInitialized() == 0 }
}

fn hang() -> ! {
    loop {
        std::thread::park();
    }
}

/// Runs a call of SQLite's with the GIL released. It must touch nothing of Python's.
#[inline]
pub fn detached<T>(py: Python<'_>, call: impl FnOnce() -> T) -> T {
    struct SameThread<T>(T);

    // SAFETY: `detach` runs its closure on this thread. It asks for `Send` only to keep Python's
    // objects out, which the callers see to.
    unsafe impl<T> Send for SameThread<T> {}

    if is_finalizing() {
        IS_FINALIZER.set(true);
    }
    let call = SameThread(call);
    py.detach(move || SameThread({ call }.0())).0
}

/// Runs a callback with the GIL. PyO3's own `attach` panics once Python finalizes.
#[inline]
pub fn attached<T>(call: impl FnOnce(Python<'_>) -> T) -> T {
    let mut call = Some(call);
    let mut call_once = |py: Python<'_>| {
        let _pending = PendingException::set_aside(py);
        call.take().expect("only one attempt succeeds")(py)
    };
    match Python::try_attach(&mut call_once) {
        Some(result) => result,
        // SAFETY: this thread released the GIL further up its stack, so its thread state is alive.
        None if IS_FINALIZER.get() => unsafe { Python::attach_unchecked(call_once) },
        None => hang(),
    }
}

/// The exception that Python was raising when it dropped a cursor, whose aggregates then finalize.
/// No Python code may run while one is set, so it waits here until this is dropped.
struct PendingException<'py>([*mut PyObject; 3], Python<'py>);

impl<'py> PendingException<'py> {
    #[inline]
    fn set_aside(py: Python<'py>) -> Option<Self> {
        PyErr::occurred(py).then(|| {
            let [mut kind, mut value, mut traceback] = [std::ptr::null_mut(); 3];
            // SAFETY: the GIL is held, and the three places can be written.
            unsafe { pyo3::ffi::PyErr_Fetch(&raw mut kind, &raw mut value, &raw mut traceback) };
            Self([kind, value, traceback], py)
        })
    }
}

impl Drop for PendingException<'_> {
    fn drop(&mut self) {
        let [kind, value, traceback] = self.0;
        // SAFETY: the GIL is held, and this gives back the references that `set_aside` took.
        unsafe { pyo3::ffi::PyErr_Restore(kind, value, traceback) };
    }
}

/// An error with its exception made. PyO3 would make it through its own `attach`.
pub fn normalized(py: Python<'_>, error: PyErr) -> PyErr {
    error.restore(py);
    PyErr::fetch(py)
}

/// Has this thread hang, should Python end it while it finalizes. Python before 3.14 does so with
/// `pthread_exit`, wherever the thread next wants the GIL, and glibc's `pthread_exit` unwinds the
/// stack. Unwinding through the Rust below a callback would abort the process.
#[inline]
pub fn hang_on_thread_exit() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    let _ = glibc::HANDLER.try_with(|_| ());
}

#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod glibc {
    use std::ffi::{c_int, c_void};
    use std::ptr::null_mut;

    /// Room for a `struct _pthread_cleanup_buffer`: three pointers and an `int`.
    type Buffer = [usize; 4];

    unsafe extern "C" {
        fn _pthread_cleanup_push(
            buffer: *mut Buffer,
            routine: extern "C" fn(*mut c_void),
            argument: *mut c_void,
        );
        fn _pthread_cleanup_pop(buffer: *mut Buffer, execute: c_int);
    }

    /// A cancellation handler. glibc runs one when unwinding passes its buffer, and so runs one whose
    /// buffer is not on the stack before it unwinds any frame.
    pub struct Handler(*mut Buffer);

    thread_local! {
        pub static HANDLER: Handler = {
            let buffer = Box::into_raw(Box::default());
            // SAFETY: the buffer lasts until `drop` has taken it off this thread's list.
            unsafe { _pthread_cleanup_push(buffer, on_thread_exit, null_mut()) };
            Handler(buffer)
        };
    }

    extern "C" fn on_thread_exit(_: *mut c_void) {
        if super::is_finalizing() {
            super::hang();
        }
    }

    impl Drop for Handler {
        fn drop(&mut self) {
            // SAFETY: this thread pushed the buffer, and is ending, so no later handler is left.
            unsafe {
                _pthread_cleanup_pop(self.0, 0);
                drop(Box::from_raw(self.0));
            }
        }
    }
}
