//! The queue of changed rows, which row rules hear one at a time.

use std::collections::{BTreeSet, VecDeque};

use super::store::{Snapshot, StoredRow, Uid};
use super::{Stop, require};
use crate::program::rule::RuleName;
use crate::program::schema::{Column, Schema};

/// A row rule's firing for a row.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct RowFiring {
    pub rule: RuleName,
    pub row: Uid,
}

/// The row firings that a change descends from.
#[derive(Clone, Default, PartialEq)]
pub struct Lineage {
    pub certain: BTreeSet<RowFiring>,
    /// Those that came before a firing of another form, which may or may not follow from them.
    pub possible: BTreeSet<RowFiring>,
    /// The rows that `replace` may have had yet to put back.
    pub absent: BTreeSet<Uid>,
}

#[derive(Clone, PartialEq)]
struct Waiting {
    row: Uid,
    lineage: Lineage,
}

/// A row's net change, and the rules that have yet to hear it.
#[derive(Clone, PartialEq)]
pub struct Turn {
    pub row: Uid,
    pub old: Option<StoredRow>,
    pub new: Option<StoredRow>,
    pub lineage: Lineage,
    pub hearers: VecDeque<RuleName>,
    /// Whether it came early, so that another row could take its key.
    pub gives_way: bool,
}

#[derive(Clone, Default, PartialEq)]
pub struct Queue {
    /// The rules that listen, in any order.
    pub rules: Vec<RuleName>,
    /// Each row as it was last heard.
    heard: Snapshot,
    waiting: Vec<Waiting>,
    pub turn: Option<Turn>,
}

impl Lineage {
    pub fn forget(&mut self, is_over: impl Fn(RuleName) -> bool) {
        self.certain.retain(|firing| !is_over(firing.rule));
        self.possible.retain(|firing| !is_over(firing.rule));
    }
}

impl Queue {
    pub fn new(rules: Vec<RuleName>, now: &Snapshot) -> Queue {
        Queue { rules, heard: now.clone(), ..Queue::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn push(&mut self, row: Uid, lineage: &Lineage) {
        match self.waiting.iter_mut().find(|waiting| waiting.row == row) {
            Some(waiting) => {
                waiting.lineage.certain.extend(&lineage.certain);
                waiting.lineage.possible.extend(&lineage.possible);
                waiting.lineage.absent.extend(&lineage.absent);
            }
            None => self.waiting.push(Waiting { row, lineage: lineage.clone() }),
        }
    }

    /// Takes out the rows that are as they were last heard.
    pub fn drop_unchanged(&mut self, now: &Snapshot) {
        self.waiting.retain(|Waiting { row, .. }| self.heard.get(row) != now.get(row));
    }

    pub fn lineages(&mut self) -> impl Iterator<Item = &mut Lineage> {
        let turn = self.turn.iter_mut().map(|turn| &mut turn.lineage);
        self.waiting.iter_mut().map(|waiting| &mut waiting.lineage).chain(turn)
    }

    /// The waiting rows that differ from what was last heard of them, in either version.
    pub fn changed<'a>(&'a self, now: &'a Snapshot) -> impl Iterator<Item = &'a StoredRow> {
        self.waiting.iter().filter_map(|Waiting { row, .. }| {
            let old = self.heard.get(row);
            if old == now.get(row) { None } else { old.or(now.get(row)) }
        })
    }

    /// Takes the first row, or the one that must give up a key before it. The turn has no hearers yet.
    pub fn pop(&mut self, now: &Snapshot, schema: &Schema) -> Result<Option<Turn>, Stop> {
        if self.waiting.is_empty() {
            return Ok(None);
        }
        let mut line = vec![0];
        while let Some(blocker) = self.blocker(line[line.len() - 1], now, schema)? {
            // The language does not say in which steps rows that have swapped keys are heard.
            require(!line.contains(&blocker))?;
            line.push(blocker);
        }
        let index = line[line.len() - 1];
        let Waiting { row, lineage } = self.waiting.remove(index);
        let new = now.get(&row).copied();
        let old = match new {
            Some(new) => self.heard.insert(row, new),
            None => self.heard.remove(&row),
        };
        // Those that it has held up go next.
        let held_up: Vec<_> = line[1..line.len().max(2) - 1].iter().rev().collect();
        let next: Vec<_> = held_up.iter().map(|&&at| at - usize::from(at > index)).collect();
        let rows: Vec<_> = next.iter().map(|&at| self.waiting[at].row).collect();
        self.waiting.sort_by_key(|waiting| {
            rows.iter().position(|row| *row == waiting.row).unwrap_or(usize::MAX)
        });
        Ok(Some(Turn { row, old, new, lineage, hearers: VecDeque::new(), gives_way: index > 0 }))
    }

    /// The waiting row that was last heard with a key which this one has now.
    fn blocker(
        &self,
        index: usize,
        now: &Snapshot,
        schema: &Schema,
    ) -> Result<Option<usize>, Stop> {
        let Some(taker) = now.get(&self.waiting[index].row) else { return Ok(None) };
        let shape = schema.shape(taker.table);
        let shares = |held: &StoredRow, column: Column| {
            let value = taker.values[column as usize];
            value.is_some() && value == held.values[column as usize]
        };
        let holds_key = |held: &StoredRow| {
            held.table == taker.table
                && (held.place == taker.place
                    || (shape.key.is_id() && shares(held, Column::Id))
                    || (shape.unique_k && shares(held, Column::K)))
        };
        let blocks = |other: &usize| {
            *other != index && self.heard.get(&self.waiting[*other].row).is_some_and(holds_key)
        };
        let blockers: Vec<_> = (0..self.waiting.len()).filter(blocks).collect();
        require(blockers.len() <= 1)?;
        Ok(blockers.first().copied())
    }
}
