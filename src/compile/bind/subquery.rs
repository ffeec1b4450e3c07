//! Binds subqueries. Each becomes some aggregates over a join, decorrelated if it can be.

use super::aggregate::{Clauses, Results};
use super::from::{Output, Resolved, result_columns};
use super::lateral::Tied;
use super::scope::Binder;
use super::subtype::drop_subtype;
use super::terms::order_term;
use super::types::{Type, Typed};
use super::window::has_window;
use crate::error::{Error, Result};
use crate::expr::{Comparison, Expr};
use crate::plan::{Aggregate, Branch, Function};
use crate::syntax::Place;
use crate::syntax::ast::{self, Comparator, Core, ExprKind, Item, Literal, Name, Order, Select};
use crate::value::Affinity;

/// What a test gives when its answer is unknown.
#[derive(Clone, Copy, PartialEq)]
pub enum Unknown {
    Null,
    /// Where only truth matters, false will do, and is cheaper to tell.
    MayBeFalse,
}

/// A subquery with one core, and no groups, windows or limit of its own.
struct Simple {
    ranges: Vec<Resolved>,
    core: Core,
    outputs: Vec<Output>,
}

fn one(at: Place) -> ast::Expr {
    ast::Expr { kind: ExprKind::Literal(Literal::Integer(1)), at }
}

/// Whether `limit` and `offset` do more to a query than to leave its first row.
fn is_cut(select: &Select) -> bool {
    let is_one = |limit: &ast::Expr| matches!(limit.kind, ExprKind::Literal(Literal::Integer(1)));
    select.offset.is_some() || !select.limit.as_ref().is_none_or(is_one)
}

/// `select test`.
fn selecting(kind: ExprKind, at: Place) -> Select {
    let core = Core { items: vec![Item::unnamed(ast::Expr { kind, at })], ..Core::default() };
    Select { cores: vec![core], at, ..Select::default() }
}

