//! Keeps a statement from being refused by a schema that another connection has since changed.
//!
//! SQLite looks for a newer schema after only some of its complaints. It does not for a column that
//! `alter table` misses, a name that seems taken, or an insert with the wrong number of values.

use rusqlite::ffi::SQLITE_ERROR;

use super::Session;

/// SQLite meets a name that it cannot resolve by dropping every schema that is out of date. Unlike
/// a query, that leaves an open transaction with no lock or snapshot that it did not have.
const UNRESOLVABLE: &str = "select ariel_schema_probe";

/// Whether SQLite might prepare a statement by a newer schema, after this failure.
fn may_depend_on_schema(failure: &rusqlite::Error) -> bool {
    match failure {
        rusqlite::Error::SqliteFailure(error, Some(message))
        | rusqlite::Error::SqlInputError { error, msg: message, .. } => {
            i32::from(error.extended_code) == SQLITE_ERROR && !message.ends_with("syntax error")
        }
        _ => false,
    }
}

impl Session {
    /// After a failure to prepare: has SQLite drop a stale schema if that may be the cause, and says
    /// whether to prepare once more. If so, the connection's last error is lost.
    #[cold]
    pub fn refresh_schema_after(&self, failure: &rusqlite::Error) -> bool {
        let is_worthwhile = may_depend_on_schema(failure);
        if is_worthwhile {
            let _unresolved = self.sqlite().connection().prepare(UNRESOLVABLE);
        }
        is_worthwhile
    }
}
