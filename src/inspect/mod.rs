//! A network for people to read: `explain rule`, `why rule`, and the graph of nodes.
//!
//! Each takes a network that was built for this one look ([`Feed::Snapshot`]). Such a network hears
//! no change and shares no node with those that run the rules, so looking disturbs nothing.
//!
//! [`Feed::Snapshot`]: crate::network::Feed::Snapshot

mod derivation;
mod explain;
mod graph;
mod why;

pub use explain::explain;
pub use graph::graph;
pub use why::why;
