//! Text goes in, and syntax trees ([`ast`]) come out. Knows no database.
//!
//! The lexer follows SQLite's rules. From its tokens, [`classify`] tells plain SQL, which goes to
//! SQLite as typed, from our statements, which [`parse`] reads by recursive descent.
//!
//! Wherever an expression or a query stands, the cursor hands over to sqlparser, whose *dialect*
//! gives it SQLite's keywords and precedence, and then *lowers* its tree to ours. Window definitions
//! are parsed by hand.
//!
//! - Every name and expression keeps its [`Place`] in the text, for errors.
//! - No text makes a tree too tall to walk: nesting is measured on the tokens first.

pub mod ast;
mod class;
mod command;
mod cursor;
mod definition;
mod dialect;
mod highlight;
mod lexer;
mod lower;
mod lower_select;
mod names;
mod nesting;
mod respell;
mod rule;
mod schema;
mod shape;
mod splitter;
mod sql_forms;
mod statement;
pub mod subscription;
mod walk;
mod window;
mod wording;

pub use class::{Class, classify, clears_table, renamed_column, renamed_to};
pub use highlight::{Lexeme, highlight, keywords};
pub use lexer::{
    Place, has_word, highest_parameter, names_in, place_of_name, quote, quote_text, token_at,
};
pub use lexer::{all_of, tokens};
pub use lower::RAISE_FUNCTION;
pub use names::{Nested, free_variables};
pub use respell::{conflict_targets, quote_if_needed, respelled, row_constants, words_in};
pub use schema::{
    filling_query, generating_expression, index_expression, index_terms, view_query,
    with_binary_keys,
};
pub use shape::Shape;
pub use splitter::{SourceStatement, Splitter, is_complete, statements};
pub use statement::{Parameter, Parsed, parameters_in, parse, parse_select};
pub use wording::Wording;
