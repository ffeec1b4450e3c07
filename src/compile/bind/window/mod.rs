//! Binds a `select` with window functions, in three layers: the values that its results and windows
//! read, a relation for each window, and the results.

mod hoist;
mod whole_partition;

use self::hoist::{Hoisted, Method, WindowCall};
use super::projection::{Projection, Selection};
use super::scope::{Binder, Binding, Parts, Scope};
use super::types::{Type, exact_aggregate};
use crate::error::Result;
use crate::expr::{Expr, Slot};
use crate::plan::{
    self, Aggregate, Branch, Function, Operator, Partitioning, RowLayout, WindowFunction,
};
use crate::sqlite::{RuleSql, ShownTable};
use crate::syntax::ast::{self, ExprKind, Name, Order};
use crate::syntax::{Nested, quote};
use crate::value::Sorting;

pub fn has_window(expr: &ast::Expr) -> bool {
    expr.any(&mut |part| matches!(part, Nested::Expr(ast::Expr { kind: ExprKind::Call(call), .. }) if call.window.is_some()))
}

impl Binder<'_> {
    pub fn windowed(
        &mut self,
        selection: &Selection<'_>,
        results: &[&ast::Expr],
        name: &Name,
    ) -> Result<Projection> {
        let mut hoisted = Hoisted::default();
        let mut results: Vec<_> = results.iter().map(|result| (*result).clone()).collect();
        for result in &mut results {
            self.hoist(result, selection, &mut hoisted)?;
        }
        let Hoisted { values, names, mut calls } = hoisted;
        let aggregates = self.is_aggregating(selection.core) || self.has_aggregate(&values);
        let mut rows =
            self.values(selection, &values.iter().collect::<Vec<_>>(), aggregates, name)?;
        rows.names = names;
        for call in &mut calls {
            share_operands(call, &rows);
        }
        let volatile_calls = self.findings.volatile_calls;
        let volatile = rows.volatile;
        rows = self.with_partition_aggregates(rows, &mut calls, name)?;
        let only_look_ups = calls.is_empty().then(|| rows.branches[0].clone());
        let relation = loop {
            if calls.is_empty() {
                break rows.into_relation(name, Operator::Project);
            }
            let leading = calls[0].leading();
            let partitioning = self.partitioning(&calls[0], &rows)?;
            let mut functions = Vec::new();
            let width = rows.types.len();
            let mut later = Vec::new();
            let mut types = Vec::new();
            for call in calls {
                if call.leading() != leading || self.partitioning(&call, &rows)? != partitioning {
                    later.push(call);
                    continue;
                }
                functions.push(self.window_function(&call, &partitioning, &rows)?);
                types.push(call.result_type(&rows));
                rows.names.push(call.label);
            }
            calls = later;
            rows.arrange(&leading, width);
            rows.types.extend(types);
            let names = rows.names.clone();
            let types = rows.types.clone();
            let relation = rows
                .into_relation(name, Operator::Window(plan::Window { partitioning, functions }));
            if calls.is_empty() {
                break relation;
            }
            let outputs = (0..types.len()).map(RowLayout::read_column).collect();
            rows = Projection {
                branches: vec![self.over(relation, name, Parts::default(), outputs)],
                names,
                types,
                volatile,
            };
        };
        let bindings = vec![Binding::new(name.clone(), Slot::FIRST, relation.clone())];
        self.scopes.push(Scope { bindings, ..Scope::default() });
        let (outputs, types): (Vec<_>, _) =
            self.exprs(&results)?.into_iter().map(|value| (value.expr, value.ty)).unzip();
        let parts = self.scopes.pop().unwrap_or_default().parts;
        let branch = match only_look_ups {
            // With no relation between, a limit can put the look-ups off.
            Some(Branch { block, outputs: values })
                if parts.timers.is_empty() && parts.subqueries.is_empty() =>
            {
                let value = |position| {
                    RowLayout::column_at(position).map_or(Expr::NULL, |it| values[it].clone())
                };
                let outputs = outputs.iter().map(|output| output.with_columns(&mut { value }));
                Branch { block, outputs: outputs.collect() }
            }
            _ => self.over(relation, name, parts, outputs),
        };
        Ok(Projection {
            branches: vec![branch],
            names: Vec::new(),
            types,
            volatile: volatile || self.findings.volatile_calls > volatile_calls,
        })
    }

    fn partitioning(&self, call: &WindowCall, rows: &Projection) -> Result<Partitioning> {
        let sorting = |(value, order): &(usize, Order)| Sorting {
            collation: rows.types[*value].collation_or(&self.env.binary),
            descending: order.descending,
            nulls_first: order.nulls_first,
        };
        Ok(Partitioning {
            keys: self
                .group_keys(call.partition_by.iter().map(|key| &rows.types[*key]), call.name.at)?,
            order: call.order_by.iter().map(sorting).collect(),
        })
    }

    /// The aggregate of a frame that we slide, whose inputs are the call's arguments.
    fn frame_aggregate(
        &self,
        call: &WindowCall,
        function: &Function,
        rows: &Projection,
    ) -> Aggregate {
        let sorting = |value: &usize| Sorting {
            collation: rows.types[*value].collation_or(&self.env.binary),
            descending: call.name.is("max"),
            nulls_first: false,
        };
        Aggregate {
            order: call.arguments[1..].iter().map(sorting).collect(),
            exact: call.result_type(rows).decimal,
            ..Aggregate::simple(function.clone())
        }
    }

    fn window_function(
        &self,
        call: &WindowCall,
        partitioning: &Partitioning,
        rows: &Projection,
    ) -> Result<WindowFunction> {
        let output = |value: &usize| partitioning.first_column() + value;
        let collation = |value: &usize| rows.types[*value].collation_or(&self.env.binary);
        let aggregate = |function: &Function| Aggregate {
            input: output(&call.arguments[0]),
            ..self.frame_aggregate(call, function, rows)
        };
        Ok(match &call.method {
            Method::Ranking(ranking) => WindowFunction::Ranking(*ranking),
            Method::Neighbour { distance } => WindowFunction::Neighbour {
                value: output(&call.arguments[0]),
                distance: *distance,
                otherwise: call.arguments.get(1).map(output),
            },
            Method::Frame { function, start, end } => {
                WindowFunction::Frame { aggregate: aggregate(function), start: *start, end: *end }
            }
            Method::Range { function, start, end } => {
                WindowFunction::Range { aggregate: aggregate(function), start: *start, end: *end }
            }
            Method::Other { filter, frame } => {
                let column = |value: &usize| {
                    format!(
                        "c{} collate {}",
                        RowLayout::column(output(value)),
                        quote(collation(value).name())
                    )
                };
                let arguments: Vec<_> = call.arguments.iter().map(column).collect();
                let filter =
                    filter.as_ref().map(|filter| format!(" filter (where {})", column(filter)));
                let term = |(value, order): &(usize, Order)| {
                    let direction = if order.descending { "desc" } else { "asc" };
                    format!(
                        "{} {direction} nulls {}",
                        column(value),
                        if order.nulls_first { "first" } else { "last" }
                    )
                };
                let terms: Vec<_> = call.order_by.iter().map(term).collect();
                let order = if terms.is_empty() {
                    String::new()
                } else {
                    format!("order by {}", terms.join(", "))
                };
                let exact =
                    exact_aggregate(&call.name.text).filter(|_| call.result_type(rows).decimal);
                let table = self
                    .env
                    .create(ShownTable::plain(RowLayout::column(output(&rows.types.len()))))?;
                let sql = RuleSql::new(&format!(
                    "select rowid, {}({}){} over ({order}{frame}) from {}",
                    quote(exact.unwrap_or(&call.name.text)),
                    arguments.join(", "),
                    filter.unwrap_or_default(),
                    table.name
                ));
                self.validate(&sql, call.name.at)?;
                let amount = exact.map(|_| output(&call.arguments[0]));
                WindowFunction::Other { name: call.name.text.clone(), sql, table, amount }
            }
        })
    }
}

impl WindowCall {
    fn result_type(&self, rows: &Projection) -> Type {
        Type::of_call(&self.name.text, self.arguments.iter().map(|value| &rows.types[*value]))
    }

    /// The values that divide and order its rows.
    fn leading(&self) -> Vec<usize> {
        self.partition_by
            .iter()
            .copied()
            .chain(self.order_by.iter().map(|(value, _)| *value))
            .collect()
    }
}

/// Has a call's window name the first of equal values, so that equal windows look alike.
fn share_operands(call: &mut WindowCall, rows: &Projection) {
    for value in
        call.partition_by.iter_mut().chain(call.order_by.iter_mut().map(|(value, _)| value))
    {
        let is_same = |earlier: &usize| {
            rows.repeats(*earlier, *value)
                && rows.types[*earlier].collation == rows.types[*value].collation
        };
        *value = (0..*value).find(is_same).unwrap_or(*value);
    }
}
