//! What a rule that keeps a table has yet to write.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use super::pnode::Cause;

pub struct Backlog<K, V> {
    /// The rows that have changed since the last firing.
    pub touched: RefCell<BTreeMap<K, V>>,
    /// Whether the whole table is to be compared.
    pub refresh: Cell<bool>,
    /// The deepest of the firings that added to it.
    pub cause: Cell<Cause>,
}

impl<K, V> Default for Backlog<K, V> {
    fn default() -> Self {
        Self { touched: RefCell::default(), refresh: Cell::new(false), cause: Cell::default() }
    }
}

impl<K, V> Backlog<K, V> {
    /// How many rows have changed, with one more for a refresh.
    pub fn pending_count(&self) -> usize {
        usize::from(self.refresh.get()) + self.touched.borrow().len()
    }

    /// Notes a step that has reached the rule.
    pub fn note(&self, refresh: bool, cause: Cause) {
        self.refresh.update(|earlier| earlier || refresh);
        self.cause.update(|earlier| earlier.max(cause));
    }

    pub fn clear(&self) {
        self.touched.take();
        self.refresh.set(false);
        self.cause.take();
    }
}
