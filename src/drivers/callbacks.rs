//! The application's authorizer, hooks, trace, progress handler and collations.
//!
//! They hear what they would under SQLite: the application's statements, and the rows that rules
//! change, as they would a trigger's. They hear nothing of our catalog, look-ups or savepoints.
#![allow(unsafe_code)]

use std::cell::{Cell, RefCell};
use std::ffi::{CStr, CString, c_char, c_int, c_uint, c_void};
use std::ptr::{null, null_mut};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use hashbrown::HashMap;

use super::connection::Connection;
use super::failure::sqlite_error;
use super::handles::{Db, Stmt};
use crate::error::Result;
use crate::is_internal;
use crate::sqlite::{Guest, Request, ffi, is_on_our_own_behalf};
use crate::value::Compare;

pub type Question = unsafe extern "C" fn(*mut c_void) -> c_int;
pub type Signal = unsafe extern "C" fn(*mut c_void);

/// Whose statements SQLite is preparing and running.
#[derive(Clone, Copy, PartialEq)]
pub enum Turn {
    Application,
    /// The application's `begin`, `commit` and the like. SQLite would ask the progress handler about
    /// one after it has taken effect, and then report it as failed.
    Control,
    /// The SQL that a statement in our language, which the application sent, runs as.
    Translation,
    /// SQL that the application has passed to the Rust API, while that prepares it.
    RustApi,
    /// Ours, around a write of the application's.
    Rules,
    /// Ours, in a transaction that only reads.
    Inspection,
}

/// A function of the application's, if it has set one, and the data to pass it.
pub struct Slot<F>(Cell<(Option<F>, *mut c_void)>);

impl<F: Copy> Slot<F> {
    /// Gives the data of the one before.
    ///
    /// # Safety
    /// `function` must be safe to call with `data` until it is replaced or the connection closes.
    pub unsafe fn replace(&self, function: Option<F>, data: *mut c_void) -> *mut c_void {
        self.0.replace((function, data)).1
    }

    #[inline]
    fn get(&self) -> Option<(F, *mut c_void)> {
        let (function, data) = self.0.get();
        Some((function?, data))
    }

    pub fn clear(&self) {
        self.0.set((None, null_mut()));
    }
}

impl<F> Default for Slot<F> {
    fn default() -> Self {
        Self(Cell::new((None, null_mut())))
    }
}

pub struct Callbacks {
    db: Db,
    pub turn: Cell<Turn>,
    pub authorizer: Slot<ffi::Authorize>,
    pub commit: Slot<Question>,
    pub rollback: Slot<Signal>,
    pub update: Slot<ffi::Update>,
    pub preupdate: Slot<ffi::PreUpdate>,
    pub progress: Slot<Question>,
    pub trace: Slot<ffi::Trace>,
    pub traced_events: Cell<c_uint>,
    /// The two older kinds of trace.
    pub trace_text: Slot<ffi::TraceText>,
    pub profile: Slot<ffi::Profile>,
    /// By name in lower case. A rule may outlive its collation, and so calls through the slot.
    collations: RefCell<HashMap<String, Rc<Slot<ffi::Compare>>>>,
}

/// Gives the turn back when it is dropped.
pub struct TurnTaken<'a> {
    turn: &'a Cell<Turn>,
    outer: Turn,
}

impl Drop for TurnTaken<'_> {
    #[inline]
    fn drop(&mut self) {
        self.turn.set(self.outer);
    }
}

fn names_ours(name: &CStr) -> bool {
    name.to_str().is_ok_and(is_internal)
}

impl Callbacks {
    pub fn new(db: Db) -> Self {
        Self {
            db,
            turn: Cell::new(Turn::Application),
            authorizer: Slot::default(),
            commit: Slot::default(),
            rollback: Slot::default(),
            update: Slot::default(),
            preupdate: Slot::default(),
            progress: Slot::default(),
            trace: Slot::default(),
            traced_events: Cell::new(0),
            trace_text: Slot::default(),
            profile: Slot::default(),
            collations: RefCell::default(),
        }
    }

