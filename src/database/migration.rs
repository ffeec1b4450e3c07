//! Schema changes. Rules are bound by name: one that a change breaks refuses it, or, inside a
//! transaction, sleeps until its tables are back.

use std::collections::BTreeSet;
use std::rc::Rc;

use super::Database;
use super::analysis::Analysis;
use super::define::{maintained_by, parse_stored};
use super::rulebook::{Status, Suspended, Suspension};
use super::write::Reach;
use crate::catalog::{RuleId, guard};
use crate::compile::Purpose;
use crate::error::{Error, Result};
use crate::plan::Rule;
use crate::sqlite::Effects;
use crate::syntax::ast::EventKind;
use crate::syntax::{names_in, renamed_to};
use crate::transition::Barrier;

/// The schema changes of the open transaction that the commit must answer for.
#[derive(Clone, Default)]
pub struct Migration {
    pub asleep: BTreeSet<RuleId>,
    copies: Vec<RenamedCopy>,
    /// The tables that it has created, dropped or altered, in lower case.
    redefined: BTreeSet<String>,
}

/// A table that was renamed, perhaps to be copied back and dropped.
#[derive(Clone)]
struct RenamedCopy {
    name: String,
    original: String,
}

/// What becomes of a rule that does not compile.
#[derive(Clone, Copy, PartialEq)]
enum IfBroken {
    Sleep,
    RefuseChange,
    RefuseCommit,
}

impl Database {
    /// Runs a `create`, `drop` or `alter`.
    pub(super) fn change_schema(
        &self,
        analysis: &Analysis,
        run: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        self.require_idle()?;
        self.notice_rollback()?;
        match analysis.reach(self)? {
            Reach::Catalog => return self.edit_catalog(run),
            Reach::Elsewhere if self.is_unconcerned(analysis) => {
                self.begin_edition();
                return run();
            }
            // SQLite refuses it, unless there is nothing to do.
            _ if self.sqlite.is_read_only()? => return run(),
            _ => {}
        }
        let unit = self.begin_protected()?;
        analysis.reach(self)?;
        let (effects, capture, rows) =
            (analysis.effects.borrow(), &self.cx.capture, self.cx.capture.rows.get());
        capture.ignored.replace(effects.dropped.clone());
        run()?;
        capture.ignored.take();
        capture.end_statement()?;
        self.begin_edition();
        let new_name = renamed_to(&analysis.text).filter(|_| !effects.alters_elsewhere);
        if !unit.owns_transaction {
            self.note_copies(&effects, new_name.as_deref());
        }
        if let Some(new_name) =
            new_name.as_ref().filter(|_| self.known.state.get().is_some_and(|state| state.guard))
        {
            guard::remove(&self.sqlite, new_name)?;
        }
        let if_broken =
            if unit.owns_transaction { IfBroken::RefuseChange } else { IfBroken::Sleep };
        let claimed = effects
            .created_virtual
            .as_deref()
            .map_or_else(Vec::new, |name| self.claimable_by(name));
        self.rebind(
            effects.redefined.iter().chain(&new_name).chain(&claimed).map(String::as_str),
            if_broken,
        )?;
        // Foreign keys may have changed a table of a rule that has just gone to sleep.
        capture.written().iter().try_for_each(|watch| capture.check_unbarred(&watch.table.name))?;
        self.finish_edit(rows)?;
        unit.commit()
    }

    /// The watched tables that SQLite may take for a virtual table's own, going by their names.
    fn claimable_by(&self, virtual_table: &str) -> Vec<String> {
        let is_claimable = |table: &&str| {
            table.rsplit_once('_').is_some_and(|(stem, _)| stem.eq_ignore_ascii_case(virtual_table))
        };
        self.rulebook.borrow().watched_tables().filter(is_claimable).map(str::to_owned).collect()
    }

