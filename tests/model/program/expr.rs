//! Expressions and conditions, and their two spellings: for Ariel and for plain SQLite.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

use super::query::{Pick, Query};
use super::schema::{Cell, Column, Table, Values, literal};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Var {
    /// A table's own name.
    Own(Table),
    /// Unique in its program, so that no scope hides another's.
    Alias(u32),
    /// The two sides of a row rule's change.
    New,
    Old,
}

impl Display for Var {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Var::Own(table) => table.fmt(f),
            Var::Alias(number) => write!(f, "x{number}"),
            Var::New => f.write_str("new"),
            Var::Old => f.write_str("old"),
        }
    }
}

/// Values to be spelled out in place of variables' columns.
#[derive(Clone, Debug, Default)]
pub struct Bindings {
    pub current: BTreeMap<Var, Values>,
    pub previous: BTreeMap<Var, Values>,
}

#[derive(Clone, Copy)]
pub enum Dialect<'a> {
    Ariel,
    /// For the oracle's own database: see `oracle::store`.
    Sqlite(&'a Bindings),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    Add,
    Subtract,
    Remainder,
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    Is,
    IsNot,
    And,
    Or,
}

impl Display for Operator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let symbols = ["+", "-", "%", "=", "!=", "<", "<=", ">", ">=", "is", "is not", "and", "or"];
        f.write_str(symbols[*self as usize])
    }
}

/// `low <= time(later) - time(earlier) <= high`, where `None` is no bound.
#[derive(Clone, Copy, Debug)]
pub struct Gap {
    pub earlier: Var,
    pub later: Var,
    pub low: Option<i64>,
    pub high: Option<i64>,
}

impl Gap {
    fn bounds(&self) -> String {
        let bound = |bound: Option<i64>| bound.map_or("*".to_owned(), |bound| bound.to_string());
        format!("[{}, {}]", bound(self.low), bound(self.high))
    }

    fn arithmetic(&self, dialect: Dialect<'_>) -> String {
        let [earlier, later] = [self.earlier, self.later].map(|var| time(var, dialect));
        let low = self.low.unwrap_or(-i64::MAX);
        let high = self.high.unwrap_or(i64::MAX);
        format!("({later} - {earlier} between {low} and {high})")
    }
}

#[derive(Clone, Debug)]
pub enum Expr {
    Literal(Cell),
    Column(Var, Column),
    Previous(Var, Column),
    Binary(Box<Expr>, Operator, Box<Expr>),
    Not(Box<Expr>),
    Coalesce(Box<Expr>, i64),
    Between(Box<Expr>, i64, i64),
    InList(Box<Expr>, Vec<Cell>),
    /// The identity function, which a test can make fail.
    Tripwire(Box<Expr>),
    /// An integer, by way of tenths that come from the variable's column `dime`. Decimal arithmetic
    /// gives it back exactly, and floats do not.
    Money(Box<Expr>, Var),
    New(Var),
    Exists {
        negated: bool,
        query: Query,
    },
    In {
        needle: Box<Expr>,
        negated: bool,
        selected: Box<Expr>,
        query: Query,
    },
    Scalar {
        pick: Pick,
        selected: Box<Expr>,
        query: Query,
    },
    Clock,
    TimeOf(Var),
    After(Gap),
    Before(Gap),
    InLast(Var, i64),
    /// `not exists`, where the query admits no event later than `wait` after `anchor`.
    Absent {
        query: Query,
        anchor: Var,
        wait: i64,
    },
}

/// The oracle's clock is past exactly the times below this.
const HORIZON: &str = "(select horizon from clock)";

fn time(var: Var, dialect: Dialect<'_>) -> String {
    Expr::Column(var, Column::V).sql(dialect)
}

/// The tests joined by `and`; true if there are none.
pub fn conjunction<'a>(tests: impl IntoIterator<Item = &'a Expr>, dialect: Dialect<'_>) -> String {
    let tests: Vec<String> = tests.into_iter().map(|test| test.sql(dialect)).collect();
    if tests.is_empty() { "1".to_owned() } else { tests.join(" and ") }
}

/// ` where …`, or nothing if there are no tests.
pub fn where_clause(tests: &[Expr], dialect: Dialect<'_>) -> String {
    if tests.is_empty() { String::new() } else { format!(" where {}", conjunction(tests, dialect)) }
}

impl Expr {
    pub fn number(number: i64) -> Expr {
        Expr::Literal(Some(number))
    }

    pub fn with(self, operator: Operator, right: Expr) -> Expr {
        Expr::Binary(Box::new(self), operator, Box::new(right))
    }

