//! Subqueries, and the derived relations that a variable can range over.

use super::expr::{Dialect, Expr, Var, where_clause};
use super::schema::{Column, Table};

/// A variable over a table.
#[derive(Clone, Copy, Debug)]
pub struct Range {
    pub var: Var,
    pub table: Table,
}

/// The FROM and WHERE of a `select`.
#[derive(Clone, Debug)]
pub struct Query {
    pub from: Vec<Range>,
    pub filter: Vec<Expr>,
}

impl Query {
    pub fn sql(&self, dialect: Dialect<'_>) -> String {
        let suffix = if matches!(dialect, Dialect::Ariel) { "" } else { "_rows" };
        let from: Vec<String> =
            self.from.iter().map(|Range { var, table }| format!("{table}{suffix} {var}")).collect();
        format!("from {}{}", from.join(", "), where_clause(&self.filter, dialect))
    }

    /// One integer that equals and sorts as the list of the joined rows' `column` does.
    fn packed(&self, column: &str) -> String {
        self.from.iter().fold("0".to_owned(), |packed, range| {
            format!("({packed} * 1000000 + {}.{column} + 500000)", range.var)
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Aggregate {
    CountRows,
    Count,
    Sum,
    Total,
    Avg,
    Min,
    Max,
}

impl Aggregate {
    fn call(self, argument: &Expr, dialect: Dialect<'_>) -> String {
        let name = match self {
            Aggregate::CountRows => return "count(*)".to_owned(),
            Aggregate::Count => "count",
            Aggregate::Sum => "sum",
            Aggregate::Total => "total",
            Aggregate::Avg => "avg",
            Aggregate::Min => "min",
            Aggregate::Max => "max",
        };
        format!("{name}({})", argument.sql(dialect))
    }
}

/// How a scalar subquery makes one value of its rows.
#[derive(Clone, Copy, Debug)]
pub enum Pick {
    Aggregate(Aggregate),
    /// `sum`, which Ariel takes of tenths and multiplies by ten: see [`Expr::Money`].
    MoneySum,
    /// `group_concat`, in key order.
    Concatenation,
    /// The first row in key order.
    First,
    /// The first row by a column of the first table, descending, and then in key order.
    Greatest(Column),
}

impl Pick {
    pub fn subquery(self, selected: &Expr, query: &Query, dialect: Dialect<'_>) -> String {
        let value = selected.sql(dialect);
        let body = query.sql(dialect);
        let place = query.packed("place");
        let first = query.from[0].var;
        match (self, dialect) {
            (Pick::Aggregate(aggregate), _) => {
                format!("(select {} {body})", aggregate.call(selected, dialect))
            }
            (Pick::MoneySum, Dialect::Ariel) => {
                format!("((select sum({value} * {first}.dime) {body}) * 10)")
            }
            (Pick::MoneySum, _) => format!("(select sum({value}) {body})"),
            (Pick::Concatenation, Dialect::Ariel) => {
                format!("(select group_concat({value}) {body})")
            }
            (Pick::Concatenation, _) => {
                format!("(select group_concat({value} order by {place}) {body})")
            }
            (Pick::First, Dialect::Ariel) => format!("(select {value} {body})"),
            (Pick::First, _) => format!("(select {value} {body} order by {place})"),
            (Pick::Greatest(column), Dialect::Ariel) => {
                format!("(select {value} {body} order by {first}.{column} desc limit 1)")
            }
            (Pick::Greatest(column), _) => {
                format!("(select {value} {body} order by {first}.{column} desc, {place})")
            }
        }
    }
}

/// A `select` with no grouping.
#[derive(Clone, Debug)]
pub struct Projection {
    pub columns: [Expr; 3],
    pub query: Query,
}

impl Projection {
    fn sql(&self, branch: u8, dialect: Dialect<'_>) -> String {
        let [id, k, v] = self.columns.each_ref().map(|column| column.sql(dialect));
        let offset = i64::from(branch) << 50;
        let hidden =
            hidden_columns(dialect, |name| format!("{offset} + {}", self.query.packed(name)));
        format!("select {id} as id, {k} as k, {v} as v{hidden} {}", self.query.sql(dialect))
    }
}

/// `select key as id, count(*) as k, aggregate(argument) as v … group by key`.
#[derive(Clone, Debug)]
pub struct Grouping {
    pub key: Expr,
    pub aggregate: Aggregate,
    pub argument: Expr,
    pub query: Query,
    /// For `having count(*) >= …`.
    pub least_size: Option<i64>,
}

impl Grouping {
    fn sql(&self, dialect: Dialect<'_>) -> String {
        let key = self.key.sql(dialect);
        let body = self.query.sql(dialect);
        let value = self.aggregate.call(&self.argument, dialect);
        let hidden = hidden_columns(dialect, |_| format!("coalesce({key}, -500000)"));
        let having = self.least_size.map(|size| format!(" having count(*) >= {size}"));
        format!(
            "select {key} as id, count(*) as k, {value} as v{hidden} {body} group by {key}{}",
            having.unwrap_or_default()
        )
    }
}

/// For the oracle, the columns that identify and order a derived row.
fn hidden_columns(dialect: Dialect<'_>, value: impl Fn(&str) -> String) -> String {
    match dialect {
        Dialect::Ariel => String::new(),
        Dialect::Sqlite(_) => format!(", {} as uid, {} as place", value("uid"), value("place")),
    }
}

#[derive(Clone, Debug)]
pub enum Derived {
    Select(Projection),
    UnionAll(Projection, Box<Projection>),
    Grouped(Grouping),
}

impl Derived {
    pub fn sql(&self, dialect: Dialect<'_>) -> String {
        match self {
            Derived::Select(projection) => projection.sql(0, dialect),
            Derived::UnionAll(first, second) => {
                format!("{} union all {}", first.sql(0, dialect), second.sql(1, dialect))
            }
            Derived::Grouped(grouping) => grouping.sql(dialect),
        }
    }

    pub fn queries(&self) -> Vec<&Query> {
        match self {
            Derived::Select(projection) => vec![&projection.query],
            Derived::UnionAll(first, second) => vec![&first.query, &second.query],
            Derived::Grouped(grouping) => vec![&grouping.query],
        }
    }
}
