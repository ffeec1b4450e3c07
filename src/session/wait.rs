//! Sleeps until there may be something to do.

use std::cell::Cell;
use std::time::{Duration, Instant};

use super::Session;
use super::txn::Intent;
use crate::error::{Error, Result};
use crate::syntax::ast::Micros;

/// SQLite cannot wake a process when another commits, so the file is looked at this often.
const POLL: Duration = Duration::from_millis(5);

/// What the last wait has reported.
#[derive(Default)]
pub struct Reported {
    data_version: Cell<Option<i64>>,
    /// Leases that ended up to this time are no news.
    clock: Cell<Option<Micros>>,
}

impl Session {
    /// See [`Database::wait`](crate::Database::wait).
    pub fn wait(&self, timeout: Duration) -> Result<bool> {
        self.state.require_idle()?;
        if !self.sqlite().is_autocommit() {
            return Err(Error::refused(
                "a transaction sees no other's commit, so end it before waiting",
            ));
        }
        let (start, reported) = (Instant::now(), &self.reported);
        let due = self.next_deadline()?.filter(|_| self.can_write());
        let due = due.into_iter().chain(self.next_lease_end()?).min().unwrap_or(Duration::MAX);
        loop {
            let version = self.sqlite().value("pragma main.data_version", &[])?.as_integer();
            let waited = start.elapsed();
            if reported.data_version.replace(version) != version || waited >= due {
                break;
            } else if waited >= timeout {
                return Ok(false);
            }
            self.engine.cx.check_interrupt()?;
            std::thread::sleep(POLL.min(due.min(timeout) - waited));
        }
        let glance = self.begin(Intent::Glance)?;
        reported.clock.set(Some(self.engine.cx.clock.now().micros()));
        let is_behind = self.has_work_due()?;
        drop(glance);
        if is_behind {
            self.begin(Intent::Write)?.commit()?;
        }
        Ok(true)
    }

    fn can_write(&self) -> bool {
        self.sqlite().is_read_only().is_ok_and(|is_read_only| !is_read_only)
    }

    /// Whether a write would first meet a deadline, or run rules on other programs' changes. A lock
    /// must be held.
    pub(super) fn has_work_due(&self) -> Result<bool> {
        let now = self.engine.cx.clock.now();
        let is_due = self.file.has_logged_changes()
            || self.is_retry_due()
            || (self.time.is_running() && self.next_work()?.is_some_and(|next| next < now));
        Ok(is_due && self.can_write())
    }

    /// How long until a lease or a delay ends that no wait has reported.
    fn next_lease_end(&self) -> Result<Option<Duration>> {
        let _glance = self.begin(Intent::Glance)?;
        let (Some(store), Some(reported)) = (self.subscriptions(), self.reported.clock.get())
        else {
            return Ok(None);
        };
        let clock = &self.engine.cx.clock;
        let left = store.next_due(reported)?.map(|due| due.saturating_sub(clock.now().micros()));
        let left = left.filter(|left| *left <= 0 || !clock.manual.get());
        Ok(left.map(|left| Duration::from_micros(left.max(0).unsigned_abs())))
    }
}
