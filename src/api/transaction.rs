//! Transactions and savepoints as guards.

use std::ops::Deref;

use rusqlite::TransactionBehavior;

use super::Database;
use crate::error::Result;

/// A transaction or savepoint that rolls back when dropped, unless it was committed.
///
/// ```
/// let mut db = ariel::Database::open_in_memory()?;
/// db.execute_batch("create table t(v)")?;
/// let mut transaction = db.transaction()?;
/// transaction.execute("insert into t values (1)", [])?;
/// transaction.savepoint()?.execute("insert into t values (2)", [])?; // Dropped, so undone.
/// transaction.commit()?;
/// assert_eq!(db.query_row("select sum(v) from t", [], |row| row.get::<_, i64>(0))?, 1);
/// # Ok::<(), ariel::Error>(())
/// ```
#[derive(Debug)]
pub struct Transaction<'db> {
    db: &'db Database,
    scope: Scope,
    finished: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Scope {
    Whole,
    Savepoint,
}

impl Database {
    /// Begins a transaction.
    ///
    /// # Errors
    /// If one is open already.
    pub fn transaction(&mut self) -> Result<Transaction<'_>> {
        self.unchecked_transaction()
    }

    /// Begins a transaction that takes its locks when `behavior` says.
    ///
    /// # Errors
    /// If one is open already, or the database stays busy.
    pub fn transaction_with_behavior(
        &mut self,
        behavior: TransactionBehavior,
    ) -> Result<Transaction<'_>> {
        let begin = match behavior {
            TransactionBehavior::Immediate => "begin immediate",
            TransactionBehavior::Exclusive => "begin exclusive",
            _ => "begin",
        };
        Transaction::begin(self, begin, Scope::Whole)
    }

    /// As [`Self::transaction`], through a shared reference, so that nesting is caught only when run.
    ///
    /// # Errors
    /// If one is open already.
    pub fn unchecked_transaction(&self) -> Result<Transaction<'_>> {
        Transaction::begin(self, "begin", Scope::Whole)
    }

    /// Begins a savepoint, and a transaction around it if none is open.
    ///
    /// # Errors
    /// If SQLite refuses.
    pub fn savepoint(&mut self) -> Result<Transaction<'_>> {
        Transaction::begin(self, "savepoint ariel_savepoint", Scope::Savepoint)
    }
}

impl<'db> Transaction<'db> {
    fn begin(db: &'db Database, sql: &str, scope: Scope) -> Result<Self> {
        db.prepare_cached(sql)?.execute([])?;
        Ok(Self { db, scope, finished: false })
    }

    /// Begins a savepoint within this.
    ///
    /// # Errors
    /// If SQLite refuses.
    pub fn savepoint(&mut self) -> Result<Transaction<'_>> {
        Transaction::begin(self.db, "savepoint ariel_savepoint", Scope::Savepoint)
    }

    /// Keeps the changes. For a whole transaction, deferred rules run first.
    ///
    /// # Errors
    /// If a deferred rule or foreign key refuses, or the database stays busy. The guard is then
    /// gone, so the changes are rolled back. To mend them instead, run `process rules` first.
    pub fn commit(mut self) -> Result<()> {
        self.run(if self.scope == Scope::Savepoint {
            "release ariel_savepoint"
        } else {
            "commit"
        })?;
        self.finished = true;
        Ok(())
    }

    /// Undoes the changes.
    ///
    /// # Errors
    /// If SQLite fails to.
    pub fn rollback(mut self) -> Result<()> {
        self.undo()
    }

    fn undo(&mut self) -> Result<()> {
        match std::mem::replace(&mut self.finished, true) || self.db.is_autocommit() {
            true => Ok(()),
            false if self.scope == Scope::Savepoint => self
                .run("rollback to ariel_savepoint")
                .and_then(|()| self.run("release ariel_savepoint")),
            false => self.run("rollback"),
        }
    }

    fn run(&self, sql: &str) -> Result<()> {
        self.db.prepare_cached(sql)?.execute([]).map(drop)
    }
}

impl Deref for Transaction<'_> {
    type Target = Database;

    fn deref(&self) -> &Database {
        self.db
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        drop(self.undo());
    }
}
