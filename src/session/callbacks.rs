//! The application's procedures and listeners, and what else a firing needs of the session.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use hashbrown::HashMap;
use rusqlite::types::Value;

use super::Session;
use crate::callback::catching;
use crate::catalog::Table;
use crate::cycle::Host;
use crate::error::{Error, ErrorKind, Result};
use crate::external::ChangeLog;
use crate::network::{Matches, RuleNode};
use crate::plan::Rule;
use crate::report::{Abort, Notice, Notification};

pub type Failure = Box<dyn std::error::Error + Send + Sync>;

/// Takes the name of the rule that calls it, and the arguments.
type Procedure = RefCell<dyn FnMut(&str, Vec<Value>) -> Result<(), Failure>>;

/// Names a listener, for [`Database::unlisten`](crate::Database::unlisten).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ListenerId(u64);

/// Says whether it wants to hear more.
type Listener = RefCell<dyn FnMut(&Notice) -> bool>;

/// A callback, or its destructor, may add and remove callbacks. So none is called or dropped while
/// a list is borrowed, and one that is removed during its own call lasts until that returns.
#[derive(Default)]
pub struct Callbacks {
    /// By name in lower case.
    procedures: RefCell<HashMap<String, Rc<Procedure>>>,
    listeners: RefCell<BTreeMap<u64, Rc<Listener>>>,
    listeners_added: Cell<u64>,
    /// The notices of commits that listeners have made, which wait for the earlier notices.
    backlog: RefCell<Vec<Notice>>,
    is_delivering: Cell<bool>,
}

impl Callbacks {
    pub fn add_procedure(
        &self,
        name: &str,
        procedure: impl FnMut(&str, Vec<Value>) -> Result<(), Failure> + 'static,
    ) {
        let procedure = Rc::new(RefCell::new(procedure));
        let replaced = self.procedures.borrow_mut().insert(name.to_ascii_lowercase(), procedure);
        drop(replaced);
    }

    pub(super) fn has_procedure(&self, name: &str) -> bool {
        self.procedures.borrow().contains_key(&name.to_ascii_lowercase())
    }

    /// `hear` says whether it wants to hear more. Added during a notice, it starts with the next.
    pub fn add_listener(&self, hear: impl FnMut(&Notice) -> bool + 'static) -> ListenerId {
        let id = self.listeners_added.replace(self.listeners_added.get() + 1);
        self.listeners.borrow_mut().insert(id, Rc::new(RefCell::new(hear)));
        ListenerId(id)
    }

    pub fn remove_listener(&self, ListenerId(id): ListenerId) -> bool {
        let removed = self.listeners.borrow_mut().remove(&id);
        removed.is_some()
    }

    /// Removes every procedure and listener.
    #[cfg(feature = "drivers")]
    pub fn clear(&self) {
        drop(self.procedures.take());
        drop(self.listeners.take());
    }

    #[inline]
    pub(super) fn deliver(&self, notices: &[Notice]) {
        if notices.is_empty() {
            return;
        } else if self.is_delivering.replace(true) {
            return self.backlog.borrow_mut().extend_from_slice(notices);
        }
        notices.iter().for_each(|notice| self.broadcast(notice));
        while !self.backlog.borrow().is_empty() {
            self.backlog.take().iter().for_each(|notice| self.broadcast(notice));
        }
        self.is_delivering.set(false);
    }

    /// A listener that panics loses that one notice.
    fn broadcast(&self, notice: &Notice) {
        let mut ids = 0..self.listeners_added.get();
        while let Some((id, listener)) = self.first_listener(ids.clone()) {
            ids.start = id + 1;
            if catching("a listener", || (listener.borrow_mut())(notice)) == Ok(false) {
                self.remove_listener(ListenerId(id));
            }
        }
    }

    fn first_listener(&self, ids: Range<u64>) -> Option<(u64, Rc<Listener>)> {
        self.listeners.borrow().range(ids).next().map(|(id, listener)| (*id, Rc::clone(listener)))
    }

    fn call(&self, rule: &str, name: &str, arguments: Vec<Value>) -> Result<()> {
        let Some(procedure) = self.procedures.borrow().get(&name.to_ascii_lowercase()).cloned()
        else {
            return Err(ErrorKind::Definition(format!("no such procedure: {name}")).into());
        };
        // No procedure is called during its own call, since a procedure cannot write.
        let outcome = catching(name, || (procedure.borrow_mut())(rule, arguments))
            .unwrap_or_else(|message| Err(message.into()));
        Ok(outcome.map_err(ErrorKind::Callback)?)
    }
}

impl Host for Session {
    fn call(&self, rule: &str, name: &str, arguments: Vec<Value>) -> Result<()> {
        self.callbacks.call(rule, name, arguments)?;
        // A failed read can end the transaction, and the procedure may have hidden that.
        if self.sqlite().is_autocommit() {
            return Err(Error::refused("the transaction was rolled back during a procedure"));
        }
        Ok(())
    }

    fn run_unhooked(&self, write: &mut dyn FnMut() -> Result<()>) -> Result<()> {
        self.hooks.run_unhooked(write)
    }

    fn notify(&self, notification: Notification) {
        self.state.notify(Notice::Notification(notification));
    }

    fn report_violation(&self, rule: &Rule, abort: &Abort) -> Result<()> {
        self.state.notify(Notice::Violation(Arc::new(
            Error::from(ErrorKind::Abort(abort.clone())).in_rule(&abort.rule),
        )));
        // `check rules` finds the others by itself.
        if rule.is_standing_check() {
            Ok(())
        } else {
            ChangeLog(self.sqlite()).record_violation(abort)
        }
    }

    fn postpone(&self, rule: &RuleNode, matches: &Matches) -> Result<()> {
        self.save_firing(rule, matches)
    }

    fn note_firing(&self, rule: &Rule, matches: &Matches) -> Result<()> {
        if self.engine.retry_at.get().is_some() {
            self.forget_matches(rule, matches)
        } else {
            Ok(())
        }
    }

    fn holds_back(&self, assertion: &Rule) -> bool {
        self.holds_back_refusal(assertion)
    }

    fn active_nodes(&self, name: &str) -> Vec<Rc<RuleNode>> {
        self.rules.active(name)
    }

    fn current_table(&self, table: &Arc<Table>) -> Result<Option<Arc<Table>>> {
        self.engine.schema.main_table(&table.name)
    }
}
