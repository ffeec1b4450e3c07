//! The queue of changed rows, and what row rules have heard of each.

use std::collections::VecDeque;
use std::rc::Rc;

use hashbrown::HashMap;
use smallvec::SmallVec;

use super::RowRules;
use crate::catalog::{RuleId, TableId};
use crate::network::Cause;
use crate::sqlite::Sqlite;
use crate::syntax::ast::EventKind;
use crate::transition::{EntryId, KeyChange};
use crate::value::{Key, Row};

/// Room for so many is used again.
const FEW_ROWS: usize = 16;

/// A row's net change since it was last heard.
pub struct Dispatch {
    pub row_rules: Rc<RowRules>,
    pub entry: EntryId,
    /// `new` and `old`. The one that does not exist is empty.
    pub rows: [Row; 2],
    /// The firings that made the change.
    pub causes: SmallVec<[Cause; 1]>,
    /// If the row was heard before: how many firings there had been when it first was.
    pub first_heard: Option<u32>,
    /// The rows that `replace` had removed, and not yet put back, when the change was made.
    pub absent: Absent,
    /// In order, the rules whose tests the selection index has shown it to pass.
    pub(super) selected_by: SmallVec<[RuleId; 2]>,
}

/// `None` for the many changes that no `replace` has made.
pub type Absent = Option<Rc<[AbsentRow]>>;

#[derive(Clone)]
pub struct AbsentRow {
    pub table: TableId,
    /// As it has been put back.
    pub row: Row,
}

impl Dispatch {
    /// A change that no firing of this transition has made, and that has not been in the queue.
    #[inline]
    pub fn new(row_rules: Rc<RowRules>, entry: EntryId, rows: [Row; 2]) -> Self {
        Self {
            row_rules,
            entry,
            rows,
            causes: SmallVec::new(),
            first_heard: None,
            absent: None,
            selected_by: SmallVec::new(),
        }
    }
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

/// A row from its insert to its delete, by its place in [`TableState::rows`]. A Δ-set takes a row
/// that `replace` puts in another's place for that row, but here it starts a new life.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
struct Life(u32);

#[derive(Clone, Copy, PartialEq)]
struct RowId {
    /// Its place in [`RowQueue::tables`].
    table: u32,
    life: Life,
}

/// A row's place in the queue.
#[derive(Clone, Copy)]
struct Ticket {
    row: RowId,
    /// It is void once the row has left the queue more often than this.
    turns: u32,
}

struct RowState {
    entry: EntryId,
    /// The life that `replace` ended to begin this one.
    earlier: Option<Life>,
    heard: Option<Heard>,
    place: Place,
    /// How often it has left the queue.
    turns: u32,
    is_deleted: bool,
    /// The number of its last change, among the transition's.
    changed_at: u64,
    /// Those of the firing that changed it.
    absent: Absent,
    causes: SmallVec<[Cause; 1]>,
}

struct Heard {
    row: Option<Row>,
    first_at: u32,
}

/// The changes between the two halves of a `replace`, its delete included.
struct Gap {
    changes: std::ops::Range<u64>,
    row: RowId,
}

#[derive(Clone, Copy, PartialEq)]
enum Place {
    Out,
    Queued,
    /// It has reached the front, and lets another row give up a key first. That was so after this
    /// many changes.
    Yielding(u64),
}

/// A version of a row with which it took a new key.
struct Move {
    /// Its place among the transition's changes.
    number: u64,
    row: Row,
}

struct TableState {
    row_rules: Rc<RowRules>,
    rows: Vec<RowState>,
    /// By entry, its latest life.
    lives: Vec<Option<Life>>,
    /// The rows that have given up a key, and are not yet in `holders`: most are never looked for.
    vacating: Vec<Life>,
    /// Who was last heard to hold each key that has been given up. Some may have been heard since.
    holders: HashMap<Key, Life>,
    /// The moves that have not been heard.
    moves: HashMap<Life, VecDeque<Move>>,
}

#[derive(Default)]
pub struct RowQueue {
    tables: Vec<TableState>,
    /// A row that has gone ahead of its turn is here twice.
    order: VecDeque<Ticket>,
    /// The rows that have changed in the step under way.
    arriving: Vec<RowId>,
    changes: u64,
    /// In the order of their ends.
    gaps: Vec<Gap>,
    /// The latest firing for a change with absent rows, which are absent for what it writes too.
    in_gap: Option<(Cause, Rc<[AbsentRow]>)>,
    /// Room for a table's rows, from earlier transitions.
    spare: Vec<(Vec<RowState>, Vec<Option<Life>>)>,
}

impl TableState {
    fn state(&mut self, life: Life) -> &mut RowState {
        &mut self.rows[life.0 as usize]
    }

    /// The life that a change to this entry belongs to.
    #[inline]
    fn life_of(&mut self, entry: EntryId) -> Life {
        let index = entry.number() as usize;
        if index >= self.lives.len() {
            self.lives.resize(index + 1, None);
        }
        let earlier = self.lives[index];
        if let Some(life) = earlier
            && !self.state(life).is_deleted
        {
            return life;
        }
        self.rows.push(RowState {
            entry,
            earlier,
            heard: None,
            place: Place::Out,
            turns: 0,
            is_deleted: false,
            changed_at: 0,
            absent: None,
            causes: SmallVec::new(),
        });
        *self.lives[index].insert(Life(self.rows.len() as u32 - 1))
    }

