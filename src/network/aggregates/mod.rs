//! Aggregates.

pub mod group;
