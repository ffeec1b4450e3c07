//! Opening and closing, counts of changes, and the ways to write without a statement.

use std::ffi::{CStr, c_char, c_int, c_uint};
use std::panic::catch_unwind;
use std::ptr::null_mut;

use crate::drivers::callbacks::Turn;
use crate::drivers::changeset;
use crate::drivers::connection::Connection;
use crate::drivers::failure::Failure;
use crate::drivers::handles::{Db, Locked};
use crate::sqlite::ffi::{self, sqlite3, sqlite3_backup, sqlite3_blob};
use crate::sqlite::is_on_our_own_behalf;

unsafe extern "C" {
    fn ariel_internal_backup_destination(backup: *mut sqlite3_backup) -> *mut sqlite3;
}

/// SQLite calls this as it opens any connection, before the application's extensions.
#[unsafe(no_mangle)]
unsafe extern "C" fn ariel_internal_opened(db: *mut sqlite3) -> c_int {
    if !crate::drivers::is_enabled() || is_on_our_own_behalf() {
        return ffi::SQLITE_OK;
    }
    // SAFETY: SQLite passes the connection that it is opening.
    let db = unsafe { Db::new(db) };
    match catch_unwind(|| Connection::new(db).map(|connection| db.attach(connection))) {
        Ok(Ok(())) => ffi::SQLITE_OK,
        Ok(Err(error)) => db.report(&Failure::from(&error)),
        Err(_) => db.report(&Failure::panic()),
    }
}

/// `seam/drivers.c` calls this once `sqlite3_db_config` has set an option.
#[unsafe(no_mangle)]
unsafe extern "C" fn ariel_internal_configured(db: *mut sqlite3) {
    // SAFETY: the caller passes an open connection, or null.
    if let Some(connection) = unsafe { Db::new(db) }.lock() {
        connection.session.forget_rules();
    }
}

/// `seam/drivers.c` and `seam/changeset.c` call this in place of taking the connection's mutex.
#[unsafe(no_mangle)]
unsafe extern "C" fn ariel_internal_enter(db: *mut sqlite3) {
    // SAFETY: the application has passed them an open connection.
    unsafe { Db::new(db) }.enter();
}

/// They call this last, in place of releasing the mutex.
#[unsafe(no_mangle)]
unsafe extern "C" fn ariel_internal_leave(db: *mut sqlite3) {
    // SAFETY: `ariel_internal_enter` has kept the connection open.
    unsafe { Db::new(db).leave() };
}

/// `seam/changeset.c` calls this before it applies a changeset.
#[unsafe(no_mangle)]
unsafe extern "C" fn ariel_internal_begin_changeset(
    db: *mut sqlite3,
    has_begun: &mut c_int,
) -> c_int {
    // SAFETY: the caller passes an open connection, or null.
    let Some(connection) = unsafe { Db::new(db) }.lock() else { return ffi::SQLITE_OK };
    connection.catching(|_| match changeset::begin(&connection) {
        Ok(begun) => {
            *has_begun = begun.into();
            ffi::SQLITE_OK
        }
        Err(error) => connection.report(error),
    })
}

/// And this afterwards, if a transition has begun.
#[unsafe(no_mangle)]
unsafe extern "C" fn ariel_internal_end_changeset(db: *mut sqlite3, code: c_int) -> c_int {
    // SAFETY: the caller passes an open connection, or null.
    let Some(connection) = unsafe { Db::new(db) }.lock() else { return code };
    connection.catching(|_| changeset::end(&connection, code))
}

/// Has virtual tables finalise their statements, as SQLite does before it looks for any others.
fn start_closing(connection: &Locked) {
    // A callback is calling, perhaps the very trace that is about to be told.
    if connection.holders.get() > 1 {
        return;
    }
    connection.callbacks.trace_close();
    let _turn = connection.callbacks.take_turn(Turn::Inspection);
    if connection.statements.borrow().is_empty() {
        return;
    }
    // The last statement may be a virtual table's, which closing would finalise.
    if let Ok(_one_is_left) = connection.db.prepare("select null", 0) {
        // SAFETY: a statement is left, so this fails and the connection stays open.
        unsafe { ffi::sqlite3_close(connection.db.pointer()) };
    }
}

