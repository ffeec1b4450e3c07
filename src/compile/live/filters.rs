//! Relaxes a query with open parameters to [`Filter`]s, which all its instances share.
//!
//! In `select i.title, u.name from issue i join user u on u.id = i.owner where i.project = ?`, a
//! change to `issue` concerns the instances with its project. One to `user` concerns all, unless the
//! filter has the join too. Leaving out a table or a test only lets more rows through.

use std::sync::Arc;

use crate::expr::{Comparison, Constraint, Expr, Slot, Slots};
use crate::plan::{
    Block, Branch, Derived, Filter, Function, Horizon, List, ListTerm, LiveResult, Operator,
    Presence, Query, RowLayout, Source, Subquery, SubqueryForm, Variable,
};
use crate::syntax::ast::Comparator;
use crate::value::{Affinity, Sorting};

/// How much a filter works out.
#[derive(Clone, Copy, PartialEq)]
pub enum Reach {
    /// One table's selection, which needs no probe and no state.
    Selections,
    /// The joins, views and groups that lead to a parameter too.
    Joins,
}

/// Some of a block's variables and subqueries, with what ties them.
#[derive(Default)]
struct Part {
    block: Block,
    /// Those of the variables that stand for an `exists`.
    witnesses: Slots,
}

pub fn filters(plan: &LiveResult, reach: Reach) -> Vec<Filter> {
    let mut found = Vec::new();
    let is_cut = plan.cut.is_some();
    let top = plan.query.branches[0].block.variables.first().filter(|_| is_cut);
    let rows = top.and_then(|top| top.source.derived()).map_or(&plan.query, |top| &top.query);
    let has_horizon = reach == Reach::Joins && plan.leading_column.is_some();
    for branch in &rows.branches {
        relax(branch, reach, plan.order.first().filter(|_| has_horizon), &mut found);
    }
    if let ([filter], [branch]) = (&mut *found, &*rows.branches) {
        filter.list = list(plan, branch, filter);
    }
    found
}

/// `branch` gives the result's rows, before any limit, and `filter` is its only one.
fn list(plan: &LiveResult, Branch { block, outputs }: &Branch, filter: &Filter) -> Option<List> {
    let [variable] = &*block.variables else { return None };
    let is_steady = |test: &Expr| !test.slots().meets(Slots::CLOCK | Slots::VOLATILE);
    let is_selection = variable.source.table().is_some()
        && variable.presence == Presence::Required
        && block.subqueries.is_empty()
        && block.timers.is_empty()
        && block.conjuncts.iter().chain(&*variable.selection).all(is_steady);
    if !is_selection || plan.order.is_empty() || plan.cut.as_ref().is_some_and(|it| it.offset > 0) {
        return None;
    }
    let (terms, rest) = outputs.split_at_checked(plan.order.len())?;
    // A limit's rows have the terms twice: for it, and for the result.
    let columns = rest.get(if plan.cut.is_some() { terms.len() } else { 0 }..)?;
    let own = &filter.query.branches[0].outputs;
    let position = |column| own.iter().position(|it| it == column).map(RowLayout::column);
    let term = |(term, sorting): (&Expr, &Sorting)| {
        let column = columns.iter().position(|it| it == term)?;
        Some(ListTerm { column, sorting: sorting.clone() })
    };
    Some(List {
        positions: columns.iter().map(position).collect::<Option<_>>()?,
        order: terms.iter().zip(&plan.order).map(term).collect::<Option<_>>()?,
    })
}

fn has_parameter(expr: &Expr) -> bool {
    let mut found = false;
    expr.visit(&mut |part| found |= matches!(part, Expr::Parameter(_)));
    found
}

/// Whether a relation is the same for every instance, and the network can find its rows by key.
fn is_shareable(derived: &Derived) -> bool {
    !derived.volatile
        && matches!(derived.operator, Operator::Project | Operator::Group(_))
        && derived.query.branches.iter().all(is_shareable_branch)
}

fn is_shareable_branch(Branch { block, outputs }: &Branch) -> bool {
    let variable = |variable: &Variable| {
        !variable.selection.iter().any(has_parameter)
            && variable.source.derived().is_none_or(|derived| is_shareable(derived))
    };
    block.timers.is_empty()
        && !block.conjuncts.iter().chain(outputs).any(has_parameter)
        && block.variables.iter().all(variable)
        && block.subqueries.iter().all(is_shareable_subquery)
}

fn is_shareable_subquery(subquery: &Subquery) -> bool {
    match &subquery.form {
        SubqueryForm::Decorrelated { groups, keys } => {
            is_shareable(groups) && !keys.iter().any(has_parameter)
        }
        SubqueryForm::Correlated { .. } => false,
    }
}

