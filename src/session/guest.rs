//! What the session offers an application that holds SQLite's own handles, and so can do more than
//! run one statement after another.

use super::state::Phase;
use super::strategy::Reach;
use super::{Analysis, Kind, Session, ViewReads};
use crate::catalog::is_catalog_table;
use crate::error::{Error, Result};
use crate::sqlite::{Control, Hooks};
use crate::syntax::Class;

impl Session {
    pub fn hooks(&self) -> &Hooks {
        &self.hooks
    }

    pub fn is_firing(&self) -> bool {
        self.state.phase() == Phase::Firing
    }

    /// Whether it knows of no catalog, and has nothing under way or left to undo.
    #[inline]
    pub fn is_at_rest_without_rules(&self) -> bool {
        !self.file.has_catalog() && self.state.phase() == Phase::Idle && self.is_sound()
    }

    /// Whether no live query, of any connection, would hear of a write.
    #[inline]
    pub fn is_unheard(&self) -> bool {
        self.engine.capture().feed.is_unheard(self.sqlite(), self.file.is_shared())
    }

    /// The same, as far as is known with no look at the file.
    #[inline]
    pub fn seems_unheard(&self) -> bool {
        self.engine.capture().feed.seems_unheard()
    }

    /// Whether the file has no catalog, by a look at it.
    pub fn lacks_rules(&self) -> Result<bool> {
        let was_in_transaction = !self.sqlite().is_autocommit();
        // A transaction that has only read would not be waited for when it came to write.
        if was_in_transaction {
            self.sqlite().lock_for_writing()?;
        }
        self.reading(|| Ok(!self.file.has_catalog()))
    }

    /// Fails unless a statement may run in the midst of another, as one does that a function, a hook
    /// or a virtual table starts. Nothing could undo it apart from that other, so it must be
    /// something that no rule cares about. `within_write` says whether SQLite has a write under way.
    pub fn admit_nested(&self, analysis: &Analysis, within_write: bool) -> Result<()> {
        self.authorize_nested(&analysis.view_reads, analysis.sql(), within_write)?;
        let is_control = analysis.effects().control.is_some();
        if analysis.read_only && !is_control && !matches!(analysis.kind, Kind::Directive(_)) {
            return Ok(());
        }
        if self.is_firing() && !within_write {
            self.state.require_idle()?;
        }
        if !matches!(analysis.kind, Kind::Sqlite(Class::Data | Class::Schema)) {
            return Err(Error::refused("this statement cannot run while another is under way"));
        }
        self.hooks.resume();
        if self.footprint(analysis)?.reach == Reach::Elsewhere
            && analysis.effects().redefined.is_empty()
        {
            return Ok(());
        }
        self.with_current_rules(|| {
            self.footprint(analysis)?;
            let effects = analysis.effects();
            for table in effects.written.iter().chain(&effects.redefined) {
                self.require_unwatched(table, "while another statement is under way")?;
            }
            if effects.redefined.is_empty() {
                return Ok(());
            }
            // A virtual table makes and drops tables of its own while rules sleep, too.
            if !within_write && self.rules.are_concerned_by(&effects.redefined) {
                return Err(Error::refused(
                    "what rules use cannot be redefined while another statement is under way",
                ));
            }
            self.engine.change_catalog();
            self.file.stop_compiling_lazily(&self.rules);
            Ok(())
        })
    }

    /// Puts to the application's authorizer the sources of the views that such a statement reads.
    pub fn authorize_nested<'s>(
        &self,
        reads: &ViewReads,
        sql: impl Iterator<Item = &'s str>,
        within_write: bool,
    ) -> Result<()> {
        if !self.hooks.has_authorizer() {
            return Ok(());
        }
        match self.views_read(reads, sql)? {
            // A transaction of our own would end the write with it.
            Some(views) if within_write => {
                self.with_current_rules(|| self.authorize_suppliers(&views))
            }
            Some(views) => self.authorize_views(&views),
            None => Ok(()),
        }
    }

    /// Fails unless a blob of this table may be written in place. Its handle must be open already,
    /// so that no one can add a rule meanwhile.
    pub fn admit_blob_write(&self, table: &str) -> Result<()> {
        self.with_current_rules(|| self.require_unwatched(table, "through a blob handle"))
    }

    fn require_unwatched(&self, table: &str, how: &str) -> Result<()> {
        if is_catalog_table(table) || self.engine.capture().cares_about(table) {
            return Err(Error::refused(format!(
                "rules watch {table}, so it cannot be written {how}"
            )));
        }
        Ok(())
    }

    /// Runs `check` on the file's rules, under a write lock that the statement under way keeps.
    fn with_current_rules(&self, check: impl FnOnce() -> Result<()>) -> Result<()> {
        if self.state.phase() == Phase::Idle && !self.sqlite().holds_write_lock() {
            self.recover()?;
        }
        // A transition keeps the rules that it began with, even if a callback has redefined a function.
        if self.file.is_current() || self.state.phase() != Phase::Idle {
            return self.install_all().and_then(|()| check());
        }
        self.sqlite().lock_for_writing()?;
        let outcome = self.sync().and_then(|()| self.install_all()).and_then(|()| check());
        // SQLite will commit by itself, and not tell us.
        if self.sqlite().is_autocommit() {
            self.file.end_transaction();
        }
        outcome
    }
}

impl Analysis {
    /// Whether it opens or releases a savepoint that SQLite uses within a changeset.
    pub fn brackets_a_change(&self) -> bool {
        matches!(
            &self.effects().control,
            Some(Control::Savepoint(name) | Control::Release(name))
                if name == "replace_op" || name == "update_op"
        )
    }

    /// Whether it is a write for which the session would do nothing in a file with no rules.
    pub fn is_plain_write(&self) -> bool {
        matches!(self.kind, Kind::Sqlite(Class::Data)) && !self.read_only && !self.clears_table
    }
}
