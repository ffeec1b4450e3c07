//! Writes to a file that has no rules, which SQLite runs alone.
//!
//! Rules are rows of the catalog's tables, so a file gets its first only by a change of its schema.
//! SQLite checks the schema under the write lock, before a statement does anything. So a write needs
//! no session if the schema in memory has no such table, and if SQLite may not prepare it again.

use std::ffi::c_int;

use super::connection::Connection;
use super::handles::Stmt;
use crate::catalog::is_internal;
use crate::sqlite::ffi;

impl Connection {
    /// Whether the main database, as SQLite last saw it, has no catalog.
    #[inline]
    pub fn seems_plain(&self) -> bool {
        if !self.session.is_at_rest_without_rules() || self.is_in_session() {
            return false;
        }
        let Some(version) = self.db.schema_version() else { return false };
        if self.plain_schema.get() != Some(version) {
            if self.db.has_table_or_trigger(is_internal) {
                return false;
            }
            self.plain_schema.set(Some(version));
        }
        true
    }

    /// Steps a write. `None` if it has done nothing, and must go through the session.
    #[inline]
    pub fn step_alone(&self, handle: Stmt) -> Option<c_int> {
        // A first try that comes to nothing must not show.
        if self.seems_plain() && !self.callbacks.is_watching() && self.session.is_unheard() {
            self.session.engine.sqlite.caller_wrote();
            match handle.step_as_prepared() {
                code @ (ffi::SQLITE_DONE | ffi::SQLITE_ROW) => return Some(code),
                ffi::SQLITE_SCHEMA => _ = handle.reset(),
                code => {
                    self.last_error.take();
                    return Some(code);
                }
            }
        } else if handle.is_busy() && !self.is_in_session() {
            // It was left waiting for a lock.
            handle.reset();
        }
        None
    }
}
