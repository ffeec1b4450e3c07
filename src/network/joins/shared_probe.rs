//! One probe for all the rules that join a memory to one table in the same way.
//!
//! Such rules differ in which rows of that table they select. So the table is probed once, and the
//! rows that are found go through a selection index, which names the rules that can have a match.

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::sync::Arc;

use super::join::Join;
use crate::error::Result;
use crate::expr::{Constraint, Expr, RowEnv, Selector, Slot, Slots};
use crate::network::memories::alpha::Alpha;
use crate::network::memories::lookup::Lookup;
use crate::network::selection::SelectionIndex;
use crate::network::{Flow, Network, RuleNode};
use crate::plan::{Presence, Variable};
use crate::transition::Side;
use crate::value::Row;

/// A memory's first consumers each probe for themselves.
const FEW_CONSUMERS: usize = 2;

pub struct SharedProbe {
    /// Into all of the other table, by values of the row in the first slot.
    lookup: Lookup,
    /// By their selections on that table.
    index: RefCell<SelectionIndex<RuleNode>>,
    rules: RefCell<Vec<Weak<RuleNode>>>,
}

/// A variable that selects from a table, and the equalities that tie it to the row in `slot` alone.
fn partner(join: &Join, slot: Slot) -> Option<(&Variable, Selector)> {
    let is_known = |value: &Expr| value.slots() == Slots::of(slot);
    let mut others = join.variables().iter().filter(|other| {
        other.slot != slot && other.source.table().is_some() && !other.selection.is_empty()
    });
    others.find_map(|other| {
        let conjuncts = join.branch.block.conjuncts.iter();
        let ties = conjuncts.filter_map(|test| Constraint::of(test, other.slot, &is_known));
        let selector = Selector::new(
            ties.filter(Constraint::is_equality)
                .map(|tie| Constraint { value: tie.value.moved_to(Slot::FIRST), ..tie }),
        );
        (!selector.equal.is_empty()).then_some((other, selector))
    })
}

/// Has shared probes wake a rule for the tokens of some of its memories, and gives those memories.
pub fn share_probes(net: &Network, rule: &Rc<RuleNode>) -> Vec<Rc<Alpha>> {
    let ([join], None, None) = (&*rule.query.joins, &rule.query.facts, &rule.plan.for_each) else {
        return Vec::new();
    };
    let is_plain = |it: &Variable| it.event.is_none() && it.presence == Presence::Required;
    if !join.variables().iter().all(is_plain) || !join.branch.block.timers.is_empty() {
        return Vec::new();
    }
    let share = |variable: &Variable| {
        let alpha = join.alpha(variable.slot);
        let inputs = join.delta_inputs.iter().map(|input| join.alpha(input.slot));
        if alpha.consumers.count() < FEW_CONSUMERS
            || variable.source.table().is_none()
            || inputs.filter(|input| Rc::ptr_eq(input, alpha)).count() > 1
        {
            return None;
        }
        let (other, selector) = partner(join, variable.slot)?;
        let whole = net.alpha(&other.source, None, &Arc::default());
        whole.expect_probes(net);
        let mut lookup = Lookup::new(whole, selector);
        lookup.is_recurrent = false;
        let probe = alpha.consumers.shared_probe(lookup);
        probe.index.borrow_mut().insert(rule, &other.selection, &net.cx.sqlite);
        let mut rules = probe.rules.borrow_mut();
        if rules.len() == rules.capacity() {
            rules.retain(|rule| rule.strong_count() > 0);
        }
        rules.push(Rc::downgrade(rule));
        rule.shared_probes.borrow_mut().push(Rc::clone(&probe));
        Some(Rc::clone(alpha))
    };
    join.variables().iter().filter_map(share).collect()
}

impl SharedProbe {
    pub fn new(lookup: Lookup) -> Self {
        Self { lookup, index: RefCell::default(), rules: RefCell::default() }
    }

    pub fn makes(&self, lookup: &Lookup) -> bool {
        self.lookup == *lookup
    }

    pub fn rules(&self) -> Vec<Weak<RuleNode>> {
        self.rules.borrow().clone()
    }

    /// Wakes the rules that a memory's tokens may concern. Every table must have sent its tokens.
    pub fn wake(&self, net: &Network, alpha: &Alpha) -> Result<()> {
        let flow = if net.cx.takes_shortcuts() {
            self.wake_joined(net, alpha)
        } else {
            Ok(Flow::Break(()))
        };
        match flow {
            Ok(Flow::Continue(())) => {}
            Err(error) if error.is_transient() => return Err(error),
            // A rule that does need the value which failed will fail by itself.
            _ => self.rules().iter().filter_map(Weak::upgrade).for_each(|rule| net.wake_rule(rule)),
        }
        Ok(())
    }

    /// Breaks off once it has read more rows than the rules would make probes.
    fn wake_joined(&self, net: &Network, alpha: &Alpha) -> Result<Flow> {
        let offer = |row: &Row| {
            self.index.borrow_mut().offer(row, &net.cx, |offer| net.wake_rule(offer.member));
        };
        let tokens = alpha.tokens.borrow();
        let mut rows_left = 2 * tokens.len() * self.rules.borrow().len();
        let mut found = |row: &Row| {
            offer(row);
            rows_left = rows_left.saturating_sub(1);
            Ok(if rows_left == 0 { Flow::Break(()) } else { Flow::Continue(()) })
        };
        let delta = alpha.relation.delta.borrow();
        for token in tokens.iter() {
            let mut probed = None;
            for row in [token.left(&delta), token.entered(&delta)].into_iter().flatten() {
                let values = self.lookup.values(&mut RowEnv::one(&net.cx.sqlite, row))?;
                let Some(values) = values.filter(|values| probed.as_ref() != Some(values)) else {
                    continue;
                };
                if self.lookup.current(net, &values, &mut found)?.is_break() {
                    return Ok(Flow::Break(()));
                }
                probed = Some(values);
            }
        }
        // A row that this step has changed too may have joined them before it.
        let other = self.lookup.alpha.relation.delta.borrow();
        other.changed().iter().filter_map(|entry| other.row(*entry, Side::Before)).for_each(offer);
        Ok(Flow::Continue(()))
    }
}
