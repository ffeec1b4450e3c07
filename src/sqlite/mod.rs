//! The connection to SQLite, and the statements, functions and tables that we add to it.

mod exact;
mod functions;
mod lookaside;
mod own;
mod raise;
mod raw;
#[cfg(feature = "bundled")]
mod record;
mod recursion;
mod rule_sql;
mod shown;
mod subtype;
mod undo;

use std::cell::{Cell, RefCell};
use std::cmp::Ordering;
use std::rc::Rc;
use std::sync::Arc;

use hashbrown::HashMap;
use rusqlite::Connection;

pub use functions::{Function, FunctionKind, Functions};
pub use lookaside::Opener;
pub use raise::Raised;
#[cfg(feature = "bundled")]
pub use raw::InPlace;
pub use raw::{
    ANCHOR_PREFIX, Access, Control, Effects, Execution, Extent, GUARD_FUNCTION, GUARD_PREFIX,
    Hooks, LOG_PREFIX, MARK_PREFIX, MatchRows, Observer, Operation, Pragma, Prepared,
    QualifiedName, RowChange, SchemaStamp, Sql, Stamp, Version, create_reading_function,
};
#[cfg(feature = "drivers")]
pub use raw::{Guest, Request, ffi, is_on_our_own_behalf, read_value};
pub use raw::{on_our_own_behalf, restore};
pub use recursion::{Exhausted, RECURSION_FUNCTION, RecursionMeter};
pub use rule_sql::RuleSql;
pub use shown::ShownTable;
pub use subtype::{BOX_FUNCTION, VALUE_FUNCTION};
pub use undo::UndoMethod;

use self::lookaside::Lookaside;
use self::own::OwnConnection;
use crate::error::{Error, Result};
use crate::limits::ByteLimit;
use crate::value::{Collation, Compare, Datum, DatumRef, Encoding};
use crate::weak_map::WeakMap;

pub struct Sqlite {
    connection: OwnConnection,
    /// Statements by their text, so that rules which differ only in constants share one.
    shared: WeakMap<Rc<str>, Sql>,
    /// The same for the statements that rules are compiled to.
    of_rules: rule_sql::Statements,
    /// By where the text lies in the program, which is quicker to hash than the text.
    fixed: RefCell<HashMap<*const str, Rc<Sql>>>,
    undoing: undo::Undoing,
    recent: RefCell<Vec<Rc<Sql>>>,
    pub matches: Rc<MatchRows>,
    shown_tables: RefCell<HashMap<String, Rc<MatchRows>>>,
    pub recursion: Rc<RecursionMeter>,
    pub functions: Functions,
    pub byte_limit: Rc<ByteLimit>,
    raised: Rc<RefCell<Option<Raised>>>,
    collations: RefCell<HashMap<String, Arc<Compare>>>,
    /// Replaced ones that compiled rules still held.
    retired_collations: RefCell<Vec<Arc<Compare>>>,
    /// What `changes()` should say, while our own writes are what SQLite remembers.
    callers_changes: Rc<Cell<Option<u64>>>,
    /// How many of the changes that SQLite has counted were in statements that we undid.
    undone_changes: Rc<Cell<u64>>,
    had_writable_schema: Cell<bool>,
    /// `set attached`: whether the file's rules may reach other files.
    pub opens_attached: Cell<bool>,
    lookaside: Lookaside,
}

/// What SQLite remembers of the caller's last write.
#[derive(Clone, Copy)]
pub struct LastWrite {
    pub changes: u64,
    pub rowid: i64,
}

impl Sqlite {
    pub fn new(connection: Connection, opener: Opener) -> Result<Self> {
        if !raw::has_preupdate_hook() {
            return Err(Error::refused("this build of SQLite lacks the pre-update hook"));
        }
        let connection = Rc::new(connection);
        let lookaside = Lookaside::new(&connection, opener);
        exact::register(&connection)?;
        let raised = Rc::default();
        raise::register(&connection, &raised)?;
        subtype::register(&connection)?;
        raw::create_series(&connection)?;
        let callers_changes = Rc::new(Cell::new(None));
        let changes = Rc::clone(&callers_changes);
        // SQLite has no setter for `changes()`, so the function is replaced.
        create_reading_function(&connection, "changes", move |connection| {
            Ok((changes.get().unwrap_or_else(|| raw::changes(connection)) as i64).into())
        })?;
        let undone_changes = Rc::new(Cell::new(0));
        let undone = Rc::clone(&undone_changes);
        create_reading_function(&connection, "total_changes", move |connection| {
            Ok(((raw::total_changes(connection) - undone.get()) as i64).into())
        })?;
        Ok(Self {
            undoing: undo::Undoing::new(&connection),
            recursion: recursion::register(&connection)?,
            shown_tables: RefCell::default(),
            connection: OwnConnection(connection),
            shared: WeakMap::default(),
            of_rules: rule_sql::Statements::default(),
            fixed: RefCell::default(),
            recent: RefCell::default(),
            matches: Rc::default(),
            functions: Functions::default(),
            byte_limit: Rc::default(),
            raised,
            collations: RefCell::default(),
            retired_collations: RefCell::default(),
            callers_changes,
            undone_changes,
            had_writable_schema: Cell::new(false),
            opens_attached: Cell::new(false),
            lookaside,
        })
    }

