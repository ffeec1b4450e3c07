//! Finds, when a rule is defined, a loop of firings that it may start.
//!
//! To keep warnings rare, a loop counts only if some write in it grows, and no rule in it is likely
//! to end its own match. Rules that wake and write alike are one node, so the search does not grow
//! with their number.

use std::collections::{BTreeSet, VecDeque};
use std::rc::Rc;

use hashbrown::{HashMap, HashSet};

use crate::catalog::{RuleId, TableId};
use crate::compile::{Tendency, Write};
use crate::expr::Expr;
use crate::plan::{Rule, Variable};
use crate::syntax::ast::{EventKind, When};

const MOST_NODES_SEARCHED: usize = 1000;

/// A change that can make a rule pending.
#[derive(PartialEq, Eq, Hash)]
struct Wake {
    table: TableId,
    kind: EventKind,
    /// For a replace, the positions of which one must change. Empty for any.
    positions: Vec<usize>,
}

#[derive(PartialEq, Eq, Hash)]
pub struct Signature {
    wakes: Vec<Wake>,
    writes: Vec<Write>,
    no_loop: bool,
}

/// A chain of rules, each of which may wake the next.
struct Trail<'a> {
    node: &'a Rc<Signature>,
    /// Whether some write in it grows.
    grew: bool,
    path: Vec<RuleId>,
}

/// The rules' ids, by a table that wakes them and by their signature.
#[derive(Default)]
pub struct Loops(HashMap<TableId, HashMap<Rc<Signature>, BTreeSet<RuleId>>>);

fn wakes(rule: &Rule, variable: &Variable) -> Vec<Wake> {
    let Some(table) = variable.source.table() else { return Vec::new() };
    let position = |column: &Expr| {
        if let Expr::Column { position, .. } = column { Some(*position) } else { None }
    };
    let positions: Vec<_> =
        variable.event.iter().flat_map(|event| &event.columns).filter_map(position).collect();
    let kinds: &[EventKind] = match (&variable.event, rule.when) {
        (Some(event), _) => std::slice::from_ref(&event.kind),
        _ if rule.is_dynamic() => &[],
        (_, None) => &[EventKind::Append, EventKind::Replace],
        (_, Some(When::Matched)) => &[EventKind::Append],
        (_, Some(When::Changed)) => &[EventKind::Replace],
        (_, Some(When::Unmatched)) => &[EventKind::Delete],
    };
    kinds
        .iter()
        .map(|kind| Wake { table: table.id, kind: *kind, positions: positions.clone() })
        .collect()
}

impl Signature {
    /// `None` for a rule that is in no loop worth a warning.
    fn of(rule: &Rule, writes: Vec<Write>) -> Option<Self> {
        if rule.row.is_some() {
            return None;
        }
        let mut tested = Vec::new();
        for branch in
            rule.query.branches[0].block.subqueries.iter().flat_map(|subquery| subquery.branches())
        {
            tested.extend(
                branch
                    .block
                    .variables
                    .iter()
                    .filter_map(|variable| Some(variable.source.table()?.id)),
            );
        }
        let settles = |write: &Write| {
            write.tendency == Tendency::SelfDisabling
                || (write.kind == EventKind::Append && tested.contains(&write.table))
        };
        let wakes = rule.variables().iter().flat_map(|variable| wakes(rule, variable)).collect();
        (!writes.is_empty() && !writes.iter().any(settles)).then_some(Self {
            wakes,
            writes,
            no_loop: rule.no_loop,
        })
    }

    fn is_woken_by(&self, write: &Write) -> bool {
        self.wakes.iter().any(|wake| {
            let overlaps = wake.positions.is_empty()
                || wake.positions.iter().any(|position| write.positions.contains(position));
            (wake.table, wake.kind) == (write.table, write.kind) && overlaps
        })
    }
}

impl Loops {
    /// Adds a rule, and gives what [`Self::remove`] and [`Self::through`] need.
    pub fn add(&mut self, id: RuleId, rule: &Rule, writes: Vec<Write>) -> Option<Rc<Signature>> {
        let signature = Signature::of(rule, writes)?;
        let known = self
            .0
            .get(&signature.wakes.first()?.table)
            .and_then(|nodes| nodes.get_key_value(&signature));
        let signature = known.map_or_else(|| Rc::new(signature), |(known, _)| Rc::clone(known));
        for wake in &signature.wakes {
            self.0
                .entry(wake.table)
                .or_default()
                .entry(Rc::clone(&signature))
                .or_default()
                .insert(id);
        }
        Some(signature)
    }

    pub fn remove(&mut self, id: RuleId, signature: &Signature) {
        for nodes in signature.wakes.iter().map(|wake| wake.table) {
            let Some(nodes) = self.0.get_mut(&nodes) else { continue };
            if nodes.get_mut(signature).is_some_and(|ids| ids.remove(&id) && ids.is_empty()) {
                nodes.remove(signature);
            }
        }
    }

    /// The ids of the rules in a shortest loop from this rule back to it.
    pub fn through(&self, id: RuleId, start: &Rc<Signature>) -> Option<Vec<RuleId>> {
        let mut queue = VecDeque::from([Trail { node: start, grew: false, path: vec![id] }]);
        let mut seen = HashSet::new();
        while seen.len() < MOST_NODES_SEARCHED
            && let Some(Trail { node, grew, path }) = queue.pop_front()
        {
            for write in &node.writes {
                let grew = grew || write.tendency == Tendency::Grows;
                for (next, ids) in self
                    .0
                    .get(&write.table)
                    .into_iter()
                    .flatten()
                    .filter(|(next, _)| next.is_woken_by(write))
                {
                    if Rc::ptr_eq(next, start) && grew && (path.len() > 1 || !start.no_loop) {
                        return Some(path);
                    } else if let Some(other) = ids.iter().find(|other| !path.contains(other))
                        && seen.insert((Rc::as_ptr(next), grew))
                    {
                        queue.push_back(Trail {
                            node: next,
                            grew,
                            path: [&path[..], &[*other]].concat(),
                        });
                    }
                }
            }
        }
        None
    }
}
