//! Access paths: one way of looking rows up in an α-memory, and the stored index for it, if any.

use std::cell::{Cell, OnceCell, Ref, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use super::alpha::{Alpha, Token};
use super::bounded_tree::{BoundedTree, Heights};
use super::eviction::{Eviction, Floor, Retention};
use super::fetch::{rows_to_scan, scan_for_cache};
use super::overlap::Overlap;
use super::persisted::PersistedIndex;
use super::recent::RecentRows;
use super::stored_rows::StoredRows;
use crate::catalog::Table;
use crate::error::Result;
use crate::expr::Constraint;
use crate::expr::{Expr, KeyPart, RowEnv, Selector};
use crate::network::Relation;
use crate::network::Usage;
use crate::network::context::Charge;
use crate::network::{AlphaPolicy, Flow, Network};
use crate::sqlite::Sqlite;
use crate::transition::{DeltaSet, EntryId};
use crate::value::Sorting;
use crate::value::{Affinity, Collation, DatumRef, Key, KeyBuffer, Row, Sign};

/// What a query to SQLite costs, in rows read from it.
const PROBE_COST: u64 = 4;
/// What it costs to put a row in a stored index, or to take one out. A row that is looked up once for
/// each update of it just pays its way.
const UPKEEP_COST: u64 = 2;
/// The gain at which a virtual memory first tries storing its rows.
const FIRST_TRIAL: u64 = 64;
/// A join that finds all its matches stores a large table only once it has read it so many times over.
const MANY_PASSES: u64 = 8;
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
    /// They are derived, and cannot be found by key.
    Required,
    /// SQLite would have to scan, or the application said so. If they do not fit, it will scan.
    Chosen,
    /// Probes have already cost more than storing does.
    Earned,
}

/// What a probe asks of rows that are not stored yet.
#[derive(Clone, Copy)]
pub struct Need {
    pub reason: Reason,
    /// Whether finding them would otherwise take a scan, so that the file may have to hold them.
    pub has_no_other_way: bool,
    /// Whether later writes will ask the same.
    pub is_recurrent: bool,
}

/// A part that probes bound besides the range, and the order in which the wanted values come last.
#[derive(PartialEq)]
struct Bounded {
    part: KeyPart,
    sorting: Sorting,
}

impl Bounded {
    fn by(bound: &Constraint) -> Self {
        let collation = bound.part.collation().clone();
        let sorting = Sorting { collation, descending: !bound.is_low(), nulls_first: true };
        Self { part: bound.part.clone(), sorting }
    }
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
    /// Those of the equalities, and then that of the range, if it has one.
    parts: Vec<KeyPart>,
    has_range: bool,
    bounded: Vec<Bounded>,
    /// Set if its range and one of those are the ends of an interval.
    pub(super) overlap: Option<Overlap>,
    /// Its place in the file, if its memory can have one.
    persisted: OnceCell<Option<PersistedIndex>>,
    /// Whether its one part is a table's rowid, compared as a number.
    pub is_by_rowid: bool,
    stored: RefCell<Option<Stored>>,
    /// Empty while the rows are stored.
    recent: RefCell<RecentRows>,
    /// The rows that left in this step, indexed when first needed.
    pub departed: RefCell<Option<BTreeMap<Key, EntryId>>>,
    /// What storing the rows saves on probes, or would, less what it costs in upkeep.
    gain: Cell<u64>,
    /// The gain at which to try storing.
    next_trial: Cell<u64>,
    too_large: Cell<bool>,
    eviction: Eviction,
    usage: Option<Rc<Usage>>,
}

fn footprint(key_size: usize, row: &Row) -> isize {
    (key_size + row.footprint() + SLOT_OVERHEAD) as isize
}

