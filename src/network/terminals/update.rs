//! What one step does to a rule's P-node: the meaning of matched, changed and unmatched, and of
//! `no loop`.

use std::rc::Rc;

use super::pnode::{Flat, PNode, Pending};
use super::rule_node::{Movement, State, Terminal};
use super::shortcuts::FirstMatches;
use super::used_events::{EventMemory, UsedUp};
use crate::error::Result;
use crate::expr::Slot;
use crate::network::joins::executor::JoinExecutor;
use crate::network::joins::join::{Tuple, VerifiedSide};
use crate::network::joins::touched::Losses;
use crate::network::memories::dynamic::DynamicMemory;
use crate::network::{Flow, Network, RuleNode, Step};
use crate::syntax::ast::When;
use crate::transition::{EntryId, Side};

/// What a step means for one tuple that it touched.
#[derive(Clone, Copy, PartialEq)]
pub enum Verdict {
    Pending,
    NotPending,
    /// Pending only if it was.
    AsItWas,
}

/// One rule's view of one step.
pub struct Update<'a> {
    pub rule: &'a RuleNode,
    pub net: &'a Network,
    step: Step<'a>,
    /// Whether the step is this rule's own firing.
    pub own: bool,
    pub pnode: &'a mut PNode,
    /// The matches that left the P-node, and those that `no loop` kept out of it.
    pub withdrawn: Vec<Tuple>,
    pub suppressed: Vec<Tuple>,
}

impl RuleNode {
    #[inline]
    pub(in crate::network) fn update(self: &Rc<Self>, net: &Network, step: Step<'_>) -> Result<()> {
        let state = &mut *self.state.borrow_mut();
        if let Terminal::Maintain(backlog) = &self.terminal
            && let Some(plan) = self.plan.maintains()
        {
            return backlog.note(
                net,
                (&self.query, plan),
                std::mem::take(&mut state.tests_all),
                step.cause,
            );
        }
        if state.pnode.is_empty() {
            state.pnode.clear();
            state.searched = false;
        }
        let own = step.fired.is_some_and(|fired| Rc::ptr_eq(fired, self));
        let is_plain = state.is_fresh() && !own && !step.muted;
        if (is_plain && self.find_first_matches(net, state, step.cause)?)
            || (self.is_dynamic() && self.passes_step_by(net, state, own))
        {
            return Ok(());
        }
        self.judge_step(net, state, step, own)
    }

    /// The way that serves every pattern and event rule.
    #[inline(never)]
    fn judge_step(
        &self,
        net: &Network,
        state: &mut State,
        step: Step<'_>,
        own: bool,
    ) -> Result<()> {
        let State { pnode, used_up, arrived, tests_all, memory, .. } = state;
        let mut update = Update {
            rule: self,
            net,
            step,
            own,
            pnode,
            withdrawn: Vec::new(),
            suppressed: Vec::new(),
        };
        if std::mem::take(tests_all) {
            return self.query.in_step(net, || update.test_all());
        } else if step.muted
            && update.pnode.is_empty()
            && !self.is_dynamic()
            && net.cx.takes_shortcuts()
        {
            // It can gain no match, and has none to lose.
            return self.query.in_step(net, || Ok(()));
        } else if !self.is_dynamic() {
            return self.query.in_step(net, || update.pattern());
        }
        let memory = memory.get_or_insert_with(|| net.spare_memories.take());
        if let FirstMatches::Events(slot) = self.shortcuts.first_matches {
            memory.events.arrive(slot, std::mem::take(arrived).into_iter());
        }
        let used_up = std::mem::take(used_up);
        for UsedUp { slot, entry, row } in &used_up {
            memory.events.measure_from(self.relation(*slot), *entry, row.clone());
        }
        // A lone input is never probed.
        if self.query.joins[0].delta_inputs.len() > 1 {
            update.note_arrivals(&mut memory.events);
        }
        self.query.in_step(net, || {
            update.follow_tokens(Some(memory))?;
            update.use_up_events(memory, if own { &used_up } else { &[] })
        })
    }
}

