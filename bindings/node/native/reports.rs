//! What Ariel tells of rows, firings and rules, as plain data.

use std::time::Duration;

use ariel::{Notice, RuleForm, TraceEvent};
use napi_derive::napi;

use crate::failure::Failure;
use crate::js::Reference;
use crate::live::Difference;
use crate::values::Owned;

#[napi(object, object_from_js = false)]
pub struct Field {
    pub name: String,
    pub value: Owned,
}

#[napi(object, object_from_js = false)]
pub struct Record {
    pub name: String,
    pub fields: Vec<Field>,
}

#[napi(object, object_from_js = false)]
pub struct Match {
    pub rows: Vec<Record>,
    pub previous: Vec<Record>,
}

#[napi(object, object_from_js = false, use_nullable = true)]
pub struct RowEvent {
    pub text: String,
    pub table: String,
    pub kind: String,
    pub old: Option<Record>,
    pub new: Option<Record>,
}

#[napi(object, object_from_js = false, use_nullable = true)]
pub struct Firing {
    pub text: String,
    pub rule: String,
    pub matches: Vec<Match>,
    pub cause: Option<String>,
    pub depth: u32,
}

#[napi(object, object_from_js = false)]
pub struct SlowRule {
    pub text: String,
    pub rule: String,
    pub stage: String,
    pub time: f64,
    pub rows_read: f64,
    pub rows_written: f64,
}

#[napi(object, object_from_js = false, use_nullable = true)]
pub struct Rule {
    pub name: String,
    pub form: &'static str,
    pub ruleset: String,
    pub priority: f64,
    pub state: String,
    pub text: String,
    pub maintains: Option<String>,
    pub firings: f64,
    pub matches: f64,
    pub time: f64,
    pub rows_read: f64,
    pub rows_written: f64,
}

/// What is said during a call, and delivered when the call is over.
#[napi(object_from_js = false)]
pub enum Report {
    Notification { rule: String, record: Record },
    Warning { rule: String, message: String },
    Failure { occasion: &'static str, failure: Failure },
    Event { event: RowEvent },
    Firing { firing: Firing },
    Step { text: String },
    Slow { slow: SlowRule },
    LiveChange { number: f64, difference: Difference },
    LiveEnd { number: f64, failure: Failure },
}

impl Report {
    /// Hands it to a function that only queues it.
    pub fn send(self, queue: &Reference) {
        // That fails only while the thread is ending, when nobody is left to hear.
        drop(queue.enter(|scope, queue| {
            scope.call(queue, scope.undefined()?, &[scope.convert(self)?]).map(drop)
        }));
    }

    pub fn of_notice(notice: &Notice) -> Option<Self> {
        let failure =
            |occasion, error: &ariel::Error| Self::Failure { occasion, failure: error.into() };
        Some(match notice {
            Notice::Notification(said) => {
                Self::Notification { rule: said.rule.clone(), record: (&said.record).into() }
            }
            Notice::TimeFailure(error) => failure("a deadline failed", error),
            Notice::Violation(error) => failure("another program's write broke a check", error),
            Notice::CatchUpFailure(error) => failure("catching up with another program", error),
            _ => return None,
        })
    }
}

impl From<&TraceEvent> for Report {
    fn from(step: &TraceEvent) -> Self {
        match step {
            TraceEvent::Event(event) => Self::Event { event: event.into() },
            TraceEvent::Firing(firing) => Self::Firing { firing: firing.into() },
            other => Self::Step { text: other.to_string() },
        }
    }
}

pub fn milliseconds(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1000.0
}

pub fn matches(matches: &[ariel::Match]) -> Vec<Match> {
    let records = |records: &[ariel::Record]| records.iter().map(Record::from).collect();
    let convert =
        |it: &ariel::Match| Match { rows: records(&it.rows), previous: records(&it.previous) };
    matches.iter().map(convert).collect()
}

impl From<&ariel::Record> for Record {
    fn from(record: &ariel::Record) -> Self {
        let field =
            |it: &ariel::Field| Field { name: it.name.clone(), value: Owned(it.value.clone()) };
        Self { name: record.name.clone(), fields: record.fields.iter().map(field).collect() }
    }
}

impl From<&ariel::RowEvent> for RowEvent {
    fn from(event: &ariel::RowEvent) -> Self {
        Self {
            text: event.to_string(),
            table: event.table.clone(),
            kind: event.kind.to_string(),
            old: event.old.as_ref().map(Record::from),
            new: event.new.as_ref().map(Record::from),
        }
    }
}

impl From<&ariel::Firing> for Firing {
    fn from(firing: &ariel::Firing) -> Self {
        Self {
            text: firing.to_string(),
            rule: firing.rule.clone(),
            matches: matches(&firing.matches),
            cause: firing.cause.clone(),
            depth: firing.depth as u32,
        }
    }
}

impl From<&ariel::SlowRule> for SlowRule {
    fn from(slow: &ariel::SlowRule) -> Self {
        Self {
            text: slow.to_string(),
            rule: slow.rule.clone(),
            stage: slow.stage.to_string(),
            time: milliseconds(slow.time),
            rows_read: slow.rows_read as f64,
            rows_written: slow.rows_written as f64,
        }
    }
}

impl From<ariel::RuleInfo> for Rule {
    fn from(rule: ariel::RuleInfo) -> Self {
        Self {
            name: rule.name,
            form: match rule.form {
                RuleForm::Row => "row rule",
                RuleForm::Statement => "statement rule",
                RuleForm::Assertion => "assertion",
                RuleForm::MaterializedView => "materialized view",
                _ => "rule",
            },
            ruleset: rule.ruleset,
            priority: rule.priority,
            state: rule.state.to_string(),
            text: rule.text,
            maintains: rule.maintains,
            firings: rule.firings as f64,
            matches: rule.matches as f64,
            time: milliseconds(rule.time),
            rows_read: rule.rows_read as f64,
            rows_written: rule.rows_written as f64,
        }
    }
}
