//! The tables of materialized views.

use super::{Rules, SchemaChange, Setting};
use crate::catalog::Column;
use crate::compile::{check_column_count, view_key_columns, view_query_columns};
use crate::error::{Error, Result};
use crate::sqlite::Effects;
use crate::syntax::ast::View;
use crate::syntax::quote;
use crate::transition::Writer;
use crate::value::{Affinity, DatumRef};

/// What the name of the index that finds a view's rows starts with.
const INDEX_PREFIX: &str = "ariel_view_";

/// An index or a trigger that the user has put on a view's table.
struct Fitting {
    is_index: bool,
    name: String,
    sql: String,
}

impl Rules {
    /// Makes a view's table anew, with those of the user's indexes that still fit it. A trigger would
    /// take the rows for new ones, so it goes.
    pub(super) fn replace_view_table(&self, view: &View, text: &str) -> Result<()> {
        let name = &view.name.text;
        let sqlite = &self.engine.sqlite;
        let select = "select type, name, sql from main.sqlite_schema \
            where tbl_name = ?1 collate nocase and type != 'table' and sql is not null \
            and instr(name, ?2) != 1 order by rowid";
        let names = [name.as_str(), INDEX_PREFIX].map(DatumRef::str);
        let mut fittings = sqlite.rows(select, &names, |row| {
            Ok(Fitting {
                is_index: row.column(0).to_text() == "index",
                name: row.column(1).to_text(),
                sql: row.column(2).to_text(),
            })
        })?;
        fittings.retain(|fitting| !crate::is_internal(&fitting.name));
        self.drop_view_table(name, Setting::InTransaction)?;
        self.create_view_table(view, text)?;
        for fitting in fittings {
            if !fitting.is_index {
                self.warn(name, format!("trigger {} went with its former table", fitting.name));
                continue;
            }
            match sqlite.connection().prepare(&fitting.sql) {
                Ok(mut statement) => _ = statement.execute([])?,
                Err(_) => {
                    self.warn(name, format!("index {} no longer fits, and is gone", fitting.name));
                }
            }
        }
        self.engine.schema.forget(self.engine.schema.id(name));
        Ok(())
    }

    /// Creates a view's table, empty, and an index by which its rows are found again.
    pub(super) fn create_view_table(&self, view: &View, text: &str) -> Result<()> {
        let schema = &self.engine.schema;
        let connection = self.engine.sqlite.connection();
        let name = quote(&view.name.text);
        // The line ends any comment.
        let mut rows = format!("({}\n)", &text[view.select_at.start..view.select_at.end]);
        if !view.columns.is_empty() {
            let columns: Vec<_> = view.columns.iter().map(|column| quote(&column.text)).collect();
            let query = quote(&format!("rows of {}", view.name.text));
            rows =
                format!("(with {query}({}) as {rows} select * from {query})", columns.join(", "));
        }
        let placed = |error: rusqlite::Error| Error::from(error).at(view.name.at);
        // Our own complaint about the query has a place, so it comes first.
        let given = view_query_columns(schema, view)?;
        check_column_count(&view.name, view.columns.len(), given.len())?;
        let money: Vec<_> = given.iter().map(|column| column.is_money).collect();
        let create = format!("create table main.{name} as select * from {rows} limit 0");
        connection.execute(&create, []).map_err(placed).map_err(|error| {
            if !error.message().ends_with("syntax error") {
                return error;
            }
            let hint = "a materialized view takes plain SQL, so use a maintain rule for \"in last\" and the like";
            Error::definition(format!("{}: {hint}", error.message()), view.select_at)
        })?;
        schema.forget(schema.id(&view.name.text));
        if money.contains(&true) {
            self.declare_money(view, &money)?;
        }
        let Some(table) = schema.main_table(&view.name.text)? else { return Ok(()) };
        let key =
            view_key_columns(schema, view)?.unwrap_or_else(|| (0..table.columns.len()).collect());
        if !key.is_empty() {
            let columns: Vec<_> =
                key.iter().map(|column| quote(&table.columns[*column].name)).collect();
            let index = quote(&format!("{INDEX_PREFIX}{}", view.name.text));
            connection
                .execute(
                    &format!("create index main.{index} on {name}({})", columns.join(", ")),
                    [],
                )
                .map_err(placed)?;
            schema.forget(table.id);
        }
        Ok(())
    }

    /// Creates a view's table again, with types that say which columns are money: `create table …
    /// as` keeps only their affinities.
    fn declare_money(&self, view: &View, money: &[bool]) -> Result<()> {
        let schema = &self.engine.schema;
        let Some(table) = schema.main_table(&view.name.text)? else { return Ok(()) };
        let declarations = table.columns.iter().zip(money);
        let columns: Vec<_> =
            declarations.map(|(column, is_money)| declaration(column, *is_money)).collect();
        let name = table.qualified();
        let script = format!("drop table {name}; create table {name}({})", columns.join(", "));
        self.engine.sqlite.connection().execute_batch(&script)?;
        schema.forget(table.id);
        Ok(())
    }

    /// Drops the table of a view whose rule is gone. The rules that name it refuse, or sleep.
    pub(super) fn drop_view_table(&self, name: &str, setting: Setting) -> Result<()> {
        let capture = self.engine.capture();
        let Some(table) = self.engine.schema.main_table(name)? else { return Ok(()) };
        let writer = capture.write_as(Writer::Drop(table.name.clone()));
        self.engine
            .sqlite
            .connection()
            .execute(&format!("drop table {}", table.qualified()), [])?;
        drop(writer);
        capture.end_statement()?;
        let effects = Effects {
            redefined: vec![table.name.clone()],
            dropped: Some(table.name.clone()),
            ..Effects::default()
        };
        self.follow_schema(&SchemaChange {
            effects: &effects,
            new_name: None,
            column_rename: None,
            setting,
            is_restoring: false,
        })
    }
}

/// A column with its affinity, spelled as `create table … as` does unless it is money.
fn declaration(column: &Column, is_money: bool) -> String {
    let declared = match (column.affinity, is_money) {
        (Affinity::Blob, false) => "",
        (Affinity::Blob, true) => " DECIMAL BLOB",
        (Affinity::Text, false) => " TEXT",
        (Affinity::Text, true) => " DECIMAL TEXT",
        (Affinity::Numeric, false) => " NUM",
        (Affinity::Numeric, true) => " DECIMAL",
        (Affinity::Integer, false) => " INT",
        (Affinity::Integer, true) => " DECIMAL INT",
        (Affinity::Real, false) => " REAL",
        (Affinity::Real, true) => " DECIMAL REAL",
    };
    format!("{}{declared}", quote(&column.name))
}
