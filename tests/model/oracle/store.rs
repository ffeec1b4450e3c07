//! The oracle's own database: plain SQLite.
//!
//! Each table has two more columns that name a row. `replace` gives it a new `life`, and leaves its
//! `uid`. The view `T_rows` adds
//! `place`, the row's key. The table `clock` holds the time.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;
use std::sync::atomic::{AtomicI64, AtomicU32, Ordering};

use ariel::rusqlite::functions::FunctionFlags;
use ariel::rusqlite::types::FromSql;
use ariel::rusqlite::{self, Connection, ErrorCode, Statement};

use super::write_order::WriteOrder;
use crate::outcome::Contents;
use crate::program::START_TIME;
use crate::program::schema::{Column, Key, Schema, Table, Values, tag};

/// Names a row, through updates of its key too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Uid(pub i64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StoredRow {
    pub table: Table,
    pub place: i64,
    pub values: Values,
    /// Stands for the tag of a [`Key::CaseBlind`] row. In any other it is 0.
    pub spelling: i64,
}

/// Every row of every table.
pub type Snapshot = BTreeMap<Uid, StoredRow>;

pub struct Written {
    pub life: Uid,
    /// The row that `replace` had yet to put back.
    pub absent: Option<Uid>,
}

/// A statement broke a constraint.
pub struct Violation;

pub struct Store<'c> {
    connection: &'c Connection,
    prepared: RefCell<HashMap<String, Statement<'c>>>,
    schema: Schema,
    select_all: String,
    snapshot: Rc<Snapshot>,
    /// The same rows by their lives, as row rules know them.
    lives: Rc<Snapshot>,
    /// The uid of each life that there has been.
    owners: BTreeMap<Uid, Uid>,
    /// For each life written between the two halves of a `replace`, the life that came next.
    gaps: BTreeMap<Uid, Uid>,
    /// Only row rules need it.
    order: Option<WriteOrder<'c>>,
    is_order_open: bool,
    /// Whether Ariel's tables may have triggers that are there for other programs.
    pub is_shared: bool,
}

