//! Derived relations, and the layout of their rows.

use super::{Aggregate, Query};
use crate::expr::Comparison;

/// A relation computed from others: a view, a `select` in `from`, or a subquery's results.

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Derived {
    pub label: String,
    pub columns: Vec<String>,
    /// What the operator takes in.
    pub query: Query,
    pub operator: Operator,
    /// Whether it calls a volatile function, and so cannot be cached past a transition.
    pub volatile: bool,
}

/// What a derived relation makes of its query's rows.
#[derive(Debug, PartialEq, Eq, Hash)]
pub enum Operator {
    /// The rows as they are: an identity, and a branch's outputs.
    Project,
    /// A row for each group. The branches' outputs are the keys, and then the aggregates' inputs.
    Group(Grouping),
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Grouping {
    pub keys: Vec<GroupKey>,
    pub aggregates: Vec<Aggregate>,
    /// Whether a key with no rows has a row too, as a subquery has a value for any key.
    pub total: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct GroupKey {
    pub comparison: Comparison,
    /// Whether NULL is a key like any other. If not, such rows are in no group.
    pub null_safe: bool,
}

/// Where a derived row holds what: its identity, its keys, and then its values. Those are the
/// aggregates' inputs in a row that goes into a group, and their results in one that comes out.
#[derive(Clone, Copy, Debug)]
pub struct RowLayout {
    keys: usize,
}

impl RowLayout {
    pub fn with_keys(keys: usize) -> Self {
        Self { keys }
    }

    /// The position of a column, counting keys and values alike from 0.
    #[inline]
    pub fn column(index: usize) -> usize {
        1 + index
    }

    /// The column at a position, unless that is the identity's.
    pub fn column_at(position: usize) -> Option<usize> {
        position.checked_sub(1)
    }

    #[inline]
    pub fn key(self, index: usize) -> usize {
        debug_assert!(index < self.keys, "key {index} of {}", self.keys);
        Self::column(index)
    }

    /// The positions of the keys.
    pub fn keys(self) -> impl Iterator<Item = usize> {
        (0..self.keys).map(Self::column)
    }

    #[inline]
    pub fn value(self, index: usize) -> usize {
        Self::column(self.keys + index)
    }
}

impl Derived {
    pub fn grouping(&self) -> Option<&Grouping> {
        if let Operator::Group(grouping) = &self.operator { Some(grouping) } else { None }
    }
}

impl Grouping {
    pub fn layout(&self) -> RowLayout {
        RowLayout::with_keys(self.keys.len())
    }
}
