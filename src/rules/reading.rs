//! What follows from the text of a file's rules. Connections that find the same text share it.

use std::sync::{Arc, Mutex};

use hashbrown::HashMap;

use super::define::parse_stored;
use crate::catalog::{RuleId, StoredRule};
use crate::error::Result;
use crate::memo::{Memo, MemoKey, lock};
use crate::syntax::ast::Definition;
use crate::syntax::is_in_watching_part;

static READINGS: Memo<Reading> = Memo::new();

/// A syntax tree is many times the size of its text.
const MOST_TREES: usize = 500;

#[derive(Default)]
pub struct Reading {
    /// Whether some rule may read the clock.
    pub is_timed: bool,
    /// By a name in lower case.
    watchers: Mutex<HashMap<String, Arc<[RuleId]>>>,
    trees: Mutex<HashMap<RuleId, Arc<Definition>>>,
}

/// Where `text` first has `name`, which is in lower case, in any case. It may be part of another word.
fn find(text: &str, name: &str) -> Option<usize> {
    // Quoting doubles some characters.
    let name = name.split(['"', '\'', '`']).next().unwrap_or(name);
    text.to_ascii_lowercase().find(name)
}

impl Reading {
    /// The other methods must be given these same rules.
    pub fn of(rules: &[StoredRule]) -> Result<Arc<Self>> {
        let mut key = MemoKey::default();
        for rule in rules {
            key.push(&rule.id.to_bytes());
            key.push(rule.name.as_bytes());
            key.push(rule.definition.as_bytes());
        }
        READINGS.get(key, || {
            let is_timed = rules.iter().any(|rule| find(&rule.definition, "clock").is_some());
            Ok(Self { is_timed, ..Self::default() })
        })
    }

    /// Those of all the `rules` that have `name` where they say what they watch.
    pub fn watchers<'a>(
        &self,
        name: &str,
        rules: impl Iterator<Item = &'a StoredRule>,
    ) -> Arc<[RuleId]> {
        if let Some(known) = lock(&self.watchers).get(name) {
            return Arc::clone(known);
        }
        let may_watch = |rule: &&StoredRule| {
            find(&rule.definition, name).is_some_and(|at| is_in_watching_part(&rule.definition, at))
        };
        let watchers = rules.filter(may_watch).map(|rule| rule.id).collect();
        lock(&self.watchers).insert(name.to_owned(), Arc::clone(&watchers));
        watchers
    }

    pub fn has_parsed(&self, rule: RuleId) -> bool {
        lock(&self.trees).contains_key(&rule)
    }

    pub fn parse(&self, rule: &StoredRule) -> Result<Arc<Definition>> {
        if let Some(tree) = lock(&self.trees).get(&rule.id) {
            return Ok(Arc::clone(tree));
        }
        let tree = Arc::new(parse_stored(rule)?);
        let mut trees = lock(&self.trees);
        if trees.len() < MOST_TREES {
            trees.insert(rule.id, Arc::clone(&tree));
        }
        Ok(tree)
    }
}
