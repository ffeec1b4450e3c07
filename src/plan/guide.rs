//! Finds ways between variables that only a subquery or a table-valued function ties together.
//!
//! In `from post, tag where tag.id in (select tag from link where link.post = post.id)`, no conjunct
//! leads from a post to its tags. But every match has a row of `link` with both keys, so those rows can
//! *guide* the join. Likewise the values of `json_each(post.tags)`, each with its post, lead back to the posts.
//!
//! A guide only says where to look. It may have more rows than there are matches, and never fewer.

use std::sync::Arc;

use super::{
    Block, Branch, Derived, Function, GroupKey, Operator, Presence, Query, RowLayout, Source,
    Subquery, SubqueryForm, Variable,
};
use crate::expr::{Comparison, Expr, Slot, Slots, Tie};
use crate::syntax::ast::Comparator;
use crate::value::Affinity;

pub struct Guide {
    /// The conjunct that it stands for.
    pub conjunct: Expr,
    pub rows: Arc<Derived>,
    /// Where the conjunct holds, one of the rows satisfies all of these. Each `inner` is a column, in slot 0.
    pub ties: Vec<Tie>,
    /// A function's variable, if the rows start with its columns. Those that nothing reads are NULL.
    pub function: Option<Slot>,
}

/// The blocks from a join's root to one of its own, outermost first.
#[derive(Clone, Copy)]
struct Path<'a>(&'a [Arc<Block>]);

/// Those for the last of some nested blocks.
pub fn guides(path: &[Arc<Block>]) -> Vec<Guide> {
    let Some(block) = path.last() else { return Vec::new() };
    let guide = |conjunct: &Expr| match conjunct {
        Expr::Yields(_) => of_function(Path(path), conjunct),
        _ if block.subqueries.is_empty() => None,
        _ => of_subquery(Path(path), conjunct),
    };
    block.conjuncts.iter().filter_map(guide).collect()
}

impl<'a> Path<'a> {
    fn variable(self, slot: Slot) -> Option<&'a Variable> {
        self.0.iter().flat_map(|block| &block.variables).find(|it| it.slot == slot)
    }

    fn subquery(self, slot: Slot) -> Option<&'a Subquery> {
        self.0.last()?.subqueries.iter().find(|it| it.slot == slot)
    }

    /// Adds to a guide's block the one variable that gives its functions their arguments. The ties
    /// lead back to its row.
    fn add_source(self, block: &mut Block, sources: Slots) -> Option<Vec<Tie>> {
        let slot = sources.iter().next().filter(|slot| sources == Slots::of(*slot))?;
        let source = self.variable(slot).filter(|it| {
            it.event.is_none() && it.presence != Presence::Absent && it.source.function().is_none()
        })?;
        block.variables.push(Variable { presence: Presence::Required, ..source.clone() });
        block.variables.sort_by_key(|variable| variable.slot);
        let tie = |position| {
            let key = Expr::Column { slot, position };
            let affinity = block.stored_affinity(&key).unwrap_or(Affinity::Blob);
            let how = Comparison { affinity, ..Comparison::EXACT };
            Tie { inner: key.clone(), comparator: Comparator::Equal, how, outer: key }
        };
        Some(match &source.source {
            Source::Table(table) => table.locators().iter().map(|it| tie(it.position)).collect(),
            Source::Derived(_) => vec![tie(0)],
        })
    }
}

fn of_function(path: Path<'_>, conjunct: &Expr) -> Option<Guide> {
    let block = path.0.last()?;
    let function = block.variables.iter().find(|it| conjunct.arguments_for(it.slot).is_some())?;
    // A guide needs none of its own.
    let slot = function.source.function().filter(|it| !it.is_lenient).and(Some(function.slot))?;
    let mut rows = Block {
        variables: vec![function.clone()],
        conjuncts: vec![conjunct.clone()],
        ..Block::default()
    };
    let mut ties = path.add_source(&mut rows, conjunct.slots() - Slots::of(slot))?;
    let mut read = Vec::new();
    block.visit(&mut |block| {
        let keys = block.subqueries.iter().flat_map(|subquery| match &subquery.form {
            SubqueryForm::Decorrelated { keys, .. } => keys.as_slice(),
            SubqueryForm::Correlated { .. } => &[],
        });
        read.extend(Expr::positions_read(block.conjuncts.iter().chain(keys), slot));
    });
    let column = |position| match read.contains(&position) {
        true => Expr::Column { slot, position },
        false => Expr::NULL,
    };
    let width = function.source.derived()?.columns.len();
    let mut outputs: Vec<_> = (0..width).map(RowLayout::column).map(column).collect();
    for tie in &mut ties {
        outputs.push(std::mem::replace(&mut tie.inner, RowLayout::read_column(outputs.len())));
    }
    let branch = Branch { block: Arc::new(rows), outputs };
    Some(Guide {
        conjunct: conjunct.clone(),
        rows: derived(format!("values of {}", function.name), vec![branch])?,
        ties,
        function: Some(slot),
    })
}

