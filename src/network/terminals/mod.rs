//! A rule's end of the network: touched tuples go in, and a firing's matches come out.
//!
//! [`update`] judges each tuple that a step touched, and keeps the pending ones in the rule's
//! [`pnode::PNode`]. The commonest steps have [`shortcuts`], and a lone change may be [`fused`] with its
//! firing. A firing takes the pending tuples out as
//! [`matches::Matches`]. A maintain rule has no matches: [`maintain`] gives the writes that its table
//! needs, from a step's changes or from a [`comparison`].
//!
//! - A match is in a P-node at most once.
//! - Between steps, every pending match satisfies its condition, or under `when unmatched` fails it.
//! - Nothing here outlives the transition.

pub mod comparison;
pub mod fused;
mod lazy;
pub mod live;
pub mod maintain;
pub mod matches;
pub mod pnode;
mod product;
pub mod rule_node;
mod shortcuts;
mod update;
pub mod used_events;
