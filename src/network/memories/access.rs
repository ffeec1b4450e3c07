//! Access paths: one way of looking rows up in an α-memory, and the stored index for it, if any.

use std::cell::{Cell, Ref, RefCell};
use std::collections::BTreeMap;

use super::alpha::Alpha;
use super::fetch::scan;
use super::stored_rows::StoredRows;
use crate::catalog::{EventTime, Table};
use crate::error::Result;
use crate::expr::{Expr, KeyPart, RowEnv, Selector};
use crate::network::context::Charge;
use crate::network::{AlphaPolicy, Flow, Network};
use crate::sqlite::Sqlite;
use crate::syntax::ast::Micros;
use crate::time::Instant;
use crate::transition::{EntryId, Side};
use crate::value::{Collation, DatumRef, Key, KeyBuffer, Row, Sign};

/// What a query to SQLite costs, in rows read from it.
const PROBE_COST: u64 = 4;
/// The cost at which a virtual memory first tries storing its rows.
const FIRST_TRIAL: u64 = 64;
/// B-trees and hash tables are about two thirds full.
const SLOT_OVERHEAD: usize = 40;
/// After so many probes for events that have left memory, none leave any more.
const LATE_PROBES: u64 = 16;

/// The keys from `low` up to `high`, or else those that start with `low`.
pub struct KeyRange {
    pub low: Key,
    pub high: Option<Key>,
}

impl KeyRange {
    pub fn of<'a, V>(
        &'a self,
        map: &'a BTreeMap<Key, V>,
    ) -> impl Iterator<Item = (&'a Key, &'a V)> {
        let from = map.range::<Key, _>(&self.low..);
        from.take_while(|(key, _)| match &self.high {
            Some(high) => *key < high,
            None => key.starts_with(&self.low),
        })
    }
}

/// Why an access path's rows are stored.
#[derive(Clone, Copy, PartialEq)]
pub enum Reason {
    /// There is no other way, or the application said so.
    Required,
    /// SQLite would have to scan. If the rows do not fit the budget, it will.
    NoIndex,
    /// Probes have already cost more than storing does.
    Earned,
}

pub struct Stored {
    pub rows: StoredRows,
    reason: Reason,
    charge: Charge,
    /// Events before this have left.
    floor: Option<Instant>,
    evict_at: usize,
    /// What the table's rules asked of its rows when this was filled.
    demand: Demand,
}

#[derive(Clone, Copy, Default, PartialEq)]
struct Demand {
    columns: usize,
    retention: Option<Micros>,
}

/// Rows by some equalities, then by one range, then by identity.
pub struct Access {
    equal: Vec<KeyPart>,
    range: Option<KeyPart>,
    stored: RefCell<Option<Stored>>,
    /// The rows that left in this step, indexed when first needed.
    pub departed: RefCell<Option<BTreeMap<Key, EntryId>>>,
    /// What virtual probes have cost, and the cost at which to try storing.
    spent: Cell<u64>,
    next_trial: Cell<u64>,
    too_large: Cell<bool>,
    unprobed_writes: Cell<usize>,
    late_probes: Cell<u64>,
}

fn footprint(key: &Key, row: &Row) -> isize {
    (key.footprint() + row.footprint() + SLOT_OVERHEAD) as isize
}

impl Access {
    pub fn new(selector: &Selector) -> Self {
        Self {
            equal: selector.equal.iter().map(|equality| equality.part.clone()).collect(),
            range: selector.range().cloned(),
            stored: RefCell::default(),
            departed: RefCell::default(),
            spent: Cell::new(0),
            next_trial: Cell::new(FIRST_TRIAL),
            too_large: Cell::new(false),
            unprobed_writes: Cell::new(0),
            late_probes: Cell::new(0),
        }
    }

    pub fn serves(&self, selector: &Selector) -> bool {
        self.equal.iter().eq(selector.equal.iter().map(|equality| &equality.part))
            && self.range.as_ref() == selector.range()
    }

