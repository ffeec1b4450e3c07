//! TREAT joins. Nothing is kept between the α-memories and the P-node: each token is joined to the
//! other memories as they stand.
//!
//! Whatever can change a block's matches is a *delta input*: a variable, a decorrelated subquery, a variable of
//! a correlated subquery, or a timer. A step follows each delta input's tokens to the tuples they touch.

use std::cell::OnceCell;
use std::rc::Rc;
use std::sync::Arc;

use smallvec::SmallVec;

use super::guide::GuideNode;
use super::plan::{JoinPlan, Start};
use super::sorted::SortedPlan;
use super::threshold::Threshold;
use crate::expr::{Expr, Slot, Slots};
use crate::network::memories::alpha::{Alpha, Token};
use crate::network::memories::demand::Demand;
use crate::network::temporal::alarm::{Alarm, Schedule};
use crate::network::worklist::Consumer;
use crate::network::{Network, Relation};
use crate::plan::{
    Block, Branch, Derived, Guidance, Presence, RowLayout, Source, Subquery, SubqueryForm, Variable,
};
use crate::syntax::ast::{Comparator, EventKind};
use crate::transition::{EntryId, Side};
use crate::value::Fields;

/// One entry for each of a block's variables.
pub type Tuple = SmallVec<[EntryId; 4]>;

/// What a slot of the frame holds.
pub enum Node {
    Unused,
    Variable { alpha: Rc<Alpha>, block: Arc<Block>, index: usize },
    Decorrelated { alpha: Rc<Alpha>, block: Arc<Block>, index: usize, _demand: Rc<Demand> },
    Correlated { block: Arc<Block>, index: usize, join_plans: OnceCell<Vec<JoinPlan>> },
}

pub struct DeltaInput {
    pub slot: Slot,
    /// From the root to the block that it belongs to.
    pub path: SmallVec<[Arc<Block>; 1]>,
    pub alarm: Option<Rc<Alarm>>,
    join_plan: OnceCell<Rc<JoinPlan>>,
    threshold: OnceCell<Option<Box<Threshold>>>,
    /// The fields of its rows that matter to the join's consumer.
    pub(super) relevant: OnceCell<Fields>,
    /// For a variable: the plan from a group's key that takes it first.
    pub(super) leading_plan: OnceCell<Box<JoinPlan>>,
}

pub struct Join {
    pub branch: Branch,
    pub nodes: Vec<Node>,
    /// The root's variables come first.
    pub delta_inputs: Vec<DeltaInput>,
    pub(super) guidance: Vec<Guidance<GuideNode>>,
    /// The plans that start from nothing, and from a group's key.
    whole: OnceCell<Box<JoinPlan>>,
    keyed: OnceCell<Box<JoinPlan>>,
    /// Those from a memory that is sorted by an output, by the output's index.
    pub(super) sorted: OnceCell<Box<[OnceCell<Option<SortedPlan>>]>>,
    /// The slot, past all others, in which a group's key is given.
    pub key_slot: Slot,
    /// A variable over groups, whose tokens may be followed by a [`Threshold`].
    pub(super) joined_group: Option<Slot>,
    pub(super) wanted: Wanted,
    /// Held if it reads the clock, which must then keep time.
    clock_user: Option<Rc<()>>,
}

/// What a join's consumer takes from it.
#[derive(Clone, Copy, PartialEq)]
pub enum Wanted {
    /// Its matches, which change with any of their rows.
    Matches,
    /// The changes to its outputs.
    Outputs,
    /// Those, and its rows by look-up, even if it has a lone variable.
    OutputsAndProbes,
}

/// On which side a touched tuple is known to satisfy the condition.
pub type VerifiedSide = Option<Side>;

impl Node {
    pub fn alpha(&self) -> Option<&Rc<Alpha>> {
        match self {
            Self::Variable { alpha, .. } | Self::Decorrelated { alpha, .. } => Some(alpha),
            Self::Unused | Self::Correlated { .. } => None,
        }
    }

    pub fn variable(&self) -> Option<&Variable> {
        if let Self::Variable { block, index, .. } = self {
            Some(&block.variables[*index])
        } else {
            None
        }
    }

    /// Whether it is a variable that ranges over events.
    #[inline]
    pub fn is_dynamic(&self) -> bool {
        self.variable().is_some_and(|variable| variable.event.is_some())
    }

