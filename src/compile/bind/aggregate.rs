//! Binds queries that aggregate.

use std::sync::Arc;

use super::call::cannot_keep_up;
use super::from::Resolved;
use super::scope::{Binder, Parts};
use super::subtype::boxed;
use super::types::{Type, Typed};
use crate::error::{Error, Result};
use crate::expr::{Expr, Slot};
use crate::plan::{Aggregate, Branch, Function, RowLayout, SqlAggregate};
use crate::sqlite::RuleSql;
use crate::sqlite::ShownTable;
use crate::sqlite::{BOX_FUNCTION, FunctionKind, VALUE_FUNCTION};
use crate::syntax::ast::{self, Call, ExprKind, Order};
use crate::syntax::{Nested, quote};
use crate::value::{Datum, Sorting};

/// Where the results of an aggregating query find its aggregates.
#[derive(Clone, Copy)]
pub enum Results {
    /// In the result of the subquery with this slot.
    Subquery(Slot),
    /// In the row of a group, in slot 0.
    Group,
}

/// A scope whose rows have been collapsed to one: a column there means an aggregate of them.
pub struct AggregateScope {
    results: Results,
    keys: Vec<Typed>,
    /// The aggregate calls and bare columns met so far, to bind again in other branches.
    requests: Vec<ast::Expr>,
    aggregates: Vec<Aggregate>,
    inputs: Vec<Expr>,
    /// Which row a bare column comes from: as in SQLite, that of a lone `min` or `max`.
    bare_order: Vec<Order>,
    /// The parts of the block beneath, set aside.
    inner: Parts,
}

/// A query that aggregates, bound.
pub struct Aggregation {
    pub branches: Vec<Branch>,
    pub keys: Vec<Type>,
    pub aggregates: Vec<Aggregate>,
    pub results: Vec<Typed>,
    /// The subqueries that the results use.
    pub parts: Parts,
}

/// The clauses of a query that aggregates.
pub struct Clauses<'a> {
    pub core: &'a ast::Core,
    pub group_by: Vec<&'a ast::Expr>,
    pub results: Vec<&'a ast::Expr>,
}

