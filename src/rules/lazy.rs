//! Compiles a stored rule only when a write may wake it.
//!
//! A rule can watch a table only by naming it, or a view, where it says what it watches. So before
//! a table is first written it is *installed*: the dormant rules that name it there are compiled, and
//! then those of the tables that they write.
//!
//! The text only decides what to compile. The hook refuses a change to a table that is not installed.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::reading::Reading;
use super::{Names, Rules};
use crate::catalog::{Outline, RuleId, is_catalog_table};
use crate::error::Result;

/// The stored rules that have not been compiled yet. Every rule is compiled before the schema or a
/// rule is changed, so while there are any, both are as they were loaded.
#[derive(Default)]
pub struct Uninstalled {
    pub ids: BTreeSet<RuleId>,
    pub outline: Arc<Outline>,
    pub reading: Arc<Reading>,
    pub names: Names,
}

impl Rules {
    #[inline]
    pub fn has_uninstalled(&self) -> bool {
        self.engine.capture().has_uninstalled()
    }

    pub fn compile_all(&self) -> Result<()> {
        if self.has_uninstalled() {
            let ids = std::mem::take(&mut self.uninstalled.borrow_mut().ids);
            self.install_now(ids)?;
            self.engine.capture().set_uninstalled(false);
        }
        Ok(())
    }

    /// Compiles the rules that a write to these tables may wake, directly or not.
    pub fn install_for(&self, tables: &[String]) -> Result<()> {
        let capture = self.engine.capture();
        let mut unvisited = tables.to_vec();
        while let Some(table) = unvisited.pop() {
            if !self.has_uninstalled() || is_catalog_table(&table) || !capture.install_for(&table) {
                continue;
            }
            let table = table.to_ascii_lowercase();
            let Some(ids) = self.take_watchers(&table) else { return self.compile_all() };
            unvisited.extend(self.install_now(ids)?);
        }
        if self.uninstalled.borrow().ids.is_empty() {
            capture.set_uninstalled(false);
        }
        Ok(())
    }

    fn install_now(&self, ids: BTreeSet<RuleId>) -> Result<Vec<String>> {
        let reading = Arc::clone(&self.uninstalled.borrow().reading);
        let outline = Arc::clone(&self.uninstalled.borrow().outline);
        let is_doubted = self.uninstalled.borrow().names == Names::Doubted;
        let _reliance = self.engine.schema.rely_on(&outline);
        self.install_stored(ids, &reading, is_doubted.then_some(&*outline))
    }

    /// The dormant rules that may watch a table. `None` if a write to it may go anywhere.
    fn take_watchers(&self, table: &str) -> Option<BTreeSet<RuleId>> {
        let Uninstalled { ids, outline, reading, .. } = &mut *self.uninstalled.borrow_mut();
        let mut taken = Vec::new();
        if ids.is_empty() {
            return Some(BTreeSet::new());
        }
        if outline.spreading.contains(table) {
            return None;
        }
        let book = self.book.borrow();
        for name in outline.views.iter().map(String::as_str).chain([table]) {
            let watchers = reading.watchers(name, book.entries.values().map(|entry| &entry.stored));
            taken.extend(watchers.iter().filter(|id| ids.remove(id)));
        }
        Some(taken.into_iter().collect())
    }
}
