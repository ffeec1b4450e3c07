//! `ariel_live_*`.

use std::ffi::{CString, c_char, c_int, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::{null, null_mut};
use std::sync::{Arc, Mutex, PoisonError};

use ariel::drivers::Handle;
use ariel::rusqlite::ffi::{self, sqlite3_stmt};
use ariel::{Live, LiveChange};

use crate::views::{Change, Record, Storage};
use crate::{Data, Destroy};

type Callback = unsafe extern "C" fn(*mut c_void, *const Change, *const c_char);
type Visitor = unsafe extern "C" fn(*mut c_void, *const Record);

/// `ariel_live`.
struct OpenLive {
    live: Live,
    data: SharedData,
}

/// Emptied by closing. A call that is under way keeps the data until it returns.
type SharedData = Arc<Mutex<Option<Arc<Data>>>>;

fn tell(callback: Callback, data: &SharedData, outcome: &ariel::Result<LiveChange>) {
    let Some(data) = data.lock().unwrap_or_else(PoisonError::into_inner).clone() else { return };
    let mut storage = Storage::default();
    match outcome {
        // SAFETY: the application's function gets its own data, and views that outlast the call.
        Ok(change) => unsafe { callback(data.get(), &storage.change(change), null()) },
        // SAFETY: likewise.
        Err(error) => unsafe { callback(data.get(), null(), storage.text(error.message())) },
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn ariel_live_open(
    query: *mut sqlite3_stmt,
    callback: Option<Callback>,
    pointer: *mut c_void,
    destroy: Option<Destroy>,
    opened: *mut *mut OpenLive,
) -> c_int {
    let data: SharedData = Arc::new(Mutex::new(Some(Arc::new(Data { pointer, destroy }))));
    // SAFETY: the caller passes a place that can be written, or null.
    let Some(opened) = (unsafe { opened.as_mut() }) else { return ffi::SQLITE_MISUSE };
    *opened = null_mut();
    // SAFETY: the caller passes a statement of an open connection, or null.
    let Some(handle) = (unsafe { Handle::from_raw(ffi::sqlite3_db_handle(query)) }) else {
        return ffi::SQLITE_MISUSE;
    };
    let shared = Arc::clone(&data);
    let hear =
        move |outcome| callback.into_iter().for_each(|callback| tell(callback, &shared, &outcome));
    // SAFETY: the statement is that connection's.
    match catch_unwind(AssertUnwindSafe(|| unsafe { handle.live(query, hear) })) {
        Ok(Ok(live)) => {
            *opened = Box::into_raw(Box::new(OpenLive { live, data }));
            ffi::SQLITE_OK
        }
        Ok(Err(error)) => handle.report(error),
        Err(_) => ffi::SQLITE_INTERNAL,
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn ariel_live_rows(
    live: *const OpenLive,
    visitor: Option<Visitor>,
    data: *mut c_void,
) -> c_int {
    // SAFETY: the caller passes a live query that it has not closed, or null.
    let Some((rows, visitor)) =
        (unsafe { live.as_ref() }).map(|open| open.live.rows()).zip(visitor)
    else {
        return ffi::SQLITE_MISUSE;
    };
    for row in rows.iter() {
        let mut storage = Storage::default();
        // SAFETY: the application's function gets its own data, and a view that outlasts the call.
        unsafe { visitor(data, &storage.row(rows.column_names(), &row)) };
    }
    ffi::SQLITE_OK
}

#[unsafe(no_mangle)]
unsafe extern "C" fn ariel_live_explain(live: *const OpenLive) -> *mut c_char {
    // SAFETY: the caller passes a live query that it has not closed, or null.
    let text = unsafe { live.as_ref() }.and_then(|open| CString::new(open.live.explain()).ok());
    // SAFETY: the format takes one C string.
    text.map_or(null_mut(), |text| unsafe { ffi::sqlite3_mprintf(c"%s".as_ptr(), text.as_ptr()) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn ariel_live_close(live: *mut OpenLive) {
    if !live.is_null() {
        // SAFETY: `ariel_live_open` boxed it, and the caller closes it once.
        let OpenLive { live, data } = *unsafe { Box::from_raw(live) };
        drop(live);
        let last = data.lock().unwrap_or_else(PoisonError::into_inner).take();
        drop(last);
    }
}
