//! Turns a subquery that is correlated by equalities alone into a look-up in a grouping.
//!
//! `(select sum(sal) from emp where emp.dno = dept.dno)` becomes the row for `dept.dno` of
//! `select dno, sum(sal) from emp group by dno`, which can be adjusted as rows come and go.
//!
//! An `exists` may have one inequality too. Some `b.at > a.at` just if `max(b.at) > a.at`.
//! If that has a tie-break, it is put to the first row in its order. A `!=` on a key is `<` or `>`.

use std::sync::Arc;

use super::nearest::nearest_rows;
use super::scope::Binder;
use crate::expr::{Comparison, Expr, OrderTerm, Slot, Slots, Tie};
use crate::limits;
use crate::plan::{
    Aggregate, Block, Branch, Derived, Function, GroupKey, Grouping, Operator, Query, Subquery,
    SubqueryForm,
};
use crate::syntax::ast::Comparator;
use crate::value::Sorting;

/// An equality between the inside of a subquery and its outside.
struct Correlation {
    inner: Expr,
    outer: Expr,
    key: GroupKey,
}

/// What a subquery works out, and the test on that which says whether it has any row.
struct Existence {
    /// Only equalities tie it to the outside.
    branch: Branch,
    aggregates: Vec<Aggregate>,
    test: Expr,
}

impl Binder<'_> {
    /// As [`Self::add_subquery`], for one that is asked whether it has any row. Gives that test.
    pub fn add_exists(&mut self, slot: Slot, branches: Vec<Branch>, volatile_calls: usize) -> Expr {
        // Events are few, and each is quickly answered by the first row that an index finds.
        let mut bindings = self.scopes.iter().flat_map(|scope| &scope.bindings);
        let only = match &*branches {
            [only] if bindings.all(|binding| binding.event.is_none()) => Some(only),
            _ => None,
        };
        if let Some(found) = only.and_then(|only| by_extreme(slot, only)) {
            return self.add_existence(slot, found, volatile_calls);
        } else if let Some([below, above]) = only.and_then(|only| by_both_extremes(slot, only)) {
            let below = self.add_existence(slot, below, volatile_calls);
            return Expr::Or(
                [below, self.add_existence(slot.plus(1), above, volatile_calls)].into(),
            );
        }
        let aggregates = vec![Aggregate::simple(Function::Exists)];
        if self.add_subquery(slot, branches, aggregates, volatile_calls) {
            self.next_slot = slot.plus(1);
        }
        Expr::Subquery { slot, position: 0 }
    }

    fn add_existence(&mut self, slot: Slot, found: Existence, volatile_calls: usize) -> Expr {
        self.add_subquery(slot, vec![found.branch], found.aggregates, volatile_calls);
        self.next_slot = slot.plus(1);
        let added = self.scope().parts.subqueries.last_mut().expect("it has just been added");
        added.stands_for_exists = true;
        found.test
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
            let spare = self.next_slot;
            let may_narrow =
                self.findings.volatile_calls == volatile_calls && spare.index() < limits::VARIABLES;
            let branches = match &*branches {
                [only]
                    if may_narrow
                        && let Some(nearest) = nearest_rows(only, &aggregates, outside, spare) =>
                {
                    self.next_slot = spare.plus(1);
                    nearest
                }
                _ => branches,
            };
            let reach = |Branch { block, outputs }: &Branch| -> Slots {
                let nested = block.subqueries.iter().map(|subquery| subquery.needs);
                block.conjuncts.iter().chain(outputs).map(Expr::slots).chain(nested).collect()
            };
            let needs = branches.iter().map(reach).collect::<Slots>() & outside;
            let form = SubqueryForm::Correlated { branches, aggregates };
            self.scope().parts.subqueries.push(Subquery {
                slot,
                needs,
                form,
                stands_for_exists: false,
            });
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
            stands_for_exists: false,
        });
        true
    }
}

/// A test which, if any of a subquery's rows passes it, the first in an order does.
struct Inequality {
    test: Expr,
    /// What it implies of the first column.
    bound: Expr,
    columns: Vec<Expr>,
    order: Vec<Sorting>,
}

