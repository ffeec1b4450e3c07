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
use crate::sqlite::Effects;
use crate::syntax::ast::RuleForm;
use crate::syntax::names_in;
use crate::transition::{Barrier, Inserts};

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

    pub fn heard(&self) -> &[String] {
        &self.heard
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
        self.suspend_beside(id, kind, why, None)
    }

    /// As [`Self::suspend`], while the table of a `new_view` waits to be filled.
    fn suspend_beside(
        &self,
        id: RuleId,
        kind: Suspended,
        why: Obstacle,
        new_view: Option<&str>,
    ) -> Result<()> {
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
            let misses_appends = former.hears_inserts_into(&name)
                || syntax.as_ref().is_some_and(|syntax| syntax.hears_inserts_into(&name));
            let inserts = |is_refilled| match misses_appends {
                true if is_refilled => Inserts::HeardLater,
                true => Inserts::Refused,
                false => Inserts::Unneeded,
            };
            // Nothing is to hear a view's new table being filled. A missing table may be one: any
            // other has the rule suspended anew as it is created.
            let is_remade_view = new_view.is_some_and(|view| view.eq_ignore_ascii_case(&name))
                || (migration.has_redefined(&name)
                    && self.engine.schema.main_table(&name)?.is_none());
            let is_refilled = migration.remembers_rows_of(&name);
            self.engine.capture().raise(&name, barrier(inserts(is_remade_view || is_refilled)));
            // A renamed copy may be given its name back.
            for copy in migration.copies_of(&name) {
                self.engine.capture().raise(copy, barrier(inserts(false)));
                copies.push(copy.clone());
            }
            // Or it may be rebuilt under its new name, which the rule then follows.
            for copy in migration.former_copies_of(&name) {
                if self.engine.schema.main_table(&name)?.is_none() {
                    let is_filling = is_refilled && self.copy_left(copy).is_some();
                    self.engine.capture().raise(copy, barrier(inserts(is_filling)));
                    copies.push(copy.clone());
                }
            }
            // And renamed again after that.
            if let Some(latest) = migration.trails.destination(&name)
                && !copies.iter().any(|copy| copy.eq_ignore_ascii_case(latest))
            {
                self.engine.capture().raise(latest, barrier(inserts(false)));
                copies.push(latest.clone());
            }
            tables.push(name);
        }
        if kind == Suspended::Broken {
            for renamed in self.renamed_by_others(&tables)? {
                self.engine.capture().raise(&renamed, barrier(Inserts::Refused));
                copies.push(renamed);
            }
        }
        tables.append(&mut copies);
        book.set_status(id, Status::Suspended(Box::new(Suspension { kind, why, tables })));
        Ok(())
    }

    /// After a write during a migration: notes the materialized views that have slept through it.
    #[cold]
    pub fn note_missed_inserts(&self, effects: &Effects) {
        let migration = self.migration().unwrap_or_default();
        let book = self.book.borrow();
        let is_missed = |table: &String| {
            effects.written.iter().any(|written| written.eq_ignore_ascii_case(table))
                && (effects.sources().is_empty() || !migration.is_rebuilding(table))
        };
        for entry in book.suspended.iter().map(|id| &book.entries[id]) {
            if entry.heading.form == RuleForm::MaterializedView
                && let Some(Suspension { kind: Suspended::Asleep, tables, .. }) = entry.suspension()
                && tables.iter().any(is_missed)
            {
                self.edit_migration(|it| _ = it.lagging_views.insert(entry.stored.name.clone()));
            }
        }
    }

    /// Fails if a view that sleeps has missed an insert, and so may have left these behind.
    pub fn require_views_current(&self, views: &[String]) -> Result<()> {
        let Some(migration) = self.migration() else { return Ok(()) };
        match migration.lagging_views.iter().find(|view| self.is_view(view)) {
            Some(view) if views.iter().any(|view| self.is_view(view)) => Err(Error::refused(
                "it sleeps while its tables are rebuilt or renamed, and has missed an insert: before \
                 a view is read, finish the rebuild or run \"process renames\"",
            )
            .in_rule(view)),
            _ => Ok(()),
        }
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
                self.suspend_beside(id, Suspended::Asleep, why, Some(view))?;
            }
        }
        Ok(())
    }
}
