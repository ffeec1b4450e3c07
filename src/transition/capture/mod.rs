//! Hears of every row change from the pre-update hook. No SQL may run there, so it only records.

mod record;

use std::cell::{Cell, Ref, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use hashbrown::HashMap;
use smallvec::SmallVec;

use crate::catalog::{Table, TableId, Usage, Usages, is_catalog_table};
use crate::error::{Error, Result};
use crate::feed::ChangeFeed;
use crate::limits::ByteLimit;
use crate::transition::{Barrier, Change, DeltaSet, Log, Logged, SequencedChange};

/// What becomes of the changes to one table.
pub struct Watch {
    pub table: Arc<Table>,
    pub usage: Rc<Usage>,
    /// A small number that only the watches of tables with this name have.
    pub number: usize,
    pub delta: Rc<RefCell<DeltaSet>>,
    /// How many want them in the Δ-set.
    pub readers: Cell<usize>,
    /// How many want them in the log.
    pub deferred_readers: Cell<usize>,
    /// How many want their order too.
    pub(super) sequence_readers: Cell<usize>,
    /// How many of the step's changed rows have been looked at for a missing time.
    pub stamped: Cell<usize>,
    /// How many sampled inserts it has had on this connection.
    growth: Cell<u64>,
    listed: Cell<bool>,
    /// Whether it is among the transaction's changed tables.
    changed: Cell<bool>,
}

/// Who is writing, where that changes what a write means.
#[derive(Default, PartialEq)]
pub enum Writer {
    #[default]
    Anyone,
    /// The rule that maintains this table, which passes its barrier.
    Maintainer(TableId),
    /// The expiry of this table's rows, which deferred rules must not see.
    Expiry(TableId),
    /// The dropping of this table, whose deletes are no events.
    Drop(String),
}

#[derive(Default)]
struct Entry {
    watch: Option<Rc<Watch>>,
    barriers: Vec<Barrier>,
    /// Whether every rule that watches it is compiled.
    is_installed: bool,
}

/// Running counts of row changes.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    /// All that were made inside transitions.
    pub all: u64,
    /// Those that were recorded or refused.
    pub watched: u64,
    /// Those of event tables, and of others whose rows have deadlines.
    pub events: u64,
}

#[derive(Default)]
pub struct Capture {
    /// By name in lower case.
    tables: RefCell<HashMap<Vec<u8>, Entry>>,
    pub usages: Rc<Usages>,
    /// Hears every change, whatever rules make of it.
    pub feed: ChangeFeed,
    /// How many numbers have been given to watches.
    watches: Cell<usize>,
    /// The tables whose Δ-sets have changes that no step has taken.
    written: RefCell<Vec<Rc<Watch>>>,
    /// The watched tables that the transaction has changed, whether or not that was undone.
    changed: RefCell<Vec<Rc<Watch>>>,
    /// See [`Self::take_doubled`].
    doubled: RefCell<Vec<TableId>>,
    /// Whether a rule that is not compiled yet may watch any table that is not installed.
    has_uninstalled: Cell<bool>,
    /// The changes in order, where that is wanted.
    sequence: RefCell<Vec<SequencedChange>>,
    pub log: RefCell<Log>,
    statement: Cell<u64>,
    tally: Cell<Tally>,
    failure: RefCell<Option<Error>>,
    writer: RefCell<Writer>,
    /// How many transitions are open, one within the other.
    open: Cell<usize>,
    /// A watched table that changed while none was.
    unjudged: RefCell<Option<String>>,
    /// Whether the transaction has put a rule to sleep, or has otherwise more to answer for.
    commit_held: Cell<bool>,
    /// What the transition holds, and the most that it may.
    bytes: Cell<usize>,
    byte_limit: Rc<ByteLimit>,
    /// What the notices take that wait for the commit.
    pub notice_bytes: Cell<usize>,
    /// Whether to copy large values that no rule reads, for someone to look at.
    keep_all: Cell<bool>,
    /// Whether to copy the small ones at least.
    pub traced: Cell<bool>,
}

