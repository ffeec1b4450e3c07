//! What Ariel tells its caller about rows, firings and rules.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use rusqlite::types::{FromSql, Value, ValueRef};

use crate::error::{Error, Result};
use crate::syntax::ast::{EventKind, RuleForm};
use crate::value::{DatumRef, printable};

/// A named value.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Field {
    /// The column's name.
    pub name: String,
    /// Its value.
    pub value: Value,
}

/// A row, under the name of its variable, table or notification.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Record {
    /// Whose row it is.
    pub name: String,
    /// Its columns. Virtual generated ones are left out, and so may those be that no rule reads.
    pub fields: Vec<Field>,
}

/// One row for each of a rule's variables. An optional row that is absent has no fields.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Match {
    /// In the order in which the variables first appear in the rule.
    pub rows: Vec<Record>,
    /// In a [`Firing`] or an [`Abort`], the previous row of each variable that ranges over replaced
    /// rows, under that variable's name.
    pub previous: Vec<Record>,
}

/// A rule's refusal of a transition.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Abort {
    /// The rule.
    pub rule: String,
    /// The value of `abort`'s expression for the first match.
    pub message: Option<String>,
    /// The first 100 matches.
    pub matches: Vec<Match>,
    /// How many matches there were.
    pub match_count: usize,
}

/// A row's net change.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct RowEvent {
    /// The row's table.
    pub table: String,
    /// What became of the row.
    pub kind: EventKind,
    /// The row as it was, unless it is new.
    pub old: Option<Record>,
    /// The row as it is, unless it is gone.
    pub new: Option<Record>,
}

/// One firing of a rule.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Firing {
    /// The rule.
    pub rule: String,
    /// The matches that it took, in order.
    pub matches: Vec<Match>,
    /// The rule whose firing made it pending, or `None` if the transition did.
    pub cause: Option<String>,
    /// Its place in its chain of firings, from 1.
    pub depth: usize,
}

/// What a token does to an α-memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum TokenKind {
    /// A row enters.
    Plus,
    /// A row leaves.
    Minus,
    /// A replaced row enters a memory of replaced rows.
    DeltaPlus,
    /// Its earlier version leaves.
    DeltaMinus,
}

/// One step in the way of a write through the network.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum TraceEvent {
    /// A row of a watched table changed in this step: the transition itself, or one firing.
    Event(RowEvent),
    /// A token reached an α-memory.
    #[non_exhaustive]
    Token {
        /// Its kind.
        kind: TokenKind,
        /// Its row.
        row: Record,
        /// The memory's relation and selection.
        memory: String,
    },
    /// A match became pending.
    #[non_exhaustive]
    MatchEntered {
        /// The rule.
        rule: String,
        /// The match.
        rows: Match,
    },
    /// A pending match stopped being so, without firing.
    #[non_exhaustive]
    MatchLeft {
        /// The rule.
        rule: String,
        /// The match.
        rows: Match,
    },
    /// `no loop` kept a match that the rule's own firing made from becoming pending.
    #[non_exhaustive]
    MatchSuppressed {
        /// The rule.
        rule: String,
        /// The match.
        rows: Match,
    },
    /// A rule is about to fire.
    Firing(Firing),
    /// What a deadline set off failed, and was passed over.
    TimeFailure(Arc<Error>),
    /// The transition failed, and was undone with all its firings.
    Undone,
}

/// What a rule's `notify` said.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Notification {
    /// The rule.
    pub rule: String,
    /// The notification's name and values.
    pub record: Record,
}

/// What listeners hear, after the commit.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Notice {
    /// A rule's `notify`.
    Notification(Notification),
    /// What a deadline set off failed, with no `tick` or `advance clock` to report it to.
    TimeFailure(Arc<Error>),
    /// A check would have refused what another program has committed. [`Error::abort`] says how.
    Violation(Arc<Error>),
    /// A rule failed on another program's changes. They wait for it, and are tried again.
    CatchUpFailure(Arc<Error>),
}

/// Something doubtful about a rule that was defined all the same.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Warning {
    /// The rule.
    pub rule: String,
    /// What is doubtful.
    pub message: String,
}

/// Whether a rule is at work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RuleState {
    /// It fires.
    Active,
    /// It is stored, and does not fire.
    Inactive,
    /// Its tables are being rebuilt in this transaction.
    Asleep,
    /// It names something that is missing, so writes to its tables fail.
    Broken,
}

