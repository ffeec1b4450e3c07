//! Rules that are out of the network, asleep or broken: what they forbid meanwhile, and when they
//! may wake.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;

use super::Rules;
use super::define::parse_stored;
use super::rulebook::{Lack, Obstacle, Status, Suspended, Suspension};
use crate::catalog::RuleId;
use crate::error::{Error, Result};
use crate::external::Trigger;
use crate::network::RuleNode;
use crate::plan::Rule;
use crate::syntax::names_in;
use crate::transition::Barrier;

/// What a rule's plan said when it last compiled, which its text alone does not.
#[derive(Default)]
pub struct FormerPlan {
    /// The tables whose changes it must hear as they happen, as it cannot make up for them on waking.
    heard: Vec<String>,
    /// Whether an insert into any of those may fire it.
    is_pattern: bool,
}

impl FormerPlan {
    pub fn of(nodes: &[Rc<RuleNode>]) -> Self {
        let mut former = Self::default();
        for plan in nodes.iter().map(|node| &node.plan) {
            if plan.maintains().is_none() && (!plan.is_standing_check() || plan.not_valid) {
                former.heard.extend(plan.watched().iter().map(|table| table.name.clone()));
                former.is_pattern = !plan.is_dynamic() && plan.row.is_none();
            }
        }
        former
    }

    pub fn hears(&self, table: &str) -> bool {
        self.heard.iter().any(|heard| heard.eq_ignore_ascii_case(table))
    }

    /// Whether waking makes up for every change that it has missed.
    pub fn is_retested(&self) -> bool {
        self.heard.is_empty()
    }

    fn hears_inserts_into(&self, table: &str) -> bool {
        self.is_pattern && self.hears(table)
    }
}

impl Rules {
    /// What may yet be copied back into a table: itself renamed, or another that holds its rows.
    pub(super) fn copy_left(&self, table: &str) -> Option<String> {
        let renamed = self.migration()?.copies_of(table).next().cloned();
        renamed.or_else(|| self.awaited_source(table))
    }

    /// Fails while one of a rule's tables is still being rebuilt.
    pub(super) fn check_no_copy_left(&self, rule: &Rule) -> Result<()> {
        let maintained = rule.maintains().map(|maintain| &maintain.table);
        for table in rule.watched().into_iter().chain(maintained) {
            if let Some(copy) = self.copy_left(&table.name) {
                return Err(Error::refused(format!("{copy}, a copy of its table, is still there")));
            }
        }
        Ok(())
    }

    /// Keeps an active rule out of the network, and bars the writes that it would have to see.
    /// One that sleeps must have been noted as asleep.
    pub(super) fn suspend(&self, id: RuleId, kind: Suspended, why: Obstacle) -> Result<()> {
        let migration = self.migration().unwrap_or_default();
        let mut book = self.book.borrow_mut();
        let stored = &book.entries[&id].stored;
        // It may not even parse, so any name in its condition may be a table's.
        let syntax = parse_stored(stored).ok();
        let watching = syntax.as_ref().map(|syntax| syntax.watching());
        let mut unvisited = names_in(
            watching.map_or(&stored.definition, |at| &stored.definition[at.start..at.end]),
        );
        unvisited.extend(syntax.as_ref().and_then(|syntax| syntax.maintained()));
        let former =
            migration.former_plan(id).filter(|_| kind == Suspended::Asleep).unwrap_or_default();
        // A view that has been dropped no longer says what lay behind it.
        unvisited.extend_from_slice(&former.heard);
        let binding = self.binding(stored)?.unwrap_or_default();
        self.time.set_absent(&stored.name, binding.is_timed);
        if kind == Suspended::Broken {
            unvisited.extend(binding.watched);
        }
        let rule = Arc::<str>::from(stored.name.as_str());
        let barrier = |inserts| match kind {
            Suspended::Asleep => Barrier::Asleep { rule: Arc::clone(&rule), inserts },
            Suspended::Broken => {
                Barrier::Broken { rule: Arc::clone(&rule), why: why.message.clone() }
            }
        };
        let mut tables = Vec::<String>::new();
        let mut copies = Vec::new();
        while let Some(name) = unvisited.pop() {
            if tables.iter().any(|table| table.eq_ignore_ascii_case(&name)) {
                continue;
            }
            unvisited.extend(
                self.engine.schema.view_text(&name)?.iter().flat_map(|view| names_in(view)),
            );
            // An append that the rule would miss is let in only to fill a table that is being rebuilt.
            let misses_appends = former.hears_inserts_into(&name)
                || syntax.as_ref().is_some_and(|syntax| syntax.hears_inserts_into(&name));
            let is_rebuilt = migration.has_redefined(&name);
            self.engine.capture().raise(&name, barrier(is_rebuilt || !misses_appends));
            // A renamed copy may be given its name back.
            for copy in migration.copies_of(&name) {
                self.engine.capture().raise(copy, barrier(!misses_appends));
                copies.push(copy.clone());
            }
            // Or it may be rebuilt under its new name, which the rule then follows.
            for copy in migration.former_copies_of(&name) {
                if self.engine.schema.main_table(&name)?.is_none() {
                    let is_filling = self.copy_left(copy).is_some();
                    self.engine.capture().raise(copy, barrier(is_filling || !misses_appends));
                    copies.push(copy.clone());
                }
            }
            tables.push(name);
        }
        if kind == Suspended::Broken {
            for renamed in self.renamed_by_others(&tables)? {
                self.engine.capture().raise(&renamed, barrier(false));
                copies.push(renamed);
            }
        }
        tables.append(&mut copies);
        book.set_status(id, Status::Suspended(Box::new(Suspension { kind, why, tables })));
        Ok(())
    }

    /// The names that other programs have given to some tables. Only our triggers on them can tell.
    fn renamed_by_others(&self, tables: &[String]) -> Result<BTreeSet<String>> {
        let is_among = |name: &str| tables.iter().any(|table| table.eq_ignore_ascii_case(name));
        let triggers = Trigger::all(&self.engine.sqlite)?.into_iter();
        let moved = triggers.filter(|trigger| trigger.former_table().is_some_and(is_among));
        Ok(moved.map(|trigger| trigger.table).collect())
    }

    /// Has the broken rules that watch a view sleep instead, so that its new table can be filled.
    pub(super) fn put_broken_readers_to_sleep(&self, view: &str) -> Result<()> {
        let suspended = self.book.borrow().suspended.clone();
        for id in suspended {
            let book = self.book.borrow();
            let Some(Suspension { kind: Suspended::Broken, why, tables }) =
                book.entries[&id].suspension()
            else {
                continue;
            };
            let is_it = |table: &String| table.eq_ignore_ascii_case(view);
            if tables.iter().any(is_it) && matches!(&why.cause, Lack::Table(name) if is_it(name)) {
                let why = why.clone();
                drop(book);
                self.edit_migration(|migration| migration.note_redefined(view));
                self.uninstall(id);
                self.note_asleep(id, None);
                self.suspend(id, Suspended::Asleep, why)?;
            }
        }
        Ok(())
    }
}
