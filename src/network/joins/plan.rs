//! The join order: from what is bound, which memory to probe next, and with what.

use std::hash::BuildHasher;
use std::rc::Rc;
use std::sync::Arc;

use hashbrown::DefaultHashBuilder;

use super::candidate::{Candidate, Search};
use super::disjunction::{Alternative, ArmProbe};
use super::executor::JoinExecutor;
use super::join::{Join, Node};
use crate::error::Result;
use crate::expr::{Constraint, Expr, Selector, Slot, Slots};
use crate::network::Flow;
use crate::network::memories::lookup::Lookup;
use crate::plan::{Block, Presence};
use crate::transition::Side;
use crate::weak_map::WeakMap;

/// What a plan starts from, and must cover.
pub struct Start {
    pub bound: Slots,
    pub variables: Vec<Slot>,
    pub conjuncts: Vec<Expr>,
    /// Further conjuncts of the wanted tuples, which the plan may only take guides from.
    pub untested: Vec<Expr>,
    /// Whether the plan runs once. Its first memory is then not worth storing, nor any worth persisting.
    pub streamed: bool,
    /// The variable to take first, whatever its merit.
    pub first: Option<Slot>,
}

#[derive(PartialEq, Eq, Hash)]
pub struct JoinPlan {
    /// Those that need nothing more than the start.
    pub tests: Vec<Expr>,
    pub steps: Vec<JoinStep>,
}

#[derive(PartialEq, Eq, Hash)]
pub struct JoinStep {
    pub slot: Slot,
    pub lookup: Lookup,
    /// If there are any, they are made in place of `lookup`.
    pub arms: Vec<ArmProbe>,
    pub streamed: bool,
    /// Whether it finds a row of a table by its rowid, and not among a rule's events.
    pub is_by_rowid: bool,
    /// Set if the rows come from calling a table-valued function.
    pub arguments: Option<Box<[Expr]>>,
    /// Those that can be decided once this variable is bound.
    pub tests: Vec<Expr>,
    /// Those that are left for a row whose key is known to be the probe's.
    pub tests_past_key: Vec<Expr>,
}

/// Rules that differ only in their delta inputs' selections follow one plan, which so stays in the cache.
#[derive(Default)]
pub struct JoinPlans {
    by_hash: WeakMap<u64, JoinPlan>,
    hasher: DefaultHashBuilder,
}

impl JoinStep {
    /// Those that it makes.
    pub fn lookups(&self) -> impl Iterator<Item = &Lookup> {
        let only = self.arms.is_empty().then_some(&self.lookup);
        let arms =
            self.arms.iter().flat_map(|arm| arm.guide.as_deref().into_iter().chain([&arm.lookup]));
        only.into_iter().chain(arms)
    }

    /// Whether it finds its rows by SQLite's indexes, with nothing stored.
    pub fn is_served(&self) -> bool {
        self.lookups().all(Lookup::is_served)
    }

    /// Whether it reads every row of its memory.
    pub fn scans(&self) -> bool {
        self.arms.is_empty()
            && self.arguments.is_none()
            && self.lookup.selector.constraints().next().is_none()
    }
}

impl JoinPlans {
    pub fn share(&self, join_plan: JoinPlan) -> Rc<JoinPlan> {
        let hash = self.hasher.hash_one(&join_plan);
        let known = self.by_hash.get(&hash).filter(|known| **known == join_plan);
        known.unwrap_or_else(|| self.by_hash.insert(hash, join_plan))
    }
}

impl Start {
    /// The variables and conjuncts of some nested blocks.
    pub fn over(blocks: &[Arc<Block>], mut bound: Slots) -> Self {
        let mut variables = Vec::new();
        for variable in blocks.iter().flat_map(|block| &block.variables) {
            match variable.presence {
                Presence::Absent => bound |= Slots::of(variable.slot),
                _ if bound.meets(Slots::of(variable.slot)) => {}
                _ => variables.push(variable.slot),
            }
        }
        let conjuncts = blocks.iter().flat_map(|block| &block.conjuncts).cloned().collect();
        Self { bound, variables, conjuncts, untested: Vec::new(), streamed: false, first: None }
    }
}

impl Join {
    /// Whether everything in `slots` is bound, or is a subquery whose own needs are.
    pub fn is_known(&self, slots: Slots, bound: Slots) -> bool {
        (slots - bound).iter().all(|slot| {
            let subquery = self.nodes.get(slot.index()).and_then(|node| node.subquery());
            subquery.is_some_and(|subquery| self.is_known(subquery.needs, bound))
        })
    }
}

