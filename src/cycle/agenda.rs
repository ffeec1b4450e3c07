//! Conflict resolution.

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;
use std::rc::Rc;

use crate::catalog::RuleId;
use crate::network::RuleNode;
use crate::syntax::ast::RuleForm;

/// The rules that have been pending since they last fired. Some may no longer be.
#[derive(Default)]
pub struct Agenda(BinaryHeap<Item>);

/// A rule, with a copy of what orders it, so that comparing reads no other memory.
struct Item {
    rule: Rc<RuleNode>,
    tier: Tier,
    priority: f64,
    id: RuleId,
}

/// The greater fires first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tier {
    Assertion,
    Rule,
    /// Each after those that it depends on.
    Maintenance(Reverse<u32>),
}

impl Tier {
    fn of(rule: &RuleNode) -> Self {
        match rule.plan.form {
            _ if rule.plan.maintains().is_some() => {
                Self::Maintenance(Reverse(rule.maintenance_depth.get()))
            }
            RuleForm::Assertion => Self::Assertion,
            _ => Self::Rule,
        }
    }
}

impl Agenda {
    #[inline]
    pub fn first_tier(&self) -> Option<Tier> {
        self.0.peek().map(|item| item.tier)
    }

    pub fn push(&mut self, rule: &Rc<RuleNode>) {
        if !rule.queued.replace(true) {
            self.0.push(Item {
                rule: Rc::clone(rule),
                tier: Tier::of(rule),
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

/// The greater fires first: by tier, then by priority, then the one defined first.
impl Ord for Item {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        // Most rules have no priority, and then the heap's choice needs no branch.
        if self.tier == other.tier && self.priority.to_bits() == other.priority.to_bits() {
            return other.id.cmp(&self.id);
        }
        self.tier.cmp(&other.tier).then(self.priority.total_cmp(&other.priority))
    }
}

impl PartialOrd for Item {
    #[inline]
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
