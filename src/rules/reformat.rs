//! Definitions that only lay a stored rule out anew, or that leave its condition as it is.

use super::define::parse_stored;
use super::names::word_at;
use super::{Existing, Rules};
use crate::compile::{Referent, references};
use crate::error::Result;
use crate::syntax::ast::{CommandKind, Definition};
use crate::syntax::{Place, Wording};

impl Rules {
    /// Whether a stored rule says what this definition does, however each is laid out.
    pub fn is_reformatted(&self, definition: &Definition, text: &str) -> Result<bool> {
        let name = &definition.name().text;
        let stored = self.book.borrow().named(name).map(|entry| entry.stored.clone());
        let Some(stored) = stored else { return Ok(false) };
        let Ok(former) = parse_stored(&stored) else { return Ok(false) };
        Ok(former.form() == definition.form()
            && !validates(definition, &former)
            && self.wording(&former, &stored.definition, &[former.at()])?
                == self.wording(definition, text, &[definition.at()])?)
    }

    /// Whether a definition can take over the matches of the active rule that it replaces.
    pub fn existing_matches(&self, definition: &Definition, text: &str) -> Result<Existing> {
        let book = self.book.borrow();
        let entry = book.named(&definition.name().text).filter(|entry| entry.stored.active);
        let Some(entry) = entry else { return Ok(Existing::Fire) };
        let Ok(former) = parse_stored(&entry.stored) else { return Ok(Existing::Fire) };
        // A check must hold of all rows, and has only if it has been at work as one.
        let must_be_tested = is_check(definition)
            && (!is_check(&former)
                || entry.suspension().is_some()
                || validates(definition, &former));
        let is_same = match (condition(&former), condition(definition)) {
            (Some(was), Some(is)) if former.form() == definition.form() && !must_be_tested => {
                self.wording(&former, &entry.stored.definition, was)?
                    == self.wording(definition, text, is)?
            }
            _ => false,
        };
        Ok(if is_same { Existing::Keep } else { Existing::Fire })
    }

    /// Stores the text of a definition that [`Self::is_reformatted`], and leaves the rule at work. The
    /// former text stays if the new one would rename something that the application sees.
    pub fn reformat(&self, definition: &Definition, text: &str) -> Result<()> {
        let name = &definition.name().text;
        let stored = self.book.borrow().named(name).map(|entry| entry.stored.clone());
        let Some(mut stored) = stored else { return Ok(()) };
        let former = parse_stored(&stored)?;
        // An assertion that has been validated stays so.
        if former.labels(&stored.definition) != definition.labels(text)
            || validates(&former, definition)
        {
            return Ok(());
        }
        // A name that has changed its meaning must not be bound afresh in passing.
        match self.check_names(&stored) {
            Err(error) if !error.is_transient() => return Ok(()),
            checked => checked?,
        }
        let binding = self.binding(&stored)?;
        stored.definition = definition.stored_text(text);
        binding.map_or(Ok(()), |binding| self.bind_names(&stored, binding))?;
        self.engine.change_catalog();
        self.engine.store().save_rule(&stored)?;
        let id = stored.id;
        self.book.borrow_mut().entry(id).stored = stored;
        Ok(())
    }

    /// Only the schema can tell whether a word in double quotes is a name or text.
    fn wording(&self, definition: &Definition, text: &str, places: &[Place]) -> Result<Wording> {
        let mut unknown = Vec::new();
        if text.contains('"') {
            let names = match references(&self.engine.schema, definition, text) {
                Err(error) if error.is_transient() => return Err(error),
                names => names.unwrap_or_default(),
            };
            let texts = names.iter().filter(|name| name.referent == Referent::NoColumn);
            unknown.extend(texts.map(|name| word_at(text, name.at.start)));
        }
        Ok(Wording::of(definition, text, places, &unknown))
    }
}

/// Whether only the second is `not valid`.
fn validates(definition: &Definition, former: &Definition) -> bool {
    definition.not_valid().is_none() && former.not_valid().is_some()
}

fn is_check(definition: &Definition) -> bool {
    matches!(definition, Definition::Assertion(_))
        || definition.commands().any(|command| matches!(command, CommandKind::Abort(_)))
}

/// The parts of a rule's text that say what its matches are, if it fires for matches that last.
fn condition(definition: &Definition) -> Option<&[Place]> {
    match definition {
        Definition::Production(rule) if definition.maintained().is_none() => {
            Some(&rule.condition_at)
        }
        Definition::Assertion(assertion) => Some(std::slice::from_ref(&assertion.condition_at)),
        _ => None,
    }
}
