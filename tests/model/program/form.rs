//! The forms of rule, and the text of the three that are in SQL's own words.

use super::command::Command;
use super::expr::{Dialect, Expr, conjunction};
use super::rule::{Event, Rule, Source};
use super::schema::Table;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Form {
    Production,
    /// It has no variables: its condition and action read `Var::New` and `Var::Old`.
    Row {
        table: Table,
        events: Vec<Event>,
    },
    /// A pattern rule that aborts.
    Assertion,
    /// A maintain rule whose one variable ranges over the query.
    View,
}

impl Rule {
    pub fn is_row_rule(&self) -> bool {
        matches!(self.form, Form::Row { .. })
    }

    /// The statement that defines it, where `replace` is `or replace ` or nothing.
    pub fn statement(&self, replace: &str) -> String {
        let name = self.name;
        match &self.form {
            Form::Production => format!("define {replace}rule {self}"),
            Form::Row { table, events } => {
                let timing = if self.deferred { " deferred" } else { "" };
                let events: Vec<_> = events.iter().map(event_text).collect();
                let events = events.join(" or ");
                let when = conjunction(&self.condition, Dialect::Ariel);
                let body: String = self.action.iter().map(body_statement).collect();
                format!(
                    "create {replace}rule {name}{timing} after {events} on {table} when {when} begin {body}end"
                )
            }
            Form::Assertion => {
                let timing = if self.deferred { " initially deferred" } else { "" };
                format!("create {replace}assertion {name} check ({}){timing}", self.asserted())
            }
            Form::View => {
                let query = self.variables[0].derived().expect("a view has a query");
                format!("create {replace}materialized view {name} as {}", query.sql(Dialect::Ariel))
            }
        }
    }

    /// The condition that is true while the rule has no match.
    fn asserted(&self) -> String {
        let tests = self.condition.iter().filter(|test| !matches!(test, Expr::New(_)));
        let tests = conjunction(tests, Dialect::Ariel);
        let mut from = String::new();
        for variable in &self.variables {
            let relation = match &variable.source {
                Source::Table(table) | Source::On(_, table) => table.to_string(),
                Source::Subquery(derived) => format!("({})", derived.sql(Dialect::Ariel)),
                Source::View(_) => format!("view_{}", variable.var),
            };
            from += &variable.joined(&relation, Dialect::Ariel);
        }
        match from.strip_prefix(", ") {
            Some(from) => format!("not exists (select 1 from {from} where {tests})"),
            None => format!("({tests}) is not true"),
        }
    }
}

fn event_text(event: &Event) -> String {
    match event {
        Event::Append => "insert".to_owned(),
        Event::Delete => "delete".to_owned(),
        Event::Replace(columns) if columns.is_empty() => "update".to_owned(),
        Event::Replace(columns) => {
            let columns: Vec<_> = columns.iter().map(ToString::to_string).collect();
            format!("update of {}", columns.join(", "))
        }
    }
}

fn body_statement(command: &Command) -> String {
    match command {
        Command::Log(report) => {
            format!("insert into log values ({}); ", report.sql(Dialect::Ariel))
        }
        other => other.text() + "; ",
    }
}
