//! Catches up with other programs, before any write of ours.
//!
//! What they have logged runs as one transition, and what they have only marked has the tables that
//! are maintained from it compared afresh. Their writes are committed, so no rule can refuse them.
//! What a rule cannot do of this [waits](super::waiting).

use super::Session;
use super::file::ExternalChanges;
use super::txn::Intent;
use super::waiting::{Failure, HeldBack};
use crate::catalog::{Occasion, Selection, TableId};
use crate::cycle::{Allowed, Postponed, stamp_appended};
use crate::error::{Error, Result};
use crate::external::ChangeLog;
use crate::external::Followed;
use crate::plan::Rule;
use crate::timekeeper::Deadlines;
use crate::transition::Change;

/// Each part of a long log costs a reading of the rest, so a lower byte limit makes none smaller than this does.
const SMALLEST_PART: usize = 64 << 20;

impl Session {
    /// Under the write lock. If the transaction is rolled back, all this is found to do again.
    #[cold]
    pub(super) fn catch_up(&self) -> Result<()> {
        if self.file.lacks_journal() {
            return Ok(());
        }
        self.engine.change_catalog();
        let last_write = self.sqlite().last_write();
        let apply_external_changes = || {
            let mut txn = self.begin(Intent::Unlocked)?;
            txn.make_undoable()?;
            self.engine.change_catalog();
            self.migrate()?;
            self.follow_renames()?;
            self.file
                .take_external_changes()
                .map_or(Ok(()), |mut external| self.apply_external_changes(&mut external))?;
            txn.commit()
        };
        let result = apply_external_changes();
        self.sqlite().restore_last_write(last_write);
        result.inspect_err(|_| self.forget_rules())
    }

    /// Brings a catalog of an earlier format up to date.
    fn migrate(&self) -> Result<()> {
        if self.file.is_outdated() {
            self.engine.store().migrate()?;
            self.install_all()?;
            self.rules.redeclare_view_tables()?;
            self.forget_rules();
            self.sync()?;
        }
        Ok(())
    }

    fn follow_renames(&self) -> Result<()> {
        if self.file.may_have_renames() && self.rules.follow_moved_columns()? {
            self.forget_rules();
            self.sync()?;
        }
        Ok(())
    }

    fn apply_external_changes(&self, external: &mut ExternalChanges) -> Result<()> {
        self.file.prepare_to_catch_up(external)?;
        self.install_all()?;
        if !external.is_sealed {
            self.rules.adopt_schema()?;
            self.rules.prime_rules_of(&self.engine.capture().watched_tables());
            self.report_what_is_unguarded()?;
        }
        // A rule that is broken here may have persisted state, and work on another connection.
        for table in &external.logged {
            if self.engine.capture().watched_table(table).is_none() {
                external.marked.push(self.engine.schema.id(table));
            }
        }
        // A rule hears new changes after those that another connection has left for it.
        let mut held = HeldBack::default();
        if self.engine.retry_at.get().is_some() {
            held.postponed = Postponed::Roots(self.waiting().untried_rules()?);
        }
        let attempt = |held: &HeldBack| self.catch_up_once(external, held);
        let held = self.persevere(Occasion::OtherProgram, held, attempt)?;
        if !held.aside.is_empty() {
            self.distrust_state()?;
        }
        if !external.logged.is_empty() {
            ChangeLog(self.sqlite()).clear()?;
        }
        self.file.note_caught_up()?;
        self.retry(Selection::Untried)?.into_iter().for_each(|failure| self.report(failure));
        self.file.note_caught_up()
    }

    fn report_what_is_unguarded(&self) -> Result<()> {
        let tables = self.rules.unguarded_tables(self.file.guard())?.into_iter().map(|table| {
            Error::refused(format!(
                "rules may have missed changes to {table}, as another program rebuilt it or dropped its triggers"
            ))
        });
        for error in self.rules.obstacles().into_iter().chain(tables) {
            self.report(Failure { error, occasion: Occasion::OtherProgram });
        }
        Ok(())
    }

