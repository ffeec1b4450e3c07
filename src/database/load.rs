//! Takes in the rules that the catalog holds.

use hashbrown::HashMap;

use super::Database;
use super::define::parse_stored;
use super::rulebook::{Entry, Heading, Suspended};
use crate::catalog::{RuleId, Store, StoredRule};
use crate::compile::{Compiled, Purpose, Template};
use crate::error::Result;
use crate::syntax::Shape;

/// What is known of the rules of one shape.
enum Family {
    /// One has been met, which is too few for a template.
    Single,
    Alike(Box<Template>, Heading),
    /// Each must be compiled by itself.
    Unlike,
}

/// A stored rule, read.
struct Loaded {
    heading: Heading,
    /// `None` if it is inactive.
    compiled: Option<Result<Compiled>>,
}

impl Database {
    /// A rule that does not compile is broken, not fatal.
    pub(super) fn load_stored_rules(&self) -> Result<()> {
        let (rules, mut families) = (Store(&self.sqlite).rules()?, HashMap::new());
        self.rulebook.borrow_mut().reserve(rules.len());
        for stored in rules {
            let Loaded { heading, compiled } = self.read_among(&stored, &mut families);
            let id = stored.id;
            self.rulebook.borrow_mut().insert(Entry::new(stored, heading));
            compiled.map_or(Ok(()), |compiled| self.install_or_suspend(id, compiled))?;
        }
        Ok(())
    }

    fn read_among(&self, stored: &StoredRule, families: &mut HashMap<Vec<u8>, Family>) -> Loaded {
        let shape = stored.active.then(|| Shape::of(&stored.definition)).flatten();
        let Some(shape) = shape.filter(|shape| shape.name.eq_ignore_ascii_case(&stored.name))
        else {
            return self.read_alone(stored);
        };
        let Some(family) = families.get_mut(&shape.key) else {
            families.insert(shape.key, Family::Single);
            return self.read_alone(stored);
        };
        if let Family::Alike(template, heading) = family {
            let compiled = Some(template.fill(&self.schema, &shape));
            return Loaded { heading: heading.clone(), compiled };
        }
        let loaded = self.read_alone(stored);
        if let (Family::Single, Some(Ok(sample))) = (&family, &loaded.compiled) {
            *family = match Template::new(&self.schema, &shape, &stored.definition, sample) {
                Some(template) => Family::Alike(Box::new(template), loaded.heading.clone()),
                None => Family::Unlike,
            };
        }
        loaded
    }

    fn read_alone(&self, stored: &StoredRule) -> Loaded {
        let syntax = parse_stored(stored);
        let heading = syntax.as_deref().map(Heading::of).unwrap_or_default();
        let compile = || self.compile(&*syntax?, &stored.definition, Purpose::Load);
        Loaded { heading, compiled: stored.active.then(compile) }
    }

    fn install_or_suspend(&self, id: RuleId, compiled: Result<Compiled>) -> Result<()> {
        let asleep = (self.session.migration.borrow().as_ref())
            .is_some_and(|migration| migration.asleep.contains(&id));
        if asleep && compiled.is_ok() {
            return self.suspend(id, Suspended::Asleep, "its tables are being rebuilt".to_owned());
        }
        let kind = if asleep { Suspended::Asleep } else { Suspended::Broken };
        match compiled.and_then(|compiled| self.install(id, compiled)) {
            Err(error) if !error.is_transient() => self.suspend(id, kind, error.message()),
            installed => installed.map(drop),
        }
    }
}
