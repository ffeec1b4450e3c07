//! Finds only the first match for `for each match`, when all of a rule's matches are pending.
//!
//! A rule is often switched on by one row, such as a state, and switched off again by its own
//! firing. Joining that row to everything would find many matches to fire one. Instead the P-node
//! just notes that *all* are pending, and the firing searches in order until it finds one.

use super::pnode::{Cause, PNode};
use crate::error::Result;
use crate::expr::{Expr, Slot};
use crate::network::joins::executor::JoinExecutor;
use crate::network::joins::join::{Join, Tuple};
use crate::network::memories::fetch::scan;
use crate::network::{Flow, Network, RuleNode};
use crate::transition::EntryId;
use crate::value::{Row, SortKey, Sorting};

/// A rule whose joins have cost less than this is not worth the search.
const WORTH_SEARCHING: u64 = 64;
/// How many rows may be read to see whether a memory holds just one.
const ROWS_READ_FOR_ONE: u64 = 8;

/// Stands for every current match of a rule, but for one that has fired.
pub struct LazyMatches {
    pub cause: Cause,
    pub fired: Option<Tuple>,
    /// The row that is in every match.
    pub slot: Slot,
    pub entry: EntryId,
}

/// The variable that decides the first term of the order, and its rows in that order.
struct Leading {
    slot: Slot,
    rows: Vec<(SortKey, Row)>,
}

impl RuleNode {
    /// The one join of a rule for which a newly matched tuple is all that matters.
    fn searchable_join(&self, net: &Network) -> Option<&Join> {
        let plan = &self.plan;
        let plain = plan.when.is_none()
            && !plan.no_loop
            && !self.is_dynamic()
            && plan.query.facts.is_none();
        let worthwhile = plan.for_each.is_some() && self.max_join_cost.get() >= WORTH_SEARCHING;
        match &*self.query.joins {
            [only] if worthwhile && plain && !net.cx.is_tracing() => Some(only),
            _ => None,
        }
    }

    /// Whether this step has made every match a new one: a row has entered a memory, and is alone there.
    pub(in crate::network) fn all_are_new(
        &self,
        net: &Network,
        cause: Cause,
    ) -> Result<Option<LazyMatches>> {
        let Some(join) = self.searchable_join(net) else { return Ok(None) };
        for slot in Slot::first(join.variables().len()) {
            let alpha = join.alpha(slot);
            let [token] = **alpha.tokens.borrow() else { continue };
            let mut rows = 0;
            let mut count = |_: &Row| {
                rows += 1;
                Ok(if rows > 1 { Flow::Break(()) } else { Flow::Continue(()) })
            };
            let is_table = alpha.relation.operator.is_none();
            if !token.leaves
                && is_table
                && scan(net, alpha, Some(ROWS_READ_FOR_ONE), &mut count)?.is_continue()
            {
                return Ok(Some(LazyMatches { cause, fired: None, slot, entry: token.entry }));
            }
        }
        Ok(None)
    }

    /// Replaces the P-node's note that all are pending by the matches themselves, of which there
    /// are none if their common row has left.
    pub(in crate::network) fn list_matches(&self, net: &Network, pnode: &mut PNode) -> Result<()> {
        let PNode::Lazy(lazy) = pnode else { return Ok(()) };
        let LazyMatches { cause, slot, entry, .. } = **lazy;
        let fired = lazy.fired.take();
        pnode.clear();
        let effort = net.cx.effort();
        let all = self.query.joins[0].tuples_with(net, None, slot, entry)?;
        self.max_join_cost.update(|most| most.max(net.cx.effort() - effort));
        for (tuple, _) in all.iter() {
            if fired.as_deref() != Some(tuple) {
                pnode.flat().push(tuple, cause)?;
            }
        }
        Ok(())
    }

    /// Searches for the first of all matches. Gives `None` if there is none, or if the search would
    /// cost more than listing them: the P-node then holds the answer.
    pub(in crate::network) fn search_first(
        &self,
        net: &Network,
        pnode: &mut PNode,
    ) -> Result<Option<(Tuple, Cause)>> {
        let join = &self.query.joins[0];
        let fresh = matches!(pnode, PNode::Lazy(lazy) if lazy.fired.is_none());
        let Some(Leading { slot, rows }) =
            fresh.then(|| self.leading_rows(net, join)).transpose()?.flatten()
        else {
            return self.list_matches(net, pnode).map(|()| None);
        };
        let mut executor = JoinExecutor::new(net, join, None);
        let mut first = None::<(Option<SortKey>, Tuple)>;
        for tied in rows.chunk_by(|a, b| a.0 == b.0) {
            for (_, row) in tied {
                executor.follow_from(
                    slot,
                    row.clone(),
                    join.join_plan(net, &join.delta_inputs[slot]),
                    &mut |executor| {
                        let tuple = executor.tuple();
                        let candidate = (self.order(executor, &tuple)?, tuple);
                        first = Some(
                            first.take().filter(|first| *first < candidate).unwrap_or(candidate),
                        );
                        Ok(Flow::Continue(()))
                    },
                )?;
            }
            if let Some((_, tuple)) = first.take()
                && let PNode::Lazy(lazy) = pnode
            {
                lazy.fired = Some(tuple.clone());
                return Ok(Some((tuple, lazy.cause)));
            }
        }
        pnode.clear();
        Ok(None)
    }

    fn leading_rows(&self, net: &Network, join: &Join) -> Result<Option<Leading>> {
        let by_key = Expr::Column { slot: Slot::FIRST, position: 0 };
        let first = self.plan.for_each.iter().flatten().zip(&join.branch.outputs).next();
        let (sorting, term) = first.unwrap_or((&Sorting::ASCENDING, &by_key));
        let slot = Slot::first(join.variables().len())
            .find(|slot| term.slots() == crate::expr::Slots::of(*slot));
        let Some(slot) = slot.filter(|slot| join.alpha(*slot).relation.operator.is_none()) else {
            return Ok(None);
        };
        let mut executor = JoinExecutor::new(net, join, None);
        let mut rows = Vec::new();
        let flow = scan(net, join.alpha(slot), Some(2 * self.max_join_cost.get()), &mut |row| {
            executor.rows[slot].clone_from(row);
            let mut key = SortKey::with_capacity(1);
            key.push(term.eval(&mut executor)?, sorting);
            rows.push((key, row.clone()));
            Ok(Flow::Continue(()))
        })?;
        rows.sort_by(|a, b| a.0.cmp(&b.0));
        Ok(flow.is_continue().then_some(Leading { slot, rows }))
    }
}
