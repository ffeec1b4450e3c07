//! Finds tables by name, and remembers them until they change.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::{Arc, OnceLock};

use hashbrown::HashMap;

use super::outline::Outline;
use super::shape::{Listing, TableShape};
use super::store::{EventDefinition, is_catalog_table};
use super::table::{Column, EventTime, Home, IndexColumn, KeyColumn, Storage, Table, TableKind};
use super::{TableId, Usage, Usages};
use crate::error::{Error, Result};
use crate::sqlite::Sqlite;
use crate::syntax::ast::TableName;
use crate::value::{Collation, DatumRef, Encoding};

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
    usages: Rc<Usages>,
    /// Of the main database.
    tables: RefCell<HashMap<TableId, Arc<Table>>>,
    events: RefCell<HashMap<TableId, EventDefinition>>,
    encoding: Cell<Option<Encoding>>,
    /// See [`Self::rely_on`].
    outline: RefCell<Option<Arc<Outline>>>,
}

/// Ends a [`Schema::rely_on`].
pub struct Reliance<'a> {
    schema: &'a Schema,
    former: Option<Arc<Outline>>,
}

impl Drop for Reliance<'_> {
    fn drop(&mut self) {
        self.schema.outline.replace(self.former.take());
    }
}

impl Schema {
    pub fn new(sqlite: Rc<Sqlite>, usages: Rc<Usages>) -> Self {
        Self {
            sqlite,
            ids: RefCell::default(),
            usages,
            tables: RefCell::default(),
            events: RefCell::default(),
            encoding: Cell::new(None),
            outline: RefCell::default(),
        }
    }

