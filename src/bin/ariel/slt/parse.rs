//! Reads sqllogictest scripts.

use std::fs::File;
use std::io::BufReader;
use std::path::Path;

use regex_lite::Regex;

use crate::error::{Result, ShellError};
use crate::input::Lines;

/// Some SQL, and what it must do.
pub struct Record {
    /// The line of the `statement` or `query` header.
    pub line: usize,
    /// `None` for the script's first connection.
    pub connection: Option<String>,
    pub sql: String,
    pub expectation: Expectation,
}

pub enum Expectation {
    Success,
    /// Success, having changed this many rows.
    Count(u64),
    Error(Regex),
    /// Success, with a warning.
    Warning(Regex),
    Rows {
        lines: Vec<String>,
        order: Order,
    },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Order {
    AsWritten,
    Any,
}

struct Line {
    number: usize,
    text: String,
}

/// The records of a script. Blank lines separate them, and lines that start with `#` are comments.
pub fn read(path: &Path) -> Result<Vec<Record>> {
    let mut lines = lines_of(path)?;
    lines.retain(|line| !line.text.starts_with('#'));
    let blocks = lines.split(|line| line.text.trim().is_empty());
    let records = blocks.filter_map(|block| {
        let start = block.first()?.number;
        Some(record(block, path).map_err(|error| error.at_line(path, start)))
    });
    let records = records.collect::<Result<Vec<_>>>()?;
    if records.is_empty() {
        return Err(ShellError::invalid("the script has no records").at_line(path, 1));
    }
    Ok(records)
}

fn lines_of(path: &Path) -> Result<Vec<Line>> {
    let file = File::open(path).map_err(|cause| ShellError::file(path, cause))?;
    let mut reader = Lines::new(BufReader::new(file), None);
    let mut lines = Vec::new();
    loop {
        let number = lines.len() + 1;
        match reader.next_line() {
            Ok(Some(text)) => lines.push(Line { number, text: text.to_owned() }),
            Ok(None) => return Ok(lines),
            Err(cause) => return Err(ShellError::invalid(cause.to_string()).at_line(path, number)),
        }
    }
}

fn record(block: &[Line], script: &Path) -> Result<Record> {
    let connection = block.first().and_then(|line| line.text.strip_prefix("connection "));
    let Some((header, body)) = block[usize::from(connection.is_some())..].split_first() else {
        return Err(ShellError::invalid("a statement or a query must follow `connection`"));
    };
    let connection = connection.map(str::trim).filter(|name| *name != "default").map(str::to_owned);
    if let ("read", name) = first_word(&header.text) {
        if name.is_empty() || !body.is_empty() {
            return Err(ShellError::invalid("`read` takes a file's name, and then a blank line"));
        }
        let lines = lines_of(&script.with_file_name(name))?;
        let sql = lines.into_iter().map(|line| line.text + "\n").collect();
        return Ok(Record {
            line: header.number,
            connection,
            sql,
            expectation: Expectation::Success,
        });
    }
    let body: Vec<_> = body.iter().map(|line| line.text.as_str()).collect();
    let (sql, rows) = match body.iter().position(|text| text.trim_end() == "----") {
        Some(divider) => (&body[..divider], &body[divider + 1..]),
        None => (&body[..], &[][..]),
    };
    if sql.is_empty() {
        return Err(ShellError::invalid("the record has no SQL"));
    }
    let expectation = expectation(&header.text, rows)?;
    if !rows.is_empty() && !matches!(expectation, Expectation::Rows { .. }) {
        return Err(ShellError::invalid("only a query that succeeds can have rows after ----"));
    }
    Ok(Record { line: header.number, connection, sql: sql.join("\n"), expectation })
}

fn expectation(header: &str, rows: &[&str]) -> Result<Expectation> {
    let (kind, rest) = first_word(header);
    let (detail, rest) = first_word(rest);
    let pattern = || {
        Regex::new(rest)
            .map_err(|cause| ShellError::invalid(format!("bad pattern {rest}: {cause}")))
    };
    match (kind, detail) {
        ("statement", "ok") if rest.is_empty() => Ok(Expectation::Success),
        ("statement", "count") => rest.parse().map(Expectation::Count).map_err(|_| {
            ShellError::invalid(format!("`statement count` needs a number, not `{rest}`"))
        }),
        ("statement" | "query", "error") => pattern().map(Expectation::Error),
        ("statement", "warning") => pattern().map(Expectation::Warning),
        ("query", _) => {
            // The column types are a comment, and may be left out.
            let sorting = if detail.ends_with("sort") { detail } else { first_word(rest).0 };
            let order = match sorting {
                "" | "nosort" => Order::AsWritten,
                "rowsort" => Order::Any,
                _ => {
                    let reason = format!("a query takes rowsort or nosort, not `{sorting}`");
                    return Err(ShellError::invalid(reason));
                }
            };
            let lines = rows.iter().map(|row| row.trim_end().to_owned()).collect();
            Ok(Expectation::Rows { lines, order })
        }
        _ => Err(ShellError::invalid(format!(
            "expected `statement ok|count|error|warning`, `query` or `read`, found `{header}`"
        ))),
    }
}

fn first_word(text: &str) -> (&str, &str) {
    let text = text.trim();
    text.split_once(char::is_whitespace).map_or((text, ""), |(word, rest)| (word, rest.trim()))
}
