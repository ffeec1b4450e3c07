//! The one store for state that outlasts a connection: the table `ariel_cache`.
//!
//! Each node of a network may have an ordered map there, from keys to rows. The map is named by a
//! hash of the node's plan. It is written in the step that changes it, so SQLite undoes both together.
//!
//! A map is true to its tables, or else it is gone:
//!
//! - When another program has changed one of them, it is discarded before any rule runs.
//! - When we change one and no node of ours claims the map, it is discarded at the commit. So it
//!   does no harm that another build may hash a plan otherwise.
//! - It counts only once the directory lists it, so one that is left half built is never read.

use std::cell::{Cell, RefCell, RefMut};
use std::hash::Hash;
use std::ops::ControlFlow;
use std::rc::Rc;
use std::sync::LazyLock;

use hashbrown::HashMap;
use smallvec::SmallVec;

use super::store::damaged;
use super::{TableId, fingerprint};
use crate::error::{Error, Result};
use crate::sqlite::Sqlite;
use crate::value::{DatumRef, Key, Row, Scalar};
use crate::weak_map::WeakMap;

/// The map that lists the others. Those of nodes have odd numbers.
const DIRECTORY: i64 = 0;

/// The map whose one entry describes the schema as it was sealed.
const SEALED_SCHEMA: i64 = 2;

/// Which of a node's keys its map has.
#[derive(Clone, Copy, PartialEq)]
pub enum Holding {
    Nothing,
    Some,
    /// A key that is not there has no rows.
    All,
}

/// What is known of the store, when the file has been looked at afresh.
#[derive(Clone, Copy, PartialEq)]
pub enum StoreStatus {
    /// The file has no catalog of our format, or other programs' changes are yet to be caught up with.
    Unusable,
    Empty,
    Unread,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    Ascending,
    Descending,
}

#[derive(Clone)]
struct Listing {
    holding: Holding,
    /// The node whose claim keeps the map.
    owner: i64,
    tables: Rc<[TableId]>,
}

pub struct StateStore {
    sqlite: Rc<Sqlite>,
    /// `None` until it has been read from the file as that now is.
    directory: RefCell<Option<HashMap<i64, Listing>>>,
    /// The listings that were last read, by their packed form. Another's commit seldom changes any.
    unpacked: RefCell<HashMap<Box<[u8]>, Listing>>,
    claims: WeakMap<i64, NodeState>,
    is_usable: Cell<bool>,
    /// Whether this transaction has changed the directory.
    edited: Cell<bool>,
    /// How many transactions have ended.
    transactions: Cell<u64>,
    /// See [`NodeState::era`].
    era: Cell<u64>,
    /// See [`NodeState::surveys`].
    surveys: Cell<u64>,
}

/// A node's map, which need not exist yet.
pub struct NodeState {
    store: Rc<StateStore>,
    id: i64,
    owner: i64,
    tables: Rc<[TableId]>,
}

/// Gives a map many entries for keys that it lacks, several in each statement.
pub struct BulkInsert<'a> {
    state: &'a NodeState,
    batch: Vec<(Key, Row)>,
}

pub fn unreadable() -> Error {
    damaged("ariel_cache has an unreadable row: \"delete from ariel_cache\" mends that")
}

fn row_of(value: DatumRef<'_>) -> Result<Row> {
    Row::from_blob(value).filter(|row| !row.bytes().is_empty()).ok_or_else(unreadable)
}

/// A key above all that start with `prefix`.
pub fn past(prefix: &[u8]) -> Vec<u8> {
    [prefix, &[u8::MAX; 32]].concat()
}

impl Listing {
    fn pack(&self) -> Row {
        let numbers = [(self.holding == Holding::All).into(), self.owner].map(Scalar::Integer);
        Row::of(numbers.into_iter().chain(self.tables.iter().map(|it| DatumRef::str(it.name()))))
    }

