//! Gives tables the indexes that their rules want, as the rules are defined or their tables change.
//! So no ordinary write changes the schema.

use std::collections::BTreeSet;
use std::rc::{Rc, Weak};

use super::Rules;
use crate::catalog::{IndexName, OurIndex, TableId, WantedIndex, index_in_main};
use crate::error::Result;
use crate::network::RuleNode;
use crate::value::DatumRef;

impl Rules {
    fn indexes_wanted_by<'a>(&self, node: &'a RuleNode) -> &'a [WantedIndex] {
        node.wanted_indexes(self.engine.cycle.network(node.plan.deferred))
    }

    pub(super) fn add_indexes(&self, nodes: &[Rc<RuleNode>]) -> Result<()> {
        for wanted in nodes.iter().flat_map(|node| self.indexes_wanted_by(node)) {
            let usage = self.engine.schema.usage(&wanted.table);
            if !usage.has_index(wanted) {
                let index = wanted.create(&self.engine.sqlite)?;
                usage.our_indexes.borrow_mut().push(index);
            }
        }
        Ok(())
    }

    /// If a new rule is about to fill its table with many rows in no order, drops our indexes there,
    /// and gives the statements that make them again. SQLite builds an index by sorting, which is
    /// several times as fast as inserting into it at random. The plans keep the table's shape.
    pub fn lift_indexes(&self, rule: &str) -> Result<Vec<String>> {
        let (sqlite, nodes) = (&self.engine.sqlite, self.active(rule));
        let Some(node) = nodes.first() else { return Ok(Vec::new()) };
        let Some(plan) = node.plan.maintains() else { return Ok(Vec::new()) };
        if !node.fills_at_random(&self.engine.cycle.immediate.network, plan)
            || self.engine.schema.has_rows(&plan.table)?
        {
            return Ok(Vec::new());
        }
        let select = "select name, sql from main.sqlite_schema \
            where type = 'index' and tbl_name = ?1 collate nocase and name glob 'ariel_*'";
        let table = &plan.table.name;
        let indexes = sqlite.rows(select, &[DatumRef::str(table)], |row| {
            let name = IndexName { index: row.column(0).to_text(), table: table.clone() };
            Ok((name, index_in_main(&row.column(1).to_text())))
        })?;
        let mut lifted = Vec::new();
        for (name, create) in indexes {
            lifted.extend(name.remove(sqlite)?.then_some(create));
        }
        Ok(lifted)
    }

    /// Has these rules put their state in the file before the commit.
    pub(super) fn prime_later(&self, nodes: &[Rc<RuleNode>]) {
        if self.engine.cx.is_shared {
            self.unprimed.borrow_mut().extend(nodes.iter().map(Rc::downgrade));
        }
    }

    /// The same for the rules of some tables, whose state may be gone or newly worth keeping.
    pub fn prime_rules_of(&self, tables: &[TableId]) {
        let book = self.book.borrow();
        let ids: BTreeSet<_> = tables.iter().flat_map(|table| book.mentioning(*table)).collect();
        for id in ids {
            self.prime_later(book.entries[&id].nodes());
        }
    }

    /// Before a commit. A write that is refused takes back the state that it has worked out, so state
    /// must not wait for the first write that needs it.
    pub fn prime(&self) -> Result<()> {
        for node in self.unprimed.take().iter().filter_map(Weak::upgrade) {
            self.engine.cycle.network(node.plan.deferred).prime(&node)?;
        }
        Ok(())
    }

    /// Drops those that no rule wants, except on the tables that are `spared`. Every rule must be
    /// installed.
    pub(super) fn drop_unwanted_indexes(&self, spared: impl Fn(TableId) -> bool) -> Result<()> {
        let (schema, book) = (&self.engine.schema, self.book.borrow());
        for name in OurIndex::names(&self.engine.sqlite)? {
            let Some(table) = schema.watchable_table(&name.table)?.filter(|it| !spared(it.id))
            else {
                continue;
            };
            let usage = schema.usage(&table);
            let mut ours = usage.our_indexes.borrow_mut();
            let Some(place) = ours.iter().position(|it| it.name == name.index) else { continue };
            let index = ours[place].index.clone();
            drop(ours);
            let nodes = book.mentioning(table.id).flat_map(|id| book.entries[&id].nodes());
            let mut wanted = nodes.flat_map(|node| self.indexes_wanted_by(node));
            if !wanted.any(|wanted| wanted.table == table && wanted.is_met_by(&index)) {
                name.remove(&self.engine.sqlite)?;
                ours = usage.our_indexes.borrow_mut();
                ours.remove(place);
            }
        }
        Ok(())
    }
}
