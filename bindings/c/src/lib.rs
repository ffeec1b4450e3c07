//! The functions of `ariel.h`. SQLite's own come with the `ariel` crate.
//!
//! Each has the contract that the header gives it, and the caller's keeping to that is what makes
//! every `unsafe` block here sound.

mod live;
mod rules;
mod views;
mod worker;

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::{null, null_mut};

use ariel::drivers::Handle;
use ariel::rusqlite::ffi::{self, sqlite3};
use ariel::{Database, ListenerId, Notice};
use views::{Abort, Record, Storage};

type Destroy = unsafe extern "C" fn(*mut c_void);
type Procedure = unsafe extern "C" fn(*mut c_void, *const c_char, *const Record) -> *const c_char;
type Listener = unsafe extern "C" fn(*mut c_void, *const c_char, *const Record, *const c_char);

/// What the application passed for its callback.
struct Data {
    pointer: *mut c_void,
    destroy: Option<Destroy>,
}

// SAFETY: as with SQLite's own callbacks, it is used by whichever thread uses the connection.
unsafe impl Send for Data {}
// SAFETY: sharing it only copies the pointer.
unsafe impl Sync for Data {}

impl Data {
    fn get(&self) -> *mut c_void {
        self.pointer
    }
}

impl Drop for Data {
    fn drop(&mut self) {
        if let Some(destroy) = self.destroy {
            // SAFETY: the application gave this destructor for this pointer, and it runs once.
            unsafe { destroy(self.pointer) };
        }
    }
}

/// Runs `work`, and gives its result code.
unsafe fn with(db: *mut sqlite3, work: impl FnOnce(&Database) -> ariel::Result<()>) -> c_int {
    // SAFETY: the caller passes an open connection, or null.
    let Some(handle) = (unsafe { Handle::from_raw(db) }) else { return ffi::SQLITE_MISUSE };
    // A callback may close the connection, which then lasts only until `Handle::with` returns.
    let run = |database: &Database| {
        work(database).map_or_else(|error| handle.report(error), |()| ffi::SQLITE_OK)
    };
    catch_unwind(AssertUnwindSafe(|| handle.with(run))).unwrap_or(ffi::SQLITE_INTERNAL)
}

unsafe fn text(text: *const c_char) -> Option<String> {
    // SAFETY: the caller passes a C string, or null.
    (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) }.to_string_lossy().into_owned())
}

#[unsafe(no_mangle)]
unsafe extern "C" fn ariel_create_procedure(
    db: *mut sqlite3,
    name: *const c_char,
    procedure: Option<Procedure>,
    pointer: *mut c_void,
    destroy: Option<Destroy>,
) -> c_int {
    let data = Data { pointer, destroy };
    // SAFETY: the caller passes a C string, or null.
    let Some(name) = (unsafe { text(name) }) else { return ffi::SQLITE_MISUSE };
    let Some(procedure) = procedure else { return ffi::SQLITE_MISUSE };
    let register = |database: &Database| {
        database.create_procedure(&name.clone(), move |call| {
            let mut storage = Storage::default();
            let arguments = storage.arguments(&name, call.arguments());
            let rule = storage.text(call.rule());
            // SAFETY: the application's function gets its own data, and views that outlast the call.
            // It gives null or a C string.
            let failure = unsafe { text(procedure(data.get(), rule, &raw const arguments)) };
            failure.map_or(Ok(()), |message| Err(message.into()))
        });
        Ok(())
    };
    // SAFETY: the caller passes an open connection, or null.
    unsafe { with(db, register) }
}

fn tell(listener: Listener, data: &Data, notice: &Notice) {
    let mut storage = Storage::default();
    match notice {
        Notice::Notification(notification) => {
            let record = storage.record(&notification.record);
            let rule = storage.text(&notification.rule);
            // SAFETY: the application's function gets its own data, and views that outlast the call.
            unsafe { listener(data.get(), rule, &raw const record, null()) };
        }
        Notice::TimeFailure(error) | Notice::Violation(error) | Notice::CatchUpFailure(error) => {
            let rule = storage.text(error.rule().unwrap_or_default());
            // SAFETY: the application's function gets its own data, and views that outlast the call.
            unsafe { listener(data.get(), rule, null(), storage.text(error.message())) };
        }
        _ => {}
    }
}

unsafe extern "C" fn free_listener_id(id: *mut c_void) {
    // SAFETY: `ariel_set_listener` boxed it, and SQLite frees it once.
    drop(unsafe { Box::from_raw(id.cast::<ListenerId>()) });
}

#[unsafe(no_mangle)]
unsafe extern "C" fn ariel_set_listener(
    db: *mut sqlite3,
    name: *const c_char,
    listener: Option<Listener>,
    pointer: *mut c_void,
    destroy: Option<Destroy>,
) -> c_int {
    let data = Data { pointer, destroy };
    // SAFETY: the caller passes a C string, or null.
    let Some(name) = (unsafe { text(name) }) else { return ffi::SQLITE_MISUSE };
    // The connection itself keeps each listener's id, under this key.
    let key = CString::new(format!("ariel.listener.{name}")).unwrap_or_default();
    let register = |database: &Database| {
        // SAFETY: `with` has the connection open and locked, and SQLite copies the key.
        let earlier = unsafe { ffi::sqlite3_get_clientdata(db, key.as_ptr()) };
        // SAFETY: only a boxed id is ever stored under this key.
        let earlier = unsafe { earlier.cast::<ListenerId>().as_ref() }.copied();
        let id = listener.map_or(null_mut(), |listener| {
            Box::into_raw(Box::new(database.listen(move |notice| tell(listener, &data, notice))))
        });
        // SAFETY: `with` has the connection open and locked, and SQLite copies the key.
        unsafe { ffi::sqlite3_set_clientdata(db, key.as_ptr(), id.cast(), Some(free_listener_id)) };
        // Last, since its destructor may set this listener again.
        if let Some(earlier) = earlier {
            database.unlisten(earlier);
        }
        Ok(())
    };
    // SAFETY: the caller passes an open connection, or null.
    unsafe { with(db, register) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn ariel_next_deadline(db: *mut sqlite3, milliseconds: *mut i64) -> c_int {
    // SAFETY: the caller passes a place that can be written, or null.
    let Some(milliseconds) = (unsafe { milliseconds.as_mut() }) else { return ffi::SQLITE_MISUSE };
    let ask = |database: &Database| {
        let wait = database.next_deadline()?;
        *milliseconds = wait.map_or(-1, |wait| wait.as_micros().div_ceil(1000) as i64);
        Ok(())
    };
    // SAFETY: the caller passes an open connection, or null.
    unsafe { with(db, ask) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn ariel_last_abort(db: *mut sqlite3) -> *mut Abort {
    // SAFETY: the caller passes an open connection, or null.
    let abort = unsafe { Handle::from_raw(db) }.and_then(Handle::last_abort);
    abort.map_or(null_mut(), |abort| Box::into_raw(Box::new(Abort::from(&abort))))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn ariel_free_abort(details: *mut Abort) {
    if !details.is_null() {
        // SAFETY: `ariel_last_abort` boxed it, and the caller frees it once.
        drop(unsafe { Box::from_raw(details) });
    }
}