    fn unpack(packed: &Row) -> Option<Self> {
        let mut fields = packed.values();
        let holding = if fields.next()?.as_integer()? == 1 { Holding::All } else { Holding::Some };
        let owner = fields.next()?.as_integer()?;
        Some(Self { holding, owner, tables: fields.map(|it| TableId::of(&it.to_text())).collect() })
    }
}

impl StateStore {
    pub fn new(sqlite: Rc<Sqlite>) -> Self {
        Self {
            sqlite,
            directory: RefCell::default(),
            unpacked: RefCell::default(),
            claims: WeakMap::default(),
            is_usable: Cell::new(false),
            edited: Cell::new(false),
            transactions: Cell::new(0),
            era: Cell::new(0),
            surveys: Cell::new(0),
        }
    }

    /// The map for a node that follows from `tables` alone. Its holder must keep it up to date.
    pub fn claim(self: &Rc<Self>, plan: &impl Hash, tables: Rc<[TableId]>) -> Rc<NodeState> {
        let id = fingerprint(plan) as i64 | 1;
        self.claims.insert(id, NodeState { store: Rc::clone(self), id, owner: id, tables })
    }

    /// Forgets what it knew of the file.
    pub fn reset(&self, status: StoreStatus) {
        self.surveys.update(|surveys| surveys + 1);
        self.begin_era();
        self.directory.replace((status == StoreStatus::Empty).then(HashMap::new));
        self.is_usable.set(status != StoreStatus::Unusable);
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

    /// Whether it is known, with nothing read, that no node has a map.
    #[inline]
    pub fn is_known_empty(&self) -> bool {
        self.directory.borrow().as_ref().is_some_and(HashMap::is_empty)
    }

    fn directory(&self) -> Result<RefMut<'_, HashMap<i64, Listing>>> {
        let mut directory = self.directory.borrow_mut();
        if directory.is_none() && self.is_usable.get() {
            let select = "select key, value from main.ariel_cache where shelf = 0";
            let unpacked = &mut *self.unpacked.borrow_mut();
            let listings = self.sqlite.rows(select, &[], |row| {
                let packed = row_of(row.column(1))?;
                let listing = unpacked.get(packed.bytes()).cloned().or_else(|| {
                    let listing = Listing::unpack(&packed)?;
                    unpacked.insert(packed.bytes().into(), listing.clone());
                    Some(listing)
                });
                row.column(0).as_integer().zip(listing).ok_or_else(unreadable)
            })?;
            if unpacked.len() > listings.len() {
                unpacked.clear();
            }
            *directory = Some(listings.into_iter().collect());
        }
        Ok(RefMut::map(directory, Option::get_or_insert_default))
    }

    /// Discards the maps that follow from a table which is `stale`.
    pub fn discard(&self, stale: impl Fn(TableId) -> bool) -> Result<()> {
        self.discard_where(|listing| listing.tables.iter().any(|table| stale(*table)))
    }

    /// Discards those that no node here keeps up to date, if they follow from a table that has `changed`.
    pub fn discard_unclaimed(&self, changed: impl Fn(TableId) -> bool) -> Result<()> {
        self.discard_where(|listing| {
            listing.tables.iter().any(|table| changed(*table))
                && self.claims.get(&listing.owner).is_none()
        })
    }

    fn discard_where(&self, is_doomed: impl Fn(&Listing) -> bool) -> Result<()> {
        let directory = self.directory()?;
        let doomed = directory.iter().filter(|(_, listing)| is_doomed(listing));
        let doomed: Vec<_> = doomed.map(|(id, _)| *id).collect();
        drop(directory);
        doomed.into_iter().try_for_each(|id| self.remove(id))
    }

    /// Discards every node's map, readable or not.
    pub fn discard_all(&self) -> Result<()> {
        self.edited.set(true);
        self.begin_era();
        self.directory.take();
        let delete = "delete from main.ariel_cache where shelf != ?1";
        self.sqlite.execute(delete, &[Scalar::Integer(SEALED_SCHEMA)])?;
        self.sqlite.execute("update main.ariel_state set has_cache = 0 where has_cache", &[])
    }

