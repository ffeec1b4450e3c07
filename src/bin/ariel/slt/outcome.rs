//! What a record's SQL did, and how that differs from what the record expects.

use std::sync::mpsc::Receiver;

use ariel::{Database, Notice, Splitter};

use super::parse::{Expectation, Order};
use crate::{connection, render, shell};

/// Stands for a line with nothing on it, which would end the record.
const EMPTY_LINE: &str = "(empty)";
const MAX_DIFFERENCES: usize = 20;

#[derive(Default)]
pub struct Outcome {
    /// The rows, then the notifications, of each statement.
    lines: Vec<String>,
    warnings: Vec<String>,
    changes: u64,
    pub errors: Vec<ariel::Error>,
}

impl Outcome {
    /// Runs every statement of `sql`, going on after an error as the shell does.
    pub fn of(sql: &str, database: &Database, notices: &Receiver<Notice>) -> Self {
        let mut outcome = Self::default();
        let mut splitter = Splitter::new();
        splitter.push(sql);
        splitter.push("\n");
        while let Some(statement) = splitter.next_statement().or_else(|| splitter.finish()) {
            if let Err(error) = outcome.read_rows(&statement.text, database) {
                outcome.errors.push(error);
            }
            for notice in notices.try_iter() {
                match notice {
                    Notice::Notification(sent) => outcome.lines.push(shell::announce(&sent)),
                    Notice::TimeFailure(error)
                    | Notice::Violation(error)
                    | Notice::CatchUpFailure(error) => outcome.warnings.push(error.to_string()),
                    _ => {}
                }
            }
        }
        outcome.warnings.extend(database.take_warnings().iter().map(ToString::to_string));
        outcome.changes = database.changes();
        outcome
    }

    fn read_rows(&mut self, sql: &str, database: &Database) -> ariel::Result<()> {
        let mut statement = database.prepare(sql)?;
        let columns = statement.column_count();
        let mut rows = statement.query(connection::null_parameters(&statement))?;
        while let Some(row) = rows.next()? {
            let values = (0..columns).map(|index| Ok(render::plain(row.get_ref(index)?, "NULL")));
            let bytes = values.collect::<ariel::Result<Vec<_>>>()?.join(&b' ');
            for line in String::from_utf8_lossy(&bytes).split('\n').map(str::trim_end) {
                self.lines.push(if line.is_empty() { EMPTY_LINE } else { line }.to_owned());
            }
        }
        Ok(())
    }

    /// Why this is not what was expected, if it is not.
    pub fn fault(&self, expectation: &Expectation) -> Option<String> {
        let errors: Vec<_> = self.errors.iter().map(ToString::to_string).collect();
        let errors = errors.join("\n");
        match expectation {
            Expectation::Error(pattern) if self.errors.is_empty() => {
                Some(format!("expected an error like /{pattern}/, but it succeeded"))
            }
            Expectation::Error(pattern) => (!pattern.is_match(&errors))
                .then(|| format!("expected an error like /{pattern}/, but got: {errors}")),
            _ if !self.errors.is_empty() => Some(format!("unexpected error: {errors}")),
            Expectation::Success => None,
            Expectation::Count(count) => (*count != self.changes)
                .then(|| format!("expected {count} changed rows, but got {}", self.changes)),
            Expectation::Warning(pattern) if self.warnings.is_empty() => {
                Some(format!("expected a warning like /{pattern}/, but got none"))
            }
            Expectation::Warning(pattern) => {
                let warnings = self.warnings.join("\n");
                (!pattern.is_match(&warnings))
                    .then(|| format!("expected a warning like /{pattern}/, but got: {warnings}"))
            }
            Expectation::Rows { lines, order } => {
                let mut expected = lines.clone();
                let mut actual = self.lines.clone();
                if *order == Order::Any {
                    expected.sort();
                    actual.sort();
                }
                (expected != actual).then(|| difference(&expected, &actual))
            }
        }
    }
}

/// The lines between the common start and the common end, with one of each for context.
fn difference(expected: &[String], actual: &[String]) -> String {
    let start = expected.iter().zip(actual).take_while(|(a, b)| a == b).count();
    let from_end = expected[start..].iter().rev().zip(actual[start..].iter().rev());
    let end = from_end.take_while(|(a, b)| a == b).count();

    let mut text = format!("the rows differ from row {} (- expected, + actual)", start + 1);
    let mut show = |mark: char, lines: &[String]| {
        for line in lines.iter().take(MAX_DIFFERENCES) {
            text += &format!("\n{mark} {line}");
        }
        if lines.len() > MAX_DIFFERENCES {
            text += &format!("\n{mark} … and {} more", lines.len() - MAX_DIFFERENCES);
        }
    };
    show(' ', &expected[start.saturating_sub(1)..start]);
    show('-', &expected[start..expected.len() - end]);
    show('+', &actual[start..actual.len() - end]);
    show(' ', &expected[expected.len() - end..][..end.min(1)]);
    text
}
