//! Hears of every row change from the pre-update hook. No SQL may run there, so it only records.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use hashbrown::HashMap;

use super::{Appends, DeltaSet, Log, Logged};
use crate::catalog::{Table, TableId};
use crate::error::{Error, Result};
use crate::sqlite::{Observer, Operation, RowChange};

/// What becomes of the changes to one table.
pub struct Watch {
    pub table: Rc<Table>,
    pub delta: Rc<RefCell<DeltaSet>>,
    /// How many want them in the Δ-set.
    pub readers: Cell<usize>,
    /// How many want them in the log.
    pub deferred_readers: Cell<usize>,
    /// How many of the step's changed rows have been looked at for a missing time.
    pub stamped: Cell<usize>,
    listed: Cell<bool>,
}

/// Why writes to a table are refused.
#[derive(Clone, Debug)]
pub enum Barrier {
    Maintained {
        rule: Rc<str>,
    },
    /// `inserts` says that those pass, so that the table can be rebuilt.
    Asleep {
        rule: Rc<str>,
        inserts: bool,
    },
    Broken {
        rule: Rc<str>,
        why: String,
    },
}

#[derive(Default)]
struct Entry {
    watch: Option<Rc<Watch>>,
    barriers: Vec<Barrier>,
}

#[derive(Default)]
pub struct Capture {
    /// By name in lower case.
    tables: RefCell<HashMap<Vec<u8>, Entry>>,
    /// The tables whose Δ-sets have changes that no step has taken.
    written: RefCell<Vec<Rc<Watch>>>,
    pub log: RefCell<Log>,
    pub appends: Appends,
    statement: Cell<u64>,
    /// Every row change heard, watched or not.
    pub rows: Cell<u64>,
    /// Those that something took note of.
    pub rows_watched: Cell<u64>,
    failure: RefCell<Option<Error>>,
    /// A table that is being dropped, whose deletes are no events.
    pub ignored: RefCell<Option<String>>,
    /// The table that a maintain rule is writing.
    pub maintaining: Cell<Option<TableId>>,
    /// A table whose rows are expiring, which deferred rules must not see.
    pub unlogged: Cell<Option<TableId>>,
    /// Whether to copy large values that no rule reads, for someone to look at.
    pub keep_all: Cell<bool>,
    /// Whether to copy the small ones at least.
    pub traced: Cell<bool>,
}

impl Barrier {
    fn rule(&self) -> &Rc<str> {
        let (Self::Maintained { rule } | Self::Asleep { rule, .. } | Self::Broken { rule, .. }) =
            self;
        rule
    }

    fn refusal(&self, table: &str) -> Error {
        let message = match self {
            Self::Maintained { .. } => {
                format!("{table} is maintained by this rule, so nothing else may write to it")
            }
            Self::Asleep { .. } => format!(
                "it sleeps while its tables are rebuilt, and would miss this change to {table}"
            ),
            Self::Broken { why, .. } => {
                format!("{table} cannot be written until this rule is mended or dropped: {why}")
            }
        };
        Error::refused(message).in_rule(self.rule())
    }
}

impl Watch {
    fn is_wanted(&self) -> bool {
        self.readers.get() + self.deferred_readers.get() > 0
    }
}

fn key(name: &str) -> Vec<u8> {
    name.as_bytes().to_ascii_lowercase()
}

impl Capture {
    /// The watch on a table. It records nothing until it has readers.
    pub fn watch(&self, table: &Rc<Table>) -> Rc<Watch> {
        let mut tables = self.tables.borrow_mut();
        let slot = &mut tables.entry(key(&table.name)).or_default().watch;
        slot.take_if(|watch| watch.table != *table);
        let (delta, readers, deferred_readers, stamped, listed) = Default::default();
        let new = || {
            Rc::new(Watch {
                table: Rc::clone(table),
                delta,
                readers,
                deferred_readers,
                stamped,
                listed,
            })
        };
        Rc::clone(slot.get_or_insert_with(new))
    }

    /// Whether a write to this table needs our attention.
    pub fn cares_about(&self, table: &str) -> bool {
        self.tables.borrow().get(&key(table)).is_some_and(|entry| {
            !entry.barriers.is_empty()
                || entry.watch.as_ref().is_some_and(|watch| watch.is_wanted())
        })
    }

