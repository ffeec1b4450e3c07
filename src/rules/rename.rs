//! Rewrites the rules that name a table or a column which is renamed, as SQLite does triggers.
//!
//! The compiler says which names in a rule's text mean the thing, by the schema as it was. A rule
//! is rewritten only if its names then mean just what they did. Otherwise it keeps its text, and
//! so refuses the change.

use std::collections::BTreeSet;

use super::define::parse_stored;
use super::rebind::IfBroken;
use super::stars::{Lagging, Starred};
use super::trails::RenamedCopy;
use super::{Rules, Setting};
use crate::catalog::{EventDefinition, StoredRule, TableId};
use crate::compile::{Purpose, Reference, Referent};
use crate::error::{Error, Result};
use crate::syntax::ast::{Definition, Item, Name, RuleForm, Subject};
use crate::syntax::{Place, conflict_targets, quote, quote_if_needed, respelled, words_in};

/// One rule's new text, and what its names must mean in it.
pub struct Rewrite {
    rule: StoredRule,
    meant: Vec<Meaning>,
}

#[derive(PartialEq)]
struct Meaning {
    table: TableId,
    column: usize,
}

/// `rename column`, worked out before SQLite has run it.
pub struct ColumnRename {
    /// Rules may know the table by its name, or by one that it has had in this transaction.
    tables: Vec<TableId>,
    old: String,
    new: String,
    rewrites: Vec<Rewrite>,
    starred: Vec<Starred>,
}

fn meanings(references: &[Reference]) -> Vec<Meaning> {
    let meaning = |reference: &Reference| match reference.referent {
        Referent::Column(table, column) => Some(Meaning { table, column }),
        _ => None,
    };
    references.iter().filter_map(meaning).collect()
}

impl Rules {
    /// The stored rules that have a word in their text.
    pub(super) fn using_word(&self, word: &str) -> Vec<StoredRule> {
        let book = self.book.borrow();
        let has_it = |rule: &&StoredRule| words_in(&rule.definition, word).next().is_some();
        book.entries.values().map(|entry| &entry.stored).filter(has_it).cloned().collect()
    }

    /// `None` if the rule does not compile, or its names have changed their meaning.
    fn references(&self, rule: &StoredRule) -> Result<Option<Vec<Reference>>> {
        match self.check_names(rule).and_then(|()| self.resolve_names(rule)) {
            Err(error) if error.is_transient() => Err(error),
            found => Ok(found.ok()),
        }
    }

