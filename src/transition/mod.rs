//! From SQLite's row changes to each row's net change.

mod capture;
mod delta;
mod log;

pub use capture::{Barrier, Capture, Watch};
pub use delta::{DeltaSet, DerivedChange, EntryId, Side};
pub use log::{Log, LogMark, Logged};
