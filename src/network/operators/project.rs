//! The operator that gives a row for each match of its query. It holds nothing.

use std::rc::Rc;

use super::{Operator, identity};
use crate::error::Result;
use crate::network::joins::join::Wanted;
use crate::network::joins::query::QueryNode;
use crate::network::memories::fetch::Visitor;
use crate::network::{Flow, Network, Relation};
use crate::plan::{self, Derived, RowLayout};
use crate::transition::DerivedChange;
use crate::value::{KeyBuffer, Row, RowBuilder, Scalar, Sign, Sorting};

pub struct Project {
    query: QueryNode,
    /// How the rows' identities sort, if they must.
    order: Vec<Sorting>,
}

impl Project {
    pub fn new(net: &Network, plan: &Derived) -> Self {
        let order = match &plan.operator {
            plan::Operator::Sort(order) => order.clone(),
            _ => Vec::new(),
        };
        Self { query: QueryNode::new(net, &plan.query, Wanted::OutputsAndProbes), order }
    }

    #[inline]
    fn output(&self, row: Row) -> Row {
        if self.order.is_empty() {
            row
        } else {
            sorted(&row, &self.order, RowLayout::column(0)).finish()
        }
    }
}

/// The start of a row whose identity sorts by the terms that `row` holds from `position` on. It has
/// the columns that follow them.
pub fn sorted(row: &Row, order: &[Sorting], position: usize) -> RowBuilder {
    let mut key = KeyBuffer::default();
    for (sorting, term) in order.iter().zip(position..) {
        key.push_sorted(row.get(term), sorting);
    }
    key.extend(identity(row));
    let mut sorted = RowBuilder::default();
    sorted.push(Scalar::Blob(&key));
    sorted.push_packed(row.tail(position + order.len()));
    sorted
}

impl Operator for Project {
    fn input(&self) -> &QueryNode {
        &self.query
    }

    fn changes(&self, net: &Network, _: &Rc<Relation>) -> Result<Vec<DerivedChange>> {
        let mut changes = Vec::new();
        let mut scratch = net.cx.scratch();
        self.query.changes(net, true, |change| {
            scratch.add(change.footprint())?;
            let DerivedChange { origin, old, new } = change.into();
            let old = old.map(|row| self.output(row));
            let new = new.map(|row| self.output(row));
            changes.push(DerivedChange { origin, old, new });
            Ok(())
        })?;
        Ok(changes)
    }

    fn scan(&self, net: &Network, relation: &Rc<Relation>, each: &mut Visitor<'_>) -> Result<Flow> {
        net.use_relation(relation);
        self.query.matches(net, None, &mut |executor, number| {
            each(&self.output(executor.project(&self.query.joins[number].branch, Some(number))?))
        })
    }

    fn adjust(&self, _: &Network, _: &Row, _: Sign) -> Result<()> {
        Ok(())
    }

    fn drop_caches(&self) {}
}
