//! The file's rules, as this connection holds them.
//!
//! [`Rules`] keeps the catalog, the [`rulebook`] and the networks in agreement. `define rule`
//! compiles a rule, stores its text and installs it in a network ([`define`]). Opening a file does
//! the same for the stored ones ([`load`]). A change to the schema compiles again those that name
//! its tables ([`migration`]).
//!
//! Nothing here begins a transaction or fires a rule. The session does both around each edit, and
//! after a rollback has everything loaded again.
//!
//! What always holds: an active rule is either in a network, or suspended with a barrier on every
//! table that it may name. So no write escapes it.

mod define;
mod inspect;
mod interplay;
mod load;
mod loops;
mod migration;
mod rename;
mod rulebook;
mod views;

use std::cell::{Ref, RefCell};
use std::rc::Rc;

pub use migration::{Migration, SchemaChange, Setting};

use crate::catalog::guard;
use crate::engine::Engine;
use crate::error::Result;
use crate::network::RuleNode;
use crate::report::Warning;
use crate::timekeeper::Timekeeper;
use rulebook::Rulebook;

pub struct Rules {
    engine: Rc<Engine>,
    time: Rc<Timekeeper>,
    book: RefCell<Rulebook>,
    /// Shared with the marks that a rollback may return to.
    migration: RefCell<Option<Rc<Migration>>>,
    warnings: RefCell<Vec<Warning>>,
}

impl Rules {
    pub fn new(engine: Rc<Engine>, time: Rc<Timekeeper>) -> Self {
        Self {
            engine,
            time,
            book: RefCell::default(),
            migration: RefCell::default(),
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

    /// Guards the tables that have become watched, and frees those that no longer are.
    pub fn update_guards(&self, on: bool) -> Result<()> {
        let unsure = std::mem::take(&mut self.book.borrow_mut().unsure_guards);
        if !on {
            return Ok(());
        }
        for table in unsure {
            match self.book.borrow().watch_of(table) {
                Some((name, true)) => guard::add(&self.engine.schema, name)?,
                Some((name, false)) => guard::remove(&self.engine.sqlite, name)?,
                None => {}
            }
        }
        Ok(())
    }

    /// `guard on` and `guard off`.
    pub fn set_guard(&self, on: bool) -> Result<()> {
        let Engine { sqlite, schema, .. } = &*self.engine;
        self.engine.change_catalog();
        self.engine.store().set_guard(on)?;
        if on {
            return self
                .book
                .borrow()
                .watched_tables()
                .try_for_each(|table| guard::add(schema, table));
        }
        guard::guarded_tables(sqlite)?.iter().try_for_each(|table| guard::remove(sqlite, table))
    }
}
