//! What the file says: the user's tables, and all that we keep beside them.
//!
//! [`schema`] finds the user's tables: [`shape`] reads one from SQLite, and [`outline`] keeps it for
//! the process's other connections. [`store`] has the rules, the events and the clock,
//! [`bindings`] what the rules' names mean, [`waiting`] the work that has failed, and [`history`] what
//! rules that join events to facts remember. [`state_store`] and [`indexes`] spare a connection the
//! reading of whole tables.

mod bindings;
mod computed_index;
mod fingerprint;
mod history;
mod indexes;
mod outline;
mod saved_row;
mod schema;
mod shape;
mod size;
mod sorter;
mod state_store;
mod store;
mod subscriptions;
mod table;
mod table_id;
mod usage;
mod waiting;

pub use bindings::{Binding, Bindings, BoundName, Meaning};
pub use computed_index::ComputedIndex;
pub use fingerprint::fingerprint;
pub use history::{Change, EarlierFact, History, Identity, Record};
pub use indexes::{IndexName, OurIndex, WantedIndex, index_in_main};
pub use outline::{Outline, schema_digest};
pub use saved_row::SavedRow;
pub use schema::{Preference, Schema};
pub use size::{guess_rows, guess_total_rows, rowid_span};
pub use sorter::Sorter;
pub use state_store::{Direction, Holding, NodeState, StateStore, StoreStatus, past, unreadable};
pub use store::{
    EventDefinition, FORMAT, RuleId, State, Store, StoredRule, damaged, is_catalog_table,
};
pub use subscriptions::{StoredNotice, Subscription, Subscriptions};
pub use table::{
    Column, Home, Index, IndexColumn, Locator, Storage, Table, TableKind, key_collation,
};
pub use table_id::TableId;
pub use usage::{Usage, Usages};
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
    is_catalog_table(name)
        || crate::external::is_our_trigger(name)
        || name.starts_with(indexes::INDEX_PREFIX)
}
