//! Access paths that are kept in the file: indexes that SQLite could not have.
//!
//! A memory that is costly to fill, or too large to hold, is written to the state store in the order
//! of its key. Any connection then finds its rows by key. That serves joins on expressions, joins to
//! derived relations, [overlaps](super::overlap) and deadlines. A table's entries hold what finds each
//! row again, and a derived relation's hold the rows.
//!
//! A small one that a connection has rewritten many times over, with no commit of another's between,
//! is given up. The next other connection to write builds it again, for a fraction of that upkeep.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use super::access::{Access, KeyRange};
use super::alpha::Alpha;
use super::fetch::{Fetch, Meter, Visitor, scan_for_cache};
use super::lookup::Values;
use crate::catalog::{Direction, Holding, NodeState, Sorter, past, rowid_span};
use crate::error::Result;
use crate::network::{Flow, Network};
use crate::value::{DatumRef, Row, Sign};

/// An index is given up only if building it reads at most so many rows, and its upkeep has come to
/// so many times that. This is weighed once in so many writes.
const SMALL: u64 = 10_000;
const UPKEEP_RATIO: u64 = 8;
const WEIGHED_EVERY: u64 = 4096;

/// What an index has cost this connection since any other committed.
#[derive(Clone, Copy, Default)]
struct Upkeep {
    /// [`NodeState::surveys`] in that time.
    surveys: u64,
    writes: u64,
    is_given_up: bool,
}

pub struct PersistedIndex {
    pub state: NodeState,
    upkeep: Cell<Upkeep>,
    /// Finds a table's row by its locators.
    fetch: RefCell<Option<Rc<Fetch>>>,
}

fn entry_value(alpha: &Alpha, row: &Row) -> Row {
    alpha.relation.source.table().map_or_else(|| row.clone(), |table| Row::of(table.located(row)))
}

/// At most how many rows building an index reads. `None` if that is not known, or they cannot be held.
#[cold]
fn rows_to_build(net: &Network, alpha: &Alpha, access: &Access) -> Result<Option<u64>> {
    let source = &alpha.relation.source;
    let own = if source.table().is_some() { Some(0) } else { access.known_size() };
    let Some(mut rows) = own.filter(|_| !access.is_too_large()).map(|rows| rows as f64) else {
        return Ok(None);
    };
    for table in source.tables() {
        let Some(span) = rowid_span(&net.cx.sqlite, table)? else { return Ok(None) };
        rows += span;
    }
    Ok(Some(rows as u64))
}

impl PersistedIndex {
    pub fn new(state: NodeState) -> Self {
        Self { state, upkeep: Cell::default(), fetch: RefCell::default() }
    }

    fn upkeep(&self) -> Upkeep {
        let (upkeep, surveys) = (self.upkeep.get(), self.state.surveys());
        if upkeep.surveys == surveys { upkeep } else { Upkeep { surveys, ..Upkeep::default() } }
    }

    /// Whether this connection has found it not worth its upkeep, and is still alone.
    pub fn is_given_up(&self) -> bool {
        self.upkeep().is_given_up
    }

    /// Discards the index if its upkeep has far outweighed building it again.
    #[inline]
    pub fn weigh(&self, net: &Network, alpha: &Alpha, access: &Access, writes: u64) -> Result<()> {
        let before = self.upkeep();
        let after = Upkeep { writes: before.writes + writes, ..before };
        self.upkeep.set(after);
        if before.writes / WEIGHED_EVERY != after.writes / WEIGHED_EVERY
            && let Some(rows) = rows_to_build(net, alpha, access)?
            && rows <= SMALL.min(after.writes / UPKEEP_RATIO)
        {
            self.upkeep.set(Upkeep { writes: 0, is_given_up: true, ..after });
            return self.state.discard();
        }
        Ok(())
    }

    #[inline]
    pub fn exists(&self) -> Result<bool> {
        Ok(self.state.holding()? == Holding::All)
    }

    /// Writes an entry for each of the memory's rows as they are now.
    pub fn build(&self, net: &Network, alpha: &Alpha, access: &Access) -> Result<()> {
        self.state.discard()?;
        let mut sorter = Sorter::new(&self.state, net.cx.spill_bytes() / 2);
        let _ = scan_for_cache(net, alpha, None, &mut |row| {
            let key = access.entry_key(&net.cx.sqlite, row)?;
            sorter.push(&key, &entry_value(alpha, row)).map(Flow::Continue)
        })?;
        let mut insert = self.state.bulk_insert();
        sorter.finish(&mut |key, value| insert.push(key, value))?;
        insert.finish()?;
        self.state.publish(Holding::All)
    }

    /// Takes out the entry of a row that has left the memory, or adds that of one that has entered.
    /// `other` is the same row on the other side of the step, if it is in the memory there. Says
    /// whether that took a write.
    pub fn follow(
        &self,
        net: &Network,
        (alpha, access): (&Alpha, &Access),
        row: &Row,
        other: Option<&Row>,
        sign: Sign,
    ) -> Result<bool> {
        let key_of = |row: &Row| access.entry_key(&net.cx.sqlite, row);
        let key = key_of(row)?;
        let keeps_key = other.map(key_of).transpose()?.is_some_and(|other| other == key);
        match sign {
            Sign::Minus if !keeps_key => self.state.delete(&key).map(|()| true),
            Sign::Plus
                if !keeps_key
                    || other
                        .is_some_and(|it| entry_value(alpha, it) != entry_value(alpha, row)) =>
            {
                self.state.put(&key, &entry_value(alpha, row)).map(|()| true)
            }
            Sign::Minus | Sign::Plus => Ok(false),
        }
    }

    /// Visits the rows whose keys are in a range, in order.
    pub fn probe(
        &self,
        net: &Network,
        (alpha, access): (&Alpha, &Access),
        KeyRange { low, high }: &KeyRange,
        each: &mut Visitor<'_>,
    ) -> Result<Flow> {
        let high = high.as_ref().map_or_else(|| past(low), |high| high.to_vec());
        let fetch = alpha.relation.source.table().map(|table| {
            let mut fetch = self.fetch.borrow_mut();
            fetch.take_if(|fetch| fetch.columns_read != access.columns_held(net));
            Rc::clone(fetch.get_or_insert_with(|| Rc::new(Fetch::by_locators(net, table))))
        });
        let mut rows = 0;
        let flow = self.state.scan(low, &high, Direction::Ascending, |_, value| {
            rows += 1;
            let Some(fetch) = &fetch else {
                net.cx.work.borrow_mut().rows_visited += 1;
                return each(&value);
            };
            let locators: Values = value.values().map(DatumRef::owned).collect();
            fetch.run(net, alpha, &locators, &mut Meter::default(), each)
        });
        access.note_probe(rows);
        flow
    }
}
