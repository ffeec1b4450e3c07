//! From SQLite's row changes to each row's net change.
//!
//! The pre-update hook tells [`Capture`] of every row that is about to change. For a watched table
//! it packs the old and new values, and records them in two places:
//!
//! - in the table's [`DeltaSet`], which folds them. An insert of `(1, 'a')` and an update to
//!   `(1, 'b')` leave one entry, with no start and `(1, 'b')` as its current row;
//! - if a deferred rule watches the table, in the transaction's [`Log`], unfolded.
//!
//! What always holds:
//!
//! - No SQL runs in the hook. A refusal is kept until the statement ends.
//! - A watched row changes only while a transition is open. If one changes at any other time, or
//!   anything recorded is still unjudged, the commit hook rolls the transaction back.
//! - What is recorded stays within the limit on bytes.

mod barrier;
mod capture;
mod delta;
mod log;
mod pack;
mod restate;
mod sequence;

pub use barrier::{Barrier, Inserts};
pub use capture::{Capture, Open, Watch, Writer};
pub use delta::{DeltaSet, DerivedChange, EntryId, Side, Versions, change_bytes, heap_bytes};
pub use log::{Change, Log, LogMark, Logged};
pub use restate::{RenamedColumns, Restatement};
pub use sequence::{KeyChange, Sequenced, SequencedChange};
