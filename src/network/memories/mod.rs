//! α-memories: the rows of a relation that pass a selection. Tokens go in, and probes read rows out.
//!
//! An [`alpha::Alpha`] itself holds only the current step's tokens. A join reads it through a
//! [`lookup::Lookup`], whose [`access::Access`] path is *virtual*, a query on the table ([`fetch`])
//! unless the row is [`recent`], or *stored*, in memory ([`stored_rows`]) or in the file
//! ([`persisted`]). A variable with `on` reads a [`dynamic`] memory instead,
//! and one over a table-valued [`function`] calls it.
//!
//! - A probe may give too many rows, and never too few: the join tests each again.
//! - Stored rows are a cache of the state after the step, and may be dropped between probes.
//! - The state before the step is that, less the rows that changed, plus those that left.

pub mod access;
pub mod alpha;
mod bounded_tree;
pub mod demand;
pub mod dynamic;
mod eviction;
pub mod fetch;
pub mod fit;
pub mod function;
pub mod lookup;
pub mod ordered;
mod overlap;
mod persisted;
mod recent;
mod stored_rows;
