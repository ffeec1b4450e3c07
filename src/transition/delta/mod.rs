//! Δ-sets: what has become of each row since the transition began, and since the last step.

mod live;

use std::cell::RefCell;

use hashbrown::HashMap;
use smallvec::SmallVec;

use self::live::Live;
use super::Change;
use crate::catalog::Table;
use crate::value::{Key, Row};

/// A row's identity for one transition. It survives a change of key, and is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct EntryId(u32);

impl EntryId {
    /// The missing row of a left join.
    pub const ABSENT: Self = Self(u32::MAX);

    pub fn number(self) -> i64 {
        self.0.into()
    }
}

/// The state before the current step, or after it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Side {
    Before,
    After,
}

/// What one step did to a row of a derived relation.
pub struct DerivedChange {
    /// Its group's key, or the entries that it joins. Their keys will not do: another row may
    /// have taken one.
    pub origin: Key,
    pub old: Option<Row>,
    pub new: Option<Row>,
}

/// One row at the start of the transition, before the current step, and now.
pub struct Versions<'a> {
    pub start: Option<&'a Row>,
    pub before: Option<&'a Row>,
    pub current: Option<&'a Row>,
    /// Whether this step is the first to change it.
    pub is_first_change: bool,
}

/// Where to find a row as it was before the current step.
#[derive(Clone, Copy, PartialEq)]
enum Earlier {
    /// Tracked only because it is in a match: it has never changed.
    Never,
    Current,
    Start,
    At(u32),
}

struct Entry {
    start: Option<Row>,
    current: Option<Row>,
}

/// The rows of one relation that have changed in this transition, or that a match refers to.
#[derive(Default)]
pub struct DeltaSet {
    entries: Vec<Entry>,
    /// By entry. Were it part of one, growing `entries` would hold two copies of it.
    histories: Vec<Earlier>,
    live: RefCell<Live>,
    changed: Vec<EntryId>,
    earlier: Vec<Option<Row>>,
    /// Deleted entries that an insert of the same key takes up again.
    revivable: HashMap<Key, EntryId>,
    /// The latest statement's deletes, not yet in `revivable`: most statements insert nothing.
    deleted: Vec<Deleted>,
    statement: u64,
    /// What its entries and their rows take, estimated.
    bytes: usize,
}

struct Deleted {
    entry: EntryId,
    /// Its last value, unless that is its first.
    row: Option<Box<Row>>,
}

/// What an entry takes besides its rows' allocations, with its share of tokens and matches.
pub const ENTRY_BYTES: usize = 160;

/// What a row takes outside its entry.
#[inline]
pub fn heap_bytes(row: Option<&Row>) -> usize {
    row.map_or(0, |row| row.footprint() - size_of::<Row>())
}

/// What a change to a derived row takes on its way through an operator and the Δ-set of its relation.
#[inline]
pub fn change_bytes(old: Option<&Row>, new: Option<&Row>) -> usize {
    2 * ENTRY_BYTES + heap_bytes(old) + heap_bytes(new)
}

/// Buffers larger than this are freed when the transition ends, and smaller ones are reused.
const KEPT_CAPACITY: usize = 1024;

impl DeltaSet {
    /// Those that differ from before this step. Exact only after [`Self::begin_step`].
    pub fn changed(&self) -> &[EntryId] {
        &self.changed
    }

    /// Its entry, if it has just one and no step has taken that one's change.
    #[inline]
    pub fn lone_change(&self) -> Option<EntryId> {
        (*self.histories == [Earlier::Start]).then_some(EntryId(0))
    }

    /// The memory that it holds, estimated.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Whether the next insert may turn out to replace a row.
    pub fn has_deletes(&self) -> bool {
        !self.deleted.is_empty() || !self.revivable.is_empty()
    }

