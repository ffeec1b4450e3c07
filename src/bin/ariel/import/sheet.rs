//! Finds the separator, and splits text into records.

use std::cmp::Reverse;

use csv::StringRecord;

use super::Request;
use super::table::Columns;
use crate::error::Result;

/// How many records at the top of a file decide its separator and header.
const SAMPLE_RECORDS: usize = 50;
const SAMPLE_BYTES: usize = 1 << 20;
const USUAL_SEPARATORS: [u8; 4] = *b",;\t|";

#[derive(Clone, Copy)]
pub enum SeparatorChoice {
    Free,
    /// This one, unless another fits the file better.
    Preferred(u8),
    Forced(u8),
}

/// A row of the file.
pub struct Record {
    pub line: usize,
    /// Where it starts, between 0 and [`Sheet::size`].
    pub offset: u64,
    pub fields: StringRecord,
    /// Whether all its fields are empty, and some say so with quotes.
    is_quoted_empty: bool,
}

impl Record {
    pub fn filled(&self) -> impl Iterator<Item = &str> {
        self.fields.iter().filter(|field| !field.is_empty())
    }

    /// Whether it has nothing but separators and blanks.
    fn is_blank(&self) -> bool {
        self.fields.iter().all(|field| field.trim().is_empty())
    }

    /// The number of fields, leaving out empty ones at the end.
    pub fn extent(&self) -> usize {
        self.fields.len() - self.fields.iter().rev().take_while(|field| field.is_empty()).count()
    }
}

/// Well-formed separated values.
pub struct Sheet<'a> {
    pub request: &'a Request,
    pub separator: u8,
    text: String,
    /// The line of the file that `text` starts at.
    first_line: usize,
}

impl<'a> Sheet<'a> {
    /// `columns` are those of the table, if it exists.
    pub fn new(text: &str, request: &'a Request, columns: &Columns) -> Result<Self> {
        // DOS ended files with Ctrl-Z.
        let mut text = text.trim_end_matches('\x1a');
        let mut first_line = 1;
        while first_line <= request.skipped_lines && !text.is_empty() {
            text = after_line(text);
            first_line += 1;
        }
        let mut choice = request.separator;
        // Excel's way to name the separator.
        if let [b's', b'e', b'p', b'=', separator, b'\r' | b'\n', ..] = *text.as_bytes() {
            choice = SeparatorChoice::Forced(separator);
            text = after_line(text);
            first_line += 1;
        }
        let split = |text, separator| Self::split(text, separator, request, first_line);
        let separator = match choice {
            SeparatorChoice::Forced(separator) => separator,
            _ => {
                let sample = &text[..text.floor_char_boundary(SAMPLE_BYTES)];
                let fit = |separator| split(sample, separator).0.fit(columns);
                best_separator(choice, fit).map_err(|reason| request.fault(first_line, reason))?
            }
        };
        match split(text, separator) {
            (sheet, None) => Ok(sheet),
            (sheet, Some(reason)) => {
                Err(request.fault(first_line + sheet.text.matches('\n').count(), reason))
            }
        }
    }

    /// The sheet up to its first malformed field, and what is wrong with that.
    ///
    /// The `csv` crate accepts any quoting, so this pass checks it. It also drops blanks around
    /// fields, outside quotes, unless they are wanted, and makes each line end a line feed.
    fn split(
        mut rest: &str,
        separator: u8,
        request: &'a Request,
        first_line: usize,
    ) -> (Self, Option<&'static str>) {
        let is_separator = |character| character == char::from(separator);
        let is_padding = |character| matches!(character, ' ' | '\t') && !is_separator(character);
        let is_end = |character| matches!(character, '\r' | '\n') || is_separator(character);
        let mut text = String::with_capacity(rest.len());
        let fault = loop {
            let unpadded = rest.trim_start_matches(is_padding);
            let is_quoted = unpadded.starts_with('"');
            let is_trimmed = is_quoted || !request.keeps_blanks;
            if is_trimmed {
                rest = unpadded;
            }
            let length = if is_quoted {
                quoted_length(rest)
            } else {
                Some(rest.find(is_end).unwrap_or(rest.len()))
            };
            let Some(length) = length else { break Some("a quote opens here and never closes") };
            let mut field = &rest[..length];
            if is_trimmed {
                field = field.trim_end_matches(is_padding);
            }
            rest = rest[length..].trim_start_matches(is_padding);
            if !rest.is_empty() && !rest.starts_with(is_end) {
                break Some("text follows a closing quote; a quote inside a field must be doubled");
            }
            text += field;
            if let Some(next) = rest.strip_prefix(is_separator) {
                text.push(char::from(separator));
                rest = next;
            } else if rest.is_empty() {
                break None;
            } else {
                // The `csv` crate skips a line with nothing on it.
                if request.keeps_blank_rows && (text.is_empty() || text.ends_with('\n')) {
                    text += "\"\"";
                }
                text.push('\n');
                rest = after_line(rest);
            }
        };
        (Self { request, separator, text, first_line }, fault)
    }

    pub fn size(&self) -> u64 {
        self.text.len() as u64
    }

