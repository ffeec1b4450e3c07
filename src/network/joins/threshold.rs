//! Follows a change in a subquery's value to only the rows that it has passed.
//!
//! In `amount > (select avg(amount) …)`, a new average changes the answer only for the amounts between
//! it and the old one. So it does for a group that is joined, as in `join averages a on amount > a.mean`.

use super::executor::JoinExecutor;
use super::join::{DeltaInput, Join};
use super::plan::JoinPlan;
use crate::error::Result;
use crate::expr::{Comparison, Expr, OrderTerm, Slot, Slots};
use crate::network::memories::alpha::Token;
use crate::plan::Branch;
use crate::syntax::ast::Comparator;
use crate::transition::Side;
use crate::value::Row;

/// The one comparison in which a join uses a subquery, or some of a joined group's aggregates.
pub struct Threshold {
    /// The side that follows from the subquery alone.
    value: Expr,
    comparison: Comparison,
    /// Whether other results of the subquery decide for the rows that equal the value.
    has_tie_break: bool,
    /// The fields of a joined group that are read elsewhere.
    read_elsewhere: Vec<usize>,
    /// To the tuples whose other side lies between the two values in [`Join::key_slot`].
    pub plan: JoinPlan,
}

struct Sides {
    value: Expr,
    compared: Expr,
    comparison: Comparison,
    has_tie_break: bool,
}

pub enum Movement {
    /// The comparison says what it did, of every row.
    None,
    /// The old and new values are in the frame.
    Known,
    /// To NULL or from it, or more than the value has changed. Any row may be affected.
    Unbounded,
}

fn uses_of(expr: &Expr, subquery: Slot) -> usize {
    let mut uses = 0;
    expr.visit(&mut |part| {
        uses += usize::from(matches!(part, Expr::Subquery { slot, .. } if *slot == subquery));
    });
    uses
}

impl Threshold {
    pub(super) fn plan(join: &Join, input: &DeltaInput) -> Option<Self> {
        let mut variables = join.variables().iter();
        if variables.any(|it| it.event.is_some() || it.event_table().is_some()) {
            return None;
        }
        match join.nodes[input.slot].subquery() {
            Some(_) => Self::of_subquery(join, input),
            None => Self::of_group(join, input),
        }
    }

    fn of_subquery(join: &Join, input: &DeltaInput) -> Option<Self> {
        let (block, subquery) = (&join.branch.block, Slots::of(input.slot));
        let is_used_elsewhere = join.branch.outputs.iter().any(|it| it.slots().meets(subquery))
            || block.subqueries.iter().any(|other| other.needs.meets(subquery));
        if is_used_elsewhere || !join.is_exact(input) {
            return None;
        }
        let uses: usize = block.conjuncts.iter().map(|test| uses_of(test, input.slot)).sum();
        let mut found = None;
        for test in &block.conjuncts {
            test.visit(&mut |part| {
                if found.is_none() && uses_of(part, input.slot) == uses {
                    found = Self::sides(part, input.slot);
                }
            });
        }
        Some(Self::new(join, input, found?))
    }

    fn of_group(join: &Join, input: &DeltaInput) -> Option<Self> {
        let (Branch { block, outputs }, slot) = (&join.branch, input.slot);
        block.conjuncts.iter().find_map(|test| {
            let sides = Self::sides(test, slot).filter(|sides| !sides.has_tie_break)?;
            let others = block.conjuncts.iter().filter(|other| !std::ptr::eq(*other, test));
            let read_elsewhere =
                Expr::positions_read(others.chain(outputs).chain([&sides.compared]), slot);
            let mut compared = Expr::positions_read([&sides.value], slot).into_iter();
            compared
                .any(|field| !read_elsewhere.contains(&field))
                .then(|| Self { read_elsewhere, ..Self::new(join, input, sides) })
        })
    }

    fn new(join: &Join, input: &DeltaInput, sides: Sides) -> Self {
        let Sides { value, compared, comparison, has_tie_break } = sides;
        let bound = |(position, comparator)| {
            let end = Expr::Column { slot: join.key_slot, position };
            Expr::compare(comparator, comparison.clone(), compared.clone(), end)
        };
        let bounds = [Comparator::GreaterOrEqual, Comparator::LessOrEqual].into_iter().enumerate();
        let mut start = join.start_of(input);
        start.bound |= Slots::of(join.key_slot);
        start.conjuncts.splice(..0, bounds.map(bound));
        let plan = JoinPlan::plan(join, start);
        Self { value, comparison, has_tie_break, read_elsewhere: Vec::new(), plan }
    }

    /// What a test compares first, if that is a value of the subquery and one of other rows.
    fn sides(test: &Expr, subquery: Slot) -> Option<Sides> {
        let (mut pair, comparison, has_tie_break) = match test {
            Expr::Compare(Comparator::NotEqual | Comparator::IsNot, how, pair) => {
                (*pair.clone(), how.clone(), false)
            }
            _ => {
                let mut terms = test.order_terms()?;
                let OrderTerm { greater, lesser, how } = terms.remove(0);
                ([greater, lesser], how, !terms.is_empty())
            }
        };
        let side = pair.iter().position(|it| it.slots() == Slots::of(subquery))?;
        pair.swap(0, side);
        let [value, compared] = pair;
        (compared.cannot_fail() && !compared.slots().is_empty()).then_some(Sides {
            value,
            compared,
            comparison,
            has_tie_break,
        })
    }

    /// What a token of the subquery or the group in `slot` does to it. That slot is left to be bound again.
    pub(super) fn movement(
        &self,
        executor: &mut JoinExecutor<'_>,
        slot: Slot,
        token: &Token,
    ) -> Result<Movement> {
        if executor.join.nodes[slot].variable().is_some() {
            let delta = executor.join.alpha(slot).relation.delta.borrow();
            let is_alike = |(old, new): (&Row, &Row)| {
                self.read_elsewhere.iter().chain(&[0]).all(|field| !old.differs_at(new, *field))
            };
            if !token.left(&delta).zip(token.entered(&delta)).is_some_and(is_alike) {
                return Ok(Movement::Unbounded);
            }
        }
        let (side, sqlite) = (executor.side, &executor.net.cx.sqlite);
        let mut value_on = |side| {
            executor.side = side;
            if !executor.bind(slot, token.entry)? {
                return Ok(None);
            }
            let value = self.comparison.convert(self.value.eval(executor)?, sqlite)?;
            Ok::<_, crate::Error>(Some(value).filter(|value| !value.is_null()))
        };
        let values = [Side::Before, Side::After].map(&mut value_on);
        executor.side = side;
        let (old, new) = match values {
            [Ok(Some(old)), Ok(Some(new))] => (old, new),
            [Err(error), _] | [_, Err(error)] if error.is_transient() => return Err(error),
            // A row that does need the value which failed will fail by itself.
            _ => return Ok(Movement::Unbounded),
        };
        let order = old.view().compare(new.view(), &self.comparison.collation);
        let ends = if order.is_lt() { [old, new] } else { [new, old] };
        executor.rows[executor.join.key_slot] = Row::of(ends.iter().map(|end| end.view()));
        Ok(if order.is_eq() && !self.has_tie_break { Movement::None } else { Movement::Known })
    }
}