impl<'c> Store<'c> {
    pub fn new(connection: &'c Connection, schema: &Schema, keeps_order: bool) -> Store<'c> {
        let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_INNOCUOUS;
        let last_uid = AtomicI64::new(0);
        connection
            .create_scalar_function("next_uid", 0, flags, move |_| {
                Ok(last_uid.fetch_add(1, Ordering::Relaxed) + 1)
            })
            .expect("the function registers");
        let tags_made = AtomicU32::new(0);
        connection
            .create_scalar_function("next_tag", 0, flags, move |_| {
                Ok(tag(tags_made.fetch_add(1, Ordering::Relaxed)))
            })
            .expect("the function registers");
        let mut setup = vec![
            "pragma foreign_keys = on".to_owned(),
            format!("create table clock as select {START_TIME} as now, {START_TIME} as horizon"),
        ];
        let mut selects = Vec::new();
        for (index, shape) in schema.tables.iter().enumerate() {
            let table = shape.table;
            // Tags and uids are both handed out in order.
            let order = if shape.key == Key::Collated { "uid" } else { shape.order() };
            let columns = format!("uid, {order} as place, id, k, v");
            setup.push(
                shape
                    .create(table, ", uid int default (next_uid()), life int default (next_uid())"),
            );
            setup.push(format!("create view {table}_rows as select {columns} from {table}"));
            let spelling = if shape.key == Key::CaseBlind { "life" } else { "0" };
            selects.push(format!("select {index}, {spelling}, {columns}, life from {table}"));
        }
        setup.extend(schema.fittings());
        let select_all = selects.join(" union all ");
        let mut store = Store {
            connection,
            prepared: RefCell::default(),
            schema: schema.clone(),
            select_all,
            snapshot: Rc::default(),
            lives: Rc::default(),
            owners: BTreeMap::new(),
            gaps: BTreeMap::new(),
            order: None,
            is_order_open: false,
            is_shared: false,
        };
        store.run(&setup.join("; "));
        store.order = keeps_order.then(|| WriteOrder::watch(connection));
        store
    }

    /// The lives written since the last call, in order.
    pub fn take_written(&mut self) -> Vec<Written> {
        self.is_order_open = false;
        let gaps = std::mem::take(&mut self.gaps);
        let lives = self.order.as_ref().map(WriteOrder::take).unwrap_or_default();
        lives.into_iter().map(|life| Written { life, absent: gaps.get(&life).copied() }).collect()
    }

    /// Whether Ariel may have those rows in another order.
    pub fn is_order_open(&self) -> bool {
        self.is_order_open
    }

    pub fn peek_written(&self) -> Vec<Uid> {
        self.order.as_ref().map(WriteOrder::peek).unwrap_or_default()
    }

    /// A row that a statement inserts and then replaces has no uid of its own to follow. And whether
    /// an `update` or a `delete` goes by an index or by the key is up to SQLite's plan, which the
    /// statement's spelling and Ariel's own triggers change.
    fn note_open_order(&mut self, sql: &str, written: &[Uid], before: &Snapshot) {
        let is_fleeting = |uid| !before.contains_key(uid) && !self.lives.contains_key(uid);
        let places = written.iter().filter_map(|uid| before.get(uid)).map(|row| row.place);
        self.is_order_open |=
            written.iter().any(is_fleeting) || (!sql.starts_with("insert") && !places.is_sorted());
    }

    /// SQLite may take an `update` through an index or backwards, but in key order once the table has a trigger.
    /// That shows in the order of the rows, and in which of them meet a conflict.
    fn depends_on_triggers(&self, sql: &str) -> bool {
        let has_unique_k = self.schema.tables.iter().any(|shape| shape.unique_k);
        let may_conflict = sql.contains("set id =") || (has_unique_k && sql.contains("set k ="));
        let order_shows = may_conflict || (self.is_shared && self.order.is_some());
        if !sql.starts_with("update") || !order_shows {
            return false;
        }
        let plan = format!("explain query plan {sql}");
        let first: String =
            self.connection.query_row(&plan, [], |row| row.get(3)).unwrap_or_default();
        let is_reversed =
            self.connection.query_row("pragma reverse_unordered_selects", [], |row| row.get(0));
        is_reversed.unwrap_or(false) || (first.contains(" INDEX ") && !first.ends_with("(id=?)"))
    }

    pub fn snapshot(&self) -> &Rc<Snapshot> {
        &self.snapshot
    }

    pub fn lives(&self) -> &Rc<Snapshot> {
        &self.lives
    }

    pub fn owner(&self, life: Uid) -> Uid {
        self.owners.get(&life).copied().unwrap_or(life)
    }

    fn note_gaps(&mut self, written: &[Uid]) {
        for (end, &life) in written.iter().enumerate() {
            let is_replaced =
                |other: &Uid| *other != life && self.owner(*other) == self.owner(life);
            if let Some(start) = written[..end].iter().rposition(is_replaced) {
                self.gaps.extend(written[start..end].iter().map(|&within| (within, life)));
            }
        }
    }

    pub fn in_transaction(&self) -> bool {
        !self.connection.is_autocommit()
    }

    /// Runs statements that cannot fail. After a rollback, call [`Store::refresh`].
    pub fn run(&self, sql: &str) {
        self.connection.execute_batch(sql).unwrap_or_else(|error| panic!("{sql}: {error}"));
    }

    pub fn select<T>(
        &self,
        sql: &str,
        read: impl FnMut(&rusqlite::Row<'_>) -> rusqlite::Result<T>,
    ) -> Vec<T> {
        let mut prepared = self.prepared.borrow_mut();
        let statement = prepared.entry(sql.to_owned()).or_insert_with(|| {
            self.connection.prepare(sql).unwrap_or_else(|error| panic!("{sql}: {error}"))
        });
        let rows = statement.query_map([], read).and_then(Iterator::collect);
        rows.unwrap_or_else(|error| panic!("{sql}: {error}"))
    }

    pub fn evaluate<T: FromSql>(&self, expression: &str) -> T {
        self.select(&format!("select {expression}"), |row| row.get(0)).remove(0)
    }

    /// Runs one data statement, and gives the number of rows that it changed.
    pub fn write(&mut self, sql: &str) -> Result<usize, Violation> {
        let earlier = self.peek_written().len();
        self.is_order_open |= self.depends_on_triggers(sql);
        let changes =
            self.connection.execute(sql, []).map_err(|error| match error.sqlite_error_code() {
                Some(ErrorCode::ConstraintViolation | ErrorCode::TypeMismatch) => Violation,
                _ => panic!("{sql}: {error}"),
            })?;
        let before = Rc::clone(&self.snapshot);
        let lives = Rc::clone(&self.lives);
        self.refresh();
        let written = self.peek_written().split_off(earlier);
        self.note_open_order(sql, &written, &lives);
        let mends = self.mends_since(&before);
        if !mends.is_empty() {
            self.run(&mends.join("; "));
            self.refresh();
        }
        self.note_gaps(&written);
        Ok(changes)
    }

    /// Statements that finish a write as the language describes it: a row inserted under the key
    /// of one that the same statement deleted is that row, and an undated event is stamped.
    fn mends_since(&self, before: &Snapshot) -> Vec<String> {
        let mut mends = Vec::new();
        for (Uid(new), row) in self.snapshot.iter().filter(|(uid, _)| !before.contains_key(uid)) {
            let table = row.table;
            let id = row.values[Column::Id as usize];
            if table.is_event() && row.values[Column::V as usize].is_none() {
                mends.push(format!(
                    "update {table} set v = (select now from clock) where uid = {new}"
                ));
            }
            let replaced = before.iter().find(|(uid, old)| {
                !self.snapshot.contains_key(uid)
                    && old.table == table
                    && old.values[Column::Id as usize] == id
            });
            if let Some((Uid(old), _)) = replaced
                && self.schema.shape(table).key.is_id()
            {
                mends.push(format!("update {table} set uid = {old} where uid = {new}"));
            }
        }
        mends
    }

    pub fn refresh(&mut self) {
        let rows = self.select(&self.select_all, |row| {
            let table = self.schema.tables[row.get::<_, u8>(0)? as usize].table;
            let values = [row.get(4)?, row.get(5)?, row.get(6)?];
            Ok((
                Uid(row.get(2)?),
                Uid(row.get(7)?),
                StoredRow { table, place: row.get(3)?, values, spelling: row.get(1)? },
            ))
        });
        self.snapshot = Rc::new(rows.iter().map(|&(uid, _, row)| (uid, row)).collect());
        self.lives = Rc::new(rows.iter().map(|&(_, life, row)| (life, row)).collect());
        self.owners.extend(rows.iter().map(|&(uid, life, _)| (life, uid)));
    }

    pub fn now(&self) -> i64 {
        self.evaluate("now from clock")
    }

    /// Sets what `clock()` gives, and the first time that the clock is not yet past.
    pub fn set_clock(&self, now: i64, horizon: i64) {
        self.run(&format!("update clock set now = {now}, horizon = {horizon}"));
    }

    pub fn contents(&self) -> Contents {
        let mut rows: Vec<&StoredRow> = self.snapshot.values().collect();
        rows.sort_by_key(|row| row.place);
        let log =
            self.select("select cast(line as text) from log order by rowid", |row| row.get(0));
        Contents::new(rows.iter().map(|row| (row.table, row.values)), log, self.in_transaction())
    }
}
