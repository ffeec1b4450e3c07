//! The connection.

use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rusqlite::types::ValueRef;
use rusqlite::{Connection, OpenFlags, Params, ToSql};

use super::statement::StatementCache;
use super::{Row, Statement};
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::session::{Session, Sharing};
use crate::sqlite::{Opener, on_our_own_behalf};
use crate::syntax::{quote, quote_text, statements};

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
    pub(super) cache: Rc<StatementCache>,
    pub(super) session: Rc<Session>,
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
    /// ```no_run
    /// let db = ariel::Database::open("shop.db")?;
    /// # Ok::<(), ariel::Error>(())
    /// ```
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
        let path = path.as_ref();
        let is_private = path.as_os_str().is_empty() || path == Path::new(":memory:");
        let sharing = if is_private { Sharing::Private } else { Sharing::Shared };
        // One thread uses it at a time, and reads values without taking SQLite's mutex.
        let is_serialized = flags.contains(OpenFlags::SQLITE_OPEN_FULL_MUTEX);
        let flags = if is_serialized { flags } else { flags | OpenFlags::SQLITE_OPEN_NO_MUTEX };
        let connection = on_our_own_behalf(|| Connection::open_with_flags(path, flags))?;
        // A system's SQLite starts with them off.
        #[cfg(not(feature = "bundled"))]
        connection.set_db_config(rusqlite::config::DbConfig::SQLITE_DBCONFIG_ENABLE_FKEY, true)?;
        Ok(Self::over(Rc::new(Session::new(connection, Opener::Ariel, sharing)?)))
    }

    pub(crate) fn over(session: Rc<Session>) -> Self {
        Self { cache: Rc::default(), session }
    }

    /// Runs one statement, SQL or ours, and the rules that it wakes. Gives the number of rows that
    /// the statement itself changed. Any rows that it returns are ignored.
    ///
    /// ```
    /// # let db = ariel::Database::open_in_memory()?;
    /// db.execute("create table t(v)", [])?;
    /// assert_eq!(db.execute("insert into t values (?1), (?2)", [1, 2])?, 2);
    /// # Ok::<(), ariel::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`ErrorKind::Abort`](crate::ErrorKind::Abort) if a rule refuses it, or another kind if the
    /// statement or a rule fails. The transition is then undone.
    pub fn execute(&self, sql: &str, params: impl Params) -> Result<usize> {
        self.prepare(sql)?.execute(params)
    }

    /// Runs the statements of a script in turn, each as its own transition.
    ///
    /// ```
    /// # let db = ariel::Database::open_in_memory()?;
    /// let error = db.execute_batch("create table t(v);\ninsert into u values (1);").unwrap_err();
    /// assert_eq!(error.span().unwrap().line, 2);
    /// # Ok::<(), ariel::Error>(())
    /// ```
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
    /// ```
    /// # let db = ariel::Database::open_in_memory()?;
    /// let sum: i64 = db.query_row("select ?1 + ?2", [2, 3], |row| row.get(0))?;
    /// assert_eq!(sum, 5);
    /// # Ok::<(), ariel::Error>(())
    /// ```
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
    /// ```
    /// # let db = ariel::Database::open_in_memory()?;
    /// db.execute("create table t(v)", [])?;
    /// let mut insert = db.prepare("insert into t values (?1)")?;
    /// for v in 0..3 {
    ///     insert.execute([v])?;
    /// }
    /// # Ok::<(), ariel::Error>(())
    /// ```
    ///
    /// # Errors
    /// If the text is not one statement, or names what does not exist.
    pub fn prepare(&self, sql: &str) -> Result<Statement<'_>> {
        Statement::new(self, sql)
    }

    /// As [`Self::prepare`], reusing the work done for recent statements with the same text.
    ///
    /// ```
    /// # let db = ariel::Database::open_in_memory()?;
    /// db.execute("create table t(v)", [])?;
    /// for v in 0..3 {
    ///     db.prepare_cached("insert into t values (?1)")?.execute([v])?;
    /// }
    /// # Ok::<(), ariel::Error>(())
    /// ```
    ///
    /// # Errors
    /// As [`Self::prepare`].
    pub fn prepare_cached(&self, sql: &str) -> Result<Statement<'_>> {
        Statement::cached(self, sql)
    }

    /// Sets how many statements [`Self::prepare_cached`] remembers: 64 at first.
    pub fn set_prepared_statement_cache_capacity(&self, capacity: usize) {
        self.cache.set_capacity(capacity);
    }

    /// Forgets the statements that [`Self::prepare_cached`] remembers.
    pub fn flush_prepared_statement_cache(&self) {
        self.cache.clear();
    }

    /// Sets a pragma, of the database `schema` or by default of `main`.
    ///
    /// ```
    /// # let db = ariel::Database::open_in_memory()?;
    /// db.pragma_update(None, "user_version", 7)?;
    /// assert_eq!(db.pragma_query_value(None, "user_version", |row| row.get::<_, i64>(0))?, 7);
    /// # Ok::<(), ariel::Error>(())
    /// ```
    ///
    /// # Errors
    /// If SQLite refuses, or the value is neither a number nor text.
    pub fn pragma_update(&self, schema: Option<&str>, name: &str, value: impl ToSql) -> Result<()> {
        self.execute(&self.pragma_assignment(schema, name, value)?, []).map(drop)
    }

    /// Sets a pragma that answers with its new value, as `journal_mode` does, and maps the answer.
    ///
    /// # Errors
    /// As [`Self::pragma_update`], or if there is no answer, or `map` fails.
    pub fn pragma_update_and_check<T>(
        &self,
        schema: Option<&str>,
        name: &str,
        value: impl ToSql,
        map: impl FnOnce(&Row<'_>) -> Result<T>,
    ) -> Result<T> {
        self.query_row(&self.pragma_assignment(schema, name, value)?, [], map)
    }

    /// Maps a pragma's value.
    ///
    /// # Errors
    /// If SQLite refuses, the pragma has no value, or `map` fails.
    pub fn pragma_query_value<T>(
        &self,
        schema: Option<&str>,
        name: &str,
        map: impl FnOnce(&Row<'_>) -> Result<T>,
    ) -> Result<T> {
        self.query_row(&pragma(schema, name), [], map)
    }

    /// A pragma takes no parameter, so its value must be spelled out.
    fn pragma_assignment(
        &self,
        schema: Option<&str>,
        name: &str,
        value: impl ToSql,
    ) -> Result<String> {
        let literal = self.query_row("select ?1", [value], |row| match row.get_ref(0)? {
            ValueRef::Integer(integer) => Ok(integer.to_string()),
            ValueRef::Real(real) => Ok(real.to_string()),
            ValueRef::Text(text) => Ok(quote_text(&String::from_utf8_lossy(text))),
            _ => Err(Error::value(format!("pragma {name} takes a number or text"))),
        })?;
        Ok(format!("{} = {literal}", pragma(schema, name)))
    }

    /// The number of rows that the caller's last write changed, whatever rules did.
    pub fn changes(&self) -> u64 {
        self.engine().sqlite.last_write().changes
    }

    /// The number of rows changed on this connection, by rules and triggers too. A statement that was
    /// undone counts for none.
    pub fn total_changes(&self) -> u64 {
        self.engine().sqlite.total_changes()
    }

    /// The rowid of the caller's last insert, whatever rules did.
    pub fn last_insert_rowid(&self) -> i64 {
        self.engine().sqlite.last_write().rowid
    }

    /// Whether no transaction is open.
    pub fn is_autocommit(&self) -> bool {
        self.engine().sqlite.connection().is_autocommit()
    }

    /// Sets how long to wait for another connection's lock.
    ///
    /// # Errors
    /// If SQLite refuses.
    pub fn busy_timeout(&self, timeout: Duration) -> Result<()> {
        Ok(self
            .engine()
            .sqlite
            .connection()
            .busy_timeout(timeout.min(Duration::from_millis(i32::MAX as u64)))?)
    }

    /// A handle with which another thread can stop a statement.
    pub fn get_interrupt_handle(&self) -> InterruptHandle {
        InterruptHandle {
            sqlite: self.engine().sqlite.connection().get_interrupt_handle(),
            flag: Arc::clone(&self.engine().cx.interrupted),
        }
    }

    /// Copies the database, rules and clock included, to the file at `path`.
    ///
    /// # Errors
    /// If either file is busy, or cannot be read or written.
    pub fn backup(&self, path: impl AsRef<Path>) -> Result<()> {
        let connection = self.engine().sqlite.connection();
        let progress = None::<fn(rusqlite::backup::Progress)>;
        Ok(on_our_own_behalf(|| connection.backup(rusqlite::MAIN_DB, path, progress))?)
    }

    /// Replaces the database, rules and clock included, with a copy of the file at `path`.
    ///
    /// # Errors
    /// If either file is busy or unreadable, or a transaction is open. Or if this database has
    /// rules, and that one has none or breaks its own. Nothing is changed then.
    pub fn restore(&self, path: impl AsRef<Path>) -> Result<()> {
        let writing = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE;
        let flags = (OpenFlags::default() - writing) | OpenFlags::SQLITE_OPEN_READ_ONLY;
        let source = Self::open_with_flags(path, flags)?;
        crate::callback::contain(|| self.session.restore(&source.session))
    }

    #[inline]
    pub(super) fn engine(&self) -> &Engine {
        &self.session.engine
    }
}

fn pragma(schema: Option<&str>, name: &str) -> String {
    match schema {
        Some(schema) => format!("pragma {}.{}", quote(schema), quote(name)),
        None => format!("pragma {}", quote(name)),
    }
}

impl std::fmt::Debug for Database {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Database")
            .field("path", &self.engine().sqlite.connection().path())
            .finish_non_exhaustive()
    }
}

impl std::fmt::Debug for InterruptHandle {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("InterruptHandle").finish_non_exhaustive()
    }
}
