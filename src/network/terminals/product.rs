//! The P-node of a `for each match` rule whose variables are tied by nothing, as waiting jobs are to
//! idle workers.
//!
//! Its matches are every combination of its memories' rows, so they are not listed. A match is
//! pending if one of its rows has changed since it last fired. The first is found from each memory's
//! leading rows. The idea of searching for the one match that will fire is that of Miranker's LEAPS.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};
use std::rc::Rc;

use hashbrown::HashMap;
use smallvec::SmallVec;

use super::pnode::{Cause, Indexed, PNode, Pending};
use crate::error::Result;
use crate::expr::{Expr, Selector, Slot, Slots};
use crate::network::joins::executor::JoinExecutor;
use crate::network::joins::join::{Join, Tuple};
use crate::network::joins::query::QueryNode;
use crate::network::memories::lookup::Lookup;
use crate::network::{Flow, Network, RuleNode, Step};
use crate::plan::{Presence, Rule, Variable};
use crate::transition::{EntryId, Side};
use crate::value::{Bytes, Datum, Row, SortKey, Sorting};

/// A search that passes over more matches than this, as they have fired, lists the rest instead.
const MOST_PASSED_OVER: usize = 32;

/// How many of a memory's rows are read at once. A search needs one more than it may pass over.
const ROWS_READ: usize = 2 * MOST_PASSED_OVER;

/// A step's number since the P-node was last empty, from 1.
type Stamp = usize;

type Ordered = BTreeMap<SortKey, EntryId>;

pub struct Product {
    /// By slot.
    factors: Vec<Factor>,
    /// That of each step.
    causes: Vec<Cause>,
    /// The latest step before each match's last firing.
    fired: HashMap<Tuple, Stamp>,
}

/// The rows of one memory.
#[derive(Default)]
struct Factor {
    /// `None` until a match needs a row that has not changed.
    all: Option<Ordered>,
    /// Set if `all` may lack the rows that come after this place.
    horizon: Option<SortKey>,
    changed: Ordered,
    members: HashMap<EntryId, Member>,
}

struct Member {
    place: SortKey,
    /// 0 if it was there from the start.
    entered: Stamp,
    changes: SmallVec<[Stamp; 1]>,
}

/// If a rule's matches are a product: for each variable, the look-up that gives its rows in order.
/// Under an application's collation it has no range, and gives them in none.
pub fn factor_lookups(plan: &Rule, query: &QueryNode) -> Option<Box<[Lookup]>> {
    let join = is_product(plan, query).then(|| &query.joins[0])?;
    let lookup = |&Variable { slot, .. }: &Variable| {
        let alpha = Rc::clone(join.alpha(slot));
        let (order, terms): (Vec<_>, Vec<_>) = terms_of(plan, join, slot)
            .map(|(sorting, term)| (sorting.clone(), term.clone().moved_to(Slot::FIRST)))
            .unzip();
        if !order.iter().all(|sorting| sorting.collation.has_keys()) {
            return Lookup::new(alpha, Selector::default());
        }
        Lookup::ordered(alpha, Expr::SortKey { terms: terms.into(), order: order.into() })
    };
    Some(join.variables().iter().map(lookup).collect())
}

/// The terms of a rule's order that are of one variable.
fn terms_of<'a>(
    plan: &'a Rule,
    join: &'a Join,
    slot: Slot,
) -> impl Iterator<Item = (&'a Sorting, &'a Expr)> {
    let terms = plan.for_each.iter().flatten().zip(&join.branch.outputs);
    terms.filter(move |(_, term)| term.slots() == Slots::of(slot))
}

/// Whether a rule's matches are a product, in an order that each variable's rows have by themselves.
fn is_product(plan: &Rule, query: &QueryNode) -> bool {
    let (Some(order), [join]) = (&plan.for_each, &*query.joins) else { return false };
    let block = &join.branch.block;
    let is_plain = |variable: &Variable| {
        variable.presence == Presence::Required && variable.source.table().is_some()
    };
    let is_of_one = |term: &Expr| {
        block.variables.iter().any(|variable| term.slots().within(Slots::of(variable.slot)))
    };
    !plan.is_dynamic()
        && plan.when.is_none()
        && !plan.no_loop
        && plan.query.facts.is_none()
        && block.variables.len() > 1
        && block.variables.iter().all(is_plain)
        && block.conjuncts.is_empty()
        && block.subqueries.is_empty()
        && block.timers.is_empty()
        && join.branch.outputs[..order.len()].iter().all(is_of_one)
}

impl Factor {
    /// Whether a search could come to a row that has not been read.
    fn lacks_leading_rows(&self) -> bool {
        match (&self.all, &self.horizon) {
            (Some(all), Some(horizon)) => all.range(..=horizon).nth(MOST_PASSED_OVER).is_none(),
            (all, _) => all.is_none(),
        }
    }

