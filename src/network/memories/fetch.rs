//! Virtual α-memories: reading a memory's rows from its table, with a probe's values bound.

use std::rc::Rc;
use std::sync::Arc;

use super::alpha::Alpha;
use super::fit::{Fit, fit, indexed_columns, pushable};
use crate::catalog::{Table, guess_rows, guess_total_rows};
use crate::error::Result;
use crate::expr::{Constraint, Expr, RowEnv, Selector};
use crate::network::{Flow, Network};
use crate::sqlite::Sql;
use crate::syntax::ast::Comparator;
use crate::syntax::{all_of, quote};
use crate::time::Instant;
use crate::value::{Affinity, Datum, Row};

pub type Visitor<'a> = dyn FnMut(&Row) -> Result<Flow> + 'a;

/// A query for the rows that may satisfy a selector and a selection. SQLite applies the
/// constraints that it would judge as we do, or more leniently; the selection is then tested here.
pub struct Fetch {
    sql: Rc<Sql>,
    parameters: Vec<Parameter>,
    /// For each of the table's columns, its place in the result, if it is read.
    columns: Vec<Option<usize>>,
    /// How many of them come up to the last that is read.
    reach: usize,
    /// Whether it asks for a rowid, so that no second row can come.
    finds_one: bool,
    /// Whether SQLite may pass over some of the rows that the probe's index gives.
    filters: bool,
    pub columns_read: usize,
}

enum Parameter {
    /// The probe's value with this index.
    Probe(usize),
    /// The same, as whole seconds a little earlier.
    Earliest(usize),
    Constant(Datum),
}

impl Fetch {
    /// For the one row that has some values of [`Table::locators`].
    pub fn by_locators(net: &Network, table: &Table) -> Self {
        let all = Self::new(net, table, &Selector::default(), &[]);
        let sql = net.cx.sqlite.sql(&format!("{} where {}", all.sql.text(), table.locate(1)));
        let parameters = (0..table.locators().len()).map(Parameter::Probe).collect();
        Self { sql, parameters, finds_one: true, ..all }
    }

    /// SQLite is kept from using an index for the selection in place of the probe's. It takes any equality
    /// to be selective, and `status = 'open'` or `deleted_at is null` seldom is.
    pub fn for_probe(net: &Network, table: &Table, probe: &Selector, selection: &[Expr]) -> Self {
        let (usage, constants) =
            (net.cx.capture.usages.of(table), Selector::of_selection(selection));
        let has_constants = constants.constraints().next().is_some();
        let indexed = has_constants.then(|| indexed_columns(&usage, table, probe, &constants));
        Self::with_index_on(net, table, (probe, &constants), indexed.flatten().as_deref())
    }

    pub fn new(net: &Network, table: &Table, probe: &Selector, selection: &[Expr]) -> Self {
        Self::with_index_on(net, table, (probe, &Selector::of_selection(selection)), None)
    }

