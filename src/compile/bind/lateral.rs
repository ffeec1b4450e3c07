//! Binds a query that must be a relation, and yet reads the rows around it.
//!
//! `select v from b where b.k = a.k order by v limit 2` becomes the first two rows for each `b.k`,
//! with `b.k` as a further column. What ranges over it then compares that column with `a.k`.

use super::call::cannot_keep_up;
use super::from::Resolved;
use super::scope::{Binder, Relation};
use super::types::Typed;
use super::window::has_window;
use crate::error::Result;
use crate::expr::{Comparison, Expr, Slot};
use crate::plan::RowLayout;
use crate::syntax::Nested;
use crate::syntax::ast::{self, Arm, Case, Comparator, Core, ExprKind, Item, Name, Select, Unary};
use crate::value::Affinity;

/// A relation, and what its variable must satisfy to stand for the query as it was written.
pub struct Tied {
    pub relation: Relation,
    pub ties: Vec<Tie>,
}

#[derive(Clone)]
pub enum Tie {
    /// One of the relation's columns, compared with a value from outside.
    Column { index: usize, comparator: Comparator, comparison: Comparison, outer: Expr },
    /// A test of the outside alone.
    Outer(Expr),
}

/// A `where`, taken apart.
#[derive(Default)]
struct Untied {
    kept: Vec<ast::Expr>,
    comparisons: Vec<Crossing>,
    outer_tests: Vec<ast::Expr>,
}

/// A comparison of the inside with the outside.
struct Crossing {
    comparator: Comparator,
    inner: ast::Expr,
    outer: ast::Expr,
    inner_is_left: bool,
}

/// Whose columns an expression reads. One with a subquery may read anything.
#[derive(Clone, Copy, Default, PartialEq)]
struct Reads {
    inner: bool,
    outer: bool,
}

impl From<Relation> for Tied {
    fn from(relation: Relation) -> Self {
        Self { relation, ties: Vec::new() }
    }
}

impl Tie {
    /// For a variable in this slot.
    pub fn conjunct(&self, slot: Slot) -> Expr {
        match self {
            Self::Column { index, comparator, comparison, outer } => {
                let column = Expr::Column { slot, position: RowLayout::column(*index) };
                Expr::compare(*comparator, comparison.clone(), column, outer.clone())
            }
            Self::Outer(test) => test.clone(),
        }
    }
}

fn reads(expr: &ast::Expr, core: &Core, ranges: &[Resolved]) -> Reads {
    let is_inner = |column: &ast::Column| {
        let name = &column.name.text;
        let is_alias =
            |item: &Item| matches!(item, Item::Value { name: Some(alias), .. } if alias.is(name));
        let has_it = |range: &Resolved| {
            let is_rowid =
                range.relation.source.table().is_some_and(|table| table.is_rowid_name(name));
            column.variable.as_ref().is_none_or(|variable| variable.is(&range.name.text))
                && (is_rowid || range.relation.column_index(name).is_some())
        };
        ranges.iter().any(has_it) || (column.variable.is_none() && core.items.iter().any(is_alias))
    };
    let mut reads = Reads::default();
    expr.any(&mut |part| {
        match part {
            Nested::Expr(ast::Expr { kind: ExprKind::Column(column), .. }) if is_inner(column) => {
                reads.inner = true
            }
            Nested::Expr(ast::Expr { kind: ExprKind::Column(_), .. }) => reads.outer = true,
            Nested::Expr(ast::Expr { kind: ExprKind::Call(call), .. })
                if call.variable().is_none() => {}
            Nested::Expr(ast::Expr {
                kind: ExprKind::Call(_) | ExprKind::Lag(_) | ExprKind::InLast(..),
                ..
            })
            | Nested::Select(_) => reads = Reads { inner: true, outer: true },
            Nested::Expr(_) => {}
        }
        false
    });
    reads
}

fn untie(core: &Core, ranges: &[Resolved]) -> Untied {
    const OUTER: Reads = Reads { inner: false, outer: true };
    const INNER: Reads = Reads { inner: true, outer: false };
    let mut untied = Untied::default();
    for conjunct in core.filter.iter().flat_map(ast::Expr::conjuncts) {
        if reads(conjunct, core, ranges) == OUTER {
            untied.outer_tests.push(conjunct.clone());
        } else if let ExprKind::Compare(comparator, pair) = &conjunct.kind
            && let sides = [&pair[0], &pair[1]].map(|side| reads(side, core, ranges))
            && (sides == [INNER, OUTER] || sides == [OUTER, INNER])
        {
            let inner = usize::from(sides[1] == INNER);
            untied.comparisons.push(Crossing {
                comparator: *comparator,
                inner: pair[inner].clone(),
                outer: pair[1 - inner].clone(),
                inner_is_left: inner == 0,
            });
        } else {
            untied.kept.push(conjunct.clone());
        }
    }
    untied
}