#[unsafe(export_name = "ariel_sqlite3_close")]
unsafe extern "C" fn sqlite3_close(db: *mut sqlite3) -> c_int {
    // SAFETY: the caller passes an open connection, or null.
    let Some(connection) = unsafe { Db::new(db) }.lock() else {
        // SAFETY: the caller's arguments go on unchanged, under the same contract.
        return unsafe { ffi::sqlite3_close(db) };
    };
    start_closing(&connection);
    if connection.is_unused() && !connection.db.has_blob_or_backup() {
        connection.closing.set(true);
        return ffi::SQLITE_OK;
    }
    let why = "unable to close due to unfinalized statements or unfinished backups";
    connection.db.report(&Failure::new(ffi::SQLITE_BUSY, why))
}

#[unsafe(export_name = "ariel_sqlite3_close_v2")]
unsafe extern "C" fn sqlite3_close_v2(db: *mut sqlite3) -> c_int {
    // SAFETY: the caller passes an open connection, or null.
    let Some(connection) = unsafe { Db::new(db) }.lock() else {
        // SAFETY: the caller's arguments go on unchanged, under the same contract.
        return unsafe { ffi::sqlite3_close_v2(db) };
    };
    start_closing(&connection);
    connection.closing.set(true);
    ffi::SQLITE_OK
}

#[unsafe(export_name = "ariel_sqlite3_interrupt")]
unsafe extern "C" fn sqlite3_interrupt(db: *mut sqlite3) {
    // SAFETY: the caller passes an open connection, or null.
    unsafe { Db::new(db) }.interrupt();
}

#[unsafe(export_name = "ariel_sqlite3_changes64")]
unsafe extern "C" fn sqlite3_changes64(db: *mut sqlite3) -> i64 {
    // SAFETY: the caller passes an open connection, or null.
    let connection = unsafe { Db::new(db) }.lock();
    // SAFETY: the caller's arguments go on unchanged, under the same contract.
    let counted = unsafe { ffi::sqlite3_changes64(db) };
    connection
        .map_or(counted, |ours| ours.session.engine.sqlite.shown_changes(counted as u64) as i64)
}

#[unsafe(export_name = "ariel_sqlite3_changes")]
unsafe extern "C" fn sqlite3_changes(db: *mut sqlite3) -> c_int {
    // SAFETY: the caller's arguments go on unchanged, under the same contract.
    unsafe { sqlite3_changes64(db) as c_int }
}

#[unsafe(export_name = "ariel_sqlite3_total_changes64")]
unsafe extern "C" fn sqlite3_total_changes64(db: *mut sqlite3) -> i64 {
    // SAFETY: the caller passes an open connection, or null.
    let connection = unsafe { Db::new(db) }.lock();
    // SAFETY: the caller's arguments go on unchanged, under the same contract.
    let counted = unsafe { ffi::sqlite3_total_changes64(db) };
    connection.map_or(counted, |ours| {
        ours.session.engine.sqlite.shown_total_changes(counted as u64) as i64
    })
}

#[unsafe(export_name = "ariel_sqlite3_total_changes")]
unsafe extern "C" fn sqlite3_total_changes(db: *mut sqlite3) -> c_int {
    // SAFETY: the caller's arguments go on unchanged, under the same contract.
    unsafe { sqlite3_total_changes64(db) as c_int }
}

/// Whether a schema's name means the main database, as no name does.
unsafe fn is_main(schema: *const c_char) -> bool {
    // SAFETY: the caller passes a string that ends in a NUL.
    schema.is_null() || unsafe { CStr::from_ptr(schema) }.to_bytes().eq_ignore_ascii_case(b"main")
}

