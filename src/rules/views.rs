//! The tables of materialized views.

use rusqlite::ErrorCode;
use rusqlite::config::DbConfig::SQLITE_DBCONFIG_ENABLE_FKEY;

use super::define::parse_stored;
use super::{Rules, SchemaChange, Setting};
use crate::catalog::{Column, Table, index_in_main, key_collation};
use crate::compile::{
    QueryColumn, check_column_count, view_key_columns, view_query_columns, view_sources,
};
use crate::error::{Error, Result};
use crate::sqlite::Effects;
use crate::syntax::ast::{Definition, View};
use crate::syntax::{quote, with_binary_keys};
use crate::transition::Writer;
use crate::value::{Affinity, DatumRef};

/// What the name of the index that finds a view's rows starts with.
const INDEX_PREFIX: &str = "ariel_view_";
/// Holds a view's rows while its table is declared again.
pub(super) const SAVED_ROWS: &str = "main.ariel_saved_rows";

/// An index or a trigger on a view's table, other than the index that finds its rows.
struct Fitting {
    is_index: bool,
    name: String,
    sql: String,
}

/// What a view's table says of one of its columns, besides the name.
#[derive(PartialEq)]
struct Declaration {
    affinity: Affinity,
    is_money: bool,
    /// In lower case.
    collation: String,
}

impl Rules {
    /// Makes a view's table anew, with those of the user's indexes that still fit it. A trigger would
    /// take the rows for new ones, so it goes.
    pub(super) fn replace_view_table(&self, view: &View, text: &str) -> Result<()> {
        let name = &view.name.text;
        let mut fittings = self.fittings(name)?;
        fittings.retain(|fitting| !crate::is_internal(&fitting.name));
        self.drop_view_table(name, Setting::InTransaction)?;
        self.create_view_table(view, text)?;
        for fitting in fittings {
            if !fitting.is_index {
                self.warn(name, format!("trigger {} went with its former table", fitting.name));
                continue;
            }
            match self.engine.sqlite.connection().prepare(&fitting.sql) {
                Ok(mut statement) => _ = statement.execute([])?,
                Err(_) => {
                    self.warn(name, format!("index {} no longer fits, and is gone", fitting.name));
                }
            }
        }
        self.engine.schema.forget(self.engine.schema.id(name));
        Ok(())
    }

    /// The index that finds the view's rows has the view's name, and is left to be created again.
    pub(super) fn rename_view_table(&self, old: &str, new: &str) -> Result<()> {
        let index = quote(&format!("{INDEX_PREFIX}{old}"));
        self.engine.sqlite.execute_batch(&format!(
            "alter table main.{} rename to {}; drop index if exists main.{index}",
            quote(old),
            quote(new)
        ))?;
        for name in [old, new] {
            self.engine.schema.forget(self.engine.schema.id(name));
        }
        Ok(())
    }

    /// In the order of their creation.
    fn fittings(&self, table: &str) -> Result<Vec<Fitting>> {
        let select = "select type, name, sql from main.sqlite_schema \
            where tbl_name = ?1 collate nocase and type != 'table' and sql is not null \
            and not (type = 'index' and instr(name, ?2) = 1) order by rowid";
        self.engine.sqlite.rows(select, &[table, INDEX_PREFIX].map(DatumRef::str), |row| {
            let (is_index, sql) = (row.column(0).to_text() == "index", row.column(2).to_text());
            let sql = if is_index { index_in_main(&sql) } else { sql };
            Ok(Fitting { is_index, name: row.column(1).to_text(), sql })
        })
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
        let create = format!("create table main.{name} as select * from {rows} limit 0");
        connection.execute(&create, []).map_err(placed).map_err(|error| {
            if !error.message().ends_with("syntax error") {
                return error;
            }
            let hint = "a materialized view takes plain SQL, so use a maintain rule for \"in last\" and the like";
            Error::definition(format!("{}: {hint}", error.message()), view.select_at)
        })?;
        schema.forget(schema.id(&view.name.text));
        let Some(table) = schema.main_table(&view.name.text)? else { return Ok(()) };
        // `create table … as` keeps only names and affinities.
        if let Some(create) = redeclared(&table, &given) {
            connection
                .execute_batch(&format!("drop table main.{name}; {create}"))
                .map_err(placed)?;
            schema.forget(table.id);
        }
        self.create_view_index(view).map_err(|error| error.or_at(view.name.at))
    }

    /// Creates the index by which a view's rows are found again. It never has an application's
    /// collation, under which equal rows have no common key.
    pub(super) fn create_view_index(&self, view: &View) -> Result<()> {
        let schema = &self.engine.schema;
        let Some(table) = schema.main_table(&view.name.text)? else { return Ok(()) };
        let key =
            view_key_columns(schema, view)?.unwrap_or_else(|| (0..table.columns.len()).collect());
        let term = |Column { name, collation, .. }: &Column| {
            let indexed = key_collation(collation);
            match collation.eq_ignore_ascii_case(indexed.name()) {
                true => quote(name),
                false => format!("{} collate {}", quote(name), indexed.name()),
            }
        };
        let terms: Vec<_> =
            key.iter().filter_map(|column| table.columns.get(*column)).map(term).collect();
        if !terms.is_empty() {
            let index = quote(&format!("{INDEX_PREFIX}{}", view.name.text));
            let name = quote(&table.name);
            let create = format!("create index main.{index} on {name}({})", terms.join(", "));
            self.engine.sqlite.connection().execute(&create, [])?;
            schema.forget(table.id);
        }
        Ok(())
    }

