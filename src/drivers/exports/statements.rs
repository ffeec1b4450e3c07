//! Preparing, stepping and reading statements.

use std::ffi::{CStr, CString, c_char, c_int, c_uint, c_void};
use std::panic::catch_unwind;
use std::ptr::null_mut;

use super::{decoded, utf16};
use crate::drivers::handles::{Db, OwnedStmt, Source, Stmt};
use crate::drivers::prepare::{ends_unfinished, expanded};
use crate::drivers::statement::Statement;
use crate::sqlite::ffi::{self, sqlite3, sqlite3_stmt, sqlite3_value};
use crate::sqlite::is_on_our_own_behalf;

#[unsafe(export_name = "ariel_sqlite3_prepare_v3")]
unsafe extern "C" fn sqlite3_prepare_v3(
    db: *mut sqlite3,
    sql: *const c_char,
    bytes: c_int,
    flags: c_uint,
    out: *mut *mut sqlite3_stmt,
    tail: *mut *const c_char,
) -> c_int {
    let is_sqlites = sql.is_null() || out.is_null() || is_on_our_own_behalf();
    // SAFETY: the caller passes an open connection, or null.
    let connection = if is_sqlites { None } else { unsafe { Db::new(db) }.lock() };
    let Some(connection) = connection else {
        // SAFETY: the caller's arguments go on unchanged, under the same contract.
        return unsafe { ffi::sqlite3_prepare_v3(db, sql, bytes, flags, out, tail) };
    };
    // SAFETY: `out` is not null, and the caller has it for the result.
    unsafe { *out = null_mut() };
    connection.catching(|connection| {
        // SAFETY: the caller's text is readable up to its NUL or for `bytes` bytes.
        let outcome = connection.prepare(unsafe { Source::new(sql, bytes) }, flags);
        // SAFETY: `out` is not null, and the caller has it for the result.
        unsafe { *out = outcome.handle.pointer() };
        if !tail.is_null() {
            // SAFETY: `tail` is not null, and the offset is within the caller's text.
            unsafe { *tail = sql.add(outcome.tail) };
        }
        outcome.code
    })
}

#[unsafe(export_name = "ariel_sqlite3_prepare16_v3")]
unsafe extern "C" fn sqlite3_prepare16_v3(
    db: *mut sqlite3,
    sql: *mut c_void,
    bytes: c_int,
    flags: c_uint,
    out: *mut *mut sqlite3_stmt,
    tail: *mut *const c_void,
) -> c_int {
    // SAFETY: the caller passes an open connection, or null.
    if sql.is_null() || unsafe { Db::new(db) }.lock().is_none() {
        // SAFETY: the caller's arguments go on unchanged, under the same contract.
        return unsafe { ffi::sqlite3_prepare16_v3(db, sql, bytes, flags, out, tail.cast()) };
    }
    // SAFETY: the caller's text is readable up to its NUL or for `bytes` bytes.
    let text = decoded(unsafe { utf16(sql, bytes) }) + "\0";
    let start = text.as_ptr().cast();
    let mut rest = start;
    // SAFETY: `text` ends in a NUL, and the other arguments are the caller's.
    let code = unsafe { sqlite3_prepare_v3(db, start, -1, flags, out, &raw mut rest) };
    if !tail.is_null() {
        let read = &text[..text.floor_char_boundary(rest.addr() - start.addr())];
        // SAFETY: `tail` is not null, and the offset is within the caller's text.
        unsafe { *tail = sql.byte_add(2 * read.encode_utf16().count()) };
    }
    code
}

/// The older forms of `$newest`. On a connection with rules the oldest acts as its successor does:
/// its statements outlive changes of the schema, and give their own result codes.
macro_rules! prepare_without_flags {
    ($newest:ident($text:ty, $tail:ty): $($name:ident),*) => {$(
        #[unsafe(export_name = concat!("ariel_", stringify!($name)))]
        unsafe extern "C" fn $name(
            db: *mut sqlite3,
            sql: $text,
            bytes: c_int,
            out: *mut *mut sqlite3_stmt,
            tail: *mut $tail,
        ) -> c_int {
            // SAFETY: the caller passes an open connection, or null.
            if unsafe { Db::new(db) }.has_rules() {
                // SAFETY: the caller's arguments go on unchanged, under the same contract.
                unsafe { $newest(db, sql, bytes, 0, out, tail) }
            } else {
                // SAFETY: the caller's arguments go on unchanged, under the same contract.
                unsafe { ffi::$name(db, sql, bytes, out, tail.cast()) }
            }
        }
    )*};
}

