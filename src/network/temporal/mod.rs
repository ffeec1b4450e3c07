//! What the network knows of time. The other stages use only this:
//!
//! | Stage | Asks |
//! |---|---|
//! | joins | an [`alarm::Alarm`], for the events that fall due in this step |
//! | joins | a [`held_since::HeldSinceNode`], whether a match's facts have held since its first event |
//!
//! Deadlines follow from the events and the clock, so none is stored.

pub mod alarm;
pub mod held_since;
