//! What the hook does with each change: checks that it is allowed, and keeps it for those who want it.

use std::rc::Rc;
use std::sync::Arc;

use super::{Capture, Entry, Watch, Writer, lower_case};
use crate::error::Result;
use crate::sqlite::{Observer, Operation, RowChange, Version};
use crate::transition::pack::{Packer, Unread};
use crate::transition::{Barrier, Change, Inserts, KeyChange, Logged, SequencedChange};
use crate::value::Row;

/// What a change takes in the sequence, and then in the row queue.
const SEQUENCE_BYTES: isize = 160;

/// An insert whose rowid is a multiple of this stands for as many. It is a prime, so that holds of random
/// and strided rowids too, and is just over what makes state [costly](crate::limits::COSTLY_EFFORT).
const SAMPLED_ROWID: i64 = 257;

impl Capture {
    /// Whether a change is an update that leaves all that rules can notice as it was.
    #[inline(never)]
    pub(super) fn goes_unnoticed(&self, entry: &Entry, change: &RowChange) -> bool {
        let Some(Watch { table, usage, .. }) = entry.wanted().map(|it| &**it) else { return false };
        let packer =
            Packer { table, usage, change, unread: Unread::Nothing, byte_limit: &self.byte_limit };
        change.operation == Operation::Update
            && entry.barriers.is_empty()
            && !usage.is_heard_whole()
            && packer.keeps_read_columns()
    }

    pub(super) fn check_barriers(
        &self,
        entry: &Entry,
        name: &[u8],
        operation: Operation,
    ) -> Result<()> {
        let is_maintainer = || matches!(*self.writer.borrow(), Writer::Maintainer(table) if table.name().as_bytes().eq_ignore_ascii_case(name));
        let refusing = entry.barriers.iter().find(|barrier| match barrier {
            Barrier::Maintained { .. } => !is_maintainer(),
            Barrier::Asleep { inserts, .. } => {
                *inserts == Inserts::Refused || operation != Operation::Insert
            }
            Barrier::Broken { .. } => true,
        });
        let Some(barrier) = refusing else { return Ok(()) };
        self.count(|tally| tally.watched += 1);
        Err(barrier.refusal(&String::from_utf8_lossy(name)))
    }

    /// What a change's rows must keep of the values that no rule reads.
    #[inline]
    pub(super) fn unread_kept(&self, watch: &Watch, operation: Operation) -> Unread {
        // They serve only to tell whether a row has changed. A new row has nothing to differ from,
        // unless it replaces one, or the log or the row queue must remember it.
        if self.keep_all.get() {
            Unread::Whole
        } else if operation == Operation::Insert
            && !self.traced.get()
            && watch.deferred_readers.get() + watch.sequence_readers.get() == 0
            && !watch.delta.borrow().has_deletes()
        {
            Unread::Nothing
        } else {
            Unread::Condensed
        }
    }

    /// Apart from [`Observer::observe`], so that a row which nothing watches costs little.
    #[inline(never)]
    pub(super) fn record(&self, entry: &Entry, name: &[u8], change: &RowChange) -> Result<()> {
        let operation = change.operation;
        if !entry.barriers.is_empty() {
            self.check_barriers(entry, name, operation)?;
        }
        let Some(watch) = entry.wanted() else { return Ok(()) };
        self.count_change(watch);
        if operation == Operation::Insert && change.new_rowid % SAMPLED_ROWID == 0 {
            self.sample_growth(watch, change.new_rowid);
        }
        let unread = self.unread_kept(watch, operation);
        let packer = Packer {
            table: &watch.table,
            usage: &watch.usage,
            change,
            unread,
            byte_limit: &self.byte_limit,
        };
        let old =
            if operation == Operation::Insert { None } else { Some(packer.pack(Version::Old)?) };
        let new =
            if operation == Operation::Delete { None } else { Some(packer.pack(Version::New)?) };
        self.keep(watch, self.statement.get(), old, new)
    }

    #[cold]
    fn sample_growth(&self, watch: &Watch, rowid: i64) {
        // A table with no rowids gives 0. Its size is unknown, so its state is stored from the start.
        if rowid == 0 {
            return;
        }
        watch.growth.update(|samples| samples + 1);
        let mut doubled = self.doubled.borrow_mut();
        if watch.growth.get().is_power_of_two() && !doubled.contains(&watch.table.id) {
            doubled.push(watch.table.id);
        }
    }

