//! The P-node of a `for each match` rule whose variables are tied by nothing, as waiting jobs are to
//! idle workers, or by equalities alone, as they are by a skill.
//!
//! Its matches are every combination of the rows that have one key, so they are not listed. A match is
//! pending if one of its rows has changed since it last fired. The first is found from each memory's
//! leading rows. The idea of searching for the one match that will fire is that of Miranker's LEAPS.

mod factor;
mod plan;

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use hashbrown::{HashMap, HashSet};

use self::factor::{Factor, Member, Ordered};
pub use self::plan::factor_lookups;
use super::pnode::{Cause, Indexed, PNode, Pending};
use crate::error::Result;
use crate::expr::{RowEnv, Slot, Slots};
use crate::network::joins::executor::JoinExecutor;
use crate::network::joins::join::Tuple;
use crate::network::memories::lookup::{Lookup, Values};
use crate::network::{Flow, Network, RuleNode, Step};
use crate::transition::{EntryId, Side};
use crate::value::{Bytes, Datum, Key, KeyBuffer, Row, SortKey, Sorting};

/// A search that passes over more matches than this, as they have fired, lists the rest instead.
const MOST_PASSED_OVER: usize = 32;

/// How many of a memory's rows are read at once. A search needs one more than it may pass over.
const ROWS_READ: usize = 2 * MOST_PASSED_OVER;

/// A step's number since the P-node was last empty, from 1.
type Stamp = usize;

/// What a section takes besides its rows.
const SECTION_BYTES: usize = 1500;

/// A step with more keys than this, and few rows for each, has its matches listed instead.
const FEW_KEYS: usize = 1024;
const FEW_ROWS_PER_KEY: usize = 8;

#[derive(Default)]
pub struct Product {
    /// Those that may have a pending match.
    sections: HashMap<Key, Section>,
    /// Each one's first pending match, by its order, unless the section is `unsearched`.
    heads: BTreeMap<Option<SortKey>, Head>,
    unsearched: Vec<Key>,
    /// That of each step.
    causes: Vec<Cause>,
    fired: Fired,
}

/// The latest step before each match's last firing.
type Fired = HashMap<Tuple, Stamp>;

/// The rows that have one key.
struct Section {
    key: Key,
    /// Those of the key.
    values: Values,
    /// By slot.
    factors: Vec<Factor>,
    /// Its place in [`Product::heads`].
    head: Option<SortKey>,
}

struct Head {
    section: Key,
    tuple: Tuple,
    pending_since: Stamp,
}

enum Search {
    Found(Option<SortKey>, Head),
    NonePending,
    TooLong,
}

impl Section {
    /// The step that made a match pending, if it is.
    fn pending_since(&self, fired: &Fired, tuple: &[EntryId]) -> Option<Stamp> {
        let members =
            || self.factors.iter().zip(tuple).map(|(factor, entry)| &factor.members[entry]);
        let unfired = fired.get(tuple).map_or(1, |fired| fired + 1);
        let since = members().map(|member| member.entered).fold(unfired, Stamp::max);
        let first_change = |Member { changes, .. }: &Member| {
            changes.get(changes.partition_point(|stamp| *stamp < since)).copied()
        };
        members().filter_map(first_change).min()
    }

    fn with_changes(&self) -> Slots {
        let changed = Slot::each(&self.factors).filter(|(_, it)| !it.changed.is_empty());
        changed.map(|(slot, _)| Slots::of(slot)).collect()
    }

    /// Whether a slot's unchanged rows can be in a pending match, as another slot has changed ones.
    fn needs_all(&self, slot: Slot) -> bool {
        !(self.with_changes() - Slots::of(slot)).is_empty()
    }

    /// For each slot with changed rows: each variable's rows, for the matches that have one of those.
    fn ranges(&self) -> Vec<Vec<&Ordered>> {
        let with_changed = |changed: Slot| {
            let factors = Slot::each(&self.factors);
            let ranges =
                factors.map(
                    |(slot, it)| if slot == changed { Some(&it.changed) } else { it.all.as_ref() },
                );
            ranges.map(|rows| rows.filter(|rows| !rows.is_empty())).collect()
        };
        self.with_changes().iter().filter_map(with_changed).collect()
    }
}

