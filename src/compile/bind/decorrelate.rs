//! Turns a subquery that is correlated by equalities alone into a look-up in a grouping.
//!
//! `(select sum(sal) from emp where emp.dno = dept.dno)` becomes the row for `dept.dno` of
//! `select dno, sum(sal) from emp group by dno`, which can be adjusted as rows come and go.
//!
//! An `exists` may have one inequality too. Some `b.at > a.at` just if `max(b.at) > a.at`.

use std::sync::Arc;

use super::scope::Binder;
use crate::expr::{Comparison, Expr, Slot, Slots};
use crate::plan::{
    Aggregate, Block, Branch, Derived, Function, GroupKey, Grouping, Operator, Query, Subquery,
    SubqueryForm,
};
use crate::syntax::ast::Comparator;
use crate::value::{Affinity, Sorting};

/// An equality between the inside of a subquery and its outside.
struct Correlation {
    inner: Expr,
    outer: Expr,
    key: GroupKey,
}

/// What a subquery works out, and the test on that which says whether it has any row.
pub struct Existence {
    pub aggregate: Aggregate,
    pub test: Expr,
}

impl Binder<'_> {
    /// For a subquery that is about to be added. Its branches are given the aggregate's inputs.
    pub fn existence(&self, slot: Slot, branches: &mut [Branch]) -> Existence {
        // Events are few, and each is quickly answered by the first row that an index finds.
        let mut bindings = self.scopes.iter().flat_map(|scope| &scope.bindings);
        let by_extreme = match branches {
            [only] if bindings.all(|binding| binding.event.is_none()) => by_extreme(slot, only),
            _ => None,
        };
        by_extreme.unwrap_or_else(|| Existence {
            aggregate: Aggregate::simple(Function::Exists),
            test: Expr::Subquery { slot, position: 0 },
        })
    }

    /// Adds a subquery to the open scope, and says whether it is decorrelated. Every slot below its own
    /// is outside it.
    pub fn add_subquery(
        &mut self,
        slot: Slot,
        branches: Vec<Branch>,
        aggregates: Vec<Aggregate>,
        volatile_calls: usize,
    ) -> bool {
        let outside = Slots::below(slot);
        let correlations: Option<Vec<_>> =
            branches.iter().map(|branch| correlations(branch, outside)).collect();
        let alike = |a: &Vec<Correlation>, b: &Vec<Correlation>| {
            a.iter()
                .map(|correlation| (&correlation.outer, &correlation.key))
                .eq(b.iter().map(|correlation| (&correlation.outer, &correlation.key)))
        };
        let Some(correlations) = correlations
            .filter(|correlations| correlations.iter().all(|other| alike(other, &correlations[0])))
        else {
            let reach = |Branch { block, outputs }: &Branch| -> Slots {
                let nested = block.subqueries.iter().map(|subquery| subquery.needs);
                block.conjuncts.iter().chain(outputs).map(Expr::slots).chain(nested).collect()
            };
            let needs = branches.iter().map(reach).collect::<Slots>() & outside;
            let form = SubqueryForm::Correlated { branches, aggregates };
            self.scope().parts.subqueries.push(Subquery { slot, needs, form });
            return false;
        };
        let (keys, group_keys): (Vec<_>, Vec<_>) = correlations[0]
            .iter()
            .map(|correlation| (correlation.outer.clone(), correlation.key.clone()))
            .unzip();
        let decorrelated = |(branch, correlations): (Branch, Vec<Correlation>)| {
            let mut block: Block =
                Arc::into_inner(branch.block).expect("a new block has one owner");
            block.conjuncts.retain(|conjunct| !conjunct.slots().meets(outside));
            let outputs = correlations
                .into_iter()
                .map(|correlation| correlation.inner)
                .chain(branch.outputs)
                .collect();
            Branch { block: Arc::new(block), outputs }
        };
        let key_names = (1..=keys.len()).map(|n| format!("key{n}"));
        let sources: Vec<_> = branches[0].block.variables.iter().map(|v| v.source.name()).collect();
        let groups = Arc::new(Derived {
            label: format!("subquery over {}", sources.join(", ")),
            columns: key_names
                .chain(aggregates.iter().map(|a| a.function.name().to_owned()))
                .collect(),
            query: Query {
                branches: branches.into_iter().zip(correlations).map(decorrelated).collect(),
                facts: None,
            },
            operator: Operator::Group(Grouping { keys: group_keys, aggregates, total: true }),
            volatile: self.findings.volatile_calls > volatile_calls,
        });
        let needs = keys.iter().map(Expr::slots).collect();
        self.scope().parts.subqueries.push(Subquery {
            slot,
            needs,
            form: SubqueryForm::Decorrelated { groups, keys },
        });
        true
    }
}