/// A stored rule, and what it has done on this connection, undone firings included.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct RuleInfo {
    /// Its name.
    pub name: String,
    /// Its ruleset.
    pub ruleset: String,
    /// Its priority.
    pub priority: f64,
    /// How it is written.
    pub form: RuleForm,
    /// Its state.
    pub state: RuleState,
    /// The statement that defines it, without the `;`.
    pub text: String,
    /// The table that it maintains, if it is an active `maintain` rule or materialized view.
    pub maintains: Option<String>,
    /// How often it fired.
    pub firings: u64,
    /// How many matches those firings took.
    pub matches: u64,
    /// The time in its condition and its action. That of very short steps is estimated from one in 16.
    /// A subquery or a grouping that rules share counts for each of them.
    pub time: Duration,
    /// The rows that testing its condition has read, and those that its statements have read in
    /// scans of whole tables.
    pub rows_read: u64,
    /// The rows that its action has written.
    pub rows_written: u64,
}

/// A part of a rule's work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stage {
    /// Testing its condition on some changes, whether or not it then fires.
    Matching,
    /// Running its action.
    Firing,
}

/// One step of a rule's that took longer than [`log_slow_rules`](crate::Database::log_slow_rules) allows.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SlowRule {
    /// The rule.
    pub rule: String,
    /// What it was doing.
    pub stage: Stage,
    /// How long that took.
    pub time: Duration,
    /// As [`RuleInfo::rows_read`].
    pub rows_read: u64,
    /// As [`RuleInfo::rows_written`].
    pub rows_written: u64,
}

/// What [`sync_rules`](crate::Database::sync_rules) does to a rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ChangeKind {
    /// The script has it, and the file does not.
    Create,
    /// The two have it with different texts.
    Replace,
    /// The file has it, and the script does not.
    Drop,
    /// Its text stays, and it starts to fire.
    Activate,
    /// Its text stays, and it stops firing.
    Deactivate,
}

/// One difference between a script's rules and the stored ones.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RuleChange {
    /// What becomes of the rule.
    pub kind: ChangeKind,
    /// The rule.
    pub rule: String,
}

/// What a node of the network is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum NodeKind {
    /// A watched table.
    Table,
    /// An α-memory.
    Memory,
    /// A view, a grouping or a subquery.
    Derived,
    /// The join of some memories.
    Join,
    /// A rule's pending matches.
    PNode,
}

/// A node of the network. Rules that share one show the same node.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NetworkNode {
    /// Its index in the list of nodes.
    pub id: usize,
    /// What it is.
    pub kind: NodeKind,
    /// Its name, selection or condition, for people to read.
    pub label: String,
    /// The nodes that feed it, which come before it.
    pub inputs: Vec<usize>,
}

/// Running counts of a connection's work. Compare two readings.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Work {
    /// Tokens that reached an α-memory.
    pub tokens: u64,
    /// Statements within a transaction that took a savepoint, and succeeded.
    pub savepoints: u64,
    /// Transitions of one changed row that went straight to their firing, or had none.
    pub fused: u64,
    /// Selections that the selection index offered a row to.
    pub selections_tested: u64,
    /// Intervals that the selection index has looked at.
    pub index_nodes_visited: u64,
    /// Times that a rule was given tokens, or taken from the agenda.
    pub rules_touched: u64,
    /// Look-ups in α-memories.
    pub probes: u64,
    /// Rows that look-ups and the filling of memories stepped over.
    pub rows_visited: u64,
    /// Firings.
    pub firings: u64,
    /// Rules compiled.
    pub rules_compiled: u64,
    /// Times that a live query's whole result was worked out.
    pub live_runs: u64,
    /// Times that a short sorted list was edited instead.
    pub live_edits: u64,
    /// The memory that stored α-memories and groups hold now, estimated.
    pub stored_bytes: u64,
}

impl Record {
    /// The field with this name, in any letter case.
    ///
    /// # Errors
    /// If there is none, or its value is not a `T`.
    pub fn get<T: FromSql>(&self, name: &str) -> Result<T> {
        let index = self.fields.iter().position(|field| field.name.eq_ignore_ascii_case(name));
        let index = index.ok_or_else(|| rusqlite::Error::InvalidColumnName(name.to_owned()))?;
        convert((&self.fields[index].value).into(), index, name)
    }
}

/// Reads a value as a `T`, failing as rusqlite does.
pub(crate) fn convert<T: FromSql>(value: ValueRef<'_>, index: usize, name: &str) -> Result<T> {
    use rusqlite::Error::{FromSqlConversionFailure, IntegralValueOutOfRange, InvalidColumnType};
    use rusqlite::types::FromSqlError;
    Ok(T::column_result(value).map_err(|error| match error {
        FromSqlError::InvalidType => InvalidColumnType(index, name.to_owned(), value.data_type()),
        FromSqlError::OutOfRange(integer) => IntegralValueOutOfRange(index, integer),
        other => FromSqlConversionFailure(index, value.data_type(), Box::new(other)),
    })?)
}

/// Writes items with a separator between them.
fn joined(f: &mut fmt::Formatter<'_>, items: &[impl fmt::Display], separator: &str) -> fmt::Result {
    items
        .iter()
        .enumerate()
        .try_for_each(|(index, item)| write!(f, "{}{item}", if index > 0 { separator } else { "" }))
}

impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} = {}", printable(&self.name), DatumRef::from(ValueRef::from(&self.value)))
    }
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}(", printable(&self.name))?;
        joined(f, &self.fields, ", ")?;
        f.write_str(")")
    }
}

impl fmt::Display for Match {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        joined(f, &self.rows, ", ")?;
        for previous in &self.previous {
            let current = self.rows.iter().find(|row| row.name == previous.name);
            let mut changed = previous.clone();
            changed.fields.retain(|field| current.is_none_or(|row| !row.fields.contains(field)));
            if !changed.fields.is_empty() {
                write!(f, ", previous {changed}")?;
            }
        }
        Ok(())
    }
}

impl fmt::Display for EventKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Append => "append",
            Self::Replace => "replace",
            Self::Delete => "delete",
        })
    }
}

impl fmt::Display for RowEvent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ", self.kind)?;
        self.new.iter().chain(&self.old).take(1).try_for_each(|row| row.fmt(f))?;
        let (Some(old), Some(new)) = (&self.old, &self.new) else { return Ok(()) };
        let changed: Vec<_> =
            old.fields.iter().filter(|field| !new.fields.contains(field)).collect();
        f.write_str(if changed.is_empty() { "" } else { ", was " })?;
        joined(f, &changed, ", ")
    }
}

impl fmt::Display for Firing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 5;
        write!(f, "fire {}", printable(&self.rule))?;
        self.cause.iter().try_for_each(|cause| write!(f, " (after {})", printable(cause)))?;
        if self.matches.iter().any(|rows| !rows.rows.is_empty()) {
            // A trace has shown the previous values already, with the event.
            for (index, shown) in self.matches.iter().take(SHOWN).enumerate() {
                f.write_str(if index == 0 { " on " } else { "; " })?;
                joined(f, &shown.rows, ", ")?;
            }
        }
        match self.matches.len().saturating_sub(SHOWN) {
            0 => Ok(()),
            more => write!(f, "; and {more} more"),
        }
    }
}

impl fmt::Display for TokenKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Plus => "+",
            Self::Minus => "-",
            Self::DeltaPlus => "Δ+",
            Self::DeltaMinus => "Δ-",
        })
    }
}

impl fmt::Display for TraceEvent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Event(event) => event.fmt(f),
            Self::Token { kind, row, memory } => {
                write!(f, "token {kind} {row} to {}", printable(memory))
            }
            Self::MatchEntered { rule, rows } => write!(f, "match {}: {rows}", printable(rule)),
            Self::MatchLeft { rule, rows } => write!(f, "unmatch {}: {rows}", printable(rule)),
            Self::MatchSuppressed { rule, rows } => {
                write!(f, "no loop {}: {rows}", printable(rule))
            }
            Self::Firing(firing) => firing.fmt(f),
            Self::TimeFailure(error) => {
                write!(f, "deadline failed: {}", printable(&error.to_string()))
            }
            Self::Undone => f.write_str("undone"),
        }
    }
}

impl fmt::Display for Notification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.record.fmt(f)
    }
}

/// How the message of a warning that [`Warning::is_about_timing`] ends.
pub(crate) const TIMING_MATTERS: &str =
    ", so it matters that a trigger runs between a statement's rows, and a rule after the last";

impl Warning {
    /// Whether it says that a row rule may give another result than a trigger with the same text,
    /// since it runs only when the statement has ended.
    pub fn is_about_timing(&self) -> bool {
        self.message.ends_with(TIMING_MATTERS)
    }
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "rule {}: {}", self.rule, self.message)
    }
}

impl fmt::Display for Stage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Matching => "matching",
            Self::Firing => "firing",
        })
    }
}

impl fmt::Display for SlowRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { rule, stage, time, rows_read, rows_written } = self;
        let (rule, milliseconds) = (printable(rule), time.as_secs_f64() * 1e3);
        write!(
            f,
            "rule {rule}: {stage} took {milliseconds:.3} ms, read {rows_read} rows and wrote {rows_written}"
        )
    }
}

impl fmt::Display for ChangeKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Create => "create",
            Self::Replace => "replace",
            Self::Drop => "drop",
            Self::Activate => "activate",
            Self::Deactivate => "deactivate",
        })
    }
}

impl fmt::Display for RuleChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.kind, printable(&self.rule))
    }
}

impl fmt::Display for RuleState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Active => "active",
            Self::Inactive => "inactive",
            Self::Asleep => "asleep",
            Self::Broken => "broken",
        })
    }
}

impl fmt::Display for NodeKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Table => "table",
            Self::Memory => "memory",
            Self::Derived => "derived",
            Self::Join => "join",
            Self::PNode => "P-node",
        })
    }
}