    /// If some columns are `indexed`, no index serves the constants of the others.
    fn with_index_on(
        net: &Network,
        table: &Table,
        (probe, constants): (&Selector, &Selector),
        indexed: Option<&[usize]>,
    ) -> Self {
        let sqlite = &net.cx.sqlite;
        let usage = net.cx.capture.usages.of(table);
        let mut terms = Vec::new();
        let mut parameters = Vec::new();
        let name = |position| quote(table.name_at(position).unwrap_or_default());
        // The plus keeps SQLite from planning again for each value once `analyze` has run.
        let term = |constraint: &Constraint| {
            let symbol = match constraint.comparator {
                Comparator::Less | Comparator::LessOrEqual => "<=",
                Comparator::Greater | Comparator::GreaterOrEqual => ">=",
                _ => "is",
            };
            let collation = quote(constraint.part.collation().name());
            Some(
                [&name(pushable(table, constraint)?), "collate", &collation, symbol, "+?"]
                    .join(" "),
            )
        };
        for (index, constraint) in probe.constraints().enumerate() {
            if let Some(term) = term(constraint) {
                terms.push(term);
                parameters.push(Parameter::Probe(index));
            } else if let Expr::Time { time, .. } = &constraint.part.expr
                && let Expr::Column { position, .. } = **time
                && index == probe.equal.len()
                && probe.low.is_some()
                && table.affinity_at(position) != Affinity::Text
            {
                // Times in text sort after every number, so they all pass.
                terms.push(format!("{} >= +?", name(position)));
                parameters.push(Parameter::Earliest(index));
            }
        }
        let probed = terms.len();
        for constraint in constants.constraints() {
            let value = constraint.value.eval(&mut RowEnv(sqlite, &[]));
            let value = value.and_then(|value| constraint.part.comparison.convert(value, sqlite));
            if let (Some(term), Ok(value)) = (term(constraint), value) {
                let is_filter = indexed
                    .zip(pushable(table, constraint))
                    .is_some_and(|(indexed, position)| !indexed.contains(&position));
                terms.push(if is_filter { format!("+{term}") } else { term });
                parameters.push(Parameter::Constant(comparable(value)));
            }
        }
        let mut list = vec![if table.without_rowid { "0".to_owned() } else { name(0) }];
        let mut fetch = |(index, column): (usize, &crate::catalog::Column)| {
            (column.is_captured() && net.holds_column(table, &usage, index)).then(|| {
                list.push(quote(&column.name));
                list.len() - 1
            })
        };
        let columns: Vec<_> = table.columns.iter().enumerate().map(&mut fetch).collect();
        let reach = columns.iter().rposition(Option::is_some).map_or(0, |last| last + 1);
        let keyword = if terms.is_empty() { "" } else { " where " };
        let (list, from, filter) = (list.join(", "), table.qualified(), all_of(&terms));
        let sql = sqlite.sql(&["select ", &list, " from ", &from, keyword, &filter].concat());
        let finds_one = !table.without_rowid
            && probe.equal.iter().any(|equality| pushable(table, equality) == Some(0));
        let filters = indexed.is_some() && terms.len() > probed && !finds_one;
        Self {
            sql,
            parameters,
            columns,
            reach,
            finds_one,
            filters,
            columns_read: net.columns_held(&usage),
        }
    }

    /// The same query, with one more clause at its end.
    pub(super) fn followed_by(self, net: &Network, clause: &str) -> Self {
        let sql = net.cx.sqlite.sql(&format!("{} {clause}", self.sql.text()));
        net.cx.sqlite.keep_prepared(&sql);
        Self { sql, ..self }
    }

    /// Visits the memory's rows for a probe's `values`, and counts the rows read on `meter`.
    /// Breaks off if those pass its allowance.
    pub fn run(
        &self,
        net: &Network,
        alpha: &Alpha,
        values: &[Datum],
        meter: &mut Meter,
        each: &mut Visitor<'_>,
    ) -> Result<Flow> {
        let table = alpha.relation.source.table().expect("only tables are fetched");
        let mut query = self.sql.start()?;
        for (index, parameter) in self.parameters.iter().enumerate() {
            let value = match parameter {
                Parameter::Probe(index) => comparable(values[*index].clone()),
                Parameter::Earliest(index) => Datum::Integer(
                    Instant(values[*index].as_integer().unwrap_or(i64::MIN)).micros() / 1_000_000
                        - 2,
                ),
                Parameter::Constant(value) => value.clone(),
            };
            query.bind(index + 1, value.view())?;
        }
        loop {
            let more = query.step()?;
            let scanned = if self.finds_one { 0 } else { query.rows_scanned() };
            let skipped = match self.filters || meter.counts_skipped {
                true => query.rows_skipped(self.reach),
                false => 0,
            };
            let read = scanned.max(skipped + u64::from(more));
            net.cx.work.borrow_mut().rows_visited += read;
            meter.read += read;
            if !more {
                return Ok(Flow::Continue(()));
            }
            let rowid = query.column(0).as_integer().unwrap_or(0);
            let row = table.row(
                rowid,
                self.reach,
                None,
                #[inline(always)]
                |column| {
                    let Some(index) = self.columns[column] else { return Ok(None) };
                    let value = query.column(index);
                    net.cx.sqlite.byte_limit.check_value(value)?;
                    Ok(Some(value))
                },
            )?;
            if meter.allowance.is_some_and(|allowance| meter.read > allowance)
                || (Expr::all_hold(&alpha.selection, &mut RowEnv::one(&net.cx.sqlite, &row))?
                    && each(&row)?.is_break())
            {
                return Ok(Flow::Break(()));
            } else if self.finds_one {
                return Ok(Flow::Continue(()));
            }
        }
    }
}

