//! Exact decimal arithmetic, for money.

use rusqlite::types::{FromSql, FromSqlError, FromSqlResult, ValueRef};
use rust_decimal::Decimal;
use rust_decimal::prelude::ToPrimitive;

use super::{DatumRef, Scalar};
use crate::error::{Error, Result};
use crate::syntax::ast::Arithmetic;

/// The significant digits that any float keeps.
pub const FLOAT_DIGITS: u32 = 15;

/// A [`Decimal`] that binds and reads as rules store money: as an integer when it is whole, and
/// otherwise as a float rounded half-even to 15 digits.
///
/// ```
/// use ariel::{Database, Money, rust_decimal::Decimal};
///
/// let db = Database::open_in_memory()?;
/// let fee = Money(Decimal::new(1999, 2));
/// assert_eq!(db.query_row("select ?1", [fee], |row| row.get::<_, Money>(0))?, fee);
/// # Ok::<(), ariel::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Money(pub Decimal);

impl FromSql for Money {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        let exact = match value {
            ValueRef::Integer(_) | ValueRef::Real(_) => of(value.into()).map_err(Box::from),
            ValueRef::Text(_) => value.as_str()?.trim().parse::<Decimal>().map_err(Box::from),
            _ => return Err(FromSqlError::InvalidType),
        };
        exact.map(Self).map_err(FromSqlError::Other)
    }
}

impl From<Decimal> for Money {
    fn from(amount: Decimal) -> Self {
        Self(amount)
    }
}

pub fn overflow() -> Error {
    Error::value("decimal overflow")
}

/// Whether a declared type makes a column's arithmetic exact.
pub fn is_declared(declared: &str) -> bool {
    let declared = declared.to_ascii_uppercase();
    let name = declared.split('(').next().unwrap_or_default();
    name.split_whitespace().any(|word| {
        matches!(word, "DECIMAL" | "MONEY") || (word == "NUMERIC" && declared.contains('('))
    })
}

/// A value as a decimal: a float by its shortest spelling, and text by its numeric prefix.
pub fn of(value: DatumRef<'_>) -> Result<Decimal> {
    match value {
        Scalar::Null => Ok(Decimal::ZERO),
        Scalar::Integer(integer) => Ok(integer.into()),
        Scalar::Decimal(decimal) => Ok(decimal),
        Scalar::Real(real) => {
            let cents = (real * 100.0).round();
            if cents.abs() < 1e15 && cents / 100.0 == real {
                return Ok(Decimal::new(cents as i64, 2));
            }
            real.to_string().parse().map_err(|_| overflow())
        }
        Scalar::Text(bytes) | Scalar::Blob(bytes) => {
            let digits = super::numeral::numeric_prefix(bytes);
            digits.parse().or_else(|_| of(Scalar::Real(digits.parse().unwrap_or(0.0))))
        }
    }
}

/// `None` for a division by zero.
pub fn calculate(operator: Arithmetic, a: Decimal, b: Decimal) -> Result<Option<Decimal>> {
    let result = match operator {
        Arithmetic::Divide | Arithmetic::Remainder if b.is_zero() => return Ok(None),
        Arithmetic::Add => a.checked_add(b),
        Arithmetic::Subtract => a.checked_sub(b),
        Arithmetic::Multiply => a.checked_mul(b),
        Arithmetic::Divide => a.checked_div(b),
        Arithmetic::Remainder => a.checked_rem(b),
    };
    result.map(Some).ok_or_else(overflow)
}

pub fn whole(exact: Decimal) -> Option<i64> {
    exact.is_integer().then(|| exact.to_i64()).flatten()
}

pub fn nearest_float(exact: Decimal) -> f64 {
    // Both are exact as floats, so the one division rounds correctly.
    if exact.mantissa().abs() < 1 << 53 && exact.scale() <= 18 {
        return exact.mantissa() as f64 / 10u64.pow(exact.scale()) as f64;
    }
    exact.to_string().parse().unwrap_or(f64::NAN)
}

pub fn stored<B>(exact: Decimal) -> Scalar<B> {
    let short = exact.mantissa().abs() < 10i128.pow(FLOAT_DIGITS);
    let rounded = match short || whole(exact).is_some() {
        true => exact,
        false => exact.round_sf(FLOAT_DIGITS).unwrap_or(exact),
    };
    whole(rounded).map_or_else(|| Scalar::Real(nearest_float(rounded)), Scalar::Integer)
}