    pub fn sealed_schema(&self) -> Result<Option<Row>> {
        Ok(Row::from_blob(self.value(SEALED_SCHEMA, &[])?.view()))
    }

    pub fn set_sealed_schema(&self, schema: &Row) -> Result<()> {
        self.put(SEALED_SCHEMA, Scalar::Blob(&[]), schema)
    }

    fn remove(&self, id: i64) -> Result<()> {
        self.edited.set(true);
        self.begin_era();
        self.delete(DIRECTORY, Scalar::Integer(id))?;
        self.directory()?.remove(&id);
        self.sqlite.execute("delete from main.ariel_cache where shelf = ?1", &[Scalar::Integer(id)])
    }

    fn value(&self, id: i64, key: &[u8]) -> Result<crate::value::Datum> {
        let select = "select value from main.ariel_cache where shelf = ?1 and key = ?2";
        self.sqlite.value(select, &[Scalar::Integer(id), Scalar::Blob(key)])
    }

    fn put(&self, id: i64, key: DatumRef<'_>, value: &Row) -> Result<()> {
        let upsert = "insert into main.ariel_cache values (?1, ?2, ?3) on conflict do update set value = excluded.value";
        self.sqlite.execute(upsert, &[Scalar::Integer(id), key, Scalar::Blob(value.bytes())])
    }

    fn delete(&self, id: i64, key: DatumRef<'_>) -> Result<()> {
        let delete = "delete from main.ariel_cache where shelf = ?1 and key = ?2";
        self.sqlite.execute(delete, &[Scalar::Integer(id), key])
    }
}

impl BulkInsert<'_> {
    const BATCH: usize = 32;

    pub fn push(&mut self, key: &[u8], value: Row) -> Result<()> {
        // With `or ignore` nothing can fail half way, so SQLite keeps no journal for the statement.
        static INSERT: LazyLock<String> = LazyLock::new(|| {
            let rows = vec!["(?1, ?, ?)"; BulkInsert::BATCH].join(", ");
            format!("insert or ignore into main.ariel_cache values {rows}")
        });
        self.batch.push((Key::new(key), value));
        if self.batch.len() < Self::BATCH {
            return Ok(());
        }
        let insert = self.state.store.sqlite.fixed(&INSERT);
        let mut insert = insert.start_with(&[Scalar::Integer(self.state.id)])?;
        for ((key, value), number) in self.batch.drain(..).zip((2..).step_by(2)) {
            insert.bind(number, Scalar::Blob(&key))?;
            insert.bind(number + 1, Scalar::Blob(value.bytes()))?;
        }
        insert.finish()
    }

    pub fn finish(self) -> Result<()> {
        self.batch.iter().try_for_each(|(key, value)| self.state.put(key, value))
    }
}