/// Counts the rows that a query steps over.
#[derive(Default)]
pub struct Meter {
    pub read: u64,
    pub allowance: Option<u64>,
    /// Whether to estimate those that SQLite passes over within an index's range.
    pub counts_skipped: bool,
}

/// A decimal as the float that keys use for it, even where an integer is nearer.
fn comparable(value: Datum) -> Datum {
    match value {
        Datum::Decimal(exact) if crate::value::decimal::whole(exact).is_none() => {
            value.as_float().map_or(value, Datum::Real)
        }
        other => other,
    }
}

/// About how many rows a [`scan`] reads, if that is all of a table, or of those behind a derived relation.
pub fn rows_to_scan(net: &Network, alpha: &Alpha) -> Option<u64> {
    let source = &alpha.relation.source;
    if source.table().is_none() {
        return guess_total_rows(&net.cx.sqlite, &source.tables()).map(|rows| rows as u64);
    }
    let is_read_whole =
        |table: &&Arc<Table>| fit(table, &Selector::default(), &alpha.selection) == Fit::None;
    let table = alpha.relation.source.table().filter(is_read_whole)?;
    guess_rows(&net.cx.sqlite, table).map(|rows| rows as u64)
}

/// As [`scan`], to fill a cache. It reads no table if all the rows are in memory already.
pub fn scan_for_cache(
    net: &Network,
    alpha: &Alpha,
    allowance: Option<u64>,
    each: &mut Visitor<'_>,
) -> Result<Flow> {
    let is_allowed = |size: usize| allowance.is_none_or(|allowance| size as u64 <= allowance);
    let size = alpha.known_size().unwrap_or_else(|| alpha.tokens.borrow().len());
    match is_allowed(size).then(|| alpha.rows_in_memory(net)).transpose()?.flatten() {
        Some(rows) => visit_all(net, &rows, each),
        None => scan(net, alpha, allowance, each),
    }
}

/// Visits some rows that are held in memory.
pub fn visit_all(net: &Network, rows: &[Row], each: &mut Visitor<'_>) -> Result<Flow> {
    net.cx.work.borrow_mut().rows_visited += rows.len() as u64;
    for row in rows {
        if each(row)?.is_break() {
            return Ok(Flow::Break(()));
        }
    }
    Ok(Flow::Continue(()))
}

/// Visits all of a memory's rows without storing them, unless that takes reading more than
/// `allowance`.
pub fn scan(
    net: &Network,
    alpha: &Alpha,
    allowance: Option<u64>,
    each: &mut Visitor<'_>,
) -> Result<Flow> {
    let relation = &alpha.relation;
    let sqlite = &net.cx.sqlite;
    let all = Selector::default();
    let Some(table) = relation.source.table() else {
        // An operator may read all that it follows from before it gives a row.
        if allowance.is_some_and(|most| rows_to_scan(net, alpha).is_none_or(|rows| rows > most)) {
            return Ok(Flow::Break(()));
        }
        let operator = relation.operator.as_ref().expect("what is no table is derived");
        return operator.scan(net, relation, &mut |row| match Expr::all_hold(
            &alpha.selection,
            &mut RowEnv::one(sqlite, row),
        )? {
            true => each(row),
            false => Ok(Flow::Continue(())),
        });
    };
    // SQLite cannot be stopped while it skips rows, so with an allowance it must show us all.
    let skips = allowance.is_none() || fit(table, &all, &alpha.selection) != Fit::None;
    let fetch = Fetch::new(net, table, &all, if skips { &alpha.selection } else { &[] });
    // Defining many rules of one shape scans with one statement.
    net.cx.sqlite.keep_prepared(&fetch.sql);
    fetch.run(net, alpha, &[], &mut Meter { allowance, ..Meter::default() }, each)
}
