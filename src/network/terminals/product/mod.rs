//! The P-node of a `for each match` rule whose variables are tied by nothing, as waiting jobs are to
//! idle workers, or by equalities alone, as they are by a skill.
//!
//! Its matches are every combination of the rows that have one key, so they are not listed. A match is
//! pending if one of its rows has changed since it last fired. The first is found from each memory's
//! leading rows. The idea of searching for the one match that will fire is that of Miranker's LEAPS.

mod factor;
mod plan;
mod search;

use std::collections::BTreeMap;

use hashbrown::{HashMap, HashSet};

use self::factor::{Factor, Member, Ordered};
pub use self::plan::factor_lookups;
use super::pnode::{Cause, PNode};
use crate::error::Result;
use crate::expr::{RowEnv, Slot, Slots};
use crate::network::joins::executor::JoinExecutor;
use crate::network::joins::join::Tuple;
use crate::network::memories::lookup::{Lookup, Values};
use crate::network::{Network, RuleNode, Step};
use crate::transition::EntryId;
use crate::value::{Key, KeyBuffer, Row, SortKey, Sorting};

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
}

fn product_of(pnode: &mut PNode) -> &mut Product {
    if pnode.is_empty() {
        *pnode = PNode::Product(Box::default());
    }
    let PNode::Product(product) = pnode else { unreachable!("it was empty, or a product") };
    product
}