/// An expression whose values are equal just where a comparison takes those of `value` to be.
fn as_compared(value: &ast::Expr, comparison: &Comparison) -> ast::Expr {
    let at = value.at;
    let mut converted = value.clone();
    if comparison.affinity != Affinity::Blob {
        // Compared with its cast, a value is given the cast's affinity, and equals it if that converts it.
        let plain = ast::Expr { kind: ExprKind::Unary(Unary::Plus, Box::new(value.clone())), at };
        let cast = ast::Expr {
            kind: ExprKind::Cast(
                Box::new(value.clone()),
                comparison.affinity.type_name().to_owned(),
            ),
            at,
        };
        let arm =
            Arm { when: ast::Expr::compare(Comparator::Equal, cast.clone(), plain), then: cast };
        converted.kind = ExprKind::Case(Box::new(Case {
            subject: None,
            arms: vec![arm],
            otherwise: Some(value.clone()),
        }));
    }
    ast::Expr {
        kind: ExprKind::Collate(Box::new(converted), Name::new(comparison.collation.name(), at)),
        at,
    }
}

impl Binder<'_> {
    /// As [`Self::derive`], for a query that may be tied to the scopes around it by its `where`.
    pub fn derive_tied(
        &mut self,
        select: &Select,
        name: &Name,
        columns: &[String],
    ) -> Result<Tied> {
        let error = match self.derive(select, name, columns) {
            Ok(relation) => return Ok(relation.into()),
            Err(error) => error,
        };
        let ([core], Some(_), false) =
            (select.cores.as_slice(), error.construct(), self.scopes.is_empty())
        else {
            return Err(error);
        };
        let ranges = self.isolated(&select.with, name, |binder| binder.resolve(&core.from))?;
        let Untied { kept, comparisons, outer_tests } = untie(core, &ranges);
        if comparisons.is_empty() && outer_tests.is_empty() {
            return Err(error);
        }
        let mut untied = select.clone();
        untied.cores[0].filter = Some(ast::Expr { kind: ExprKind::And(kept), at: select.at });
        let mut inner: Vec<_> = comparisons.iter().map(|crossing| crossing.inner.clone()).collect();
        let rows = |binder: &mut Self, inner: &[ast::Expr]| {
            binder.isolated(&select.with, name, |binder| {
                binder.ordered_rows(&untied, name, columns, inner, true)
            })
        };
        let mut relation = rows(self, &inner)?;
        // Then a row's fate depends on the others with its tie, so each outer value must have one.
        let combines_rows = select.limit.is_some()
            || core.distinct
            || self.is_aggregating(core)
            || core.items.iter().filter_map(Item::expr).any(has_window);
        let mut ties = Vec::new();
        let mut is_restated = false;
        for (number, crossing) in comparisons.iter().enumerate() {
            let index = relation.column_names().len() + number;
            let ty = &relation.types[index];
            let Typed { expr: outer, ty: outer_ty } = self.expr(&crossing.outer)?;
            let (comparator, comparison) = match crossing.inner_is_left {
                true => (crossing.comparator, ty.against(&outer_ty, &self.env.binary)),
                false => (crossing.comparator.mirrored(), outer_ty.against(ty, &self.env.binary)),
            };
            let converts = comparison.affinity != Affinity::Blob
                && Some(comparison.affinity) != ty.affinity.map(Affinity::for_comparison);
            if combines_rows && !matches!(comparator, Comparator::Equal | Comparator::Is) {
                let construct = "a query with groups, windows or a limit that is tied to its surroundings other than by equalities";
                return Err(cannot_keep_up(construct, crossing.outer.at));
            } else if combines_rows
                && (converts || comparison.collation != ty.collation_or(&self.env.binary))
            {
                inner[number] = as_compared(&crossing.inner, &comparison);
                is_restated = true;
            }
            ties.push(Tie::Column { index, comparator, comparison, outer });
        }
        if is_restated {
            relation = rows(self, &inner)?;
        }
        for test in &outer_tests {
            ties.push(Tie::Outer(self.expr(test)?.expr));
        }
        Ok(Tied { relation, ties })
    }
}
