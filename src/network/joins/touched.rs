//! Follows a step's tokens to the tuples that they touch.

use hashbrown::HashSet;
use smallvec::SmallVec;

use super::executor::JoinExecutor;
use super::join::{DeltaInput, Join, Tuple, VerifiedSide, Wanted};
use super::threshold::Movement;
use crate::error::{Error, Result};
use crate::expr::{Slot, Slots};
use crate::limits;
use crate::network::memories::dynamic::DynamicMemory;
use crate::network::temporal::alarm::Alarm;
use crate::network::{Flow, Network};
use crate::transition::{EntryId, Side};
use crate::value::{Fields, Row};

/// What a touched tuple takes, with its place in a P-node.
const TOUCHED_BYTES: usize = 64;

/// Which tuples that held before the step are wanted, besides those that may hold after it.
#[derive(Clone, Copy, PartialEq)]
pub enum Losses {
    None,
    /// Those that a subquery or the clock ended.
    OfUnchangedRows,
    All,
}

/// The tuples that a step may have made, changed or ended.
#[derive(Default)]
pub struct Touched {
    entries: SmallVec<[EntryId; 8]>,
    verified: SmallVec<[VerifiedSide; 16]>,
}

/// Refuses to hold more matches than the limit.
#[inline]
pub fn check_size(matches: usize) -> Result<()> {
    match matches < limits::PENDING_MATCHES {
        true => Ok(()),
        false => Err(Error::limit(format!(
            "past the limit of {} matches at once",
            limits::PENDING_MATCHES
        ))),
    }
}

impl Touched {
    pub fn iter(&self) -> impl Iterator<Item = (&[EntryId], VerifiedSide)> {
        let width = self.entries.len() / self.verified.len().max(1);
        self.verified
            .iter()
            .enumerate()
            .map(move |(index, verified)| (&self.entries[index * width..][..width], *verified))
    }

    fn push(&mut self, tuple: &[EntryId], verified: VerifiedSide) -> Result<Flow> {
        check_size(self.verified.len())?;
        for entry in tuple {
            self.entries.push(*entry);
        }
        self.verified.push(verified);
        Ok(Flow::Continue(()))
    }
}

