//! Access paths: one way of looking rows up in an α-memory, and the stored index for it, if any.

use std::cell::{Cell, Ref, RefCell};
use std::collections::BTreeMap;

use super::alpha::Alpha;
use super::eviction::{Eviction, Floor, Retention};
use super::fetch::{rows_to_scan, scan};
use super::stored_rows::StoredRows;
use crate::catalog::Table;
use crate::error::Result;
use crate::expr::{KeyPart, RowEnv, Selector};
use crate::network::context::Charge;
use crate::network::{AlphaPolicy, Flow, Network};
use crate::sqlite::Sqlite;
use crate::transition::EntryId;
use crate::value::{Collation, DatumRef, Key, KeyBuffer, Row, Sign};

/// What a query to SQLite costs, in rows read from it.
const PROBE_COST: u64 = 4;
/// What it costs to put a row in a stored index, or to take one out.
const UPKEEP_COST: u64 = 3;
/// The gain at which a virtual memory first tries storing its rows.
const FIRST_TRIAL: u64 = 64;
/// B-trees and hash tables are about two thirds full.
const SLOT_OVERHEAD: usize = 40;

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
    floor: Floor,
    evict_at: usize,
    /// What the table's rules asked of its rows when this was filled.
    demand: Demand,
}

#[derive(Clone, Copy, Default, PartialEq)]
struct Demand {
    columns: usize,
    retention: Retention,
}

