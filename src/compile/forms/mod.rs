//! The three forms in SQL's own words, as plans for the one network.
//!
//! | Form | Becomes |
//! |---|---|
//! | [`row_rule`] | two variables, `new` and `old`, that the row queue binds, and commands with their values as parameters |
//! | [`statement_rule`] | for each of its events, a rule on that event whose P-node the body reads as tables |
//! | [`assertion`] | for each of its conjuncts, a pattern rule that matches where it is false, and aborts |
//! | [`view`] | a maintain rule over its query, whose table holds duplicates too |

mod assertion;
mod row_rule;
mod statement_rule;
mod view;
mod view_columns;

pub use assertion::{compile as compile_assertion, parts as assertion_parts};
pub use row_rule::{NEW, compile as compile_row_rule};
pub use statement_rule::{Changes, compile as compile_statement_rule};
pub use view::{compile as compile_view, key_columns as view_key_columns};
pub use view_columns::{sources as view_sources, stem as column_stem};
