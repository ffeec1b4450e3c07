//! Binds a condition: resolves every name, and gives expressions that we evaluate ourselves.
//!
//! The [`scope::Binder`] keeps a stack of scopes, one for each enclosing query. Each variable and
//! each subquery gets a slot, and a column becomes a position in the row of its slot. Every
//! expression carries the [`types::Type`] that SQLite would give it, so comparisons convert and
//! collate as SQLite's do.
//!
//! | Construct | Becomes | In |
//! |---|---|---|
//! | `from` and `where` | a block, or one for each way that its left joins turn out | [`from`] |
//! | a view, or a `select` in `from` | a derived relation | [`derived`] |
//! | `group by`, aggregates | a derived relation that groups | [`aggregate`] |
//! | a subquery | a look-up in a grouping if it can be decorrelated, and else a nested join | [`subquery`] |
//! | a function | a small statement for SQLite | [`call`] |
//!
//! What cannot be kept up to date is refused here, with its place.

pub mod aggregate;
pub mod call;
mod decorrelate;
pub mod derived;
pub mod expr;
pub mod from;
pub mod scope;
pub mod subquery;
pub mod subtype;
pub mod temporal;
pub mod trust;
pub mod types;
