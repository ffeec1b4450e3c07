//! The tables of `guard follow`: other programs' changes, and what checks have said of them.

use std::sync::Arc;

use super::layout::Origin;
use crate::catalog::damaged;
use crate::catalog::{Schema, Table};
use crate::error::Result;
use crate::report::Abort;
use crate::sqlite::Sqlite;
use crate::value::{DatumRef, Row};

/// What a row of `ariel_change` says of the row whose values it has. The numbers are stored.
#[derive(Clone, Copy, PartialEq)]
pub enum Entry {
    /// It had a key that another row was about to take.
    InTheWay = 0,
    Inserted = 1,
    Deleted = 2,
    /// An `UpdatedTo` comes next.
    UpdatedFrom = 3,
    UpdatedTo = 4,
}

pub struct LoggedRow {
    /// Its place in the log.
    pub id: i64,
    pub table: Arc<Table>,
    pub entry: Entry,
    pub row: Row,
}

/// A table whose entries are wanted.
pub struct LoggedTable {
    pub table: Arc<Table>,
    /// One for each of its columns.
    pub origins: Vec<Origin>,
}

/// `id`, `name`, `kind` and `row_id` come before the values.
const FIRST_VALUE: usize = 4;

#[derive(Clone, Copy)]
pub struct ChangeLog<'a>(pub &'a Sqlite);

impl ChangeLog<'_> {
    /// Makes sure that the log is there, and can hold rows of so many columns.
    pub fn widen(self, columns: usize) -> Result<()> {
        self.0.execute_batch(
            "create table if not exists main.ariel_change(id integer primary key, name text, kind integer, row_id integer)",
        )?;
        self.make_room_for_violations()?;
        for number in self.width()? + 1..=columns {
            self.0.execute_batch(&format!("alter table main.ariel_change add column c{number}"))?;
        }
        Ok(())
    }

    /// How many values a row can have.
    fn width(self) -> Result<usize> {
        let count =
            self.0.value("select count(*) from pragma_table_info('ariel_change', 'main')", &[])?;
        Ok((count.as_integer().unwrap_or(0) as usize).saturating_sub(FIRST_VALUE))
    }

    /// The tables that it has changes of. Another program may have dropped it, unless it is `sure`.
    pub fn tables(self, sure: bool) -> Result<Vec<String>> {
        if !sure && !self.0.has_table("ariel_change")? {
            return Ok(Vec::new());
        }
        self.0.rows("select distinct name from main.ariel_change", &[], |row| {
            Ok(row.column(0).to_text())
        })
    }

    /// Visits the entries of the tables that are `wanted`, in order.
    pub fn read(
        self,
        schema: &Schema,
        wanted: &[LoggedTable],
        mut each: impl FnMut(LoggedRow) -> Result<()>,
    ) -> Result<()> {
        let width = self.width()?;
        let select = self.0.sql("select * from main.ariel_change order by id");
        let mut rows = select.start()?;
        while rows.step()? {
            let id = schema.id(&rows.column(1).to_text());
            let Some(LoggedTable { table, origins }) =
                wanted.iter().find(|logged| logged.table.id == id)
            else {
                continue;
            };
            let entries = [
                Entry::InTheWay,
                Entry::Inserted,
                Entry::Deleted,
                Entry::UpdatedFrom,
                Entry::UpdatedTo,
            ];
            let entry = entries
                .into_iter()
                .find(|entry| rows.column(2).as_integer() == Some(*entry as i64));
            let entry = entry.ok_or_else(|| damaged("ariel_change has a row of no known kind"))?;
            let value = |column: usize| {
                Ok(Some(match &origins[column] {
                    Origin::Logged(place) if *place < width => rows.column(FIRST_VALUE + place),
                    Origin::Logged(_) => DatumRef::Null,
                    Origin::Unlogged(default) => default.view(),
                }))
            };
            let row = table.row(
                rows.column(3).as_integer().unwrap_or(0),
                table.columns.len(),
                Some(&schema.usage(table)),
                value,
            )?;
            let id = rows.column(0).as_integer().unwrap_or(0);
            each(LoggedRow { id, table: Arc::clone(table), entry, row })?;
        }
        Ok(())
    }

    pub fn remove(self, ids: &[i64]) -> Result<()> {
        let delete = self.0.sql("delete from main.ariel_change where id between ?1 and ?2");
        let mut runs = ids.chunk_by(|one, next| one + 1 == *next);
        runs.try_for_each(|run| {
            delete.execute(&[run[0], run[run.len() - 1]].map(DatumRef::Integer))
        })
    }

    pub fn clear(self) -> Result<()> {
        self.0.execute("delete from main.ariel_change", &[])
    }

    fn make_room_for_violations(self) -> Result<()> {
        self.0.execute_batch(
            "create table if not exists main.ariel_violation(rule text collate nocase, message text, matches integer)",
        )
    }

    /// Keeps a refusal that came too late. This may change the schema.
    pub fn record_violation(self, abort: &Abort) -> Result<()> {
        if !self.0.has_table("ariel_violation")? {
            self.make_room_for_violations()?;
        }
        let message = abort.message.as_deref().map_or(DatumRef::Null, DatumRef::str);
        let row =
            [DatumRef::str(&abort.rule), message, DatumRef::Integer(abort.match_count as i64)];
        self.0.execute("insert into main.ariel_violation values (?1, ?2, ?3)", &row)
    }

    /// How many matches a rule would have refused.
    pub fn violations(self, rule: &str) -> Result<u64> {
        if !self.0.has_table("ariel_violation")? {
            return Ok(0);
        }
        let sum = self.0.value(
            "select sum(matches) from main.ariel_violation where rule = ?1",
            &[DatumRef::str(rule)],
        )?;
        Ok(sum.as_integer().unwrap_or(0).max(0) as u64)
    }

    pub fn forget_violations(self, rule: &str) -> Result<()> {
        if self.0.has_table("ariel_violation")? {
            self.0.execute(
                "delete from main.ariel_violation where rule = ?1",
                &[DatumRef::str(rule)],
            )?;
        }
        Ok(())
    }
}
