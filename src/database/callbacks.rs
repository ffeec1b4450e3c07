//! The application's code: functions, collations, procedures, listeners and the trace.

use std::cell::{Cell, RefCell};
use std::cmp::Ordering;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::mpsc;

use hashbrown::HashMap;
use rusqlite::functions::{Context, FunctionFlags, SqlFnOutput};
use rusqlite::types::{FromSql, Value};

use super::Database;
use crate::catalog::Table;
use crate::cycle::Host;
use crate::error::{Error, ErrorKind, Result};
use crate::network::RuleNode;
use crate::report::{Notice, Notification, TraceEvent, convert};

type Failure = Box<dyn std::error::Error + Send + Sync>;
type Procedure = RefCell<dyn FnMut(&Call<'_>) -> Result<(), Failure>>;

/// Names a listener, for [`Database::unlisten`].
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

/// One call of a procedure by a rule.
#[derive(Debug)]
pub struct Call<'a> {
    db: &'a Database,
    rule: &'a str,
    arguments: Vec<Value>,
}

impl Call<'_> {
    /// An argument, counting from 0, as a `T`.
    ///
    /// # Errors
    /// If there is no such argument, or it is not a `T`.
    pub fn get<T: FromSql>(&self, index: usize) -> Result<T> {
        let argument =
            self.arguments.get(index).ok_or(rusqlite::Error::InvalidColumnIndex(index))?;
        convert(argument.into(), index, "argument")
    }

    /// All the arguments.
    pub fn arguments(&self) -> &[Value] {
        &self.arguments
    }

    /// The rule that is firing.
    pub fn rule(&self) -> &str {
        self.rule
    }

    /// The database as the transition has left it so far. It can be read, and not changed.
    pub fn database(&self) -> &Database {
        self.db
    }
}

impl Database {
    /// Registers a SQL function, as rusqlite does, for statements, conditions and actions. Flag it
    /// `SQLITE_DETERMINISTIC` if it is: only then can a selection on it be indexed.
    ///
    /// # Errors
    /// If SQLite refuses, as it does while a statement that uses the name is running.
    pub fn create_scalar_function<T: SqlFnOutput>(
        &self,
        name: &str,
        argument_count: i32,
        flags: FunctionFlags,
        function: impl Fn(&mut Context<'_>) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<()> {
        self.sqlite.connection().create_scalar_function(name, argument_count, flags, function)?;
        self.sqlite.functions.forget();
        self.forget_rules();
        Ok(())
    }

    /// Registers a collation, as rusqlite does, for statements, conditions and actions.
    ///
    /// # Errors
    /// If SQLite refuses, as it does while a statement that uses the name is running.
    pub fn create_collation(
        &self,
        name: &str,
        compare: impl Fn(&str, &str) -> Ordering + Send + 'static,
    ) -> Result<()> {
        self.sqlite.create_collation(name, compare)?;
        self.forget_rules();
        Ok(())
    }

    /// Registers what `call name (…)` runs, inside the transition. If it fails or panics, the
    /// transition is undone. So may it be later: work that cannot be undone belongs in a listener.
    pub fn create_procedure(
        &self,
        name: &str,
        procedure: impl FnMut(&Call<'_>) -> Result<(), Failure> + Send + 'static,
    ) {
        self.callbacks
            .procedures
            .borrow_mut()
            .insert(name.to_ascii_lowercase(), Rc::new(RefCell::new(procedure)));
    }

    /// Adds a listener. It hears this connection's notices after their commit, in order, and none
    /// from work that was rolled back. If it panics, it loses that one notice.
    pub fn listen(&self, mut listener: impl FnMut(&Notice) + Send + 'static) -> ListenerId {
        self.add_listener(Box::new(move |notice| {
            listener(notice);
            true
        }))
    }

    /// Adds a listener that feeds a channel, until the receiver is dropped.
    pub fn subscribe(&self) -> mpsc::Receiver<Notice> {
        let (sender, receiver) = mpsc::channel();
        self.add_listener(Box::new(move |notice| sender.send(notice.clone()).is_ok()));
        receiver
    }

    /// Removes a listener, and says whether it was there.
    pub fn unlisten(&self, id: ListenerId) -> bool {
        self.callbacks.listeners.borrow_mut().extract_if(.., |listener| listener.id == id).count()
            > 0
    }

    /// Shows `trace` the way of each write through the network, as it happens.
    pub fn set_trace(&self, trace: impl FnMut(&TraceEvent) + Send + 'static) {
        self.cx.set_tracer(Some(Box::new(trace)));
    }

    /// Stops the trace.
    pub fn clear_trace(&self) {
        self.cx.set_tracer(None);
    }

    fn add_listener(&self, hear: Box<dyn FnMut(&Notice) -> bool>) -> ListenerId {
        let id = ListenerId(
            self.callbacks.listeners_added.replace(self.callbacks.listeners_added.get() + 1),
        );
        self.callbacks.listeners.borrow_mut().push(Listener { id, hear });
        id
    }

    pub(super) fn deliver(&self, notices: Vec<Notice>) {
        for notice in &notices {
            let hear = |listener: &mut Listener| {
                catch_unwind(AssertUnwindSafe(|| (listener.hear)(notice))).unwrap_or(true)
            };
            self.callbacks.listeners.borrow_mut().retain_mut(hear);
        }
    }

    pub(super) fn procedure(&self, name: &str) -> Option<Rc<Procedure>> {
        self.callbacks.procedures.borrow().get(&name.to_ascii_lowercase()).cloned()
    }
}

impl Host for Database {
    fn call(&self, rule: &str, name: &str, arguments: Vec<Value>) -> Result<()> {
        let missing = || Error::from(ErrorKind::Definition(format!("no such procedure: {name}")));
        let (procedure, call) =
            (self.procedure(name).ok_or_else(missing)?, Call { db: self, rule, arguments });
        let outcome = catch_unwind(AssertUnwindSafe(|| (procedure.borrow_mut())(&call)))
            .unwrap_or_else(|panic| {
                let message = panic
                    .downcast_ref::<String>()
                    .map(String::as_str)
                    .or(panic.downcast_ref::<&str>().copied());
                Err(format!("{name} panicked: {}", message.unwrap_or("no message")).into())
            });
        outcome.map_err(|error| Error::from(ErrorKind::Callback(error)))?;
        // A failed read can end the transaction, and the procedure may have hidden that.
        if self.is_autocommit() {
            Err(Error::refused("the transaction was rolled back during a procedure"))
        } else {
            Ok(())
        }
    }

    #[inline]
    fn before_write(&self, appends_to: Option<&Rc<Table>>, rows: usize) -> Result<()> {
        self.keep_undoable(appends_to, rows)
    }

    fn is_plain(&self, table: &Table) -> Result<bool> {
        self.can_erase(table)
    }

    fn notify(&self, notification: Notification) {
        self.session.notices.borrow_mut().push(Notice::Notification(notification));
    }

    fn active_rule(&self, name: &str) -> Option<Rc<RuleNode>> {
        self.rulebook.borrow().named(name)?.node().cloned()
    }

    fn current_table(&self, table: &Rc<Table>) -> Result<Option<Rc<Table>>> {
        self.schema.main_table(&table.name)
    }
}
