//! Takes in the rules that the catalog holds.

use std::collections::BTreeSet;
use std::sync::Arc;

use hashbrown::HashMap;

use super::Rules;
use super::lazy::Uninstalled;
use super::reading::Reading;
use super::rulebook::{Entry, Heading, Suspended};
use crate::catalog::{Outline, RuleId, StoredRule};
use crate::compile::{Compiled, Purpose, Template};
use crate::error::{Error, Result};
use crate::syntax::Shape;

/// What is known of the rules of one shape.
enum Family {
    /// One has been met, which is too few for a template.
    Single,
    Alike(Box<Template>, Heading),
    /// Each must be compiled by itself.
    Unlike,
}

/// When rules are compiled.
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

/// A stored rule, read.
struct Loaded {
    heading: Heading,
    /// `None` if it is inactive.
    compiled: Option<Result<Vec<Compiled>>>,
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
        self.has_dropped_index.set(false);
        let engine = &self.engine;
        engine.change_plans();
        let counts = self.book.take().into_counts();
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
        let reading = Reading::of(&rules)?;
        // Time wakes rules with no write.
        let is_timed = self.time.has_deadlines() || reading.is_timed || outline.has_timed_view;
        let ids = rules.iter().map(|rule| rule.id).collect();
        self.uninstalled.replace(Uninstalled { ids, outline, reading, names });
        self.engine.capture().set_uninstalled(!rules.is_empty());
        let mut book = self.book.borrow_mut();
        book.reserve(rules.len());
        for stored in rules {
            book.insert(Entry::new(stored, Heading::default()));
        }
        drop(book);
        // A broken rule's text may no longer say which tables it watches.
        if installation == Installation::Eager || is_timed || names == Names::Doubted {
            self.compile_all()
        } else {
            Ok(())
        }
    }

    /// Compiles and installs stored rules, and gives the tables that they write.
    pub(super) fn install_stored(
        &self,
        ids: BTreeSet<RuleId>,
        reading: &Reading,
        doubted_in: Option<&Outline>,
    ) -> Result<Vec<String>> {
        /// Among so few, a template would save less than looking for one costs.
        const FEW: usize = 16;
        let are_few = ids.len() <= FEW && ids.iter().all(|id| reading.has_parsed(*id));
        let mut families = HashMap::new();
        let mut written = BTreeSet::new();
        for id in ids {
            let book = self.book.borrow();
            let stored = &book.entries[&id].stored;
            let Loaded { heading, compiled } = match are_few {
                true => self.read_alone(stored, reading),
                false => self.read_among(stored, reading, &mut families),
            };
            let check = |parts: Vec<Compiled>| {
                if let Some(outline) = doubted_in.filter(|_| !self.is_asleep(id)) {
                    self.check_tables(outline, &parts)?;
                    self.check_names(stored)?;
                }
                Ok(parts)
            };
            let compiled = compiled.map(|compiled| compiled.and_then(check));
            drop(book);
            self.book.borrow_mut().entry(id).heading = heading;
            let Some(compiled) = compiled else { continue };
            for part in compiled.iter().flatten() {
                written.extend(part.writes.iter().map(|write| write.table));
                written.extend(part.rule.maintains().map(|maintain| maintain.table.id));
            }
            self.install_or_suspend(id, compiled)?;
        }
        Ok(written.into_iter().map(|table| self.engine.schema.name(table)).collect())
    }

    fn read_among(
        &self,
        stored: &StoredRule,
        reading: &Reading,
        families: &mut HashMap<Vec<u8>, Family>,
    ) -> Loaded {
        let shape = stored.active.then(|| Shape::of(&stored.definition)).flatten();
        let Some(shape) = shape.filter(|shape| shape.name.eq_ignore_ascii_case(&stored.name))
        else {
            return self.read_alone(stored, reading);
        };
        let Some(family) = families.get_mut(&shape.key) else {
            families.insert(shape.key, Family::Single);
            return self.read_alone(stored, reading);
        };
        if let Family::Alike(template, heading) = family {
            let compiled =
                Some(template.fill(&self.engine.schema, &shape).map(|filled| vec![filled]));
            return Loaded { heading: heading.clone(), compiled };
        }
        let loaded = self.read_alone(stored, reading);
        if let (Family::Single, Some(Ok(parts))) = (&family, &loaded.compiled)
            && let [sample] = parts.as_slice()
        {
            *family = match Template::new(&self.engine.schema, &shape, &stored.definition, sample) {
                Some(template) => Family::Alike(Box::new(template), loaded.heading.clone()),
                None => Family::Unlike,
            };
        }
        loaded
    }

    fn read_alone(&self, stored: &StoredRule, reading: &Reading) -> Loaded {
        let syntax = reading.parse(stored);
        let heading = syntax.as_deref().map(Heading::of).unwrap_or_default();
        let compile = || self.compile(&*syntax?, &stored.definition, Purpose::Load);
        Loaded { heading, compiled: stored.active.then(compile) }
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
