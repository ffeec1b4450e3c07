//! How long rules need an event table's rows, and when those expire.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use hashbrown::HashMap;

use crate::catalog::{Table, fingerprint};
use crate::engine::Engine;
use crate::error::Result;
use crate::expr::{Expr, Slot};
use crate::network::{Relation, Schedule};
use crate::plan::{Need, Source, time_of};
use crate::syntax::ast::Micros;
use crate::time::Instant;
use crate::value::{Row, Sign};

pub struct EventTable {
    pub table: Arc<Table>,
    /// Has every change captured, for stamping and checking, even if no rule watches the table.
    _relation: Rc<Relation>,
    /// How many variables need its rows for each length of time.
    horizons: BTreeMap<Micros, i64>,
    /// How many variables need for ever the rows of each selection.
    unbounded: HashMap<Arc<[Expr]>, i64>,
    /// Whether those have changed since the expiry was planned.
    unplanned: bool,
    expiry: Option<Rc<Expiry>>,
}

/// The rows of a table that will expire, in order.
pub struct Expiry {
    pub table: Arc<Table>,
    schedule: Schedule,
    /// Rows due before this could not be deleted, and are not tried again.
    start: Cell<Instant>,
}

impl EventTable {
    pub fn new(engine: &Engine, table: Arc<Table>) -> Self {
        Self {
            _relation: engine.cycle.immediate.network.relation(&Source::Table(Arc::clone(&table))),
            table,
            horizons: BTreeMap::new(),
            unbounded: HashMap::new(),
            unplanned: false,
            expiry: None,
        }
    }

    pub fn expiry(&self) -> Option<Rc<Expiry>> {
        self.expiry.clone()
    }

    pub fn count_need(&mut self, need: &Need, sign: Sign) {
        let count = match need.horizon {
            Some(horizon) => self.horizons.entry(horizon).or_default(),
            None => self.unbounded.entry(Arc::clone(&need.selection)).or_default(),
        };
        *count += sign.unit();
        if *count <= 0 {
            match need.horizon {
                Some(horizon) => self.horizons.remove(&horizon),
                None => self.unbounded.remove(&need.selection),
            };
        }
        self.unplanned = true;
    }

    pub fn plan_expiry(&mut self, engine: &Engine) {
        if !std::mem::take(&mut self.unplanned) {
            return;
        }
        let Some(event) = &self.table.event else { return };
        let horizon = self.horizons.keys().next_back().copied();
        engine.schema.usage(&self.table).retention.set(if self.unbounded.is_empty() {
            horizon
        } else {
            None
        });
        self.expiry = None;
        let keeps_all = self.unbounded.keys().any(|selection| selection.is_empty());
        if !keeps_all
            && let Some(horizon) = horizon
            && let Some(after) = event.expire_after
        {
            let unneeded = |selection: &Arc<[Expr]>| {
                Expr::Is(true, Box::new(Expr::And(selection.to_vec().into()))).negated()
            };
            let mut selection: Vec<_> = self.unbounded.keys().map(unneeded).collect();
            // Every connection must give the memory the same name.
            selection.sort_by_cached_key(fingerprint);
            let selection = selection.into();
            let network = &engine.cycle.immediate.network;
            self.expiry = Some(Rc::new(Expiry {
                table: Arc::clone(&self.table),
                schedule: Schedule::new(
                    network,
                    &Source::Table(Arc::clone(&self.table)),
                    &selection,
                    time_of(&self.table, Slot::FIRST, 0),
                    horizon.saturating_add(after),
                ),
                start: Cell::new(Instant::EARLIEST),
            }));
        }
    }
}

impl Expiry {
    /// The instant after which the next row expires.
    pub fn first(&self, engine: &Engine) -> Result<Option<Instant>> {
        self.schedule.first(&engine.cycle.immediate.network, self.start.get())
    }

    /// The rows that have expired by the clock.
    pub fn due(&self, engine: &Engine) -> Result<Vec<Row>> {
        self.schedule.due(&engine.cycle.immediate.network, self.start.get()..engine.cx.clock.get())
    }

    /// Gives up on the rows that are due before `now`.
    pub fn pass_over(&self, now: Instant) {
        self.start.set(now);
    }

    /// Tries those rows again, if the clock has been taken back to a `reading` from before that.
    pub fn rewind(&self, reading: Instant) {
        self.start.update(|start| if start > reading { Instant::EARLIEST } else { start });
    }
}
