//! Times and the clock. Knows nothing of rules.
//!
//! A time is a number of microseconds since 1970, which [`parse`] reads from a number of seconds or
//! from text. An [`Instant`] is a time, or the moment just after one, at which a deadline is met.
//! The [`Clock`] never runs backwards, and stands still for a whole transition.
//!
//! What a rule's condition implies about times is in [`crate::plan`], and deadlines are the
//! network's.

mod clock;
mod instant;

pub use clock::Clock;
pub use instant::{Instant, of_number, parse, seconds, spelled};
