//! Reads the shapes of tables from SQLite, and remembers them until they change.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use hashbrown::HashMap;

use super::fingerprint;
use super::store::{EventDefinition, is_catalog_table};
use super::table::{
    Column, EventTime, Home, Index, IndexColumn, KeyColumn, Storage, Table, TableId, TableKind,
};
use crate::error::{Error, Result};
use crate::sqlite::{Execution, Sqlite};
use crate::syntax::ast::TableName;
use crate::syntax::{has_word, quote, quote_text};
use crate::value::{Affinity, Collation, DatumRef, Encoding, decimal};

/// Which table a name means when several schemas have one.
#[derive(Clone, Copy, PartialEq)]
pub enum Preference {
    /// For rules, which belong to the file and not to the connection.
    Main,
    /// SQLite's own order.
    Temp,
}

pub struct Schema {
    pub sqlite: Rc<Sqlite>,
    ids: RefCell<HashMap<String, TableId>>,
    /// By id, in lower case.
    names: RefCell<Vec<String>>,
    /// Of the main database.
    tables: RefCell<HashMap<TableId, Rc<Table>>>,
    events: RefCell<HashMap<TableId, EventDefinition>>,
    encoding: Cell<Option<Encoding>>,
}

struct Listing {
    home: Home,
    name: String,
    kind: TableKind,
    without_rowid: bool,
    strict: bool,
}

fn is_set(row: &Execution<'_>, column: usize) -> bool {
    row.column(column).as_integer().is_some_and(|flag| flag != 0)
}

impl Schema {
    pub fn new(sqlite: Rc<Sqlite>) -> Self {
        Self {
            sqlite,
            ids: RefCell::default(),
            names: RefCell::default(),
            tables: RefCell::default(),
            events: RefCell::default(),
            encoding: Cell::new(None),
        }
    }

    pub fn id(&self, name: &str) -> TableId {
        let mut ids = self.ids.borrow_mut();
        *ids.entry(name.to_ascii_lowercase()).or_insert_with_key(|name| {
            let mut names = self.names.borrow_mut();
            names.push(name.clone());
            TableId(names.len() - 1)
        })
    }

    /// In lower case.
    pub fn name(&self, table: TableId) -> String {
        self.names.borrow()[table.0].clone()
    }

    pub fn forget(&self, table: TableId) {
        self.tables.borrow_mut().remove(&table);
    }

    /// A change to any table may change a view, and an empty file's encoding may yet be set.
    pub fn forget_views(&self) {
        self.tables.borrow_mut().retain(|_, table| table.kind != TableKind::View);
        self.encoding.set(None);
    }

    pub fn forget_all(&self) {
        self.tables.borrow_mut().clear();
        self.events.borrow_mut().clear();
        self.encoding.set(None);
    }

    pub fn set_event(&self, table: TableId, event: Option<EventDefinition>) {
        self.forget(table);
        match event {
            Some(event) => self.events.borrow_mut().insert(table, event),
            None => self.events.borrow_mut().remove(&table),
        };
    }

    pub fn event(&self, table: TableId) -> Option<EventDefinition> {
        self.events.borrow().get(&table).cloned()
    }

    pub fn events(&self) -> Vec<EventDefinition> {
        let mut events: Vec<_> = self.events.borrow().values().cloned().collect();
        events.sort_by(|a, b| a.table.cmp(&b.table));
        events
    }

    pub fn encoding(&self) -> Result<Encoding> {
        if let Some(encoding) = self.encoding.get() {
            return Ok(encoding);
        }
        let encoding = match self.sqlite.value("pragma encoding", &[])?.view().to_text().as_str() {
            "UTF-16le" => Encoding::Utf16Le,
            "UTF-16be" => Encoding::Utf16Be,
            _ => Encoding::Utf8,
        };
        self.encoding.set(Some(encoding));
        Ok(encoding)
    }

    /// The names of the user's tables and views.
    pub fn table_names(&self) -> Result<Vec<String>> {
        let list = "select name from sqlite_schema \
                    where type in ('table', 'view') and name not like 'sqlite!_%' escape '!'";
        let mut names = self.sqlite.rows(list, &[], |row| Ok(row.column(0).to_text()))?;
        names.retain(|name| !is_catalog_table(name));
        Ok(names)
    }

