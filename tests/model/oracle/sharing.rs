//! Other programs' writes, and how the next write of ours catches up with them.

use std::rc::Rc;

use super::cycle::{Installed, Timing};
use super::store::{Snapshot, StoredRow, Violation};
use super::{FAILED, Oracle, Stop, require};
use crate::coverage::Feature;
use crate::outcome::Verdict;
use crate::program::change::SchemaChange;
use crate::program::command::{Change, Command, Conflict, Write};
use crate::program::rule::Rule;
use crate::program::schema::Column;
use crate::program::{Guard, Operation};

impl Oracle<'_> {
    pub(super) fn outside_write(&mut self, write: &Write) -> Result<(), Stop> {
        require(self.marks.is_empty())?;
        let watched = self.any_rule(|rule| rule.watches(write.target.table));
        self.atomically(|oracle| {
            let before = Rc::clone(oracle.store.snapshot());
            let changes = oracle.write(write).map_err(|Violation| FAILED)?;
            match oracle.state.guard {
                Guard::On => {
                    require(watched && changes > 0)?;
                    oracle.coverage.count(Feature::GuardedWrite);
                    return Err(FAILED);
                }
                Guard::Off => {
                    oracle.require_tractable_rows()?;
                    oracle.store.take_written();
                    oracle.observe_unfired();
                    oracle.state.is_behind = oracle.has_stale_table();
                }
                Guard::Follow => {
                    // Triggers log a parent after the rows that its foreign keys have changed.
                    let has_row_rules = oracle.any_rule(Rule::is_row_rule);
                    require(!has_row_rules || !oracle.schema.has_side_effects())?;
                    oracle.require_tractable_rows()?;
                    oracle.require_no_key_reused(&before)?;
                    oracle.enqueue_writes();
                    oracle.state.is_behind = true;
                    // The tables have grown by fewer rows than it inserted.
                    let displaces = write.conflict() == Conflict::Replace
                        && matches!(write.change, Change::Insert(_))
                        && oracle.store.snapshot().len() < before.len() + changes;
                    oracle.coverage.count_if(Feature::FollowedReplace, watched && displaces);
                }
            }
            oracle.require_that_it_can_catch_up()
        })
    }

    /// The log does not say where a statement ends, so a new row that takes the key of one that an
    /// earlier statement removed may be heard as that row.
    fn require_no_key_reused(&mut self, before: &Snapshot) -> Result<(), Stop> {
        let now = self.store.snapshot();
        let key = |row: &StoredRow| (row.table, row.values[Column::Id as usize]);
        for (uid, row) in now.iter() {
            let has_kept_key = before.get(uid).map(|old| key(old) == key(row));
            self.state.arrived.extend(has_kept_key.is_none().then_some(*uid));
            let is_new_there = self.state.arrived.contains(uid) && has_kept_key != Some(true);
            require(!is_new_there || !self.state.vacated.contains(&key(row)))?;
        }
        for (uid, row) in before {
            if !now.contains_key(uid) {
                self.state.vacated.insert(key(row));
            }
        }
        Ok(())
    }

    /// Has every rule take the rows as they are, with nothing left to fire on.
    fn observe_unfired(&mut self) {
        for timing in [Timing::Immediate, Timing::Deferred] {
            self.observe(timing);
            self.restart(timing);
        }
    }

    /// Otherwise every later write would be undecided.
    fn require_that_it_can_catch_up(&mut self) -> Result<(), Stop> {
        let coverage = std::mem::take(&mut self.coverage);
        let mut outcome = Ok(());
        let _undone = self.atomically(|oracle| {
            outcome = oracle.catch_up();
            Err(Stop::Undecided)
        });
        self.coverage = coverage;
        self.effects.firings.clear();
        outcome
    }

    pub(super) fn perform_after_catching_up(&mut self, operation: &Operation) -> Result<(), Stop> {
        if !self.state.is_behind {
            let has_caught_up = self.marks.iter().any(|mark| mark.state.is_behind);
            let result = self.perform(operation);
            self.coverage.count_if(Feature::UndoneCatchUp, has_caught_up && self.state.is_behind);
            return result;
        }
        match operation {
            Operation::ProcessRules if self.marks.is_empty() => Ok(()),
            Operation::Control(_)
            | Operation::Set(..)
            | Operation::OutsideWrite(_)
            | Operation::OutsideAlter(_)
            | Operation::Reopen
            | Operation::SwitchConnection => self.perform(operation),
            Operation::Transition(writes)
                if writes.iter().any(|write| write.conflict() == Conflict::Rollback) =>
            {
                Err(Stop::Undecided)
            }
            Operation::Transition(_)
            | Operation::Define(..)
            | Operation::Activate(_)
            | Operation::Deactivate(_)
            | Operation::Drop(_)
            | Operation::ProcessRules
            | Operation::Guard(_)
            | Operation::Tick
            | Operation::Alter(SchemaChange::AddColumn(..)) => self.write_behind(operation),
            // These may find that they have nothing to write.
            Operation::CheckRules
            | Operation::Advance(_)
            | Operation::Alter(_)
            | Operation::Migrate(_)
            | Operation::Detour(..) => Err(Stop::Undecided),
        }
    }

    /// Catching up is part of the write's transaction, and no part of its statement.
    fn write_behind(&mut self, operation: &Operation) -> Result<(), Stop> {
        let mut outcome = Ok(());
        self.atomically(|oracle| {
            oracle.catch_up()?;
            match oracle.perform(operation) {
                // Such a statement may fail before it starts, or keep what it has done.
                Err(
                    Stop::Undecided
                    | Stop::Error(Verdict::Failed { rule: None } | Verdict::Refused),
                ) => Err(Stop::Undecided),
                result if oracle.marks.is_empty() => result,
                result => {
                    outcome = result;
                    Ok(())
                }
            }
        })?;
        outcome
    }

    /// Whether a rule fails for every match, and only another program can give it one. Its firings then
    /// wait for ever, and the rest is as if it were not there.
    fn fails_alone(&self, rule: &Rule) -> bool {
        let is_hopeless = matches!(&rule.action[..], [Command::Write(write @ Write { change: Change::Insert(rows), .. })]
        if write.conflict() == Conflict::Abort && rows.len() == 2 && format!("{:?}", rows[0]) == format!("{:?}", rows[1]));
        let feeds_it = |other: &Rule| {
            let writes_its_table = |command: &Command| matches!(command, Command::Write(write) if rule.watches(write.target.table) || self.schema.has_side_effects());
            other.name != rule.name
                && (other.action.iter().any(writes_its_table)
                    || other.maintained().is_some_and(|table| rule.watches(table)))
        };
        is_hopeless && !rule.deferred && !self.any_rule(feeds_it)
    }

    /// One transition, which is run again without a rule that fails in it.
    fn catch_up(&mut self) -> Result<(), Stop> {
        if !self.state.is_behind {
            return Ok(());
        }
        let mut excused = Vec::new();
        while let Err(stop) = self.atomically(Oracle::follow) {
            let Stop::Error(Verdict::Failed { rule: Some(name) }) = stop else {
                return Err(Stop::Undecided);
            };
            let rules = &self.state.rules;
            let index = rules.iter().position(|installed| installed.rule.name.to_string() == name);
            let index = index.expect("the rule that failed is there");
            require(excused.is_empty() && self.fails_alone(&rules[index].rule))?;
            self.state.rules[index].active = false;
            excused.push(index);
            self.has_met_failure = true;
            self.coverage.count(Feature::WaitingFiring);
        }
        for index in excused {
            let Installed { rule, active, .. } = &mut self.state.rules[index];
            *active = true;
            self.state.outbox.push(format!("failed {}", rule.name));
            self.state.failing.insert(rule.name);
        }
        self.observe_unfired();
        self.state.is_behind = false;
        self.state.vacated.clear();
        self.state.arrived.clear();
        self.situations.clear();
        Ok(())
    }

    fn follow(&mut self) -> Result<(), Stop> {
        self.situations.clear();
        self.is_catching_up = true;
        self.enqueue_net_changes();
        let result = self.run_rules().and_then(|()| {
            let firings = self.effects.firings.len();
            self.run_deferred_rules()?;
            self.coverage.count_if(Feature::FollowedDeferred, self.effects.firings.len() > firings);
            Ok(())
        });
        self.is_catching_up = false;
        match self.state.guard {
            Guard::Follow => {
                self.coverage.count_if(Feature::FollowedFiring, !self.effects.firings.is_empty());
            }
            _ => self.coverage.count(Feature::MendedTable),
        }
        result
    }

    /// What is committed cannot be refused: the firing ends there, and is reported.
    pub(super) fn pass_over_abort(
        &mut self,
        rule: &Rule,
        acted: Result<(), Stop>,
    ) -> Result<(), Stop> {
        match acted {
            Err(Stop::Error(Verdict::Aborted { rule: name, matches, .. }))
                if self.is_catching_up =>
            {
                self.coverage.count(Feature::ReportedAbort);
                self.state.outbox.push(format!("violated {name} {matches}"));
                if rule.is_row_rule() || !rule.is_pattern() {
                    *self.state.reported.entry(name).or_default() += matches;
                }
                Ok(())
            }
            acted => acted,
        }
    }
}
