//! Catches up with other programs, before any write of ours.
//!
//! What they have logged runs as one transition, and what they have only marked has the tables that
//! are maintained from it compared afresh. Their writes are committed, so no rule can refuse them.
//! A rule that fails is reported and left out, and the transition is run again without it.

use std::sync::Arc;

use super::Session;
use super::file::Arrears;
use super::txn::Intent;
use crate::catalog::{ChangeLog, Table};
use crate::cycle::{Allowed, stamp_appended};
use crate::error::{Error, ErrorKind, Result};
use crate::report::Notice;
use crate::timekeeper::Deadlines;
use crate::transition::{Change, Followed};

/// An attempt that was undone.
struct Failure {
    error: Error,
    /// The rules that fired in it, maintain rules last.
    fired: Vec<String>,
}

impl Session {
    /// Under the write lock. If the transaction is rolled back, all this is found to do again.
    #[cold]
    pub(super) fn make_up_arrears(&self) -> Result<()> {
        if self.file.lacks_journal() {
            return Ok(());
        }
        let Some(mut arrears) = self.file.take_arrears() else { return Ok(()) };
        self.engine.change_catalog();
        let last_write = self.sqlite().last_write();
        let result = self.make_up(&mut arrears);
        self.sqlite().restore_last_write(last_write);
        result.inspect_err(|_| self.forget_rules())
    }

    fn make_up(&self, arrears: &mut Arrears) -> Result<()> {
        let has_log = !arrears.logged.is_empty();
        self.file.prepare_for_arrears(arrears)?;
        self.compile_all()?;
        self.report_what_is_missed(arrears)?;
        let mut excused = Vec::<String>::new();
        let mut gave_up = false;
        while !gave_up
            && let Some(Failure { error, fired }) = self.attempt_without(arrears, &excused)?
        {
            let is_vague = error.rule().is_none() || matches!(error.kind(), ErrorKind::Limit(_));
            if is_vague && let Some(rule) = self.find_culprit(arrears, &excused, fired)? {
                self.report_failure(error.blamed_on(&rule));
                excused.push(rule);
                break;
            }
            match error.rule().filter(|rule| !excused.iter().any(|other| other == rule)) {
                Some(rule) => excused.push(rule.to_owned()),
                None if arrears.logged.is_empty() => gave_up = true,
                None => arrears.stop_following(&self.engine.schema),
            }
            self.report_failure(error);
        }
        if !excused.is_empty() {
            // What only those rules watch may have changed unheard.
            self.engine.store().renew_versions(true)?;
        }
        if has_log {
            ChangeLog(self.sqlite()).clear()?;
        }
        let failed =
            self.rules.maintained_by(|rule| gave_up || excused.iter().any(|other| other == rule));
        self.file.note_arrears_made_up(&failed, &self.rules.unmaintained())
    }

    fn report_failure(&self, error: Error) {
        self.state.notify(Notice::CatchUpFailure(Arc::new(error)));
    }

    /// A limit or a foreign key fails whichever rule is firing, or none. So each of the `suspects` is
    /// left out in turn, until an attempt succeeds.
    fn find_culprit(
        &self,
        arrears: &mut Arrears,
        excused: &[String],
        suspects: Vec<String>,
    ) -> Result<Option<String>> {
        for suspect in suspects {
            let without = [excused, std::slice::from_ref(&suspect)].concat();
            if self.attempt_without(arrears, &without)?.is_none() {
                return Ok(Some(suspect));
            }
        }
        Ok(None)
    }

    /// The rules leave the network whole, as their conditions may be what fails.
    fn attempt_without(
        &self,
        arrears: &mut Arrears,
        excused: &[String],
    ) -> Result<Option<Failure>> {
        let firings = self.rules.firings();
        let aside = self.rules.set_aside(excused);
        if !aside.is_empty() {
            self.engine.cx.shelves.discard_unclaimed(|_| true)?;
        }
        let error = self.failure_of(self.attempt(arrears))?;
        self.sync()?;
        self.compile_all()?;
        self.rules.bring_back(aside)?;
        Ok(error.map(|error| Failure { error, fired: self.rules.fired_since(&firings) }))
    }

