//! The operator that gives a row for each group: `group by`, `distinct`, decorrelated subqueries
//! and maintained rows.
//!
//! A grouped relation caches its groups. Any group can be computed again from its key, so only
//! those that were costly are kept, until a scan has paid for them all. In a shared file the costly
//! ones are [`persisted`] too, or left to a [`view`]. [`keyed`] finds one group, [`whole`] works out
//! all at once, and [`counts`] does so where it only saves time.

mod adjustment;
mod cache;
mod counts;
mod keyed;
mod leaders;
mod number_types;
mod persisted;
mod view;
mod whole;

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use self::adjustment::{Adjustment, Adjustments};
use self::cache::Cache;
use self::number_types::NumberTypes;
use self::persisted::PersistedGroups;
use self::view::View;
use super::{KeyedOperator, KeyedReading, Operator};
use crate::error::Result;
use crate::network::aggregates::{Group, is_compact};
use crate::network::context::Scratch;
use crate::network::joins::executor::JoinExecutor;
use crate::network::joins::join::Wanted;
use crate::network::joins::query::QueryNode;
use crate::network::memories::fetch::Visitor;
use crate::network::{Feed, Flow, Network, Relation, RuleNode};
use crate::plan::{Aggregate, Derived, Function, Grouping, RowLayout};
use crate::transition::{DerivedChange, Side, heap_bytes};
use crate::value::{DatumRef, Key, KeyBuffer, Row, RowBuilder, Scalar, Sign};

/// A group that took this many probes and rows to compute is cached.
const WORTH_CACHING: u64 = 12;

/// A step that changes more groups than this is a bulk write.
const MANY_GROUPS: usize = 1000;

pub struct GroupBy {
    plan: Arc<Derived>,
    query: QueryNode,
    cache: RefCell<Cache>,
    persisted: PersistedGroups,
    view: RefCell<Option<View>>,
    /// Whether no group ever has two rows, so that a change says all there is to know of its group.
    is_trivial: bool,
    is_shared: bool,
    /// Only for a live query.
    number_types: Option<NumberTypes>,
}

/// Whether a change to a group must be worked out: some row may ask for it, or has in this transition.
fn is_wanted(net: &Network, relation: &Relation, key: &Key, values: &Row) -> Result<bool> {
    let has_entry =
        || relation.delta.borrow().find(Row::of([Scalar::Blob(&**key)]).bytes()).is_some();
    Ok(relation.demands.may_include(net, values)? || has_entry())
}

impl GroupBy {
    pub fn new(net: &Network, plan: &Arc<Derived>) -> Self {
        // Only in memory is it cheaper for a group to hold its distinct values itself.
        let stacked = net.cx.is_shared.then(|| plan.without_distinct()).flatten().map(Arc::new);
        let plan = stacked.as_ref().unwrap_or(plan);
        let query = QueryNode::new(net, &plan.query, Wanted::OutputsAndProbes);
        let persisted =
            PersistedGroups::new(net, plan, plan.grouping().expect("the relation is grouped"));
        Self {
            plan: Arc::clone(plan),
            query,
            cache: RefCell::new(Cache::new(net)),
            persisted,
            view: RefCell::default(),
            is_trivial: plan.groups_nothing(),
            is_shared: net.cx.is_shared,
            number_types: (net.feed == Feed::Live)
                .then(|| NumberTypes::new(RowLayout::column(plan.query.branches[0].outputs.len()))),
        }
    }

    fn grouping(&self) -> &Grouping {
        self.plan.grouping().expect("the relation is grouped")
    }

    /// Whether the query's rows need identities.
    fn is_identified(&self) -> bool {
        self.grouping().aggregates.iter().any(|aggregate| aggregate.function.is_ordered())
    }

    /// This step's changes to the query's rows, by group.
    fn adjustments(&self, net: &Network, scratch: &mut Scratch<'_>) -> Result<Vec<Adjustment>> {
        /// What an adjustment takes, with its group and the change that it makes.
        const GROUP_BYTES: usize = 640;
        let mut adjustments = Adjustments::default();
        self.query.changes(net, self.is_identified(), |change| {
            for (row, joins) in [(change.old, false), (change.new, true)] {
                let Some(row) = row else { continue };
                let Some(key) = self.key_of(net, &row)? else { continue };
                let adjustment = adjustments.of(key, || self.values_of(net, &row))?;
                let is_new = adjustment.joining.is_empty() && adjustment.leaving.is_empty();
                scratch.add(2 * row.footprint() + if is_new { GROUP_BYTES } else { 0 })?;
                match joins {
                    true => adjustment.joining.push(row),
                    false => adjustment.leaving.push(row),
                }
            }
            Ok(())
        })?;
        Ok(adjustments.list)
    }

