//! TREAT joins. Nothing is kept between the α-memories and the P-node: each token is joined to the
//! other memories as they stand.
//!
//! Whatever can change a block's matches is a *seed*: a variable, a keyed subquery, a variable of
//! an inline subquery, or a timer. A step follows each seed's tokens to the tuples they touch.

use std::cell::OnceCell;
use std::rc::Rc;

use hashbrown::HashSet;
use smallvec::SmallVec;

use super::alarm::{Alarm, Schedule};
use super::alpha::{Alpha, Consumer, Token};
use super::events::Events;
use super::route::{Route, Start};
use super::run::Run;
use super::{Flow, Network};
use crate::compile::plan::{Block, Branch, Presence, Source, Subquery, SubqueryForm, Variable};
use crate::error::Result;
use crate::expr::{Expr, Slot, Slots};
use crate::syntax::ast::Comparator;
use crate::transition::{EntryId, Side};
use crate::value::Row;

/// One entry for each of a block's variables.
pub type Tuple = SmallVec<[EntryId; 4]>;

/// What a slot of the frame holds.
pub enum Node {
    Unused,
    Variable { alpha: Rc<Alpha>, block: Rc<Block>, index: usize },
    Keyed { alpha: Rc<Alpha>, block: Rc<Block>, index: usize },
    Inline { block: Rc<Block>, index: usize, routes: OnceCell<Vec<Route>> },
}

pub struct Seed {
    pub slot: Slot,
    /// From the root to the block that it belongs to.
    pub path: SmallVec<[Rc<Block>; 1]>,
    pub alarm: Option<Rc<Alarm>>,
    route: OnceCell<Rc<Route>>,
}

pub struct Join {
    pub branch: Branch,
    pub nodes: Vec<Node>,
    /// The root's variables come first.
    pub seeds: Vec<Seed>,
    /// The routes that start from nothing, and from a group's key.
    whole: OnceCell<Box<Route>>,
    keyed: OnceCell<Box<Route>>,
}

/// On which side a touched tuple is known to satisfy the condition.
pub type Known = Option<Side>;

/// Which tuples that held before the step are wanted, besides those that may hold after it.
#[derive(Clone, Copy, PartialEq)]
pub enum Losses {
    None,
    /// Those that a subquery or the clock ended.
    OfUnchangedRows,
    All,
}

/// The tuples that a step may have made, changed or ended.
#[derive(Default)]
pub struct Touched {
    entries: SmallVec<[EntryId; 8]>,
    known: SmallVec<[Known; 16]>,
}

impl Touched {
    pub fn iter(&self) -> impl Iterator<Item = (&[EntryId], Known)> {
        let width = self.entries.len() / self.known.len().max(1);
        self.known
            .iter()
            .enumerate()
            .map(move |(index, known)| (&self.entries[index * width..][..width], *known))
    }

    fn push(&mut self, tuple: &[EntryId], known: Known) -> Result<Flow> {
        super::pnode::check_size(self.known.len())?;
        tuple.iter().for_each(|entry| self.entries.push(*entry));
        self.known.push(known);
        Ok(Flow::Continue(()))
    }
}

impl Node {
    pub fn alpha(&self) -> Option<&Rc<Alpha>> {
        match self {
            Self::Variable { alpha, .. } | Self::Keyed { alpha, .. } => Some(alpha),
            Self::Unused | Self::Inline { .. } => None,
        }
    }

    pub fn variable(&self) -> Option<&Variable> {
        if let Self::Variable { block, index, .. } = self {
            Some(&block.variables[*index])
        } else {
            None
        }
    }

    pub fn subquery(&self) -> Option<&Subquery> {
        match self {
            Self::Keyed { block, index, .. } | Self::Inline { block, index, .. } => {
                Some(&block.subqueries[*index])
            }
            Self::Unused | Self::Variable { .. } => None,
        }
    }
}

impl Join {
    /// `probed` says that even a lone variable's rows will be looked up.
    pub fn new(net: &Network, branch: &Branch, probed: bool) -> Self {
        let (nodes, seeds, whole, keyed) = Default::default();
        let mut join = Self { branch: branch.clone(), nodes, seeds, whole, keyed };
        join.add_block(net, &[Rc::clone(&branch.block)]);
        if probed || join.seeds.len() > 1 {
            let variables = join.nodes.iter().filter(|node| node.variable().is_some());
            variables.filter_map(Node::alpha).for_each(|alpha| alpha.probed.set(true));
        }
        join.nodes.shrink_to_fit();
        join.seeds.shrink_to_fit();
        join
    }

