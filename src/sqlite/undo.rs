//! Makes a statement's work undoable within the caller's transaction.

use std::rc::Rc;

use rusqlite::Connection;

use super::raw::{self, RowLog};
use super::{Sql, Sqlite};
use crate::error::Result;

pub(super) struct Undoing {
    savepoint: Rc<Sql>,
    release: Sql,
    row_log: Option<RowLog>,
}

/// What the work is undone by.
#[derive(Clone, Copy, PartialEq)]
pub enum UndoMethod {
    Savepoint,
    /// A log of the rows that change. SQLite opens the savepoint too, once that is not enough.
    RowLog,
}

impl Undoing {
    pub(super) fn new(connection: &Rc<Connection>) -> Self {
        let savepoint = Rc::new(Sql::new(Rc::clone(connection), "savepoint ariel_unit".into()));
        Self {
            row_log: RowLog::new(connection, &savepoint),
            savepoint,
            release: Sql::new(Rc::clone(connection), "release ariel_unit".into()),
        }
    }

    #[inline]
    fn row_log(&self, method: UndoMethod) -> Option<&RowLog> {
        self.row_log.as_ref().filter(|_| method == UndoMethod::RowLog)
    }
}

impl Sqlite {
    /// Makes what follows undoable, by the `preferred` method if it can, and gives the one it took.
    #[inline]
    pub fn make_undoable(&self, preferred: UndoMethod) -> Result<UndoMethod> {
        if self.undoing.row_log(preferred).is_some_and(RowLog::start) {
            return Ok(UndoMethod::RowLog);
        }
        self.undoing.savepoint.execute(&[]).map(|()| UndoMethod::Savepoint)
    }

    /// Lets the work stand, and says whether it took a savepoint.
    #[inline]
    pub fn keep(&self, method: UndoMethod) -> Result<bool> {
        let has_savepoint = self.undoing.row_log(method).is_none_or(RowLog::stop);
        if has_savepoint {
            self.undoing.release.execute(&[])?;
        }
        Ok(has_savepoint)
    }

    /// Undoes the work, unless the whole transaction has gone.
    pub fn undo(&self, method: UndoMethod) -> Result<()> {
        let row_log = self.undoing.row_log(method);
        let has_savepoint = row_log.is_none_or(RowLog::stop);
        if self.is_autocommit() {
            return Ok(());
        }
        if has_savepoint {
            raw::uninterrupted(&self.connection, || {
                self.execute("rollback to ariel_unit", &[])?;
                self.undoing.release.execute(&[])
            })?;
        }
        row_log.map_or(Ok(()), RowLog::restore)
    }
}
