//! The operator that gives a row for each group: `group by`, `distinct`, decorrelated subqueries
//! and maintained rows.
//!
//! A grouped relation caches its groups. Any group can be computed again from its key, so only
//! those that were costly are kept, until a scan has paid for them all. In a shared file the dear
//! ones are [`shelved`] too. [`whole`] works out all groups at once.

mod adjustment;
mod cache;
mod shelved;
mod whole;

use std::cell::RefCell;
use std::rc::Rc;

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;
use smallvec::SmallVec;

use self::adjustment::Adjustment;
use self::cache::Cache;
use self::shelved::ShelvedGroups;
use super::{KeyedOperator, Operator, visit_all};
use crate::catalog::Holding;
use crate::error::Result;
use crate::network::aggregates::Group;
use crate::network::joins::executor::JoinExecutor;
use crate::network::joins::join::Join;
use crate::network::joins::query::QueryNode;
use crate::network::memories::fetch::Visitor;
use crate::network::{Flow, Network, Relation};
use crate::plan::{Derived, Grouping};
use crate::transition::{DerivedChange, Side};
use crate::value::{Datum, DatumRef, Key, KeyBuffer, Row, RowBuilder, Scalar, Sign};

/// A group that took this many probes and rows to compute is cached.
const WORTH_CACHING: u64 = 12;

pub struct GroupBy {
    plan: Rc<Derived>,
    query: QueryNode,
    cache: RefCell<Cache>,
    shelved: ShelvedGroups,
    /// Whether no group ever has two rows, so that a change says all there is to know of its group.
    is_trivial: bool,
}

/// Whether a change to a group must be worked out: some row may ask for it, or has in this transition.
fn is_wanted(net: &Network, relation: &Relation, key: &Key, values: &[Datum]) -> Result<bool> {
    let has_entry =
        || relation.delta.borrow().find(Row::of([Scalar::Blob(&**key)]).bytes()).is_some();
    Ok(relation.demands.may_include(net, values)? || has_entry())
}