    /// Whether it knows of no row.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn all(&self) -> impl Iterator<Item = EntryId> + use<> {
        (0..self.entries.len() as u32).map(EntryId)
    }

    pub fn is_changed(&self, id: EntryId) -> bool {
        matches!(self.histories[id.0 as usize], Earlier::Start | Earlier::At(_))
    }

    #[inline(always)]
    pub fn versions(&self, id: EntryId) -> Versions<'_> {
        let entry = self.entry(id);
        Versions {
            start: entry.start.as_ref(),
            before: self.row(id, Side::Before),
            current: entry.current.as_ref(),
            is_first_change: self.histories[id.0 as usize] == Earlier::Start,
        }
    }

    pub fn start(&self, id: EntryId) -> Option<&Row> {
        self.entry(id).start.as_ref()
    }

    pub fn current(&self, id: EntryId) -> Option<&Row> {
        self.entry(id).current.as_ref()
    }

    pub fn row(&self, id: EntryId, side: Side) -> Option<&Row> {
        let entry = self.entry(id);
        match (side, self.histories[id.0 as usize]) {
            (Side::Before, Earlier::Start) => entry.start.as_ref(),
            (Side::Before, Earlier::At(index)) => self.earlier[index as usize].as_ref(),
            _ => entry.current.as_ref(),
        }
    }

    /// The entry whose current row has this packed identity.
    #[inline]
    pub fn find(&self, identity: &[u8]) -> Option<EntryId> {
        self.live.borrow_mut().find(&self.entries, identity)
    }

    /// The identity of a row that is in the relation now.
    #[inline]
    pub fn track(&mut self, row: &Row) -> EntryId {
        self.find(row.field(0)).unwrap_or_else(|| {
            self.add(Entry { start: Some(row.clone()), current: Some(row.clone()) }, Earlier::Never)
        })
    }

    /// Records a change to a table. Within one `statement`, a delete and then an insert of the
    /// same declared key are one row's change. Gives the row's entry.
    #[inline]
    pub fn record(
        &mut self,
        table: &Table,
        statement: u64,
        old: Option<Row>,
        new: Option<Row>,
    ) -> EntryId {
        if statement >= Change::PUT_BACK {
            return match &new {
                Some(row) if statement == Change::PUT_BACK => self.track(row),
                _ => self.record_net(old, new),
            };
        } else if std::mem::replace(&mut self.statement, statement) != statement {
            self.deleted.clear();
            if !self.revivable.is_empty() {
                self.revivable = HashMap::new();
            }
        }
        match (old, new) {
            (Some(old), Some(new)) => self.update(old, new),
            (Some(old), None) => {
                let entry = self.detach(old.clone());
                if !table.primary_key.is_empty() {
                    let row = (self.start(entry) != Some(&old)).then(|| Box::new(old));
                    self.deleted.push(Deleted { entry, row });
                }
                entry
            }
            (None, Some(new)) => {
                while let Some(Deleted { entry, row }) = self.deleted.pop() {
                    let key = row
                        .as_deref()
                        .or(self.start(entry))
                        .and_then(|row| table.declared_key(row));
                    self.revivable.extend(key.map(|key| (key, entry)));
                }
                let key = if self.revivable.is_empty() { None } else { table.declared_key(&new) };
                self.insert(key.as_deref(), new)
            }
            (None, None) => unreachable!("a change has an old row or a new one"),
        }
    }

    /// Records at once all that has become of a row which has no entry yet.
    fn record_net(&mut self, start: Option<Row>, current: Option<Row>) -> EntryId {
        self.add(Entry { start, current }, Earlier::Start)
    }

    /// Records a derived relation's changes, which happen all at once. A row that comes back in a
    /// later step from the same origin is the row that it was.
    pub fn record_derived(&mut self, changes: Vec<DerivedChange>) {
        let mut replaced = SmallVec::<[_; 2]>::new();
        let mut inserted = SmallVec::<[_; 2]>::new();
        for DerivedChange { origin, old, new } in changes {
            match (old.map(|old| self.detach(old)), new) {
                (Some(id), Some(new)) => replaced.push((id, new)),
                (Some(id), None) => drop(self.revivable.insert(origin, id)),
                (None, Some(new)) => inserted.push((origin, new)),
                (None, None) => {}
            }
        }
        for (id, new) in replaced {
            self.attach(id, new);
        }
        for (origin, new) in inserted {
            self.insert(Some(&origin), new);
        }
    }

    /// Drops from this step the rows that are as they were.
    #[inline]
    pub fn begin_step(&mut self) {
        if !self.changed.iter().all(|id| self.differs(*id)) {
            self.drop_unchanged();
        }
    }

    /// Whether a row is other than it was before this step.
    #[inline]
    pub fn differs(&self, id: EntryId) -> bool {
        self.row(id, Side::Before) != self.current(id)
    }

    #[inline(never)]
    fn drop_unchanged(&mut self) {
        let mut changed = std::mem::take(&mut self.changed);
        changed.retain(|id| {
            let differs = self.differs(*id);
            if !differs {
                self.histories[id.0 as usize] = Earlier::Current;
            }
            differs
        });
        self.changed = changed;
    }

    #[inline]
    pub fn end_step(&mut self) {
        for id in &self.changed {
            self.histories[id.0 as usize] = Earlier::Current;
        }
        self.changed.clear();
        self.earlier.clear();
    }

    #[inline]
    pub fn clear(&mut self) {
        if self.entries.capacity() > KEPT_CAPACITY {
            *self = Self::default();
        }
        self.bytes = 0;
        self.entries.clear();
        self.histories.clear();
        self.changed.clear();
        self.earlier.clear();
        self.live.get_mut().clear();
        if self.has_deletes() {
            self.revivable.clear();
            self.deleted.clear();
        }
    }

    fn entry(&self, id: EntryId) -> &Entry {
        &self.entries[id.0 as usize]
    }

    #[inline(always)]
    fn add(&mut self, entry: Entry, earlier: Earlier) -> EntryId {
        let id = EntryId(self.entries.len() as u32);
        if earlier == Earlier::Start {
            self.changed.push(id);
        }
        self.bytes +=
            ENTRY_BYTES + heap_bytes(entry.start.as_ref()) + heap_bytes(entry.current.as_ref());
        self.entries.push(entry);
        self.histories.push(earlier);
        id
    }

    #[inline]
    fn insert(&mut self, key: Option<&[u8]>, row: Row) -> EntryId {
        let revived = key.and_then(|key| self.revivable.remove(key));
        match revived {
            Some(id) => {
                self.mark_changed(id, None);
                self.attach(id, row);
                id
            }
            None => self.add(Entry { start: None, current: Some(row) }, Earlier::Start),
        }
    }

    /// As [`Self::detach`] and then [`Self::attach`].
    #[inline]
    fn update(&mut self, old: Row, new: Row) -> EntryId {
        let identity = old.field(0);
        let Some(id) = self.live.get_mut().find(&self.entries, identity) else {
            return self.add(Entry { start: Some(old), current: Some(new) }, Earlier::Start);
        };
        if !new.starts_with(identity) {
            self.detach(old);
            self.attach(id, new);
            return id;
        }
        self.bytes += heap_bytes(Some(&new));
        let former = self.entries[id.0 as usize].current.replace(new);
        self.bytes -= heap_bytes(former.as_ref());
        self.mark_changed(id, Some(old));
        id
    }

    /// Takes away an entry's current row, which is `old`.
    fn detach(&mut self, old: Row) -> EntryId {
        let Some(id) = self.live.get_mut().remove(&self.entries, old.field(0)) else {
            return self.add(Entry { start: Some(old), current: None }, Earlier::Start);
        };
        let former = self.entries[id.0 as usize].current.take();
        self.bytes -= heap_bytes(former.as_ref());
        self.mark_changed(id, Some(old));
        id
    }

    fn mark_changed(&mut self, id: EntryId, before: Option<Row>) {
        let history = &mut self.histories[id.0 as usize];
        *history = match *history {
            Earlier::Start | Earlier::At(_) => return,
            // The row that a probe gave may lack columns that this one has.
            Earlier::Never => {
                self.entries[id.0 as usize].start = before;
                Earlier::Start
            }
            Earlier::Current => {
                self.earlier.push(before);
                Earlier::At(self.earlier.len() as u32 - 1)
            }
        };
        self.changed.push(id);
    }

    fn attach(&mut self, id: EntryId, row: Row) {
        debug_assert!(self.current(id).is_none(), "an entry has one current row");
        self.bytes += heap_bytes(Some(&row));
        self.entries[id.0 as usize].current = Some(row);
        self.live.get_mut().restore(&self.entries, id);
    }
}

#[cfg(test)]
mod tests;
