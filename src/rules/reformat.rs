//! Definitions that only lay a stored rule out anew.

use super::Rules;
use super::define::parse_stored;
use super::names::word_at;
use crate::compile::{Referent, references};
use crate::error::Result;
use crate::syntax::Wording;
use crate::syntax::ast::Definition;

impl Rules {
    /// Whether a stored rule says what this definition does, however each is laid out.
    pub fn is_reformatted(&self, definition: &Definition, text: &str) -> Result<bool> {
        let name = &definition.name().text;
        let stored = self.book.borrow().named(name).map(|entry| entry.stored.clone());
        let Some(stored) = stored else { return Ok(false) };
        let Ok(former) = parse_stored(&stored) else { return Ok(false) };
        Ok(former.form() == definition.form()
            && self.wording(&former, &stored.definition)? == self.wording(definition, text)?)
    }

    /// Stores the text of a definition that [`Self::is_reformatted`], and leaves the rule at work. The
    /// former text stays if the new one would rename something that the application sees.
    pub fn reformat(&self, definition: &Definition, text: &str) -> Result<()> {
        let name = &definition.name().text;
        let stored = self.book.borrow().named(name).map(|entry| entry.stored.clone());
        let Some(mut stored) = stored else { return Ok(()) };
        if parse_stored(&stored)?.labels(&stored.definition) != definition.labels(text) {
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
    fn wording(&self, definition: &Definition, text: &str) -> Result<Wording> {
        let mut unknown = Vec::new();
        if text.contains('"') {
            let names = match references(&self.engine.schema, definition, text) {
                Err(error) if error.is_transient() => return Err(error),
                names => names.unwrap_or_default(),
            };
            let texts = names.iter().filter(|name| name.referent == Referent::NoColumn);
            unknown.extend(texts.map(|name| word_at(text, name.at.start)));
        }
        Ok(Wording::of(definition, text, &unknown))
    }
}
