//! Transactions and savepoints: SQLite undoes the tables, and copies of the state undo the rest.

use super::{Oracle, State, Stop, require};
use crate::program::{Control, SavepointName};

/// A place to roll back to.
pub struct Mark {
    /// `None` for `begin`.
    name: Option<SavepointName>,
    pub(super) state: State,
}

impl Oracle<'_> {
    /// Does all of `work` or none of it.
    pub(super) fn atomically(
        &mut self,
        work: impl FnOnce(&mut Self) -> Result<(), Stop>,
    ) -> Result<(), Stop> {
        let mut before = self.state.clone();
        self.store.run("savepoint attempt");
        let mut result = work(self);
        if result.is_ok() {
            self.store.run("release attempt");
            return result;
        }
        if self.store.in_transaction() {
            if self.store.is_order_open() {
                result = Err(Stop::Undecided);
            }
            self.store.run("rollback to attempt; release attempt");
        } else if let Some(outermost) = self.marks.drain(..).next() {
            // `OR ROLLBACK` has ended the caller's transaction.
            before = outermost.state;
        }
        self.restore(before);
        result
    }

    /// Runs a statement: `work`, the rules, and outside a transaction the deferred rules too.
    pub(super) fn statement(
        &mut self,
        work: impl FnOnce(&mut Self) -> Result<(), Stop>,
    ) -> Result<(), Stop> {
        self.atomically(|oracle| {
            work(oracle)?;
            oracle.run_rules()?;
            if oracle.marks.is_empty() { oracle.run_deferred_rules() } else { Ok(()) }
        })
    }

    pub(super) fn control(&mut self, control: Control) -> Result<(), Stop> {
        let depth = match control {
            Control::Begin | Control::Savepoint(_) => Some(self.marks.len()),
            Control::Commit | Control::Rollback => (!self.marks.is_empty()).then_some(0),
            Control::Release(name) | Control::RollbackTo(name) => {
                self.marks.iter().rposition(|mark| mark.name == Some(name))
            }
        };
        let depth = depth.ok_or(Stop::Undecided)?;
        match control {
            Control::Begin => {
                require(depth == 0)?;
                self.marks.push(Mark { name: None, state: self.state.clone() });
            }
            Control::Savepoint(name) => {
                self.marks.push(Mark { name: Some(name), state: self.state.clone() });
            }
            Control::Commit | Control::Release(_) => {
                // One that is still behind has written nothing.
                if depth == 0 && !self.state.is_behind {
                    self.atomically(Oracle::run_deferred_rules)?;
                }
                self.marks.truncate(depth);
            }
            Control::Rollback | Control::RollbackTo(_) => {
                self.state = self.marks[depth].state.clone();
                self.marks.truncate(depth + usize::from(matches!(control, Control::RollbackTo(_))));
            }
        }
        self.store.run(&control.sql());
        self.store.refresh();
        Ok(())
    }

    fn restore(&mut self, state: State) {
        self.state = state;
        self.halted = false;
        self.store.take_written();
        self.store.refresh();
    }
}
