//! The indexes that we add to a user's table, where a join would otherwise read all of it on every
//! new connection.

use std::sync::Arc;

use super::Table;
use super::table::IndexColumn;
use crate::error::Result;
use crate::sqlite::Sqlite;
use crate::syntax::quote;
use crate::value::DatumRef;

pub const INDEX_PREFIX: &str = "ariel_index_";

#[derive(PartialEq)]
pub struct WantedIndex {
    pub table: Arc<Table>,
    pub columns: Vec<IndexColumn>,
}

/// One that the file has.
pub struct OurIndex {
    name: String,
    pub table: String,
}

impl WantedIndex {
    pub fn create(&self, sqlite: &Sqlite) -> Result<()> {
        let table = &self.table;
        let term = |column: &IndexColumn| {
            format!(
                "{} collate {}",
                quote(table.name_at(column.position).unwrap_or_default()),
                quote(&column.collation)
            )
        };
        let terms: Vec<_> = self.columns.iter().map(term).collect();
        let taken = OurIndex::all(sqlite)?;
        let mut names = (1..).map(|number| format!("{INDEX_PREFIX}{}_{number}", table.name));
        let name = names
            .find(|name| !taken.iter().any(|index| index.name.eq_ignore_ascii_case(name)))
            .unwrap_or_default();
        sqlite.execute_batch(&format!(
            "create index main.{} on {}({})",
            quote(&name),
            quote(&table.name),
            terms.join(", ")
        ))
    }
}

impl OurIndex {
    pub fn all(sqlite: &Sqlite) -> Result<Vec<Self>> {
        let select = "select name, tbl_name from main.sqlite_schema where type = 'index' and name glob 'ariel_index_*'";
        sqlite.rows(select, &[], |row| {
            Ok(Self { name: row.column(0).to_text(), table: row.column(1).to_text() })
        })
    }

    pub fn columns(&self, sqlite: &Sqlite) -> Result<Vec<String>> {
        let select = "select name from pragma_index_info(?1, 'main')";
        sqlite.rows(select, &[DatumRef::str(&self.name)], |row| Ok(row.column(0).to_text()))
    }

    /// While the caller is reading, SQLite drops no index. It then stays.
    pub fn remove(&self, sqlite: &Sqlite) -> Result<()> {
        match sqlite.execute_batch(&format!("drop index main.{}", quote(&self.name))) {
            Err(error)
                if error.sqlite_error_code() == Some(rusqlite::ErrorCode::DatabaseLocked) =>
            {
                Ok(())
            }
            result => result,
        }
    }
}
