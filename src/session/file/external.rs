//! Finds what other connections and programs have done to the file.

use super::FileState;
use crate::catalog::{FORMAT, Guard, StoreStatus, Table, TableId};
use crate::error::Result;
use crate::external::ChangeLog;
use crate::external::Intact;
use crate::plan::Rule;

/// What others have done to the file that the rules have yet to catch up with.
#[derive(Default)]
pub struct ExternalChanges {
    /// If not, triggers may have been missing, and any table may have changed that is not `intact`.
    pub is_sealed: bool,
    pub intact: Intact,
    /// The tables that have changed in some unknown way.
    pub marked: Vec<TableId>,
    /// Those whose changes are in the log.
    pub logged: Vec<String>,
    /// The maintained tables that have been found equal to their queries all the same.
    pub compared: Vec<String>,
}

impl ExternalChanges {
    pub fn is_stale(&self, table: TableId) -> bool {
        self.marked.contains(&table) || !(self.is_sealed || self.intact.has(table.name()))
    }

    /// Whether a table's rows may have other rowids than they had.
    pub fn has_renumbered(&self, table: &Table) -> bool {
        self.intact.is_vacuumed
            && !table.without_rowid
            && table.columns.iter().all(|it| it.position != 0)
    }

    /// Whether a maintain rule's table may differ from its query in a way that no log tells.
    pub fn casts_doubt_on(&self, rule: &Rule) -> bool {
        let tables = rule.watched();
        rule.mentions.iter().any(|table| self.is_stale(*table))
            || (rule.reads_rowid && tables.iter().any(|table| self.has_renumbered(table)))
    }
}

impl FileState {
    /// After someone else's commit: finds what they changed, and drops the caches that follow from it.
    /// If time has passed, they may have met deadlines too.
    pub(super) fn survey(&self, has_time_passed: bool) -> Result<()> {
        // Only a change to the schema can give the first table a version.
        if !self.versions.borrow().is_empty() {
            self.versions.borrow_mut().read(self.engine.store(), &self.engine.schema)?;
        }
        self.find_external_changes()?;
        let mut versions = self.versions.borrow_mut();
        let external = self.external.borrow();
        for table in external.iter().flat_map(|external| &external.logged) {
            versions.distrust(self.engine.schema.id(table));
        }
        let is_sealed = external.as_ref().is_none_or(|external| external.is_sealed);
        for network in self.engine.cycle.networks() {
            let timed = if has_time_passed { network.timed_tables() } else { Vec::new() };
            let is_timed = |id| timed.iter().any(|table| table.id == id);
            network.drop_caches_of(|id| !is_sealed || !versions.is_trusted(id) || is_timed(id));
        }
        Ok(())
    }

    pub(super) fn find_external_changes(&self) -> Result<()> {
        self.external.take();
        self.engine.cx.state_store.reset(StoreStatus::Unusable);
        let Some(state) = self.catalog.get().filter(|_| !self.catalog_edited.get()) else {
            return Ok(());
        };
        let is_sealed = state.format == FORMAT && state.seal == self.seal(state);
        let marked: Vec<_> = self.versions.borrow().marked().collect();
        let mut logged = Vec::new();
        if state.guard == Guard::Follow {
            logged = ChangeLog(&self.engine.sqlite)
                .tables(is_sealed && self.is_shared() && !self.may_need_triggers.get())?;
        }
        if is_sealed && marked.is_empty() && logged.is_empty() {
            self.engine.cx.state_store.reset(if state.has_cache {
                StoreStatus::Unread
            } else {
                StoreStatus::Empty
            });
        } else {
            let intact = if is_sealed { Intact::default() } else { self.intact(state)? };
            self.external.replace(Some(ExternalChanges {
                is_sealed,
                intact,
                marked,
                logged,
                ..ExternalChanges::default()
            }));
        }
        Ok(())
    }

    /// Whether another program may have changed the schema, and the rules' bindings can follow.
    pub fn may_have_renames(&self) -> bool {
        self.catalog.get().is_some_and(|state| state.format == FORMAT)
            && self.external.borrow().as_ref().is_some_and(|external| !external.is_sealed)
    }

    pub fn has_known_changes(&self) -> bool {
        let external = self.external.borrow();
        external.as_ref().is_some_and(|external| external.marked.len() + external.logged.len() > 0)
    }

    /// See [`ExternalChanges::casts_doubt_on`].
    pub fn casts_doubt_on(&self, rule: &Rule) -> bool {
        self.external.borrow().as_ref().is_some_and(|external| external.casts_doubt_on(rule))
    }

    pub fn has_compared(&self, views: &[String]) -> bool {
        let external = self.external.borrow();
        external
            .as_ref()
            .is_some_and(|external| views.iter().all(|view| external.compared.contains(view)))
    }

    pub fn note_compared(&self, views: &[String]) {
        if !self.has_compared(views)
            && let Some(external) = self.external.borrow_mut().as_mut()
        {
            external.compared.extend_from_slice(views);
        }
    }

    pub fn guard(&self) -> Guard {
        self.catalog.get().unwrap_or_default().guard
    }

    pub fn is_outdated(&self) -> bool {
        self.catalog.get().is_some_and(|state| state.format < FORMAT)
    }

    /// Brings the state store into use.
    pub fn prepare_to_catch_up(&self, external: &ExternalChanges) -> Result<()> {
        self.may_need_triggers.update(|already| already || !external.is_sealed);
        self.engine.store().renew_versions(!external.is_sealed)?;
        // No rule of ours may come to hear these changes, and other connections must learn of them.
        for table in &external.logged {
            self.engine.store().renew_version(table)?;
        }
        self.engine.cx.state_store.reset(StoreStatus::Unread);
        self.reseal()
    }

    pub fn note_caught_up(&self) -> Result<()> {
        // A violation may have brought its table into being.
        self.reseal()?;
        self.versions.borrow_mut().read(self.engine.store(), &self.engine.schema)
    }
}
