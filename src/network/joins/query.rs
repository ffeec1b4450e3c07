//! A query's joins, one for each branch, under the test that its facts have held.

use std::rc::Rc;

use hashbrown::HashSet;
use smallvec::SmallVec;

use super::executor::JoinExecutor;
use super::join::{Join, Node, VerifiedSide, Wanted};
use super::touched::Losses;
use crate::error::Result;
use crate::network::memories::alpha::Alpha;
use crate::network::memories::dynamic::DynamicMemory;
use crate::network::temporal::held_since::HeldSinceNode;
use crate::network::worklist::Consumer;
use crate::network::{Flow, Network};
use crate::plan::{GroupKey, Presence, Query, Variable};
use crate::transition::{DerivedChange, EntryId, Side, change_bytes};
use crate::value::{Key, Row};

pub struct QueryNode {
    pub joins: Box<[Join]>,
    pub facts: Option<Box<HeldSinceNode>>,
}

/// Visits a match, with the number of its branch.
pub type MatchVisitor<'v> = dyn FnMut(&mut JoinExecutor<'_>, usize) -> Result<Flow> + 'v;

impl QueryNode {
    pub fn new(net: &Network, query: &Query, wanted: Wanted) -> Self {
        let facts = query.facts.as_ref().filter(|facts| facts.needs_history);
        Self {
            joins: query.branches.iter().map(|branch| Join::new(net, branch, wanted)).collect(),
            facts: facts
                .map(|facts| Box::new(HeldSinceNode::new(net, facts, &query.branches[0].block))),
        }
    }

    /// The memories that it joins and takes no events from, each once.
    pub fn eventless(&self) -> Box<[Rc<Alpha>]> {
        let nodes = || self.joins.iter().flat_map(|join| &join.nodes);
        let dynamic = nodes().filter(|node| node.is_dynamic());
        let mut seen: HashSet<_> = dynamic.filter_map(Node::alpha).map(Rc::as_ptr).collect();
        let alphas = nodes().filter_map(Node::alpha);
        alphas.filter(|alpha| seen.insert(Rc::as_ptr(alpha))).cloned().collect()
    }

    /// Plans every way through its joins, so that their memories have all their access paths.
    pub fn plan_all(&self, net: &Network, keys: Option<&[GroupKey]>) {
        self.joins.iter().for_each(|join| drop(join.all_plans(net, keys)));
    }

    /// Has every input wake the consumer, but for some memories.
    pub fn subscribe(&self, consumer: &Consumer, except: &[Rc<Alpha>]) {
        for join in &self.joins {
            join.subscribe(consumer, except);
        }
        if let Some(facts) = &self.facts {
            facts.subscribe(consumer);
        }
    }

    /// Whether a tuple is a match on one side. If so, its rows are left bound in `executor`.
    pub fn holds(
        &self,
        executor: &mut JoinExecutor<'_>,
        tuple: &[EntryId],
        side: Side,
        verified: VerifiedSide,
    ) -> Result<bool> {
        let satisfies = if verified == Some(side) {
            executor.load(tuple, side)?
        } else {
            executor.satisfies(tuple, side)?
        };
        Ok(satisfies && self.facts_held(executor)?)
    }

    fn facts_held(&self, executor: &JoinExecutor<'_>) -> Result<bool> {
        self.facts
            .as_ref()
            .map_or(Ok(true), |facts| facts.have_held(executor.net, &executor.rows, executor.side))
    }

    /// Runs one step's work between the recording of its history and the pruning of it.
    pub fn in_step<T>(&self, net: &Network, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let Some(facts) = &self.facts else { return work() };
        let result = facts.record(net).and_then(|()| work());
        facts.end_step(net, result.is_ok()).and(result)
    }

