//! What follows from the text of a file's schema. Connections that find the same text share it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use hashbrown::HashMap;
use xxhash_rust::xxh3::xxh3_64;

use super::store::{EVENT_TABLES, damaged, required_tables};
use super::{Table, TableId, TableKind, is_catalog_table};
use crate::error::Result;
use crate::external::{former_table, is_our_trigger};
use crate::memo::{Memo, MemoKey, lock};
use crate::sqlite::Sqlite;
use crate::syntax::{has_word, names_in};
use crate::value::Scalar;

static OUTLINES: Memo<Outline> = Memo::new();

const USUAL_SCHEMA_BYTES: usize = 8 << 10;

/// All names are in lower case.
#[derive(Default)]
pub struct Outline {
    /// Whether it has one, or our triggers show that it had.
    pub has_catalog: bool,
    catalog_tables: Vec<String>,
    /// What the tables that have our triggers are called now, by the names that they had then.
    pub renamed: BTreeMap<String, String>,
    /// Writing one of these may concern rules that do not name it: it may write others through a
    /// trigger, a foreign key or a virtual table, or another program has renamed it.
    pub spreading: BTreeSet<String>,
    virtual_tables: Vec<String>,
    /// Of the ordinary tables that some connection has read.
    tables: Mutex<HashMap<TableId, Arc<Table>>>,
}

/// A hash of the schema, and of where it lies: an object that is dropped and made again shows too.
pub fn schema_digest(sqlite: &Sqlite) -> Result<u64> {
    scan_schema(sqlite, |_| {})
}

/// Visits the text of each object, and gives the [`schema_digest`].
fn scan_schema(sqlite: &Sqlite, mut each: impl FnMut(&[u8])) -> Result<u64> {
    let mut digested = Vec::with_capacity(USUAL_SCHEMA_BYTES);
    sqlite.sql("select rowid, rootpage, sql from main.sqlite_schema").rows(&[], |row| {
        for place in 0..2 {
            digested.extend(row.column(place).as_integer().unwrap_or(0).to_le_bytes());
        }
        if let Scalar::Text(sql) | Scalar::Blob(sql) = row.column(2) {
            digested.extend_from_slice(sql);
            each(sql);
        }
        Ok(())
    })?;
    Ok(xxh3_64(&digested))
}

impl Outline {
    pub(super) fn has_table(&self, catalog_table: &str) -> bool {
        self.catalog_tables.iter().any(|table| table == catalog_table)
    }

    /// Fails if a table is gone that a catalog of this format has.
    pub fn check_catalog(&self, format: usize) -> Result<()> {
        let has_events = EVENT_TABLES.iter().any(|table| self.has_table(table));
        let required =
            required_tables(format).chain(EVENT_TABLES.into_iter().filter(|_| has_events));
        let lost: Vec<_> = required.filter(|table| !self.has_table(table)).collect();
        if lost.is_empty() {
            return Ok(());
        }
        Err(damaged(format_args!(
            "it has lost {}, as when a schema tool drops the tables that it does not know. Restore \
             the file from a backup, or run \"guard on\" to go on with what is left",
            lost.join(", ")
        )))
    }

    /// Of the main database, as it is now.
    pub fn read(sqlite: &Sqlite) -> Result<Arc<Self>> {
        Self::read_with_digest(sqlite).map(|(outline, _)| outline)
    }

    /// The same, and from the same scan the [`schema_digest`].
    pub fn read_with_digest(sqlite: &Sqlite) -> Result<(Arc<Self>, u64)> {
        let mut key = MemoKey::default();
        let digest = scan_schema(sqlite, |sql| key.push(sql))?;
        // The text may no longer be what SQLite has parsed.
        let outline = match sqlite.has_had_writable_schema() {
            true => Arc::new(Self::work_out(sqlite)?),
            false => OUTLINES.get(key, || Self::work_out(sqlite))?,
        };
        Ok((outline, digest))
    }

    fn work_out(sqlite: &Sqlite) -> Result<Self> {
        let mut outline = Self::default();
        let select = "select type, name, tbl_name, sql, rootpage from main.sqlite_schema";
        sqlite.sql(select).rows(&[], |row| {
            let name = row.column(1).to_text();
            let table = row.column(2).to_text().to_ascii_lowercase();
            let sql = || row.column(3).to_text().to_ascii_lowercase();
            outline.has_catalog |= name == "ariel_state" || name == "ariel_rule";
            if is_catalog_table(&name) {
                outline.catalog_tables.push(table.clone());
            }
            match row.column(0).to_text().as_str() {
                "trigger" if !is_our_trigger(&name) => outline.spreading.extend([table]),
                "trigger" => {
                    outline.has_catalog = true;
                    // Rules may know the table by its former name.
                    if let Some(former) = former_table(&name, &table) {
                        outline.renamed.insert(former.to_ascii_lowercase(), table.clone());
                        outline.spreading.insert(table);
                    }
                }
                "table" if row.column(4).as_integer().unwrap_or(0) == 0 => {
                    outline.spreading.insert(table.clone());
                    outline.virtual_tables.push(table);
                }
                "table" => {
                    let sql = sql();
                    if sql.contains("references") && has_word(&sql, &["cascade", "set"]) {
                        outline.spreading.extend(names_in(&sql));
                    }
                }
                _ => {}
            }
            Ok(())
        })?;
        Ok(outline)
    }

    pub(super) fn table(&self, id: TableId) -> Option<Arc<Table>> {
        lock(&self.tables).get(&id).cloned()
    }

    /// Keeps a table of this schema for other connections, unless they may see it otherwise.
    pub(super) fn keep(&self, table: &Arc<Table>) {
        // It is a virtual table's on the connections that have the module, and ordinary on others.
        let may_be_shadow =
            self.virtual_tables.iter().any(|owner| table.id.name().starts_with(owner));
        let has_builtin_key = table.primary_key.iter().all(|key| key.collation.has_keys());
        if table.kind == TableKind::Ordinary && !may_be_shadow && has_builtin_key {
            lock(&self.tables).insert(table.id, Arc::clone(table));
        }
    }
}
