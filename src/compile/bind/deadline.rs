//! Binds a comparison of `clock()` with values of rows, so that it changes when its time comes.
//!
//! `clock() - s.seen > 60` becomes a comparison of the clock with the deadline `s.seen + 60`, and a
//! timer for each row of `s`. For any other [`monotone`](super::monotone) function of the clock, the
//! deadline is found by trying the comparison on chosen readings.

use std::sync::Arc;

use super::monotone::{Form, has_clock, is_clock, monotone};
use super::scope::Binder;
use crate::error::Result;
use crate::expr::{Comparison, Expr, Slot, Slots};
use crate::plan::Timer;
use crate::syntax::Place;
use crate::syntax::ast::{self, Arithmetic, Comparator, ExprKind};
use crate::value::Affinity;

/// What `clock()` is bound as while [`Binder::tries_clock`] is set.
pub const TRIAL_READING: Expr = Expr::Clock { offset: i64::MIN };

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

/// Whether a comparison holds once its left side has grown enough.
fn is_lower_bound(comparator: Comparator) -> bool {
    matches!(comparator, Comparator::Greater | Comparator::GreaterOrEqual)
}

/// Restates a test over one row: of the trial reading, and then of the values that it adds to
/// `operands`.
fn take_operands(test: &mut Expr, operands: &mut Vec<Expr>) {
    let field = |position| Expr::Column { slot: Slot::FIRST, position };
    let mut is_timed = false;
    test.visit(&mut |part| is_timed |= *part == TRIAL_READING);
    if *test == TRIAL_READING {
        *test = field(0);
    } else if is_timed {
        test.each_operand_mut(|operand| take_operands(operand, operands));
    } else if !test.slots().is_empty() {
        let position = operands.len() + 1;
        operands.push(std::mem::replace(test, field(position)));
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
        let (timed, comparator, other) = match (has_clock(left), has_clock(right)) {
            (true, false) => (left, comparator, right),
            (false, true) => (right, comparator.mirrored(), left),
            _ => return Ok(None),
        };
        if !self.is_standing() || self.tries_clock || timed.has_subquery() || other.has_subquery() {
            return Ok(None);
        }
        let isolated = isolate(timed, comparator, other.clone());
        match comparator {
            Comparator::Is | Comparator::IsNot => Ok(None),
            // The clock itself equals a value for an instant only.
            Comparator::Equal | Comparator::NotEqual if isolated.is_some() => Ok(None),
            Comparator::Equal | Comparator::NotEqual => {
                let reached = self.crossing(timed, Comparator::GreaterOrEqual, other)?;
                let unpassed = self.crossing(timed, Comparator::LessOrEqual, other)?;
                let equal = reached.zip(unpassed).map(|(a, b)| Expr::And(Box::new([a, b])));
                Ok(equal.map(|it| if comparator == Comparator::Equal { it } else { it.negated() }))
            }
            _ => match isolated {
                Some((comparator, deadline)) => self.plain_deadline(comparator, &deadline),
                None => self.crossing(timed, comparator, other),
            },
        }
    }

    /// `clock() comparator deadline`.
    fn plain_deadline(
        &mut self,
        comparator: Comparator,
        deadline: &ast::Expr,
    ) -> Result<Option<Expr>> {
        let seconds = self.expr(deadline)?;
        self.warn_of_textual_time(deadline);
        // Against a column of text, SQLite compares the clock as text.
        if seconds.ty.affinity == Some(Affinity::Text) {
            return Ok(None);
        }
        let is_early = matches!(comparator, Comparator::GreaterOrEqual | Comparator::Less);
        let has_passed = self.has_passed(seconds.expr, is_early, deadline.at)?;
        Ok(has_passed.map(|test| if is_lower_bound(comparator) { test } else { test.negated() }))
    }

    /// `timed comparator other`, if `timed` follows the clock one way.
    fn crossing(
        &mut self,
        timed: &ast::Expr,
        comparator: Comparator,
        other: &ast::Expr,
    ) -> Result<Option<Expr>> {
        let Some(trend) = monotone(timed) else { return Ok(None) };
        self.tries_clock = true;
        let reading = self.expr(timed);
        self.tries_clock = false;
        let (reading, value) = (reading?, self.expr(other)?);
        let how = reading.ty.against(&value.ty, &self.env.binary);
        let keeps_order = match trend.form {
            Form::Date | Form::Text => how.collation.has_keys(),
            Form::Numeral => !matches!(how.affinity, Affinity::Text | Affinity::Blob),
            Form::Integer | Form::Real | Form::Number => how.affinity != Affinity::Text,
        };
        if !keeps_order {
            return Ok(None);
        }
        let comes_true = is_lower_bound(comparator) == trend.rises;
        let mut test = Expr::compare(comparator, how, reading.expr, value.expr);
        let mut operands = Vec::new();
        take_operands(&mut test, &mut operands);
        let test = Arc::new(if comes_true { test } else { test.negated() });
        let seconds = Expr::Crossing { test, operands: operands.into() };
        let has_passed = self.has_passed(seconds, true, timed.at)?;
        Ok(has_passed.map(|test| if comes_true { test } else { test.negated() }))
    }

    /// A test that the clock has passed a number of seconds, if that can have a timer.
    fn has_passed(&mut self, seconds: Expr, is_early: bool, at: Place) -> Result<Option<Expr>> {
        match self.only_row(&seconds) {
            Some(slot) => {
                Ok(Some(self.passing(slot, Expr::Due { seconds: Box::new(seconds), is_early })))
            }
            None => self.joined_deadline(seconds, is_early, at),
        }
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