impl Update<'_> {
    /// Enters this step's events.
    fn note_arrivals(&self, events: &mut DynamicMemory) {
        let join = &self.rule.query.joins[0];
        for slot in self.rule.dynamic_slots() {
            let tokens = join.alpha(slot).tokens.borrow();
            let brought = tokens.iter().filter(|token| join.brings(slot, token));
            events.arrive(slot, brought.map(|token| token.entry));
        }
    }

    /// Makes every match that exists a matched one.
    fn test_all(&mut self) -> Result<()> {
        *self.pnode = PNode::default();
        if matches!(self.rule.plan.when, Some(When::Changed | When::Unmatched)) {
            return Ok(());
        }
        if self.rule.is_whole_product() && self.net.cx.takes_shortcuts() {
            return self.rule.test_product(self.net, self.pnode, self.step.cause);
        }
        let mut add = |executor: &mut JoinExecutor<'_>, _| {
            self.net.cx.capture.check_room(0)?;
            let tuple = executor.tuple();
            self.rule.trace(self.net, &tuple, Movement::Enters);
            self.pnode.flat().push(&tuple, self.step.cause).map(Flow::Continue)
        };
        self.rule.query.matches(self.net, None, &mut add).map(drop)
    }

    fn pattern(&mut self) -> Result<()> {
        let rule = self.rule;
        let net = self.net;
        if matches!(self.pnode, PNode::Product(_))
            || (self.pnode.is_empty() && rule.starts_product(net)?)
        {
            return rule.update_product(net, self.pnode, self.step);
        }
        if let Some(lazy) = rule.all_are_new(net, self.step.cause)?
            && !self.step.muted
        {
            *self.pnode = PNode::Lazy(Box::new(lazy));
            return Ok(());
        }
        let effort = net.cx.effort();
        rule.list_matches(net, self.pnode)?;
        self.follow_tokens(None)?;
        rule.max_join_cost.update(|most| most.max(net.cx.effort() - effort));
        Ok(())
    }

    /// Withdraws the matches that the step has ended, and judges each tuple that it touched.
    fn follow_tokens(&mut self, memory: Option<&EventMemory>) -> Result<()> {
        let rule = self.rule;
        let events = memory.map(|memory| &memory.events);
        let unmatched = rule.plan.when == Some(When::Unmatched);
        if !self.pnode.is_empty() && !unmatched {
            self.withdraw(events)?;
        }
        if !self.pnode.is_empty() || unmatched {
            rule.index(self.net, self.pnode, events)?;
        }
        let losses = match self.pnode.is_empty() {
            _ if unmatched => Losses::All,
            true => Losses::None,
            false => Losses::OfUnchangedRows,
        };
        rule.query.touched(self.net, events, losses, |executor, _, tuple, verified| {
            let verdict = match memory {
                Some(memory) if memory.fired.contains(tuple) => return Ok(()),
                Some(_) => self.judge_event(executor, tuple, verified)?,
                None => self.judge_pattern(executor, tuple, verified)?,
            };
            self.carry_out(verdict, executor, tuple)
        })
    }

    /// Removes the pending matches that a changed row has ended.
    fn withdraw(&mut self, events: Option<&DynamicMemory>) -> Result<()> {
        let rule = self.rule;
        let net = self.net;
        let PNode::Indexed(indexed) = self.pnode else {
            let flat = std::mem::take(self.pnode.flat());
            let mut kept = Flat::default();
            let noted = net.cx.is_tracing() || rule.has_events_in_progress();
            rule.each_flat(net, &flat, events, |executor, _, tuple| {
                if !executor.join.has_changed_row(tuple)
                    || (!executor.join.has_lost_row(tuple)
                        && rule.query.holds(executor, tuple, Side::After, None)?)
                {
                    return kept.push(tuple, flat.cause);
                }
                rule.trace(net, tuple, Movement::Leaves);
                self.withdrawn.extend(noted.then(|| Tuple::from_slice(tuple)));
                Ok(())
            })?;
            *self.pnode = PNode::Flat(kept);
            return Ok(());
        };
        let mut suspects = Vec::new();
        for slot in Slot::first(rule.plan.variables().len()) {
            // Branches may select differently, and so have different memories.
            for (index, join) in rule.query.joins.iter().enumerate() {
                if !rule.query.joins[..index]
                    .iter()
                    .any(|earlier| Rc::ptr_eq(earlier.alpha(slot), join.alpha(slot)))
                {
                    let tokens = join.alpha(slot).tokens.borrow();
                    suspects.extend(
                        tokens
                            .iter()
                            .flat_map(|token| indexed.with_row(slot, token.entry))
                            .cloned(),
                    );
                }
            }
        }
        for tuple in suspects {
            if !rule.query.holds(
                &mut JoinExecutor::new(net, rule.join_of(&tuple), events),
                &tuple,
                Side::After,
                None,
            )? {
                self.remove(&tuple);
            }
        }
        Ok(())
    }

    fn pending(&self, tuple: &[EntryId]) -> Option<&Pending> {
        let PNode::Indexed(indexed) = &*self.pnode else { return None };
        indexed.get(tuple)
    }

    #[inline]
    fn holds_now(
        &self,
        executor: &mut JoinExecutor<'_>,
        tuple: &[EntryId],
        verified: VerifiedSide,
    ) -> Result<bool> {
        let query = &self.rule.query;
        Ok((verified == Some(Side::After) && query.facts.is_none())
            || query.holds(executor, tuple, Side::After, verified)?)
    }

    /// A tuple of a rule with dynamic variables is pending if it holds, and something in it is new.
    fn judge_event(
        &mut self,
        executor: &mut JoinExecutor<'_>,
        tuple: &[EntryId],
        verified: VerifiedSide,
    ) -> Result<Verdict> {
        if !self.holds_now(executor, tuple, verified)? {
            return Ok(Verdict::NotPending);
        }
        // Where there is a history of the facts, it has already had its say.
        let is_news = match self.pending(tuple) {
            Some(_) => self.is_changed(executor, tuple)?,
            None => {
                self.rule.query.facts.is_some()
                    || !self.has_written_fact(tuple)
                    || self.rows_differ(tuple, |slot| !self.is_fact(slot))
            }
        };
        Ok(if is_news { Verdict::Pending } else { Verdict::AsItWas })
    }

    /// The meaning of `when`, by whether the tuple held before the step and holds after it:
    ///
    /// | Before | After | no `when` | `matched` | `changed` | `unmatched` |
    /// |---|---|---|---|---|---|
    /// | no | yes | pending | pending | not | not |
    /// | yes | yes, and differs | pending | as it was | pending | not |
    /// | yes | yes, the same | as it was | as it was | as it was | not |
    /// | yes | no | not | not | not | pending |
    /// | no | no | not | not | not | as it was |
    fn judge_pattern(
        &mut self,
        executor: &mut JoinExecutor<'_>,
        tuple: &[EntryId],
        verified: VerifiedSide,
    ) -> Result<Verdict> {
        let query = &self.rule.query;
        let when = self.rule.plan.when;
        let holds = self.holds_now(executor, tuple, verified)?;
        let verdict = match (when, holds) {
            (Some(When::Unmatched), false)
                if query.holds(executor, tuple, Side::Before, verified)? =>
            {
                Verdict::Pending
            }
            (Some(When::Unmatched), false) => Verdict::AsItWas,
            (Some(When::Unmatched), true) | (_, false) => Verdict::NotPending,
            (None, true) if self.rows_differ(tuple, |slot| !self.is_fact(slot)) => Verdict::Pending,
            (_, true) => match (when, query.holds(executor, tuple, Side::Before, verified)?) {
                (Some(When::Changed), false) => Verdict::NotPending,
                (_, false) => Verdict::Pending,
                (Some(When::Matched), true) => Verdict::AsItWas,
                (_, true) if self.is_changed(executor, tuple)? => Verdict::Pending,
                (_, true) => Verdict::AsItWas,
            },
        };
        Ok(verdict)
    }

    /// A change to a fact never makes a match with earlier events pending.
    fn is_fact(&self, slot: Slot) -> bool {
        self.rule
            .plan
            .query
            .facts
            .as_ref()
            .is_some_and(|facts| facts.facts.iter().any(|fact| fact.slot == slot))
    }

    /// Whether this step wrote one of the tuple's facts, even if it only gave it another rowid.
    fn has_written_fact(&self, tuple: &[EntryId]) -> bool {
        Slot::each(tuple).any(|(slot, &entry)| {
            self.is_fact(slot)
                && entry != EntryId::ABSENT
                && self.rule.relation(slot).delta.borrow().is_changed(entry)
        })
    }

    fn rows_differ(&self, tuple: &[EntryId], counts: impl Fn(Slot) -> bool) -> bool {
        Slot::each(tuple).filter(|(slot, entry)| **entry != EntryId::ABSENT && counts(*slot)).any(
            |(slot, entry)| {
                let relation = self.rule.relation(slot);
                let delta = relation.delta.borrow();
                delta.is_changed(*entry)
                    && delta
                        .row(*entry, Side::Before)
                        .zip(delta.current(*entry))
                        .is_none_or(|(a, b)| self.rule.plan.variables()[slot].differs(a, b))
            },
        )
    }

    /// Whether one of the rows, or the value of a scalar subquery, differs in a match that held and holds.
    fn is_changed(&self, executor: &mut JoinExecutor<'_>, tuple: &[EntryId]) -> Result<bool> {
        let scalars =
            &executor.join.branch.outputs[self.rule.plan.for_each.as_ref().map_or(0, Vec::len)..];
        if self.rows_differ(tuple, |slot| !self.is_fact(slot)) {
            return Ok(true);
        }
        let mut values = |side| {
            executor.load(tuple, side)?;
            scalars.iter().map(|scalar| scalar.eval(executor)).collect::<Result<Vec<_>>>()
        };
        Ok(!scalars.is_empty() && values(Side::Before)? != values(Side::After)?)
    }

    /// Enters a tuple in the P-node, or takes it out.
    pub fn carry_out(
        &mut self,
        verdict: Verdict,
        executor: &mut JoinExecutor<'_>,
        tuple: &[EntryId],
    ) -> Result<()> {
        let rule = self.rule;
        let cause = self.pending(tuple).map(|pending| pending.cause);
        let unmatched = rule.plan.when == Some(When::Unmatched);
        match verdict {
            // A match that was pending already is none of this firing's making.
            Verdict::Pending if self.own && rule.plan.no_loop && cause.is_none() => {
                self.suppressed.extend(rule.is_dynamic().then(|| Tuple::from_slice(tuple)));
                rule.trace(self.net, tuple, Movement::Suppressed);
                return Ok(());
            }
            Verdict::Pending if !self.step.muted => {}
            Verdict::NotPending => {
                self.remove(tuple);
                return Ok(());
            }
            // It stays, but its place in the queue may have moved.
            _ if cause.is_some() && rule.plan.for_each.is_some() && !unmatched => {}
            _ => return Ok(()),
        }
        if cause.is_none() {
            rule.trace(self.net, tuple, Movement::Enters);
        }
        let PNode::Indexed(indexed) = self.pnode else {
            return self.pnode.flat().push(tuple, self.step.cause);
        };
        executor.load(tuple, if unmatched { Side::Before } else { Side::After })?;
        let rows = unmatched.then(|| executor.rows[..tuple.len()].into());
        indexed.insert(
            self.net,
            tuple,
            Pending {
                cause: cause.unwrap_or(self.step.cause),
                rows,
                order: rule.order(executor, tuple)?,
            },
        )
    }

    fn remove(&mut self, tuple: &[EntryId]) {
        if let PNode::Indexed(indexed) = self.pnode
            && indexed.remove(tuple).is_some()
        {
            self.rule.trace(self.net, tuple, Movement::Leaves);
            self.withdrawn
                .extend(self.rule.has_events_in_progress().then(|| Tuple::from_slice(tuple)));
        }
    }
}
