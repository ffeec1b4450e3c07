//! What the file says: the user's tables, and all that we keep beside them.
//!
//! [`schema`] finds the user's tables: [`shape`] reads one from SQLite, and [`outline`] keeps it for
//! the process's other connections. [`store`] has the rules, the events and the clock,
//! and [`history`] what rules that join events to facts remember. The rest serves a file
//! that is shared: [`triggers`], [`change_log`] and [`layout`] for other programs' writes, and
//! [`shelves`] and [`indexes`] so that a new connection need not read whole tables.

mod bindings;
mod change_log;
mod computed_index;
mod fingerprint;
mod history;
mod indexes;
mod layout;
mod outline;
mod renames;
mod saved_row;
mod schema;
mod shape;
mod shelves;
mod size;
mod store;
mod table;
mod triggers;
mod waiting;

pub use bindings::{Binding, Bindings, BoundName, Meaning};
pub use change_log::{ChangeLog, Entry, LoggedRow, LoggedTable};
pub use computed_index::ComputedIndex;
use fingerprint::fingerprint;
pub use history::{Change, EarlierFact, History, Identity, Record};
pub use indexes::{OurIndex, WantedIndex};
pub use layout::{Layouts, Origin};
pub use outline::{Outline, schema_digest};
pub use renames::{MovedColumn, moved_columns};
pub use saved_row::SavedRow;
pub use schema::{Preference, Schema};
pub use shelves::{Holding, Shelf, Shelves, unreadable};
pub use size::{guess_rows, rowid_span};
pub use store::{
    EventDefinition, FORMAT, RuleId, State, Store, StoredRule, TableVersion, is_catalog_table,
};
pub use table::{
    Column, Home, Index, IndexColumn, Locator, Storage, Table, TableId, TableKind, key_collation,
};
pub use triggers::{Trigger, TriggerKind, is_our_trigger, register_guard_function};
pub use waiting::{Backlog, Item, Occasion, SavedChange, Selection, Waiting, Work};

pub use crate::syntax::ast::Guard;

/// Whether a table, trigger or index is one that Ariel keeps in the file for itself. Tools that
/// list, empty or drop every table should pass it over.
///
/// ```
/// assert!(ariel::is_internal("ariel_rule"));
/// assert!(!ariel::is_internal("orders"));
/// ```
pub fn is_internal(name: &str) -> bool {
    is_catalog_table(name) || is_our_trigger(name) || name.starts_with(indexes::INDEX_PREFIX)
}
