//! Opening a database the way sqlite3 does, and running statements on it.

use std::path::Path;
use std::time::Duration;

use ariel::{AlphaPolicy, Database, OpenFlags, Params, Row, Statement, Value, params_from_iter};

use crate::error::{Result, ShellError};

pub const IN_MEMORY: &str = ":memory:";

/// How long a statement waits for another connection's lock.
const BUSY_WAIT: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    ReadWrite,
    ReadOnly,
}

/// Opens `path`, with foreign keys off as in sqlite3.
pub fn open(path: &Path, access: Access, alpha: AlphaPolicy) -> Result<Database> {
    let flags = match access {
        Access::ReadWrite => OpenFlags::default(),
        Access::ReadOnly => {
            let writing = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_CREATE;
            (OpenFlags::default() - writing) | OpenFlags::SQLITE_OPEN_READ_ONLY
        }
    };
    let opened = Database::open_with_flags(path, flags).and_then(|database| {
        database.busy_timeout(BUSY_WAIT)?;
        database.set_alpha_policy(alpha);
        database.execute_batch("pragma foreign_keys = off")?;
        Ok(database)
    });
    opened.map_err(|cause| ShellError::Open { path: path.to_owned(), cause: Box::new(cause) })
}

/// NULL for each parameter of `statement`: a script has no way to bind one.
pub fn null_parameters(statement: &Statement<'_>) -> impl Params + use<> {
    params_from_iter(std::iter::repeat_n(Value::Null, statement.parameter_count()))
}

/// Every row of a query, converted by `convert`.
pub fn collect<T>(
    database: &Database,
    sql: &str,
    parameters: impl Params,
    convert: impl FnMut(&Row<'_>) -> ariel::Result<T>,
) -> Result<Vec<T>> {
    let mut statement = database.prepare(sql)?;
    let rows = statement.query_map(parameters, convert)?;
    Ok(rows.collect::<ariel::Result<_>>()?)
}

/// Runs `work` on one snapshot of the database. If it fails, all that it wrote is undone.
pub fn atomically<T>(database: &Database, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let undo = if database.is_autocommit() {
        "rollback"
    } else {
        "rollback to ariel_shell; release ariel_shell"
    };
    database.execute_batch("savepoint ariel_shell")?;
    let outcome = work().and_then(|value| {
        database.execute_batch("release ariel_shell")?;
        Ok(value)
    });
    // Some failures end the transaction themselves.
    if outcome.is_err() && !database.is_autocommit() {
        database.execute_batch(undo)?;
    }
    outcome
}
