//! Makes a plan from another that differs only in constants. The parts that have none are shared.

use std::sync::Arc;

use super::{Action, Block, Branch, Derived, Form, Rule, Source, SubqueryForm};
use crate::expr::Expr;

/// Gives what a constant or an `in` list is to be instead, if anything.
pub type Substitute<'a> = dyn FnMut(&Expr) -> Option<Expr> + 'a;

// Each function says whether it has changed anything.

fn in_exprs(exprs: &mut [Expr], substitute: &mut Substitute<'_>) -> bool {
    let mut has_changed = false;
    for expr in exprs {
        expr.visit_mut(&mut |part| {
            if let Some(other) = substitute(part) {
                *part = other;
                has_changed = true;
            }
        });
    }
    has_changed
}

fn in_shared<T: Clone>(shared: &mut Arc<T>, edit: impl FnOnce(&mut T) -> bool) -> bool {
    let mut copy = T::clone(shared);
    edit(&mut copy).then(|| *shared = Arc::new(copy)).is_some()
}

fn in_derived(derived: &mut Arc<Derived>, substitute: &mut Substitute<'_>) -> bool {
    in_shared(derived, |derived| in_branches(&mut derived.query.branches, substitute))
}

fn in_branches(branches: &mut [Branch], substitute: &mut Substitute<'_>) -> bool {
    let mut has_changed = false;
    for Branch { block, outputs } in branches {
        has_changed |= in_shared(block, |block| in_block(block, substitute));
        has_changed |= in_exprs(outputs, substitute);
    }
    has_changed
}

fn in_block(block: &mut Block, substitute: &mut Substitute<'_>) -> bool {
    let mut has_changed = in_exprs(&mut block.conjuncts, substitute);
    for variable in &mut block.variables {
        if !variable.selection.is_empty() {
            has_changed |= in_exprs(Arc::make_mut(&mut variable.selection), substitute);
        }
        if let Source::Derived(derived) = &mut variable.source {
            has_changed |= in_derived(derived, substitute);
        }
    }
    for timer in &mut block.timers {
        has_changed |= in_exprs(std::slice::from_mut(&mut timer.time), substitute);
    }
    for subquery in &mut block.subqueries {
        has_changed |= match &mut subquery.form {
            SubqueryForm::Decorrelated { groups, keys } => {
                in_derived(groups, substitute) | in_exprs(keys, substitute)
            }
            SubqueryForm::Correlated { branches, .. } => in_branches(branches, substitute),
        };
    }
    has_changed
}

impl Rule {
    /// Substitutes in every expression that we evaluate. The text of its SQL stays as it is.
    pub fn substitute(&mut self, substitute: &mut Substitute<'_>) {
        in_branches(&mut self.query.branches, substitute);
        let Action::Commands(commands) = &mut self.action else { return };
        for command in commands {
            if let Form::Direct { values, filter, .. } = &mut command.form {
                in_exprs(values, substitute);
                in_exprs(
                    filter.as_deref_mut().map(std::slice::from_mut).unwrap_or_default(),
                    substitute,
                );
            }
        }
    }
}
