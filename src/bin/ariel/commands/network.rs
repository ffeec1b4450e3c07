//! `.network`: the discrimination network as a tree, or for Graphviz.

use std::collections::{HashMap, HashSet};

use ariel::{NetworkNode, NodeKind};

use super::words::Arguments;
use crate::error::Result;
use crate::output::Output;
use crate::shell::Shell;
use crate::terminal::printable;

pub fn network(shell: &mut Shell, mut arguments: Arguments) -> Result<()> {
    let is_for_graphviz = arguments.flag("dot");
    let rule = arguments.last(Arguments::name)?;
    let nodes = shell.database.network(rule.as_deref())?;
    if is_for_graphviz {
        return print_graphviz(&nodes, &mut shell.output);
    }
    let mut tree = Tree {
        nodes: nodes.iter().map(|node| (node.id, node)).collect(),
        drawn: HashSet::new(),
        output: &mut shell.output,
    };
    let inputs: HashSet<_> = nodes.iter().flat_map(|node| &node.inputs).collect();
    for root in nodes.iter().filter(|node| !inputs.contains(&node.id)) {
        tree.draw(root, "", "")?;
    }
    Ok(())
}

/// Draws each P-node above the nodes that feed it.
struct Tree<'a> {
    nodes: HashMap<usize, &'a NetworkNode>,
    drawn: HashSet<usize>,
    output: &'a mut Output,
}

impl Tree<'_> {
    /// `branch` leads to the node's own line, and `margin` to those of its inputs.
    fn draw(&mut self, node: &NetworkNode, branch: &str, margin: &str) -> Result<()> {
        let label = node.label.replace('\n', " ");
        if !self.drawn.insert(node.id) && !node.inputs.is_empty() {
            return self.output.line(format_args!("{branch}{} {label} (shared)", node.kind));
        }
        self.output.line(format_args!("{branch}{} {label}", node.kind))?;
        for (index, id) in node.inputs.iter().enumerate() {
            let is_last = index + 1 == node.inputs.len();
            let (fork, stem) = if is_last { ("└─ ", "   ") } else { ("├─ ", "│  ") };
            if let Some(&input) = self.nodes.get(id) {
                self.draw(input, &format!("{margin}{fork}"), &format!("{margin}{stem}"))?;
            }
        }
        Ok(())
    }
}

fn print_graphviz(nodes: &[NetworkNode], output: &mut Output) -> Result<()> {
    output.line("digraph network {")?;
    for node in nodes {
        let shape = match node.kind {
            NodeKind::Table => "cylinder",
            NodeKind::Join => "ellipse",
            NodeKind::PNode => "doubleoctagon",
            _ => "box",
        };
        let label = printable(&node.label)
            .replace('\\', "\\\\")
            .replace('"', "\\\"")
            .replace('&', "&amp;")
            .replace('\n', "\\n");
        let NetworkNode { id, kind, .. } = node;
        output.line(format_args!("  n{id} [shape={shape}, label=\"{kind}\\n{label}\"];"))?;
        for input in &node.inputs {
            output.line(format_args!("  n{input} -> n{id};"))?;
        }
    }
    output.line("}")
}
