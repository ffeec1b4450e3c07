//! Commands that show rules at work.

use ariel::ValueRef;

use super::schema::{is_like, pattern};
use super::words::Arguments;
use crate::error::{Result, ShellError};
use crate::render::Printer;
use crate::shell::Shell;
use crate::trace::Detail;

pub fn list(shell: &mut Shell, arguments: Arguments) -> Result<()> {
    let pattern = pattern(arguments)?;
    let names = ["rule", "ruleset", "state", "priority", "firings", "matches"].map(String::from);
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
        ])?;
    }
    printer.finish()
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
