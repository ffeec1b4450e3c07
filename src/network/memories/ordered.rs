//! Queries for a virtual memory's rows in the order of a column, where an index has them so.

use std::slice::from_ref;

use super::fetch::Fetch;
use super::fit::pushable;
use super::lookup::Lookup;
use crate::catalog::{Index, IndexColumn, Table};
use crate::expr::{Comparison, Expr, Selector, Slot};
use crate::network::Network;
use crate::syntax::ast::Comparator;
use crate::syntax::quote;
use crate::value::{Collation, Datum, Sorting};

#[derive(Clone, Copy)]
pub struct SortColumn<'a> {
    pub position: usize,
    pub sorting: &'a Sorting,
}

fn has_collation(column: &IndexColumn, collation: &Collation) -> bool {
    column.position == 0 || column.collation.eq_ignore_ascii_case(collation.name())
}

/// Whether one of a selector's equalities is on this column of an index.
fn fixes(table: &Table, selector: &Selector, column: &IndexColumn) -> bool {
    selector.equal.iter().any(|equality| {
        pushable(table, equality) == Some(column.position)
            && has_collation(column, equality.part.collation())
    })
}

/// The columns that come before the sorted one, in an index that gives a look-up's rows in order.
fn leading_columns(
    net: &Network,
    lookup: &Lookup,
    SortColumn { position, sorting }: SortColumn<'_>,
) -> Option<Vec<IndexColumn>> {
    let table = lookup.alpha.relation.source.table()?;
    let (probe, constants) = (&lookup.selector, Selector::of_selection(&lookup.alpha.selection));
    let is_fixed = |it: &&IndexColumn| fixes(table, probe, it) || fixes(table, &constants, it);
    let leading = |index: &Index| {
        let fixed: Vec<_> = index.columns.iter().take_while(is_fixed).cloned().collect();
        let sorts = match index.columns.get(fixed.len()) {
            Some(next) => next.position == position && has_collation(next, &sorting.collation),
            // Every index ends with the rowid.
            None => position == 0,
        };
        (sorts && (probe.equal.is_empty() || !fixed.is_empty())).then_some(fixed)
    };
    let usage = net.cx.capture.usages.of(table);
    let ours = usage.our_indexes.borrow();
    let indexes = table.indexes.iter().chain(ours.iter().map(|ours| &ours.index));
    indexes.filter_map(leading).max_by_key(Vec::len)
}

impl Fetch {
    /// For all of a look-up's rows.
    pub fn all_in_order(net: &Network, lookup: &Lookup, column: SortColumn<'_>) -> Option<Self> {
        leading_columns(net, lookup, column)?;
        Self::sorted(net, lookup, &lookup.alpha.selection, column)
    }

    /// The same, if the index has all of the look-up's equalities.
    pub fn all_by_key_in_order(
        net: &Network,
        lookup: &Lookup,
        column: SortColumn<'_>,
    ) -> Option<Self> {
        let (table, leading) =
            (lookup.alpha.relation.source.table()?, leading_columns(net, lookup, column)?);
        let fixed = leading.iter().filter(|column| fixes(table, &lookup.selector, column)).count();
        (fixed == lookup.selector.equal.len())
            .then(|| Self::first_in_order(net, lookup, column, &Datum::Null))??
            .pop()
    }

    /// For its rows `from` a value on, unless that is NULL, by some queries in turn. SQLite applies
    /// only the tests that the index serves, so that the rows which the others turn away are counted.
    pub fn first_in_order(
        net: &Network,
        lookup: &Lookup,
        column: SortColumn<'_>,
        from: &Datum,
    ) -> Option<Vec<Self>> {
        let SortColumn { position, sorting } = column;
        let table = lookup.alpha.relation.source.table()?;
        let leading = leading_columns(net, lookup, column)?;
        let is_served = |test: &&Expr| {
            let own = Selector::of_selection(from_ref(*test));
            leading.iter().any(|column| fixes(table, &own, column))
                || own.constraints().any(|it| pushable(table, it) == Some(position))
        };
        let served: Vec<_> = lookup.alpha.selection.iter().filter(is_served).cloned().collect();
        if from.is_null() {
            return Self::sorted(net, lookup, &served, column).map(|only| vec![only]);
        }
        let with_test = |comparator, value: Datum| {
            let affinity = table.affinity_at(position);
            let how = Comparison { affinity, collation: sorting.collation.clone() };
            let own = Expr::Column { slot: Slot::FIRST, position };
            let test = Expr::compare(comparator, how, own, Expr::Constant(value));
            Self::sorted(net, lookup, &[from_ref(&test), &served].concat(), column)
        };
        let onwards =
            if sorting.descending { Comparator::LessOrEqual } else { Comparator::GreaterOrEqual };
        let nulls = (!sorting.nulls_first).then(|| with_test(Comparator::Is, Datum::Null));
        [with_test(onwards, from.clone())].into_iter().chain(nulls).collect()
    }

    fn sorted(
        net: &Network,
        lookup: &Lookup,
        selection: &[Expr],
        SortColumn { position, sorting }: SortColumn<'_>,
    ) -> Option<Self> {
        let table = lookup.alpha.relation.source.table()?;
        let mut term = quote(table.name_at(position)?);
        if position > 0 {
            term += &format!(" collate {}", quote(sorting.collation.name()));
        }
        let direction = if sorting.descending { "desc" } else { "asc" };
        let nulls = if sorting.nulls_first { "first" } else { "last" };
        let unordered = Self::new(net, table, &lookup.selector, selection);
        Some(unordered.followed_by(net, &format!("order by {term} {direction} nulls {nulls}")))
    }
}