    /// The net changes in the log. Those that concern a rule which is out of the network are kept for
    /// it, and so is an event whose time is none, until that is mended.
    fn read_log(&self, external: &mut ExternalChanges, held: &HeldBack) -> Result<Vec<Change>> {
        let engine = &*self.engine;
        let absent = [held.aside.clone(), self.rules.suspended_names()].concat();
        self.leave_refreshes(&absent, Occasion::OtherProgram)?;
        let mut missed = Vec::new();
        for rule in absent.iter().filter(|rule| !self.rules.maintains(rule)) {
            let tables: Vec<_> =
                self.rules.tables_of(rule)?.iter().map(|name| engine.schema.id(name)).collect();
            missed.push((rule, tables));
        }
        let mut tables = Vec::new();
        for name in &external.logged {
            let is_missed =
                missed.iter().any(|(_, tables)| tables.contains(&engine.schema.id(name)));
            let table = match is_missed {
                true => engine.schema.watchable_table(name)?,
                false => engine.capture().watched_table(name),
            };
            // What such a rule reads is not known.
            for table in table.iter().filter(|_| is_missed) {
                (0..table.columns.len())
                    .for_each(|column| engine.schema.usage(table).mark_read(column));
            }
            tables.extend(table);
        }
        if tables.is_empty() {
            return Ok(Vec::new());
        }
        // Once every rule is set aside, what they have missed can be kept for them a part at a time.
        let limit = self.sqlite().byte_limit.get();
        let most_bytes = if held.is_all { limit.max(SMALLEST_PART) / 4 } else { limit };
        let check = |is_part: bool| match is_part && !held.is_all {
            true => Err(engine.cx.too_many_bytes("the changes of other programs")),
            false => engine.cx.check_interrupt(),
        };
        let mut changes = loop {
            let Followed { changes, doubtful, part } =
                Followed::read(&engine.schema, &tables, !external.is_sealed, most_bytes, check)?;
            external.marked.extend(doubtful.iter().map(|table| table.id));
            for (rule, tables) in &missed {
                self.save_changes(rule, changes.iter().filter(|it| tables.contains(&it.table.id)))?;
            }
            match part {
                Some(entries) => ChangeLog(self.sqlite()).remove(&entries)?,
                None => break changes,
            }
        };
        for untimely in changes.extract_if(.., |change| change.check_time().is_err()) {
            // What follows from the table must take the row in all the same.
            external.marked.push(untimely.table.id);
            let hears = |rule: &Rule| {
                rule.maintains().is_none() && rule.watched().contains(&&untimely.table)
            };
            for rule in self.rules.active_names(hears) {
                self.save_changes(&rule, [&untimely].into_iter())?;
            }
        }
        changes.retain(|change| {
            !held.is_all && engine.capture().watched_table(&change.table.name).is_some()
        });
        Ok(changes)
    }

    fn catch_up_once(&self, external: &mut ExternalChanges, held: &HeldBack) -> Result<()> {
        let engine = &*self.engine;
        let mut txn = self.begin(Intent::Unlocked)?;
        txn.make_undoable()?;
        let changes = self.read_log(external, held)?;
        if held.is_all || !(external.is_sealed || external.intact.has("ariel_cache")) {
            engine.cx.state_store.discard_all()?;
        }
        let is_renumbered = |table: TableId| {
            let table =
                external.intact.is_vacuumed.then(|| engine.capture().watched_table(table.name()));
            table.is_some_and(|table| table.is_none_or(|table| external.has_renumbered(&table)))
        };
        engine.cx.state_store.discard(|table| external.is_stale(table) || is_renumbered(table))?;
        let logged: Vec<_> = external.logged.iter().map(|name| engine.schema.id(name)).collect();
        let stale = self.rules.maintainers(|node| {
            node.plan.maintains().is_some_and(|maintain| logged.contains(&maintain.table.id))
                || external.casts_doubt_on(&node.plan)
        });
        if stale.is_empty() && changes.is_empty() {
            return txn.commit();
        }
        // The caller's own changes must not be judged as leniently, so they wait for its commit.
        let has_own_changes = engine.capture().log.borrow().has_unread();
        let now = engine.cx.clock.now();
        // With a deadline between then and now, the changes may have come before it.
        if self.time.is_running()
            && self.time.next_work(Deadlines::All)?.is_none_or(|next| next >= now)
        {
            self.time.move_clock(now);
            self.state.deferred_clock.set(Some(now));
        }
        // A read since those changes may have filled caches with the rows as they are now.
        for network in engine.cycle.networks() {
            network.drop_caches_of(|table| external.is_stale(table) || logged.contains(&table));
        }
        txn.open_transition()?;
        let _lenient = engine.cycle.report_aborts();
        let violated = self.sqlite().has_foreign_key_violations();
        let rows = engine.capture().tally().all;
        for change in changes {
            engine.capture().record_followed(change)?;
        }
        let reading = engine.cx.clock.get();
        engine.cx.clock.set(now);
        let stamped = stamp_appended(&engine.cx);
        engine.cx.clock.set(reading);
        stamped?;
        for node in stale {
            node.activate(&engine.cycle.immediate.network);
        }
        self.run_rules(rows, Allowed::All)?;
        if !has_own_changes {
            self.run_deferred_rules(Allowed::All)?;
        }
        if !violated {
            self.sqlite().check_foreign_keys()?;
        }
        txn.commit()
    }
}
