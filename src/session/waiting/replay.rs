//! Puts to one rule, alone, the changes or the stretch of time that it has missed.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use hashbrown::HashSet;

use super::saved::{is_retested, saved_match};
use crate::catalog::{Occasion, SavedChange, SavedRow, Work};
use crate::error::{Error, ErrorKind, Result};
use crate::network::{MatchRows, RuleNode, Solo};
use crate::session::Session;
use crate::session::state::Phase;
use crate::time::Instant;
use crate::transition::{Change, Logged};
use crate::value::Row;

impl Session {
    /// Keeps those of another program's changes that concern a rule which has not heard them.
    pub(in crate::session) fn save_changes<'c>(
        &self,
        rule: &str,
        changes: impl Iterator<Item = &'c Change>,
    ) -> Result<()> {
        for Change { table, statement, old, new } in changes {
            if *statement == Change::PUT_BACK {
                continue;
            }
            let saved = |row: &Option<_>| row.as_ref().map(|row| SavedRow::of(Some(table), row));
            let change = SavedChange {
                table: table.name.clone(),
                is_replace: *statement == Change::REPLACED,
                old: saved(old).unwrap_or_default(),
                new: saved(new).unwrap_or_default(),
            };
            self.engine.retry_soon()?;
            self.waiting().add(rule, Work::Change(change), None, Occasion::OtherProgram)?;
        }
        Ok(())
    }

    /// The matches that some changes make. `None` if two of them are of one row.
    pub(super) fn matches_of_changes(
        &self,
        rule: &RuleNode,
        saved: &[&SavedChange],
    ) -> Result<Option<Vec<MatchRows>>> {
        let mut changes = Vec::new();
        let mut seen = HashSet::new();
        for change in saved {
            let Some(change) = self.restore_change(rule, change)? else { continue };
            let mut identities: Vec<_> =
                change.old.iter().chain(&change.new).map(|row| row.field(0)).collect();
            identities.dedup();
            if !identities.iter().all(|identity| seen.insert((change.table.id, identity.to_vec())))
            {
                return Ok(None);
            }
            changes.push(change);
        }
        let solo = Solo::new(&self.engine.cx, rule);
        for change in changes {
            let put_back = (change.statement == Change::REPLACED).then(|| change.put_back());
            [change].into_iter().chain(put_back).for_each(|change| solo.network.record(change));
        }
        solo.step().map(Some)
    }

    fn restore_change(&self, rule: &RuleNode, saved: &SavedChange) -> Result<Option<Change>> {
        let watched = rule.plan.watched();
        let Some(&table) = watched.iter().find(|it| it.name.eq_ignore_ascii_case(&saved.table))
        else {
            return Ok(None);
        };
        let current = saved.new.current(&self.engine.schema, table)?;
        let restore = |row: &SavedRow| {
            (!row.is_absent())
                .then(|| row.restore(&self.engine.schema, table, current.as_ref()))
                .transpose()
        };
        let (old, new) = (restore(&saved.old)?, restore(&saved.new)?);
        let mut change = Change { table: Arc::clone(table), statement: Change::NET, old, new };
        // A rule that also reads the table finds it as it is now, and the change must agree.
        let uses = rule.plan.selections().iter().filter(|it| it.table == table.id).count();
        if is_retested(&rule.plan) || uses > 1 || change.check_time().is_err() {
            change.new = current;
            change.check_time()?;
        }
        if saved.is_replace && change.new.is_some() {
            change.statement = Change::REPLACED;
        }
        Ok((change.old.is_some() || change.new.is_some()).then_some(change))
    }

    /// Visits the matches that the deadlines in a stretch of time make, of the rows as they are now.
    pub(super) fn each_match_of_period(
        &self,
        rule: &RuleNode,
        period: &Range<Instant>,
        each: &mut dyn FnMut(&[Row]) -> Result<()>,
    ) -> Result<()> {
        if let Some(function) = &rule.plan.lacking_function {
            return Err(Error::refused(format!("no such function: {function}")));
        }
        let clock = &self.engine.cx.clock;
        let reading = clock.get();
        clock.set(period.start);
        let outcome = self.meet_deadlines_alone(rule, period.end, each);
        clock.set(reading);
        outcome
    }

    fn meet_deadlines_alone(
        &self,
        rule: &RuleNode,
        end: Instant,
        each: &mut dyn FnMut(&[Row]) -> Result<()>,
    ) -> Result<()> {
        let cx = &self.engine.cx;
        let solo = Solo::new(cx, rule);
        while let Some(deadline) = solo.network.next_deadline()?.filter(|at| *at < end) {
            let start = cx.clock.get();
            cx.clock.set(deadline.just_after());
            match solo.step() {
                Err(error)
                    if matches!(error.kind(), ErrorKind::Limit(_)) && is_retested(&rule.plan) =>
                {
                    drop(solo);
                    return self.each_new_match(rule, start..end, each);
                }
                found => found?.iter().try_for_each(|rows| each(rows))?,
            }
        }
        solo.network.take_deadline_failure().map_or(Ok(()), Err)
    }

    /// Visits those of a pattern rule's matches at the end of a stretch that it lacks at the start. This
    /// holds none of their rows, so it serves where more fall due at once than one transition can hold.
    fn each_new_match(
        &self,
        rule: &RuleNode,
        period: Range<Instant>,
        each: &mut dyn FnMut(&[Row]) -> Result<()>,
    ) -> Result<()> {
        let cx = &self.engine.cx;
        let identity = |rows: &[Row]| Row::of(rows.iter().map(|row| row.get(0)));
        let mut earlier = HashSet::new();
        cx.capture.end_transition();
        cx.clock.set(period.start);
        Solo::new(cx, rule).each_match(|rows| {
            earlier.insert(identity(rows));
            Ok(())
        })?;
        cx.clock.set(period.end);
        Solo::new(cx, rule).each_match(|rows| match earlier.contains(&identity(rows)) {
            true => Ok(()),
            false => each(rows),
        })
    }

    /// Has a deferred rule fire for the transaction's changes so far, as when it is about to be
    /// replaced. The other deferred rules wait for the commit.
    pub(in crate::session) fn run_deferred_rule(&self, name: &str) -> Result<()> {
        let log = &self.engine.capture().log;
        let is_its_start = |entry: &Logged| matches!(entry, Logged::Activated { rule, .. } if rule.eq_ignore_ascii_case(name));
        let clock = self.state.deferred_clock.get().unwrap_or(self.engine.cx.clock.get());
        for rule in self.rules.active(name) {
            if !rule.plan.deferred || rule.plan.maintains().is_some() {
                continue;
            }
            let start = log.borrow().unread().iter().rposition(is_its_start);
            let solo = self.replay(&rule, &log.borrow().unread()[start.unwrap_or(0)..], clock)?;
            if start.is_some_and(|start| {
                matches!(log.borrow().unread()[start], Logged::Activated { tests_all: true, .. })
            }) {
                solo.activate();
            }
            self.fire_alone(&rule, solo)?;
        }
        Ok(())
    }

    /// A copy of a rule that has heard these changes, which began when the clock read `start`.
    pub(in crate::session) fn replay(
        &self,
        rule: &RuleNode,
        entries: &[Logged],
        start: Instant,
    ) -> Result<Solo> {
        let solo = Solo::new(&self.engine.cx, rule);
        solo.network.set_clock(start);
        for entry in entries {
            let Logged::Change(change) = entry else { continue };
            let table = self.engine.schema.main_table(&change.table.name)?;
            if let Some(table) = table.filter(|table| table.sql == change.table.sql) {
                solo.network.record(Change { table, ..change.clone() });
            }
        }
        Ok(solo)
    }

    /// Fires a rule for the matches that its copy finds.
    pub(in crate::session) fn fire_alone(&self, rule: &Rc<RuleNode>, solo: Solo) -> Result<()> {
        let found = solo.step().map_err(|error| error.in_rule(&rule.plan.name))?;
        drop(solo);
        let is_one_by_one = rule.plan.row.is_some() || rule.plan.for_each.is_some();
        for firing in found.chunks(if is_one_by_one { 1 } else { usize::MAX }) {
            let mut resumed = Vec::new();
            for rows in firing {
                resumed.extend(self.restore_match(&rule.plan, &saved_match(&rule.plan, rows))?);
            }
            let _firing = self.state.enter(Phase::Firing);
            self.engine.cycle.resume(self, rule, &resumed)?;
        }
        Ok(())
    }
}
