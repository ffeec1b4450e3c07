//! What follows from the text of a file's schema. Connections that find the same text share it.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use hashbrown::HashMap;

use super::is_our_trigger;
use super::shape::TableShape;
use super::triggers::former_table;
use crate::error::Result;
use crate::memo::{Memo, MemoKey, lock};
use crate::sqlite::Sqlite;
use crate::syntax::{has_word, names_in};
use crate::value::Scalar;

static OUTLINES: Memo<Outline> = Memo::new();

/// All names are in lower case.
#[derive(Default)]
pub struct Outline {
    pub has_catalog: bool,
    pub views: Vec<String>,
    /// Whether some view may read the clock.
    pub has_timed_view: bool,
    /// Writing one of these may concern rules that do not name it: it may write others through a
    /// trigger, a foreign key or a virtual table, or another program has renamed it.
    pub spreading: BTreeSet<String>,
    virtual_tables: Vec<String>,
    /// Of the ordinary tables that some connection has read.
    shapes: Mutex<HashMap<String, TableShape>>,
}

impl Outline {
    /// Of the main database, as it is now.
    pub fn read(sqlite: &Sqlite) -> Result<Arc<Self>> {
        // The text may no longer be what SQLite has parsed.
        if sqlite.has_had_writable_schema() {
            return Self::work_out(sqlite).map(Arc::new);
        }
        let mut key = MemoKey::default();
        sqlite.sql("select sql from main.sqlite_schema").rows(&[], |row| {
            if let Scalar::Text(sql) | Scalar::Blob(sql) = row.column(0) {
                key.push(sql);
            }
            Ok(())
        })?;
        OUTLINES.get(key, || Self::work_out(sqlite))
    }

    fn work_out(sqlite: &Sqlite) -> Result<Self> {
        let mut outline = Self::default();
        let select = "select type, name, tbl_name, sql, rootpage from main.sqlite_schema";
        sqlite.sql(select).rows(&[], |row| {
            let name = row.column(1).to_text();
            let table = row.column(2).to_text().to_ascii_lowercase();
            let sql = || row.column(3).to_text().to_ascii_lowercase();
            outline.has_catalog |= name == "ariel_state" || name == "ariel_rule";
            match row.column(0).to_text().as_str() {
                "view" => {
                    outline.has_timed_view |= sql().contains("clock");
                    outline.views.push(table);
                }
                "trigger" if !is_our_trigger(&name) => outline.spreading.extend([table]),
                // Rules may know the table by its former name.
                "trigger" if former_table(&name, &table).is_some() => {
                    outline.spreading.extend([table])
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

    pub(super) fn shape(&self, name: &str) -> Option<TableShape> {
        lock(&self.shapes).get(&name.to_ascii_lowercase()).cloned()
    }

    /// Keeps the shape of a table of this schema, if it is the same on every connection.
    pub(super) fn keep(&self, shape: &TableShape) {
        let name = shape.name.to_ascii_lowercase();
        // It is a virtual table's on the connections that have the module, and ordinary on others.
        let may_be_shadow = self.virtual_tables.iter().any(|owner| name.starts_with(owner));
        if shape.is_ordinary() && !may_be_shadow {
            lock(&self.shapes).insert(name, shape.clone());
        }
    }
}
