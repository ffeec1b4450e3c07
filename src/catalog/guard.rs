//! The guard: triggers that only a connection of ours can run.
//!
//! Each calls a function that other programs lack, so their writes fail to prepare.

use rusqlite::functions::FunctionFlags;

use crate::error::Result;
use crate::sqlite::{GUARD_FUNCTION, Sqlite};
use crate::syntax::quote;
use crate::value::DatumRef;

const OPERATIONS: [&str; 3] = ["insert", "update", "delete"];

pub fn register(sqlite: &Sqlite) -> Result<()> {
    let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_INNOCUOUS;
    Ok(sqlite.connection().create_scalar_function(GUARD_FUNCTION, 0, flags, |_| Ok(false))?)
}

/// The tables that have guard triggers.
pub fn guarded_tables(sqlite: &Sqlite) -> Result<Vec<String>> {
    let select = "select distinct tbl_name from main.sqlite_schema \
                  where type = 'trigger' and name glob 'ariel_guard_*'";
    sqlite.rows(select, &[], |row| Ok(row.column(0).to_text()))
}

pub fn add(sqlite: &Sqlite, table: &str) -> Result<()> {
    for operation in OPERATIONS {
        let trigger = quote(&format!("ariel_guard_{operation}_{table}"));
        let (table, function) = (quote(table), quote(GUARD_FUNCTION));
        sqlite.connection().execute_batch(&format!(
            "create trigger if not exists main.{trigger} after {operation} on {table} \
             when {function}() begin select null; end"
        ))?;
    }
    Ok(())
}

pub fn remove(sqlite: &Sqlite, table: &str) -> Result<()> {
    let select = "select name from main.sqlite_schema \
                  where type = 'trigger' and name glob 'ariel_guard_*' and tbl_name = ?1";
    for trigger in
        sqlite.rows(select, &[DatumRef::str(table)], |row| Ok(row.column(0).to_text()))?
    {
        sqlite.connection().execute_batch(&format!("drop trigger main.{}", quote(&trigger)))?;
    }
    Ok(())
}