    fn is_unconcerned(&self, analysis: &Analysis) -> bool {
        let rulebook = self.rulebook.borrow();
        let is_mentioned =
            |name: &String| rulebook.mentioning(self.schema.id(name)).next().is_some();
        rulebook.suspended.is_empty()
            && !analysis.effects.borrow().redefined.iter().any(is_mentioned)
    }

    fn with_migration(&self, change: impl FnOnce(&mut Migration)) {
        change(Rc::make_mut(self.session.migration.borrow_mut().get_or_insert_default()));
    }

    fn note_copies(&self, effects: &Effects, new_name: Option<&str>) {
        self.with_migration(|Migration { copies, redefined, .. }| {
            redefined.extend(
                effects
                    .redefined
                    .iter()
                    .map(String::as_str)
                    .chain(new_name)
                    .map(str::to_ascii_lowercase),
            );
            let is_subject = |copy: &RenamedCopy| {
                effects.redefined.first().is_some_and(|name| name.eq_ignore_ascii_case(&copy.name))
            };
            let subject = copies
                .iter()
                .position(is_subject)
                .filter(|_| new_name.is_some() || effects.dropped.is_some());
            let original = subject
                .map(|index| copies.remove(index).original)
                .or(effects.redefined.first().cloned());
            if let Some((name, original)) = new_name
                .zip(original)
                .filter(|(name, original)| !name.eq_ignore_ascii_case(original))
            {
                copies.push(RenamedCopy { name: name.to_owned(), original });
            }
        });
    }

    pub(super) fn note_sleep(&self, id: RuleId, asleep: bool) {
        if asleep {
            self.with_migration(|migration| _ = migration.asleep.insert(id));
        } else if self
            .session
            .migration
            .borrow()
            .as_ref()
            .is_some_and(|migration| migration.asleep.contains(&id))
        {
            self.with_migration(|migration| _ = migration.asleep.remove(&id));
        }
    }

    /// Before a commit: wakes every rule that sleeps, or fails naming one that cannot.
    pub(super) fn end_migration(&self) -> Result<()> {
        let Some(migration) = self.session.migration.take() else { return Ok(()) };
        self.check_event_tables()?;
        if migration.asleep.is_empty() {
            return Ok(());
        }
        self.begin_edition();
        self.rebind([], IfBroken::RefuseCommit)?;
        self.finish_edit(self.cx.capture.rows.get())
    }

    /// Compiles again the rules that name these tables, whose event definition has changed.
    pub(super) fn rebind_event_rules(&self, table: &str) -> Result<()> {
        self.rebind([table], IfBroken::RefuseChange)
    }

