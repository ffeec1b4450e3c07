//! The steps that a rule can take without the general [`Update`](super::update::Update). Its plan says
//! which it may have, and each gives what the general way would.

use std::rc::Rc;

use super::pnode::{Cause, Flat};
use super::rule_node::{Movement, State};
use crate::error::Result;
use crate::expr::{Expr, RowEnv, Slot, Slots};
use crate::network::joins::executor::JoinExecutor;
use crate::network::joins::query::QueryNode;
use crate::network::memories::alpha::{Alpha, Token};
use crate::network::memories::dynamic::DynamicMemory;
use crate::network::memories::lookup::Lookup;
use crate::network::{Flow, Network, RuleNode};
use crate::plan::Rule;
use crate::transition::{DeltaSet, Side};
use crate::value::{Fields, Row};

/// How a rule that holds nothing gets its first matches.
pub enum FirstMatches {
    /// Its one variable's tokens go straight to the P-node.
    Tokens {
        alpha: Rc<Alpha>,
        /// Whether it is a pattern that its selection decides alone.
        selects_only: bool,
    },
    /// Every match has an event of this variable's, and is found from that alone.
    Events(Slot),
    General,
}

pub struct Shortcuts {
    pub first_matches: FirstMatches,
    /// Whether a lone change can be [fused](super::fused) with its firing.
    pub is_fusable: bool,
    /// If its P-node can be a [product](super::product): how each variable's rows are read.
    pub factors: Option<Box<[Lookup]>>,
    /// For each variable, the fields that can make or end a match. Set only for an event rule whose
    /// matches are all pending, as a change to one of those then makes no difference.
    deciding: Option<Box<[Fields]>>,
}

impl Shortcuts {
    pub fn plan(plan: &Rule, query: &QueryNode) -> Self {
        let mut shortcuts = Self {
            first_matches: FirstMatches::General,
            is_fusable: false,
            factors: super::product::factor_lookups(plan, query),
            deciding: None,
        };
        let ([join], None, None) = (&*query.joins, plan.when, plan.maintains()) else {
            return shortcuts;
        };
        let block = &join.branch.block;
        let is_plain_event_rule =
            plan.is_dynamic() && plan.for_each.is_none() && plan.query.facts.is_none();
        if is_plain_event_rule && !plan.no_loop {
            shortcuts.deciding = block.fields_that_decide();
        }
        let mut dynamic = block.variables.iter().filter(|variable| variable.event.is_some());
        if join.delta_inputs.len() == 1
            && block.variables.len() == 1
            && block.timers.is_empty()
            && block.subqueries.is_empty()
        {
            shortcuts.is_fusable = plan.for_each.is_none()
                && !block.conjuncts.iter().any(|test| test.slots().meets(Slots::VOLATILE));
            shortcuts.first_matches = FirstMatches::Tokens {
                alpha: Rc::clone(join.alpha(Slot::FIRST)),
                selects_only: !plan.is_dynamic() && block.conjuncts.is_empty(),
            };
        } else if is_plain_event_rule
            && let (Some(only), None) = (dynamic.next(), dynamic.next())
            && only.source.table().is_some()
            && block.timers.is_empty()
        {
            shortcuts.first_matches = FirstMatches::Events(only.slot);
        }
        shortcuts
    }
}

impl RuleNode {
    /// Takes a step for a rule that holds nothing, and says whether it could.
    #[inline]
    pub(super) fn find_first_matches(
        &self,
        net: &Network,
        state: &mut State,
        cause: Cause,
    ) -> Result<bool> {
        match &self.shortcuts.first_matches {
            FirstMatches::Tokens { alpha, selects_only } => {
                self.take_tokens(net, alpha, *selects_only, state.pnode.flat(), cause)?;
            }
            FirstMatches::Events(slot) if net.cx.takes_shortcuts() => {
                self.join_events(net, *slot, state, cause)?;
            }
            FirstMatches::Events(_) | FirstMatches::General => return Ok(false),
        }
        Ok(true)
    }

    fn take_tokens(
        &self,
        net: &Network,
        alpha: &Alpha,
        selects_only: bool,
        pnode: &mut Flat,
        cause: Cause,
    ) -> Result<()> {
        let delta = alpha.relation.delta.borrow();
        for token in alpha.tokens.borrow().iter() {
            if self.is_matched_by(net, (alpha, &delta), selects_only, *token)? {
                pnode.push(&[token.entry], cause)?;
                self.trace(net, &[token.entry], Movement::Enters);
            }
        }
        Ok(())
    }

