//! Registering the application's hooks, functions and collations.

use std::ffi::{CStr, c_char, c_int, c_uint, c_void};

use super::{decoded, utf16};
use crate::drivers::callbacks::{self, Question, Signal, Turn};
use crate::drivers::handles::Db;
use crate::sqlite::ffi::{self, Compare, Destroy, Finish, Scalar, sqlite3};

/// Hooks that we have set ourselves, and that call the application's.
macro_rules! shared_hooks {
    ($($name:ident($kind:ty) => $slot:ident;)*) => {$(
        #[unsafe(export_name = concat!("ariel_", stringify!($name)))]
        unsafe extern "C" fn $name(
            db: *mut sqlite3,
            function: Option<$kind>,
            data: *mut c_void,
        ) -> *mut c_void {
            // SAFETY: the caller passes an open connection, or null.
            match unsafe { Db::new(db) }.lock() {
                // SAFETY: the caller vouches for the function and its data until they are replaced.
                Some(connection) => unsafe { connection.callbacks.$slot.replace(function, data) },
                // SAFETY: the caller's arguments go on unchanged, under the same contract.
                None => unsafe { ffi::$name(db, function, data) },
            }
        }
    )*};
}

shared_hooks! {
    sqlite3_commit_hook(Question) => commit;
    sqlite3_rollback_hook(Signal) => rollback;
    sqlite3_preupdate_hook(ffi::PreUpdate) => preupdate;
}

/// A rule's write is one level deep, as a trigger's is. A session so marks it as indirect.
#[unsafe(export_name = "ariel_sqlite3_preupdate_depth")]
unsafe extern "C" fn sqlite3_preupdate_depth(db: *mut sqlite3) -> c_int {
    // SAFETY: the caller passes an open connection. Outside the hook, both calls give zero.
    let (connection, depth, columns) = unsafe {
        (Db::new(db).lock(), ffi::sqlite3_preupdate_depth(db), ffi::sqlite3_preupdate_count(db))
    };
    let is_by_rules = connection.is_some_and(|connection| {
        connection.session.is_firing() || connection.callbacks.turn.get() == Turn::Rules
    });
    depth + c_int::from(is_by_rules && columns > 0)
}

/// Hooks that we set only while the application has one, to keep our own work from it.
macro_rules! filtered_hooks {
    ($($name:ident($kind:ty) => $slot:ident through $filter:ident $(clearing $other:ident)?;)*) => {$(
        #[unsafe(export_name = concat!("ariel_", stringify!($name)))]
        unsafe extern "C" fn $name(
            db: *mut sqlite3,
            function: Option<$kind>,
            data: *mut c_void,
        ) -> *mut c_void {
            // SAFETY: the caller passes an open connection, or null.
            let Some(connection) = unsafe { Db::new(db) }.lock() else {
                // SAFETY: the caller's arguments go on unchanged, under the same contract.
                return unsafe { ffi::$name(db, function, data) };
            };
            $(connection.callbacks.$other.clear();)?
            let filter = function.and(Some(callbacks::$filter as $kind));
            // SAFETY: the filter takes our connection's address. The caller vouches for its own
            // function and data.
            unsafe {
                ffi::$name(db, filter, connection.as_data());
                connection.callbacks.$slot.replace(function, data)
            }
        }
    )*};
}

filtered_hooks! {
    sqlite3_update_hook(ffi::Update) => update through on_update;
    sqlite3_trace(ffi::TraceText) => trace_text through on_trace_text clearing trace;
    sqlite3_profile(ffi::Profile) => profile through on_profile;
}

#[unsafe(export_name = "ariel_sqlite3_trace_v2")]
unsafe extern "C" fn sqlite3_trace_v2(
    db: *mut sqlite3,
    events: c_uint,
    function: Option<ffi::Trace>,
    data: *mut c_void,
) -> c_int {
    // SAFETY: the caller passes an open connection, or null.
    let Some(connection) = unsafe { Db::new(db) }.lock() else {
        // SAFETY: the caller's arguments go on unchanged, under the same contract.
        return unsafe { ffi::sqlite3_trace_v2(db, events, function, data) };
    };
    connection.callbacks.trace_text.clear();
    connection.callbacks.profile.clear();
    connection.callbacks.traced_events.set(events);
    let filter = function.and(Some(callbacks::on_trace as ffi::Trace));
    // SAFETY: the filter takes our connection's address. The caller vouches for its own function and
    // data.
    unsafe {
        connection.callbacks.trace.replace(function, data);
        ffi::sqlite3_trace_v2(db, events, filter, connection.as_data())
    }
}

