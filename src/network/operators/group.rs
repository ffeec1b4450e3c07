//! The operator that gives a row for each group: `group by`, `distinct`, decorrelated subqueries
//! and maintained rows.
//!
//! A grouped relation caches its groups. Any group can be computed again from its key, so only
//! those that were costly are kept, until a scan has paid for them all. In a shared file the dear
//! ones are [`shelved`](super::shelved) too.

use std::cell::RefCell;
use std::rc::Rc;

use hashbrown::HashMap;
use smallvec::SmallVec;

use super::shelved::ShelvedGroups;
use super::{KeyedOperator, Operator};
use crate::catalog::Holding;
use crate::error::Result;
use crate::network::aggregates::Group;
use crate::network::context::Charge;
use crate::network::joins::join::Join;
use crate::network::joins::query::QueryNode;
use crate::network::journal::Undo;
use crate::network::memories::fetch::Visitor;
use crate::network::{Flow, Network, Relation};
use crate::plan::{Aggregate, Derived, Grouping};
use crate::transition::{DerivedChange, Side};
use crate::value::{Datum, Key, KeyBuffer, Row, RowBuilder, Scalar, Sign};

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

struct Cache {
    groups: HashMap<Key, Group>,
    /// Whether every group with rows is here.
    complete: bool,
    /// How many rows they have between them.
    rows: i64,
    charge: Charge,
}

/// A group's key, encoded and as values.
struct Keys {
    encoded: Key,
    values: Vec<Datum>,
}

/// The rows that leave and join one group in a step.
struct Adjustment {
    values: Vec<Datum>,
    leaving: SmallVec<[Row; 1]>,
    joining: SmallVec<[Row; 1]>,
}

impl Adjustment {
    /// Makes the adjustment, or takes it back.
    fn apply(&self, group: &mut Group, aggregates: &[Aggregate], sign: Sign) -> Result<()> {
        let (out, into) = match sign {
            Sign::Plus => (&self.leaving, &self.joining),
            Sign::Minus => (&self.joining, &self.leaving),
        };
        for row in out {
            group.add(aggregates, row, Sign::Minus)?;
        }
        for row in into {
            group.add(aggregates, row, Sign::Plus)?;
        }
        Ok(())
    }

    fn enter_in_journal(self, net: &Network, relation: &Rc<Relation>) {
        for (rows, sign) in [(self.leaving, Sign::Minus), (self.joining, Sign::Plus)] {
            for row in rows {
                net.journal.push(Undo::Input { relation: Rc::downgrade(relation), row, sign });
            }
        }
    }
}

/// Whether a change to a group must be worked out: some row may ask for it, or has in this transition.
fn is_wanted(net: &Network, relation: &Relation, key: &Key, values: &[Datum]) -> Result<bool> {
    let has_entry =
        || relation.delta.borrow().find(Row::of([Scalar::Blob(&**key)]).bytes()).is_some();
    Ok(relation.demands.may_include(net, values)? || has_entry())
}

impl Cache {
    fn take(&mut self, key: &Key) -> Option<Group> {
        let group = self.groups.remove(key)?;
        self.charge.add(-group.footprint);
        self.rows -= group.rows;
        Some(group)
    }

    /// Adds a row to a group where it lies, and says whether the group is here.
    fn add(&mut self, key: &Key, aggregates: &[Aggregate], row: &Row) -> Result<bool> {
        let Some(group) = self.groups.get_mut(key) else { return Ok(false) };
        let footprint = group.footprint;
        group.add(aggregates, row, Sign::Plus)?;
        self.charge.add(group.footprint - footprint);
        self.rows += 1;
        Ok(true)
    }

    fn keep(&mut self, key: Key, group: Group) {
        self.charge.add(group.footprint);
        self.rows += group.rows;
        self.groups.insert(key, group);
    }
}

