//! What a step has yet to do, and how a node tells later stages that it has tokens for them.

use std::cell::RefCell;
use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::rc::{Rc, Weak};

use smallvec::SmallVec;

use super::memories::alpha::Alpha;
use super::temporal::alarm::Alarm;
use super::{Network, Relation, RuleNode};
use crate::error::Error;

/// What the current step has reached.
#[derive(Default)]
pub struct Worklist {
    pub relations: Vec<Rc<Relation>>,
    pub alphas: Vec<Rc<Alpha>>,
    /// By rank, so that each comes after its inputs.
    derived: BinaryHeap<Woken>,
    pub rules: Vec<Rc<RuleNode>>,
}

/// The lower rank is the greater.
struct Woken(Rc<Relation>);

impl Ord for Woken {
    fn cmp(&self, other: &Self) -> Ordering {
        other.0.rank.cmp(&self.0.rank)
    }
}

impl PartialOrd for Woken {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Woken {
    fn eq(&self, other: &Self) -> bool {
        self.0.rank == other.0.rank
    }
}

impl Eq for Woken {}

impl Worklist {
    pub fn wake_derived(&mut self, relation: Rc<Relation>) {
        if !relation.woken.replace(true) {
            self.derived.push(Woken(relation));
        }
    }

    #[inline]
    pub fn next_derived(&mut self) -> Option<Rc<Relation>> {
        if self.derived.is_empty() {
            return None;
        }
        self.derived.pop().map(|Woken(relation)| relation).inspect(|next| next.woken.set(false))
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.relations.is_empty() && self.rules.is_empty()
    }
}

/// A node that reads a memory. Nodes own what they read, so this way round the link is weak.
#[derive(Clone)]
pub enum Consumer {
    Rule(Weak<RuleNode>),
    Derived(Weak<Relation>),
    Alarm(Weak<Alarm>),
}

/// Those to wake. The dead drop out when met.
#[derive(Default)]
pub struct Consumers(RefCell<SmallVec<[Consumer; 1]>>);

impl Consumer {
    fn is_live(&self) -> bool {
        match self {
            Self::Rule(rule) => rule.strong_count() > 0,
            Self::Derived(relation) => relation.strong_count() > 0,
            Self::Alarm(alarm) => alarm.strong_count() > 0,
        }
    }
}

impl Consumers {
    pub fn add(&self, consumer: &Consumer) {
        let mut consumers = self.0.borrow_mut();
        if consumers.len() == consumers.capacity() {
            consumers.retain(|consumer| consumer.is_live());
        }
        consumers.push(consumer.clone());
    }

    pub fn wake(&self, net: &Network) {
        let mut consumers = self.0.borrow_mut();
        let mut all_live = true;
        for consumer in consumers.iter() {
            all_live &= net.wake(consumer);
        }
        if !all_live {
            consumers.retain(|consumer| consumer.is_live());
        }
    }

    pub fn wake_alarms(&self, net: &Network) {
        let consumers = self.0.borrow();
        for alarm in consumers.iter().filter(|consumer| matches!(consumer, Consumer::Alarm(_))) {
            net.wake(alarm);
        }
    }

    pub fn wake_derived(&self, net: &Network) {
        let consumers = self.0.borrow();
        for derived in consumers.iter().filter(|consumer| matches!(consumer, Consumer::Derived(_)))
        {
            net.wake(derived);
        }
    }

    /// Whether tokens could matter to some rule now.
    pub fn await_changes(&self) -> bool {
        self.0.borrow().iter().any(|consumer| match consumer {
            Consumer::Rule(rule) => rule.upgrade().is_some_and(|rule| rule.awaits_changes()),
            Consumer::Derived(relation) => {
                relation.upgrade().is_some_and(|relation| relation.is_awaited())
            }
            Consumer::Alarm(alarm) => alarm.strong_count() > 0,
        })
    }

    /// Names a rule that is waiting on these.
    pub fn blame(&self, error: Error) -> Error {
        self.0.borrow().iter().fold(error, |error, consumer| match consumer {
            _ if error.rule().is_some() => error,
            Consumer::Rule(rule) if let Some(rule) = rule.upgrade() => {
                error.in_rule(&rule.plan.name)
            }
            Consumer::Derived(relation) if let Some(relation) = relation.upgrade() => {
                relation.blame(error)
            }
            Consumer::Alarm(alarm) if let Some(alarm) = alarm.upgrade() => {
                alarm.consumers.blame(error)
            }
            _ => error,
        })
    }
}
