//! Runs a statement with its rules, records what happens, and rolls it all back.

use super::txn::Intent;
use super::{Analysis, Kind, Session};
use crate::catalog::TableKind;
use crate::cycle::Recording;
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::plan::Source;
use crate::syntax::Class;
use crate::syntax::ast::Statement;

/// Switches recording off, however the run ends.
struct Recorder<'a>(&'a Engine);

impl Drop for Recorder<'_> {
    fn drop(&mut self) {
        self.0.cycle.recording.take();
        self.0.change_plans();
    }
}

impl Analysis {
    /// Fails unless a rollback would undo the statement.
    pub fn require_undoable(&self) -> Result<()> {
        let would_last = match &self.kind {
            Kind::Sqlite(class) => {
                matches!(
                    class,
                    Class::Control | Class::Vacuum | Class::Attach | Class::Pragma | Class::Other
                )
            }
            Kind::Directive(statement) => matches!(
                **statement,
                Statement::SetDepthLimit(_)
                    | Statement::SetRowLimit(_)
                    | Statement::SetByteLimit(_)
                    | Statement::SetAttached(_)
            ),
            Kind::Commands { .. } | Kind::Request { .. } | Kind::Empty => false,
        };
        if would_last {
            Err(Error::refused("a dry run cannot roll this statement back"))
        } else {
            Ok(())
        }
    }
}

impl Session {
    /// Gives what `run` set off, and whether it and a commit after it would succeed.
    pub fn dry_run(&self, run: impl FnOnce() -> Result<()>) -> Result<(Recording, Result<()>)> {
        let engine = &*self.engine;
        self.forget_interrupt();
        let mut txn = self.begin(Intent::Write)?;
        txn.open_transition()?;
        // Every table is watched meanwhile, so that all events show.
        let mut watched = Vec::new();
        for name in engine.schema.table_names()? {
            if let Ok(Some(table)) = engine.schema.main_table(&name)
                && table.kind == TableKind::Ordinary
            {
                watched.push(engine.cycle.immediate.network.relation(&Source::Table(table)));
            }
        }
        let warnings = self.rules.warnings().len();
        let _recorder = Recorder(engine);
        let _whole_rows = engine.capture().keep_whole_rows();
        engine.change_plans();
        engine.cycle.recording.replace(Some(Recording::default()));
        let verdict = run().and_then(|()| {
            self.sync()?;
            txn.prepare_to_commit()?;
            engine.sqlite.check_foreign_keys()
        });
        drop(txn);
        self.rules.take_warnings(warnings);
        Ok((engine.cycle.recording.take().unwrap_or_default(), verdict))
    }
}
