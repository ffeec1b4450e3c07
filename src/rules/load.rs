//! Takes in the rules that the catalog holds.

use std::collections::BTreeSet;
use std::sync::Arc;

use hashbrown::HashMap;

use super::Rules;
use super::define::parse_stored;
use super::lazy::Uninstalled;
use super::rulebook::{Entry, Suspended};
use crate::catalog::{Bindings, Outline, RuleId, TableId};
use crate::compile::{Compiled, Heading, Loaded, Loader};
use crate::error::{Error, Result};

/// When rules are put in the network.
#[derive(Clone, Copy, PartialEq)]
pub enum Installation {
    Eager,
    /// See [`super::lazy`].
    Lazy,
}

/// What is known of the [`names`](super::names) in the stored rules.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Names {
    /// They mean what they did.
    #[default]
    Checked,
    /// The schema has changed since that was last found of them all.
    Doubted,
    /// The catalog does not say what they meant.
    Unbound,
}

impl Rules {
    /// Forgets the rules and the schema, and reads them again. A rule that does not compile is
    /// broken, not fatal.
    pub fn load(
        &self,
        outline: Arc<Outline>,
        installation: Installation,
        names: Names,
    ) -> Result<()> {
        self.has_bindings.set(names != Names::Unbound);
        let engine = &self.engine;
        engine.change_plans();
        let counts = self.book.take().into_counts();
        // Looking for the next deadline leaves relations in use. Were one shared with the new
        // rules, they would listen to a watch that has been forgotten.
        for network in engine.cycle.networks() {
            network.end_transition();
        }
        self.uninstalled.take();
        self.time.forget_tables();
        engine.capture().forget_tables();
        engine.capture().set_uninstalled(false);
        engine.schema.forget_all();
        if outline.has_catalog {
            let _reliance = engine.schema.rely_on(&outline);
            for event in engine.store().events()? {
                engine.schema.set_event(engine.schema.id(&event.table), Some(event.clone()));
                self.time.bind(&event.table)?;
            }
            self.load_rules(outline, installation, names)?;
        }
        self.book.borrow_mut().restore_counts(counts);
        Ok(())
    }

    fn load_rules(
        &self,
        outline: Arc<Outline>,
        installation: Installation,
        names: Names,
    ) -> Result<()> {
        let rules = self.engine.store().rules()?;
        let mut by_table = HashMap::<_, Vec<_>>::new();
        let note = |rule, table: &str| {
            by_table.entry(self.engine.schema.id(table)).or_default().push(rule)
        };
        // Time wakes rules with no write, and a broken rule may no longer watch what it did.
        let is_lazy = installation == Installation::Lazy
            && names == Names::Checked
            && !self.time.has_deadlines()
            && Bindings(&self.engine.sqlite).visit_tables(&rules, note)?;
        let ids = rules.iter().map(|rule| rule.id).collect();
        self.uninstalled.replace(Uninstalled { ids, by_table, outline, names });
        self.engine.capture().set_uninstalled(!rules.is_empty());
        let mut book = self.book.borrow_mut();
        book.reserve(rules.len());
        for stored in rules {
            book.insert(Entry::new(stored, Heading::default()));
        }
        drop(book);
        if is_lazy { Ok(()) } else { self.install_all() }
    }

    /// Installs stored rules, and gives the tables that they write.
    pub(super) fn install_stored(
        &self,
        ids: BTreeSet<RuleId>,
        doubted_in: Option<&Outline>,
    ) -> Result<BTreeSet<TableId>> {
        let mut loader = Loader::new(&self.engine.schema);
        let mut written = BTreeSet::new();
        for id in ids {
            let book = self.book.borrow();
            let stored = &book.entries[&id].stored;
            let load = || {
                let Loaded { heading, parts } = loader.load(&stored.definition, || {
                    self.engine.cx.work.borrow_mut().rules_compiled += 1;
                    parse_stored(stored)
                })?;
                if !parts.iter().all(|part| part.rule.name.eq_ignore_ascii_case(&stored.name)) {
                    // The plans are those of the rule that the text names.
                    parse_stored(stored)?;
                }
                if let Some(outline) = doubted_in.filter(|_| !self.is_asleep(id)) {
                    self.check_tables(outline, &parts)?;
                    self.check_names(stored)?;
                }
                Ok(Loaded { heading, parts })
            };
            let loaded = stored.active.then(load);
            let heading = match &loaded {
                Some(Ok(loaded)) => loaded.heading.clone(),
                _ => parse_stored(stored).as_ref().map(Heading::of).unwrap_or_default(),
            };
            drop(book);
            self.book.borrow_mut().entry(id).heading = heading;
            let Some(parts) = loaded.map(|loaded| loaded.map(|loaded| loaded.parts)) else {
                continue;
            };
            for part in parts.iter().flatten() {
                written.extend(part.writes.iter().map(|write| write.table));
                written.extend(part.rule.maintains().map(|maintain| maintain.table.id));
            }
            self.install_or_suspend(id, parts)?;
        }
        // An expiry's memory must hear of every change, if the file is to keep its rows.
        self.time.plan_expiry();
        Ok(written)
    }

    fn install_or_suspend(&self, id: RuleId, compiled: Result<Vec<Compiled>>) -> Result<()> {
        let asleep = self.is_asleep(id);
        if asleep && compiled.is_ok() {
            let why = Error::refused("its tables are being rebuilt");
            return self.suspend(id, Suspended::Asleep, why.into());
        }
        let kind = if asleep { Suspended::Asleep } else { Suspended::Broken };
        match compiled.and_then(|compiled| self.install(id, compiled)) {
            Err(error) if !error.is_transient() => self.suspend(id, kind, error.into()),
            installed => installed.map(drop),
        }
    }
}
