//! Prints rows in sqlite3's output modes.

mod format;
mod grid;

use std::borrow::Cow;

use ariel::ValueRef;
use unicode_width::UnicodeWidthStr;

pub use format::{Format, Mode};
use grid::Grid;

use crate::error::Result;
use crate::output::Output;
use crate::quote;

/// A value as plain text, which need not be UTF-8.
pub fn plain<'a>(value: ValueRef<'a>, null: &'a str) -> Cow<'a, [u8]> {
    match value {
        ValueRef::Null => null.as_bytes().into(),
        ValueRef::Integer(integer) => integer.to_string().into_bytes().into(),
        ValueRef::Real(number) => quote::real(number).into_bytes().into(),
        ValueRef::Text(bytes) | ValueRef::Blob(bytes) => bytes.into(),
    }
}

pub fn json_object(names: &[String], values: &[ValueRef<'_>]) -> String {
    let member = |(name, &value): (&String, _)| {
        format!("{}:{}", crate::json_string::json_string(name.chars()), quote::json(value))
    };
    format!("{{{}}}", names.iter().zip(values).map(member).collect::<Vec<_>>().join(","))
}

/// Prints one result: aligned modes at the end, the others row by row. A result with no rows
/// prints nothing, not even a header.
pub struct Printer<'a> {
    format: &'a Format,
    mode: Mode,
    names: &'a [String],
    output: &'a mut Output,
    rows_seen: usize,
    line: Vec<u8>,
    grid: Option<Grid>,
}

impl<'a> Printer<'a> {
    pub fn new(format: &'a Format, names: &'a [String], output: &'a mut Output) -> Self {
        let mode = format.mode_for(output);
        Self { format, mode, names, output, rows_seen: 0, line: Vec::new(), grid: None }
    }

    pub fn row(&mut self, values: &[ValueRef<'_>]) -> Result<()> {
        let is_first = self.rows_seen == 0;
        self.rows_seen += 1;
        self.line.clear();
        match self.mode {
            Mode::List | Mode::Tabs | Mode::Csv | Mode::Quote => {
                if is_first && self.format.headers == Some(true) {
                    let names: Vec<_> =
                        self.names.iter().map(|name| name.as_str().into()).collect();
                    self.separated(&names);
                }
                self.separated(values);
            }
            Mode::Json => {
                self.push(if is_first { "[" } else { ",\n" });
                self.push(&json_object(self.names, values));
            }
            Mode::Line => self.named_lines(values, is_first),
            Mode::Insert => self.insert_statement(values),
            Mode::Aligned(frame) => {
                let grid = self.grid.get_or_insert_with(|| Grid::new(frame, self.names));
                grid.push(values, &self.format.null);
            }
        }
        self.output.write(&self.line)
    }

    pub fn finish(self) -> Result<()> {
        match self.grid {
            Some(grid) => grid.print(self.format.headers != Some(false), self.output),
            None if self.mode == Mode::Json && self.rows_seen > 0 => self.output.write(b"]\n"),
            None => Ok(()),
        }
    }

    fn push(&mut self, text: &str) {
        self.line.extend_from_slice(text.as_bytes());
    }

    fn separated(&mut self, values: &[ValueRef<'_>]) {
        let format = self.format;
        let separator = format.separator();
        for (index, &value) in values.iter().enumerate() {
            if index > 0 {
                self.push(separator);
            }
            match (self.mode, value) {
                (Mode::Quote, _) => self.push(&quote::literal(value)),
                (Mode::Csv, ValueRef::Null) => self.push(&format.null),
                (Mode::Csv, _) => quote::csv(&plain(value, ""), separator, &mut self.line),
                _ => self.line.extend_from_slice(&plain(value, &format.null)),
            }
        }
        self.push(&format.row_end);
    }

    fn named_lines(&mut self, values: &[ValueRef<'_>], is_first: bool) {
        const LEAST_NAME_WIDTH: usize = 5;
        let width = self.names.iter().map(|name| name.width()).fold(LEAST_NAME_WIDTH, usize::max);
        if !is_first {
            self.push("\n");
        }
        for (name, &value) in self.names.iter().zip(values) {
            self.push(&format!("{}{name} = ", " ".repeat(width - name.width())));
            self.line.extend_from_slice(&plain(value, &self.format.null));
            self.push("\n");
        }
    }

    fn insert_statement(&mut self, values: &[ValueRef<'_>]) {
        self.push(&format!("INSERT INTO {}", quote::name_if_needed(&self.format.insert_table)));
        if self.format.headers == Some(true) {
            let names: Vec<_> = self.names.iter().map(|name| quote::name_if_needed(name)).collect();
            self.push(&format!("({})", names.join(",")));
        }
        let literals: Vec<_> = values.iter().copied().map(quote::literal).collect();
        self.push(&format!(" VALUES({});\n", literals.join(",")));
    }
}
