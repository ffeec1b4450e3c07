//! Asks SQLite for a table's columns and keys.

use super::indexes::INDEX_PREFIX;
use super::table::{Column, Home, Index, IndexColumn, Storage, TableKind};
use super::{ComputedIndex, OurIndex, fingerprint};
use crate::error::Result;
use crate::sqlite::{Execution, Sqlite};
use crate::syntax::{has_word, quote, quote_text};
use crate::value::{Affinity, DatumRef, decimal};

/// A table as `pragma table_list` shows it.
pub struct Listing {
    pub home: Home,
    name: String,
    kind: TableKind,
    without_rowid: bool,
    strict: bool,
}

/// The part of a [`super::Table`] that SQLite tells.
pub struct TableShape {
    pub fingerprint: u64,
    pub home: Home,
    pub name: String,
    pub kind: TableKind,
    pub sql: String,
    pub columns: Vec<Column>,
    pub without_rowid: bool,
    /// Each `position` is a column's index plus one, even the rowid's.
    pub primary_key: Vec<IndexColumn>,
    pub indexes: Vec<Index>,
    pub our_indexes: Vec<OurIndex>,
    pub computed_indexes: Vec<ComputedIndex>,
    pub references_itself: bool,
    /// The tables whose deletes change this one, through a foreign key.
    pub cascades_from: Vec<String>,
    pub may_replace: bool,
}

fn is_set(row: &Execution<'_>, column: usize) -> bool {
    row.column(column).as_integer().is_some_and(|flag| flag != 0)
}

impl Listing {
    /// The tables of this name in one schema, or in all. A transaction holds a lock on each schema
    /// that is asked, which could then not be detached.
    pub fn all(sqlite: &Sqlite, schema: Option<&str>, name: &str) -> Result<Vec<Self>> {
        let attached = "select 1 from pragma_database_list where name = ?1 collate nocase";
        if let Some(schema) = schema.filter(|schema| *schema != "main")
            && sqlite.value(attached, &[DatumRef::str(schema)])?.is_null()
        {
            return Ok(Vec::new());
        }
        let schema = schema.map(|schema| quote(schema) + ".").unwrap_or_default();
        let list = sqlite.sql(&format!("pragma {schema}table_list({})", quote_text(name)));
        list.rows(&[], |row| {
            Ok(Self {
                home: Home::named(row.column(0).to_text()),
                name: row.column(1).to_text(),
                kind: match row.column(2).to_text().as_str() {
                    "table" => TableKind::Ordinary,
                    "view" => TableKind::View,
                    _ => TableKind::Virtual,
                },
                without_rowid: is_set(row, 4),
                strict: is_set(row, 5),
            })
        })
    }

    /// A table that every connection may have, such as `json_each`. If not, it has no columns.
    pub fn builtin(name: &str) -> Self {
        Self {
            home: Home::Builtin,
            name: name.to_owned(),
            kind: TableKind::Virtual,
            without_rowid: false,
            strict: false,
        }
    }

    pub fn read(self, sqlite: &Sqlite) -> Result<TableShape> {
        let mut sql = String::new();
        if self.home == Home::Main {
            let select =
                "select sql from sqlite_schema where name = ?1 and type in ('table', 'view')";
            sql = sqlite.value(select, &[DatumRef::str(&self.name)])?.view().to_text();
        }
        let mut shape = TableShape {
            fingerprint: fingerprint(&[&self.name, &sql]),
            columns: self.columns(sqlite)?,
            home: self.home.clone(),
            name: self.name.clone(),
            kind: self.kind,
            may_replace: has_word(&sql, &["replace"]),
            sql,
            without_rowid: self.without_rowid,
            primary_key: Vec::new(),
            indexes: Vec::new(),
            our_indexes: Vec::new(),
            computed_indexes: Vec::new(),
            references_itself: false,
            cascades_from: Vec::new(),
        };
        if shape.is_ordinary() {
            self.read_keys(sqlite, &mut shape)?;
        }
        Ok(shape)
    }

    fn schema(&self) -> &str {
        self.home.schema().unwrap_or("main")
    }

