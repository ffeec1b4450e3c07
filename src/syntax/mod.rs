//! Text to syntax trees. Knows no database.

pub mod ast;
mod class;
mod command;
mod cursor;
mod dialect;
mod highlight;
mod lexer;
mod lower;
mod lower_select;
mod names;
mod nesting;
mod rule;
mod schema;
mod shape;
mod splitter;
mod statement;
mod window;

pub use class::{Class, classify, clears_table, renamed_to};
pub use highlight::{Lexeme, highlight, keywords};
pub use lexer::{Place, has_word, names_in, place_of_name, quote, quote_text, token_at};
pub use names::{Nested, free_variables};
pub use schema::{generating_expression, view_query};
pub use shape::Shape;
pub use splitter::{SourceStatement, Splitter, is_complete, statements};
pub use statement::{Parsed, parse};
