//! Derived relations.

pub mod group;
