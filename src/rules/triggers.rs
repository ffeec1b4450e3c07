//! Gives the users' tables the triggers that the rules and the guard call for, and takes away those
//! that they no longer do. Other programs see only what is committed, so this is done at the commit.

use std::collections::BTreeSet;
use std::sync::Arc;

use hashbrown::HashSet;

use super::Rules;
use super::rulebook::Suspended;
use crate::catalog::{Guard, OurIndex, Table, TableId};
use crate::error::Result;
use crate::external::{ChangeLog, Layouts, Trigger, TriggerKind};

impl Rules {
    /// Every rule must be compiled. Only in a file that `is_shared` are tables tracked.
    pub fn fit_triggers(&self, guard: Guard, is_shared: bool) -> Result<()> {
        let sqlite = &self.engine.sqlite;
        let schema = &self.engine.schema;
        let store = self.engine.store();
        let book = self.book.borrow();
        let ids = |names: &[String]| {
            names.iter().map(|name| schema.id(name)).collect::<HashSet<TableId>>()
        };
        let mut versioned = Vec::new();
        store.visit_versions(|name, _| versioned.push(name.to_owned()))?;
        let was_tracked = ids(&versioned);
        let existing = Trigger::all(sqlite)?;

        // What a rule needs is unknown while it is broken.
        let broken = book.suspended.iter().filter_map(|id| book.entries[id].suspension());
        let broken = broken.filter(|suspension| suspension.kind == Suspended::Broken);
        let spared: HashSet<_> = broken.flat_map(|suspension| ids(&suspension.tables)).collect();

        let events = schema.events().into_iter().map(|event| schema.id(&event.table));
        let watched = book.watchers().map(|watchers| schema.id(&watchers.name)).chain(events);
        let mut watched: BTreeSet<_> = watched.collect();
        // A broken rule's table may have lost its guard in a rebuild.
        watched.extend(spared.iter().filter(|_| guard != Guard::Off));
        let maintaining = book.watchers().filter(|watchers| watchers.maintainers > 0);
        let maintaining: HashSet<_> =
            maintaining.map(|watchers| schema.id(&watchers.name)).collect();

        // A renamed table's triggers keep their names, which are all that says what it was.
        let renamed = existing.iter().filter(|trigger| spared.contains(&schema.id(&trigger.table)));
        let renamed = renamed.filter_map(|trigger| Some([trigger.former_table()?, &trigger.table]));
        let frozen: HashSet<_> = renamed.flatten().map(|table| schema.id(table)).collect();
        let tables = |ids: &BTreeSet<TableId>| -> Result<Vec<Arc<Table>>> {
            let mut tables = Vec::new();
            for id in ids.iter().filter(|id| !frozen.contains(*id)) {
                tables.extend(schema.watchable_table(id.name())?);
            }
            Ok(tables)
        };

        let mut wanted = Vec::new();
        let guarded = tables(&watched)?;
        for table in &guarded {
            // With no guard, only a mark can tell that what the file keeps of a table is stale.
            let is_tracked = is_shared && (guard == Guard::Off || maintaining.contains(&table.id));
            if !is_tracked && was_tracked.contains(&table.id) && !spared.contains(&table.id) {
                store.untrack(&table.name)?;
            }
            if is_tracked && !was_tracked.contains(&table.id) {
                store.track(&table.name)?;
            }
            wanted.extend(match guard {
                Guard::On => Trigger::guards(table),
                Guard::Follow => Trigger::logs(sqlite, table)?,
                Guard::Off if is_tracked => Trigger::marks(table),
                Guard::Off => Vec::new(),
            });
        }
        if guard == Guard::Follow {
            let width = guarded.iter().map(|table| table.columns.len()).max();
            ChangeLog(sqlite).widen(width.unwrap_or(0))?;
        }
        watched.extend(&spared);
        let anchored = tables(&watched.iter().copied().chain(book.mentioned()).collect())?;
        let unmaintained = ids(&self.unmaintained());
        let is_maintained = |id| book.maintainer(id).is_some() || unmaintained.contains(&id);
        wanted.extend(anchored.iter().map(|table| Trigger::anchor(table, is_maintained(table.id))));
        Layouts(sqlite).record(&anchored, |table| spared.contains(&schema.id(table)))?;
        for table in
            versioned.iter().filter(|table| !is_shared || !watched.contains(&schema.id(table)))
        {
            store.untrack(table)?;
        }

        let is_wanted: HashSet<_> = wanted.iter().collect();
        let names: HashSet<_> =
            wanted.iter().map(|trigger| trigger.name.to_ascii_lowercase()).collect();
        for trigger in existing.iter().filter(|trigger| !is_wanted.contains(trigger)) {
            let is_spared = frozen.contains(&schema.id(&trigger.table))
                && [TriggerKind::Anchor, TriggerKind::Of(guard)].contains(&trigger.kind());
            if !is_spared || names.contains(&trigger.name.to_ascii_lowercase()) {
                trigger.remove(sqlite)?;
            }
        }
        let exists: HashSet<_> = existing.iter().collect();
        for trigger in wanted.iter().filter(|trigger| !exists.contains(trigger)) {
            trigger.create(sqlite)?;
        }
        self.drop_unwanted_indexes(|table| spared.contains(&table))?;
        store.set_names_checked(book.suspended.is_empty())
    }

    /// The watched tables that have lost the triggers which `guard` calls for.
    pub fn unguarded_tables(&self, guard: Guard) -> Result<Vec<String>> {
        let sqlite = &self.engine.sqlite;
        let triggers = Trigger::all(sqlite)?;
        let mut tables = Vec::new();
        for watchers in self.book.borrow().watchers() {
            let own = triggers.iter().filter(|trigger| {
                trigger.kind() == TriggerKind::Of(guard)
                    && trigger.table.eq_ignore_ascii_case(&watchers.name)
            });
            if own.count() < Trigger::count_under(guard)
                && !Layouts(sqlite).names(&watchers.name)?.is_empty()
            {
                tables.push(watchers.name.clone());
            }
        }
        tables.sort();
        Ok(tables)
    }

    /// Takes away what of ours names a table's columns, so that one of them can be dropped.
    pub fn free_columns(&self, table: &str) -> Result<()> {
        let sqlite = &self.engine.sqlite;
        for trigger in Trigger::all(sqlite)? {
            if trigger.table.eq_ignore_ascii_case(table)
                && trigger.kind() == TriggerKind::Of(Guard::Follow)
            {
                trigger.remove(sqlite)?;
            }
        }
        for index in
            OurIndex::names(sqlite)?.iter().filter(|it| it.table.eq_ignore_ascii_case(table))
        {
            index.remove(sqlite)?;
        }
        Ok(())
    }
}
