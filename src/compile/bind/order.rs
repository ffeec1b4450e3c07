//! Binds a query's `order by`, `limit` and `offset`.

use std::sync::Arc;

use super::call::cannot_keep_up;
use super::late::Late;
use super::projection::{Projection, rename};
use super::scope::{Binder, Parameters, Parts, Relation, Scope};
use super::terms::{alias, result_column};
use crate::error::{Error, Result};
use crate::expr::{Constraint, Expr, RowEnv, Slot, to_stored};
use crate::plan::{
    Branch, Derived, Extent, LiveCut, LiveResult, Operator, Partitioning, Query, Ranking,
    RowLayout, Source, Top, Variable, WindowFunction,
};
use crate::syntax::Nested;
use crate::syntax::ast::{self, Comparator, Core, ExprKind, Name, Order, Select};
use crate::value::{Affinity, Datum, Sorting};

/// A term of an order, as one of a projection's outputs.
struct Term {
    output: usize,
    sorting: Sorting,
}

/// The rows that `offset` and `limit` leave: those after the first `skipped`, up to row `last`.
struct Cut {
    skipped: u64,
    last: u64,
}

/// The slot of a branch's only variable, if that ranges over rows which are sorted.
fn sorted_source(branch: &Branch) -> Option<Slot> {
    let [only] = &*branch.block.variables else { return None };
    let derived = only.source.derived()?;
    let is_sorted = match &derived.operator {
        Operator::Project => {
            matches!(&*derived.query.branches, [it] if sorted_source(it).is_some())
        }
        Operator::Top(top) => {
            top.partitioning.keys.is_empty() && !top.partitioning.order.is_empty()
        }
        operator => matches!(operator, Operator::Sort(_)),
    };
    is_sorted.then_some(only.slot)
}

fn has_call_or_subquery(expr: &ast::Expr) -> bool {
    expr.any(&mut |part| match part {
        Nested::Expr(expr) => matches!(expr.kind, ExprKind::Call(_)),
        Nested::Select(_) => true,
    })
}

