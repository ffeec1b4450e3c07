//! Which rows of a row rule's own table one of its queries or writes reaches.

use std::collections::BTreeSet;
use std::mem::{Discriminant, discriminant};

use crate::catalog::Table;
use crate::syntax::Nested;
use crate::syntax::ast::{Column, Comparator, Expr, ExprKind, Name, Range};

/// A variable over the rule's table, or over a view of it, with the conditions beside it.
pub struct Scan<'a> {
    table: &'a Table,
    variable: &'a Name,
    conjuncts: Vec<&'a Expr>,
}

/// A comparison of a column of the scanned row with a value that is the same for all those rows.
struct Test<'a> {
    position: usize,
    comparator: Comparator,
    value: &'a Expr,
}

/// One side of a comparison of the scanned row with the changed row.
#[derive(Clone, PartialEq)]
struct Operand {
    positions: Positions,
    /// The kinds of its parts, which tell `day` from `day - 1`.
    shape: Vec<Discriminant<ExprKind>>,
}

impl Operand {
    fn new(expr: &Expr, positions: Positions) -> Self {
        let parts = Nested::Expr(expr).descendants().filter_map(Nested::as_expr);
        let kinds =
            parts.map(|part| &part.kind).filter(|kind| !matches!(kind, ExprKind::Collate(..)));
        Self { positions, shape: kinds.map(discriminant).collect() }
    }
}

/// Positions of columns in the table's rows.
pub type Positions = BTreeSet<usize>;

/// Every column in a part, those of its subqueries too.
pub fn columns_in(part: Nested<'_>) -> impl Iterator<Item = &Column> {
    part.descendants().filter_map(|part| as_column(part.as_expr()?))
}

pub fn as_column(expr: &Expr) -> Option<&Column> {
    match &expr.kind {
        ExprKind::Column(column) => Some(column),
        ExprKind::Collate(inner, _) => as_column(inner),
        _ => None,
    }
}

/// Whether it is a column of `new` or `old`.
pub fn is_changed(column: &Column) -> bool {
    column.variable.as_ref().is_some_and(|row| row.is("new") || row.is("old"))
}

pub fn position(table: &Table, name: &Name) -> Option<usize> {
    let column = table.column_index(&name.text).map(|index| table.columns[index].position);
    column.or_else(|| table.is_rowid_name(&name.text).then_some(0))
}

/// The columns of `new` and `old` that a part reads.
pub fn changed_positions(table: &Table, part: Nested<'_>) -> Positions {
    let changed = columns_in(part).filter(|column| is_changed(column));
    changed.filter_map(|column| position(table, &column.name)).collect()
}

impl<'a> Scan<'a> {
    pub fn new(
        table: &'a Table,
        variable: &'a Name,
        from: &'a [Range],
        filter: Option<&'a Expr>,
    ) -> Self {
        let conditions = from.iter().filter_map(|range| range.constraint.on()).chain(filter);
        Self { table, variable, conjuncts: conditions.flat_map(Expr::conjuncts).collect() }
    }

    /// The columns of the scanned row that an expression reads outside its subqueries.
    pub fn positions(&self, expr: &Expr) -> Positions {
        let mut positions = Positions::new();
        expr.any(&mut |part| {
            if let Some(column) = part.as_expr().and_then(as_column)
                && column.variable.as_ref().is_none_or(|name| name.is(&self.variable.text))
            {
                positions.extend(position(self.table, &column.name));
            }
            false
        });
        positions
    }

    /// The columns of the scanned row that the conditions read.
    pub fn tested(&self) -> Positions {
        self.conjuncts.iter().flat_map(|conjunct| self.positions(conjunct)).collect()
    }

