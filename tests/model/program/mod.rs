//! Programs: a schema, and a list of things to do to it.
//!
//! Any sublist of a program's steps is a program too, which is what shrinking relies on.

pub mod change;
pub mod command;
pub mod expr;
pub mod form;
pub mod query;
pub mod rule;
pub mod schema;

use std::rc::Rc;

use change::{Detour, Pragma, SchemaChange};
use command::{Write, block};
use rule::{Rule, RuleName};
use schema::{Schema, Table};

/// What the clock shows at first, in seconds.
pub const START_TIME: i64 = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Clock {
    Unused,
    Manual,
    /// The system clock, with a stand-in that the test moves.
    System,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Definition {
    Define,
    DefineOrReplace,
    Install,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Guard {
    #[default]
    Off,
    On,
    Follow,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SavepointName(pub u8);

#[derive(Clone, Copy, Debug)]
pub enum Control {
    Begin,
    Commit,
    Rollback,
    Savepoint(SavepointName),
    Release(SavepointName),
    RollbackTo(SavepointName),
}

impl Control {
    pub fn sql(self) -> String {
        match self {
            Control::Begin => "begin".to_owned(),
            Control::Commit => "commit".to_owned(),
            Control::Rollback => "rollback".to_owned(),
            Control::Savepoint(name) => format!("savepoint s{}", name.0),
            Control::Release(name) => format!("release s{}", name.0),
            Control::RollbackTo(name) => format!("rollback to s{}", name.0),
        }
    }
}

#[derive(Clone, Debug)]
pub enum Operation {
    /// One data statement, or a block of several.
    Transition(Vec<Write>),
    Define(Definition, Rc<Rule>),
    Activate(RuleName),
    Deactivate(RuleName),
    Drop(RuleName),
    Control(Control),
    ProcessRules,
    CheckRules,
    /// Moves the clock on by so many seconds.
    Advance(i64),
    Alter(SchemaChange),
    /// A schema change under a savepoint of its own, and so in a transaction, open already or not.
    Migrate(SchemaChange),
    /// A schema change by a program that knows only SQLite.
    OutsideAlter(SchemaChange),
    Detour(Detour, Box<Write>),
    Set(Pragma, bool),
    Guard(Guard),
    /// Catches up with other programs, and does nothing else.
    Tick,
    /// A write by a program that knows only SQLite.
    OutsideWrite(Box<Write>),
    /// Closes the connection in use, and opens it again.
    Reopen,
    /// Goes on with the next of the open Ariel connections.
    SwitchConnection,
}

impl Operation {
    /// Whether the connection that goes on may know nothing yet of the file's latest state.
    pub fn is_unseen(&self) -> bool {
        use Operation::{OutsideAlter, OutsideWrite, Reopen, SwitchConnection};
        matches!(self, OutsideAlter(_) | OutsideWrite(_) | Reopen | SwitchConnection)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FaultKind {
    Error,
    Panic,
    Interrupt,
}

/// Makes a call of the application's function or procedure go wrong.
#[derive(Clone, Copy, Debug)]
pub struct Fault {
    pub kind: FaultKind,
    /// How many calls succeed first.
    pub after_calls: u32,
}

#[derive(Clone, Debug)]
pub struct Step {
    pub operation: Operation,
    /// If this strikes, the operation must leave no trace, and is then run again.
    pub fault: Option<Fault>,
}

#[derive(Clone, Debug)]
pub struct Program {
    pub schema: Schema,
    pub clock: Clock,
    /// Whether firings are read from the trace too. Some programs go without, as most callers do.
    pub traced: bool,
    /// In bytes. A small one has stored memories and operators' state evicted.
    pub memory_budget: Option<usize>,
    /// How many connections take turns.
    pub pool_size: usize,
    pub steps: Vec<Step>,
}

impl Program {
    pub fn rules(&self) -> impl Iterator<Item = &Rc<Rule>> {
        self.steps.iter().filter_map(|step| match &step.operation {
            Operation::Define(_, rule) => Some(rule),
            _ => None,
        })
    }

    /// Whether a step writes to a table, or defines the rule that maintains it.
    pub fn writes(&self, table: Table) -> bool {
        self.steps.iter().any(|step| match &step.operation {
            Operation::Transition(writes) => writes.iter().any(|write| write.target.table == table),
            Operation::Define(_, rule) => rule.maintained() == Some(table),
            _ => false,
        })
    }

    pub fn needs_file(&self) -> bool {
        let mut operations = self.steps.iter().map(|step| &step.operation);
        operations
            .any(|operation| operation.is_unseen() || matches!(operation, Operation::Detour(..)))
    }

    /// The statements that Ariel runs before the steps.
    pub fn setup(&self) -> Vec<String> {
        let tables = &self.schema.tables;
        let mut statements: Vec<String> =
            tables.iter().map(|shape| shape.first_statement()).collect();
        statements.extend(self.schema.fittings());
        if self.steps.iter().any(|step| matches!(step.operation, Operation::Detour(..))) {
            statements.push("create table relay(x)".to_owned());
        }
        if self.needs_file() {
            statements.push("guard off".to_owned());
        }
        statements.extend(self.rules().flat_map(|rule| rule.views()));
        if self.clock == Clock::Manual {
            statements.push(format!("set clock manual at {START_TIME}"));
        }
        for shape in tables.iter().filter(|shape| shape.table.is_event()) {
            let expire = match shape.expire_after {
                None => String::new(),
                Some(0) => " expire".to_owned(),
                Some(seconds) => format!(" expire after {seconds}"),
            };
            statements.push(format!("define event {} time v{expire}", shape.table));
        }
        statements
    }

    /// What Ariel runs for an operation. A comment tells what takes more than a statement.
    pub fn text(&self, operation: &Operation) -> String {
        match operation {
            Operation::Transition(writes) => block(writes.iter().map(Write::text)),
            Operation::Define(Definition::Define, rule) => rule.statement(""),
            Operation::Define(Definition::Install, rule) => format!("install rule {rule}"),
            Operation::Define(Definition::DefineOrReplace, rule) => rule.statement("or replace "),
            Operation::Activate(name) => format!("activate rule {name}"),
            Operation::Deactivate(name) => format!("deactivate rule {name}"),
            Operation::Drop(name) => format!("drop rule {name}"),
            Operation::Control(control) => control.sql(),
            Operation::ProcessRules => "process rules".to_owned(),
            Operation::CheckRules => "check rules".to_owned(),
            Operation::Advance(seconds) if self.clock == Clock::System => {
                format!("/* {seconds} seconds later */ tick")
            }
            Operation::Advance(seconds) => format!("advance clock {seconds}"),
            Operation::Alter(change) => change.sql(&self.schema),
            Operation::Migrate(change) => {
                format!(
                    "savepoint migration; {}; release migration",
                    change.statements(&self.schema)
                )
            }
            Operation::OutsideAlter(change) => {
                format!("/* in plain SQLite */ {}", change.sql(&self.schema))
            }
            Operation::Detour(detour, write) => {
                format!(
                    "/* after, in plain SQLite: {} */ {}",
                    detour.preparation(write),
                    detour.statement()
                )
            }
            Operation::Set(pragma, on) => pragma.sql(*on),
            Operation::Guard(guard) => format!("guard {guard:?}").to_lowercase(),
            Operation::Tick => "tick".to_owned(),
            Operation::OutsideWrite(write) => format!("/* in plain SQLite */ {}", write.text()),
            Operation::Reopen => "-- reopen".to_owned(),
            Operation::SwitchConnection => "-- switch to the next connection".to_owned(),
        }
    }
}