#[unsafe(export_name = "ariel_sqlite3_progress_handler")]
unsafe extern "C" fn sqlite3_progress_handler(
    db: *mut sqlite3,
    period: c_int,
    function: Option<Question>,
    data: *mut c_void,
) {
    // SAFETY: the caller passes an open connection, or null.
    let Some(connection) = unsafe { Db::new(db) }.lock() else {
        // SAFETY: the caller's arguments go on unchanged, under the same contract.
        return unsafe { ffi::sqlite3_progress_handler(db, period, function, data) };
    };
    let filter = function.and(Some(callbacks::on_progress as Question));
    // SAFETY: the filter takes our connection's address. The caller vouches for its own function and
    // data.
    unsafe {
        connection.callbacks.progress.replace(function, data);
        ffi::sqlite3_progress_handler(db, period, filter, connection.as_data());
    }
}

#[unsafe(export_name = "ariel_sqlite3_set_authorizer")]
unsafe extern "C" fn sqlite3_set_authorizer(
    db: *mut sqlite3,
    function: Option<ffi::Authorize>,
    data: *mut c_void,
) -> c_int {
    // SAFETY: the caller passes an open connection, or null.
    let Some(connection) = unsafe { Db::new(db) }.lock() else {
        // SAFETY: the caller's arguments go on unchanged, under the same contract.
        return unsafe { ffi::sqlite3_set_authorizer(db, function, data) };
    };
    // SAFETY: the caller vouches for the function and its data until they are replaced.
    unsafe { connection.callbacks.authorizer.replace(function, data) };
    connection.session.hooks().expire_statements();
    ffi::SQLITE_OK
}

/// The ways to define a function, after which rules are compiled again.
macro_rules! function_definitions {
    ($($name:ident($text:ty; $($callback:ident: $kind:ty),*);)*) => {$(
        #[unsafe(export_name = concat!("ariel_", stringify!($name)))]
        unsafe extern "C" fn $name(
            db: *mut sqlite3,
            name: $text,
            count: c_int,
            flags: c_int,
            data: *mut c_void,
            $($callback: Option<$kind>),*
        ) -> c_int {
            // SAFETY: the caller passes an open connection, or null.
            let connection = unsafe { Db::new(db) }.lock();
            // SAFETY: the caller's arguments go on unchanged, under the same contract.
            let code = unsafe { ffi::$name(db, name, count, flags, data, $($callback),*) };
            if let Some(connection) = connection {
                connection.forget_definitions();
            }
            code
        }
    )*};
}

function_definitions! {
    sqlite3_create_function(*const c_char; call: Scalar, step: Scalar, finish: Finish);
    sqlite3_create_function16(*const c_void; call: Scalar, step: Scalar, finish: Finish);
    sqlite3_create_function_v2(
        *const c_char; call: Scalar, step: Scalar, finish: Finish, destroy: Destroy
    );
    sqlite3_create_window_function(
        *const c_char; step: Scalar, finish: Finish, value: Finish, inverse: Scalar, destroy: Destroy
    );
}

/// The ways to define a collation, which rules then call directly.
macro_rules! collation_definitions {
    ($($name:ident($text:ty, $read:expr $(, $destroy:ident)?);)*) => {$(
        #[unsafe(export_name = concat!("ariel_", stringify!($name)))]
        unsafe extern "C" fn $name(
            db: *mut sqlite3,
            name: $text,
            encoding: c_int,
            data: *mut c_void,
            compare: Option<Compare>,
            $($destroy: Option<Destroy>)?
        ) -> c_int {
            // SAFETY: the caller passes an open connection, or null.
            let connection = unsafe { Db::new(db) }.lock();
            // SAFETY: the caller's arguments go on unchanged, under the same contract.
            let code = unsafe { ffi::$name(db, name, encoding, data, compare, $($destroy)?) };
            if let Some(connection) = connection
                && code == ffi::SQLITE_OK
            {
                // SAFETY: SQLite has accepted the name, so it is a string that ends in a NUL.
                let name: String = unsafe { $read(name) };
                // SAFETY: the caller's arguments go on unchanged, under the same contract.
                let compare = unsafe {
                    connection.callbacks.replace_collation(&name, encoding, compare, data)
                };
                connection.session.engine.sqlite.note_collation(&name, compare);
                connection.session.forget_rules();
            }
            code
        }
    )*};
}

unsafe fn name8(name: *const c_char) -> String {
    // SAFETY: the caller passes a string that ends in a NUL.
    unsafe { CStr::from_ptr(name) }.to_string_lossy().into_owned()
}

unsafe fn name16(name: *const c_void) -> String {
    // SAFETY: the caller passes a string that ends in a NUL.
    decoded(unsafe { utf16(name, -1) })
}

collation_definitions! {
    sqlite3_create_collation(*const c_char, name8);
    sqlite3_create_collation16(*const c_void, name16);
    sqlite3_create_collation_v2(*const c_char, name8, destroy);
}