    /// Runs `work` while the tables that this transaction has renamed answer to their old names.
    pub(super) fn under_old_names<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let schema = &self.engine.schema;
        let renamed = self.renamed_tables()?;
        let result = renamed
            .iter()
            .try_for_each(|table| schema.pretend(&table.original, &table.name))
            .and_then(|()| work());
        for table in &renamed {
            schema.forget(schema.id(&table.original));
        }
        result
    }

    pub fn plan_column_rename(
        &self,
        table: &str,
        old: String,
        new: String,
    ) -> Result<ColumnRename> {
        if self.is_view(table) {
            let message =
                "its query names its columns: use \"create or replace materialized view\"";
            return Err(Error::refused(message).in_rule(table));
        }
        let starred = self.under_old_names(|| self.starred_columns(&old))?;
        Ok(ColumnRename { starred, ..self.plan_rewrites(table, old, new)? })
    }

    fn plan_rewrites(&self, table: &str, old: String, new: String) -> Result<ColumnRename> {
        let schema = &self.engine.schema;
        let column = schema.main_table(table)?.and_then(|table| table.column_index(&old));
        let renamed = self.renamed_tables()?;
        let earlier = renamed.iter().filter(|renamed| renamed.name.eq_ignore_ascii_case(table));
        let names = earlier.map(|renamed| renamed.original.as_str()).chain([table]);
        let tables: Vec<_> = names.map(|name| schema.id(name)).collect();
        let mut rewrites = Vec::new();
        self.under_old_names(|| {
            for rule in self.using_word(&old) {
                let Some(references) = self.references(&rule)? else { continue };
                let is_named = |at: Place, column: Option<usize>| {
                    tables.iter().any(|&id| {
                        let referent =
                            column.map_or(Referent::Table(id), |it| Referent::Column(id, it));
                        references.contains(&Reference { at, referent })
                    })
                };
                let targets = conflict_targets(&rule.definition);
                let in_target = |at: Place| {
                    targets.iter().any(|target| target.holds(at) && is_named(target.table, None))
                };
                let places: Vec<_> = words_in(&rule.definition, &old)
                    .filter(|at| is_named(*at, column) || in_target(*at))
                    .collect();
                if column.is_some() && !places.is_empty() {
                    let mut definition =
                        respelled(&rule.definition, &places, &quote_if_needed(&new));
                    self.keep_view_columns(&rule, &old, &mut definition)?;
                    rewrites.push(Rewrite {
                        rule: StoredRule { definition, ..rule },
                        meant: meanings(&references),
                    });
                }
            }
            Ok(())
        })?;
        Ok(ColumnRename { tables, old, new, rewrites, starred: Vec::new() })
    }

    pub fn is_view(&self, name: &str) -> bool {
        let book = self.book.borrow();
        book.named(name).is_some_and(|entry| entry.heading.form == RuleForm::MaterializedView)
    }

    /// Lists a materialized view's columns in its new text, if one has its name from the column `old`.
    fn keep_view_columns(&self, rule: &StoredRule, old: &str, text: &mut String) -> Result<()> {
        let Definition::View(view) = parse_stored(rule)? else { return Ok(()) };
        let Some(table) = self.engine.schema.main_table(&rule.name)? else { return Ok(()) };
        let is_alias =
            |item: &Item| matches!(item, Item::Value { name: Some(name), .. } if name.is(old));
        let is_aliased =
            view.select.cores.iter().take(1).flat_map(|core| &core.items).any(is_alias);
        let takes_names_by_place = view.columns.is_empty() && view.stars().is_none();
        if takes_names_by_place && table.column_index(old).is_some() && !is_aliased {
            let names: Vec<_> =
                table.columns.iter().map(|column| quote_if_needed(&column.name)).collect();
            text.insert_str(view.name.at.end, &format!("({})", names.join(", ")));
        }
        Ok(())
    }

    /// Once SQLite has renamed the column. The materialized views that have it from a `*` rename it
    /// too. Gives their names.
    pub(super) fn follow_column_rename(&self, rename: &ColumnRename) -> Result<Vec<String>> {
        self.rewrite_for(rename)?;
        let mut views = Vec::new();
        while let Some(Lagging { view, old, new }) =
            self.under_old_names(|| self.lagging_column(&rename.starred, &rename.new))?
        {
            let sql = format!(
                "alter table main.{} rename column {} to {}",
                quote(&view),
                quote(&old),
                quote(&new)
            );
            let rename = self.plan_rewrites(&view, old, new)?;
            self.engine.sqlite.execute_batch(&sql)?;
            self.rewrite_for(&rename)?;
            views.push(view);
        }
        Ok(views)
    }

    fn rewrite_for(&self, rename: &ColumnRename) -> Result<()> {
        let schema = &self.engine.schema;
        for &id in &rename.tables {
            if let Some(event) = schema.event(id)
                && event.column.eq_ignore_ascii_case(&rename.old)
            {
                let event = EventDefinition { column: rename.new.clone(), ..event };
                self.engine.store().save_event(&event)?;
                schema.set_event(id, Some(event));
            }
            schema.forget(id);
        }
        self.note_column_renamed(&rename.tables, &rename.old, &rename.new);
        schema.forget_views();
        self.under_old_names(|| {
            rename.rewrites.iter().try_for_each(|rewrite| self.rewrite(rewrite))
        })
    }

    /// Has the rules follow the tables that were renamed, and whose old names are free. Gives the
    /// names concerned.
    pub(super) fn follow_table_renames(&self) -> Result<Vec<String>> {
        let renamed = self.renamed_tables()?;
        let rewrites = self.plan_table_rewrites(&renamed)?;
        let names = self.move_events(&renamed)?;
        rewrites.iter().try_for_each(|rewrite| self.rewrite(rewrite))?;
        Ok(names)
    }

    fn plan_table_rewrites(&self, renamed: &[RenamedCopy]) -> Result<Vec<Rewrite>> {
        let schema = &self.engine.schema;
        let mut rewrites = Vec::new();
        let mut seen = BTreeSet::new();
        self.under_old_names(|| {
            for rule in renamed.iter().flat_map(|table| self.using_word(&table.original)) {
                if !seen.insert(rule.id) {
                    continue;
                }
                let Some(references) = self.references(&rule)? else { continue };
                let mut edits = Vec::new();
                let mut meant = meanings(&references);
                for table in renamed {
                    let id = schema.id(&table.original);
                    let named = |at: &Place| {
                        references.contains(&Reference { at: *at, referent: Referent::Table(id) })
                    };
                    edits.extend(
                        words_in(&rule.definition, &table.original)
                            .filter(named)
                            .map(|at| (at, quote_if_needed(&table.name))),
                    );
                    for meaning in meant.iter_mut().filter(|meaning| meaning.table == id) {
                        meaning.table = schema.id(&table.name);
                    }
                }
                edits.sort_by_key(|(at, _)| std::cmp::Reverse(at.start));
                let mut definition = rule.definition.clone();
                for (at, name) in &edits {
                    definition = respelled(&definition, &[*at], name);
                }
                if !edits.is_empty() {
                    rewrites.push(Rewrite { rule: StoredRule { definition, ..rule }, meant });
                }
            }
            Ok(())
        })?;
        Ok(rewrites)
    }

    /// Has the events follow some tables to their new names. Gives the names concerned.
    fn move_events(&self, renamed: &[RenamedCopy]) -> Result<Vec<String>> {
        let schema = &self.engine.schema;
        let mut names = Vec::new();
        for table in renamed {
            if let Some(event) = schema.event(schema.id(&table.original)) {
                let event = EventDefinition { table: table.name.clone(), ..event };
                self.store_event(&table.original, None)?;
                self.store_event(&table.name, Some(event))?;
            }
            names.extend([table.original.clone(), table.name.clone()]);
        }
        schema.forget_views();
        Ok(names)
    }

    /// `alter materialized view … rename to`. Rules follow at once, even inside a transaction.
    pub fn rename_view(
        &self,
        name: &Name,
        new: &Name,
        if_exists: bool,
        setting: Setting,
    ) -> Result<()> {
        let schema = &self.engine.schema;
        let view = self.book.borrow().named(&name.text).map(|entry| entry.stored.clone());
        let view = match view.filter(|view| self.is_view(&view.name)) {
            Some(view) => view,
            None if if_exists => return Ok(()),
            None => return Err(self.unknown(Subject::Only(RuleForm::MaterializedView), name)),
        };
        if let Some(other) = self.book.borrow().named(&new.text) {
            let message =
                format!("{} {} already exists", other.heading.form.noun(), other.stored.name);
            return Err(Error::definition(message, new.at));
        }
        let renamed = [RenamedCopy { name: new.text.clone(), original: view.name.clone() }];
        let mut rewrites = self.plan_table_rewrites(&renamed)?;
        let own = rewrites.iter().position(|rewrite| rewrite.rule.id == view.id);
        let Some(own) = own.filter(|_| self.obstacle(&view.name).is_none()) else {
            let why = "it is broken: mend it with \"create or replace materialized view\" first";
            return Err(Error::refused(why).in_rule(&view.name));
        };
        rewrites[own].rule.name.clone_from(&new.text);
        self.engine.change_catalog();
        self.uninstall(view.id);
        self.discard_waiting(&view.name)?;
        self.rename_view_table(&view.name, &new.text).map_err(|error| error.at(new.at))?;
        let tables = self.move_events(&renamed)?;
        self.under_old_names(|| rewrites.iter().try_for_each(|rewrite| self.rewrite(rewrite)))?;
        let stored = &rewrites[own].rule;
        self.book.borrow_mut().rename(view.id, &new.text);
        if let Definition::View(view) = parse_stored(stored)? {
            self.create_view_index(&view)?;
        }
        schema.forget(schema.id(&new.text));
        if stored.active {
            self.install(view.id, self.compile_stored(stored, Purpose::Recheck)?)?;
        }
        let if_broken =
            if setting == Setting::Alone { IfBroken::RefuseChange } else { IfBroken::Sleep };
        self.rebind(&tables, if_broken)?;
        self.restate_log(&renamed)
    }

    fn rewrite(&self, Rewrite { rule, meant }: &Rewrite) -> Result<()> {
        match self.references(rule)? {
            None => Ok(()),
            Some(references) if meanings(&references) != *meant => {
                Err(Error::refused("this change would break it: the new name is taken in its text")
                    .in_rule(&rule.name))
            }
            Some(_) => {
                let former = self.book.borrow().entries[&rule.id].stored.clone();
                if let Some(binding) = self.binding(&former)? {
                    self.bind_names(rule, binding)?;
                }
                self.book
                    .borrow_mut()
                    .entry(rule.id)
                    .stored
                    .definition
                    .clone_from(&rule.definition);
                self.engine.store().save_rule(rule)
            }
        }
    }
}
