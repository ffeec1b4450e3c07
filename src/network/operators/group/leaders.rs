//! Finds the next rows for a `min` or a `max` that has lost all those that it held.

use std::cmp::Ordering;

use super::GroupBy;
use super::adjustment::Adjustment;
use crate::error::Result;
use crate::network::aggregates::{Group, ROWS_SAVED, is_compact};
use crate::network::joins::ordered::{OrderedRead, OutputOrder};
use crate::network::{Flow, Network};
use crate::plan::{Aggregate, Branch, Function, Grouping, RowLayout};
use crate::value::{Affinity, DatumRef, Row, Scalar};

impl GroupBy {
    /// The order in which an aggregate holds its first rows, if it does.
    pub(super) fn order_of<'a>(&self, aggregate: &'a Aggregate) -> Option<OutputOrder<'a>> {
        let sorting = aggregate.order.first().filter(|_| is_compact(aggregate))?;
        Some(OutputOrder { output: self.grouping().keys.len() + aggregate.input + 1, sorting })
    }

    /// Whether it is all one to an aggregate which of the rows with this value comes first.
    pub(super) fn are_ties_alike(
        &self,
        aggregate: &Aggregate,
        order: OutputOrder<'_>,
        value: DatumRef<'_>,
    ) -> bool {
        let Branch { block, outputs } = &self.plan.query.branches[0];
        aggregate.function == Function::Extreme
            && match value {
                Scalar::Text(_) => order.sorting.collation.is_binary(),
                // Only a column with no affinity holds both 1 and 1.0.
                _ => block
                    .stored_affinity(&outputs[order.output])
                    .is_some_and(|it| it != Affinity::Blob),
            }
    }

    /// Reads the first rows again for each aggregate that has just lost them: through an index if one
    /// has their order, and else with all the group's rows.
    #[cold]
    pub(super) fn refill(
        &self,
        net: &Network,
        group: &mut Group,
        adjustment: &Adjustment,
    ) -> Result<()> {
        let Grouping { keys, aggregates, .. } = self.grouping();
        while let Some(index) = group.first_spent() {
            let aggregate = &aggregates[index];
            let values = group.keys.clone();
            let read = self.order_of(aggregate).map(|order| OrderedRead {
                group: Some((keys, &values)),
                order,
                from: adjustment.first(order),
            });
            if let Some(read) = &read
                && let Some(rows) = self.first_rows(net, aggregate, read)?
            {
                group.refill(index, aggregate, &rows);
            }
            if group.first_spent() == Some(index) {
                let effort = net.cx.effort();
                *group = self.compute(net, values.clone(), 0)?.0;
                if let Some(read) = &read {
                    self.query.note_unordered_read(net, read, net.cx.effort() - effort)?;
                }
            }
        }
        Ok(())
    }

    /// Some of a group's rows, among which are an aggregate's first. `None` if no index gives them.
    fn first_rows(
        &self,
        net: &Network,
        aggregate: &Aggregate,
        read: &OrderedRead<'_>,
    ) -> Result<Option<Vec<Row>>> {
        let (order, term) = (read.order, RowLayout::column(read.order.output));
        let mut rows = Vec::<Row>::new();
        // How many of the latest have come in order. Each branch of a query starts again.
        let mut run = 0;
        let is_read = self.query.matches_in_order(net, read, &mut |executor, number| {
            let row = self.input_row(executor, number)?;
            let value = row.get(term);
            match rows.last().map(|last| order.sorting.compare(last.get(term), value)) {
                Some(Ordering::Greater) => run = 0,
                Some(Ordering::Equal) if !self.are_ties_alike(aggregate, order, value) => {}
                _ if run >= ROWS_SAVED => return Ok(Flow::Break(())),
                _ => {}
            }
            run += usize::from(
                aggregate.function != Function::Extreme || !row.get(term - 1).is_null(),
            );
            rows.push(row);
            Ok(Flow::Continue(()))
        })?;
        Ok(is_read.then_some(rows))
    }
}
