//! `ariel_wait` and `ariel_consume`.

use std::ffi::{c_char, c_int, c_void};
use std::ptr::null;
use std::time::Duration;

use ariel::rusqlite::ffi::{self, sqlite3};
use ariel::{Database, Delivery, Handling};

use crate::views::Storage;
use crate::{text, with};

type Text = *const c_char;
type Handler = unsafe extern "C" fn(*mut c_void, i64, Text, Text, Text, c_int) -> c_int;

fn duration(milliseconds: i64) -> Duration {
    milliseconds.try_into().map_or(Duration::MAX, Duration::from_millis)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn ariel_wait(db: *mut sqlite3, milliseconds: i64, woke: *mut c_int) -> c_int {
    // SAFETY: the caller passes a place that can be written, or null.
    let Some(woke) = (unsafe { woke.as_mut() }) else { return ffi::SQLITE_MISUSE };
    let wait =
        |database: &Database| database.wait(duration(milliseconds)).map(|it| *woke = it.into());
    // SAFETY: the caller passes an open connection, or null.
    unsafe { with(db, wait) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn ariel_consume(
    db: *mut sqlite3,
    subscription: Text,
    idle: i64,
    handler: Option<Handler>,
    data: *mut c_void,
) -> c_int {
    // SAFETY: the caller passes a C string, or null.
    let Some((subscription, handler)) = (unsafe { text(subscription) }).zip(handler) else {
        return ffi::SQLITE_MISUSE;
    };
    loop {
        let mut next = None;
        let receive = |database: &Database| {
            database.next_delivery(&subscription, duration(idle)).map(|delivery| next = delivery)
        };
        // SAFETY: the caller passes an open connection, or null, and the handler does not close it.
        let code = unsafe { with(db, receive) };
        let Some(delivery) = next else { return code };
        let Delivery { id, name, rule, payload, attempt, .. } = &delivery;
        let mut storage = Storage::default();
        let rule = rule.as_ref().map_or(null(), |rule| storage.text(rule));
        let [name, payload] = [name, payload].map(|text| storage.text(text));
        // SAFETY: the application's function gets its own data, and texts that outlast the call.
        let has_failed = unsafe { handler(data, *id, name, rule, payload, *attempt as c_int) } != 0;
        let handling = if has_failed { Handling::Failed } else { Handling::Done };
        // SAFETY: as for the receiving.
        let code = unsafe { with(db, |database| database.settle(&delivery, handling).map(drop)) };
        if code != ffi::SQLITE_OK {
            return code;
        }
    }
}