    /// Compiles again the rules that name these tables, and those that are suspended.
    fn rebind<'a>(
        &self,
        tables: impl IntoIterator<Item = &'a str>,
        if_broken: IfBroken,
    ) -> Result<()> {
        let (tables, mut ids) = (Vec::from_iter(tables), self.rulebook.borrow().suspended.clone());
        self.schema.forget_views();
        for table in tables.iter().map(|table| self.schema.id(table)) {
            self.schema.forget(table);
            ids.extend(self.rulebook.borrow().mentioning(table));
        }
        // Every rule lets go of the old tables before any takes up the new.
        let former = |id: RuleId| {
            (id, self.rulebook.borrow().entries[&id].suspension().map(|suspension| suspension.kind))
        };
        let rules: Vec<_> = ids.into_iter().map(former).collect();
        rules.iter().for_each(|(id, _)| self.uninstall(*id));
        tables.iter().try_for_each(|table| self.bind_event_table(table))?;
        let mut refusals = Vec::new();
        for (id, was) in rules {
            let stored = self.rulebook.borrow().entries[&id].stored.clone();
            let installed = self.compile_stored(&stored, Purpose::Recheck).and_then(|compiled| {
                match self.renamed_copy(&compiled.rule).filter(|_| was != Some(Suspended::Broken)) {
                    Some(copy) => Err(Error::refused(format!(
                        "{copy}, a renamed copy of its table, is still there"
                    ))),
                    None => self.install(id, compiled),
                }
            });
            match installed {
                // A change that breaks nothing may still change what a name or a `*` means.
                Ok(node) if node.plan.maintains().is_some() => self.test_all_rows(&node),
                Ok(node) if was.is_some() && node.plan.is_check() && !node.plan.is_dynamic() => {
                    self.test_all_rows(&node)
                }
                Ok(_) => {}
                Err(error) if error.is_transient() => return Err(error),
                Err(error) if was == Some(Suspended::Broken) => {
                    self.suspend(id, Suspended::Broken, error.message())?
                }
                Err(error) if if_broken == IfBroken::Sleep => {
                    self.suspend(id, Suspended::Asleep, error.message())?
                }
                Err(error) => refusals.push((stored.name, error)),
            }
        }
        let Some(((rule, error), others)) = refusals.split_first() else {
            return if if_broken == IfBroken::RefuseChange {
                self.check_event_tables()
            } else {
                Ok(())
            };
        };
        let what = if if_broken == IfBroken::RefuseCommit {
            "it must be mended or dropped before the commit"
        } else {
            "this change would break it"
        };
        let others: Vec<_> = others.iter().take(10).map(|(name, _)| name.as_str()).collect();
        let others = if others.is_empty() {
            String::new()
        } else {
            format!(" (likewise {})", others.join(", "))
        };
        Err(Error::refused(format!("{what}: {}{others}", error.message())).in_rule(rule))
    }

    fn renamed_copy(&self, rule: &Rule) -> Option<String> {
        let (migration, mut tables) = (self.session.migration.borrow(), rule.watched());
        tables.extend(rule.maintains().map(|maintain| &maintain.table));
        let is_its = |copy: &&RenamedCopy| {
            tables.iter().any(|table| table.name.eq_ignore_ascii_case(&copy.original))
        };
        migration.as_ref()?.copies.iter().find(is_its).map(|copy| copy.name.clone())
    }

    /// Keeps an active rule out of the network, and bars the writes that it would have to see.
    pub(super) fn suspend(&self, id: RuleId, kind: Suspended, why: String) -> Result<()> {
        let asleep = kind == Suspended::Asleep;
        let mut rulebook = self.rulebook.borrow_mut();
        let stored = &rulebook.entries[&id].stored;
        // It may not even parse, so any name in its condition may be a table's.
        let syntax = parse_stored(stored).ok();
        let condition = syntax.as_ref().map_or(0..stored.definition.len(), |rule| {
            rule.name.at.end..rule.action.first().map_or(rule.at.end, |command| command.at.start)
        });
        let mut unvisited = names_in(&stored.definition[condition]);
        unvisited.extend(syntax.as_deref().and_then(maintained_by));
        // An append that the rule would miss is let in only to fill a table that is being rebuilt.
        let is_rebuilt =
            |name: &str| {
                self.session.migration.borrow().as_ref().is_some_and(|migration| {
                    migration.redefined.contains(&name.to_ascii_lowercase())
                })
            };
        let appended = syntax
            .and_then(|rule| rule.on)
            .filter(|on| on.kind == EventKind::Append && !is_rebuilt(&on.table.name.text));
        let (mut tables, rule) = (Vec::<String>::new(), Rc::<str>::from(stored.name.as_str()));
        while let Some(name) = unvisited.pop() {
            if tables.iter().any(|table| table.eq_ignore_ascii_case(&name)) {
                continue;
            }
            unvisited.extend(self.schema.view_text(&name)?.iter().flat_map(|view| names_in(view)));
            let (rule, why) = (Rc::clone(&rule), why.clone());
            self.cx.capture.raise(
                &name,
                if asleep {
                    Barrier::Asleep {
                        rule,
                        inserts: appended.as_ref().is_none_or(|on| !on.table.name.is(&name)),
                    }
                } else {
                    Barrier::Broken { rule, why }
                },
            );
            tables.push(name);
        }
        rulebook.set_status(id, Status::Suspended(Box::new(Suspension { kind, why, tables })));
        self.note_sleep(id, asleep);
        Ok(())
    }
}
