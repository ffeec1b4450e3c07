//! Catches up with other programs, before any write of ours.
//!
//! What they have logged runs as one transition, and what they have only marked has the tables that
//! are maintained from it compared afresh. Their writes are committed, so no rule can refuse them.
//! A rule that fails is reported and left out, and the transition is run again without it.

use std::rc::Rc;
use std::sync::Arc;

use super::Session;
use super::file::Arrears;
use super::txn::Intent;
use crate::catalog::{ChangeLog, Table};
use crate::cycle::{Allowed, stamp_appended};
use crate::error::{Error, Result};
use crate::network::RuleNode;
use crate::report::Notice;
use crate::timekeeper::Deadlines;
use crate::transition::Followed;

/// Keeps some rules out of the network's steps for as long as it lives.
struct Excused(Vec<Rc<RuleNode>>);

impl Excused {
    fn new(nodes: Vec<Rc<RuleNode>>) -> Self {
        for node in &nodes {
            node.shadowed.set(true);
        }
        Self(nodes)
    }
}

impl Drop for Excused {
    fn drop(&mut self) {
        for node in &self.0 {
            node.shadowed.set(false);
        }
    }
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
        while let Some(failure) = self.failure_of(self.attempt(arrears, &excused))? {
            self.sync()?;
            self.compile_all()?;
            match failure.rule().filter(|rule| !excused.iter().any(|other| other == rule)) {
                Some(rule) => excused.push(rule.to_owned()),
                None if arrears.logged.is_empty() => gave_up = true,
                None => arrears.stop_following(&self.engine.schema),
            }
            self.state.notify(Notice::CatchUpFailure(Arc::new(failure)));
            if gave_up {
                break;
            }
        }
        if has_log {
            ChangeLog(self.sqlite()).clear()?;
        }
        let failed =
            self.rules.maintained_by(|rule| gave_up || excused.iter().any(|other| other == rule));
        self.file.note_arrears_made_up(&failed, &self.rules.unmaintained())
    }

    fn report_what_is_missed(&self, arrears: &mut Arrears) -> Result<()> {
        let mut errors = self.rules.deaf_to(&arrears.logged);
        if !arrears.is_sealed {
            for table in self.rules.unlogged_tables()? {
                errors.push(Error::refused(format!(
                    "rules may have missed changes to {table}, as another program rebuilt it or dropped its triggers"
                )));
            }
        }
        for error in errors {
            self.state.notify(Notice::CatchUpFailure(Arc::new(error)));
        }
        // A rule that is broken here may have shelves, and work on another connection.
        for table in &arrears.logged {
            if self.engine.capture().watched_table(table).is_none() {
                arrears.marked.push(self.engine.schema.id(table));
            }
        }
        Ok(())
    }

    fn attempt(&self, arrears: &mut Arrears, excused: &[String]) -> Result<()> {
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
        engine.drop_caches();
        txn.open_transition()?;
        let _excused =
            Excused::new(excused.iter().flat_map(|rule| self.rules.active(rule)).collect());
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
                self.state.notify(Notice::CatchUpFailure(Arc::new(Error::refused(message))));
            }
        }
        Ok(followed)
    }
}
