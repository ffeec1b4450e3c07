//! The rows that a transition has appended while it has no savepoint.

use std::cell::{Cell, RefCell};

use crate::catalog::TableId;

#[derive(Clone, Copy)]
pub struct Appended {
    pub table: TableId,
    pub rowid: i64,
}

#[derive(Default)]
pub struct Appends {
    /// The one table that the running statement writes. `None` while a savepoint serves instead.
    pub target: Cell<Option<TableId>>,
    pub rows: RefCell<Vec<Appended>>,
}

impl Appends {
    #[inline]
    pub fn is_open(&self) -> bool {
        self.target.get().is_some()
    }

    #[inline]
    pub fn note(&self, rowid: i64) {
        if let Some(table) = self.target.get() {
            self.rows.borrow_mut().push(Appended { table, rowid });
        }
    }

    #[inline]
    pub fn clear(&self) {
        self.target.set(None);
        self.rows.borrow_mut().clear();
    }
}
