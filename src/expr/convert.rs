//! SQLite's conversions between types. Those with subtle rounding are left to SQLite itself.

use super::Comparison;
use crate::error::Result;
use crate::sqlite::Sqlite;
use crate::value::{Affinity, Datum, DatumRef, KeyBuffer, Scalar, as_numeral, short_real};

/// `cast(value as text)`.
pub fn to_text(value: Datum, sqlite: &Sqlite) -> Result<Datum> {
    match value.stored() {
        Scalar::Integer(integer) => Ok(Datum::text(&integer.to_string())),
        same @ (Scalar::Null | Scalar::Text(_)) => Ok(same),
        other => sqlite.value("select cast(?1 as text)", &[other.view()]),
    }
}

/// Text as the number that it spells. Anything else is unchanged.
fn to_number(value: Datum, sqlite: &Sqlite) -> Result<Datum> {
    let Scalar::Text(text) = &value else { return Ok(value) };
    let Some(number) = as_numeral(text) else {
        // How SQLite reads text with a NUL in it has varied, so ask.
        let ask = "select iif(cast(?1 as numeric) = ?1, cast(?1 as numeric), ?1)";
        return if text.contains(&0) { sqlite.value(ask, &[value.view()]) } else { Ok(value) };
    };
    if let Ok(integer) = number.parse() {
        return Ok(Datum::Integer(integer));
    }
    match short_real(number) {
        Some(real) => Ok(Datum::Real(real)),
        _ => sqlite.value("select cast(?1 as real)", &[value.view()]),
    }
}

/// The value as a column of this affinity stores it.
pub fn to_stored(value: Datum, affinity: Affinity, sqlite: &Sqlite) -> Result<Datum> {
    let value = value.stored();
    Ok(match affinity {
        Affinity::Text if value.is_number() => to_text(value, sqlite)?,
        Affinity::Text | Affinity::Blob => value,
        _ => match to_number(value, sqlite)? {
            Scalar::Integer(integer) if affinity == Affinity::Real => Datum::Real(integer as f64),
            Scalar::Real(real)
                if affinity != Affinity::Real
                    && real.fract() == 0.0
                    && real.abs() < i64::MAX as f64 =>
            {
                Datum::Integer(real as i64)
            }
            other => other,
        },
    })
}

impl Comparison {
    /// Whether [`Self::convert`] may change the value.
    #[inline]
    pub fn converts(&self, value: DatumRef<'_>) -> bool {
        match self.affinity {
            Affinity::Blob => false,
            Affinity::Text => value.is_number(),
            _ => matches!(value, Scalar::Text(_)),
        }
    }

    /// Applies the comparison's affinity.
    #[inline]
    pub fn convert(&self, value: Datum, sqlite: &Sqlite) -> Result<Datum> {
        match self.affinity {
            _ if !self.converts(value.view()) => Ok(value),
            Affinity::Text => to_text(value, sqlite),
            _ => to_number(value, sqlite),
        }
    }

    /// Appends the value to a key, so that keys compare as the values do here.
    #[inline(always)]
    pub fn push_key(
        &self,
        value: DatumRef<'_>,
        key: &mut KeyBuffer,
        sqlite: &Sqlite,
    ) -> Result<()> {
        match self.converts(value) {
            true => self.push_converted(value, key, sqlite)?,
            false => key.push(value, &self.collation),
        }
        Ok(())
    }

    #[inline(never)]
    fn push_converted(
        &self,
        value: DatumRef<'_>,
        key: &mut KeyBuffer,
        sqlite: &Sqlite,
    ) -> Result<()> {
        key.push(self.convert(value.owned(), sqlite)?.view(), &self.collation);
        Ok(())
    }
}
