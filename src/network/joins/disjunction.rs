//! Takes a step by several probes: one for each arm of an `or`, or for each row of a guide.
//!
//! `msg.sender = person.id or msg.recipient = person.id` finds a person's messages by sender, and
//! then by recipient. A row that several probes find is taken once. Several `or`s, as in an overlap of
//! intervals that may have no end, make a probe for each combination of their arms.

use std::rc::Rc;

use hashbrown::HashSet;

use super::candidate::Search;
use super::executor::{Found, JoinExecutor};
use super::guide::GuideNode;
use super::plan::JoinStep;
use crate::error::Result;
use crate::expr::{Constraint, Expr, Selector};
use crate::limits::MOST_ARMS;
use crate::network::Flow;
use crate::network::memories::lookup::{Lookup, Probed, View};
use crate::plan::{GuidedArm, RowLayout};
use crate::value::Key;

/// What an arm of each `or` says of a variable's row, given the rows that are bound.
#[derive(Clone)]
pub struct Alternative {
    /// The tests that do not read that row.
    pub guards: Vec<Expr>,
    pub guide: Option<Rc<Lookup>>,
    /// Those of the other conjuncts come first.
    pub constraints: Vec<Constraint>,
}

#[derive(PartialEq, Eq, Hash)]
pub struct ArmProbe {
    /// It is made only if these hold.
    pub guards: Vec<Expr>,
    /// If there is one, it is made for each of that one's rows, which it reads in the step's own slot.
    pub guide: Option<Rc<Lookup>>,
    pub lookup: Lookup,
}

impl Alternative {
    pub fn selector(&self) -> Selector {
        Selector::new(self.constraints.iter().cloned())
    }

    fn lacks(&self, new: &Constraint) -> bool {
        !self.constraints.iter().any(|old| {
            old.part == new.part
                && (old.is_equality() || !new.is_equality() && old.is_low() == new.is_low())
        })
    }

    /// `None` unless the arm leaves fewer rows to read. Beside other constraints, a comparison with a
    /// constant is not worth an index.
    fn narrowed(&self, search: &Search<'_>, arm: &GuidedArm<GuideNode>) -> Option<Self> {
        let is_bound = |value: &Expr| value.slots().within(search.bound);
        let tests = arm.tests.iter().filter(|test| test.cannot_fail());
        let guards: Vec<_> = tests.clone().filter(|test| is_bound(test)).cloned().collect();
        let mut added: Vec<_> =
            tests.filter_map(|test| Constraint::of(test, search.slot, &is_bound)).collect();
        let mut guide = self.guide.clone();
        let is_joined =
            added.iter().any(|new| new.is_equality() && new.is_tie() && self.lacks(new));
        if !is_joined
            && guide.is_none()
            && let Some((lookup, led)) = arm.guides.iter().find_map(|it| self.guided(search, it))
        {
            guide = Some(Rc::new(lookup));
            added.extend(led);
        }
        let is_news =
            |new: &Constraint| (new.is_tie() || new.value == Expr::NULL) && self.lacks(new);
        let is_narrower = match self.constraints.is_empty() {
            true => !added.is_empty() || !guards.is_empty(),
            false => added.iter().any(is_news) || (added.is_empty() && !guards.is_empty()),
        };
        is_narrower.then(|| Self {
            guards: [&self.guards[..], &guards].concat(),
            guide,
            constraints: [&self.constraints[..], &added].concat(),
        })
    }

    /// The look-up in a guide, and what its rows say, if that is a further equality.
    fn guided(&self, search: &Search<'_>, guide: &GuideNode) -> Option<(Lookup, Vec<Constraint>)> {
        let led = guide.constraints(search.slot);
        let is_of_use = led.iter().any(|new| new.is_equality() && self.lacks(new))
            && search.may_follow_guides(&self.selector());
        let mut lookup =
            is_of_use.then(|| guide.lookup(search.left, &|it| search.is_known(it)))??;
        lookup.is_recurrent = search.is_recurrent;
        Some((lookup, led))
    }
}

/// The ways through those `or`s and guides whose every arm narrows a search. `constraints` is what the
/// other conjuncts say of its row.
pub fn alternatives(search: &Search<'_>, constraints: &[Constraint]) -> Vec<Alternative> {
    let mut ways = Vec::new();
    let mut narrow = |arms: &[GuidedArm<GuideNode>]| {
        let only =
            [Alternative { guards: Vec::new(), guide: None, constraints: constraints.to_vec() }];
        let so_far = if ways.is_empty() { &only[..] } else { &ways };
        let each = so_far.iter().flat_map(|way| arms.iter().map(|arm| way.narrowed(search, arm)));
        let count =
            |ways: &[Alternative]| ways.iter().map(|it| it.constraints.len()).sum::<usize>();
        if so_far.len() * arms.len() <= MOST_ARMS
            && let Some(more) = each.collect::<Option<Vec<_>>>()
            && count(&more) > count(so_far) * arms.len()
        {
            ways = more;
        }
    };
    search.guidance().for_each(|guidance| narrow(&guidance.arms));
    for test in search.left.iter().filter(|test| matches!(test, Expr::Or(_))) {
        let mut arms = Vec::new();
        test.arms_into(&mut arms);
        let plain = |arm: &Expr| {
            let mut tests = Vec::new();
            arm.clone().split_into(&mut tests);
            GuidedArm { tests, guides: Vec::new() }
        };
        if arms.len() <= MOST_ARMS {
            narrow(&arms.into_iter().map(plain).collect::<Vec<_>>());
        }
    }
    ways
}

impl<'a> JoinExecutor<'a> {
    /// Binds a step's variable once to each row that its arms find, and walks on from there.
    #[inline(never)]
    pub(super) fn take_arms(
        &mut self,
        step: &JoinStep,
        rest: &[JoinStep],
        found: &mut Found<'_, 'a>,
    ) -> Result<Flow> {
        let mut taken = HashSet::new();
        for ArmProbe { guards, guide, lookup } in &step.arms {
            let flow = match guide {
                _ if !Expr::all_hold(guards, self)? => continue,
                None => self.probe(step, lookup, Some(&mut taken), rest, found)?,
                Some(guide) => {
                    let Some(given) = guide.values(self)? else { continue };
                    let mut followed = HashSet::new();
                    guide.probe(
                        self.net,
                        &given,
                        View::Whole(self.side),
                        |Probed { row, .. }| {
                            if !followed.insert(Key::new(row.tail(RowLayout::column(0)))) {
                                return Ok(Flow::Continue(()));
                            }
                            self.rows[step.slot].clone_from(row);
                            self.probe(step, lookup, Some(&mut taken), rest, found)
                        },
                    )?
                }
            };
            if flow.is_break() {
                return Ok(flow);
            }
        }
        Ok(Flow::Continue(()))
    }
}
