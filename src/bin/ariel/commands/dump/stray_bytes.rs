//! Dumps names and definitions that are not UTF-8.
//!
//! SQLite accepts them, but our statements and scripts are UTF-8. A value can hold any bytes,
//! though, and under `writable_schema` a definition is a value. So such SQL is never run as a
//! statement: it is written into the schema, and reached through a name that is UTF-8.

use ariel::{Database, ValueRef};

use crate::commands::schema::Object;
use crate::error::Result;
use crate::quote;
use crate::raw_text::RawText;

/// The view through which a script fills a table that it cannot name.
pub const INLET: &str = "temp.ariel_inlet";

pub fn literal(text: &[u8]) -> String {
    quote::portable_literal(ValueRef::Text(text))
}

/// Statements that give a table and its indexes their own bytes back, once they have been created
/// as [`RawText::spelled`] has them. They must still be empty, since a stray byte in a literal may
/// decide what an index or a generated column holds.
pub fn respelling(objects: &[&Object]) -> String {
    let mut script = "PRAGMA writable_schema=ON;\n".to_owned();
    for object in objects {
        script += &format!(
            "UPDATE sqlite_schema SET name={},tbl_name={},sql={} WHERE type='{}' AND name={};\n",
            literal(&object.name.0),
            literal(&object.table.0),
            object.sql.as_ref().map_or("NULL".to_owned(), |sql| literal(&sql.0)),
            object.kind.name(),
            literal(object.name.spelled().as_bytes()),
        );
    }
    script + "PRAGMA writable_schema=RESET;"
}

/// Statements that create [`INLET`], with a trigger that passes its rows on to `table`.
pub fn open_inlet(table: &RawText, width: usize) -> String {
    let trigger = [
        &b"CREATE TRIGGER ariel_inlet INSTEAD OF INSERT ON ariel_inlet BEGIN INSERT INTO "[..],
        &table.quoted(),
        format!(" VALUES({}); END", numbered("new.c", width)).as_bytes(),
    ]
    .concat();
    format!(
        "CREATE VIEW {INLET}({}) AS VALUES({});\n{}",
        numbered("c", width),
        numbered("", width),
        temporary("trigger", "ariel_inlet", &trigger)
    )
}

/// Calls `read` with `query`, which has `width` columns, or else with an equal query in UTF-8.
/// The caller must undo what this leaves behind if it fails.
pub fn with_query(
    database: &Database,
    query: &[u8],
    width: usize,
    read: impl FnOnce(&str) -> Result<()>,
) -> Result<()> {
    if let Ok(query) = str::from_utf8(query) {
        return read(query);
    }
    let start = format!("CREATE VIEW ariel_outlet({}) AS ", numbered("c", width));
    let view = [start.as_bytes(), query].concat();
    // This statement tells SQLite that a rollback must read the schema again.
    database
        .execute_batch("create temp view ariel_outlet as select 1; drop view temp.ariel_outlet")?;
    let was_writable: bool = database.query_row("pragma writable_schema", [], |row| row.get(0))?;
    let created = database.execute_batch(&temporary("view", "ariel_outlet", &view));
    database.execute_batch(&format!("pragma writable_schema = {was_writable}"))?;
    created?;
    read("select * from temp.ariel_outlet")?;
    Ok(database.execute_batch("drop view temp.ariel_outlet")?)
}

/// Statements that enter a view, or the trigger on the view of the same name, into `temp`.
fn temporary(kind: &str, name: &str, sql: &[u8]) -> String {
    format!(
        "PRAGMA writable_schema=ON;\n\
         INSERT INTO sqlite_temp_master VALUES('{kind}','{name}','{name}',0,{});\n\
         PRAGMA writable_schema=RESET;",
        literal(sql)
    )
}

/// `prefix1,prefix2,…`
fn numbered(prefix: &str, count: usize) -> String {
    let items: Vec<_> = (1..=count).map(|number| format!("{prefix}{number}")).collect();
    items.join(",")
}
