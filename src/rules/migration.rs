//! Schema changes. Rules are bound by name: one that a change breaks refuses it, or, inside a
//! transaction, sleeps until its tables are back.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;

use super::Rules;
use super::copies::{Fate, Holding};
use super::rebind::IfBroken;
use super::rebuild::DroppedTable;
use super::rename::ColumnRename;
use super::sleep::FormerPlan;
use super::trails::{RenamedCopy, Trails};
use crate::catalog::{RuleId, Table, TableId, TableKind};
use crate::error::{Error, Result};
use crate::sqlite::{Effects, QualifiedName};
use crate::transition::{Logged, RenamedColumns, Restatement};

/// The schema changes of the open transaction that the commit must answer for.
#[derive(Clone, Default)]
pub struct Migration {
    /// With the plan of each, if that is known.
    asleep: BTreeMap<RuleId, Option<Rc<FormerPlan>>>,
    /// The materialized views that sleep, and have missed an insert.
    pub(super) lagging_views: BTreeSet<String>,
    pub(super) trails: Trails,
    copies: Vec<RenamedCopy>,
    /// The names that copies have had and lost, in order. One may have been rebuilt under its new name.
    former_copies: Vec<RenamedCopy>,
    /// The copies that are event tables until the commit, because their originals were.
    pub(super) event_copies: Vec<String>,
    /// The tables that it has created, dropped or altered, in lower case.
    redefined: BTreeSet<String>,
    /// Those of them that it has created, by the names that they have now.
    created: BTreeSet<String>,
    /// Those that it has dropped, unless another has been renamed to take their place.
    dropped: BTreeSet<String>,
    /// What was in those that rules watch, until the rules wake.
    pub(super) dropped_tables: Vec<DroppedTable>,
    /// Of the tables whose changes deferred rules have yet to see.
    renamed_columns: RenamedColumns,
    /// What has been copied where, by the first so many of the transaction's fillings.
    pub(super) holdings: Vec<Holding>,
    pub(super) fillings_read: usize,
}

/// A `create`, `drop` or `alter` that SQLite has just run.
pub struct SchemaChange<'a> {
    pub effects: &'a Effects,
    /// The name that it gave a table of the main database.
    pub new_name: Option<String>,
    pub column_rename: Option<ColumnRename>,
    pub setting: Setting,
    /// Whether the transaction has written to the catalog, as restoring a dump does. The rules that
    /// it brings are not to fire, and the next write compares every maintained table anyway.
    pub is_restoring: bool,
}

/// Whether more statements may follow before the commit.
#[derive(Clone, Copy, PartialEq)]
pub enum Setting {
    Alone,
    InTransaction,
}

impl Migration {
    fn note(&mut self, change: &SchemaChange<'_>) {
        let effects = change.effects;
        self.redefined.extend(
            effects.redefined.iter().chain(&change.new_name).map(|name| name.to_ascii_lowercase()),
        );
        self.dropped.extend(effects.dropped.as_ref().map(|name| name.to_ascii_lowercase()));
        self.created.extend(effects.created.as_ref().map(|name| name.to_ascii_lowercase()));
        effects.created.iter().for_each(|name| self.trails.note_created(name));
        let renamed = change.new_name.as_ref().and(effects.altered.as_ref());
        let Some(subject) = renamed.or(effects.dropped.as_ref()) else { return };
        // It is a copy of each table whose name it has had.
        let earlier = self.copies.extract_if(.., |copy| copy.name.eq_ignore_ascii_case(subject));
        let earlier: Vec<_> = earlier.collect();
        let mut originals: Vec<_> = earlier.iter().map(|copy| copy.original.clone()).collect();
        self.former_copies.extend(earlier);
        originals.push(subject.clone());
        let is_new = self.created.remove(&subject.to_ascii_lowercase());
        let Some(name) = &change.new_name else { return self.trails.note_dropped(subject, is_new) };
        self.dropped.remove(&name.to_ascii_lowercase());
        self.trails.note_renamed(subject, name, is_new);
        self.dropped_tables.iter_mut().for_each(|dropped| dropped.note_renamed(subject, name));
        if is_new {
            self.created.insert(name.to_ascii_lowercase());
        } else {
            // An older table that takes a copy's name is no rebuild of that copy.
            self.former_copies.retain(|copy| !copy.name.eq_ignore_ascii_case(name));
        }
        for original in originals {
            if !name.eq_ignore_ascii_case(&original) {
                self.copies.push(RenamedCopy { name: name.clone(), original });
            }
        }
    }

