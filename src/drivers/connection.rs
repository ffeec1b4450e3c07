//! Our side of a connection that the application has opened.

use std::cell::{Cell, OnceCell, RefCell};
use std::ffi::c_int;
use std::num::NonZeroU64;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use hashbrown::HashMap;

use super::callbacks::{Callbacks, Turn};
use super::failure::Failure;
use super::handles::{Db, Mutex, Stmt};
use super::stand_in::apply_defaults;
use super::statement::Statement;
use crate::Database;
use crate::error::{Error, Result};
use crate::session::{OpenTransition, Session, ViewReads};
use crate::sqlite::Opener;

pub struct Connection {
    /// The session's flag. Set without the lock.
    pub interrupted: Arc<AtomicBool>,
    pub mutex: Mutex,
    pub db: Db,
    /// It borrows `session`, and so is declared before it.
    pub transition: RefCell<Option<OpenTransition<'static>>>,
    /// Whether that transition is a changeset's.
    pub applies_changeset: Cell<bool>,
    /// All of the application's, and none of ours.
    pub statements: RefCell<HashMap<Stmt, Entry>>,
    database: OnceCell<Database>,
    pub session: Rc<Session>,
    pub callbacks: Rc<Callbacks>,
    /// Whether the session is at work further up the stack.
    in_session: Cell<bool>,
    /// The last version of the schema that was seen to have no catalog.
    pub plain_schema: Cell<Option<NonZeroU64>>,
    /// Set by `sqlite3_close_v2` while it is in use. The last [`Locked`](super::handles::Locked)
    /// to find it unused closes it.
    pub closing: Cell<bool>,
    /// How many calls on the stack hold it. There is more than one during a callback.
    pub holders: Cell<u32>,
    /// The last failure that came from the session.
    pub last_error: RefCell<Option<Error>>,
}

#[derive(Clone)]
pub enum Entry {
    /// A query, which SQLite runs with no help once the views that it reads are up to date.
    Query(ViewReads),
    /// The same, for as long as `sqlite3_stmt_explain` does not make it the statement explained.
    Explain,
    /// A write to a file that had no rules. It is analysed when the session must first run it.
    Write,
    Managed(Rc<Statement>),
}

/// While this lives, the session is at work, and the application's callbacks hear nothing of it.
pub struct InSession<'a> {
    connection: &'a Connection,
    was_in_session: bool,
    outer_turn: Turn,
}

impl Drop for InSession<'_> {
    #[inline]
    fn drop(&mut self) {
        self.connection.in_session.set(self.was_in_session);
        self.connection.callbacks.turn.set(self.outer_turn);
        let session = &self.connection.session;
        if session.owes_delivery() && !self.was_in_session && !std::thread::panicking() {
            session.deliver_live();
        }
    }
}

impl Connection {
    pub fn new(db: Db) -> Result<Self> {
        let borrowed = db.borrowed()?;
        apply_defaults(db, &borrowed)?;
        let session = Rc::new(Session::new(borrowed, Opener::Application, db.sharing())?);
        let callbacks = Rc::new(Callbacks::new(db));
        session.hooks().invite(callbacks.clone());
        session.defer_delivery();
        Ok(Self {
            plain_schema: Cell::new(None),
            interrupted: Arc::clone(&session.engine.cx.interrupted),
            mutex: db.mutex(),
            db,
            transition: RefCell::default(),
            applies_changeset: Cell::new(false),
            statements: RefCell::default(),
            database: OnceCell::new(),
            session,
            callbacks,
            in_session: Cell::new(false),
            closing: Cell::new(false),
            holders: Cell::new(0),
            last_error: RefCell::default(),
        })
    }

    /// The other facade over the same session.
    pub fn database(&self) -> &Database {
        self.database.get_or_init(|| Database::over(Rc::clone(&self.session)))
    }

    #[inline]
    pub fn enter_session(&self, turn: Turn) -> InSession<'_> {
        InSession {
            connection: self,
            was_in_session: self.in_session.replace(true),
            outer_turn: self.callbacks.turn.replace(turn),
        }
    }

    /// Whether the application is calling from a callback of the session's work.
    #[inline]
    pub fn is_in_session(&self) -> bool {
        self.in_session.get()
    }

    /// Whether the call that holds it may close it.
    pub fn is_unused(&self) -> bool {
        self.statements.borrow().is_empty() && self.holders.get() == 1
    }

    /// Undoes an open transition and destroys the application's callbacks, if the
    /// connection is unused. Says whether it still is, since those call the application.
    #[cold]
    pub fn prepare_to_close(&self) -> bool {
        if self.is_unused() {
            let _session = self.enter_session(Turn::Inspection);
            drop(self.transition.take());
            self.session.callbacks.clear();
            self.session.close_live();
        }
        self.is_unused()
    }

    #[inline]
    pub fn entry(&self, handle: Stmt) -> Option<Entry> {
        self.statements.borrow().get(&handle).cloned()
    }

    #[inline]
    pub fn managed(&self, handle: Stmt) -> Option<Rc<Statement>> {
        match self.entry(handle)? {
            Entry::Managed(statement) => Some(statement),
            Entry::Query(_) | Entry::Explain | Entry::Write => None,
        }
    }

    /// The application's statement that follows `handle` in SQLite's list.
    pub fn next_statement(&self, handle: Stmt) -> Stmt {
        let statements = self.statements.borrow();
        let mut later = self.db.statements_after(handle);
        later.find(|handle| statements.contains_key(handle)).unwrap_or(Stmt::NONE)
    }

    /// Forgets all about the file, whose contents are replaced whole.
    pub fn forget_file(&self) {
        self.plain_schema.set(None);
        self.session.forget_file();
    }

    /// Has the rules compiled again, after a change to what their text may mean.
    pub fn forget_definitions(&self) {
        self.session.engine.sqlite.functions.forget();
        self.session.forget_rules();
    }

    /// Keeps an error for its details, and gives it as C sees it.
    pub fn failure_of(&self, error: Error) -> Failure {
        let failure = Failure::from(&error);
        self.last_error.replace(Some(error));
        failure
    }

    /// Makes an error the connection's last, and gives the code that a call should return.
    pub fn report(&self, error: Error) -> c_int {
        self.db.report(&self.failure_of(error))
    }
}
