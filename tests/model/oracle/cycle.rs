//! The recognise-act cycle: after every step, every rule's matches are found afresh.

use std::cmp::Reverse;
use std::rc::Rc;

use super::action::overdue_rows;
use super::matches::{Match, Matcher};
use super::pending::Pending;
use super::row_rules::Queues;
use super::store::{Snapshot, Store, Violation};
use super::{Oracle, Stop, require};
use crate::outcome::{Tally, Verdict};
use crate::program::expr::Dialect;
use crate::program::form::Form;
use crate::program::rule::{Batch, Rule, RuleName};
use crate::program::schema::{Cell, Table};

/// The oracle gives up on an operation with more firings than this. Ariel's depth limit is set
/// higher, so it must stop only what never ends.
pub const MOST_FIRINGS: usize = 24;

/// It gives up on larger tables and P-nodes too, to stay quick.
const MOST_ROWS: usize = 32;
const MOST_MATCHES: usize = 64;

/// A rule in the catalog.
#[derive(Clone)]
pub struct Installed {
    pub rule: Rc<Rule>,
    pub active: bool,
    pub pending: Pending,
    history: Vec<Rc<Snapshot>>,
}

impl Installed {
    /// A rule that has seen no match yet.
    pub fn new(rule: Rc<Rule>, active: bool, store: &Store<'_>) -> Installed {
        let mut pending = Pending::default();
        pending.restart(&rule, store.snapshot());
        Installed { rule, active, pending, history: Vec::new() }
    }

    fn observe(&mut self, store: &Store<'_>, own: Option<&[Match]>) {
        if self.rule.is_row_rule() {
            return;
        }
        if self.rule.has_facts() && self.history.last() != Some(store.snapshot()) {
            self.history.push(Rc::clone(store.snapshot()));
        }
        self.pending.observe(&Matcher { rule: &self.rule, store, history: &self.history }, own);
    }

    /// The matches of the next firing, in order.
    fn next_matches(&self, store: &Store<'_>) -> Vec<Match> {
        let rule = &self.rule;
        let order = self.rule.text_order();
        let mut matches: Vec<Match> = self.pending.waiting.values().cloned().collect();
        matches.sort_by_cached_key(|found| {
            order.iter().map(|&index| found.rows[index].place).collect::<Vec<Cell>>()
        });
        if let Batch::EachMatchBy { key, descending } = &rule.batch {
            let key = |found: &Match| -> Cell {
                store.evaluate(&key.sql(Dialect::Sqlite(&found.bindings(rule))))
            };
            if *descending {
                matches.sort_by_cached_key(|found| Reverse(key(found)))
            } else {
                matches.sort_by_cached_key(key)
            }
        }
        if !matches!(rule.batch, Batch::AllMatches) {
            matches.truncate(1);
        }
        matches
    }
}

/// Everything that decides how a cycle goes on. If it comes round again, the cycle never ends.
#[derive(PartialEq)]
pub struct Situation {
    firing: RuleName,
    tables: Rc<Snapshot>,
    rules: Vec<Pending>,
    queues: Queues,
    halted: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Timing {
    Immediate,
    Deferred,
}

impl Timing {
    fn covers(self, installed: &Installed) -> bool {
        installed.active && installed.rule.deferred == (self == Timing::Deferred)
    }
}

impl Oracle<'_> {
    /// Runs the rules that are not deferred on the transition that has just ended.
    pub(super) fn run_rules(&mut self) -> Result<(), Stop> {
        self.require_tractable_rows()?;
        self.enqueue_writes();
        self.observe(Timing::Immediate);
        self.settle(|_| true)
    }

    /// Passes over a transition: only maintained tables follow it.
    pub(super) fn run_maintain_rules(&mut self) -> Result<(), Stop> {
        self.observe(Timing::Immediate);
        self.settle(|_| false)
    }

    pub(super) fn run_deferred_rules(&mut self) -> Result<(), Stop> {
        loop {
            self.observe(Timing::Deferred);
            if !self.fire_row_rule(Timing::Deferred)? {
                let Some(index) = self.next_rule(Timing::Deferred, |_| true) else { break };
                self.fire(index)?;
            }
            self.settle(|_| true)?;
        }
        self.restart(Timing::Deferred);
        Ok(())
    }

    pub(super) fn observe(&mut self, timing: Timing) {
        for installed in self.state.rules.iter_mut().filter(|rule| timing.covers(rule)) {
            installed.observe(&self.store, None);
        }
    }

    pub(super) fn restart(&mut self, timing: Timing) {
        self.restart_queues(timing);
        for installed in self.state.rules.iter_mut().filter(|rule| timing.covers(rule)) {
            installed.pending.restart(&installed.rule, self.store.snapshot());
        }
    }