    /// Fails if something bars deletes from the table.
    pub fn check_unbarred(&self, table: &str) -> Result<()> {
        let tables = self.tables.borrow();
        let barrier = tables.get(&key(table)).and_then(|entry| entry.barriers.first());
        barrier.map_or(Ok(()), |barrier| Err(barrier.refusal(table)))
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
    }

    /// Ends one statement, and checks its writes.
    #[inline]
    pub fn end_statement(&self) -> Result<()> {
        self.statement.set(self.statement.get() + 1);
        self.check_writes()
    }

    /// Fails if a row was changed that must not be.
    #[inline]
    pub fn check_writes(&self) -> Result<()> {
        self.failure.take().map_or(Ok(()), Err)
    }

    /// The tables written since the last step.
    #[inline]
    pub fn written(&self) -> std::cell::Ref<'_, Vec<Rc<Watch>>> {
        self.written.borrow()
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

    /// Forgets the changes that no step has taken.
    pub fn discard(&self) {
        self.take_written(|_| true, |watch| watch.delta.borrow_mut().clear());
        self.failure.take();
        self.maintaining.set(None);
        self.unlogged.set(None);
        self.ignored.take();
    }

    fn record(&self, entry: &Entry, name: &[u8], change: &RowChange) -> Result<()> {
        let own = |watch: &Rc<Watch>| self.maintaining.get() == Some(watch.table.id);
        let refusing = entry.barriers.iter().find(|barrier| match barrier {
            Barrier::Maintained { .. } => !entry.watch.as_ref().is_some_and(own),
            Barrier::Asleep { inserts, .. } => !inserts || change.operation != Operation::Insert,
            Barrier::Broken { .. } => true,
        });
        if let Some(barrier) = refusing {
            self.rows_watched.set(self.rows_watched.get() + 1);
            return Err(barrier.refusal(&String::from_utf8_lossy(name)));
        }
        let Some(watch) = entry.watch.as_ref().filter(|watch| watch.is_wanted()) else {
            return Ok(());
        };
        self.rows_watched.set(self.rows_watched.get() + 1);
        let (table, statement) = (&watch.table, self.statement.get());
        // The values that no rule reads serve only to tell whether a row has changed. A new row has
        // nothing to differ from, unless it replaces one, or the log must remember it.
        let keep_all = self.keep_all.get();
        let sparing = change.operation == Operation::Insert
            && !keep_all
            && !self.traced.get()
            && watch.deferred_readers.get() == 0
            && !watch.delta.borrow().has_deletes();
        let row = |rowid, after| {
            table.row(rowid, keep_all, |column| {
                let wanted = !sparing || table.columns[column].read.get();
                wanted.then(|| change.value(column, after)).transpose()
            })
        };
        let old = (change.operation != Operation::Insert)
            .then(|| row(change.old_rowid, false))
            .transpose()?;
        let new = (change.operation != Operation::Delete)
            .then(|| row(change.new_rowid, true))
            .transpose()?;
        if watch.deferred_readers.get() > 0 && self.unlogged.get() != Some(table.id) {
            let (table, old, new) = (Rc::clone(table), old.clone(), new.clone());
            self.log.borrow_mut().push(Logged::Change { table, statement, old, new });
        }
        if watch.readers.get() > 0 {
            watch.delta.borrow_mut().record(table, statement, old, new);
            if !watch.listed.replace(true) {
                self.written.borrow_mut().push(Rc::clone(watch));
            }
        }
        Ok(())
    }
}

impl Observer for Capture {
    fn observe(&self, name: &[u8], change: &RowChange) {
        self.rows.set(self.rows.get() + 1);
        self.appends.note(name, change.new_rowid);
        let tables = self.tables.borrow();
        let entry = match name.iter().any(u8::is_ascii_uppercase) {
            true => tables.get(&name.to_ascii_lowercase()),
            false => tables.get(name),
        };
        if let Some(entry) = entry
            && self.ignored.borrow().as_ref().is_none_or(|ignored| ignored.as_bytes() != name)
            && self.failure.borrow().is_none()
            && let Err(error) = self.record(entry, name, change)
        {
            self.failure.replace(Some(error));
        }
    }
}