    /// Records a change that another program has made. A transition must be open.
    pub fn record_followed(&self, Change { table, statement, old, new }: Change) -> Result<()> {
        let watch = self.watch(&table);
        self.count(|tally| tally.all += 1);
        self.count_change(&watch);
        self.keep(&watch, statement, old, new)
    }

    #[inline]
    fn count_change(&self, watch: &Rc<Watch>) {
        self.count(|tally| {
            tally.watched += 1;
            tally.events += u64::from(watch.usage.has_deadlines.get());
        });
        if !watch.changed.replace(true) {
            self.changed.borrow_mut().push(Rc::clone(watch));
        }
    }

    #[inline(always)]
    fn keep(
        &self,
        watch: &Rc<Watch>,
        statement: u64,
        old: Option<Row>,
        new: Option<Row>,
    ) -> Result<()> {
        let table = &watch.table;
        let is_seen = || !matches!(*self.writer.borrow(), Writer::Expiry(id) if id == table.id);
        if watch.deferred_readers.get() > 0 && is_seen() {
            let change =
                Change { table: Arc::clone(table), statement, old: old.clone(), new: new.clone() };
            self.log.borrow_mut().push(Logged::Change(change));
        }
        let mut growth = 0;
        if watch.readers.get() > 0 {
            let mut delta = watch.delta.borrow_mut();
            let held = delta.bytes();
            let is_sequenced = watch.sequence_readers.get() > 0 && is_seen();
            let keys =
                is_sequenced.then(|| KeyChange::of(table, statement, old.as_ref(), new.as_ref()));
            let entry = delta.record(table, statement, old, new);
            if let Some(keys) = keys {
                self.sequence.borrow_mut().push(SequencedChange {
                    watch: Rc::clone(watch),
                    entry,
                    keys,
                });
                growth += SEQUENCE_BYTES;
            }
            growth += delta.bytes() as isize - held as isize;
            if !watch.listed.replace(true) {
                self.written.borrow_mut().push(Rc::clone(watch));
            }
        }
        self.charge(growth)
    }
}

impl Observer for Capture {
    fn observe(&self, name: &[u8], change: &RowChange) {
        self.feed.observe(name, change);
        if name == b"ariel_cache" {
            return;
        }
        let open = self.open.get() > 0;
        self.count(|tally| tally.all += u64::from(open));
        let tables = self.tables.borrow();
        let entry = tables.get(name).or_else(|| {
            let has_capitals = name.iter().any(u8::is_ascii_uppercase);
            has_capitals.then(|| tables.get(&*lower_case(name)))?
        });
        if self.has_uninstalled.get() && entry.is_none_or(|entry| !entry.is_installed) {
            let name = String::from_utf8_lossy(name);
            if self.has_uninstalled_for(&name) {
                self.unjudged.replace(Some(name.into_owned()));
            }
        }
        let Some(entry) = entry.filter(|entry| entry.matters()) else { return };
        if !open {
            if !self.goes_unnoticed(entry, change) {
                self.unjudged.replace(Some(String::from_utf8_lossy(name).into_owned()));
            }
            return;
        }
        let is_dropped =
            matches!(&*self.writer.borrow(), Writer::Drop(table) if table.as_bytes() == name);
        if !is_dropped
            && self.failure.borrow().is_none()
            && let Err(error) = self.record(entry, name, change)
        {
            self.failure.replace(Some(error));
        }
    }

    fn cares_about(&self, table: &str) -> bool {
        Self::cares_about(self, table)
    }

    #[cfg(feature = "bundled")]
    fn is_catalog(&self, table: &str) -> bool {
        crate::catalog::is_catalog_table(table)
    }

    fn committing(&self) {
        self.feed.publish();
    }

    fn may_commit(&self) -> bool {
        !self.has_unjudged()
            && !self.commit_held.get()
            && self.written.borrow().is_empty()
            && self.failure.borrow().is_none()
            && !self.log.borrow().has_unread()
    }
}
