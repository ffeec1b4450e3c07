//! The caller's `begin`, `commit`, `rollback`, `savepoint` and `release`.

use super::Session;
use super::state::Savepoint;
use super::txn::Intent;
use crate::error::Result;
use crate::sqlite::Control;

impl Session {
    pub(super) fn control(
        &self,
        control: &Control,
        run: &mut dyn FnMut() -> Result<()>,
    ) -> Result<()> {
        self.state.require_idle()?;
        match self.recover() {
            Err(_) if *control == Control::Rollback && self.sqlite().is_autocommit() => {
                return Ok(());
            }
            recovered => recovered?,
        }
        let savepoints = &self.state.savepoints;
        let outermost = self.sqlite().is_autocommit();
        if outermost {
            self.mark_start();
        }
        match control {
            Control::Savepoint(name) => {
                if outermost { self.file.open_outermost_savepoint(run) } else { run() }?;
                savepoints.borrow_mut().push(Savepoint {
                    name: name.clone(),
                    mark: self.mark(),
                    outermost,
                });
            }
            Control::Commit if !outermost => self.commit(run)?,
            Control::Release(name) if let Some(index) = self.state.find_savepoint(name) => {
                let commits = savepoints.borrow()[index].outermost;
                if commits {
                    self.commit(run)?;
                } else {
                    run()?;
                }
                savepoints.borrow_mut().truncate(index);
            }
            Control::RollbackTo(name) if let Some(index) = self.state.find_savepoint(name) => {
                run()?;
                savepoints.borrow_mut().truncate(index + 1);
                self.rewind(&savepoints.borrow()[index].mark);
            }
            Control::Rollback => {
                run()?;
                self.rolled_back();
            }
            // If it is out of place, SQLite will say so.
            Control::Begin | Control::Commit | Control::Release(_) | Control::RollbackTo(_) => {
                run()?
            }
        }
        Ok(())
    }

    /// If the commit fails, what the deferred rules did for it is undone and the transaction stays open.
    fn commit(&self, run: &mut dyn FnMut() -> Result<()>) -> Result<()> {
        let mut txn = self.begin(Intent::Unlocked)?;
        if self.file.has_synced() {
            self.sync()?;
            txn.prepare_to_commit()?;
        }
        let last_write = txn.last_write;
        txn.end_commit(run(), last_write)
    }
}
