//! A join under way: the frame of bound rows, and the walk along a plan.

use hashbrown::HashSet;
use smallvec::SmallVec;

use super::first_row::FirstRows;
use super::join::{Join, Tuple};
use super::plan::{JoinPlan, JoinStep};
use crate::error::Result;
use crate::expr::{Env, Expr, RowEnv, Slot, Slots};
use crate::network::aggregates::Group;
use crate::network::memories::dynamic::DynamicMemory;
use crate::network::memories::fetch::scan;
use crate::network::memories::function::call;
use crate::network::memories::lookup::{Lookup, Probed, View};
use crate::network::{Flow, Network};
use crate::plan::{Aggregate, Branch, Function, Presence, RowLayout, SubqueryForm};
use crate::sqlite::Sqlite;
use crate::time::Instant;
use crate::transition::{EntryId, Side};
use crate::value::{Collation, Datum, Key, KeyBuffer, Row, RowBuilder, Scalar, Sign};

/// The slots that a frame holds in place.
const SLOTS: usize = 6;

pub struct JoinExecutor<'a> {
    pub net: &'a Network,
    pub join: &'a Join,
    /// The rule's dynamic memories.
    pub events: Option<&'a DynamicMemory>,
    pub side: Side,
    pub rows: SmallVec<[Row; SLOTS]>,
    /// Each row's identity, where it has been needed.
    entries: SmallVec<[Option<EntryId>; SLOTS]>,
    /// The delta input. If it is a subquery, its result is in the frame.
    pub pinned: Option<Slot>,
    /// The variables that range over unchanged rows only.
    pub unchanged: Slots,
}