    pub fn sql(&self, dialect: Dialect<'_>) -> String {
        use Dialect::{Ariel, Sqlite};
        let sql = |expr: &Expr| expr.sql(dialect);
        let not = |negated: &bool| if *negated { "not " } else { "" };
        match (self, dialect) {
            (Expr::Literal(cell), _) => literal(*cell),
            (Expr::Column(var, column), Sqlite(bound)) if bound.current.contains_key(var) => {
                literal(bound.current[var][*column as usize])
            }
            (Expr::Column(var, column), _) => format!("{var}.{column}"),
            (Expr::Previous(var, column), Ariel) => format!("previous {var}.{column}"),
            (Expr::Previous(var, column), Sqlite(bound)) => match bound.previous.get(var) {
                Some(values) => literal(values[*column as usize]),
                None => format!("{var}.previous_{column}"),
            },
            (Expr::Binary(left, operator, right), _) => {
                format!("({} {operator} {})", sql(left), sql(right))
            }
            (Expr::Not(test), _) => format!("(not {})", sql(test)),
            (Expr::Coalesce(value, default), _) => format!("coalesce({}, {default})", sql(value)),
            (Expr::Between(value, low, high), _) => {
                format!("({} between {low} and {high})", sql(value))
            }
            (Expr::InList(value, list), _) => {
                let list: Vec<String> = list.iter().copied().map(literal).collect();
                format!("({} in ({}))", sql(value), list.join(", "))
            }
            (Expr::Tripwire(value), Ariel) => format!("tripwire({})", sql(value)),
            (Expr::Money(value, var), Ariel) => {
                format!("(({} * {var}.dime + 0.2) * 10 - 2)", sql(value))
            }
            // Like a call, `+` hides a column's affinity and indexes.
            (Expr::Tripwire(value) | Expr::Money(value, _), Sqlite(_)) => {
                format!("(+{})", sql(value))
            }
            (Expr::New(var), Ariel) => format!("new({var})"),
            (Expr::New(_), Sqlite(_)) => "1".to_owned(),
            (Expr::Exists { negated, query }, _) => {
                format!("({}exists (select 1 {}))", not(negated), query.sql(dialect))
            }
            (Expr::In { needle, negated, selected, query }, _) => {
                let needle = sql(needle);
                let selected = sql(selected);
                let query = query.sql(dialect);
                format!("({needle} {}in (select {selected} {query}))", not(negated))
            }
            (Expr::Scalar { pick, selected, query }, _) => pick.subquery(selected, query, dialect),
            (Expr::Clock, Ariel) => "clock()".to_owned(),
            (Expr::Clock, Sqlite(_)) => "(select now from clock)".to_owned(),
            (Expr::TimeOf(var), Ariel) => format!("timeof({var})"),
            (Expr::TimeOf(var), Sqlite(_)) => time(*var, dialect),
            (Expr::After(gap), Ariel) => {
                format!("({} after{} {})", gap.later, gap.bounds(), gap.earlier)
            }
            (Expr::Before(gap), Ariel) => {
                format!("({} before{} {})", gap.earlier, gap.bounds(), gap.later)
            }
            (Expr::After(gap) | Expr::Before(gap), Sqlite(_)) => gap.arithmetic(dialect),
            (Expr::InLast(var, span), Ariel) => format!("({var} in last {span})"),
            (Expr::InLast(var, span), Sqlite(_)) => {
                format!("({} + {span} >= {HORIZON})", time(*var, dialect))
            }
            (Expr::Absent { query, .. }, Ariel) => {
                format!("not exists (select 1 {})", query.sql(dialect))
            }
            (Expr::Absent { query, anchor, wait }, Sqlite(_)) => {
                let anchor = time(*anchor, dialect);
                let query = query.sql(dialect);
                format!("({anchor} + {wait} < {HORIZON} and not exists (select 1 {query}))")
            }
        }
    }

    /// The direct parts that are outside any subquery of this expression.
    fn operands(&self) -> impl Iterator<Item = &Expr> {
        let operands: [Option<&Expr>; 2] = match self {
            Expr::Binary(left, _, right) => [Some(left), Some(right)],
            Expr::Not(value)
            | Expr::Coalesce(value, _)
            | Expr::Between(value, ..)
            | Expr::InList(value, _)
            | Expr::Tripwire(value)
            | Expr::Money(value, _)
            | Expr::In { needle: value, .. } => [Some(value), None],
            _ => [None, None],
        };
        operands.into_iter().flatten()
    }

    pub fn query(&self) -> Option<&Query> {
        match self {
            Expr::Exists { query, .. }
            | Expr::In { query, .. }
            | Expr::Scalar { query, .. }
            | Expr::Absent { query, .. } => Some(query),
            _ => None,
        }
    }

    /// The direct parts, those in a subquery included, in the order of Ariel's text.
    fn children(&self) -> impl Iterator<Item = &Expr> {
        let selected = match self {
            Expr::In { selected, .. } | Expr::Scalar { selected, .. } => Some(&**selected),
            _ => None,
        };
        self.operands()
            .chain(selected)
            .chain(self.query().into_iter().flat_map(|query| &query.filter))
    }

    /// This expression and all its parts at any depth, in the order of Ariel's text.
    pub fn parts(&self) -> Vec<&Expr> {
        std::iter::once(self).chain(self.children().flat_map(Expr::parts)).collect()
    }

    pub fn any_part(&self, test: &impl Fn(&Expr) -> bool) -> bool {
        test(self) || self.children().any(|child| child.any_part(test))
    }

    /// The scalar subqueries that have one value for each match: those in no other subquery.
    pub fn outer_scalars(&self) -> Vec<&Expr> {
        match self {
            Expr::Scalar { .. } => vec![self],
            _ => self.operands().flat_map(Expr::outer_scalars).collect(),
        }
    }

    /// Every mention of a variable, in the order of Ariel's text.
    pub fn mentions(&self) -> Vec<Var> {
        let named = |part: &Expr| match *part {
            Expr::Column(var, _)
            | Expr::Previous(var, _)
            | Expr::New(var)
            | Expr::TimeOf(var)
            | Expr::InLast(var, _) => vec![var],
            Expr::After(gap) => vec![gap.later, gap.earlier],
            Expr::Before(gap) => vec![gap.earlier, gap.later],
            _ => Vec::new(),
        };
        self.parts().into_iter().flat_map(named).collect()
    }
}
