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
use crate::transition::EntryId;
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

/// What an event gives its variable. `previous` is empty unless it is a replace.
#[derive(Default)]
pub struct OldNew {
    pub row: Row,
    pub previous: Row,
}

impl DynamicMemory {
    pub fn measure_from(&mut self, relation: &Relation, entry: EntryId, baseline: Option<Row>) {
        self.baselines.insert(RowId { relation: relation.rank, entry }, baseline);
    }

    pub fn arrive(&mut self, slot: Slot, entries: impl Iterator<Item = EntryId>) {
        self.arrivals.resize_with(self.arrivals.len().max(slot.index() + 1), Vec::new);
        self.arrivals[slot].extend(entries);
    }

    pub fn has_had_none(&self, slot: Slot) -> bool {
        self.arrivals.get(slot.index()).is_none_or(Vec::is_empty)
    }

    /// The row and the previous row that an entry gives a variable, if it has that event. A rule
    /// that has no `events` yet has used none up.
    #[inline]
    pub fn rows(
        events: Option<&Self>,
        sqlite: &Sqlite,
        relation: &Relation,
        variable: &Variable,
        entry: EntryId,
    ) -> Result<Option<OldNew>> {
        let Some(event) = &variable.event else { return Ok(None) };
        let delta = relation.delta.borrow();
        let own = events
            .and_then(|events| events.baselines.get(&RowId { relation: relation.rank, entry }));
        Ok(
            match (event.kind, own.map_or(delta.start(entry), Option::as_ref), delta.current(entry))
            {
                (EventKind::Append, None, Some(row)) | (EventKind::Delete, Some(row), None) => {
                    Some(OldNew { row: row.clone(), previous: Row::default() })
                }
                (EventKind::Replace, Some(previous), Some(row)) => {
                    let mut differs = event.columns.is_empty() && variable.differs(previous, row);
                    for column in &event.columns {
                        let value = |row| column.eval(&mut RowEnv::one(sqlite, row));
                        differs = differs || value(previous)? != value(row)?;
                    }
                    differs.then(|| OldNew { row: row.clone(), previous: previous.clone() })
                }
                _ => None,
            },
        )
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
            let Some(OldNew { row, .. }) =
                Self::rows(Some(self), sqlite, &alpha.relation, variable, entry)?
            else {
                return Ok(None);
            };
            let selected = Expr::all_hold(&alpha.selection, &mut RowEnv::one(sqlite, &row))?;
            selected
                .then(|| lookup.access.key(sqlite, &row, Scalar::Integer(entry.number())))
                .transpose()
        };
        let mut indexes = self.indexes.borrow_mut();
        let index = indexes.entry((slot, std::rc::Rc::as_ptr(&lookup.access))).or_default();
        for entry in self
            .arrivals
            .get(slot.index())
            .map_or(&[][..], |arrivals| &arrivals[index.arrivals_read..])
        {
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
