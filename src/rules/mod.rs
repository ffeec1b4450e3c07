//! The file's rules, as this connection holds them.
//!
//! [`Rules`] keeps the catalog, the [`rulebook`] and the networks in agreement. `define rule`
//! compiles a rule, stores its text and installs it in a network ([`define`]). Opening a file does
//! the same for the stored ones ([`load`]). A change to the schema compiles again those that name
//! its tables ([`migration`], [`rebind`]), and those that it breaks [`sleep`].
//!
//! Nothing here begins a transaction or fires a rule. The session does both around each edit, and
//! after a rollback has everything loaded again.
//!
//! What always holds: an active rule is in a network, or suspended with a barrier on every table that
//! it may name, or uninstalled until one of those is about to be written. So no write escapes it.

mod assertions;
mod copies;
mod define;
mod events;
mod indexes;
mod inspect;
mod interplay;
mod lazy;
mod load;
mod loops;
mod migration;
mod names;
mod rebind;
mod rebuild;
mod reformat;
mod rename;
mod rulebook;
mod set_aside;
mod sleep;
mod stars;
mod suppliers;
mod trails;
mod triggers;
mod view_changes;
mod view_dependents;
mod views;

use std::cell::{Cell, Ref, RefCell};
use std::rc::{Rc, Weak};

pub use define::Existing;
pub use load::{Installation, Names};
pub use migration::{Migration, SchemaChange, Setting};

use crate::engine::Engine;
use crate::network::RuleNode;
use crate::report::Warning;
use crate::timekeeper::Timekeeper;
pub use copies::Fate;
use copies::Filling;
use lazy::Uninstalled;
pub use rulebook::DEFAULT_RULESET;
use rulebook::{Rulebook, Suspended};

pub struct Rules {
    engine: Rc<Engine>,
    time: Rc<Timekeeper>,
    book: RefCell<Rulebook>,
    uninstalled: RefCell<Uninstalled>,
    /// Whether the catalog has the rules' [`names`], as one of our own format does.
    has_bindings: Cell<bool>,
    /// Shared with the marks that a rollback may return to.
    migration: RefCell<Option<Rc<Migration>>>,
    /// Those of the open transaction.
    fillings: RefCell<Vec<Filling>>,
    /// Those that have been activated since the last commit.
    unprimed: RefCell<Vec<Weak<RuleNode>>>,
    warnings: RefCell<Vec<Warning>>,
}

impl Rules {
    pub fn new(engine: Rc<Engine>, time: Rc<Timekeeper>) -> Self {
        Self {
            engine,
            time,
            book: RefCell::default(),
            uninstalled: RefCell::default(),
            has_bindings: Cell::new(false),
            migration: RefCell::default(),
            fillings: RefCell::default(),
            unprimed: RefCell::default(),
            warnings: RefCell::default(),
        }
    }

    /// The nodes of an active rule: one, or for an assertion one for each of its parts.
    pub fn active(&self, name: &str) -> Vec<Rc<RuleNode>> {
        self.book.borrow().named(name).map(|entry| entry.nodes().to_vec()).unwrap_or_default()
    }

    pub fn warnings(&self) -> Ref<'_, Vec<Warning>> {
        self.warnings.borrow()
    }

    /// Takes away the warnings past the first `kept`.
    pub fn take_warnings(&self, kept: usize) -> Vec<Warning> {
        self.warnings.borrow_mut().split_off(kept)
    }

    pub fn warn(&self, rule: &str, message: String) {
        /// For a caller that never takes them.
        const MOST_KEPT: usize = 1000;
        let mut warnings = self.warnings.borrow_mut();
        if warnings.len() < MOST_KEPT {
            warnings.push(Warning { rule: rule.to_owned(), message });
        }
    }

    /// The active rules that keep a table, and are `wanted`.
    pub fn maintainers(&self, wanted: impl Fn(&RuleNode) -> bool) -> Vec<Rc<RuleNode>> {
        let mut nodes: Vec<_> =
            self.book.borrow().maintainers().filter(|node| wanted(node)).cloned().collect();
        nodes.sort_by_key(|node| node.id);
        nodes
    }

    /// The tables whose maintain rules are broken here, though they may work on another connection.
    pub fn unmaintained(&self) -> Vec<String> {
        let book = self.book.borrow();
        let suspended = book.suspended.iter().map(|id| &book.entries[id]);
        let broken = suspended.filter(|entry| {
            entry.suspension().is_some_and(|suspension| suspension.kind == Suspended::Broken)
        });
        broken.filter_map(|entry| define::parse_stored(&entry.stored).ok()?.maintained()).collect()
    }
}
