//! Aggregate functions, as plans name them.

use std::sync::Arc;

use crate::sqlite::{RuleSql, ShownTable};
use crate::value::{Collation, Sorting};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Aggregate {
    pub function: Function,
    /// The index of its value among the inputs. A separator follows it, then the terms of `order`.
    pub input: usize,
    pub order: Vec<Sorting>,
    pub distinct: Option<Collation>,
    pub exact: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Function {
    /// Whether there is any row. It has no input.
    Exists,
    /// It has no input.
    CountRows,
    Count,
    Sum,
    Total,
    Average,
    /// The first value in order that is not NULL: `min` and `max`.
    Extreme,
    /// The value of the first row in order.
    First,
    Concat,
    /// Any other. Its first input is NULL if the row fails its `filter`, and its arguments follow.
    Other(Arc<SqlAggregate>),
}

/// An aggregate that SQLite computes afresh from all of a group's rows.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct SqlAggregate {
    pub name: String,
    pub arguments: usize,
    /// Gives its value, boxed, when `table` shows the arguments in order.
    pub sql: RuleSql,
    pub table: ShownTable,
}

impl Aggregate {
    pub fn simple(function: Function) -> Self {
        Self { function, input: 0, order: Vec::new(), distinct: None, exact: false }
    }
}

impl Function {
    /// The one that SQL calls by this name, in lower case, with an argument.
    pub fn named(name: &str) -> Option<Self> {
        Some(match name {
            "count" => Self::Count,
            "sum" => Self::Sum,
            "total" => Self::Total,
            "avg" => Self::Average,
            "min" | "max" => Self::Extreme,
            "group_concat" | "string_agg" => Self::Concat,
            _ => return None,
        })
    }

    pub fn has_input(&self) -> bool {
        match self {
            Self::Exists | Self::CountRows => false,
            Self::Count
            | Self::Sum
            | Self::Total
            | Self::Average
            | Self::Extreme
            | Self::First
            | Self::Concat
            | Self::Other(_) => true,
        }
    }

    /// Whether it needs its rows told apart and in order.
    pub fn is_ordered(&self) -> bool {
        match self {
            Self::Extreme | Self::First | Self::Concat | Self::Other(_) => true,
            Self::Exists
            | Self::CountRows
            | Self::Count
            | Self::Sum
            | Self::Total
            | Self::Average => false,
        }
    }

    pub fn name(&self) -> &str {
        match self {
            Self::Exists => "exists",
            Self::CountRows | Self::Count => "count",
            Self::Sum => "sum",
            Self::Total => "total",
            Self::Average => "avg",
            Self::Extreme => "extreme",
            Self::First => "first",
            Self::Concat => "group_concat",
            Self::Other(other) => &other.name,
        }
    }
}
