//! Caches that live in the file, so that every connection finds them.
//!
//! A *persisted state* holds the state of one node of a network, by key. It is named by a hash of the node's
//! plan, and written in the step that changes the state, so SQLite undoes both together.
//!
//! A persisted state is true to its tables, or else it is gone:
//!
//! - When another program has changed one of them, it is discarded before any rule runs.
//! - When we change one and no node of ours claims the persisted state, it is discarded at the commit. So it
//!   does no harm that another build may hash a plan otherwise.

use std::cell::{Cell, RefCell, RefMut};
use std::hash::Hash;
use std::rc::Rc;
use std::sync::Arc;

use hashbrown::HashMap;

use super::store::damaged;
use super::{Table, fingerprint};
use crate::error::{Error, Result};
use crate::sqlite::Sqlite;
use crate::value::{DatumRef, Row, Scalar};
use crate::weak_map::WeakMap;

/// The persisted state that lists the others.
const DIRECTORY: i64 = 0;

/// Which of a node's keys its persisted state has.
#[derive(Clone, Copy, PartialEq)]
pub enum Holding {
    Nothing,
    Some,
    /// A key that is not there has no rows.
    All,
}

struct Listing {
    holding: Holding,
    tables: Vec<String>,
}

pub struct StateStore {
    sqlite: Rc<Sqlite>,
    /// `None` until it has been read from the file as that now is.
    directory: RefCell<Option<HashMap<i64, Listing>>>,
    claims: WeakMap<i64, NodeState>,
    /// False in a database that no one shares, and until other programs' changes are caught up with.
    usable: Cell<bool>,
    /// Whether this transaction has changed the directory.
    edited: Cell<bool>,
    /// How many transactions have ended.
    transactions: Cell<u64>,
    /// See [`NodeState::era`].
    era: Cell<u64>,
}

/// A node's claim to a persisted state, which need not exist yet.
pub struct NodeState {
    state_store: Rc<StateStore>,
    id: i64,
    tables: Vec<String>,
}

pub fn unreadable() -> Error {
    damaged("ariel_cache has an unreadable row: \"delete from ariel_cache\" mends that")
}

fn row_of(value: DatumRef<'_>) -> Result<Row> {
    let Scalar::Blob(bytes) = value else { return Err(unreadable()) };
    Row::from_bytes(bytes).filter(|row| row.width() > 0).ok_or_else(unreadable)
}

impl StateStore {
    pub fn new(sqlite: Rc<Sqlite>) -> Self {
        Self {
            sqlite,
            directory: RefCell::default(),
            claims: WeakMap::default(),
            usable: Cell::new(false),
            edited: Cell::new(false),
            transactions: Cell::new(0),
            era: Cell::new(0),
        }
    }

    /// The persisted state for a node that follows from `tables` alone.
    pub fn claim(self: &Rc<Self>, plan: &impl Hash, tables: &[&Arc<Table>]) -> Rc<NodeState> {
        let id = fingerprint(plan) as i64 | 1;
        let tables = tables.iter().map(|table| table.name.clone()).collect();
        self.claims.insert(id, NodeState { state_store: Rc::clone(self), id, tables })
    }

    /// Forgets what it knew of the file.
    pub fn reset(&self, usable: bool) {
        self.begin_era();
        self.directory.take();
        self.usable.set(usable);
    }

    /// After a rollback.
    pub fn doubt(&self) {
        self.begin_era();
        if self.edited.get() {
            self.directory.take();
        }
    }

    pub fn end_transaction(&self) {
        self.edited.set(false);
        self.transactions.update(|transactions| transactions + 1);
    }

    fn begin_era(&self) {
        self.era.update(|era| era + 1);
    }

    #[inline]
    pub fn is_edited(&self) -> bool {
        self.edited.get()
    }