    pub fn subquery(&self) -> Option<&Subquery> {
        match self {
            Self::Decorrelated { block, index, .. } | Self::Correlated { block, index, .. } => {
                Some(&block.subqueries[*index])
            }
            Self::Unused | Self::Variable { .. } => None,
        }
    }
}

impl Join {
    pub fn new(net: &Network, branch: &Branch, wanted: Wanted) -> Self {
        let mut join = Self {
            branch: branch.clone(),
            nodes: Vec::new(),
            delta_inputs: Vec::new(),
            guidance: Vec::new(),
            whole: OnceCell::new(),
            keyed: OnceCell::new(),
            sorted: OnceCell::new(),
            key_slot: Slot::FIRST,
            joined_group: None,
            wanted,
            clock_user: None,
        };
        join.add_block(net, &[Arc::clone(&branch.block)]);
        let events = branch.block.variables.iter().filter_map(|variable| variable.event.as_ref());
        let past_previous = events.map(|event| event.previous.plus(1));
        join.key_slot = past_previous.fold(Slot::at(join.nodes.len()), Slot::max);
        // Other inputs lead only to tuples whose rows are all unchanged.
        let is_own =
            |it: &DeltaInput| join.is_exact(it) && join.nodes[it.slot].variable().is_some();
        if wanted != Wanted::Matches && join.delta_inputs.iter().all(is_own) {
            let is_group = |it: &&Variable| {
                let derived = it.source.derived();
                it.presence == Presence::Required
                    && derived.is_some_and(|it| it.grouping().is_some())
            };
            join.joined_group = branch.block.variables.iter().rfind(is_group).map(|it| it.slot);
        }
        if wanted == Wanted::OutputsAndProbes || join.delta_inputs.len() > 1 {
            let variables = join.nodes.iter().filter(|node| node.variable().is_some());
            for alpha in variables.filter_map(Node::alpha) {
                alpha.expect_probes(net);
            }
        }
        join.drop_idle_guides(net);
        join.nodes.shrink_to_fit();
        join.delta_inputs.shrink_to_fit();
        join
    }

    fn add_block(&mut self, net: &Network, path: &[Arc<Block>]) {
        let block = &path[path.len() - 1];
        let delta_input = |slot, alarm| DeltaInput {
            slot,
            path: path.iter().cloned().collect(),
            alarm,
            join_plan: OnceCell::new(),
            threshold: OnceCell::new(),
            relevant: OnceCell::new(),
            leading_plan: OnceCell::new(),
        };
        for (index, variable) in block.variables.iter().enumerate() {
            let event = variable
                .event
                .as_ref()
                .filter(|event| !event.has_other_event_kind)
                .map(|event| event.kind);
            let alpha = net.alpha(&variable.source, event, &variable.selection);
            if event == Some(EventKind::Replace) {
                alpha.relation.routes.borrow_mut().wake_on(block.fields_that_wake(variable));
            }
            self.set(variable.slot, Node::Variable { alpha, block: Arc::clone(block), index });
            self.delta_inputs.extend(
                (variable.presence != Presence::Absent).then(|| delta_input(variable.slot, None)),
            );
        }
        for (index, subquery) in block.subqueries.iter().enumerate() {
            let block = Arc::clone(block);
            match &subquery.form {
                SubqueryForm::Decorrelated { groups, keys } => {
                    let alpha =
                        net.alpha(&Source::Derived(Arc::clone(groups)), None, &Rc::default());
                    let _demand = alpha.relation.demands.add(self.demand(groups, keys));
                    self.set(subquery.slot, Node::Decorrelated { alpha, block, index, _demand });
                    self.delta_inputs.push(delta_input(subquery.slot, None));
                }
                SubqueryForm::Correlated { branches, .. } => {
                    self.set(
                        subquery.slot,
                        Node::Correlated { block, index, join_plans: OnceCell::new() },
                    );
                    for branch in branches {
                        self.add_block(net, &[path, &[Arc::clone(&branch.block)]].concat());
                    }
                }
            }
        }
        self.add_guidance(net, path);
        for timer in &block.timers {
            self.clock_user = Some(net.alarms.use_clock());
            let lasting = |variable: &&Variable| {
                variable.event.is_none() && variable.presence != Presence::Absent
            };
            if let Some(variable) = self.nodes[timer.slot].variable().filter(lasting) {
                let schedule = Schedule::new(
                    net,
                    &variable.source,
                    &variable.selection,
                    timer.time.clone(),
                    timer.offset,
                );
                self.delta_inputs.push(delta_input(timer.slot, Some(net.alarms.alarm(schedule))));
            }
        }
    }

