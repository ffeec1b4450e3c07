//! The order in which SQLite writes rows, which is the order in which row rules hear of them.
//!
//! Triggers could tell it, but SQLite plans a statement otherwise once its table has one.

#![allow(unsafe_code, reason = "rusqlite wraps the pre-update hook only with the help of libclang")]

use std::cell::RefCell;
use std::collections::HashMap;
use std::ffi::{CStr, c_char, c_int, c_void};

use ariel::rusqlite::Connection;
use ariel::rusqlite::ffi::{SQLITE_INSERT, SQLITE_OK, sqlite3, sqlite3_value, sqlite3_value_int64};

use super::store::Uid;

type Hook =
    unsafe extern "C" fn(*mut c_void, *mut sqlite3, c_int, *const c_char, *const c_char, i64, i64);

unsafe extern "C" {
    fn sqlite3_preupdate_hook(
        db: *mut sqlite3,
        hook: Option<Hook>,
        data: *mut c_void,
    ) -> *mut c_void;
    fn sqlite3_preupdate_old(
        db: *mut sqlite3,
        column: c_int,
        out: *mut *mut sqlite3_value,
    ) -> c_int;
    fn sqlite3_preupdate_new(
        db: *mut sqlite3,
        column: c_int,
        out: *mut *mut sqlite3_value,
    ) -> c_int;
}

pub struct WriteOrder<'c> {
    connection: &'c Connection,
    /// Boxed, as the hook has its address.
    notes: Box<Notes>,
}

struct Notes {
    /// By table.
    uid_columns: HashMap<String, c_int>,
    written: RefCell<Vec<Uid>>,
}

impl<'c> WriteOrder<'c> {
    /// Watches the tables that have a column `life`.
    pub fn watch(connection: &'c Connection) -> Self {
        let select = "select t.name, c.cid from sqlite_schema t, pragma_table_xinfo(t.name) c
                      where t.type = 'table' and c.name = 'life'";
        let mut statement = connection.prepare(select).expect("the query is valid");
        let columns = statement.query_map([], |row| Ok((row.get(0)?, row.get(1)?)));
        let uid_columns = columns.and_then(Iterator::collect).expect("the schema can be read");
        let notes = Box::new(Notes { uid_columns, written: RefCell::default() });
        let data = std::ptr::from_ref(&*notes).cast_mut().cast();
        // SAFETY: the hook is removed before the notes are dropped.
        unsafe { sqlite3_preupdate_hook(connection.handle(), Some(note), data) };
        Self { connection, notes }
    }

    /// The rows that [`Self::take`] would give.
    pub fn peek(&self) -> Vec<Uid> {
        self.notes.written.borrow().clone()
    }

    /// The rows written since the last call, once for each write.
    pub fn take(&self) -> Vec<Uid> {
        self.notes.written.take()
    }
}

impl Drop for WriteOrder<'_> {
    fn drop(&mut self) {
        // SAFETY: the connection is open.
        unsafe { sqlite3_preupdate_hook(self.connection.handle(), None, std::ptr::null_mut()) };
    }
}

unsafe extern "C" fn note(
    data: *mut c_void,
    db: *mut sqlite3,
    operation: c_int,
    _schema: *const c_char,
    table: *const c_char,
    _old_rowid: i64,
    _new_rowid: i64,
) {
    // SAFETY: `data` is the notes that `watch` gave, and the rest is SQLite's, for this call.
    unsafe {
        let notes = &*data.cast::<Notes>();
        let table = CStr::from_ptr(table).to_string_lossy();
        let Some(&column) = notes.uid_columns.get(&*table) else { return };
        let read =
            if operation == SQLITE_INSERT { sqlite3_preupdate_new } else { sqlite3_preupdate_old };
        let mut value = std::ptr::null_mut();
        assert_eq!(read(db, column, &raw mut value), SQLITE_OK);
        notes.written.borrow_mut().push(Uid(sqlite3_value_int64(value)));
    }
}