impl JoinPlan {
    /// Takes next the variable that is best tied to those bound so far.
    pub fn plan(join: &Join, start: Start) -> Self {
        let Start { mut bound, mut variables, mut conjuncts, mut untested, streamed, mut first } =
            start;
        if !join.guidance.is_empty() {
            untested.extend_from_slice(&conjuncts);
        }
        if join.guidance.iter().any(|it| it.arms.is_empty() && untested.contains(&it.conjunct)) {
            conjuncts.insert(0, Expr::truth(false));
        }
        let is_recurrent = !streamed;
        let is_joined_anew =
            |slot: Slot| matches!(join.nodes.get(slot.index()), Some(Node::Correlated { .. }));
        let take_tests = |conjuncts: &mut Vec<Expr>, bound: Slots, costly: bool| {
            let is_taken = |test: &mut Expr| {
                join.is_known(test.slots(), bound)
                    && test.slots().iter().any(is_joined_anew) == costly
            };
            let mut tests: Vec<_> = conjuncts.extract_if(.., is_taken).collect();
            // Subqueries cost the most, so they go last.
            tests.sort_by_key(|test| !test.slots().rows().within(bound));
            tests
        };
        add_argument_sources(join, &mut variables, bound);
        let mut join_plan =
            Self { tests: take_tests(&mut conjuncts, bound, false), steps: Vec::new() };
        let mut looked_up = Slots::NONE;
        while !variables.is_empty() {
            let option = |(index, &slot): (usize, &Slot)| {
                let search = Search {
                    join,
                    slot,
                    bound,
                    looked_up,
                    left: &conjuncts,
                    required: &untested,
                    is_recurrent,
                };
                (index, search.best())
            };
            let is_ready = |(_, slot): &(usize, &Slot)| {
                let arguments = join.arguments(**slot).unwrap_or_default();
                arguments.iter().all(|argument| join.is_known(argument.slots(), bound))
            };
            let options = variables.iter().enumerate().rev().filter(is_ready).map(option);
            let best =
                options.max_by_key(|(index, it)| (first == Some(variables[*index]), it.merit));
            let Some((index, Candidate { merit, selector, constraints, arms })) = best else {
                break;
            };
            first = None;
            // A look-up of one row may spare a nested join, and cannot multiply it.
            if !merit.unique {
                join_plan.last_tests().extend(take_tests(&mut conjuncts, bound, true));
            }
            let slot = variables.remove(index);
            bound |= join.bound_with(slot);
            if merit.unique {
                looked_up |= Slots::of(slot);
            }
            let arguments = join.arguments(slot).map(Box::from);
            conjuncts.retain(|conjunct| conjunct.arguments_for(slot).is_none());
            let selector = if arguments.is_some() { Selector::default() } else { selector };
            let streamed = streamed
                && join_plan.steps.is_empty()
                && arms.is_empty()
                && selector.constraints().next().is_none();
            let lookup = |selector: Selector, constraints: &[Constraint]| {
                let bounds = match join.nodes[slot].is_dynamic() {
                    true => Vec::new(),
                    false => selector.other_bounds(constraints.iter().cloned()),
                };
                let mut lookup = Lookup::bounded(Rc::clone(join.alpha(slot)), selector, bounds);
                lookup.is_recurrent = is_recurrent;
                lookup
            };
            let arm = |way: Alternative| {
                let lookup = lookup(way.selector(), &way.constraints);
                ArmProbe { guards: way.guards, guide: way.guide, lookup }
            };
            let arms: Vec<_> = arms.into_iter().map(arm).collect();
            let lookup = lookup(selector, &constraints);
            join_plan.steps.push(JoinStep {
                slot,
                is_by_rowid: lookup.access.is_by_rowid && !join.nodes[slot].is_dynamic(),
                lookup,
                arms,
                streamed,
                arguments,
                tests: take_tests(&mut conjuncts, bound, false),
                tests_past_key: Vec::new(),
            });
        }
        debug_assert!(variables.is_empty(), "every variable has its step");
        join_plan.last_tests().extend(take_tests(&mut conjuncts, bound, true));
        for JoinStep { slot, lookup, tests, tests_past_key, .. } in &mut join_plan.steps {
            let is_left = |test: &&Expr| !lookup.decides_by_key(test, *slot);
            *tests_past_key = tests.iter().filter(is_left).cloned().collect();
        }
        join_plan
    }

    /// Whether its first probe uses the row in a slot, so that it need not read all.
    pub fn starts_from(&self, slot: Slot) -> bool {
        let uses_it = |constraint: &Constraint| constraint.value.slots().meets(Slots::of(slot));
        let is_keyed = |lookup: &Lookup| lookup.selector.constraints().any(uses_it);
        let starts_keyed =
            |arm: &ArmProbe| is_keyed(&arm.lookup) || arm.guide.as_deref().is_some_and(is_keyed);
        self.steps.first().is_none_or(|step| match step.arms.is_empty() {
            true => is_keyed(&step.lookup),
            false => step.arms.iter().all(starts_keyed),
        })
    }

    fn last_tests(&mut self) -> &mut Vec<Expr> {
        self.steps.last_mut().map_or(&mut self.tests, |step| &mut step.tests)
    }

    /// Whether some memory on the way is empty on the executor's side, so that no token can get through.
    #[inline]
    pub fn is_blocked(&self, executor: &JoinExecutor<'_>) -> Result<bool> {
        for (index, step) in self.steps.iter().enumerate() {
            let alpha = &step.lookup.alpha;
            let is_after = executor.side == Side::After;
            let empty = match executor.events {
                Some(events) if executor.is_dynamic(step.slot) => {
                    is_after && events.arrivals(step.slot).is_empty()
                }
                _ if step.arguments.is_some() => false,
                // Nothing ties this one to the others, so it would be reached last, and often.
                _ if is_after && index > 0 && step.scans() && !alpha.selection.is_empty() => step
                    .lookup
                    .current(executor.net, &[], &mut |_| Ok(Flow::Break(())))?
                    .is_continue(),
                _ if executor.unchanged.meets(Slots::of(step.slot))
                    && executor.net.cx.takes_shortcuts() =>
                {
                    alpha.is_known_all_new()
                }
                _ => is_after && alpha.known_size() == Some(0),
            };
            if empty {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// Adds the variables that give arguments to the functions among `variables`.
fn add_argument_sources(join: &Join, variables: &mut Vec<Slot>, bound: Slots) {
    let mut next = 0;
    while let Some(&slot) = variables.get(next) {
        let needed: Slots =
            join.arguments(slot).unwrap_or_default().iter().map(Expr::slots).collect();
        for source in (needed - bound).iter() {
            let is_variable =
                join.nodes.get(source.index()).is_some_and(|node| node.variable().is_some());
            if is_variable && !variables.contains(&source) {
                variables.push(source);
            }
        }
        next += 1;
    }
}