    fn add(&mut self, entry: EntryId, member: Member) {
        if !member.changes.is_empty() {
            self.changed.insert(member.place.clone(), entry);
        }
        if let Some(all) = &mut self.all {
            all.insert(member.place.clone(), entry);
        }
        self.members.insert(entry, member);
    }

    fn remove(&mut self, entry: EntryId) -> Option<Member> {
        let member = self.members.remove(&entry)?;
        self.changed.remove(&member.place);
        self.all.as_mut().map(|all| all.remove(&member.place));
        Some(member)
    }
}

impl Product {
    /// The step that made a match pending, if it is.
    fn pending_since(&self, tuple: &[EntryId]) -> Option<Stamp> {
        let members =
            || self.factors.iter().zip(tuple).map(|(factor, entry)| &factor.members[entry]);
        let unfired = self.fired.get(tuple).map_or(1, |fired| fired + 1);
        let since = members().map(|member| member.entered).fold(unfired, Stamp::max);
        let first_change = |Member { changes, .. }: &Member| {
            changes.get(changes.partition_point(|stamp| *stamp < since)).copied()
        };
        members().filter_map(first_change).min()
    }

    /// Each variable's rows, for the matches that have a changed row in one slot.
    fn ranges(&self, changed: Slot) -> Option<Vec<&Ordered>> {
        let factors = Slot::each(&self.factors);
        let ranges = factors
            .map(|(slot, it)| if slot == changed { Some(&it.changed) } else { it.all.as_ref() });
        ranges.map(|rows| rows.filter(|rows| !rows.is_empty())).collect()
    }
}

impl RuleNode {
    pub fn is_product(&self) -> bool {
        !self.factor_lookups().is_empty()
    }

    /// Empty unless its P-node can be a product.
    pub(in crate::network) fn factor_lookups(&self) -> &[Lookup] {
        self.shortcuts.factors.as_deref().unwrap_or_default()
    }

    fn place(&self, executor: &mut JoinExecutor<'_>, slot: Slot, row: &Row) -> Result<SortKey> {
        executor.rows[slot].clone_from(row);
        let mut place = SortKey::with_capacity(2);
        for (sorting, term) in terms_of(&self.plan, executor.join, slot) {
            place.push(term.eval(executor)?, sorting);
        }
        place.push(row.get(0).owned(), &Sorting::ASCENDING);
        Ok(place)
    }

    /// Takes a step's tokens into a P-node that is empty, or a product already.
    pub(super) fn update_product(
        &self,
        net: &Network,
        pnode: &mut PNode,
        step: Step<'_>,
    ) -> Result<()> {
        let join = &self.query.joins[0];
        let product = self.product_of(pnode);
        product.causes.push(step.cause);
        let stamp = product.causes.len();
        let mut executor = JoinExecutor::new(net, join, None);
        for (variable, factor) in join.variables().iter().zip(&mut product.factors) {
            let alpha = join.alpha(variable.slot);
            let (tokens, delta) = (alpha.tokens.borrow(), alpha.relation.delta.borrow());
            // All leave before any enters, as two rows may have swapped places.
            let former: Vec<_> = tokens.iter().map(|token| factor.remove(token.entry)).collect();
            for (token, former) in tokens.iter().zip(former) {
                let Some(row) = token.entered(&delta) else { continue };
                let entered =
                    if token.leaves { former.as_ref().map_or(0, |it| it.entered) } else { stamp };
                let mut changes = former.map(|former| former.changes).unwrap_or_default();
                if !step.muted
                    && token.left(&delta).is_none_or(|before| variable.differs(before, row))
                {
                    changes.push(stamp);
                }
                let place = self.place(&mut executor, variable.slot, row)?;
                factor.add(token.entry, Member { place, entered, changes });
            }
        }
        if product.factors.iter().all(|factor| factor.changed.is_empty()) {
            pnode.clear();
        }
        Ok(())
    }

    /// Makes every match pending.
    pub(super) fn test_product(
        &self,
        net: &Network,
        pnode: &mut PNode,
        cause: Cause,
    ) -> Result<()> {
        let product = self.product_of(pnode);
        product.causes.push(cause);
        self.read_factor(net, Slot::FIRST, &mut product.factors[0], usize::MAX, &[1])
    }