impl Access {
    pub fn new(selector: &Selector, bounds: &[Constraint], relation: &Relation) -> Self {
        let table = relation.source.table();
        let parts: Vec<_> = selector.parts().cloned().collect();
        let is_rowid = |part: &KeyPart| {
            matches!(part.expr, Expr::Column { position: 0, .. })
                && part.comparison.affinity != Affinity::Text
                && table.is_some_and(|table| !table.without_rowid)
        };
        Self {
            is_by_rowid: selector.range().is_none() && matches!(&*parts, [only] if is_rowid(only)),
            parts,
            has_range: selector.range().is_some(),
            bounded: bounds.iter().map(Bounded::by).collect(),
            overlap: Overlap::of(selector, bounds),
            persisted: OnceCell::new(),
            stored: RefCell::default(),
            recent: RefCell::default(),
            departed: RefCell::default(),
            gain: Cell::new(0),
            next_trial: Cell::new(FIRST_TRIAL),
            too_large: Cell::new(false),
            usage: relation.usage.clone(),
            eviction: Eviction::new(selector.range()),
        }
    }

    /// A number that grows whenever a table's rows must hold another column.
    #[inline]
    pub fn columns_held(&self, net: &Network) -> usize {
        self.usage.as_ref().map_or(0, |usage| net.columns_held(usage))
    }

    pub fn serves(&self, selector: &Selector, bounds: &[Constraint]) -> bool {
        self.parts.iter().eq(selector.parts())
            && self.has_range == selector.range().is_some()
            && self.bounded == Vec::from_iter(bounds.iter().map(Bounded::by))
            && self.overlap == Overlap::of(selector, bounds)
    }