impl Join {
    /// Follows this step's tokens. A tuple with a changed row is found from the first such row,
    /// so a row joins to itself exactly once. A joined group counts as the last.
    pub fn touched(&self, executor: &mut JoinExecutor<'_>, losses: Losses) -> Result<Touched> {
        let mut touched = Touched::default();
        let mut seen = None::<HashSet<Tuple>>;
        let net = executor.net;
        let roots =
            self.variables().iter().map(|variable| Slots::of(variable.slot)).collect::<Slots>();
        for delta_input in &self.delta_inputs {
            let alpha = self.alpha(delta_input.slot);
            if delta_input
                .alarm
                .as_ref()
                .map_or_else(|| alpha.tokens.borrow().is_empty(), |alarm| !alarm.ringing.get())
            {
                continue;
            }
            let join_plan = self.join_plan(net, delta_input);
            let threshold = self.threshold(delta_input).filter(|_| net.cx.takes_shortcuts());
            let exact = self.is_exact(delta_input);
            let own = exact && roots.meets(Slots::of(delta_input.slot));
            let last = self.joined_group.map_or(Slots::NONE, Slots::of);
            executor.unchanged = match own {
                true if last == Slots::of(delta_input.slot) => roots - last,
                true => (roots & Slots::below(delta_input.slot)) - last,
                false => roots,
            };
            // A deadline leads through unchanged memories to the same tuples on either side.
            let sides_agree = delta_input.alarm.is_some()
                && join_plan.steps.iter().all(|step| step.lookup.alpha.tokens.borrow().is_empty())
                && net.cx.takes_shortcuts();
            let wants_before = !sides_agree
                && (losses == Losses::All || !exact || (!own && losses == Losses::OfUnchangedRows));
            for side in [Side::After, Side::Before].into_iter().take(1 + usize::from(wants_before))
            {
                executor.side = side;
                if join_plan.is_blocked(executor)? {
                    continue;
                }
                let mut found = |executor: &mut JoinExecutor<'_>| {
                    let tuple = executor.tuple();
                    net.cx.capture.check_room(touched.verified.len() * TOUCHED_BYTES)?;
                    match own || seen.get_or_insert_default().insert(tuple.clone()) {
                        true => touched.push(&tuple, exact.then_some(side)),
                        false => Ok(Flow::Continue(())),
                    }
                };
                if let Some(alarm) = &delta_input.alarm {
                    for row in self.fallen_due(net, alarm, delta_input.slot)? {
                        executor.follow_from(delta_input.slot, row, join_plan, &mut found)?;
                    }
                    continue;
                }
                for token in alpha.tokens.borrow().iter() {
                    let arrived = if side == Side::After {
                        self.brings(delta_input.slot, token)
                    } else {
                        token.leaves
                    };
                    if !arrived {
                        continue;
                    }
                    executor.pinned = Some(delta_input.slot);
                    let join_plan = match threshold {
                        Some(threshold) => {
                            match threshold.movement(executor, delta_input.slot, token)? {
                                Movement::None => continue,
                                Movement::Known => &threshold.plan,
                                Movement::Unbounded => join_plan,
                            }
                        }
                        None => join_plan,
                    };
                    if executor.bind(delta_input.slot, token.entry)? {
                        let _ = executor.follow(join_plan, &mut found)?;
                    }
                }
            }
            executor.pinned = None;
        }
        executor.unchanged = Slots::NONE;
        Ok(touched)
    }

    /// Whether all that the step brings is changes to fields that make no difference here.
    pub fn is_indifferent(&self) -> bool {
        self.delta_inputs.iter().all(|input| {
            if let Some(alarm) = &input.alarm {
                return !alarm.ringing.get();
            }
            let alpha = self.alpha(input.slot);
            alpha.tokens.borrow().iter().all(|token| {
                let delta = alpha.relation.delta.borrow();
                let rows = token.left(&delta).zip(token.entered(&delta));
                rows.is_some_and(|(old, new)| !old.differs_in(new, self.relevant(input)))
            })
        })
    }

    fn relevant(&self, input: &DeltaInput) -> Fields {
        *input.relevant.get_or_init(|| match self.nodes[input.slot].variable() {
            Some(it) if self.wanted == Wanted::Matches && input.path.len() == 1 => it.heard,
            Some(it) if it.event.is_none() => self.branch.fields_read(input.slot),
            _ => Fields::ALL,
        })
    }

    /// The unchanged events whose deadlines the clock has passed in this step.
    fn fallen_due(&self, net: &Network, alarm: &Alarm, slot: Slot) -> Result<Vec<Row>> {
        let mut rows = alarm.schedule.due(net, net.clock(Side::Before)..net.clock(Side::After))?;
        let delta = self.alpha(slot).relation.delta.borrow();
        rows.retain(|row| delta.find(row.field(0)).is_none_or(|entry| !delta.is_changed(entry)));
        Ok(rows)
    }

    /// The tuples that hold now with this entry as one of the root's variables.
    pub fn tuples_with(
        &self,
        net: &Network,
        events: Option<&DynamicMemory>,
        slot: Slot,
        entry: EntryId,
    ) -> Result<Touched> {
        let mut touched = Touched::default();
        let mut executor = JoinExecutor::new(net, self, events);
        if let Some(delta_input) =
            self.delta_inputs.iter().find(|delta_input| delta_input.slot == slot)
            && executor.bind(slot, entry)?
            && executor.is_selected(slot)?
        {
            let _ = executor.follow(self.join_plan(net, delta_input), &mut |executor| {
                touched.push(&executor.tuple(), Some(Side::After))
            })?;
        }
        Ok(touched)
    }
}