    /// The row as it was last heard, or else as its life began.
    fn heard(&self, life: Life) -> Option<Row> {
        match &self.rows[life.0 as usize] {
            RowState { heard: Some(heard), .. } => heard.row.clone(),
            RowState { earlier: Some(_), .. } => None,
            RowState { entry, .. } => self.row_rules.relation.delta.borrow().start(*entry).cloned(),
        }
    }

    fn current(&self, life: Life) -> Option<Row> {
        let RowState { entry, is_deleted: false, .. } = self.rows[life.0 as usize] else {
            return None;
        };
        self.row_rules.relation.delta.borrow().current(entry).cloned()
    }

    /// How many firings there had been when a row was first heard, in any of its lives.
    fn first_heard(&self, life: Life) -> Option<u32> {
        let state = |life: Life| &self.rows[life.0 as usize];
        let mut lives = std::iter::successors(Some(state(life)), |later| later.earlier.map(state));
        lives.find_map(|state| Some(state.heard.as_ref()?.first_at))
    }

    /// A waiting row that still seems to hold one of the keys which this row has now.
    fn blocker(&mut self, sqlite: &Sqlite, life: Life) -> Option<Life> {
        if self.vacating.is_empty() && self.holders.is_empty() {
            return None;
        }
        let row_rules = Rc::clone(&self.row_rules);
        let row = self.current(life)?;
        for vacating in std::mem::take(&mut self.vacating) {
            if let Some(heard) = self.heard(vacating) {
                self.holders.extend(row_rules.keys(sqlite, &heard).map(|key| (key, vacating)));
            }
        }
        row_rules.keys(sqlite, &row).find_map(|key| {
            let holder = *self.holders.get(&key)?;
            let waits = holder != life && self.rows[holder.0 as usize].place != Place::Out;
            let holds = || {
                self.heard(holder)
                    .is_some_and(|heard| row_rules.keys(sqlite, &heard).any(|held| held == key))
            };
            (waits && holds()).then_some(holder)
        })
    }

    /// Rows that have swapped keys wait for each other. One of them passed through a key of its own,
    /// as SQLite never lets two rows share one: this gives the earliest such version.
    fn earliest_move(&mut self, ring: impl Iterator<Item = Life>) -> Option<(Life, Row)> {
        let first = |life| Some((self.moves.get(&life)?.front()?.number, life));
        let (_, life) = ring.filter_map(first).min()?;
        Some((life, self.moves.get_mut(&life)?.pop_front()?.row))
    }

    /// Makes `new` what has been heard of a row, and gives the change, if it is one.
    #[inline(always)]
    fn hear(&mut self, life: Life, new: Option<Row>, firings: u32) -> Option<Dispatch> {
        let old = self.heard(life);
        let first_heard = self.first_heard(life);
        let state = self.state(life);
        let causes = if state.place == Place::Out {
            std::mem::take(&mut state.causes)
        } else {
            state.causes.clone()
        };
        if old == new {
            return None;
        }
        state.heard = Some(Heard { row: new.clone(), first_at: first_heard.unwrap_or(firings) });
        Some(Dispatch {
            entry: state.entry,
            absent: state.absent.take(),
            row_rules: Rc::clone(&self.row_rules),
            rows: [new.unwrap_or_default(), old.unwrap_or_default()],
            causes,
            first_heard,
            selected_by: SmallVec::new(),
        })
    }
}

impl RowQueue {
    #[inline]
    fn row_of(&mut self, row_rules: Rc<RowRules>, entry: EntryId) -> RowId {
        let known = self.tables.iter().position(|table| Rc::ptr_eq(&table.row_rules, &row_rules));
        let index = known.unwrap_or_else(|| {
            let (rows, lives) = self.spare.pop().unwrap_or_default();
            self.tables.push(TableState {
                row_rules,
                rows,
                lives,
                vacating: Vec::new(),
                holders: HashMap::new(),
                moves: HashMap::new(),
            });
            self.tables.len() - 1
        });
        RowId { table: index as u32, life: self.tables[index].life_of(entry) }
    }
    /// Notes a change. Changes must come in the order in which they were made.
    #[inline]
    pub fn push(&mut self, row_rules: Rc<RowRules>, entry: EntryId, keys: KeyChange) {
        let id = self.row_of(row_rules, entry);
        let table = &mut self.tables[id.table as usize];
        self.changes += 1;
        if let RowState { earlier: Some(earlier), changed_at: 0, .. } = *table.state(id.life) {
            self.gaps.push(Gap { changes: table.state(earlier).changed_at..self.changes, row: id });
        }
        let state = table.state(id.life);
        state.changed_at = self.changes;
        state.is_deleted = matches!(keys, KeyChange::Dropped);
        if state.place == Place::Out {
            state.place = Place::Queued;
            self.order.push_back(Ticket { row: id, turns: state.turns });
        }
        self.arriving.push(id);
        if !matches!(keys, KeyChange::Kept) {
            table.vacating.push(id.life);
        }
        if let KeyChange::Moved(row) = keys {
            table.moves.entry(id.life).or_default().push_back(Move { number: self.changes, row });
        }
    }

