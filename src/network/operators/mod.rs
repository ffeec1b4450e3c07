//! Derived relations: tokens go in, and tokens come out.
//!
//! A view, a `select` in `from`, a decorrelated subquery and a maintain rule's rows are each an
//! [`Operator`] over a query. To the stages that read it, such a relation is just like a table.
//!
//! | [`plan::Operator`] | Gives | In |
//! |---|---|---|
//! | `Project` | a row for each match of the query | [`project`] |
//! | `Group` | a row for each group of them | [`group`] |
//! | `Sort` | each match, with an identity that sorts as `order by` says | [`project`] |
//! | `Top` | the first matches of each partition | [`top`], through [`partitioned`] |
//! | `Window` | each match, with the values of window functions | [`window`], through [`partitioned`] |
//! | `Recursion` | the rows that a recursive CTE reaches | [`recursion`] |
//! | `Rerun` | whatever SQLite gives for a query that has no operator | [`rerun`] |
//!
//! A new operator is a variant of [`plan::Operator`], a file here, and an arm of [`build`].

mod group;
mod partitioned;
mod project;
mod recursion;
mod rerun;
mod top;
mod window;

use std::rc::Rc;
use std::sync::Arc;

use hashbrown::HashMap;

use super::joins::ordered::{OrderedRead, OutputOrder};
use super::joins::query::QueryNode;
use super::memories::fetch::{Visitor, visit_all};
use super::{Flow, Network, Relation, RuleNode};
use crate::error::Result;
use crate::plan::{self, Derived, GroupKey, RowLayout};
use crate::transition::{DerivedChange, Side};
use crate::value::{Datum, DatumRef, Key, Row, Scalar, Sign};
use partitioned::Partitioned;

/// Keeps a derived relation's rows up to date.
///
/// Field 0 of each row is its identity: a blob that no other row has at the time, and that
/// [`Self::changes`] and [`Self::scan`] agree on. Whatever an operator holds in memory is a cache.
pub trait Operator {
    /// The query whose tokens wake it.
    fn input(&self) -> &QueryNode;

    /// What this step does to its rows. It is called at most once in a step, after its inputs have
    /// sent their tokens. Each change to its cache must go in the journal.
    fn changes(&self, net: &Network, relation: &Rc<Relation>) -> Result<Vec<DerivedChange>>;

    /// Visits every row as it is after the step.
    fn scan(&self, net: &Network, relation: &Rc<Relation>, each: &mut Visitor<'_>) -> Result<Flow>;

    /// Adds a row of its input to its cache, or takes it out. The journal undoes a change so.
    fn adjust(&self, net: &Network, row: &Row, sign: Sign) -> Result<()>;

    fn drop_caches(&self);

    /// Works out the state that any change would need whole. See [`Network::prime`].
    fn prime(&self, _net: &Network, _relation: &Rc<Relation>) -> Result<()> {
        Ok(())
    }

    /// See [`Network::flush_state`].
    fn flush_state(&self) -> Result<()> {
        Ok(())
    }

    /// Says that a maintain rule keeps a row of a table for each of its rows.
    fn note_view(&self, _rule: &Rc<RuleNode>) {}

    /// Forgets whatever it has read from that table, or has left to it.
    fn doubt_view(&self) -> Result<()> {
        Ok(())
    }

    /// How it reads the rows of its query that have one key, if an index should serve that.
    fn keyed_reading(&self) -> Option<KeyedReading<'_>> {
        None
    }

    /// Itself, if it can find one row without the others.
    fn keyed(&self) -> Option<&dyn KeyedOperator> {
        None
    }
}

pub struct KeyedReading<'a> {
    pub keys: &'a [GroupKey],
    /// The orders in which it may want the first few.
    pub orders: Vec<OutputOrder<'a>>,
}

pub trait KeyedOperator {
    /// Whether, as things stand, no row can be had without working them all out.
    fn must_complete(&self) -> Result<bool>;

    /// The row with these keys. For the state before the step, every key must have a row.
    fn row_by_key(
        &self,
        net: &Network,
        relation: &Rc<Relation>,
        keys: &[DatumRef<'_>],
        side: Side,
    ) -> Result<Option<Row>>;

    /// That row's value number `index`, not counting its keys. NULL if there is no such row.
    fn value_by_key(
        &self,
        net: &Network,
        relation: &Rc<Relation>,
        keys: &[DatumRef<'_>],
        side: Side,
        index: usize,
    ) -> Result<Datum> {
        let position = RowLayout::with_keys(keys.len()).value(index);
        let row = self.row_by_key(net, relation, keys, side)?;
        Ok(row.map_or(Datum::Null, |row| row.get(position).owned()))
    }
}

pub fn build(net: &Network, plan: &Arc<Derived>) -> Box<dyn Operator> {
    match &plan.operator {
        plan::Operator::Project
        | plan::Operator::Sort(_)
        | plan::Operator::Function(_)
        | plan::Operator::Recurring(_) => Box::new(project::Project::new(net, plan)),
        plan::Operator::Group(_) => Box::new(group::GroupBy::new(net, plan)),
        plan::Operator::Top(_) => Box::new(Partitioned::<top::Leaders>::new(net, plan)),
        plan::Operator::Window(_) => Box::new(Partitioned::<window::Sequence>::new(net, plan)),
        plan::Operator::Recursion(recursion) => {
            Box::new(recursion::Recursion::new(net, plan, recursion))
        }
        plan::Operator::Rerun(_) if plan.is_opaque() => Box::new(rerun::FirstRows::new(net, plan)),
        plan::Operator::Rerun(_) => Box::new(rerun::Rows::new(net, plan)),
    }
}

/// The identity of a derived row.
fn identity(row: &Row) -> &[u8] {
    match row.get(0) {
        Scalar::Blob(identity) => identity,
        _ => unreachable!("a derived row's identity is a blob"),
    }
}

/// What turns some rows into others. A row is the same one if its origin is.
fn difference(before: Vec<(Key, Row)>, after: Vec<(Key, Row)>, changes: &mut Vec<DerivedChange>) {
    let mut remaining: HashMap<&Key, &Row> =
        before.iter().map(|(origin, row)| (origin, row)).collect();
    for (origin, new) in after {
        let old = remaining.remove(&origin);
        if old != Some(&new) {
            changes.push(DerivedChange { origin, old: old.cloned(), new: Some(new) });
        }
    }
    for (origin, old) in before.iter().filter(|(origin, _)| remaining.contains_key(origin)) {
        changes.push(DerivedChange { origin: origin.clone(), old: Some(old.clone()), new: None });
    }
}
