//! Works out the writes that keep a table equal to its rule's query.
//!
//! This serves `maintain`, whose query gives distinct rows, and materialized views, whose tables hold
//! duplicates too. The table is the only state. A row that leaves the query takes one equal row out
//! of the table, and a row that changes changes one in place.

use std::cell::{Cell, RefCell};

use hashbrown::HashMap;

use super::pnode::Cause;
use super::rule_node::Terminal;
use crate::error::Result;
use crate::network::joins::query::QueryNode;
use crate::network::operators::Operator;
use crate::network::{Network, RuleNode};
use crate::plan::{Maintain, RowLayout};
use crate::transition::heap_bytes;
use crate::value::{Key, KeyBuffer, Row};

/// What a repair takes besides its rows' allocations, with room for its list to grow.
const REPAIR_BYTES: usize = 120;

/// One write to a maintained table: an insert, a delete or an update. Values start at field 1.
#[derive(Default)]
pub struct Repair {
    pub old: Option<Row>,
    pub new: Option<Row>,
}

/// What the rule has yet to write.
#[derive(Default)]
pub struct Backlog {
    repairs: RefCell<Vec<Repair>>,
    /// Whether the whole table is to be compared instead.
    needs_refresh: Cell<bool>,
    /// The deepest of the firings that added to it.
    cause: Cell<Cause>,
}

impl Maintain {
    /// What tells a row of values from those that cannot take its place.
    pub fn key_of(&self, values: &Row) -> Key {
        let mut key = KeyBuffer::default();
        for part in &self.key {
            key.push(values.get(RowLayout::column(part.place)), &part.collation);
        }
        key.finish()
    }

    /// Whether two rows of values have the very same key.
    #[inline]
    pub fn keeps_key(&self, old: &Row, new: &Row) -> bool {
        self.key.iter().all(|part| !old.differs_at(new, RowLayout::column(part.place)))
    }

    /// Makes an update of each delete and insert that have one key.
    pub(super) fn pair(&self, repairs: &mut Vec<Repair>) {
        if repairs.iter().all(|it| it.new.is_some()) || repairs.iter().all(|it| it.old.is_some()) {
            return;
        }
        let mut deletes = HashMap::<Key, Vec<usize>>::new();
        for (index, repair) in repairs.iter().enumerate().rev() {
            if let Repair { old: Some(old), new: None } = repair {
                deletes.entry(self.key_of(old)).or_default().push(index);
            }
        }
        for index in 0..repairs.len() {
            if let Repair { old: None, new: Some(new) } = &repairs[index]
                && let Some(delete) = deletes.get_mut(&self.key_of(new)).and_then(Vec::pop)
            {
                repairs[index].old = repairs[delete].old.take();
            }
        }
        repairs.retain(|repair| repair.old != repair.new);
    }
}

impl Backlog {
    /// How many rows have changed, with one more for a refresh.
    pub fn pending_count(&self) -> usize {
        usize::from(self.needs_refresh.get()) + self.repairs.borrow().len()
    }

    /// Takes in a step's changes to the query's rows.
    pub fn note(
        &self,
        net: &Network,
        (query, plan): (&QueryNode, &Maintain),
        tests_all: bool,
        cause: Cause,
    ) -> Result<()> {
        self.cause.update(|earlier| earlier.max(cause));
        self.needs_refresh.update(|earlier| earlier || tests_all);
        if self.needs_refresh.get() {
            return Ok(());
        }
        let repairs = &mut *self.repairs.borrow_mut();
        // A row that an earlier step was to write is written once, as it is now.
        let mut unwritten = None::<HashMap<Row, Vec<usize>>>;
        for (index, repair) in repairs.iter().enumerate() {
            if let Some(new) = &repair.new {
                unwritten.get_or_insert_default().entry(new.clone()).or_default().push(index);
            }
        }
        let mut scratch = net.cx.scratch();
        query.changes(net, false, |change| {
            let (old, mut new) = (change.old, change.new);
            scratch.add(REPAIR_BYTES + heap_bytes(old.as_ref()) + heap_bytes(new.as_ref()))?;
            // In a set, a row with another key is another row.
            let other = new.take_if(|new| {
                !plan.is_bag && old.as_ref().is_some_and(|old| !plan.keeps_key(old, new))
            });
            match unwritten.as_mut().and_then(|it| it.get_mut(old.as_ref()?)?.pop()) {
                Some(earlier) => repairs[earlier].new = new,
                None => repairs.push(Repair { old, new }),
            }
            if other.is_some() {
                repairs.push(Repair { old: None, new: other });
            }
            Ok(())
        })?;
        if unwritten.is_some() {
            repairs.retain(|repair| repair.old != repair.new);
        }
        Ok(())
    }

    pub fn clear(&self) {
        self.repairs.take();
        self.needs_refresh.set(false);
        self.cause.take();
    }
}

impl RuleNode {
    fn backlog(&self) -> &Backlog {
        let Terminal::Maintain(backlog) = &self.terminal else { unreachable!("it keeps a table") };
        backlog
    }

    /// The firing that made a maintain rule pending.
    pub fn maintenance_cause(&self) -> Cause {
        self.backlog().cause.take()
    }

    /// The writes that bring the table up to date. `None` if it must be compared with the query.
    pub fn take_repairs(&self, plan: &Maintain) -> Option<Vec<Repair>> {
        let mut repairs = self.backlog().repairs.take();
        if self.backlog().needs_refresh.take() {
            return None;
        }
        plan.pair(&mut repairs);
        Some(repairs)
    }

    /// Whether a maintain rule's table lacks only the repairs of this transition.
    pub fn keeps_table_current(&self) -> bool {
        !self.shadowed.get()
            && !self.backlog().needs_refresh.get()
            && self.state.try_borrow().is_ok_and(|state| !state.tests_all)
    }

    /// The operator whose rows are all that a maintain rule reads, if there is one.
    pub(in crate::network) fn sole_source(&self) -> Option<&dyn Operator> {
        let ([join], None) = (&*self.query.joins, &self.query.facts) else { return None };
        let alpha = join.selects_only().then(|| join.alpha(join.variables()[0].slot))?;
        alpha.relation.operator.as_deref().filter(|_| alpha.selection.is_empty())
    }

    /// Before its table is compared with its query: forgets all that was read from the table.
    pub fn doubt_table(&self) -> Result<()> {
        self.sole_source().map_or(Ok(()), Operator::doubt_view)
    }

    /// Leaves the rule pending, to compare its table with its query.
    pub fn request_refresh(&self) {
        self.backlog().needs_refresh.set(true);
    }
}
