//! Evaluation, with SQLite's meaning.

use std::cmp::Ordering;

use smallvec::SmallVec;

use super::{Comparison, Expr, Slot, to_stored, to_text};
use crate::error::{Error, Result};
use crate::sqlite::Sqlite;
use crate::syntax::ast::{Arithmetic, Comparator};
use crate::time::{self, Instant};
use crate::value::{
    Affinity, Bytes, Datum, DatumRef, KeyBuffer, Row, RowBuilder, Scalar, decimal, leading_real,
};

/// Where an expression finds its values.
pub trait Env {
    fn sqlite(&self) -> &Sqlite;
    fn row(&self, slot: Slot) -> &Row;

    fn subquery(&mut self, _slot: Slot, _position: usize) -> Result<Datum> {
        Err(Error::refused("a subquery cannot be evaluated here"))
    }

    fn clock(&self) -> Option<Instant> {
        None
    }
}

/// Rows by slot, for expressions that need nothing else.
pub struct RowEnv<'a>(pub &'a Sqlite, pub &'a [Row]);

impl<'a> RowEnv<'a> {
    pub fn one(sqlite: &'a Sqlite, row: &'a Row) -> Self {
        Self(sqlite, std::slice::from_ref(row))
    }
}

impl Env for RowEnv<'_> {
    fn sqlite(&self) -> &Sqlite {
        self.0
    }

    #[inline]
    fn row(&self, slot: Slot) -> &Row {
        &self.1[slot]
    }
}

/// Stands for a row's values, where they may be large.
pub fn digest(row: &Row) -> [u8; 16] {
    xxhash_rust::xxh3::xxh3_128(row.bytes()).to_be_bytes()
}

