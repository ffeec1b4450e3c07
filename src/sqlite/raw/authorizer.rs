//! SQLite's authorizer, which tells what a statement may do as it is prepared.

use std::cell::{Cell, RefCell};
use std::ffi::{CStr, c_char, c_int, c_void};

use rusqlite::ffi;

/// What the names of guard triggers start with.
pub const GUARD_PREFIX: &str = "ariel_guard_";
/// What guard triggers call. SQLite's refusals quote the name, which is therefore the explanation.
pub const GUARD_FUNCTION: &str =
    "this table is guarded by Ariel rules, so write to it through Ariel";

/// What preparing a statement showed that it may do, through triggers and foreign keys too.
#[derive(Debug, Default)]
pub struct Effects {
    /// Tables of the main database.
    pub written: Vec<String>,
    pub writes_elsewhere: bool,
    pub updates: bool,
    /// A `replace` does not say so.
    pub deletes: bool,
    /// Tables and views that it creates, alters, drops or indexes.
    pub redefined: Vec<String>,
    /// The table of the main database that it drops.
    pub dropped: Option<String>,
    /// The virtual table that it creates.
    pub created_virtual: Option<String>,
    /// Whether it alters a temporary or attached table.
    pub alters_elsewhere: bool,
    /// Whether a trigger that it runs calls `changes()`, which there means the trigger's own.
    pub trigger_reads_changes: bool,
}

#[derive(Default)]
pub struct Authorizer {
    effects: RefCell<Option<Effects>>,
    in_attached_guard: Cell<bool>,
}

/// One question of SQLite's. What `first` and `second` are depends on the action.
#[derive(Clone, Copy)]
struct Request<'a> {
    action: c_int,
    first: Option<&'a CStr>,
    second: Option<&'a CStr>,
    schema: Option<&'a CStr>,
    trigger: Option<&'a CStr>,
}

impl Authorizer {
    pub fn effects_of<T>(&self, prepare: impl FnOnce() -> T) -> (T, Effects) {
        let outer = self.effects.replace(Some(Effects::default()));
        let prepared = prepare();
        (prepared, self.effects.replace(outer).unwrap_or_default())
    }

    /// Whether this is the call in an attached file's guard. This connection has the function, but
    /// would not run that file's rules. A guard first reads its row, which tells whose it is.
    fn is_attached_guard(&self, request: Request<'_>) -> bool {
        let is_guard = |trigger: &CStr| trigger.to_bytes().starts_with(GUARD_PREFIX.as_bytes());
        if !request.trigger.is_some_and(is_guard) {
            return false;
        } else if request.action == ffi::SQLITE_READ {
            self.in_attached_guard.set(request.schema != Some(c"main"));
        }
        request.action == ffi::SQLITE_FUNCTION && self.in_attached_guard.take()
    }
}

impl Effects {
    fn note(&mut self, Request { action, first, second, schema, trigger }: Request<'_>) {
        let name = |name: Option<&CStr>| name.map(|name| name.to_string_lossy().into_owned());
        let in_main = schema == Some(c"main");
        match action {
            ffi::SQLITE_INSERT | ffi::SQLITE_UPDATE | ffi::SQLITE_DELETE => {
                self.writes_elsewhere |= !in_main;
                self.updates |= action == ffi::SQLITE_UPDATE;
                self.deletes |= action == ffi::SQLITE_DELETE;
                let table = name(first).filter(|table| in_main && !self.written.contains(table));
                self.written.extend(table);
            }
            ffi::SQLITE_CREATE_INDEX | ffi::SQLITE_DROP_INDEX | ffi::SQLITE_ALTER_TABLE => {
                self.alters_elsewhere |=
                    action == ffi::SQLITE_ALTER_TABLE && first != Some(c"main");
                self.redefined.extend(name(second));
            }
            ffi::SQLITE_CREATE_TABLE
            | ffi::SQLITE_CREATE_TEMP_TABLE
            | ffi::SQLITE_CREATE_VIEW
            | ffi::SQLITE_CREATE_TEMP_VIEW => self.redefined.extend(name(first)),
            ffi::SQLITE_CREATE_VTABLE => {
                self.created_virtual = name(first);
                self.redefined.extend(name(first));
            }
            ffi::SQLITE_DROP_TABLE
            | ffi::SQLITE_DROP_TEMP_TABLE
            | ffi::SQLITE_DROP_VIEW
            | ffi::SQLITE_DROP_TEMP_VIEW
            | ffi::SQLITE_DROP_VTABLE => {
                self.redefined.extend(name(first));
                if action == ffi::SQLITE_DROP_TABLE && in_main {
                    self.dropped = name(first);
                }
            }
            ffi::SQLITE_FUNCTION => {
                self.trigger_reads_changes |= trigger.is_some() && second == Some(c"changes");
            }
            _ => {}
        }
    }
}

/// # Safety
/// `authorizer` must point to an [`Authorizer`], and each other pointer be null or a C string.
pub unsafe extern "C" fn on_authorize(
    authorizer: *mut c_void,
    action: c_int,
    first: *const c_char,
    second: *const c_char,
    schema: *const c_char,
    trigger: *const c_char,
) -> c_int {
    // SAFETY: the caller vouches for them.
    let authorizer = unsafe { &*authorizer.cast::<Authorizer>() };
    let [first, second, schema, trigger] = [first, second, schema, trigger]
        .map(|text| (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) }));
    let request = Request { action, first, second, schema, trigger };
    if let Some(effects) = authorizer.effects.borrow_mut().as_mut() {
        effects.note(request);
    }
    if authorizer.is_attached_guard(request) { ffi::SQLITE_DENY } else { ffi::SQLITE_OK }
}