/// Adds the filters of a branch, whose first output sorts by `order` if that is given.
fn relax(branch: &Branch, reach: Reach, order: Option<&Sorting>, found: &mut Vec<Filter>) {
    let block = &*branch.block;
    let mut conjuncts = block.conjuncts.clone();
    let mut parts = Vec::new();
    for variable in block.variables.iter().filter(|it| it.presence != Presence::Absent) {
        match &variable.source {
            Source::Derived(derived) if reach == Reach::Selections || !is_shareable(derived) => {
                relax_all(&derived.query.branches, reach, found);
            }
            _ => parts.push(Part::of(variable, variable.slot, &mut conjuncts)),
        }
    }
    if reach == Reach::Joins {
        parts.extend(block.subqueries.iter().filter_map(|it| witness(it, &mut conjuncts)));
        parts = connect(parts, &conjuncts, &block.subqueries);
    }
    let mut covered = Slots::NONE;
    for part in parts {
        let filter = part.filter(branch, &conjuncts, order);
        // Without a parameter or a horizon to reach, joining would only be work.
        if filter.horizon.is_some() || filter.tests.iter().any(|test| !test.slots().is_empty()) {
            covered |= part.block.subqueries.iter().map(|it| Slots::of(it.slot)).collect();
            found.extend((part.slots() != part.witnesses).then_some(filter));
            continue;
        }
        for variable in
            part.block.variables.iter().filter(|it| !part.witnesses.meets(Slots::of(it.slot)))
        {
            match &variable.source {
                Source::Derived(derived) => relax_all(&derived.query.branches, reach, found),
                Source::Table(_) => {
                    let alone = Part::of(variable, variable.slot, &mut Vec::new());
                    found.push(alone.filter(branch, &conjuncts, None));
                }
            }
        }
    }
    for subquery in block.subqueries.iter().filter(|it| !covered.meets(Slots::of(it.slot))) {
        relax_all(subquery.branches(), reach, found);
    }
}

fn relax_all(branches: &[Branch], reach: Reach, found: &mut Vec<Filter>) {
    branches.iter().for_each(|branch| relax(branch, reach, None, found));
}

/// The row that a required `exists` over one table must find, as a variable in the subquery's slot.
/// Adds the equalities that tie it.
fn witness(subquery: &Subquery, conjuncts: &mut Vec<Expr>) -> Option<Part> {
    let (slot, SubqueryForm::Decorrelated { groups, keys }) = (subquery.slot, &subquery.form)
    else {
        return None;
    };
    let (grouping, [Branch { block, outputs }]) = (groups.grouping()?, &*groups.query.branches)
    else {
        return None;
    };
    let [inner] = &*block.variables else { return None };
    let is_required = conjuncts.contains(&Expr::Subquery { slot, position: 0 })
        && matches!(&*grouping.aggregates, [only] if only.function == Function::Exists);
    if !is_required || inner.source.table().is_none() || !inner.selection.iter().any(has_parameter)
    {
        return None;
    }
    for ((key, outer), own) in grouping.keys.iter().zip(keys).zip(outputs) {
        if own.slots() == Slots::of(inner.slot) {
            let comparator = if key.null_safe { Comparator::Is } else { Comparator::Equal };
            let own = own.clone().moved_to(slot);
            conjuncts.push(Expr::compare(comparator, key.comparison.clone(), outer.clone(), own));
        }
    }
    Some(Part { witnesses: Slots::of(slot), ..Part::of(inner, slot, conjuncts) })
}

/// Unites the parts that an equality ties, and gives each the subqueries that it has the keys of.
fn connect(mut parts: Vec<Part>, conjuncts: &[Expr], subqueries: &[Subquery]) -> Vec<Part> {
    for conjunct in conjuncts.iter().filter(|conjunct| !has_parameter(conjunct)) {
        let Expr::Compare(Comparator::Equal | Comparator::Is, how, pair) = conjunct else {
            continue;
        };
        let owner = |side: &Expr| {
            parts.iter().position(|part| !side.slots().is_empty() && part.can_evaluate(side))
        };
        if let [Some(a), Some(b)] = pair.each_ref().map(owner)
            && a != b
            && how.collation.has_keys()
        {
            let later = parts.remove(a.max(b));
            let part = &mut parts[a.min(b)];
            part.witnesses |= later.witnesses;
            part.block.variables.extend(later.block.variables);
            part.block.variables.sort_by_key(|variable| variable.slot);
        }
    }
    for subquery in subqueries.iter().filter(|it| !it.needs.is_empty() && is_shareable_subquery(it))
    {
        let SubqueryForm::Decorrelated { keys, .. } = &subquery.form else { continue };
        if let Some(part) =
            parts.iter_mut().find(|part| keys.iter().all(|key| part.can_evaluate(key)))
        {
            part.block.subqueries.push(subquery.clone());
        }
    }
    parts
}