    fn add_block(&mut self, net: &Network, path: &[Rc<Block>]) {
        let block = &path[path.len() - 1];
        let seed = |slot, alarm| Seed {
            slot,
            path: path.iter().cloned().collect(),
            alarm,
            route: OnceCell::new(),
        };
        for (index, variable) in block.variables.iter().enumerate() {
            let event =
                variable.event.as_ref().filter(|event| !event.rivalled).map(|event| event.kind);
            let alpha = net.alpha(&variable.source, event, &variable.selection);
            self.set(variable.slot, Node::Variable { alpha, block: Rc::clone(block), index });
            self.seeds
                .extend((variable.presence != Presence::Absent).then(|| seed(variable.slot, None)));
        }
        for (index, subquery) in block.subqueries.iter().enumerate() {
            let block = Rc::clone(block);
            match &subquery.form {
                SubqueryForm::Keyed { groups, .. } => {
                    let alpha =
                        net.alpha(&Source::Derived(Rc::clone(groups)), None, &Rc::default());
                    self.set(subquery.slot, Node::Keyed { alpha, block, index });
                    self.seeds.push(seed(subquery.slot, None));
                }
                SubqueryForm::Inline { branches, .. } => {
                    self.set(subquery.slot, Node::Inline { block, index, routes: OnceCell::new() });
                    for branch in branches {
                        self.add_block(net, &[path, &[Rc::clone(&branch.block)]].concat());
                    }
                }
            }
        }
        for timer in &block.timers {
            let lasting = |variable: &&Variable| {
                variable.event.is_none() && variable.presence != Presence::Absent
            };
            if let Some(variable) = self.nodes[timer.slot].variable().filter(lasting)
                && let Some(table) = variable.event_table()
            {
                let alarm =
                    net.alarms.alarm(Schedule::new(net, table, &variable.selection, timer.offset));
                self.seeds.push(seed(timer.slot, Some(alarm)));
            }
        }
    }

    fn set(&mut self, slot: Slot, node: Node) {
        self.nodes.resize_with(self.nodes.len().max(slot + 1), || Node::Unused);
        self.nodes[slot] = node;
    }

    pub fn subscribe(&self, consumer: &Consumer) {
        for seed in &self.seeds {
            match &seed.alarm {
                Some(alarm) => alarm.consumers.add(consumer),
                None => self.alpha(seed.slot).consumers.add(consumer),
            }
        }
    }

    pub fn variables(&self) -> &[Variable] {
        &self.branch.block.variables
    }

    #[inline]
    pub fn alpha(&self, slot: Slot) -> &Rc<Alpha> {
        self.nodes[slot].alpha().expect("the slot is a variable's or a keyed subquery's")
    }

    /// The slot, past all others, in which a group's key is given.
    pub fn key_slot(&self) -> Slot {
        let previous = self
            .variables()
            .iter()
            .filter_map(|variable| Some(variable.event.as_ref()?.previous + 1));
        previous.fold(self.nodes.len(), usize::max)
    }

    pub fn whole_route(&self) -> &Route {
        self.whole.get_or_init(|| {
            let block = std::slice::from_ref(&self.branch.block);
            Box::new(Route::plan(self, Start { streamed: true, ..Start::over(block, Slots::NONE) }))
        })
    }

    /// The route to the tuples whose first outputs are the keys in [`Self::key_slot`].
    pub fn keyed_route(&self, keys: &[crate::compile::plan::GroupKey]) -> &Route {
        self.keyed.get_or_init(|| {
            let slot = self.key_slot();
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
            Box::new(Route::plan(self, start))
        })
    }

    /// For an inline subquery, a route through each branch from the rows around it.
    pub fn inline_routes(&self, slot: Slot) -> &[Route] {
        let Node::Inline { block, index, routes } = &self.nodes[slot] else { return &[] };
        routes.get_or_init(|| {
            let outside = (0..slot)
                .filter(|slot| self.nodes[*slot].subquery().is_none())
                .map(Slots::of)
                .collect();
            let plan = |branch: &Branch| {
                Route::plan(self, Start::over(std::slice::from_ref(&branch.block), outside))
            };
            block.subqueries[*index].branches().iter().map(plan).collect()
        })
    }

    /// Whether the tuples that a seed leads to satisfy the whole condition. If not, they are only
    /// those that it may affect, found without evaluating any subquery.
    fn is_exact(seed: &Seed) -> bool {
        seed.path.len() == 1 && seed.alarm.is_none()
    }