    pub(super) fn note_redefined(&mut self, table: &str) {
        self.redefined.insert(table.to_ascii_lowercase());
    }

    pub(super) fn has_redefined(&self, table: &str) -> bool {
        self.redefined.contains(&table.to_ascii_lowercase())
    }

    pub(super) fn has_dropped(&self, table: &str) -> bool {
        self.dropped.contains(&table.to_ascii_lowercase())
    }

    /// Not if it only knows of copies.
    fn holds_commit(&self) -> bool {
        !self.redefined.is_empty() || self.has_sleepers()
    }

    pub(super) fn has_sleepers(&self) -> bool {
        !self.asleep.is_empty()
    }

    pub(super) fn former_plan(&self, id: RuleId) -> Option<Rc<FormerPlan>> {
        self.asleep.get(&id)?.clone()
    }

    pub(super) fn former_plans(&self) -> impl Iterator<Item = Rc<FormerPlan>> {
        self.asleep.values().flatten().cloned()
    }

    /// A table's name, and those that it has had before, in lower case.
    pub(super) fn names_of(&self, table: &str) -> Vec<String> {
        let earlier = self.copies.iter().filter(|copy| copy.name.eq_ignore_ascii_case(table));
        let earlier = earlier.map(|copy| copy.original.as_str());
        earlier.chain([table]).map(str::to_ascii_lowercase).collect()
    }

    /// The names that a table has been given, and has lost again.
    pub(super) fn former_copies_of(&self, table: &str) -> impl Iterator<Item = &String> {
        names_among(&self.former_copies, table)
    }

    pub(super) fn copies_of(&self, table: &str) -> impl Iterator<Item = &String> {
        names_among(&self.copies, table)
    }
}

/// The names of those copies that are of `table`.
fn names_among<'a>(copies: &'a [RenamedCopy], table: &str) -> impl Iterator<Item = &'a String> {
    let is_of_it = move |copy: &&RenamedCopy| copy.original.eq_ignore_ascii_case(table);
    copies.iter().filter(is_of_it).map(|copy| &copy.name)
}

impl Rules {
    #[inline]
    pub fn migration(&self) -> Option<Rc<Migration>> {
        self.migration.borrow().clone()
    }

    /// Goes back to what [`Self::migration`] gave, or at the end of a transaction to none.
    pub fn restore_migration(&self, migration: Option<Rc<Migration>>) {
        self.engine.capture().hold_commit(migration.as_ref().is_some_and(|it| it.holds_commit()));
        self.migration.replace(migration);
    }

    pub(super) fn edit_migration(&self, edit: impl FnOnce(&mut Migration)) {
        let mut migration = self.migration.borrow_mut();
        let migration = Rc::make_mut(migration.get_or_insert_default());
        edit(migration);
        self.engine.capture().hold_commit(migration.holds_commit());
    }

    pub(super) fn is_asleep(&self, id: RuleId) -> bool {
        self.migration.borrow().as_ref().is_some_and(|migration| migration.asleep.contains_key(&id))
    }

    pub(super) fn note_asleep(&self, id: RuleId, plan: Option<Rc<FormerPlan>>) {
        self.edit_migration(|migration| _ = migration.asleep.insert(id, plan));
    }

    pub(super) fn note_awake(&self, id: RuleId) {
        if self.is_asleep(id) {
            self.edit_migration(|migration| _ = migration.asleep.remove(&id));
        }
    }

    /// After a table of any database has been dropped or altered.
    pub fn note_fate(&self, table: &QualifiedName, fate: Fate<'_>) {
        if self.migration().is_some() {
            self.edit_migration(|migration| migration.move_holdings(table, fate));
        }
    }

