//! SQLite's `create`, `drop` and `alter`.

use super::strategy::Reach;
use super::txn::Intent;
use super::{Analysis, Session};
use crate::error::{Error, Result};
use crate::rules::{Fate, SchemaChange, Setting};
use crate::syntax::{has_word, renamed_column, renamed_to};
use crate::transition::Writer;

impl Session {
    pub(super) fn change_schema(
        &self,
        analysis: &Analysis,
        run: &mut dyn FnMut() -> Result<()>,
    ) -> Result<()> {
        self.state.require_idle()?;
        self.recover()?;
        self.file.stop_compiling_lazily(&self.rules);
        // A rollback has left the tables' shapes to be read again.
        if self.rules.filling_count() > 0 && self.file.has_synced() && !self.file.is_current() {
            self.begin(Intent::Glance)?.commit()?;
        }
        self.rules.trace_copies()?;
        let run = &mut || run().map(|()| self.note_fate(analysis));
        if self.footprint(analysis)?.reach == Reach::Elsewhere
            && !self.rules.are_concerned_by(&analysis.effects().redefined)
        {
            self.engine.change_catalog();
            // SQLite may not have seen the table yet: `drop … if exists` then shows no effects.
            if let Some(result) = self.hooks.outside_main(&mut *run) {
                return result;
            }
        }
        if self.sqlite().is_read_only()? {
            // SQLite refuses it, unless there is nothing to do.
            return run();
        }
        if self.footprint(analysis)?.edits_catalog {
            let txn = self.begin(Intent::Mend)?;
            self.file.note_catalog_edit();
            run()?;
            return txn.commit();
        }
        let mut txn = self.begin(Intent::Write)?;
        txn.open_transition()?;
        self.footprint(analysis)?;
        let effects = analysis.effects();
        let capture = self.engine.capture();
        let rows = capture.tally().all;
        if let Some(view) = effects.altered.as_ref().filter(|table| self.rules.is_view(table))
            && renamed_to(&analysis.text).is_some()
        {
            let message = "it is a materialized view: use \"alter materialized view … rename to\"";
            return Err(Error::refused(message).in_rule(view));
        }
        let mut column_rename = None;
        if let Some(table) = &effects.altered
            && let Some([old, new]) = renamed_column(&analysis.text)
        {
            column_rename = Some(self.rules.plan_column_rename(table, old, new)?);
        }
        if let Some(table) = &effects.altered
            && has_word(&analysis.text, &["drop"])
        {
            self.engine.change_catalog();
            self.rules.free_columns(table)?;
        }
        if let Some(table) = effects.dropped.as_ref().filter(|_| !txn.owns_transaction()) {
            self.rules.note_dropping(table)?;
        }
        let writer = capture.write_as(effects.dropped.clone().map_or(Writer::Anyone, Writer::Drop));
        run()?;
        drop(writer);
        capture.end_statement()?;
        self.engine.change_catalog();
        let new_name = effects.altered.as_ref().and_then(|_| renamed_to(&analysis.text));
        let setting = if txn.owns_transaction() { Setting::Alone } else { Setting::InTransaction };
        self.rules.follow_schema(&SchemaChange {
            effects: &effects,
            new_name,
            column_rename,
            setting,
            is_restoring: self.file.is_catalog_edited(),
        })?;
        self.finish_edit(rows)?;
        effects.created_trigger.iter().try_for_each(|name| self.rules.warn_of_namesakes(name))?;
        txn.commit()
    }

    fn note_fate(&self, analysis: &Analysis) {
        let effects = analysis.effects();
        let Some(table) = &effects.subject else { return };
        let text = &analysis.text;
        match renamed_to(text) {
            Some(name) => self.rules.note_fate(table, Fate::Renamed(&name)),
            None if !has_word(text, &["alter"]) => self.rules.note_fate(table, Fate::Dropped),
            None if has_word(text, &["rename", "drop"]) => {
                self.rules.note_fate(table, Fate::Altered)
            }
            None => {}
        }
    }

    /// Wakes the rules that sleep only because more rows may be copied back into their tables.
    #[inline]
    pub(super) fn wake_rules(&self) -> Result<()> {
        if !self.rules.may_await_rows() {
            return Ok(());
        }
        let mut txn = self.begin(Intent::Lock)?;
        txn.open_transition()?;
        let rows = self.engine.capture().tally().all;
        if self.rules.stop_awaiting_rows()? && self.rules.wake()? {
            self.finish_edit(rows)?;
        }
        txn.commit()
    }
}
