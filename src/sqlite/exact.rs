//! The SQL functions through which modified queries do exact decimal arithmetic.
//!
//! Between these functions a decimal travels as a tagged blob, so nothing is rounded until
//! `ariel_number` makes an ordinary number of it.

use rusqlite::Connection;
use rusqlite::functions::{Aggregate, Context, FunctionFlags, WindowAggregate};
use rusqlite::types::Value;

use crate::error::Result;
use crate::syntax::ast::Arithmetic;
use crate::value::{Collation, Datum, DatumRef, Scalar, Sign, Sum, as_numeral, decimal};

pub fn register(connection: &Connection) -> Result<()> {
    let flags = FunctionFlags::SQLITE_UTF8
        | FunctionFlags::SQLITE_DETERMINISTIC
        | FunctionFlags::SQLITE_INNOCUOUS;
    let scalar = |name: &str, count, function: fn(&Context<'_>) -> Result<Value>| {
        connection.create_scalar_function(name, count, flags, move |call| reported(function(call)))
    };
    scalar("ariel_number", 1, |call| Ok(argument(call, 0).to_value()))?;
    scalar("ariel_numeric", 1, |call| Ok(numeric(argument(call, 0))?.to_value()))?;
    scalar("ariel_decimal", 1, |call| Ok(tagged(Datum::Decimal(decimal::of(argument(call, 0))?))))?;
    scalar("ariel_exact", 3, calculate)?;
    scalar("ariel_compare", 2, |call| {
        let has_null = argument(call, 0).is_null() || argument(call, 1).is_null();
        if has_null { Ok(Value::Null) } else { compare(call) }
    })?;
    scalar("ariel_compare_nulls", 2, compare)?;
    scalar("ariel_timeof", 1, |call| match argument(call, 0) {
        Scalar::Null => Ok(Value::Null),
        time => Ok(crate::time::seconds(crate::time::parse(time)?).view().to_value()),
    })?;
    connection.create_window_function("ariel_sum", 1, flags, Summing(Sum::sum))?;
    connection.create_window_function("ariel_total", 1, flags, Summing(Sum::total))?;
    connection.create_window_function("ariel_avg", 1, flags, Summing(Sum::average))?;
    Ok(())
}

fn reported<T>(result: Result<T>) -> rusqlite::Result<T> {
    result.map_err(|error| rusqlite::Error::UserFunctionError(error.into()))
}

fn argument<'a>(call: &'a Context<'_>, index: usize) -> DatumRef<'a> {
    decimal::untagged(call.get_raw(index).into())
}

fn tagged(value: Datum) -> Value {
    decimal::tagged(value.view()).view().to_value()
}

/// `ariel_exact(a, '+', b)`.
fn calculate(call: &Context<'_>) -> Result<Value> {
    let a = argument(call, 0);
    let symbol = argument(call, 1).to_text();
    let b = argument(call, 2);
    let operator = Arithmetic::ALL.into_iter().find(|operator| operator.symbol() == symbol);
    let Some(operator) = operator else { return Ok(Value::Null) };
    if a.is_null() || b.is_null() {
        return Ok(Value::Null);
    }
    let result = decimal::calculate(operator, decimal::of(a)?, decimal::of(b)?)?;
    Ok(tagged(result.map_or(Datum::Null, Datum::Decimal)))
}

/// Text that spells a number is that number. Any other value is unchanged.
fn numeric(value: DatumRef<'_>) -> Result<DatumRef<'_>> {
    match value {
        Scalar::Text(bytes) if as_numeral(bytes).is_some() => {
            decimal::of(value).map(Scalar::Decimal)
        }
        other => Ok(other),
    }
}

/// -1, 0 or 1, with NULL first. Text that spells a number is that number.
fn compare(call: &Context<'_>) -> Result<Value> {
    let a = numeric(argument(call, 0))?;
    let b = numeric(argument(call, 1))?;
    Ok(Value::Integer(a.compare(b, &Collation::EXACT) as i64))
}

struct Summing(fn(&Sum, bool) -> Result<Datum>);

fn add(call: &Context<'_>, sum: &mut Sum, sign: Sign) -> rusqlite::Result<()> {
    let value = argument(call, 0);
    if value.is_null() { Ok(()) } else { reported(sum.add(value, sign, true)) }
}

impl Aggregate<Sum, Value> for Summing {
    fn init(&self, _: &mut Context<'_>) -> rusqlite::Result<Sum> {
        Ok(Sum::default())
    }

    fn step(&self, call: &mut Context<'_>, sum: &mut Sum) -> rusqlite::Result<()> {
        add(call, sum, Sign::Plus)
    }

    fn finalize(&self, _: &mut Context<'_>, mut sum: Option<Sum>) -> rusqlite::Result<Value> {
        self.value(sum.as_mut())
    }
}

impl WindowAggregate<Sum, Value> for Summing {
    fn value(&self, sum: Option<&mut Sum>) -> rusqlite::Result<Value> {
        reported((self.0)(sum.unwrap_or(&mut Sum::default()), true).map(tagged))
    }

    fn inverse(&self, call: &mut Context<'_>, sum: &mut Sum) -> rusqlite::Result<()> {
        add(call, sum, Sign::Minus)
    }
}
