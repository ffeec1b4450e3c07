//! Conflict resolution.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::rc::Rc;

use crate::network::RuleNode;

/// The rules that have been pending since they last fired. Some may no longer be.
#[derive(Default)]
pub struct Agenda(BinaryHeap<Item>);

struct Item(Rc<RuleNode>);

impl Agenda {
    pub fn push(&mut self, rule: &Rc<RuleNode>) {
        if !rule.queued.replace(true) {
            self.0.push(Item(Rc::clone(rule)));
        }
    }

    pub fn pop(&mut self) -> Option<Rc<RuleNode>> {
        self.0.pop().map(|Item(rule)| rule).inspect(|rule| rule.queued.set(false))
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }
}

/// The greater fires first: maintain rules, each after those it depends on; then by priority;
/// then the one defined first.
impl Ord for Item {
    fn cmp(&self, other: &Self) -> Ordering {
        let (a, b) = (&self.0, &other.0);
        (a.plan.maintains().is_some().cmp(&b.plan.maintains().is_some()))
            .then(b.maintenance_depth.get().cmp(&a.maintenance_depth.get()))
            .then(a.plan.priority.total_cmp(&b.plan.priority))
            .then(b.id.cmp(&a.id))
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