pub type Found<'f, 'a> = dyn FnMut(&mut JoinExecutor<'a>) -> Result<Flow> + 'f;

#[inline]
fn frame<T: Default>(size: usize) -> SmallVec<[T; SLOTS]> {
    match size <= SLOTS {
        true => SmallVec::from_buf_and_len(Default::default(), size),
        false => std::iter::repeat_with(T::default).take(size).collect::<Vec<_>>().into(),
    }
}

impl<'a> JoinExecutor<'a> {
    #[inline]
    pub fn new(net: &'a Network, join: &'a Join, events: Option<&'a DynamicMemory>) -> Self {
        let size = join.key_slot.index() + 1;
        let rows = frame(size);
        let entries = frame(size);
        Self {
            net,
            join,
            events,
            side: Side::After,
            rows,
            entries,
            pinned: None,
            unchanged: Slots::NONE,
        }
    }

    pub fn is_dynamic(&self, slot: Slot) -> bool {
        self.events.is_some() && self.join.nodes[slot].is_dynamic()
    }

    /// Binds an entry's row on this side, if it has one. A dynamic variable needs it to have an event.
    #[inline]
    pub fn bind(&mut self, slot: Slot, entry: EntryId) -> Result<bool> {
        self.entries[slot] = Some(entry);
        let node = &self.join.nodes[slot];
        let relation = &self.join.alpha(slot).relation;
        let delta = relation.delta.borrow();
        if let Some(events) = self.events
            && let Some(variable) = node.variable()
            && variable.event.is_some()
        {
            let sqlite = &self.net.cx.sqlite;
            let event =
                DynamicMemory::event(Some(events), sqlite, (relation, &delta), variable, entry)?;
            return Ok(event.map(|event| event.bind(variable, &mut self.rows)).is_some());
        }
        Ok(delta.row(entry, self.side).map(|row| self.rows[slot] = row.clone()).is_some())
    }

    pub fn is_selected(&self, slot: Slot) -> Result<bool> {
        Expr::all_hold(
            &self.join.alpha(slot).selection,
            &mut RowEnv::one(&self.net.cx.sqlite, &self.rows[slot]),
        )
    }

    /// Binds a tuple's rows on one side, if they all exist there.
    pub fn load(&mut self, tuple: &[EntryId], side: Side) -> Result<bool> {
        debug_assert_eq!(tuple.len(), self.join.variables().len());
        self.side = side;
        for (variable, entry) in self.join.variables().iter().zip(tuple) {
            if variable.presence != Presence::Absent && !self.bind(variable.slot, *entry)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether a tuple satisfies the condition on one side. If so, its rows are left bound.
    pub fn satisfies(&mut self, tuple: &[EntryId], side: Side) -> Result<bool> {
        if !self.load(tuple, side)? {
            return Ok(false);
        }
        for variable in self.join.variables() {
            if !self.is_selected(variable.slot)? {
                return Ok(false);
            }
        }
        Expr::all_hold(&self.join.branch.block.conjuncts, self)
    }

    /// The identities of the root's rows.
    pub fn tuple(&mut self) -> Tuple {
        let mut tuple = Tuple::new();
        for variable in self.join.variables() {
            tuple.push(match variable.presence {
                Presence::Absent => EntryId::ABSENT,
                _ => *self.entries[variable.slot].get_or_insert_with(|| {
                    self.join
                        .alpha(variable.slot)
                        .relation
                        .track(self.net, &self.rows[variable.slot])
                }),
            });
        }
        tuple
    }

    /// A row of a branch's outputs. If `identity` gives the branch's number, field 0 is made from
    /// that and its rows' identities.
    pub fn project(&mut self, branch: &Branch, identity: Option<usize>) -> Result<Row> {
        let mut row = RowBuilder::default();
        if let Some(number) = identity {
            let mut key = KeyBuffer::default();
            key.push_count(number);
            for variable in &branch.block.variables {
                key.push(self.rows[variable.slot].get(0), &Collation::EXACT);
            }
            row.push(Scalar::Blob(&key));
        } else {
            row.push_empty_blob();
        }
        for output in &branch.outputs {
            match output {
                Expr::Column { slot, position } => row.push_field(&self.rows[*slot], *position),
                _ => output.with_value(self, |value, _| {
                    row.push(value);
                    Ok(())
                })?,
            }
        }
        Ok(row.finish())
    }

    pub fn follow_from(
        &mut self,
        slot: Slot,
        row: Row,
        join_plan: &JoinPlan,
        found: &mut Found<'_, 'a>,
    ) -> Result<()> {
        self.rows[slot] = row;
        self.entries[slot] = None;
        self.follow(join_plan, found).map(drop)
    }

    /// Calls `found` with the frame bound to each combination that passes the plan's tests.
    pub fn follow(&mut self, join_plan: &JoinPlan, found: &mut Found<'_, 'a>) -> Result<Flow> {
        self.walk(&join_plan.tests, &join_plan.steps, found)
    }

    /// As [`Self::follow`], for a part of a plan.
    #[inline]
    pub(super) fn walk(
        &mut self,
        tests: &[Expr],
        steps: &[JoinStep],
        found: &mut Found<'_, 'a>,
    ) -> Result<Flow> {
        match steps.split_first() {
            _ if !Expr::all_hold(tests, self)? => Ok(Flow::Continue(())),
            Some((step, rest)) => self.take_step(step, rest, found),
            None => found(self),
        }
    }

    /// Binds a row that a step has found.
    #[inline]
    pub(super) fn put(&mut self, slot: Slot, row: &Row, entry: Option<EntryId>) {
        self.rows[slot].clone_from(row);
        self.entries[slot] = entry;
    }

    #[inline]
    pub(super) fn view(&self, slot: Slot) -> View {
        if self.unchanged.meets(Slots::of(slot)) { View::Unchanged } else { View::Whole(self.side) }
    }

    /// Binds a step's variable to each row that it finds, and walks on from there.
    fn take_step(
        &mut self,
        step: &JoinStep,
        rest: &[JoinStep],
        found: &mut Found<'_, 'a>,
    ) -> Result<Flow> {
        if step.is_by_rowid
            && self.net.cx.takes_shortcuts()
            && step.lookup.is_current(self.view(step.slot))
            && let Some(row) = step.lookup.held_row(self.net, self)
        {
            self.net.cx.check_interrupt()?;
            let Some(row) = row else { return Ok(Flow::Continue(())) };
            self.rows[step.slot] = row;
            self.entries[step.slot] = None;
            return self.walk(&step.tests_past_key, rest, found);
        }
        match step.arms.is_empty() {
            true => self.probe(step, &step.lookup, None, rest, found),
            false => self.take_arms(step, rest, found),
        }
    }

    /// Takes a step by one of its look-ups. It passes over the rows that are `taken`, and adds its own.
    #[inline(never)]
    pub(super) fn probe(
        &mut self,
        step: &JoinStep,
        lookup: &Lookup,
        mut taken: Option<&mut HashSet<Key>>,
        rest: &[JoinStep],
        found: &mut Found<'_, 'a>,
    ) -> Result<Flow> {
        let Some(values) = lookup.values(self)? else { return Ok(Flow::Continue(())) };
        let net = self.net;
        let slot = step.slot;
        let view = self.view(slot);
        let mut is_new =
            |identity: &[u8]| taken.as_mut().is_none_or(|it| it.insert(Key::new(identity)));
        if let Some(events) = self.events
            && let Some(variable) = self.join.nodes[slot].variable()
            && variable.event.is_some()
        {
            for entry in events.probe(net, variable, lookup, &values)? {
                let excluded = view == View::Unchanged
                    && step.lookup.alpha.relation.delta.borrow().is_changed(entry);
                if !excluded
                    && is_new(&entry.number().to_be_bytes())
                    && self.bind(slot, entry)?
                    && self.walk(&step.tests, rest, found)?.is_break()
                {
                    return Ok(Flow::Break(()));
                }
            }
            return Ok(Flow::Continue(()));
        }
        if let Some(arguments) = &step.arguments {
            let arguments = Expr::row_of(arguments, self);
            return call(net, &step.lookup.alpha, arguments, &mut |row| {
                self.put(slot, row, None);
                self.walk(&step.tests, rest, found)
            });
        }
        let is_key_exact = net.cx.takes_shortcuts()
            && !values.iter().any(|value| matches!(value, Scalar::Decimal(_)));
        let mut visit = |Probed { row, entry, is_stored }: Probed<'_>| {
            if !step.arms.is_empty() && !is_new(row.field(0)) {
                return Ok(Flow::Continue(()));
            }
            self.put(slot, row, entry);
            self.walk(
                if is_stored && is_key_exact { &step.tests_past_key } else { &step.tests },
                rest,
                found,
            )
        };
        match step.streamed {
            true => scan(net, &step.lookup.alpha, None, &mut |row| {
                visit(Probed { row, entry: None, is_stored: false })
            }),
            false => lookup.probe(net, &values, view, visit),
        }
    }

    /// Evaluates a correlated subquery, for the rows that are bound around it.
    fn aggregate(
        &mut self,
        join_plans: &[JoinPlan],
        branches: &[Branch],
        aggregate: &Aggregate,
    ) -> Result<Datum> {
        let aggregates = std::slice::from_ref(aggregate);
        let mut group = Group::new(aggregates, Row::default());
        for (number, (join_plan, branch)) in join_plans.iter().zip(branches).enumerate() {
            let mut add = |executor: &mut Self| {
                if aggregate.function == Function::Exists {
                    return Ok(Flow::Break(()));
                }
                group.add(
                    aggregates,
                    &executor.project(branch, aggregate.function.is_ordered().then_some(number))?,
                    Sign::Plus,
                )?;
                Ok(Flow::Continue(()))
            };
            if let Some(first_rows) = FirstRows::of(join_plan, branch, aggregate)
                && first_rows.read(self, &mut add)?
            {
                continue;
            }
            if self.follow(join_plan, &mut add)?.is_break() {
                return Ok(Datum::Integer(1));
            }
        }
        group.value(0, aggregate, &self.net.cx.sqlite)
    }
}

impl Env for JoinExecutor<'_> {
    fn sqlite(&self) -> &Sqlite {
        &self.net.cx.sqlite
    }

    #[inline]
    fn row(&self, slot: Slot) -> &Row {
        &self.rows[slot]
    }

    fn subquery(&mut self, slot: Slot, position: usize) -> Result<Datum> {
        let join = self.join;
        let node = &self.join.nodes[slot];
        match &node.subquery().expect("the slot is a subquery's").form {
            SubqueryForm::Correlated { branches, aggregates } => {
                self.aggregate(join.subquery_plans(slot), branches, &aggregates[position])
            }
            SubqueryForm::Decorrelated { keys, .. } if self.pinned == Some(slot) => {
                Ok(self.rows[slot].get(RowLayout::with_keys(keys.len()).value(position)).owned())
            }
            SubqueryForm::Decorrelated { keys, .. } => {
                let (net, side, groups) = (self.net, self.side, &join.alpha(slot).relation);
                Expr::with_values(keys, self, |keys| {
                    groups.keyed().value_by_key(net, groups, keys, side, position)
                })
            }
        }
    }

    fn clock(&self) -> Option<Instant> {
        Some(self.net.clock(self.side))
    }
}