    fn settle(&mut self, may_fire: fn(&Rule) -> bool) -> Result<(), Stop> {
        loop {
            while self.maintain_one_table()? {}
            if self.fire_row_rule(Timing::Immediate)? {
                continue;
            }
            let allowed = |rule: &Rule| may_fire(rule) && (!self.halted || rule.is_check());
            let Some(index) = self.next_rule(Timing::Immediate, allowed) else { break };
            self.fire(index)?;
        }
        self.halted = false;
        self.restart(Timing::Immediate);
        Ok(())
    }

    /// Gives up on large tables, and on writes whose order is open.
    pub(super) fn require_tractable_rows(&self) -> Result<(), Stop> {
        require(!self.store.is_order_open() && self.store.snapshot().len() <= MOST_ROWS)
    }

    fn next_rule(&self, timing: Timing, allowed: impl Fn(&Rule) -> bool) -> Option<usize> {
        let ready = self.state.rules.iter().enumerate().filter(|(_, installed)| {
            let Installed { rule, pending, .. } = installed;
            timing.covers(installed)
                && rule.maintained().is_none()
                && !pending.waiting.is_empty()
                && allowed(rule)
        });
        let rank = |rule: &Rule| (rule.form == Form::Assertion, Reverse(rule.priority));
        ready.min_by_key(|(_, installed)| rank(&installed.rule)).map(|(index, _)| index)
    }

    fn fire(&mut self, index: usize) -> Result<(), Stop> {
        self.watch_for_runaway(self.state.rules[index].rule.name)?;

        let installed = &mut self.state.rules[index];
        let rule = Rc::clone(&installed.rule);
        let matches = installed.next_matches(&self.store);
        require(matches.len() <= MOST_MATCHES)?;
        let is_ordered = rule.form == Form::Assertion || !rule.watches(Table::Digest);
        require(is_ordered || installed.pending.waiting.len() == 1)?;
        installed.pending.take(&rule, &matches, self.store.snapshot());
        self.effects.firings.push(Tally { rule: rule.name.to_string(), matches: matches.len() });
        self.coverage.count_firing(&rule, matches.len());
        let acted = self.act(&rule, &matches);
        self.pass_over_abort(&rule, acted)?;
        self.enqueue_writes();

        for (other, installed) in self.state.rules.iter_mut().enumerate() {
            if installed.active && (rule.deferred || !installed.rule.deferred) {
                installed.observe(&self.store, (other == index).then_some(&matches));
            }
        }
        Ok(())
    }

    pub(super) fn watch_for_runaway(&mut self, firing: RuleName) -> Result<(), Stop> {
        let situation = Situation {
            firing,
            tables: Rc::clone(self.store.snapshot()),
            rules: self.state.rules.iter().map(|installed| installed.pending.clone()).collect(),
            queues: self.state.queues.clone(),
            halted: self.halted,
        };
        if self.situations.contains(&situation) {
            return Err(Stop::Error(Verdict::Runaway));
        }
        require(self.situations.len() < MOST_FIRINGS)?;
        self.situations.push(situation);
        Ok(())
    }

    /// Brings the first stale maintained table up to date, as one step. Says whether there was one.
    fn maintain_one_table(&mut self) -> Result<bool, Stop> {
        let stale = self.active_rules().filter_map(|Installed { rule, pending, .. }| {
            let wanted = overdue_rows(rule, pending.held(), &self.store)?;
            Some((rule.maintained()?, Rc::clone(rule), wanted))
        });
        let Some((table, rule, wanted)) = stale.min_by_key(|(_, rule, _)| self.depth(rule)) else {
            return Ok(false);
        };
        self.coverage.count_firing(&rule, wanted.len());
        require(wanted.len() <= MOST_ROWS)?;
        if table.is_view() {
            self.refresh_view(table, &wanted)?;
        } else {
            self.maintain(table, &wanted).map_err(|Violation| Stop::failure_of(&rule))?;
        }
        self.enqueue_writes();
        self.observe(Timing::Immediate);
        Ok(true)
    }

    /// The length of the longest chain of maintain rules that feeds this one.
    fn depth(&self, rule: &Rule) -> usize {
        let feeders = self
            .active_rules()
            .map(|installed| &installed.rule)
            .filter(|feeder| feeder.maintained().is_some_and(|table| rule.watches(table)));
        feeders.map(|feeder| 1 + self.depth(feeder)).max().unwrap_or(0)
    }

    pub(super) fn has_stale_table(&self) -> bool {
        self.active_rules().any(|Installed { rule, pending, .. }| {
            overdue_rows(rule, pending.held(), &self.store).is_some()
        })
    }
}