    /// Whether a token gives a match to a rule that takes [`FirstMatches::Tokens`], and holds nothing.
    #[inline(always)]
    pub(super) fn is_matched_by(
        &self,
        net: &Network,
        (alpha, delta): (&Alpha, &DeltaSet),
        selects_only: bool,
        token: Token,
    ) -> Result<bool> {
        let sqlite = &net.cx.sqlite;
        // Among many rules, each read of the plan is likely to miss the cache.
        let block = || &self.query.joins[0].branch.block;
        if !token.enters {
            return Ok(false);
        } else if selects_only || !self.is_dynamic() {
            let Some(row) = delta.current(token.entry) else { return Ok(false) };
            return Ok(token
                .left(delta)
                .is_none_or(|before| block().variables[0].differs(before, row))
                && (selects_only
                    || Expr::all_hold(&block().conjuncts, &mut RowEnv::one(sqlite, row))?));
        }
        let (variable, conjuncts) = (&block().variables[0], &block().conjuncts);
        match DynamicMemory::event(None, sqlite, (&alpha.relation, delta), variable, token.entry)? {
            Some(event) if !conjuncts.is_empty() => {
                let mut rows: [Row; 2] = Default::default();
                event.bind(variable, &mut rows);
                Expr::all_hold(conjuncts, &mut RowEnv(sqlite, &rows))
            }
            event => Ok(event.is_some()),
        }
    }

    /// Joins each of the step's events to the other memories as they are now.
    fn join_events(
        &self,
        net: &Network,
        slot: Slot,
        state: &mut State,
        cause: Cause,
    ) -> Result<()> {
        let join = &self.query.joins[0];
        let tokens = join.alpha(slot).tokens.borrow();
        if tokens.is_empty() {
            return Ok(());
        }
        let State { pnode, arrived, .. } = state;
        for token in tokens.iter().filter(|token| join.brings(slot, token)) {
            arrived.push(token.entry);
        }
        let pnode = pnode.flat();
        let join_plan = join.join_plan(net, &join.delta_inputs[slot]);
        let executor = &mut JoinExecutor::new(net, join, Some(&net.no_events_used));
        if join_plan.is_blocked(executor)? {
            return Ok(());
        }
        for entry in arrived.iter() {
            if executor.bind(slot, *entry)? {
                let _ = executor.follow(join_plan, &mut |executor| {
                    net.cx.capture.check_room(0)?;
                    pnode.push(&executor.tuple(), cause).map(Flow::Continue)
                })?;
            }
        }
        Ok(())
    }

    /// Whether an event rule can be left as if the step had not woken it.
    #[inline]
    pub(super) fn passes_step_by(&self, net: &Network, state: &mut State, own: bool) -> bool {
        if !net.cx.takes_shortcuts() {
            return false;
        } else if self.has_nothing_to_join(state) {
            return true;
        } else if !self.keeps_matches() {
            return false;
        }
        // A firing uses up its own change to an event's row, unless that makes a match.
        for used in state.used_up.iter_mut().filter(|_| own) {
            let delta = self.relation(used.slot).delta.borrow();
            if delta.is_changed(used.entry) {
                used.row = delta.current(used.entry).cloned();
            }
        }
        true
    }

    /// Whether the step brings the rule no event, and its last firing has used up all that it had.
    #[inline]
    fn has_nothing_to_join(&self, state: &State) -> bool {
        let ([join], None, None) = (&*self.query.joins, &self.query.facts, &self.plan.for_each)
        else {
            return false;
        };
        let is_spent = |slot| {
            let arrivals = state.arrivals(slot);
            let delta = self.relation(slot).delta.borrow();
            let used = state.used_up.iter().filter(|used| used.slot == slot).map(|used| used.entry);
            join.alpha(slot).tokens.borrow().is_empty()
                && !used.clone().any(|entry| delta.is_changed(entry))
                && (arrivals.is_empty() || used.eq(arrivals.iter().copied()))
        };
        state.pnode.is_empty() && self.dynamic_slots().all(is_spent)
    }

    /// Whether each row that the step brings was here before, and is the same where that could make
    /// or end a match.
    fn keeps_matches(&self) -> bool {
        let Some(deciding) = &self.shortcuts.deciding else { return false };
        Slot::each(deciding).all(|(slot, fields)| {
            let alpha = self.query.joins[0].alpha(slot);
            let delta = alpha.relation.delta.borrow();
            alpha.tokens.borrow().iter().all(|token| {
                let rows = delta.row(token.entry, Side::Before).zip(token.entered(&delta));
                token.leaves && rows.is_some_and(|(old, new)| !old.differs_in(new, *fields))
            })
        })
    }
}