impl GroupBy {
    pub fn new(net: &Network, plan: &Rc<Derived>) -> Self {
        let cache = Cache {
            groups: HashMap::new(),
            complete: false,
            rows: 0,
            charge: Charge::new(&net.cx.budget),
        };
        let query = QueryNode::new(net, &plan.query, true);
        let shelved =
            ShelvedGroups::new(net, plan, plan.grouping().expect("the relation is grouped"));
        Self {
            plan: Rc::clone(plan),
            query,
            cache: RefCell::new(cache),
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
                let Some(Keys { encoded, values }) = self.keys_of(net, &row)? else { continue };
                let empty =
                    Adjustment { values, leaving: SmallVec::new(), joining: SmallVec::new() };
                let adjustment = adjustments.entry(encoded).or_insert(empty);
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

    fn keys_of(&self, net: &Network, row: &Row) -> Result<Option<Keys>> {
        self.keys(
            net,
            self.grouping().layout().keys().map(|position| row.get(position).owned()).collect(),
        )
    }

    /// `None` if a NULL puts the values in no group.
    fn keys(&self, net: &Network, mut values: Vec<Datum>) -> Result<Option<Keys>> {
        let mut encoded = KeyBuffer::default();
        for (key, value) in self.grouping().keys.iter().zip(&mut values) {
            if value.is_null() && !key.null_safe {
                return Ok(None);
            }
            if key.comparison.converts(value.view()) {
                *value = key.comparison.convert(value.clone(), &net.cx.sqlite)?;
            }
            encoded.push(value.view(), &key.comparison.collation);
        }
        Ok(Some(Keys { encoded: encoded.finish(), values }))
    }

    /// Whether one group's rows can be found without joining them all.
    fn finds_by_key(&self) -> bool {
        self.query.joins.iter().all(|join| join.finds_by_key(&self.grouping().keys))
    }

    /// Whether no group can be had without working them all out.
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
                let row = match reads_rows {
                    true => executor.project(
                        &self.plan.query.branches[number],
                        self.is_identified().then_some(number),
                    )?,
                    false => Row::default(),
                };
                group.add(aggregates, &row, Sign::Plus).map(Flow::Continue)
            },
        )?;
        let effort = net.cx.effort() - effort;
        group.is_dear = net.cx.is_dear(effort);
        Ok((group, keys.is_empty() || effort >= WORTH_CACHING))
    }

    /// Computes every group in one scan.
    fn complete(&self, net: &Network, relation: &Rc<Relation>) -> Result<()> {
        net.use_relation(relation);
        self.drop_caches();
        self.cache.borrow_mut().complete = true;
        let effort = net.cx.effort();
        let scanned = self.query.matches(net, None, &mut |executor, number| {
            self.adjust(
                net,
                &executor.project(
                    &self.plan.query.branches[number],
                    self.is_identified().then_some(number),
                )?,
                Sign::Plus,
            )?;
            if net.cx.budget.is_exceeded() {
                Err(net.cx.budget.refusal(&self.plan.label))
            } else {
                Ok(Flow::Continue(()))
            }
        });
        scanned.map(drop).inspect_err(|_| self.drop_caches())?;
        if net.cx.is_dear(net.cx.effort() - effort) {
            self.shelved.put_all(self.cache.borrow().groups.iter())?;
        }
        Ok(())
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
    fn row_by_key(
        &self,
        net: &Network,
        relation: &Rc<Relation>,
        values: Vec<Datum>,
        side: Side,
    ) -> Result<Option<Row>> {
        let aggregates = &self.grouping().aggregates;
        let width = values.len();
        let Some(Keys { encoded, values }) = self.keys(net, values)? else {
            return self.row(net, &[], &Group::new(aggregates, vec![Datum::Null; width]));
        };
        debug_assert!(side == Side::After || self.grouping().total);
        let delta = relation.delta.borrow();
        if let Some(entry) = delta.find(Row::of([Scalar::Blob(&*encoded)]).bytes()) {
            return Ok(delta.row(entry, side).cloned());
        }
        drop(delta);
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
            self.shelved.put(&key, &group, !self.cache.borrow().complete)?;

            let after = self.row(net, &key, &group)?;
            if before != after {
                changes.push(DerivedChange { origin: key.clone(), old: before, new: after });
            }
            if kept && (group.rows > 0 || group.keys.is_empty()) {
                self.cache.borrow_mut().keep(key, group);
            }
            adjustment.enter_in_journal(net, relation);
        }
        let cache = self.cache.borrow();
        if cache.complete && net.cx.is_dear(cache.rows.max(0) as u64) {
            self.shelved.put_all(cache.groups.iter())?;
        }
        Ok(changes)
    }

    fn adjust(&self, net: &Network, row: &Row, sign: Sign) -> Result<()> {
        let Some(Keys { encoded, values }) = self.keys_of(net, row)? else { return Ok(()) };
        if sign == Sign::Plus
            && self.cache.borrow_mut().add(&encoded, &self.grouping().aggregates, row)?
        {
            return Ok(());
        }
        let Some(mut group) = self.cached(&encoded, &values) else { return Ok(()) };
        group.add(&self.grouping().aggregates, row, sign)?;
        if !group.is_spent() && (group.rows > 0 || group.keys.is_empty()) {
            self.cache.borrow_mut().keep(encoded, group);
        }
        Ok(())
    }

    fn drop_caches(&self) {
        let mut cache = self.cache.borrow_mut();
        let bytes = cache.charge.bytes() as isize;
        cache.charge.add(-bytes);
        cache.groups = HashMap::new();
        cache.complete = false;
        cache.rows = 0;
    }

    fn scan(&self, net: &Network, relation: &Rc<Relation>, each: &mut Visitor<'_>) -> Result<Flow> {
        net.use_relation(relation);
        let rows = match self.grouping().keys.is_empty() {
            true => vec![self.row_by_key(net, relation, Vec::new(), Side::After)?],
            false if !self.cache.borrow().complete && self.shelved.holding()? == Holding::All => {
                self.shelved.read_all(self.grouping(), |key, group| self.row(net, key, group))?
            }
            false => {
                if !self.cache.borrow().complete {
                    self.complete(net, relation)?;
                }
                self.cache
                    .borrow()
                    .groups
                    .iter()
                    .map(|(key, group)| self.row(net, key, group))
                    .collect::<Result<_>>()?
            }
        };
        net.cx.work.borrow_mut().rows_visited += rows.len() as u64;
        for row in rows.iter().flatten() {
            if each(row)?.is_break() {
                return Ok(Flow::Break(()));
            }
        }
        Ok(Flow::Continue(()))
    }
}
