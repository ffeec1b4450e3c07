//! From SQLite's row changes to each row's net change.

mod appends;
mod capture;
mod delta;
mod log;

pub use appends::{Appended, Appends};
pub use capture::{Barrier, Capture, Watch};
pub use delta::{DeltaSet, DerivedChange, EntryId, Side};
pub use log::{Log, LogMark, Logged};
