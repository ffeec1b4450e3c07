//! Using events up: a firing takes a row's change, and the rule then measures the row from there.
//!
//! Under `for each match` one change may have several matches. It is used up when none is left.

use std::cell::RefCell;
use std::rc::Rc;

use hashbrown::{HashMap, HashSet};
use smallvec::SmallVec;

use super::rule_node::Movement;
use super::update::{Update, Verdict};
use crate::error::Result;
use crate::expr::Slot;
use crate::network::joins::executor::JoinExecutor;
use crate::network::joins::join::Tuple;
use crate::network::memories::dynamic::DynamicMemory;
use crate::transition::{EntryId, Side};
use crate::value::Row;

/// A dynamic variable's row.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct SlotEntry {
    pub slot: Slot,
    pub entry: EntryId,
}

/// A row as it stood when a firing began.
pub struct UsedUp {
    pub slot: Slot,
    pub entry: EntryId,
    pub row: Option<Row>,
}

/// An event of which some matches have fired, under `for each match`.
#[derive(Default)]
pub struct Progress {
    pub baseline: Option<Row>,
    pub fired: Vec<Tuple>,
}

/// A rule's events, and how far it has got with each.
#[derive(Default)]
pub struct EventMemory {
    pub events: DynamicMemory,
    pub progress: HashMap<SlotEntry, Progress>,
    pub fired: HashSet<Tuple>,
    /// Rows in progress that may have no match left.
    pub doubtful: Vec<SlotEntry>,
}

/// Empty memories, so that a small transition allocates none.
#[derive(Default)]
pub struct SpareMemories(RefCell<SmallVec<[Box<EventMemory>; 4]>>);

impl SpareMemories {
    pub fn take(&self) -> Box<EventMemory> {
        self.0.borrow_mut().pop().unwrap_or_default()
    }

    pub fn keep(&self, mut memory: Box<EventMemory>) {
        let mut spares = self.0.borrow_mut();
        let has_had_progress = memory.fired.capacity() + memory.doubtful.capacity() > 0;
        if !has_had_progress && spares.len() < spares.inline_size() && memory.events.recycle() {
            spares.push(memory);
        }
    }
}

impl EventMemory {
    pub fn note_fired(&mut self, tuple: &[EntryId], row: SlotEntry, baseline: Option<Row>) {
        let progress = self.progress.entry(row).or_default();
        progress.baseline = baseline;
        progress.fired.push(Tuple::from_slice(tuple));
        self.fired.insert(Tuple::from_slice(tuple));
        self.doubtful.push(row);
    }
}

impl Update<'_> {
    /// Uses up the events that the step has left without a match, of those that have fired.
    pub fn use_up_events(&mut self, memory: &mut EventMemory, just_fired: &[UsedUp]) -> Result<()> {
        let rule = self.rule;
        if just_fired.is_empty()
            && memory.doubtful.is_empty()
            && self.suppressed.is_empty()
            && self.withdrawn.is_empty()
        {
            return Ok(());
        }
        let current =
            |row: SlotEntry| rule.relation(row.slot).delta.borrow().current(row.entry).cloned();
        let rows_of = |tuple: &Tuple| {
            rule.dynamic_slots()
                .map(|slot| SlotEntry { slot, entry: tuple[slot] })
                .collect::<Vec<_>>()
        };
        for tuple in std::mem::take(&mut self.suppressed) {
            for row in rows_of(&tuple) {
                memory.note_fired(&tuple, row, current(row));
            }
        }
        memory.doubtful.extend(self.withdrawn.drain(..).flat_map(|tuple| rows_of(&tuple)));
        let fired_rows =
            just_fired.iter().map(|used| SlotEntry { slot: used.slot, entry: used.entry });
        let mut changed: SmallVec<[_; 2]> = fired_rows
            .filter(|row| rule.relation(row.slot).delta.borrow().is_changed(row.entry))
            .collect();
        if !self.pnode.is_empty() && changed.len() + memory.doubtful.len() > 1 {
            rule.index(self.net, self.pnode, Some(&memory.events))?;
        }
        let mut finished = std::mem::take(&mut memory.doubtful);
        finished.retain(|row| !self.has_match(*row));
        let mut renewed = Vec::new();
        for row in finished {
            let Some(progress) = memory.progress.remove(&row) else { continue };
            for tuple in &progress.fired {
                memory.fired.remove(tuple);
            }
            renewed.extend((progress.baseline != current(row)).then_some(row));
            memory.events.measure_from(rule.relation(row.slot), row.entry, progress.baseline);
        }
        // What has changed since the last firing began is a new event.
        for row in renewed {
            self.match_anew(memory, row)?;
            changed.push(row);
        }
        for row in changed.into_iter().filter(|row| !self.has_match(*row)) {
            memory.events.measure_from(rule.relation(row.slot), row.entry, current(row));
        }
        Ok(())
    }

    /// Whether a pending match has this row as any dynamic variable.
    fn has_match(&self, row: SlotEntry) -> bool {
        let same_relation =
            |slot: &Slot| Rc::ptr_eq(self.rule.relation(*slot), self.rule.relation(row.slot));
        self.rule
            .dynamic_slots()
            .filter(same_relation)
            .any(|slot| self.pnode.has_row(slot, row.entry))
    }

    fn match_anew(&mut self, memory: &mut EventMemory, row: SlotEntry) -> Result<()> {
        let rule = self.rule;
        memory.events.arrive(row.slot, [row.entry].into_iter());
        let suppressed = self.own && rule.plan.no_loop;
        if !suppressed {
            rule.index(self.net, self.pnode, Some(&memory.events))?;
        } else if !self.net.cx.is_tracing() {
            return Ok(());
        }
        for join in &rule.query.joins {
            let mut executor = JoinExecutor::new(self.net, join, Some(&memory.events));
            for (tuple, verified) in
                join.tuples_with(self.net, Some(&memory.events), row.slot, row.entry)?.iter()
            {
                if !memory.fired.contains(tuple)
                    && rule.query.holds(&mut executor, tuple, Side::After, verified)?
                {
                    match suppressed {
                        true => rule.trace(self.net, tuple, Movement::Suppressed),
                        false => self.carry_out(Verdict::Pending, &mut executor, tuple)?,
                    }
                }
            }
        }
        Ok(())
    }
}
