//! The recognise-act cycle: pick a rule, fire it, take its writes through the network, and repeat.
//!
//! A transition's Δ-sets come in. One step of the network leaves some rules pending, on the
//! [`agenda`], and some rows in the row queue. The cycle fires the first of these ([`action`],
//! [`row_firing`], [`repair`]), and takes another step with what that wrote. It ends when nothing
//! is pending, or with an error that has the whole transition undone.
//!
//! Immediate and deferred rules have a network and an agenda each. The first is fed by the hook.
//! The second is fed the transaction's log at commit, as one long transition ([`deferred`]).
//!
//! What always holds:
//!
//! - No rule fires between a write and the step that takes it in.
//! - Maintain rules fire first, then row rules, then `define rule`s by priority, then assertions.
//! - Every firing knows the ones that caused it, so [`runaway`] can stop a chain and name its rules.

mod action;
mod agenda;
mod deferred;
mod postpone;
mod repair;
mod row_firing;
mod runaway;
mod shadows;
mod show;
mod stamp;

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;

pub use postpone::{Postponed, Resumed};
pub use stamp::stamp_appended;

use crate::catalog::{Table, TableId};
use crate::error::Result;
use crate::network::{Cause, Context, Counts, Feed, Fused, Matches, Network, RuleNode, Step};
use crate::plan::{Command, Effect, Rule};
use crate::report::{Abort, Firing, Notification, RowEvent, Stage, TraceEvent};
use crate::syntax::ast::RuleForm;
use agenda::{Agenda, Tier};
use row_firing::{Recipients, Turn};
use runaway::Runaway;
use shadows::{ShadowNetwork, Shadows};

/// What the cycle needs from the database that runs it.
pub trait Host {
    fn call(
        &self,
        rule: &str,
        procedure: &str,
        arguments: Vec<rusqlite::types::Value>,
    ) -> Result<()>;
    /// Makes a write that no rule watches, sparing it the pre-update hook if nobody else needs that.
    fn run_unhooked(&self, write: &mut dyn FnMut() -> Result<()>) -> Result<()>;
    fn notify(&self, notification: Notification);
    /// Reports an `abort` of what is committed already.
    fn report_violation(&self, rule: &Rule, abort: &Abort) -> Result<()>;
    /// Keeps a firing for later.
    fn postpone(&self, rule: &RuleNode, matches: &Matches) -> Result<()>;
    /// Says that a `define rule` or an assertion is about to fire.
    fn note_firing(&self, rule: &Rule, matches: &Matches) -> Result<()>;
    /// Whether `set constraints` has deferred an assertion that is about to refuse.
    fn holds_back(&self, assertion: &Rule) -> bool;
    fn active_nodes(&self, name: &str) -> Vec<Rc<RuleNode>>;
    /// The table that has this one's name now.
    fn current_table(&self, table: &Arc<Table>) -> Result<Option<Arc<Table>>>;
}

pub struct Layer {
    pub network: Network,
    agenda: RefCell<Agenda>,
    recipients: RefCell<Recipients>,
    /// The shadow networks that have rows in their queues.
    shadow_queues: RefCell<VecDeque<Rc<ShadowNetwork>>>,
}

/// What fires next.
struct Choice {
    rule: Rc<RuleNode>,
    /// For a row rule, the change that it is to hear.
    turn: Option<Rc<Turn>>,
}

/// Which rules may fire.
#[derive(Clone, Copy, PartialEq)]
pub enum Allowed {
    All,
    /// After `halt`.
    ChecksAndMaintenance,
    /// For a quiet transition. Of a check's action, only the `abort`s run.
    StandingChecksAndMaintenance,
}

/// What a dry run keeps.
#[derive(Default)]
pub struct Recording {
    pub events: Vec<RowEvent>,
    pub firings: Vec<Firing>,
}

pub struct Cycle {
    cx: Rc<Context>,
    pub immediate: Layer,
    pub deferred: Layer,
    shadows: RefCell<Shadows>,
    /// Those of the firing under way. Their room serves the next.
    matches: RefCell<Matches>,
    /// Whether the deferred rules' run has met a row that its table [outgrows](crate::catalog::Usage::outgrows).
    has_read_outgrown: Cell<bool>,
    pub runaway: Runaway,
    pub recording: RefCell<Option<Recording>>,
    allowed: Cell<Allowed>,
    /// Whether an `abort` is reported, and stops only its own firing.
    reports_aborts: Cell<bool>,
    postponed: RefCell<Postponed>,
}

