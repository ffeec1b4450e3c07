//! Rules that cannot hear another program's changes, and must not keep the rest from doing so.

use hashbrown::HashMap;

use super::Rules;
use super::reading::Reading;
use super::rulebook::Status;
use crate::catalog::RuleId;
use crate::error::{Error, Result};

/// How often each rule had fired at some point.
pub struct Firings(HashMap<RuleId, u64>);

impl Rules {
    /// Takes active rules out of the network, and leaves the catalog as it is.
    pub fn set_aside(&self, names: &[String]) -> Vec<RuleId> {
        let ids: Vec<_> =
            names.iter().filter_map(|name| Some(self.active(name).first()?.id)).collect();
        for id in &ids {
            self.uninstall(*id);
        }
        ids
    }

    /// Undoes [`Self::set_aside`], unless all rules have been loaded again since.
    pub fn bring_back(&self, mut ids: Vec<RuleId>) -> Result<()> {
        ids.retain(|id| matches!(self.book.borrow().entries[id].status, Status::Inactive));
        self.install_stored(ids.into_iter().collect(), &Reading::default()).map(drop)
    }

    pub fn firings(&self) -> Firings {
        let book = self.book.borrow();
        Firings(book.entries.iter().map(|(id, entry)| (*id, entry.counts().firings)).collect())
    }

    /// The names of the rules that have fired since, maintain rules last.
    pub fn fired_since(&self, Firings(earlier): &Firings) -> Vec<String> {
        let book = self.book.borrow();
        let mut fired = Vec::new();
        for (id, entry) in &book.entries {
            if earlier.get(id).is_some_and(|firings| *firings < entry.counts().firings) {
                fired.push(entry);
            }
        }
        fired.sort_by_key(|entry| entry.nodes().iter().any(|node| node.plan.maintains().is_some()));
        fired.iter().map(|entry| entry.stored.name.clone()).collect()
    }

    /// For each rule that is broken here and may watch one of these tables, an error that says so.
    /// Once the schema `has_changed`, one for every other broken rule too.
    pub fn deaf_to(&self, tables: &[String], has_changed: bool) -> Vec<Error> {
        let book = self.book.borrow();
        let mut errors = Vec::new();
        for entry in book.suspended.iter().map(|id| &book.entries[id]) {
            let Some(suspension) = entry.suspension() else { continue };
            let is_its = |table: &&String| {
                suspension.tables.iter().any(|own| own.eq_ignore_ascii_case(table))
            };
            let why = &suspension.why.message;
            let message = match tables.iter().find(is_its) {
                Some(table) => format!("it missed the changes to {table}, as it is broken: {why}"),
                None if has_changed => format!("it is broken, and judges no write: {why}"),
                None => continue,
            };
            errors.push(Error::refused(message).in_rule(&entry.stored.name));
        }
        errors
    }
}