    /// Takes a group out of the cache, if the cache knows it.
    fn cached(&self, key: &Key, values: &Row) -> Option<Group> {
        let mut cache = self.cache.borrow_mut();
        cache.take(key).or_else(|| cache.complete.then(|| self.new_group(values.clone())))
    }

    /// A group, if the file knows it.
    fn saved(
        &self,
        net: &Network,
        relation: &Relation,
        key: &Key,
        values: &Row,
    ) -> Result<Option<Group>> {
        let resume = |key: &[u8], remainder: &Row| self.resume(net, relation, key, remainder);
        self.persisted.get(net, self.grouping(), key, values, &resume)
    }

    /// A group with no rows.
    fn new_group(&self, values: Row) -> Group {
        Group::new(&self.grouping().aggregates, values)
    }

    /// The key of the group that one of the query's rows is in, if any.
    #[inline]
    fn key_of(&self, net: &Network, row: &Row) -> Result<Option<Key>> {
        let grouping = self.grouping();
        if let Some(number_types) = &self.number_types {
            let shows_value =
                |it: &&Aggregate| it.distinct.is_some() && it.function != Function::Count;
            let inputs = grouping.aggregates.iter().filter(shows_value);
            let inputs = inputs.map(|aggregate| grouping.layout().value(aggregate.input));
            for position in grouping.layout().keys().chain(inputs) {
                number_types.check(position, row.get(position))?;
            }
        }
        self.key(net, grouping.layout().keys().map(|position| row.get(position)))
    }

    /// The values of that key.
    fn values_of(&self, net: &Network, row: &Row) -> Result<Row> {
        let Grouping { keys, .. } = self.grouping();
        let positions = self.grouping().layout().keys();
        let values = positions.clone().map(|position| row.get(position));
        if keys.iter().zip(values.clone()).any(|(key, value)| key.comparison.converts(value)) {
            return self.converted(net, values);
        }
        Ok(row.fields(positions))
    }