impl Binder<'_> {
    /// Binds a whole query with operators. The `ties` follow its columns, and each set of their
    /// values has a `limit` of its own. Unless it is `ordered`, only a `limit` needs its order.
    pub fn ordered_rows(
        &mut self,
        select: &Select,
        name: &Name,
        columns: &[String],
        ties: &[ast::Expr],
        ordered: bool,
    ) -> Result<Relation> {
        let cut = self.cut(select)?;
        let order_by = if ordered || cut.is_some() { select.order_by.as_slice() } else { &[] };
        let (mut rows, terms) = match select.cores.as_slice() {
            [core] => self.ordered_core(core, order_by, ties, cut.is_some(), name)?,
            cores => self.ordered_compound(cores, order_by, name)?,
        };
        rename(&mut rows.names, columns, name)?;
        let width = rows.names.len() + ties.len();
        let Some(Cut { skipped, last }) = cut else {
            let has_keys =
                |terms: &Vec<Term>| terms.iter().all(|term| term.sorting.collation.has_keys());
            let (leading, order): (Vec<_>, Vec<_>) = terms
                .filter(has_keys)
                .into_iter()
                .flatten()
                .map(|term| (term.output, term.sorting))
                .unzip();
            rows.arrange(&leading, width);
            let operator = if order.is_empty() { Operator::Project } else { Operator::Sort(order) };
            return Ok(rows.into_relation(name, operator));
        };
        let terms = terms.ok_or_else(|| {
            cannot_keep_up("a limit in an order that is not by result columns", select.at)
        })?;
        if terms.is_empty() && rows.branches.iter().any(reads_recursion) {
            // SQLite stops the recursion at the limit, so it need not have an end of its own.
            return Err(cannot_keep_up("a limit with no order on a recursive query", select.at));
        }
        let keys = self.group_keys(&rows.types[rows.names.len()..width], name.at)?;
        let leading: Vec<_> =
            (rows.names.len()..width).chain(terms.iter().map(|term| term.output)).collect();
        rows.arrange(&leading, width);
        let partitioning =
            Partitioning { keys, order: terms.into_iter().map(|term| term.sorting).collect() };
        let top =
            Top { partitioning, measure: Ranking::RowNumber, skipped, last, rankings: Vec::new() };
        let late = ties.is_empty().then(|| rows.take_late(leading.len())).flatten();
        let Some(Late { subqueries, outputs }) = late else {
            return Ok(rows.into_relation(name, Operator::Top(top)));
        };
        let parts = Parts { subqueries, ..Parts::default() };
        let (names, types, volatile) = (rows.names.clone(), rows.types.clone(), rows.volatile);
        let branch = self.over(rows.into_relation(name, Operator::Top(top)), name, parts, outputs);
        Ok(Projection { branches: vec![branch], names, types, volatile }
            .into_relation(name, Operator::Project))
    }

    /// Binds a whole query, with the terms of its order before its columns.
    pub fn live_rows(
        &mut self,
        select: &Select,
        name: &Name,
        extent: Extent,
    ) -> Result<LiveResult> {
        let (mut rows, terms) = match select.cores.as_slice() {
            [core] => self.ordered_core(core, &select.order_by, &[], true, name)?,
            cores => self.ordered_compound(cores, &select.order_by, name)?,
        };
        let terms = terms
            .ok_or_else(|| cannot_keep_up("an order that is not by result columns", select.at))?;
        let width = rows.names.len();
        let leading: Vec<_> = terms.iter().map(|term| term.output).collect();
        let mut order: Vec<_> = terms.into_iter().map(|term| term.sorting).collect();
        let has_keys = order.iter().all(|sorting| sorting.collation.has_keys());
        rows.arrange(&leading, width);
        let mut cut = None;
        if select.limit.is_some() {
            if order.is_empty() && rows.branches.iter().any(reads_recursion) {
                return Err(cannot_keep_up(
                    "a limit with no order on a recursive query",
                    select.at,
                ));
            }
            let Cut { skipped, last } =
                self.cut(select)?.unwrap_or(Cut { skipped: 0, last: u64::MAX });
            self.scopes.push(Scope::default());
            let limit = select.limit.as_ref().map(|limit| self.expr(limit)).transpose();
            self.scopes.pop();
            cut = Some(LiveCut { limit: limit?.map(|limit| limit.expr), offset: skipped });
            let count = order.len() + width;
            rows.arrange(&Vec::from_iter(0..order.len()), count);
            let partitioning = Partitioning { keys: Vec::new(), order: order.clone() };
            let (measure, skipped) = match extent {
                Extent::Result => (Ranking::RowNumber, skipped),
                Extent::Candidates => (Ranking::Rank, 0),
            };
            let top = Top { partitioning, measure, skipped, last, rankings: Vec::new() };
            // Filters are made from the plan with open parameters, and must find all below the limit.
            let is_bound = matches!(self.parameters, Parameters::Bound(_));
            let late = is_bound.then(|| rows.take_late(order.len())).flatten();
            let Late { subqueries, outputs } = late.unwrap_or_else(|| Late {
                subqueries: Vec::new(),
                outputs: (0..count).map(RowLayout::read_column).collect(),
            });
            let top = rows.into_relation(name, Operator::Top(top));
            let parts = Parts { subqueries, ..Parts::default() };
            let branches = vec![self.over(top, name, parts, outputs)];
            rows = Projection { branches, ..Projection::default() };
        } else if let ([], [branch]) = (&*order, &mut *rows.branches)
            && let Some(slot) = sorted_source(branch)
        {
            // SQLite keeps the order of a lone sorted view, and its rows' identities have it.
            branch.outputs.insert(0, Expr::Column { slot, position: 0 });
            order.push(Sorting::ASCENDING);
        }
        Ok(LiveResult {
            query: Query { branches: rows.branches, facts: None },
            leading_column: leading
                .first()
                .copied()
                .filter(|it| *it < width && cut.is_some() && has_keys),
            obstacle: (!has_keys).then(|| "an order under the application's collation".to_owned()),
            order,
            cut,
            reads: Vec::new(),
            reads_time: false,
        })
    }

    /// A `select`'s rows, and their order if that is known. Unless it is `needed`, an order that
    /// would cost more to keep up is left unknown.
    fn ordered_core(
        &mut self,
        core: &Core,
        order_by: &[Order],
        ties: &[ast::Expr],
        needed: bool,
        name: &Name,
    ) -> Result<(Projection, Option<Vec<Term>>)> {
        let selection = self.selection(core, ties)?;
        let visible = selection.outputs.len();
        let width = visible + ties.len();
        let mut extras = Vec::new();
        let mut outputs = Vec::new();
        for order in order_by {
            match result_column(&order.expr, selection.outputs.iter().map(alias))? {
                Some(output) => outputs.push(output),
                None if !needed && has_call_or_subquery(&order.expr) => break,
                None => {
                    outputs.push(width + extras.len());
                    extras.push(&order.expr);
                }
            }
        }
        let mut rows = self.projection(&selection, &extras, name)?;
        let mut terms = Vec::new();
        for (order, output) in order_by.iter().zip(outputs) {
            let mut term = self.term(order, &rows, output)?;
            term.output =
                (0..visible).find(|column| rows.repeats(*column, output)).unwrap_or(output);
            terms.push(term);
        }
        if !core.distinct {
            return Ok((rows, Some(terms)));
        }
        rows.arrange(&[], width);
        let is_known = terms.iter().all(|term| term.output < visible);
        Ok((self.distinct(rows, name)?, is_known.then_some(terms)))
    }

    fn ordered_compound(
        &mut self,
        cores: &[Core],
        order_by: &[Order],
        name: &Name,
    ) -> Result<(Projection, Option<Vec<Term>>)> {
        let rows = self.compound(cores, name)?;
        let mut terms = Vec::new();
        for order in order_by {
            match result_column(&order.expr, rows.names.iter().map(|name| Some(name.as_str())))? {
                Some(output) => terms.push(self.term(order, &rows, output)?),
                None => return Ok((rows, None)),
            }
        }
        Ok((rows, Some(terms)))
    }

    fn term(&self, order: &Order, rows: &Projection, output: usize) -> Result<Term> {
        let collation = match order.expr.without_collate().1 {
            Some(name) => self.env.collation(&name.text, name.at)?,
            None => rows.types[output].collation_or(&self.env.binary),
        };
        Ok(Term {
            output,
            sorting: Sorting {
                collation,
                descending: order.descending,
                nulls_first: order.nulls_first,
            },
        })
    }

    /// `None` if all the rows are left.
    fn cut(&mut self, select: &Select) -> Result<Option<Cut>> {
        let mut count = |term: &Option<ast::Expr>| {
            let Some(term) = term else { return Ok(None) };
            match self.constant(term)? {
                Some(Datum::Integer(count)) => Ok(u64::try_from(count).ok()),
                Some(_) => {
                    Err(Error::refused("a limit or an offset must be an integer").at(term.at))
                }
                None => Err(cannot_keep_up("a limit or an offset that is not a constant", term.at)),
            }
        };
        let limit = count(&select.limit)?;
        let skipped = count(&select.offset)?.unwrap_or(0);
        let last = limit.map_or(u64::MAX, |limit| skipped + limit);
        Ok((limit.is_some() || skipped > 0).then_some(Cut { skipped, last }))
    }

    /// The value of an expression that reads nothing, as a number if it spells one.
    pub fn constant(&mut self, expr: &ast::Expr) -> Result<Option<Datum>> {
        if expr.has_subquery() {
            return Ok(None);
        }
        self.scopes.push(Scope::default());
        let value = self.expr(expr);
        self.scopes.pop();
        let mut value = value?.expr;
        // Any count will do for a plan that only gives filters.
        value.visit_mut(&mut |part| {
            if matches!(part, Expr::Parameter(_)) {
                *part = Expr::Constant(Datum::Integer(1));
            }
        });
        if !value.slots().is_empty() {
            return Ok(None);
        }
        let sqlite = self.env.sqlite();
        to_stored(value.eval(&mut RowEnv(sqlite, &[]))?, Affinity::Numeric, sqlite).map(Some)
    }
}

