//! Query modification: keeps the collations of shared variables' columns.
//!
//! The current match is read through scalar subqueries, and a subquery has no collation. Saying
//! `collate` after one gives it the right collation but too high a rank: it beats a column on its
//! left, and shows through functions. So wherever such a value is compared, we work out what SQLite
//! would choose for columns, and *pin* that on the left operand, where nothing outranks it.

use super::expr::{Printed, Printer};
use crate::compile::bind::types::Type;
use crate::error::Result;
use crate::syntax::ast::{Expr, ExprKind};
use crate::syntax::{Nested, quote};
use crate::value::Collation;

/// Counts the reads of the current match that have been printed in a place where collation matters.
#[derive(Clone, Copy, Default)]
pub struct MatchReads {
    pub all: usize,
    /// The `collate`s of ours that they have needed.
    pub collated: usize,
}

pub fn pinned(sql: &str, collation: &Collation) -> String {
    format!("{sql} collate {}", quote(collation.name()))
}

impl Printer<'_, '_> {
    /// `ty`, with the collation and rank that `expr` has as the rule spells it.
    pub fn collating(&self, expr: &Expr, ty: &Type) -> Result<Type> {
        let mut explicit = None;
        expr.any(&mut |part| {
            if let Nested::Expr(Expr { kind: ExprKind::Collate(_, name), .. }) = part {
                explicit = Some(name.clone());
            }
            explicit.is_some()
        });
        Ok(match explicit {
            Some(name) => ty.clone().collated(self.binder.env.collation(&name.text, name.at)?),
            None => Type { explicit: false, ..ty.clone() },
        })
    }

    /// Whether SQLite may choose another collation for operands of these types than it should,
    /// given the reads that had been printed `before` them.
    pub fn must_pin(&self, before: MatchReads, types: &[Type]) -> bool {
        let is_collated = |ty: &Type| ty.collation.as_ref().is_some_and(|c| !c.is_binary());
        self.match_reads.collated > before.collated
            || (self.match_reads.all > before.all && types.iter().any(is_collated))
    }

    /// For each of `types` after the first, the collation to pin for comparing the first with it.
    pub fn pins(&mut self, before: MatchReads, types: &[Type]) -> Option<Vec<Collation>> {
        let against = |other| types[0].against(other, &self.binder.env.binary).collation;
        let pins = self.must_pin(before, types).then(|| types[1..].iter().map(against).collect());
        self.match_reads.collated += usize::from(pins.is_some());
        pins
    }

    /// A value that rows are sorted, grouped or told apart by.
    pub fn sort_key(&mut self, expr: &Expr) -> Result<Printed> {
        let before = self.match_reads;
        let Printed { mut sql, ty, .. } = self.value(expr)?;
        let ty = self.collating(expr, &ty)?;
        let is_bare = matches!(
            expr.kind,
            ExprKind::Column(_) | ExprKind::Subquery(_) | ExprKind::Collate(..)
        );
        if self.match_reads.collated > before.collated && !is_bare {
            sql = format!("({})", pinned(&sql, &ty.collation_or(&self.binder.env.binary)));
        }
        Ok(Printed::new(sql, ty))
    }

    pub fn sort_keys(&mut self, exprs: &[Expr]) -> Result<String> {
        let keys = exprs.iter().map(|expr| Ok(self.sort_key(expr)?.sql));
        Ok(keys.collect::<Result<Vec<_>>>()?.join(", "))
    }
}
