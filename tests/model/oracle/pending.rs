//! Which of a rule's matches are waiting to fire.

use std::collections::BTreeSet;
use std::rc::Rc;

use super::matches::{Match, MatchId, Matcher, Matches};
use super::store::{Snapshot, Uid};
use crate::program::rule::{Rule, When};

/// A firing of the rule that is asked to look at the step.
pub struct OwnFiring<'a> {
    pub matches: &'a [Match],
    /// The tables as they stood when it began.
    pub start: &'a Snapshot,
}

/// What a rule remembers from step to step.
#[derive(Clone, Default, PartialEq)]
pub struct Pending {
    pub waiting: Matches,
    /// The matches after the last step.
    held: Matches,
    /// Where each row stood when its events began, for a rule with a dynamic variable.
    baseline: Rc<Snapshot>,
    /// The matches that have fired on events that are not used up yet.
    fired: BTreeSet<MatchId>,
    /// The rows of those events.
    begun: BTreeSet<Uid>,
}

/// The rows that a match binds to dynamic variables.
fn event_rows(rule: &Rule, id: &MatchId) -> Vec<Uid> {
    let rows = rule.variables.iter().zip(id);
    rows.filter_map(|(variable, uid)| rule.event_of(variable).and(*uid)).collect()
}

impl Pending {
    /// The matches after the last step, fired or not.
    pub fn held(&self) -> &Matches {
        &self.held
    }

    /// Ends a transition: nothing waits, and events are measured from `now`.
    pub fn restart(&mut self, rule: &Rule, now: &Rc<Snapshot>) {
        let held = if rule.is_pattern() { std::mem::take(&mut self.held) } else { Matches::new() };
        *self = Pending { held, baseline: Rc::clone(now), ..Pending::default() };
    }

    /// Takes note of a step.
    pub fn observe(&mut self, matcher: &Matcher<'_, '_>, own: Option<&OwnFiring<'_>>) {
        if matcher.rule.is_pattern() {
            self.observe_pattern(matcher, own.is_some() && matcher.rule.no_loop);
        } else {
            self.observe_events(matcher, own);
        }
    }

    /// Takes note that these matches begin to fire, with the tables as `now`.
    pub fn take(&mut self, rule: &Rule, matches: &[Match], now: &Snapshot) {
        for id in matches.iter().map(Match::id) {
            self.waiting.remove(&id);
            if !rule.is_pattern() {
                self.count_as_fired(rule, id);
            }
        }
        self.use_up_finished(rule, now);
    }

    fn observe_pattern(&mut self, matcher: &Matcher<'_, '_>, counts_as_fired: bool) {
        let (rule, holding) = (matcher.rule, matcher.matches(&self.baseline));
        if rule.when == Some(When::Unmatched) {
            self.waiting.retain(|id, _| !holding.contains_key(id));
            if !counts_as_fired {
                let lost = self.held.iter().filter(|(id, _)| !holding.contains_key(*id));
                self.waiting.extend(lost.map(|(id, before)| (id.clone(), before.clone())));
            }
        } else {
            let was_waiting = std::mem::take(&mut self.waiting);
            for (id, now) in &holding {
                let kind = match self.held.get(id) {
                    None => Some(When::Matched),
                    Some(before) => now.differs_from(before, rule).then_some(When::Changed),
                };
                let waits = match kind {
                    Some(_) if counts_as_fired => false,
                    Some(kind) if rule.when.is_none_or(|when| when == kind) => true,
                    _ => was_waiting.contains_key(id),
                };
                if waits {
                    self.waiting.insert(id.clone(), now.clone());
                }
            }
        }
        self.held = holding;
    }

    fn observe_events(&mut self, matcher: &Matcher<'_, '_>, own: Option<&OwnFiring<'_>>) {
        let (rule, now) = (matcher.rule, matcher.store.snapshot());
        let waited = self.waiting.clone();
        self.recompute(matcher);
        if let Some(own) = own {
            // The action may have ended the remaining matches of the rows that it fired for.
            if self.use_up_finished(rule, own.start) {
                self.recompute(matcher);
            }
            if rule.no_loop {
                for (id, found) in self.waiting.clone() {
                    if waited.get(&id).is_none_or(|before| found.differs_from(before, rule)) {
                        self.count_as_fired(rule, id);
                    }
                }
            }
            // What the action did to those rows is used up too, unless it gave them a match.
            let fired_for = own.matches.iter().flat_map(|found| event_rows(rule, &found.id()));
            let busy = self.busy_rows(rule);
            self.begun.extend(fired_for.filter(|uid| !busy.contains(uid)));
        }
        if self.use_up_finished(rule, now) {
            self.recompute(matcher);
        }
    }

    fn recompute(&mut self, matcher: &Matcher<'_, '_>) {
        self.waiting = matcher.matches(&self.baseline);
        self.waiting.retain(|id, _| !self.fired.contains(id));
    }

    fn count_as_fired(&mut self, rule: &Rule, id: MatchId) {
        self.waiting.remove(&id);
        self.begun.extend(event_rows(rule, &id));
        self.fired.insert(id);
    }

    /// The rows whose events have a match waiting.
    fn busy_rows(&self, rule: &Rule) -> BTreeSet<Uid> {
        self.waiting.keys().flat_map(|id| event_rows(rule, id)).collect()
    }

    /// Uses up the begun events that have no match left, so that their rows are measured from
    /// `from`. Says whether there were any.
    fn use_up_finished(&mut self, rule: &Rule, from: &Snapshot) -> bool {
        let finished: Vec<Uid> = self.begun.difference(&self.busy_rows(rule)).copied().collect();
        for uid in &finished {
            self.begun.remove(uid);
            self.fired.retain(|id| !event_rows(rule, id).contains(uid));
            let baseline = Rc::make_mut(&mut self.baseline);
            match from.get(uid) {
                Some(row) => baseline.insert(*uid, *row),
                None => baseline.remove(uid),
            };
        }
        !finished.is_empty()
    }
}
