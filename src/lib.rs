//! Ariel.