    /// The numbers for some values of the bounded parts: the starts of their keys.
    pub fn heights<'a>(&self, values: impl Iterator<Item = DatumRef<'a>>) -> Heights {
        let mut heights = Heights::default();
        for ((height, bounded), value) in heights.iter_mut().zip(&self.bounded).zip(values) {
            let mut key = KeyBuffer::default();
            key.push_sorted(value, &bounded.sorting);
            key.extend(&[0; 16]);
            *height = key.first_chunk().map_or(0, |start| u128::from_be_bytes(*start));
        }
        heights
    }

    #[inline]
    fn heights_of(&self, sqlite: &Sqlite, row: &Row) -> Result<Heights> {
        if self.bounded.is_empty() {
            return Ok(Heights::default());
        }
        let value = |Bounded { part, .. }: &Bounded| {
            part.comparison.convert(part.expr.eval(&mut RowEnv::one(sqlite, row))?, sqlite)
        };
        let values: Vec<_> = self.bounded.iter().map(value).collect::<Result<_>>()?;
        Ok(self.heights(values.iter().map(|value| value.view())))
    }

    /// Its place in the file, whether or not anything is there.
    pub fn place_in_file(&self, alpha: &Alpha) -> Option<&PersistedIndex> {
        let state = alpha.state()?;
        // Paths that differ only in other bounds have the same entries, and so share them.
        let name = || (&self.parts, self.overlap.as_ref().map(|it| &it.other_end));
        self.persisted.get_or_init(|| Some(PersistedIndex::new(state.part(&name())))).as_ref()
    }

    /// Its rows in the file, if they are there.
    #[inline]
    pub fn persisted(&self, net: &Network, alpha: &Alpha) -> Result<Option<&PersistedIndex>> {
        if net.cx.state_store.is_known_empty() {
            return Ok(None);
        }
        match self.place_in_file(alpha) {
            Some(persisted) if persisted.exists()? => Ok(Some(persisted)),
            _ => Ok(None),
        }
    }

    /// Writes its rows to the file, if that can be done now. Says whether it could.
    #[cold]
    pub fn persist(&self, net: &Network, alpha: &Alpha) -> Result<bool> {
        match self.place_in_file(alpha).filter(|place| place.state.is_writable()) {
            Some(place) => place.build(net, alpha, self).map(|()| true),
            None => Ok(false),
        }
    }

    /// A row's place in an ordered index. `identity` makes it unique.
    pub fn key(&self, sqlite: &Sqlite, row: &Row, identity: DatumRef<'_>) -> Result<Key> {
        let mut key = KeyBuffer::default();
        self.push_parts(sqlite, row, &mut key)?;
        key.push(identity, &Collation::EXACT);
        Ok(key.finish())
    }

    /// A row's place in the file.
    pub fn entry_key(&self, sqlite: &Sqlite, row: &Row) -> Result<Key> {
        let (Some(overlap), Some((range, equal))) = (&self.overlap, self.parts.split_last()) else {
            return self.key(sqlite, row, row.get(0));
        };
        let mut key = KeyBuffer::default();
        equal.iter().try_for_each(|part| part.push(&mut RowEnv::one(sqlite, row), &mut key))?;
        overlap.push(sqlite, range, row, &mut key)?;
        key.push(row.get(0), &Collation::EXACT);
        Ok(key.finish())
    }

    #[inline]
    fn push_parts(&self, sqlite: &Sqlite, row: &Row, key: &mut KeyBuffer) -> Result<()> {
        for part in &self.parts {
            part.push(&mut RowEnv::one(sqlite, row), key)?;
        }
        Ok(())
    }

    /// What a key takes where it is held. An empty one is not.
    fn key_size(&self, key: &Key) -> usize {
        let node = if self.bounded.is_empty() { 0 } else { BoundedTree::NODE_BYTES };
        if key.is_empty() { 0 } else { key.footprint() + node }
    }

    fn is_hashed(&self) -> bool {
        !self.has_range && !self.parts.is_empty()
    }

    /// Empty where the row's rowid serves.
    #[inline]
    fn stored_key(&self, sqlite: &Sqlite, row: &Row) -> Result<Key> {
        if self.is_by_rowid {
            return Ok(Key::default());
        } else if !self.is_hashed() {
            return self.key(sqlite, row, row.get(0));
        }
        let mut key = KeyBuffer::default();
        self.push_parts(sqlite, row, &mut key).map(|()| key.finish())
    }

    /// The stored rows, read now if the `need` or earlier probes call for it. `None` means that the
    /// probe must read the file. `earliest` is how far down the probe reaches.
    #[inline]
    pub fn stored(
        &self,
        net: &Network,
        alpha: &Alpha,
        need: impl FnOnce() -> Option<Need>,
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
            let mut need =
                need().filter(|it| it.reason == Reason::Required || !self.too_large.get());
            if need.is_some() && self.persisted(net, alpha)?.is_some() {
                need = None;
            }
            let earned = (earned && !self.too_large.get()).then_some(Need {
                reason: Reason::Earned,
                has_no_other_way: false,
                is_recurrent: false,
            });
            if let Some(need) = need.or(earned) {
                self.stored.replace(self.fill(net, alpha, need, demand)?);
            }
        }
        let stored = Ref::filter_map(self.stored.borrow(), Option::as_ref).ok();
        if stored.as_ref().is_some_and(|stored| earliest < stored.floor) {
            self.eviction.note_late_probe();
            return Ok(None);
        }
        Ok(stored)
    }

    /// The row that has a rowid, if it has lately been written.
    #[inline]
    pub fn recent_row(&self, net: &Network, rowid: i64) -> Option<Row> {
        self.recent.borrow_mut().find(rowid, self.columns_held(net))
    }

    /// The row that has a rowid, if that is known with no reading and no planning.
    #[inline]
    pub fn held_row(&self, net: &Network, rowid: i64) -> Option<Option<Row>> {
        match &*self.stored.borrow() {
            Some(stored) if stored.demand.columns == self.columns_held(net) => {
                let row = stored.rows.with_rowid(rowid).cloned();
                self.note_probe(row.is_some().into());
                Some(row)
            }
            Some(_) => None,
            None => self.recent_row(net, rowid).map(Some),
        }
    }

    /// All of the memory's rows in no order, if they are stored here with the columns that are read.
    pub fn all_rows(&self, net: &Network) -> Option<Vec<Row>> {
        let stored = self.stored.borrow();
        let stored = stored.as_ref().filter(|stored| stored.floor.keeps_all())?;
        (stored.demand.columns == self.columns_held(net)).then(|| stored.rows.to_vec())
    }

    /// Notes the rows that a probe read.
    pub fn note_probe(&self, rows: u64) {
        self.gain.update(|gain| gain + PROBE_COST + rows);
    }

    fn demand(&self, net: &Network, table: &Table) -> Demand {
        Demand {
            columns: self.columns_held(net),
            retention: self.eviction.retention(table, self.usage.as_deref()),
        }
    }

    #[cold]
    fn fill(
        &self,
        net: &Network,
        alpha: &Alpha,
        Need { reason, has_no_other_way, is_recurrent }: Need,
        demand: Demand,
    ) -> Result<Option<Stored>> {
        let cx = &net.cx;
        let effort = cx.effort();
        let can_spill =
            has_no_other_way && self.place_in_file(alpha).is_some_and(|it| it.state.is_writable());
        let mut is_for_one_join = reason == Reason::Earned && cx.is_joining_whole.get();
        let mut reason = reason;
        if is_for_one_join
            && rows_to_scan(net, alpha).is_some_and(|it| self.gain.get() / MANY_PASSES > it)
            && self.persisted(net, alpha)?.is_none()
        {
            (reason, is_for_one_join) = (Reason::Chosen, false);
        }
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
        let is_capped = can_spill || is_for_one_join;
        let mut keep = |row: &Row| {
            if self.eviction.keeps(stored.floor, row, &cx.sqlite)? {
                let key = self.stored_key(&cx.sqlite, row)?;
                stored.charge.add(footprint(self.key_size(&key), row));
                rows.push((key, row.clone()));
            }
            let bytes = stored.charge.bytes();
            if (is_capped && bytes > cx.spill_bytes())
                || (reason != Reason::Required && stored.is_too_large(net))
            {
                return Ok(Flow::Break(()));
            }
            cx.check_state(bytes, alpha.relation.source.name()).map(Flow::Continue)
        };
        let mut read = || scan_for_cache(net, alpha, allowance, &mut keep);
        let flow = if reason == Reason::Earned { cx.optionally(read) } else { read() }?;
        if flow.is_continue() {
            stored.rows = if self.is_by_rowid {
                StoredRows::by_rowid(rows)
            } else if !self.bounded.is_empty() {
                let mut tree = BoundedTree::default();
                for (key, row) in rows {
                    let heights = self.heights_of(&cx.sqlite, &row)?;
                    tree.insert(key, row, heights);
                }
                StoredRows::Bounded(tree)
            } else if self.is_hashed() {
                StoredRows::hashed(rows)
            } else {
                StoredRows::Ordered(rows.into_iter().collect())
            };
            self.gain.set(stored.most_gain());
            self.recent.borrow_mut().clear();
            if can_spill
                && is_recurrent
                && cx.is_costly(cx.effort() - effort)
                && !self.place_in_file(alpha).is_some_and(PersistedIndex::is_given_up)
                && self.persist(net, alpha)?
            {
                stored.reason = Reason::Earned;
            }
            return Ok(Some(stored));
        }
        self.too_large.set(can_spill || stored.is_too_large(net));
        drop((stored, rows));
        if can_spill {
            self.persist(net, alpha)?;
        }
        let cost = rows_to_scan(net, alpha).unwrap_or(0);
        self.next_trial.set(self.gain.get().saturating_mul(4).max(cost));
        Ok(None)
    }

    /// Brings what it holds up to date with the step's tokens, which stand for so many `writes`.
    #[inline]
    pub fn follow(
        &self,
        net: &Network,
        alpha: &Rc<Alpha>,
        tokens: &[Token],
        delta: &DeltaSet,
        writes: u64,
    ) -> Result<()> {
        self.expect_writes(net, writes);
        // All leave before any enters, as two rows may have swapped keys.
        let leaving = tokens.iter().filter_map(|token| Some((token, token.left(delta)?)));
        let entering = tokens.iter().filter_map(|token| token.entered(delta));
        if self.is_stored() {
            for (token, row) in leaving {
                if !self.keeps_place(token, row, delta) {
                    self.store(net, row, Sign::Minus)?;
                }
            }
            for row in entering {
                self.store(net, row, Sign::Plus)?;
            }
        } else if let recent = &mut *self.recent.borrow_mut()
            && recent.expect(tokens.len())
        {
            alpha.warm();
            leaving.for_each(|(_, row)| recent.forget(row));
            entering.for_each(|row| recent.remember(row));
        }
        Ok(())
    }

    /// Whether storing a row as it is now will replace it as it was.
    #[inline]
    fn keeps_place(&self, token: &Token, old: &Row, delta: &DeltaSet) -> bool {
        let Some(new) = token.entered(delta) else { return false };
        let is_same = |part: &KeyPart| match part.expr {
            Expr::Column { position, .. } => !old.differs_at(new, position),
            _ => false,
        };
        new.starts_with(old.field(0)) && (self.is_by_rowid || self.parts.iter().all(is_same))
    }

    /// Lets go of rows that no longer pay their way.
    #[inline]
    fn expect_writes(&self, net: &Network, writes: u64) {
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
                charge.add(if stays { 0 } else { -footprint(key.footprint(), row) });
                stays
            });
            stored.evict_at = 2 * stored.rows.len() + 256;
            self.eviction.note_sweep();
        }
    }

    pub fn store(&self, net: &Network, row: &Row, sign: Sign) -> Result<()> {
        let mut slot = self.stored.borrow_mut();
        let Some(stored) = slot.as_mut() else {
            self.recent.borrow_mut().forget(row);
            return Ok(());
        };
        let key = self.stored_key(&net.cx.sqlite, row)?;
        let key_size = self.key_size(&key);
        let size = |row: &Row| footprint(key_size, row);
        let growth =
            if sign == Sign::Plus && self.eviction.keeps(stored.floor, row, &net.cx.sqlite)? {
                size(row)
                    - stored
                        .rows
                        .insert(key, row.clone(), self.heights_of(&net.cx.sqlite, row)?)
                        .as_ref()
                        .map_or(0, size)
            } else {
                -stored.rows.remove(key, row).as_ref().map_or(0, size)
            };
        stored.charge.add(growth);
        slot.take_if(|stored| stored.is_too_large(net));
        Ok(())
    }

    /// Whether its rows have been found not to fit in memory.
    pub fn is_too_large(&self) -> bool {
        self.too_large.get()
    }

    pub fn is_stored(&self) -> bool {
        self.stored.borrow().is_some()
    }

    pub fn known_size(&self) -> Option<usize> {
        let stored = self.stored.borrow();
        stored.as_ref().filter(|stored| stored.floor.keeps_all()).map(|stored| stored.rows.len())
    }

    #[inline]
    pub fn end_step(&self) {
        *self.departed.borrow_mut() = None;
    }

    /// As [`Self::drop_rows`], unless a probe is reading them.
    pub fn drop_idle_rows(&self) {
        if self.stored.try_borrow_mut().is_ok() {
            self.drop_rows();
        }
    }

    pub fn drop_rows(&self) {
        self.stored.take();
        self.recent.borrow_mut().clear();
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
        match self.reason {
            Reason::Earned => budget.is_past_share(&self.charge),
            Reason::Chosen => budget.is_exceeded(),
            // They would only be read again. The end of the transition lets them go.
            Reason::Required => false,
        }
    }
}
