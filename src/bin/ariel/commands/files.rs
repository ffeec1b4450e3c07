//! Commands that name a file.

use std::path::Path;
use std::{fs, io};

use super::words::{self, Arguments};
use crate::connection::{self, Access};
use crate::error::{Result, ShellError};
use crate::import::{self, DateOrder, DecimalMark, Request, SeparatorChoice};
use crate::input::encoding_named;
use crate::output::Output;
use crate::raw_text::RawText;
use crate::script::{self, Flow};
use crate::shell::{Redirection, Shell};

pub fn read(shell: &mut Shell, mut arguments: Arguments) -> Result<Flow> {
    let encoding = arguments.option("encoding")?.as_deref().map(encoding_named).transpose()?;
    let path = arguments.last(Arguments::required_path)?;
    script::run_file(shell, &path, encoding)
}

pub fn output(shell: &mut Shell, arguments: Arguments) -> Result<()> {
    match arguments.last(Arguments::path)? {
        Some(path) if path != Path::new("stdout") => redirect(shell, &path, Redirection::Lasting),
        _ => shell.redirect(Output::stdout(), Redirection::Lasting),
    }
}

pub fn once(shell: &mut Shell, arguments: Arguments) -> Result<()> {
    redirect(shell, &arguments.last(Arguments::required_path)?, Redirection::Once)
}

fn redirect(shell: &mut Shell, path: &Path, redirection: Redirection) -> Result<()> {
    refuse_open_database(shell, path)?;
    shell.redirect(Output::create(path)?, redirection)
}

pub fn backup(shell: &mut Shell, mut arguments: Arguments) -> Result<()> {
    if arguments.len() > 1 {
        arguments.keyword("main");
    }
    let path = arguments.last(Arguments::required_path)?;
    refuse_open_database(shell, &path)?;
    Ok(shell.database.backup(path)?)
}

pub fn restore(shell: &mut Shell, mut arguments: Arguments) -> Result<()> {
    if arguments.len() > 1 {
        arguments.keyword("main");
    }
    let path = arguments.last(Arguments::required_path)?;
    fs::metadata(&path).map_err(|cause| ShellError::file(&path, cause))?;
    if is_same_file(&shell.path, &path) {
        return Err(ShellError::invalid(format!("{} is the open database", path.display())));
    }
    Ok(shell.database.restore(path)?)
}

fn refuse_open_database(shell: &Shell, path: &Path) -> Result<()> {
    let files: Vec<RawText> =
        connection::collect(&shell.database, "pragma database_list", [], |row| row.get("file"))?;
    if files.into_iter().any(|file| is_same_file(&file.into_path(), path)) {
        let reason = format!("{} is an open database, and would be overwritten", path.display());
        return Err(ShellError::invalid(reason));
    }
    Ok(())
}

fn is_same_file(one: &Path, other: &Path) -> bool {
    matches!((one.canonicalize(), other.canonicalize()), (Ok(one), Ok(other)) if one == other)
}

pub fn open(shell: &mut Shell, mut arguments: Arguments) -> Result<()> {
    let is_new = arguments.flag("new");
    let access = if arguments.flag("readonly") { Access::ReadOnly } else { Access::ReadWrite };
    let in_memory = Path::new(connection::IN_MEMORY);
    let path = arguments.last(Arguments::path)?.unwrap_or_else(|| in_memory.to_owned());
    if is_new && access == Access::ReadOnly {
        return Err(ShellError::invalid("a new database cannot be read-only"));
    }
    if !shell.database.is_autocommit() {
        return Err(ShellError::invalid("a transaction is open; commit it or roll it back first"));
    }
    if is_new && path != in_memory {
        if is_same_file(&shell.path, &path) {
            shell.reopen(in_memory, Access::ReadWrite)?;
        }
        match fs::remove_file(&path) {
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => {
                return Err(ShellError::file(&path, cause));
            }
            _ => {}
        }
    }
    shell.reopen(&path, access)
}

pub fn import(shell: &mut Shell, mut arguments: Arguments) -> Result<()> {
    let expects_commas = arguments.flag("csv");
    let separator = match (arguments.option("separator")?, &shell.settings.format.separator) {
        (Some(text), _) => SeparatorChoice::Forced(separator_byte(&text)?),
        _ if expects_commas => SeparatorChoice::Preferred(b','),
        (None, Some(text)) => SeparatorChoice::Preferred(separator_byte(text)?),
        (None, None) => SeparatorChoice::Free,
    };
    let skip = arguments.option("skip")?.map(|word| words::number("a number of lines", &word));
    let request = Request {
        separator,
        keeps_blanks: arguments.flag("keep-blanks"),
        keeps_blank_rows: arguments.flag("keep-blank-rows"),
        skipped_lines: skip.transpose()?.unwrap_or(0),
        encoding: arguments.option("encoding")?.as_deref().map(encoding_named).transpose()?,
        decimal_mark: arguments.option("decimal")?.as_deref().map(decimal_mark).transpose()?,
        date_order: arguments.option("dates")?.as_deref().map(date_order).transpose()?,
        schema: arguments.option("schema")?,
        path: arguments.required_path()?,
        table: arguments.last(Arguments::required_name)?,
    };
    for warning in import::run(&shell.database, &request)? {
        shell.warn(&warning)?;
    }
    Ok(())
}

fn separator_byte(text: &str) -> Result<u8> {
    match text.as_bytes() {
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => Err(ShellError::invalid(format!(
            "cannot split fields at {text:?}; give --separator one ASCII character"
        ))),
    }
}

fn date_order(word: &str) -> Result<DateOrder> {
    match word {
        "dmy" => Ok(DateOrder::DayFirst),
        "mdy" => Ok(DateOrder::MonthFirst),
        _ => Err(ShellError::invalid(format!("--dates takes dmy or mdy, not {word}"))),
    }
}

fn decimal_mark(word: &str) -> Result<DecimalMark> {
    match word {
        "point" | "." => Ok(DecimalMark::Point),
        "comma" | "," => Ok(DecimalMark::Comma),
        _ => Err(ShellError::invalid(format!("--decimal takes point or comma, not {word}"))),
    }
}
