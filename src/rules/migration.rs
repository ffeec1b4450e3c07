//! Schema changes. Rules are bound by name: one that a change breaks refuses it, or, inside a
//! transaction, sleeps until its tables are back.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::Rules;
use super::rename::ColumnRename;
use super::rulebook::{Nodes, Suspended, Suspension};
use super::sleep::FormerPlan;
use crate::catalog::{EventDefinition, RuleId, Table};
use crate::compile::Purpose;
use crate::error::{Error, Result};
use crate::sqlite::Effects;
use crate::transition::{ColumnMatch, Logged, Restatement};

/// The schema changes of the open transaction that the commit must answer for.
#[derive(Clone, Default)]
pub struct Migration {
    /// With the plan of each, if that is known.
    asleep: BTreeMap<RuleId, Option<Rc<FormerPlan>>>,
    copies: Vec<RenamedCopy>,
    /// The names that copies have had and lost, in order. One may have been rebuilt under its new name.
    former_copies: Vec<RenamedCopy>,
    /// The copies that are event tables until the commit, because their originals were.
    event_copies: Vec<String>,
    /// The tables that it has created, dropped or altered, in lower case.
    redefined: BTreeSet<String>,
    /// Those of them that it has dropped.
    dropped: BTreeSet<String>,
}

/// A table that was renamed, perhaps to be copied back and dropped.
#[derive(Clone)]
pub struct RenamedCopy {
    pub name: String,
    pub original: String,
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

/// What becomes of a rule that does not compile.
#[derive(Clone, Copy, PartialEq)]
enum IfBroken {
    Sleep,
    RefuseChange,
    RefuseCommit,
}

/// How a rule stood before it was compiled again.
struct Past {
    was: Option<Suspended>,
    plan: Option<Rc<FormerPlan>>,
}

struct Retested {
    nodes: Nodes,
    has_slept: bool,
}

struct Refusal {
    rule: String,
    error: Error,
}

impl Migration {
    fn note(&mut self, change: &SchemaChange<'_>) {
        let effects = change.effects;
        self.redefined.extend(
            effects.redefined.iter().chain(&change.new_name).map(|name| name.to_ascii_lowercase()),
        );
        self.dropped.extend(effects.dropped.as_ref().map(|name| name.to_ascii_lowercase()));
        let renamed = change.new_name.as_ref().and(effects.altered.as_ref());
        let Some(subject) = renamed.or(effects.dropped.as_ref()) else { return };
        // It is a copy of each table whose name it has had.
        let earlier = self.copies.extract_if(.., |copy| copy.name.eq_ignore_ascii_case(subject));
        let earlier: Vec<_> = earlier.collect();
        let mut originals: Vec<_> = earlier.iter().map(|copy| copy.original.clone()).collect();
        self.former_copies.extend(earlier);
        originals.push(subject.clone());
        let Some(name) = &change.new_name else { return };
        for original in originals {
            if !name.eq_ignore_ascii_case(&original) {
                self.copies.push(RenamedCopy { name: name.clone(), original });
            }
        }
    }

    pub(super) fn has_redefined(&self, table: &str) -> bool {
        self.redefined.contains(&table.to_ascii_lowercase())
    }

    pub(super) fn has_dropped(&self, table: &str) -> bool {
        self.dropped.contains(&table.to_ascii_lowercase())
    }

    pub(super) fn former_plan(&self, id: RuleId) -> Option<Rc<FormerPlan>> {
        self.asleep.get(&id)?.clone()
    }

    /// The names that a table has been given, and has lost again.
    pub(super) fn former_copies_of(&self, table: &str) -> impl Iterator<Item = &String> {
        let copies = self.former_copies.iter();
        copies.filter(move |copy| copy.original.eq_ignore_ascii_case(table)).map(|copy| &copy.name)
    }