    /// `c in (a, b)` counts as both `c = a` and `c = b`.
    fn equalities(&self) -> impl Iterator<Item = Test<'a>> {
        let tests = self.conjuncts.iter().flat_map(|conjunct| self.tests(conjunct));
        tests.filter(|test| matches!(test.comparator, Comparator::Equal | Comparator::Is))
    }

    fn tests(&self, conjunct: &'a Expr) -> Vec<Test<'a>> {
        let test = |column: &Expr, comparator, value: &'a Expr| {
            let position = as_column(column).and(self.positions(column).pop_first())?;
            self.positions(value).is_empty().then_some(Test { position, comparator, value })
        };
        match &conjunct.kind {
            ExprKind::Compare(comparator, pair) => test(&pair[0], *comparator, &pair[1])
                .or_else(|| test(&pair[1], comparator.mirrored(), &pair[0]))
                .into_iter()
                .collect(),
            ExprKind::InList(subject, list) => {
                let tests = list.iter().map(|value| test(subject, Comparator::Equal, value));
                tests.collect::<Option<_>>().unwrap_or_default()
            }
            _ => Vec::new(),
        }
    }

    /// The column of `new` or `old` that a value is.
    fn changed_column(&self, value: &Expr) -> Option<usize> {
        position(self.table, &as_column(value).filter(|column| is_changed(column))?.name)
    }

    fn has_key_among(&self, positions: &Positions) -> bool {
        let mut keys = self.table.indexes.iter().filter(|index| index.unique);
        keys.any(|key| key.columns.iter().all(|part| positions.contains(&part.position)))
    }

    /// Whether it reaches only the changed row, as `where id = new.id` does.
    pub fn is_of_changed_row(&self) -> bool {
        let same =
            self.equalities().filter(|test| self.changed_column(test.value) == Some(test.position));
        self.has_key_among(&same.map(|test| test.position).collect())
    }

    /// Whether it names its rows by a key, as `where id = new.parent` does. A key that is computed
    /// from the changed row, such as `new.id + 1`, may well be that of a later row of the statement.
    pub fn is_by_key(&self) -> bool {
        let is_given = |test: &Test<'_>| {
            as_column(test.value).is_some()
                || changed_positions(self.table, Nested::Expr(test.value)).is_empty()
        };
        self.has_key_among(&self.equalities().filter(is_given).map(|test| test.position).collect())
    }

    /// Whether it reaches only rows with a smaller rowid, as `where id < new.id` does.
    pub fn is_of_earlier_rows(&self) -> bool {
        let rowid = position(self.table, &Name::new("rowid", self.variable.at));
        self.conjuncts.iter().flat_map(|conjunct| self.tests(conjunct)).any(|test| {
            test.comparator == Comparator::Less
                && Some(test.position) == rowid
                && self.changed_column(test.value) == rowid
        })
    }

    /// Whether it reaches only rows that refer to the changed row, as `where parent = old.id` does.
    pub fn is_of_children(&self) -> bool {
        let referred = self.equalities().filter_map(|test| self.changed_column(test.value));
        self.has_key_among(&referred.collect())
    }

    /// Whether it reaches one changed row from another just when it reaches the other from the one.
    /// That holds for `shop = new.shop`, `id != new.id` and `starts < new.ends and ends > new.starts`.
    pub fn is_symmetric(&self) -> bool {
        self.relations().is_some_and(|relations| {
            relations.iter().all(|(own, comparator, changed)| {
                relations.contains(&(changed.clone(), comparator.mirrored(), own.clone()))
            })
        })
    }

    /// Whether it reaches the rows that are like the changed row in some way, or else all rows alike.
    pub fn is_of_group(&self) -> bool {
        self.relations().is_some_and(|relations| {
            relations.iter().all(|(own, comparator, changed)| {
                own == changed && matches!(comparator, Comparator::Equal | Comparator::Is)
            })
        })
    }

    /// How the conditions compare the scanned row's columns with the changed row's. `None` if some
    /// condition on both is no such comparison.
    fn relations(&self) -> Option<Vec<(Operand, Comparator, Operand)>> {
        let changed = |expr| changed_positions(self.table, Nested::Expr(expr));
        let relation = |own: &'a Expr, comparator, other: &'a Expr| {
            (changed(own).is_empty() && self.positions(other).is_empty()).then(|| {
                (
                    Operand::new(own, self.positions(own)),
                    comparator,
                    Operand::new(other, changed(other)),
                )
            })
        };
        let mut relations = Vec::new();
        for &conjunct in &self.conjuncts {
            if changed(conjunct).is_empty() || self.positions(conjunct).is_empty() {
                continue;
            }
            match &conjunct.kind {
                ExprKind::Compare(comparator, pair) => relations.push(
                    relation(&pair[0], *comparator, &pair[1])
                        .or_else(|| relation(&pair[1], comparator.mirrored(), &pair[0]))?,
                ),
                ExprKind::InList(subject, list) => {
                    for value in list {
                        relations.push(relation(subject, Comparator::Equal, value)?);
                    }
                }
                _ => return None,
            }
        }
        Some(relations)
    }
}
