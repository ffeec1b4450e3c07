//! Access paths: one way of looking rows up in an α-memory, and the stored index for it, if any.

mod filling;
mod keys;

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

pub use self::keys::KeyRange;
use crate::error::Result;
use crate::expr::Constraint;
use crate::expr::{Expr, KeyPart, Selector};
use crate::network::Network;
use crate::network::Relation;
use crate::network::Usage;
use crate::network::context::Charge;
use crate::network::memories::alpha::{Alpha, Token};
use crate::network::memories::eviction::{Eviction, Floor, Retention};
use crate::network::memories::overlap::Overlap;
use crate::network::memories::persisted::PersistedIndex;
use crate::network::memories::recent::RecentRows;
use crate::network::memories::stored_rows::StoredRows;
use crate::transition::{DeltaSet, EntryId};
use crate::value::Sorting;
use crate::value::{Affinity, Key, Row, Sign};

/// What a query to SQLite costs, in rows read from it.
const PROBE_COST: u64 = 4;
/// What it costs to put a row in a stored index, or to take one out. A row that is looked up once for
/// each update of it just pays its way.
const UPKEEP_COST: u64 = 2;
/// The gain at which a virtual memory first tries storing its rows.
const FIRST_TRIAL: u64 = 64;
/// B-trees and hash tables are about two thirds full.
const SLOT_OVERHEAD: usize = 40;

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
    pub(in crate::network::memories) overlap: Option<Overlap>,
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