impl Product {
    /// A section that is about to change, and so must be searched again.
    fn open(&mut self, key: &Key) -> Option<&mut Section> {
        let section = self.sections.get_mut(key)?;
        if let head @ Some(_) = section.head.take() {
            self.heads.remove(&head);
            self.unsearched.push(key.clone());
        }
        Some(section)
    }

    fn open_or_add(&mut self, key: &Key, values: Values, factors: usize) -> &mut Section {
        if !self.sections.contains_key(key) {
            let factors = (0..factors).map(|_| Factor::default()).collect();
            self.sections
                .insert(key.clone(), Section { key: key.clone(), values, factors, head: None });
            self.unsearched.push(key.clone());
        }
        self.open(key).expect("it is there now")
    }
}

impl RuleNode {
    /// Whether its matches are every combination of its memories' rows.
    pub fn is_whole_product(&self) -> bool {
        self.factor_lookups().first().is_some_and(|lookup| lookup.selector.equal.is_empty())
    }

    /// Empty unless its P-node can be a product.
    pub(in crate::network) fn factor_lookups(&self) -> &[Lookup] {
        self.shortcuts.factors.as_deref().unwrap_or_default()
    }

    fn place(&self, executor: &mut JoinExecutor<'_>, slot: Slot, row: &Row) -> Result<SortKey> {
        executor.rows[slot].clone_from(row);
        let mut place = SortKey::with_capacity(2);
        for (sorting, term) in plan::terms_of(&self.plan, executor.join, slot) {
            place.push(term.eval(executor)?, sorting);
        }
        place.push(row.get(0).owned(), &Sorting::ASCENDING);
        Ok(place)
    }

    /// The key of a row's section, and its values. `None` if a NULL keeps it from every match.
    fn section_of(&self, net: &Network, slot: Slot, row: &Row) -> Result<Option<(Key, Values)>> {
        let (mut key, mut values) = (KeyBuffer::default(), Values::new());
        for tie in &self.factor_lookups()[slot].selector.equal {
            let value = tie.part.expr.eval(&mut RowEnv::one(&net.cx.sqlite, row))?;
            if value.is_null() {
                return Ok(None);
            }
            let value = tie.part.comparison.convert(value, &net.cx.sqlite)?;
            key.push(value.view(), tie.part.collation());
            values.push(value);
        }
        Ok(Some((key.finish(), values)))
    }

