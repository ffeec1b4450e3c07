//! Commands that show rules at work.

use std::fs::File;
use std::io::{self, BufReader};
use std::path::Path;

use ariel::{SyncMode, ValueRef};

use super::schema::{is_like, pattern};
use super::words::Arguments;
use crate::error::{Result, ShellError};
use crate::input::Lines;
use crate::render::Printer;
use crate::shell::Shell;
use crate::trace::Detail;

pub fn list(shell: &mut Shell, arguments: Arguments) -> Result<()> {
    let pattern = pattern(arguments)?;
    let names =
        ["rule", "ruleset", "state", "priority", "firings", "matches", "read", "written", "ms"]
            .map(String::from);
    let format = shell.settings.format.for_listing(&shell.output);
    let mut printer = Printer::new(&format, &names, &mut shell.output);
    let count = |count: u64| ValueRef::Integer(count.try_into().unwrap_or(i64::MAX));
    for rule in shell.database.rules()? {
        if !is_like(&shell.database, &rule.name, &pattern)? {
            continue;
        }
        let whole_priority = rule.priority as i64;
        let priority = if whole_priority as f64 == rule.priority {
            ValueRef::Integer(whole_priority)
        } else {
            ValueRef::Real(rule.priority)
        };
        printer.row(&[
            rule.name.as_str().into(),
            rule.ruleset.as_str().into(),
            rule.state.to_string().as_str().into(),
            priority,
            count(rule.firings),
            count(rule.matches),
            count(rule.rows_read),
            count(rule.rows_written),
            ValueRef::Real(rule.time.as_micros() as f64 / 1e3),
        ])?;
    }
    printer.finish()
}

pub fn sync(shell: &mut Shell, mut arguments: Arguments) -> Result<()> {
    let mode = if arguments.flag("dry-run") { SyncMode::DryRun } else { SyncMode::Apply };
    let path = arguments.last(Arguments::required_path)?;
    let script = read_script(&path).map_err(|cause| ShellError::file(&path, cause))?;
    let changes = shell.database.sync_rules(&script, mode).map_err(|error| match error.span() {
        Some(span) => ShellError::from(error).at_line(&path, span.line),
        None => error.into(),
    })?;
    changes.iter().try_for_each(|change| shell.output.line(change))
}

/// The text of a file, decoded as `.read` would.
fn read_script(path: &Path) -> io::Result<String> {
    let mut lines = Lines::new(BufReader::new(File::open(path)?), None);
    let mut script = String::new();
    while let Some(line) = lines.next_line()? {
        script.extend([line, "\n"]);
    }
    Ok(script)
}

pub fn trace(shell: &mut Shell, arguments: Arguments) -> Result<()> {
    let detail = arguments.last(|arguments| {
        if arguments.keyword("all") {
            return Ok(Some(Detail::Network));
        }
        Ok(arguments.switch()?.then_some(Detail::Cascade))
    })?;
    shell.set_trace(detail);
    Ok(())
}

/// A refusal is an answer here, not an error.
pub fn dry_run(shell: &mut Shell, statement: &str) -> Result<()> {
    if statement.is_empty() {
        return Err(ShellError::invalid("the statement is missing; usage: .dryrun STATEMENT"));
    }
    let report = shell.database.dry_run(statement, [])?.to_string();
    shell.output.line(report.trim_end())
}
