//! A rule's dynamic memories: the events that it has yet to use up in this transition.

use std::cell::RefCell;
use std::collections::BTreeMap;

use hashbrown::HashMap;

use super::access::Access;
use super::lookup::Lookup;
use crate::error::Result;
use crate::expr::{Expr, RowEnv, Slot};
use crate::network::{Network, Relation};
use crate::plan::Variable;
use crate::sqlite::Sqlite;
use crate::syntax::ast::EventKind;
use crate::transition::{DeltaSet, EntryId};
use crate::value::{Datum, Key, Row, Scalar};

/// A row of a relation, by the relation's rank.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct RowId {
    relation: u64,
    entry: EntryId,
}

#[derive(Default)]
pub struct DynamicMemory {
    /// Where the rule measures a row from, if not from the start of the transition.
    baselines: HashMap<RowId, Option<Row>>,
    /// For each variable, the entries that tokens have brought, perhaps repeated or used up.
    arrivals: Vec<Vec<EntryId>>,
    indexes: RefCell<HashMap<(Slot, *const Access), Index>>,
}

/// Arrivals by a join key. An entry that has gone stale is dropped when a probe meets it.
#[derive(Default)]
struct Index {
    entries: BTreeMap<Key, EntryId>,
    arrivals_read: usize,
}

/// What an event gives its variable.
#[derive(Clone, Copy)]
pub struct Event<'a> {
    pub row: &'a Row,
    /// Set for a replace.
    pub previous: Option<&'a Row>,
}

impl Event<'_> {
    /// Puts its rows in a variable's slots.
    #[inline(always)]
    pub fn bind(self, variable: &Variable, rows: &mut [Row]) {
        rows[variable.slot] = self.row.clone();
        if let Some((event, previous)) = variable.event.as_ref().zip(self.previous) {
            rows[event.previous] = previous.clone();
        }
    }
}

impl DynamicMemory {
    pub fn measure_from(&mut self, relation: &Relation, entry: EntryId, baseline: Option<Row>) {
        self.baselines.insert(RowId { relation: relation.rank, entry }, baseline);
    }

    pub fn arrive(&mut self, slot: Slot, entries: impl Iterator<Item = EntryId>) {
        self.arrivals.resize_with(self.arrivals.len().max(slot.index() + 1), Vec::new);
        self.arrivals[slot].extend(entries);
    }

    pub fn arrivals(&self, slot: Slot) -> &[EntryId] {
        self.arrivals.get(slot.index()).map_or(&[], Vec::as_slice)
    }

    /// Empties it for another use, and says whether it is small enough to be worth that.
    pub fn recycle(&mut self) -> bool {
        const MOST_KEPT: usize = 64;
        self.baselines.clear();
        self.indexes.get_mut().clear();
        self.arrivals.iter_mut().for_each(Vec::clear);
        self.baselines.capacity() <= MOST_KEPT
            && self.arrivals.iter().all(|arrivals| arrivals.capacity() <= MOST_KEPT)
    }

    /// What an entry gives a variable, if it has that event. A rule that has no `events` yet has
    /// used none up.
    #[inline(always)]
    pub fn event<'a>(
        events: Option<&'a Self>,
        sqlite: &Sqlite,
        (relation, delta): (&Relation, &'a DeltaSet),
        variable: &Variable,
        entry: EntryId,
    ) -> Result<Option<Event<'a>>> {
        let change = Self::change(events, (relation, delta), variable, entry);
        let (Some(Event { row, previous: Some(previous) }), Some(spec)) = (change, &variable.event)
        else {
            return Ok(change);
        };
        let differs = match spec.columns.is_empty() {
            true => variable.differs(previous, row),
            false => Expr::any_differs(&spec.columns, previous, row, sqlite)?,
        };
        Ok(if differs { change } else { None })
    }

    /// As [`Self::event`], but a replace need not have changed what the variable watches.
    #[inline(always)]
    pub fn change<'a>(
        events: Option<&'a Self>,
        (relation, delta): (&Relation, &'a DeltaSet),
        variable: &Variable,
        entry: EntryId,
    ) -> Option<Event<'a>> {
        let own = events
            .filter(|events| !events.baselines.is_empty())
            .and_then(|events| events.baselines.get(&RowId { relation: relation.rank, entry }));
        let baseline = own.map_or(delta.start(entry), Option::as_ref);
        match (variable.event.as_ref()?.kind, baseline, delta.current(entry)) {
            (EventKind::Append, None, Some(row)) | (EventKind::Delete, Some(row), None) => {
                Some(Event { row, previous: None })
            }
            (EventKind::Replace, Some(_), Some(row)) => Some(Event { row, previous: baseline }),
            _ => None,
        }
    }

    /// The entries with events that a probe's values select.
    pub fn probe(
        &self,
        net: &Network,
        variable: &Variable,
        lookup: &Lookup,
        values: &[Datum],
    ) -> Result<Vec<EntryId>> {
        let sqlite = &net.cx.sqlite;
        let alpha = &lookup.alpha;
        let slot = variable.slot;
        let key_now = |entry: EntryId| -> Result<Option<Key>> {
            let delta = alpha.relation.delta.borrow();
            let event =
                Self::event(Some(self), sqlite, (&alpha.relation, &delta), variable, entry)?;
            let Some(Event { row, .. }) = event else { return Ok(None) };
            let selected = Expr::all_hold(&alpha.selection, &mut RowEnv::one(sqlite, row))?;
            selected
                .then(|| lookup.access.key(sqlite, row, Scalar::Integer(entry.number())))
                .transpose()
        };
        let mut indexes = self.indexes.borrow_mut();
        let index = indexes.entry((slot, std::rc::Rc::as_ptr(&lookup.access))).or_default();
        for entry in &self.arrivals(slot)[index.arrivals_read..] {
            index.entries.extend(key_now(*entry)?.map(|key| (key, *entry)));
            index.arrivals_read += 1;
        }
        let mut found = Vec::new();
        let mut stale = Vec::new();
        for (key, entry) in lookup.key_range(values).of(&index.entries) {
            if key_now(*entry)?.as_ref() == Some(key) {
                found.push(*entry)
            } else {
                stale.push(key.clone())
            }
        }
        for key in &stale {
            index.entries.remove(key);
        }
        let mut work = net.cx.work.borrow_mut();
        work.probes += 1;
        work.rows_visited += found.len() as u64;
        Ok(found)
    }
}
