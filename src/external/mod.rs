//! Other writers: programs that use plain SQLite, and Ariel's other connections.
//!
//! | Question | Answered by |
//! |---|---|
//! | May another program write this table? | [`triggers`], which refuse its writes, log them or mark the table |
//! | What did it write? | [`change_log`] and [`layout`], from which [`followed`] works out net changes |
//! | Which rows are those, after a vacuum? | [`renumbered`] |
//! | Did it rename a column? | [`renames`] |
//! | Did our triggers stay while it changed the schema? | [`sealed_schema`] |
//! | Which tables has anyone else changed? | [`versions`] |
//!
//! Nothing here runs a rule. The session catches up with what it finds, before its next write.

mod change_log;
mod followed;
mod layout;
mod renames;
mod renumbered;
mod sealed_schema;
mod triggers;
mod versions;

pub use change_log::ChangeLog;
pub use followed::Followed;
pub use layout::Layouts;
pub use renames::{MovedColumn, moved_columns};
pub use sealed_schema::{Intact, SchemaSummary};
pub use triggers::{Trigger, TriggerKind, former_table, is_our_trigger, register_guard_function};
pub use versions::Versions;