/// Visits every expression of a branch that may read the rows of its variables.
fn visit_readers(Branch { block, outputs }: &Branch, visit: &mut impl FnMut(&Expr)) {
    block.conjuncts.iter().chain(outputs).for_each(&mut *visit);
    for subquery in &block.subqueries {
        match &subquery.form {
            SubqueryForm::Decorrelated { keys, .. } => keys.iter().for_each(&mut *visit),
            SubqueryForm::Correlated { branches, .. } => {
                branches.iter().for_each(|branch| visit_readers(branch, visit));
            }
        }
    }
}

impl Part {
    /// One variable, in `slot`. The tests of its selection that have a parameter go to `conjuncts`.
    fn of(variable: &Variable, slot: Slot, conjuncts: &mut Vec<Expr>) -> Self {
        let (open, fixed): (Vec<_>, Vec<_>) =
            variable.selection.iter().cloned().partition(has_parameter);
        conjuncts.extend(open.into_iter().map(|test| test.moved_to(slot)));
        let variable = Variable {
            slot,
            selection: fixed.into(),
            presence: Presence::Required,
            ..variable.clone()
        };
        Self { block: Block { variables: vec![variable], ..Block::default() }, ..Self::default() }
    }

    /// Those of its variables.
    fn slots(&self) -> Slots {
        self.block.variables.iter().map(|variable| Slots::of(variable.slot)).collect()
    }

    /// Whether it has the value, if the expression is a column or a subquery's result.
    fn has(&self, value: &Expr) -> Option<bool> {
        match value {
            Expr::Column { slot, .. } => Some(self.slots().meets(Slots::of(*slot))),
            Expr::Subquery { slot, .. } => {
                Some(self.block.subqueries.iter().any(|it| it.slot == *slot))
            }
            _ => None,
        }
    }

    fn can_evaluate(&self, expr: &Expr) -> bool {
        let mut can = !expr.slots().meets(Slots::CLOCK | Slots::VOLATILE);
        expr.visit(&mut |part| can &= self.has(part) != Some(false));
        can
    }

    fn filter(&self, branch: &Branch, conjuncts: &[Expr], order: Option<&Sorting>) -> Filter {
        let mut outputs = Vec::new();
        let mut gather = |reader: &Expr| {
            reader.visit(&mut |part| {
                if self.has(part) == Some(true) && !outputs.contains(part) {
                    outputs.push(part.clone());
                }
            });
        };
        visit_readers(branch, &mut gather);
        conjuncts.iter().for_each(gather);
        let over_outputs = |mut expr: Expr| {
            expr.visit_mut(&mut |part| {
                if let Some(index) = outputs.iter().position(|output| output == part) {
                    *part = Expr::Column { slot: Slot::FIRST, position: RowLayout::column(index) };
                }
            });
            expr
        };
        let usable = conjuncts.iter().filter(|conjunct| self.can_evaluate(conjunct));
        let (tests, conjuncts): (Vec<_>, Vec<_>) = usable.cloned().partition(has_parameter);
        let tests: Vec<_> = tests.into_iter().map(over_outputs).collect();
        // An equality leaves few instances to tell apart, and a horizon moves with most changes.
        let is_equality =
            |test| Constraint::of(test, Slot::FIRST, &|_| true).is_some_and(|it| it.is_equality());
        let horizon = order.filter(|_| !tests.iter().any(is_equality)).and_then(|sorting| {
            let term = Some(&branch.outputs[0]).filter(|term| self.can_evaluate(term))?;
            let comparison =
                Comparison { affinity: self.affinity(term), collation: sorting.collation.clone() };
            Some(Horizon { term: over_outputs(term.clone()), comparison })
        });
        let block = Arc::new(Block { conjuncts, ..self.block.clone() });
        Filter {
            query: Query { branches: vec![Branch { block, outputs }], facts: None },
            tests,
            horizon,
            list: None,
        }
    }

    /// One that converts none of an expression's values, and is a parameter's too if it is a column.
    fn affinity(&self, expr: &Expr) -> Affinity {
        let Expr::Column { slot, position } = *expr else { return Affinity::Blob };
        let variable = self.block.variables.iter().find(|variable| variable.slot == slot);
        let mut columns =
            variable.and_then(|it| it.source.table()).into_iter().flat_map(|it| &it.columns);
        columns
            .find(|it| it.position == position)
            .map_or(Affinity::Blob, |it| it.affinity.for_comparison())
    }
}
