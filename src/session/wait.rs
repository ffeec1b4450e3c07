//! Sleeps until there may be something to do.

use std::cell::Cell;
use std::time::{Duration, Instant};

use rusqlite::ErrorCode;

use super::Session;
use super::txn::Intent;
use crate::error::{Error, Result};
use crate::live::LiveQueries;
use crate::sqlite::Sqlite;
use crate::syntax::ast::Micros;

/// SQLite cannot wake a process when another commits, so the file is looked at this often.
const POLL: Duration = Duration::from_millis(5);

/// What the last wait has reported.
#[derive(Default)]
pub struct Reported {
    data_version: Cell<Option<i64>>,
    /// Whether the connection is a worker, to which any commit may bring a notice.
    pub has_received: Cell<bool>,
    /// How many refreshes of live queries have had news.
    pub deliveries: Cell<u64>,
    /// Leases that ended up to this time are no news.
    clock: Cell<Option<Micros>>,
}

#[derive(PartialEq)]
enum Wakening {
    /// A rule's, or the end of a lease.
    Deadline,
    /// Something that may change what the connection reads.
    Change,
}

/// While this lives, SQLite waits for no lock. A busy handler of the application's own stays.
struct SuspendedTimeout<'a> {
    sqlite: &'a Sqlite,
    timeout: Duration,
}

impl<'a> SuspendedTimeout<'a> {
    fn new(sqlite: &'a Sqlite) -> Result<Self> {
        let timeout = sqlite.busy_timeout()?;
        if !timeout.is_zero() {
            sqlite.connection().busy_timeout(Duration::ZERO)?;
        }
        Ok(Self { sqlite, timeout })
    }
}

impl Drop for SuspendedTimeout<'_> {
    fn drop(&mut self) {
        if !self.timeout.is_zero() {
            drop(self.sqlite.connection().busy_timeout(self.timeout));
        }
    }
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
        loop {
            let (version, clock) = (reported.data_version.get(), reported.clock.get());
            match self.wait_unless_locked(start, timeout) {
                Err(error) if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy) => {
                    // What it had seen is still to be reported.
                    reported.data_version.set(version);
                    reported.clock.set(clock);
                }
                outcome => return outcome,
            }
            let left = timeout.saturating_sub(start.elapsed());
            if left.is_zero() {
                return Ok(false);
            }
            self.engine.cx.check_interrupt()?;
            std::thread::sleep(POLL.min(left));
        }
    }

    fn wait_unless_locked(&self, start: Instant, timeout: Duration) -> Result<bool> {
        let reported = &self.reported;
        let mut suspended = SuspendedTimeout::new(self.sqlite())?;
        if reported.data_version.get().is_none() && !reported.has_received.get() {
            // The first wait counts from the connection's last read.
            let last_read = self.sqlite().data_version();
            let version = self.data_version()?;
            reported
                .data_version
                .set(version.filter(|_| self.sqlite().data_version() == last_read));
        }
        loop {
            let wants_commits = reported.has_received.get() || self.open_live_queries().is_none();
            let deliveries = reported.deliveries.get();
            let Some(wakening) = self.sleep(start, timeout)? else { return Ok(false) };
            let has_met_deadlines = self.is_behind_time()?;
            if has_met_deadlines {
                // With the write lock in hand, the work is worth waiting for readers.
                let locked = self.begin(Intent::Lock)?;
                drop(suspended);
                locked.commit()?;
                self.begin(Intent::Write)?.commit()?;
                suspended = SuspendedTimeout::new(self.sqlite())?;
            }
            self.refresh_live()?;
            if wants_commits
                || has_met_deadlines
                || wakening == Wakening::Deadline
                || reported.deliveries.get() != deliveries
            {
                return Ok(true);
            } else if start.elapsed() >= timeout {
                return Ok(false);
            }
        }
    }

    /// A number that moves with other connections' commits.
    fn data_version(&self) -> Result<Option<i64>> {
        Ok(self.sqlite().value("pragma main.data_version", &[])?.as_integer())
    }

    /// `None` if `timeout` has passed since `start`, and nothing has happened.
    fn sleep(&self, start: Instant, timeout: Duration) -> Result<Option<Wakening>> {
        let due = self.next_rule_deadline()?.filter(|_| self.can_write());
        let due = due.into_iter().chain(self.next_lease_end()?).min();
        let [due, live_due] = [due, self.next_live_deadline()]
            .map(|due| start.elapsed().saturating_add(due.unwrap_or(Duration::MAX)));
        loop {
            let version = self.data_version()?;
            let has_commit = self.reported.data_version.replace(version) != version;
            let waited = start.elapsed();
            if waited >= due {
                return Ok(Some(Wakening::Deadline));
            } else if has_commit
                || waited >= live_due
                || self.open_live_queries().map_or(Ok(false), LiveQueries::has_attached_news)?
            {
                return Ok(Some(Wakening::Change));
            } else if waited >= timeout {
                return Ok(None);
            }
            self.engine.cx.check_interrupt()?;
            std::thread::sleep(POLL.min(due.min(live_due).min(timeout) - waited));
        }
    }

    fn is_behind_time(&self) -> Result<bool> {
        let _glance = self.begin(Intent::Glance)?;
        self.reported.clock.set(Some(self.engine.cx.clock.now().micros()));
        self.has_work_due()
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
