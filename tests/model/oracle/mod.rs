//! A slow, obvious evaluator of the rule language.
//!
//! It shares no code with Ariel and has no network: SQLite's own `SELECT` finds all of a rule's
//! matches after every step, events are differences between copies of the tables, and no history
//! is ever forgotten.

mod action;
mod change;
mod cycle;
mod matches;
mod operations;
mod pending;
mod queue;
mod row_rules;
mod sharing;
mod store;
mod transaction;
mod write_order;

use std::collections::{BTreeMap, BTreeSet};

use ariel::rusqlite::Connection;
pub use cycle::MOST_FIRINGS;
use cycle::{Installed, Situation};
use row_rules::Queues;
use store::{Store, Uid};
use transaction::Mark;

use crate::coverage::Coverage;
use crate::outcome::{Effects, Outcome, Verdict};
use crate::program::rule::{Rule, RuleName};
use crate::program::schema::{Cell, Schema, Table};
use crate::program::{Clock, Guard, Operation, Program};

/// Why an operation does not run to its end.
enum Stop {
    Error(Verdict),
    /// The language leaves the outcome open, or it is too long to follow.
    Undecided,
}

impl Stop {
    fn failure_of(rule: &Rule) -> Stop {
        Stop::Error(Verdict::Failed { rule: Some(rule.name.to_string()) })
    }
}

const FAILED: Stop = Stop::Error(Verdict::Failed { rule: None });
const REFUSED: Stop = Stop::Error(Verdict::Refused);

/// What a rollback restores, besides the tables.
#[derive(Clone, Default)]
struct State {
    /// In the order of definition.
    rules: Vec<Installed>,
    queues: Queues,
    /// Notifications that wait for the commit.
    outbox: Vec<String>,
    guard: Guard,
    /// Whether another program has left work for the next write.
    is_behind: bool,
    /// The tables and ids of the rows that it has removed meanwhile.
    vacated: BTreeSet<(Table, Cell)>,
    /// The rows that it has inserted.
    arrived: BTreeSet<Uid>,
    /// How many matches each check would have refused, had they not been committed.
    reported: BTreeMap<String, usize>,
    /// The rules that always fail, and have firings waiting.
    failing: BTreeSet<RuleName>,
    /// The numbers of the columns `extraN` that Ariel's tables have. Ours do without those added.
    extra_columns: BTreeSet<(Table, u32)>,
}

struct Oracle<'c> {
    schema: Schema,
    clock: Clock,
    store: Store<'c>,
    state: State,
    /// The open transaction and its savepoints, outermost first.
    marks: Vec<Mark>,
    halted: bool,
    /// Whether an `abort` is only reported.
    is_catching_up: bool,
    /// Whether a rule has failed in this operation's catching up.
    has_met_failure: bool,
    /// Whether the connection in use has yet to learn of a schema change.
    is_schema_stale: bool,
    /// The same for the other connection, once there is one.
    is_other_schema_stale: Option<bool>,
    /// Of the operation under way, one for each firing.
    situations: Vec<Situation>,
    effects: Effects,
    coverage: Coverage,
}

/// What a program must do.
pub struct Prediction {
    /// One for each step; `None` for a step that is undecided, and so must be left out.
    pub outcomes: Vec<Option<Outcome>>,
    pub coverage: Coverage,
}

pub fn predict(program: &Program) -> Prediction {
    let connection = Connection::open_in_memory().expect("SQLite opens");
    let mut oracle = Oracle {
        schema: program.schema.clone(),
        clock: program.clock,
        store: Store::new(
            &connection,
            &program.schema,
            program.rules().any(|rule| rule.is_row_rule()),
        ),
        state: State::default(),
        marks: Vec::new(),
        halted: false,
        is_catching_up: false,
        has_met_failure: false,
        is_schema_stale: false,
        is_other_schema_stale: None,
        situations: Vec::new(),
        effects: Effects::default(),
        coverage: Coverage::default(),
    };
    oracle.store.is_shared = program.needs_file();
    for shape in program.schema.tables.iter().filter(|shape| shape.padded) {
        oracle.state.extra_columns.insert((shape.table, 0));
    }
    let mut coverage = Coverage::default();
    let mut outcomes = Vec::new();
    for step in &program.steps {
        let outcome = oracle.outcome(&step.operation);
        let firings = std::mem::take(&mut oracle.coverage);
        coverage.count_operation(&step.operation, outcome.as_ref(), firings);
        outcomes.push(outcome);
    }
    Prediction { outcomes, coverage }
}

impl Oracle<'_> {
    fn outcome(&mut self, operation: &Operation) -> Option<Outcome> {
        self.situations.clear();
        self.effects = Effects::default();
        let was_failing = !self.state.failing.is_empty();
        self.has_met_failure = false;
        let verdict = match self.perform_after_catching_up(operation) {
            Ok(()) => Verdict::Accepted,
            Err(Stop::Error(verdict)) => verdict,
            Err(Stop::Undecided) => return None,
        };
        self.follow_staleness(operation);
        let mut effects = std::mem::take(&mut self.effects);
        if verdict != Verdict::Accepted {
            effects = Effects::default();
        }
        if self.marks.is_empty() {
            effects.notifications = std::mem::take(&mut self.state.outbox);
        }
        Some(Outcome {
            verdict,
            effects,
            is_behind: self.state.is_behind,
            has_undone_firings: was_failing || self.has_met_failure,
            contents: self.store.contents(),
            clock: self.store.now(),
        })
    }

    fn active_rules(&self) -> impl Iterator<Item = &Installed> {
        self.state.rules.iter().filter(|installed| installed.active)
    }
}

/// Leaves the operation out unless the language decides it.
fn require(decided: bool) -> Result<(), Stop> {
    if decided { Ok(()) } else { Err(Stop::Undecided) }
}
