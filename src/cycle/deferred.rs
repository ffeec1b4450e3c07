//! Deferred rules: the transaction's log is their transition.

use std::rc::Rc;
use std::sync::Arc;

use super::{Allowed, Cycle, Host, stamp};
use crate::catalog::Table;
use crate::error::{Error, Result};
use crate::network::Step;
use crate::transition::{Change, Logged, Side};

/// A table as it was logged, and as it has been read from the schema since.
struct Successor {
    was: Arc<Table>,
    now: Option<Arc<Table>>,
}

impl Cycle {
    /// Whether deferred rules may have something to do.
    pub fn has_deferred_work(&self) -> bool {
        let network = &self.deferred.network;
        self.cx.capture.log.borrow().has_unread()
            || (network.has_alarms() && network.clock(Side::Before) != self.cx.clock.get())
    }

    /// Runs the deferred rules. What each writes is a new transition for the immediate ones.
    pub fn run_deferred(&self, host: &dyn Host, allowed: Allowed) -> Result<()> {
        self.runaway.begin(&self.cx, self.read_log(host)?);
        self.allowed.set(allowed);
        self.step_deferred(Step::default())?;
        while let Some(choice) = self.choose(&self.deferred)? {
            let rule = &choice.rule;
            let Some(cause) = self.fire(host, &choice)? else { continue };
            stamp::check_and_stamp(&self.cx).map_err(|error| error.in_rule(&rule.plan.name))?;
            self.read_log(host)?;
            self.step_deferred(Step { cause, fired: Some(rule), muted: false })?;
            self.run_to_quiescence(host, cause)?;
            // A `halt` ends with its transition.
            self.allowed.set(allowed);
            self.read_log(host)?;
            self.step_deferred(Step { cause: self.runaway.latest(), ..Step::default() })?;
        }
        self.discard_outgrown()?;
        self.end_deferred();
        Ok(())
    }

    /// A rule that came late may read a value which the log's earlier rows lack. Its shadow never
    /// hears of those rows, but its own nodes have, so nothing that they keep can be trusted.
    fn discard_outgrown(&self) -> Result<()> {
        if self.has_read_outgrown.take() {
            self.deferred.network.drop_caches();
            self.cx.state_store.discard(|_| true)?;
        }
        Ok(())
    }

    fn step_deferred(&self, step: Step<'_>) -> Result<()> {
        let mut shadows = self.shadows.borrow_mut();
        let fired_in = step.fired.and_then(|fired| shadows.home_of(fired));
        if let Some(home) = &fired_in {
            shadows.stir(home);
        }
        let unfired = Step { fired: None, ..step };
        self.deferred.step(if fired_in.is_none() { step } else { unfired })?;
        for home in shadows.take_stirred() {
            let is_home = fired_in.as_ref().is_some_and(|fired_in| Rc::ptr_eq(fired_in, &home));
            self.deferred.step_in(&home.network, if is_home { step } else { unfired })?;
            if home.network.has_queued_rows() {
                self.deferred.shadow_queues.borrow_mut().push_back(home);
            }
        }
        Ok(())
    }

    pub(super) fn end_deferred(&self) {
        self.has_read_outgrown.set(false);
        self.deferred.end_transition();
        for home in self.shadows.take().networks() {
            home.network.end_transition();
        }
    }

    /// Hands the unread part of the log to the deferred networks, and counts its entries.
    pub(super) fn read_log(&self, host: &dyn Host) -> Result<u64> {
        let shared = &self.deferred.network;
        let mut shadows = self.shadows.borrow_mut();
        let mut latest = None::<Successor>;
        let mut count = 0;
        loop {
            let entry = self.cx.capture.log.borrow_mut().read_next();
            match entry {
                None => return Ok(count),
                Some(Logged::Activated { rule, tests_all }) => {
                    for node in
                        host.active_nodes(&rule).into_iter().filter(|node| node.plan.deferred)
                    {
                        shadows.activate(node, shared, tests_all);
                    }
                }
                Some(Logged::Change(change)) => {
                    if latest.as_ref().is_none_or(|latest| latest.was != change.table) {
                        latest = Some(Successor::of(&change.table, host)?);
                    }
                    if let Some(table) = latest.as_ref().and_then(|latest| latest.now.clone()) {
                        let change = Change { table, ..change };
                        let mut rows = change.old.iter().chain(&change.new);
                        let usage = self.cx.capture.usages.of(&change.table);
                        if rows.any(|row| usage.outgrows(&change.table, row))
                            && !self.has_read_outgrown.replace(true)
                        {
                            // A rollback, too, must drop what follows from it.
                            shared.invalidate();
                        }
                        shadows.record(&change, shared);
                        shared.record(change);
                    }
                }
            }
            count += 1;
        }
    }
}

impl Successor {
    fn of(was: &Arc<Table>, host: &dyn Host) -> Result<Self> {
        let now = host.current_table(was)?;
        if now.as_ref().is_some_and(|now| now.sql != was.sql) {
            let table = &was.name;
            return Err(Error::refused(format!(
                "{table} was redefined unseen while deferred rules had yet to see its changes"
            )));
        }
        Ok(Self { was: Arc::clone(was), now })
    }
}
