//! The queue of changed rows, and what row rules have heard of each.

use std::collections::VecDeque;
use std::rc::Rc;

use hashbrown::HashMap;
use smallvec::SmallVec;

use super::Audience;
use crate::catalog::RuleId;
use crate::network::Cause;
use crate::sqlite::Sqlite;
use crate::syntax::ast::EventKind;
use crate::transition::{EntryId, KeyChange};
use crate::value::{Key, Row};

/// Room for so many is used again.
const FEW_ROWS: usize = 16;

/// A row's net change since it was last heard.
pub struct Hearing {
    pub audience: Rc<Audience>,
    pub entry: EntryId,
    /// `new` and `old`. The one that does not exist is empty.
    pub rows: [Row; 2],
    /// The firings that made the change.
    pub causes: SmallVec<[Cause; 1]>,
    /// If the row was heard before: how many firings there had been when it first was.
    pub first_heard: Option<u32>,
    /// In order, the rules whose tests the selection index has shown it to pass.
    pub(super) selected_by: SmallVec<[RuleId; 2]>,
}

impl Hearing {
    #[inline]
    pub fn event(&self) -> EventKind {
        let [new, old] = &self.rows;
        match [new.bytes().is_empty(), old.bytes().is_empty()] {
            [_, true] => EventKind::Append,
            [true, _] => EventKind::Delete,
            _ => EventKind::Replace,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
struct RowId {
    /// Its place in [`RowQueue::tables`].
    table: u32,
    entry: EntryId,
}

#[derive(Default)]
struct RowState {
    heard: Option<Heard>,
    place: Place,
    /// If its last change deleted it: that change's place among the moves.
    dropped_at: Option<u64>,
    causes: SmallVec<[Cause; 1]>,
}

struct Heard {
    row: Option<Row>,
    first_at: u32,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Place {
    #[default]
    Out,
    Queued,
    /// It has reached the front, and lets another row give up a key first.
    Yielding,
}

/// A version of a row with which it took a new key, or its absence while `replace` put it back.
struct Move {
    /// Its place among the transition's moves.
    number: u64,
    row: Option<Row>,
}

struct TableState {
    audience: Rc<Audience>,
    /// By entry.
    rows: Vec<RowState>,
    /// The rows that have given up a key, and are not yet in `holders`: most are never looked for.
    vacating: Vec<EntryId>,
    /// Who was last heard to hold each key that has been given up. Some may have been heard since.
    holders: HashMap<Key, EntryId>,
    /// The moves that have not been heard.
    moves: HashMap<EntryId, VecDeque<Move>>,
}

#[derive(Default)]
pub struct RowQueue {
    tables: Vec<TableState>,
    /// A row that has gone ahead of its turn is here twice.
    order: VecDeque<RowId>,
    /// The rows that have changed in the step under way.
    arriving: Vec<RowId>,
    moves: u64,
    /// Room for a table's rows, from earlier transitions.
    spare_rows: Vec<Vec<RowState>>,
}

impl TableState {
    fn state(&mut self, entry: EntryId) -> &mut RowState {
        let index = entry.number() as usize;
        if index >= self.rows.len() {
            self.rows.resize_with(index + 1, RowState::default);
        }
        &mut self.rows[index]
    }

    /// The row as it was last heard, or else as the transition found it.
    fn heard(&self, entry: EntryId) -> Option<Row> {
        match &self.rows[entry.number() as usize].heard {
            Some(heard) => heard.row.clone(),
            None => self.audience.relation.delta.borrow().start(entry).cloned(),
        }
    }

    fn current(&self, entry: EntryId) -> Option<Row> {
        self.audience.relation.delta.borrow().current(entry).cloned()
    }

    /// A waiting row that still seems to hold one of the keys which this row has now.
    fn blocker(&mut self, sqlite: &Sqlite, entry: EntryId) -> Option<EntryId> {
        if self.vacating.is_empty() && self.holders.is_empty() {
            return None;
        }
        let audience = Rc::clone(&self.audience);
        let row = self.current(entry)?;
        for vacating in std::mem::take(&mut self.vacating) {
            if let Some(heard) = self.heard(vacating) {
                self.holders.extend(audience.keys(sqlite, &heard).map(|key| (key, vacating)));
            }
        }
        audience.keys(sqlite, &row).find_map(|key| {
            let holder = *self.holders.get(&key)?;
            let waits = holder != entry && self.rows[holder.number() as usize].place != Place::Out;
            let holds = || {
                self.heard(holder)
                    .is_some_and(|heard| audience.keys(sqlite, &heard).any(|held| held == key))
            };
            (waits && holds()).then_some(holder)
        })
    }

    /// Rows that have swapped keys wait for each other. One of them passed through a key of its own,
    /// or none, as SQLite never lets two rows share one: this gives the earliest such version.
    fn earliest_move(
        &mut self,
        ring: impl Iterator<Item = EntryId>,
    ) -> Option<(EntryId, Option<Row>)> {
        let first = |entry| Some((self.moves.get(&entry)?.front()?.number, entry));
        let (_, entry) = ring.filter_map(first).min()?;
        Some((entry, self.moves.get_mut(&entry)?.pop_front()?.row))
    }

    /// Makes `new` what has been heard of a row, and gives the change, if it is one.
    #[inline(always)]
    fn hear(&mut self, entry: EntryId, new: Option<Row>, firings: u32) -> Option<Hearing> {
        let old = self.heard(entry);
        let state = self.state(entry);
        let causes = if state.place == Place::Out {
            std::mem::take(&mut state.causes)
        } else {
            state.causes.clone()
        };
        if old == new {
            return None;
        }
        let first_heard = state.heard.as_ref().map(|heard| heard.first_at);
        state.heard = Some(Heard { row: new.clone(), first_at: first_heard.unwrap_or(firings) });
        let rows = [new.unwrap_or_default(), old.unwrap_or_default()];
        Some(Hearing {
            audience: Rc::clone(&self.audience),
            entry,
            rows,
            causes,
            first_heard,
            selected_by: SmallVec::new(),
        })
    }
}

impl RowQueue {
    /// Notes a change. Changes must come in the order in which they were made.
    #[inline]
    pub fn push(&mut self, audience: Rc<Audience>, entry: EntryId, keys: KeyChange) {
        let known = self.tables.iter().position(|table| Rc::ptr_eq(&table.audience, &audience));
        let index = known.unwrap_or_else(|| {
            self.tables.push(TableState {
                audience,
                rows: self.spare_rows.pop().unwrap_or_default(),
                vacating: Vec::new(),
                holders: HashMap::new(),
                moves: HashMap::new(),
            });
            self.tables.len() - 1
        });
        let id = RowId { table: index as u32, entry };
        let table = &mut self.tables[index];
        let state = table.state(entry);
        self.moves += 1;
        let dropped_at = matches!(keys, KeyChange::Dropped).then_some(self.moves);
        let revived = std::mem::replace(&mut state.dropped_at, dropped_at);
        if state.place == Place::Out {
            state.place = Place::Queued;
            self.order.push_back(id);
        }
        self.arriving.push(id);
        if !matches!(keys, KeyChange::Kept) {
            table.vacating.push(entry);
        }
        let step = match (keys, revived) {
            (KeyChange::Moved(row), _) => Move { number: self.moves, row: Some(row) },
            (_, Some(number)) => Move { number, row: None },
            (_, None) => return,
        };
        table.moves.entry(entry).or_default().push_back(step);
    }

    /// Says what made the changes that have been noted since this was last called.
    #[inline]
    pub fn attribute(&mut self, cause: Cause) {
        while let Some(RowId { table, entry }) = self.arriving.pop() {
            let causes = &mut self.tables[table as usize].state(entry).causes;
            if causes.last() != Some(&cause) {
                causes.push(cause);
            }
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.order.is_empty()
    }

    /// Whether any row has joined it in this transition.
    #[inline]
    pub fn has_been_used(&self) -> bool {
        !self.tables.is_empty()
    }

    /// The next change to hear. `firings` is the number of firings so far.
    #[inline]
    pub fn pop(&mut self, sqlite: &Sqlite, firings: u32) -> Option<Hearing> {
        loop {
            let id = *self.order.front()?;
            let table = &mut self.tables[id.table as usize];
            if table.state(id.entry).place == Place::Out {
                self.order.pop_front();
                continue;
            }
            if let Some(blocker) = table.blocker(sqlite, id.entry) {
                table.state(id.entry).place = Place::Yielding;
                if table.state(blocker).place == Place::Queued {
                    self.order.push_front(RowId { entry: blocker, ..id });
                    continue;
                }
                let ring =
                    self.order.iter().map(|row| row.entry).take_while(|entry| *entry != blocker);
                if let Some((entry, row)) = table.earliest_move(ring.chain([blocker])) {
                    table.vacating.push(entry);
                    match table.hear(entry, row, firings) {
                        Some(hearing) => return Some(hearing),
                        None => continue,
                    }
                }
            }
            self.order.pop_front();
            table.state(id.entry).place = Place::Out;
            if !table.moves.is_empty() {
                table.moves.remove(&id.entry);
            }
            if let Some(hearing) = table.hear(id.entry, table.current(id.entry), firings) {
                return Some(hearing);
            }
        }
    }

    /// At the end of the transition.
    #[inline]
    pub fn clear(&mut self) {
        if !self.tables.is_empty() {
            while let Some(TableState { mut rows, .. }) = self.tables.pop() {
                if rows.capacity() <= FEW_ROWS {
                    rows.clear();
                    self.spare_rows.push(rows);
                }
            }
            self.order.clear();
            self.order.shrink_to(1024);
            self.arriving.clear();
            self.arriving.shrink_to(1024);
        }
    }
}
