//! Times, the bounds between them, and how long events matter.

mod bounds;
mod clock;
mod instant;
mod retention;

pub use bounds::Bounds;
pub use clock::Clock;
pub use instant::{Instant, parse, seconds, spelled};
pub use retention::{Need, needs};

use crate::catalog::Table;
use crate::expr::{Expr, Slot};
use crate::syntax::ast::Micros;

/// The time of the row in `slot`, plus an offset. NULL unless the table is an event table.
pub fn time_of(table: &Table, slot: Slot, offset: Micros) -> Expr {
    let column = table.event.as_ref().map(|event| table.columns[event.column].position);
    let time = column.map_or(Expr::NULL, |position| Expr::Column { slot, position });
    Expr::Time { time: Box::new(time), slot, offset }
}
