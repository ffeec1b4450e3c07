//! Derived relations, and the layout of their rows.

use super::{Aggregate, Query, Rerun, RerunResult, Top, Window};
use crate::expr::{Comparison, Expr, Slot};
use crate::sqlite::RuleSql;
use crate::syntax::ast::Comparator;
use crate::value::Sorting;

/// A relation computed from others: a view, a `select` in `from`, or a subquery's results.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Derived {
    pub label: String,
    /// Its rows may hold further columns, which have no names.
    pub columns: Vec<String>,
    /// What the operator takes in.
    pub query: Query,
    pub operator: Operator,
    /// Whether it calls a volatile function, and so cannot be cached past a transition.
    pub volatile: bool,
}

/// What a derived relation makes of its query's rows.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Operator {
    /// The rows as they are: an identity, and a branch's outputs.
    Project,
    /// A row for each group. The branches' outputs are the keys, and then the aggregates' inputs.
    Group(Grouping),
    /// As `Project`, with identities that sort as the rows do. The branches' outputs are the terms
    /// of the order, and then the columns.
    Sort(Vec<Sorting>),
    Top(Top),
    Window(Window),
    Recursion(Recursion),
    /// A recursion's own rows, as its steps read them. It has no query. The network numbers it, to
    /// keep different recursions apart.
    Recurring(Option<u64>),
    /// It has no query, and is read only through an [`Expr::Yields`].
    Function(TableFunction),
    Rerun(Rerun),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TableFunction {
    /// It has a parameter for each argument.
    pub sql: RuleSql,
    /// Whether arguments that it refuses give no rows, in place of an error.
    pub is_lenient: bool,
}

/// A recursive CTE. A branch that is a step has one variable over [`Operator::Recurring`]. Each
/// branch's outputs are the columns, and then the identity of that variable's row, or NULL.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Recursion {
    /// Whether it has `union`, and so gives a row once however it is reached.
    pub distinct: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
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

    /// That column of a block's first variable.
    pub fn read_column(index: usize) -> Expr {
        Expr::Column { slot: Slot::FIRST, position: Self::column(index) }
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
    pub fn keys(self) -> std::ops::Range<usize> {
        Self::column(0)..Self::column(self.keys)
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

    /// The keys by which its operator looks up the rows of its query.
    pub fn keys(&self) -> Option<&[GroupKey]> {
        match &self.operator {
            Operator::Group(Grouping { keys, .. }) => Some(keys),
            Operator::Top(Top { partitioning, .. })
            | Operator::Window(Window { partitioning, .. }) => Some(&partitioning.keys),
            _ => None,
        }
    }

    pub fn rerun(&self) -> Option<&Rerun> {
        if let Operator::Rerun(rerun) = &self.operator { Some(rerun) } else { None }
    }

    /// Whether its tokens say only that something may have changed.
    pub fn is_opaque(&self) -> bool {
        self.rerun().is_some_and(|rerun| matches!(rerun.result, RerunResult::FirstRow { .. }))
    }
}

impl GroupKey {
    /// The one under which a value is a group's.
    pub fn comparator(&self) -> Comparator {
        if self.null_safe { Comparator::Is } else { Comparator::Equal }
    }
}

impl Grouping {
    pub fn layout(&self) -> RowLayout {
        RowLayout::with_keys(self.keys.len())
    }
}
