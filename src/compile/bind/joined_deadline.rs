//! Gives a timer to a deadline that follows from several rows.
//!
//! A timer belongs to one relation. So the rows are joined once more in a derived relation, which
//! has the deadline for a column. The test is then whether the matching row of that has fallen due.

use super::from::Resolved;
use super::monotone::has_clock;
use super::projection::Projection;
use super::scope::{Binder, Binding};
use super::subquery::Unknown;
use super::types::{Type, Typed};
use crate::error::Result;
use crate::expr::{Comparison, Expr, Slot, Slots};
use crate::plan::{Operator, Presence, RowLayout};
use crate::syntax::ast::{self, Comparator, Core, ExprKind, Name};
use crate::syntax::{Nested, Place};
use crate::value::Affinity;

/// The variables that a deadline reads, with those that join them.
struct Join {
    slots: Vec<Slot>,
    ranges: Vec<Resolved>,
    conjuncts: Vec<Expr>,
}

/// Whether a conjunct may have such a deadline, which is best bound once the joins are known.
pub fn may_join_deadline(conjunct: &ast::Expr) -> bool {
    let exprs = || Nested::Expr(conjunct).descendants().filter_map(Nested::as_expr);
    has_clock(conjunct)
        && exprs().filter(|expr| matches!(expr.kind, ExprKind::Column(_))).count() > 1
}

fn has_subquery(expr: &Expr) -> bool {
    let mut found = false;
    expr.visit(&mut |part| found |= matches!(part, Expr::Subquery { .. }));
    found
}

