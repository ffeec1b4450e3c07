//! A rule's text apart from its name and constants, so that rules of one shape can share a template.

use std::ops::Range;

use smallvec::SmallVec;

use super::lexer::{Kind, Token, tokens};
use crate::value::decimal::FLOAT_DIGITS;
use crate::value::{Datum, short_real};

pub struct Shape {
    /// The text after the name, with a mark of its type for each constant.
    pub key: Vec<u8>,
    pub name: String,
    pub constants: SmallVec<[Constant; 8]>,
}

pub struct Constant {
    pub value: Datum,
    /// The bytes of the text that spell it.
    pub at: Range<usize>,
}

/// Whether this text has a date function read the time of day. The compiler looks for it, so it is
/// part of a rule's shape and not one of its constants.
pub fn is_now(text: &str) -> bool {
    text.eq_ignore_ascii_case("now")
}

/// A token's value, unless it is no literal, or one that the compiler treats in a way of its own.
fn value(token: &Token<'_>) -> Option<Datum> {
    let text = token.text;
    match token.kind {
        Kind::Text => {
            Some(token.unquoted()).filter(|text| !is_now(text)).map(|text| Datum::text(&text))
        }
        // It must stay short with a minus sign folded into it.
        Kind::Number if text.len() >= FLOAT_DIGITS as usize => None,
        Kind::Number if text.contains('.') => short_real(text).map(Datum::Real),
        Kind::Number => text.parse().ok().map(Datum::Integer),
        _ => None,
    }
}

/// Whether `clock()` is an argument or a factor. The constants beside it then decide whether the rule
/// has a deadline.
fn computes_with_clock(text: &str) -> bool {
    if !text.as_bytes().windows("clock".len()).any(|word| word.eq_ignore_ascii_case(b"clock")) {
        return false;
    }
    let all: Vec<_> = tokens(text).collect();
    all.windows(5).any(|run| {
        run[1].is("clock")
            && (run[0].is_any(&["(", ",", "*"]) || run[4].is_any(&[")", ",", "*", "/"]))
    })
}

impl Shape {
    /// The shape of a stored definition.
    pub fn of(text: &str) -> Option<Self> {
        if computes_with_clock(text) {
            return None;
        }
        let mut tokens = tokens(text);
        let head = [tokens.next()?, tokens.next()?, tokens.next()?];
        if !(head[0].is("define") && head[1].is("rule")) {
            return None;
        }
        let name = Some(head[2]).filter(Token::is_name)?;
        let mut key = Vec::with_capacity(text.len());
        let mut constants = SmallVec::new();
        let mut copied = name.place().end;
        let mut in_priority = false;
        for token in tokens {
            if let Some(value) = value(&token)
                && !in_priority
            {
                // No text holds these bytes, as they are not UTF-8.
                let mark = match value {
                    Datum::Integer(_) => 0xfd,
                    Datum::Real(_) => 0xfe,
                    _ => 0xff,
                };
                key.extend_from_slice(&text.as_bytes()[copied..token.start]);
                key.push(mark);
                copied = token.place().end;
                constants.push(Constant { value, at: token.start..copied });
            }
            in_priority = token.is("priority") || (in_priority && token.is_any(&["-", "+"]));
        }
        key.extend_from_slice(&text.as_bytes()[copied..]);
        Some(Self { key, name: name.unquoted(), constants })
    }
}