    /// Whether redefining these names can matter to a rule.
    pub fn are_concerned_by(&self, names: &[String]) -> bool {
        let book = self.book.borrow();
        let is_mentioned =
            |name: &String| book.mentioning(self.engine.schema.id(name)).next().is_some();
        !book.suspended.is_empty() || names.iter().any(is_mentioned)
    }

    /// Binds the rules to the schema as a change has left it.
    pub fn follow_schema(&self, change: &SchemaChange<'_>) -> Result<()> {
        let effects = change.effects;
        let mut tables = effects.redefined.clone();
        tables.extend(change.new_name.clone());
        if let Some(rename) = &change.column_rename {
            tables.extend(self.follow_column_rename(rename)?);
        }
        self.edit_migration(|migration| migration.note(change));
        for table in &tables {
            self.engine.schema.forget(self.engine.schema.id(table));
        }
        if let Some(name) = change.new_name.as_ref().or(effects.created.as_ref()) {
            self.note_superseded(name)?;
        }
        let mut if_broken = IfBroken::Sleep;
        if change.setting == Setting::Alone {
            tables.extend(self.follow_table_renames()?);
            self.restore_migration(None);
            if_broken = IfBroken::RefuseChange;
        } else {
            tables.extend(self.drop_event_copies()?);
            tables.extend(self.copy_events()?);
        }
        if let Some(name) = &effects.created_virtual {
            tables.extend(self.claimable_by(name));
        }
        let retested = self.compile_again(&tables, if_broken)?;
        for rule in retested.iter().filter(|rule| rule.has_slept || !change.is_restoring) {
            self.test_all_rows(&rule.nodes);
        }
        // Foreign keys may have changed a table of a rule that has just gone to sleep.
        let capture = self.engine.capture();
        for table in capture.written().iter().map(|watch| &watch.table.name) {
            if let Some(barrier) = capture.barrier(table) {
                return Err(barrier.refusal_of_cascade(table));
            }
        }
        self.restate_log(&[])?;
        self.hear_added_rows()
    }

    /// The watched tables that SQLite may take for a virtual table's own, going by their names.
    fn claimable_by(&self, virtual_table: &str) -> Vec<String> {
        let is_claimable = |table: &&str| {
            table.rsplit_once('_').is_some_and(|(stem, _)| stem.eq_ignore_ascii_case(virtual_table))
        };
        self.book
            .borrow()
            .watchers()
            .map(|watchers| watchers.name.as_str())
            .filter(is_claimable)
            .map(str::to_owned)
            .collect()
    }

    /// Before a commit: wakes every rule that sleeps, or fails naming one that cannot. Says whether
    /// any slept.
    pub fn end_migration(&self) -> Result<bool> {
        if self.migration().is_some_and(|migration| migration.has_sleepers()) {
            self.trace_copies()?;
        }
        let Some(migration) = self.migration() else { return Ok(false) };
        let renamed = self.renamed_tables()?;
        let mut tables = self.drop_event_copies()?;
        tables.extend(self.follow_table_renames()?);
        // No copy counts any longer, but what the rules were still does.
        let asleep = Migration {
            asleep: migration.asleep.clone(),
            dropped_tables: migration.dropped_tables.clone(),
            renamed_columns: migration.renamed_columns.clone(),
            holdings: migration.holdings.clone(),
            ..Migration::default()
        };
        self.restore_migration(migration.has_sleepers().then(|| Rc::new(asleep)));
        self.time.check_time_columns()?;
        if !migration.has_sleepers() && tables.is_empty() {
            return Ok(false);
        }
        self.engine.change_catalog();
        self.rebind(&tables, IfBroken::RefuseCommit)?;
        self.restate_log(&renamed)?;
        self.hear_added_rows()?;
        self.restore_migration(None);
        Ok(true)
    }

