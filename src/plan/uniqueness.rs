//! Proves that a query never gives one row twice, so that its rows need not be counted.

use super::{Derived, Operator, Query, RowLayout, Source};
use crate::expr::Expr;
use crate::value::Affinity;

/// One of the columns in which any two rows of a relation differ.
struct KeyColumn {
    position: usize,
    /// One that is known to leave its values as they are.
    affinity: Option<Affinity>,
}

fn key_of(derived: &Derived) -> Option<Vec<KeyColumn>> {
    match &derived.operator {
        Operator::Project => key_among_outputs(&derived.query),
        Operator::Group(grouping) if !grouping.total || grouping.keys.is_empty() => {
            let column = |index: usize| KeyColumn {
                position: RowLayout::column(index),
                affinity: table_affinity(&derived.query, index).filter(|own| {
                    [Affinity::Blob, own.for_comparison()]
                        .contains(&grouping.keys[index].comparison.affinity)
                }),
            };
            Some((0..grouping.keys.len()).map(column).collect())
        }
        _ => None,
    }
}

/// The affinity of an output that is a table's column as it stands.
fn table_affinity(query: &Query, output: usize) -> Option<Affinity> {
    let [branch] = query.branches.as_slice() else { return None };
    let Expr::Column { slot, position } = branch.outputs[output] else { return None };
    let table =
        branch.block.variables.iter().find(|variable| variable.slot == slot)?.source.table()?;
    table.columns.iter().find(|column| column.position == position).map(|column| column.affinity)
}

/// Where the key of a query's one relation is among its outputs, if all of it is.
fn key_among_outputs(query: &Query) -> Option<Vec<KeyColumn>> {
    let [branch] = query.branches.as_slice() else { return None };
    let [variable] = branch.block.variables.as_slice() else { return None };
    let Source::Derived(derived) = &variable.source else { return None };
    let find = |key: KeyColumn| {
        let column = Expr::Column { slot: variable.slot, position: key.position };
        let is_it = |output: &Expr| match output {
            Expr::Stored(affinity, value) => {
                **value == column
                    && (*affinity == Affinity::Blob || Some(*affinity) == key.affinity)
            }
            output => *output == column,
        };
        Some(KeyColumn {
            position: RowLayout::column(branch.outputs.iter().position(is_it)?),
            ..key
        })
    };
    key_of(derived)?.into_iter().map(find).collect()
}

impl Query {
    /// Whether it reads one derived relation, and gives that one's key with no value converted.
    pub fn gives_key(&self) -> bool {
        key_among_outputs(self).is_some()
    }
}

impl Derived {
    /// Whether it is a grouping that never has two rows in a group.
    pub fn groups_nothing(&self) -> bool {
        let Some(grouping) = self.grouping().filter(|grouping| grouping.aggregates.is_empty())
        else {
            return false;
        };
        let tells_apart = |key: &KeyColumn| {
            let Some(part) =
                RowLayout::column_at(key.position).and_then(|index| grouping.keys.get(index))
            else {
                return false;
            };
            let affinity = part.comparison.affinity;
            part.comparison.collation.is_binary()
                && (affinity == Affinity::Blob
                    || Some(affinity) == key.affinity.map(Affinity::for_comparison))
        };
        key_among_outputs(&self.query).is_some_and(|key| key.iter().all(tells_apart))
    }
}
