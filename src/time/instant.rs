//! Times, and the ways in which they are spelled.

use chrono::{DateTime, NaiveDate};

use crate::error::{Error, Result};
use crate::limits::MAX_MICROS;
use crate::syntax::ast::Micros;
use crate::value::{Datum, DatumRef, Scalar, as_numeral};

const SECOND: Micros = 1_000_000;

/// A reading of the clock, in half microseconds: an even number is a time, and the odd number
/// after it is the moment when that time has just passed. A deadline is met at such a moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Instant(pub i64);

impl Instant {
    /// Earlier than any clock can read.
    pub const EARLIEST: Self = Self(i64::MIN / 2);
    pub const fn at(time: Micros) -> Self {
        Self(2 * time)
    }

    /// The instant that a value compares as, with a number of seconds. Those beyond the clock's
    /// range all stand just outside it.
    pub fn of_seconds(value: DatumRef<'_>) -> Option<Self> {
        let time = match value {
            Scalar::Null => return None,
            Scalar::Integer(seconds) => seconds.saturating_mul(SECOND),
            other => other
                .as_float()
                .map_or(Micros::MAX, |seconds| (seconds * SECOND as f64).round() as Micros),
        };
        Some(Self::at(time.clamp(-MAX_MICROS - 1, MAX_MICROS + 1)))
    }

    /// The first instant at which the clock has passed this one.
    pub fn just_after(self) -> Self {
        Self(self.0 + 1)
    }

    pub fn just_before(self) -> Self {
        Self(self.0 - 1)
    }

    pub fn micros(self) -> Micros {
        self.0 >> 1
    }

    pub fn plus(self, duration: Micros) -> Self {
        Self(self.0.saturating_add(duration.saturating_mul(2)))
    }
}

/// A time in seconds: an integer when it is whole.
pub fn seconds(time: Micros) -> Datum {
    match time % SECOND {
        0 => Datum::Integer(time / SECOND),
        _ => Datum::Real(time as f64 / SECOND as f64),
    }
}

/// A time as SQLite's `datetime` spells it, with a fraction only if it has one.
pub fn spelled(time: Micros) -> Datum {
    let Some(time) = DateTime::from_timestamp_micros(time) else { return seconds(time) };
    Datum::text(&time.naive_utc().to_string())
}

/// Reads an event's time: a number of seconds, or text as SQLite's date functions take it.
pub fn parse(value: DatumRef<'_>) -> Result<Micros> {
    let time = match value {
        Scalar::Text(text) => match as_numeral(text) {
            Some(number) => number.parse().ok().and_then(|real| of_number(Scalar::Real(real))),
            None => str::from_utf8(text).ok().and_then(date_and_time).filter(is_in_range),
        },
        other => of_number(other),
    };
    time.ok_or_else(|| {
        Error::value(format!(
            "{value} is not a time: give seconds, or text like 2030-01-31 08:00:00"
        ))
    })
}

/// [`parse`], for a number. `None` for anything else, and for one that is out of range.
#[inline]
pub fn of_number(seconds: DatumRef<'_>) -> Option<Micros> {
    let time = match seconds {
        Scalar::Integer(seconds) => seconds.checked_mul(SECOND)?,
        other => {
            let micros = other.as_float()? * SECOND as f64;
            // Rounding is a call into the C library, and seldom needed.
            let whole = micros as Micros;
            if whole as f64 == micros { whole } else { micros.round() as Micros }
        }
    };
    Some(time).filter(is_in_range)
}

fn is_in_range(time: &Micros) -> bool {
    (-MAX_MICROS..=MAX_MICROS).contains(time)
}

/// Takes a number of exactly `width` digits, at most `most`, from the front of `text`.
fn digits(text: &mut &str, width: usize, most: u32) -> Option<u32> {
    let (number, rest) = text.split_at_checked(width)?;
    *text = rest;
    number.parse().ok().filter(|n| *n <= most && number.bytes().all(|b| b.is_ascii_digit()))
}

/// [`digits`], after `separator`.
fn field(text: &mut &str, separator: char, most: u32) -> Option<u32> {
    *text = text.strip_prefix(separator)?;
    digits(text, 2, most)
}

fn date_and_time(text: &str) -> Option<Micros> {
    let mut rest = text.trim();
    // As in SQLite, a time alone is on the first day of 2000, and 31 February is in March.
    let mut year = 2000;
    let mut month = 1;
    let mut day = 1;
    if rest.as_bytes().get(2) != Some(&b':') {
        let sign = if rest.starts_with('-') { -1 } else { 1 };
        rest = rest.strip_prefix('-').unwrap_or(rest);
        year = sign * digits(&mut rest, 4, 9999)? as i32;
        month = field(&mut rest, '-', 12)?;
        day = field(&mut rest, '-', 31)?;
        rest = rest.trim_start_matches([' ', 'T']);
    }
    let first = NaiveDate::from_ymd_opt(year, month, 1)?.and_hms_opt(0, 0, 0)?;
    let midnight = first.and_utc().timestamp() + i64::from(day.checked_sub(1)?) * 86_400;
    Some(midnight * SECOND + if rest.is_empty() { 0 } else { time_of_day(rest)? })
}

fn time_of_day(mut text: &str) -> Option<Micros> {
    let text = &mut text;
    let minutes = digits(text, 2, 24)? * 60 + field(text, ':', 59)?;
    let mut time = Micros::from(minutes) * 60 * SECOND;
    if text.starts_with(':') {
        time += Micros::from(field(text, ':', 59)?) * SECOND;
        if let Some(fraction) = text.strip_prefix('.') {
            let rest = fraction.trim_start_matches(|c: char| c.is_ascii_digit());
            let fraction: f64 = text[..text.len() - rest.len()].parse().ok()?;
            time += (fraction * SECOND as f64).round() as Micros;
            *text = rest;
        }
    }
    *text = text.trim_start();
    let sign = match text.chars().next() {
        None => return Some(time),
        Some('Z' | 'z') => return (text.len() == 1).then_some(time),
        Some(sign @ ('+' | '-')) => sign,
        Some(_) => return None,
    };
    let offset = Micros::from(field(text, sign, 14)? * 60 + field(text, ':', 59)?) * 60 * SECOND;
    text.is_empty().then_some(if sign == '+' { time - offset } else { time + offset })
}