prepare_without_flags!(
    sqlite3_prepare_v3(*const c_char, *const c_char): sqlite3_prepare, sqlite3_prepare_v2
);
prepare_without_flags!(
    sqlite3_prepare16_v3(*mut c_void, *const c_void): sqlite3_prepare16, sqlite3_prepare16_v2
);

/// A statement in the middle of its rows never comes here, as `seam/drivers.c` says.
#[unsafe(export_name = "ariel_sqlite3_step")]
unsafe extern "C" fn sqlite3_step(statement: *mut sqlite3_stmt) -> c_int {
    // SAFETY: the caller passes a live statement, or null.
    let handle = unsafe { Stmt::new(statement) };
    match handle.db().lock() {
        Some(connection) => connection.catching(|connection| connection.step(handle)),
        None => handle.step(),
    }
}

#[unsafe(export_name = "ariel_sqlite3_reset")]
unsafe extern "C" fn sqlite3_reset(statement: *mut sqlite3_stmt) -> c_int {
    // SAFETY: the caller passes a live statement, or null.
    let handle = unsafe { Stmt::new(statement) };
    match handle.lock_if_diverted() {
        Some(connection) => connection.catching(|connection| connection.reset(handle)),
        None => handle.reset(),
    }
}

#[unsafe(export_name = "ariel_sqlite3_finalize")]
unsafe extern "C" fn sqlite3_finalize(statement: *mut sqlite3_stmt) -> c_int {
    // SAFETY: the caller passes a live statement, or null.
    let handle = unsafe { Stmt::new(statement) };
    let db = handle.db();
    // SAFETY: the caller's arguments go on unchanged, under the same contract.
    let Some(connection) = db.lock() else { return unsafe { ffi::sqlite3_finalize(statement) } };
    connection.catching(|connection| {
        if let Some(running) = connection.take_running(handle) {
            // SAFETY: the application has given the statement up.
            running.finalize_later(unsafe { OwnedStmt::take_over(handle) });
            return ffi::SQLITE_OK;
        }
        let failure = connection.forget(handle);
        // SAFETY: the caller's arguments go on unchanged, under the same contract.
        let code = unsafe { ffi::sqlite3_finalize(statement) };
        failure.map_or(code, |failure| db.report(&failure))
    })
}

#[unsafe(export_name = "ariel_sqlite3_next_stmt")]
unsafe extern "C" fn sqlite3_next_stmt(
    db: *mut sqlite3,
    statement: *mut sqlite3_stmt,
) -> *mut sqlite3_stmt {
    // SAFETY: the caller passes an open connection, or null.
    match unsafe { Db::new(db) }.lock() {
        // SAFETY: the caller passes a live statement, or null.
        Some(connection) => connection.next_statement(unsafe { Stmt::new(statement) }).pointer(),
        // SAFETY: the caller's arguments go on unchanged, under the same contract.
        None => unsafe { ffi::sqlite3_next_stmt(db, statement) },
    }
}

/// What `ask` says of a statement that SQLite may be wrong about.
#[inline]
unsafe fn about<T>(statement: *mut sqlite3_stmt, ask: fn(&Statement) -> Option<T>) -> Option<T> {
    // SAFETY: the caller passes a live statement, or null.
    let handle = unsafe { Stmt::new(statement) };
    let connection = handle.lock_if_diverted()?;
    let statement = connection.managed(handle)?;
    ask(&statement)
}

#[unsafe(export_name = "ariel_sqlite3_sql")]
unsafe extern "C" fn sqlite3_sql(statement: *mut sqlite3_stmt) -> *const c_char {
    // SAFETY: the caller passes a live statement, or null.
    unsafe { about(statement, |ours| ours.own_text.as_deref().map(CStr::as_ptr)) }
        // SAFETY: the caller's arguments go on unchanged, under the same contract.
        .unwrap_or_else(|| unsafe { ffi::sqlite3_sql(statement) })
}

#[unsafe(export_name = "ariel_sqlite3_expanded_sql")]
unsafe extern "C" fn sqlite3_expanded_sql(statement: *mut sqlite3_stmt) -> *mut c_char {
    // SAFETY: the caller passes a live statement, or null.
    let Some(text) = (unsafe { about(statement, |ours| ours.own_text.clone()) }) else {
        // SAFETY: the caller's arguments go on unchanged, under the same contract.
        return unsafe { ffi::sqlite3_expanded_sql(statement) };
    };
    // SAFETY: the caller passes a live statement, or null.
    let handle = unsafe { Stmt::new(statement) };
    let text = catch_unwind(|| CString::new(expanded(text.to_str().ok()?, handle)?).ok());
    match text {
        // SAFETY: the format takes one C string.
        Ok(Some(text)) => unsafe { ffi::sqlite3_mprintf(c"%s".as_ptr(), text.as_ptr()) },
        _ => null_mut(),
    }
}

