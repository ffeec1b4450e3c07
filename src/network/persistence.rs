//! Which operators may keep their state in the file.

use std::rc::Rc;

use crate::catalog::NodeState;
use crate::expr::Expr;
use crate::network::{Feed, Network};
use crate::plan::Derived;

/// The persisted state for a relation's operator, if it can keep one true.
pub fn claim_state(net: &Network, plan: &Derived) -> Option<Rc<NodeState>> {
    let is_lasting = matches!(net.feed, Feed::Immediate | Feed::Deferred);
    (is_lasting && is_timeless(plan)).then(|| {
        net.cx.state_store.claim(&(net.feed == Feed::Deferred, plan), &plan.query.tables())
    })
}

/// Whether a relation follows from its tables' rows alone, and hears of every change to them.
fn is_timeless(plan: &Derived) -> bool {
    let mut is_timeless =
        !plan.volatile && plan.query.facts.is_none() && plan.query.reruns().is_empty();
    for branch in &plan.query.branches {
        branch.block.visit(&mut |block| {
            is_timeless &= block.timers.is_empty()
                && !block.variables.iter().any(|variable| variable.source.is_recurring());
            for conjunct in &block.conjuncts {
                conjunct.visit(&mut |expr| is_timeless &= !matches!(expr, Expr::Clock { .. }));
            }
        });
    }
    // Events expire unseen.
    is_timeless && plan.query.tables().iter().all(|table| table.event.is_none())
}
