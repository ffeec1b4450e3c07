//! Binds `distinct`, `union`, `intersect` and `except`. Each groups by all the columns.

use super::projection::Projection;
use super::scope::{Binder, Parts};
use crate::error::{Error, Result};
use crate::expr::{Comparison, Expr, Slot};
use crate::plan::{Aggregate, Function, Grouping, Operator, RowLayout};
use crate::syntax::ast::{Comparator, Compound, Core, Name};
use crate::value::Datum;

/// Which groups of equal rows are kept.
#[derive(Clone, Copy)]
enum Kept {
    All,
    /// Those with a row from the first `left` branches, and with one from the others or with none.
    Left {
        left: usize,
        with_right: bool,
    },
}

impl Binder<'_> {
    pub fn compound(&mut self, cores: &[Core], name: &Name) -> Result<Projection> {
        let mut all = Projection::default();
        for (index, core) in cores.iter().enumerate() {
            let selection = self.selection(core, &[])?;
            let mut rows = self.projection(&selection, &[], name)?;
            if core.distinct {
                rows = self.distinct(rows, name)?;
            }
            if index == 0 {
                all = rows;
                continue;
            }
            let left = all.branches.len();
            all.append(rows, core.operator, name)?;
            let last_union =
                cores.get(index + 1).is_none_or(|next| next.operator != Compound::Union);
            all = match core.operator {
                Compound::Union if last_union => self.distinct(all, name)?,
                Compound::Union | Compound::UnionAll => all,
                Compound::Intersect => {
                    self.groups(all, Kept::Left { left, with_right: true }, name)?
                }
                Compound::Except => {
                    self.groups(all, Kept::Left { left, with_right: false }, name)?
                }
            };
        }
        Ok(all)
    }

    pub fn distinct(&mut self, rows: Projection, name: &Name) -> Result<Projection> {
        self.groups(rows, Kept::All, name)
    }

    /// Where equal values may be spelled differently, the first row's spelling stands for them.
    fn groups(&mut self, mut rows: Projection, kept: Kept, name: &Name) -> Result<Projection> {
        let names = rows.names.clone();
        let types = rows.types.clone();
        let volatile = rows.volatile;
        let keys = self.group_keys(&types, name.at)?;
        let layout = RowLayout::with_keys(keys.len());
        let column = |position| Expr::Column { slot: Slot::FIRST, position };
        let mut aggregates = Vec::new();
        let mut add = |function| {
            let input = aggregates.len();
            aggregates.push(Aggregate { input, ..Aggregate::simple(function) });
            column(layout.value(input))
        };
        rows.names.resize(keys.len(), "key".to_owned());
        let mut outputs = Vec::new();
        for (index, key) in keys.iter().enumerate() {
            if key.comparison.collation.is_binary() {
                outputs.push(column(layout.key(index)));
                continue;
            }
            outputs.push(add(Function::First));
            rows.names.push(rows.names[index].clone());
            for branch in &mut rows.branches {
                branch.outputs.push(branch.outputs[index].clone());
            }
        }
        let mut parts = Parts::default();
        if let Kept::Left { left, with_right } = kept {
            for (is_left, has_rows) in [(true, true), (false, with_right)] {
                let comparator = if has_rows { Comparator::Greater } else { Comparator::Equal };
                let zero = Expr::Constant(Datum::Integer(0));
                parts.conjuncts.push(Expr::compare(
                    comparator,
                    Comparison::EXACT,
                    add(Function::Count),
                    zero,
                ));
                rows.names.push(if is_left { "left" } else { "right" }.to_owned());
                for (number, branch) in rows.branches.iter_mut().enumerate() {
                    let is_counted = (number < left) == is_left;
                    branch.outputs.push(if is_counted { Expr::truth(true) } else { Expr::NULL });
                }
            }
        }
        let groups =
            rows.into_relation(name, Operator::Group(Grouping { keys, aggregates, total: false }));
        Ok(Projection {
            branches: vec![self.over(groups, name, parts, outputs)],
            names,
            types,
            volatile,
        })
    }
}

impl Projection {
    /// Adds the branches of another part of a compound.
    pub fn append(&mut self, other: Self, operator: Compound, name: &Name) -> Result<()> {
        if other.types.len() != self.types.len() {
            let message = format!(
                "the two sides of {} have different numbers of columns",
                operator.keyword()
            );
            return Err(Error::definition(message, name.at));
        }
        for (ty, other) in self.types.iter_mut().zip(&other.types) {
            ty.unite(other);
        }
        self.volatile |= other.volatile;
        self.branches.extend(other.branches);
        Ok(())
    }
}
