//! Exact decimal arithmetic, for money.

use rusqlite::types::{FromSql, FromSqlError, FromSqlResult, ValueRef};
use rust_decimal::Decimal;
use rust_decimal::prelude::ToPrimitive;

use super::{Bytes, Datum, DatumRef, Scalar};
use crate::error::{Error, Result};
use crate::syntax::ast::Arithmetic;

/// The significant digits that any float keeps.
pub const FLOAT_DIGITS: u32 = 15;
/// What a blob that holds a decimal starts with.
const TAG: &[u8] = b"\0ariel decimal\0";

/// A [`Decimal`] that binds and reads as rules store money: as an integer when it is whole, and
/// otherwise as the nearest float.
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

/// The nearest of SQLite's numbers. Any amount that was read from a float becomes that float again.
pub fn stored<B>(exact: Decimal) -> Scalar<B> {
    if let Some(integer) = whole(exact) {
        return Scalar::Integer(integer);
    }
    let real = nearest_float(exact);
    let integer = if real.fract() == 0.0 { whole(exact.round()) } else { None };
    integer.map_or(Scalar::Real(real), Scalar::Integer)
}

/// A decimal as a tagged blob, which passes through SQLite with all its digits. Any other value is
/// unchanged.
pub fn tagged(value: DatumRef<'_>) -> Datum {
    match value {
        Scalar::Decimal(exact) => Datum::Blob(Bytes::new(&[TAG, &exact.serialize()].concat())),
        other => other.owned(),
    }
}

/// The inverse of [`tagged`].
pub fn untagged(value: DatumRef<'_>) -> DatumRef<'_> {
    match value {
        Scalar::Blob(blob)
            if let Some(Ok(bytes)) = blob.strip_prefix(TAG).map(TryInto::try_into) =>
        {
            Scalar::Decimal(Decimal::deserialize(bytes))
        }
        _ => value,
    }
}

#[cfg(test)]
mod tests {
    use super::{Datum, Scalar, of, stored};

    #[test]
    fn a_float_comes_back_from_its_decimal() {
        let mut rng = fastrand::Rng::with_seed(0);
        for _ in 0..10_000 {
            let real = (rng.f64() + 0.001) * 10f64.powi(rng.i32(-6..15));
            let back: Datum = stored(of(Scalar::Real(real)).unwrap());
            assert_eq!(back.as_float(), Some(real));
        }
    }

    #[test]
    fn an_amount_too_long_for_a_float_becomes_the_nearest_number() {
        let nearest = |amount: &str| -> Datum { stored(amount.parse().unwrap()) };
        assert_eq!(nearest("0.3333333333333333333333333333"), Datum::Real(1.0 / 3.0));
        assert_eq!(nearest("0.9999999999999999999999999999"), Datum::Integer(1));
        assert_eq!(nearest("90071992547409931.25"), Datum::Integer(90_071_992_547_409_931));
    }
}
