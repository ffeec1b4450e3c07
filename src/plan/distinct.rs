//! Takes `distinct` out of aggregates, so that a group's state is small however many values it has.
//!
//! `count(distinct who)` by `page` is `count(who)` by `page` over the groups by `page` and `who`.
//! Each aggregate reads the branches that are meant for it, and finds NULL in the others.

use std::sync::Arc;

use super::{
    Aggregate, Block, Branch, Derived, Function, GroupKey, Grouping, Operator, Query, RowLayout,
    Source, Variable,
};
use crate::expr::{Comparison, Expr, Slot};
use crate::value::Affinity;

fn counts_distinct_values(aggregate: &Aggregate) -> bool {
    aggregate.distinct.is_some()
        && matches!(
            aggregate.function,
            Function::Count | Function::Sum | Function::Total | Function::Average
        )
}

impl Derived {
    /// A grouping with the same rows and no `distinct`, if this has some and can do without.
    pub fn without_distinct(&self) -> Option<Self> {
        let Grouping { keys, aggregates, total } = self.grouping()?;
        let passes_over_null = |aggregate: &Aggregate| {
            !matches!(aggregate.function, Function::First | Function::Concat | Function::Other(_))
        };
        if !aggregates.iter().any(counts_distinct_values)
            || !aggregates.iter().all(passes_over_null)
        {
            return None;
        }
        // Each aggregate is given inputs of its own.
        let mut own = Vec::new();
        let mut width = 0;
        for aggregate in aggregates {
            let function = match &aggregate.function {
                Function::CountRows => Function::Count,
                function => function.clone(),
            };
            own.push(Aggregate { function, input: width, distinct: None, ..aggregate.clone() });
            width += 1 + aggregate.order.len();
        }
        let mut branches = Vec::new();
        if !aggregates.iter().all(counts_distinct_values) {
            for Branch { block, outputs: given } in &self.query.branches {
                let mut outputs = given[..keys.len()].to_vec();
                for aggregate in aggregates {
                    match aggregate.function.has_input() {
                        _ if counts_distinct_values(aggregate) => outputs.push(Expr::NULL),
                        true => outputs.extend_from_slice(
                            &given[keys.len() + aggregate.input..][..=aggregate.order.len()],
                        ),
                        false => outputs.push(Expr::truth(true)),
                    }
                }
                branches.push(Branch { block: Arc::clone(block), outputs });
            }
        }
        for (aggregate, own) in
            aggregates.iter().zip(&own).filter(|(it, _)| counts_distinct_values(it))
        {
            let mut outputs: Vec<_> = (0..keys.len()).map(RowLayout::read_column).collect();
            outputs.resize(keys.len() + width, Expr::NULL);
            outputs[keys.len() + own.input] = RowLayout::read_column(keys.len());
            branches.push(Branch { block: Arc::new(self.over_values(keys, aggregate)?), outputs });
        }
        Some(Self {
            label: self.label.clone(),
            columns: self.columns.clone(),
            query: Query { branches, facts: None },
            operator: Operator::Group(Grouping {
                keys: keys.clone(),
                aggregates: own,
                total: *total,
            }),
            volatile: self.volatile,
        })
    }

    /// A block over the distinct values of an aggregate's input in each group.
    fn over_values(&self, keys: &[GroupKey], aggregate: &Aggregate) -> Option<Block> {
        let mut query = self.query.clone();
        for Branch { outputs, .. } in &mut query.branches {
            outputs.swap(keys.len(), keys.len() + aggregate.input);
            outputs.truncate(keys.len() + 1);
        }
        let comparison =
            Comparison { affinity: Affinity::Blob, collation: aggregate.distinct.clone()? };
        let keys = [keys, &[GroupKey { comparison, null_safe: true }]].concat();
        let values = Self {
            label: format!("distinct values for {}", self.label),
            columns: (1..=keys.len()).map(|number| format!("key{number}")).collect(),
            query,
            operator: Operator::Group(Grouping { keys, aggregates: Vec::new(), total: false }),
            volatile: self.volatile,
        };
        let variable =
            Variable::over(Slot::FIRST, values.label.clone(), Source::Derived(Arc::new(values)));
        Some(Block { variables: vec![variable], ..Block::default() })
    }
}
