//! The application's procedures and listeners, and what else a firing needs of the session.

use std::cell::{Cell, RefCell};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::Arc;

use hashbrown::HashMap;
use rusqlite::types::Value;

use super::Session;
use crate::catalog::{ChangeLog, Table};
use crate::cycle::Host;
use crate::error::{Error, ErrorKind, Result};
use crate::network::RuleNode;
use crate::plan::Rule;
use crate::report::{Abort, Notice, Notification};

pub type Failure = Box<dyn std::error::Error + Send + Sync>;

/// Takes the name of the rule that calls it, and the arguments.
type Procedure = RefCell<dyn FnMut(&str, Vec<Value>) -> Result<(), Failure>>;

/// Names a listener, for [`Database::unlisten`](crate::Database::unlisten).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ListenerId(u64);

struct Listener {
    id: ListenerId,
    /// Says whether it wants to hear more.
    hear: Box<dyn FnMut(&Notice) -> bool>,
}

#[derive(Default)]
pub struct Callbacks {
    /// By name in lower case.
    procedures: RefCell<HashMap<String, Rc<Procedure>>>,
    listeners: RefCell<Vec<Listener>>,
    listeners_added: Cell<u64>,
}

impl Callbacks {
    pub fn add_procedure(
        &self,
        name: &str,
        procedure: impl FnMut(&str, Vec<Value>) -> Result<(), Failure> + 'static,
    ) {
        self.procedures
            .borrow_mut()
            .insert(name.to_ascii_lowercase(), Rc::new(RefCell::new(procedure)));
    }

    pub(super) fn has_procedure(&self, name: &str) -> bool {
        self.procedures.borrow().contains_key(&name.to_ascii_lowercase())
    }

    /// `hear` says whether it wants to hear more.
    pub fn add_listener(&self, hear: impl FnMut(&Notice) -> bool + 'static) -> ListenerId {
        let id = ListenerId(self.listeners_added.get());
        self.listeners_added.set(id.0 + 1);
        self.listeners.borrow_mut().push(Listener { id, hear: Box::new(hear) });
        id
    }

    pub fn remove_listener(&self, id: ListenerId) -> bool {
        self.listeners.borrow_mut().extract_if(.., |listener| listener.id == id).count() > 0
    }

    /// A listener that panics loses that one notice.
    pub(super) fn deliver(&self, notices: &[Notice]) {
        for notice in notices {
            let hear = |listener: &mut Listener| {
                catch_unwind(AssertUnwindSafe(|| (listener.hear)(notice))).unwrap_or(true)
            };
            self.listeners.borrow_mut().retain_mut(hear);
        }
    }

    fn call(&self, rule: &str, name: &str, arguments: Vec<Value>) -> Result<()> {
        let Some(procedure) = self.procedures.borrow().get(&name.to_ascii_lowercase()).cloned()
        else {
            return Err(ErrorKind::Definition(format!("no such procedure: {name}")).into());
        };
        let outcome = catch_unwind(AssertUnwindSafe(|| (procedure.borrow_mut())(rule, arguments)))
            .unwrap_or_else(|panic| {
                let message = panic
                    .downcast_ref::<String>()
                    .map(String::as_str)
                    .or(panic.downcast_ref::<&str>().copied());
                Err(format!("{name} panicked: {}", message.unwrap_or("no message")).into())
            });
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

    fn active_nodes(&self, name: &str) -> Vec<Rc<RuleNode>> {
        self.rules.active(name)
    }

    fn current_table(&self, table: &Rc<Table>) -> Result<Option<Rc<Table>>> {
        self.engine.schema.main_table(&table.name)
    }
}
