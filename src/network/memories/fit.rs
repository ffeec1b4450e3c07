//! How well a table's SQLite indexes serve a probe, and which index would.

use std::sync::Arc;

use crate::catalog::{Index, IndexColumn, Table, Usage, WantedIndex};
use crate::expr::{Constraint, Expr, Selector};
use crate::value::Affinity;

/// How well one of SQLite's indexes serves a look-up.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Eq, Ord)]
pub enum Fit {
    None,
    /// For the selection, but not for the probe.
    Selection,
    Probe,
    /// It finds one row at most.
    Unique,
}

/// The position of the column that a constraint is on, if SQLite can apply it to a parameter.
pub(super) fn pushable(table: &Table, constraint: &Constraint) -> Option<usize> {
    let Expr::Column { position, .. } = constraint.part.expr else { return None };
    let affinity = constraint.part.comparison.affinity;
    (affinity == table.affinity_at(position)
        || (affinity == Affinity::Blob && constraint.is_equality()))
    .then_some(position)
}

/// How far an index goes with a probe and a selection's constants. The greater is the better.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Prefix {
    fit: Fit,
    /// How many of the probe's equalities and closed ranges it has.
    probed: usize,
    /// How many of its columns are fixed.
    depth: usize,
}

impl Prefix {
    fn of(table: &Table, index: &Index, probe: &Selector, constants: &Selector) -> Self {
        let serves = |constraint: &Constraint, depth: usize| {
            index.columns.get(depth).is_some_and(|column| {
                let collation = constraint.part.collation().name();
                pushable(table, constraint) == Some(column.position)
                    && (column.position == 0 || column.collation.eq_ignore_ascii_case(collation))
            })
        };
        let equal = |selector: &Selector, depth| {
            selector.equal.iter().any(|equality| serves(equality, depth))
        };
        let bounds = |selector: &Selector, depth| {
            selector.low.iter().chain(&selector.high).filter(|bound| serves(bound, depth)).count()
        };
        let depth = (0..index.columns.len())
            .take_while(|depth| equal(probe, *depth) || equal(constants, *depth))
            .count();
        let equalities = (0..depth).filter(|depth| equal(probe, *depth)).count();
        let fit = match () {
            () if index.unique && depth == index.columns.len() => Fit::Unique,
            () if equalities > 0 => Fit::Probe,
            () if probe.equal.is_empty() && bounds(probe, depth) > 0 => Fit::Probe,
            () if depth > 0 || bounds(constants, 0) > 0 => Fit::Selection,
            () => Fit::None,
        };
        Self { fit, probed: equalities + bounds(probe, depth) / 2, depth }
    }
}

pub fn fit(table: &Table, probe: &Selector, selection: &[Expr]) -> Fit {
    let constants = Selector::of_selection(selection);
    let fits = table.indexes.iter().map(|index| Prefix::of(table, index, probe, &constants).fit);
    fits.max().unwrap_or(Fit::None)
}

/// The positions of the columns that the best index for a probe can use, if there is such an index.
pub(super) fn indexed_columns(
    usage: &Usage,
    table: &Table,
    probe: &Selector,
    constants: &Selector,
) -> Option<Vec<usize>> {
    let ours = usage.our_indexes.borrow();
    let indexes = table.indexes.iter().chain(ours.iter().map(|ours| &ours.index));
    let prefixes = indexes.map(|index| (Prefix::of(table, index, probe, constants), index));
    let (prefix, index) = prefixes.max_by_key(|it| it.0).filter(|it| it.0.probed > 0)?;
    Some(index.columns.iter().take(prefix.depth + 1).map(|column| column.position).collect())
}

/// An index for a probe's equalities and `then` one more column, if the user has made none, and
/// there can be one that every program can keep up.
pub fn wanted_index(
    table: &Arc<Table>,
    probe: &Selector,
    then: Option<IndexColumn>,
) -> Option<WantedIndex> {
    let equal: Option<_> =
        probe.equal.iter().map(|equality| index_column(table, equality)).collect();
    WantedIndex::new(table, equal?, then)
}

/// The column of an index that would serve a constraint.
pub fn index_column(table: &Table, constraint: &Constraint) -> Option<IndexColumn> {
    let collation = Some(constraint.part.collation()).filter(|it| it.has_keys())?;
    Some(IndexColumn {
        position: pushable(table, constraint)?,
        collation: collation.name().to_owned(),
    })
}
