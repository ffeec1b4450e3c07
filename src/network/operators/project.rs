//! The operator that gives a row for each match of its query. It holds nothing.

use std::rc::Rc;

use super::Operator;
use crate::error::Result;
use crate::network::joins::query::QueryNode;
use crate::network::memories::fetch::Visitor;
use crate::network::{Flow, Network, Relation};
use crate::plan::Derived;
use crate::transition::DerivedChange;
use crate::value::{Row, Sign};

pub struct Project {
    query: QueryNode,
}

impl Project {
    pub fn new(net: &Network, plan: &Derived) -> Self {
        Self { query: QueryNode::new(net, &plan.query, false) }
    }
}

impl Operator for Project {
    fn input(&self) -> &QueryNode {
        &self.query
    }

    fn changes(&self, net: &Network, _: &Rc<Relation>) -> Result<Vec<DerivedChange>> {
        let mut changes = Vec::new();
        self.query.changes(net, true, |change| {
            changes.push(change.into());
            Ok(())
        })?;
        Ok(changes)
    }

    fn scan(&self, net: &Network, relation: &Rc<Relation>, each: &mut Visitor<'_>) -> Result<Flow> {
        net.use_relation(relation);
        self.query.matches(net, None, &mut |executor, number| {
            each(&executor.project(&self.query.joins[number].branch, Some(number))?)
        })
    }

    fn adjust(&self, _: &Network, _: &Row, _: Sign) -> Result<()> {
        Ok(())
    }

    fn drop_caches(&self) {}
}