/// Takes out the one inequality that ties a branch to the outside, if the rest are equalities.
fn by_extreme(slot: Slot, branch: &mut Branch) -> Option<Existence> {
    let (outside, block) = (Slots::below(slot), &branch.block);
    let mut tables = block.variables.iter().flat_map(|variable| variable.source.tables());
    if !block.timers.is_empty() || tables.any(|table| table.event.is_some()) {
        return None;
    }
    let (place, comparator, how, inner, outer) =
        block.conjuncts.iter().enumerate().find_map(|(place, test)| {
            let Expr::Compare(comparator, how, pair) = test else { return None };
            let side = pair.iter().position(|it| is_compared_as_stored(block, it, how))?;
            let (inner, outer) = (pair[side].clone(), pair[1 - side].clone());
            let comparator = if side == 0 { *comparator } else { comparator.mirrored() };
            let is_tie = !outer.slots().is_empty() && outer.slots().within(outside);
            (is_tie && comparator.is_bound() && outer.cannot_fail() && how.collation.has_keys())
                .then(|| (place, comparator, how.clone(), inner, outer))
        })?;
    let mut rest = Block::clone(block);
    rest.conjuncts.remove(place);
    let rest = Branch { block: Arc::new(rest), outputs: vec![inner.clone(), inner] };
    correlations(&rest, outside)?;
    *branch = rest;
    let descending = comparator.inclusive() == Comparator::GreaterOrEqual;
    let order = vec![Sorting { collation: how.collation.clone(), descending, nulls_first: false }];
    let test = Expr::compare(comparator, how, Expr::Subquery { slot, position: 0 }, outer);
    Some(Existence {
        aggregate: Aggregate { order, ..Aggregate::simple(Function::Extreme) },
        test: Expr::Is(true, Box::new(test)),
    })
}

/// Whether a value is a column of one of a block's tables, which a comparison never converts.
fn is_compared_as_stored(block: &Block, value: &Expr, how: &Comparison) -> bool {
    let Expr::Column { slot, position } = *value else { return false };
    let variable = block.variables.iter().find(|variable| variable.slot == slot);
    let table = variable.and_then(|variable| variable.source.table());
    table.is_some_and(|table| [Affinity::Blob, table.affinity_at(position)].contains(&how.affinity))
}

/// The equalities that tie a branch to the `outside`, or `None` if anything else does.
fn correlations(Branch { block, outputs }: &Branch, outside: Slots) -> Option<Vec<Correlation>> {
    let leaks = outputs.iter().any(|output| output.slots().meets(outside))
        || block.subqueries.iter().any(|subquery| subquery.needs.meets(outside));
    let correlation = |conjunct: &Expr| {
        if let Expr::Compare(comparator @ (Comparator::Equal | Comparator::Is), how, pair) =
            conjunct
            && how.collation.has_keys()
            && let Some(side) = (0..2).find(|side| !pair[*side].slots().meets(outside))
            && pair[1 - side].slots().within(outside)
        {
            let key =
                GroupKey { comparison: how.clone(), null_safe: *comparator == Comparator::Is };
            return Some(Correlation {
                inner: pair[side].clone(),
                outer: pair[1 - side].clone(),
                key,
            });
        }
        // A test on the outside alone is a key too: it must equal true.
        conjunct.slots().within(outside).then(|| Correlation {
            inner: Expr::truth(true),
            outer: Expr::Is(true, Box::new(conjunct.clone())),
            key: GroupKey { comparison: Comparison::EXACT, null_safe: false },
        })
    };
    let tied = block.conjuncts.iter().filter(|conjunct| conjunct.slots().meets(outside));
    if leaks { None } else { tied.map(correlation).collect() }
}
