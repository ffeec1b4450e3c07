//! Sums that values can leave again, with no drift.

use rust_decimal::Decimal;
use smallvec::SmallVec;

use super::{Datum, DatumRef, RowBuilder, Scalar, as_numeral, decimal, leading_real};
use crate::error::{Error, Result};

/// Floats this large are summed apart and scaled down, so that no partial sum overflows.
const HUGE: f64 = 1e280;
const HUGE_SCALE: f64 = (1u128 << 100) as f64;
/// Decimals are summed as whole units and as fractions of this many digits.
const FRACTION_DIGITS: u32 = 28;
const UNIT: i128 = 10i128.pow(FRACTION_DIGITS);

/// Whether something comes or goes.
#[derive(Clone, Copy, PartialEq)]
pub enum Sign {
    Plus,
    Minus,
}

impl Sign {
    /// 1 or -1.
    pub fn unit(self) -> i64 {
        if self == Self::Plus { 1 } else { -1 }
    }

    pub fn opposite(self) -> Self {
        if self == Self::Plus { Self::Minus } else { Self::Plus }
    }
}

/// The exact sum of the values now in it, whatever came and went before.
#[derive(Debug, Default)]
pub struct Sum {
    count: i64,
    inexact: i64,
    integers: i128,
    fractions: i128,
    floats: Expansion,
    huge_floats: Expansion,
    /// How many are negative infinity, and how many positive.
    infinities: [i64; 2],
}

impl Sum {
    /// That of `count` integers which add up to `total`.
    pub fn of_integers(count: i64, total: i64) -> Self {
        Self { count, integers: total.into(), ..Self::default() }
    }

    /// What [`Self::of_integers`] would take, if it holds only integers.
    pub fn as_integers(&self) -> Option<(i64, i128)> {
        (self.inexact == 0 && self.fractions == 0).then_some((self.count, self.integers))
    }

    /// Adds a value that is not NULL, or takes it out again.
    pub fn add(&mut self, value: DatumRef<'_>, sign: Sign, exact: bool) -> Result<()> {
        let sign = sign.unit();
        if exact {
            let amount = decimal::of(value)?;
            let digits = amount.mantissa() * i128::from(sign);
            let unit = 10i128.pow(amount.scale());
            let fractions = self.fractions + digits % unit * (UNIT / unit);
            self.integers += digits / unit + fractions / UNIT;
            self.fractions = fractions % UNIT;
        } else {
            match number(value) {
                Scalar::Integer(integer) => self.integers += i128::from(integer) * i128::from(sign),
                other => self.add_float(other.as_float().unwrap_or(0.0), sign),
            }
        }
        self.count += sign;
        Ok(())
    }

    /// All that it holds, as fields for [`Self::load`].
    pub fn save(&self, saved: &mut RowBuilder) {
        let halves = |wide: i128| [(wide >> 64) as i64, wide as i64];
        let counts = [self.count, self.inexact];
        for integer in [counts, self.infinities, halves(self.integers), halves(self.fractions)]
            .into_iter()
            .flatten()
        {
            saved.push(Scalar::Integer(integer));
        }
        for Expansion(parts) in [&self.floats, &self.huge_floats] {
            saved.push(Scalar::Integer(parts.len() as i64));
            for part in parts {
                saved.push(Scalar::Real(*part));
            }
        }
    }

    pub fn load(saved: &mut dyn Iterator<Item = DatumRef<'_>>) -> Option<Self> {
        let mut pair = || Some([saved.next()?.as_integer()?, saved.next()?.as_integer()?]);
        let wide = |[high, low]: [i64; 2]| i128::from(high) << 64 | i128::from(low as u64);
        let [count, inexact] = pair()?;
        let infinities = pair()?;
        let integers = wide(pair()?);
        let fractions =
            Some(wide(pair()?)).filter(|fractions| fractions.unsigned_abs() < UNIT as u128)?;
        let mut expansion = || {
            (0..saved.next()?.as_integer()?)
                .map(|_| saved.next()?.as_float())
                .collect::<Option<_>>()
                .map(Expansion)
        };
        Some(Self {
            count,
            inexact,
            integers,
            fractions,
            floats: expansion()?,
            huge_floats: expansion()?,
            infinities,
        })
    }

    fn add_float(&mut self, real: f64, sign: i64) {
        self.inexact += sign;
        if real.is_infinite() {
            self.infinities[usize::from(real > 0.0)] += sign;
        } else if real.abs() > HUGE {
            self.huge_floats.add(real * sign as f64 / HUGE_SCALE);
        } else {
            self.floats.add(real * sign as f64);
        }
    }

    pub fn sum(&self, exact: bool) -> Result<Datum> {
        match self.count {
            0 => Ok(Datum::Null),
            _ if exact || self.inexact > 0 => self.total(exact),
            _ => (self.integers.try_into().map(Datum::Integer))
                .map_err(|_| Error::value("integer overflow")),
        }
    }

    pub fn total(&self, exact: bool) -> Result<Datum> {
        if exact { self.decimal().map(Datum::Decimal) } else { Ok(Datum::real(self.float())) }
    }

    pub fn average(&self, exact: bool) -> Result<Datum> {
        Ok(match self.count {
            0 => Datum::Null,
            count if exact => Datum::Decimal(self.decimal()? / Decimal::from(count)),
            count => Datum::real(self.float() / count as f64),
        })
    }

