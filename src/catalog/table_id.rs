//! Tables' names as small values that are the same on every connection.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::hash::{Hash, Hasher};
use std::sync::Mutex;

use crate::memo::lock;

/// Stands for a table's name, whatever has that name now. Ids sort as the names do.
#[derive(Clone, Copy, Debug)]
pub struct TableId(&'static str);

/// Every name that has had an id. They are few and short, and last as long as the process.
static NAMES: Mutex<BTreeSet<&'static str>> = Mutex::new(BTreeSet::new());

impl TableId {
    pub(super) fn of(name: &str) -> Self {
        let (name, mut names) = (name.to_ascii_lowercase(), lock(&NAMES));
        let known = names.get(name.as_str()).copied();
        let name = known.unwrap_or_else(|| name.leak());
        names.insert(name);
        Self(name)
    }

    /// In lower case.
    pub fn name(self) -> &'static str {
        self.0
    }
}

impl PartialEq for TableId {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self.0, other.0)
    }
}

impl Eq for TableId {}

impl Hash for TableId {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.as_ptr().hash(state);
    }
}

impl Ord for TableId {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        if self == other { Ordering::Equal } else { self.0.cmp(other.0) }
    }
}

impl PartialOrd for TableId {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}