    /// Shares tables with other connections for a while. The caller holds a lock, under
    /// which the user's tables are as they were when `outline` was read.
    pub fn rely_on(&self, outline: &Arc<Outline>) -> Reliance<'_> {
        Reliance { schema: self, former: self.outline.replace(Some(Arc::clone(outline))) }
    }

    pub fn id(&self, name: &str) -> TableId {
        *self.ids.borrow_mut().entry_ref(name).or_insert_with(|| TableId::of(name))
    }

    pub fn usage(&self, table: &Table) -> Rc<Usage> {
        self.usages.of(table)
    }

    /// Whether other connections that find the same schema have this very table.
    pub fn is_shared(&self, table: &Arc<Table>) -> bool {
        let outline = self.outline.borrow();
        outline.as_ref().and_then(|outline| outline.table(table.id)).as_ref() == Some(table)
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
        self.usages.clear();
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

    pub fn count_rows(&self, table: &Table) -> Result<u64> {
        let count = self.sqlite.sql(&format!("select count(*) from {}", table.qualified()));
        Ok(count.value(&[])?.as_integer().unwrap_or(0) as u64)
    }

    pub fn has_rows(&self, table: &Table) -> Result<bool> {
        let first = self.sqlite.sql(&format!("select 1 from {} limit 1", table.qualified()));
        Ok(!first.value(&[])?.is_null())
    }

    /// A table or view of the main database.
    pub fn main_table(&self, name: &str) -> Result<Option<Arc<Table>>> {
        let id = self.id(name);
        if let Some(table) = self.tables.borrow().get(&id) {
            return Ok(Some(Arc::clone(table)));
        }
        let outline = self.outline.borrow();
        let table = match outline.as_ref().and_then(|outline| outline.table(id)) {
            Some(shared) if self.would_read(&shared)? => shared,
            _ => {
                let Some(shape) = self.main_shape(name)? else { return Ok(None) };
                let table = Arc::new(self.table(shape)?);
                outline.iter().for_each(|outline| outline.keep(&table));
                table
            }
        };
        self.usages.add(&table);
        self.tables.borrow_mut().insert(id, Arc::clone(&table));
        Ok(Some(table))
    }

    /// As [`Self::main_table`], if rules can watch it. A view or a virtual table that this connection
    /// cannot read is no such table.
    pub fn watchable_table(&self, name: &str) -> Result<Option<Arc<Table>>> {
        match self.main_table(name) {
            Err(error) if !error.is_transient() => Ok(None),
            table => Ok(table?.filter(|table| table.is_watchable())),
        }
    }

    /// Whether this connection would read a table as another has, given the same schema.
    fn would_read(&self, table: &Table) -> Result<bool> {
        let encoding = self.encoding()?;
        let is_same = |key: &KeyColumn| {
            self.key_collation(&table.columns[key.column], &key.collation_name, encoding)
                == key.collation
        };
        Ok(table.encoding == encoding
            && table.event == self.event_time(table)
            && table.primary_key.iter().all(is_same))
    }

    fn key_collation(&self, column: &Column, name: &str, encoding: Encoding) -> Collation {
        let declared = self.sqlite.collation(name, encoding);
        declared.filter(|_| column.storage != Storage::Rowid).unwrap_or(Collation::EXACT)
    }

    fn main_shape(&self, name: &str) -> Result<Option<TableShape>> {
        let listing = Listing::all(&self.sqlite, Some("main"), name)?.pop();
        listing.map(|listing| listing.read(&self.sqlite)).transpose()
    }

    /// Has the table `actual` answer to `name` too, until that is forgotten. It serves only to
    /// resolve names: SQL that is written with it will not run.
    pub fn pretend(&self, name: &str, actual: &str) -> Result<()> {
        if let Some(shape) = self.main_shape(actual)? {
            let id = self.id(name);
            let mut table = Table { id, name: name.to_owned(), ..self.table(shape)? };
            table.event = self.event_time(&table);
            self.tables.borrow_mut().insert(id, Arc::new(table));
        }
        Ok(())
    }

    pub fn find(&self, table: &TableName, preference: Preference) -> Result<Option<Arc<Table>>> {
        let name = &table.name.text;
        let wanted = |schema: &str| table.schema.as_ref().is_none_or(|wanted| wanted.is(schema));
        if preference == Preference::Main
            && wanted("main")
            && let Some(table) = self.main_table(name)?
        {
            return Ok(Some(table));
        }
        let schema = table.schema.as_ref().map(|schema| schema.text.as_str());
        let listings = Listing::all(&self.sqlite, schema, name)?.into_iter();
        let listing = match listings.min_by_key(|listing| listing.home != Home::Temp) {
            Some(listing) if listing.home == Home::Main => return self.main_table(name),
            Some(listing) => listing,
            None if table.schema.is_some() => return Ok(None),
            None => Listing::builtin(name),
        };
        let table = self.table(listing.read(&self.sqlite)?)?;
        Ok((!table.columns.is_empty()).then(|| Arc::new(table)))
    }

    pub fn require(&self, table: &TableName, preference: Preference) -> Result<Arc<Table>> {
        let at = table.name.at;
        match self.find(table, preference).map_err(|error| error.at(at))? {
            Some(table) => Ok(table),
            None => {
                let name = &table.name.text;
                Err(Error::unknown("table", name, self.table_names()?, at).for_lack_of(name))
            }
        }
    }

    /// A table of some shape, with this connection's collations and events.
    fn table(&self, shape: TableShape) -> Result<Table> {
        let encoding = self.encoding()?;
        let key_column = |IndexColumn { position, collation }| KeyColumn {
            column: position - 1,
            collation: self.key_collation(&shape.columns[position - 1], &collation, encoding),
            collation_name: collation,
        };
        let mut table = Table {
            id: self.id(&shape.name),
            primary_key: shape.primary_key.into_iter().map(key_column).collect(),
            fingerprint: shape.fingerprint,
            home: shape.home,
            name: shape.name,
            kind: shape.kind,
            sql: shape.sql,
            encoding,
            columns: shape.columns,
            without_rowid: shape.without_rowid,
            indexes: shape.indexes,
            our_indexes: shape.our_indexes,
            computed_indexes: shape.computed_indexes,
            references_itself: shape.references_itself,
            cascades_from: shape.cascades_from,
            may_replace: shape.may_replace,
            event: None,
            key_fields: OnceLock::new(),
        };
        if table.home == Home::Main {
            table.event = self.event_time(&table);
        }
        Ok(table)
    }

    fn event_time(&self, table: &Table) -> Option<EventTime> {
        let event = self.event(table.id)?;
        Some(EventTime {
            column: table.column_index(&event.column)?,
            expire_after: event.expire_after,
        })
    }
}
