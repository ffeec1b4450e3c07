//! Tells which tables other connections have changed, so that the caches of the rest can stay.
//!
//! Each *tracked* table has a version in the file, which is odd while some connection may count on
//! it. A connection moves an odd version with its first change to the table after someone else's
//! commit, so one that is alone pays nothing. For that to be enough, a connection counts on a version
//! only once it has committed a write of its own after reading it: every other connection then knows
//! that someone has looked.
//!
//! Counting on a table that others always change gains nothing. A connection that finds so stops for
//! a while, and leaves the version even. In a pool, nobody then has to write it. Nor does a connection
//! count on any at its first commit, which is often its last.

use hashbrown::HashMap;

use crate::catalog::{Schema, Store, TableId};
use crate::error::Result;

/// After counting on a version in vain so many times in a row, a connection does not for so many commits.
const MOST_MISSES: u32 = 3;
const PAUSE: u32 = 64;

#[derive(Default)]
pub struct Versions {
    tables: HashMap<TableId, Tracked>,
    /// What the commit under way does, if it writes at all.
    committing: Vec<Outcome>,
    has_committed: bool,
}

#[derive(Default)]
struct Tracked {
    name: String,
    /// False only while the versions are being read.
    is_listed: bool,
    /// As the file has it. `None` if another program has changed the table.
    version: Option<i64>,
    /// Whether the version will move if anyone changes the table.
    is_trusted: bool,
    /// Whether we have moved it since anyone else committed.
    has_moved: bool,
    misses: u32,
    /// For how many more commits it is not to be trusted.
    pause: u32,
}

/// A table's version once the commit has succeeded.
struct Outcome {
    table: TableId,
    version: i64,
    is_trusted: bool,
}

impl Tracked {
    fn note_version(&mut self, version: Option<i64>) {
        (self.is_listed, self.has_moved) = (true, false);
        let is_same = std::mem::replace(&mut self.version, version) == version;
        if self.is_trusted && is_same {
            self.misses = 0;
        } else if std::mem::take(&mut self.is_trusted) {
            self.misses = self.misses.saturating_add(1);
            self.pause = if self.misses >= MOST_MISSES { PAUSE } else { 0 };
        }
    }
}

impl Versions {
    /// Reads the versions again. Those that have moved are no longer trusted.
    pub fn read(&mut self, store: Store<'_>, schema: &Schema) -> Result<()> {
        self.tables.values_mut().for_each(|tracked| tracked.is_listed = false);
        store.visit_versions(|name, version| {
            let new = || Tracked { name: name.to_owned(), ..Tracked::default() };
            self.tables.entry(schema.id(name)).or_insert_with(new).note_version(version);
        })?;
        self.tables.retain(|_, tracked| tracked.is_listed);
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.tables.is_empty()
    }

    pub fn is_trusted(&self, table: TableId) -> bool {
        self.tables.get(&table).is_some_and(|tracked| tracked.is_trusted)
    }

    pub fn distrust(&mut self, table: TableId) {
        if let Some(tracked) = self.tables.get_mut(&table) {
            tracked.is_trusted = false;
        }
    }

    /// The tables that other programs have changed.
    pub fn marked(&self) -> impl Iterator<Item = TableId> {
        self.tables.iter().filter(|(_, tracked)| tracked.version.is_none()).map(|(table, _)| *table)
    }

    /// Before a commit that has `changed` these tables.
    pub fn write(&mut self, store: Store<'_>, changed: &[TableId]) -> Result<()> {
        self.committing.clear();
        let mut outcomes = Vec::new();
        let (mut has_written, mut needs_trace) = (false, false);
        for (&table, tracked) in &mut self.tables {
            let Some(former) = tracked.version else { continue };
            let is_trusted = tracked.pause == 0 && self.has_committed;
            tracked.pause = tracked.pause.saturating_sub(1);
            let is_released = former & 1 == 1 && !tracked.has_moved && changed.contains(&table);
            let version = former.wrapping_add(is_released.into()) | i64::from(is_trusted);
            if version != former {
                store.set_version(&tracked.name, Some(version))?;
                has_written = true;
            } else if is_trusted == tracked.is_trusted {
                continue;
            }
            needs_trace |= is_trusted;
            outcomes.push(Outcome { table, version, is_trusted });
        }
        if needs_trace && !has_written {
            store.leave_trace()?;
        }
        self.committing = outcomes;
        Ok(())
    }

    pub fn committed(&mut self) {
        self.has_committed = true;
        while let Some(Outcome { table, version, is_trusted }) = self.committing.pop() {
            if let Some(tracked) = self.tables.get_mut(&table) {
                tracked.has_moved |= tracked.version.replace(version) != Some(version);
                tracked.is_trusted = is_trusted;
            }
        }
    }

    pub fn end_transaction(&mut self) {
        self.committing.clear();
    }
}