#[unsafe(export_name = "ariel_sqlite3_stmt_readonly")]
unsafe extern "C" fn sqlite3_stmt_readonly(statement: *mut sqlite3_stmt) -> c_int {
    // SAFETY: the caller passes a live statement, or null.
    unsafe { about(statement, |ours| Some(c_int::from(ours.read_only))) }
        // SAFETY: the caller's arguments go on unchanged, under the same contract.
        .unwrap_or_else(|| unsafe { ffi::sqlite3_stmt_readonly(statement) })
}

/// Functions that SQLite answers, about the statement that `$source` puts in the handle's place.
macro_rules! redirected {
    ($source:expr; $($name:ident($($column:ident)?) -> $result:ty;)*) => {$(
        #[unsafe(export_name = concat!("ariel_", stringify!($name)))]
        unsafe extern "C" fn $name(statement: *mut sqlite3_stmt $(, $column: c_int)?) -> $result {
            // SAFETY: the caller passes a live statement, or null.
            let source = unsafe { about(statement, $source) }.map_or(statement, Stmt::pointer);
            // SAFETY: `source` is the caller's statement, or one that it owns.
            unsafe { ffi::$name(source $(, $column)?) }
        }
    )*};
}

redirected! {
    |ours| Some(ours.columns());
    sqlite3_column_count() -> c_int;
    sqlite3_column_name(column) -> *const c_char;
    sqlite3_column_name16(column) -> *const c_void;
    sqlite3_column_decltype(column) -> *const c_char;
    sqlite3_column_decltype16(column) -> *const c_void;
    sqlite3_column_database_name(column) -> *const c_char;
    sqlite3_column_database_name16(column) -> *const c_void;
    sqlite3_column_table_name(column) -> *const c_char;
    sqlite3_column_table_name16(column) -> *const c_void;
    sqlite3_column_origin_name(column) -> *const c_char;
    sqlite3_column_origin_name16(column) -> *const c_void;
}

redirected! {
    Statement::row;
    sqlite3_stmt_busy() -> c_int;
    sqlite3_data_count() -> c_int;
    sqlite3_column_type(column) -> c_int;
    sqlite3_column_int(column) -> c_int;
    sqlite3_column_int64(column) -> i64;
    sqlite3_column_double(column) -> f64;
    sqlite3_column_text(column) -> *const u8;
    sqlite3_column_text16(column) -> *const c_void;
    sqlite3_column_blob(column) -> *const c_void;
    sqlite3_column_bytes(column) -> c_int;
    sqlite3_column_bytes16(column) -> c_int;
    sqlite3_column_value(column) -> *mut sqlite3_value;
}

/// Whether SQLite is wrong to call this text complete.
fn stops_short(text: &str) -> bool {
    crate::drivers::is_enabled() && catch_unwind(|| ends_unfinished(text)).unwrap_or(false)
}

#[unsafe(export_name = "ariel_sqlite3_complete")]
unsafe extern "C" fn sqlite3_complete(sql: *const c_char) -> c_int {
    // SAFETY: the caller's arguments go on unchanged, under the same contract.
    let complete = unsafe { ffi::sqlite3_complete(sql) };
    // SAFETY: the caller passes a string that ends in a NUL.
    if complete == 1 && stops_short(&unsafe { CStr::from_ptr(sql) }.to_string_lossy()) {
        return 0;
    }
    complete
}

#[unsafe(export_name = "ariel_sqlite3_complete16")]
unsafe extern "C" fn sqlite3_complete16(sql: *const c_void) -> c_int {
    // SAFETY: the caller's arguments go on unchanged, under the same contract.
    let complete = unsafe { ffi::sqlite3_complete16(sql) };
    // SAFETY: the caller passes a string that ends in a NUL.
    if complete == 1 && stops_short(&decoded(unsafe { utf16(sql, -1) })) { 0 } else { complete }
}

#[unsafe(export_name = "ariel_sqlite3_incomplete")]
unsafe extern "C" fn sqlite3_incomplete(sql: *const c_char) -> i64 {
    // SAFETY: the caller's arguments go on unchanged, under the same contract.
    let lack = unsafe { ffi::sqlite3_incomplete(sql) };
    // SAFETY: the caller passes a string that ends in a NUL.
    if lack == 0 && stops_short(&unsafe { CStr::from_ptr(sql) }.to_string_lossy()) {
        // It lacks what this does: an `end` and a semicolon.
        // SAFETY: the text is a C string.
        return unsafe { ffi::sqlite3_incomplete(c"create trigger t begin select 1;".as_ptr()) };
    }
    lack
}
