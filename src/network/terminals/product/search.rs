//! Finds a product's first pending match, from each memory's leading rows.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use super::factor::{Factor, Member, Ordered};
use super::{Fired, Head, Product, Section, Stamp};
use crate::error::Result;
use crate::expr::Slot;
use crate::network::joins::executor::JoinExecutor;
use crate::network::joins::join::Tuple;
use crate::network::terminals::pnode::{Cause, Indexed, PNode, Pending};
use crate::network::{Flow, Network, RuleNode};
use crate::transition::{EntryId, Side};
use crate::value::{Bytes, Datum, SortKey};

/// A search that passes over more matches than this, as they have fired, lists the rest instead.
pub(super) const MOST_PASSED_OVER: usize = 32;

/// How many of a memory's rows are read at once. A search needs one more than it may pass over.
const ROWS_READ: usize = 2 * MOST_PASSED_OVER;

enum Search {
    Found(Option<SortKey>, Head),
    NonePending,
    TooLong,
}

impl RuleNode {
    /// Reads at least so many of a factor's first rows. Those that are new to it have had these `changes`.
    pub(super) fn read_factor(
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

    pub(super) fn order_of(
        &self,
        executor: &mut JoinExecutor<'_>,
        tuple: &[EntryId],
    ) -> Result<Option<SortKey>> {
        executor.load(tuple, Side::After)?;
        self.order(executor, tuple)
    }

    /// Takes the first pending match of a product. Gives `None` if there is none, or if the search
    /// would be long: the P-node then holds the answer.
    pub(in crate::network::terminals) fn search_product(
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
