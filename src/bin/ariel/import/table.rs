//! The table's side of an import: its columns, and how a record becomes a row.

use std::collections::HashMap;

use ariel::Value;

use super::date::{self, DateOrder};
use super::number::DecimalMark;
use super::sheet::Record;
use super::{Request, cite};
use crate::error::Result;
use crate::quote;

/// What a column accepts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Content {
    Text,
    Number,
    /// A date, which is stored as ISO 8601, or a number: what SQLite's date functions read.
    Date,
}

#[derive(Clone)]
pub struct Column {
    pub name: String,
    pub content: Content,
    /// Whether it is an `INTEGER PRIMARY KEY`, which SQLite fills.
    pub is_rowid: bool,
    /// False if its name is not UTF-8, so that no statement can spell it. `name` is then a guess.
    pub is_nameable: bool,
}

/// The columns of a table, in order, and by the names that a header may give them.
pub struct Columns {
    pub all: Vec<Column>,
    /// For each of [`SPELLINGS`], the first column that is spelled so.
    by_spelling: [HashMap<String, usize>; 3],
}

/// Ever looser: the name itself; in any letter case; without blanks, hyphens and underscores.
const SPELLINGS: [fn(&str) -> String; 3] = [
    str::to_owned,
    |name| name.trim().to_lowercase(),
    |name| name.to_lowercase().replace([' ', '\u{a0}', '_', '-'], ""),
];

impl Columns {
    pub fn new(all: Vec<Column>) -> Self {
        let by_spelling = SPELLINGS.map(|spell| {
            all.iter()
                .enumerate()
                .rev()
                .map(|(index, column)| (spell(&column.name), index))
                .collect()
        });
        Self { all, by_spelling }
    }

    /// The index of the column that a header calls `name`.
    pub fn find(&self, name: &str) -> Option<usize> {
        let mut spellings = SPELLINGS.iter().zip(&self.by_spelling);
        spellings.find_map(|(spell, indexes)| indexes.get(&spell(name)).copied())
    }
}

/// A column, and the field of each record that fills it.
pub struct Target {
    pub column: Column,
    pub field: usize,
    /// That of a date such as 01/02/2024. `None` if no value of the column shows it.
    pub date_order: Option<DateOrder>,
}

impl Target {
    pub fn new(column: Column, field: usize) -> Self {
        Self { column, field, date_order: None }
    }

    /// Numbers stay text, for the column's affinity to convert as it would a literal.
    fn value(&self, field: &str, mark: DecimalMark) -> Result<Value, &'static str> {
        match self.column.content {
            Content::Text => Ok(Value::Text(field.to_owned())),
            _ if field.trim().is_empty() || field.trim() == "NULL" => Ok(Value::Null),
            Content::Date => date::read(field, self.date_order.unwrap_or(DateOrder::DayFirst))
                .or_else(|| mark.read(field))
                .map(Value::Text)
                .ok_or("a date with a year of four digits, like 2024-01-31"),
            Content::Number => mark.read(field).map(Value::Text).ok_or("a number"),
        }
    }
}

pub struct Plan {
    pub targets: Vec<Target>,
    /// Records before this line are titles and the header.
    pub first_line: usize,
    /// How many fields a record has, apart from empty ones at its end.
    pub width: usize,
    pub decimal_mark: DecimalMark,
}

impl Plan {
    /// The columns for an INSERT. If one cannot be named there is no list, and the targets are all
    /// the table's columns in order.
    pub fn column_list(&self) -> String {
        if self.targets.iter().any(|target| !target.column.is_nameable) {
            return String::new();
        }
        let names: Vec<_> =
            self.targets.iter().map(|target| quote::name(&target.column.name)).collect();
        format!("({})", names.join(", "))
    }

    pub fn values(&self, record: &Record, request: &Request) -> Result<Vec<Value>> {
        check_width(record, self.width, request)?;
        let value = |target: &Target| {
            let Target { column, field, .. } = target;
            let text = &record.fields[*field];
            target.value(text, self.decimal_mark).map_err(|wanted| {
                let hint = match self.first_line {
                    0 if record.offset == 0 => "; if this is a header, use --skip",
                    _ => "",
                };
                let reason =
                    format!("{} in column {} is not {wanted}{hint}", cite(text), column.name);
                request.fault(record.line, reason)
            })
        };
        self.targets.iter().map(value).collect()
    }
}

pub fn check_width(record: &Record, width: usize, request: &Request) -> Result<()> {
    let found = match record.fields.len() {
        length if length < width => length,
        _ if record.extent() > width => record.extent(),
        _ => return Ok(()),
    };
    let start = cite(record.filled().next().unwrap_or_default());
    let reason = format!("expected {width} fields, but the row that starts {start} has {found}");
    Err(request.fault(record.line, reason))
}

/// The warning that the records above `header` were left out, if there are any.
pub fn title_warning(titles: &[Record], header: &Record, request: &Request) -> Option<String> {
    let title = titles.first()?;
    let start = cite(title.filled().next()?);
    let reason = format!("skipped {start} and all else above the header on line {}", header.line);
    Some(request.warning(title.line, reason))
}
