//! `.live`: follows a query until Ctrl-C.

use std::sync::mpsc;
use std::time::Duration;

use ariel::rusqlite::ErrorCode;
use ariel::{LiveChange, LiveRows, Row};

use crate::error::{Result, ShellError};
use crate::interrupt;
use crate::render::{self, Printer};
use crate::shell::Shell;

/// Ctrl-C may come between two waits, and so end neither.
const LONGEST_WAIT: Duration = Duration::from_millis(100);

pub fn live(shell: &mut Shell, query: &str) -> Result<()> {
    if query.is_empty() {
        return Err(ShellError::invalid("usage: .live QUERY"));
    } else if !shell.database.is_autocommit() {
        return Err(ShellError::invalid(
            "a transaction sees no other's commit, so end it before .live",
        ));
    }
    // An interactive shell catches it already.
    drop(interrupt::catch());
    let (sender, changes) = mpsc::channel();
    let live = shell.database.live(query, [], move |change| drop(sender.send(change)))?;
    show(shell, &live.rows(), None)?;
    while interrupt::check().is_ok() {
        match shell.database.wait(LONGEST_WAIT) {
            Err(error) if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy) => {}
            Err(error) if interrupt::check().is_ok() => return Err(error.into()),
            _ => {}
        }
        for change in changes.try_iter() {
            let change = change?;
            show(shell, &change.rows(), Some(&change))?;
        }
    }
    interrupt::clear();
    Ok(())
}

fn json(rows: &LiveRows) -> String {
    let object =
        |row: Row<'_>| render::json_object(rows.column_names(), &Vec::from_iter(row.values()));
    format!("[{}]", rows.iter().map(object).collect::<Vec<_>>().join(","))
}

fn show(shell: &mut Shell, rows: &LiveRows, change: Option<&LiveChange>) -> Result<()> {
    if shell.output.is_terminal() {
        shell.output.clear_screen()?;
        let mut printer =
            Printer::new(&shell.settings.format, rows.column_names(), &mut shell.output);
        rows.iter().try_for_each(|row| printer.row(&Vec::from_iter(row.values())))?;
        printer.finish()?;
        let noun = if rows.len() == 1 { "row" } else { "rows" };
        shell.output.line(format_args!("{} {noun}. Ctrl-C stops following.", rows.len()))?;
    } else {
        let all = json(rows);
        let added = change.map_or(all.clone(), |change| json(&change.added()));
        let removed = change.map_or("[]".to_owned(), |change| json(&change.removed()));
        shell
            .output
            .line(format_args!(r#"{{"added":{added},"removed":{removed},"rows":{all}}}"#))?;
    }
    shell.output.flush()
}
