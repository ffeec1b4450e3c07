//! Tells which functions of `clock()` never go back, or never go forward.

use crate::syntax::Nested;
use crate::syntax::ast::{Arithmetic, Call, Expr, ExprKind, Literal, Unary};
use crate::value::Affinity;

/// How an expression follows the clock, while the rows stay as they are.
#[derive(Clone, Copy)]
pub struct Monotone {
    pub rises: bool,
    pub form: Form,
}

/// What its values are.
#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    Integer,
    Real,
    /// Integers and reals by turns, as `clock()` gives. Dividing those by an integer goes back.
    Number,
    /// Text that is in order only as a number.
    Numeral,
    /// Text that a date function reads back.
    Date,
    /// Other text that sorts as its times do.
    Text,
}

pub fn is_clock(expr: &Expr) -> bool {
    matches!(&expr.kind, ExprKind::Call(call) if call.name.is("clock") && call.arguments.is_empty() && call.window.is_none())
}

pub fn has_clock(expr: &Expr) -> bool {
    expr.any(&mut |part| matches!(part, Nested::Expr(expr) if is_clock(expr)))
}

/// `None` unless the expression reads the clock once, and is known to follow it one way.
pub fn monotone(expr: &Expr) -> Option<Monotone> {
    match &expr.kind {
        _ if is_clock(expr) => Some(Monotone { rises: true, form: Form::Number }),
        ExprKind::Unary(Unary::Plus, operand) => monotone(operand),
        ExprKind::Unary(Unary::Minus, operand) => {
            numeric(operand).map(|it| Monotone { rises: !it.rises, ..it })
        }
        ExprKind::Arithmetic(operator, pair) => arithmetic(*operator, pair, false),
        ExprKind::Cast(operand, type_name) => match Affinity::of(type_name) {
            Affinity::Integer => truncated(operand),
            Affinity::Real => numeric(operand).map(|it| Monotone { form: Form::Real, ..it }),
            _ => None,
        },
        ExprKind::Call(call) if call.window.is_none() => function(call),
        _ => None,
    }
}

/// An operand of arithmetic.
fn numeric(expr: &Expr) -> Option<Monotone> {
    let found = monotone(expr)?;
    match found.form {
        Form::Date | Form::Text => None,
        Form::Numeral => Some(Monotone { form: Form::Integer, ..found }),
        _ => Some(found),
    }
}

/// An operand whose fraction is dropped, so that it does not matter which division made it.
fn truncated(expr: &Expr) -> Option<Monotone> {
    let found = match &expr.kind {
        ExprKind::Arithmetic(operator, pair) => arithmetic(*operator, pair, true),
        _ => numeric(expr),
    };
    found.map(|it| Monotone { form: Form::Integer, ..it })
}

fn arithmetic(
    operator: Arithmetic,
    [left, right]: &[Expr; 2],
    is_truncated: bool,
) -> Option<Monotone> {
    let (timed, other, is_left) = match (has_clock(left), has_clock(right)) {
        (true, false) => (left, right, true),
        (false, true) => (right, left, false),
        _ => return None,
    };
    let Monotone { rises, form } = numeric(timed)?;
    let constant = match &other.kind {
        ExprKind::Literal(Literal::Integer(integer)) => Some((*integer as f64, Form::Integer)),
        ExprKind::Literal(Literal::Real(text)) => Some((text.parse().ok()?, Form::Real)),
        _ => None,
    };
    let form = match (form, constant) {
        (Form::Real, _) | (_, Some((_, Form::Real))) => Form::Real,
        // A row's value is of one type, whatever the clock reads.
        (form, _) => form,
    };
    let keeps_direction = match operator {
        Arithmetic::Add => true,
        Arithmetic::Subtract => is_left,
        Arithmetic::Multiply => constant?.0 >= 0.0,
        Arithmetic::Divide if is_left && (form != Form::Number || is_truncated) => {
            constant?.0 >= 0.0
        }
        Arithmetic::Divide | Arithmetic::Remainder => return None,
    };
    Some(Monotone { rises: rises == keeps_direction, form })
}

