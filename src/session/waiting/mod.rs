//! Work that no caller can be refused: deadlines, and other programs' changes. What fails of it waits.
//!
//! Such a transition is first run whole. If it fails it is run again with more and more held back,
//! until it succeeds:
//!
//! 1. The firings of the rule that failed are postponed, and then all firings. Each is kept as its
//!    matches, and is then tried in a transition of its own ([`retry`]).
//! 2. A rule that still fails does so in its condition. It is set aside, and what it has missed is
//!    kept: the changes, the stretch of time, or that its table needs a refresh ([`replay`]).
//!
//! What always holds: a firing and the removal of its item are one transition, so it runs once.

mod replay;
mod retry;
mod saved;

use std::cell::Cell;

use super::Session;
use crate::catalog::{Occasion, Waiting};
use crate::cycle::Postponed;
use crate::error::{Error, ErrorKind, Result};
use crate::time::Instant;

/// What a connection knows of the work that waits, besides what the file says.
#[derive(Default)]
pub struct WaitingState {
    /// That of the transition under way.
    occasion: Cell<Occasion>,
    /// Until when writes leave alone the work for which this connection lacks some code.
    pub paused_until: Cell<Option<Instant>>,
}

/// What one attempt at a transition leaves out.
#[derive(Default)]
pub struct HeldBack {
    pub postponed: Postponed,
    pub aside: Vec<String>,
    /// Whether every rule is set aside.
    pub is_all: bool,
}

/// A failure of work that now waits.
pub struct Failure {
    pub error: Error,
    pub occasion: Occasion,
}

impl Session {
    pub(super) fn waiting(&self) -> Waiting<'_> {
        Waiting(self.sqlite())
    }

    /// The error of a part of the work that may be passed over. Any other stops the caller too.
    pub(super) fn failure_of(&self, outcome: Result<()>) -> Result<Option<Error>> {
        match outcome {
            Err(error) if error.is_transient() || self.sqlite().is_autocommit() => Err(error),
            outcome => Ok(outcome.err()),
        }
    }

    /// Makes attempts until one succeeds, and says what that one left out. A failed attempt must
    /// undo itself. The caller must see to the rules that were set aside, and then to the retry.
    pub(super) fn persevere(
        &self,
        occasion: Occasion,
        mut held: HeldBack,
        mut attempt: impl FnMut(&HeldBack) -> Result<()>,
    ) -> Result<HeldBack> {
        self.waiting_state.occasion.set(occasion);
        loop {
            let failure = self.attempt_without(&held.aside, || {
                let _postponement = self.engine.cycle.postpone(held.postponed.clone());
                attempt(&held)
            })?;
            match failure {
                Some(error) => self.hold_back_more(&mut held, error)?,
                None => return Ok(held),
            }
        }
    }

    /// Makes an attempt with some rules set aside, and gives its failure.
    fn attempt_without(
        &self,
        rules: &[String],
        attempt: impl FnOnce() -> Result<()>,
    ) -> Result<Option<Error>> {
        let aside = self.rules.set_aside(rules);
        if !aside.is_empty() {
            self.engine.cx.state_store.discard_unclaimed(|_| true)?;
        }
        let outcome = self.failure_of(attempt());
        let restored = self.sync().and_then(|()| self.install_all());
        if !aside.is_empty() && (outcome.is_err() || restored.is_err()) {
            self.forget_rules();
        }
        let failure = outcome?;
        restored?;
        self.rules.bring_back(aside).map(|()| failure)
    }

    /// After rules have been set aside: what only they watch may have changed unheard.
    pub(super) fn distrust_state(&self) -> Result<()> {
        self.engine.drop_caches();
        self.engine.store().renew_versions(true)
    }

    /// Has those of these rules that keep a table compare it with their query.
    pub(super) fn leave_refreshes(&self, rules: &[String], occasion: Occasion) -> Result<()> {
        for rule in rules.iter().filter(|rule| self.rules.maintains(rule)) {
            self.engine.retry_soon()?;
            self.waiting().add_refresh(rule, occasion)?;
        }
        Ok(())
    }

    /// Gives the error back if there is nothing more to leave out.
    fn hold_back_more(&self, held: &mut HeldBack, error: Error) -> Result<()> {
        /// Each costs another attempt.
        const MOST_NAMED: usize = 4;
        let is_new = |names: &[String], rule: &&str| !names.iter().any(|name| name == rule);
        // A maintain rule is never postponed, and each attempt that reaches a limit is a long one.
        if matches!(error.kind(), ErrorKind::Limit(_))
            && error.rule().is_some_and(|rule| self.rules.maintains(rule))
        {
            held.postponed = Postponed::All;
        }
        let named = match &held.postponed {
            Postponed::None => Some(&[][..]),
            Postponed::Roots(rules) => Some(&rules[..]),
            Postponed::All => None,
        };
        if let Some(named) = named {
            // A deferred rule cannot tell what made its changes.
            let is_immediate =
                |rule: &&str| self.rules.active(rule).iter().all(|node| !node.plan.deferred);
            let rule = error
                .rule()
                .filter(is_immediate)
                .filter(|rule| is_new(named, rule) && named.len() < MOST_NAMED);
            held.postponed = rule.map_or(Postponed::All, |rule| {
                Postponed::Roots([named, &[rule.to_owned()]].concat())
            });
        } else if let Some(rule) = error.rule().filter(|rule| is_new(&held.aside, rule)) {
            held.aside.push(rule.to_owned());
        } else if !std::mem::replace(&mut held.is_all, true) {
            held.aside = self.rules.active_names(|_| true);
        } else {
            return Err(error);
        }
        Ok(())
    }
}
