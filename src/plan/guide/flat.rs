//! Says what a test implies in terms of plain joins, by putting its subqueries' rows in their place.
//!
//! `a.x = 1 or exists (select 1 from b where b.k = a.k)` is true only if `a.x = 1`, or if there is a row
//! of `b` with `b.k = a.k`. What cannot be said so is left out, so the joins may allow more than the test.

use std::sync::Arc;

use super::derived;
use crate::expr::{Expr, Slot, Slots};
use crate::limits::MOST_ARMS;
use crate::plan::{
    Aggregate, Block, Branch, Derived, Function, Presence, RowLayout, Source, Subquery,
    SubqueryForm, Variable,
};
use crate::syntax::ast::Comparator;
use crate::value::Datum;

/// There are rows for the variables with which all the tests hold. Those have no subqueries.
#[derive(Clone, Default)]
pub struct Flat {
    pub variables: Vec<Variable>,
    pub tests: Vec<Expr>,
}

pub struct Flattener<'a> {
    /// The variables around the test.
    outside: Slots,
    /// Those, of all that it has met, which an outer join lacks.
    absent: Slots,
    subqueries: Vec<&'a Subquery>,
}

fn anything() -> Vec<Flat> {
    vec![Flat::default()]
}

pub fn has_subquery(test: &Expr) -> bool {
    let mut found = false;
    test.visit(&mut |part| found |= matches!(part, Expr::Subquery { .. }));
    found
}

fn is_never_true(test: &Expr) -> bool {
    match test {
        Expr::Constant(value) => matches!(value, Datum::Null | Datum::Integer(0)),
        Expr::Case(arms, otherwise) => {
            arms.iter().all(|arm| is_never_true(&arm.then)) && is_never_true(otherwise)
        }
        Expr::Compare(Comparator::Is | Comparator::IsNot, ..) => false,
        Expr::Compare(_, _, pair) => pair.contains(&Expr::NULL),
        _ => false,
    }
}

/// Each of some with each of the others. If that would be too many, or use a slot twice, the others are left out.
fn both(some: Vec<Flat>, others: Vec<Flat>) -> Vec<Flat> {
    let slots = |all: &[Flat]| -> Slots {
        all.iter().flat_map(|flat| &flat.variables).map(|it| Slots::of(it.slot)).collect()
    };
    if some.len() * others.len() > MOST_ARMS || slots(&some).meets(slots(&others)) {
        return some;
    }
    let with = |one: &Flat, other: &Flat| Flat {
        variables: [&one.variables[..], &other.variables].concat(),
        tests: [&one.tests[..], &other.tests].concat(),
    };
    some.iter().flat_map(|one| others.iter().map(|other| with(one, other))).collect()
}

fn either(arms: impl Iterator<Item = Vec<Flat>>) -> Vec<Flat> {
    Some(arms.flatten().collect::<Vec<_>>())
        .filter(|all| all.len() <= MOST_ARMS)
        .unwrap_or_else(anything)
}

impl<'a> Flattener<'a> {
    /// For a test within some nested blocks.
    pub fn new(path: &'a [Arc<Block>]) -> Self {
        let outside = path.iter().flat_map(|block| &block.variables).map(|it| Slots::of(it.slot));
        let mut new =
            Self { outside: outside.collect(), absent: Slots::NONE, subqueries: Vec::new() };
        path.iter().for_each(|block| new.enter(block));
        new
    }

    fn enter(&mut self, block: &'a Block) {
        let absent = block.variables.iter().filter(|it| it.presence == Presence::Absent);
        self.absent |= absent.map(|it| Slots::of(it.slot)).collect();
        self.subqueries.extend(&block.subqueries);
    }

