//! What one connection's rules need of each table. The tables themselves are shared.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use hashbrown::HashMap;

use super::{Column, Index, OurIndex, Storage, Table, WantedIndex};
use crate::syntax::ast::Micros;
use crate::value::Row;

pub struct Usage {
    /// By column: whether rows hold its value. One that is set stays so.
    read: Box<[Cell<bool>]>,
    /// How many are read, which tells a cache that it lacks one.
    pub columns_read: Cell<usize>,
    /// Whether a rule notices a change to the other columns too. Once set it stays so.
    is_heard_whole: Cell<bool>,
    /// Whether a change to a row may move a deadline.
    pub has_deadlines: Cell<bool>,
    /// How long after its time an event can matter to a join. `None` is for ever.
    pub retention: Cell<Option<Micros>>,
    /// Those that the table has now, with any that this connection has added since reading it.
    pub our_indexes: RefCell<Vec<OurIndex>>,
}

#[derive(Default)]
pub struct Usages(RefCell<HashMap<Arc<Table>, Rc<Usage>>>);

impl Usage {
    fn new(table: &Table) -> Self {
        let usage = Self {
            read: vec![Cell::new(false); table.columns.len()].into(),
            columns_read: Cell::new(0),
            is_heard_whole: Cell::new(table.event.is_some()),
            has_deadlines: Cell::new(table.event.is_some()),
            retention: Cell::new(None),
            our_indexes: RefCell::new(table.our_indexes.clone()),
        };
        let keys = table.primary_key.iter().map(|key| key.column);
        keys.chain(table.event.iter().map(|event| event.column)).for_each(|it| usage.mark_read(it));
        usage
    }

    #[inline(always)]
    pub fn reads(&self, column: usize) -> bool {
        self.read[column].get()
    }

    /// Whether one of our indexes serves.
    pub fn has_index(&self, wanted: &WantedIndex) -> bool {
        self.our_indexes.borrow().iter().any(|ours| wanted.is_met_by(&ours.index))
    }

    /// Whether an index holds all that is read, so that SQLite may scan it in the table's place.
    pub fn has_covering_index(&self, table: &Table) -> bool {
        let covers = |index: &Index| {
            let holds = |column: &Column| {
                column.position == 0
                    || index.columns.iter().any(|it| it.position == column.position)
            };
            table.columns.iter().enumerate().all(|(number, it)| !self.reads(number) || holds(it))
        };
        table.indexes.iter().chain(self.our_indexes.borrow().iter().map(|it| &it.index)).any(covers)
    }

    pub fn mark_read(&self, column: usize) {
        if !self.read[column].replace(true) {
            self.columns_read.update(|count| count + 1);
        }
    }

    pub fn is_heard_whole(&self) -> bool {
        self.is_heard_whole.get()
    }

    /// Caches are read again, as their other columns may be out of date.
    pub fn mark_heard_whole(&self) {
        if !self.is_heard_whole.replace(true) {
            self.columns_read.update(|count| count + 1);
        }
    }

    /// Whether no rule can notice an update of a column, nor can it displace another row.
    pub fn ignores_update(&self, table: &Table, column: &str) -> bool {
        let named = table.columns.iter().position(|it| it.name.eq_ignore_ascii_case(column));
        let Some(index) = named else { return false };
        let position = table.columns[index].position;
        let mut keys = table.indexes.iter().filter(|it| it.unique).flat_map(|it| &it.columns);
        let is_stored = |it: &Column| matches!(it.storage, Storage::Ordinary | Storage::Rowid);
        !self.is_heard_whole()
            && !self.reads(index)
            && !keys.any(|key| key.position == position)
            && table.computed_indexes.is_empty()
            && table.columns.iter().all(is_stored)
    }

    /// Whether a row was recorded before some rule began to read a value that it lacks.
    pub fn outgrows(&self, table: &Table, row: &Row) -> bool {
        let is_missed = |column: usize| {
            table.columns.get(column).is_some_and(|it| it.is_captured() && self.reads(column))
        };
        row.stand_ins().filter_map(|field| field.checked_sub(1)).any(is_missed)
    }
}

impl Usages {
    pub fn of(&self, table: &Table) -> Rc<Usage> {
        let known = self.0.borrow().get(table).cloned();
        known.unwrap_or_else(|| Rc::new(Usage::new(table)))
    }

    /// Starts keeping a table's usage, as the connection takes the table up.
    pub(super) fn add(&self, table: &Arc<Table>) {
        let mut all = self.0.borrow_mut();
        if all.len() == all.capacity() {
            all.retain(|table, _| Arc::strong_count(table) > 1);
        }
        all.entry(Arc::clone(table)).or_insert_with(|| Rc::new(Usage::new(table)));
    }

    pub(super) fn clear(&self) {
        self.0.borrow_mut().clear();
    }
}