impl Binder<'_> {
    /// A test that the clock has passed a number of seconds, if that follows from the rows in scope.
    pub(super) fn joined_deadline(
        &mut self,
        mut seconds: Expr,
        is_early: bool,
        at: Place,
    ) -> Result<Option<Expr>> {
        if seconds.slots().rows().iter().count() < 2
            || self.scopes.iter().any(|scope| scope.aggregating.is_some())
        {
            return Ok(None);
        }
        let due = |seconds| Expr::Due { seconds: Box::new(seconds), is_early };
        let absent = self.slots_of(|binding| binding.presence == Presence::Absent);
        seconds.visit_mut(&mut |part| {
            if matches!(part, Expr::Column { slot, .. } if absent.meets(Slots::of(*slot))) {
                *part = Expr::NULL;
            }
        });
        if let Some(slot) =
            self.only_row(&seconds).or(absent.iter().next().filter(|_| seconds.slots().is_empty()))
        {
            return Ok(Some(self.passing(slot, due(seconds))));
        }
        let Some(join) = self.join_behind(&seconds) else { return Ok(None) };
        let ties = self.ties(&seconds);
        let joined: Vec<_> = self.bindings().filter(|it| join.slots.contains(&it.slot)).collect();
        let joined: Vec<_> = joined.iter().map(|binding| binding.name.text.as_str()).collect();
        let name = Name::new(joined.join(" join "), at);
        let deadlines = self.isolated(&[], &name, |binder| {
            let branches = binder.branches(&join.ranges, &Core::default(), |binder| {
                let scope = binder.scope();
                let own: Vec<_> = scope.bindings.iter().map(|binding| binding.slot).collect();
                let moved = |expr: &Expr| join.moved(expr, &own);
                scope.parts.conjuncts.extend(join.conjuncts.iter().map(moved));
                Ok([&seconds]
                    .into_iter()
                    .chain(ties.iter().map(|tie| &tie.expr))
                    .map(moved)
                    .collect())
            })?;
            let keys = (1..=ties.len()).map(|number| format!("key{number}"));
            let names = ["due".to_owned()].into_iter().chain(keys).collect();
            let types = [Type::default()].into_iter().chain(ties.iter().map(|tie| tie.ty.clone()));
            let rows = Projection { branches, names, types: types.collect(), volatile: false };
            Ok(rows.into_relation(&name, Operator::Project))
        })?;
        let range = [Resolved::new(name, deadlines)];
        let is_due = self.any_row(&range, &Core::default(), Unknown::MayBeFalse, at, |binder| {
            let slot = binder.scope().bindings[0].slot;
            let column = |index| Expr::Column { slot, position: RowLayout::column(index) };
            let mut tests = vec![binder.passing(slot, due(column(0)))];
            for (tie, index) in ties.iter().zip(1..) {
                let key = Typed { expr: column(index), ty: tie.ty.clone() };
                tests.push(match tie.ty.affinity {
                    Some(_) => binder.compare(Comparator::Equal, key, tie.clone()).expr,
                    None => {
                        Expr::compare(Comparator::Is, Comparison::EXACT, key.expr, tie.expr.clone())
                    }
                });
            }
            binder.scope().parts.conjuncts.append(&mut tests);
            Ok(())
        })?;
        let is_known = Expr::compare(Comparator::IsNot, Comparison::EXACT, seconds, Expr::NULL);
        Ok(Some(Expr::only_if(is_known, is_due)))
    }

    fn bindings(&self) -> impl Iterator<Item = &Binding> {
        self.scopes.iter().flat_map(|scope| &scope.bindings)
    }

    fn slots_of(&self, wanted: impl Fn(&Binding) -> bool) -> Slots {
        self.bindings().filter(|it| wanted(it)).map(|binding| Slots::of(binding.slot)).collect()
    }

    /// A join that has a row for every match so far. Any tests that it lacks only make it larger.
    fn join_behind(&self, seconds: &Expr) -> Option<Join> {
        let lasting = self.slots_of(|binding| {
            binding.presence != Presence::Absent
                && binding.event.is_none()
                && binding.relation.source.function().is_none()
        });
        let is_plain = |expr: &Expr| expr.slots().within(lasting) && !has_subquery(expr);
        if !is_plain(seconds) {
            return None;
        }
        let tests = self.scopes.iter().flat_map(|scope| &scope.parts.conjuncts);
        let mut unused: Vec<_> = tests.filter(|test| is_plain(test)).cloned().collect();
        let (mut joined, mut conjuncts) = (seconds.slots(), Vec::new());
        while let Some(index) = unused.iter().position(|test| test.slots().meets(joined)) {
            joined |= unused[index].slots();
            conjuncts.push(unused.remove(index));
        }
        let bindings = self.bindings().filter(|binding| joined.meets(Slots::of(binding.slot)));
        let (slots, ranges) = bindings
            .map(|it| (it.slot, Resolved::new(it.name.clone(), it.relation.clone())))
            .unzip();
        Some(Join { slots, ranges, conjuncts })
    }

    /// Values that settle a deadline, and by which its rows are found: their rowids where they have
    /// them, and otherwise the columns that it reads.
    fn ties(&mut self, seconds: &Expr) -> Vec<Typed> {
        let with_rowid = self.slots_of(|binding| {
            binding.relation.source.table().is_some_and(|table| !table.without_rowid)
        });
        self.findings.reads_rowid |= seconds.slots().meets(with_rowid);
        let mut ties = Vec::<Typed>::new();
        seconds.visit(&mut |part| {
            let Expr::Column { slot, .. } = *part else { return };
            let tie = match with_rowid.meets(Slots::of(slot)) {
                true => Typed {
                    expr: Expr::Column { slot, position: 0 },
                    ty: Type { affinity: Some(Affinity::Integer), ..Type::default() },
                },
                false => part.clone().into(),
            };
            if ties.iter().all(|known| known.expr != tie.expr) {
                ties.push(tie);
            }
        });
        ties
    }
}

impl Join {
    /// An expression over its variables, with those in other slots.
    fn moved(&self, expr: &Expr, slots: &[Slot]) -> Expr {
        let mut moved = expr.clone();
        moved.visit_mut(&mut |part| {
            if let Expr::Column { slot, .. } | Expr::Time { slot, .. } = part
                && let Some(index) = self.slots.iter().position(|own| own == slot)
            {
                *slot = slots[index];
            }
        });
        moved
    }
}