impl Expr {
    /// The value, if it can be had with no copying and no chance of an error.
    // With no optimisation, inlining would make the frames of a deep expression too large.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn peek<'a>(&'a self, env: &'a impl Env) -> Option<DatumRef<'a>> {
        match self {
            Self::Constant(value) => Some(value.view()),
            Self::Column { slot, position } => Some(env.row(*slot).get(*position)),
            _ if self.may_be_whole() => self.integer(env).map(Scalar::Integer),
            _ => None,
        }
    }

    #[inline(always)]
    fn may_be_whole(&self) -> bool {
        matches!(self, Self::Arithmetic { .. } | Self::Time { .. } | Self::Clock { .. })
    }

    /// The value, if machine arithmetic on integers is all that it takes.
    fn integer(&self, env: &impl Env) -> Option<i64> {
        match self {
            Self::Arithmetic { operator, exact: false, operands } => {
                let a = operands[0].peek(env)?.as_integer()?;
                whole_result(*operator, a, operands[1].peek(env)?.as_integer()?)
            }
            Self::Time { time, offset, .. } => {
                Some(Instant::at(time::of_number(time.peek(env)?)?).plus(*offset).0)
            }
            Self::Clock { offset } => Some(env.clock()?.plus(*offset).0),
            _ => None,
        }
    }

    /// Calls `using` on the value, copying it only if it has to be computed.
    #[inline]
    pub fn with_value<E: Env, T>(
        &self,
        env: &mut E,
        using: impl FnOnce(DatumRef<'_>, &Sqlite) -> Result<T>,
    ) -> Result<T> {
        match self.peek(env) {
            Some(value) => using(value, env.sqlite()),
            None => using(self.compute(env)?.view(), env.sqlite()),
        }
    }

    /// As [`Self::with_value`], for several.
    #[inline]
    pub fn with_values<T>(
        exprs: &[Self],
        env: &mut impl Env,
        using: impl FnOnce(&[DatumRef<'_>]) -> Result<T>,
    ) -> Result<T> {
        let mut few = [Scalar::Null; 4];
        if let Some(values) = few.get_mut(..exprs.len())
            && (values.iter_mut().zip(exprs))
                .all(|(value, expr)| expr.peek(env).map(|peeked| *value = peeked).is_some())
        {
            return using(values);
        }
        let values: SmallVec<[_; 4]> =
            exprs.iter().map(|expr| expr.eval(env)).collect::<Result<_>>()?;
        using(&values.iter().map(Datum::view).collect::<SmallVec<[_; 4]>>())
    }

    pub fn eval(&self, env: &mut impl Env) -> Result<Datum> {
        match self.peek(env) {
            Some(Scalar::Integer(integer)) => Ok(Datum::Integer(integer)),
            Some(value) => Ok(value.owned()),
            None => self.compute(env),
        }
    }

    /// The value by the long way, which serves every expression.
    fn compute(&self, env: &mut impl Env) -> Result<Datum> {
        match self {
            Self::Constant(value) => Ok(value.clone()),
            Self::Parameter(_) => Err(Error::refused("a parameter cannot be read here")),
            Self::Column { slot, position } => Ok(env.row(*slot).get(*position).owned()),
            Self::Subquery { slot, position } => env.subquery(*slot, *position),
            Self::Time { time, offset, .. } => time.with_value(env, |time, _| match time {
                Scalar::Null => Ok(Datum::Null),
                _ => Ok(Datum::Integer(Instant::at(time::parse(time)?).plus(*offset).0)),
            }),
            Self::Clock { .. } => (self.integer(env).map(Datum::Integer))
                .ok_or_else(|| Error::refused("the clock cannot be read here")),
            Self::Due { seconds, is_early } => seconds.with_value(env, |seconds, _| {
                let due = Instant::of_seconds(seconds)
                    .map(|due| if *is_early { due.just_before() } else { due });
                Ok(due.map_or(Datum::Null, |due| Datum::Integer(due.0)))
            }),
            Self::Crossing { test, operands } => {
                let values: Result<Vec<_>> = operands.iter().map(|it| it.eval(env)).collect();
                super::crossing::crossing(env.sqlite(), test, &values?)
            }
            Self::Seconds(instant) => {
                let instant = instant.eval(env)?.as_integer().map(Instant);
                Ok(instant.map_or(Datum::Null, |instant| time::seconds(instant.micros())))
            }
            Self::Not(_)
            | Self::Is(..)
            | Self::And(_)
            | Self::Or(_)
            | Self::Compare(..)
            | Self::InSet(..) => self.test(env).map(Datum::truth),
            Self::Arithmetic { operator, exact, operands } => {
                let a = operands[0].compute(env)?;
                let b = operands[1].compute(env)?;
                calculate(*operator, *exact, a.view(), b.view(), env.sqlite())
            }
            Self::Concat(operands) => {
                let a = operands[0].eval(env)?;
                let b = operands[1].eval(env)?;
                concatenate(a, b, env.sqlite())
            }
            Self::Case(arms, otherwise) => {
                for arm in arms {
                    if arm.when.holds(env)? {
                        return arm.then.eval(env);
                    }
                }
                otherwise.eval(env)
            }
            Self::Coalesce(choices) => (choices.iter().map(|choice| choice.eval(env)))
                .find(|value| !matches!(value, Ok(Datum::Null)))
                .unwrap_or(Ok(Datum::Null)),
            Self::Stored(affinity, value) => to_stored(value.eval(env)?, *affinity, env.sqlite()),
            Self::Yields(operands) => {
                let arguments = digest(&Self::row_of(&operands[1..], env)?);
                let identity = operands[0].eval(env)?;
                Ok(Datum::truth(Some(
                    matches!(identity, Scalar::Blob(bytes) if bytes.starts_with(&arguments)),
                )))
            }
            Self::SortKey { terms, order } => {
                let mut key = KeyBuffer::default();
                for (term, sorting) in terms.iter().zip(order) {
                    key.push_sorted(term.eval(env)?.view(), sorting);
                }
                Ok(Datum::Blob(Bytes::new(&key)))
            }
            Self::Sql { sql, arguments, .. } => {
                let sql = env.sqlite().statement(sql);
                let mut execution = sql.start()?;
                for (index, argument) in arguments.iter().enumerate() {
                    argument.with_value(env, |value, _| execution.bind(index + 1, value))?;
                }
                if !execution.step()? {
                    return Ok(Datum::Null);
                }
                let value = execution.column(0);
                env.sqlite().byte_limit.check_value(value)?;
                Ok(value.owned())
            }
        }
    }

    /// The values of some expressions, from field 0 on.
    pub fn row_of(exprs: &[Self], env: &mut impl Env) -> Result<Row> {
        let mut row = RowBuilder::default();
        for expr in exprs {
            row.push(expr.eval(env)?.view());
        }
        Ok(row.finish())
    }

    /// Whether some expression has different values for two rows.
    #[inline]
    pub fn any_differs(exprs: &[Self], a: &Row, b: &Row, sqlite: &Sqlite) -> Result<bool> {
        for expr in exprs {
            let value = |row| expr.eval(&mut RowEnv::one(sqlite, row));
            let differs = match *expr {
                Self::Column { position, .. } => a.differs_at(b, position),
                _ => value(a)? != value(b)?,
            };
            if differs {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether a `where` clause would accept the value.
    #[inline]
    pub fn holds(&self, env: &mut impl Env) -> Result<bool> {
        let truth = match self {
            Self::Compare(comparator, how, operands) => compare(*comparator, how, operands, env),
            _ => self.test(env),
        };
        Ok(truth? == Some(true))
    }

    #[inline]
    pub fn all_hold(conjuncts: &[Self], env: &mut impl Env) -> Result<bool> {
        for conjunct in conjuncts {
            if !conjunct.holds(env)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The value as a truth, with `None` for NULL.
    fn test(&self, env: &mut impl Env) -> Result<Option<bool>> {
        match self {
            Self::Compare(comparator, how, operands) => compare(*comparator, how, operands, env),
            Self::Not(operand) => Ok(operand.test(env)?.map(|truth| !truth)),
            Self::Is(truth, operand) => Ok(Some(operand.test(env)? == Some(*truth))),
            Self::And(parts) | Self::Or(parts) => {
                let decisive = matches!(self, Self::Or(_));
                let mut result = Some(!decisive);
                for part in parts {
                    match part.test(env)? {
                        Some(truth) if truth == decisive => return Ok(Some(decisive)),
                        Some(_) => {}
                        None => result = None,
                    }
                }
                Ok(result)
            }
            Self::InSet(subject, set) => subject.with_value(env, |value, sqlite| {
                let mut key = KeyBuffer::default();
                set.comparison.push_key(value, &mut key, sqlite)?;
                let found = set.keys.contains(&*key);
                Ok((!value.is_null() && (found || !set.has_null)).then_some(found))
            }),
            _ => self.with_value(env, |value, sqlite| {
                Ok(match value {
                    Scalar::Null => None,
                    Scalar::Text(text) => Some(leading_real(text) != 0.0),
                    Scalar::Blob(_) => {
                        sqlite.value("select not ?1", &[value])?.as_integer().map(|not| not == 0)
                    }
                    number => Some(number.as_float() != Some(0.0)),
                })
            }),
        }
    }
}

fn compare(
    comparator: Comparator,
    how: &Comparison,
    operands: &[Expr; 2],
    env: &mut impl Env,
) -> Result<Option<bool>> {
    match operands[0].peek(env).and_then(|a| Some((a, operands[1].peek(env)?))) {
        Some((Scalar::Integer(a), Scalar::Integer(b))) if how.affinity != Affinity::Text => {
            Ok(Some(accepts(comparator, a.cmp(&b))))
        }
        Some((a, b)) if !how.converts(a) && !how.converts(b) => Ok(decide(comparator, how, a, b)),
        _ => compare_converted(comparator, how, operands, env),
    }
}

/// Apart from [`compare`], so that the usual case has no values to drop.
#[inline(never)]
fn compare_converted(
    comparator: Comparator,
    how: &Comparison,
    [left, right]: &[Expr; 2],
    env: &mut impl Env,
) -> Result<Option<bool>> {
    let a = left.eval(env)?;
    let b = right.eval(env)?;
    let a = how.convert(a, env.sqlite())?;
    let b = how.convert(b, env.sqlite())?;
    Ok(decide(comparator, how, a.view(), b.view()))
}

fn decide(
    comparator: Comparator,
    how: &Comparison,
    a: DatumRef<'_>,
    b: DatumRef<'_>,
) -> Option<bool> {
    let null_safe = matches!(comparator, Comparator::Is | Comparator::IsNot);
    (null_safe || !(a.is_null() || b.is_null()))
        .then(|| accepts(comparator, a.compare(b, &how.collation)))
}

#[inline]
fn accepts(comparator: Comparator, order: Ordering) -> bool {
    match comparator {
        Comparator::Equal | Comparator::Is => order.is_eq(),
        Comparator::NotEqual | Comparator::IsNot => order.is_ne(),
        Comparator::Less => order.is_lt(),
        Comparator::LessOrEqual => order.is_le(),
        Comparator::Greater => order.is_gt(),
        Comparator::GreaterOrEqual => order.is_ge(),
    }
}

/// `None` where SQLite gives a real or NULL.
#[inline]
fn whole_result(operator: Arithmetic, a: i64, b: i64) -> Option<i64> {
    match operator {
        Arithmetic::Add => a.checked_add(b),
        Arithmetic::Subtract => a.checked_sub(b),
        Arithmetic::Multiply => a.checked_mul(b),
        Arithmetic::Divide => a.checked_div(b),
        Arithmetic::Remainder => a.checked_rem(b),
    }
}

fn calculate(
    operator: Arithmetic,
    exact: bool,
    a: DatumRef<'_>,
    b: DatumRef<'_>,
    sqlite: &Sqlite,
) -> Result<Datum> {
    if a.is_null() || b.is_null() {
        return Ok(Datum::Null);
    } else if exact {
        let result = decimal::calculate(operator, decimal::of(a)?, decimal::of(b)?)?;
        return Ok(result.map_or(Datum::Null, Datum::Decimal));
    }
    if let (Scalar::Integer(a), Scalar::Integer(b)) = (a, b)
        && let Some(result) = whole_result(operator, a, b)
    {
        return Ok(Datum::Integer(result));
    }
    let ask = match (operator, a.as_float().zip(b.as_float())) {
        (Arithmetic::Add, Some((a, b))) => return Ok(Datum::real(a + b)),
        (Arithmetic::Subtract, Some((a, b))) => return Ok(Datum::real(a - b)),
        (Arithmetic::Multiply, Some((a, b))) => return Ok(Datum::real(a * b)),
        (Arithmetic::Divide, Some((a, b))) if b != 0.0 => return Ok(Datum::real(a / b)),
        (Arithmetic::Add, _) => "select ?1 + ?2",
        (Arithmetic::Subtract, _) => "select ?1 - ?2",
        (Arithmetic::Multiply, _) => "select ?1 * ?2",
        (Arithmetic::Divide, _) => "select ?1 / ?2",
        (Arithmetic::Remainder, _) => "select ?1 % ?2",
    };
    sqlite.value(ask, &[a, b])
}

fn concatenate(a: Datum, b: Datum, sqlite: &Sqlite) -> Result<Datum> {
    if matches!(a, Scalar::Blob(_)) || matches!(b, Scalar::Blob(_)) {
        return sqlite.value("select ?1 || ?2", &[a.view(), b.view()]);
    }
    let (Scalar::Text(a), Scalar::Text(b)) = (to_text(a, sqlite)?, to_text(b, sqlite)?) else {
        return Ok(Datum::Null);
    };
    sqlite.byte_limit.check_length(a.len() + b.len())?;
    let mut joined = SmallVec::<[u8; 128]>::from_slice(&a);
    joined.extend_from_slice(&b);
    Ok(Datum::Text(Bytes::new(&joined)))
}
