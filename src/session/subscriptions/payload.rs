//! A notice as its subscribers see it.

use rusqlite::types::Value;

use crate::error::Error;
use crate::json_string::json_string;
use crate::report::{Match, Notice, Record};

pub fn name(notice: &Notice) -> &str {
    match notice {
        Notice::Notification(notification) => &notification.record.name,
        Notice::Violation(_) => "violation",
        Notice::CatchUpFailure(_) => "catch_up_failure",
        Notice::TimeFailure(_) => "time_failure",
    }
}

pub fn rule(notice: &Notice) -> Option<&str> {
    match notice {
        Notice::Notification(notification) => Some(&notification.rule),
        Notice::Violation(error) | Notice::CatchUpFailure(error) | Notice::TimeFailure(error) => {
            error.rule()
        }
    }
}

/// A JSON object.
pub fn json(notice: &Notice) -> String {
    match notice {
        Notice::Notification(notification) => values(&notification.record),
        Notice::Violation(error) | Notice::CatchUpFailure(error) | Notice::TimeFailure(error) => {
            failure(name(notice), error)
        }
    }
}

fn failure(kind: &str, error: &Error) -> String {
    let mut members = vec![
        member("type", &text(kind)),
        member("rule", &optional_text(error.rule())),
        member("error", &text(&error.message())),
    ];
    if let Some(abort) = error.abort() {
        let matches: Vec<_> = abort.matches.iter().map(rows).collect();
        members.push(member("message", &optional_text(abort.message.as_deref())));
        members.push(member("count", &abort.match_count.to_string()));
        members.push(member("matches", &format!("[{}]", matches.join(","))));
    }
    object(members)
}

fn rows(matched: &Match) -> String {
    object(matched.rows.iter().map(|row| member(&row.name, &values(row))))
}

fn values(record: &Record) -> String {
    object(record.fields.iter().map(|field| member(&field.name, &value(&field.value))))
}

/// A blob is a string with one character for each byte. JSON spells infinity only by overflow.
fn value(value: &Value) -> String {
    match value {
        Value::Null => "null".to_owned(),
        Value::Integer(integer) => integer.to_string(),
        Value::Real(f64::INFINITY) => "9.0e+999".to_owned(),
        Value::Real(f64::NEG_INFINITY) => "-9.0e+999".to_owned(),
        Value::Real(real) => format!("{real:?}"),
        Value::Text(string) => text(string),
        Value::Blob(bytes) => json_string(bytes.iter().copied().map(char::from)),
    }
}

fn object(members: impl IntoIterator<Item = String>) -> String {
    ["{", &members.into_iter().collect::<Vec<_>>().join(","), "}"].concat()
}

fn member(name: &str, json: &str) -> String {
    [&text(name), ":", json].concat()
}

fn text(text: &str) -> String {
    json_string(text.chars())
}

fn optional_text(value: Option<&str>) -> String {
    value.map_or_else(|| "null".to_owned(), text)
}