    /// Whether an empty P-node should take this step's tokens as a product.
    pub(super) fn starts_product(&self, net: &Network) -> Result<bool> {
        if self.factor_lookups().is_empty() || !net.cx.takes_shortcuts() {
            return Ok(false);
        }
        let join = &self.query.joins[0];
        for slot in Slot::first(join.variables().len()) {
            let alpha = join.alpha(slot);
            let (tokens, delta) = (alpha.tokens.borrow(), alpha.relation.delta.borrow());
            let most_keys = FEW_KEYS + tokens.len() / FEW_ROWS_PER_KEY;
            if tokens.len() <= most_keys {
                continue;
            }
            let mut keys = HashSet::new();
            for row in tokens.iter().filter_map(|token| token.entered(&delta)) {
                keys.extend(self.section_of(net, slot, row)?.map(|(key, _)| key));
                if keys.len() > most_keys {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// Takes a step's tokens into a P-node that is empty, or a product already.
    pub(super) fn update_product(
        &self,
        net: &Network,
        pnode: &mut PNode,
        step: Step<'_>,
    ) -> Result<()> {
        let join = &self.query.joins[0];
        let product = product_of(pnode);
        product.causes.push(step.cause);
        let stamp = product.causes.len();
        let mut executor = JoinExecutor::new(net, join, None);
        let (mut opened, mut scratch) = (Vec::new(), net.cx.scratch());
        for variable in join.variables() {
            let (slot, alpha) = (variable.slot, join.alpha(variable.slot));
            let (tokens, delta) = (alpha.tokens.borrow(), alpha.relation.delta.borrow());
            // All leave before any enters, as two rows may have swapped places.
            let mut formers = Vec::with_capacity(tokens.len());
            for token in tokens.iter() {
                let left =
                    token.left(&delta).map_or(Ok(None), |row| self.section_of(net, slot, row))?;
                let key = left.map(|(key, _)| key);
                let section = key.as_ref().and_then(|key| product.open(key));
                let member = section.and_then(|it| it.factors[slot].remove(token.entry));
                opened.extend(key.clone().filter(|key| opened.last() != Some(key)));
                formers.push(key.map(|key| (key, member)));
            }
            for (token, former) in tokens.iter().zip(formers) {
                let Some(row) = token.entered(&delta) else { continue };
                let Some((key, values)) = self.section_of(net, slot, row)? else { continue };
                let (entered, mut changes) = match former.filter(|(former, _)| *former == key) {
                    Some((_, Some(member))) => (member.entered, member.changes),
                    Some((_, None)) => (0, Default::default()),
                    None => (stamp, Default::default()),
                };
                if !step.muted
                    && token.left(&delta).is_none_or(|before| variable.differs(before, row))
                {
                    changes.push(stamp);
                }
                let place = self.place(&mut executor, slot, row)?;
                scratch.add(Member::footprint(&place))?;
                let section = product.open_or_add(&key, values, join.variables().len());
                section.factors[slot].add(token.entry, Member { place, entered, changes });
                net.cx.capture.check_room(product.sections.len() * SECTION_BYTES)?;
                opened.extend(Some(key).filter(|key| opened.last() != Some(key)));
            }
        }
        for key in opened {
            if product.sections.get(&key).is_some_and(|it| it.with_changes().is_empty()) {
                product.sections.remove(&key);
            }
        }
        if product.sections.is_empty() {
            pnode.clear();
        }
        Ok(())
    }

    /// Makes every match of a [whole product](Self::is_whole_product) pending.
    pub(super) fn test_product(
        &self,
        net: &Network,
        pnode: &mut PNode,
        cause: Cause,
    ) -> Result<()> {
        let product = product_of(pnode);
        product.causes.push(cause);
        let section =
            product.open_or_add(&Key::default(), Values::new(), self.plan.variables().len());
        self.read_factor(net, section, Slot::FIRST, usize::MAX, &[1])
    }

    /// Reads at least so many of a factor's first rows. Those that are new to it have had these `changes`.
    fn read_factor(
        &self,
        net: &Network,
        section: &mut Section,
        slot: Slot,
        mut wanted: usize,
        changes: &[Stamp],
    ) -> Result<()> {
        let join = &self.query.joins[0];
        let factor = &mut section.factors[slot];
        let mut executor = JoinExecutor::new(net, join, None);
        let mut scratch = net.cx.scratch();
        let members = factor.members.iter().map(|(entry, it)| (it.place.clone(), *entry));
        factor.all.get_or_insert_with(|| members.collect());
        factor.horizon = None;
        let lookup = &self.factor_lookups()[slot];
        let has_order = lookup.selector.range().is_some();
        let mut values = section.values.clone();
        values.extend(has_order.then(|| Datum::Blob(Bytes::default())));
        let read = lookup.current_in_order(net, &values, &mut |row, is_in_order| {
            if self.section_of(net, slot, row)?.is_none_or(|(own, _)| own != section.key) {
                return Ok(Flow::Continue(()));
            }
            let entry = self.relation(slot).track(net, row);
            if !factor.members.contains_key(&entry) {
                let place = self.place(&mut executor, slot, row)?;
                scratch.add(Member::footprint(&place))?;
                factor.add(entry, Member { place, entered: 0, changes: changes.into() });
            }
            wanted -= usize::from(has_order && is_in_order);
            factor.horizon = (wanted == 0).then(|| factor.members[&entry].place.clone());
            Ok(if wanted == 0 { Flow::Break(()) } else { Flow::Continue(()) })
        });
        read.map(drop)
    }

    fn order_of(
        &self,
        executor: &mut JoinExecutor<'_>,
        tuple: &[EntryId],
    ) -> Result<Option<SortKey>> {
        executor.load(tuple, Side::After)?;
        self.order(executor, tuple)
    }

    /// Takes the first pending match of a product. Gives `None` if there is none, or if the search
    /// would be long: the P-node then holds the answer.
    pub(super) fn search_product(
        &self,
        net: &Network,
        pnode: &mut PNode,
    ) -> Result<Option<(Tuple, Cause)>> {
        let PNode::Product(product) = pnode else { return Ok(None) };
        while let Some(key) = product.unsearched.pop() {
            let section = product.sections.get_mut(&key).filter(|it| it.head.is_none());
            let Some(section) = section else { continue };
            match self.search_section(net, section, &product.fired)? {
                Search::Found(order, head) => {
                    section.head.clone_from(&order);
                    product.heads.insert(order, head);
                }
                Search::NonePending => drop(product.sections.remove(&key)),
                Search::TooLong => {
                    *pnode = PNode::Indexed(self.list_product(net, product)?);
                    return Ok(None);
                }
            }
        }
        let Some((_, Head { section, tuple, pending_since })) = product.heads.pop_first() else {
            *pnode = PNode::Indexed(Box::default());
            return Ok(None);
        };
        product.open(&section);
        product.fired.insert(tuple.clone(), product.causes.len());
        Ok(Some((tuple, product.causes[pending_since - 1])))
    }

    fn search_section(
        &self,
        net: &Network,
        section: &mut Section,
        fired: &Fired,
    ) -> Result<Search> {
        let join = &self.query.joins[0];
        let slots = || Slot::first(join.variables().len());
        for slot in slots() {
            if section.needs_all(slot) && section.factors[slot].lacks_leading_rows() {
                self.read_factor(net, section, slot, ROWS_READ, &[])?;
            }
        }
        let executor = &mut JoinExecutor::new(net, join, None);
        let all_ranges = section.ranges();
        // Each candidate comes after those that differ from it by an earlier row.
        let mut frontier = BTreeMap::new();
        for (number, ranges) in all_ranges.iter().enumerate() {
            let first: Tuple =
                ranges.iter().filter_map(|rows| rows.values().next().copied()).collect();
            frontier.insert((self.order_of(executor, &first)?, number), first);
        }
        for _ in 0..MOST_PASSED_OVER {
            let Some(((order, number), tuple)) = frontier.pop_first() else { break };
            if let Some(pending_since) = section.pending_since(fired, &tuple) {
                return Ok(Search::Found(
                    order,
                    Head { section: section.key.clone(), tuple, pending_since },
                ));
            }
            for slot in slots() {
                let place = &section.factors[slot].members[&tuple[slot]].place;
                if let Some((_, next)) =
                    all_ranges[number][slot].range((Excluded(place), Unbounded)).next()
                {
                    let mut successor = tuple.clone();
                    successor[slot] = *next;
                    frontier.insert((self.order_of(executor, &successor)?, number), successor);
                }
            }
        }
        Ok(if frontier.is_empty() { Search::NonePending } else { Search::TooLong })
    }

    /// All the matches that are pending.
    fn list_product(&self, net: &Network, product: &mut Product) -> Result<Box<Indexed>> {
        let executor = &mut JoinExecutor::new(net, &self.query.joins[0], None);
        let mut listed = Box::<Indexed>::default();
        for section in product.sections.values_mut() {
            for slot in Slot::first(section.factors.len()) {
                let Factor { all, horizon, .. } = &section.factors[slot];
                if section.needs_all(slot) && (all.is_none() || horizon.is_some()) {
                    self.read_factor(net, section, slot, usize::MAX, &[])?;
                }
            }
            for ranges in section.ranges() {
                each_combination(&ranges, &mut Tuple::new(), &mut |tuple| {
                    let Some(stamp) = section.pending_since(&product.fired, tuple) else {
                        return Ok(());
                    };
                    let order = self.order_of(executor, tuple)?;
                    listed.insert(
                        net,
                        tuple,
                        Pending { cause: product.causes[stamp - 1], rows: None, order },
                    )
                })?;
            }
        }
        Ok(listed)
    }
}

fn product_of(pnode: &mut PNode) -> &mut Product {
    if pnode.is_empty() {
        *pnode = PNode::Product(Box::default());
    }
    let PNode::Product(product) = pnode else { unreachable!("it was empty, or a product") };
    product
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