    /// The `create view` statement, if a view has this name. It need not be a view that works.
    pub fn view_text(&self, name: &str) -> Result<Option<String>> {
        let select =
            "select sql from main.sqlite_schema where type = 'view' and name = ?1 collate nocase";
        Ok(self
            .sqlite
            .rows(select, &[DatumRef::str(name)], |row| Ok(row.column(0).to_text()))?
            .pop())
    }

    pub fn has_rows(&self, table: &Table) -> Result<bool> {
        let first = self.sqlite.sql(&format!("select 1 from {} limit 1", table.qualified()));
        Ok(!first.value(&[])?.is_null())
    }

    /// A table or view of the main database.
    pub fn main_table(&self, name: &str) -> Result<Option<Rc<Table>>> {
        let id = self.id(name);
        if let Some(table) = self.tables.borrow().get(&id) {
            return Ok(Some(Rc::clone(table)));
        }
        let Some(listing) = self.listings(Some("main"), name)?.pop() else { return Ok(None) };
        let table = Rc::new(self.read(listing)?);
        self.tables.borrow_mut().insert(id, Rc::clone(&table));
        Ok(Some(table))
    }

    /// Has the table `actual` answer to `name` too, until that is forgotten. It serves only to
    /// resolve names: SQL that is written with it will not run.
    pub fn pretend(&self, name: &str, actual: &str) -> Result<()> {
        if let Some(listing) = self.listings(Some("main"), actual)?.pop() {
            let id = self.id(name);
            let mut table = Table { id, name: name.to_owned(), ..self.read(listing)? };
            self.bind_event(&mut table);
            self.tables.borrow_mut().insert(id, Rc::new(table));
        }
        Ok(())
    }

    pub fn find(&self, table: &TableName, preference: Preference) -> Result<Option<Rc<Table>>> {
        let name = &table.name.text;
        let wanted = |schema: &str| table.schema.as_ref().is_none_or(|wanted| wanted.is(schema));
        if preference == Preference::Main
            && wanted("main")
            && let Some(table) = self.main_table(name)?
        {
            return Ok(Some(table));
        }
        let listings = self
            .listings(table.schema.as_ref().map(|schema| schema.text.as_str()), name)?
            .into_iter();
        let listing = match listings.min_by_key(|listing| listing.home != Home::Temp) {
            Some(listing) if listing.home == Home::Main => return self.main_table(name),
            Some(listing) => listing,
            None if table.schema.is_some() => return Ok(None),
            None => Listing {
                home: Home::Builtin,
                name: name.clone(),
                kind: TableKind::Virtual,
                without_rowid: false,
                strict: false,
            },
        };
        Ok(Some(Rc::new(self.read(listing)?)).filter(|table| !table.columns.is_empty()))
    }

    pub fn require(&self, table: &TableName, preference: Preference) -> Result<Rc<Table>> {
        let at = table.name.at;
        match self.find(table, preference).map_err(|error| error.at(at))? {
            Some(table) => Ok(table),
            None => Err(Error::unknown("table", &table.name.text, self.table_names()?, at)),
        }
    }