    fn report_what_is_missed(&self, arrears: &mut Arrears) -> Result<()> {
        let mut errors = self.rules.deaf_to(&arrears.logged, !arrears.is_sealed);
        if !arrears.is_sealed {
            for table in self.rules.unlogged_tables()? {
                errors.push(Error::refused(format!(
                    "rules may have missed changes to {table}, as another program rebuilt it or dropped its triggers"
                )));
            }
        }
        for error in errors {
            self.report_failure(error);
        }
        // A rule that is broken here may have shelves, and work on another connection.
        for table in &arrears.logged {
            if self.engine.capture().watched_table(table).is_none() {
                arrears.marked.push(self.engine.schema.id(table));
            }
        }
        Ok(())
    }

    fn attempt(&self, arrears: &mut Arrears) -> Result<()> {
        let engine = &*self.engine;
        let followed = self.read_followed(arrears)?;
        if !arrears.is_sealed {
            engine.cx.shelves.discard_all()?;
        }
        engine.cx.shelves.discard(|table| arrears.is_stale(engine.schema.id(table)))?;
        let is_written =
            |table: &Table| arrears.logged.iter().any(|name| engine.schema.id(name) == table.id);
        let stale = self.rules.maintainers(|node| {
            let own = node.plan.maintains().map(|maintain| &maintain.table);
            own.is_some_and(|own| arrears.is_stale(own.id) || is_written(own))
                || node.plan.watched().iter().any(|table| arrears.is_stale(table.id))
        });
        if stale.is_empty() && followed.changes.is_empty() {
            return Ok(());
        }
        // The caller's own changes must not be judged as leniently, so they wait for its commit.
        let has_own_changes = engine.capture().log.borrow().has_unread();
        let mut txn = self.begin(Intent::Unlocked)?;
        let now = engine.cx.clock.now();
        // With a deadline between then and now, the changes may have come before it.
        if self.time.is_running()
            && self.time.next_work(Deadlines::All)?.is_none_or(|next| next >= now)
        {
            self.time.move_clock(now);
            self.state.deferred_clock.set(Some(now));
        }
        // A read since those changes may have filled caches with the rows as they are now.
        let logged: Vec<_> = arrears.logged.iter().map(|name| engine.schema.id(name)).collect();
        for network in engine.cycle.networks() {
            network.drop_caches_of(|table| arrears.is_stale(table) || logged.contains(&table));
        }
        txn.open_transition()?;
        let _lenient = engine.cycle.report_aborts();
        let violated = self.sqlite().has_foreign_key_violations();
        let rows = engine.capture().tally().all;
        for change in followed.changes {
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

    /// The net changes of the watched tables whose log can be followed. The others become stale.
    fn read_followed(&self, arrears: &mut Arrears) -> Result<Followed> {
        let schema = &self.engine.schema;
        let mut tables = Vec::new();
        for name in &arrears.logged {
            tables.extend(self.engine.capture().watched_table(name));
        }
        if tables.is_empty() {
            return Ok(Followed::default());
        }
        let mut followed = Followed::read(schema, &tables, || self.engine.cx.check_interrupt())?;
        for table in &followed.doubtful {
            arrears.marked.push(table.id);
            // A rebuild or a vacuum may have renumbered its rows.
            if !arrears.is_sealed {
                followed.changes.retain(|change| change.table != *table);
                arrears.logged.retain(|name| schema.id(name) != table.id);
                let message = format!(
                    "rules missed another program's changes to {}, as it was then altered, rebuilt or vacuumed",
                    table.name
                );
                self.report_failure(Error::refused(message));
            }
        }
        followed.changes.retain(|change| {
            let Some(error) = bad_time(change) else { return true };
            // What follows from the table must take the row in all the same.
            arrears.marked.push(change.table.id);
            if !arrears.has_reported_bad_time {
                arrears.has_reported_bad_time = true;
                self.report_failure(error);
            }
            false
        });
        Ok(followed)
    }
}

/// Why no rule can hear a change to an event, if it sets a time that is none.
fn bad_time(Change { table, old, new, .. }: &Change) -> Option<Error> {
    let column = &table.columns[table.event.as_ref()?.column];
    let time = new.as_ref()?.get(column.position);
    let is_set = match old {
        Some(old) => old.field(column.position) != new.as_ref()?.field(column.position),
        // It is about to be stamped.
        None => !time.is_null(),
    };
    if !is_set {
        return None;
    }
    let error = crate::time::parse(time).err()?;
    Some(Error::value(format!("{}.{}: {error}", table.name, column.name)))
}
