//! The change feed: tells live queries which rows each commit has changed, whoever made it.
//!
//! A commit is carried as the *before-images* of its rows. The follower keeps the earliest image of
//! each row, and reads what the row is now from the file. So nothing has to be taken back when a
//! statement fails or a savepoint is rolled back.
//!
//! ```text
//! pre-update hook ─▶ recorder ─▶ images ─────────────────────────▶ pending ─▶ live queries
//!                                   └─▶ log beside the file ─▶ others' pending
//! ```
//!
//! What always holds:
//!
//! - The feed never refuses, fails or changes a write.
//! - Each commit leads from one [`Stamp`] of the file to the next, and SQLite moves the stamp for
//!   every writer. Where the recorded commits do not lead to the file's stamp, there is a gap.
//! - What is recorded, logged and pending is bounded. Past the bound there is a gap.

mod images;
mod log;
mod log_file;
mod recorder;
mod wanted;

use std::cell::{Cell, RefCell};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

pub use images::{Changes, Image, Images, TableChanges};
pub use log_file::Membership;
pub use wanted::TableKey;

use self::log::{Log, Published};
use self::recorder::Recorder;
use self::wanted::Wanted;
use crate::sqlite::{RowChange, Sqlite, Stamp};

/// A writer looks for other processes' live queries at most this often, as that takes a system call.
const LOOKING_PERIOD: Duration = Duration::from_millis(1);

/// How many times a connection of this process has joined a log. Its writers notice that at once.
static JOININGS: AtomicU64 = AtomicU64::new(0);

/// One state of the main database.
#[derive(Clone, Copy)]
struct Position {
    /// As this connection counts commits.
    data_version: u32,
    /// As all do, if SQLite tells.
    stamp: Option<Stamp>,
}

#[derive(Clone, Copy)]
struct Look {
    at: Instant,
    joinings: u64,
}

struct Recording {
    recorder: Recorder,
    start: Position,
    /// Whether it goes in the log.
    is_for_others: bool,
    published: Option<Published>,
}

/// This connection's side as a reader.
#[derive(Default)]
struct Follower {
    wanted: Wanted,
    /// Where `pending` leads. `None` until the file has been read outside a transaction.
    position: Option<Position>,
    /// Where in the log the commits after that begin, at the earliest.
    offset: Option<u64>,
    pending: Images,
    has_joined: bool,
}

#[derive(Default)]
pub struct ChangeFeed {
    /// Whether this transaction has decided whether to record.
    has_decided: Cell<bool>,
    is_recording: Cell<bool>,
    is_following: Cell<bool>,
    /// Of any of the connection's databases.
    commits: Cell<u64>,
    last_look: Cell<Option<Look>>,
    /// Whether the log has been found to have no other follower, since the last look.
    was_alone: Cell<bool>,
    recording: RefCell<Option<Recording>>,
    follower: RefCell<Option<Box<Follower>>>,
    /// Open while some connection follows it.
    log: RefCell<Option<Box<Log>>>,
}

impl Position {
    fn of(sqlite: &Sqlite) -> Self {
        Self { data_version: sqlite.data_version(), stamp: sqlite.stamp() }
    }
}

// The writer's side.
impl ChangeFeed {
    #[inline]
    pub fn is_recording(&self) -> bool {
        self.is_recording.get()
    }

    /// Whether a write must [begin](Self::begin) first, though the file is the connection's alone.
    #[inline]
    pub fn awaits_transaction(&self) -> bool {
        self.is_following.get() && !self.has_decided.get()
    }

    /// Whether a write may go unrecorded, with no transaction of the session's around it.
    #[cfg(feature = "drivers")]
    #[inline]
    pub fn is_unheard(&self, sqlite: &Sqlite, is_shared: bool) -> bool {
        if self.has_decided.get() {
            return !self.is_recording.get();
        }
        let is_unheard = !(self.is_following.get() || (is_shared && self.finds_log(sqlite)));
        self.has_decided.set(is_unheard && !sqlite.is_autocommit());
        is_unheard
    }