    /// The tables of this name in one schema, or in all. A transaction holds a lock on each schema
    /// that is asked, which could then not be detached.
    fn listings(&self, schema: Option<&str>, name: &str) -> Result<Vec<Listing>> {
        let attached = "select 1 from pragma_database_list where name = ?1 collate nocase";
        if let Some(schema) = schema.filter(|schema| *schema != "main")
            && self.sqlite.value(attached, &[DatumRef::str(schema)])?.is_null()
        {
            return Ok(Vec::new());
        }
        let schema = schema.map(|schema| quote(schema) + ".").unwrap_or_default();
        let list = self.sqlite.sql(&format!("pragma {schema}table_list({})", quote_text(name)));
        list.rows(&[], |row| {
            Ok(Listing {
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

    fn read(&self, listing: Listing) -> Result<Table> {
        let id = self.id(&listing.name);
        let mut table = Table {
            id,
            fingerprint: 0,
            columns: self.columns(&listing)?,
            home: listing.home,
            name: listing.name,
            kind: listing.kind,
            sql: String::new(),
            encoding: self.encoding()?,
            without_rowid: listing.without_rowid,
            primary_key: Vec::new(),
            indexes: Vec::new(),
            references_itself: false,
            may_replace: false,

            event: None,
            has_deadlines: Cell::new(false),
            columns_read: Cell::new(0),
        };
        if table.kind == TableKind::Ordinary {
            self.read_keys(&mut table)?;
        }
        if table.home == Home::Main {
            let sql = "select sql from sqlite_schema where name = ?1 and type in ('table', 'view')";
            table.sql = self.sqlite.value(sql, &[DatumRef::str(&table.name)])?.view().to_text();
            table.may_replace = has_word(&table.sql, &["replace"]);

            self.bind_event(&mut table);
        }
        table.fingerprint = fingerprint(&[&table.name, &table.sql]);
        Ok(table)
    }

    fn bind_event(&self, table: &mut Table) {
        table.event = self.event(table.id).and_then(|event| {
            let column = table.column_index(&event.column)?;
            table.mark_read(column);
            Some(EventTime { column, expire_after: event.expire_after, retention: Cell::new(None) })
        });
    }

    /// Maps the rows of a pragma about one table or index. As a table-valued function it would cost
    /// three times as much to prepare, which every new connection would pay.
    fn pragma<T>(
        &self,
        schema: &str,
        pragma: &str,
        subject: &str,
        read: impl FnMut(&Execution<'_>) -> Result<T>,
    ) -> Result<Vec<T>> {
        self.sqlite
            .sql(&format!("pragma {}.{pragma}({})", quote(schema), quote_text(subject)))
            .rows(&[], read)
    }

    fn columns(&self, table: &Listing) -> Result<Vec<Column>> {
        let schema = table.home.schema().unwrap_or("main");
        self.pragma(schema, "table_xinfo", &table.name, |row| {
            let name = row.column(1).to_text();
            let declared = row.column(2).to_text();
            let mut collation = "binary".to_owned();
            let mut has_type = !declared.is_empty();
            if table.kind == TableKind::Ordinary {
                let connection = self.sqlite.connection();
                let metadata = connection.column_metadata(Some(schema), &*table.name, &*name)?;
                has_type = metadata.0.is_some();
                collation =
                    metadata.1.map_or(collation, |name| name.to_string_lossy().into_owned());
            }
            let declared = declared.to_ascii_uppercase();
            let affinity = match table.strict && declared == "ANY" {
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
                read: Cell::new(false),
            })
        })
    }

    fn read_keys(&self, table: &mut Table) -> Result<()> {
        let name = table.name.clone();
        let schema = table.home.schema().unwrap_or("main").to_owned();
        let parents =
            self.pragma(&schema, "foreign_key_list", &name, |key| Ok(key.column(2).to_text()))?;
        table.references_itself = parents.iter().any(|parent| parent.eq_ignore_ascii_case(&name));

        let mut primary = None;
        let indexes = self.pragma(&schema, "index_list", &name, |index| {
            let is_partial = is_set(index, 4);
            if is_partial {
                return Ok(None);
            }
            let columns =
                self.pragma(&schema, "index_xinfo", &index.column(1).to_text(), |row| {
                    let column =
                        row.column(1).as_integer().and_then(|cid| usize::try_from(cid).ok());
                    // An indexed expression gets a position that no column has.
                    let position = column.map_or(usize::MAX, |column| column + 1);
                    let is_key = is_set(row, 5);
                    Ok(is_key.then(|| IndexColumn { position, collation: row.column(4).to_text() }))
                })?;
            let columns: Vec<_> = columns.into_iter().flatten().collect();
            if index.column(3).to_text() == "pk" {
                let part = |column: &IndexColumn| KeyColumn {
                    column: column.position - 1,
                    collation: (self.sqlite.collation(&column.collation, table.encoding))
                        .unwrap_or(Collation::EXACT),
                    collation_name: column.collation.clone(),
                };
                primary = Some(columns.iter().map(part).collect());
            }
            Ok(Some(Index { columns, unique: is_set(index, 2) }))
        })?;
        table.indexes = indexes.into_iter().flatten().collect();

        // A primary key with no index of its own is the rowid.
        if let Some(primary) = primary {
            table.primary_key = primary;
        } else if let Some(column) = table.columns.iter().position(|column| column.in_primary_key) {
            table.primary_key = vec![KeyColumn {
                column,
                collation: Collation::EXACT,
                collation_name: "binary".into(),
            }];
            let alias = &mut table.columns[column];
            alias.position = 0;
            alias.storage = Storage::Rowid;
            alias.nullable = false;
        }
        if !table.without_rowid {
            let columns = vec![IndexColumn { position: 0, collation: "binary".into() }];
            table.indexes.push(Index { columns, unique: true });
        }
        for key in &table.primary_key {
            table.mark_read(key.column);
        }
        Ok(())
    }
}
