//! Counts the rows of every key in one scan, once asking for the keys one by one has cost as much.
//!
//! This serves `exists` and `count(*)` over one table. Their groups are too quickly worked out to be
//! cached singly, and too small to take more room than the table's rows would.

use std::rc::Rc;

use super::GroupBy;
use super::cache::Cache;
use crate::catalog::Holding;
use crate::error::Result;
use crate::expr::Expr;
use crate::network::joins::executor::JoinExecutor;
use crate::network::joins::join::Join;
use crate::network::memories::fetch::{rows_to_scan, scan_for_cache};
use crate::network::operators::Operator;
use crate::network::{AlphaPolicy, Flow, Network, Relation};
use crate::value::Sign;

/// A smaller scan would save too little.
const FIRST_TRIAL: u64 = 16;
/// What a scan reads for the cost of working out one group alone, apart from that group's own rows.
const ROWS_FOR_A_GROUP: u64 = 2;

impl GroupBy {
    /// Its one join, if that only selects from a table, and the groups only count.
    fn countable_join(&self) -> Option<&Join> {
        let ([join], None) = (&*self.query.joins, &self.query.facts) else { return None };
        let grouping = self.grouping();
        let is_countable = join.selects_only()
            && join.variables()[0].source.table().is_some()
            && join.branch.outputs.iter().all(|output| matches!(output, Expr::Column { .. }))
            && !grouping.aggregates.iter().any(|aggregate| aggregate.function.has_input())
            && !grouping.keys.is_empty()
            && !self.plan.volatile;
        is_countable.then_some(join)
    }

    /// Says whether the cache now holds every group.
    pub(super) fn count_all_if_earned(
        &self,
        net: &Network,
        relation: &Rc<Relation>,
        wanted: u64,
    ) -> Result<bool> {
        let allowance = ROWS_FOR_A_GROUP * (self.cache.borrow().computed + wanted);
        if allowance < self.cache.borrow().next_trial.max(FIRST_TRIAL) {
            return Ok(false);
        }
        let is_free_to =
            net.cx.policy.get() == AlphaPolicy::Auto && self.persisted.holding()? != Holding::All;
        let Some(join) = self.countable_join().filter(|_| is_free_to) else {
            self.cache.borrow_mut().next_trial = u64::MAX;
            return Ok(false);
        };
        let rows = rows_to_scan(net, join.alpha(join.variables()[0].slot)).unwrap_or(0);
        if rows <= allowance && self.count_all(net, relation, join, allowance)? {
            // The rows that were stored for working groups out have no more use.
            for step in &join.keyed_plan(&self.grouping().keys).steps {
                step.lookup.access.drop_idle_rows();
            }
            return Ok(true);
        }
        self.cache.borrow_mut().next_trial = allowance.saturating_mul(4).max(rows);
        Ok(false)
    }

    /// Gives up, with nothing changed, past `allowance` rows or the cache's share of the budget.
    fn count_all(
        &self,
        net: &Network,
        relation: &Rc<Relation>,
        join: &Join,
        allowance: u64,
    ) -> Result<bool> {
        net.use_relation(relation);
        let former = self.cache.replace(Cache::earned(net));
        let slot = join.variables()[0].slot;
        let mut executor = JoinExecutor::new(net, join, None);
        let scanned = net.cx.optionally(|| {
            scan_for_cache(net, join.alpha(slot), Some(allowance), &mut |row| {
                executor.rows[slot].clone_from(row);
                self.adjust(net, &self.input_row(&mut executor, 0)?, Sign::Plus)?;
                let is_too_large = self.cache.borrow().is_too_large(net);
                Ok(if is_too_large { Flow::Break(()) } else { Flow::Continue(()) })
            })
        });
        if !matches!(scanned, Ok(Flow::Continue(()))) {
            self.cache.replace(former);
        }
        Ok(scanned?.is_continue())
    }
}
