//! Tells our statements from SQLite's by their leading words. Plain SQL is never parsed.

use super::lexer::{Token, tokens};

/// What the first words say. What one of SQLite's statements does, its authorizer tells.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Class {
    /// Nothing but blanks and comments.
    Empty,
    Ours,
    /// `select`, `insert`, `update`, `delete` and their like.
    Data,
    /// `create`, `drop` and `alter`.
    Schema,
    /// `begin`, `commit` and their like.
    Control,
    Vacuum,
    /// `attach` and `detach`.
    Attach,
    Explain,
    Pragma,
    /// `analyze` and whatever else SQLite knows.
    Other,
}

#[rustfmt::skip]
const OUR_FIRST_WORDS: &[&str] = &[
    "append", "retrieve", "do", "define", "install", "activate", "deactivate", "check", "process",
    "set", "advance", "tick", "guard", "why", "abort", "halt", "call", "notify", "maintain",
    "refresh", "receive", "acknowledge", "retry", "validate",
];

pub fn classify(text: &str) -> Class {
    let mut words = tokens(text).skip_while(|token| token.is(";"));
    let Some(first) = words.next() else { return Class::Empty };
    let second = words.next();
    let second_is = |words: &[&str]| second.is_some_and(|token| token.is_any(words));
    if first.is_any(&["insert", "select", "update", "with", "values"])
        || (first.is("replace") && second_is(&["into"]))
        || (first.is("delete") && second_is(&["from"]))
    {
        Class::Data
    } else if first.is_any(OUR_FIRST_WORDS)
        || first.is_any(&["replace", "delete"])
        || (first.is("drop")
            && second_is(&[
                "rule",
                "ruleset",
                "event",
                "assertion",
                "materialized",
                "subscription",
            ]))
        || (first.is("create") && names_a_form(second.into_iter().chain(words)))
        || (first.is("alter") && second_is(&["materialized", "rule", "assertion"]))
        || (first.is("explain") && second_is(&["rule"]))
    {
        Class::Ours
    } else if first.is_any(&["create", "drop", "alter"]) {
        Class::Schema
    } else if first.is_any(&["begin", "commit", "end", "savepoint", "release", "rollback"]) {
        Class::Control
    } else if first.is("vacuum") {
        Class::Vacuum
    } else if first.is_any(&["attach", "detach"]) {
        Class::Attach
    } else if first.is("explain") {
        Class::Explain
    } else if first.is("pragma") {
        Class::Pragma
    } else {
        Class::Other
    }
}

/// Whether the words after `create` are those of a form of rule, or of a subscription.
fn names_a_form<'a>(mut words: impl Iterator<Item = Token<'a>>) -> bool {
    let noun = words.find(|word| !word.is_any(&["or", "replace", "temp", "temporary"]));
    noun.is_some_and(|noun| noun.is_any(&["rule", "assertion", "materialized", "subscription"]))
}

/// Whether a statement is `delete from` and a table's name.
pub fn clears_table(text: &str) -> bool {
    let words: Vec<_> = tokens(text).filter(|token| !token.is(";")).take(6).collect();
    match words.as_slice() {
        [delete, _, _] => delete.is("delete"),
        [delete, _, _, dot, _] => delete.is("delete") && dot.is("."),
        _ => false,
    }
}

/// The name that follows the first run of `words` in a statement.
fn name_after(text: &str, words: &[&str]) -> Option<String> {
    let tokens: Vec<Token<'_>> = tokens(text).collect();
    let mut runs = tokens.windows(words.len() + 1);
    let run = runs.find(|run| run.iter().zip(words).all(|(token, word)| token.is(word)))?;
    run.last().map(Token::unquoted)
}

/// The new name in `alter table … rename to`.
pub fn renamed_to(text: &str) -> Option<String> {
    tokens(text).next().filter(|first| first.is("alter"))?;
    name_after(text, &["rename", "to"])
}

/// The old and the new name in `alter table … rename column`.
pub fn renamed_column(text: &str) -> Option<[String; 2]> {
    let tokens: Vec<Token<'_>> = tokens(text).filter(|token| !token.is(";")).collect();
    match tokens.as_slice() {
        [alter, _, _, .., before, old, to, new]
            if alter.is("alter") && before.is_any(&["rename", "column"]) && to.is("to") =>
        {
            Some([old.unquoted(), new.unquoted()])
        }
        _ => None,
    }
}