    fn directory(&self) -> Result<RefMut<'_, HashMap<i64, Listing>>> {
        let mut directory = self.directory.borrow_mut();
        if directory.is_none() && self.usable.get() {
            let select = "select key, value from main.ariel_cache where shelf = 0";
            let listings = self.sqlite.rows(select, &[], |row| {
                let fields = row_of(row.column(1))?;
                let holding = if fields.get(0).as_integer() == Some(1) {
                    Holding::All
                } else {
                    Holding::Some
                };
                let tables =
                    (1..fields.width()).map(|position| fields.get(position).to_text()).collect();
                Ok((
                    row.column(0).as_integer().ok_or_else(unreadable)?,
                    Listing { holding, tables },
                ))
            })?;
            *directory = Some(listings.into_iter().collect());
        }
        Ok(RefMut::map(directory, Option::get_or_insert_default))
    }

    /// The tables that some persisted state follows from.
    pub fn tables(&self) -> Result<Vec<String>> {
        Ok(self.directory()?.values().flat_map(|listing| listing.tables.clone()).collect())
    }

    /// Discards the persisted state that follow from a table which is `stale`.
    pub fn discard(&self, stale: impl Fn(&str) -> bool) -> Result<()> {
        self.discard_where(|_, listing| listing.tables.iter().any(|table| stale(table)))
    }

    /// Discards those that no node here keeps up to date, if they follow from a table that has `changed`.
    pub fn discard_unclaimed(&self, changed: impl Fn(&str) -> bool) -> Result<()> {
        self.discard_where(|id, listing| {
            self.claims.get(&id).is_none() && listing.tables.iter().any(|table| changed(table))
        })
    }

    fn discard_where(&self, is_doomed: impl Fn(i64, &Listing) -> bool) -> Result<()> {
        let doomed: Vec<_> = self
            .directory()?
            .iter()
            .filter(|(id, listing)| is_doomed(**id, listing))
            .map(|(id, _)| *id)
            .collect();
        doomed.into_iter().try_for_each(|id| self.remove(id))
    }

    /// Discards all that the file has, readable or not.
    pub fn discard_all(&self) -> Result<()> {
        self.edited.set(true);
        self.begin_era();
        self.directory.take();
        self.sqlite.execute("delete from main.ariel_cache", &[])
    }

    fn remove(&self, id: i64) -> Result<()> {
        self.edited.set(true);
        self.begin_era();
        self.directory()?.remove(&id);
        self.sqlite
            .execute("delete from main.ariel_cache where shelf = ?1", &[Scalar::Integer(id)])?;
        self.delete(DIRECTORY, Scalar::Integer(id))
    }

    fn put(&self, id: i64, key: DatumRef<'_>, value: &Row) -> Result<()> {
        let upsert = "insert into main.ariel_cache values (?1, ?2, ?3)
            on conflict do update set value = excluded.value";
        self.sqlite.execute(upsert, &[Scalar::Integer(id), key, Scalar::Blob(value.bytes())])
    }

    fn delete(&self, id: i64, key: DatumRef<'_>) -> Result<()> {
        self.sqlite.execute(
            "delete from main.ariel_cache where shelf = ?1 and key = ?2",
            &[Scalar::Integer(id), key],
        )
    }
}

impl NodeState {
    pub fn is_usable(&self) -> bool {
        self.state_store.usable.get()
    }

    /// A number for the transaction under way.
    pub fn transaction(&self) -> u64 {
        self.state_store.transactions.get()
    }

    /// A number that stays the same within a transaction only while what was put is still there.
    pub fn era(&self) -> u64 {
        self.state_store.era.get()
    }

    pub fn holding(&self) -> Result<Holding> {
        Ok(self
            .state_store
            .directory()?
            .get(&self.id)
            .map_or(Holding::Nothing, |listing| listing.holding))
    }

    /// Starts the persisted state, empty, if the file can take one now.
    pub fn start(&self, holding: Holding) -> Result<bool> {
        let state_store = &self.state_store;
        if !state_store.usable.get() || !state_store.sqlite.holds_write_lock() {
            return Ok(false);
        }
        state_store.remove(self.id)?;
        let is_all = Scalar::Integer((holding == Holding::All).into());
        let listing = Row::of(
            [is_all].into_iter().chain(self.tables.iter().map(|table| DatumRef::str(table))),
        );
        state_store.put(DIRECTORY, Scalar::Integer(self.id), &listing)?;
        state_store.directory()?.insert(self.id, Listing { holding, tables: self.tables.clone() });
        Ok(true)
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Row>> {
        let select = "select value from main.ariel_cache where shelf = ?1 and key = ?2";
        let value = self
            .state_store
            .sqlite
            .value(select, &[Scalar::Integer(self.id), Scalar::Blob(key)])?;
        (!value.is_null()).then(|| row_of(value.view())).transpose()
    }

    pub fn put(&self, key: &[u8], value: &Row) -> Result<()> {
        self.state_store.put(self.id, Scalar::Blob(key), value)
    }

    pub fn delete(&self, key: &[u8]) -> Result<()> {
        self.state_store.delete(self.id, Scalar::Blob(key))
    }

    /// Maps every key and its value.
    pub fn read_all<T>(&self, mut read: impl FnMut(&[u8], &Row) -> Result<T>) -> Result<Vec<T>> {
        let select = "select key, value from main.ariel_cache where shelf = ?1";
        self.state_store.sqlite.rows(select, &[Scalar::Integer(self.id)], |row| {
            match row.column(0) {
                Scalar::Blob(key) => read(key, &row_of(row.column(1))?),
                _ => Err(unreadable()),
            }
        })
    }
}
