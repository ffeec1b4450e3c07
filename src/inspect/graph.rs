//! The network as a list of nodes, for drawing.

use std::rc::Rc;
use std::sync::Arc;

use hashbrown::HashMap;

use super::derivation::derivation;
use super::explain::{dispatch, keys_of, memory_kind};
use crate::network::joins::join::{Join, Node};
use crate::network::memories::alpha::Alpha;
use crate::network::{Network, Relation, RuleNode};
use crate::plan::{Describer, Source};
use crate::report::{NetworkNode, NodeKind};

struct Graph<'a> {
    net: &'a Network,
    nodes: Vec<NetworkNode>,
    relations: HashMap<u64, usize>,
    alphas: HashMap<*const Alpha, usize>,
}

/// The nodes that feed these rules.
pub fn graph(net: &Network, rules: &[Rc<RuleNode>]) -> Vec<NetworkNode> {
    let mut graph =
        Graph { net, nodes: Vec::new(), relations: HashMap::new(), alphas: HashMap::new() };
    for rule in rules {
        let mut inputs: Vec<_> =
            rule.query.joins.iter().map(|join| graph.join(join, None)).collect();
        if let Some(spec) = &rule.plan.row {
            let table = graph.relation(&net.relation(&Source::Table(Arc::clone(&spec.table))));
            inputs.push(graph.add(
                NodeKind::Memory,
                format!("queue: {}", dispatch(&rule.plan, spec)),
                vec![table],
            ));
        }
        graph.add(NodeKind::PNode, rule.plan.name.to_string(), inputs);
    }
    graph.nodes
}

impl Graph<'_> {
    fn add(&mut self, kind: NodeKind, label: String, inputs: Vec<usize>) -> usize {
        self.nodes.push(NetworkNode { id: self.nodes.len(), kind, label, inputs });
        self.nodes.len() - 1
    }

    fn join(&mut self, join: &Join, owner: Option<&Relation>) -> usize {
        let join_plans = join.all_plans(self.net, owner.and_then(keys_of));
        let mut inputs = Vec::new();
        for delta_input in
            join.delta_inputs.iter().filter(|delta_input| delta_input.alarm.is_none())
        {
            let alpha = join.alpha(delta_input.slot);
            let mut input = self.relation(&alpha.relation);
            if matches!(join.nodes[delta_input.slot], Node::Variable { .. }) {
                let label = format!(
                    "{}: {}",
                    memory_kind(self.net, join, &join_plans, delta_input.slot),
                    alpha.label()
                );
                input = self
                    .alphas
                    .get(&Rc::as_ptr(alpha))
                    .copied()
                    .unwrap_or_else(|| self.add(NodeKind::Memory, label, vec![input]));
                self.alphas.insert(Rc::as_ptr(alpha), input);
            }
            inputs.push(input);
        }
        let conjuncts = &join.branch.block.conjuncts;
        match inputs.as_slice() {
            [only] if conjuncts.is_empty() => *only,
            _ if conjuncts.is_empty() => {
                self.add(NodeKind::Join, "every combination".to_owned(), inputs)
            }
            _ => self.add(
                NodeKind::Join,
                Describer::of(&join.branch.block).conjunction(conjuncts),
                inputs,
            ),
        }
    }

    fn relation(&mut self, relation: &Relation) -> usize {
        if let Some(id) = self.relations.get(&relation.rank) {
            return *id;
        }
        let name = relation.source.name();
        let id = match &relation.operator {
            None => self.add(NodeKind::Table, name.to_owned(), Vec::new()),
            Some(operator) => {
                let inputs = operator
                    .input()
                    .joins
                    .iter()
                    .map(|join| self.join(join, Some(relation)))
                    .collect();
                let computed =
                    relation.source.derived().map(|plan| derivation(plan)).unwrap_or_default();
                self.add(NodeKind::Derived, format!("{name}: {computed}"), inputs)
            }
        };
        self.relations.insert(relation.rank, id);
        id
    }
}
