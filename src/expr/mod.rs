//! Expressions with their names resolved, and their evaluation.
//!
//! `emp.sal > 100` is a [`Expr::Compare`] of a column, by slot and position, with a constant. It
//! carries the affinity and collation that SQLite would apply. An [`Env`] gives the row in each slot.
//!
//! A value is always the one that SQLite would give. Common operators are evaluated here. Functions,
//! and conversions whose rounding is subtle, go to small prepared statements ([`Expr::Sql`]).
//! [`Selector`] finds the parts of a condition that an index can serve.

mod constraint;
mod convert;
mod crossing;
mod eval;
mod precedence;
mod slot;
mod tie;

use std::hash::{Hash, Hasher};

use std::sync::Arc;

use hashbrown::HashSet;

pub use constraint::{Constraint, KeyPart, Selector};
pub use convert::{to_stored, to_text};
pub use eval::{Env, RowEnv, digest};
pub use precedence::OrderTerm;
pub use slot::{Slot, Slots};
pub use tie::Tie;

use crate::error::Result;
use crate::sqlite::{RuleSql, Sqlite};
use crate::syntax::ast::{Arithmetic, Arm, Comparator, Micros};
use crate::value::{Affinity, Collation, Datum, KeyBuffer, Sorting};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Expr {
    Constant(Datum),
    /// A live query's, by its index from 0. It is filled in before anything is evaluated.
    Parameter(usize),
    Column {
        slot: Slot,
        position: usize,
    },
    /// A field of a subquery's result row.
    Subquery {
        slot: Slot,
        position: usize,
    },
    /// An event's time plus an offset, as an [`Instant`](crate::time::Instant).
    Time {
        time: Box<Expr>,
        slot: Slot,
        offset: Micros,
    },
    /// The clock plus an offset, likewise.
    Clock {
        offset: Micros,
    },
    /// A number of seconds, as an instant. If it `is_early`, the clock has passed it as soon as it
    /// reads that number. As in a comparison, text is later than any number.
    Due {
        seconds: Box<Expr>,
        is_early: bool,
    },
    /// When a test of the clock comes true, in seconds: see [`crossing`].
    Crossing {
        test: Arc<Expr>,
        operands: Box<[Expr]>,
    },
    /// An instant, in seconds.
    Seconds(Box<Expr>),
    Not(Box<Expr>),
    /// Whether the operand is true, or false. Never NULL.
    Is(bool, Box<Expr>),
    And(Box<[Expr]>),
    Or(Box<[Expr]>),
    Compare(Comparator, Comparison, Box<[Expr; 2]>),
    InSet(Box<Expr>, Arc<Set>),
    Arithmetic {
        operator: Arithmetic,
        exact: bool,
        operands: Box<[Expr; 2]>,
    },
    Concat(Box<[Expr; 2]>),
    Case(Box<[Arm<Expr>]>, Box<Expr>),
    Coalesce(Box<[Expr]>),
    /// The operand as a column of this affinity would store it.
    Stored(Affinity, Box<Expr>),
    /// Whether a table-valued function gave a row for these arguments. The first operand is the
    /// row's identity, which starts with the [`digest`] of the others.
    Yields(Box<[Expr]>),
    /// A blob that sorts as the terms do. Their collations must have keys.
    SortKey {
        terms: Box<[Expr]>,
        order: Box<[Sorting]>,
    },
    /// What SQLite makes of `select …`, with one parameter for each argument.
    Sql {
        sql: RuleSql,
        arguments: Box<[Expr]>,
        volatile: bool,
    },
}

/// How two values are compared.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Comparison {
    /// Applied to both first. `Blob` converts nothing.
    pub affinity: Affinity,
    pub collation: Collation,
}

/// The constants of an `in` list.
#[derive(Debug, PartialEq, Eq)]
pub struct Set {
    pub comparison: Comparison,
    pub values: Vec<Datum>,
    pub keys: HashSet<Box<[u8]>>,
    pub has_null: bool,
}

impl Set {
    pub fn new(comparison: Comparison, mut values: Vec<Datum>, sqlite: &Sqlite) -> Result<Self> {
        let has_null = values.iter().any(Datum::is_null);
        values.retain(|value| !value.is_null());
        let key = |value: &Datum| {
            let mut key = KeyBuffer::default();
            comparison.push_key(value.view(), &mut key, sqlite).map(|()| Box::from(&*key))
        };
        let keys = values.iter().map(key).collect::<Result<_>>()?;
        Ok(Self { comparison, values, keys, has_null })
    }
}

impl Hash for Set {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.values.hash(state);
        self.comparison.hash(state);
        self.has_null.hash(state);
    }
}

impl Comparison {
    pub const EXACT: Self = Self { affinity: Affinity::Blob, collation: Collation::EXACT };
}

/// Calls `$visit` on each operand, by whichever kind of reference `$expr` is.
macro_rules! for_each_operand {
    ($expr:expr, $iter:ident, $visit:expr) => {
        match $expr {
            Expr::Constant(_)
            | Expr::Parameter(_)
            | Expr::Column { .. }
            | Expr::Subquery { .. }
            | Expr::Clock { .. } => {}
            Expr::Time { time: only, .. }
            | Expr::Due { seconds: only, .. }
            | Expr::Seconds(only)
            | Expr::Not(only)
            | Expr::Is(_, only)
            | Expr::InSet(only, _)
            | Expr::Stored(_, only) => $visit(only),
            Expr::Compare(_, _, pair)
            | Expr::Arithmetic { operands: pair, .. }
            | Expr::Concat(pair) => pair.$iter().for_each($visit),
            Expr::And(all)
            | Expr::Or(all)
            | Expr::Coalesce(all)
            | Expr::Yields(all)
            | Expr::SortKey { terms: all, .. }
            | Expr::Crossing { operands: all, .. }
            | Expr::Sql { arguments: all, .. } => all.$iter().for_each($visit),
            Expr::Case(arms, otherwise) => {
                for Arm { when, then } in arms.$iter() {
                    $visit(when);
                    $visit(then);
                }
                $visit(otherwise)
            }
        }
    };
}

