//! The stated limits. `docs/language.md` lists them for users.

use std::cell::Cell;

use crate::error::{Error, Result};
use crate::syntax::Place;
use crate::syntax::ast::Micros;
use crate::value::DatumRef;

/// Tokens in one of our own statements. Plain SQL has SQLite's limits.
pub const STATEMENT_TOKENS: usize = 1_000_000;
/// Depth of an expression, not counting chains of `and` and `or`.
pub const EXPRESSION_DEPTH: usize = 200;
/// Length of a chain of `and` and `or`.
pub const CONNECTIVES: usize = 2_000;
/// Variables and subqueries in one condition.
pub const VARIABLES: usize = 120;
/// Outer joins in one `from`. Each doubles the joins to maintain.
pub const OUTER_JOINS: usize = 6;
/// The arms of `or`s that a join takes one by one. Each may want an index.
pub const MOST_ARMS: usize = 8;
/// Terms of one rule once views, aliases and left joins are expanded.
pub const EXPANDED_TERMS: usize = 1_000_000;
/// Views within views.
pub const VIEW_DEPTH: usize = 32;
/// Matches waiting in one P-node.
pub const PENDING_MATCHES: usize = 10_000_000;
/// The default for `set limit depth`.
pub const CHAIN_DEPTH: u64 = 10_000;
/// The default for `set limit rows`.
pub const ROWS_WRITTEN: u64 = 2_000_000;
/// What each row of the transition itself adds to the row limit.
pub const ROWS_PER_CHANGE: u64 = 100;
/// The default budget for stored memories, in bytes.
pub const MEMORY_BUDGET: usize = 512 << 20;
/// The largest duration or time: about 18,000 years, which leaves room to add several.
pub const MAX_MICROS: Micros = 1 << 59;

/// Refuses a `count` of `what` that is past `limit`.
pub fn check(count: usize, limit: usize, what: &str, at: Place) -> Result<()> {
    if count > limit {
        return Err(Error::limit(format!("past the limit of {limit} {what}")).at(at));
    }
    Ok(())
}

/// `set limit bytes`: what one transition's changes, with those that the transaction keeps for
/// deferred rules, may take in memory.
pub struct ByteLimit(Cell<usize>);

impl Default for ByteLimit {
    fn default() -> Self {
        Self(Cell::new(1 << 30))
    }
}

impl ByteLimit {
    #[inline]
    pub fn get(&self) -> usize {
        self.0.get()
    }

    pub fn set(&self, bytes: usize) {
        self.0.set(bytes);
    }

    /// A value is copied several times on its way, so it may take only a part of the limit.
    #[inline]
    pub fn largest_value(&self) -> usize {
        self.get() / 8
    }

    #[inline]
    pub fn check_value(&self, value: DatumRef<'_>) -> Result<()> {
        match value {
            DatumRef::Text(bytes) | DatumRef::Blob(bytes) => self.check_length(bytes.len()),
            _ => Ok(()),
        }
    }

    #[inline]
    pub fn check_length(&self, bytes: usize) -> Result<()> {
        let largest = self.largest_value();
        if bytes > largest {
            return Err(Error::limit(format!(
                "a value of {bytes} bytes is past the limit of {largest} for one that rules read or make \
(\"set limit bytes\" changes it)"
            )));
        }
        Ok(())
    }
}

/// Runs one level of a recursion over a syntax tree, on a new stack segment if this one is short.
pub fn with_stack<T>(level: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(256 << 10, 4 << 20, level)
}

/// State that takes so many rows and probes to work out is kept in a shared file.
pub const COSTLY_EFFORT: u64 = 256;

/// So is a memory whose probe passes over so many rows of its table.
pub const COSTLY_SCAN: u64 = 1024;

/// The most that one node of a shared file's network holds in memory, if the file can hold the rest.
pub const SPILL_BYTES: usize = 24 << 20;

/// What each row of its tables adds to the row limit, when a maintained table is worked out whole.
pub const ROWS_PER_SOURCE_ROW: u64 = 4;