    /// The keys that the join may look up in some groups.
    fn demand(&self, groups: &Derived, keys: &[Expr]) -> Demand {
        let slots: Slots = keys.iter().map(Expr::slots).collect();
        let slot = slots.iter().next().filter(|slot| slots == Slots::of(*slot));
        if let Some(Node::Variable { alpha, block, index }) =
            slot.and_then(|slot| self.nodes.get(slot.index()))
            && let Variable { event: None, presence: Presence::Required, .. } =
                block.variables[*index]
            && let Some(grouping) = groups.grouping()
        {
            return Demand::of_rows(alpha, &grouping.keys, keys);
        }
        Demand::ANY
    }

    fn set(&mut self, slot: Slot, node: Node) {
        self.nodes.resize_with(self.nodes.len().max(slot.index() + 1), || Node::Unused);
        self.nodes[slot] = node;
    }

    pub fn subscribe(&self, consumer: &Consumer, except: &[Rc<Alpha>]) {
        for delta_input in &self.delta_inputs {
            let alpha = self.alpha(delta_input.slot);
            match &delta_input.alarm {
                Some(alarm) => alarm.consumers.add(consumer),
                None if except.iter().any(|other| Rc::ptr_eq(other, alpha)) => {}
                None => alpha.consumers.add(consumer),
            }
        }
        self.guides().for_each(|guide| guide.alpha.consumers.add(consumer));
    }

    /// Those of its variables, its keyed subqueries and its guides.
    pub fn relations(&self) -> impl Iterator<Item = &Rc<Relation>> {
        let guides = self.guides().map(|guide| &guide.alpha);
        self.nodes.iter().filter_map(Node::alpha).chain(guides).map(|alpha| &alpha.relation)
    }

    pub fn variables(&self) -> &[Variable] {
        &self.branch.block.variables
    }

    #[inline]
    pub fn alpha(&self, slot: Slot) -> &Rc<Alpha> {
        self.nodes[slot].alpha().expect("the slot is a variable's or a keyed subquery's")
    }

    pub fn whole_plan(&self, net: &Network) -> &JoinPlan {
        self.whole.get_or_init(|| Box::new(super::estimate::whole_plan(net, self)))
    }

    /// The plan to the tuples whose first outputs are the keys in [`Self::key_slot`].
    pub fn keyed_plan(&self, keys: &[crate::plan::GroupKey]) -> &JoinPlan {
        self.keyed.get_or_init(|| Box::new(JoinPlan::plan(self, self.keyed_start(keys))))
    }

    pub(super) fn keyed_start(&self, keys: &[crate::plan::GroupKey]) -> Start {
        let slot = self.key_slot;
        let mut start = Start::over(std::slice::from_ref(&self.branch.block), Slots::of(slot));
        start.conjuncts.extend(keys.iter().zip(&self.branch.outputs).zip(0..).map(
            |((key, output), position)| {
                Expr::compare(
                    Comparator::Is,
                    key.comparison.clone(),
                    output.clone(),
                    Expr::Column { slot, position },
                )
            },
        ));
        start
    }

    /// Whether the tuples with some keys can be found without joining them all.
    pub fn finds_by_key(&self, keys: &[crate::plan::GroupKey]) -> bool {
        // All of a branch's tuples have one key if that is of a table which an outer join lacks there.
        self.branch.outputs[..keys.len()].iter().all(|key| key.slots().within(self.absent()))
            || self.keyed_plan(keys).starts_from(self.key_slot)
    }

    /// The variables that have no row in this branch of an outer join.
    pub(super) fn absent(&self) -> Slots {
        let absent = self.variables().iter().filter(|it| it.presence == Presence::Absent);
        absent.map(|variable| Slots::of(variable.slot)).collect()
    }

    /// The plans that probe its memories, given the keys by which its operator reads it.
    pub fn all_plans(
        &self,
        net: &Network,
        keys: Option<&[crate::plan::GroupKey]>,
    ) -> Vec<&JoinPlan> {
        let keyed = keys.filter(|keys| !keys.is_empty()).map(|keys| self.keyed_plan(keys));
        let of_inputs = self.delta_inputs.iter().flat_map(|input| self.plans_of(net, input));
        of_inputs.chain(self.inline_plans()).chain(keyed).collect()
    }

    /// The arguments of the table-valued function that a variable ranges over, if it does.
    pub fn arguments(&self, slot: Slot) -> Option<&[Expr]> {
        let Node::Variable { block, .. } = &self.nodes[slot] else { return None };
        block.conjuncts.iter().find_map(|conjunct| conjunct.arguments_for(slot))
    }

