//! SQLite's C API with rules behind it, so that any driver in the program runs them.
//!
//! ```
//! ariel::drivers::enable();
//! let connection = rusqlite::Connection::open_in_memory()?;
//! connection.execute_batch("create table t(v); define rule positive if t.v < 0 then abort")?;
//! let refused = connection.execute("insert into t values (-1)", []).unwrap_err();
//! assert_eq!(refused.sqlite_error_code(), Some(rusqlite::ErrorCode::ConstraintViolation));
//! # Ok::<(), rusqlite::Error>(())
//! ```
//!
//! Procedures, listeners and the rest of [`Database`](crate::Database) are reached through a
//! [`Handle`].

// The application holds SQLite's real handles, so most of the API is SQLite's own code. The names in
// `sqlite/seam/entry_points.h` lead to `exports`. This is a second facade over the session, beside
// `api`: nothing here decides anything about rules.
//
// | Module | Its job | `unsafe` |
// |---|---|---|
// | `exports` | turns C's arguments into the types below | yes |
// | `handles` | safe calls on SQLite's connections and statements | yes |
// | `callbacks` | calls the application's hooks, for its own statements | yes |
// | `handle` | the public way from a driver's connection to ours | yes |
// | `client` | the safe calls of that API that a language binding needs | yes |
// | `connection` | one connection's session, its statements, and whose turn it is | no |
// | `prepare`, `statement` | prepare and step through the session | no |
// | `alone` | lets SQLite write to a file that has no rules | no |
// | `changeset` | makes a changeset one transition | no |
// | `stand_in` | adopts the defaults of the build that it replaces | no |
// | `replace` | judges a restore | no |
//
// What always holds: a `Connection` is touched only under SQLite's mutex for it, which is what
// lets its `Rc`s move between threads. The one exception is the flag that interrupts it.

mod alone;
mod callbacks;
mod changeset;
pub mod client;
mod connection;
mod exports;
mod failure;
mod handle;
mod handles;
mod prepare;
mod replace;
mod stand_in;
mod statement;

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicBool, Ordering};

pub use handle::Handle;
pub use stand_in::stand_in_for;

static ENABLED: AtomicBool = AtomicBool::new(cfg!(feature = "stand-in"));

thread_local! {
    static SUSPENDED: Cell<bool> = const { Cell::new(false) };
}

/// Has every connection that is opened from now on run rules, and take Ariel's statements, whether
/// rusqlite, Diesel, sqlx or C code opens it. Those that are open already stay plain SQLite.
pub fn enable() {
    ENABLED.store(true, Ordering::SeqCst);
}

/// Runs `open`, and leaves the connections that it opens on this thread plain SQLite.
pub fn without_rules<T>(open: impl FnOnce() -> T) -> T {
    let was_suspended = SUSPENDED.replace(true);
    let outcome = catch_unwind(AssertUnwindSafe(open));
    SUSPENDED.set(was_suspended);
    outcome.unwrap_or_else(|panic| resume_unwind(panic))
}

fn is_enabled() -> bool {
    ENABLED.load(Ordering::SeqCst) && !SUSPENDED.get()
}