impl Expr {
    pub const NULL: Self = Self::Constant(Datum::Null);

    pub fn truth(truth: bool) -> Self {
        Self::Constant(Datum::Integer(truth.into()))
    }

    pub fn compare(comparator: Comparator, how: Comparison, left: Self, right: Self) -> Self {
        Self::Compare(comparator, how, Box::new([left, right]))
    }

    pub fn negated(self) -> Self {
        Self::Not(Box::new(self))
    }

    /// `then` where `when` is true, and otherwise NULL.
    pub fn only_if(when: Self, then: Self) -> Self {
        Self::Case(Box::new([Arm { when, then }]), Box::new(Self::NULL))
    }

    /// Visits this expression and all within it.
    pub fn visit<'a>(&'a self, visitor: &mut impl FnMut(&'a Self)) {
        visitor(self);
        let mut descend = |operand: &'a Self| operand.visit(visitor);
        for_each_operand!(self, iter, &mut descend);
    }

    pub fn visit_mut(&mut self, visitor: &mut impl FnMut(&mut Self)) {
        visitor(self);
        let mut descend = |operand: &mut Self| operand.visit_mut(visitor);
        for_each_operand!(self, iter_mut, &mut descend);
    }

    pub fn each_operand_mut(&mut self, mut visit: impl FnMut(&mut Self)) {
        for_each_operand!(self, iter_mut, &mut visit);
    }

    pub fn slots(&self) -> Slots {
        let mut slots = Slots::NONE;
        self.visit(&mut |expr| match expr {
            Self::Column { slot, .. } | Self::Subquery { slot, .. } => slots |= Slots::of(*slot),
            Self::Clock { .. } => slots |= Slots::CLOCK,
            Self::Sql { volatile: true, .. } => slots |= Slots::VOLATILE,
            _ => {}
        });
        slots
    }

    /// The arguments, if this says that a function gave the row in `slot` for them.
    pub fn arguments_for(&self, slot: Slot) -> Option<&[Self]> {
        match self {
            Self::Yields(operands) if operands[0] == (Self::Column { slot, position: 0 }) => {
                Some(&operands[1..])
            }
            _ => None,
        }
    }

    /// Whether it may be evaluated for rows that the tests around it would have kept from it.
    pub fn cannot_fail(&self) -> bool {
        let mut is_safe = true;
        self.visit(&mut |expr| {
            is_safe &= matches!(
                expr,
                Self::Constant(_)
                    | Self::Parameter(_)
                    | Self::Column { .. }
                    | Self::Compare(..)
                    | Self::InSet(..)
                    | Self::And(_)
                    | Self::Or(_)
                    | Self::Not(_)
                    | Self::Coalesce(_)
                    | Self::Arithmetic { exact: false, .. }
            );
        });
        is_safe
    }

    /// The positions that some expressions read in a slot's row. They are in order of first use, which
    /// a change to the table's columns does not alter.
    pub fn positions_read<'a>(exprs: impl IntoIterator<Item = &'a Self>, of: Slot) -> Vec<usize> {
        let mut positions = Vec::new();
        for expr in exprs {
            expr.visit(&mut |part| match part {
                Self::Column { slot, position } if *slot == of && !positions.contains(position) => {
                    positions.push(*position);
                }
                _ => {}
            });
        }
        positions
    }

    pub fn size(&self) -> usize {
        let mut size = 0;
        self.visit(&mut |_| size += 1);
        size
    }

    /// An expression over one row, with that row in `target`.
    pub fn moved_to(mut self, target: Slot) -> Self {
        self.visit_mut(&mut |expr| {
            if let Self::Column { slot, .. } | Self::Time { slot, .. } = expr {
                *slot = target;
            }
        });
        self
    }

    /// An expression over one row, with something else for each of that row's fields.
    pub fn with_columns(&self, field: &mut impl FnMut(usize) -> Self) -> Self {
        let mut copy = self.clone();
        match &mut copy {
            Self::Column { position, .. } => return field(*position),
            other => {
                let mut replace = |operand: &mut Self| *operand = operand.with_columns(field);
                for_each_operand!(other, iter_mut, &mut replace);
            }
        }
        copy
    }

    /// Adds the operands of the outermost `or`s to `arms`.
    pub fn arms_into<'a>(&'a self, arms: &mut Vec<&'a Self>) {
        match self {
            Self::Or(parts) => parts.iter().for_each(|part| part.arms_into(arms)),
            other => arms.push(other),
        }
    }

    /// Adds the operands of the outermost `and`s to `conjuncts`, leaving out constant truths.
    pub fn split_into(self, conjuncts: &mut Vec<Self>) {
        match self {
            Self::And(parts) => {
                for part in parts {
                    part.split_into(conjuncts);
                }
            }
            Self::Constant(Datum::Integer(1)) => {}
            other => conjuncts.push(other),
        }
    }
}
