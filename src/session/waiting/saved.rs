//! Matches on their way into the file, and out again.

use hashbrown::HashMap;

use crate::catalog::{Item, SavedRow, Table, Work};
use crate::cycle::Resumed;
use crate::error::Result;
use crate::network::{MatchRows, Matches, RuleNode, Solo};
use crate::plan::Rule;
use crate::session::Session;
use crate::syntax::ast::{EventKind, When};
use crate::value::{Collation, KeyBuffer, Row};

/// The rows of a pattern rule's present matches, by key.
pub type Standing = HashMap<Vec<u8>, Vec<MatchRows>>;

/// Whether its matches are states of the rows, which may have ended by the time that it fires.
pub fn is_retested(rule: &Rule) -> bool {
    !rule.is_dynamic() && rule.when != Some(When::Unmatched)
}

/// The table of the row in a slot. Previous rows follow the variables' own.
fn table_at(rule: &Rule, slot: usize) -> Option<&Table> {
    let variables = rule.variables();
    variables[slot % variables.len()].source.table().map(|table| &**table)
}

/// What tells a match from a rule's others, before a vacuum and after.
pub fn key_of(rule: &Rule, rows: &[Row]) -> Vec<u8> {
    let mut key = KeyBuffer::default();
    for (slot, row) in rows.iter().enumerate() {
        key.push_count(usize::from(row.bytes().is_empty()));
        match table_at(rule, slot) {
            _ if row.bytes().is_empty() => {}
            None => key.push(row.get(0), &Collation::EXACT),
            Some(table) if let Some(declared) = table.declared_key(row) => key.extend(&declared),
            Some(table) => {
                let reads = rule.reads.iter().filter(|read| *read.table == *table);
                let columns = reads.map(|read| &table.columns[read.column]);
                for column in columns.filter(|column| column.is_captured()) {
                    key.push(row.get(column.position), &Collation::EXACT);
                }
            }
        }
    }
    key.to_vec()
}

/// A match as it is kept.
pub fn saved_match(rule: &Rule, rows: &[Row]) -> Vec<SavedRow> {
    rows.iter().enumerate().map(|(slot, row)| SavedRow::of(table_at(rule, slot), row)).collect()
}

impl Session {
    pub(super) fn save_match(&self, rule: &RuleNode, rows: &[Row]) -> Result<Item> {
        let plan = &rule.plan;
        let parts = self.rules.active(&plan.name);
        let part = parts.iter().position(|part| part.plan.query == plan.query).unwrap_or(0);
        let key = is_retested(plan).then(|| key_of(plan, rows));
        let work = Work::Match { part, rows: saved_match(plan, rows) };
        self.engine.retry_soon()?;
        self.waiting().add(&plan.name, work, key, self.waiting_state.occasion.get())
    }

    pub(in crate::session) fn save_firing(&self, rule: &RuleNode, matches: &Matches) -> Result<()> {
        (0..matches.len())
            .try_for_each(|index| self.save_match(rule, matches.rows(index)).map(drop))
    }

    /// A match that a pattern rule fires for now no longer waits.
    #[cold]
    pub(in crate::session) fn forget_matches(&self, rule: &Rule, matches: &Matches) -> Result<()> {
        if is_retested(rule) && self.waiting().has_matches(&rule.name)? {
            for index in 0..matches.len() {
                self.waiting().remove_match(&rule.name, &key_of(rule, matches.rows(index)))?;
            }
        }
        Ok(())
    }

    /// Those of a pattern rule's present matches that have the key of one of these items.
    pub(super) fn standing_matches(&self, rule: &RuleNode, items: &[Item]) -> Result<Standing> {
        let keys = items.iter().filter_map(|item| item.key.clone());
        let mut standing: Standing = keys.map(|key| (key, Vec::new())).collect();
        Solo::new(&self.engine.cx, rule).each_match(|rows| {
            if let Some(alike) = standing.get_mut(&key_of(&rule.plan, rows)) {
                alike.push(rows.to_vec());
            }
            Ok(())
        })?;
        Ok(standing)
    }

    /// `None` if the rule has been replaced by one that has other variables.
    pub(super) fn restore_match(&self, rule: &Rule, saved: &[SavedRow]) -> Result<Option<Resumed>> {
        let variables = rule.variables();
        let has_previous = rule.is_dynamic() && rule.row.is_none();
        if saved.len() != variables.len() * (1 + usize::from(has_previous)) {
            return Ok(None);
        }
        let mut resumed = Resumed { rows: Vec::new(), live: Vec::new() };
        for (slot, row) in saved.iter().enumerate() {
            let owner = if rule.row.is_some() { 0 } else { slot % variables.len() };
            let table = table_at(rule, slot);
            if slot < variables.len() {
                let is_deleted =
                    variables[slot].event.as_ref().is_some_and(|it| it.kind == EventKind::Delete);
                resumed.live.push(match table.filter(|_| slot == owner && !is_deleted) {
                    Some(table) => row.current(&self.engine.schema, table)?,
                    None => None,
                });
            }
            resumed.rows.push(match table {
                Some(table) => {
                    row.restore(&self.engine.schema, table, resumed.live[owner].as_ref())?
                }
                None => row.as_derived(),
            });
        }
        Ok(Some(resumed))
    }
}
