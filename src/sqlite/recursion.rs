//! The SQL function that stops a recursion which SQLite runs for a condition, should it not end.

use std::cell::Cell;
use std::rc::Rc;

use rusqlite::Connection;
use rusqlite::types::ValueRef;

use super::raw::create_local_function;
use crate::error::Result;

/// Takes the columns of a row that a recursion is about to follow. It is true, or it fails.
pub const RECURSION_FUNCTION: &str = "ariel_recursing";

/// What the statement that is running may still follow.
#[derive(Default)]
pub struct RecursionMeter {
    rows: Cell<u64>,
    bytes: Cell<usize>,
    exhausted: Cell<Option<Exhausted>>,
}

#[derive(Clone, Copy)]
pub enum Exhausted {
    Rows,
    Bytes,
}

impl RecursionMeter {
    pub fn allow(&self, rows: u64, bytes: usize) {
        self.rows.set(rows);
        self.bytes.set(bytes);
        self.exhausted.set(None);
    }

    /// Why it stopped the statement, if it did.
    pub fn exhausted(&self) -> Option<Exhausted> {
        self.exhausted.get()
    }

    fn spend(&self, bytes: usize) {
        match (self.rows.get().checked_sub(1), self.bytes.get().checked_sub(bytes)) {
            (Some(rows), Some(bytes)) => self.allow(rows, bytes),
            (None, _) => self.exhausted.set(Some(Exhausted::Rows)),
            (_, None) => self.exhausted.set(Some(Exhausted::Bytes)),
        }
    }
}

pub fn register(connection: &Rc<Connection>) -> Result<Rc<RecursionMeter>> {
    let meter = Rc::<RecursionMeter>::default();
    let shared = Rc::clone(&meter);
    create_local_function(connection, RECURSION_FUNCTION, -1, move |call| {
        let length = |index| match call.get_raw(index) {
            ValueRef::Text(bytes) | ValueRef::Blob(bytes) => bytes.len(),
            _ => size_of::<i64>(),
        };
        shared.spend((0..call.len()).map(length).sum());
        match shared.exhausted() {
            None => Ok(true),
            Some(_) => Err(rusqlite::Error::UserFunctionError("too long a recursion".into())),
        }
    })?;
    Ok(meter)
}