    #[inline]
    pub fn take_turn(&self, turn: Turn) -> TurnTaken<'_> {
        TurnTaken { turn: &self.turn, outer: self.turn.replace(turn) }
    }

    /// Whether SQLite is at a statement that the application sent, in either language.
    fn is_at_request(&self) -> bool {
        match self.turn.get() {
            Turn::Application | Turn::Control | Turn::Translation => !is_on_our_own_behalf(),
            Turn::RustApi => true,
            Turn::Rules | Turn::Inspection => false,
        }
    }

    /// Whether the application would notice a statement that is tried twice, or run with no hook.
    #[inline]
    pub fn is_watching(&self) -> bool {
        self.preupdate.get().is_some()
            || self.trace.get().is_some()
            || self.trace_text.get().is_some()
            || self.profile.get().is_some()
    }

    fn is_traced(&self) -> bool {
        matches!(self.turn.get(), Turn::Application | Turn::Control) && !is_on_our_own_behalf()
    }

    fn ask_authorizer(&self, request: Request<'_>) -> c_int {
        let Some((authorize, data)) = self.authorizer.get() else { return ffi::SQLITE_OK };
        let [first, second, schema, trigger] =
            [request.first, request.second, request.schema, request.trigger]
                .map(|text| text.map_or(null(), CStr::as_ptr));
        // SAFETY: `Slot::replace` was promised that the function takes this data.
        unsafe { authorize(data, request.action, first, second, schema, trigger) }
    }

    /// Runs one of our statements, and tells the traces of it as SQLite would.
    pub fn tracing<T>(&self, handle: Stmt, text: &CStr, run: impl FnOnce() -> T) -> T {
        let tell = |event: c_uint, detail: *const c_void| {
            if let Some((trace, data)) = self.trace.get()
                && self.traced_events.get() & event != 0
            {
                // SAFETY: `Slot::replace` was promised that the function takes this data.
                unsafe { trace(event, data, handle.pointer().cast(), detail.cast_mut()) };
            }
        };
        tell(ffi::SQLITE_TRACE_STMT, text.as_ptr().cast());
        if let Some((trace, data)) = self.trace_text.get() {
            // SAFETY: `Slot::replace` was promised that the function takes this data.
            unsafe { trace(data, text.as_ptr()) };
        }
        let start = Instant::now();
        let outcome = run();
        let nanoseconds = start.elapsed().as_nanos() as u64;
        tell(ffi::SQLITE_TRACE_PROFILE, (&raw const nanoseconds).cast());
        if let Some((profile, data)) = self.profile.get() {
            // SAFETY: `Slot::replace` was promised that the function takes this data.
            unsafe { profile(data, text.as_ptr(), nanoseconds) };
        }
        outcome
    }

    /// Tells the trace that the connection is to close.
    pub fn trace_close(&self) {
        if let Some((trace, data)) = self.trace.get()
            && self.traced_events.get() & ffi::SQLITE_TRACE_CLOSE != 0
        {
            // SAFETY: `Slot::replace` was promised that the function takes this data.
            unsafe { trace(ffi::SQLITE_TRACE_CLOSE, data, self.db.pointer().cast(), null_mut()) };
        }
    }

    /// Retires the collation of this name, and gives the one that replaces it in the form that rules
    /// use.
    ///
    /// # Safety
    /// As [`Slot::replace`].
    pub unsafe fn replace_collation(
        &self,
        name: &str,
        encoding: c_int,
        function: Option<ffi::Compare>,
        data: *mut c_void,
    ) -> Option<Arc<Compare>> {
        let slot = Rc::new(Slot::default());
        // SAFETY: the caller vouches for the function and its data.
        unsafe { slot.replace(function, data) };
        let mut collations = self.collations.borrow_mut();
        if let Some(retired) = collations.insert(name.to_ascii_lowercase(), Rc::clone(&slot)) {
            retired.clear();
        }
        function?;
        let slot = CollationSlot(slot);
        let compare = move |a: &str, b: &str| {
            let Some((function, data)) = slot.get() else { return a.cmp(b) };
            // SAFETY: `Slot::replace` was promised that the function takes this data.
            let call = |a: *const c_void, a_bytes: usize, b: *const c_void, b_bytes: usize| unsafe {
                function(data, a_bytes as c_int, a, b_bytes as c_int, b)
            };
            let sign = if encoding == ffi::SQLITE_UTF8 {
                call(a.as_ptr().cast(), a.len(), b.as_ptr().cast(), b.len())
            } else {
                let [a, b] = [a, b].map(|text| utf16(text, encoding));
                call(a.as_ptr().cast(), 2 * a.len(), b.as_ptr().cast(), 2 * b.len())
            };
            sign.cmp(&0)
        };
        Some(Arc::new(Compare { name: name.to_owned(), function: Box::new(compare) }))
    }
}