    fn product_of<'p>(&self, pnode: &'p mut PNode) -> &'p mut Product {
        if pnode.is_empty() {
            let factors = self.plan.variables().iter().map(|_| Factor::default()).collect();
            *pnode = PNode::Product(Box::new(Product {
                factors,
                causes: Vec::new(),
                fired: HashMap::new(),
            }));
        }
        let PNode::Product(product) = pnode else { unreachable!("it was empty, or a product") };
        product
    }

    /// Reads at least so many of a memory's first rows. Those that are new to the factor have had these `changes`.
    fn read_factor(
        &self,
        net: &Network,
        slot: Slot,
        factor: &mut Factor,
        mut wanted: usize,
        changes: &[Stamp],
    ) -> Result<()> {
        let join = &self.query.joins[0];
        let mut executor = JoinExecutor::new(net, join, None);
        let mut scratch = net.cx.scratch();
        let members = factor.members.iter().map(|(entry, it)| (it.place.clone(), *entry));
        factor.all.get_or_insert_with(|| members.collect());
        factor.horizon = None;
        let lookup = &self.factor_lookups()[slot];
        let has_order = lookup.selector.range().is_some();
        let from = has_order.then(|| Datum::Blob(Bytes::default()));
        let read = lookup.current_in_order(net, from.as_slice(), &mut |row, is_in_order| {
            let entry = self.relation(slot).track(net, row);
            if !factor.members.contains_key(&entry) {
                let place = self.place(&mut executor, slot, row)?;
                scratch.add(3 * place.footprint() + size_of::<Member>())?;
                factor.add(entry, Member { place, entered: 0, changes: changes.into() });
            }
            wanted -= usize::from(has_order && is_in_order);
            factor.horizon = (wanted == 0).then(|| factor.members[&entry].place.clone());
            Ok(if wanted == 0 { Flow::Break(()) } else { Flow::Continue(()) })
        });
        read.map(drop)
    }

    /// Takes the first pending match of a product. Gives `None` if there is none, or if the search
    /// would be long: the P-node then holds the answer.
    pub(super) fn search_product(
        &self,
        net: &Network,
        pnode: &mut PNode,
    ) -> Result<Option<(Tuple, Cause)>> {
        let PNode::Product(product) = pnode else { return Ok(None) };
        let join = &self.query.joins[0];
        let slots = || Slot::first(join.variables().len());
        let has_changed: Slots =
            slots().filter(|it| !product.factors[*it].changed.is_empty()).map(Slots::of).collect();
        for slot in slots() {
            let factor = &mut product.factors[slot];
            if !(has_changed - Slots::of(slot)).is_empty() && factor.lacks_leading_rows() {
                self.read_factor(net, slot, factor, ROWS_READ, &[])?;
            }
        }
        let mut executor = JoinExecutor::new(net, join, None);
        let mut order = |tuple: &[EntryId]| {
            executor.load(tuple, Side::After)?;
            self.order(&mut executor, tuple)
        };
        let all_ranges: Vec<_> =
            has_changed.iter().filter_map(|slot| product.ranges(slot)).collect();
        // Each candidate comes after those that differ from it by an earlier row.
        let mut frontier = BTreeMap::new();
        for (number, ranges) in all_ranges.iter().enumerate() {
            let first: Tuple =
                ranges.iter().filter_map(|rows| rows.values().next().copied()).collect();
            frontier.insert((order(&first)?, number), first);
        }
        for _ in 0..MOST_PASSED_OVER {
            let Some(((_, number), tuple)) = frontier.pop_first() else { break };
            if let Some(stamp) = product.pending_since(&tuple) {
                product.fired.insert(tuple.clone(), product.causes.len());
                return Ok(Some((tuple, product.causes[stamp - 1])));
            }
            for slot in slots() {
                let place = &product.factors[slot].members[&tuple[slot]].place;
                if let Some((_, next)) =
                    all_ranges[number][slot].range((Excluded(place), Unbounded)).next()
                {
                    let mut successor = tuple.clone();
                    successor[slot] = *next;
                    frontier.insert((order(&successor)?, number), successor);
                }
            }
        }
        let mut listed = Box::<Indexed>::default();
        if frontier.is_empty() {
            *pnode = PNode::Indexed(listed);
            return Ok(None);
        }
        for (slot, factor) in slots().zip(&mut product.factors) {
            if factor.horizon.is_some() {
                self.read_factor(net, slot, factor, usize::MAX, &[])?;
            }
        }
        for ranges in has_changed.iter().filter_map(|slot| product.ranges(slot)) {
            each_combination(&ranges, &mut Tuple::new(), &mut |tuple| {
                let Some(stamp) = product.pending_since(tuple) else { return Ok(()) };
                let pending =
                    Pending { cause: product.causes[stamp - 1], rows: None, order: order(tuple)? };
                listed.insert(net, tuple, pending)
            })?;
        }
        *pnode = PNode::Indexed(listed);
        Ok(None)
    }
}

fn each_combination(
    ranges: &[&Ordered],
    tuple: &mut Tuple,
    each: &mut dyn FnMut(&[EntryId]) -> Result<()>,
) -> Result<()> {
    let Some((first, rest)) = ranges.split_first() else { return each(tuple) };
    for entry in first.values() {
        tuple.push(*entry);
        each_combination(rest, tuple, each)?;
        tuple.pop();
    }
    Ok(())
}