    fn decimal(&self) -> Result<Decimal> {
        let fractions = Decimal::from_i128_with_scale(self.fractions, FRACTION_DIGITS).normalize();
        let whole = Decimal::try_from_i128_with_scale(self.integers, 0).ok();
        whole.and_then(|whole| whole.checked_add(fractions)).ok_or_else(decimal::overflow)
    }

    fn float(&self) -> f64 {
        match self.infinities.map(|count| count > 0) {
            [true, true] => return f64::NAN,
            [true, false] => return f64::NEG_INFINITY,
            [false, true] => return f64::INFINITY,
            [false, false] => {}
        }
        if self.integers == 0 && self.huge_floats.0.is_empty() {
            return self.floats.rounded();
        }
        let mut all = self.floats.clone();
        let high = self.integers as f64;
        all.add(high);
        all.add((self.integers - high as i128) as f64);
        all.rounded() + self.huge_floats.rounded() * HUGE_SCALE
    }
}

/// Floats that do not overlap, smallest first, whose true sum is the value: the expansions of
/// Shewchuk's adaptive-precision arithmetic.
#[derive(Clone, Debug, Default)]
struct Expansion(SmallVec<[f64; 2]>);

/// The rounded sum, and what rounding lost.
fn two_sum(a: f64, b: f64) -> (f64, f64) {
    let sum = a + b;
    let b_part = sum - a;
    (sum, (a - (sum - b_part)) + (b - b_part))
}

impl Expansion {
    fn add(&mut self, mut carry: f64) {
        self.0.retain_mut(|part| {
            (carry, *part) = two_sum(carry, *part);
            *part != 0.0
        });
        if carry != 0.0 {
            self.0.push(carry);
        }
    }

    /// The nearest float, so that the result does not depend on the order of additions.
    fn rounded(&self) -> f64 {
        let mut parts = self.0.iter().rev();
        let mut total = 0.0;
        while let Some(part) = parts.next() {
            let lost;
            (total, lost) = two_sum(total, *part);
            if lost != 0.0 {
                // What looked like a tie is broken by the parts below it.
                let past_tie = parts.next().is_some_and(|next| (*next > 0.0) == (lost > 0.0));
                let neighbour = total + 2.0 * lost;
                return if past_tie && neighbour - total == 2.0 * lost { neighbour } else { total };
            }
        }
        total
    }
}

/// What `sum` takes a value for: text is an integer only if all of it spells one.
fn number(value: DatumRef<'_>) -> DatumRef<'static> {
    match value {
        Scalar::Integer(integer) => Scalar::Integer(integer),
        Scalar::Text(text) if let Some(Ok(integer)) = as_numeral(text).map(str::parse) => {
            Scalar::Integer(integer)
        }
        Scalar::Text(bytes) | Scalar::Blob(bytes) => Scalar::Real(leading_real(bytes)),
        other => Scalar::Real(other.as_float().unwrap_or(0.0)),
    }
}

#[cfg(test)]
mod tests {
    use super::{Datum, DatumRef, Scalar, Sign, Sum};

    fn sum_of(values: &[DatumRef<'_>], exact: bool) -> Sum {
        let mut sum = Sum::default();
        for value in values {
            sum.add(*value, Sign::Plus, exact).unwrap();
        }
        sum
    }

    #[test]
    fn a_value_that_leaves_takes_all_its_effect_along() {
        let passing = [1e300, f64::MAX, -1e17, 1e-300, 0.1, f64::INFINITY].map(Scalar::Real);
        let mut sum = sum_of(&[Scalar::Integer(1), Scalar::Text(b"2")], false);
        for sign in [Sign::Plus, Sign::Minus] {
            for value in passing {
                sum.add(value, sign, false).unwrap();
            }
        }
        assert_eq!(sum.sum(false).unwrap(), Datum::Integer(3));
        assert_eq!(sum.average(false).unwrap(), Datum::Real(1.5));
    }

    #[test]
    fn floats_give_the_nearest_sum_in_any_order() {
        let mut values = [1e16, 1.0, -1e16, 0.25, 1e-30, 3e200, -3e200].map(Scalar::Real);
        let mut rng = fastrand::Rng::with_seed(0);
        for _ in 0..100 {
            rng.shuffle(&mut values);
            assert_eq!(sum_of(&values, false).sum(false).unwrap(), Datum::Real(1.25));
        }
    }

    #[test]
    fn only_the_result_can_overflow() {
        let mut sum = sum_of(&[Scalar::Integer(i64::MAX), Scalar::Integer(1)], false);
        assert!(sum.sum(false).is_err());
        sum.add(Scalar::Integer(-2), Sign::Plus, false).unwrap();
        assert_eq!(sum.sum(false).unwrap(), Datum::Integer(i64::MAX - 1));
    }

    #[test]
    fn money_is_exact_and_an_empty_sum_is_null() {
        let amounts = [0.1, 0.2, -1.15].map(Scalar::Real);
        let mut sum = sum_of(&amounts, true);
        assert_eq!(sum.sum(true).unwrap(), Datum::Decimal("-0.85".parse().unwrap()));
        for amount in amounts {
            sum.add(amount, Sign::Minus, true).unwrap();
        }
        assert_eq!(sum.sum(true).unwrap(), Datum::Null);
    }
}
