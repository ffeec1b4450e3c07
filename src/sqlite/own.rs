//! rusqlite's connection, for SQL that Ariel runs for itself.

use std::ops::Deref;
use std::rc::Rc;

use rusqlite::{CachedStatement, Connection, Params, Result, Row, Statement};

use super::raw::on_our_own_behalf;

/// These methods hide rusqlite's. On a driver's connection, a statement that those prepared would be
/// taken for the application's.
pub struct OwnConnection(pub(super) Rc<Connection>);

impl OwnConnection {
    pub fn prepare(&self, sql: &str) -> Result<Statement<'_>> {
        on_our_own_behalf(|| self.0.prepare(sql))
    }

    pub fn prepare_cached(&self, sql: &str) -> Result<CachedStatement<'_>> {
        on_our_own_behalf(|| self.0.prepare_cached(sql))
    }

    pub fn execute(&self, sql: &str, params: impl Params) -> Result<usize> {
        self.prepare(sql)?.execute(params)
    }

    pub fn execute_batch(&self, script: &str) -> Result<()> {
        on_our_own_behalf(|| self.0.execute_batch(script))
    }

    #[allow(dead_code, reason = "it is here to hide rusqlite's")]
    pub fn query_row<T>(
        &self,
        sql: &str,
        params: impl Params,
        map: impl FnOnce(&Row<'_>) -> Result<T>,
    ) -> Result<T> {
        self.prepare(sql)?.query_row(params, map)
    }
}

impl Deref for OwnConnection {
    type Target = Rc<Connection>;

    #[inline]
    fn deref(&self) -> &Rc<Connection> {
        &self.0
    }
}
