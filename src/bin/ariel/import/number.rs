//! Numbers as spreadsheets write them: either decimal mark, and thousands grouped.

use super::sheet::Sheet;
use super::{Witness, cite};
use crate::error::Result;

/// What groups thousands under either mark: spaces of several kinds, and apostrophes.
const NEUTRAL_GROUPERS: [char; 6] = [' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’'];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DecimalMark {
    Point,
    Comma,
}

impl DecimalMark {
    pub fn character(self) -> char {
        match self {
            Self::Point => '.',
            Self::Comma => ',',
        }
    }

    /// The number in `text` as SQL spells it, digit for digit; `None` if there is none.
    pub fn read(self, text: &str) -> Option<String> {
        let other_mark = if self == Self::Point { ',' } else { '.' };
        let is_grouper =
            |character| character == other_mark || NEUTRAL_GROUPERS.contains(&character);
        let are_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());

        let text = text.trim();
        let negative = text.strip_prefix(['-', '−']);
        let unsigned = negative.or_else(|| text.strip_prefix('+')).unwrap_or(text);
        let (mantissa, exponent) =
            unsigned.split_at(unsigned.find(['e', 'E']).unwrap_or(unsigned.len()));
        let (whole, fraction) = match mantissa.split_once(self.character()) {
            Some((whole, fraction)) => (whole, Some(fraction)),
            None => (mantissa, None),
        };
        let mut groups = whole.split(is_grouper);
        let leading = groups.next()?;
        let may_be_grouped = (1..=3).contains(&leading.len()) && !leading.starts_with('0');
        let is_number = are_digits(leading)
            && groups.all(|group| may_be_grouped && group.len() == 3 && are_digits(group))
            && fraction.is_none_or(are_digits)
            && !(whole.is_empty() && fraction.is_none_or(str::is_empty))
            && (exponent.is_empty() || exponent[1..].parse::<i16>().is_ok());
        is_number.then(|| {
            let mut number = String::from(if negative.is_some() { "-" } else { "" });
            number.extend(whole.split(is_grouper));
            number.extend(fraction.into_iter().flat_map(|fraction| [".", fraction]));
            number + exponent
        })
    }
}

/// The decimal mark of the `fields` that hold numbers, from `first_line` on. A value that can be
/// read only one way settles it for the file.
pub fn decimal_mark(sheet: &Sheet<'_>, first_line: usize, fields: &[usize]) -> Result<DecimalMark> {
    let request = sheet.request;
    if let Some(mark) = request.decimal_mark {
        return Ok(mark);
    }
    let mut for_point = None;
    let mut for_comma = None;
    let mut doubtful = None;
    for record in sheet.records_from(first_line) {
        let values = fields.iter().filter_map(|&field| record.fields.get(field));
        for value in values.filter(|value| value.contains(['.', ','])) {
            let witness = match (DecimalMark::Point.read(value), DecimalMark::Comma.read(value)) {
                (Some(_), None) => &mut for_point,
                (None, Some(_)) => &mut for_comma,
                // Semicolons suggest decimal commas; without them, 1.234 means what it does in SQL.
                (Some(_), Some(_)) if value.contains(',') || sheet.separator == b';' => {
                    &mut doubtful
                }
                _ => continue,
            };
            witness.get_or_insert_with(|| Witness { line: record.line, value: cite(value) });
        }
    }
    let fault = |line, reason: String| {
        Err(request.fault(line, reason + "; choose with --decimal point or --decimal comma"))
    };
    match (for_point, for_comma, doubtful) {
        (Some(point), Some(comma), _) => fault(
            comma.line,
            format!(
                "{} needs a decimal comma, but {} on line {} a decimal point",
                comma.value, point.value, point.line
            ),
        ),
        (None, None, Some(Witness { line, value })) => {
            fault(line, format!("the mark in {value} could start decimals or group thousands"))
        }
        (None, Some(_), _) => Ok(DecimalMark::Comma),
        (_, None, _) => Ok(DecimalMark::Point),
    }
}
