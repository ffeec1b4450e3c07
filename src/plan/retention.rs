//! How long a rule's answers can depend on each of its events, given that new events are dated
//! now or later. The idea is from Berstel, "Extending the RETE algorithm for event management".

use std::sync::Arc;

use super::Bounds;
use super::{Block, Branch, Query, Rule, Source, SubqueryForm, Variable};
use crate::catalog::Table;
use crate::expr::{Expr, Slot};
use crate::syntax::ast::{EventKind, Micros};

/// One variable's need for the rows that it selects.
#[derive(Clone, Debug, PartialEq)]
pub struct Need {
    pub table: Arc<Table>,
    pub variable: String,
    pub selection: Arc<[Expr]>,
    /// How long past their time. `None` is for ever.
    pub horizon: Option<Micros>,
}

/// A block, with the blocks around it in the same frame.
type Path<'a> = Vec<&'a Block>;

pub fn needs(rule: &Rule) -> Vec<Need> {
    let mut needs = Vec::new();
    if let Some(spec) = &rule.row {
        needs.extend(spec.table.event.is_some().then(|| Need {
            table: Arc::clone(&spec.table),
            variable: spec.table.name.clone(),
            selection: Arc::default(),
            horizon: (spec.events == [EventKind::Append]).then_some(0),
        }));
        needs.extend_from_slice(&spec.subquery_needs);
    } else if rule.watched().iter().any(|table| table.event.is_some()) {
        gather(&rule.query, rule.maintains().is_none(), &mut needs);
    }
    needs
}

/// Those of the subqueries of a rule's block.
pub fn subquery_needs(block: Block) -> Vec<Need> {
    let block = Arc::new(block);
    let own = block.variables.iter().filter(|variable| variable.event_table().is_some()).count();
    let mut needs = Vec::new();
    gather(
        &Query { branches: vec![Branch { block, outputs: Vec::new() }], facts: None },
        true,
        &mut needs,
    );
    // The block's own variables, which are tables, come first.
    needs.split_off(own)
}

/// Unless `fires`, the query's rows stand for as long as they hold, so only a window ends them.
fn gather(query: &Query, fires: bool, needs: &mut Vec<Need>) {
    for branch in &query.branches {
        let mut paths = Vec::new();
        inline_paths(vec![&branch.block], &mut paths);
        let frame = Frame { paths: &paths };
        for path in &paths {
            let block = path[path.len() - 1];
            for variable in &block.variables {
                if let Source::Derived(derived) = &variable.source {
                    gather(&derived.query, false, needs);
                } else if let Some(table) = variable.event_table() {
                    let window = bounds(path).window(variable.slot);
                    let joined = if fires { frame.horizon(variable, path) } else { None };
                    needs.push(Need {
                        table: Arc::clone(table),
                        variable: variable.name.clone(),
                        selection: Arc::clone(&variable.selection),
                        horizon: window
                            .into_iter()
                            .chain(joined)
                            .min()
                            .map(|horizon| horizon.max(0)),
                    });
                }
            }
            for subquery in &block.subqueries {
                if let SubqueryForm::Decorrelated { groups, .. } = &subquery.form {
                    gather(&groups.query, false, needs);
                }
            }
        }
    }
}

fn inline_paths<'a>(path: Path<'a>, paths: &mut Vec<Path<'a>>) {
    let block = path[path.len() - 1];
    paths.push(path.clone());
    for subquery in &block.subqueries {
        if let SubqueryForm::Correlated { branches, .. } = &subquery.form {
            for branch in branches {
                inline_paths(path.iter().copied().chain([&*branch.block]).collect(), paths);
            }
        }
    }
}

fn bounds(path: &Path<'_>) -> Bounds {
    Bounds::of(path.iter().flat_map(|block| &block.conjuncts))
}

fn events(block: &Block) -> impl Iterator<Item = &Variable> {
    block.variables.iter().filter(|variable| variable.event_table().is_some())
}

struct Frame<'a> {
    paths: &'a [Path<'a>],
}

impl Frame<'_> {
    /// How long past the event's time something can still happen that makes a match with it.
    fn horizon(&self, event: &Variable, own: &Path<'_>) -> Option<Micros> {
        let root = self.paths[0][0];
        let appended = |variable: &&Variable| {
            variable.event.as_ref().is_some_and(|e| e.kind == EventKind::Append)
        };
        // Two rows of subqueries bear on one match without being joined, so only the match's own
        // events tie their times together.
        let reach = |other: Slot, path: &Path<'_>| {
            let to_other = bounds(path);
            let to_event = bounds(own);
            let through = |via: Slot| {
                Some(to_other.most(other, via)?.saturating_add(to_event.most(via, event.slot)?))
            };
            events(root).filter_map(|via| through(via.slot)).min()
        };
        // A rule with a dynamic variable matches only as that variable's rows arrive.
        if root.variables.iter().any(|variable| variable.event.is_some()) {
            return events(root)
                .filter(appended)
                .filter_map(|arrival| reach(arrival.slot, own))
                .min();
        }
        let mut horizon = 0;
        let mut timed = false;
        for path in self.paths {
            let block = path[path.len() - 1];
            let keyed = block
                .subqueries
                .iter()
                .any(|subquery| matches!(subquery.form, SubqueryForm::Decorrelated { .. }));
            if keyed || events(block).next().is_none() {
                return None;
            }
            for other in events(block).filter(|other| other.slot != event.slot || own.len() > 1) {
                horizon = horizon.max(reach(other.slot, path)?);
                timed = true;
            }
            for timer in &block.timers {
                if !matches!(timer.time, Expr::Time { .. }) {
                    return None;
                }
                horizon = horizon.max(reach(timer.slot, path)?.saturating_add(timer.offset));
                timed = true;
            }
        }
        timed.then_some(horizon)
    }
}