impl GroupBy {
    pub fn new(net: &Network, plan: &Rc<Derived>) -> Self {
        let query = QueryNode::new(net, &plan.query, true);
        let shelved =
            ShelvedGroups::new(net, plan, plan.grouping().expect("the relation is grouped"));
        Self {
            plan: Rc::clone(plan),
            query,
            cache: RefCell::new(Cache::new(net)),
            shelved,
            is_trivial: plan.groups_nothing(),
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
    fn adjustments(&self, net: &Network) -> Result<HashMap<Key, Adjustment>> {
        let mut adjustments = HashMap::<Key, Adjustment>::new();
        self.query.changes(net, self.is_identified(), |change| {
            for (row, joins) in [(change.old, false), (change.new, true)] {
                let Some(row) = row else { continue };
                let Some(key) = self.key_of(net, &row)? else { continue };
                let adjustment = match adjustments.entry(key) {
                    Entry::Occupied(known) => known.into_mut(),
                    Entry::Vacant(new) => new.insert(Adjustment {
                        values: self.values_of(net, &row)?,
                        leaving: SmallVec::new(),
                        joining: SmallVec::new(),
                    }),
                };
                match joins {
                    true => adjustment.joining.push(row),
                    false => adjustment.leaving.push(row),
                }
            }
            Ok(())
        })?;
        Ok(adjustments)
    }

    /// Takes a group out of the cache, if the cache knows it.
    fn cached(&self, key: &Key, values: &[Datum]) -> Option<Group> {
        let mut cache = self.cache.borrow_mut();
        cache.take(key).or_else(|| {
            cache.complete.then(|| Group::new(&self.grouping().aggregates, values.to_vec()))
        })
    }

    /// The key of the group that one of the query's rows is in, if any.
    #[inline]
    fn key_of(&self, net: &Network, row: &Row) -> Result<Option<Key>> {
        self.key(net, self.grouping().layout().keys().map(|position| row.get(position)))
    }

    /// The values of that key.
    fn values_of(&self, net: &Network, row: &Row) -> Result<Vec<Datum>> {
        let values = self.grouping().layout().keys().map(|position| row.get(position).owned());
        self.converted(net, values.collect())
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

    fn converted(&self, net: &Network, mut values: Vec<Datum>) -> Result<Vec<Datum>> {
        for (key, value) in self.grouping().keys.iter().zip(&mut values) {
            if key.comparison.converts(value.view()) {
                *value = key.comparison.convert(value.clone(), &net.cx.sqlite)?;
            }
        }
        Ok(values)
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

    /// A group as it is now, and whether it is worth caching.
    fn compute(&self, net: &Network, values: Vec<Datum>) -> Result<(Group, bool)> {
        let Grouping { keys, aggregates, .. } = self.grouping();
        let effort = net.cx.effort();
        let key = Row::of(values.iter().map(Datum::view));
        let mut group = Group::new(aggregates, values);
        let reads_rows = aggregates.iter().any(|aggregate| aggregate.function.has_input());
        let _ = self.query.matches(
            net,
            (!keys.is_empty()).then_some((keys, &key)),
            &mut |executor, number| {
                let row =
                    if reads_rows { self.input_row(executor, number)? } else { Row::default() };
                group.add(aggregates, &row, Sign::Plus).map(Flow::Continue)
            },
        )?;
        let effort = net.cx.effort() - effort;
        group.is_dear = net.cx.is_dear(effort);
        Ok((group, keys.is_empty() || effort >= WORTH_CACHING))
    }

    fn row(&self, net: &Network, key: &[u8], group: &Group) -> Result<Option<Row>> {
        let grouping = self.grouping();
        let mut row = RowBuilder::default();
        if group.rows <= 0 && !grouping.total {
            return Ok(None);
        }
        row.push(Scalar::Blob(key));
        for key in &group.keys {
            row.push(key.view());
        }
        for (index, aggregate) in grouping.aggregates.iter().enumerate() {
            row.push(group.value(index, aggregate, &net.cx.sqlite)?.view());
        }
        Ok(Some(row.finish()))
    }
}

impl KeyedOperator for GroupBy {
    fn must_complete(&self) -> Result<bool> {
        if self.cache.borrow().complete || self.shelved.holding()? == Holding::All {
            return Ok(false);
        }
        // A look-up in a derived relation stores all its rows first, which each new connection would
        // do again. The groups can be shelved instead.
        let keys = &self.grouping().keys;
        let starts_at_derived = |join: &Join| {
            join.keyed_plan(keys)
                .steps
                .first()
                .is_some_and(|step| step.lookup.alpha.relation.operator.is_some())
        };
        let is_worth_shelving = self.shelved.is_usable()
            && !keys.is_empty()
            && self.query.joins.iter().any(starts_at_derived);
        Ok(is_worth_shelving || !self.finds_by_key())
    }

    fn row_by_key(
        &self,
        net: &Network,
        relation: &Rc<Relation>,
        values: Vec<Datum>,
        side: Side,
    ) -> Result<Option<Row>> {
        let aggregates = &self.grouping().aggregates;
        let width = values.len();
        let Some(encoded) = self.key(net, values.iter().map(Datum::view))? else {
            return self.row(net, &[], &Group::new(aggregates, vec![Datum::Null; width]));
        };
        debug_assert!(side == Side::After || self.grouping().total);
        let delta = relation.delta.borrow();
        if let Some(entry) = delta.find(Row::of([Scalar::Blob(&*encoded)]).bytes()) {
            return Ok(delta.row(entry, side).cloned());
        }
        drop(delta);
        let values = self.converted(net, values)?;
        if self.plan.volatile {
            net.use_relation(relation);
        }
        if self.must_complete()? {
            self.complete(net, relation)?;
        }
        let cache = self.cache.borrow();
        if let Some(group) = cache.groups.get(&encoded) {
            return self.row(net, &encoded, group);
        } else if cache.complete {
            return self.row(net, &encoded, &Group::new(aggregates, values));
        }
        drop(cache);
        let (group, worth_caching) =
            match self.shelved.get(net, self.grouping(), &encoded, &values)? {
                Some(group) => (group, true),
                None => {
                    let (group, worth_caching) = self.compute(net, values)?;
                    if group.is_dear && net.cx.sqlite.holds_write_lock() {
                        self.shelved.put(&encoded, &group, true)?;
                    }
                    (group, worth_caching)
                }
            };

        let row = self.row(net, &encoded, &group);
        if worth_caching && !net.cx.budget.is_exceeded() {
            self.cache.borrow_mut().keep(encoded, group);
        }
        row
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
        let mut changes = Vec::new();
        let grouping = self.grouping();
        let adjustments = self.adjustments(net)?;
        // A scan reads the rows as they are now, so it must not come between two adjustments.
        let mut is_current = false;
        if !adjustments.is_empty() && !self.is_trivial && self.must_complete()? {
            self.complete(net, relation)?;
            is_current = true;
        }
        for (key, adjustment) in adjustments {
            let mut cached = self.cached(&key, &adjustment.values);
            if cached.is_none() {
                cached = self.shelved.get(net, grouping, &key, &adjustment.values)?;
            }
            if cached.is_none() && !is_wanted(net, relation, &key, &adjustment.values)? {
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
                    let (mut group, kept) = cached.map_or_else(
                        || self.compute(net, adjustment.values.clone()),
                        |group| Ok((group, true)),
                    )?;
                    adjustment.apply(&mut group, &grouping.aggregates, Sign::Minus)?;
                    (group, kept)
                }
            };
            let before = self.row(net, &key, &group)?;
            if group.rows == 0 {
                group.keys.clone_from(&adjustment.values);
            }
            adjustment.apply(&mut group, &grouping.aggregates, Sign::Plus)?;
            debug_assert!(group.rows >= 0, "only a row that is in a group leaves it");
            if group.is_spent() {
                group = self.compute(net, adjustment.values.clone())?.0;
            }
            group.is_dear = group.rows > 0 && (group.is_dear || net.cx.is_dear(group.rows as u64));
            if kept && self.shelved.postpone(&key, &group)? {
                self.shelved.owe(net, relation);
            } else {
                self.shelved.put(&key, &group, !self.cache.borrow().complete)?;
            }
            let after = self.row(net, &key, &group)?;
            if before != after {
                changes.push(DerivedChange { origin: key.clone(), old: before, new: after });
            }
            if kept && (group.rows > 0 || group.keys.is_empty()) {
                self.cache.borrow_mut().keep(key, group);
            }
            adjustment.enter_in_journal(net, relation);
        }
        self.shelve_all(net, self.cache.borrow().rows.max(0) as u64)?;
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
        if !group.is_spent() && (group.rows > 0 || group.keys.is_empty()) {
            self.cache.borrow_mut().keep(encoded, group);
        }
        Ok(())
    }

    fn settle_shelf(&self) -> Result<()> {
        self.shelved.settle(&self.cache.borrow().groups)
    }

    fn drop_caches(&self) {
        self.cache.borrow_mut().take_all();
    }

    fn scan(&self, net: &Network, relation: &Rc<Relation>, each: &mut Visitor<'_>) -> Result<Flow> {
        net.use_relation(relation);
        visit_all(net, &self.all_rows(net, relation)?, each)
    }
}
