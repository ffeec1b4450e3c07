//! The operators that work on a relation's rows in order, partition by partition.

use super::{Aggregate, GroupKey, RowLayout};
use crate::sqlite::{RuleSql, ShownTable};
use crate::value::Sorting;

/// How rows are divided and ordered. The branches' outputs are the keys, the terms of the order,
/// and then the columns. A row that comes out has the columns, and then what the operator adds.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Partitioning {
    pub keys: Vec<GroupKey>,
    pub order: Vec<Sorting>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Ranking {
    RowNumber,
    Rank,
    DenseRank,
}

/// The first rows of each partition.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Top {
    pub partitioning: Partitioning,
    /// A row is given if this is above `skipped` and at most `last`.
    pub measure: Ranking,
    pub skipped: u64,
    pub last: u64,
    /// What is added to each row.
    pub rankings: Vec<Ranking>,
}

/// Every row, with the values of some functions over one window.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Window {
    pub partitioning: Partitioning,
    pub functions: Vec<WindowFunction>,
}

/// Arguments are named by their indexes among the branches' outputs.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum WindowFunction {
    Ranking(Ranking),
    /// `lag` and `lead`: a value of the row that is `distance` further on.
    Neighbour {
        value: usize,
        distance: i64,
        otherwise: Option<usize>,
    },
    /// An aggregate over the rows from `start` rows further on, or else from the first.
    Frame {
        aggregate: Aggregate,
        start: Option<i64>,
        end: FrameEnd,
    },
    /// An aggregate over the rows whose one term of the order is from `start` to `end` further on.
    Range {
        aggregate: Aggregate,
        start: i64,
        end: i64,
    },
    /// SQLite computes it, given the whole partition in `table`. It gives rowids and values.
    Other {
        name: String,
        sql: RuleSql,
        table: ShownTable,
        /// The output that it sums, if that is money. Amounts then go in and out as tagged decimals.
        amount: Option<usize>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum FrameEnd {
    /// So many rows further on.
    Row(i64),
    /// The last row that ties with this one.
    LastPeer,
}

impl Partitioning {
    pub fn term_position(&self, term: usize) -> usize {
        RowLayout::column(self.keys.len() + term)
    }

    /// The index among the branches' outputs of the first column.
    pub fn first_column(&self) -> usize {
        self.keys.len() + self.order.len()
    }
}

impl Ranking {
    const ALL: [Self; 3] = [Self::RowNumber, Self::Rank, Self::DenseRank];

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|ranking| ranking.name() == name)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::RowNumber => "row_number",
            Self::Rank => "rank",
            Self::DenseRank => "dense_rank",
        }
    }
}
