//! Which of a rule's matches are waiting to fire.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::matches::{Match, MatchId, Matcher, Matches};
use super::store::{Snapshot, StoredRow, Uid};
use crate::program::rule::{Batch, Rule, When};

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
    /// The rows of those events, as they stood when their latest firing began.
    begun: BTreeMap<Uid, Option<StoredRow>>,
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

    /// The rows as they stood when this rule's events began.
    pub fn baseline(&self) -> &Snapshot {
        &self.baseline
    }

    /// Ends a transition: nothing waits, and events are measured from `now`.
    pub fn restart(&mut self, rule: &Rule, now: &Rc<Snapshot>) {
        let held = if rule.is_pattern() { std::mem::take(&mut self.held) } else { Matches::new() };
        *self = Pending { held, baseline: Rc::clone(now), ..Pending::default() };
    }

    /// Takes note of a step. If that was this rule's firing, `own` is its matches.
    pub fn observe(&mut self, matcher: &Matcher<'_, '_>, own: Option<&[Match]>) {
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
                self.count_as_fired(rule, id, now);
            }
        }
        // Under `for each match`, whether any match is left shows only after the action.
        if matches!(rule.batch, Batch::AllMatches) {
            self.use_up_finished(rule);
        }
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
                    Some(_) if counts_as_fired => was_waiting.contains_key(id),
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

    fn observe_events(&mut self, matcher: &Matcher<'_, '_>, own: Option<&[Match]>) {
        let (rule, now) = (matcher.rule, matcher.store.snapshot());
        let look = |pending: &mut Pending| {
            // A match that ended with its event waits no longer, though a new event has the same rows.
            let waited = std::mem::take(&mut pending.waiting);
            pending.waiting = matcher.matches(&pending.baseline);
            pending.waiting.retain(|id, _| !pending.fired.contains(id));
            if own.is_some() && rule.no_loop {
                for id in pending.waiting.clone().into_keys() {
                    if !waited.contains_key(&id) {
                        pending.count_as_fired(rule, id, now);
                    }
                }
            }
        };
        look(self);
        let mut used_up = self.use_up_finished(rule);
        if !used_up.is_empty() {
            look(self);
        }
        // What has happened to those rows since is a new event, used up too if it has no match.
        used_up.extend(own.into_iter().flatten().flat_map(|found| event_rows(rule, &found.id())));
        let busy = self.busy_rows(rule);
        for uid in used_up.into_iter().filter(|uid| !busy.contains(uid)) {
            self.begun.insert(uid, now.get(&uid).copied());
        }
        self.use_up_finished(rule);
    }

    fn count_as_fired(&mut self, rule: &Rule, id: MatchId, now: &Snapshot) {
        self.waiting.remove(&id);
        for uid in event_rows(rule, &id) {
            self.begun.insert(uid, now.get(&uid).copied());
        }
        self.fired.insert(id);
    }

    /// The rows whose events have a match waiting.
    fn busy_rows(&self, rule: &Rule) -> BTreeSet<Uid> {
        self.waiting.keys().flat_map(|id| event_rows(rule, id)).collect()
    }

    /// Uses up the begun events that have no match left, and gives their rows.
    fn use_up_finished(&mut self, rule: &Rule) -> Vec<Uid> {
        let busy = self.busy_rows(rule);
        let mut finished = Vec::new();
        for (uid, stood) in self.begun.extract_if(.., |uid, _| !busy.contains(uid)) {
            self.fired.retain(|id| !event_rows(rule, id).contains(&uid));
            let baseline = Rc::make_mut(&mut self.baseline);
            match stood {
                Some(row) => baseline.insert(uid, row),
                None => baseline.remove(&uid),
            };
            finished.push(uid);
        }
        finished
    }
}