/// A collation, as the plans and tables that name it hold it.
struct CollationSlot(Rc<Slot<ffi::Compare>>);

// SAFETY: a plan or a table with an application's collation is never shared, so this is used and
// dropped only by its own connection, under that connection's mutex.
unsafe impl Send for CollationSlot {}
// SAFETY: as for `Send`.
unsafe impl Sync for CollationSlot {}

impl CollationSlot {
    fn get(&self) -> Option<(ffi::Compare, *mut c_void)> {
        self.0.get()
    }
}

fn utf16(text: &str, encoding: c_int) -> Vec<u16> {
    let in_order = |unit: u16| match encoding {
        ffi::SQLITE_UTF16LE => unit.to_le(),
        ffi::SQLITE_UTF16BE => unit.to_be(),
        _ => unit,
    };
    text.encode_utf16().map(in_order).collect()
}

impl Guest for Callbacks {
    #[inline]
    fn authorizes(&self) -> bool {
        self.authorizer.get().is_some()
    }

    #[inline]
    fn authorize(&self, request: Request<'_>) -> c_int {
        if !self.authorizes() || !self.is_at_request() || request.trigger.is_some_and(names_ours) {
            return ffi::SQLITE_OK;
        }
        self.ask_authorizer(request)
    }

    fn permits(&self, request: Request<'_>) -> bool {
        self.ask_authorizer(request) == ffi::SQLITE_OK
    }

    /// SQLite has no action for our statements that are not about rows. Each is put to the authorizer
    /// as a pragma named `ariel`, and one that may write also as a write to the schema.
    fn authorize_directive(&self, text: &str, only_reads: bool) -> Result<()> {
        let Some((authorize, data)) = self.authorizer.get() else { return Ok(()) };
        let text = CString::new(text).unwrap_or_default();
        // SAFETY: `Slot::replace` was promised that the function takes this data.
        let allows = |action, first: &CStr, second| unsafe {
            authorize(data, action, first.as_ptr(), second, c"main".as_ptr(), null())
                == ffi::SQLITE_OK
        };
        if allows(ffi::SQLITE_PRAGMA, c"ariel", text.as_ptr())
            && (only_reads || allows(ffi::SQLITE_INSERT, c"sqlite_master", null()))
        {
            return Ok(());
        }
        Err(sqlite_error(ffi::SQLITE_AUTH, "not authorized").into())
    }

    fn authorizing(&self, prepare: &mut dyn FnMut()) {
        let _turn = self.take_turn(Turn::RustApi);
        prepare();
    }

    #[inline]
    fn observe(&self, schema: &CStr, table: &CStr, operation: c_int, [old, new]: [i64; 2]) {
        if let Some((observe, data)) = self.preupdate.get()
            && !names_ours(table)
        {
            let db = self.db.pointer();
            // SAFETY: `Slot::replace` was promised that the function takes this data.
            unsafe { observe(data, db, operation, schema.as_ptr(), table.as_ptr(), old, new) };
        }
    }

