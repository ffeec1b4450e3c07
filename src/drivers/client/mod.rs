//! The calls of SQLite's C API that a language binding needs, made safe.
//!
//! A binding cannot use [`Database`](crate::Database), whose statements borrow it: its own objects
//! are freed in any order. Here a connection stays open until its last statement goes.
//!
//! ```
//! use ariel::{OpenFlags, ValueRef};
//! use ariel::drivers::client::Connection;
//!
//! ariel::drivers::enable();
//! let db = Connection::open(c":memory:", OpenFlags::default())?;
//! let mut script = c"create table t(v); define rule positive if t.v < 0 then abort";
//! while !script.is_empty() {
//!     let (statement, rest) = db.prepare(script)?;
//!     while statement.step()? {}
//!     script = rest;
//! }
//! let (insert, _) = db.prepare(c"insert into t values (?)")?;
//! insert.bind(1, ValueRef::Integer(-1))?;
//! let cause = insert.step().unwrap_err().cause.unwrap();
//! assert_eq!(cause.rule(), Some("positive"));
//! # Ok::<(), ariel::drivers::client::Failure>(())
//! ```
//!
//! Nothing here is `Send`. But unless a connection was opened with `SQLITE_OPEN_NO_MUTEX`, a binding may
//! use or drop its statements and blobs on any thread that holds its [`Lock`]. Callbacks run on that thread.
#![allow(unsafe_code)]

// These modules call `rusqlite::ffi`, whose names run rules, unlike those of `crate::sqlite::ffi`.
mod backup;
mod blob;
mod connection;
mod failure;
mod functions;
mod handlers;
mod statement;

pub use backup::{Backup, Progress};
pub use blob::Blob;
pub use connection::{Connection, Image, Lock};
pub use failure::{Failure, Result, result_code};
pub use functions::{Call, Phase};
pub use handlers::{Request, Traced};
pub use statement::{Origin, Row, Statement, Verb, has_no_statement, is_blank, is_complete};
