//! Meets the rules' deadlines while the prompt waits.

use std::io::{self, Write};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use ariel::rusqlite::ErrorCode;
use rustyline::ExternalPrinter;

use super::SharedShell;
use crate::connection::Access;
use crate::error::Result;
use crate::shell::{Message, Shell};
use crate::{report, terminal};

/// Another connection may set a deadline at any time, so the ticker looks this often.
const LONGEST_SLEEP: Duration = Duration::from_secs(1);
const SHORTEST_SLEEP: Duration = Duration::from_millis(5);

/// Ticks until `woken` is closed; a message on it says that the deadlines may have moved. What
/// the rules tell goes through `printer`, which keeps the line being edited intact.
pub fn run(shell: &SharedShell, woken: &Receiver<()>, mut printer: Option<impl ExternalPrinter>) {
    let mut last_failure = None;
    loop {
        let mut text = String::new();
        let mut guard = shell.lock();
        let sleep = match tick_if_due(&guard) {
            Ok(wait) => wait.unwrap_or(LONGEST_SLEEP).clamp(SHORTEST_SLEEP, LONGEST_SLEEP),
            Err(error) if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy) => {
                LONGEST_SLEEP
            }
            Err(error) => {
                let failure = format!("cannot keep up with the clock: {}", error.message());
                if last_failure.as_ref() != Some(&failure) {
                    text += &report::warning_text(&failure);
                    last_failure = Some(failure);
                }
                LONGEST_SLEEP
            }
        };
        for message in guard.take_messages() {
            text += &match message {
                Message::Line(line) => format!("{}\n", terminal::printable(&line)),
                Message::Warning(warning) => report::warning_text(&warning),
            };
        }
        // Printing may wait for the prompt, which may be waiting for the shell.
        drop(guard);
        let is_printed = match &mut printer {
            _ if text.is_empty() => true,
            Some(printer) => printer.print(text).is_ok(),
            None => io::stdout().write_all(text.as_bytes()).is_ok(),
        };
        if !is_printed || woken.recv_timeout(sleep) == Err(RecvTimeoutError::Disconnected) {
            return;
        }
    }
}

/// Gives the time until the next deadline. Never writes into a transaction of the user's.
fn tick_if_due(shell: &Shell) -> Result<Option<Duration>, ariel::Error> {
    let database = &shell.database;
    if shell.access == Access::ReadOnly || !database.is_autocommit() {
        return Ok(None);
    }
    match database.next_deadline()? {
        Some(Duration::ZERO) => database.tick().and_then(|()| database.next_deadline()),
        wait => Ok(wait),
    }
}