    /// Those of all its correlated subqueries.
    pub fn inline_plans(&self) -> impl Iterator<Item = &JoinPlan> {
        Slot::first(self.nodes.len()).flat_map(|slot| self.subquery_plans(slot))
    }

    /// For a correlated subquery, a plan through each branch from the rows around it.
    pub fn subquery_plans(&self, slot: Slot) -> &[JoinPlan] {
        let Node::Correlated { block, index, join_plans } = &self.nodes[slot] else { return &[] };
        join_plans.get_or_init(|| {
            let outside = Slot::first(slot.index())
                .filter(|slot| self.nodes[*slot].subquery().is_none())
                .map(Slots::of)
                .collect();
            let plan = |branch: &Branch| {
                JoinPlan::plan(self, Start::over(std::slice::from_ref(&branch.block), outside))
            };
            block.subqueries[*index].branches().iter().map(plan).collect()
        })
    }

    /// Whether the tuples that a delta input leads to satisfy the whole condition. If not, they are only
    /// those that it may affect, found without evaluating any subquery.
    #[inline]
    pub(super) fn is_exact(&self, delta_input: &DeltaInput) -> bool {
        let source = &self.alpha(delta_input.slot).relation.source;
        delta_input.path.len() == 1
            && delta_input.alarm.is_none()
            && !source.derived().is_some_and(|derived| derived.is_opaque())
    }

    pub fn join_plan<'a>(&self, net: &Network, delta_input: &'a DeltaInput) -> &'a JoinPlan {
        let plan = || net.join_plans.share(JoinPlan::plan(self, self.start_of(delta_input)));
        delta_input.join_plan.get_or_init(plan)
    }

    pub(super) fn threshold<'a>(&self, delta_input: &'a DeltaInput) -> Option<&'a Threshold> {
        if self.joined_group != Some(delta_input.slot) {
            self.nodes[delta_input.slot].subquery()?;
        }
        let plan = || Threshold::plan(self, delta_input).map(Box::new);
        delta_input.threshold.get_or_init(plan).as_deref()
    }

    /// Those that may follow a delta input's tokens.
    pub fn plans_of<'a>(
        &self,
        net: &Network,
        delta_input: &'a DeltaInput,
    ) -> impl Iterator<Item = &'a JoinPlan> + use<'a> {
        let narrower = self.threshold(delta_input).map(|threshold| &threshold.plan);
        narrower.into_iter().chain([self.join_plan(net, delta_input)])
    }

    pub(super) fn start_of(&self, delta_input: &DeltaInput) -> Start {
        let mut start = Start::over(&delta_input.path, self.bound_with(delta_input.slot));
        if let Some(Subquery { form: SubqueryForm::Decorrelated { groups, keys }, .. }) =
            self.nodes[delta_input.slot].subquery()
        {
            let group_keys = groups.grouping().into_iter().flat_map(|grouping| &grouping.keys);
            let correlations = group_keys
                .zip(keys)
                .zip(RowLayout::with_keys(keys.len()).keys())
                .map(|((key, outer), position)| {
                    Expr::compare(
                        key.comparator(),
                        key.comparison.clone(),
                        outer.clone(),
                        Expr::Column { slot: delta_input.slot, position },
                    )
                });
            start.conjuncts.splice(..0, correlations);
        }
        if !self.is_exact(delta_input) {
            let is_untested = |conjunct: &mut Expr| {
                let mut plain = !conjunct.slots().meets(Slots::CLOCK | Slots::VOLATILE);
                conjunct.visit(&mut |expr| plain &= !matches!(expr, Expr::Subquery { .. }));
                !plain
            };
            start.untested = start.conjuncts.extract_if(.., is_untested).collect();
        }
        start
    }

    /// A slot, and the one for its previous row.
    pub fn bound_with(&self, slot: Slot) -> Slots {
        let event = self.nodes[slot].variable().and_then(|variable| variable.event.as_ref());
        Slots::of(slot) | event.map_or(Slots::NONE, |event| Slots::of(event.previous))
    }

    /// Whether a token may bring a variable a row. A dynamic variable that hears of every change
    /// may get one from a delete.
    pub fn brings(&self, slot: Slot, token: &Token) -> bool {
        token.enters || (self.alpha(slot).event.is_none() && self.nodes[slot].is_dynamic())
    }
}