    /// `None` if a NULL puts the values in no group.
    #[inline]
    fn key<'a>(
        &self,
        net: &Network,
        values: impl Iterator<Item = DatumRef<'a>>,
    ) -> Result<Option<Key>> {
        let mut encoded = KeyBuffer::default();
        for (key, value) in self.grouping().keys.iter().zip(values) {
            if value.is_null() && !key.null_safe {
                return Ok(None);
            }
            key.comparison.push_key(value, &mut encoded, &net.cx.sqlite)?;
        }
        Ok(Some(encoded.finish()))
    }

    /// The first of `values`, one for each key, as they are compared.
    fn converted<'a>(
        &self,
        net: &Network,
        values: impl Iterator<Item = DatumRef<'a>>,
    ) -> Result<Row> {
        let mut row = RowBuilder::default();
        for (key, value) in self.grouping().keys.iter().zip(values) {
            match key.comparison.converts(value) {
                true => row.push(key.comparison.convert(value.owned(), &net.cx.sqlite)?.view()),
                false => row.push(value),
            }
        }
        Ok(row.finish())
    }

    /// The row that a match of this branch brings to its group.
    #[inline]
    fn input_row(&self, executor: &mut JoinExecutor<'_>, branch: usize) -> Result<Row> {
        executor.project(&self.plan.query.branches[branch], self.is_identified().then_some(branch))
    }

    /// Whether one group's rows can be found without joining them all.
    fn finds_by_key(&self) -> bool {
        self.query.joins.iter().all(|join| join.finds_by_key(&self.grouping().keys))
    }

    /// A group as it is now, and whether it is worth caching. So many `spare` rows can be taken out of it.
    fn compute(&self, net: &Network, values: Row, spare: usize) -> Result<(Group, bool)> {
        let Grouping { keys, aggregates, .. } = self.grouping();
        let effort = net.cx.effort();
        let mut group = self.new_group(values.clone());
        let reads_rows = aggregates.iter().any(|aggregate| aggregate.function.has_input());
        let _ = self.query.matches(
            net,
            (!keys.is_empty()).then_some((keys, &values)),
            &mut |executor, number| {
                let row =
                    if reads_rows { self.input_row(executor, number)? } else { Row::default() };
                group.add(aggregates, &row, Sign::Plus)?;
                if group.footprint as usize > net.cx.spill_bytes() {
                    group.trim(spare);
                    net.cx.check_state(group.footprint as usize, &self.plan.label)?;
                }
                Ok(Flow::Continue(()))
            },
        )?;
        let effort = net.cx.effort() - effort;
        self.cache.borrow_mut().computed += 1;
        group.is_costly = net.cx.is_costly(effort);
        Ok((group, keys.is_empty() || effort >= WORTH_CACHING))
    }

    /// Takes an adjustment back out of a group that is as it is after the step.
    fn take_back(&self, net: &Network, mut group: Group, adjustment: &Adjustment) -> Result<Group> {
        let aggregates = &self.grouping().aggregates;
        adjustment.apply(&mut group, aggregates, Sign::Minus)?;
        if group.is_spent() {
            group = self.compute(net, adjustment.values.clone(), adjustment.joining.len())?.0;
            adjustment.apply(&mut group, aggregates, Sign::Minus)?;
        }
        Ok(group)
    }

    fn row(&self, net: &Network, key: &[u8], group: &Group) -> Result<Option<Row>> {
        let grouping = self.grouping();
        let mut row = RowBuilder::default();
        if group.rows <= 0 && !grouping.total {
            return Ok(None);
        }
        row.push(Scalar::Blob(key));
        row.push_packed(group.keys.bytes());
        for (index, aggregate) in grouping.aggregates.iter().enumerate() {
            row.push(group.value(index, aggregate, &net.cx.sqlite)?.view());
        }
        Ok(Some(row.finish()))
    }
}

impl Operator for GroupBy {
    fn input(&self) -> &QueryNode {
        &self.query
    }

    fn keyed(&self) -> Option<&dyn KeyedOperator> {
        Some(self)
    }

    fn changes(&self, net: &Network, relation: &Rc<Relation>) -> Result<Vec<DerivedChange>> {
        let grouping = self.grouping();
        let mut scratch = net.cx.scratch();
        let adjustments = self.adjustments(net, &mut scratch)?;
        let mut changes = Vec::with_capacity(adjustments.len());
        // A scan reads the rows as they are now, so it must not come between two adjustments.
        let is_current = !adjustments.is_empty()
            && !self.is_trivial
            && self.complete_if_due(net, relation, adjustments.len())?;
        let held = self.cache.borrow().bytes();
        for adjustment in &adjustments {
            let key = &adjustment.key;
            let mut cached = self.cached(key, &adjustment.values);
            if cached.is_none() {
                cached = self.saved(net, relation, key, &adjustment.values)?;
            }
            if cached.is_none() && !is_wanted(net, relation, key, &adjustment.values)? {
                adjustment.enter_in_journal(net, relation);
                continue;
            }
            let (mut group, kept) = match cached {
                Some(group) if !is_current => (group, true),
                None if self.is_trivial => {
                    let mut group = Group::new(&[], adjustment.values.clone());
                    group.rows = adjustment.leaving.len() as i64;
                    (group, false)
                }
                cached => {
                    let (group, kept) = cached.map_or_else(
                        || self.compute(net, adjustment.values.clone(), adjustment.joining.len()),
                        |group| Ok((group, true)),
                    )?;
                    (self.take_back(net, group, adjustment)?, kept)
                }
            };
            let before = self.row(net, key, &group)?;
            if group.rows == 0 {
                group.keys.clone_from(&adjustment.values);
            }
            adjustment.apply(&mut group, &grouping.aggregates, Sign::Plus)?;
            debug_assert!(group.rows >= 0, "only a row that is in a group leaves it");
            if group.is_spent() {
                self.refill(net, &mut group, adjustment)?;
            } else if !adjustment.leaving.is_empty() && group.may_lack_inputs() {
                self.find_inputs(net, &mut group)?;
            }
            group.is_costly =
                group.rows > 0 && (group.is_costly || net.cx.is_costly(group.rows as u64));
            let is_full =
                self.cache.borrow().bytes() + group.footprint as usize > net.cx.spill_bytes();
            if is_full {
                group.trim(0);
            }
            let is_bulk = adjustments.len() > MANY_GROUPS
                || self.cache.borrow().bytes() > held + net.cx.spill_bytes();
            // One step's many groups would stay for no later one's sake.
            let has_room = !(net.cx.budget.is_exceeded() || is_full && is_bulk);
            let kept = kept && (self.cache.borrow().complete || has_room);
            let after = self.row(net, key, &group)?;
            if !self.leave_to_view(net, relation, (key, &group), before != after)? {
                if kept && self.persisted.postpone(key, &group)? {
                    self.persisted.owe(net, relation);
                } else {
                    self.persisted.put(key, &group, !self.cache.borrow().is_persisted_whole())?;
                }
            }
            if before != after {
                scratch.add(heap_bytes(before.as_ref()) + heap_bytes(after.as_ref()))?;
                changes.push(DerivedChange { origin: key.clone(), old: before, new: after });
            }
            if kept && (group.rows > 0 || grouping.keys.is_empty()) {
                self.cache.borrow_mut().keep(key.clone(), group);
            }
            adjustment.enter_in_journal(net, relation);
        }
        if self.cache.borrow().is_too_large(net) {
            self.drop_caches();
        }
        self.persist_all(net, self.cache.borrow().rows.max(0) as u64)?;
        Ok(changes)
    }

