//! What a step has yet to do, and how a node tells later stages that it has tokens for them.

use std::cell::RefCell;
use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::rc::{Rc, Weak};

use smallvec::SmallVec;

use super::joins::shared_probe::SharedProbe;
use super::memories::alpha::Alpha;
use super::memories::lookup::Lookup;
use super::temporal::alarm::Alarm;
use super::{LiveNode, Network, Relation, RuleNode};
use crate::error::Error;

/// What the current step has reached.
#[derive(Default)]
pub struct Worklist {
    pub relations: Vec<Rc<Relation>>,
    pub alphas: Vec<Rc<Alpha>>,
    /// By rank, so that each comes after its inputs.
    derived: BinaryHeap<Woken>,
    pub rules: Vec<Rc<RuleNode>>,
    pub live: Vec<Rc<LiveNode>>,
    /// The memories whose shared probes have yet to be made.
    pub probing: Vec<Rc<Alpha>>,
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

    #[inline(never)]
    pub fn wake_live(&mut self, node: Rc<LiveNode>) {
        if !node.woken.replace(true) {
            self.live.push(node);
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
    Live(Weak<LiveNode>),
}

/// Those that read a memory. The dead drop out when met.
#[derive(Default)]
pub struct Consumers(RefCell<Lists>);

#[derive(Default)]
struct Lists {
    /// Woken by every token.
    steady: SmallVec<[Consumer; 1]>,
    /// Rules that can have no match before an event of their own.
    occasional: Vec<Weak<RuleNode>>,
    /// Those of them that this transition has reached.
    listening: Vec<Weak<RuleNode>>,
    /// Each stands for rules that are woken only if it finds a row of theirs.
    shared: Vec<Weak<SharedProbe>>,
}

impl Consumer {
    fn is_live(&self) -> bool {
        match self {
            Self::Rule(rule) => rule.strong_count() > 0,
            Self::Derived(relation) => relation.strong_count() > 0,
            Self::Alarm(alarm) => alarm.strong_count() > 0,
            Self::Live(node) => node.strong_count() > 0,
        }
    }
}

impl Consumers {
    pub fn add(&self, consumer: &Consumer) {
        let steady = &mut self.0.borrow_mut().steady;
        if steady.len() == steady.capacity() {
            steady.retain(|consumer| consumer.is_live());
        }
        steady.push(consumer.clone());
    }

    /// About how many are woken by every token.
    pub fn count(&self) -> usize {
        self.0.borrow().steady.len()
    }

    pub fn are_one(&self) -> bool {
        let Lists { steady, occasional, shared, .. } = &*self.0.borrow();
        steady.len() == 1 && occasional.is_empty() && shared.is_empty()
    }

    /// Whether all are rules that every token wakes, and each is `wanted`.
    #[inline]
    pub fn all_rules(&self, mut wanted: impl FnMut(Rc<RuleNode>) -> bool) -> bool {
        let Lists { steady, occasional, shared, .. } = &*self.0.borrow();
        occasional.is_empty()
            && shared.is_empty()
            && steady.iter().all(|consumer| match consumer {
                Consumer::Rule(rule) => rule.upgrade().is_none_or(&mut wanted),
                _ => false,
            })
    }

    /// The one that makes this look-up.
    pub fn shared_probe(&self, lookup: Lookup) -> Rc<SharedProbe> {
        let known = self.shared_probes().into_iter().find(|probe| probe.makes(&lookup));
        known.unwrap_or_else(|| {
            let probe = Rc::new(SharedProbe::new(lookup));
            let shared = &mut self.0.borrow_mut().shared;
            shared.retain(|probe| probe.strong_count() > 0);
            shared.push(Rc::downgrade(&probe));
            probe
        })
    }

    pub fn shared_probes(&self) -> SmallVec<[Rc<SharedProbe>; 2]> {
        self.0.borrow().shared.iter().filter_map(Weak::upgrade).collect()
    }

    #[inline]
    pub fn has_shared_probes(&self) -> bool {
        !self.0.borrow().shared.is_empty()
    }

    /// Adds a rule that is woken only while it [listens](Self::listen).
    pub fn add_occasional(&self, rule: &Rc<RuleNode>) {
        let occasional = &mut self.0.borrow_mut().occasional;
        if occasional.len() == occasional.capacity() {
            occasional.retain(|rule| rule.strong_count() > 0);
        }
        occasional.push(Rc::downgrade(rule));
    }

    #[inline]
    pub fn listen(&self, rule: &Rc<RuleNode>) {
        self.0.borrow_mut().listening.push(Rc::downgrade(rule));
    }

    /// At the end of a transition.
    #[inline]
    pub fn dismiss_listeners(&self) {
        self.0.borrow_mut().listening.clear();
    }

    pub fn wake(&self, net: &Network) {
        let mut all_live = true;
        for consumer in &self.0.borrow().steady {
            all_live &= net.wake(consumer);
        }
        for rule in self.0.borrow().listening.iter().filter_map(Weak::upgrade) {
            net.wake_rule(rule);
        }
        if !all_live {
            self.0.borrow_mut().steady.retain(|consumer| consumer.is_live());
        }
    }

    pub fn wake_alarms(&self, net: &Network) {
        let steady = &self.0.borrow().steady;
        for alarm in steady.iter().filter(|consumer| matches!(consumer, Consumer::Alarm(_))) {
            net.wake(alarm);
        }
    }

    pub fn wake_derived(&self, net: &Network) {
        let steady = &self.0.borrow().steady;
        for derived in steady.iter().filter(|consumer| matches!(consumer, Consumer::Derived(_))) {
            net.wake(derived);
        }
    }

    /// Whether tokens could matter to some rule now.
    pub fn await_changes(&self) -> bool {
        let Lists { steady, listening, .. } = &*self.0.borrow();
        let awaits =
            |rule: &Weak<RuleNode>| rule.upgrade().is_some_and(|rule| rule.awaits_changes());
        listening.iter().any(awaits)
            || steady.iter().any(|consumer| match consumer {
                Consumer::Rule(rule) => awaits(rule),
                Consumer::Derived(relation) => {
                    relation.upgrade().is_some_and(|relation| relation.is_awaited())
                }
                Consumer::Alarm(_) | Consumer::Live(_) => consumer.is_live(),
            })
    }

    /// Has them plan every probe that they may make, and so those that read them in turn.
    #[cold]
    pub fn plan_all(&self, net: &Network) {
        for consumer in self.all() {
            match consumer {
                Consumer::Rule(rule) if let Some(rule) = rule.upgrade() => {
                    rule.query.plan_all(net, None)
                }
                Consumer::Derived(relation) if let Some(relation) = relation.upgrade() => {
                    relation.plan_all(net)
                }
                _ => {}
            }
        }
    }

    fn all(&self) -> Vec<Consumer> {
        let Lists { steady, occasional, .. } = &*self.0.borrow();
        let sharing = self.shared_probes().into_iter().flat_map(|probe| probe.rules());
        let rules = occasional.iter().cloned().chain(sharing);
        steady.iter().cloned().chain(rules.map(Consumer::Rule)).collect()
    }

    /// Names a rule that is waiting on these.
    pub fn blame(&self, error: Error) -> Error {
        self.all().into_iter().fold(error, |error, consumer| match consumer {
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
