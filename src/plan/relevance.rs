//! Which fields of a row a condition cares about, so that an update of the others can pass it by.

use std::sync::Arc;

use super::{Block, Branch, Query, Rule, RuleKind, SubqueryForm, Variable};
use crate::catalog::Table;
use crate::expr::{Expr, Slot, Slots};
use crate::syntax::ast::{Comparator, EventKind};
use crate::value::Fields;

/// The fields of the row in `slot` that some expressions read.
fn fields_read(exprs: &[Expr], slot: Slot) -> Fields {
    Expr::positions_read(exprs, slot).into_iter().map(Fields::of).collect()
}

fn is_volatile(exprs: &[Expr]) -> bool {
    exprs.iter().any(|expr| expr.slots().meets(Slots::VOLATILE))
}

/// The field that must differ between two rows for a test to hold, as in `v < previous v`.
fn must_differ(test: &Expr, rows: Slots) -> Option<Fields> {
    use Comparator::{Greater, IsNot, Less, NotEqual};
    let Expr::Compare(Less | Greater | NotEqual | IsNot, how, operands) = test else { return None };
    let [Expr::Column { position, .. }, Expr::Column { position: other, .. }] = **operands else {
        return None;
    };
    // An application's collation may find a text unequal to itself.
    (position == other && test.slots() == rows && how.collation.has_keys())
        .then(|| Fields::of(position))
}

/// The fields of which one must change in a replace of these columns. No columns means any.
pub fn watched_fields(columns: &[Expr]) -> Fields {
    if columns.is_empty() || is_volatile(columns) {
        return Fields::ALL;
    }
    fields_read(columns, Slot::FIRST)
}

impl Rule {
    /// The tables in which it may notice an update of a column that it does not read.
    pub fn tables_heard_whole(&self) -> Vec<&Arc<Table>> {
        if self.deferred || self.query.facts.is_some() || !self.query.reruns().is_empty() {
            let mut tables = self.watched();
            tables.extend(self.row.as_ref().map(|spec| &spec.table));
            return tables;
        }
        let block = &self.query.branches[0].block;
        let hears_any =
            |variable: &&Variable| match (self.kind(), variable.event.as_deref()) {
                (RuleKind::Pattern, _) => variable.heard == Fields::ALL,
                (RuleKind::Row(spec), _) => {
                    spec.events.contains(&EventKind::Replace)
                        && watched_fields(&spec.columns) == Fields::ALL
                }
                (RuleKind::Event, Some(event)) => {
                    event.has_other_event_kind
                        || (event.kind == EventKind::Replace
                            && self.query.branches.iter().any(|branch| {
                                branch.block.fields_that_wake(variable) == Fields::ALL
                            }))
                }
                (RuleKind::Event, None) | (RuleKind::Maintain, _) => false,
            };
        block.variables.iter().filter(hears_any).filter_map(|it| it.source.table()).collect()
    }
}

impl Branch {
    /// The fields of a variable's row, its identity among them, that the matches and outputs depend on
    /// while it stays selected. The variable may be a correlated subquery's.
    pub fn fields_read(&self, slot: Slot) -> Fields {
        let Block { conjuncts, subqueries, timers, .. } = &*self.block;
        let of = |exprs: &[Expr]| match is_volatile(exprs) || !timers.is_empty() {
            true => Fields::ALL,
            false => fields_read(exprs, slot),
        };
        let nested = subqueries.iter().map(|subquery| match &subquery.form {
            SubqueryForm::Decorrelated { keys, .. } => of(keys),
            SubqueryForm::Correlated { branches, .. } => {
                branches.iter().map(|branch| branch.fields_read(slot)).collect()
            }
        });
        nested.chain([Fields::of(0), of(conjuncts), of(&self.outputs)]).collect()
    }
}

impl Query {
    /// Has its variables over tables hear only the fields that it reads.
    pub fn hear_only_what_is_read(&mut self) {
        for index in 0..self.branches[0].block.variables.len() {
            let Variable { slot, source, .. } = &self.branches[0].block.variables[index];
            if source.table().is_some() {
                let read = |branch: &Branch| {
                    let selection = &branch.block.variables[index].selection;
                    let of_selection =
                        if selection.is_empty() { Fields::NONE } else { watched_fields(selection) };
                    branch.fields_read(*slot) | of_selection
                };
                let heard = self.branches.iter().map(read).collect();
                for branch in &mut self.branches {
                    Arc::make_mut(&mut branch.block).variables[index].heard = heard;
                }
            }
        }
    }
}

impl Block {
    /// The fields of which one must change for a variable's replace to be in a match.
    pub fn fields_that_wake(&self, variable: &Variable) -> Fields {
        let Some(event) = &variable.event else { return Fields::ALL };
        let rows = Slots::of(variable.slot) | Slots::of(event.previous);
        let compared = self.conjuncts.iter().find_map(|test| must_differ(test, rows));
        compared.unwrap_or_else(|| watched_fields(&event.columns))
    }

    /// For each variable, the fields that can make or end a match while its row stays selected.
    /// `None` if anything else can.
    pub fn fields_that_decide(&self) -> Option<Box<[Fields]>> {
        if !self.subqueries.is_empty() || !self.timers.is_empty() || is_volatile(&self.conjuncts) {
            return None;
        }
        let deciding = |variable: &Variable| {
            let of_event = match variable.event.as_deref() {
                Some(event) if event.has_other_event_kind => return None,
                Some(event) if event.kind == EventKind::Replace => watched_fields(&event.columns),
                _ => Fields::NONE,
            };
            variable.source.table()?;
            Some(Fields::of(0) | of_event | fields_read(&self.conjuncts, variable.slot))
        };
        self.variables.iter().map(deciding).collect()
    }
}
