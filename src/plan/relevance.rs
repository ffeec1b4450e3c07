//! Which fields of a row a condition cares about, so that an update of the others can pass it by.

use super::{Block, Variable};
use crate::expr::{Expr, Slot, Slots};
use crate::syntax::ast::{Comparator, EventKind};
use crate::value::Fields;

/// The fields of the row in `slot` that some expressions read.
fn fields_read(exprs: &[Expr], slot: Slot) -> Fields {
    let mut fields = Fields::NONE;
    for expr in exprs {
        expr.visit(&mut |part| match part {
            Expr::Column { slot: read, position } if *read == slot => {
                fields |= Fields::of(*position);
            }
            _ => {}
        });
    }
    fields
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
