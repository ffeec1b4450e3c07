//! Commands that change a setting.

use std::time::Duration;

use super::words::{self, Arguments};
use crate::error::{Result, ShellError};
use crate::render::{Format, Mode};
use crate::shell::Shell;

pub fn bail(shell: &mut Shell, arguments: Arguments) -> Result<()> {
    arguments.last(Arguments::switch).map(|on| shell.settings.bail = on)
}

pub fn changes(shell: &mut Shell, arguments: Arguments) -> Result<()> {
    arguments.last(Arguments::switch).map(|on| shell.settings.changes = on)
}

pub fn echo(shell: &mut Shell, arguments: Arguments) -> Result<()> {
    arguments.last(Arguments::switch).map(|on| shell.settings.echo = on)
}

pub fn timer(shell: &mut Shell, arguments: Arguments) -> Result<()> {
    arguments.last(Arguments::switch).map(|on| shell.settings.timer = on)
}

pub fn headers(shell: &mut Shell, arguments: Arguments) -> Result<()> {
    arguments.last(Arguments::switch).map(|on| shell.settings.format.headers = Some(on))
}

pub fn null_value(shell: &mut Shell, arguments: Arguments) -> Result<()> {
    arguments.last(Arguments::required_text).map(|text| shell.settings.format.null = text)
}

pub fn separator(shell: &mut Shell, mut arguments: Arguments) -> Result<()> {
    let separator = arguments.required_text()?;
    let row_end = arguments.text();
    arguments.finish()?;
    shell.settings.format.separator = Some(separator);
    if let Some(row_end) = row_end {
        shell.settings.format.row_end = row_end;
    }
    Ok(())
}

pub fn timeout(shell: &mut Shell, arguments: Arguments) -> Result<()> {
    let word = arguments.last(Arguments::required_name)?;
    let milliseconds = words::number("a number of milliseconds", &word)?;
    Ok(shell.database.busy_timeout(Duration::from_millis(milliseconds))?)
}

pub fn mode(shell: &mut Shell, mut arguments: Arguments) -> Result<()> {
    let format = &mut shell.settings.format;
    let Some(word) = arguments.name()? else {
        let name = format.mode_for(&shell.output).name();
        return shell.output.line(format_args!("current output mode: {name}"));
    };
    let name = match word.as_str() {
        "columns" => Some("column"),
        "lines" => Some("line"),
        "tab" => Some("tabs"),
        start => Mode::names().find(|name| name.starts_with(start)),
    };
    let mode = name.and_then(Mode::from_name).ok_or_else(|| {
        let names = Mode::names().collect::<Vec<_>>().join(", ");
        ShellError::invalid(format!("unknown mode {word}; the modes are {names}"))
    })?;
    let table = if mode == Mode::Insert { arguments.name()? } else { None };
    arguments.finish()?;
    format.set_mode(mode);
    format.insert_table = table.unwrap_or_else(|| Format::default().insert_table);
    Ok(())
}