    #[inline]
    pub fn connection(&self) -> &OwnConnection {
        &self.connection
    }

    /// The one statement with this text, which lives for as long as someone holds it.
    pub fn sql(&self, text: &str) -> Rc<Sql> {
        self.shared.get(text).unwrap_or_else(|| {
            let text: Rc<str> = text.into();
            let sql = Sql::new(Rc::clone(&self.connection), Rc::clone(&text));
            self.lookaside.offer(self.shared.insert(text, sql))
        })
    }

    /// Whether `pragma trusted_schema` is on.
    pub fn trusts_schema(&self) -> bool {
        use rusqlite::config::DbConfig::SQLITE_DBCONFIG_TRUSTED_SCHEMA;
        self.connection.db_config(SQLITE_DBCONFIG_TRUSTED_SCHEMA).unwrap_or(false)
    }

    /// Whether `pragma writable_schema` is on.
    pub fn has_writable_schema(&self) -> bool {
        use rusqlite::config::DbConfig::SQLITE_DBCONFIG_WRITABLE_SCHEMA;
        self.connection.db_config(SQLITE_DBCONFIG_WRITABLE_SCHEMA).unwrap_or(true)
    }

    /// Whether that is on, or was on at an earlier call.
    pub fn has_had_writable_schema(&self) -> bool {
        self.had_writable_schema.update(|had| had || self.has_writable_schema());
        self.had_writable_schema.get()
    }

    /// Keeps a statement alive until a few others have been kept after it.
    pub fn keep_prepared(&self, sql: &Rc<Sql>) {
        const KEPT: usize = 8;
        let mut recent = self.recent.borrow_mut();
        if !recent.iter().any(|kept| Rc::ptr_eq(kept, sql)) {
            recent.truncate(KEPT - 1);
            recent.insert(0, Rc::clone(sql));
        }
    }

    /// A statement that stays prepared for the life of the connection.
    pub fn fixed(&self, text: &'static str) -> Rc<Sql> {
        Rc::clone(
            self.fixed
                .borrow_mut()
                .entry(std::ptr::from_ref(text))
                .or_insert_with(|| self.sql(text)),
        )
    }