/// For an `exists`, or an equality with a subquery's least, greatest or first value.
fn of_subquery(path: Path<'_>, conjunct: &Expr) -> Option<Guide> {
    let value = match conjunct {
        Expr::Compare(Comparator::Equal, _, pair) => {
            let rows = pair.iter().find(|side| !matches!(side, Expr::Subquery { .. }))?.slots();
            Some(Tie::of(conjunct, rows)?)
        }
        _ => None,
    };
    let &Expr::Subquery { slot, position } = value.as_ref().map_or(conjunct, |it| &it.inner) else {
        return None;
    };
    let subquery = path.subquery(slot)?;
    let (mut ties, mut branches, aggregate) = match &subquery.form {
        SubqueryForm::Decorrelated { groups, keys } => {
            let grouping = groups.grouping()?;
            let tie = |(index, key): (usize, &GroupKey)| Tie {
                inner: RowLayout::read_column(index),
                comparator: if key.null_safe { Comparator::Is } else { Comparator::Equal },
                how: key.comparison.clone(),
                outer: keys[index].clone(),
            };
            let ties: Vec<_> = grouping.keys.iter().enumerate().map(tie).collect();
            (ties, groups.query.branches.clone(), &grouping.aggregates[position])
        }
        SubqueryForm::Correlated { branches, aggregates } => {
            let [only] = branches.as_slice() else { return None };
            let (branch, ties) = untied(path, only, Slots::below(slot))?;
            (ties, vec![branch], &aggregates[position])
        }
    };
    match (&aggregate.function, &value) {
        (Function::Exists, None) | (Function::Extreme | Function::First, Some(_)) => {}
        _ => return None,
    }
    for Branch { block, outputs } in &mut branches {
        let input = value.as_ref().map(|_| outputs[ties.len() + aggregate.input].clone());
        outputs.truncate(ties.len());
        outputs.extend(input);
        *block = Arc::new(without_subqueries(block));
    }
    ties.extend(value);
    for (index, tie) in ties.iter_mut().enumerate() {
        tie.inner = RowLayout::read_column(index);
    }
    let is_of_rows = |it: Slots| it.iter().all(|slot| path.variable(slot).is_some());
    ties.retain(|tie| !tie.outer.slots().is_empty() && is_of_rows(tie.outer.slots()));
    ties.iter().map(|tie| tie.outer.slots()).collect::<Slots>().iter().nth(1)?;
    let name = &branches[0].block.variables.last()?.name;
    let rows = derived(format!("rows of {name}"), branches)?;
    Some(Guide { conjunct: conjunct.clone(), rows, ties, function: None })
}

/// A correlated branch without what ties it to the `outside`, and those of the ties that are
/// equalities. Their inner sides come before its outputs.
fn untied(path: Path<'_>, branch: &Branch, outside: Slots) -> Option<(Branch, Vec<Tie>)> {
    let mut block = without_subqueries(&branch.block);
    let is_tied = |test: &mut Expr| test.slots().meets(outside) && !matches!(test, Expr::Yields(_));
    let tied = block.conjuncts.extract_if(.., is_tied);
    let mut ties: Vec<_> =
        tied.filter_map(|test| Tie::of(&test, outside)).filter(Tie::is_equality).collect();
    let sources = block.conjuncts.iter().map(Expr::slots).collect::<Slots>() & outside;
    if !sources.is_empty() {
        ties.extend(path.add_source(&mut block, sources)?);
    }
    let keys = ties.iter().map(|tie| tie.inner.clone());
    let outputs = keys.chain(branch.outputs.iter().cloned()).collect();
    Some((Branch { block: Arc::new(block), outputs }, ties))
}

fn without_subqueries(block: &Block) -> Block {
    let nested: Slots = block.subqueries.iter().map(|subquery| Slots::of(subquery.slot)).collect();
    let kept = block.conjuncts.iter().filter(|test| !test.slots().meets(nested));
    Block { conjuncts: kept.cloned().collect(), subqueries: Vec::new(), ..block.clone() }
}

/// `None` unless the branches' rows follow from tables alone, change by change.
fn derived(label: String, mut branches: Vec<Branch>) -> Option<Arc<Derived>> {
    let mut is_plain = true;
    for Branch { block, outputs } in &mut branches {
        let own: Slots = block.variables.iter().map(|it| Slots::of(it.slot)).collect();
        is_plain &= block.conjuncts.iter().chain(&*outputs).all(|it| it.slots().within(own));
        block.visit(&mut |block| {
            let mut sources = block.variables.iter().map(|variable| &variable.source);
            is_plain &= !block.has_timers_or_events()
                && !sources
                    .any(|it| it.is_recurring() || it.derived().is_some_and(|it| it.volatile));
        });
        Arc::make_mut(block).variables.iter_mut().for_each(make_lenient);
    }
    let columns = (1..=branches[0].outputs.len()).map(|number| format!("key{number}")).collect();
    let query = Query { branches, facts: None };
    let is_plain = is_plain && query.reruns().is_empty();
    let rows = Derived { label, columns, query, operator: Operator::Project, volatile: false };
    is_plain.then(|| Arc::new(rows))
}

/// A guide calls its functions for rows that the join's other tests might have kept from them.
fn make_lenient(variable: &mut Variable) {
    if let Source::Derived(rows) = &mut variable.source
        && let Operator::Function(_) = rows.operator
        && let Operator::Function(function) = &mut Arc::make_mut(rows).operator
    {
        function.is_lenient = true;
    }
}
