//! What schema changes mean: mostly nothing. Rows stay the rows they were, and what deferred rules
//! have yet to judge stays pending.

use super::cycle::Installed;
use super::matches::Matcher;
use super::{Oracle, REFUSED, Stop, require};
use crate::coverage::Feature;
use crate::program::change::{Detour, SchemaChange, abort_on_conflict};
use crate::program::command::Write;
use crate::program::rule::{Event, When};
use crate::program::schema::{Column, Table};
use crate::program::{Guard, Operation};

impl Oracle<'_> {
    pub(super) fn alter(&mut self, change: SchemaChange) -> Result<(), Stop> {
        use SchemaChange::{RebuildBeside, RebuildInPlace};
        if matches!(change, RebuildBeside(_) | RebuildInPlace(_)) {
            require(self.marks.is_empty() && self.violations()?.is_empty())?;
        }
        self.change_schema(change)
    }

    pub(super) fn migrate(&mut self, change: SchemaChange) -> Result<(), Stop> {
        use SchemaChange::*;
        // A check that wakes is tested against all rows, also those that it has let stand.
        let has_old_matches = |installed: &Installed| {
            installed.rule.is_check() && !installed.pending.held().is_empty()
        };
        require(!self.active_rules().any(has_old_matches))?;
        match change {
            RebuildBeside(table) | RebuildInPlace(table) => {
                require(!self.has_unplaced_rows(table))?;
                self.coverage.count_if(Feature::RebuildInTransaction, !self.marks.is_empty());
                self.coverage.count_if(Feature::RebuildWhileDeferred, self.is_deferring(table));
                self.coverage.count_if(Feature::RenumberedRows, self.has_rowid_gaps(table));
            }
            DropColumn(table, _) => {
                self.coverage.count_if(Feature::DropColumnWhileDeferred, self.is_deferring(table));
            }
            RenameTableAndBack(table) | RenameColumnAndBack(table, _) => {
                self.coverage.count_if(Feature::RenameWhileDeferred, self.is_deferring(table));
            }
            // Ariel refuses to judge changes that were made under a definition which it saw no
            // statement replace.
            ReplaceOnConflict(table, _) => {
                let mut rules = self.state.rules.iter().map(|installed| &installed.rule);
                require(
                    self.marks.is_empty()
                        || !rules.any(|rule| rule.deferred && rule.watches(table)),
                )?;
            }
            _ => {}
        }
        self.change_schema(change)
    }

    pub(super) fn outside_alter(&mut self, change: SchemaChange) -> Result<(), Stop> {
        let writes_rows = matches!(change, SchemaChange::DeleteWhileRenamed(_));
        require(self.marks.is_empty() && !writes_rows)?;
        require(match self.state.guard {
            Guard::Off => true,
            Guard::On => false,
            // A dropped column is refused, and a rebuild loses the triggers.
            Guard::Follow => matches!(
                change,
                SchemaChange::AddColumn(..)
                    | SchemaChange::CreateIndex(..)
                    | SchemaChange::DropIndex(..)
            ),
        })?;
        let is_logged = self.state.guard == Guard::Follow && self.state.is_behind;
        self.coverage.count_if(Feature::AlteredWhileLogged, is_logged);
        self.change_schema(change)
    }

    fn change_schema(&mut self, change: SchemaChange) -> Result<(), Stop> {
        match change {
            // Indexes are copied because they decide in which order a statement meets its conflicts.
            SchemaChange::CreateIndex(..)
            | SchemaChange::DropIndex(..)
            | SchemaChange::ReplaceOnConflict(..) => self.copy(change),
            SchemaChange::AddColumn(table, number) => {
                self.state.extra_columns.insert((table, number));
            }
            SchemaChange::DropColumn(table, number) => {
                require(self.state.extra_columns.remove(&(table, number)))?;
            }
            SchemaChange::DropTable(table) => {
                require(self.marks.is_empty() && self.any_rule(|rule| rule.watches(table)))?;
                return Err(REFUSED);
            }
            SchemaChange::RebuildBeside(table) | SchemaChange::RebuildInPlace(table) => {
                self.rebuild(table);
            }
            SchemaChange::RenameTableAndBack(_) | SchemaChange::RenameColumnAndBack(..) => {}
            SchemaChange::DeleteWhileRenamed(table) => {
                // A view follows the table to its new name, and a rule over the view with it.
                let names_table =
                    self.any_rule(|rule| rule.watches(table) && rule.views().count() == 0);
                require(
                    names_table
                        && !self.places(table).is_empty()
                        && !self.schema.has_side_effects(),
                )?;
                return Err(REFUSED);
            }
            SchemaChange::Vacuum => require(self.marks.is_empty())?,
        }
        Ok(())
    }

    fn copy(&self, change: SchemaChange) {
        self.store.run(&change.statements(&self.schema));
    }

    /// Gives the table the definition that it started with.
    fn rebuild(&mut self, table: Table) {
        for column in Column::ALL {
            self.copy(SchemaChange::DropIndex(table, column));
        }
        self.store.run(&abort_on_conflict(table));
        self.state.extra_columns.retain(|(owner, _)| *owner != table);
        if self.schema.shape(table).padded {
            self.state.extra_columns.insert((table, 0));
        }
    }

    pub(super) fn detour(&mut self, detour: Detour, write: &Write) -> Result<(), Stop> {
        let cascades: bool = self.store.evaluate("foreign_keys from pragma_foreign_keys");
        require(self.marks.is_empty() && (cascades || detour != Detour::DroppedParent))?;
        self.transition(std::slice::from_ref(write))?;
        self.effects.changes = None;
        Ok(())
    }

    /// Whether a deferred rule over `table` would fire, were the transaction to commit now.
    fn is_deferring(&self, table: Table) -> bool {
        self.active_rules().any(|Installed { rule, pending, .. }| {
            if !rule.deferred || rule.is_row_rule() || !rule.watches(table) {
                return false;
            }
            let mut pending = pending.clone();
            pending.observe(&Matcher { rule, store: &self.store, history: &[] }, None);
            !pending.waiting.is_empty()
        })
    }

    /// Whether a deferred rule may yet fire on a row as it was under a rowid that it has left, by
    /// `delete` or `replace`, in a table that is about to be renumbered. That rowid has no place
    /// among the new ones, so the order of matches is open.
    fn has_unplaced_rows(&self, table: Table) -> bool {
        let is_unplaced = |Installed { rule, pending, .. }: &Installed| {
            let mut events = rule.variables.iter().map(|variable| rule.event_of(variable));
            let sees_deleted_rows = rule.when == Some(When::Unmatched)
                || events.any(|event| event == Some(Event::Delete));
            let mut rows = pending.baseline().iter().filter(|(_, row)| row.table == table);
            rule.deferred
                && sees_deleted_rows
                && rule.watches(table)
                && rows.any(|(uid, was)| {
                    self.store.snapshot().get(uid).is_none_or(|now| now.place != was.place)
                })
        };
        self.schema.shape(table).key.has_implicit_rowid() && self.active_rules().any(is_unplaced)
    }

    fn places(&self, table: Table) -> Vec<i64> {
        let rows = self.store.snapshot().values();
        rows.filter(|row| row.table == table).map(|row| row.place).collect()
    }

    fn has_rowid_gaps(&self, table: Table) -> bool {
        let places = self.places(table);
        self.schema.shape(table).key.has_implicit_rowid()
            && places.iter().any(|&place| place > places.len() as i64)
    }

    /// Notes, for the coverage alone, which connection has missed a schema change.
    pub(super) fn follow_staleness(&mut self, operation: &Operation) {
        let was_stale = self.is_schema_stale;
        if let Operation::Alter(_) | Operation::Migrate(_) | Operation::OutsideAlter(_) = operation
            && let Some(is_stale) = &mut self.is_other_schema_stale
        {
            *is_stale = true;
        }
        self.is_schema_stale = match operation {
            Operation::SwitchConnection => {
                self.is_other_schema_stale.replace(was_stale) == Some(true)
            }
            Operation::OutsideAlter(_) => true,
            _ => false,
        };
        let is_write = matches!(operation, Operation::Transition(_));
        let has_fired = !self.effects.firings.is_empty();
        self.coverage.count_if(Feature::StaleSchema, was_stale && is_write && has_fired);
    }
}
