//! Errors and warnings, as they appear on standard error.

use std::io::{self, Write};

use ariel::{Abort, Span};
use unicode_width::UnicodeWidthStr;

use crate::error::ShellError;
use crate::interrupt;
use crate::script::Source;
use crate::terminal::{Palette, Style, abridge, printable};

/// Characters of an excerpt before the underline, under it, and after it.
const EXCERPT_PART: usize = 50;
const MAX_MESSAGE: usize = 2000;
const MAX_MATCH: usize = 300;
const MAX_MATCHES: usize = 10;

/// The statement or command that failed, and where in its source it starts.
#[derive(Clone, Copy)]
pub struct Origin<'a> {
    pub source: Source<'a>,
    pub text: &'a str,
    pub line: usize,
    pub column: usize,
}

pub fn print_error(error: &ShellError, origin: Option<Origin<'_>>) {
    // The terminal has echoed ^C on this line.
    let fresh_line = if interrupt::check().is_err() { "\n" } else { "" };
    print(&format!("{fresh_line}{}", error_text(error, origin)));
}

pub fn print_warning(warning: &str) {
    print(&warning_text(warning));
}

fn print(text: &str) {
    // There is nowhere left to report a failure of standard error.
    let _ = io::stderr().write_all(text.as_bytes());
}

pub fn warning_text(warning: &str) -> String {
    headline(Style::WARNING, "warning:", warning)
}

fn error_text(error: &ShellError, origin: Option<Origin<'_>>) -> String {
    let mut text = headline(Style::ERROR, "error:", &error.to_string());
    let cause = match error {
        ShellError::Database(cause) => Some(cause),
        _ => None,
    };
    if let Some(origin) = origin {
        text += &locate(origin, cause.and_then(ariel::Error::span));
    }
    if let Some(abort) = error.abort() {
        text += &offending_rows(abort);
    }
    text
}

fn headline(style: Style, label: &str, message: &str) -> String {
    let label = Palette::of(&io::stderr()).paint(style, label);
    // Indented, a line of the message cannot pass for a message of its own.
    let message = printable(&abridge(message, MAX_MESSAGE)).replace('\n', "\n  ");
    format!("{label} {message}\n")
}

/// The place of an error and the line there, underlined if the error has a `span`.
fn locate(origin: Origin<'_>, span: Option<Span>) -> String {
    let text = origin.text.trim_end();
    // A dot command's spans are in SQL of the shell's own making.
    let span = if text.trim_start().starts_with('.') { None } else { span };
    let start = text.floor_char_boundary(span.map_or(0, |span| span.start));
    let end = text.floor_char_boundary(span.map_or(0, |span| span.end)).max(start);
    let line_start = text[..start].rfind('\n').map_or(0, |index| index + 1);
    let line_end = text[start..].find('\n').map_or(text.len(), |length| start + length);
    let end = end.min(line_end);

    let line = origin.line + text[..start].matches('\n').count();
    let first_column = if line_start == 0 { origin.column } else { 1 };
    let column = first_column + text[line_start..start].chars().count();
    let mut located = match origin.source {
        Source::File(path) => {
            format!("  --> {}:{line}:{column}\n", printable(&path.to_string_lossy()))
        }
        Source::StandardInput => format!("  --> <stdin>:{line}:{column}\n"),
        Source::Typed if span.is_none() => return String::new(),
        Source::Typed => String::new(),
    };
    if text.is_empty() {
        return located;
    }

    let show = |part: &str| printable(part).replace('\t', " ");
    let before = show(&last_characters(&text[line_start..start], EXCERPT_PART));
    let marked = show(&abridge(&text[start..end], EXCERPT_PART));
    let room = if span.is_some() { EXCERPT_PART } else { 2 * EXCERPT_PART };
    let after = show(&abridge(&text[end..line_end], room));
    let gutter = line.to_string();
    located += &format!("  {gutter} | {before}{marked}{after}\n");
    if span.is_some() {
        let carets = "^".repeat(marked.width().max(1));
        let carets = Palette::of(&io::stderr()).paint(Style::ERROR, &carets);
        let margin = " ".repeat(gutter.len());
        let indent = " ".repeat(before.width());
        located += &format!("  {margin} | {indent}{carets}\n");
    }
    located
}

fn last_characters(text: &str, limit: usize) -> String {
    match text.char_indices().nth_back(limit) {
        Some((index, dropped)) => format!("…{}", &text[index + dropped.len_utf8()..]),
        None => text.to_owned(),
    }
}

fn offending_rows(abort: &Abort) -> String {
    let shown = &abort.matches[..abort.matches.len().min(MAX_MATCHES)];
    let mut text = String::new();
    for rows in shown.iter().filter(|matched| !matched.rows.is_empty()) {
        text += &format!("  match: {}\n", printable(&abridge(&rows.to_string(), MAX_MATCH)));
    }
    if abort.match_count > shown.len() {
        text += &format!("  and {} more\n", abort.match_count - shown.len());
    }
    text
}
