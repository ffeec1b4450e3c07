//! Dates as people write them, read into the ISO 8601 that SQLite's date functions take.

use std::ops::RangeInclusive;

use ariel::chrono::format::{Parsed, StrftimeItems, parse};
use ariel::chrono::{Datelike, Month, NaiveDate, NaiveTime, Weekday};

use super::sheet::Sheet;
use super::table::Target;
use super::{Witness, cite};
use crate::error::Result;

/// The years in which eight digits, such as 20240131, are a date rather than a number.
const COMPACT_YEARS: RangeInclusive<i32> = 1800..=2199;
const CLOCK_FORMATS: [&str; 4] = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S%.f %p", "%I:%M %p"];

/// Which number comes first in a date that is all numbers and ends with its year.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DateOrder {
    DayFirst,
    MonthFirst,
}

/// The date, the time or both in `text`, as ISO 8601; `None` if it is neither.
pub fn read(text: &str, order: DateOrder) -> Option<String> {
    let text = text.trim();
    let Some(colon) = text.find(':') else {
        return if is_month(text) { Some(text.to_owned()) } else { day(text, order) };
    };
    let (date, clock) = text.split_at(text[..colon].trim_end_matches(is_digit).len());
    let clock = time(clock)?;
    match date.strip_suffix('T') {
        _ if date.is_empty() => Some(clock),
        Some(date) => Some(format!("{}T{clock}", day(date, order)?)),
        None => Some(format!("{} {clock}", day(date.trim_end_matches(" at "), order)?)),
    }
}

fn is_digit(character: char) -> bool {
    character.is_ascii_digit()
}

/// Whether it is like 2024-01.
fn is_month(text: &str) -> bool {
    text.len() == 7
        && text.find('-') == Some(4)
        && day(&format!("{text}-01"), DateOrder::DayFirst).is_some()
}

/// A number whose count of digits is among `widths`.
fn number<T: std::str::FromStr>(word: &str, widths: RangeInclusive<usize>) -> Option<T> {
    (widths.contains(&word.len()) && word.chars().all(is_digit)).then(|| word.parse().ok())?
}

fn named_month(word: &str) -> Option<u32> {
    let word = if word.eq_ignore_ascii_case("sept") { "sep" } else { word };
    word.parse::<Month>().ok().map(|month| month.number_from_month())
}

/// A year of two digits could be of any century, and could be the day, so it is not read.
fn day(text: &str, order: DateOrder) -> Option<String> {
    let is_separator = |character: char| character.is_whitespace() || "-/.,".contains(character);
    let mut words: Vec<_> = text.split(is_separator).filter(|word| !word.is_empty()).collect();
    let weekday = words.first()?.parse::<Weekday>().ok();
    words.drain(..usize::from(weekday.is_some()));
    let (year, month, day) = match words[..] {
        [compact] if compact == text.trim() && number::<u32>(compact, 8..=8).is_some() => {
            number(&compact[..4], 4..=4).filter(|year| COMPACT_YEARS.contains(year))?;
            (&compact[..4], &compact[4..6], &compact[6..])
        }
        [year, month, day] if number::<u32>(year, 4..=4).is_some() => (year, month, day),
        [month, day, year] if named_month(month).is_some() => (year, month, day),
        [day, month, year] if named_month(month).is_some() => (year, month, day),
        [day, month, year] if order == DateOrder::DayFirst => (year, month, day),
        [month, day, year] => (year, month, day),
        _ => return None,
    };
    let day = ["st", "nd", "rd", "th"].iter().find_map(|end| day.strip_suffix(end)).unwrap_or(day);
    let month = number(month, 1..=2).or_else(|| named_month(month))?;
    let date = NaiveDate::from_ymd_opt(number(year, 4..=4)?, month, number(day, 1..=2)?)?;
    weekday.is_none_or(|weekday| weekday == date.weekday()).then(|| date.to_string())
}

/// A time of day on the 24-hour clock, with the seconds, fraction and zone that it was given.
fn time(text: &str) -> Option<String> {
    let (clock, zone) = split_zone(text)?;
    let clock = clock.trim_end().replace(['\u{a0}', '\u{202f}'], " ");
    let digits = clock.trim_end_matches(|character| !is_digit(character));
    let (_, past_hour) = digits.split_once(':')?;
    let is_padded = past_hour.split('.').next()?.split(':').all(|part| part.len() == 2);
    let time = match clock.as_str() {
        "24:00" | "24:00:00" => return Some(clock + &zone),
        _ => CLOCK_FORMATS.iter().find_map(|format| NaiveTime::parse_from_str(&clock, format).ok()),
    };
    is_padded.then_some(format!("{}:{past_hour}{zone}", time?.format("%H")))
}

/// The text before any zone, and the zone as SQLite reads it.
fn split_zone(text: &str) -> Option<(&str, String)> {
    if let Some(clock) = ["Z", "z", "UTC", "GMT"].iter().find_map(|utc| text.strip_suffix(utc)) {
        return Some((clock, "Z".to_owned()));
    }
    let Some(sign) = text.find(['+', '-']) else { return Some((text, String::new())) };
    let mut parsed = Parsed::new();
    parse(&mut parsed, &text[sign..], StrftimeItems::new("%#z")).ok()?;
    Some((&text[..sign], parsed.to_fixed_offset().ok()?.to_string()))
}

/// The order of a column's dates, from `first_line` on. A value that can be read only one way
/// settles it. `None` if the order makes no difference.
pub fn date_order(
    sheet: &Sheet<'_>,
    first_line: usize,
    target: &Target,
) -> Result<Option<DateOrder>> {
    let request = sheet.request;
    if request.date_order.is_some() {
        return Ok(request.date_order);
    }
    let mut for_day = None;
    let mut for_month = None;
    let mut doubtful = None;
    for record in sheet.records_from(first_line) {
        let Some(value) = record.fields.get(target.field) else { continue };
        let witness = match (read(value, DateOrder::DayFirst), read(value, DateOrder::MonthFirst)) {
            (by_day, by_month) if by_day == by_month => continue,
            (Some(_), None) => &mut for_day,
            (None, _) => &mut for_month,
            (Some(_), Some(_)) => &mut doubtful,
        };
        witness.get_or_insert_with(|| Witness { line: record.line, value: cite(value) });
    }
    let column = &target.column.name;
    match (for_day, for_month, doubtful) {
        (Some(day), Some(month), _) => Err(request.fault(
            month.line,
            format!(
                "{} in column {column} has its month first, but {} on line {} its day; \
                 write them all in one order",
                month.value, day.value, day.line
            ),
        )),
        (Some(_), None, _) => Ok(Some(DateOrder::DayFirst)),
        (None, Some(_), _) => Ok(Some(DateOrder::MonthFirst)),
        (None, None, Some(Witness { line, value })) => Err(request.fault(
            line,
            format!(
                "{value} in column {column} could have its day or its month first; \
                 choose with --dates dmy or --dates mdy"
            ),
        )),
        (None, None, None) => Ok(None),
    }
}