    /// Visits each tuple that this step touched, once.
    pub fn touched(
        &self,
        net: &Network,
        events: Option<&DynamicMemory>,
        losses: Losses,
        mut each: impl FnMut(&mut JoinExecutor<'_>, usize, &[EntryId], VerifiedSide) -> Result<()>,
    ) -> Result<()> {
        let may_pass = events.is_none() && self.facts.is_none() && net.cx.takes_shortcuts();
        if may_pass && self.joins.iter().all(Join::is_indifferent) {
            return Ok(());
        }
        for (number, join) in self.joins.iter().enumerate() {
            let executor = &mut JoinExecutor::new(net, join, events);
            for (tuple, verified) in join.touched(executor, losses)?.iter() {
                // A tuple with a changed row that holds on both sides was found on both.
                let repeated = verified == Some(Side::Before)
                    && join.has_changed_row(tuple)
                    && executor.satisfies(tuple, Side::After)?;
                if !repeated {
                    each(executor, number, tuple, verified)?;
                }
            }
        }
        Ok(())
    }

    /// Visits this step's changes to the rows of outputs.
    pub fn changes(
        &self,
        net: &Network,
        identified: bool,
        mut each: impl FnMut(Change<'_>) -> Result<()>,
    ) -> Result<()> {
        if let ([join], None) = (&*self.joins, &self.facts)
            && join.selects_only()
            && net.cx.takes_shortcuts()
        {
            return join.changes_of_tokens(net, identified, each);
        }
        self.in_step(net, || {
            self.touched(net, None, Losses::All, |executor, number, tuple, verified| {
                let mut row = |side| match self.holds(executor, tuple, side, verified)? {
                    true => executor
                        .project(&self.joins[number].branch, identified.then_some(number))
                        .map(Some),
                    false => Ok(None),
                };
                let old = row(Side::Before)?;
                let new = row(Side::After)?;
                if old == new { Ok(()) } else { each(Change { branch: number, tuple, old, new }) }
            })
        })
    }

    /// Visits every current match, or those of the group whose keys are in a row.
    pub fn matches(
        &self,
        net: &Network,
        group: Option<(&[GroupKey], &Row)>,
        each: &mut MatchVisitor<'_>,
    ) -> Result<Flow> {
        for (number, join) in self.joins.iter().enumerate() {
            let mut executor = JoinExecutor::new(net, join, None);
            let mut found = |executor: &mut JoinExecutor<'_>| {
                if self.facts_held(executor)? {
                    each(executor, number)
                } else {
                    Ok(Flow::Continue(()))
                }
            };
            let flow = match group {
                Some((keys, values)) => {
                    executor.rows[join.key_slot] = values.clone();
                    executor.follow(join.keyed_plan(keys), &mut found)?
                }
                None => join.all_matches(&mut executor, &mut found)?,
            };
            if flow.is_break() {
                return Ok(Flow::Break(()));
            }
        }
        Ok(Flow::Continue(()))
    }
}

/// What a step did to the row of outputs that one tuple gives.
pub struct Change<'a> {
    pub branch: usize,
    tuple: &'a [EntryId],
    pub old: Option<Row>,
    pub new: Option<Row>,
}

impl Change<'_> {
    pub fn footprint(&self) -> usize {
        change_bytes(self.old.as_ref(), self.new.as_ref())
    }
}

impl From<Change<'_>> for DerivedChange {
    fn from(Change { branch, tuple, old, new }: Change<'_>) -> Self {
        let numbers = tuple.iter().map(|entry| entry.number() as u32).chain([branch as u32]);
        let origin = Key::new(&numbers.flat_map(u32::to_le_bytes).collect::<SmallVec<[u8; 32]>>());
        Self { origin, old, new }
    }
}

impl Join {
    /// Whether its matches are just the rows of one memory.
    pub fn selects_only(&self) -> bool {
        let block = &self.branch.block;
        matches!(&*block.variables, [Variable { event: None, presence: Presence::Required, .. }])
            && block.conjuncts.is_empty()
            && block.subqueries.is_empty()
            && matches!(&*self.delta_inputs, [only] if self.is_exact(only))
    }

    /// [`QueryNode::changes`], if it [`Self::selects_only`].
    #[inline]
    fn changes_of_tokens(
        &self,
        net: &Network,
        identified: bool,
        mut each: impl FnMut(Change<'_>) -> Result<()>,
    ) -> Result<()> {
        let slot = self.variables()[0].slot;
        let alpha = self.alpha(slot);
        let mut executor = JoinExecutor::new(net, self, None);
        for token in alpha.tokens.borrow().iter() {
            let delta = alpha.relation.delta.borrow();
            let mut output = |side, row: Option<&Row>| {
                let Some(row) = row else { return Ok(None) };
                executor.side = side;
                executor.rows[slot].clone_from(row);
                executor.project(&self.branch, identified.then_some(0)).map(Some)
            };
            let old = output(Side::Before, token.left(&delta))?;
            let new = output(Side::After, token.entered(&delta))?;
            drop(delta);
            if old != new {
                each(Change { branch: 0, tuple: &[token.entry], old, new })?;
            }
        }
        Ok(())
    }

    /// Whether a row that is not dynamic has just left its memory.
    pub fn has_lost_row(&self, tuple: &[EntryId]) -> bool {
        self.variables().iter().zip(tuple).any(|(variable, entry)| {
            let tokens = self.alpha(variable.slot).tokens.borrow();
            variable.event.is_none()
                && matches!(**tokens, [only] if only.entry == *entry && !only.enters)
        })
    }

    pub fn has_changed_row(&self, tuple: &[EntryId]) -> bool {
        self.variables().iter().zip(tuple).any(|(variable, entry)| {
            *entry != EntryId::ABSENT
                && self.alpha(variable.slot).relation.delta.borrow().is_changed(*entry)
        })
    }
}
