//! The indexes that we add to a user's table, where a write would otherwise read all of it.

use std::sync::Arc;

use super::size::analyzed_rows;
use super::{Index, IndexColumn, Table};
use crate::error::Result;
use crate::sqlite::Sqlite;
use crate::syntax::quote;

pub const INDEX_PREFIX: &str = "ariel_index_";

/// More equalities than this seldom narrow a search enough to pay for their room.
const MOST_EQUALITIES: usize = 4;

#[derive(Clone)]
pub struct WantedIndex {
    pub table: Arc<Table>,
    /// The columns that are compared for equality, in any order.
    equal: Vec<IndexColumn>,
    /// The column that must follow them, for a range or an order.
    then: Option<IndexColumn>,
}

/// One that the file has.
#[derive(Clone, Debug)]
pub struct OurIndex {
    pub name: String,
    pub index: Index,
}

impl IndexColumn {
    fn is(&self, other: &Self) -> bool {
        self.position == other.position
            && (self.position == 0 || self.collation.eq_ignore_ascii_case(&other.collation))
    }
}

impl WantedIndex {
    /// `None` if one of the user's indexes serves.
    pub fn new(
        table: &Arc<Table>,
        mut equal: Vec<IndexColumn>,
        then: Option<IndexColumn>,
    ) -> Option<Self> {
        let finds_one = |index: &Index| {
            index.unique && index.columns.iter().all(|own| equal.iter().any(|it| it.is(own)))
        };
        if table.indexes.iter().any(finds_one) {
            return None;
        }
        // Every index ends with the rowid.
        let then = then.filter(|then| then.position > 0 && !equal.iter().any(|it| it.is(then)));
        let then = then.filter(|_| equal.len() <= MOST_EQUALITIES);
        equal.truncate(MOST_EQUALITIES);
        let wanted = Self { table: Arc::clone(table), equal, then };
        (wanted.width() > 0 && !table.indexes.iter().any(|it| wanted.is_met_by(it)))
            .then_some(wanted)
    }

    pub fn width(&self) -> usize {
        self.equal.len() + usize::from(self.then.is_some())
    }

    pub fn is_met_by(&self, index: &Index) -> bool {
        let Some((leading, rest)) = index.columns.split_at_checked(self.equal.len()) else {
            return false;
        };
        self.equal.iter().all(|column| leading.iter().any(|own| own.is(column)))
            && self.then.as_ref().is_none_or(|then| rest.first().is_some_and(|own| own.is(then)))
    }

    pub fn create(&self, sqlite: &Sqlite) -> Result<OurIndex> {
        let table = &self.table;
        let columns: Vec<_> = self.equal.iter().chain(&self.then).cloned().collect();
        let term = |column: &IndexColumn| {
            let name = quote(table.name_at(column.position).unwrap_or_default());
            format!("{name} collate {}", quote(&column.collation))
        };
        let terms: Vec<_> = columns.iter().map(term).collect();
        let taken = OurIndex::names(sqlite)?;
        let mut names = (1..).map(|number| format!("{INDEX_PREFIX}{}_{number}", table.name));
        let is_free = |name: &String| !taken.iter().any(|it| it.index.eq_ignore_ascii_case(name));
        let name = names.find(is_free).unwrap_or_default();
        let (index, table) = (quote(&name), quote(&table.name));
        sqlite.execute_batch(&format!(
            "create index main.{index} on {table}({})",
            terms.join(", ")
        ))?;
        // Beside indexes that have statistics, SQLite would take this one to be selective, and might
        // choose it for the user's queries. `analyze` would end any query that is open.
        if analyzed_rows(sqlite, &self.table).is_some() && !sqlite.connection().is_busy() {
            sqlite.execute_batch(&format!("analyze main.{index}"))?;
        }
        Ok(OurIndex { name, index: Index { columns, unique: false } })
    }
}

/// An index's text in `sqlite_schema`, as a statement that no temporary table can divert.
pub fn index_in_main(stored: &str) -> String {
    stored.replacen(" INDEX ", " INDEX main.", 1)
}

pub struct IndexName {
    pub index: String,
    pub table: String,
}

impl OurIndex {
    pub fn names(sqlite: &Sqlite) -> Result<Vec<IndexName>> {
        let select = "select name, tbl_name from main.sqlite_schema where type = 'index' and name glob 'ariel_index_*'";
        sqlite.rows(select, &[], |row| {
            Ok(IndexName { index: row.column(0).to_text(), table: row.column(1).to_text() })
        })
    }
}

impl IndexName {
    /// Says false if the index stays: while the caller is reading, SQLite drops none.
    pub fn remove(&self, sqlite: &Sqlite) -> Result<bool> {
        match sqlite.execute_batch(&format!("drop index main.{}", quote(&self.index))) {
            Err(error)
                if error.sqlite_error_code() == Some(rusqlite::ErrorCode::DatabaseLocked) =>
            {
                Ok(false)
            }
            result => result.map(|()| true),
        }
    }
}
