//! Conflict resolution.

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;
use std::rc::Rc;

use crate::catalog::RuleId;
use crate::network::RuleNode;

/// The rules that have been pending since they last fired. Some may no longer be.
#[derive(Default)]
pub struct Agenda(BinaryHeap<Item>);

/// A rule, with a copy of what orders it, so that comparing reads no other memory.
struct Item {
    rule: Rc<RuleNode>,
    /// `None` unless it is a maintain rule.
    maintenance_depth: Option<Reverse<u32>>,
    priority: f64,
    id: RuleId,
}

impl Agenda {
    pub fn push(&mut self, rule: &Rc<RuleNode>) {
        if !rule.queued.replace(true) {
            self.0.push(Item {
                rule: Rc::clone(rule),
                maintenance_depth: rule
                    .plan
                    .maintains()
                    .map(|_| Reverse(rule.maintenance_depth.get())),
                priority: rule.plan.priority,
                id: rule.id,
            });
        }
    }

    #[inline]
    pub fn pop(&mut self) -> Option<Rc<RuleNode>> {
        self.0.pop().map(|item| item.rule).inspect(|rule| rule.queued.set(false))
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }
}

/// The greater fires first: maintain rules, each after those it depends on; then by priority;
/// then the one defined first.
impl Ord for Item {
    fn cmp(&self, other: &Self) -> Ordering {
        (self.maintenance_depth.cmp(&other.maintenance_depth))
            .then(self.priority.total_cmp(&other.priority))
            .then(other.id.cmp(&self.id))
    }
}

impl PartialOrd for Item {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Item {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Item {}
