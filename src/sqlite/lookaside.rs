//! Lends SQLite's lookaside memory to a connection's first statements.
//!
//! Preparing those is much of what a short-lived connection does, and is quicker there. But a statement
//! holds on to that memory, which SQLite also needs to run with. So a connection that goes on writing
//! takes it back.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};

use rusqlite::Connection;

use super::raw::{Sql, widen_lookaside};

const MOST_STATEMENTS: usize = 32;
/// How many writes the loan lasts for.
const WRITES: u32 = 200;

/// Who opened a connection.
#[derive(Clone, Copy, PartialEq)]
pub enum Opener {
    Ariel,
    /// Through SQLite's C API. It may size the lookaside memory itself, if none of that is in use.
    #[cfg_attr(not(feature = "drivers"), expect(dead_code))]
    Application,
}

pub struct Lookaside {
    borrowers: RefCell<Vec<Weak<Sql>>>,
    writes_left: Cell<u32>,
}

impl Lookaside {
    /// The connection must not be in use yet.
    pub fn new(connection: &Connection, opener: Opener) -> Self {
        let lends = opener == Opener::Ariel && widen_lookaside(connection);
        let writes = if lends { WRITES } else { 0 };
        Self { borrowers: RefCell::default(), writes_left: Cell::new(writes) }
    }

    /// Takes note of a new statement.
    pub fn offer(&self, sql: Rc<Sql>) -> Rc<Sql> {
        let mut borrowers = self.borrowers.borrow_mut();
        if self.writes_left.get() > 0 && borrowers.len() < MOST_STATEMENTS {
            sql.use_lookaside(true);
            borrowers.push(Rc::downgrade(&sql));
        }
        sql
    }

    #[inline]
    pub fn note_write(&self) {
        if self.writes_left.get() > 0 {
            self.count_write();
        }
    }

    #[cold]
    fn count_write(&self) {
        self.writes_left.update(|left| left - 1);
        if self.writes_left.get() == 0 {
            for sql in self.borrowers.take().iter().filter_map(Weak::upgrade) {
                sql.use_lookaside(false);
            }
        }
    }
}
