//! Runs a statement whose parameters are bound, each kind in its own way.

use super::txn::Intent;
use super::{Analysis, Kind, Session};
use crate::callback::contain;
use crate::cycle::stamp_appended;
use crate::error::Result;
use crate::sqlite::{Pragma, Prepared};
use crate::syntax::Class;
use crate::value::Row;

/// Something that steps a prepared statement, which the session does not own.
pub trait Step {
    fn is_read_only(&self) -> bool;

    /// Runs it from the start to the end, and leaves it reset, with its parameters still bound. Its
    /// rows go to `rows`: a savepoint cannot be released while it has any to give.
    fn run(&mut self, rows: Option<&mut Vec<Row>>) -> Result<()>;
}

impl Session {
    /// Runs a statement and the rules that it wakes, and gives the number of rows that the statement
    /// itself changed. `parts` are those that [`Self::analyse`] gave.
    #[inline]
    pub fn run(
        &self,
        analysis: &Analysis,
        parts: &mut [impl Step],
        rows: Option<&mut Vec<Row>>,
    ) -> Result<u64> {
        self.forget_interrupt();
        if analysis.effects().trigger_reads_changes {
            self.sqlite().caller_wrote();
        }
        let commands = &mut parts[analysis.first_command()..];
        let outcome = contain(|| self.dispatch(analysis, commands, rows)).map_err(|error| {
            // A refusal by the commit hook says nothing of its cause.
            let error = if self.engine.capture().has_unjudged() {
                self.recover().err().unwrap_or(error)
            } else {
                error
            };
            error.within(&analysis.text, 0)
        });
        if self.live.get().is_some() && !analysis.streams() {
            self.refresh_live_if_behind();
        }
        outcome
    }

    #[inline]
    fn dispatch(
        &self,
        analysis: &Analysis,
        commands: &mut [impl Step],
        mut rows: Option<&mut Vec<Row>>,
    ) -> Result<u64> {
        let sqlite = self.sqlite();
        match &analysis.kind {
            Kind::Sqlite(Class::Data) if !analysis.read_only => self.write(analysis, || {
                match self.whole_table_delete(analysis) {
                    Some(mut delete) => delete.run(rows.as_deref_mut())?,
                    None => commands[0].run(rows.as_deref_mut())?,
                }
                Ok(sqlite.changes())
            }),
            Kind::Commands { .. } if !analysis.read_only => self.write(analysis, || {
                let mut changes = 0;
                for command in commands.iter_mut() {
                    stamp_appended(&self.engine.cx)?;
                    command.run(rows.as_deref_mut())?;
                    self.engine.capture().end_statement()?;
                    if !command.is_read_only() {
                        sqlite.caller_wrote();
                        changes += sqlite.changes();
                    }
                }
                Ok(changes)
            }),
            Kind::Commands { .. } | Kind::Empty | Kind::Sqlite(Class::Data | Class::Explain) => {
                self.prepare_query(analysis)?;
                commands.iter_mut().try_for_each(|command| command.run(rows.as_deref_mut()))?;
                Ok(0)
            }
            Kind::Sqlite(class) => {
                self.run_other(*class, analysis, &mut || commands[0].run(rows.as_deref_mut()))?;
                Ok(0)
            }
            Kind::Request { request, .. } => {
                let mut values = Vec::new();
                commands[0].run(Some(&mut values))?;
                self.run_request(request, &values, rows)
            }
            Kind::Directive(directive) => {
                let own = self.run_directive(directive, &analysis.text)?;
                if let Some(rows) = rows {
                    *rows = own;
                }
                Ok(0)
            }
        }
    }

    /// A copy of a statement that empties an unwatched table. SQLite frees a table's pages whole
    /// only in a statement that was prepared with no hook.
    #[inline]
    fn whole_table_delete(&self, analysis: &Analysis) -> Option<Prepared> {
        let is_unwatched = |effects: &crate::sqlite::Effects| {
            !effects.written.iter().any(|table| self.engine.capture().cares_about(table))
        };
        if !analysis.clears_table
            || !self.hooks.allows_substitutes()
            || self.engine.capture().feed.is_recording()
            || !is_unwatched(&analysis.effects())
        {
            return None;
        }
        let (prepared, effects) = self
            .hooks
            .prepare_unhooked(|| Prepared::new(self.sqlite().connection(), &analysis.text));
        if is_unwatched(&effects) { prepared.ok() } else { None }
    }

    /// Runs one of SQLite's statements that is not about rows.
    fn run_other(
        &self,
        class: Class,
        analysis: &Analysis,
        run: &mut dyn FnMut() -> Result<()>,
    ) -> Result<()> {
        if let Some(control) = &analysis.effects().control {
            return self.control(control, run);
        }
        match class {
            Class::Schema => {
                if analysis.effects().filled.is_some() {
                    self.prepare_query(analysis)?;
                }
                self.change_schema(analysis, run)?;
                self.rules.note_filling(&analysis.effects(), &analysis.text, None);
                return Ok(());
            }
            Class::Pragma | Class::Other if analysis.read_only => {}
            _ => self.state.require_idle()?,
        }
        // It may renumber the rows that other programs' changes are logged under.
        if class == Class::Vacuum
            && self.sqlite().is_autocommit()
            && self
                .reading(|| Ok(self.file.has_logged_changes() && !self.sqlite().is_read_only()?))
                .unwrap_or(false)
        {
            self.begin(Intent::Lock)?.commit()?;
        }
        let mut result = run();
        // SQLite may report a statement as interrupted after it has done its work.
        if class == Class::Vacuum {
            let last_write = self.sqlite().last_write();
            result = result.and(self.file.note_vacuum());
            self.sqlite().restore_last_write(last_write);
        }
        // A pragma can switch foreign keys on, and with them what statements write.
        self.engine.change_plans();
        self.engine.schema.forget_views();
        match (class, analysis.effects().pragma) {
            (Class::Pragma, Some(Pragma::JournalMode)) => {
                result = result.and(self.file.read_journal_mode());
            }
            // `vacuum` renumbers rowids unseen.
            (Class::Pragma, Some(Pragma::ChangesMeaning)) | (Class::Vacuum, _) => {
                // Asked now, it is remembered once the pragma is off again.
                self.sqlite().has_had_writable_schema();
                self.forget_rules()
            }
            (Class::Attach, _) => {
                self.file.note_attached();
                self.forget_rules();
            }
            _ => {}
        }
        result
    }
}