/// While this lives, a transition is open: changes are recorded, for rules to judge.
pub struct Open<'a>(&'a Capture);

impl Drop for Open<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.open.update(|open| open - 1);
    }
}

/// Runs a closure when it is dropped.
struct Restore<F: FnMut()>(F);

impl<F: FnMut()> Drop for Restore<F> {
    #[inline]
    fn drop(&mut self) {
        (self.0)();
    }
}

impl Watch {
    fn is_wanted(&self) -> bool {
        self.readers.get() + self.deferred_readers.get() > 0
    }
}

impl Entry {
    fn wanted(&self) -> Option<&Rc<Watch>> {
        self.watch.as_ref().filter(|watch| watch.is_wanted())
    }

    fn matters(&self) -> bool {
        !self.barriers.is_empty() || self.wanted().is_some()
    }
}

fn key(name: &str) -> Vec<u8> {
    name.as_bytes().to_ascii_lowercase()
}

/// As [`key`], with no allocation for a name of ordinary length.
fn lower_case(name: &[u8]) -> SmallVec<[u8; 64]> {
    let mut name = SmallVec::from_slice(name);
    name.make_ascii_lowercase();
    name
}

impl Capture {
    pub fn new(byte_limit: Rc<ByteLimit>) -> Self {
        Self { byte_limit, ..Self::default() }
    }

    /// The watch on a table. It records nothing until it has readers.
    pub fn watch(&self, table: &Arc<Table>) -> Rc<Watch> {
        let mut tables = self.tables.borrow_mut();
        let slot = &mut tables.entry(key(&table.name)).or_default().watch;
        let next_number = || self.watches.replace(self.watches.get() + 1);
        let number = slot.as_ref().map_or_else(next_number, |watch| watch.number);
        slot.take_if(|watch| watch.table != *table);
        let new = || {
            Rc::new(Watch {
                table: Arc::clone(table),
                usage: self.usages.of(table),
                number,
                delta: Rc::default(),
                readers: Cell::new(0),
                deferred_readers: Cell::new(0),
                sequence_readers: Cell::new(0),
                stamped: Cell::new(0),
                growth: Cell::new(0),
                listed: Cell::new(false),
                changed: Cell::new(false),
            })
        };
        Rc::clone(slot.get_or_insert_with(new))
    }

    /// Whether a write to this table needs our attention.
    pub fn cares_about(&self, table: &str) -> bool {
        self.has_uninstalled_for(table)
            || self.tables.borrow().get(&key(table)).is_some_and(Entry::matters)
    }

    /// Whether an update of a watched table's column needs none.
    pub fn ignores_update(&self, table: &str, column: &str) -> bool {
        let ignores = |entry: &Entry| {
            entry.barriers.is_empty()
                && entry.wanted().is_some_and(|it| it.usage.ignores_update(&it.table, column))
        };
        !self.has_uninstalled_for(table)
            && self.tables.borrow().get(&key(table)).is_some_and(ignores)
    }

    /// The table of this name, if its changes are wanted.
    pub fn watched_table(&self, name: &str) -> Option<Arc<Table>> {
        Some(Arc::clone(&self.tables.borrow().get(&key(name))?.wanted()?.table))
    }

    #[inline]
    pub fn has_uninstalled(&self) -> bool {
        self.has_uninstalled.get()
    }

    pub fn set_uninstalled(&self, any: bool) {
        self.has_uninstalled.set(any);
    }

    /// Whether a rule that is not compiled yet may watch a table.
    pub fn has_uninstalled_for(&self, table: &str) -> bool {
        self.has_uninstalled.get()
            && !is_catalog_table(table)
            && !table.starts_with("sqlite_")
            && self.tables.borrow().get(&key(table)).is_none_or(|entry| !entry.is_installed)
    }

