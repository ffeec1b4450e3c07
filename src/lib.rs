//! Ariel is an active database: production rules over an ordinary SQLite file.
//!
//! ```
//! let db = ariel::Database::open_in_memory()?;
//! db.execute_batch(
//!     "create table emp(name text, sal int);
//!      insert into emp values ('Ann', 100);
//!      define rule big_rise
//!      if emp.sal > 1.1 * previous emp.sal
//!      then abort 'too much for ' || emp.name;",
//! )?;
//! db.execute("update emp set sal = ?1", [105])?;
//! let refused = db.execute("update emp set sal = ?1", [200]).unwrap_err();
//! assert_eq!(refused.to_string(), "rule big_rise: aborted: too much for Ann");
//! # Ok::<(), ariel::Error>(())
//! ```
//!
//! [`language`] is the reference for rules, assertions and materialized views.
//!
//! # The way of one write
//!
//! 1. [`Database::execute`] hands the statement to SQLite, in such a way that it can be undone.
//! 2. SQLite's pre-update hook records each row change in a Δ-set, which folds them into net
//!    changes: [`RowEvent`]s. [`Database::transition`] makes one transition of many statements.
//! 3. Each becomes tokens ([`TokenKind`]), which a selection index takes to the few α-memories
//!    that they belong in, however many rules there are.
//! 4. Tokens are joined to the other memories, stored or virtual ([`AlphaPolicy`]). Each [`Match`]
//!    goes to its rule's P-node.
//! 5. The rule with the highest priority fires ([`Firing`]), and its writes go back to step 2.
//! 6. When none is pending the write stands. An [`Abort`] or any other [`Error`] undoes
//!    it all. After the commit, listeners get their [`Notice`]s.
//!
//! [`Database::set_trace`] shows these steps as they happen, and [`Database::dry_run`] shows them
//! without keeping them.

#[cfg(not(any(feature = "bundled", feature = "system")))]
compile_error!("enable the `bundled` feature, or `system` to use the SQLite that rusqlite links");

mod api;
mod callback;
mod catalog;
mod compile;
mod cycle;
#[cfg(feature = "drivers")]
pub mod drivers;
mod engine;
mod error;
mod expr;
mod external;
mod feed;
mod inspect;
mod json_string;
mod limits;
mod live;
mod memo;
mod network;
mod plan;
mod report;
mod rules;
mod session;
mod sqlite;
mod syntax;
mod time;
mod timekeeper;
mod transition;
mod value;
mod weak_map;

// In rustdoc, the page's links to other pages lead to the note at its end.
/// [embedding]: #other-pages
/// [from triggers]: #other-pages
/// [time]: #other-pages
/// [tutorial]: #other-pages
///
#[doc = include_str!("../docs/language.md")]
///
/// ## Other pages
///
/// The rest of the manual is in the `docs` folder of this crate's source.
#[cfg(doc)]
pub mod language {}

/// Runs the Rust in the README and the manual.
#[cfg(doctest)]
#[doc = include_str!("../README.md")]
#[doc = include_str!("../docs/embedding.md")]
#[doc = include_str!("../docs/testing.md")]
struct Manual;

pub use chrono;
pub use rusqlite::types::{Value, ValueRef};
pub use rusqlite::{self, OpenFlags, Params, ToSql, named_params, params, params_from_iter};
pub use rust_decimal;

pub use api::{
    Call, ColumnIndex, Database, Delivery, DryRun, Edit, Handling, InterruptHandle, Live,
    LiveChange, LiveRows, Row, Rows, Statement, Transaction,
};
pub use catalog::is_internal;
pub use error::{Error, ErrorKind, OptionalExtension, Result, Span};
pub use network::AlphaPolicy;
pub use report::{
    Abort, ChangeKind, Field, Firing, Match, NetworkNode, NodeKind, Notice, Notification, Record,
    RowEvent, RuleChange, RuleInfo, RuleState, SlowRule, Stage, TokenKind, TraceEvent, Warning,
    Work,
};
pub use session::{ListenerId, SyncMode};
pub use syntax::ast::{EventKind, RuleForm};
pub use syntax::{Lexeme, SourceStatement, Splitter, highlight, is_complete, keywords};
pub use value::decimal::Money;
