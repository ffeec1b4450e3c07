//! What applications call: a facade over the session, in rusqlite's words.
//!
//! Nothing here decides anything about rules. It owns the caller's prepared statements, binds their
//! parameters, hands them to the session to run, and gives back their rows.

mod callbacks;
mod database;
mod dry_run;
mod live;
mod rows;
mod rules;
mod statement;
mod transaction;
mod worker;

pub use callbacks::Call;
pub use database::{Database, InterruptHandle};
pub use dry_run::DryRun;
pub use live::{Edit, Live, LiveChange, LiveRows};
pub use rows::{ColumnIndex, Row, Rows};
pub use statement::Statement;
pub use transaction::Transaction;
pub use worker::{Delivery, Handling};
