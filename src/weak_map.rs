//! Sharing by key, for as long as someone holds the value.

use std::cell::RefCell;
use std::hash::Hash;
use std::rc::{Rc, Weak};

use hashbrown::{Equivalent, HashMap};

pub struct WeakMap<K, V>(RefCell<HashMap<K, Weak<V>>>);

impl<K, V> Default for WeakMap<K, V> {
    fn default() -> Self {
        Self(RefCell::default())
    }
}

impl<K: Hash + Eq, V> WeakMap<K, V> {
    pub fn get(&self, key: &(impl Hash + Equivalent<K> + ?Sized)) -> Option<Rc<V>> {
        self.0.borrow().get(key).and_then(Weak::upgrade)
    }

    /// Dead entries are swept when the map is full, so an insert takes constant time on average.
    pub fn insert(&self, key: K, value: V) -> Rc<V> {
        let (mut map, value) = (self.0.borrow_mut(), Rc::new(value));
        if map.len() == map.capacity() {
            map.retain(|_, value| value.strong_count() > 0);
            let live = map.len();
            map.reserve(live / 2);
        }
        map.insert(key, Rc::downgrade(&value));
        value
    }

    /// The value, if it has just one.
    pub fn only(&self) -> Option<Rc<V>> {
        let map = self.0.borrow();
        let mut values = map.values().filter_map(Weak::upgrade);
        values.next().filter(|_| values.next().is_none())
    }

    pub fn values(&self) -> Vec<Rc<V>> {
        self.0.borrow().values().filter_map(Weak::upgrade).collect()
    }
}
