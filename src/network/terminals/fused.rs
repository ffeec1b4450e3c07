//! Takes a transition of one changed row straight to its firing, if it has at most one.
//!
//! The row goes through the table's own routes, to the tests that a step would make. But no memory is
//! given a token, no P-node a match, and the row queue nothing. That needs every memory which the row
//! reaches to be read only by rules of one variable. If not, or if two rules would fire, nothing has
//! changed yet and the general step is taken.
//!
//! The firing may write a watched table. [`Network::unfuse`] then leaves the network as that step and
//! firing would have, and the transition goes on from there.

use std::rc::Rc;

use smallvec::SmallVec;

use super::shortcuts::FirstMatches;
use super::used_events::UsedUp;
use crate::error::Result;
use crate::expr::Slot;
use crate::network::memories::alpha::{Alpha, Token};
use crate::network::{Dispatch, Network, Relation, RuleNode};
use crate::report::Stage;
use crate::transition::{DeltaSet, EntryId, KeyChange};
use crate::value::Row;

/// A row that reaches more memories than this takes the general way.
const MOST_REACHED: usize = 4;
/// After a change that could not be fused, so many more of that table's are not tried.
const PAUSE: u32 = 32;

/// A lone change, and the firing that it comes to.
pub struct Fused {
    pub entry: EntryId,
    pub rule: Option<Rc<RuleNode>>,
    /// Set if that is a row rule.
    pub dispatch: Option<Dispatch>,
    relation: Rc<Relation>,
    /// The row as the firing finds it.
    row: Option<Row>,
    /// Set if the row queue would have had the change.
    keys: Option<KeyChange>,
}

impl Network {
    /// Takes in what the hook has recorded, if that is a lone change which can be fused.
    #[inline]
    pub fn fuse(&self) -> Result<Option<Fused>> {
        let capture = &self.cx.capture;
        let Some((relation, entry)) = self.lone_change() else { return Ok(None) };
        if relation.fusing_pause.get() > 0 {
            relation.fusing_pause.update(|pause| pause - 1);
            return Ok(None);
        }
        let mut fused =
            Fused { entry, rule: None, dispatch: None, relation, row: None, keys: None };
        let tested = self.cx.work.borrow().selections_tested;
        if !self.find_firing(&mut fused)? {
            self.cx.work.borrow_mut().selections_tested = tested;
            fused.relation.fusing_pause.set(PAUSE);
            return Ok(None);
        }
        capture.take_sequence(|change| fused.keys = Some(change.keys));
        capture.pop_written();
        self.cx.work.borrow_mut().fused += 1;
        self.use_relation(&fused.relation);
        fused.relation.delta.borrow_mut().end_step();
        Ok(Some(fused))
    }

    /// The one row that has changed, if nothing else has happened in this transition.
    #[inline]
    fn lone_change(&self) -> Option<(Rc<Relation>, EntryId)> {
        let capture = &self.cx.capture;
        let written = capture.written();
        let [watch] = &**written else { return None };
        let entry = watch.delta.borrow().lone_change()?;
        let is_alone = self.cx.takes_shortcuts()
            && watch.table.event.is_none()
            && capture.sequence_len() <= 1
            && self.is_idle()
            && self.used_rules.borrow().is_empty()
            && !self.queue.borrow().has_been_used();
        Some((is_alone.then(|| self.watched_relation(watch))??, entry))
    }

    /// Says false if the change needs the general step.
    #[inline]
    fn find_firing(&self, fused: &mut Fused) -> Result<bool> {
        let delta = fused.relation.delta.borrow();
        let entry = fused.entry;
        if !delta.differs(entry) {
            return Ok(true);
        }
        let mut routes = fused.relation.routes.borrow_mut();
        if routes.is_volatile {
            return Ok(false);
        }
        let mut reached = SmallVec::<[(Rc<Alpha>, Token); MOST_REACHED]>::new();
        let mut is_simple = true;
        routes.offer(self, (&delta, &[entry]), |alpha, token, _| {
            match reached.iter().position(|(known, _)| Rc::ptr_eq(known, alpha)) {
                Some(known) => reached[known].1.enters = true,
                None if reached.len() == MOST_REACHED || alpha.is_probed() => is_simple = false,
                None => reached.push((Rc::clone(alpha), token)),
            }
        })?;
        drop(routes);
        let (mut tokens, mut touched, mut failure) = (0, 0, None);
        for (alpha, token) in &reached {
            tokens += token.count();
            is_simple = is_simple
                && alpha.consumers.all_rules(|rule| {
                    touched += 1;
                    match self.test_fused(&rule, &delta, *token) {
                        Ok(Some(true)) => fused.rule.replace(rule).is_none(),
                        Ok(verdict) => verdict.is_some(),
                        Err(error) => {
                            failure = Some(error.in_rule(&rule.plan.name));
                            false
                        }
                    }
                });
        }
        if !is_simple {
            return failure.map_or(Ok(false), Err);
        }
        fused.row = delta.current(entry).cloned();
        if self.cx.capture.sequence_len() > 0
            && let Some(row_rules) = fused.relation.row_rules.borrow().upgrade()
        {
            let rows = [delta.current(entry), delta.start(entry)];
            let mut dispatch = Dispatch::new(
                Rc::clone(&row_rules),
                entry,
                rows.map(|row| row.cloned().unwrap_or_default()),
            );
            let rules = &mut *self.fused_recipients.borrow_mut();
            rules.clear();
            if !row_rules.ignores(&dispatch) {
                row_rules.offer(self, &mut dispatch, rules).inspect_err(|_| rules.clear())?;
            }
            if rules.len() + usize::from(fused.rule.is_some()) > 1 {
                rules.clear();
                return Ok(false);
            } else if let Some(rule) = rules.pop() {
                (fused.rule, fused.dispatch) = (Some(rule), Some(dispatch));
            }
        }
        let mut work = self.cx.work.borrow_mut();
        work.tokens += tokens;
        work.rules_touched += touched + u64::from(fused.rule.is_some());
        Ok(true)
    }

    /// Whether a token gives a rule a match. `None` if the rule cannot tell from that alone.
    #[inline(always)]
    fn test_fused(&self, rule: &RuleNode, delta: &DeltaSet, token: Token) -> Result<Option<bool>> {
        let FirstMatches::Tokens { alpha, selects_only } = &rule.shortcuts.first_matches else {
            return Ok(None);
        };
        if !rule.shortcuts.is_fusable || rule.shadowed.get() {
            return Ok(None);
        }
        let test = || rule.is_matched_by(self, (alpha, delta), *selects_only, token);
        // With no test to evaluate, there is no cost worth counting.
        let is_free = *selects_only || rule.query.joins[0].branch.block.conjuncts.is_empty();
        match is_free && self.cx.slow_log.borrow().is_none() {
            true => test().map(Some),
            false => rule.measure(&self.cx, Stage::Matching, 1, test).map(Some),
        }
    }

    /// Notes what a fused firing has used up, as more steps are to follow.
    #[inline(never)]
    pub fn unfuse(&self, Fused { entry, rule, relation, row, keys, .. }: Fused) {
        if let Some((keys, row_rules)) = keys.zip(relation.row_rules.borrow().upgrade()) {
            self.queue.borrow_mut().note_popped(row_rules, entry, keys, row.clone());
        }
        if let Some(rule) = rule.filter(|rule| rule.is_dynamic()) {
            self.use_rule(&rule);
            rule.state.borrow_mut().used_up.push(UsedUp { slot: Slot::FIRST, entry, row });
        }
    }
}
