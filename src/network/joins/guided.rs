//! Takes a join's step through a [guide](crate::plan::guides): the guide's rows are found by what is
//! bound, and each gives the values for one probe.

use std::rc::Rc;
use std::sync::Arc;

use hashbrown::HashSet;

use super::candidate::Tests;
use super::executor::{Found, JoinExecutor};
use super::join::Join;
use super::plan::JoinStep;
use crate::error::Result;
use crate::expr::{Constraint, Expr, Selector, Slot, Slots, Tie};
use crate::network::memories::alpha::Alpha;
use crate::network::memories::fetch::{Fit, fit};
use crate::network::memories::lookup::{Lookup, Probed, View};
use crate::network::{Flow, Network};
use crate::plan::{Guide, RowLayout, Source};
use crate::value::{Key, Row};

pub struct GuideNode {
    plan: Guide,
    pub alpha: Rc<Alpha>,
}

/// A way to a variable's rows.
pub struct Guided {
    pub guide: Lookup,
    /// Its values may read the guide's row, which is then in the variable's own slot.
    pub selector: Selector,
}

impl GuideNode {
    pub fn new(net: &Network, plan: Guide) -> Self {
        let alpha = net.alpha(&Source::Derived(Arc::clone(&plan.rows)), None, &Arc::default());
        alpha.expect_probes(net);
        Self { plan, alpha }
    }

    /// The equalities by which its rows can be found.
    fn given(&self, conjuncts: &[Expr], is_known: &impl Fn(&Expr) -> bool) -> Selector {
        let Guide { ties, function, rows, .. } = &self.plan;
        let of_ties = ties.iter().filter(|tie| is_known(&tie.outer)).map(Constraint::of_tie);
        let of_function = function.iter().flat_map(|slot| {
            let is_held = |position| {
                let outputs = &rows.query.branches[0].outputs;
                RowLayout::column_at(position).is_some_and(|it| outputs[it] != Expr::NULL)
            };
            let all = conjuncts.iter().filter_map(|test| Constraint::of(test, *slot, is_known));
            all.filter(move |it| {
                it.is_equality()
                    && Expr::positions_read([&it.part.expr], Slot::FIRST).into_iter().all(is_held)
            })
        });
        Selector::new(of_ties.chain(of_function))
    }

    /// What its row says of the row in `slot`.
    fn leads(&self, slot: Slot) -> impl Iterator<Item = Constraint> {
        let own = self.plan.ties.iter().filter(move |tie| tie.outer.slots() == Slots::of(slot));
        own.map(move |Tie { inner, comparator, how, outer }| {
            Constraint::of_tie(&Tie {
                inner: outer.clone().moved_to(Slot::FIRST),
                comparator: *comparator,
                how: how.clone(),
                outer: inner.clone().moved_to(slot),
            })
        })
    }
}

impl Join {
    /// A guide to the variable in `slot` that does better than its `own` selector. Events are few, and need none.
    pub(super) fn guided(
        &self,
        slot: Slot,
        own: &Selector,
        tests: Tests<'_>,
        is_known: &impl Fn(&Expr) -> bool,
    ) -> Option<Guided> {
        let alpha = self.alpha(slot);
        let way = |node: &GuideNode| {
            let selector = Selector::new(own.constraints().cloned().chain(node.leads(slot)));
            let given = node.given(tests.left, is_known);
            if !given.equal.iter().any(Constraint::is_tie)
                || selector.equal.len() == own.equal.len()
            {
                return None;
            }
            let guide = Lookup::new(Rc::clone(&node.alpha), given);
            let table = alpha.relation.source.table();
            let is_unique =
                table.is_some_and(|table| fit(table, &selector, &alpha.selection) == Fit::Unique);
            // Beside another equality, it must not need an index of its own.
            (own.equal.is_empty() || (is_unique && guide.pushdown.is_some()))
                .then_some(Guided { guide, selector })
        };
        let applies = |node: &&GuideNode| {
            tests.required.contains(&node.plan.conjunct) && !self.nodes[slot].is_dynamic()
        };
        self.guides.iter().filter(applies).find_map(way)
    }

    /// Lets go of the guides that no token's plan follows, as each costs its tables' writes something.
    pub(super) fn drop_idle_guides(&mut self, net: &Network) {
        if self.guides.is_empty() {
            return;
        }
        let steps = self.all_plans(net, None).into_iter().flat_map(|plan| &plan.steps);
        let guides = steps.filter_map(|step| step.guide.as_ref());
        let followed: Vec<_> = guides.map(|guide| Rc::as_ptr(&guide.alpha)).collect();
        self.guides.retain(|node| followed.contains(&Rc::as_ptr(&node.alpha)));
    }
}

impl<'a> JoinExecutor<'a> {
    /// Binds a step's variable once to each row that its guide leads to, and walks on from there.
    #[inline(never)]
    pub(super) fn take_guided_step(
        &mut self,
        guide: &Lookup,
        step: &JoinStep,
        rest: &[JoinStep],
        found: &mut Found<'_, 'a>,
    ) -> Result<Flow> {
        let Some(given) = guide.values(self)? else { return Ok(Flow::Continue(())) };
        let (net, view) = (self.net, self.view(step.slot));
        let (mut probes_made, mut rows_found) = (HashSet::new(), HashSet::new());
        guide.probe(net, &given, View::Whole(self.side), |Probed { row, .. }| {
            self.rows[step.slot].clone_from(row);
            let values = step.lookup.values(self)?;
            let Some(values) =
                values.filter(|it| probes_made.insert(Row::of(it.iter().map(|it| it.view()))))
            else {
                return Ok(Flow::Continue(()));
            };
            step.lookup.probe(net, &values, view, |Probed { row, entry, .. }| {
                if !rows_found.insert(Key::new(row.field(0))) {
                    return Ok(Flow::Continue(()));
                }
                self.put(step.slot, row, entry);
                self.walk(&step.tests, rest, found)
            })
        })
    }
}
