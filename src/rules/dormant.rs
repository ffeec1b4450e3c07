//! Compiles a stored rule only when a write may wake it.
//!
//! A rule can watch a table only by naming it, or a view, where it says what it watches. So before
//! a table is first written it is *roused*: the dormant rules that name it there are compiled, and
//! then those of the tables that they write.
//!
//! The text only decides what to compile. The hook refuses a change to a table that is not roused.

use std::collections::BTreeSet;

use super::Rules;
use crate::catalog::{RuleId, is_catalog_table, is_our_trigger};
use crate::error::Result;
use crate::syntax::{has_word, names_in, watching_part};

/// The stored rules that have not been compiled yet.
#[derive(Default)]
pub struct Dormant {
    pub ids: BTreeSet<RuleId>,
    /// Read when it is first needed.
    hazards: Option<Hazards>,
}

/// What in the schema lets a rule reach a table that it does not name. All is in lower case.
#[derive(Default)]
struct Hazards {
    views: Vec<String>,
    /// Writing one of these may write others: through a trigger, a foreign key or a virtual table.
    spreading: BTreeSet<String>,
}

/// Whether `text` has `name`, which is in lower case, in any case. It may be part of another word.
pub fn contains(text: &str, name: &str) -> bool {
    // Quoting doubles some characters.
    let name = name.split(['"', '\'', '`']).next().unwrap_or(name).as_bytes();
    name.is_empty()
        || text.as_bytes().windows(name.len()).any(|window| window.eq_ignore_ascii_case(name))
}

impl Rules {
    #[inline]
    pub fn has_dormant(&self) -> bool {
        self.engine.capture().has_unroused()
    }

    pub fn compile_all(&self) -> Result<()> {
        if self.has_dormant() {
            let ids = std::mem::take(&mut self.dormant.borrow_mut().ids);
            self.compile_dormant(ids)?;
            self.engine.capture().set_unroused(false);
        }
        Ok(())
    }

    /// Compiles the rules that a write to these tables may wake, directly or not.
    pub fn rouse(&self, tables: &[String]) -> Result<()> {
        let capture = self.engine.capture();
        let mut unvisited = tables.to_vec();
        while let Some(table) = unvisited.pop() {
            if !self.has_dormant() || is_catalog_table(&table) || !capture.rouse(&table) {
                continue;
            }
            let table = table.to_ascii_lowercase();
            let Some(ids) = self.take_watchers(&table)? else { return self.compile_all() };
            unvisited.extend(self.compile_dormant(ids)?);
        }
        if self.dormant.borrow().ids.is_empty() {
            capture.set_unroused(false);
        }
        Ok(())
    }

    /// The dormant rules that may watch a table. `None` if a write to it may go anywhere.
    fn take_watchers(&self, table: &str) -> Result<Option<Vec<RuleId>>> {
        let Dormant { ids, hazards } = &mut *self.dormant.borrow_mut();
        if ids.is_empty() {
            return Ok(Some(Vec::new()));
        }
        let hazards = match hazards {
            Some(hazards) => hazards,
            None => hazards.insert(self.read_hazards()?),
        };
        if hazards.spreading.contains(table) {
            return Ok(None);
        }
        let book = self.book.borrow();
        let may_watch = |id: &RuleId| {
            let text = &book.entries[id].stored.definition;
            let mut named = hazards
                .views
                .iter()
                .map(String::as_str)
                .chain([table])
                .filter(|name| contains(text, name))
                .peekable();
            if named.peek().is_none() {
                return false;
            }
            let watching = watching_part(text);
            named.any(|name| contains(watching, name))
        };
        Ok(Some(ids.extract_if(.., may_watch).collect()))
    }

    fn read_hazards(&self) -> Result<Hazards> {
        let select = "select type, name, tbl_name, sql from main.sqlite_schema \
where type in ('view', 'trigger') or (type = 'table' and (rootpage = 0 or sql like '%references%')) ";
        let mut hazards = Hazards::default();
        self.engine.sqlite.rows(select, &[], |row| {
            let table = row.column(2).to_text().to_ascii_lowercase();
            let sql = row.column(3).to_text().to_ascii_lowercase();
            match row.column(0).to_text().as_str() {
                "view" => hazards.views.push(table),
                "trigger" if is_our_trigger(&row.column(1).to_text()) => {}
                "trigger" => hazards.spreading.extend([table]),
                _ if has_word(&sql, &["virtual"]) && has_word(&sql, &["using"]) => {
                    hazards.spreading.extend([table])
                }
                _ if has_word(&sql, &["cascade", "set"]) => {
                    hazards.spreading.extend(names_in(&sql))
                }
                _ => {}
            }
            Ok(())
        })?;
        Ok(hazards)
    }
}
