//! Row rules: changed rows wait in one queue, and each is put to the rules of its table in turn.
//!
//! After `insert into t values (1); update t set v = 2` the [`queue`] holds one row, which is heard
//! as an insert of 2. The table's [`row_rules`] picks the rules that it may wake, through a selection
//! index. If one of them sets `v` to 3, the row joins the queue again, and is heard as an update
//! from 2 to 3.
//!
//! - Every rule of a table hears the same changes, with the same `old` and `new`.
//! - A row's `old` is exactly the `new` that was last heard of it.
//! - `replace` is heard as a delete and then an insert. The rules that hear what came in between
//!   neither update nor delete the new row, which was not there yet.
//! - A row is heard to take a key only after the row that had it is heard to give it up.

mod keys;
mod queue;
mod row_rules;

pub use queue::{AbsentRow, Dispatch, RowQueue};
pub use row_rules::RowRules;

use std::rc::Rc;

use super::{Cause, Network, Relation, RuleNode};
use crate::error::Result;
use crate::transition::{EntryId, KeyChange};

impl Network {
    /// Notes a change, if its table has row rules.
    #[inline]
    pub(super) fn enqueue(&self, relation: &Relation, entry: EntryId, keys: KeyChange) {
        if let Some(row_rules) = relation.row_rules.borrow().upgrade() {
            self.queue.borrow_mut().push(row_rules, entry, keys);
        }
    }

    /// Says that a rule fires for a hearing.
    #[inline]
    pub fn note_heard(&self, dispatch: &Dispatch, firing: Cause) {
        if let Some(absent) = &dispatch.absent {
            self.queue.borrow_mut().note_firing_in_gap(firing, Rc::clone(absent));
        }
    }

    #[inline]
    pub fn has_queued_rows(&self) -> bool {
        !self.queue.borrow().is_empty()
    }

    /// Takes the next changed row from the queue, and gives the rules that it may wake, the last to
    /// be defined first.
    pub fn next_dispatch(
        &self,
        firings_so_far: u32,
        rules: &mut Vec<Rc<RuleNode>>,
    ) -> Result<Option<Dispatch>> {
        while let Some(mut dispatch) = self.queue.borrow_mut().pop(&self.cx.sqlite, firings_so_far)
        {
            if !(self.cx.takes_shortcuts() && dispatch.row_rules.ignores(&dispatch)) {
                Rc::clone(&dispatch.row_rules).offer(self, &mut dispatch, rules)?;
            }
            if !rules.is_empty() {
                return Ok(Some(dispatch));
            }
            self.cx.check_interrupt()?;
        }
        Ok(None)
    }
}
