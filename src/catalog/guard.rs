//! The guard: triggers that only a connection of ours can run.
//!
//! Each calls a function that other programs lack, so their writes fail to prepare.

use rusqlite::functions::FunctionFlags;

use super::Schema;
use crate::error::Result;
use crate::sqlite::{GUARD_FUNCTION, GUARD_PREFIX, Sqlite};
use crate::syntax::quote;
use crate::value::DatumRef;

pub fn register(sqlite: &Sqlite) -> Result<()> {
    let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_INNOCUOUS;
    Ok(sqlite.connection().create_scalar_function(GUARD_FUNCTION, 0, flags, |_| Ok(false))?)
}

/// The tables that have guard triggers.
pub fn guarded_tables(sqlite: &Sqlite) -> Result<Vec<String>> {
    let select = "select distinct tbl_name from main.sqlite_schema \
        where type = 'trigger' and instr(name, ?1) = 1";
    sqlite.rows(select, &[DatumRef::str(GUARD_PREFIX)], |row| Ok(row.column(0).to_text()))
}

pub fn add(schema: &Schema, name: &str) -> Result<()> {
    let Some(key) = schema.main_table(name)?.and_then(|table| table.locators().pop()) else {
        return Ok(());
    };
    for (operation, row) in [("insert", "new"), ("update", "new"), ("delete", "old")] {
        let trigger = quote(&format!("{GUARD_PREFIX}{operation}_{name}"));
        let (table, function) = (quote(name), quote(GUARD_FUNCTION));
        // Reading the key shows our authorizer which file the trigger is in.
        schema.sqlite.execute_batch(&format!(
            "create trigger if not exists main.{trigger} after {operation} on {table} \
             when {row}.{} and {function}() begin select null; end",
            key.name
        ))?;
    }
    Ok(())
}

pub fn remove(sqlite: &Sqlite, table: &str) -> Result<()> {
    let select = "select name from main.sqlite_schema \
        where type = 'trigger' and instr(name, ?1) = 1 and tbl_name = ?2";
    let names = [GUARD_PREFIX, table].map(DatumRef::str);
    for trigger in sqlite.rows(select, &names, |row| Ok(row.column(0).to_text()))? {
        sqlite.execute_batch(&format!("drop trigger main.{}", quote(&trigger)))?;
    }
    Ok(())
}