    /// Notes that a table's rules are being installed, and says whether that is news.
    pub fn note_installed(&self, table: &str) -> bool {
        !std::mem::replace(
            &mut self.tables.borrow_mut().entry(key(table)).or_default().is_installed,
            true,
        )
    }

    /// The tables whose changes are wanted.
    pub fn watched_tables(&self) -> Vec<TableId> {
        self.tables.borrow().values().filter_map(|it| Some(it.wanted()?.table.id)).collect()
    }

    /// The watched tables whose inserts on this connection have doubled since this was last asked, and are not few.
    #[inline]
    pub fn take_doubled(&self) -> Vec<TableId> {
        self.doubled.take()
    }

    /// The watched tables that the transaction may have changed, each once.
    pub fn changed_tables(&self) -> SmallVec<[TableId; 8]> {
        let mut tables: SmallVec<_> =
            self.changed.borrow().iter().map(|watch| watch.table.id).collect();
        // A table has had a watch for each of its shapes.
        tables.sort_unstable();
        tables.dedup();
        tables
    }

    #[inline]
    pub fn end_transaction(&self) {
        self.log.take();
        self.notice_bytes.set(0);
        self.feed.end_transaction();
        for watch in self.changed.borrow_mut().drain(..) {
            watch.changed.set(false);
        }
    }

    /// Passes over the logged changes of the tables whose changes are no longer logged.
    pub fn forget_unheard_changes(&self) {
        let tables = self.tables.borrow();
        let is_heard = |entry: &&Logged| {
            let Logged::Change(Change { table, .. }) = entry else { return true };
            let watch = tables.get(&key(&table.name)).and_then(|entry| entry.watch.as_ref());
            watch.is_some_and(|watch| watch.deferred_readers.get() > 0)
        };
        let mut log = self.log.borrow_mut();
        if !log.unread().iter().all(|entry| is_heard(&entry)) {
            let heard = log.unread().iter().filter(is_heard).cloned().collect();
            log.supersede(heard);
        }
    }

    /// What bars deletes from the table, if anything does.
    pub fn barrier(&self, table: &str) -> Option<Barrier> {
        self.tables.borrow().get(&key(table))?.barriers.first().cloned()
    }

    /// Whether a rule that has been compiled maintains the table.
    pub fn is_maintained(&self, table: &str) -> bool {
        self.has_barrier(table, |barrier| matches!(barrier, Barrier::Maintained { .. }))
    }

    pub fn has_barrier(&self, table: &str, is_wanted: impl Fn(&Barrier) -> bool) -> bool {
        let tables = self.tables.borrow();
        tables
            .get(&*lower_case(table.as_bytes()))
            .is_some_and(|entry| entry.barriers.iter().any(is_wanted))
    }

    pub fn raise(&self, table: &str, barrier: Barrier) {
        self.tables.borrow_mut().entry(key(table)).or_default().barriers.push(barrier);
    }

    pub fn lower(&self, table: &str, rule: &str) {
        if let Some(entry) = self.tables.borrow_mut().get_mut(&key(table)) {
            entry.barriers.retain(|barrier| **barrier.rule() != *rule);
        }
    }

    pub fn forget_tables(&self) {
        self.discard();
        self.tables.borrow_mut().clear();
        self.watches.set(0);
    }

