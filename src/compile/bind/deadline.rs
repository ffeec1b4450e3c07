//! Binds a comparison of `clock()` with a value of one row, so that it changes when its time comes.
//!
//! `clock() - s.seen > 60` becomes a comparison of the clock with the deadline `s.seen + 60`, and a
//! timer for each row of `s`.

use super::scope::Binder;
use crate::error::Result;
use crate::expr::{Comparison, Expr, Slot, Slots};
use crate::plan::Timer;
use crate::syntax::Nested;
use crate::syntax::ast::{self, Arithmetic, Comparator, ExprKind};
use crate::value::Affinity;

fn is_clock(expr: &ast::Expr) -> bool {
    matches!(&expr.kind, ExprKind::Call(call) if call.name.is("clock") && call.arguments.is_empty() && call.window.is_none())
}

fn has_clock(expr: &ast::Expr) -> bool {
    expr.any(&mut |part| matches!(part, Nested::Expr(expr) if is_clock(expr)))
}

/// Restates `timed comparator other` as `clock() comparator deadline`, if `timed` only adds to the
/// clock and takes from it.
fn isolate(
    timed: &ast::Expr,
    comparator: Comparator,
    other: ast::Expr,
) -> Option<(Comparator, ast::Expr)> {
    if is_clock(timed) {
        return (!has_clock(&other)).then_some((comparator, other));
    }
    let ExprKind::Arithmetic(operator, pair) = &timed.kind else { return None };
    let [left, right] = &**pair;
    let combine = |operator, a, b| ast::Expr {
        kind: ExprKind::Arithmetic(operator, Box::new([a, b])),
        at: timed.at,
    };
    match (operator, has_clock(left)) {
        (Arithmetic::Add, true) => {
            isolate(left, comparator, combine(Arithmetic::Subtract, other, right.clone()))
        }
        (Arithmetic::Add, false) => {
            isolate(right, comparator, combine(Arithmetic::Subtract, other, left.clone()))
        }
        (Arithmetic::Subtract, true) => {
            isolate(left, comparator, combine(Arithmetic::Add, other, right.clone()))
        }
        (Arithmetic::Subtract, false) => isolate(
            right,
            comparator.mirrored(),
            combine(Arithmetic::Subtract, left.clone(), other),
        ),
        _ => None,
    }
}

impl Binder<'_> {
    /// The comparison with a timer, if it can have one.
    pub fn deadline(
        &mut self,
        comparator: Comparator,
        left: &ast::Expr,
        right: &ast::Expr,
    ) -> Result<Option<Expr>> {
        let is_ordering = matches!(
            comparator,
            Comparator::Less
                | Comparator::LessOrEqual
                | Comparator::Greater
                | Comparator::GreaterOrEqual
        );
        if !is_ordering || !self.is_standing() {
            return Ok(None);
        }
        let isolated = match (has_clock(left), has_clock(right)) {
            (true, false) => isolate(left, comparator, right.clone()),
            (false, true) => isolate(right, comparator.mirrored(), left.clone()),
            _ => None,
        };
        let Some((comparator, deadline)) =
            isolated.filter(|(_, deadline)| !deadline.has_subquery())
        else {
            return Ok(None);
        };
        let seconds = self.expr(&deadline)?;
        self.warn_of_textual_time(&deadline);
        // Against a column of text, SQLite compares the clock as text.
        let is_numeric = seconds.ty.affinity != Some(Affinity::Text);
        let (Some(slot), true) = (self.only_row(&seconds.expr), is_numeric) else {
            return Ok(None);
        };
        let is_early = matches!(comparator, Comparator::GreaterOrEqual | Comparator::Less);
        let due = Expr::Due { seconds: Box::new(seconds.expr), is_early };
        let has_passed = self.passing(slot, due);
        Ok(Some(match comparator {
            Comparator::Greater | Comparator::GreaterOrEqual => has_passed,
            _ => has_passed.negated(),
        }))
    }

    /// A test that the clock has passed an instant that the row in `slot` gives, with its timer.
    pub fn passing(&mut self, slot: Slot, due: Expr) -> Expr {
        self.scope().parts.timers.push(Timer {
            slot,
            time: due.clone().moved_to(Slot::FIRST),
            offset: 0,
        });
        Expr::compare(Comparator::Less, Comparison::EXACT, due, Expr::Clock { offset: 0 })
    }

    /// Whether what is being bound holds from one transition to the next.
    fn is_standing(&self) -> bool {
        let mut own =
            self.enclosing.iter().chain(&self.scopes).take(1).flat_map(|scope| &scope.bindings);
        let is_for_events = own.any(|binding| binding.event.is_some() || binding.is_changed_row);
        !self.expansion.expanding.is_empty() || (self.in_condition && !is_for_events)
    }

    /// The one variable that an expression follows from, if its rows can be put in order of it.
    pub fn only_row(&self, expr: &Expr) -> Option<Slot> {
        let slot = expr.slots().iter().next().filter(|slot| expr.slots() == Slots::of(*slot))?;
        let mut is_plain = true;
        expr.visit(&mut |expr| is_plain &= !matches!(expr, Expr::Subquery { .. }));
        let mut bindings = self.scopes.iter().flat_map(|scope| &scope.bindings);
        let is_unscheduled = bindings.any(|binding| {
            binding.previous == Some(slot)
                || (binding.slot == slot && binding.relation.source.function().is_some())
        });
        (is_plain && !is_unscheduled).then_some(slot)
    }

    fn warn_of_textual_time(&mut self, deadline: &ast::Expr) {
        let ExprKind::Column(column) = &deadline.kind else { return };
        let found = (0..self.scopes.len())
            .rev()
            .find_map(|depth| self.find_at(depth, column).ok().flatten());
        let is_textual = found.and_then(|found| {
            Some(self.binding(found).relation.source.table()?.columns[found.column?].textual_time)
        });
        if is_textual == Some(true) {
            let name = super::scope::spelled(column);
            self.findings.warnings.push(format!("clock() is a number of seconds: if {name} holds dates as text, compare it with unixepoch({name})"));
        }
    }
}
