//! Undoes the changes to stored memories and groups when SQLite rolls back.
//!
//! Changes are noted whether or not anything is stored yet, so a cache that is filled inside a
//! transaction can be taken back to before it.

use std::cell::{Cell, RefCell};
use std::rc::Weak;

use super::memories::alpha::Alpha;
use super::{Network, Relation};
use crate::error::Result;
use crate::value::{Row, Sign};

/// Past this many entries the older ones are forgotten, and rolling back to them drops the caches.
const CAPACITY: usize = 1 << 17;

pub enum Undo {
    Stored {
        alpha: Weak<Alpha>,
        row: Row,
        sign: Sign,
    },
    /// A row of an operator's input, which its cache has taken in or given up.
    Input {
        relation: Weak<Relation>,
        row: Row,
        sign: Sign,
    },
    /// A relation changed in a way that its caches cannot take back.
    Forgotten(Weak<Relation>),
    /// Rows changed without tokens.
    Unseen,
}

#[derive(Default)]
pub struct Journal {
    entries: RefCell<Vec<Undo>>,
    /// How many entries came before the first one that is kept.
    forgotten: Cell<u64>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct JournalMark(u64);

impl Journal {
    #[inline(always)]
    pub fn push(&self, undo: Undo) {
        let mut entries = self.entries.borrow_mut();
        if entries.len() == CAPACITY {
            self.forget(&mut entries);
        }
        entries.push(undo);
    }

    #[inline(never)]
    fn forget(&self, entries: &mut Vec<Undo>) {
        self.forgotten.update(|forgotten| forgotten + entries.len() as u64);
        entries.clear();
    }
}

impl Network {
    pub fn mark(&self) -> JournalMark {
        JournalMark(self.journal.forgotten.get() + self.journal.entries.borrow().len() as u64)
    }

    /// Forgets how to undo, once the transaction has ended.
    pub fn forget_undo(&self) {
        let mut entries = self.journal.entries.borrow_mut();
        if !entries.is_empty() {
            self.journal.forget(&mut entries);
        }
        entries.shrink_to(1024);
    }

    /// Says that rows have changed which this network will get no tokens for.
    pub fn invalidate(&self) {
        self.drop_caches();
        self.journal.push(Undo::Unseen);
    }

    pub fn rewind(&self, mark: JournalMark) {
        let Some(kept) = mark.0.checked_sub(self.journal.forgotten.get()) else {
            self.journal.entries.borrow_mut().clear();
            self.journal.forgotten.set(mark.0);
            return self.drop_caches();
        };
        let mut entries = self.journal.entries.borrow_mut();
        let kept = entries.len().min(kept as usize);
        if entries.drain(kept..).rev().try_for_each(|undo| self.undo(&undo)).is_err() {
            self.drop_caches();
        }
    }

    fn undo(&self, undo: &Undo) -> Result<()> {
        match undo {
            Undo::Stored { alpha, row, sign } if let Some(alpha) = alpha.upgrade() => {
                if self.has_alarms() {
                    alpha.consumers.wake_alarms(self);
                }
                alpha.store(self, row, sign.opposite())
            }
            Undo::Input { relation, row, sign }
                if let Some(relation) = relation.upgrade()
                    && let Some(operator) = &relation.operator =>
            {
                operator.adjust(self, row, sign.opposite())
            }
            Undo::Forgotten(relation) if let Some(relation) = relation.upgrade() => {
                relation.drop_caches();
                Ok(())
            }
            Undo::Unseen => {
                self.drop_caches();
                Ok(())
            }
            _ => Ok(()),
        }
    }
}