    /// Whether no one followed the file at the last look.
    #[cfg(feature = "drivers")]
    #[inline]
    pub fn seems_unheard(&self) -> bool {
        !self.is_following.get() && self.log.borrow().is_none()
    }

    /// Records the transaction if anyone follows the file. No one else may be able to write.
    #[inline]
    pub fn begin(&self, sqlite: &Sqlite, is_shared: bool) {
        if !self.has_decided.replace(true)
            && ((is_shared && self.finds_log(sqlite)) || self.is_following.get())
        {
            self.start_recording(sqlite);
        }
    }

    /// Whether the file has a log that someone follows.
    fn finds_log(&self, sqlite: &Sqlite) -> bool {
        let now = Look { at: Instant::now(), joinings: JOININGS.load(Ordering::Relaxed) };
        let is_recent =
            |last: Look| last.joinings == now.joinings && now.at - last.at < LOOKING_PERIOD;
        let mut log = self.log.borrow_mut();
        if !self.last_look.get().is_some_and(is_recent) {
            self.last_look.set(Some(now));
            self.was_alone.set(false);
            log.take_if(|log| !log.is_followed());
            if log.is_none() {
                *log = Log::open(sqlite).filter(Log::is_followed).map(Box::new);
            }
        }
        log.is_some()
    }

    #[cold]
    fn start_recording(&self, sqlite: &Sqlite) {
        if sqlite.has_written() {
            return;
        }
        self.catch_up(sqlite);
        let follower = self.follower.borrow();
        let has_joined = follower.as_ref().is_some_and(|follower| follower.has_joined);
        let demand = match has_joined && self.was_alone.get() {
            true => None,
            false => self.log.borrow().as_deref().and_then(Log::demand),
        };
        let is_alone = has_joined && demand.as_ref().is_none_or(|it| !it.has_had_several);
        self.was_alone.set(is_alone);
        let mut wanted = demand.map(|demand| demand.wanted).unwrap_or_default();
        if let Some(follower) = &*follower {
            wanted.include(&follower.wanted);
        }
        let start = Position::of(sqlite);
        self.recording.replace(Some(Recording {
            recorder: Recorder::new(wanted),
            start,
            is_for_others: !is_alone,
            published: None,
        }));
        self.is_recording.set(true);
    }

    /// From the pre-update hook.
    #[inline]
    pub fn observe(&self, table: &[u8], change: &RowChange) {
        if self.is_recording.get()
            && let Some(recording) = &mut *self.recording.borrow_mut()
        {
            recording.recorder.record(table, change);
        }
    }

    /// Says that the transaction changes what names mean, so that its images cannot be trusted.
    pub fn spoil(&self) {
        if let Some(recording) = &mut *self.recording.borrow_mut() {
            recording.recorder.images.lose_all();
        }
    }

    /// From the commit hook, which SQLite calls once virtual tables have written all they hold.
    #[inline]
    pub fn publish(&self) {
        self.commits.update(|commits| commits + 1);
        if self.is_recording.get()
            && let Some(recording) = &mut *self.recording.borrow_mut()
            && recording.is_for_others
            && let (Some(log), Some(before)) = (&*self.log.borrow(), recording.start.stamp)
        {
            recording.published = log.append(before, &recording.recorder.images);
        }
    }

    /// Says that the transaction has committed. Gives whether this connection follows what it did.
    #[inline]
    pub fn committed(&self, sqlite: &Sqlite) -> bool {
        self.is_recording.get() && self.confirm(sqlite)
    }