    pub(super) fn copies_of(&self, table: &str) -> impl Iterator<Item = &String> {
        let copies =
            self.copies.iter().filter(move |copy| copy.original.eq_ignore_ascii_case(table));
        copies.map(|copy| &copy.name)
    }
}

impl Rules {
    #[inline]
    pub fn migration(&self) -> Option<Rc<Migration>> {
        self.migration.borrow().clone()
    }

    /// Goes back to what [`Self::migration`] gave, or at the end of a transaction to none.
    pub fn restore_migration(&self, migration: Option<Rc<Migration>>) {
        self.engine.capture().hold_commit(migration.is_some());
        self.migration.replace(migration);
    }

    fn edit_migration(&self, edit: impl FnOnce(&mut Migration)) {
        self.engine.capture().hold_commit(true);
        edit(Rc::make_mut(self.migration.borrow_mut().get_or_insert_default()));
    }

    pub(super) fn is_asleep(&self, id: RuleId) -> bool {
        self.migration.borrow().as_ref().is_some_and(|migration| migration.asleep.contains_key(&id))
    }

    /// Has the broken rules that watch a view sleep instead, so that its new table can be filled.
    pub(super) fn lull_broken_readers(&self, view: &str) -> Result<()> {
        let suspended = self.book.borrow().suspended.clone();
        for id in suspended {
            let book = self.book.borrow();
            let Some(Suspension { kind: Suspended::Broken, why, tables }) =
                book.entries[&id].suspension()
            else {
                continue;
            };
            if tables.iter().any(|table| table.eq_ignore_ascii_case(view)) {
                let why = why.clone();
                drop(book);
                self.edit_migration(|migration| {
                    _ = migration.redefined.insert(view.to_ascii_lowercase())
                });
                self.uninstall(id);
                self.suspend(id, Suspended::Asleep, why)?;
            }
        }
        Ok(())
    }

    pub(super) fn note_asleep(&self, id: RuleId) {
        self.edit_migration(|migration| _ = migration.asleep.entry(id).or_default());
    }

