//! Tells the rows that a rebuild has only copied from those that it has added.
//!
//! Rules sleep while their table is filled again. When they wake, they hear an insert for each row
//! that the dropped table did not have: by its primary key, or else by the columns that both share.

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;

use hashbrown::HashMap;
use xxhash_rust::xxh3::xxh3_64;

use super::Rules;
use super::migration::Migration;
use super::sleep::FormerPlan;
use crate::catalog::{Table, TableId};
use crate::error::{Error, Result};
use crate::sqlite::Effects;
use crate::syntax::quote;
use crate::transition::{Barrier, Change, Inserts};
use crate::value::{DatumRef, Scalar};

/// A table that rules name, and that the open transaction has dropped, or has put another in the place of.
#[derive(Clone)]
pub struct DroppedTable {
    /// Those that it has had, and that its successor has been given, in lower case.
    names: Vec<String>,
    rows: u64,
    /// Whether its rows may come back from a table that the transaction has not filled.
    may_come_from_anywhere: bool,
    /// Set once a statement has needed its rules awake.
    is_given_up: bool,
    /// `None` if no rule needs to hear of new rows, or they have.
    contents: Option<Contents>,
}

/// Enough to know a table's rows again.
#[derive(Clone)]
struct Contents {
    columns: Vec<String>,
    is_key: bool,
    /// For each row, a hash of each of those columns.
    hashes: Rc<Vec<u64>>,
}

impl DroppedTable {
    fn has_name(&self, name: &str) -> bool {
        self.names.iter().any(|own| own.eq_ignore_ascii_case(name))
    }

    pub(super) fn note_renamed(&mut self, old: &str, new: &str) {
        if self.has_name(old) && !self.has_name(new) {
            self.names.push(new.to_ascii_lowercase());
        }
    }

    pub(super) fn note_column_renamed(&mut self, tables: &[TableId], old: &str, new: &str) {
        if tables.iter().any(|table| self.has_name(table.name())) {
            let columns = self.contents.iter_mut().flat_map(|contents| &mut contents.columns);
            columns.filter(|it| it.eq_ignore_ascii_case(old)).for_each(|it| new.clone_into(it));
        }
    }
}

impl Migration {
    pub(super) fn is_rebuilding(&self, table: &str) -> bool {
        self.dropped_tables.iter().any(|dropped| dropped.has_name(table))
    }

    /// Whether the rows that are added to a table can be told from those that are copied back.
    pub(super) fn remembers_rows_of(&self, table: &str) -> bool {
        self.dropped_tables.iter().any(|it| it.has_name(table) && it.contents.is_some())
    }
}

/// The same for a value and what a column of another type makes of it.
fn hash(value: DatumRef<'_>) -> u64 {
    match value {
        Scalar::Null => 0,
        Scalar::Text(bytes) | Scalar::Blob(bytes) => xxh3_64(bytes),
        Scalar::Real(real) if real == real as i64 as f64 => hash(Scalar::Integer(real as i64)),
        number => xxh3_64(number.to_text().as_bytes()),
    }
}

fn combined(hashes: impl Iterator<Item = u64>) -> u64 {
    hashes.fold(0, |all, next| xxh3_64([all, next].map(u64::to_le_bytes).as_flattened()))
}

impl Rules {
    /// Before a table of the main database is dropped inside a transaction.
    pub fn note_dropping(&self, name: &str) -> Result<()> {
        let schema = &self.engine.schema;
        let migration = self.migration().unwrap_or_default();
        let names = migration.names_of(name);
        let is_watched = |name: &String| self.engine.capture().cares_about(name);
        // The renamed one is what its rules know.
        let is_stand_in = names.len() == 1 && migration.copies_of(name).next().is_some();
        let table = schema.watchable_table(name)?;
        let Some(table) = table.filter(|_| !is_stand_in && names.iter().any(is_watched)) else {
            return Ok(());
        };
        let book = self.book.borrow();
        let awake = book.mentioning(table.id).map(|id| FormerPlan::of(book.entries[&id].nodes()));
        let plans: Vec<_> = awake.map(Rc::new).chain(migration.former_plans()).collect();
        // Its other names may have served for other tables too.
        let heard: Vec<_> =
            names.iter().filter(|it| plans.iter().any(|plan| plan.hears(it))).collect();
        let is_heard = !heard.is_empty();
        if heard.iter().any(|name| migration.remembers_rows_of(name))
            || (!is_heard && names.iter().any(|name| migration.is_rebuilding(name)))
        {
            return Ok(());
        }
        self.edit_migration(|migration| {
            migration.dropped_tables.retain(|it| !heard.iter().any(|name| it.has_name(name)));
        });
        let dropped = DroppedTable {
            rows: schema.count_rows(&table)?,
            may_come_from_anywhere: !names.iter().any(|name| migration.holder_of(name).is_some()),
            is_given_up: false,
            contents: is_heard.then(|| self.contents(&table)).transpose()?,
            names,
        };
        self.edit_migration(|migration| migration.dropped_tables.push(dropped));
        Ok(())
    }

