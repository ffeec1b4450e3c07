//! Ctrl-C: stops the statement in SQLite, and the shell's own long loops.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError};

use ariel::{Database, InterruptHandle};

use crate::error::{Result, ShellError};

static REQUESTED: AtomicBool = AtomicBool::new(false);
static TARGET: Mutex<Option<InterruptHandle>> = Mutex::new(None);

/// From now on Ctrl-C interrupts work instead of ending the process.
pub fn catch() -> Result<(), ctrlc::Error> {
    ctrlc::set_handler(|| {
        REQUESTED.store(true, Ordering::Relaxed);
        if let Some(target) = &*TARGET.lock().unwrap_or_else(PoisonError::into_inner) {
            target.interrupt();
        }
    })
}

/// Makes `database` the one that Ctrl-C interrupts.
pub fn aim_at(database: &Database) {
    *TARGET.lock().unwrap_or_else(PoisonError::into_inner) = Some(database.get_interrupt_handle());
}

/// Fails if Ctrl-C was pressed since the last [`clear`].
pub fn check() -> Result<()> {
    if REQUESTED.load(Ordering::Relaxed) { Err(ShellError::Interrupted) } else { Ok(()) }
}

pub fn clear() {
    REQUESTED.store(false, Ordering::Relaxed);
}