impl NodeState {
    pub fn bulk_insert(&self) -> BulkInsert<'_> {
        BulkInsert { state: self, batch: Vec::new() }
    }

    /// A further map of the same node's, which that node's claim keeps.
    pub fn part(&self, name: &impl Hash) -> Self {
        let id = fingerprint(&(self.id, name)) as i64 | 1;
        Self {
            store: Rc::clone(&self.store),
            id,
            owner: self.owner,
            tables: Rc::clone(&self.tables),
        }
    }

    /// The parts that the file has, whoever made them.
    pub fn listed_parts(&self) -> Result<SmallVec<[Self; 2]>> {
        let directory = self.store.directory()?;
        let own = directory.iter().filter(|(_, listing)| listing.owner == self.id);
        let part = |(&id, _)| Self {
            store: Rc::clone(&self.store),
            id,
            owner: self.id,
            tables: Rc::clone(&self.tables),
        };
        Ok(own.map(part).collect())
    }

    pub fn is(&self, other: &Self) -> bool {
        self.id == other.id
    }

    /// Whether a map could be made now.
    pub fn is_writable(&self) -> bool {
        self.store.is_usable.get() && self.store.sqlite.holds_write_lock()
    }

    /// A number for the transaction under way.
    pub fn transaction(&self) -> u64 {
        self.store.transactions.get()
    }

    /// A number that changes whenever entries may have been lost: by a rollback, a discard or
    /// another connection's commit.
    pub fn era(&self) -> u64 {
        self.store.era.get()
    }

    /// A number that stays the same only while no other connection commits.
    pub fn surveys(&self) -> u64 {
        self.store.surveys.get()
    }

    #[inline]
    pub fn holding(&self) -> Result<Holding> {
        if self.store.is_known_empty() {
            return Ok(Holding::Nothing);
        }
        Ok(self.store.directory()?.get(&self.id).map_or(Holding::Nothing, |it| it.holding))
    }

    /// Empties the map, and takes it out of the directory.
    pub fn discard(&self) -> Result<()> {
        self.store.remove(self.id)
    }

    /// Lists the map, with the entries that it has been given since [`Self::discard`].
    pub fn publish(&self, holding: Holding) -> Result<()> {
        debug_assert!(self.is_writable() && holding != Holding::Nothing);
        let store = &self.store;
        store.edited.set(true);
        store
            .sqlite
            .execute("update main.ariel_state set has_cache = 1 where not has_cache", &[])?;
        let listing = Listing { holding, owner: self.owner, tables: Rc::clone(&self.tables) };
        store.put(DIRECTORY, Scalar::Integer(self.id), &listing.pack())?;
        store.directory()?.insert(self.id, listing);
        Ok(())
    }

    /// Sees that the map is listed, if the file can take one now. Says whether it is.
    pub fn start(&self) -> Result<bool> {
        if self.is_writable() && self.holding()? == Holding::Nothing {
            self.discard()?;
            self.publish(Holding::Some)?;
        }
        Ok(self.is_writable())
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Row>> {
        let value = self.store.value(self.id, key)?;
        (!value.is_null()).then(|| row_of(value.view())).transpose()
    }

    pub fn put(&self, key: &[u8], value: &Row) -> Result<()> {
        self.store.put(self.id, Scalar::Blob(key), value)
    }

    pub fn delete(&self, key: &[u8]) -> Result<()> {
        self.store.delete(self.id, Scalar::Blob(key))
    }

    /// Deletes the entries whose keys start with `prefix`.
    pub fn delete_all(&self, prefix: &[u8]) -> Result<()> {
        let delete = "delete from main.ariel_cache where shelf = ?1 and key >= ?2 and key < ?3";
        let bounds = [Scalar::Integer(self.id), Scalar::Blob(prefix), Scalar::Blob(&past(prefix))];
        self.store.sqlite.execute(delete, &bounds)
    }

    /// Visits the entries from the key `low` up to, but not including, `high`.
    pub fn scan(
        &self,
        low: &[u8],
        high: &[u8],
        direction: Direction,
        mut each: impl FnMut(&[u8], Row) -> Result<ControlFlow<()>>,
    ) -> Result<ControlFlow<()>> {
        let select = self.store.sqlite.fixed(match direction {
            Direction::Ascending => {
                "select key, value from main.ariel_cache where shelf = ?1 and key >= ?2 and key < ?3 order by key"
            }
            Direction::Descending => {
                "select key, value from main.ariel_cache where shelf = ?1 and key >= ?2 and key < ?3 order by key desc"
            }
        });
        let bounds = [Scalar::Integer(self.id), Scalar::Blob(low), Scalar::Blob(high)];
        let mut query = select.start_with(&bounds)?;
        while query.step()? {
            let Scalar::Blob(key) = query.column(0) else { return Err(unreadable()) };
            if each(key, row_of(query.column(1))?)?.is_break() {
                return Ok(ControlFlow::Break(()));
            }
        }
        Ok(ControlFlow::Continue(()))
    }
}