    /// If the test is true, so is one of these.
    pub fn flatten(&mut self, test: &Expr) -> Vec<Flat> {
        let slots = test.slots();
        match test {
            Expr::And(parts) => {
                parts.iter().fold(anything(), |all, it| both(all, self.flatten(it)))
            }
            Expr::Or(parts) if slots.meets(self.outside) || has_subquery(test) => {
                either(parts.iter().map(|part| self.flatten(part)))
            }
            Expr::Is(true, operand) => self.flatten(operand),
            _ if is_never_true(test) => Vec::new(),
            &Expr::Subquery { slot, position } => self.some_row(slot, position, None),
            Expr::Compare(comparator, how, pair)
                if !matches!(comparator, Comparator::Is | Comparator::IsNot)
                    && let Some(side) = pair.iter().position(has_subquery) =>
            {
                let with = |value: &Expr| {
                    let mut pair = pair.clone();
                    pair[side].clone_from(value);
                    Expr::Compare(*comparator, how.clone(), pair)
                };
                match &pair[side] {
                    &Expr::Subquery { slot, position } => {
                        self.some_row(slot, position, Some(&with))
                    }
                    Expr::Coalesce(values) => {
                        either(values.iter().map(|it| self.flatten(&with(it))))
                    }
                    _ => anything(),
                }
            }
            _ if has_subquery(test) || slots.meets(Slots::CLOCK | Slots::VOLATILE) => anything(),
            _ => self.plain(test.clone()),
        }
    }

    fn plain(&self, mut test: Expr) -> Vec<Flat> {
        test.visit_mut(&mut |part| {
            if matches!(part, Expr::Column { slot, .. } if self.absent.meets(Slots::of(*slot))) {
                *part = Expr::NULL;
            }
        });
        Vec::from_iter(
            (!is_never_true(&test)).then(|| Flat { variables: Vec::new(), tests: vec![test] }),
        )
    }

    /// What follows from an `exists`, or from a `test` of a value that one of a subquery's rows gives.
    fn some_row(
        &mut self,
        slot: Slot,
        position: usize,
        test: Option<&dyn Fn(&Expr) -> Expr>,
    ) -> Vec<Flat> {
        let is_of_one_row = |aggregate: &Aggregate| match aggregate.function {
            Function::Exists => test.is_none(),
            Function::Extreme | Function::First => test.is_some(),
            _ => false,
        };
        match self.subqueries.iter().copied().find(|it| it.slot == slot).map(|it| &it.form) {
            Some(SubqueryForm::Correlated { branches, aggregates })
                if is_of_one_row(&aggregates[position]) =>
            {
                either(branches.iter().map(|Branch { block, outputs }| {
                    self.enter(block);
                    let present =
                        block.variables.iter().filter(|it| it.presence != Presence::Absent);
                    let tested = test.map(|test| test(&outputs[aggregates[position].input]));
                    self.rows(
                        present.cloned().collect(),
                        block.conjuncts.iter().cloned().chain(tested),
                    )
                }))
            }
            Some(SubqueryForm::Decorrelated { groups, keys })
                if let Some(grouping) = groups.grouping()
                    && is_of_one_row(&grouping.aggregates[position])
                    && let input =
                        test.map(|_| keys.len() + grouping.aggregates[position].input)
                    && let Some(variable) =
                        grouped_rows(slot, groups, (0..keys.len()).chain(input)) =>
            {
                let column = |index| Expr::Column { slot, position: RowLayout::column(index) };
                let ties =
                    grouping.keys.iter().zip(keys).enumerate().map(|(index, (key, outer))| {
                        Expr::compare(
                            key.comparator(),
                            key.comparison.clone(),
                            column(index),
                            outer.clone(),
                        )
                    });
                self.rows(vec![variable], ties.chain(test.map(|test| test(&column(keys.len())))))
            }
            _ => anything(),
        }
    }

    fn rows(&mut self, variables: Vec<Variable>, tests: impl Iterator<Item = Expr>) -> Vec<Flat> {
        let rows = vec![Flat { variables, tests: Vec::new() }];
        tests.fold(rows, |all, test| both(all, self.flatten(&test)))
    }
}

/// A variable over some outputs of the rows that go into groups.
fn grouped_rows(
    slot: Slot,
    groups: &Derived,
    kept: impl Iterator<Item = usize> + Clone,
) -> Option<Variable> {
    let branch = |Branch { block, outputs }: &Branch| {
        let conjuncts =
            block.conjuncts.iter().filter(|test| !has_subquery(test)).cloned().collect();
        let block = Arc::new(Block { conjuncts, subqueries: Vec::new(), ..Block::clone(block) });
        Branch { block, outputs: kept.clone().map(|index| outputs[index].clone()).collect() }
    };
    let name = groups.query.branches[0].block.variables.last()?.name.clone();
    let rows =
        derived(format!("rows of {name}"), groups.query.branches.iter().map(branch).collect())?;
    Some(Variable::over(slot, name, Source::Derived(rows)))
}
