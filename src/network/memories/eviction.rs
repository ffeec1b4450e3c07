//! Lets old events leave a stored memory. It is all that memories know of time.
//!
//! Rows that are ordered by an event's time are stored only from a [`Floor`] up. A probe that
//! reaches below it goes to the table instead, so results never depend on what has left.

use std::cell::Cell;

use crate::catalog::Table;
use crate::error::Result;
use crate::expr::{Expr, KeyPart, RowEnv, Selector};
use crate::network::Network;
use crate::network::Usage;
use crate::sqlite::Sqlite;
use crate::syntax::ast::Micros;
use crate::time::Instant;
use crate::transition::Side;
use crate::value::{Datum, Row};

/// After so many probes for events that have left memory, none leave any more.
const LATE_PROBES: u64 = 16;

/// Events before this have left. By default, none has.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Floor(Option<Instant>);

/// How long past their time a memory holds events. By default, for ever.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Retention(Option<Micros>);

/// One access path's policy.
pub struct Eviction {
    /// The time that its rows are ordered by, if they are.
    time: Option<Expr>,
    late_probes: Cell<u64>,
}

fn is_time(part: &KeyPart) -> bool {
    matches!(part.expr, Expr::Time { .. })
}

/// How far down a probe with these values reaches.
#[inline]
pub fn earliest_time(selector: &Selector, values: &[Datum]) -> Floor {
    match &selector.low {
        Some(low) if is_time(&low.part) => {
            Floor(values[selector.equal.len()].as_integer().map(Instant))
        }
        _ => Floor(None),
    }
}

impl Floor {
    pub fn keeps_all(self) -> bool {
        self.0.is_none()
    }
}

impl Retention {
    pub fn is_for_ever(self) -> bool {
        self.0.is_none()
    }

    pub fn floor(self, net: &Network) -> Floor {
        Floor(self.0.map(|retention| net.clock(Side::Before).plus(-retention)))
    }
}

impl Eviction {
    pub fn new(range: Option<&KeyPart>) -> Self {
        let time = range.filter(|part| is_time(part)).map(|part| part.expr.clone());
        Self { time, late_probes: Cell::new(0) }
    }

    /// Whether stored rows would only ever grow: they are events, and not ordered by time.
    pub fn is_unbounded(&self, table: &Table) -> bool {
        table.event.is_some() && self.time.is_none()
    }

    #[inline]
    pub fn retention(&self, table: &Table, usage: Option<&Usage>) -> Retention {
        let evicts = self.time.is_some() && self.late_probes.get() < LATE_PROBES;
        match &table.event {
            // A table whose rows expire needs no floor, and its expiry must see them all.
            Some(event) if evicts && event.expire_after.is_none() => {
                Retention(usage.and_then(|usage| usage.retention.get()))
            }
            _ => Retention(None),
        }
    }

    #[inline]
    pub fn keeps(&self, floor: Floor, row: &Row, sqlite: &Sqlite) -> Result<bool> {
        let (Floor(Some(floor)), Some(time)) = (floor, &self.time) else { return Ok(true) };
        Ok(time.eval(&mut RowEnv::one(sqlite, row))?.as_integer() >= Some(floor.0))
    }

    /// Notes a probe that reached below the floor.
    pub fn note_late_probe(&self) {
        self.late_probes.update(|probes| probes + 1);
    }

    /// Notes that the floor has risen, which forgives one late probe.
    pub fn note_sweep(&self) {
        self.late_probes.update(|probes| probes.saturating_sub(1));
    }
}
