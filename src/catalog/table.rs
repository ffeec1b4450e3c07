//! A table's shape, and how its rows are laid out in memory.

use std::hash::{Hash, Hasher};
use std::sync::OnceLock;

use super::{ComputedIndex, TableId, Usage, is_catalog_table};
use crate::error::Result;
use crate::sqlite::Execution;
use crate::syntax::ast::Micros;
use crate::syntax::quote;
use crate::value::{
    Affinity, Collation, DatumRef, Encoding, Fields, Key, KeyBuffer, Row, RowBuilder, Scalar,
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum TableKind {
    Ordinary,
    View,
    /// A virtual table, or one that holds a virtual table's data.
    Virtual,
}

/// The database that a table is in.
#[derive(Clone, Debug, PartialEq)]
pub enum Home {
    Main,
    Temp,
    Attached(String),
    /// None: every connection has it, as with `json_each`.
    Builtin,
}

impl Home {
    pub fn named(schema: String) -> Self {
        match schema.as_str() {
            "main" => Self::Main,
            "temp" => Self::Temp,
            _ => Self::Attached(schema),
        }
    }

    pub fn schema(&self) -> Option<&str> {
        match self {
            Self::Main => Some("main"),
            Self::Temp => Some("temp"),
            Self::Attached(schema) => Some(schema),
            Self::Builtin => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Storage {
    Ordinary,
    /// The `integer primary key`.
    Rowid,
    Generated,
    /// Generated and not stored, so the hook cannot give it.
    Computed,
    /// A virtual table's, left out of `*`.
    Hidden,
}

#[derive(Clone, Debug)]
pub struct Column {
    pub name: String,
    /// Its field in a [`Row`].
    pub position: usize,
    pub affinity: Affinity,
    pub collation: String,
    pub decimal: bool,
    /// Whether a time is stamped into it as text.
    pub textual_time: bool,
    pub nullable: bool,
    pub in_primary_key: bool,
    pub storage: Storage,
}

#[derive(Clone, Debug, PartialEq)]
pub struct IndexColumn {
    pub position: usize,
    pub collation: String,
}

#[derive(Clone, Debug)]
pub struct Index {
    pub columns: Vec<IndexColumn>,
    pub unique: bool,
}

#[derive(Debug)]
pub struct KeyColumn {
    pub column: usize,
    pub collation: Collation,
    /// As declared, which is how SQL must ask for it.
    pub collation_name: String,
}

/// What `define event` said of a table.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct EventTime {
    pub column: usize,
    pub expire_after: Option<Micros>,
}

/// In a row, field 0 is the rowid, or else the primary key as one blob. The columns follow.
#[derive(Debug)]
pub struct Table {
    pub id: TableId,
    /// Of its name and definition. It is the same in every process.
    pub fingerprint: u64,
    pub home: Home,
    pub name: String,
    pub kind: TableKind,
    pub sql: String,
    pub encoding: Encoding,
    pub columns: Vec<Column>,
    pub without_rowid: bool,
    /// The declared one, which may be empty.
    pub primary_key: Vec<KeyColumn>,
    /// Those that hold every row, the rowid's included, other than ours.
    pub indexes: Vec<Index>,
    /// As they were when the table was read. See [`Usage::our_indexes`].
    pub(super) our_indexes: Vec<super::OurIndex>,
    pub computed_indexes: Vec<ComputedIndex>,
    pub references_itself: bool,
    /// The tables whose deletes change this one, through a foreign key.
    pub cascades_from: Vec<String>,
    /// Whether a constraint may say `on conflict replace`.
    pub may_replace: bool,
    pub event: Option<EventTime>,
    /// Those that some unique key follows from, once they have been needed.
    pub key_fields: OnceLock<Fields>,
}

/// One of the columns by which SQL finds a row again.
pub struct Locator {
    /// Quoted.
    pub name: String,
    pub position: usize,
    pub affinity: Affinity,
    /// The key's, which need not be the column's. `None` for the rowid.
    collation: Option<String>,
}

const ROWID_NAMES: [&str; 3] = ["rowid", "_rowid_", "oid"];

/// How the keys of a unique index are told apart. Under an application's collation, it is by bytes.
pub fn key_collation(name: &str) -> Collation {
    let mut folding = [Collation::NoCase, Collation::RTrim].into_iter();
    folding.find(|known| known.name().eq_ignore_ascii_case(name)).unwrap_or(Collation::EXACT)
}

impl Column {
    /// Whether a row has a field for its value, other than field 0.
    pub fn is_captured(&self) -> bool {
        !matches!(self.storage, Storage::Rowid | Storage::Computed)
    }
}

impl Locator {
    /// The column as the left side of a comparison that tells rows apart as the key does.
    pub fn compared(&self) -> String {
        match &self.collation {
            Some(collation) => format!("{} collate {}", self.name, quote(collation)),
            None => self.name.clone(),
        }
    }
}

impl Table {
    /// The name for SQL.
    pub fn qualified(&self) -> String {
        match self.home.schema() {
            None => quote(&self.name),
            Some(schema) => [quote(schema), quote(&self.name)].join("."),
        }
    }

    pub fn column_index(&self, name: &str) -> Option<usize> {
        self.columns.iter().position(|column| column.name.eq_ignore_ascii_case(name))
    }

    /// Whether `name` means the rowid, given that no column has it.
    pub fn is_rowid_name(&self, name: &str) -> bool {
        self.has_rowid() && ROWID_NAMES.iter().any(|rowid| rowid.eq_ignore_ascii_case(name))
    }

    fn has_rowid(&self) -> bool {
        !self.without_rowid && self.kind != TableKind::View
    }

    /// The affinity under which a column is compared with a constant.
    pub fn affinity_at(&self, position: usize) -> Affinity {
        let column = self.columns.iter().find(|column| column.position == position);
        column.map_or(Affinity::Numeric, |column| column.affinity.for_comparison())
    }

    /// The name of the column at a position.
    pub fn name_at(&self, position: usize) -> Option<&str> {
        let column = self.columns.iter().find(|column| column.position == position);
        column.map(|column| column.name.as_str()).or_else(|| {
            if position != 0 || !self.has_rowid() {
                return None;
            }
            ROWID_NAMES.into_iter().find(|name| self.column_index(name).is_none())
        })
    }

    /// Empty if rows cannot be told apart: in a view, or if columns hide all the rowid's names.
    pub fn locators(&self) -> Vec<Locator> {
        let locator = |position, affinity, collation| {
            Some(Locator { name: quote(self.name_at(position)?), position, affinity, collation })
        };
        if !self.without_rowid {
            return locator(0, Affinity::Integer, None).into_iter().collect();
        }
        let of_key = |key: &KeyColumn| {
            let column = &self.columns[key.column];
            locator(column.position, column.affinity, Some(key.collation_name.clone()))
        };
        self.primary_key.iter().filter_map(of_key).collect()
    }

    pub fn has_locators(&self) -> bool {
        self.without_rowid || self.name_at(0).is_some()
    }

    /// A row's values for the [`Self::locators`].
    pub fn located<'a>(&'a self, row: &'a Row) -> impl Iterator<Item = DatumRef<'a>> {
        let key = if self.without_rowid { self.primary_key.as_slice() } else { &[] };
        let positions = key.iter().map(|key| self.columns[key.column].position);
        positions.chain((!self.without_rowid).then_some(0)).map(|position| row.get(position))
    }

    /// A `where` clause that finds one row by its locators, bound in order from parameter `first`.
    pub fn locate(&self, first: usize) -> String {
        let locators = self.locators().into_iter().zip(first..);
        let tests: Vec<_> = locators.map(|(key, n)| format!("{} = ?{n}", key.compared())).collect();
        tests.join(" and ")
    }

    /// Whether the table has a declared primary key besides its rowid.
    pub fn rowid_is_incidental(&self) -> bool {
        !self.without_rowid
            && self.primary_key.iter().any(|key| self.columns[key.column].position != 0)
    }

    /// Whether it is one of the user's ordinary tables in this file, whose rows can be told apart.
    pub fn is_watchable(&self) -> bool {
        self.kind == TableKind::Ordinary
            && self.home == Home::Main
            && !is_catalog_table(&self.name)
            && !self.name.starts_with("sqlite_")
            && self.has_locators()
    }

    /// The statement that deletes one row, given its locators.
    pub fn delete_sql(&self) -> String {
        format!("delete from {} where {}", self.qualified(), self.locate(1))
    }

    /// The start of a query whose rows [`Self::selected_row`] reads.
    pub fn select_rows(&self) -> String {
        format!("select {} from {}", self.row_columns(), self.qualified())
    }

    /// The result columns of that query.
    pub fn row_columns(&self) -> String {
        let mut list = vec![self.name_at(0).map_or_else(|| "0".to_owned(), quote)];
        list.extend(self.columns.iter().map(|column| {
            if column.is_captured() { quote(&column.name) } else { "null".to_owned() }
        }));
        list.join(", ")
    }

    /// The row as the hook would have recorded it.
    pub fn selected_row(&self, usage: &Usage, query: &Execution<'_>) -> Result<Row> {
        let rowid = query.column(0).as_integer().unwrap_or(0);
        self.row(rowid, self.columns.len(), Some(usage), |column| {
            Ok(Some(query.column(1 + column)))
        })
    }

    /// The columns of each index that no two rows can share values of, the rowid's included.
    fn unique_indexes(&self) -> impl Iterator<Item = &[IndexColumn]> {
        let on_columns = |index: &&Index| {
            index.unique && index.columns.iter().all(|column| column.position <= self.columns.len())
        };
        self.indexes.iter().filter(on_columns).map(|index| index.columns.as_slice())
    }

    /// Whether two versions of a row may differ in some unique key.
    #[inline]
    pub fn keys_differ(&self, a: &Row, b: &Row) -> bool {
        let positions = || {
            let inputs = self.computed_indexes.iter().flat_map(|index| &index.inputs).copied();
            self.unique_indexes().flatten().map(|column| column.position).chain(inputs)
        };
        a.differs_in(b, *self.key_fields.get_or_init(|| positions().map(Fields::of).collect()))
            && positions().any(|position| a.differs_at(b, position))
    }

    /// A row's key in each unique index that is not computed, unless it holds a NULL.
    pub fn unique_keys(&self, row: &Row) -> impl Iterator<Item = Key> {
        self.unique_indexes().enumerate().filter_map(move |(number, columns)| {
            let mut key = KeyBuffer::default();
            key.push_count(number);
            for IndexColumn { position, collation } in columns {
                // The `integer primary key` has no field of its own.
                let position =
                    position.checked_sub(1).map_or(0, |column| self.columns[column].position);
                let value = Some(row)
                    .filter(|row| row.holds(position))
                    .map(|row| row.get(position))
                    .filter(|value| !value.is_null())?;
                key.push(value, &key_collation(collation));
            }
            Some(key.finish())
        })
    }

    /// The declared primary key of a row, unless there is none or it holds a NULL.
    pub fn declared_key(&self, row: &Row) -> Option<Key> {
        let mut key = KeyBuffer::default();
        for part in &self.primary_key {
            let value = row.get(self.columns[part.column].position);
            key.push(Some(value).filter(|value| !value.is_null())?, &part.collation);
        }
        (!key.is_empty()).then(|| key.finish())
    }

    /// Lays out a row. `value` gives a stored column by its index, or `None` if it was not fetched.
    /// None past the first `reach` was. Given a `usage`, the values that no rule reads are condensed.
    #[inline(always)]
    pub fn row<'a>(
        &self,
        rowid: i64,
        reach: usize,
        usage: Option<&Usage>,
        value: impl FnMut(usize) -> Result<Option<DatumRef<'a>>>,
    ) -> Result<Row> {
        self.try_row(rowid, reach, usage, value)
    }

    /// As [`Self::row`], with any kind of error.
    #[inline(always)]
    pub fn try_row<'a, E>(
        &self,
        rowid: i64,
        reach: usize,
        usage: Option<&Usage>,
        mut value: impl FnMut(usize) -> Result<Option<DatumRef<'a>>, E>,
    ) -> Result<Row, E> {
        let mut row = RowBuilder::default();
        if self.without_rowid {
            let mut key = KeyBuffer::default();
            for part in &self.primary_key {
                key.push(value(part.column)?.unwrap_or(Scalar::Null), &part.collation);
            }
            row.push(Scalar::Blob(&key));
        } else {
            row.push(Scalar::Integer(rowid));
        }
        let (fetched, unfetched) = self.columns.split_at(reach);
        for (index, column) in fetched.iter().enumerate() {
            match if column.is_captured() { value(index)? } else { None } {
                None => row.push_unread(),
                Some(Scalar::Integer(whole)) => match column.affinity {
                    // The hook gives a whole number in a `real` column as SQLite stores it.
                    Affinity::Real => row.push(Scalar::Real(whole as f64)),
                    _ => row.push(Scalar::Integer(whole)),
                },
                Some(value) if usage.is_none_or(|usage| usage.reads(index)) => row.push(value),
                Some(value) => row.push_condensed(value),
            }
        }
        if !unfetched.is_empty() {
            row.push_all_unread(unfetched.len());
        }
        Ok(row.finish())
    }
}

impl PartialEq for Table {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl Eq for Table {}

impl Hash for Table {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.fingerprint.hash(state);
    }
}