    fn adjust(&self, net: &Network, row: &Row, sign: Sign) -> Result<()> {
        let Some(encoded) = self.key_of(net, row)? else { return Ok(()) };
        if sign == Sign::Plus
            && self.cache.borrow_mut().add(&encoded, &self.grouping().aggregates, row)?
        {
            return Ok(());
        }
        let Some(mut group) = self.cached(&encoded, &self.values_of(net, row)?) else {
            return Ok(());
        };
        group.add(&self.grouping().aggregates, row, sign)?;
        if group.is_spent() || group.may_lack_inputs() {
            self.drop_caches();
        } else if group.rows > 0 || self.grouping().keys.is_empty() {
            self.cache.borrow_mut().keep(encoded, group);
        }
        Ok(())
    }

    fn flush_state(&self) -> Result<()> {
        self.persisted.settle(&self.cache.borrow().groups)
    }

    fn prime(&self, net: &Network, relation: &Rc<Relation>) -> Result<()> {
        match self.grouping().keys.is_empty() {
            _ if self.is_trivial || !self.persisted.is_possible() => Ok(()),
            true => self.row_by_key(net, relation, &[], Side::After).map(drop),
            false if self.lacks_costly_groups(net)? => self.complete(net, relation),
            false => self.complete_if_due(net, relation, 0).map(drop),
        }
    }

    fn note_view(&self, rule: &Rc<RuleNode>) {
        let mut view = self.view.borrow_mut();
        if self.is_shared
            && self.persisted.is_possible()
            && !view.as_ref().is_some_and(View::is_live)
        {
            *view = View::of(rule, self.grouping());
        }
    }

    fn doubt_view(&self) -> Result<()> {
        if self.view.borrow().is_none() {
            return Ok(());
        }
        self.drop_caches();
        self.persisted.discard()
    }

    fn drop_caches(&self) {
        self.cache.borrow_mut().take_all();
    }

    fn scan(&self, net: &Network, relation: &Rc<Relation>, each: &mut Visitor<'_>) -> Result<Flow> {
        net.use_relation(relation);
        self.scan_all(net, relation, each)
    }

    fn keyed_reading(&self) -> Option<KeyedReading<'_>> {
        let Grouping { keys, aggregates, .. } = self.grouping();
        // Counts and sums that are all in the file never need their rows again.
        let is_total = |it: &Aggregate| is_compact(it) && !it.function.is_ordered();
        let needs_rows = !self.persisted.is_possible()
            || !aggregates.iter().all(is_total)
            || aggregates.iter().all(|aggregate| aggregate.function == Function::Exists);
        let orders = aggregates.iter().filter_map(|aggregate| self.order_of(aggregate)).collect();
        (needs_rows && !self.is_trivial).then_some(KeyedReading { keys, orders })
    }
}
