//! Tells which tables other connections have changed, so that the caches of the rest can stay.
//!
//! Each *tracked* table has a version in the file. A connection moves it only with its first change
//! to the table after someone else's commit, so one that is alone pays nothing. For that to be
//! enough, a connection counts on a version only once it has committed a write of its own after
//! reading it: every other connection then knows that someone has looked.

use hashbrown::{HashMap, HashSet};

use crate::catalog::{Schema, Store, TableId, TableVersion};
use crate::error::Result;

#[derive(Default)]
pub struct Versions {
    /// As the file has them.
    current: HashMap<TableId, Tracked>,
    /// The tables whose version will move if anyone changes them.
    trusted: HashSet<TableId>,
    /// Those whose version we have moved since anyone else committed.
    moved: HashSet<TableId>,
    /// Those whose version the commit under way moves, if it writes at all.
    moving: Option<Vec<TableId>>,
}

struct Tracked {
    name: String,
    /// `None` if another program has changed it.
    version: Option<i64>,
}

impl Versions {
    /// Reads the versions again. Those that have moved are no longer trusted.
    pub fn read(&mut self, store: Store<'_>, schema: &Schema) -> Result<()> {
        let tracked = store
            .versions()?
            .into_iter()
            .map(|TableVersion { name, version }| (schema.id(&name), Tracked { name, version }));
        let former = std::mem::replace(&mut self.current, tracked.collect());
        let version = |all: &HashMap<TableId, Tracked>, table: &TableId| all.get(table)?.version;
        self.trusted.retain(|table| {
            version(&self.current, table).is_some_and(|now| version(&former, table) == Some(now))
        });
        self.moved.clear();
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.current.is_empty()
    }

    pub fn is_trusted(&self, table: TableId) -> bool {
        self.trusted.contains(&table)
    }

    pub fn distrust(&mut self, table: TableId) {
        self.trusted.remove(&table);
    }

    /// The tables that other programs have changed.
    pub fn marked(&self) -> impl Iterator<Item = TableId> {
        self.current
            .iter()
            .filter(|(_, tracked)| tracked.version.is_none())
            .map(|(table, _)| *table)
    }

    /// Before a commit that has `changed` these tables.
    pub fn write(&mut self, store: Store<'_>, changed: &[TableId]) -> Result<()> {
        let mut moving = Vec::new();
        for table in changed.iter().filter(|table| !self.moved.contains(*table)) {
            if let Some(Tracked { name, version: Some(version) }) = self.current.get(table) {
                store.set_version(name, Some(version.wrapping_add(1)))?;
                moving.push(*table);
            }
        }
        if moving.is_empty() && self.trusted.len() < self.current.len() {
            store.leave_trace()?;
        }
        self.moving = Some(moving);
        Ok(())
    }

    pub fn committed(&mut self) {
        let Some(moving) = self.moving.take() else { return };
        for table in moving {
            if let Some(Tracked { version: Some(version), .. }) = self.current.get_mut(&table) {
                *version = version.wrapping_add(1);
            }
            self.moved.insert(table);
        }
        if self.trusted.len() < self.current.len() {
            self.trusted.extend(self.current.keys());
        }
    }

    pub fn end_transaction(&mut self) {
        self.moving = None;
    }
}
