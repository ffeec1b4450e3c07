//! A call that has one value for a whole partition, as `sum(v) over (partition by k)` has, is a look-up
//! in a grouping of the same rows. No rows are then kept, and a `max` that stays the same touches none.

use std::sync::Arc;

use super::hoist::WindowCall;
use crate::compile::bind::projection::Projection;
use crate::compile::bind::scope::{Binder, Parts};
use crate::error::Result;
use crate::expr::{Expr, Slot};
use crate::plan::{Aggregate, Function, Grouping, Operator, RowLayout, Subquery, SubqueryForm};
use crate::syntax::ast::Name;

/// Each grouping repeats the plan of the rows. Past this size a window serves instead, so that nested
/// queries do not double at each level.
const MOST_BLOCKS: usize = 48;

impl Binder<'_> {
    /// Takes such calls out of `calls`, and adds a column to the rows for each.
    pub(super) fn with_partition_aggregates(
        &mut self,
        rows: Projection,
        calls: &mut Vec<WindowCall>,
        name: &Name,
    ) -> Result<Projection> {
        let is_whole = |call: &WindowCall| call.of_partition.is_some();
        let mut partitions: Vec<_> =
            calls.iter().filter(|call| is_whole(call)).map(|it| it.partition_by.clone()).collect();
        partitions.sort();
        partitions.dedup();
        let mut blocks = 0;
        rows.branches.iter().for_each(|branch| branch.block.visit(&mut |_| blocks += 1));
        // A volatile value would not be the same in both readings.
        if partitions.is_empty() || rows.volatile || blocks * partitions.len() > MOST_BLOCKS {
            return Ok(rows);
        }
        let (mut names, mut types) = (rows.names.clone(), rows.types.clone());
        let mut outputs: Vec<_> = (0..types.len()).map(RowLayout::read_column).collect();
        let mut parts = Parts::default();
        for (number, keys) in partitions.iter().enumerate() {
            let slot = Slot::FIRST.plus(1 + number);
            let is_own = |call: &mut WindowCall| is_whole(call) && call.partition_by == *keys;
            let own: Vec<_> = calls.extract_if(.., is_own).collect();
            parts.subqueries.push(self.look_up(slot, &own, &rows, name)?);
            for (position, call) in own.into_iter().enumerate() {
                outputs.push(Expr::Subquery { slot, position });
                types.push(call.result_type(&rows));
                names.push(call.label);
            }
        }
        let branch = self.over(rows.into_relation(name, Operator::Project), name, parts, outputs);
        Ok(Projection { branches: vec![branch], names, types, volatile: false })
    }

    /// The values of some calls that divide the rows alike.
    fn look_up(
        &self,
        slot: Slot,
        calls: &[WindowCall],
        rows: &Projection,
        name: &Name,
    ) -> Result<Subquery> {
        let partition_by = &calls[0].partition_by;
        let mut names: Vec<_> = partition_by.iter().map(|key| rows.names[*key].clone()).collect();
        let (mut inputs, mut aggregates) = (Vec::new(), Vec::new());
        for call in calls {
            let aggregate = match call.of_partition.as_ref().expect("only such calls are taken") {
                Function::First => Aggregate {
                    order: self.partitioning(call, rows)?.order,
                    ..Aggregate::simple(Function::First)
                },
                function => self.frame_aggregate(call, function, rows),
            };
            aggregates.push(Aggregate { input: inputs.len(), ..aggregate });
            inputs.extend(call.arguments.iter().chain(call.order_by.iter().map(|(term, _)| term)));
            names.push(call.label.clone());
        }
        let keys = self.partitioning(&calls[0], rows)?.keys;
        let mut grouped =
            Projection { branches: rows.branches.clone(), names, ..Projection::default() };
        grouped.arrange(&[partition_by.as_slice(), &inputs].concat(), 0);
        let operator = Operator::Group(Grouping { keys, aggregates, total: true });
        let groups = Arc::new(grouped.into_derived(name, operator));
        let keys: Vec<_> = partition_by.iter().copied().map(RowLayout::read_column).collect();
        Ok(Subquery {
            slot,
            needs: keys.iter().map(Expr::slots).collect(),
            form: SubqueryForm::Decorrelated { groups, keys },
            stands_for_exists: false,
        })
    }
}