    /// Has the rules follow the transaction's renames now, and not at the commit.
    pub fn follow_renames(&self) -> Result<()> {
        let renamed = self.renamed_tables()?;
        if renamed.is_empty() {
            return Ok(());
        }
        self.trace_copies()?;
        self.engine.change_catalog();
        let mut tables = self.drop_event_copies()?;
        tables.extend(self.follow_table_renames()?);
        self.edit_migration(|migration| {
            let is_pending = |copy: &RenamedCopy| {
                !renamed.iter().any(|table| table.original.eq_ignore_ascii_case(&copy.original))
            };
            renamed.iter().for_each(|table| migration.trails.forget(&table.original));
            migration.copies.retain(is_pending);
            migration.former_copies.retain(is_pending);
        });
        self.rebind(&tables, IfBroken::Sleep)?;
        self.restate_log(&renamed)?;
        self.hear_added_rows()
    }

    /// Wakes the rules that sleep and can. Says whether any slept.
    pub fn wake(&self) -> Result<bool> {
        if self.migration().is_none_or(|migration| !migration.has_sleepers()) {
            return Ok(false);
        }
        self.trace_copies()?;
        self.engine.change_catalog();
        self.rebind(&[], IfBroken::Sleep)?;
        self.restate_log(&[])?;
        self.hear_added_rows()?;
        Ok(true)
    }

    /// The tables that this transaction has renamed, and whose old names nothing has taken.
    pub(super) fn renamed_tables(&self) -> Result<Vec<RenamedCopy>> {
        let Some(migration) = self.migration() else { return Ok(Vec::new()) };
        migration.trails.renamed(|name| {
            Ok(self.engine.schema.main_table(name)?.is_some_and(|it| it.kind != TableKind::View))
        })
    }

    /// The tables as they were when deferred rules' unread changes were made.
    fn logged_tables(&self) -> Vec<Arc<Table>> {
        let mut logged = Vec::<Arc<Table>>::new();
        for entry in self.engine.capture().log.borrow().unread() {
            if let Logged::Change(change) = entry
                && !logged.contains(&change.table)
            {
                logged.push(Arc::clone(&change.table));
            }
        }
        logged
    }

    /// Has what is kept of a table's earlier rows answer to a column's new name.
    pub(super) fn note_column_renamed(&self, tables: &[TableId], old: &str, new: &str) {
        let logged = self.logged_tables();
        self.edit_migration(|migration| {
            for table in logged.iter().filter(|table| tables.contains(&table.id)) {
                migration.renamed_columns.note(table, old, new);
            }
            for dropped in &mut migration.dropped_tables {
                dropped.note_column_renamed(tables, old, new);
            }
        });
    }

    /// Restates what deferred rules have yet to see of the tables that have been redefined, unless
    /// their rebuilding is still under way.
    pub(super) fn restate_log(&self, renamed: &[RenamedCopy]) -> Result<()> {
        let log = &self.engine.capture().log;
        let migration = self.migration().unwrap_or_default();
        let mut restated = BTreeSet::new();
        for was in self.logged_tables() {
            let moved = renamed.iter().find(|table| table.original.eq_ignore_ascii_case(&was.name));
            let Some(now) =
                self.engine.schema.main_table(moved.map_or(&was.name, |table| &table.name))?
            else {
                continue;
            };
            let has_copy = self.copy_left(&now.name).is_some();
            if has_copy && moved.is_some() {
                return Err(Error::refused(format!(
                    "deferred rules have yet to see changes to {}: finish its rebuild first",
                    now.name
                )));
            }
            if now == was || has_copy || !restated.insert(was.id) {
                continue;
            }
            let columns = &migration.renamed_columns;
            let mut entries = log.borrow().unread().to_vec();
            if self.engine.capture().cares_about(&now.name) && now.is_watchable() {
                entries =
                    Restatement { schema: &self.engine.schema, was: was.id, now: &now, columns }
                        .of(&entries)?;
            } else {
                entries.retain(
                    |entry| !matches!(entry, Logged::Change(change) if change.table.id == was.id),
                );
            }
            log.borrow_mut().supersede(entries);
        }
        Ok(())
    }
}