fn reads_recursion(branch: &Branch) -> bool {
    let is_recursive = |derived: &Arc<Derived>| match &derived.operator {
        Operator::Recursion(_) => true,
        Operator::Project => derived.query.branches.iter().any(reads_recursion),
        Operator::Rerun(rerun) => rerun.is_recursive,
        _ => false,
    };
    branch.block.variables.iter().filter_map(|variable| variable.source.derived()).any(is_recursive)
}

/// What a variable may range over instead, if it selects only rows that rank first in a window.
pub fn leading_rows(variable: &Variable) -> Option<Source> {
    let rows = variable.source.derived().filter(|rows| rows.operator == Operator::Project)?;
    let [branch] = rows.query.branches.as_slice() else { return None };
    let [ranked] = branch.block.variables.as_slice() else { return None };
    let windows = ranked.source.derived()?;
    let Operator::Window(window) = &windows.operator else { return None };
    let ranking = |function: &WindowFunction| match function {
        WindowFunction::Ranking(ranking) => Some(*ranking),
        _ => None,
    };
    let rankings: Vec<_> = window.functions.iter().map(ranking).collect::<Option<_>>()?;
    let first_result = windows.query.branches[0].outputs.len() - window.partitioning.first_column();
    let bound = |test: &Expr| {
        let Constraint { part, comparator, value } = Constraint::of(test, Slot::FIRST, &|_| true)?;
        let Expr::Constant(Datum::Integer(bound)) = value else { return None };
        let last = match comparator {
            Comparator::Less => bound.saturating_sub(1),
            Comparator::LessOrEqual | Comparator::Equal | Comparator::Is => bound,
            _ => return None,
        };
        let Expr::Column { position, .. } = part.expr else { return None };
        let Expr::Column { position, .. } = branch.outputs[RowLayout::column_at(position)?] else {
            return None;
        };
        let measure = rankings.get(RowLayout::column_at(position)?.checked_sub(first_result)?)?;
        (part.comparison.affinity != Affinity::Text).then_some((*measure, last.max(0) as u64))
    };
    let (measure, last) = variable.selection.iter().find_map(bound)?;
    let top =
        Top { partitioning: window.partitioning.clone(), measure, skipped: 0, last, rankings };
    let copy = |of: &Derived, query, operator| {
        let Derived { label, columns, volatile, .. } = of;
        Source::Derived(Arc::new(Derived {
            label: label.clone(),
            columns: columns.clone(),
            query,
            operator,
            volatile: *volatile,
        }))
    };
    let mut query = rows.query.clone();
    Arc::make_mut(&mut query.branches[0].block).variables[0].source =
        copy(windows, windows.query.clone(), Operator::Top(top));
    Some(copy(rows, query, Operator::Project))
}