    /// Takes a row that has not changed in this transition to have been heard as it is.
    pub fn note_heard(&mut self, row_rules: Rc<RowRules>, entry: EntryId) {
        let RowId { table, life } = self.row_of(row_rules, entry);
        let table = &mut self.tables[table as usize];
        table.state(life).heard = Some(Heard { row: table.current(life), first_at: 0 });
    }

    /// Leaves an unused queue as if a change had been pushed and popped, and heard as `row`.
    pub fn note_popped(
        &mut self,
        row_rules: Rc<RowRules>,
        entry: EntryId,
        keys: KeyChange,
        row: Option<Row>,
    ) {
        debug_assert!(!self.has_been_used());
        self.push(row_rules, entry, keys);
        self.arriving.clear();
        let Some(Ticket { row: RowId { table, life }, .. }) = self.order.pop_front() else {
            return;
        };
        let table = &mut self.tables[table as usize];
        table.moves.clear();
        let state = table.state(life);
        state.place = Place::Out;
        state.heard = Some(Heard { row, first_at: 0 });
    }

    /// Says that a rule has fired for a change that came while these rows were absent.
    pub fn note_firing_in_gap(&mut self, firing: Cause, absent: Rc<[AbsentRow]>) {
        self.in_gap = Some((firing, absent));
    }

    /// Says what made the changes that have been noted since this was last called.
    #[inline]
    pub fn attribute(&mut self, cause: Cause) {
        while let Some(RowId { table, life }) = self.arriving.pop() {
            let state = self.tables[table as usize].state(life);
            if state.causes.last() != Some(&cause) {
                state.causes.push(cause);
            }
            let inherited = self.in_gap.as_ref().filter(|(firing, _)| *firing == cause);
            state.absent = inherited.map(|(_, absent)| Rc::clone(absent));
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
    pub fn pop(&mut self, sqlite: &Sqlite, firings: u32) -> Option<Dispatch> {
        loop {
            let Ticket { row: id, turns } = *self.order.front()?;
            let table = &mut self.tables[id.table as usize];
            if table.state(id.life).turns != turns {
                self.order.pop_front();
                continue;
            }
            if let Some(blocker) = table.blocker(sqlite, id.life) {
                let yielding = Place::Yielding(self.changes);
                table.state(id.life).place = yielding;
                if let RowState { place, turns, .. } = *table.state(blocker)
                    && place != yielding
                {
                    self.order.push_front(Ticket { row: RowId { life: blocker, ..id }, turns });
                    continue;
                }
                let ring =
                    self.order.iter().map(|it| it.row.life).take_while(|life| *life != blocker);
                if let Some((life, row)) = table.earliest_move(ring.chain([blocker])) {
                    table.vacating.push(life);
                    match table.hear(life, Some(row), firings) {
                        Some(dispatch) => return Some(dispatch),
                        None => continue,
                    }
                }
            }
            self.order.pop_front();
            let state = table.state(id.life);
            (state.place, state.turns) = (Place::Out, turns + 1);
            if !table.moves.is_empty() {
                table.moves.remove(&id.life);
            }
            if let Some(mut dispatch) = table.hear(id.life, table.current(id.life), firings) {
                if !self.gaps.is_empty() {
                    self.add_absent(id, &mut dispatch);
                }
                return Some(dispatch);
            }
        }
    }

    /// Adds the row in whose gap a row last changed, if there is one.
    #[cold]
    fn add_absent(&mut self, id: RowId, dispatch: &mut Dispatch) {
        let number = self.tables[id.table as usize].state(id.life).changed_at;
        let next = self.gaps.partition_point(|gap| gap.changes.end <= number);
        let Some(gap) = self.gaps.get(next).filter(|gap| gap.changes.contains(&number)) else {
            return;
        };
        let table = &self.tables[gap.row.table as usize];
        if let Some(row) = table.current(gap.row.life) {
            let inherited = dispatch.absent.iter().flat_map(|rows| rows.iter().cloned());
            let own = AbsentRow { table: table.row_rules.table.id, row };
            dispatch.absent = Some(inherited.chain([own]).collect());
        }
    }

    /// At the end of the transition.
    #[inline]
    pub fn clear(&mut self) {
        if !self.tables.is_empty() {
            while let Some(TableState { mut rows, mut lives, .. }) = self.tables.pop() {
                if rows.capacity().max(lives.capacity()) <= FEW_ROWS {
                    rows.clear();
                    lives.clear();
                    self.spare.push((rows, lives));
                }
            }
            self.gaps = Vec::new();
            self.in_gap = None;
            self.order.clear();
            self.order.shrink_to(1024);
            self.arriving.clear();
            self.arriving.shrink_to(1024);
        }
    }
}
