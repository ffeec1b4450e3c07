//! The connection: routes statements, and owns savepoints and commit.

mod analysis;
mod callbacks;
mod control;
mod define;
mod diagnose;
mod directive;
mod dry_run;
mod erase;
mod event_tables;
mod inspect;
mod load;
mod migration;
mod rows;
mod rulebook;
mod statement;
mod sync;
mod timekeeping;
mod transaction;
mod translate;
mod unit;
mod write;

use std::cell::{Cell, RefCell};
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use hashbrown::HashMap;
use rusqlite::{Connection, OpenFlags, Params};

pub use callbacks::{Call, ListenerId};
pub use dry_run::DryRun;
pub use rows::{ColumnIndex, Row, Rows};
pub use statement::Statement;
pub use transaction::Transaction;

use crate::catalog::{Schema, guard};
use crate::cycle::Cycle;
use crate::error::Result;
use crate::network::{AlphaPolicy, Context, Network};
use crate::report::{Warning, Work};
use crate::sqlite::{Hooks, Sqlite};
use crate::syntax::statements;
use crate::transition::Capture;

/// A connection to a SQLite file and its rules.
///
/// It is `Send` and not `Sync`. As in rusqlite's bundled build, foreign keys start on, and a busy
/// database is waited for for five seconds.
///
/// ```
/// let db = ariel::Database::open_in_memory()?;
/// db.execute_batch(
///     "create table account(id integer primary key, balance int);
///      define rule solvent if account.balance < 0 then abort 'overdrawn';",
/// )?;
/// let error = db.execute("insert into account values (1, ?1)", [-5]).unwrap_err();
/// assert_eq!(error.rule(), Some("solvent"));
/// # Ok::<(), ariel::Error>(())
/// ```
pub struct Database {
    sqlite: Rc<Sqlite>,
    hooks: Hooks,
    cx: Rc<Context>,
    schema: Schema,
    cycle: Cycle,
    rulebook: RefCell<rulebook::Rulebook>,
    event_tables: RefCell<event_tables::EventTables>,
    erasers: erase::Erasers,
    known: sync::Known,
    session: unit::Session,
    callbacks: callbacks::Callbacks,
    warnings: RefCell<Vec<Warning>>,
    analyses: RefCell<HashMap<Rc<str>, Rc<analysis::Analysis>>>,
    /// Moves whenever what a prepared statement may write, or whether rules care, may have changed.
    generation: Cell<u64>,
}

/// Stops a [`Database`]'s running statement from another thread.
pub struct InterruptHandle {
    sqlite: rusqlite::InterruptHandle,
    flag: Arc<AtomicBool>,
}

impl InterruptHandle {
    /// Makes the running statement fail, and undoes its transition. As in SQLite, interrupting a
    /// write may roll back the whole transaction.
    pub fn interrupt(&self) {
        self.flag.store(true, Ordering::Relaxed);
        self.sqlite.interrupt();
    }
}

