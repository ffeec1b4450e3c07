//! The functions of `ariel.h` that deploy rules and report their cost.

use std::ffi::{c_char, c_int, c_void};
use std::time::Duration;

use ariel::rusqlite::ffi::{self, sqlite3};
use ariel::{Database, SyncMode};

use crate::views::Storage;
use crate::{Data, Destroy, text, with};

type ChangeVisitor = unsafe extern "C" fn(*mut c_void, *const c_char, *const c_char);
type RuleVisitor = unsafe extern "C" fn(*mut c_void, *const Rule);
type SlowLog = unsafe extern "C" fn(*mut c_void, *const c_char, *const c_char, *const Cost);

const SYNC_DRY_RUN: c_int = 1;

#[repr(C)]
struct Cost {
    seconds: f64,
    rows_read: u64,
    rows_written: u64,
}

#[repr(C)]
struct Rule {
    name: *const c_char,
    ruleset: *const c_char,
    state: *const c_char,
    text: *const c_char,
    priority: f64,
    firings: u64,
    matches: u64,
    cost: Cost,
}

#[unsafe(no_mangle)]
unsafe extern "C" fn ariel_sync_rules(
    db: *mut sqlite3,
    script: *const c_char,
    flags: c_int,
    visitor: Option<ChangeVisitor>,
    data: *mut c_void,
) -> c_int {
    // SAFETY: the caller passes a C string, or null.
    let Some(script) = (unsafe { text(script) }) else { return ffi::SQLITE_MISUSE };
    let mode = match flags {
        0 => SyncMode::Apply,
        SYNC_DRY_RUN => SyncMode::DryRun,
        _ => return ffi::SQLITE_MISUSE,
    };
    let sync = |database: &Database| {
        let changes = database.sync_rules(&script, mode)?;
        let Some(visitor) = visitor else { return Ok(()) };
        for change in changes {
            let mut storage = Storage::default();
            let (kind, rule) = (storage.text(change.kind.to_string()), storage.text(change.rule));
            // SAFETY: the application's function gets its own data, and texts that outlast the call.
            unsafe { visitor(data, kind, rule) };
        }
        Ok(())
    };
    // SAFETY: the caller passes an open connection, or null.
    unsafe { with(db, sync) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn ariel_rules(
    db: *mut sqlite3,
    visitor: Option<RuleVisitor>,
    data: *mut c_void,
) -> c_int {
    let Some(visitor) = visitor else { return ffi::SQLITE_MISUSE };
    let list = |database: &Database| {
        for info in database.rules()? {
            let mut storage = Storage::default();
            let rule = Rule {
                name: storage.text(info.name),
                ruleset: storage.text(info.ruleset),
                state: storage.text(info.state.to_string()),
                text: storage.text(info.text),
                priority: info.priority,
                firings: info.firings,
                matches: info.matches,
                cost: Cost {
                    seconds: info.time.as_secs_f64(),
                    rows_read: info.rows_read,
                    rows_written: info.rows_written,
                },
            };
            // SAFETY: the application's function gets its own data, and views that outlast the call.
            unsafe { visitor(data, &raw const rule) };
        }
        Ok(())
    };
    // SAFETY: the caller passes an open connection, or null.
    unsafe { with(db, list) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn ariel_log_slow_rules(
    db: *mut sqlite3,
    seconds: f64,
    log: Option<SlowLog>,
    pointer: *mut c_void,
    destroy: Option<Destroy>,
) -> c_int {
    let data = Data { pointer, destroy };
    let Ok(threshold) = Duration::try_from_secs_f64(seconds) else { return ffi::SQLITE_MISUSE };
    let register = |database: &Database| {
        let Some(log) = log else {
            database.clear_slow_rule_log();
            return Ok(());
        };
        database.log_slow_rules(threshold, move |slow| {
            let mut storage = Storage::default();
            let (rule, stage) = (storage.text(&slow.rule), storage.text(slow.stage.to_string()));
            let cost = Cost {
                seconds: slow.time.as_secs_f64(),
                rows_read: slow.rows_read,
                rows_written: slow.rows_written,
            };
            // SAFETY: the application's function gets its own data, and views that outlast the call.
            unsafe { log(data.get(), rule, stage, &raw const cost) };
        });
        Ok(())
    };
    // SAFETY: the caller passes an open connection, or null.
    unsafe { with(db, register) }
}
