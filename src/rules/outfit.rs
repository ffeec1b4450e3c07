//! Gives the users' tables the triggers that the rules and the guard call for, and takes away those
//! that they no longer do. Other programs see only what is committed, so this is done at the commit.

use hashbrown::HashSet;

use super::Rules;
use super::rulebook::{Lack, Suspended};
use crate::catalog::{ChangeLog, Guard, Layouts, OurIndex, TableId, Trigger};
use crate::error::Result;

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
        let versioned: Vec<_> = store.versions()?.into_iter().map(|table| table.name).collect();
        let was_tracked = ids(&versioned);
        let shelved = ids(&self.engine.cx.shelves.tables()?);
        // What a rule needs is unknown while it is broken.
        let broken = book
            .suspended
            .iter()
            .filter_map(|id| book.entries[id].suspension())
            .filter(|suspension| suspension.kind == Suspended::Broken);
        let mut spared = HashSet::new();
        let existing = Trigger::all(sqlite)?;
        for suspension in broken {
            spared.extend(ids(&suspension.tables));
            // If it lacks a view, any of the tables may have been behind it.
            if !matches!(suspension.why.cause, Lack::OfNoTable) {
                spared.extend(existing.iter().map(|trigger| schema.id(&trigger.table)));
            }
        }
        let mut watched = spared.clone();
        let mut wanted = Vec::new();
        let mut logged = Vec::new();
        for watchers in book.watchers() {
            let Some(table) = schema.main_table(&watchers.name)? else { continue };
            let is_tracked = is_shared
                && (watchers.maintainers > 0
                    || was_tracked.contains(&table.id)
                    || shelved.contains(&table.id));
            if is_tracked && !was_tracked.contains(&table.id) {
                store.track(&table.name)?;
            }
            wanted.extend(match guard {
                Guard::On => Trigger::guards(&table),
                Guard::Follow => Trigger::logs(sqlite, &table)?,
                Guard::Off if is_tracked => Trigger::marks(&table),
                Guard::Off => Vec::new(),
            });
            watched.insert(table.id);
            if guard == Guard::Follow {
                logged.push(table);
            }
        }
        if guard == Guard::Follow {
            let width = logged.iter().map(|table| table.columns.len()).max();
            ChangeLog(sqlite).widen(width.unwrap_or(0))?;
        }
        let logged: Vec<_> = logged.iter().map(|table| &**table).collect();
        Layouts(sqlite).record(&logged, |table| {
            guard == Guard::Follow && spared.contains(&schema.id(table))
        })?;
        for table in
            versioned.iter().filter(|table| !is_shared || !watched.contains(&schema.id(table)))
        {
            store.untrack(table)?;
        }
        let is_wanted: HashSet<_> = wanted.iter().collect();
        let names: HashSet<_> =
            wanted.iter().map(|trigger| trigger.name.to_ascii_lowercase()).collect();
        for trigger in existing.iter().filter(|trigger| !is_wanted.contains(trigger)) {
            let is_spared = spared.contains(&schema.id(&trigger.table)) && trigger.guard() == guard;
            if !is_spared || names.contains(&trigger.name.to_ascii_lowercase()) {
                trigger.remove(sqlite)?;
            }
        }
        let exists: HashSet<_> = existing.iter().collect();
        for trigger in wanted.iter().filter(|trigger| !exists.contains(trigger)) {
            trigger.create(sqlite)?;
        }
        for index in OurIndex::all(sqlite)?
            .iter()
            .filter(|index| !watched.contains(&schema.id(&index.table)))
        {
            index.remove(sqlite)?;
        }
        Ok(())
    }

    /// The watched tables whose changes were being logged, and which have lost their triggers.
    pub fn unlogged_tables(&self) -> Result<Vec<String>> {
        let sqlite = &self.engine.sqlite;
        let triggers = Trigger::all(sqlite)?;
        let mut tables = Vec::new();
        for watchers in self.book.borrow().watchers() {
            let logs = triggers.iter().filter(|trigger| {
                trigger.guard() == Guard::Follow
                    && trigger.table.eq_ignore_ascii_case(&watchers.name)
            });
            if logs.count() < Trigger::LOGS && !Layouts(sqlite).names(&watchers.name)?.is_empty() {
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
            if trigger.table.eq_ignore_ascii_case(table) && trigger.guard() == Guard::Follow {
                trigger.remove(sqlite)?;
            }
        }
        OurIndex::all(sqlite)?
            .iter()
            .filter(|index| index.table.eq_ignore_ascii_case(table))
            .try_for_each(|index| index.remove(sqlite))
    }
}