    /// A row's place in an ordered index. `identity` makes it unique.
    pub fn key(&self, sqlite: &Sqlite, row: &Row, identity: DatumRef<'_>) -> Result<Key> {
        let mut key = KeyBuffer::default();
        self.push_parts(sqlite, row, &mut key)?;
        key.push(identity, &Collation::EXACT);
        Ok(key.finish())
    }

    fn push_parts(&self, sqlite: &Sqlite, row: &Row, key: &mut KeyBuffer) -> Result<()> {
        let mut parts = self.equal.iter().chain(&self.range);
        parts.try_for_each(|part| part.push(&mut RowEnv::one(sqlite, row), key))
    }

    fn is_hashed(&self) -> bool {
        self.range.is_none() && !self.equal.is_empty()
    }

    fn stored_key(&self, sqlite: &Sqlite, row: &Row) -> Result<Key> {
        if !self.is_hashed() {
            return self.key(sqlite, row, row.get(0));
        }
        let mut key = KeyBuffer::default();
        self.push_parts(sqlite, row, &mut key).map(|()| key.finish())
    }

    /// The stored rows, read now if `reason` or earlier probes call for it. `None` means that the
    /// probe is virtual. `earliest` is the probe's lower bound, if that is a time.
    #[inline]
    pub fn stored(
        &self,
        net: &Network,
        alpha: &Alpha,
        reason: impl FnOnce() -> Option<Reason>,
        earliest: Option<Instant>,
    ) -> Result<Option<Ref<'_, Stored>>> {
        self.unprobed_writes.set(0);
        let table = alpha.relation.source.table();
        let demand = table.map(|table| self.demand(table)).unwrap_or_default();
        // While an outer probe is reading the rows, they stay.
        if let Ok(mut stored) = self.stored.try_borrow_mut() {
            stored.take_if(|stored| stored.demand != demand);
        }
        if self.stored.borrow().is_none() {
            let streams = table.is_some_and(|table| table.event.is_some()) && self.time().is_none();
            let earned = net.cx.policy.get() == AlphaPolicy::Auto
                && self.spent.get() >= self.next_trial.get()
                && !streams;
            let reason = reason().or(earned.then_some(Reason::Earned));
            if let Some(reason) =
                reason.filter(|reason| *reason == Reason::Required || !self.too_large.get())
            {
                self.stored.replace(self.fill(net, alpha, reason, demand)?);
            }
        }
        let stored = Ref::filter_map(self.stored.borrow(), Option::as_ref).ok();
        let late =
            stored.as_ref().is_some_and(|stored| stored.floor.is_some() && earliest < stored.floor);
        self.late_probes.update(|probes| probes + u64::from(late));
        Ok(stored.filter(|_| !late))
    }

    /// Notes the rows that a virtual probe read.
    pub fn spend(&self, rows: u64) {
        self.spent.update(|spent| spent + PROBE_COST + rows);
    }

    fn time(&self) -> Option<&Expr> {
        self.range.as_ref().map(|part| &part.expr).filter(|expr| matches!(expr, Expr::Time { .. }))
    }

    fn demand(&self, table: &Table) -> Demand {
        // A table whose rows expire needs no floor, and its expiry must see them all.
        let event = table.event.as_ref().filter(|event| event.expire_after.is_none());
        let evicts = |_: &&EventTime| self.time().is_some() && self.late_probes.get() < LATE_PROBES;
        Demand {
            columns: table.columns_read.get(),
            retention: event.filter(evicts).and_then(|event| event.retention.get()),
        }
    }

    #[cold]
    fn fill(
        &self,
        net: &Network,
        alpha: &Alpha,
        reason: Reason,
        demand: Demand,
    ) -> Result<Option<Stored>> {
        let (cx, charge) = (&net.cx, Charge::new(&net.cx.budget));
        let floor = demand.retention.map(|retention| net.clock(Side::Before).plus(-retention));
        let mut stored = Stored {
            rows: StoredRows::Ordered(BTreeMap::new()),
            reason,
            charge,
            floor,
            evict_at: 0,
            demand,
        };
        let (mut rows, allowance) =
            (Vec::new(), (reason == Reason::Earned).then(|| self.spent.get()));
        let flow = scan(net, alpha, allowance, &mut |row| {
            if self.is_above(stored.floor, row, &cx.sqlite)? {
                let key = self.stored_key(&cx.sqlite, row)?;
                stored.charge.add(footprint(&key, row));
                rows.push((key, row.clone()));
            }
            Ok(if stored.is_too_large(net) { Flow::Break(()) } else { Flow::Continue(()) })
        })?;
        if flow.is_continue() {
            stored.rows = if self.is_hashed() {
                StoredRows::hashed(rows)
            } else {
                StoredRows::Ordered(rows.into_iter().collect())
            };
            return Ok(Some(stored));
        } else if reason == Reason::Required {
            return Err(cx.budget.refusal(&alpha.label()));
        }
        self.too_large.set(stored.is_too_large(net));
        self.next_trial.set(self.spent.get().saturating_mul(4));
        Ok(None)
    }

    fn is_above(&self, floor: Option<Instant>, row: &Row, sqlite: &Sqlite) -> Result<bool> {
        let Some((floor, time)) = floor.zip(self.time()) else { return Ok(true) };
        Ok(time.eval(&mut RowEnv::one(sqlite, row))?.as_integer() >= Some(floor.0))
    }

    /// Before some tokens are stored: lets go of rows that no longer pay their way.
    pub fn expect_writes(&self, net: &Network, writes: usize) {
        let mut slot = self.stored.borrow_mut();
        let Some(stored) = slot.as_mut() else { return };
        self.unprobed_writes.update(|unprobed| unprobed + writes);
        let idle = self.unprobed_writes.get() > 2 * FIRST_TRIAL as usize + stored.rows.len() / 2;
        if stored.reason == Reason::Earned && idle {
            *slot = None;
            self.spent.set(0);
        } else if let Some(retention) =
            stored.demand.retention.filter(|_| stored.rows.len() >= stored.evict_at)
            && let Stored { rows: StoredRows::Ordered(rows), charge, floor, .. } = stored
        {
            *floor = (*floor).max(Some(net.clock(Side::Before).plus(-retention)));
            rows.retain(|key, row| {
                let stays = self.is_above(*floor, row, &net.cx.sqlite).unwrap_or(true);
                charge.add(if stays { 0 } else { -footprint(key, row) });
                stays
            });
            stored.evict_at = 2 * stored.rows.len() + 256;
            self.late_probes.update(|probes| probes.saturating_sub(1));
        }
    }

    pub fn store(&self, net: &Network, row: &Row, sign: Sign) -> Result<()> {
        let mut slot = self.stored.borrow_mut();
        let Some(stored) = slot.as_mut() else { return Ok(()) };
        let key = self.stored_key(&net.cx.sqlite, row)?;
        let displaced =
            match sign == Sign::Plus && self.is_above(stored.floor, row, &net.cx.sqlite)? {
                true => {
                    stored.charge.add(footprint(&key, row));
                    stored.rows.insert(key.clone(), row.clone())
                }
                false => stored.rows.remove(&key, row),
            };
        stored.charge.add(displaced.map_or(0, |displaced| -footprint(&key, &displaced)));
        slot.take_if(|stored| stored.is_too_large(net));
        Ok(())
    }

    pub fn is_known_empty(&self) -> bool {
        self.stored
            .borrow()
            .as_ref()
            .is_some_and(|stored| stored.rows.len() == 0 && stored.floor.is_none())
    }

    pub fn end_step(&self) {
        self.departed.take();
    }

    pub fn drop_rows(&self) {
        self.stored.take();
        self.spent.set(0);
        self.next_trial.set(FIRST_TRIAL);
        self.too_large.set(false);
    }
}

impl Stored {
    /// Rows that SQLite can find by itself get only a share of the budget.
    fn is_too_large(&self, net: &Network) -> bool {
        let budget = &net.cx.budget;
        budget.is_exceeded()
            || (self.reason == Reason::Earned && self.charge.bytes() > budget.limit.get() / 4)
    }
}