impl Binder<'_> {
    /// `exists (select …)`. With [`Unknown::Null`], it is NULL while events that would change it may yet come.
    pub fn exists(&mut self, select: &Select, unknown: Unknown) -> Result<Expr> {
        let mut test = self.or_rerun(
            |binder| Ok(vec![binder.own_exists(select, unknown)?.into()]),
            |_| Some(selecting(ExprKind::Exists(Box::new(select.clone())), select.at)),
        )?;
        Ok(test.remove(0).expr)
    }

    fn own_exists(&mut self, select: &Select, unknown: Unknown) -> Result<Expr> {
        self.any_core(select, |binder, query| {
            if binder.is_aggregating(&query.core) {
                let results = query.core.having.iter().collect();
                let having = binder.one_row(query, results, select.at)?.pop();
                return Ok(having
                    .map_or(Expr::truth(true), |having| Expr::Is(true, Box::new(having.expr))));
            }
            binder.any_row(&query.ranges, &query.core, unknown, select.at, |binder| {
                // Unused, but its names must resolve.
                let listed = query.core.items.iter().filter_map(Item::expr);
                binder.exprs(listed.filter(|expr| !matches!(expr.kind, ExprKind::All(_)))).map(drop)
            })
        })
    }

    /// `subject in (select …)`.
    pub fn membership(
        &mut self,
        subject: &ast::Expr,
        select: &Select,
        unknown: Unknown,
    ) -> Result<Expr> {
        let whole = || ExprKind::InSelect(Box::new(subject.clone()), Box::new(select.clone()));
        let mut test = self.or_rerun(
            |binder| Ok(vec![binder.own_membership(subject, select, unknown)?.into()]),
            // An aggregate belongs to the query that it stands in.
            |binder| (!binder.has_aggregate([subject])).then(|| selecting(whole(), select.at)),
        )?;
        Ok(test.remove(0).expr)
    }

    fn own_membership(
        &mut self,
        subject: &ast::Expr,
        select: &Select,
        unknown: Unknown,
    ) -> Result<Expr> {
        let subjects = self.row_values(subject)?;
        let at = select.at;
        self.expansion
            .spend(3 * subjects.iter().map(|subject| subject.expr.size()).sum::<usize>(), at)?;
        let mut compound_types = self.compared_types(select)?;
        for (ty, subject) in compound_types.iter_mut().zip(&subjects) {
            // Between two text columns nothing is converted, so neither is another part's number.
            if ty.affinity == Some(Affinity::Text) && subject.ty.affinity.is_some() {
                ty.affinity = Some(Affinity::Blob);
            }
        }
        let equalities = |binder: &Self, mut values: Vec<Typed>| -> Vec<Expr> {
            for (Typed { ty, .. }, last) in values.iter_mut().zip(&compound_types) {
                *ty = Type { decimal: ty.decimal, ..last.clone() };
            }
            let pairs = subjects.iter().cloned().zip(values);
            pairs.map(|(a, b)| binder.compare(Comparator::Equal, a, b).expr).collect()
        };
        if select.limit.is_some() && !is_cut(select) {
            let first = self.first_row(select)?;
            if first.len() != subjects.len() {
                return Err(wrong_width(first.len(), subjects.len(), at));
            }
            let has_row = self.exists(select, Unknown::MayBeFalse)?;
            return Ok(Expr::And([has_row].into_iter().chain(equalities(self, first)).collect()));
        }
        self.any_core(select, |binder, query| {
            if query.outputs.len() != subjects.len() {
                return Err(wrong_width(query.outputs.len(), subjects.len(), at));
            }
            let results = query.outputs.iter().map(|output| &output.expr);
            if binder.is_aggregating(&query.core) {
                let mut values =
                    binder.one_row(query, results.chain(&query.core.having).collect(), at)?;
                let having = values.split_off(subjects.len()).pop();
                let having = having.map(|having| Expr::Is(true, Box::new(having.expr)));
                return Ok(Expr::And(
                    having.into_iter().chain(equalities(binder, values)).collect(),
                ));
            }
            let mut any = |unknown, tests: &dyn Fn(&Self, Vec<Typed>) -> Vec<Expr>| {
                binder.any_row(&query.ranges, &query.core, unknown, at, |binder| {
                    let values = binder.exprs(results.clone())?;
                    let tests = tests(binder, values);
                    binder.scope().parts.conjuncts.extend(tests);
                    Ok(())
                })
            };
            let found = any(unknown, &equalities)?;
            let is_null = |value: &Typed| {
                let how = Comparison {
                    affinity: value.ty.affinity.map_or(Affinity::Blob, Affinity::for_comparison),
                    ..Comparison::EXACT
                };
                vec![Expr::compare(Comparator::Is, how, value.expr.clone(), Expr::NULL)]
            };
            let undecided = match subjects.as_slice() {
                _ if unknown == Unknown::MayBeFalse => return Ok(found),
                [subject] => Expr::Or(Box::new([
                    any(Unknown::MayBeFalse, &|_, values| is_null(&values[0]))?,
                    any(Unknown::MayBeFalse, &|_, _| is_null(subject))?,
                ])),
                // Each side's rows with a NULL are few, and only they can leave the answer open.
                _ => {
                    let mut with_null = |is_inner: bool| {
                        any(Unknown::MayBeFalse, &|binder, values| {
                            let side = if is_inner { &values } else { &subjects };
                            let has_null = Expr::Or(side.iter().flat_map(is_null).collect());
                            let not_false = |test| Expr::Is(false, Box::new(test)).negated();
                            let rest = equalities(binder, values).into_iter().map(not_false);
                            [has_null].into_iter().chain(rest).collect()
                        })
                    };
                    Expr::Or(Box::new([with_null(true)?, with_null(false)?]))
                }
            };
            Ok(Expr::Or(Box::new([found, Expr::only_if(undecided.negated(), Expr::truth(false))])))
        })
    }

    /// The types under which `in` compares all the rows of a compound: those of its last part. Empty for
    /// any other query.
    fn compared_types(&mut self, select: &Select) -> Result<Vec<Type>> {
        let [_, .., last] = select.cores.as_slice() else { return Ok(Vec::new()) };
        let last = Select {
            with: select.with.clone(),
            cores: vec![last.clone()],
            at: select.at,
            ..Select::default()
        };
        let (slot, timers) = (self.next_slot, self.scope().parts.timers.len());
        let values = self.own_first_row(&last)?;
        self.scope().parts.forget_from(slot);
        self.scope().parts.timers.truncate(timers);
        self.next_slot = slot;
        Ok(values.into_iter().map(|value| value.ty).collect())
    }

    /// `(select …)` as a value: that of its first row.
    pub fn scalar(&mut self, select: &Select) -> Result<Typed> {
        let mut values = self.row_of(select)?;
        match values.len() {
            1 => Ok(values.remove(0)),
            width => Err(wrong_width(width, 1, select.at)),
        }
    }

    /// `(select …)` as a row value. Its columns keep their affinities, but not their collations.
    pub fn row_of(&mut self, select: &Select) -> Result<Vec<Typed>> {
        let selected = |Typed { expr, ty }| Typed { expr, ty: ty.selected(select) };
        Ok(self.first_row(select)?.into_iter().map(selected).collect())
    }

    /// A query's first row, or NULLs.
    fn first_row(&mut self, select: &Select) -> Result<Vec<Typed>> {
        let values =
            self.or_rerun(|binder| binder.own_first_row(select), |_| Some(select.clone()))?;
        if self.scopes.len() == 1 && self.expansion.expanding.is_empty() && self.in_condition {
            self.scalars.extend(values.iter().map(|value| value.expr.clone()));
        }
        Ok(values)
    }

    fn own_first_row(&mut self, select: &Select) -> Result<Vec<Typed>> {
        let ctes = self.enter(select);
        let mut first = Select { with: Vec::new(), ..select.clone() };
        let is_simple = is_simple(&first);
        if !is_simple && !first.order_by.is_empty() && first.limit.is_none() {
            first.limit = Some(one(select.at));
        }
        let query = self.simplify(&first)?;
        let mut values;
        if self.is_aggregating(&query.core) {
            let outputs = query.outputs.iter().map(|output| &output.expr);
            values =
                self.one_row(&query, outputs.chain(&query.core.having).collect(), select.at)?;
            if let Some(having) = values.split_off(query.outputs.len()).pop() {
                for value in &mut values {
                    value.expr = Expr::only_if(having.expr.clone(), value.expr.clone());
                }
            }
            for value in values.iter_mut().filter(|value| !value.ty.decimal) {
                drop_subtype(&mut value.expr);
            }
        } else {
            let order_by = if is_simple { select.order_by.as_slice() } else { &[] };
            values = self.first_values(&query, order_by, select.at)?;
        }
        self.expansion.ctes.truncate(ctes);
        Ok(values)
    }

    /// Brings a subquery's CTEs into scope, and gives the count to truncate them to.
    fn enter(&mut self, select: &Select) -> usize {
        self.expansion.ctes.extend(select.with.iter().cloned());
        self.expansion.ctes.len() - select.with.len()
    }

    /// The `or` of a test over each part of a union. A `limit 1` is left out.
    fn any_core(
        &mut self,
        select: &Select,
        mut test: impl FnMut(&mut Self, &Simple) -> Result<Expr>,
    ) -> Result<Expr> {
        const MOST_PARTS_TESTED_APART: usize = 8;
        let ctes = self.enter(select);
        let is_union =
            |core: &Core| matches!(core.operator, ast::Compound::Union | ast::Compound::UnionAll);
        let apart = select.cores.iter().all(is_union)
            && select.cores.len() <= MOST_PARTS_TESTED_APART
            && !is_cut(select);
        let mut tests = Vec::new();
        for cores in select.cores.chunks(if apart { 1 } else { usize::MAX }) {
            let part = match is_cut(select) {
                true => Select { with: Vec::new(), ..select.clone() },
                false => Select { cores: cores.to_vec(), at: select.at, ..Select::default() },
            };
            let query = self.simplify(&part)?;
            tests.push(test(self, &query)?);
        }
        self.expansion.ctes.truncate(ctes);
        Ok(if tests.len() == 1 { tests.remove(0) } else { Expr::Or(tests.into()) })
    }

    /// Turns any other subquery into a simple one over a derived relation.
    fn simplify(&mut self, select: &Select) -> Result<Simple> {
        if is_simple(select) {
            let core = select.cores[0].clone();
            let ranges = self.resolve(&core.from)?;
            return Ok(Simple { outputs: result_columns(&core.items, &ranges)?, ranges, core });
        }
        let at = select.at;
        let mut name = Name::new("subquery", at);
        while self.variable(&name).is_ok() {
            name.text.push('_');
        }
        let Tied { relation, ties } = self.derive_tied(select, &name, &[])?;
        let ranges = vec![Resolved { ties, ..Resolved::new(name, relation) }];
        let outputs = result_columns(&[Item::Everything(at)], &ranges)?;
        Ok(Simple { ranges, core: Core::default(), outputs })
    }

    /// Whether a join has any row. `narrow` may add conjuncts to it.
    pub fn any_row(
        &mut self,
        ranges: &[Resolved],
        core: &Core,
        unknown: Unknown,
        at: Place,
        mut narrow: impl FnMut(&mut Self) -> Result<()>,
    ) -> Result<Expr> {
        let slot = self.allocate(at)?;
        let volatile_calls = self.findings.volatile_calls;
        let branches = self.branches(ranges, core, |binder| narrow(binder).map(|()| Vec::new()))?;
        // With no `from` there is one row, so its tests are the answer, and a join can probe by them.
        if let [Branch { block, .. }] = &*branches
            && block.variables.is_empty()
            && block.timers.is_empty()
            && volatile_calls == self.findings.volatile_calls
        {
            self.scope().parts.subqueries.extend_from_slice(&block.subqueries);
            return Ok(Expr::Is(true, Box::new(Expr::And(block.conjuncts.clone().into()))));
        }
        let decided =
            if unknown == Unknown::Null { self.decided(&branches[0].block, at)? } else { None };
        let found = self.add_exists(slot, branches, volatile_calls);
        Ok(match decided {
            Some(decided) => {
                Expr::Or(Box::new([found, Expr::only_if(decided, Expr::truth(false))]))
            }
            None => found,
        })
    }

    /// The results of a query that aggregates all its rows into one.
    fn one_row(
        &mut self,
        query: &Simple,
        results: Vec<&ast::Expr>,
        at: Place,
    ) -> Result<Vec<Typed>> {
        let slot = self.allocate(at)?;
        let volatile_calls = self.findings.volatile_calls;
        let clauses = Clauses { core: &query.core, group_by: Vec::new(), results };
        let bound = self.aggregation(&query.ranges, &clauses, Results::Subquery(slot))?;
        self.add_subquery(slot, bound.branches, bound.aggregates, volatile_calls);
        let parts = &mut self.scope().parts;
        parts.subqueries.extend(bound.parts.subqueries);
        parts.timers.extend(bound.parts.timers);
        Ok(bound.results)
    }

    fn first_values(&mut self, query: &Simple, terms: &[Order], at: Place) -> Result<Vec<Typed>> {
        let slot = self.allocate(at)?;
        let volatile_calls = self.findings.volatile_calls;
        let mut order_by = Vec::new();
        for order in terms {
            let expr = order_term(&order.expr, &query.outputs)?;
            order_by.push(Order { expr, ..order.clone() });
        }
        let mut aggregates = Vec::new();
        let mut types = Vec::new();
        let branches = self.branches(&query.ranges, &query.core, |binder| {
            let values = binder.exprs(query.outputs.iter().map(|output| &output.expr))?;
            let (order, terms) = binder.ordering(&order_by)?;
            let mut inputs = Vec::new();
            aggregates.clear();
            types.clear();
            for Typed { expr, ty } in values {
                let first = Aggregate::simple(Function::First);
                aggregates.push(Aggregate { input: inputs.len(), order: order.clone(), ..first });
                types.push(ty);
                inputs.push(expr);
                inputs.extend(terms.iter().cloned());
            }
            Ok(inputs)
        })?;
        self.add_subquery(slot, branches, aggregates, volatile_calls);
        let value = |(position, ty)| Typed { expr: Expr::Subquery { slot, position }, ty };
        Ok(types.into_iter().enumerate().map(value).collect())
    }
}

fn is_simple(select: &Select) -> bool {
    let [core] = select.cores.as_slice() else { return false };
    let mut values = core
        .items
        .iter()
        .filter_map(Item::expr)
        .chain(select.order_by.iter().map(|order| &order.expr));
    core.group_by.is_empty() && !is_cut(select) && !values.any(has_window)
}

fn wrong_width(width: usize, wanted: usize, at: Place) -> Error {
    Error::definition(format!("the subquery gives {width} columns, not {wanted}"), at)
}