    #[inline]
    pub fn open(&self) -> Open<'_> {
        self.open.update(|open| open + 1);
        Open(self)
    }

    pub fn is_open(&self) -> bool {
        self.open.get() > 0
    }

    /// Takes the writes to be `writer`'s, until the guard is dropped.
    #[inline]
    pub fn write_as(&self, writer: Writer) -> impl Drop {
        let mut outer = self.writer.replace(writer);
        Restore(move || *self.writer.borrow_mut() = std::mem::take(&mut outer))
    }

    /// Copies whole rows, until the guard is dropped.
    pub fn keep_whole_rows(&self) -> impl Drop {
        let outer = self.keep_all.replace(true);
        Restore(move || self.keep_all.set(outer))
    }

    #[inline]
    pub fn tally(&self) -> Tally {
        self.tally.get()
    }

    /// Raises the count of all changes, for those that the hook was not asked to report.
    pub fn count_at_least(&self, all: u64) {
        self.count(|tally| tally.all = tally.all.max(all));
    }

    /// Says whether the transaction has work to do before it may commit, besides its log.
    pub fn hold_commit(&self, held: bool) {
        self.commit_held.set(held);
    }

    /// Whether a watched table has changed outside every transition.
    #[inline]
    pub fn has_unjudged(&self) -> bool {
        self.unjudged.borrow().is_some()
    }

    /// The name of that table, which is then forgotten. The transaction must be rolled back.
    pub fn take_unjudged(&self) -> Option<String> {
        self.unjudged.take()
    }

    /// Counts memory that the transition has taken or given back, and fails if it holds too much.
    #[inline]
    pub fn charge(&self, bytes: isize) -> Result<()> {
        self.bytes.update(|held| held.saturating_add_signed(bytes));
        self.check_room(0)
    }

    /// As [`Self::charge`], for a caller that leaves the check to a later one.
    #[inline]
    pub fn count_bytes(&self, bytes: usize) {
        self.bytes.update(|held| held + bytes);
    }

    /// Fails if the transition cannot hold so many more bytes.
    #[inline]
    pub fn check_room(&self, bytes: usize) -> Result<()> {
        let limit = self.byte_limit.get();
        if self.bytes.get() + self.log.borrow().bytes() + self.notice_bytes.get() + bytes > limit {
            return Err(Error::limit(format!(
                "the changes that rules must see are past the limit of {limit} bytes: \
                 make them in smaller parts (\"set limit bytes\" changes it)"
            )));
        }
        Ok(())
    }

    /// Says that the Δ-sets have been emptied.
    #[inline]
    pub fn end_transition(&self) {
        self.bytes.set(0);
    }

    /// Ends one statement, and checks its writes.
    #[inline]
    pub fn end_statement(&self) -> Result<()> {
        self.statement.update(|statement| statement + 1);
        self.check_writes()
    }

    /// Fails if a row was changed that must not be.
    #[inline]
    pub fn check_writes(&self) -> Result<()> {
        self.failure.borrow_mut().take().map_or(Ok(()), Err)
    }

    /// The tables written since the last step.
    #[inline]
    pub fn written(&self) -> Ref<'_, Vec<Rc<Watch>>> {
        self.written.borrow()
    }

    /// As [`Self::take_written`], for the last table alone.
    #[inline]
    pub fn pop_written(&self) {
        if let Some(watch) = self.written.borrow_mut().pop() {
            watch.listed.set(false);
            watch.stamped.set(0);
        }
    }

    pub fn take_written(&self, wanted: impl Fn(&Table) -> bool, mut each: impl FnMut(&Watch)) {
        self.written.borrow_mut().retain(|watch| {
            let taken = wanted(&watch.table);
            if taken {
                watch.listed.set(false);
                watch.stamped.set(0);
                each(watch);
            }
            !taken
        });
    }

    /// How many changes are waiting in order.
    #[inline]
    pub fn sequence_len(&self) -> usize {
        self.sequence.borrow().len()
    }

    /// Hands over the changes whose order is wanted.
    #[inline]
    pub fn take_sequence(&self, mut each: impl FnMut(SequencedChange)) {
        let mut sequence = self.sequence.borrow_mut();
        if !sequence.is_empty() {
            for change in sequence.drain(..) {
                each(change);
            }
            sequence.shrink_to(1024);
        }
    }

    /// Forgets the changes that no step has taken.
    pub fn discard(&self) {
        self.take_sequence(drop);
        self.take_written(|_| true, |watch| watch.delta.borrow_mut().clear());
        self.failure.take();
    }

    fn count(&self, count: impl FnOnce(&mut Tally)) {
        let mut tally = self.tally.get();
        count(&mut tally);
        self.tally.set(tally);
    }
}
