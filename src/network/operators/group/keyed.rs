//! Finds one group by its key, in the cheapest place that knows it.

use std::rc::Rc;

use super::GroupBy;
use crate::catalog::Holding;
use crate::error::Result;
use crate::network::aggregates::Group;
use crate::network::joins::join::Join;
use crate::network::joins::plan::JoinStep;
use crate::network::operators::KeyedOperator;
use crate::network::{Network, Relation};
use crate::transition::Side;
use crate::value::{Datum, DatumRef, Row, Scalar};

/// What a look-up has come upon.
enum Found<'a> {
    /// This transition has touched the group, and its Δ-set has this for it.
    Row(Option<&'a Row>),
    Group {
        key: &'a [u8],
        group: &'a Group,
    },
    /// No row has the key.
    Empty {
        key: &'a [u8],
    },
}

impl GroupBy {
    fn find<T>(
        &self,
        net: &Network,
        relation: &Rc<Relation>,
        values: &[DatumRef<'_>],
        side: Side,
        read: impl FnOnce(Found<'_>) -> Result<T>,
    ) -> Result<T> {
        let Some(key) = self.key(net, values.iter().copied())? else {
            let nulls = Row::of(values.iter().map(|_| Scalar::Null));
            return read(Found::Group { key: &[], group: &self.new_group(nulls) });
        };
        debug_assert!(side == Side::After || self.grouping().total);
        let delta = relation.delta.borrow();
        // A complete cache knows every group as it is now.
        let is_cache_enough = self.cache.borrow().complete
            && (side == Side::After || delta.changed().is_empty())
            && net.cx.takes_shortcuts();
        if !is_cache_enough
            && !delta.is_empty()
            && let Some(entry) = delta.find(Row::of([Scalar::Blob(&*key)]).bytes())
        {
            return read(Found::Row(delta.row(entry, side)));
        }
        drop(delta);
        if self.plan.volatile {
            net.use_relation(relation);
        }
        self.complete_if_due(net, relation, 1)?;
        let cache = self.cache.borrow();
        if let Some(group) = cache.groups.get(&key) {
            return read(Found::Group { key: &key, group });
        } else if cache.complete {
            return read(Found::Empty { key: &key });
        }
        drop(cache);
        let values = self.converted(net, values.iter().copied())?;
        let (group, worth_caching) = match self.saved(net, relation, &key, &values)? {
            Some(group) => (group, true),
            None => {
                let (group, worth_caching) = self.compute(net, values, 0)?;
                if group.is_costly && net.cx.sqlite.holds_write_lock() {
                    self.persisted.put(&key, &group, true)?;
                }
                (group, worth_caching)
            }
        };
        let result = read(Found::Group { key: &key, group: &group });
        if worth_caching && !net.cx.budget.is_exceeded() {
            self.cache.borrow_mut().keep(key, group);
        }
        result
    }
}

impl KeyedOperator for GroupBy {
    fn must_complete(&self) -> Result<bool> {
        if self.cache.borrow().complete || self.persisted.holding()? == Holding::All {
            return Ok(false);
        }
        // A look-up that no index serves stores all the rows first. The groups take less room.
        let keys = &self.grouping().keys;
        let is_costly = |step: &JoinStep| !step.is_served() || step.lookup.is_served_in_part();
        let lacks_index = |join: &Join| join.keyed_plan(keys).steps.first().is_some_and(is_costly);
        let is_worth_persisting = self.is_shared
            && self.persisted.is_possible()
            && !keys.is_empty()
            && self.query.joins.iter().any(lacks_index);
        Ok(is_worth_persisting || !self.finds_by_key())
    }

    fn row_by_key(
        &self,
        net: &Network,
        relation: &Rc<Relation>,
        values: &[DatumRef<'_>],
        side: Side,
    ) -> Result<Option<Row>> {
        self.find(net, relation, values, side, |found| match found {
            Found::Row(row) => Ok(row.cloned()),
            Found::Group { key, group } => self.row(net, key, group),
            Found::Empty { key } => {
                let values = self.converted(net, values.iter().copied())?;
                self.row(net, key, &self.new_group(values))
            }
        })
    }

    fn value_by_key(
        &self,
        net: &Network,
        relation: &Rc<Relation>,
        values: &[DatumRef<'_>],
        side: Side,
        index: usize,
    ) -> Result<Datum> {
        let grouping = self.grouping();
        let value = |group: &Group| match group.rows > 0 || grouping.total {
            true => group.value(index, &grouping.aggregates[index], &net.cx.sqlite),
            false => Ok(Datum::Null),
        };
        self.find(net, relation, values, side, |found| match found {
            Found::Row(None) => Ok(Datum::Null),
            Found::Row(Some(row)) => Ok(row.get(grouping.layout().value(index)).owned()),
            Found::Group { group, .. } => value(group),
            Found::Empty { .. } => value(&self.new_group(Row::default())),
        })
    }
}
