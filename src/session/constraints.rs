//! `set constraints`: moves the tests of deferrable assertions, for one transaction.
//!
//! An assertion stays in its own network, with its caches. At its other time it is tested in a
//! network of its own, on the changes that the transaction's log has gained since its last test.
//!
//! - An immediate one that is deferred has its refusals held back. It is tested again only if it had one.
//! - A deferred one that is made immediate is tested after each transition, and at the commit too.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use super::Session;
use crate::engine::Epoch;
use crate::error::{Error, Result};
use crate::network::{Relation, Solo};
use crate::plan::{Rule, Source};
use crate::syntax::ast::Name;
use crate::time::Instant;
use crate::transition::LogMark;

/// An assertion whose test is not at its initial time.
pub struct Moved {
    name: Arc<str>,
    is_deferred: bool,
    /// The log, the clock and the catalog as they were at its last test.
    log: LogMark,
    clock: Instant,
    catalog_epoch: Epoch,
    has_refused: Cell<bool>,
    /// While these are held, their tables' changes are logged.
    _tables: Vec<Rc<Relation>>,
}

impl Session {
    pub(super) fn set_constraints(&self, names: Option<&[Name]>, is_deferred: bool) -> Result<()> {
        if self.sqlite().is_autocommit() {
            return Err(Error::refused(
                "\"set constraints\" lasts for one transaction: write \"begin\" first",
            ));
        }
        self.wake_rules()?;
        self.atomically(|| {
            for name in self.rules.deferrable_assertions(names)? {
                let moved = self.state.moved.borrow().iter().find(|it| it.name == name).cloned();
                match moved {
                    Some(moved) if moved.is_deferred == is_deferred => continue,
                    Some(moved) if moved.is_deferred => self.test_moved(&moved)?,
                    None if !is_deferred => self.run_deferred_rule(&name)?,
                    _ => {}
                }
                self.move_test(name, is_deferred);
            }
            Ok(())
        })
    }

    /// Takes an assertion to have been tested now, and says when it next is.
    fn move_test(&self, name: Arc<str>, is_deferred: bool) {
        let engine = &self.engine;
        let nodes = self.rules.active(&name);
        let watched = nodes.iter().flat_map(|node| node.plan.watched());
        let logged =
            |table| engine.cycle.deferred.network.relation(&Source::Table(Arc::clone(table)));
        let moved = Moved {
            is_deferred,
            log: engine.capture().log.borrow().mark(),
            clock: engine.cx.clock.get(),
            catalog_epoch: engine.catalog_epoch(),
            has_refused: Cell::new(false),
            _tables: watched.map(logged).collect(),
            name,
        };
        let mut all = self.state.moved.borrow_mut();
        let place = all.iter().position(|other| other.name == moved.name);
        let place = place.inspect(|place| drop(all.remove(*place))).unwrap_or(all.len());
        if nodes.iter().any(|node| node.plan.deferred != is_deferred) {
            all.insert(place, Rc::new(moved));
        }
    }

    /// Whether an assertion's refusal must wait for the commit.
    pub(super) fn holds_back_refusal(&self, rule: &Rule) -> bool {
        let all = self.state.moved.borrow();
        let is_it =
            |moved: &&Rc<Moved>| moved.is_deferred && moved.name.eq_ignore_ascii_case(&rule.name);
        let moved = all.iter().find(is_it).filter(|_| rule.deferrable && !rule.deferred);
        moved.inspect(|moved| moved.has_refused.set(true)).is_some()
    }

    /// Tests the assertions that `set constraints` has deferred, or else those that it has made immediate.
    #[inline]
    pub(super) fn test_moved_assertions(&self, is_deferred: bool) -> Result<()> {
        if !self.state.has_moved_assertions() {
            return Ok(());
        }
        let all = self.state.moved.borrow().clone();
        for moved in all.iter().filter(|moved| moved.is_deferred == is_deferred) {
            self.test_moved(moved)?;
            self.move_test(Arc::clone(&moved.name), is_deferred);
        }
        Ok(())
    }

    fn test_moved(&self, moved: &Moved) -> Result<()> {
        // A change to the schema or the rules may leave gaps in the log, or restate it.
        let is_log_whole = moved.catalog_epoch == self.engine.catalog_epoch();
        if moved.is_deferred && !moved.has_refused.get() {
            return Ok(());
        } else if !moved.is_deferred && !is_log_whole {
            return self.run_deferred_rule(&moved.name);
        }
        let log = &self.engine.capture().log;
        let nodes = self.rules.active(&moved.name);
        if let Some(why) = self.rules.obstacle(&moved.name) {
            return Err(Error::refused(why).in_rule(&moved.name));
        }
        for rule in nodes.iter().filter(|node| node.plan.deferrable) {
            let solo = match is_log_whole {
                true => self.replay(rule, log.borrow().since(moved.log), moved.clock)?,
                false => {
                    self.replay(rule, &[], self.engine.cx.clock.get()).inspect(Solo::activate)?
                }
            };
            self.fire_alone(rule, solo)?;
        }
        Ok(())
    }
}