    fn may_commit(&self) -> bool {
        // SAFETY: `Slot::replace` was promised that the function takes this data.
        self.commit.get().is_none_or(|(objects, data)| unsafe { objects(data) } == 0)
    }

    fn rolled_back(&self) {
        if let Some((tell, data)) = self.rollback.get()
            && self.turn.get() != Turn::Inspection
        {
            // SAFETY: `Slot::replace` was promised that the function takes this data.
            unsafe { tell(data) };
        }
    }

    #[inline]
    fn observes_rows(&self) -> bool {
        self.preupdate.get().is_some()
    }

    fn observes_statements(&self) -> bool {
        self.is_watching() || self.authorizes()
    }
}

// SQLite calls the functions below under its mutex, with the address of the `Connection`.

pub unsafe extern "C" fn on_update(
    connection: *mut c_void,
    operation: c_int,
    schema: *const c_char,
    table: *const c_char,
    rowid: i64,
) {
    // SAFETY: the filter was registered with this address, and goes before the `Connection` does.
    let callbacks = unsafe { &(*connection.cast::<Connection>()).callbacks };
    if let Some((tell, data)) = callbacks.update.get()
        // SAFETY: SQLite passes a C string.
        && !names_ours(unsafe { CStr::from_ptr(table) })
    {
        // SAFETY: `Slot::replace` was promised that the function takes this data.
        unsafe { tell(data, operation, schema, table, rowid) };
    }
}

/// It may stop rules as it may a trigger, but never the statements that undo them.
pub unsafe extern "C" fn on_progress(connection: *mut c_void) -> c_int {
    // SAFETY: the filter was registered with this address, and goes before the `Connection` does.
    let connection = unsafe { &*connection.cast::<Connection>() };
    match connection.callbacks.progress.get() {
        Some(_) if connection.callbacks.turn.get() == Turn::Control => 0,
        Some((ask, data))
            if connection.callbacks.is_at_request() || connection.session.is_firing() =>
        // SAFETY: `Slot::replace` was promised that the function takes this data.
        unsafe { ask(data) },
        _ => 0,
    }
}

pub unsafe extern "C" fn on_trace(
    event: c_uint,
    connection: *mut c_void,
    subject: *mut c_void,
    detail: *mut c_void,
) -> c_int {
    // SAFETY: the filter was registered with this address, and goes before the `Connection` does.
    let callbacks = unsafe { &(*connection.cast::<Connection>()).callbacks };
    match callbacks.trace.get() {
        // SAFETY: `Slot::replace` was promised that the function takes this data.
        Some((trace, data)) if callbacks.is_traced() => unsafe {
            trace(event, data, subject, detail)
        },
        _ => 0,
    }
}

pub unsafe extern "C" fn on_trace_text(connection: *mut c_void, text: *const c_char) {
    // SAFETY: the filter was registered with this address, and goes before the `Connection` does.
    let callbacks = unsafe { &(*connection.cast::<Connection>()).callbacks };
    if let Some((trace, data)) = callbacks.trace_text.get()
        && callbacks.is_traced()
    {
        // SAFETY: `Slot::replace` was promised that the function takes this data.
        unsafe { trace(data, text) };
    }
}

pub unsafe extern "C" fn on_profile(connection: *mut c_void, text: *const c_char, time: u64) {
    // SAFETY: the filter was registered with this address, and goes before the `Connection` does.
    let callbacks = unsafe { &(*connection.cast::<Connection>()).callbacks };
    if let Some((profile, data)) = callbacks.profile.get()
        && callbacks.is_traced()
    {
        // SAFETY: `Slot::replace` was promised that the function takes this data.
        unsafe { profile(data, text, time) };
    }
}
