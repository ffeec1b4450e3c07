//! Holds a rule to what its names meant when it was defined.
//!
//! `exists (select 1 from guest where seats = 0)` may read the outer query's `seats`. It still
//! compiles once `guest` has such a column, and means something else. So the meanings are stored with
//! the rule, and compared whenever it is compiled against a schema that has changed.

use std::rc::Rc;

use super::Rules;
use super::define::parse_stored;
use crate::catalog::{Binding, Bindings, BoundName, EventDefinition, Meaning, Outline, StoredRule};
use crate::compile::{Compiled, Reference, Referent, references};
use crate::error::{Error, Result};
use crate::external::{Layouts, MovedColumn, Trigger, moved_columns};
use crate::network::RuleNode;
use crate::plan::Rule;
use crate::syntax::tokens;

/// The word that starts at an offset in a rule's text.
pub fn word_at(text: &str, offset: usize) -> String {
    let word = text.get(offset..).and_then(|rest| tokens(rest).next());
    word.map(|token| token.unquoted()).unwrap_or_default()
}

/// Fails for the first name that has changed its meaning. One that only one side has resolved says
/// nothing: which names the compiler looks at depends on the plan that it chooses.
fn compare(text: &str, meant: &[BoundName], means: &[BoundName]) -> Result<()> {
    for gained in means.iter().filter(|name| meant.binary_search(name).is_err()) {
        let mut former = meant.iter().filter(|name| name.offset == gained.offset);
        let Some(lost) = former.find(|name| means.binary_search(name).is_err()) else { continue };
        let word = word_at(text, gained.offset);
        return Err(match (&lost.meaning, &gained.meaning) {
            (Meaning::Table(table), Meaning::Elsewhere) => {
                Error::refused(format!("no such table: main.{table}")).for_lack_of(table)
            }
            (_, Meaning::NoColumn) => Error::refused(format!("no such column: {word}")),
            (lost, gained) => Error::refused(format!(
                "{word} stood for {lost}, and now stands for {gained}: replace the rule with one \
                 that says which is meant"
            )),
        });
    }
    Ok(())
}

impl Binding {
    fn describe<'a>(&mut self, plans: impl IntoIterator<Item = &'a Rule>) {
        self.watched.clear();
        self.is_timed = false;
        for plan in plans {
            let maintained = plan.maintains().map(|maintain| &maintain.table);
            self.watched.extend(
                plan.watched().into_iter().chain(maintained).map(|table| table.name.clone()),
            );
            self.is_timed |= plan.is_timed();
        }
        self.watched.sort();
        self.watched.dedup();
    }
}

