//! Derived relations: tokens go in, and tokens come out.
//!
//! A view, a `select` in `from`, a decorrelated subquery and a maintain rule's rows are each an
//! [`Operator`] over a query. To the stages that read it, such a relation is just like a table.
//!
//! | [`plan::Operator`] | Gives | In |
//! |---|---|---|
//! | `Project` | a row for each match of the query | [`project`] |
//! | `Group` | a row for each group of them | [`group`] |
//!
//! A new operator is a variant of [`plan::Operator`], a file here, and an arm of [`build`].

mod group;
mod project;

use std::rc::Rc;

use super::joins::query::QueryNode;
use super::memories::fetch::Visitor;
use super::{Flow, Network, Relation};
use crate::error::Result;
use crate::plan::{self, Derived};
use crate::transition::{DerivedChange, Side};
use crate::value::{Datum, Row, Sign};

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

    /// Itself, if it can find one row without the others.
    fn keyed(&self) -> Option<&dyn KeyedOperator> {
        None
    }
}

pub trait KeyedOperator {
    /// The row with these keys. For the state before the step, every key must have a row.
    fn row_by_key(
        &self,
        net: &Network,
        relation: &Rc<Relation>,
        keys: Vec<Datum>,
        side: Side,
    ) -> Result<Option<Row>>;
}

pub fn build(net: &Network, plan: &Rc<Derived>) -> Box<dyn Operator> {
    match plan.operator {
        plan::Operator::Project => Box::new(project::Project::new(net, plan)),
        plan::Operator::Group(_) => Box::new(group::GroupBy::new(net, plan)),
    }
}