#[unsafe(export_name = "ariel_sqlite3_blob_open")]
unsafe extern "C" fn sqlite3_blob_open(
    db: *mut sqlite3,
    schema: *const c_char,
    table: *const c_char,
    column: *const c_char,
    row: i64,
    writes: c_int,
    out: *mut *mut sqlite3_blob,
) -> c_int {
    // SAFETY: the caller passes an open connection, or null.
    let connection = unsafe { Db::new(db) }.lock();
    // SAFETY: the caller's arguments go on unchanged, under the same contract.
    let code = unsafe { ffi::sqlite3_blob_open(db, schema, table, column, row, writes, out) };
    let Some(connection) = connection else { return code };
    // SAFETY: the caller passes a C string, or null.
    if code != ffi::SQLITE_OK || writes == 0 || !unsafe { is_main(schema) } {
        return code;
    }
    // SAFETY: the blob opened, so this is a C string.
    let table = unsafe { CStr::from_ptr(table) }.to_string_lossy();
    let code = connection.catching(|connection| {
        let _session = connection.enter_session(Turn::Inspection);
        let admitted = connection.session.admit_blob_write(&table);
        admitted.map_or_else(|error| connection.report(error), |()| ffi::SQLITE_OK)
    });
    if code != ffi::SQLITE_OK {
        let failure = connection.db.last_failure();
        // SAFETY: the blob has just been opened, and the caller is left null in its place.
        unsafe { ffi::sqlite3_blob_close(out.replace(null_mut())) };
        connection.db.report(&failure);
    }
    code
}

fn admit_replacement(connection: &Locked, source: Option<&Connection>) -> c_int {
    connection.catching(|connection| {
        let admitted = connection.admit_replacement(source);
        admitted.map_or_else(|error| connection.report(error), |()| ffi::SQLITE_OK)
    })
}

#[unsafe(export_name = "ariel_sqlite3_backup_init")]
unsafe extern "C" fn sqlite3_backup_init(
    to: *mut sqlite3,
    to_schema: *const c_char,
    from: *mut sqlite3,
    from_schema: *const c_char,
) -> *mut sqlite3_backup {
    // In the order in which SQLite takes the two locks.
    // SAFETY: the caller passes an open connection, or null.
    let source = unsafe { Db::new(from) }.lock();
    // SAFETY: the caller passes an open connection, or null.
    let connection = unsafe { Db::new(to) }.lock();
    // SAFETY: the caller's arguments go on unchanged, under the same contract.
    let backup = unsafe { ffi::sqlite3_backup_init(to, to_schema, from, from_schema) };
    let Some(connection) = connection else { return backup };
    // SAFETY: the caller passes a C string, or null.
    if backup.is_null() || !unsafe { is_main(to_schema) } {
        return backup;
    }
    // SAFETY: the caller passes a C string, or null.
    let source = if unsafe { is_main(from_schema) } { source.as_deref() } else { None };
    if admit_replacement(&connection, source) == ffi::SQLITE_OK {
        connection.forget_file();
        return backup;
    }
    let failure = connection.db.last_failure();
    // SAFETY: the backup has just been made, and the caller never sees it.
    unsafe { ffi::sqlite3_backup_finish(backup) };
    connection.db.report(&failure);
    null_mut()
}

#[unsafe(export_name = "ariel_sqlite3_backup_finish")]
unsafe extern "C" fn sqlite3_backup_finish(backup: *mut sqlite3_backup) -> c_int {
    if !backup.is_null()
        && let Some(connection) =
            // SAFETY: the backup is unfinished, so its destination is open.
            unsafe { Db::new(ariel_internal_backup_destination(backup)) }.lock()
    {
        connection.forget_file();
    }
    // SAFETY: the caller's arguments go on unchanged, under the same contract.
    unsafe { ffi::sqlite3_backup_finish(backup) }
}

#[unsafe(export_name = "ariel_sqlite3_deserialize")]
unsafe extern "C" fn sqlite3_deserialize(
    db: *mut sqlite3,
    schema: *const c_char,
    image: *mut u8,
    length: i64,
    capacity: i64,
    flags: c_uint,
) -> c_int {
    let deserialize =
        // SAFETY: the caller's arguments go on unchanged, under the same contract.
        || unsafe { ffi::sqlite3_deserialize(db, schema, image, length, capacity, flags) };
    // SAFETY: the caller passes an open connection, or null.
    let Some(connection) = unsafe { Db::new(db) }.lock() else { return deserialize() };
    // SAFETY: the caller passes a C string, or null.
    if !unsafe { is_main(schema) } {
        connection.session.forget_rules();
        return deserialize();
    }
    let code = admit_replacement(&connection, None);
    if code == ffi::SQLITE_OK {
        connection.forget_file();
        return deserialize();
    }
    if flags & ffi::SQLITE_DESERIALIZE_FREEONCLOSE != 0 {
        // SAFETY: by this flag the caller has given the image up, even on failure.
        unsafe { ffi::sqlite3_free(image.cast()) };
    }
    code
}
