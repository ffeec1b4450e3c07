//! The rows that a transition has appended while it has no savepoint.

use std::cell::RefCell;
use std::rc::Rc;

use crate::catalog::{Table, TableId};

#[derive(Clone, Copy)]
pub struct Appended {
    pub table: TableId,
    pub rowid: i64,
}

#[derive(Default)]
pub struct Appends {
    /// The table that the running statement appends to. `None` while a savepoint serves instead.
    pub target: RefCell<Option<Rc<Table>>>,
    pub rows: RefCell<Vec<Appended>>,
}

impl Appends {
    #[inline]
    pub fn is_open(&self) -> bool {
        self.target.borrow().is_some()
    }

    /// Hears of a changed row. One of another table is not this statement's: a virtual table may
    /// write out at any time what earlier statements left with it.
    #[inline]
    pub fn note(&self, name: &[u8], rowid: i64) {
        if let Some(table) =
            self.target.borrow().as_ref().filter(|table| table.name.as_bytes() == name)
        {
            self.rows.borrow_mut().push(Appended { table: table.id, rowid });
        }
    }

    #[inline]
    pub fn clear(&self) {
        self.target.take();
        self.rows.borrow_mut().clear();
    }
}
