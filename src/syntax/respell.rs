//! Finds names in a stored text, and changes them.

use super::ast::Literal;
use super::dialect::group_length;
use super::highlight::keywords;
use super::lexer::{Kind, Place, Token, quote, tokens};

/// The `(…) where …` of an upsert, which goes to SQLite as typed.
pub struct ConflictTarget {
    /// Where the insert names its table.
    pub table: Place,
    text: Place,
}

impl ConflictTarget {
    pub fn holds(&self, at: Place) -> bool {
        (self.text.start..self.text.end).contains(&at.start)
    }
}

/// The places where a name stands, quoted or not.
pub fn words_in<'a>(text: &'a str, name: &'a str) -> impl Iterator<Item = Place> {
    let is_it = move |token: &Token<'_>| {
        matches!(token.kind, Kind::Word | Kind::Quoted | Kind::Text)
            && token.unquoted().eq_ignore_ascii_case(name)
    };
    // The bounds of `after[0, a.sla]` are one token.
    let and_within = |token: Token<'a>| {
        let bounds = token.text.strip_prefix('[').filter(|bounds| bounds.contains(','));
        let start = token.start + 1;
        let within = tokens(bounds.unwrap_or_default())
            .map(move |inner| Token { start: start + inner.start, ..inner });
        [token].into_iter().chain(within)
    };
    tokens(text).flat_map(and_within).filter(is_it).map(|token| token.place())
}

pub fn conflict_targets(text: &str) -> Vec<ConflictTarget> {
    let all: Vec<_> = tokens(text).collect();
    let mut targets = Vec::new();
    let mut table = Place::default();
    for index in 0..all.len() {
        match &all[index..] {
            [into, _, dot, name, ..] if into.is("into") && dot.is(".") => table = name.place(),
            [into, name, ..] if into.is("into") => table = name.place(),
            [on, conflict, rest @ ..]
                if on.is("on")
                    && conflict.is("conflict")
                    && rest.first().is_some_and(|open| open.is("(")) =>
            {
                let end = rest[group_length(rest)..].iter().find(|token| token.is("do"));
                targets.push(ConflictTarget {
                    table,
                    text: Place {
                        start: rest[0].start,
                        end: end.map_or(text.len(), |end| end.start),
                    },
                });
            }
            _ => {}
        }
    }
    targets
}

/// The integers and strings that are whole values in the first row of `insert … values`, in order.
pub fn row_constants(insert: &str) -> Vec<(Place, Literal)> {
    let all: Vec<_> = tokens(insert).collect();
    let mut rest = all.as_slice();
    while let [first, ..] = rest
        && !first.is_any(&["values", "select"])
    {
        rest = &rest[if first.is("(") { group_length(rest) } else { 1 }..];
    }
    let mut constants = Vec::new();
    let [values, open, ..] = rest else { return constants };
    if !values.is("values") || !open.is("(") {
        return constants;
    }
    let row = &rest[1..=group_length(&rest[1..])];
    let mut depth = 0;
    for three in row.windows(3) {
        let [before, token, after] = three else { continue };
        depth += i32::from(before.is("(")) - i32::from(before.is(")"));
        if depth != 1 || !before.is_any(&["(", ","]) || !after.is_any(&[",", ")"]) {
            continue;
        }
        if token.kind == Kind::Text {
            constants.push((token.place(), Literal::Text(token.unquoted())));
        } else if let Ok(integer) = token.text.parse() {
            constants.push((token.place(), Literal::Integer(integer)));
        }
    }
    constants
}

/// A text with `name` at each of some places, which are in order.
pub fn respelled(text: &str, places: &[Place], name: &str) -> String {
    let mut spelled = String::new();
    let mut copied = 0;
    for at in places {
        spelled += &text[copied..at.start];
        spelled += name;
        copied = at.end;
    }
    spelled + &text[copied..]
}

/// A name as a rule's text can hold it. In `define rule`, double quotes could make it text.
pub fn quote_if_needed(name: &str) -> String {
    let is_word = name.starts_with(|first: char| first.is_ascii_alphabetic() || first == '_')
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    let is_special = |word: &str| word.eq_ignore_ascii_case(name);
    if is_word
        && !keywords()
            .chain([
                "true", "false", "right", "full", "natural", "indexed", "window", "over", "filter",
            ])
            .any(is_special)
        && !name.to_ascii_lowercase().starts_with("current_")
    {
        return name.to_owned();
    }
    if name.contains('`') { quote(name) } else { format!("`{name}`") }
}