    pub(super) fn note_awake(&self, id: RuleId) {
        if self.is_asleep(id) {
            self.edit_migration(|migration| _ = migration.asleep.remove(&id));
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
        let mut altered =
            Vec::from_iter(effects.altered.clone().filter(|_| change.new_name.is_none()));
        if let Some(rename) = &change.column_rename {
            let views = self.follow_column_rename(rename)?;
            tables.extend_from_slice(&views);
            altered.extend(views);
        }
        self.edit_migration(|migration| migration.note(change));
        let mut if_broken = IfBroken::Sleep;
        if change.setting == Setting::Alone {
            for table in &tables {
                self.engine.schema.forget(self.engine.schema.id(table));
            }
            tables.extend(self.follow_table_renames()?);
            self.restore_migration(None);
            if_broken = IfBroken::RefuseChange;
        } else if let Some((original, copy)) =
            effects.altered.as_ref().zip(change.new_name.as_ref())
        {
            self.copy_event(original, copy)?;
        }
        if let Some(name) = &effects.created_virtual {
            tables.extend(self.claimable_by(name));
        }
        let mut retested = self.compile_again(&tables, if_broken)?;
        retested.retain(|rule| rule.has_slept || !change.is_restoring);
        self.retest(&retested);
        // Foreign keys may have changed a table of a rule that has just gone to sleep.
        let capture = self.engine.capture();
        capture.written().iter().try_for_each(|watch| capture.check_unbarred(&watch.table.name))?;
        self.restate_log(&altered, &[])
    }

    /// Has a renamed event table's rows stamped and checked, while it is unknown which name they keep.
    fn copy_event(&self, original: &str, copy: &str) -> Result<()> {
        let schema = &self.engine.schema;
        let (Some(event), None) =
            (schema.event(schema.id(original)), schema.event(schema.id(copy)))
        else {
            return Ok(());
        };
        self.edit_migration(|migration| migration.event_copies.push(copy.to_owned()));
        self.store_event(copy, Some(EventDefinition { table: copy.to_owned(), ..event }))
    }

    pub(super) fn store_event(&self, table: &str, event: Option<EventDefinition>) -> Result<()> {
        let engine = &self.engine;
        engine.change_catalog();
        match &event {
            Some(event) => engine.store().save_event(event)?,
            None => engine.store().delete_event(table)?,
        }
        engine.schema.set_event(engine.schema.id(table), event);
        Ok(())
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
        let Some(migration) = self.migration() else { return Ok(false) };
        let renamed = self.renamed_tables()?;
        let mut tables = migration.event_copies.clone();
        tables.iter().try_for_each(|copy| self.store_event(copy, None))?;
        tables.extend(self.follow_table_renames()?);
        // No copy counts any longer, but what the rules were still does.
        let asleep = Migration { asleep: migration.asleep.clone(), ..Migration::default() };
        self.restore_migration((!migration.asleep.is_empty()).then(|| Rc::new(asleep)));
        self.time.check_time_columns()?;
        if migration.asleep.is_empty() && tables.is_empty() {
            return Ok(false);
        }
        self.engine.change_catalog();
        self.rebind(&tables, IfBroken::RefuseCommit)?;
        self.restore_migration(None);
        self.restate_log(&[], &renamed)?;
        Ok(true)
    }

    /// Wakes the rules that sleep and can. Says whether any slept.
    pub fn wake(&self) -> Result<bool> {
        if self.migration().is_none_or(|migration| migration.asleep.is_empty()) {
            return Ok(false);
        }
        self.rebind(&[], IfBroken::Sleep)?;
        self.restate_log(&[], &[])?;
        Ok(true)
    }

    /// The tables that this transaction has renamed, and whose old names nothing has taken.
    pub(super) fn renamed_tables(&self) -> Result<Vec<RenamedCopy>> {
        let Some(migration) = self.migration() else { return Ok(Vec::new()) };
        let exists = |name| self.engine.schema.main_table(name).map(|table| table.is_some());
        let mut renamed = Vec::<RenamedCopy>::new();
        for copy in migration.copies.iter().chain(migration.former_copies.iter().rev()) {
            let is_known =
                renamed.iter().any(|other| other.original.eq_ignore_ascii_case(&copy.original));
            if !is_known && !exists(&copy.original)? && exists(&copy.name)? {
                renamed.push(copy.clone());
            }
        }
        Ok(renamed)
    }

    /// Makes a table's rows events, or with `None` ordinary rows again.
    pub fn set_event(&self, table: &str, event: Option<EventDefinition>) -> Result<()> {
        self.store_event(table, event)?;
        self.rebind(&[table.to_owned()], IfBroken::RefuseChange)
    }

    /// Restates what deferred rules have yet to see of the tables that have been redefined, unless
    /// their rebuilding is still under way. Those `altered` have just had a column changed.
    fn restate_log(&self, altered: &[String], renamed: &[RenamedCopy]) -> Result<()> {
        let log = &self.engine.capture().log;
        let mut logged = Vec::<Rc<Table>>::new();
        for entry in log.borrow().unread() {
            if let Logged::Change(change) = entry
                && !logged.contains(&change.table)
            {
                logged.push(Rc::clone(&change.table));
            }
        }
        let mut restated = BTreeSet::new();
        for was in logged {
            let moved = renamed.iter().find(|table| table.original.eq_ignore_ascii_case(&was.name));
            let Some(now) =
                self.engine.schema.main_table(moved.map_or(&was.name, |table| &table.name))?
            else {
                continue;
            };
            let has_copy = self.copy_left(&was.name)?.is_some();
            if now == was || has_copy || !restated.insert(was.id) {
                continue;
            }
            let renames = altered.iter().any(|name| name.eq_ignore_ascii_case(&was.name))
                && now.columns.len() == was.columns.len();
            let columns = if renames { ColumnMatch::ByPosition } else { ColumnMatch::ByName };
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

    /// Compiles again the rules that name these tables, and those that are suspended.
    fn rebind(&self, tables: &[String], if_broken: IfBroken) -> Result<()> {
        self.compile_again(tables, if_broken).map(|retested| self.retest(&retested))
    }

    fn retest(&self, rules: &[Retested]) {
        for rule in rules {
            self.test_all_rows(&rule.nodes);
        }
    }

    /// Gives the rules that must be tested against all rows.
    fn compile_again(&self, tables: &[String], if_broken: IfBroken) -> Result<Vec<Retested>> {
        let schema = &self.engine.schema;
        let mut ids = self.book.borrow().suspended.clone();
        schema.forget_views();
        for table in tables.iter().map(|table| schema.id(table)) {
            schema.forget(table);
            ids.extend(self.book.borrow().mentioning(table));
        }
        // Every rule lets go of the old tables before any takes up the new.
        let mut pasts = Vec::new();
        for &id in &ids {
            pasts.push(self.past_of(id));
            self.uninstall(id);
        }
        tables.iter().try_for_each(|table| self.time.bind(table))?;
        let mut refusals = Vec::new();
        let mut retested = Vec::new();
        for (id, Past { was, plan }) in ids.into_iter().zip(pasts) {
            match self.reinstall(id, was, plan.as_deref()) {
                Ok(nodes) => {
                    let plan = &nodes[0].plan;
                    // A change that breaks nothing may still change what a name or a `*` means.
                    if plan.maintains().is_some()
                        || (was.is_some() && plan.is_check() && !plan.is_dynamic())
                    {
                        retested
                            .push(Retested { nodes, has_slept: was == Some(Suspended::Asleep) });
                    }
                }
                Err(error) if error.is_transient() => return Err(error),
                Err(error) if was == Some(Suspended::Broken) => {
                    self.suspend(id, Suspended::Broken, error.message())?
                }
                Err(error) if if_broken == IfBroken::Sleep => {
                    self.edit_migration(|migration| _ = migration.asleep.insert(id, plan));
                    self.suspend(id, Suspended::Asleep, error.message())?
                }
                Err(error) => refusals.push(Refusal {
                    rule: self.book.borrow().entries[&id].stored.name.clone(),
                    error,
                }),
            }
        }
        refuse(&refusals, if_broken)?;
        if if_broken == IfBroken::RefuseChange {
            self.time.check_time_columns()?;
        }
        Ok(retested)
    }

    fn past_of(&self, id: RuleId) -> Past {
        let book = self.book.borrow();
        let entry = &book.entries[&id];
        let plan = match entry.nodes() {
            [] => self.migration().and_then(|migration| migration.former_plan(id)),
            nodes => Some(Rc::new(FormerPlan::of(nodes))),
        };
        Past { was: entry.suspension().map(|suspension| suspension.kind), plan }
    }

    fn reinstall(
        &self,
        id: RuleId,
        was: Option<Suspended>,
        former: Option<&FormerPlan>,
    ) -> Result<Nodes> {
        let stored = self.book.borrow().entries[&id].stored.clone();
        let compiled = self.compile_stored(&stored, Purpose::Recheck)?;
        former.map_or(Ok(()), |former| former.check_names(&compiled))?;
        if was != Some(Suspended::Broken) {
            compiled.iter().try_for_each(|part| self.check_no_copy_left(&part.rule))?;
        }
        self.install(id, compiled)
    }
}

/// Fails if a change has broken rules, naming the first few.
fn refuse(refusals: &[Refusal], if_broken: IfBroken) -> Result<()> {
    let Some((first, others)) = refusals.split_first() else { return Ok(()) };
    let what = match if_broken {
        IfBroken::RefuseCommit => "it must be mended or dropped before the commit",
        IfBroken::RefuseChange | IfBroken::Sleep => "this change would break it",
    };
    let mut message = format!("{what}: {}", first.error.message());
    if !others.is_empty() {
        let names: Vec<_> = others.iter().take(10).map(|other| other.rule.as_str()).collect();
        message += &format!(" (likewise {})", names.join(", "));
    }
    Err(Error::refused(message).in_rule(&first.rule))
}
