//! Binds a condition: resolves every name, and gives expressions that we evaluate ourselves.
//!
//! The [`scope::Binder`] keeps a stack of scopes, one for each enclosing query. Each variable and
//! each subquery gets a slot, and a column becomes a position in the row of its slot. Every
//! expression carries the [`types::Type`] that SQLite would give it, so comparisons convert and
//! collate as SQLite's do.
//!
//! | Construct | Becomes | In |
//! |---|---|---|
//! | `from` and `where` | a block, or one for each way that its outer joins turn out | [`from`] |
//! | a view, or a `select` in `from` | a derived relation | [`derived`], [`projection`] |
//! | one that reads the rows around it | the same with further columns, which are compared outside it | [`lateral`] |
//! | `group by`, aggregates | a derived relation that groups | [`aggregate`] |
//! | `distinct`, `union`, `intersect`, `except` | the same, by all the columns | [`compound`] |
//! | `limit`, `row_number() <= k` | the first rows of each partition | [`order`] |
//! | window functions | a derived relation for each window | [`window`] |
//! | a recursive CTE | a derived relation whose steps range over its own rows | [`recursion`] |
//! | a table-valued function | a variable whose rows come from a call | [`function`] |
//! | a subquery | a look-up in a grouping if it can be decorrelated, and else a nested join | [`subquery`] |
//! | a comparison with `clock()` | a timer for each row | [`deadline`] |
//! | a function | a small statement for SQLite | [`call`] |
//! | any other query | a statement that SQLite runs again | [`rerun`] |
//!
//! What is not SQL, or reads a table whose changes cannot be seen, is refused here, with its place.

pub mod aggregate;
mod band;
pub mod call;
mod compound;
mod deadline;
mod decorrelate;
pub mod derived;
mod expansion;
pub mod expr;
pub mod from;
pub mod function;
mod implied;
mod joined_deadline;
mod late;
mod lateral;
mod monotone;
mod nearest;
mod order;
pub mod projection;
pub mod recursion;
mod rerun;
pub mod scope;
pub mod subquery;
pub mod subtype;
pub mod temporal;
pub mod terms;
pub mod trust;
pub mod types;
mod window;
