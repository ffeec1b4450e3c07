//! Designs a table for a file: names from its header, and types from its values.

use std::collections::HashSet;

use super::number::{DecimalMark, decimal_mark};
use super::sheet::{Record, Sheet, commonest};
use super::table::{Column, Content, Plan, Target, check_width, title_warning};
use super::{Request, Witness, cite};
use crate::error::Result;
use crate::{interrupt, quote};

/// The significant digits that survive in a real.
const EXACT_DIGITS: usize = 15;

pub fn definition(request: &Request, plan: &Plan) -> String {
    let define = |Target { column, .. }: &Target| {
        let declared = if column.content == Content::Number { "NUMERIC" } else { "TEXT" };
        format!("{} {declared}", quote::name(&column.name))
    };
    let columns: Vec<_> = plan.targets.iter().map(define).collect();
    format!("CREATE TABLE {}({})", request.quoted_table(), columns.join(", "))
}

pub fn plan(sheet: &Sheet<'_>, warnings: &mut Vec<String>) -> Result<Plan> {
    let request = sheet.request;
    let sample = sheet.sample();
    let index = header_index(&sample, request)?;
    let header = &sample[index];
    warnings.extend(title_warning(&sample[..index], header, request));
    let names = names(header, request, warnings)?;
    let first_line = header.line + 1;
    let width = names.len();

    let survey = |mark| survey(sheet, first_line, width, mark);
    // Where commas separate the fields, one inside a field is more likely a list than a fraction.
    let decimal_mark = match request.decimal_mark {
        Some(mark) => mark,
        None if sheet.separator == b',' => DecimalMark::Point,
        None => {
            let point = survey(DecimalMark::Point)?;
            let comma = survey(DecimalMark::Comma)?;
            let is_numeric =
                |&field: &usize| point[field].is_numeric() || comma[field].is_numeric();
            let fields: Vec<_> = (0..width).filter(is_numeric).collect();
            decimal_mark(sheet, first_line, &fields)?
        }
    };

    let mut targets = Vec::new();
    for (field, (name, tally)) in names.into_iter().zip(survey(decimal_mark)?).enumerate() {
        if let Some(stray) = &tally.first_text
            && tally.numbers >= tally.texts
        {
            let reason = format!("column {name} is TEXT, because of {}", stray.value);
            warnings.push(request.warning(stray.line, reason));
        }
        let content = if tally.is_numeric() { Content::Number } else { Content::Text };
        let column = Column { name, content, is_rowid: false, is_nameable: true };
        targets.push(Target::new(column, field));
    }
    Ok(Plan { targets, first_line, width, decimal_mark })
}

/// The first record, or the first full one below what is plainly a title.
fn header_index(sample: &[Record], request: &Request) -> Result<usize> {
    let Some(width) = commonest(sample.iter().rev().map(Record::extent)) else {
        return Err(request.fault(request.skipped_lines + 1, "the file has no rows"));
    };
    let index = sample.iter().position(|record| record.extent() >= width).unwrap_or(0);
    let Some(above) = index.checked_sub(1).map(|index| &sample[index]) else { return Ok(0) };
    let header = &sample[index];
    let is_set_apart = above.line + 1 < header.line;
    // A title, or a label and its value. A header one name short is neither.
    let is_caption = |record: &Record| record.extent() == 1 || (record.extent() == 2 && width > 3);
    let has_captions = sample[..index].iter().all(is_caption) && sample.len() > index + 1;
    if (is_set_apart || has_captions) && !header.filled().any(is_number) {
        return Ok(index);
    }
    let line = header.line;
    let reason = format!(
        "this line has fewer fields than line {line}; if that is the header, use --skip {}",
        line - 1
    );
    Err(request.fault(sample[0].line, reason))
}

fn is_number(text: &str) -> bool {
    DecimalMark::Point.read(text).or_else(|| DecimalMark::Comma.read(text)).is_some()
}

fn names(header: &Record, request: &Request, warnings: &mut Vec<String>) -> Result<Vec<String>> {
    if let Some(number) = header.filled().find(|name| is_number(name)) {
        let reason = format!("read as the header, though {} is a number", cite(number));
        warnings.push(request.warning(header.line, reason));
    }
    let mut taken = HashSet::new();
    let mut names = Vec::new();
    for (field, position) in header.fields.iter().take(header.extent()).zip(1..) {
        let written = field.trim();
        // Data frames are saved with an unnamed index in front.
        if written.is_empty() && position > 1 {
            let reason = format!("column {position} has no name; if this is a title, use --skip");
            return Err(request.fault(header.line, reason));
        }
        let mut name = if written.is_empty() { "column_1" } else { written }.to_owned();
        while !taken.insert(name.to_lowercase()) {
            name = format!("{name}_{position}");
        }
        if name != written {
            warnings.push(request.warning(header.line, format!("named column {position} {name}")));
        }
        names.push(name);
    }
    Ok(names)
}

/// What the values of one column look like.
#[derive(Clone, Default)]
struct Tally {
    numbers: usize,
    texts: usize,
    first_text: Option<Witness>,
    has_groups: bool,
    has_fractions: bool,
}

impl Tally {
    /// Digits in groups of three, never with a fraction, may be telephone numbers or addresses.
    fn is_numeric(&self) -> bool {
        self.numbers > 0 && self.texts == 0 && (self.has_fractions || !self.has_groups)
    }

    fn add(&mut self, value: &str, line: usize, mark: DecimalMark) {
        match mark.read(value).filter(|number| is_lossless(value, number)) {
            Some(number) => {
                self.numbers += 1;
                self.has_fractions |= number.contains('.');
                self.has_groups |= value.trim().chars().count() > number.len();
            }
            None => {
                self.texts += 1;
                self.first_text.get_or_insert_with(|| Witness { line, value: cite(value) });
            }
        }
    }
}

fn survey(
    sheet: &Sheet<'_>,
    first_line: usize,
    width: usize,
    mark: DecimalMark,
) -> Result<Vec<Tally>> {
    let mut tallies = vec![Tally::default(); width];
    for record in sheet.rows(first_line, width) {
        interrupt::check()?;
        check_width(&record, width, sheet.request)?;
        for (tally, value) in tallies.iter_mut().zip(&record.fields) {
            if !value.trim().is_empty() {
                tally.add(value, record.line, mark);
            }
        }
    }
    Ok(tallies)
}

/// Whether storing `number` keeps all that `written` says. Codes such as 00501, +4930, 12E45 and
/// long serial numbers would be damaged.
fn is_lossless(written: &str, number: &str) -> bool {
    let unsigned = number.trim_start_matches('-');
    let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "+0"));
    let is_padded = matches!(mantissa.as_bytes(), [b'0', b'0'..=b'9', ..]);
    let is_scientific = mantissa.contains('.') || exponent.starts_with(['+', '-']);
    let is_exact = number.parse::<i64>().is_ok()
        || number.parse::<f64>().is_ok_and(|real| {
            // More digits are welcome where they are the shortest spelling of a real.
            let digits = mantissa.replace('.', "");
            let digits = digits.trim_matches('0');
            let shortest = format!("{:e}", real.abs()).replace('.', "");
            let is_shortest = shortest.split('e').next() == Some(digits);
            (real.is_normal() || digits.is_empty())
                && number.contains(['.', 'e', 'E'])
                && (digits.len() <= EXACT_DIGITS || is_shortest)
        });
    !written.starts_with('+') && !is_padded && is_scientific && is_exact
}