    fn confirm(&self, sqlite: &Sqlite) -> bool {
        let Some(Recording { recorder, start, published, .. }) = self.recording.take() else {
            return false;
        };
        // A WAL hook may have read a later state of the file already.
        let end = Some(Position::of(sqlite))
            .filter(|end| end.data_version.wrapping_sub(start.data_version) <= 1);
        if let (Some(log), Some(published)) = (&*self.log.borrow(), published)
            && let Some(after) = end.and_then(|end| end.stamp)
        {
            log.confirm(published, after);
        }
        let Some(follower) = &mut *self.follower.borrow_mut() else { return false };
        if end.is_some()
            && follower.position.is_some_and(|own| own.data_version == start.data_version)
        {
            follower.pending.append(recorder.images.bytes());
            follower.position = end;
            follower.offset = published.map(|published| published.end).or(follower.offset);
        }
        true
    }

    #[inline]
    pub fn end_transaction(&self) {
        self.has_decided.set(false);
        if self.is_recording.replace(false) {
            self.recording.take();
        }
    }
}

// The follower's side.
impl ChangeFeed {
    /// Has this connection's commits recorded for it.
    pub fn follow(&self) {
        self.follower.borrow_mut().get_or_insert_default();
        self.is_following.set(true);
    }

    pub fn stop_following(&self) {
        self.follower.take();
        self.is_following.set(false);
        self.last_look.take();
    }

    /// Has other connections record theirs too, for as long as what it gives lives. `None` if the
    /// file can have no log.
    pub fn join(&self, sqlite: &Sqlite) -> Option<Membership> {
        let membership = Membership::new(sqlite)?;
        JOININGS.fetch_add(1, Ordering::Relaxed);
        let log = Log::join(sqlite)?;
        if let Some(follower) = &mut *self.follower.borrow_mut() {
            follower.wanted.slots().for_each(|slot| log.want(slot));
            follower.offset = log.latest();
            follower.has_joined = true;
        }
        // An offset in the former log means nothing in this one.
        if let Some(recording) = &mut *self.recording.borrow_mut() {
            recording.published = None;
        }
        self.log.replace(Some(Box::new(log)));
        Some(membership)
    }

    /// Asks for the before-images of a table's rows, with the values of some columns.
    pub fn want(&self, table: TableKey, columns: impl Iterator<Item = usize>) {
        let Some(follower) = &mut *self.follower.borrow_mut() else { return };
        for slot in columns.map(|column| table.slot_of(column)).chain([table.slot()]) {
            if follower.wanted.add(slot)
                && let Some(log) = &*self.log.borrow()
            {
                log.want(slot);
            }
        }
    }

    /// Adds others' commits to those pending. A lock must be held, and nothing written yet.
    pub fn catch_up(&self, sqlite: &Sqlite) {
        let Some(follower) = &mut *self.follower.borrow_mut() else { return };
        let now = Position::of(sqlite);
        let Some(former) = follower.position.replace(now) else { return };
        if former.data_version == now.data_version
            || (now.stamp.is_some() && former.stamp == now.stamp)
        {
            return;
        }
        let log = self.log.borrow();
        let mut read = || {
            let stretch = former.stamp?..now.stamp?;
            log.as_ref()?.read(follower.offset?, stretch, &mut follower.pending)
        };
        follower.offset = read().or_else(|| {
            follower.pending.lose_all();
            log.as_ref()?.ask_for_all();
            log.as_ref()?.latest()
        });
    }

    /// Whether nothing is pending, nor has been committed since, as far as SQLite has seen.
    pub fn is_current(&self, sqlite: &Sqlite) -> bool {
        self.follower.borrow().as_ref().is_some_and(|follower| {
            follower.pending.is_empty()
                && follower.position.is_some_and(|own| own.data_version == sqlite.data_version())
        })
    }

    pub fn take_pending(&self) -> Images {
        let mut follower = self.follower.borrow_mut();
        follower.as_mut().map(|follower| std::mem::take(&mut follower.pending)).unwrap_or_default()
    }

    /// Makes a gap.
    pub fn lose_track(&self) {
        if let Some(follower) = &mut *self.follower.borrow_mut() {
            follower.pending.lose_all();
        }
    }

    /// A count that moves with each of this connection's commits, to any of its databases.
    pub fn commits(&self) -> u64 {
        self.commits.get()
    }
}