impl Rules {
    fn bindings(&self) -> Bindings<'_> {
        Bindings(&self.engine.sqlite)
    }

    /// `None` in a file whose catalog is older, or is being restored.
    pub(super) fn binding(&self, rule: &StoredRule) -> Result<Option<Binding>> {
        if self.has_bindings.get() { self.bindings().of(rule) } else { Ok(None) }
    }

    /// Says that the catalog has just been created or migrated.
    pub fn note_current_catalog(&self) {
        self.has_bindings.set(true);
    }

    pub(super) fn resolve_names(&self, rule: &StoredRule) -> Result<Vec<Reference>> {
        references(&self.engine.schema, &parse_stored(rule)?, &rule.definition)
            .map_err(Error::unplaced)
    }

    fn meanings<'a>(
        &self,
        rule: &StoredRule,
        references: impl IntoIterator<Item = &'a Reference>,
    ) -> Result<Vec<BoundName>> {
        let schema = &self.engine.schema;
        // The compiler looks at most names several times.
        let mut references: Vec<_> = references.into_iter().collect();
        references.sort_by_key(|reference| reference.at.start);
        references.dedup();
        let mut names = Vec::with_capacity(references.len());
        for Reference { at, referent } in references {
            // A `*` means whatever columns there are.
            let is_spelled =
                |name: &str| word_at(&rule.definition, at.start).eq_ignore_ascii_case(name);
            let meaning = match referent {
                Referent::Table(table) => Meaning::Table(table.name().to_owned()),
                Referent::Column(table, index) => {
                    let table = table.name().to_owned();
                    let Some(found) = schema.main_table(&table)? else { continue };
                    let column = found.columns[*index].name.to_ascii_lowercase();
                    if !is_spelled(&column) {
                        continue;
                    }
                    Meaning::Column { table, column }
                }
                Referent::Derived { variable, column } if is_spelled(column) => {
                    Meaning::Derived(variable.to_ascii_lowercase())
                }
                Referent::Derived { .. } => continue,
                Referent::Joined(columns) => {
                    let mut columns: Vec<_> =
                        columns.iter().map(|name| name.to_ascii_lowercase()).collect();
                    columns.sort();
                    Meaning::Joined(columns.join(", "))
                }
                Referent::Elsewhere => Meaning::Elsewhere,
                Referent::NoColumn => Meaning::NoColumn,
            };
            names.push(BoundName { offset: at.start, meaning });
        }
        names.sort();
        names.dedup();
        Ok(names)
    }

    /// Takes a rule's names to mean what they do now.
    pub(super) fn bind_names(&self, rule: &StoredRule, mut binding: Binding) -> Result<()> {
        binding.names = self.meanings(rule, &self.resolve_names(rule)?)?;
        self.bindings().save(rule, &binding)
    }

    fn fresh_binding(&self, rule: &StoredRule, parts: &[Compiled]) -> Result<Binding> {
        let names = self.meanings(rule, parts.iter().flat_map(|part| &part.references))?;
        let mut binding = Binding { names, ..Binding::default() };
        binding.describe(parts.iter().map(|part| &*part.rule));
        Ok(binding)
    }

    /// As [`Self::bind_names`], for a rule that has just been compiled.
    pub(super) fn bind(&self, rule: &StoredRule, parts: &[Compiled]) -> Result<()> {
        self.bindings().save(rule, &self.fresh_binding(rule, parts)?)
    }

    /// [`Self::check_names`], and then [`Self::bind`].
    pub(super) fn check_and_bind(&self, rule: &StoredRule, parts: &[Compiled]) -> Result<()> {
        let fresh = self.fresh_binding(rule, parts)?;
        if self.has_bindings.get() && self.bindings().has(rule, &fresh)? {
            return Ok(());
        } else if let Some(stored) = self.binding(rule)? {
            compare(&rule.definition, &stored.names, &fresh.names)?;
        }
        self.bindings().save(rule, &fresh)
    }

    /// Fails if one of a rule's names no longer means what it did.
    pub(super) fn check_names(&self, rule: &StoredRule) -> Result<()> {
        let Some(binding) = self.binding(rule)? else { return Ok(()) };
        compare(&rule.definition, &binding.names, &self.meanings(rule, &self.resolve_names(rule)?)?)
    }

    /// As [`Self::check_names`], for a rule that has just been compiled.
    pub(super) fn check_compiled_names(&self, rule: &StoredRule, parts: &[Compiled]) -> Result<()> {
        let Some(binding) = self.binding(rule)? else { return Ok(()) };
        compare(&rule.definition, &binding.names, &self.fresh_binding(rule, parts)?.names)
    }

    /// Fails if another program has renamed one of a rule's tables, and another table has its name.
    pub(super) fn check_tables(&self, outline: &Outline, parts: &[Compiled]) -> Result<()> {
        for table in parts.iter().flat_map(|part| &part.rule.mentions) {
            let name = table.name().to_owned();
            if let Some(renamed) = outline.renamed.get(&name) {
                return Err(Error::refused(format!(
                    "{name} stood for the table that is now {renamed}: drop that, or replace the rule"
                )));
            }
        }
        Ok(())
    }

    /// Brings a rule's binding up to date with the views that it reads, or gives it its first.
    pub(super) fn refresh_binding(&self, rule: &StoredRule, nodes: &[Rc<RuleNode>]) -> Result<()> {
        if !self.has_bindings.get() {
            return Ok(());
        }
        let mut fresh = Binding::default();
        fresh.describe(nodes.iter().map(|node| &*node.plan));
        match self.binding(rule)? {
            None => self.bind_names(rule, fresh),
            Some(stored)
                if (&stored.watched, stored.is_timed) == (&fresh.watched, fresh.is_timed) =>
            {
                Ok(())
            }
            Some(Binding { names, .. }) => self.bindings().save(rule, &Binding { names, ..fresh }),
        }
    }

    /// After another program's change to the schema, or a migration. Every rule must be compiled.
    pub fn adopt_schema(&self) -> Result<()> {
        for entry in self.book.borrow().entries.values() {
            if !entry.nodes().is_empty() {
                self.refresh_binding(&entry.stored, entry.nodes())?;
                self.renumber_histories(entry.nodes())?;
                self.add_indexes(entry.nodes())?;
            } else if !entry.stored.active && self.binding(&entry.stored)?.is_none() {
                let bound = self.bind_names(&entry.stored, Binding::default());
                bound.or_else(|error| if error.is_transient() { Err(error) } else { Ok(()) })?;
            }
        }
        Ok(())
    }

    /// Has the bindings and the events follow the columns that other programs have renamed, so that
    /// no other column passes for one of those. Says whether there were any.
    pub fn follow_moved_columns(&self) -> Result<bool> {
        let sqlite = &self.engine.sqlite;
        let schema = &self.engine.schema;
        let triggers = Trigger::all(sqlite)?;
        let mut any = false;
        for name in Layouts(sqlite).tables()? {
            let Some(table) = schema.watchable_table(&name)? else {
                continue;
            };
            let anchor = triggers.iter().find(|trigger| trigger.anchors(&name));
            if anchor.is_some_and(|anchor| anchor.former_table().is_some()) {
                continue;
            }
            let moved = moved_columns(sqlite, &table, anchor)?;
            if moved.is_empty() {
                continue;
            }
            any = true;
            self.move_bindings(&name, &moved)?;
            if let Some(event) = schema.event(table.id)
                && let Some(time) =
                    moved.iter().find(|it| it.from.eq_ignore_ascii_case(&event.column))
            {
                let event = EventDefinition { column: time.to.clone(), ..event };
                self.engine.store().save_event(&event)?;
            }
            // It must not tell of these renames twice.
            anchor.map_or(Ok(()), |anchor| anchor.remove(sqlite))?;
            Trigger::anchor(&table, false).create(sqlite)?;
        }
        Ok(any)
    }

    fn move_bindings(&self, owner: &str, moved: &[MovedColumn]) -> Result<()> {
        for entry in self.book.borrow().entries.values() {
            let Some(mut binding) = self.binding(&entry.stored)? else { continue };
            for name in &mut binding.names {
                if let Meaning::Column { table, column } = &mut name.meaning
                    && table.eq_ignore_ascii_case(owner)
                    && let Some(moved) =
                        moved.iter().find(|it| it.from.eq_ignore_ascii_case(column))
                {
                    *column = moved.to.to_ascii_lowercase();
                }
            }
            binding.names.sort();
            self.bindings().save(&entry.stored, &binding)?;
        }
        Ok(())
    }
}
