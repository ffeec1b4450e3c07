//! What the parts of one connection share.

use std::cell::Cell;
use std::rc::Rc;

use crate::catalog::{Schema, Store};
use crate::cycle::Cycle;
use crate::error::Result;
use crate::network::Context;
use crate::sqlite::Sqlite;
use crate::time::Instant;
use crate::transition::Capture;

/// SQLite, the schema, the networks and their cycle. It knows nothing of transactions.
pub struct Engine {
    pub sqlite: Rc<Sqlite>,
    pub cx: Rc<Context>,
    pub schema: Schema,
    pub cycle: Cycle,
    /// When a write should next try the work that waits, if any does.
    pub retry_at: Cell<Option<Instant>>,
    catalog_epoch: Cell<Epoch>,
    plan_epoch: Cell<Epoch>,
}

/// A count of changes. What was worked out in one epoch is stale in any other.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Epoch(u64);

impl Epoch {
    fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

impl Engine {
    pub fn new(sqlite: Rc<Sqlite>, is_shared: bool) -> Self {
        let capture = Rc::new(Capture::new(Rc::clone(&sqlite.byte_limit)));
        let cx = Rc::new(Context::new(Rc::clone(&sqlite), capture, is_shared));
        Self {
            schema: Schema::new(Rc::clone(&sqlite), Rc::clone(&cx.capture.usages)),
            cycle: Cycle::new(&cx),
            retry_at: Cell::default(),
            catalog_epoch: Cell::default(),
            plan_epoch: Cell::default(),
            sqlite,
            cx,
        }
    }

    #[inline]
    pub fn capture(&self) -> &Capture {
        &self.cx.capture
    }

    pub fn store(&self) -> Store<'_> {
        Store(&self.sqlite)
    }

    /// Moves with each change of ours to the schema or the catalog. A rollback to an earlier epoch
    /// has the rules read again.
    #[inline]
    pub fn catalog_epoch(&self) -> Epoch {
        self.catalog_epoch.get()
    }

    /// Moves whenever what a prepared statement may write, or whether rules care, may have changed.
    #[inline]
    pub fn plan_epoch(&self) -> Epoch {
        self.plan_epoch.get()
    }

    /// Says that the schema or the catalog is about to change.
    pub fn change_catalog(&self) {
        self.catalog_epoch.update(Epoch::next);
        self.capture().feed.spoil();
        self.change_plans();
    }

    pub fn set_retry_at(&self, at: Option<Instant>) -> Result<()> {
        if self.retry_at.replace(at) == at { Ok(()) } else { self.store().set_retry_at(at) }
    }

    /// Says that there is work which has not been tried.
    pub fn retry_soon(&self) -> Result<()> {
        self.set_retry_at(Some(Instant::EARLIEST))
    }

    pub fn change_plans(&self) {
        self.plan_epoch.update(Epoch::next);
    }

    pub fn drop_caches(&self) {
        for network in self.cycle.networks() {
            network.drop_caches();
        }
    }
}
