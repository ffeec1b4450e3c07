//! The application's authorizer, progress handler and trace. Each may replace itself as it runs.

use std::cell::RefCell;
use std::ffi::{c_char, c_int, c_uint, c_void};
use std::rc::Rc;

use rusqlite::ffi;

use super::Connection;
use crate::callback::catching;
use crate::drivers::handles::text;

/// What an authorizer is asked, as in `sqlite3_set_authorizer`.
#[derive(Debug)]
pub struct Request {
    /// A code such as `SQLITE_READ`.
    pub action: c_int,
    /// Its two details, the database, and the trigger or view.
    pub names: [Option<String>; 4],
}

/// A statement that is starting.
#[derive(Debug)]
pub struct Traced {
    /// Its text, with its parameters' values if `is_expanded`.
    pub sql: String,
    /// False if that text would be too long.
    pub is_expanded: bool,
}

type Handler<Argument, Answer> = RefCell<Option<Rc<dyn Fn(Argument) -> Answer>>>;

/// The data of all three of SQLite's callbacks. It outlives the connection's handle.
#[derive(Default)]
pub(super) struct Handlers {
    authorizer: Handler<Request, c_int>,
    progress: Handler<(), bool>,
    trace: Handler<Traced, ()>,
}

impl Connection {
    fn handlers(&self) -> (&Handlers, *mut c_void) {
        (&self.open.handlers, (&raw const self.open.handlers).cast_mut().cast())
    }

    /// Sets or removes the authorizer, which gives `SQLITE_OK`, `SQLITE_DENY` or `SQLITE_IGNORE`.
    /// A panic denies.
    pub fn set_authorizer(&self, authorizer: Option<impl Fn(Request) -> c_int + 'static>) {
        let (handlers, data) = self.handlers();
        let call = authorizer.is_some().then_some(on_authorize as _);
        let _former = handlers.authorizer.replace(authorizer.map(|call| Rc::new(call) as _));
        // SAFETY: the connection is open, and the data is its `Handlers`.
        unsafe { ffi::sqlite3_set_authorizer(self.as_ptr(), call, data) };
    }

    /// Has a handler asked, after every so many instructions, whether to stop the statement. A
    /// period below 1 turns it off. A panic stops the statement.
    pub fn set_progress_handler(&self, period: c_int, stops: impl Fn() -> bool + 'static) {
        let (handlers, data) = self.handlers();
        let _former = handlers.progress.replace(Some(Rc::new(move |()| stops())));
        // SAFETY: the connection is open, and the data is its `Handlers`.
        unsafe { ffi::sqlite3_progress_handler(self.as_ptr(), period, Some(on_progress), data) };
    }

    /// Sets or removes what hears of each of the application's statements. A panic is dropped.
    pub fn set_trace(&self, trace: Option<impl Fn(Traced) + 'static>) {
        let (handlers, data) = self.handlers();
        let call = trace.is_some().then_some(on_trace as _);
        let _former = handlers.trace.replace(trace.map(|call| Rc::new(call) as _));
        // SAFETY: the connection is open, and the data is its `Handlers`.
        unsafe { ffi::sqlite3_trace_v2(self.as_ptr(), ffi::SQLITE_TRACE_STMT, call, data) };
    }
}

/// A handler's answer, or `None` if it panics or is gone.
fn ask<Argument, Answer>(
    handler: &Handler<Argument, Answer>,
    argument: Argument,
) -> Option<Answer> {
    let handler = handler.borrow().clone()?;
    catching("a handler", move || handler(argument)).ok()
}

unsafe extern "C" fn on_authorize(
    handlers: *mut c_void,
    action: c_int,
    first: *const c_char,
    second: *const c_char,
    schema: *const c_char,
    trigger: *const c_char,
) -> c_int {
    // SAFETY: the data is the connection's `Handlers`, and each name is null or a C string.
    let (handlers, names) = unsafe {
        (&*handlers.cast::<Handlers>(), [first, second, schema, trigger].map(|name| text(name)))
    };
    ask(&handlers.authorizer, Request { action, names }).unwrap_or(ffi::SQLITE_DENY)
}

unsafe extern "C" fn on_progress(handlers: *mut c_void) -> c_int {
    // SAFETY: the data is the connection's `Handlers`.
    let handlers = unsafe { &*handlers.cast::<Handlers>() };
    ask(&handlers.progress, ()).unwrap_or(true).into()
}

unsafe extern "C" fn on_trace(
    _: c_uint,
    handlers: *mut c_void,
    statement: *mut c_void,
    _: *mut c_void,
) -> c_int {
    // SAFETY: the data is the connection's `Handlers`, and this event passes a live statement. Its
    // expanded text is ours to free.
    let (handlers, traced) = unsafe {
        let expanded = ffi::sqlite3_expanded_sql(statement.cast());
        let sql = text(expanded).or_else(|| text(ffi::sqlite3_sql(statement.cast())));
        let traced = Traced { sql: sql.unwrap_or_default(), is_expanded: !expanded.is_null() };
        ffi::sqlite3_free(expanded.cast());
        (&*handlers.cast::<Handlers>(), traced)
    };
    ask(&handlers.trace, traced);
    0
}
