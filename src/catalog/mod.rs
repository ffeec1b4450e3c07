//! What the file says: the user's tables, and our own `ariel_*` tables.

pub mod guard;
mod history;
mod schema;
mod store;
mod table;

pub use history::{Change, History};
pub use schema::{Preference, Schema};
pub use store::{EventDefinition, RuleId, State, Store, StoredRule, is_catalog_table};
pub use table::{Column, Home, Locator, Storage, Table, TableId, TableKind};
