//! The two plans of a live query: one that tells when to run it again, and one that keeps it up.

use super::{ColumnRead, Query};
use crate::expr::Expr;
use crate::value::Sorting;

/// A live query's rows.
pub struct LiveResult {
    /// The outputs are the terms of the order, and then the columns.
    pub query: Query,
    pub order: Vec<Sorting>,
    /// Set if it has `limit` or `offset`.
    pub cut: Option<LiveCut>,
    /// If the rows that a limit cuts have the first term among their columns: which it is.
    pub leading_column: Option<usize>,
    pub reads: Vec<ColumnRead>,
    /// Why operators cannot give the very rows that SQLite would, if they cannot.
    pub obstacle: Option<String>,
    /// Whether it reads the time, other than by a comparison that has deadlines.
    pub reads_time: bool,
}

pub struct LiveCut {
    pub limit: Option<Expr>,
    pub offset: u64,
}

/// Which rows a plan gives, of a query that has `limit` or `offset`.
#[derive(Clone, Copy, PartialEq)]
pub enum Extent {
    Result,
    /// Also those that the offset skips, and those that tie with the last.
    Candidates,
}

/// Part of a live query, with no parameter. A result can change only if a row of some filter comes,
/// goes or changes, and passes the tests before or after.
pub struct Filter {
    /// Its outputs are all that the live query reads of these rows.
    pub query: Query,
    /// Over a row of outputs in slot 0, and the parameters.
    pub tests: Vec<Expr>,
    /// Set if rows that sort past the end of a full result can be passed over.
    pub horizon: Option<Horizon>,
    /// Set if the rows that pass the tests are the very rows of the result, up to its limit.
    pub list: Option<List>,
}

/// Some columns of one table's rows, sorted by some of those.
pub struct List {
    /// Where a row of the filter's outputs has each column.
    pub positions: Vec<usize>,
    pub order: Vec<ListTerm>,
}

pub struct ListTerm {
    pub column: usize,
    pub sorting: Sorting,
}

/// The first term of the order, over a row of a filter's outputs.
pub struct Horizon {
    pub term: Expr,
    pub comparison: crate::expr::Comparison,
}
