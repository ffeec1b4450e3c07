//! A join's [guides](crate::plan::guidance), and what each can do for a step.

use std::rc::Rc;
use std::sync::Arc;

use super::join::Join;
use crate::expr::{Constraint, Expr, Selector, Slot, Slots, Tie};
use crate::network::Network;
use crate::network::memories::alpha::Alpha;
use crate::network::memories::lookup::Lookup;
use crate::plan::{Block, Guidance, Guide, GuidedArm, RowLayout, Source, guidance};

pub struct GuideNode {
    plan: Guide,
    pub alpha: Rc<Alpha>,
}

impl GuideNode {
    fn new(net: &Network, plan: Guide) -> Self {
        let alpha = net.alpha(&Source::Derived(Arc::clone(&plan.rows)), None, &Arc::default());
        alpha.expect_probes(net);
        Self { plan, alpha }
    }

    /// Finds its rows by what is known, if that ties them to some row.
    pub fn lookup(&self, conjuncts: &[Expr], is_known: &impl Fn(&Expr) -> bool) -> Option<Lookup> {
        let Guide { ties, function, rows, .. } = &self.plan;
        let of_ties = ties.iter().filter(|tie| is_known(&tie.outer)).map(Constraint::of_tie);
        let of_function = function.iter().flat_map(|slot| {
            let is_held = |position| {
                let outputs = &rows.query.branches[0].outputs;
                RowLayout::column_at(position).is_some_and(|it| outputs[it] != Expr::NULL)
            };
            let all = conjuncts.iter().filter_map(|test| Constraint::of(test, *slot, is_known));
            all.filter(move |it| {
                Expr::positions_read([&it.part.expr], Slot::FIRST).into_iter().all(is_held)
            })
        });
        let selector = Selector::new(of_ties.chain(of_function).filter(Constraint::is_equality));
        let is_tied = selector.equal.iter().any(Constraint::is_tie);
        is_tied.then(|| Lookup::new(Rc::clone(&self.alpha), selector))
    }

    /// What one of its rows says of a variable's. Their values read it in that variable's `slot`.
    pub fn constraints(&self, slot: Slot) -> Vec<Constraint> {
        let of_variable = |Tie { inner, comparator, how, outer }: &Tie| {
            let is_usable = outer.slots() == Slots::of(slot) && comparator.is_indexable();
            is_usable.then(|| {
                Constraint::of_tie(&Tie {
                    inner: outer.clone().moved_to(Slot::FIRST),
                    comparator: comparator.mirrored(),
                    how: how.clone(),
                    outer: inner.clone().moved_to(slot),
                })
            })
        };
        self.plan.ties.iter().filter_map(of_variable).collect()
    }
}

impl Join {
    /// Adds those for the last of some nested blocks.
    pub(super) fn add_guidance(&mut self, net: &Network, path: &[Arc<Block>]) {
        for Guidance { conjunct, arms } in guidance(path) {
            let arm = |GuidedArm { tests, guides }: GuidedArm<Guide>| GuidedArm {
                tests,
                guides: guides.into_iter().map(|guide| GuideNode::new(net, guide)).collect(),
            };
            self.guidance.push(Guidance { conjunct, arms: arms.into_iter().map(arm).collect() });
        }
    }

    pub(super) fn guides(&self) -> impl Iterator<Item = &GuideNode> {
        self.guidance.iter().flat_map(|it| &it.arms).flat_map(|arm| &arm.guides)
    }

    /// Lets go of the guides that no token's plan follows, as each costs its tables' writes something.
    pub(super) fn drop_idle_guides(&mut self, net: &Network) {
        if self.guides().next().is_none() {
            return;
        }
        let steps = self.all_plans(net, None).into_iter().flat_map(|plan| &plan.steps);
        let guides = steps.flat_map(|step| &step.arms).filter_map(|arm| arm.guide.as_ref());
        let followed: Vec<_> = guides.map(|guide| Rc::as_ptr(&guide.alpha)).collect();
        for arm in self.guidance.iter_mut().flat_map(|it| &mut it.arms) {
            arm.guides.retain(|node| followed.contains(&Rc::as_ptr(&node.alpha)));
        }
    }
}