impl Binder<'_> {
    fn aggregate_calls<'e>(&self, exprs: impl IntoIterator<Item = &'e ast::Expr>) -> Vec<Call> {
        let mut calls = Vec::new();
        for expr in exprs {
            expr.any(&mut |part| {
                if let Nested::Expr(ast::Expr { kind: ExprKind::Call(call), .. }) = part
                    && call.window.is_none()
                    && self.function_kind(call).is_ok_and(|kind| kind == FunctionKind::Aggregate)
                {
                    calls.push((**call).clone());
                }
                false
            });
        }
        calls
    }

    pub fn has_aggregate<'e>(&self, exprs: impl IntoIterator<Item = &'e ast::Expr>) -> bool {
        !self.aggregate_calls(exprs).is_empty()
    }

    pub fn is_aggregating(&self, core: &ast::Core) -> bool {
        !core.group_by.is_empty()
            || core.having.is_some()
            || self.has_aggregate(core.items.iter().filter_map(ast::Item::expr))
    }

    /// Binds a query whose branches give the keys and then the aggregates' inputs.
    pub fn aggregation(
        &mut self,
        ranges: &[Resolved],
        clauses: &Clauses<'_>,
        results: Results,
    ) -> Result<Aggregation> {
        let mut first: Option<(Aggregation, Vec<ast::Expr>)> = None;
        let branches = self.branches(ranges, clauses.core, |binder| {
            let keys = binder.exprs(clauses.group_by.iter().copied())?;
            let aggregating = AggregateScope {
                results,
                keys,
                requests: Vec::new(),
                aggregates: Vec::new(),
                inputs: Vec::new(),
                bare_order: binder.bare_order(&clauses.results),
                inner: std::mem::take(&mut binder.scope().parts),
            };
            binder.scope().aggregating = Some(aggregating);
            let results = match &first {
                Some((_, requests)) => binder.exprs(requests)?,
                None => {
                    clauses.results.iter().map(|expr| binder.result(expr)).collect::<Result<_>>()?
                }
            };
            let aggregating = binder.scope().aggregating.take().expect("set above");
            let parts = std::mem::replace(&mut binder.scope().parts, aggregating.inner);
            let (outputs, keys): (Vec<_>, _) =
                aggregating.keys.into_iter().map(|key| (key.expr, key.ty)).unzip();
            let aggregates = aggregating.aggregates;
            first.get_or_insert((
                Aggregation { branches: Vec::new(), keys, aggregates, results, parts },
                aggregating.requests,
            ));
            Ok(outputs.into_iter().chain(aggregating.inputs).collect())
        })?;
        Ok(Aggregation { branches, ..first.expect("every query has a branch").0 })
    }

    fn bare_order(&self, results: &[&ast::Expr]) -> Vec<Order> {
        let calls = self.aggregate_calls(results.iter().copied());
        let extreme = calls.iter().rfind(|call| call.name.is("min") || call.name.is("max"));
        extreme.map(extreme_order).unwrap_or_default()
    }

    /// A whole result column, which may simply be a key.
    fn result(&mut self, expr: &ast::Expr) -> Result<Typed> {
        let depth = self.scopes.len() - 1;
        let may_be_key = !matches!(expr.kind, ExprKind::Column(_)) && !expr.has_subquery();
        // It may use aliases of aggregates, which bind only in the collapsed scope.
        if may_be_key
            && let Ok(Some(key)) = self.in_input_scope(depth, |binder, aggregating| {
                Ok(binder.expr(expr).ok().and_then(|value| aggregating.key(value)))
            })
        {
            return Ok(key);
        }
        self.expr(expr)
    }

    /// Runs `bind` in the scope at `depth` as it was before it collapsed.
    fn in_input_scope<T>(
        &mut self,
        depth: usize,
        bind: impl FnOnce(&mut Self, &mut AggregateScope) -> Result<T>,
    ) -> Result<T> {
        let deeper = self.scopes.split_off(depth + 1);
        let mut aggregating = self.scope().aggregating.take().expect("the scope has collapsed");
        std::mem::swap(&mut self.scope().parts, &mut aggregating.inner);
        let bound = bind(self, &mut aggregating);
        self.scopes.truncate(depth + 1);
        std::mem::swap(&mut self.scope().parts, &mut aggregating.inner);
        self.scope().aggregating = Some(aggregating);
        self.scopes.extend(deeper);
        bound
    }

    pub fn aggregated_column(&mut self, depth: usize, column: &ast::Column) -> Result<Typed> {
        let request = ast::Expr { kind: ExprKind::Column(column.clone()), at: column.name.at };
        self.in_input_scope(depth, |binder, aggregating| {
            let value = binder.expr(&request)?;
            if let Some(key) = aggregating.key(value.clone()) {
                return Ok(key);
            }
            let (order, terms) = binder.ordering(&aggregating.bare_order)?;
            let first = Aggregate { order, ..Aggregate::simple(Function::First) };
            let inputs = [value.expr].into_iter().chain(terms).collect();
            Ok(Typed { expr: aggregating.add(request.clone(), first, inputs), ty: value.ty })
        })
    }

    pub fn ordering(&mut self, order_by: &[Order]) -> Result<(Vec<Sorting>, Vec<Expr>)> {
        let term = |order: &Order| {
            let Typed { expr, ty } = self.expr(&order.expr)?;
            let collation = ty.collation_or(&self.env.binary);
            Ok((
                Sorting { collation, descending: order.descending, nulls_first: order.nulls_first },
                expr,
            ))
        };
        order_by.iter().map(term).collect()
    }

    /// Binds a call of an aggregate function.
    pub fn aggregate(&mut self, whole: &ast::Expr) -> Result<Typed> {
        let ExprKind::Call(call) = &whole.kind else { unreachable!("only calls aggregate") };
        let name = call.name.text.to_ascii_lowercase();
        if self.scope().aggregating.is_none() {
            let message = format!("misuse of aggregate {name}(): put it in a subquery");
            return Err(Error::definition(message, whole.at));
        }
        let innermost = self.scopes.len() - 1;
        self.check_own_aggregate(call, |column| {
            matches!(self.find_at(innermost, column), Ok(Some(_)))
        })?;
        let function = match Function::named(&name) {
            Some(Function::Count) if call.arguments.is_empty() && call.filter.is_none() => {
                Function::CountRows
            }
            Some(function) => function,
            None => return self.other_aggregate(whole, call, name),
        };
        self.in_input_scope(self.scopes.len() - 1, |binder, aggregating| {
            let mut arguments = binder.exprs(&call.arguments)?.into_iter();
            let Typed { expr: mut value, ty } =
                arguments.next().unwrap_or_else(|| Expr::truth(true).into());
            if let Some(filter) = &call.filter {
                value = Expr::only_if(binder.expr(filter)?.expr, value);
            }
            let distinct = call.distinct.then(|| ty.collation_or(&binder.env.binary));
            if distinct.as_ref().is_some_and(|collation| !collation.has_keys()) {
                return Err(cannot_keep_up("distinct under the application's collation", whole.at));
            }
            let (order, terms) = match function {
                Function::Extreme => binder.ordering(&extreme_order(call))?,
                Function::Concat => binder.ordering(&call.order_by)?,
                _ => Default::default(),
            };
            let mut inputs: Vec<_> = function.has_input().then_some(value).into_iter().collect();
            if function == Function::Concat {
                inputs.push(
                    arguments.next().map_or(Expr::Constant(Datum::text(",")), |given| given.expr),
                );
            }
            inputs.extend(terms);
            let ty = Type::of_call(&name, [&ty].into_iter());
            let aggregate = Aggregate { function, input: 0, order, distinct, exact: ty.decimal };
            let expr = aggregating.add(whole.clone(), aggregate, inputs);
            Ok(Typed { expr, ty })
        })
    }

    /// Has no form for an aggregate that reads only columns of a query further out: in SQL it then
    /// aggregates that query's rows. A rule's own variables have one row each, and so do no harm.
    pub fn check_own_aggregate(
        &self,
        call: &Call,
        is_own: impl Fn(&ast::Column) -> bool,
    ) -> Result<()> {
        let is_of_outer_query = |column: &ast::Column| {
            let found = (0..self.scopes.len())
                .rev()
                .find_map(|depth| self.find_at(depth, column).ok().flatten());
            found
                .map(|found| self.binding(found))
                .is_some_and(|binding| binding.previous.is_none() && !binding.is_changed_row)
        };
        let mut reads_own = false;
        let mut reads_outer = false;
        for operand in call.arguments.iter().chain(&call.filter) {
            reads_own |= operand.any(&mut |part| match part {
                Nested::Expr(ast::Expr { kind: ExprKind::Column(column), .. }) => {
                    reads_outer |= is_of_outer_query(column);
                    is_own(column)
                }
                Nested::Expr(_) => false,
                Nested::Select(_) => true,
            });
        }
        if reads_outer && !reads_own {
            return Err(cannot_keep_up(
                "an aggregate of only an outer query's columns",
                call.name.at,
            ));
        }
        Ok(())
    }

    /// An aggregate that SQLite computes. Its arguments and its result keep their subtypes.
    fn other_aggregate(&mut self, whole: &ast::Expr, call: &Call, name: String) -> Result<Typed> {
        self.in_input_scope(self.scopes.len() - 1, |binder, aggregating| {
            let mut passes = Expr::truth(true);
            if let Some(filter) = &call.filter {
                passes = Expr::only_if(binder.expr(filter)?.expr, passes);
            }
            let arguments = binder.exprs(&call.arguments)?;
            let mut inputs = vec![passes.clone()];
            let mut list = Vec::new();
            for (index, Typed { expr, ty }) in arguments.iter().enumerate() {
                // A row that fails the filter may be one for which the argument fails.
                let value = Expr::only_if(passes.clone(), expr.clone());
                inputs.push(boxed(&value).unwrap_or_else(|| expr.clone()));
                list.push(format!(
                    "{VALUE_FUNCTION}(c{index}) collate {}",
                    quote(ty.collation_or(&binder.env.binary).name())
                ));
            }
            let (order, terms) = binder.ordering(&call.order_by)?;
            inputs.extend(terms);
            let table = binder.env.create(ShownTable::plain(arguments.len()))?;
            let sql = RuleSql::new(&format!(
                "select {BOX_FUNCTION}({}({}{})) from {}",
                quote(&name),
                if call.distinct { "distinct " } else { "" },
                list.join(", "),
                table.name
            ));
            binder.validate(&sql, whole.at)?;
            let function = Function::Other(Arc::new(SqlAggregate {
                name,
                arguments: arguments.len(),
                sql,
                table,
            }));
            let distinct = call.distinct.then(|| binder.env.binary.clone());
            let result = aggregating.add(
                whole.clone(),
                Aggregate { order, distinct, ..Aggregate::simple(function) },
                inputs,
            );
            Ok(Typed {
                expr: binder.unboxed(result),
                ty: Type::over(arguments.iter().map(|argument| &argument.ty)),
            })
        })
    }
}

