//! What only assertions are asked: whether they are valid, and whether they can be deferred.

use std::sync::Arc;

use super::Rules;
use super::define::parse_stored;
use super::rulebook::{Entry, Rulebook};
use crate::error::{Error, Result};
use crate::syntax::ast::{Definition, Name, RuleForm, Subject};

impl Rules {
    fn assertion<'a>(&self, book: &'a Rulebook, name: &Name) -> Result<&'a Entry> {
        match book.named(&name.text) {
            Some(entry) if entry.heading.form == RuleForm::Assertion => Ok(entry),
            Some(entry) => {
                let noun = entry.heading.form.noun();
                Err(Error::definition(
                    format!("{} is a {noun}, not an assertion", name.text),
                    name.at,
                ))
            }
            None => Err(self.unknown(Subject::Only(RuleForm::Assertion), name)),
        }
    }

    /// The text of an active assertion, without any `not valid`.
    pub fn validated_text(&self, name: &Name) -> Result<String> {
        let book = self.book.borrow();
        let stored = &self.assertion(&book, name)?.stored;
        let obstacle = match stored.active {
            true => self.obstacle(&stored.name),
            false => Some("it is not active: use \"activate rule\" first".to_owned()),
        };
        if let Some(why) = obstacle {
            return Err(Error::refused(why).in_rule(&stored.name));
        }
        let mut text = stored.definition.clone();
        if let Some(at) = parse_stored(stored)?.not_valid() {
            text.replace_range(at.start..at.end, "");
        }
        Ok(text)
    }

    /// The assertions that `set constraints` names, or with `None` all that are deferrable.
    pub fn deferrable_assertions(&self, names: Option<&[Name]>) -> Result<Vec<Arc<str>>> {
        let book = self.book.borrow();
        let Some(names) = names else {
            let plans =
                book.entries.values().filter_map(|entry| Some(&entry.nodes().first()?.plan));
            return Ok(plans.filter(|it| it.deferrable).map(|it| Arc::clone(&it.name)).collect());
        };
        let deferrable = |name: &Name| {
            let stored = &self.assertion(&book, name)?.stored;
            if !matches!(parse_stored(stored)?, Definition::Assertion(it) if it.deferrable) {
                let message = format!(
                    "assertion {} is not deferrable: replace it with one that says \"deferrable\"",
                    name.text
                );
                return Err(Error::definition(message, name.at));
            }
            match self.obstacle(&stored.name) {
                Some(why) => Err(Error::refused(why).in_rule(&stored.name)),
                None => Ok(stored.name.as_str().into()),
            }
        };
        names.iter().map(deferrable).collect()
    }
}
