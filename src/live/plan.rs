//! What the live queries with one text share.

use std::sync::Arc;

use hashbrown::HashSet;

use super::Id;
use super::dependencies::Dependencies;
use super::size::Size;
use crate::catalog::Schema;
use crate::compile::{Reach, compile_live};
use crate::error::{Error, Result};
use crate::feed::TableKey;
use crate::limits::ByteLimit;
use crate::plan::{ColumnRead, Extent, LiveResult};
use crate::sqlite::{Access, Hooks, Prepared};
use crate::syntax::ast::Select;
use crate::syntax::parse_select;
use crate::value::{ResultRow, Row};

/// What fetching a page costs, in SQLite's instructions. `count(*)` reads a table in one of those.
const PAGE_STEPS: u64 = 16;

pub struct Plan {
    pub sql: Arc<str>,
    statement: Prepared,
    pub columns: Arc<[String]>,
    /// `None` if only SQLite can parse it.
    pub select: Option<Select>,
    pub queries: HashSet<Id>,
    /// `None` until it has been worked out for the schema as it is.
    pub analysis: Option<Analysis>,
}

pub struct Analysis {
    /// With open parameters. `None` if the network cannot follow it at all.
    pub result: Option<LiveResult>,
    pub dependencies: Dependencies,
    /// Why the network cannot keep its rows, if it cannot.
    pub obstacle: Option<String>,
    pub is_timed: bool,
    /// Those that are in the network, and how far they reach.
    pub filters: Vec<Id>,
    pub reach: Option<Reach>,
    /// How a query that SQLite runs again is kept up, in words.
    pub upkeep: Arc<str>,
}

/// One run by SQLite.
pub struct Run {
    pub rows: Vec<ResultRow>,
    pub steps: u64,
    /// Those, and an allowance for its pages.
    pub cost: u64,
}

/// Whether a failure says nothing about the query, so that it is worth trying again.
pub fn is_passing(error: &Error) -> bool {
    error.is_transient()
        && error.sqlite_error_code() != Some(rusqlite::ErrorCode::AuthorizationForStatementDenied)
}

impl Plan {
    pub fn new(sql: &str, statement: Prepared) -> Self {
        Self {
            sql: sql.into(),
            statement,
            columns: Arc::default(),
            select: parse_select(sql).ok(),
            queries: HashSet::new(),
            analysis: None,
        }
    }

    /// Whether the order in which SQLite gives its rows means something.
    pub fn is_ordered(&self) -> bool {
        match self.analysis.as_ref().and_then(|analysis| analysis.result.as_ref()) {
            Some(result) => !result.order.is_empty(),
            None => self.select.as_ref().is_none_or(|select| !select.order_by.is_empty()),
        }
    }

    pub fn run(&mut self, hooks: &Hooks, values: &Row, limit: &ByteLimit) -> Result<Run> {
        let statement = &mut self.statement;
        // A panic in a collation leaves it running.
        statement.reset();
        for (value, index) in values.values().zip(1..=statement.parameter_count()) {
            statement.bind_one(index, value)?;
        }
        let pages = statement.pages_fetched();
        let (mut rows, mut size) = (Vec::new(), Size::default());
        // SQLite may prepare it again.
        let mut has_row = hooks.authorizing(|| statement.step())?;
        while has_row {
            let row = Row::of((0..statement.column_count()).map(|index| statement.column(index)));
            rows.push(ResultRow::from_tail(&row, 0));
            size = size.plus(rows.last(), limit).inspect_err(|_| statement.reset())?;
            has_row = statement.step()?;
        }
        rows.shrink_to_fit();
        let steps = statement.take_steps();
        let cost = steps + PAGE_STEPS * u64::from(statement.pages_fetched().wrapping_sub(pages));
        let names = || {
            (0..statement.column_count())
                .map(|index| String::from_utf8_lossy(statement.column_name(index)))
        };
        if !names().eq(self.columns.iter().map(String::as_str)) {
            self.columns = names().map(String::from).collect();
        }
        Ok(Run { rows, steps, cost })
    }

    pub fn analyse(&self, schema: &Schema, hooks: &Hooks) -> Result<Analysis> {
        let compiled =
            self.select.as_ref().map(|select| compile_live(schema, select, None, Extent::Result));
        let (result, obstacle) = match compiled {
            Some(Ok(mut result)) => {
                let obstacle =
                    result.obstacle.take().or_else(|| hidden_column(hooks, &result.reads));
                (Some(result), obstacle)
            }
            Some(Err(error)) if is_passing(&error) => return Err(error),
            Some(Err(error)) => (None, Some(reason_of(&error))),
            None => (None, Some("this form of query".to_owned())),
        };
        let dependencies = match &result {
            Some(result) => Dependencies {
                tables: result
                    .query
                    .tables()
                    .iter()
                    .map(|table| TableKey::of(table.name.as_bytes()))
                    .collect(),
                reads_anything: false,
                reads_time: result.reads_time,
            },
            None => Dependencies::of(schema, hooks, &self.sql)?,
        };
        let when = match &result {
            Some(_) => "when a changed row passes its conditions",
            None if dependencies.reads_anything => "after every commit",
            None => "when a table that it reads changes",
        };
        let why = obstacle.as_ref().map(|obstacle| format!("\nno incremental form: {obstacle}"));
        Ok(Analysis {
            is_timed: result.as_ref().is_some_and(|result| result.query.is_timed()),
            upkeep: format!("run again {when}{}", why.unwrap_or_default()).into(),
            result,
            dependencies,
            obstacle,
            filters: Vec::new(),
            reach: None,
        })
    }
}

/// Why a query has no plan, in words that fit a live query.
fn reason_of(error: &Error) -> String {
    let message = || error.message().replace("a rule cannot watch", "the network cannot watch");
    error.construct().map_or_else(message, str::to_owned)
}

/// The network would read a column that the application's authorizer has SQLite take as NULL.
fn hidden_column(hooks: &Hooks, reads: &[ColumnRead]) -> Option<String> {
    let may_read = |ColumnRead { table, column }: &ColumnRead| {
        hooks.authorizes(&Access::read(&table.name, &table.columns[*column].name))
    };
    (hooks.has_authorizer() && !reads.iter().all(may_read))
        .then(|| "a column that the authorizer hides".to_owned())
}
