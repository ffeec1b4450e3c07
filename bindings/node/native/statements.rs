//! Finds a statement by its number, and finalises those that JavaScript has let go of.
//!
//! Node-API runs finalizers only between turns of the event loop, so a loop that prepares a
//! statement for each query would run out of memory. A weak reference is cleared by the collector
//! itself, so preparing looks at those.

use std::cell::RefCell;
use std::mem::ManuallyDrop;
use std::rc::Rc;

use slab::Slab;

use crate::js::{Scope, Weak};
use crate::statement::Statement;

thread_local! {
    /// It has no destructor, which `process.exit` would run after Node.js has gone.
    static BY_ID: ManuallyDrop<RefCell<Slab<Rc<Statement>>>> =
        const { ManuallyDrop::new(RefCell::new(Slab::new())) };
}

/// What a statement weighs besides its text, as bytes of text.
const OVERHEAD: usize = 64;
/// The weight that may be added between two sweeps, however few statements are left.
const SLACK: usize = 16 * 1024;

#[inline]
pub fn find(id: u32) -> Option<Rc<Statement>> {
    BY_ID.with(|all| all.borrow().get(id as usize).cloned())
}

/// Those of one connection.
#[derive(Default)]
pub struct Statements {
    entries: Vec<Entry>,
    weight: usize,
    /// The weight that the last sweep left. The next comes at twice that, so sweeps cost O(1) each.
    survived: usize,
}

struct Entry {
    id: usize,
    owner: Weak,
    weight: usize,
}

impl Statements {
    /// Gives the statement its number. `length` is that of its text.
    pub fn add(&mut self, scope: &Scope<'_>, new: Statement, owner: Weak, length: usize) -> u32 {
        if self.weight > 2 * self.survived + SLACK {
            self.entries.retain(|entry| !entry.owner.is_collected(scope));
            self.survived = self.entries.iter().map(|entry| entry.weight).sum();
            self.weight = self.survived;
        }
        let id = BY_ID.with(|all| all.borrow_mut().insert(Rc::new(new)));
        self.entries.push(Entry { id, owner, weight: OVERHEAD + length });
        self.weight += OVERHEAD + length;
        id as u32
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        // Finalising may call JavaScript, so it comes after the borrow.
        let _statement = BY_ID.with(|all| {
            let mut all = all.borrow_mut();
            let statement = all.try_remove(self.id);
            if all.is_empty() {
                *all = Slab::new();
            }
            statement
        });
    }
}
