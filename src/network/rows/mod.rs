//! Row rules: changed rows wait in one queue, and each is put to the rules of its table in turn.
//!
//! After `insert into t values (1); update t set v = 2` the [`queue`] holds one row, which is heard
//! as an insert of 2. The table's [`audience`] picks the rules that it may wake, through a selection
//! index. If one of them sets `v` to 3, the row joins the queue again, and is heard as an update
//! from 2 to 3.
//!
//! - Every rule of a table hears the same changes, with the same `old` and `new`.
//! - A row's `old` is exactly the `new` that was last heard of it.
//! - `replace` is heard as a delete and then an insert. The rules that hear what came in between
//!   neither update nor delete the new row, which was not there yet.
//! - A row is heard to take a key only after the row that had it is heard to give it up.

mod audience;
mod keys;
mod queue;

pub use audience::Audience;
pub use queue::{AbsentRow, Hearing, RowQueue};

use std::rc::Rc;

use super::{Cause, Network, Relation, RuleNode};
use crate::error::Result;
use crate::transition::{EntryId, KeyChange};

impl Network {
    /// Notes a change, if its table has row rules.
    #[inline]
    pub(super) fn enqueue(&self, relation: &Relation, entry: EntryId, keys: KeyChange) {
        if let Some(audience) = relation.audience.borrow().upgrade() {
            self.queue.borrow_mut().push(audience, entry, keys);
        }
    }

    /// Says that a rule fires for a hearing.
    #[inline]
    pub fn note_heard(&self, hearing: &Hearing, firing: Cause) {
        if let Some(absent) = &hearing.absent {
            self.queue.borrow_mut().note_firing_in_gap(firing, Rc::clone(absent));
        }
    }

    #[inline]
    pub fn has_queued_rows(&self) -> bool {
        !self.queue.borrow().is_empty()
    }

    /// Takes the next changed row from the queue, and gives the rules that it may wake, the last to
    /// be defined first.
    pub fn next_hearing(
        &self,
        firings_so_far: u32,
        rules: &mut Vec<Rc<RuleNode>>,
    ) -> Result<Option<Hearing>> {
        while let Some(mut hearing) = self.queue.borrow_mut().pop(&self.cx.sqlite, firings_so_far) {
            if !(self.cx.takes_shortcuts() && hearing.audience.ignores(&hearing)) {
                Rc::clone(&hearing.audience).offer(self, &mut hearing, rules)?;
            }
            if !rules.is_empty() {
                return Ok(Some(hearing));
            }
            self.cx.check_interrupt()?;
        }
        Ok(None)
    }
}