    fn records(&self) -> impl Iterator<Item = Record> {
        let reader = csv::ReaderBuilder::new()
            .delimiter(self.separator)
            .has_headers(false)
            .flexible(true)
            .from_reader(self.text.as_bytes());
        // Flexible records from UTF-8 in memory cannot fail to parse.
        reader.into_records().flatten().filter_map(|fields| {
            let start = fields.position()?;
            // A position is that of any empty lines before the record.
            let upcoming = self.text.as_bytes().iter().skip(start.byte() as usize);
            let empty_lines = upcoming.take_while(|&&byte| byte == b'\n').count();
            let line = self.first_line + start.line() as usize - 1 + empty_lines;
            let offset = start.byte();
            let mut written = self.text.as_bytes().iter().skip(offset as usize + empty_lines);
            let is_quoted_empty = fields.as_slice().is_empty()
                && written.find(|byte| **byte != self.separator) == Some(&b'"');
            Some(Record { line, offset, fields, is_quoted_empty })
        })
    }

    pub fn records_from(&self, line: usize) -> impl Iterator<Item = Record> {
        self.records().skip_while(move |record| record.line < line)
    }

    /// The records to load, from `line` on. A blank one is left out, or else widened to `width`. A
    /// full row of empty text in quotes is not blank.
    pub fn rows(&self, line: usize, width: usize) -> impl Iterator<Item = Record> {
        self.records_from(line).filter_map(move |mut record| {
            let is_stray_padding = record.fields.len() < width && record.is_blank();
            if (record.extent() > 0 || record.is_quoted_empty) && !is_stray_padding {
                return Some(record);
            }
            if !self.request.keeps_blank_rows {
                return None;
            }
            while record.fields.len() < width {
                record.fields.push_field("");
            }
            Some(record)
        })
    }

    /// Whether it has nothing to load.
    pub fn is_empty(&self) -> bool {
        self.sample().is_empty() && !self.records().any(|record| record.is_quoted_empty)
    }

    /// The first records that have anything to tell.
    pub fn sample(&self) -> Vec<Record> {
        let is_padding = |record: &Record| self.request.keeps_blanks && record.is_blank();
        let telling = self.records().filter(|record| record.extent() > 0 && !is_padding(record));
        telling.take(SAMPLE_RECORDS).collect()
    }

    /// How well the separator explains the top of the file; `None` if it hardly splits it.
    fn fit(&self, columns: &Columns) -> Option<Fit> {
        let sample = self.sample();
        let widths = || sample.iter().map(|record| record.fields.len());
        let width = commonest(widths().filter(|&width| width > 1))?;
        let even_records = widths().filter(|&other| other == width).count();
        let below_title = widths().skip_while(|&other| other != width).count();
        let is_table = even_records * 2 > sample.len()
            || widths().next() == Some(width)
            || (even_records > 1 && even_records == below_title);
        let named =
            |record: &Record| record.filled().filter(|name| columns.find(name).is_some()).count();
        let named_columns = sample.iter().filter(|r| r.fields.len() > 1).map(named).max()?;
        let has_table_width = width == columns.all.len();
        // Only a header can show that lines meant for one column are to be split.
        (is_table && (columns.all.len() != 1 || named_columns > 0)).then_some(Fit {
            named_columns,
            even_records,
            has_table_width,
        })
    }
}

/// The evidence for a separator, strongest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Fit {
    named_columns: usize,
    even_records: usize,
    has_table_width: bool,
}

fn best_separator(choice: SeparatorChoice, fit: impl Fn(u8) -> Option<Fit>) -> Result<u8, String> {
    let preferred = match choice {
        SeparatorChoice::Preferred(separator) => Some(separator),
        _ => None,
    };
    let others = USUAL_SEPARATORS.into_iter().filter(|&usual| Some(usual) != preferred);
    let candidates = preferred.into_iter().chain(others);
    let mut fits: Vec<_> = candidates.filter_map(|byte| Some((byte, fit(byte)?))).collect();
    // Tabs are rarely part of a value, so they win a tie.
    fits.sort_by_key(|&(byte, fit)| (Reverse(fit), Some(byte) != preferred, byte != b'\t'));
    match fits[..] {
        [] => Ok(preferred.unwrap_or(b',')),
        [(best, fit), (rival, rival_fit), ..]
            if fit == rival_fit && Some(best) != preferred && best != b'\t' =>
        {
            let best = char::from(best);
            let rival = char::from(rival);
            Err(format!("fields could end at {best:?} or at {rival:?}; choose with --separator"))
        }
        [(best, _), ..] => Ok(best),
    }
}

/// The most frequent value; of several, the first.
pub fn commonest(values: impl Iterator<Item = usize>) -> Option<usize> {
    let values: Vec<_> = values.collect();
    let frequency = |value: &usize| values.iter().filter(|other| *other == value).count();
    values.iter().copied().min_by_key(|value| Reverse(frequency(value)))
}

fn after_line(text: &str) -> &str {
    let end = text.trim_start_matches(|character| !matches!(character, '\r' | '\n'));
    end.strip_prefix("\r\n").or_else(|| end.get(1..)).unwrap_or_default()
}

/// The length of the quoted field that starts `text`, if it is closed.
fn quoted_length(text: &str) -> Option<usize> {
    let mut length = 0;
    while text[length..].starts_with('"') {
        length += text[length + 1..].find('"')? + 2;
    }
    Some(length)
}
