//! Proves that a query never gives one row twice, so that its rows need not be counted, and finds the
//! outputs that tell them apart.

use super::{Branch, Derived, Operator, Presence, Query, RowLayout, Source, Variable};
use crate::expr::{Constraint, Expr, Slot, Slots};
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

impl Branch {
    /// The outputs that have a variable's primary key, if all of it is among them.
    fn primary_key_outputs(&self, variable: &Variable) -> Option<Vec<usize>> {
        let table = variable.source.table().filter(|table| !table.primary_key.is_empty())?;
        let output = |column: usize| {
            let position = table.columns[column].position;
            self.outputs.iter().position(|it| *it == Expr::Column { slot: variable.slot, position })
        };
        table.primary_key.iter().map(|key| output(key.column)).collect()
    }

    /// Whether the rows of some variables leave each other variable one row at most.
    fn is_determined_by(&self, mut known: Slots) -> bool {
        let follows = |variable: &Variable, known: Slots| {
            let is_known = |value: &Expr| value.slots().within(known);
            let is_given = |position| {
                let tests = self.block.conjuncts.iter();
                tests.filter_map(|test| Constraint::of(test, variable.slot, &is_known)).any(|it| {
                    it.is_equality() && it.part.expr == Expr::Column { slot: Slot::FIRST, position }
                })
            };
            let mut indexes = variable.source.table().into_iter().flat_map(|table| &table.indexes);
            indexes
                .any(|index| index.unique && index.columns.iter().all(|it| is_given(it.position)))
        };
        loop {
            let mut rest =
                self.block.variables.iter().filter(|it| !known.meets(Slots::of(it.slot)));
            match rest.clone().find(|it| follows(it, known)) {
                Some(next) => known |= Slots::of(next.slot),
                None => return rest.next().is_none(),
            }
        }
    }
}

impl Query {
    /// For a join of tables: a few outputs, the primary keys of some, in which few rows can be alike.
    /// It is no proof that none are.
    pub fn identifying_outputs(&self) -> Option<Vec<usize>> {
        let (first, others) = self.branches.split_first()?;
        let variables = &first.block.variables;
        // Further branches must be those of left joins, which have the first's rows less some tables.
        let is_of_left_join = |other: &Branch| other.outputs == first.outputs;
        let is_left = variables.first()?.presence == Presence::Required
            && variables.iter().any(|it| it.presence != Presence::Required);
        if !others.iter().all(|other| is_left && is_of_left_join(other)) {
            return None;
        }
        let mut keyed: Vec<_> = variables.iter().collect();
        keyed.retain(|it| first.primary_key_outputs(it).is_some());
        let slots =
            |keyed: &[&Variable]| keyed.iter().map(|it| Slots::of(it.slot)).collect::<Slots>();
        // Where an optional table has no row, its key says nothing of the others.
        for index in (0..keyed.len()).rev() {
            let may_go = others.is_empty() || keyed[index].presence != Presence::Required;
            if may_go && first.is_determined_by(slots(&keyed) - Slots::of(keyed[index].slot)) {
                keyed.remove(index);
            }
        }
        let is_enough = keyed.first()?.slot == variables[0].slot || others.is_empty();
        (is_enough && first.is_determined_by(slots(&keyed))).then(|| {
            keyed.iter().filter_map(|it| first.primary_key_outputs(it)).flatten().collect()
        })
    }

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
