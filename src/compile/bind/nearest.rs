//! Narrows a subquery that wants the nearest row on one side of an outer value: the next, the previous,
//! or the one "as of" a time.
//!
//! In `(select rate from r where r.at <= b.at order by r.at desc limit 1)`, a row of `r` can be the answer
//! only for the times from its own up to its successor's. A window gives each row that other end. An outer
//! row then finds its answer as an overlap, and a new rate reaches only the outer rows in its interval.

use std::sync::Arc;

use crate::expr::{Comparison, Expr, Slot, Slots, Tie};
use crate::plan::{
    Aggregate, Block, Branch, Derived, Function, GroupKey, Operator, Partitioning, Query,
    RowLayout, Source, Variable, Window, WindowFunction,
};
use crate::syntax::ast::Comparator;
use crate::value::{Affinity, Bytes, Datum};

/// A value below all, or if it is `high`, above all but a longer blob that starts with it.
fn far_end(how: &Comparison, high: bool) -> Expr {
    Expr::Constant(match how.affinity {
        _ if high => Datum::Blob(Bytes::new(&[u8::MAX; 32])),
        Affinity::Text => Datum::text(""),
        _ => Datum::Real(f64::NEG_INFINITY),
    })
}

/// The terms of the one order in which each of the aggregates takes the first row.
fn common_order<'a>(outputs: &'a [Expr], aggregates: &[Aggregate]) -> Option<&'a [Expr]> {
    let terms_of = |it: &Aggregate| &outputs[it.input + 1..][..it.order.len()];
    let takes_first = |it: &Aggregate| match it.function {
        // With a filter it would pass over rows.
        Function::Extreme => outputs[it.input] == outputs[it.input + 1],
        ref function => *function == Function::First,
    };
    let first = aggregates.first().filter(|_| aggregates.iter().all(takes_first))?;
    let is_alike = |it: &Aggregate| it.order == first.order && terms_of(it) == terms_of(first);
    (aggregates.iter().all(is_alike) && first.order.iter().all(|it| it.collation.has_keys()))
        .then(|| terms_of(first))
}

/// Branches that give the aggregates the same values, from only the rows that may be first. They may
/// use the slot `spare`.
pub fn nearest_rows(
    branch: &Branch,
    aggregates: &[Aggregate],
    outside: Slots,
    spare: Slot,
) -> Option<Vec<Branch>> {
    let Branch { block, outputs } = branch;
    let terms = common_order(outputs, aggregates)?;
    if branch.leaks(outside) || block.has_timers_or_events() {
        return None;
    }
    let mut rows = Block::clone(block);
    let tied = rows.conjuncts.extract_if(.., |test| test.slots().meets(outside));
    let mut ties: Vec<_> = tied.map(|test| Tie::of(&test, outside)).collect::<Option<_>>()?;
    let bound = ties.remove(ties.iter().position(|tie| !tie.is_equality())?);
    let order = &aggregates[0].order;
    // The rows that come before the answer in the order fail the bound.
    let (is_below, beyond) = match bound.comparator {
        Comparator::Less | Comparator::LessOrEqual => (true, Comparator::GreaterOrEqual),
        Comparator::Greater | Comparator::GreaterOrEqual => (false, Comparator::LessOrEqual),
        _ => return None,
    };
    if !ties.iter().all(Tie::is_equality)
        || !ties.iter().chain([&bound]).all(|it| block.is_compared_as_stored(&it.inner, &it.how))
        || *terms.first()? != bound.inner
        || (order[0].descending, &order[0].collation) != (is_below, &bound.how.collation)
    {
        return None;
    }
    let is_known =
        Expr::compare(Comparator::IsNot, bound.how.clone(), bound.inner.clone(), Expr::NULL);
    rows.conjuncts.push(is_known);

    let keys = ties.iter().map(|tie| tie.inner.clone());
    let columns = keys.clone().chain([bound.inner.clone(), far_end(&bound.how, is_below)]);
    let columns: Vec<_> = columns.chain(outputs.iter().cloned()).collect();
    let key = |tie: &Tie| GroupKey {
        comparison: Comparison { affinity: Affinity::Blob, ..tie.how.clone() },
        null_safe: true,
    };
    let partitioning = Partitioning { keys: ties.iter().map(key).collect(), order: order.clone() };
    let value = partitioning.first_column() + ties.len();
    let neighbour = WindowFunction::Neighbour { value, distance: -1, otherwise: Some(value + 1) };
    let Variable { slot, name, .. } = block.variables.first()?;
    let (width, first_output) = (columns.len(), ties.len() + 2);
    let names = (1..=ties.len()).map(|number| format!("key{number}"));
    let values = (1..=outputs.len()).map(|number| format!("value{number}"));
    let intervals = Arc::new(Derived {
        label: format!("intervals of {name}"),
        columns: names
            .chain(["bound", "far_end"].map(String::from))
            .chain(values)
            .chain(["neighbour".to_owned()])
            .collect(),
        query: Query {
            branches: vec![Branch {
                block: Arc::new(rows),
                outputs: keys.chain(terms.iter().cloned()).chain(columns).collect(),
            }],
            facts: None,
        },
        operator: Operator::Window(Window { partitioning, functions: vec![neighbour] }),
        volatile: false,
    });
    let column = |slot, index| Expr::Column { slot, position: RowLayout::column(index) };
    let over_intervals = |slot, selection: Option<Expr>, reaches: Expr| {
        let ties = ties.iter().chain([&bound]).enumerate();
        let ties = ties.map(|(index, tie)| tie.test(tie.comparator, column(slot, index)));
        let variable = Variable {
            selection: selection.into_iter().collect(),
            ..Variable::over(slot, name.clone(), Source::Derived(Arc::clone(&intervals)))
        };
        let conjuncts = [reaches].into_iter().chain(ties).collect();
        let block = Block { variables: vec![variable], conjuncts, ..Block::default() };
        let outputs = (first_output..width).map(|index| column(slot, index)).collect();
        Branch { block: Arc::new(block), outputs }
    };
    let mut branches = vec![over_intervals(*slot, None, bound.test(beyond, column(*slot, width)))];
    // No value is above all others. For one that is above the far end, the open intervals reach on.
    if is_below {
        let far_end = far_end(&bound.how, true);
        let is_open = Expr::compare(
            beyond,
            bound.how.clone(),
            RowLayout::read_column(width),
            far_end.clone(),
        );
        branches.push(over_intervals(spare, Some(is_open), bound.test(Comparator::Less, far_end)));
    }
    Some(branches)
}
