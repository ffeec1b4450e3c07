//! The parts of SQLite's stored schema that rules must understand.

use super::ast::{Expr, Select};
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