    /// After a table has taken a name. One that was renamed away from it is as good as dropped.
    pub(super) fn note_superseded(&self, name: &str) -> Result<()> {
        let copy = self.migration().and_then(|migration| migration.copies_of(name).next().cloned());
        copy.filter(|_| self.engine.capture().cares_about(name))
            .map_or(Ok(()), |copy| self.note_dropping(&copy))
    }

    fn contents(&self, table: &Table) -> Result<Contents> {
        let is_key = !table.primary_key.is_empty();
        let telling = table.columns.iter().filter(|column| column.in_primary_key || !is_key);
        let columns: Vec<_> = telling.map(|column| column.name.clone()).collect();
        let list: Vec<_> = columns.iter().map(|column| quote(column)).collect();
        let select = format!("select {} from {}", list.join(", "), table.qualified());
        let mut hashes = Vec::new();
        self.engine.sqlite.sql(&select).rows(&[], |row| {
            hashes.extend(row.columns().map(hash));
            Ok(())
        })?;
        Ok(Contents { columns, is_key, hashes: Rc::new(hashes) })
    }

    /// Where the rows of a table that was dropped and made again may yet come back from.
    pub(super) fn awaited_source(&self, table: &str) -> Option<String> {
        let migration = self.migration().filter(|migration| migration.has_dropped(table))?;
        let name = table.to_ascii_lowercase();
        let dropped = migration.dropped_tables.iter().find(|it| it.names.contains(&name))?;
        if dropped.is_given_up || dropped.rows == 0 {
            return None;
        }
        let anywhere = dropped.may_come_from_anywhere.then(|| "another table".to_owned());
        migration.holder_of(table).cloned().or(anywhere)
    }

    #[inline]
    pub fn may_await_rows(&self) -> bool {
        self.migration().is_some_and(|it| it.dropped_tables.iter().any(|table| !table.is_given_up))
    }

    /// Whether a write must first try to wake the rules that wait for their tables' rows.
    pub fn needs_them_awake(&self, effects: &Effects) -> bool {
        let Some(migration) = self.migration() else { return false };
        let only_inserts = !effects.updates && !effects.deletes;
        let refills = |table: &String| {
            only_inserts
                && self.awaited_source(table).is_some()
                && (!effects.sources().is_empty() || migration.holder_of(table).is_some())
        };
        effects.written.iter().any(|table| self.sleeps_on(table) && !refills(table))
    }

    fn sleeps_on(&self, table: &str) -> bool {
        self.engine.capture().has_barrier(table, |it| matches!(it, Barrier::Asleep { .. }))
    }

    /// Whether a rule that sleeps is to hear of the rows that are added to a table.
    pub(super) fn has_rows_to_tell(&self, table: &str) -> bool {
        let hears =
            |it: &Barrier| matches!(it, Barrier::Asleep { inserts: Inserts::HeardLater, .. });
        self.migration().is_some_and(|migration| migration.remembers_rows_of(table))
            && self.engine.capture().has_barrier(table, hears)
    }

    /// Fails for a new rule that would hear a rebuild's added rows as they come, and again at its end.
    pub(super) fn check_not_in_rebuild(&self, rule: &str) -> Result<()> {
        if self.migration().is_none() {
            return Ok(());
        }
        let plan = FormerPlan::of(&self.active(rule));
        let is_unfinished =
            |table: &&String| self.has_rows_to_tell(table) && self.copy_left(table).is_some();
        plan.heard().iter().find(is_unfinished).map_or(Ok(()), |table| {
            let message = format!("{table} is being rebuilt: first drop the copy of it, or commit");
            Err(Error::refused(message).in_rule(rule))
        })
    }