/// See [`Cycle::report_aborts`].
pub struct Lenience<'a>(&'a Cycle);

impl Drop for Lenience<'_> {
    fn drop(&mut self) {
        self.0.reports_aborts.set(false);
    }
}

impl Layer {
    fn step(&self, step: Step<'_>) -> Result<()> {
        self.step_in(&self.network, step)
    }

    /// Steps a network whose rules go on this agenda.
    fn step_in(&self, network: &Network, step: Step<'_>) -> Result<()> {
        network.step(step, &mut |rule| self.agenda.borrow_mut().push(rule))
    }

    #[inline]
    fn has_rows_to_hear(&self) -> bool {
        !self.recipients.borrow().is_empty()
            || self.network.has_queued_rows()
            || !self.shadow_queues.borrow().is_empty()
    }

    #[inline]
    fn end_transition(&self) {
        self.agenda.borrow_mut().clear();
        self.recipients.borrow_mut().clear();
        self.shadow_queues.borrow_mut().clear();
        self.network.end_transition();
    }
}

impl Allowed {
    fn permits(self, rule: &Rule) -> bool {
        match self {
            Self::All => true,
            // Row rules hear the whole history, or what they keep would go wrong.
            Self::ChecksAndMaintenance if rule.is_check() || rule.row.is_some() => true,
            Self::StandingChecksAndMaintenance if rule.is_standing_check() => true,
            _ => rule.maintains().is_some(),
        }
    }
}

impl Cycle {
    pub fn new(cx: &Rc<Context>) -> Self {
        let layer = |feed| Layer {
            network: Network::new(Rc::clone(cx), feed),
            agenda: RefCell::default(),
            recipients: RefCell::default(),
            shadow_queues: RefCell::default(),
        };
        Self {
            cx: Rc::clone(cx),
            immediate: layer(Feed::Immediate),
            deferred: layer(Feed::Deferred),
            shadows: RefCell::default(),
            matches: RefCell::default(),
            has_read_outgrown: Cell::new(false),
            runaway: Runaway::default(),
            recording: RefCell::default(),
            allowed: Cell::new(Allowed::All),
            reports_aborts: Cell::new(false),
            postponed: RefCell::default(),
        }
    }

    pub fn network(&self, deferred: bool) -> &Network {
        if deferred { &self.deferred.network } else { &self.immediate.network }
    }

    pub fn networks(&self) -> [&Network; 2] {
        [&self.immediate.network, &self.deferred.network]
    }

