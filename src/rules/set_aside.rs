//! Rules that cannot take part in a transition, and must not keep the rest from doing so.

use super::Rules;
use super::define::parse_stored;
use super::rulebook::{Entry, Status};
use crate::catalog::RuleId;
use crate::error::{Error, Result};
use crate::plan::Rule;

impl Rules {
    /// Takes active rules out of the network, and leaves the catalog as it is.
    pub fn set_aside(&self, names: &[String]) -> Vec<RuleId> {
        let mut ids = Vec::new();
        for name in names {
            let nodes = self.active(name);
            let Some(first) = nodes.first() else { continue };
            self.uninstall(first.id);
            self.time.set_absent(name, nodes.iter().any(|node| node.plan.is_timed()));
            ids.push(first.id);
        }
        ids
    }

    /// Undoes [`Self::set_aside`], unless all rules have been loaded again since.
    pub fn bring_back(&self, mut ids: Vec<RuleId>) -> Result<()> {
        if ids.is_empty() {
            return Ok(());
        }
        ids.retain(|id| matches!(self.book.borrow().entries[id].status, Status::Inactive));
        for id in &ids {
            self.time.set_absent(&self.book.borrow().entries[id].stored.name, false);
        }
        self.install_stored(ids.into_iter().collect(), None).map(drop)
    }

    /// Of the rules in the network that have a part which is `wanted`.
    pub fn active_names(&self, wanted: impl Fn(&Rule) -> bool) -> Vec<String> {
        let book = self.book.borrow();
        let is_wanted = |entry: &&Entry| entry.nodes().iter().any(|node| wanted(&node.plan));
        book.entries.values().filter(is_wanted).map(|entry| entry.stored.name.clone()).collect()
    }

    /// Of the active rules that are not in the network.
    pub fn suspended_names(&self) -> Vec<String> {
        let book = self.book.borrow();
        book.suspended.iter().map(|id| book.entries[id].stored.name.clone()).collect()
    }

    /// Why an active rule is not in the network, if it is not.
    pub fn obstacle(&self, rule: &str) -> Option<String> {
        Some(format!("it is broken: {}", self.book.borrow().named(rule)?.suspension()?.why.message))
    }

    /// Whether a rule keeps a table, in the network or not.
    pub fn maintains(&self, rule: &str) -> bool {
        let book = self.book.borrow();
        let syntax = book.named(rule).and_then(|entry| parse_stored(&entry.stored).ok());
        syntax.is_some_and(|syntax| syntax.maintained().is_some())
    }

    /// The names of the tables that a rule which is out of the network may watch.
    pub fn tables_of(&self, rule: &str) -> Result<Vec<String>> {
        let book = self.book.borrow();
        let Some(entry) = book.named(rule) else { return Ok(Vec::new()) };
        Ok(match (self.binding(&entry.stored)?, entry.suspension()) {
            (_, Some(suspension)) => suspension.tables.clone(),
            (binding, None) => binding.unwrap_or_default().watched,
        })
    }

    /// For each rule that is suspended, an error that says so.
    pub fn obstacles(&self) -> Vec<Error> {
        let book = self.book.borrow();
        let error = |entry: &Entry| {
            let why = &entry.suspension()?.why.message;
            let message = format!("it is broken, and its tables cannot be written: {why}");
            Some(Error::refused(message).in_rule(&entry.stored.name))
        };
        book.suspended.iter().filter_map(|id| error(&book.entries[id])).collect()
    }
}