    /// Waits no longer for rows to come back, but for those of an empty table whose copy is still
    /// there. Says whether that changes anything.
    pub fn stop_awaiting_rows(&self) -> Result<bool> {
        let Some(migration) = self.migration() else { return Ok(false) };
        let schema = &self.engine.schema;
        let mut any = false;
        for (index, dropped) in migration.dropped_tables.iter().enumerate() {
            for name in dropped.names.iter().filter(|name| self.awaited_source(name).is_some()) {
                if let Some(table) = schema.main_table(name)?
                    && (migration.holder_of(name).is_none() || schema.has_rows(&table)?)
                {
                    self.edit_migration(|it| it.dropped_tables[index].is_given_up = true);
                    any = true;
                }
            }
        }
        Ok(any)
    }

    /// Records as inserts the new rows of the tables whose rules have woken.
    pub(super) fn hear_added_rows(&self) -> Result<()> {
        let Some(migration) = self.migration() else { return Ok(()) };
        let capture = self.engine.capture();
        for (index, dropped) in migration.dropped_tables.iter().enumerate().rev() {
            if dropped.names.iter().any(|name| self.has_rows_to_tell(name)) {
                continue;
            }
            let has_sleepers = dropped.names.iter().any(|name| self.sleeps_on(name));
            self.edit_migration(|migration| match has_sleepers {
                true => migration.dropped_tables[index].contents = None,
                false => _ = migration.dropped_tables.remove(index),
            });
            let table = dropped.names.iter().find_map(|name| capture.watched_table(name));
            let (Some(table), Some(contents)) = (table, &dropped.contents) else { continue };
            let copied = migration.rows_copied(&table.name, &dropped.names);
            let added = self.added_rows(&table, contents, copied.min(dropped.rows))?;
            if added.is_empty() {
                continue;
            }
            // Rules that woke earlier have read these rows already.
            for network in self.engine.cycle.networks() {
                network.drop_caches_of(|changed| changed == table.id);
            }
            self.engine.cx.state_store.discard(|stale| stale == table.id)?;
            self.test_all_rows(&self.maintainers(|rule| rule.plan.watched().contains(&&table)));
            added.into_iter().try_for_each(|change| capture.record_followed(change))?;
        }
        Ok(())
    }

    /// So many rows are known to be `copied`, even if the rebuild has changed them past knowing.
    fn added_rows(
        &self,
        table: &Arc<Table>,
        former: &Contents,
        copied: u64,
    ) -> Result<VecDeque<Change>> {
        let most = self.engine.schema.count_rows(table)?.saturating_sub(copied) as usize;
        let mut added = VecDeque::new();
        if most == 0 {
            return Ok(added);
        }
        let places: Vec<_> = former.columns.iter().map(|name| table.column_index(name)).collect();
        let is_comparable = match former.is_key {
            true => places.iter().all(Option::is_some),
            false => places.iter().any(Option::is_some),
        };
        let mut counts = HashMap::<u64, u64>::new();
        for row in former.hashes.chunks(places.len()).filter(|_| is_comparable) {
            let shared = row.iter().zip(&places).filter_map(|(hash, place)| place.map(|_| *hash));
            *counts.entry(combined(shared)).or_default() += 1;
        }
        let shared = places.iter().flatten().map(|place| quote(&table.columns[*place].name));
        let list: String = shared.map(|column| format!(", {column}")).collect();
        let select = format!("select {}{list} from {}", table.row_columns(), table.qualified());
        self.engine.sqlite.sql(&select).rows(&[], |row| {
            let key = combined(row.columns().skip(1 + table.columns.len()).map(hash));
            match counts.get_mut(&key) {
                Some(count) if *count > 0 => *count -= 1,
                _ => {
                    let (table, new) = (
                        Arc::clone(table),
                        Some(table.selected_row(&self.engine.schema.usage(table), row)?),
                    );
                    added.push_back(Change { table, statement: Change::NET, old: None, new });
                    if added.len() > most {
                        added.pop_front();
                    }
                }
            }
            Ok(())
        })?;
        Ok(added)
    }
}