fn function(call: &Call) -> Option<Monotone> {
    let name = call.name.text.to_ascii_lowercase();
    let (form, is_daily, arguments) = match (name.as_str(), call.arguments.as_slice()) {
        ("floor" | "trunc", [operand]) => {
            // Either keeps its operand's type.
            let form = numeric(operand).map_or(Form::Number, |it| it.form);
            return truncated(operand).map(|it| Monotone { form, ..it });
        }
        ("ceil" | "ceiling", [operand]) => return numeric(operand),
        ("round", [operand, digits @ ..]) if !digits.iter().any(has_clock) => {
            return numeric(operand).map(|it| Monotone { form: Form::Real, ..it });
        }
        ("date", arguments) => (Form::Date, true, arguments),
        ("datetime", arguments) => (Form::Date, false, arguments),
        ("julianday", arguments) => (Form::Real, false, arguments),
        ("unixepoch", arguments) => (Form::Integer, false, arguments),
        ("strftime", [format, arguments @ ..]) => {
            let format = text(format)?;
            let is_daily = !["%H", "%R", "%T", "%s", "%J"].iter().any(|it| format.contains(it));
            (formatted(format)?, is_daily, arguments)
        }
        _ => return None,
    };
    let (time, modifiers) = arguments.split_first()?;
    let time = monotone(time)?;
    let modifiers: Vec<_> =
        modifiers.iter().map(|it| Some(text(it)?.to_ascii_lowercase())).collect::<Option<_>>()?;
    let modifiers = match (time.form, modifiers.split_first()) {
        (Form::Date, _) => &modifiers[..],
        (Form::Text, _) => return None,
        (_, Some((first, rest))) if first == "unixepoch" || first == "auto" => rest,
        _ => return None,
    };
    keep_order(modifiers, is_daily).then_some(Monotone { rises: time.rises, form })
}

fn text(expr: &Expr) -> Option<&str> {
    if let ExprKind::Literal(Literal::Text(text)) = &expr.kind { Some(text) } else { None }
}

/// What a format of `strftime` gives, if its fields run from the year down with none left out.
fn formatted(format: &str) -> Option<Form> {
    let format = format.replace("%F", "%Y-%m-%d").replace("%T", "%H:%M:%S").replace("%R", "%H:%M");
    let mut pieces = format.split('%').skip(1);
    let fields: String = pieces.try_fold(String::new(), |mut fields, piece| {
        fields.push(piece.chars().next()?);
        Some(fields)
    })?;
    let is_ordered = ["YmdHMS", "YmdHMf", "Yj", "YW"].iter().any(|all| all.starts_with(&fields));
    match format.as_str() {
        "%s" => Some(Form::Numeral),
        "%Y-%m-%d" | "%Y-%m-%d %H:%M" | "%Y-%m-%d %H:%M:%S" => Some(Form::Date),
        _ => (is_ordered && !fields.is_empty()).then_some(Form::Text),
    }
}

/// Whether the modifiers of a date function keep later times later. With `is_daily`, only the day
/// of the result counts.
fn keep_order(modifiers: &[String], is_daily: bool) -> bool {
    // A modifier that takes two days to one leaves the times of day out of order.
    let mut has_merged_days = false;
    let (mut at_midnight, mut at_first_of_month) = (false, false);
    for (index, modifier) in modifiers.iter().enumerate() {
        let words: Vec<_> = modifier.split_whitespace().collect();
        match words[..] {
            ["start", "of", period] => {
                (has_merged_days, at_midnight) = (false, true);
                at_first_of_month |= period != "day";
            }
            ["subsec" | "subsecond" | "floor" | "ceiling"] => {}
            ["weekday", _] => (has_merged_days, at_first_of_month) = (!at_midnight, false),
            [amount, unit] if amount.parse::<f64>().is_ok() => {
                let is_whole = amount.parse::<i64>().is_ok();
                // A month after 31 January is in March, unless "floor" follows.
                let is_floored = modifiers.get(index + 1).is_some_and(|next| next == "floor");
                match unit.trim_end_matches('s') {
                    "year" if is_whole => has_merged_days = !at_midnight,
                    "month" if is_whole && (at_first_of_month || is_floored) => {
                        has_merged_days = !at_midnight;
                    }
                    "day" if is_whole => at_first_of_month = false,
                    "day" | "hour" | "minute" | "second" if !has_merged_days => {
                        (at_midnight, at_first_of_month) = (false, false);
                    }
                    _ => return false,
                }
            }
            _ => return false,
        }
    }
    is_daily || !has_merged_days
}