    pub fn execute(&self, text: &'static str, parameters: &[DatumRef<'_>]) -> Result<()> {
        self.fixed(text).execute(parameters)
    }

    /// Runs a script of ours, once.
    pub fn execute_batch(&self, script: &str) -> Result<()> {
        Ok(self.connection.execute_batch(script)?)
    }

    pub fn value(&self, text: &'static str, parameters: &[DatumRef<'_>]) -> Result<Datum> {
        self.fixed(text).value(parameters)
    }

    /// Maps every row of a query.
    pub fn rows<T>(
        &self,
        text: &'static str,
        parameters: &[DatumRef<'_>],
        read: impl FnMut(&Execution<'_>) -> Result<T>,
    ) -> Result<Vec<T>> {
        self.fixed(text).rows(parameters, read)
    }

    /// Counts a transition, by which a long-lived connection is told from a short-lived one.
    #[inline]
    pub fn note_transition(&self) {
        self.lookaside.note_write();
    }

    /// Whether the main database refuses every write.
    pub fn is_read_only(&self) -> Result<bool> {
        Ok(self.connection.is_readonly(rusqlite::MAIN_DB)?
            || self.value("pragma query_only", &[])?.as_integer() == Some(1))
    }

    pub fn create_collation(
        &self,
        name: &str,
        compare: impl Fn(&str, &str) -> Ordering + Send + 'static,
    ) -> Result<()> {
        // Plans hold it, and so it must be `Sync`. Only this connection ever takes the lock.
        let compare = parking_lot::ReentrantMutex::new(compare);
        let function = Box::new(move |a: &str, b: &str| compare.lock()(a, b));
        let compare = Arc::new(Compare { name: name.to_owned(), function });
        let shared = Arc::clone(&compare);
        self.connection.create_collation(name, move |a, b| (shared.function)(a, b))?;
        self.note_collation(name, Some(compare));
        Ok(())
    }

    /// Notes that SQLite has been given a collation, or has lost one.
    pub fn note_collation(&self, name: &str, compare: Option<Arc<Compare>>) {
        let replaced = match compare {
            Some(compare) => {
                self.collations.borrow_mut().insert(name.to_ascii_lowercase(), compare)
            }
            None => self.collations.borrow_mut().remove(&name.to_ascii_lowercase()),
        };
        // A collation's destructor may use the connection, so none runs under a borrow, here or
        // where compiled rules are dropped.
        let mut retired = self.retired_collations.take();
        retired.extend(replaced);
        retired.retain(|compare| Arc::strong_count(compare) > 1);
        self.retired_collations.borrow_mut().append(&mut retired);
    }

    pub fn collation(&self, name: &str, encoding: Encoding) -> Option<Collation> {
        let name = name.to_ascii_lowercase();
        let custom = self.collations.borrow().get(&name).cloned().map(Collation::Custom);
        custom.or(match name.as_str() {
            "binary" => Some(Collation::Binary(encoding)),
            "nocase" => Some(Collation::NoCase),
            "rtrim" => Some(Collation::RTrim),
            _ => None,
        })
    }

    /// The rows that the last write changed, whoever made it.
    #[inline]
    pub fn changes(&self) -> u64 {
        raw::changes(&self.connection)
    }

    #[inline]
    pub fn last_write(&self) -> LastWrite {
        let changes = self.callers_changes.get().unwrap_or_else(|| self.changes());
        LastWrite { changes, rowid: self.connection.last_insert_rowid() }
    }

    /// What the caller should be told for SQLite's count of the last write's changes.
    #[cfg(feature = "drivers")]
    pub fn shown_changes(&self, counted: u64) -> u64 {
        self.callers_changes.get().unwrap_or(counted)
    }

    /// The same for its count of all changes.
    #[cfg(feature = "drivers")]
    pub fn shown_total_changes(&self, counted: u64) -> u64 {
        counted - self.undone_changes.get()
    }

    /// Hides our own writes from `changes()` and `last_insert_rowid()`.
    #[inline]
    pub fn restore_last_write(&self, last: LastWrite) {
        self.callers_changes.set(Some(last.changes).filter(|n| *n != self.changes()));
        raw::set_last_insert_rowid(&self.connection, last.rowid);
    }

    /// The rows changed on this connection, less those of the statements that we undid.
    #[inline]
    pub fn total_changes(&self) -> u64 {
        raw::total_changes(&self.connection) - self.undone_changes.get()
    }

    /// Takes the changes that came after `total` out of [`Self::total_changes`].
    pub fn restore_total_changes(&self, total: u64) {
        self.undone_changes.set(raw::total_changes(&self.connection) - total);
    }

    #[inline]
    pub fn is_autocommit(&self) -> bool {
        self.connection.is_autocommit()
    }

    /// The last `raise(…)` since this was last asked.
    #[inline]
    pub fn take_raised(&self) -> Option<Raised> {
        self.raised.take()
    }

    /// As [`Self::take_raised`], for `raise(ignore)` alone.
    pub fn take_ignore(&self) -> bool {
        self.raised.borrow_mut().take_if(|raised| matches!(raised, Raised::Ignore)).is_some()
    }

    /// Whether the write that has just failed may have left rows changed, as `or fail` does.
    pub fn fail_kept_rows(&self) -> bool {
        raw::fail_kept_rows(&self.connection)
    }

    /// Notes that the latest write was the caller's.
    #[inline]
    pub fn caller_wrote(&self) {
        self.callers_changes.set(None);
    }

    /// Rolls back the transaction, if there is one.
    pub fn roll_back(&self) -> Result<()> {
        raw::uninterrupted(&self.connection, || {
            if self.is_autocommit() { Ok(()) } else { self.execute("rollback", &[]) }
        })
    }

    /// Runs `read` on one state of the main database, with no transaction begun or ended.
    pub fn reading<T>(&self, read: impl FnOnce() -> Result<T>) -> Result<T> {
        // A statement holds its lock for as long as it has a row.
        let holder = self.fixed("select count(*) from (select 1 from main.sqlite_schema limit 1)");
        let mut holder = holder.start()?;
        holder.step()?;
        read()
    }

    /// Zero if the application has a busy handler of its own.
    pub fn busy_timeout(&self) -> Result<std::time::Duration> {
        let milliseconds = self.value("pragma busy_timeout", &[])?.as_integer().unwrap_or(0);
        Ok(std::time::Duration::from_millis(milliseconds.unsigned_abs()))
    }

    pub fn data_version(&self) -> u32 {
        raw::data_version(&self.connection)
    }

    pub fn has_foreign_key_violations(&self) -> bool {
        raw::has_foreign_key_violations(&self.connection)
    }

    /// Fails now if a deferred foreign key would fail the commit.
    pub fn check_foreign_keys(&self) -> Result<()> {
        if self.has_foreign_key_violations() {
            let code = rusqlite::ffi::Error::new(rusqlite::ffi::SQLITE_CONSTRAINT_FOREIGNKEY);
            return Err(rusqlite::Error::SqliteFailure(
                code,
                Some("FOREIGN KEY constraint failed".to_owned()),
            )
            .into());
        }
        Ok(())
    }

    #[inline]
    pub fn holds_write_lock(&self) -> bool {
        raw::holds_write_lock(&self.connection)
    }

    /// Takes the write lock inside a transaction, waiting for it. Were we to read first and write
    /// later, SQLite would give up at once instead.
    #[inline]
    pub fn lock_for_writing(&self) -> Result<()> {
        if self.holds_write_lock() {
            return Ok(());
        }
        // The one write that needs no table. At most it returns one free page to the system.
        self.execute("pragma main.incremental_vacuum(1)", &[])
    }
}