/// Rows by some equalities, then by one range, then by identity.
pub struct Access {
    equal: Vec<KeyPart>,
    range: Option<KeyPart>,
    stored: RefCell<Option<Stored>>,
    /// The rows that left in this step, indexed when first needed.
    pub departed: RefCell<Option<BTreeMap<Key, EntryId>>>,
    /// What storing the rows saves on probes, or would, less what it costs in upkeep.
    gain: Cell<u64>,
    /// The gain at which to try storing.
    next_trial: Cell<u64>,
    too_large: Cell<bool>,
    eviction: Eviction,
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
            gain: Cell::new(0),
            next_trial: Cell::new(FIRST_TRIAL),
            too_large: Cell::new(false),
            eviction: Eviction::new(selector.range()),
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
        for part in self.equal.iter().chain(&self.range) {
            part.push(&mut RowEnv::one(sqlite, row), key)?;
        }
        Ok(())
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
    /// probe is virtual. `earliest` is how far down the probe reaches.
    #[inline]
    pub fn stored(
        &self,
        net: &Network,
        alpha: &Alpha,
        reason: impl FnOnce() -> Option<Reason>,
        earliest: Floor,
    ) -> Result<Option<Ref<'_, Stored>>> {
        let table = alpha.relation.source.table();
        let demand = table.map(|table| self.demand(net, table)).unwrap_or_default();
        // While an outer probe is reading the rows, they stay.
        if let Ok(mut stored) = self.stored.try_borrow_mut() {
            stored.take_if(|stored| stored.demand != demand);
        }
        if self.stored.borrow().is_none() {
            let streams = table.is_some_and(|table| self.eviction.is_unbounded(table));
            let earned = net.cx.policy.get() == AlphaPolicy::Auto
                && self.gain.get() >= self.next_trial.get()
                && !streams;
            let reason = reason().or(earned.then_some(Reason::Earned));
            if let Some(reason) =
                reason.filter(|reason| *reason == Reason::Required || !self.too_large.get())
            {
                self.stored.replace(self.fill(net, alpha, reason, demand)?);
            }
        }
        let stored = Ref::filter_map(self.stored.borrow(), Option::as_ref).ok();
        if stored.as_ref().is_some_and(|stored| earliest < stored.floor) {
            self.eviction.note_late_probe();
            return Ok(None);
        }
        Ok(stored)
    }

    /// Notes the rows that a probe read.
    pub fn note_probe(&self, rows: u64) {
        self.gain.update(|gain| gain + PROBE_COST + rows);
    }

    fn demand(&self, net: &Network, table: &Table) -> Demand {
        Demand { columns: net.columns_held(table), retention: self.eviction.retention(table) }
    }

    #[cold]
    fn fill(
        &self,
        net: &Network,
        alpha: &Alpha,
        reason: Reason,
        demand: Demand,
    ) -> Result<Option<Stored>> {
        let cx = &net.cx;
        let charge = Charge::new(&net.cx.budget);
        let floor = demand.retention.floor(net);
        let mut stored = Stored {
            rows: StoredRows::Ordered(BTreeMap::new()),
            reason,
            charge,
            floor,
            evict_at: 0,
            demand,
        };
        let mut rows = Vec::new();
        let allowance = (reason == Reason::Earned).then(|| self.gain.get());
        let effort = cx.effort();
        let flow = scan(net, alpha, allowance, &mut |row| {
            if self.eviction.keeps(stored.floor, row, &cx.sqlite)? {
                let key = self.stored_key(&cx.sqlite, row)?;
                stored.charge.add(footprint(&key, row));
                rows.push((key, row.clone()));
            }
            Ok(if stored.is_too_large(net) { Flow::Break(()) } else { Flow::Continue(()) })
        })?;
        if reason == Reason::Earned {
            cx.optional_effort.update(|optional| optional + (cx.effort() - effort));
        }
        if flow.is_continue() {
            stored.rows = if self.is_hashed() {
                StoredRows::hashed(rows)
            } else {
                StoredRows::Ordered(rows.into_iter().collect())
            };
            self.gain.set(stored.most_gain());
            return Ok(Some(stored));
        } else if reason == Reason::Required {
            return Err(cx.budget.refusal(&alpha.label()));
        }
        self.too_large.set(stored.is_too_large(net));
        let cost = rows_to_scan(net, alpha).unwrap_or(0);
        self.next_trial.set(self.gain.get().saturating_mul(4).max(cost));
        Ok(None)
    }

    /// Before some tokens are stored: lets go of rows that no longer pay their way.
    #[inline]
    pub fn expect_writes(&self, net: &Network, writes: u64) {
        let upkeep = UPKEEP_COST * writes;
        let mut slot = self.stored.borrow_mut();
        let Some(stored) = slot.as_mut() else {
            return self.gain.update(|gain| gain.saturating_sub(upkeep));
        };
        // Old gains must not pay for upkeep for ever.
        self.gain.update(|gain| gain.min(stored.most_gain()).saturating_sub(upkeep));
        if stored.reason == Reason::Earned && self.gain.get() == 0 {
            *slot = None;
        } else if !stored.demand.retention.is_for_ever()
            && stored.rows.len() >= stored.evict_at
            && let Stored { rows: StoredRows::Ordered(rows), charge, floor, demand, .. } = stored
        {
            *floor = (*floor).max(demand.retention.floor(net));
            rows.retain(|key, row| {
                let stays = self.eviction.keeps(*floor, row, &net.cx.sqlite).unwrap_or(true);
                charge.add(if stays { 0 } else { -footprint(key, row) });
                stays
            });
            stored.evict_at = 2 * stored.rows.len() + 256;
            self.eviction.note_sweep();
        }
    }

    pub fn store(&self, net: &Network, row: &Row, sign: Sign) -> Result<()> {
        let mut slot = self.stored.borrow_mut();
        let Some(stored) = slot.as_mut() else { return Ok(()) };
        let key = self.stored_key(&net.cx.sqlite, row)?;
        let displaced =
            match sign == Sign::Plus && self.eviction.keeps(stored.floor, row, &net.cx.sqlite)? {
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

    pub fn is_stored(&self) -> bool {
        self.stored.borrow().is_some()
    }

    pub fn is_known_empty(&self) -> bool {
        self.stored
            .borrow()
            .as_ref()
            .is_some_and(|stored| stored.rows.len() == 0 && stored.floor.keeps_all())
    }

    pub fn end_step(&self) {
        self.departed.take();
    }

    pub fn drop_rows(&self) {
        self.stored.take();
        self.gain.set(0);
        self.next_trial.set(FIRST_TRIAL);
        self.too_large.set(false);
    }
}

impl Stored {
    /// About what storing the rows again would cost.
    fn most_gain(&self) -> u64 {
        8 * FIRST_TRIAL + 2 * self.rows.len() as u64
    }

    /// Rows that SQLite can find by itself get only a share of the budget.
    fn is_too_large(&self, net: &Network) -> bool {
        let budget = &net.cx.budget;
        budget.is_exceeded()
            || (self.reason == Reason::Earned && self.charge.bytes() > budget.limit.get() / 4)
    }
}