    /// Maps the rows of a pragma about the table or an index. As a table-valued function it would
    /// cost three times as much to prepare.
    fn pragma<T>(
        &self,
        sqlite: &Sqlite,
        pragma: &str,
        subject: &str,
        read: impl FnMut(&Execution<'_>) -> Result<T>,
    ) -> Result<Vec<T>> {
        let text = format!("pragma {}.{pragma}({})", quote(self.schema()), quote_text(subject));
        sqlite.sql(&text).rows(&[], read)
    }

    fn columns(&self, sqlite: &Sqlite) -> Result<Vec<Column>> {
        self.pragma(sqlite, "table_xinfo", &self.name, |row| {
            let name = row.column(1).to_text();
            let declared = row.column(2).to_text();
            let mut collation = "binary".to_owned();
            let mut has_type = !declared.is_empty();
            if self.kind == TableKind::Ordinary {
                let metadata = sqlite.connection().column_metadata(
                    Some(self.schema()),
                    &*self.name,
                    &*name,
                )?;
                has_type = metadata.0.is_some();
                collation =
                    metadata.1.map_or(collation, |name| name.to_string_lossy().into_owned());
            }
            let declared = declared.to_ascii_uppercase();
            let affinity = match self.strict && declared == "ANY" {
                true => Affinity::Blob,
                // The type `""` is a type, though the pragma shows it as none.
                false if has_type && declared.is_empty() => Affinity::Numeric,
                false => Affinity::of(&declared),
            };
            Ok(Column {
                name,
                position: row.column(0).as_integer().unwrap_or(0) as usize + 1,
                affinity,
                collation,
                decimal: decimal::is_declared(&declared),
                textual_time: affinity == Affinity::Text
                    || declared.starts_with("DATE")
                    || declared.starts_with("TIME"),
                nullable: !is_set(row, 3),
                in_primary_key: is_set(row, 5),
                storage: match row.column(6).as_integer() {
                    Some(1) => Storage::Hidden,
                    Some(2) => Storage::Computed,
                    Some(3) => Storage::Generated,
                    _ => Storage::Ordinary,
                },
            })
        })
    }

    fn index_columns(&self, sqlite: &Sqlite, index: &str) -> Result<Vec<IndexColumn>> {
        let columns = self.pragma(sqlite, "index_xinfo", index, |row| {
            let column = row.column(1).as_integer().and_then(|cid| usize::try_from(cid).ok());
            // An indexed expression gets a position that no column has.
            let position = column.map_or(usize::MAX, |column| column + 1);
            let is_key = is_set(row, 5);
            Ok(is_key.then(|| IndexColumn { position, collation: row.column(4).to_text() }))
        })?;
        Ok(columns.into_iter().flatten().collect())
    }

    fn read_keys(&self, sqlite: &Sqlite, shape: &mut TableShape) -> Result<()> {
        let name = &self.name;
        let parents = self.pragma(sqlite, "foreign_key_list", name, |key| {
            let parent = key.column(2).to_text();
            if !["NO ACTION", "RESTRICT"].contains(&key.column(6).to_text().as_str()) {
                shape.cascades_from.push(parent.clone());
            }
            Ok(parent)
        })?;
        shape.references_itself = parents.iter().any(|parent| parent.eq_ignore_ascii_case(name));

        self.pragma(sqlite, "index_list", name, |index| {
            let (unique, is_partial) = (is_set(index, 2), is_set(index, 4));
            if is_partial && !unique {
                return Ok(());
            }
            let name = index.column(1).to_text();
            let columns = self.index_columns(sqlite, &name)?;
            if name.starts_with(INDEX_PREFIX) && !unique {
                shape.our_indexes.push(OurIndex { name, index: Index { columns, unique } });
                return Ok(());
            }
            if unique
                && self.home == Home::Main
                && (is_partial || ComputedIndex::is_needed_for(&columns, &shape.columns))
            {
                let select = "select sql from sqlite_schema where name = ?1 and type = 'index'";
                let sql = sqlite.value(select, &[index.column(1)])?.view().to_text();
                shape.computed_indexes.push(ComputedIndex::new(&sql, &columns, &shape.columns));
            }
            if !is_partial {
                if index.column(3).to_text() == "pk" {
                    shape.primary_key.clone_from(&columns);
                }
                shape.indexes.push(Index { columns, unique });
            }
            Ok(())
        })?;

        let binary = |position| vec![IndexColumn { position, collation: "binary".into() }];
        // A primary key with no index of its own is the rowid.
        if shape.primary_key.is_empty()
            && let Some(alias) = shape.columns.iter_mut().find(|column| column.in_primary_key)
        {
            shape.primary_key = binary(alias.position);
            alias.position = 0;
            alias.storage = Storage::Rowid;
            alias.nullable = false;
        }
        if !shape.without_rowid {
            shape.indexes.push(Index { columns: binary(0), unique: true });
        }
        Ok(())
    }
}

impl TableShape {
    pub fn is_ordinary(&self) -> bool {
        self.kind == TableKind::Ordinary
    }
}