    /// Rebuilds each view's table whose declared types or collations are not those that a new
    /// definition would give. It keeps its rows, rowids, indexes and triggers, and nothing fires. A
    /// view whose query does not compile on this connection is left as it is.
    ///
    /// Every rule must be compiled and the write lock held. The rules must then be loaded again.
    pub fn redeclare_view_tables(&self) -> Result<()> {
        let views: Vec<_> = (self.book.borrow().entries.values())
            .filter_map(|entry| match parse_stored(&entry.stored) {
                Ok(Definition::View(view)) => Some(view),
                _ => None,
            })
            .collect();
        // A view takes its declarations from the views that it reads, in whatever order they come.
        for _ in &views {
            let mut has_changed = false;
            for view in &views {
                has_changed |=
                    self.redeclare(view).map_err(|error| error.in_rule(&view.name.text))?;
            }
            if !has_changed {
                break;
            }
        }
        Ok(())
    }

    /// Says whether the view's table had to be rebuilt.
    fn redeclare(&self, view: &View) -> Result<bool> {
        let schema = &self.engine.schema;
        let Some(table) = schema.main_table(&view.name.text)? else { return Ok(false) };
        let create = view_query_columns(schema, view).and_then(|given| {
            let names: Vec<_> = given.iter().map(|column| column.name.as_str()).collect();
            let sources = view_sources(view, &table, &names)?;
            Ok(redeclared(&table, sources.into_iter().map(|source| &given[source])))
        });
        let create = match create {
            Ok(Some(create)) => create,
            Err(error) if error.is_transient() => return Err(error),
            Ok(None) | Err(_) => return Ok(false),
        };
        let fittings = self.fittings(&table.name)?;
        self.rebuild(&table, &create)?;
        self.create_view_index(view)?;
        for Fitting { sql, .. } in &fittings {
            let connection = self.engine.sqlite.connection();
            match connection.execute(sql, []) {
                // The rows are unique only under the collation that the index had.
                Err(error) if error.sqlite_error_code() == Some(ErrorCode::ConstraintViolation) => {
                    connection.execute(&with_binary_keys(sql), [])?
                }
                created => created?,
            };
        }
        schema.forget(table.id);
        Ok(true)
    }

    /// Moves a table's rows, with their rowids, to the table of the same name that `create` makes.
    /// No rule hears of it, and no foreign key acts.
    fn rebuild(&self, table: &Table, create: &str) -> Result<()> {
        let connection = self.engine.sqlite.connection();
        let capture = self.engine.capture();
        let rowid = table.locators().into_iter().map(|locator| locator.name);
        let columns: Vec<_> =
            rowid.chain(table.columns.iter().map(|column| quote(&column.name))).collect();
        let (name, columns) = (table.qualified(), columns.join(", "));
        let script = format!(
            "create table {SAVED_ROWS} as select {columns} from {name}; drop table {name}; {create};
             insert into {name}({columns}) select * from {SAVED_ROWS}; drop table {SAVED_ROWS}"
        );
        let _open = capture.open();
        let _unheard = capture.write_as(Writer::Drop(table.name.clone()));
        // The pragma would do nothing inside a transaction.
        let had_foreign_keys = connection.db_config(SQLITE_DBCONFIG_ENABLE_FKEY)?;
        connection.set_db_config(SQLITE_DBCONFIG_ENABLE_FKEY, false)?;
        let outcome = connection.execute_batch(&script);
        connection.set_db_config(SQLITE_DBCONFIG_ENABLE_FKEY, had_foreign_keys)?;
        self.engine.schema.forget(table.id);
        outcome?;
        capture.end_statement()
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
        let effects = Effects::of_dropping(&table.name);
        self.follow_schema(&SchemaChange {
            effects: &effects,
            new_name: None,
            column_rename: None,
            setting,
            is_restoring: false,
        })
    }
}

/// The `create table` that declares a view's columns as its query has them, if `table` does not.
fn redeclared<'a>(
    table: &Table,
    given: impl IntoIterator<Item = &'a QueryColumn>,
) -> Option<String> {
    let mut differs = false;
    let mut columns = Vec::new();
    for (column, given) in table.columns.iter().zip(given) {
        let wanted = Declaration::wanted(column, given);
        differs |= wanted != Declaration::of(column);
        columns.push(wanted.sql(&column.name));
    }
    differs.then(|| format!("create table {}({})", table.qualified(), columns.join(", ")))
}

impl Declaration {
    fn of(column: &Column) -> Self {
        let collation = column.collation.to_ascii_lowercase();
        Self { affinity: column.affinity, is_money: column.decimal, collation }
    }

    /// For a column that has the affinity which `create table … as` gives it.
    fn wanted(column: &Column, given: &QueryColumn) -> Self {
        let affinity = match column.affinity {
            Affinity::Blob if given.is_amount => Affinity::Numeric,
            affinity => affinity,
        };
        let collation = given.collation.name().to_ascii_lowercase();
        Self { affinity, is_money: given.is_money, collation }
    }

    /// The type is spelled as `create table … as` does, unless it is money.
    fn sql(&self, name: &str) -> String {
        let declared = match (self.affinity, self.is_money) {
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
        match self.collation.as_str() {
            "binary" => format!("{}{declared}", quote(name)),
            collation => format!("{}{declared} COLLATE {}", quote(name), quote(collation)),
        }
    }
}
