//! Finds when a test of the clock comes true, by trying it on chosen readings.

use super::{Expr, RowEnv};
use crate::error::Result;
use crate::sqlite::Sqlite;
use crate::syntax::ast::Micros;
use crate::time;
use crate::value::{Datum, Row, Scalar};

/// SQLite's date functions keep no finer time.
const MILLISECOND: Micros = 1_000;
const SECOND: Micros = 1_000_000;
const DAY: Micros = 86_400 * SECOND;

/// About the years 200 and 9800, so that a modifier has room within SQLite's range.
const EARLIEST: Micros = -646_000 * DAY;
const LATEST: Micros = 2_860_000 * DAY;

/// Where the search starts if no operand is a date: the year 2030.
const USUAL: Micros = 21_915 * DAY;

/// The test is false at `low` and true at `high`, unless those are still the ends of the range.
struct Search<'a> {
    sqlite: &'a Sqlite,
    test: &'a Expr,
    operands: &'a [Datum],
    low: Micros,
    high: Micros,
}

/// The first reading of the clock, in seconds and to the millisecond, at which `test` holds. The test
/// reads one row, of the reading and then the `operands`, and must stay true once it is.
///
/// The result is NULL if the test is, and infinite if the test never changes.
pub(super) fn crossing(sqlite: &Sqlite, test: &Expr, operands: &[Datum]) -> Result<Datum> {
    let mut search = Search { sqlite, test, operands, low: EARLIEST, high: LATEST };
    let dates = operands.iter().filter(|operand| matches!(operand, Scalar::Text(_)));
    let guess = dates.filter_map(|date| time::parse(date.view()).ok()).next().unwrap_or(USUAL);
    let guess = guess.clamp(EARLIEST + DAY, LATEST - DAY);
    let time_of_day = guess.rem_euclid(DAY) / MILLISECOND * MILLISECOND;
    let day = guess - guess.rem_euclid(DAY);
    if search.holds_at(day)?.is_none() {
        return Ok(Datum::Null);
    }
    search.narrow(day)?;
    let mut reach = DAY;
    while search.high - search.low > reach {
        search.narrow(day + reach)?;
        search.narrow(day - reach)?;
        reach *= 2;
    }
    search.bisect(DAY)?;
    // Most modifiers move a time by whole days.
    let likely = search.low + time_of_day;
    for reading in [likely, likely - MILLISECOND, likely + SECOND] {
        search.narrow(reading)?;
    }
    search.bisect(SECOND)?;
    search.bisect(MILLISECOND)?;
    Ok(match search {
        Search { low: EARLIEST, .. } => Datum::Real(f64::NEG_INFINITY),
        Search { high: LATEST, .. } => Datum::Real(f64::INFINITY),
        Search { high, .. } => time::seconds(high),
    })
}

impl Search<'_> {
    fn holds_at(&self, reading: Micros) -> Result<Option<bool>> {
        let reading = time::seconds(reading);
        let row = Row::of([&reading].into_iter().chain(self.operands).map(Datum::view));
        let truth = self.test.eval(&mut RowEnv::one(self.sqlite, &row))?;
        Ok(truth.as_integer().map(|truth| truth != 0))
    }

    fn narrow(&mut self, reading: Micros) -> Result<()> {
        if self.low < reading && reading < self.high {
            // A date past either end of SQLite's range is NULL.
            match self.holds_at(reading)?.unwrap_or(reading > USUAL) {
                true => self.high = reading,
                false => self.low = reading,
            }
        }
        Ok(())
    }

    /// Narrows to within one `unit`, and tries whether the change is at the very end of that.
    fn bisect(&mut self, unit: Micros) -> Result<()> {
        while self.high - self.low > unit {
            let units = ((self.high - self.low) / unit / 2).max(1);
            self.narrow(self.low + units * unit)?;
        }
        self.narrow(self.high - MILLISECOND)
    }
}