/// For a branch that asks for another row than the outer one, by `!=` on a unique column: whether a row
/// is below the outer value, and then whether one is above. Any other column would need an index of its
/// own, which small groups do not repay.
fn by_both_extremes(slot: Slot, branch: &Branch) -> Option<[Existence; 2]> {
    let is_tie = |test: &Expr| {
        let Expr::Compare(Comparator::NotEqual, _, pair) = test else { return false };
        test.slots().meets(Slots::below(slot)) && pair.iter().any(|it| branch.block.is_unique(it))
    };
    let place = branch.block.conjuncts.iter().position(is_tie)?;
    let with = |slot, instead| {
        let mut branch = branch.clone();
        if let Expr::Compare(comparator, ..) =
            &mut Arc::make_mut(&mut branch.block).conjuncts[place]
        {
            *comparator = instead;
        }
        by_extreme(slot, &branch)
    };
    Some([with(slot, Comparator::Less)?, with(slot.plus(1), Comparator::Greater)?])
}

/// Takes out the one inequality that ties a branch to the outside, if the rest are equalities.
fn by_extreme(slot: Slot, branch: &Branch) -> Option<Existence> {
    let (outside, block) = (Slots::below(slot), &branch.block);
    if block.has_timers_or_events() {
        return None;
    }
    let inner_side = |term: &OrderTerm| {
        let Tie { inner, comparator, how, outer } = Tie::of(&term.bound(), outside)?;
        let is_tie = !outer.slots().is_empty() && block.is_compared_as_stored(&inner, &how);
        let descending = comparator == Comparator::GreaterOrEqual;
        let sorting = Sorting { collation: how.collation, descending, nulls_first: false };
        (is_tie && outer.cannot_fail()).then_some((inner, sorting))
    };
    let inequality = |test: &Expr| {
        let terms = test.order_terms()?;
        let (columns, order) = terms.iter().map(inner_side).collect::<Option<_>>()?;
        Some(Inequality { test: test.clone(), bound: terms[0].bound(), columns, order })
    };
    let Inequality { mut test, bound, columns, order } =
        block.conjuncts.iter().filter_map(inequality).max_by_key(|it| it.order.len())?;
    let mut rest = Block::clone(block);
    rest.conjuncts.retain(|conjunct| *conjunct != test && *conjunct != bound);
    let outputs = columns.iter().flat_map(|value| [value].into_iter().chain(&columns));
    let rest = Branch { block: Arc::new(rest), outputs: outputs.cloned().collect() };
    correlations(&rest, outside)?;
    test.visit_mut(&mut |part| {
        if let Some(position) = columns.iter().position(|column| column == part) {
            *part = Expr::Subquery { slot, position };
        }
    });
    let function = if columns.len() == 1 { Function::Extreme } else { Function::First };
    let aggregate = |place| Aggregate {
        input: place * (1 + columns.len()),
        order: order.clone(),
        ..Aggregate::simple(function.clone())
    };
    let aggregates = (0..columns.len()).map(aggregate).collect();
    Some(Existence { branch: rest, aggregates, test: Expr::Is(true, Box::new(test)) })
}

/// The equalities that tie a branch to the `outside`, or `None` if anything else does.
fn correlations(branch: &Branch, outside: Slots) -> Option<Vec<Correlation>> {
    let correlation = |conjunct: &Expr| {
        if let Some(Tie { inner, comparator, how, outer }) =
            Tie::of(conjunct, outside).filter(Tie::is_equality)
        {
            let key = GroupKey { comparison: how, null_safe: comparator == Comparator::Is };
            return Some(Correlation { inner, outer, key });
        }
        // A test on the outside alone is a key too: it must equal true.
        conjunct.slots().within(outside).then(|| Correlation {
            inner: Expr::truth(true),
            outer: Expr::Is(true, Box::new(conjunct.clone())),
            key: GroupKey { comparison: Comparison::EXACT, null_safe: false },
        })
    };
    let tied = branch.block.conjuncts.iter().filter(|conjunct| conjunct.slots().meets(outside));
    if branch.leaks(outside) { None } else { tied.map(correlation).collect() }
}
