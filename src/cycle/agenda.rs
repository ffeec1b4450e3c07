//! Conflict resolution.

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;
use std::rc::Rc;

use crate::catalog::RuleId;
use crate::network::RuleNode;
use crate::syntax::ast::RuleForm;

/// The rules that have been pending since they last fired. Some may no longer be.
#[derive(Default)]
pub struct Agenda {
    heap: BinaryHeap<Item>,
    /// Those that came when the heap was full. Sorting them once costs less than a large heap does.
    batch: Vec<Item>,
    /// Whether `batch` has been put in order, with the next last. It then takes no more.
    is_sorted: bool,
}

/// How many rules the heap takes before the batch does.
const FEW: usize = 32;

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
    pub fn first_tier(&mut self) -> Option<Tier> {
        let first = if self.is_first_in_batch() { self.batch.last() } else { self.heap.peek() };
        first.map(|item| item.tier)
    }

    #[inline]
    pub fn push(&mut self, rule: &Rc<RuleNode>) {
        if rule.queued.replace(true) {
            return;
        }
        let priority = rule.plan.priority;
        let item = Item { rule: Rc::clone(rule), tier: Tier::of(rule), priority, id: rule.id };
        if self.heap.len() < FEW || (self.is_sorted && !self.batch.is_empty()) {
            self.heap.push(item);
        } else {
            self.is_sorted = false;
            self.batch.push(item);
        }
    }

    #[inline]
    pub fn pop(&mut self) -> Option<Rc<RuleNode>> {
        let first = if self.is_first_in_batch() { self.batch.pop() } else { self.heap.pop() };
        first.map(|item| item.rule).inspect(|rule| rule.queued.set(false))
    }

    #[inline(always)]
    fn is_first_in_batch(&mut self) -> bool {
        !self.batch.is_empty() && self.batch_leads()
    }

    fn batch_leads(&mut self) -> bool {
        if !std::mem::replace(&mut self.is_sorted, true) {
            self.batch.sort_unstable();
        }
        self.batch.last() > self.heap.peek()
    }

    #[inline]
    pub fn clear(&mut self) {
        if !self.heap.is_empty() {
            self.heap.clear();
        }
        self.batch.clear();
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
