//! The caller's `begin`, `commit`, `rollback`, `savepoint` and `release`.

use super::Database;
use super::unit::Mark;
use crate::error::Result;
use crate::syntax::Control;

/// One of the caller's.
pub struct Savepoint {
    name: String,
    mark: Mark,
    /// Whether it began the transaction, so that releasing it commits.
    outermost: bool,
}

impl Database {
    /// Runs one of the caller's transaction statements.
    pub(super) fn control(
        &self,
        control: &Control,
        run: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        self.require_idle()?;
        self.notice_rollback()?;
        let (savepoints, outermost) = (&self.session.savepoints, self.is_autocommit());
        let find = |name: &str| {
            savepoints
                .borrow()
                .iter()
                .rposition(|savepoint| savepoint.name.eq_ignore_ascii_case(name))
        };
        match control {
            Control::Begin | Control::Savepoint(_) => {
                run()?;
                if let Control::Savepoint(name) = control {
                    savepoints.borrow_mut().push(Savepoint {
                        name: name.clone(),
                        mark: self.mark(),
                        outermost,
                    });
                }
            }
            Control::Commit if !outermost => self.commit(run)?,
            Control::Release(name) if let Some(index) = find(name) => {
                let commits = savepoints.borrow()[index].outermost;
                if commits {
                    self.commit(run)?
                } else {
                    run()?
                }
                savepoints.borrow_mut().truncate(index);
            }
            Control::RollbackTo(name) if let Some(index) = find(name) => {
                run()?;
                savepoints.borrow_mut().truncate(index + 1);
                self.rewind(&savepoints.borrow()[index].mark);
            }
            Control::Rollback => run().map(|()| self.rolled_back())?,
            // SQLite will say what is wrong.
            Control::Commit | Control::Release(_) | Control::RollbackTo(_) => run()?,
        }
        Ok(())
    }

    /// If the commit fails, what the deferred rules did for it is undone and the transaction stays open.
    fn commit(&self, run: impl FnOnce() -> Result<()>) -> Result<()> {
        let mut unit = self.begin_unchecked()?;
        if self.known.has_synced() {
            self.sync()?;
            self.prepare_to_commit(&mut unit)?;
        }
        run()?;
        unit.finish();
        self.committed();
        Ok(())
    }
}
