//! The way from a driver's connection to what SQLite's API has no word for.
#![allow(unsafe_code)]

use std::ffi::c_int;
use std::marker::PhantomData;

use super::callbacks::Turn;
use super::handles::{Db, Locked, Stmt};
use crate::error::{Error, Result};
use crate::report::Abort;
use crate::session::OpenTransition;
use crate::sqlite::ffi;
use crate::{Database, Live, LiveChange};

/// Ariel's side of a connection that a driver has opened.
///
/// ```
/// use ariel::drivers::Handle;
///
/// ariel::drivers::enable();
/// let connection = rusqlite::Connection::open_in_memory()?;
/// let handle = Handle::of(&connection).unwrap();
/// let notices = handle.with(|db| db.subscribe());
/// connection.execute_batch(
///     "create table t(v);
///      define rule tell on append t then notify added (t.v);
///      insert into t values (7);",
/// )?;
/// assert_eq!(notices.try_iter().count(), 1);
/// # Ok::<(), rusqlite::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Handle<'connection> {
    db: Db,
    _connection: PhantomData<&'connection ()>,
}

impl<'connection> Handle<'connection> {
    /// `None` if the connection was opened before [`enable`](super::enable).
    pub fn of(connection: &'connection rusqlite::Connection) -> Option<Self> {
        // SAFETY: the connection is borrowed, and is not `Sync`.
        unsafe { Self::from_raw(connection.handle()) }
    }

    /// As [`Self::of`], for any driver that shows its `sqlite3*`.
    ///
    /// # Safety
    /// `db` must be null, or stay open for `'connection`. Unless it is in SQLite's serialized mode,
    /// no other thread may use it meanwhile.
    pub unsafe fn from_raw(db: *mut ffi::sqlite3) -> Option<Self> {
        // SAFETY: the caller vouches for it.
        let db = unsafe { Db::new(db) };
        db.lock().map(|_| Self { db, _connection: PhantomData })
    }

    pub(super) fn over(connection: &'connection Locked) -> Self {
        Self { db: connection.db, _connection: PhantomData }
    }

    fn lock(self) -> Locked {
        self.db.lock().expect("the connection is open")
    }

    /// Lends the connection as a [`Database`], to register procedures and listeners, to load rules,
    /// to tick, and so on. The driver may read meanwhile, but not write what rules watch. The
    /// callbacks of live queries run once `work` has returned.
    pub fn with<T>(self, work: impl FnOnce(&Database) -> T) -> T {
        let connection = self.lock();
        let _session = connection.enter_session(Turn::Inspection);
        work(connection.database())
    }

    /// As [`Database::live`], for a statement's text and the values that are bound to it now. The
    /// statement stays the driver's. The callback may use the connection, and write.
    ///
    /// # Errors
    /// As [`Database::live`].
    ///
    /// # Safety
    /// `statement` must be null, or one of this connection's that is not finalised.
    pub unsafe fn live(
        self,
        statement: *mut ffi::sqlite3_stmt,
        callback: impl FnMut(Result<LiveChange>) + Send + 'static,
    ) -> Result<Live> {
        let connection = self.lock();
        // SAFETY: the caller vouches for it.
        let statement = unsafe { Stmt::new(statement) };
        let own_text = connection.managed(statement).and_then(|it| it.own_text.clone());
        let sql = own_text
            .as_deref()
            .or(statement.sql())
            .unwrap_or_default()
            .to_string_lossy()
            .into_owned();
        let values = statement.bound_values();
        self.with(|db| db.live_with_values(&sql, values, callback))
    }

    /// Whether the main database had no rules when the connection last read its schema. It does not
    /// look at the file.
    pub fn seems_plain(self) -> bool {
        self.lock().seems_plain()
    }

    /// The details of the last failure of one of the driver's writes, if a rule aborted it.
    pub fn last_abort(self) -> Option<Abort> {
        self.lock().last_error.borrow().as_ref()?.abort().cloned()
    }

    /// Takes the whole error of that failure. A query that fails, or SQL that does not prepare,
    /// leaves none.
    pub fn take_error(self) -> Option<Error> {
        self.lock().last_error.take()
    }

    /// Makes an error the connection's last, as if the driver had met it, and gives its result code.
    pub fn report(self, error: Error) -> c_int {
        self.lock().report(error)
    }

    /// Has the driver's writes from now on make one transition, as in [`Database::transition`].
    ///
    /// # Errors
    /// If a transition or a write is under way, or the database stays busy.
    pub fn begin_transition(self) -> Result<()> {
        let connection = self.lock();
        if connection.is_in_session() {
            return Err(Error::refused("a transition cannot begin while a write is under way"));
        }
        let _session = connection.enter_session(Turn::Rules);
        let transition = connection.session.open_transition()?;
        // SAFETY: the session stays where it is, and the connection drops this before it.
        let transition = unsafe {
            std::mem::transmute::<OpenTransition<'_>, OpenTransition<'static>>(transition)
        };
        connection.transition.replace(Some(transition));
        Ok(())
    }

    /// Runs the rules on that transition.
    ///
    /// # Errors
    /// If none is open. Or if a rule aborts or fails, and the transition is then undone.
    pub fn commit_transition(self) -> Result<()> {
        let connection = self.lock();
        let transition = take_transition(&connection)?;
        let _session = connection.enter_session(Turn::Rules);
        connection.session.close_transition(transition)
    }

    /// Undoes that transition.
    ///
    /// # Errors
    /// If none is open.
    pub fn rollback_transition(self) -> Result<()> {
        let connection = self.lock();
        let transition = take_transition(&connection)?;
        let _session = connection.enter_session(Turn::Rules);
        drop(transition);
        Ok(())
    }
}

fn take_transition(connection: &Locked) -> Result<OpenTransition<'_>> {
    if connection.is_in_session() {
        return Err(Error::refused("a transition cannot end while a write is under way"));
    }
    connection.transition.take().ok_or_else(|| Error::refused("no transition is open"))
}
