//! Prepared statements, and the cache of them.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use hashlink::LruCache;
use rusqlite::Params;

use super::Database;
use super::rows::{Buffer, Row, Rows};
use crate::error::Result;
use crate::session::{Analysis, Session};
use crate::sqlite::Prepared;

/// A prepared statement, SQL or ours. It follows later changes to the schema and the rules.
pub struct Statement<'db> {
    db: &'db Database,
    /// `None` only while it is dropped.
    compiled: Option<Box<Compiled>>,
    /// Where in the cache it then goes.
    home: Option<Rc<Slot>>,
}

type Compiled = crate::session::Compiled<Prepared>;

/// Empty while its statement is in use.
type Slot = Cell<Option<Box<Compiled>>>;

/// The statements of `prepare_cached`, by their text.
pub struct StatementCache(RefCell<LruCache<Arc<str>, Rc<Slot>>>);

impl Default for StatementCache {
    fn default() -> Self {
        Self(RefCell::new(LruCache::new(64)))
    }
}

impl StatementCache {
    pub fn clear(&self) {
        self.0.borrow_mut().clear();
    }

    pub fn set_capacity(&self, capacity: usize) {
        self.0.borrow_mut().set_capacity(capacity);
    }
}

fn compile(db: &Database, text: &str) -> Result<Box<Compiled>> {
    db.session.prepare_authorized(text).map(Box::new)
}

/// Not generic, so that the statement's path is compiled once, here, and not in each caller's crate.
fn execute(compiled: &mut Compiled, session: &Session) -> Result<usize> {
    Ok(compiled.run(session, None)? as usize)
}

fn column_names(compiled: &Compiled) -> Vec<String> {
    let Some(part) = compiled.result() else {
        return compiled.analysis.own_columns().iter().map(|name| (*name).to_owned()).collect();
    };
    let name = |index| String::from_utf8_lossy(part.column_name(index)).into_owned();
    (0..part.column_count()).map(name).collect()
}

impl Drop for Statement<'_> {
    fn drop(&mut self) {
        if let Some(home) = &self.home
            && let Some(mut compiled) = self.compiled.take()
        {
            for part in &mut compiled.parts {
                part.clear_bindings();
            }
            home.set(Some(compiled));
        }
    }
}

impl<'db> Statement<'db> {
    pub(super) fn new(db: &'db Database, text: &str) -> Result<Self> {
        Ok(Self { db, compiled: Some(compile(db, text)?), home: None })
    }

    pub(super) fn cached(db: &'db Database, text: &str) -> Result<Self> {
        let home = db.cache.0.borrow_mut().get(text).cloned();
        let compiled = match home.as_ref().and_then(|home| home.take()) {
            Some(compiled) if !db.session.is_outdated(&compiled.analysis) => compiled,
            _ => compile(db, text)?,
        };
        let home = home.unwrap_or_else(|| {
            let home = Rc::default();
            db.cache.0.borrow_mut().insert(Arc::clone(&compiled.analysis.text), Rc::clone(&home));
            home
        });
        Ok(Self { db, compiled: Some(compiled), home: Some(home) })
    }

    /// Runs the statement and the rules that it wakes. Gives the number of rows that the statement
    /// itself changed. Any rows that it returns are ignored.
    ///
    /// # Errors
    /// If the parameters do not fit, the statement fails, or a rule aborts or fails.
    #[inline]
    pub fn execute(&mut self, params: impl Params) -> Result<usize> {
        let session = &self.db.session;
        execute(self.bind(params)?, session)
    }

    /// Runs the statement for its rows. A statement that writes has finished, rules and all, by the
    /// time this returns.
    ///
    /// # Errors
    /// As [`Self::execute`].
    #[inline]
    pub fn query(&mut self, params: impl Params) -> Result<Rows<'_>> {
        let session = &self.db.session;
        let compiled = self.bind(params)?;
        if compiled.analysis.streams() {
            session.prepare_query(&compiled.analysis)?;
            let last = compiled.parts.len() - 1;
            return Ok(Rows::streamed(&mut compiled.parts[last]));
        }
        let mut rows = Vec::new();
        compiled.run(session, Some(&mut rows))?;
        Ok(Rows::buffered(Buffer { names: column_names(compiled), rows }))
    }

    /// Runs the statement and maps each row.
    ///
    /// # Errors
    /// As [`Self::execute`]. Each item fails if reading or mapping its row does.
    pub fn query_map<T, P: Params, F: FnMut(&Row<'_>) -> Result<T>>(
        &mut self,
        params: P,
        mut map: F,
    ) -> Result<impl Iterator<Item = Result<T>> + use<'_, 'db, T, P, F>> {
        let mut rows = self.query(params)?;
        Ok(std::iter::from_fn(move || rows.next().transpose().map(|row| map(&row?))))
    }

    /// Runs the statement and maps its first row.
    ///
    /// # Errors
    /// As [`Self::execute`], or if there is no row, or `map` fails.
    #[inline]
    pub fn query_row<T>(
        &mut self,
        params: impl Params,
        map: impl FnOnce(&Row<'_>) -> Result<T>,
    ) -> Result<T> {
        let mut rows = self.query(params)?;
        rows.next()?
            .map_or_else(|| Err(rusqlite::Error::QueryReturnedNoRows.into()), |row| map(&row))
    }

    /// The names of its result columns. For a block, those of its last command that has any. Bytes
    /// that are not UTF-8 are replaced.
    pub fn column_names(&self) -> Vec<String> {
        column_names(self.compiled())
    }

    /// The number of its result columns.
    pub fn column_count(&self) -> usize {
        self.compiled().result().map_or(self.analysis().own_columns().len(), Prepared::column_count)
    }

    /// The highest index among its parameters.
    pub fn parameter_count(&self) -> usize {
        self.compiled().parts.first().map_or(0, Prepared::parameter_count)
    }

    pub(super) fn analysis(&self) -> &Analysis {
        &self.compiled().analysis
    }

    fn compiled(&self) -> &Compiled {
        self.compiled.as_ref().expect("it is there until the statement is dropped")
    }

    #[inline]
    fn bind(&mut self, params: impl Params) -> Result<&mut Compiled> {
        let db = self.db;
        let compiled = self.compiled.as_mut().expect("it is there until the statement is dropped");
        if db.session.is_outdated(&compiled.analysis) {
            *compiled = compile(db, &compiled.analysis.text)?;
        }
        match compiled.parts.first_mut() {
            Some(first) => first.bind(params)?,
            // With nothing to bind to, this still refuses parameters.
            None => {
                let connection = db.engine().sqlite.connection();
                drop(connection.prepare_cached("select 1")?.query(params)?);
            }
        }
        compiled.pass_parameters_on(None)?;
        Ok(compiled)
    }
}

impl std::fmt::Debug for Statement<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Statement").field(&self.analysis().text).finish()
    }
}
