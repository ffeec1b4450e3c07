//! Deferred rules: the transaction's log is their transition.

use std::rc::Rc;

use hashbrown::HashMap;

use super::{Allowed, Cycle, Host, stamp};
use crate::catalog::{RuleId, Table};
use crate::error::{Error, Result};
use crate::network::{Feed, Network, RuleNode, Step};
use crate::transition::{Change, Logged, Side};

/// The deferred rules that became active after the transaction had logged changes.
///
/// They must measure rows from that point, but the rules of a network share its Δ-sets. So for this
/// one run each has a stand-in, in a network that hears the log from there on.
#[derive(Default)]
pub struct Latecomers {
    networks: Vec<Rc<Network>>,
    stand_ins: HashMap<RuleId, StandIn>,
    /// Whether the newest network, or else the shared one, has heard a change.
    changed: bool,
}

struct StandIn {
    rule: Rc<RuleNode>,
    node: Rc<RuleNode>,
    network: Rc<Network>,
}

impl Drop for StandIn {
    fn drop(&mut self) {
        self.rule.counts.update(|counts| counts + self.node.counts.get());
        self.rule.shadowed.set(false);
        self.node.shadowed.set(true);
    }
}

impl Latecomers {
    /// The network of a rule's stand-in, if it has one.
    pub fn network_of(&self, rule: &RuleNode) -> Option<Rc<Network>> {
        self.stand_ins.get(&rule.id).map(|stand_in| Rc::clone(&stand_in.network))
    }

    fn activate(&mut self, rule: Rc<RuleNode>, shared: &Network) {
        if std::mem::take(&mut self.changed) {
            self.networks.push(Rc::new(Network::new(Rc::clone(&shared.cx), Feed::Deferred)));
        }
        let Some(network) = self.networks.last().cloned() else { return rule.activate(shared) };
        // Only its last activation counts.
        self.stand_ins.remove(&rule.id);
        let node = RuleNode::new(&network, rule.plan.clone(), rule.id);
        node.activate(&network);
        rule.shadowed.set(true);
        self.stand_ins.insert(rule.id, StandIn { rule, node, network });
    }

    fn networks(&self) -> impl Iterator<Item = &Network> {
        self.networks.iter().map(Rc::as_ref)
    }
}

/// A table as it was logged, and the one that has its name now.
struct Successor {
    was: Rc<Table>,
    now: Rc<Table>,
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
        while let Some(rule) = self.deferred.next(&self.allowed) {
            let Some(cause) = self.fire(host, &rule)? else { continue };
            stamp::check_and_stamp(&self.cx).map_err(|error| error.in_rule(&rule.plan.name))?;
            self.read_log(host)?;
            self.step_deferred(Step { cause, fired: Some(&rule), muted: false })?;
            self.settle(host, cause)?;
            // A `halt` ends with its transition.
            self.allowed.set(allowed);
            self.read_log(host)?;
            self.step_deferred(Step { cause: self.runaway.latest(), ..Step::default() })?;
        }
        self.end_deferred();
        Ok(())
    }

    fn step_deferred(&self, step: Step<'_>) -> Result<()> {
        let latecomers = self.latecomers.borrow();
        let own = step.fired.and_then(|fired| latecomers.network_of(fired));
        let own = own.as_deref().unwrap_or(&self.deferred.network);
        for network in [&self.deferred.network].into_iter().chain(latecomers.networks()) {
            let fired = step.fired.filter(|_| std::ptr::eq(network, own));
            self.deferred.step_in(network, Step { fired, ..step })?;
        }
        Ok(())
    }

    pub(super) fn end_deferred(&self) {
        self.deferred.end_transition();
        self.latecomers.take().networks().for_each(Network::end_transition);
    }

    /// Hands the unread part of the log to the deferred networks, and counts its entries.
    pub(super) fn read_log(&self, host: &dyn Host) -> Result<u64> {
        let (shared, mut latecomers) = (&self.deferred.network, self.latecomers.borrow_mut());
        let (mut latest, mut count) = (None::<Successor>, 0);
        loop {
            let entry = self.cx.capture.log.borrow_mut().read_next();
            match entry {
                None => return Ok(count),
                Some(Logged::Activated { rule }) => {
                    if let Some(rule) = host.active_rule(&rule).filter(|rule| rule.plan.deferred) {
                        latecomers.activate(rule, shared);
                    }
                }
                Some(Logged::Change(Change { table, statement, old, new })) => {
                    if latest.as_ref().is_none_or(|latest| latest.was != table) {
                        latest =
                            host.current_table(&table)?.map(|now| Successor { was: table, now });
                    }
                    if let Some(Successor { was, now }) = &latest {
                        if was != now && was.sql != now.sql {
                            return Err(Error::refused(format!(
                                "{} was redefined unseen while deferred rules had yet to see its changes",
                                now.name
                            )));
                        }
                        for network in latecomers.networks() {
                            network.record(now, statement, old.clone(), new.clone());
                        }
                        shared.record(now, statement, old, new);
                        latecomers.changed = true;
                    }
                }
            }
            count += 1;
        }
    }
}