    pub fn route<'a>(&self, net: &Network, seed: &'a Seed) -> &'a Route {
        seed.route.get_or_init(|| {
            let mut start = Start::over(&seed.path, self.bound_with(seed.slot));
            if let Some(Subquery { form: SubqueryForm::Keyed { groups, keys }, .. }) =
                self.nodes[seed.slot].subquery()
            {
                let group_keys = groups.grouping.iter().flat_map(|grouping| &grouping.keys);
                let ties = group_keys.zip(keys).zip(1..).map(|((key, outer), position)| {
                    let comparator = if key.null_safe { Comparator::Is } else { Comparator::Equal };
                    Expr::compare(
                        comparator,
                        key.comparison.clone(),
                        outer.clone(),
                        Expr::Column { slot: seed.slot, position },
                    )
                });
                start.conjuncts.splice(..0, ties);
            }
            if !Self::is_exact(seed) {
                start.conjuncts.retain(|conjunct| {
                    let mut plain = !conjunct.slots().meets(Slots::CLOCK | Slots::VOLATILE);
                    conjunct.visit(&mut |expr| plain &= !matches!(expr, Expr::Subquery { .. }));
                    plain
                });
            }
            net.routes.share(Route::plan(self, start))
        })
    }

    /// A slot, and the one for its previous row.
    pub fn bound_with(&self, slot: Slot) -> Slots {
        let event = self.nodes[slot].variable().and_then(|variable| variable.event.as_ref());
        Slots::of(slot) | event.map_or(Slots::NONE, |event| Slots::of(event.previous))
    }

    /// Follows this step's tokens. A tuple with a changed row is found from the first such row,
    /// so a row joins to itself exactly once.
    pub fn touched(&self, run: &mut Run<'_>, losses: Losses) -> Result<Touched> {
        let (mut touched, mut seen) = (Touched::default(), None::<HashSet<Tuple>>);
        let (net, roots) = (
            run.net,
            self.variables().iter().map(|variable| Slots::of(variable.slot)).collect::<Slots>(),
        );
        for seed in &self.seeds {
            let alpha = self.alpha(seed.slot);
            if seed
                .alarm
                .as_ref()
                .map_or_else(|| alpha.tokens.borrow().is_empty(), |alarm| !alarm.ringing.get())
            {
                continue;
            }
            let (route, exact) = (self.route(net, seed), Self::is_exact(seed));
            let own = exact && roots.meets(Slots::of(seed.slot));
            run.unchanged = if own { roots & Slots::below(seed.slot) } else { roots };
            let wants_before =
                losses == Losses::All || !exact || (!own && losses == Losses::OfUnchangedRows);
            for side in [Side::After, Side::Before].into_iter().take(1 + usize::from(wants_before))
            {
                run.side = side;
                if side == Side::After && route.is_blocked(run)? {
                    continue;
                }
                let mut found = |run: &mut Run<'_>| {
                    let tuple = run.tuple();
                    match own || seen.get_or_insert_default().insert(tuple.clone()) {
                        true => touched.push(&tuple, exact.then_some(side)),
                        false => Ok(Flow::Continue(())),
                    }
                };
                if let Some(alarm) = &seed.alarm {
                    for row in self.fallen_due(net, alarm, seed.slot)? {
                        run.follow_from(seed.slot, row, route, &mut found)?;
                    }
                    continue;
                }
                for token in alpha.tokens.borrow().iter() {
                    let arrived = if side == Side::After {
                        self.brings(seed.slot, token)
                    } else {
                        token.leaves
                    };
                    if arrived && run.bind(seed.slot, token.entry)? {
                        run.pinned = Some(seed.slot);
                        let _ = run.follow(route, &mut found)?;
                    }
                }
            }
            run.pinned = None;
        }
        run.unchanged = Slots::NONE;
        Ok(touched)
    }

    /// Whether a token may bring a variable a row. A dynamic variable that hears of every change
    /// may get one from a delete.
    pub fn brings(&self, slot: Slot, token: &Token) -> bool {
        let is_dynamic =
            || self.nodes[slot].variable().is_some_and(|variable| variable.event.is_some());
        token.enters || (self.alpha(slot).event.is_none() && is_dynamic())
    }

    /// The unchanged events whose deadlines the clock has passed in this step.
    fn fallen_due(&self, net: &Network, alarm: &Alarm, slot: Slot) -> Result<Vec<Row>> {
        let mut rows = alarm.schedule.due(net, net.clock(Side::Before)..net.clock(Side::After))?;
        let delta = self.alpha(slot).relation.delta.borrow();
        rows.retain(|row| delta.find(row.field(0)).is_none_or(|entry| !delta.is_changed(entry)));
        Ok(rows)
    }

    /// The tuples that hold now with this entry as one of the root's variables.
    pub fn tuples_with(
        &self,
        net: &Network,
        events: Option<&Events>,
        slot: Slot,
        entry: EntryId,
    ) -> Result<Touched> {
        let (mut touched, mut run) = (Touched::default(), Run::new(net, self, events));
        if let Some(seed) = self.seeds.iter().find(|seed| seed.slot == slot)
            && run.bind(slot, entry)?
            && run.is_selected(slot)?
        {
            let _ = run.follow(self.route(net, seed), &mut |run| {
                touched.push(&run.tuple(), Some(Side::After))
            })?;
        }
        Ok(touched)
    }
}
