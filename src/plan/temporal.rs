//! The parts of a plan that are about time.

use crate::catalog::Table;
use crate::expr::{Expr, Slot};
use crate::syntax::ast::Micros;

/// Says that an answer may change when the clock passes a row's time plus an offset.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Timer {
    pub slot: Slot,
    /// An instant, with the row in slot 0.
    pub time: Expr,
    pub offset: Micros,
}

impl Timer {
    /// For the event in `slot`.
    pub fn of_event(table: &Table, slot: Slot, offset: Micros) -> Self {
        Self { slot, time: time_of(table, Slot::FIRST, 0), offset }
    }
}

/// What it takes to test that a rule's facts have held since its events began to arrive.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct HeldSince {
    pub rule: String,
    pub events: Vec<Tracked>,
    pub facts: Vec<Tracked>,
    /// Those that mention a fact, other than selections.
    pub conjuncts: Vec<Expr>,
    /// Whether a match can outlive the step in which its events arrive.
    pub needs_history: bool,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Tracked {
    pub slot: Slot,
    /// The positions that tell its rows apart in a way that `vacuum` does not change.
    pub identity: Vec<usize>,
    /// Whether two rows can be alike in those, and so need their rowids too.
    pub has_equal_rows: bool,
    /// The positions that [`HeldSince::conjuncts`] read.
    pub read: Vec<usize>,
}

/// The time of the row in `slot`, plus an offset. NULL unless the table is an event table.
pub fn time_of(table: &Table, slot: Slot, offset: Micros) -> Expr {
    let column = table.event.as_ref().map(|event| table.columns[event.column].position);
    let time = column.map_or(Expr::NULL, |position| Expr::Column { slot, position });
    Expr::Time { time: Box::new(time), slot, offset }
}