fn extreme_order(call: &Call) -> Vec<Order> {
    let descending = call.name.is("max");
    call.arguments
        .iter()
        .map(|expr| Order { expr: expr.clone(), descending, nulls_first: false })
        .collect()
}

impl AggregateScope {
    fn layout(&self) -> RowLayout {
        RowLayout::with_keys(self.keys.len())
    }

    /// The key that `value` is, if all the rows of a group spell it alike.
    fn key(&self, value: Typed) -> Option<Typed> {
        let is_value = |key: &Typed| {
            key.expr == value.expr
                && key.ty.collation.as_ref().is_none_or(|collation| collation.is_binary())
        };
        let position = self.layout().key(self.keys.iter().position(is_value)?);
        Some(Typed { expr: Expr::Column { slot: Slot::FIRST, position }, ty: value.ty })
    }

    fn add(&mut self, request: ast::Expr, aggregate: Aggregate, inputs: Vec<Expr>) -> Expr {
        let index = self.aggregates.len();
        self.aggregates.push(Aggregate { input: self.inputs.len(), ..aggregate });
        self.inputs.extend(inputs);
        self.requests.push(request);
        match self.results {
            Results::Subquery(slot) => Expr::Subquery { slot, position: index },
            Results::Group => {
                Expr::Column { slot: Slot::FIRST, position: self.layout().value(index) }
            }
        }
    }
}