impl Database {
    /// Opens a file, creating it if need be. Opening changes nothing and fires nothing; the rules
    /// are read when they are first needed.
    ///
    /// # Errors
    /// If SQLite cannot open the file.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::open_with_flags(path, OpenFlags::default())
    }

    /// Opens a new database in memory.
    ///
    /// # Errors
    /// If SQLite is out of memory, or was built without the pre-update hook.
    pub fn open_in_memory() -> Result<Self> {
        Self::open(":memory:")
    }

    /// As [`Self::open`], with SQLite's flags, such as `SQLITE_OPEN_READ_ONLY`.
    ///
    /// # Errors
    /// If SQLite cannot open the file.
    pub fn open_with_flags(path: impl AsRef<Path>, flags: OpenFlags) -> Result<Self> {
        let private =
            path.as_ref().as_os_str().is_empty() || path.as_ref() == Path::new(":memory:");
        let sqlite = Rc::new(Sqlite::new(Connection::open_with_flags(path, flags)?)?);
        sqlite.connection().set_prepared_statement_cache_capacity(analysis::CACHED_STATEMENTS);
        guard::register(&sqlite)?;
        let capture = Rc::new(Capture::default());
        let cx = Rc::new(Context::new(Rc::clone(&sqlite), Rc::clone(&capture)));
        timekeeping::register_clock(&sqlite, &cx.clock)?;
        Ok(Self {
            hooks: Hooks::install(Rc::clone(sqlite.connection()), capture),
            schema: Schema::new(Rc::clone(&sqlite)),
            cycle: Cycle::new(&cx),
            rulebook: RefCell::default(),
            event_tables: RefCell::default(),
            erasers: erase::Erasers::default(),
            known: sync::Known::new(private),
            session: unit::Session::default(),
            callbacks: callbacks::Callbacks::default(),
            warnings: RefCell::default(),
            analyses: RefCell::default(),
            generation: Cell::new(0),
            sqlite,
            cx,
        })
    }

    /// Runs one statement, SQL or ours, and the rules that it wakes. Gives the number of rows that
    /// the statement itself changed. Any rows that it returns are ignored.
    ///
    /// # Errors
    /// If the statement fails, or a rule aborts or fails. The transition is then undone.
    pub fn execute(&self, sql: &str, params: impl Params) -> Result<usize> {
        self.prepare(sql)?.execute(params)
    }

    /// Runs the statements of a script in turn, each as its own transition.
    ///
    /// # Errors
    /// At the first that fails, with its place in the script. Those before it stand.
    pub fn execute_batch(&self, script: &str) -> Result<()> {
        statements(script).try_for_each(|at| {
            self.execute(&script[at.start..at.end], [])
                .map(drop)
                .map_err(|error| error.within(script, at.start))
        })
    }

    /// Runs a statement and maps its first row.
    ///
    /// # Errors
    /// As [`Self::execute`], or if there is no row, or `map` fails.
    pub fn query_row<T>(
        &self,
        sql: &str,
        params: impl Params,
        map: impl FnOnce(&Row<'_>) -> Result<T>,
    ) -> Result<T> {
        self.prepare(sql)?.query_row(params, map)
    }

    /// Prepares one statement, to run many times.
    ///
    /// # Errors
    /// If the text is not one statement, or names what does not exist.
    pub fn prepare(&self, sql: &str) -> Result<Statement<'_>> {
        Statement::new(self, sql)
    }

    /// As [`Self::prepare`], reusing the work done for recent statements with the same text.
    ///
    /// # Errors
    /// As [`Self::prepare`].
    pub fn prepare_cached(&self, sql: &str) -> Result<Statement<'_>> {
        Statement::cached(self, sql)
    }

    /// The number of rows that the caller's last write changed, whatever rules did.
    pub fn changes(&self) -> u64 {
        self.sqlite.last_write().changes
    }

    /// The number of rows changed on this connection, by rules and triggers too.
    pub fn total_changes(&self) -> u64 {
        self.sqlite.connection().total_changes()
    }

    /// The rowid of the caller's last insert, whatever rules did.
    pub fn last_insert_rowid(&self) -> i64 {
        self.sqlite.last_write().rowid
    }

    /// Whether no transaction is open.
    pub fn is_autocommit(&self) -> bool {
        self.sqlite.connection().is_autocommit()
    }

    /// Sets how long to wait for another connection's lock.
    ///
    /// # Errors
    /// If SQLite refuses.
    pub fn busy_timeout(&self, timeout: Duration) -> Result<()> {
        Ok(self
            .sqlite
            .connection()
            .busy_timeout(timeout.min(Duration::from_millis(i32::MAX as u64)))?)
    }

    /// A handle with which another thread can stop a statement.
    pub fn get_interrupt_handle(&self) -> InterruptHandle {
        InterruptHandle {
            sqlite: self.sqlite.connection().get_interrupt_handle(),
            flag: Arc::clone(&self.cx.interrupted),
        }
    }

    /// Copies the database, rules and clock included, to the file at `path`.
    ///
    /// # Errors
    /// If either file is busy, or cannot be read or written.
    pub fn backup(&self, path: impl AsRef<Path>) -> Result<()> {
        Ok(self.sqlite.connection().backup(
            rusqlite::MAIN_DB,
            path,
            None::<fn(rusqlite::backup::Progress)>,
        )?)
    }

    /// Forces stored or virtual α-memories, or leaves the choice to the planner.
    pub fn set_alpha_policy(&self, policy: AlphaPolicy) {
        self.cx.policy.set(policy);
        self.drop_caches();
    }

    /// Sets the bytes that stored memories and groups may hold: 512 MiB at first.
    pub fn set_memory_budget(&self, bytes: usize) {
        self.cx.budget.limit.set(bytes);
        self.drop_caches();
    }

    /// The warnings that defining rules has given since this was last called.
    pub fn take_warnings(&self) -> Vec<Warning> {
        self.warnings.take()
    }

    /// Counts of the work done on this connection.
    pub fn work(&self) -> Work {
        Work { stored_bytes: self.cx.budget.used.get() as u64, ..*self.cx.work.borrow() }
    }

    fn next_generation(&self) {
        self.generation.update(|generation| generation + 1);
    }

    fn drop_caches(&self) {
        self.cycle.networks().into_iter().for_each(Network::drop_caches);
    }

    fn warn(&self, rule: &str, message: String) {
        /// For a caller that never takes them.
        const MOST_KEPT: usize = 1000;
        let mut warnings = self.warnings.borrow_mut();
        if warnings.len() < MOST_KEPT {
            warnings.push(Warning { rule: rule.to_owned(), message });
        }
    }
}

impl std::fmt::Debug for Database {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Database")
            .field("path", &self.sqlite.connection().path())
            .finish_non_exhaustive()
    }
}

impl std::fmt::Debug for InterruptHandle {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("InterruptHandle").finish_non_exhaustive()
    }
}