    /// Has each `abort` reported to the host instead, for as long as the result lives.
    pub fn report_aborts(&self) -> Lenience<'_> {
        self.reports_aborts.set(true);
        Lenience(self)
    }

    /// Runs the immediate rules on a transition that changed `rows` rows, and ends it.
    pub fn run(&self, host: &dyn Host, rows: u64, allowed: Allowed) -> Result<()> {
        self.runaway.begin(&self.cx, rows);
        self.allowed.set(allowed);
        if allowed == Allowed::All
            && let Some(fused) = self.immediate.network.fuse()?
        {
            return self.run_fused(host, fused);
        }
        self.run_to_quiescence(host, Cause::default())
    }

    /// Runs the one firing that a lone change has, if any, and whatever follows from that.
    #[inline]
    fn run_fused(&self, host: &dyn Host, mut fused: Fused) -> Result<()> {
        let network = &self.immediate.network;
        if let Some(rule) = &fused.rule {
            let mut matches = self.matches.borrow_mut();
            let fired = match fused.dispatch.take() {
                Some(dispatch) => {
                    self.hear(host, rule, &Turn::first(dispatch), network, &mut matches)
                }
                None => {
                    rule.take_fused(fused.entry, &mut matches);
                    self.act_on(host, rule, &matches)
                }
            };
            matches.clear();
            drop(matches);
            if let Some(cause) = self.conclude_firing(host, &rule.plan, fired)?
                && !(self.cx.capture.written().is_empty() && network.is_idle())
            {
                let rule = Rc::clone(rule);
                network.unfuse(fused);
                self.step_after(&rule, cause)?;
                return self.fire_all(host);
            }
        }
        self.end_immediate();
        Ok(())
    }

    /// As [`Self::run`], for a transition in which rows of `table` expired, unseen by rules.
    pub fn run_expiry(&self, host: &dyn Host, table: TableId, rows: u64) -> Result<()> {
        self.immediate.network.gather(|written| written.id == table);
        self.immediate.step(Step { muted: true, ..Step::default() })?;
        // Foreign keys and triggers changed other tables too, which that step may have read early.
        if !self.cx.capture.written().is_empty() {
            self.immediate.network.invalidate();
            self.cx.state_store.discard(|_| true)?;
        }
        self.run(host, rows, Allowed::All)
    }

    fn run_to_quiescence(&self, host: &dyn Host, cause: Cause) -> Result<()> {
        self.step_immediate(Step { cause, ..Step::default() })?;
        self.fire_all(host)
    }

    /// Fires the immediate rules until none is pending, and ends the transition.
    fn fire_all(&self, host: &dyn Host) -> Result<()> {
        while let Some(choice) = self.choose(&self.immediate)? {
            if let Some(cause) = self.fire(host, &choice)? {
                self.step_after(&choice.rule, cause)?;
            }
        }
        self.end_immediate();
        Ok(())
    }

    /// Takes in what a firing has written.
    #[inline]
    fn step_after(&self, rule: &Rc<RuleNode>, cause: Cause) -> Result<()> {
        let step = Step { cause, fired: Some(rule), muted: false };
        self.step_immediate(step).map_err(|error| error.in_rule(&rule.plan.name))
    }

    /// Conflict resolution: maintain rules first, then row rules, then the rest of the agenda.
    #[inline(always)]
    fn choose(&self, layer: &Layer) -> Result<Option<Choice>> {
        loop {
            let maintains =
                || matches!(layer.agenda.borrow_mut().first_tier(), Some(Tier::Maintenance(_)));
            let may_hear = layer.has_rows_to_hear() && !maintains();
            let choice = if may_hear && let Some((rule, turn)) = self.next_recipient(layer)? {
                Choice { rule, turn: Some(turn) }
            } else {
                let Some(rule) = layer.agenda.borrow_mut().pop() else { return Ok(None) };
                Choice { rule, turn: None }
            };
            self.cx.work.borrow_mut().rules_touched += 1;
            if (choice.turn.is_some() || choice.rule.is_pending())
                && self.allowed.get().permits(&choice.rule.plan)
            {
                return Ok(Some(choice));
            }
        }
    }

    #[inline(never)]
    fn next_recipient(&self, layer: &Layer) -> Result<Option<(Rc<RuleNode>, Rc<Turn>)>> {
        let mut recipients = layer.recipients.borrow_mut();
        if let Some(next) = recipients.next() {
            return Ok(Some(next));
        }
        if layer.network.has_queued_rows() && recipients.refill(self, &layer.network)? {
            return Ok(recipients.next());
        }
        let mut shadows = layer.shadow_queues.borrow_mut();
        while let Some(shadow) = shadows.front()
            && !recipients.refill(self, &shadow.network)?
        {
            shadows.pop_front();
        }
        Ok(recipients.next())
    }

    #[inline(always)]
    fn step_immediate(&self, step: Step<'_>) -> Result<()> {
        if !self.cx.capture.written().is_empty() {
            stamp::check_and_stamp(&self.cx)?;
            self.immediate.network.gather(|_| true);
        }
        self.immediate.step(step)
    }

    fn end_immediate(&self) {
        if let Some(recording) = self.recording.borrow_mut().as_mut() {
            recording.events.extend(self.immediate.network.events());
        }
        self.immediate.end_transition();
        self.cx.capture.end_transition();
    }

    /// Forgets a transition that is being undone.
    pub fn abandon(&self) {
        self.cx.capture.discard();
        // A panic leaves them behind.
        self.matches.borrow_mut().clear();
        self.end_immediate();
        self.end_deferred();
    }

    /// Fires a rule, unless its matches turn out to be none. Gives the firing as a cause.
    fn fire(&self, host: &dyn Host, Choice { rule, turn }: &Choice) -> Result<Option<Cause>> {
        let layer = if rule.plan.deferred { &self.deferred } else { &self.immediate };
        let shadow = if rule.plan.deferred { self.shadows.borrow().home_of(rule) } else { None };
        let network = shadow.as_ref().map_or(&layer.network, |shadow| &shadow.network);
        let matches = &mut *self.matches.borrow_mut();
        let fired = match turn {
            Some(turn) => self.hear(host, rule, turn, network, matches),
            None => self.act(host, rule, network, matches),
        };
        matches.clear();
        let fired = self.conclude_firing(host, &rule.plan, fired);
        // Under `for each match` the rest are still pending, and a table may have proved stale.
        if (rule.plan.for_each.is_some() || rule.plan.maintains().is_some()) && rule.is_pending() {
            layer.agenda.borrow_mut().push(rule);
        }
        fired
    }

    /// Reports a firing's `abort`, if that is what becomes of them, and names the rule in an error.
    #[inline]
    fn conclude_firing(
        &self,
        host: &dyn Host,
        rule: &Rule,
        fired: Result<Option<Cause>>,
    ) -> Result<Option<Cause>> {
        let fired = match fired {
            Err(ref error)
                if self.reports_aborts.get()
                    && let Some(abort) = error.abort() =>
            {
                host.report_violation(rule, abort).map(|()| Some(self.runaway.latest()))
            }
            fired => fired,
        };
        fired.map_err(|error| error.in_rule(&rule.name))
    }

    fn act(
        &self,
        host: &dyn Host,
        rule: &Rc<RuleNode>,
        network: &Network,
        matches: &mut Matches,
    ) -> Result<Option<Cause>> {
        if let Some(maintain) = rule.plan.maintains() {
            let cause = rule.maintenance_cause();
            let firing = self.runaway.admit(rule, &rule.take_causes(cause), None)?;
            self.announce(rule, matches, cause)?;
            return self
                .counted(rule, 0, || self.maintain(host, network, rule, maintain))
                .map(|()| Some(firing));
        }
        rule.take(network, matches)?;
        self.act_on(host, rule, matches)
    }

    #[inline]
    fn act_on(
        &self,
        host: &dyn Host,
        rule: &Rc<RuleNode>,
        matches: &Matches,
    ) -> Result<Option<Cause>> {
        if matches.len() == 0 || (rule.plan.deferrable && host.holds_back(&rule.plan)) {
            return Ok(None);
        }
        host.note_firing(&rule.plan, matches)?;
        if self.is_postponed(&rule.plan, matches.cause) {
            return host.postpone(rule, matches).map(|()| Some(matches.cause));
        }
        self.run_action(host, rule, matches)
    }

    #[inline]
    fn run_action(
        &self,
        host: &dyn Host,
        rule: &Rc<RuleNode>,
        matches: &Matches,
    ) -> Result<Option<Cause>> {
        let firing = self.runaway.admit(rule, &rule.take_causes(matches.cause), None)?;
        self.announce(rule, matches, matches.cause)?;
        let action = action::Action { cycle: self, host, rule, matches };
        let only_aborts = self.allowed.get() == Allowed::StandingChecksAndMaintenance;
        let runs = |command: &&Command| !only_aborts || matches!(command.effect, Effect::Abort);
        let run = || match rule.plan.form {
            RuleForm::Statement => action.run_statement_rule(),
            _ => rule.plan.commands().iter().filter(runs).try_for_each(|it| action.run(it)),
        };
        self.counted(rule, matches.len(), run).map(|()| Some(firing))
    }

    /// Runs an action, and adds it to its rule's counters.
    #[inline]
    fn counted(
        &self,
        rule: &RuleNode,
        matches: usize,
        action: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let firing = Counts { firings: 1, matches: matches as u64, ..Counts::default() };
        rule.counts.update(|counts| counts + firing);
        self.cx.work.borrow_mut().firings += 1;
        rule.measure(&self.cx, Stage::Firing, matches as u64, action)
    }

    #[inline]
    fn announce(&self, rule: &RuleNode, matches: &Matches, cause: Cause) -> Result<()> {
        let heard = self.cx.is_tracing() || self.recording.borrow().is_some();
        if heard { self.report(rule, matches, cause) } else { Ok(()) }
    }

    #[cold]
    fn report(&self, rule: &RuleNode, matches: &Matches, cause: Cause) -> Result<()> {
        let firing = Firing {
            rule: rule.plan.name.to_string(),
            matches: show::show(&self.cx, rule, matches, usize::MAX)?,
            cause: self.runaway.rule_of(cause),
            depth: cause.depth as usize + 1,
        };
        if let Some(recording) = self.recording.borrow_mut().as_mut() {
            recording.firings.push(firing.clone());
        }
        self.cx.trace(|| TraceEvent::Firing(firing));
        Ok(())
    }
}
