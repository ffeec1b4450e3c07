//! The parts of SQLite's stored schema that rules must understand.

use super::ast::{CommandKind, Expr, Name, Select};
use super::cursor::Cursor;
use super::dialect::group_length;
use super::lexer::{Token, tokens};
use super::lower::Quoting;
use crate::error::{ErrorKind, Result};

/// The query of a `create view` statement.
pub fn view_query(create_view: &str) -> Result<Select> {
    let mut cursor = Cursor::new(create_view)?;
    while !cursor.eat("as") && !cursor.at_end() {
        cursor.index += 1;
    }
    let select = cursor.select()?;
    if cursor.at_end() { Ok(select) } else { Err(cursor.expected("the end of the view")) }
}

/// The listed columns and the query of an `insert … select` or a `create table … as`.
pub fn filling_query(statement: &str) -> Option<(Vec<Name>, Select)> {
    let statement = statement.trim_end().trim_end_matches(';');
    let mut cursor = Cursor::new(statement).ok()?;
    if cursor.peek().is("create") {
        return Some((Vec::new(), view_query(statement).ok()?));
    }
    let CommandKind::Insert(insert) = cursor.sql_command().ok()? else { return None };
    Some((insert.columns, insert.rows.filter(|_| insert.prefix.with.is_empty())?))
}

/// The expression of generated column number `column` in a `create table` statement.
pub fn generating_expression(create_table: &str, column: usize) -> Result<Expr> {
    let all: Vec<Token<'_>> = tokens(create_table).collect();
    let mut index = all.iter().position(|token| token.is("(")).map_or(all.len(), |open| open + 1);
    let mut definition = 0;
    while let Some(token) = all.get(index) {
        let length = if token.is("(") { group_length(&all[index..]) } else { 1 };
        if definition == column && token.is("(") && all[index - 1].is("as") {
            let text = &create_table[token.start..all[index + length - 1].place().end];
            return Cursor::new(text)?.expr(Quoting::Name);
        }
        definition += usize::from(token.is(","));
        index += length;
    }
    Err(ErrorKind::Definition("cannot read a generated column's expression".into()).into())
}

/// One of the [`IndexTerms`].
pub fn index_expression(text: &str) -> Result<Expr> {
    let mut cursor = Cursor::new(text)?;
    let expr = cursor.expr(Quoting::Name)?;
    if cursor.at_end() { Ok(expr) } else { Err(cursor.expected("the end of the expression")) }
}

/// What a `create index` statement indexes, as it is spelled.
#[derive(Default)]
pub struct IndexTerms<'a> {
    /// Without `asc` and `desc`.
    pub keys: Vec<&'a str>,
    pub filter: Option<&'a str>,
}

pub fn index_terms(create_index: &str) -> IndexTerms<'_> {
    let all: Vec<Token<'_>> = tokens(create_index).collect();
    let spelled =
        |term: &[Token<'_>]| Some(&create_index[term.first()?.start..term.last()?.place().end]);
    let Some(open) = all.iter().position(|token| token.is("(")) else {
        return IndexTerms::default();
    };
    let (list, rest) = all[open..].split_at(group_length(&all[open..]));
    let mut depth = 0;
    let is_comma = |token: &Token<'_>| {
        depth += i32::from(token.is("(")) - i32::from(token.is(")"));
        depth == 0 && token.is(",")
    };
    let mut keys = Vec::new();
    for term in list.get(1..list.len() - 1).unwrap_or_default().split(is_comma) {
        let has_direction = term.len() > 1 && term[term.len() - 1].is_any(&["asc", "desc"]);
        keys.extend(spelled(&term[..term.len() - usize::from(has_direction)]));
    }
    IndexTerms { keys, filter: rest.get(1..).and_then(spelled) }
}

/// A `create index` statement with `collate binary` on each key that is a column alone.
pub fn with_binary_keys(create_index: &str) -> String {
    let mut spelled = create_index.to_owned();
    for key in index_terms(create_index).keys.into_iter().rev() {
        if tokens(key).count() == 1 {
            let end = key.as_ptr().addr() - create_index.as_ptr().addr() + key.len();
            spelled.insert_str(end, " collate binary");
        }
    }
    spelled
}
