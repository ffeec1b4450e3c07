//! Which nodes may keep their state in the file.

use std::hash::Hash;
use std::rc::Rc;

use super::{Feed, Network};
use crate::catalog::NodeState;
use crate::expr::{Expr, Slots};
use crate::plan::{Derived, Source};

/// The map in the file for a node over `source`, if the node can keep one true. `name` tells the
/// node from others over that source.
pub fn claim_state(net: &Network, source: &Source, name: &impl Hash) -> Option<Rc<NodeState>> {
    let tables = source.tables();
    let hears_every_change = match net.feed {
        Feed::Immediate => true,
        // Events expire unseen by deferred rules, and time passes ahead of them.
        Feed::Deferred => {
            tables.iter().all(|table| table.event.is_none())
                && source.derived().is_none_or(|plan| !plan.query.is_timed())
        }
        Feed::Shadow | Feed::Live | Feed::Snapshot => false,
    };
    (hears_every_change && source.derived().is_none_or(|plan| is_determined(plan))).then(|| {
        let tables = tables.iter().map(|table| table.id).collect();
        net.cx.state_store.claim(&(net.feed == Feed::Deferred, source, name), tables)
    })
}

/// Whether a relation changes only by tokens: those of its tables' rows, and those of deadlines.
fn is_determined(plan: &Derived) -> bool {
    let mut is_determined = !plan.volatile
        && plan.query.facts.is_none()
        && plan.rerun().is_none()
        && plan.query.reruns().is_empty()
        && !plan.query.tables().is_empty();
    for branch in &plan.query.branches {
        branch.block.visit(&mut |block| {
            let reads_clock = |test: &Expr| test.slots().meets(Slots::CLOCK);
            is_determined &= !block.timers.is_empty() || !block.conjuncts.iter().any(reads_clock);
        });
    }
    is_determined
}
