//! Puts a stored rule in the network only when a write may wake it.
//!
//! The catalog says which tables each rule watches. Before a table is first written its rules are
//! installed, and then those of the tables that they write. The hook refuses a change to a table for
//! which that has not been done.

use std::collections::BTreeSet;
use std::sync::Arc;

use hashbrown::HashMap;

use super::{Names, Rules};
use crate::catalog::{Outline, RuleId, TableId, is_catalog_table};
use crate::error::Result;

/// The stored rules that are yet to be installed. Every rule is installed before the schema or a
/// rule is changed, so while there are any, both are as they were loaded.
#[derive(Default)]
pub struct Uninstalled {
    pub ids: BTreeSet<RuleId>,
    /// The rules that watch or maintain each table.
    pub by_table: HashMap<TableId, Vec<RuleId>>,
    pub outline: Arc<Outline>,
    pub names: Names,
}

impl Rules {
    #[inline]
    pub fn has_uninstalled(&self) -> bool {
        self.engine.capture().has_uninstalled()
    }

    pub fn install_all(&self) -> Result<()> {
        if self.has_uninstalled() {
            let ids = std::mem::take(&mut self.uninstalled.borrow_mut().ids);
            self.install_now(ids)?;
            self.engine.capture().set_uninstalled(false);
        }
        Ok(())
    }

    /// Installs the rules that a write to these tables may wake, directly or not.
    pub fn install_for(&self, tables: &[String]) -> Result<()> {
        let capture = self.engine.capture();
        let mut unvisited: Vec<_> =
            tables.iter().map(|table| self.engine.schema.id(table)).collect();
        while let Some(table) = unvisited.pop() {
            let name = table.name();
            if self.has_uninstalled() && !is_catalog_table(name) && capture.note_installed(name) {
                let Some(ids) = self.take_watchers(table) else { return self.install_all() };
                unvisited.extend(self.install_now(ids)?);
            }
        }
        if self.uninstalled.borrow().ids.is_empty() {
            capture.set_uninstalled(false);
        }
        Ok(())
    }

    /// Gives the tables that the rules write.
    fn install_now(&self, ids: BTreeSet<RuleId>) -> Result<BTreeSet<TableId>> {
        let outline = Arc::clone(&self.uninstalled.borrow().outline);
        let is_doubted = self.uninstalled.borrow().names == Names::Doubted;
        let _reliance = self.engine.schema.rely_on(&outline);
        self.install_stored(ids, is_doubted.then_some(&*outline))
    }

    /// The uninstalled rules of a table. `None` if a write to it may go anywhere.
    fn take_watchers(&self, table: TableId) -> Option<BTreeSet<RuleId>> {
        let Uninstalled { ids, by_table, outline, .. } = &mut *self.uninstalled.borrow_mut();
        if !ids.is_empty() && outline.spreading.contains(table.name()) {
            return None;
        }
        Some(by_table.remove(&table).into_iter().flatten().filter(|id| ids.remove(id)).collect())
    }
}
