//! Tries the work that waits, in the order in which it came, each firing in a transition of its own.

use std::rc::Rc;
use std::slice::from_ref;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};

use super::Failure;
use super::saved::{Standing, is_retested, key_of, saved_match};
use crate::catalog::{Item, Occasion, Selection, Work};
use crate::cycle::{Allowed, Postponed, Resumed};
use crate::error::{Error, ErrorKind, Result};
use crate::network::RuleNode;
use crate::plan::{Effect, Rule};
use crate::report::{Notice, TraceEvent};
use crate::session::Session;
use crate::session::state::Phase;
use crate::session::txn::Intent;
use crate::syntax::ast::Micros;
use crate::time::Instant;
use crate::value::Row;

const SECOND: Micros = 1_000_000;

/// The wait doubles with each failure, from a second to about an hour.
const MOST_DOUBLINGS: i64 = 12;

/// One pass over the items.
#[derive(Default)]
struct Round {
    /// Those that have not been reported before.
    failures: Vec<Failure>,
    reported: HashSet<String>,
    /// The rules that this connection cannot run. Their later items keep their turn.
    stuck: HashSet<String>,
    /// By rule, the keys of the matches that it has tried.
    tried: HashMap<String, HashSet<Vec<u8>>>,
}

impl Round {
    /// One failure speaks for all of a rule's.
    fn report(&mut self, item: &Item, error: Error) {
        if self.reported.insert(item.rule.clone()) {
            self.failures.push(Failure { error, occasion: item.occasion });
        }
    }
}

/// Whether two items that follow each other can be one piece of work.
fn go_together(one: &Item, next: &Item) -> bool {
    one.rule == next.rule
        && one.occasion == next.occasion
        && match (&one.work, &next.work) {
            (Work::Match { part, .. }, Work::Match { part: other, .. }) => part == other,
            (Work::Change(_), Work::Change(_)) => true,
            _ => false,
        }
}

impl Session {
    /// When a write or [`Self::next_deadline`] should count on trying again.
    #[inline]
    pub(in crate::session) fn next_retry(&self) -> Option<Instant> {
        Some(self.engine.retry_at.get()?).max(self.waiting_state.paused_until.get())
    }

    #[inline]
    pub(in crate::session) fn is_retry_due(&self) -> bool {
        self.next_retry().is_some_and(|at| at <= self.engine.cx.clock.now())
    }

    pub(in crate::session) fn report(&self, Failure { error, occasion }: Failure) {
        let error = Arc::new(error);
        if occasion == Occasion::Time {
            self.engine.cx.trace(|| TraceEvent::TimeFailure(Arc::clone(&error)));
        }
        self.state.notify(match occasion {
            Occasion::Time => Notice::TimeFailure(error),
            Occasion::OtherProgram => Notice::CatchUpFailure(error),
        });
    }

    /// Under the write lock. Gives the failures that are new.
    pub(in crate::session) fn retry(&self, selection: Selection) -> Result<Vec<Failure>> {
        let mut round = Round::default();
        if self.engine.retry_at.get().is_none() || self.file.lacks_journal() {
            return Ok(round.failures);
        }
        let last_write = self.sqlite().last_write();
        self.install_all()?;
        self.retry_items(self.waiting().ids(selection)?, &mut round)?;
        self.schedule_retry()?;
        if !round.stuck.is_empty() {
            let now = self.engine.cx.clock.now();
            self.waiting_state.paused_until.set(Some(now.plus(SECOND)));
        }
        self.sqlite().restore_last_write(last_write);
        Ok(round.failures)
    }

    /// Counts the wait from what the clock reads now.
    pub(in crate::session) fn schedule_retry(&self) -> Result<()> {
        let time_after = |attempts: i64| match attempts {
            ..=0 => Instant::EARLIEST,
            _ => self.engine.cx.clock.now().plus(SECOND << (attempts - 1).min(MOST_DOUBLINGS)),
        };
        self.engine.set_retry_at(self.waiting().fewest_attempts()?.map(time_after))
    }

    fn retry_items(&self, ids: Vec<i64>, round: &mut Round) -> Result<()> {
        // Their rows are copied several times on the way to a firing, which needs room too.
        let most_bytes = self.sqlite().byte_limit.get() / 16;
        let (mut batch, mut bytes) = (Vec::<Item>::new(), 0);
        for id in ids {
            let Some(item) = self.waiting().get(id)? else { continue };
            if batch.last().is_some_and(|last| bytes > most_bytes || !go_together(last, &item)) {
                self.retry_batch(&std::mem::take(&mut batch), round)?;
                bytes = 0;
            }
            bytes += item.footprint();
            if !round.stuck.contains(&item.rule) {
                batch.push(item);
            }
        }
        self.retry_batch(&batch, round)
    }

    fn retry_batch(&self, items: &[Item], round: &mut Round) -> Result<()> {
        let Some(first) = items.first() else { return Ok(()) };
        self.waiting_state.occasion.set(first.occasion);
        let parts = self.rules.active(&first.rule);
        let Some(rule) = parts.first() else {
            return match self.rules.obstacle(&first.rule) {
                Some(why) => self.note_stuck(items, Error::refused(why), round),
                None => self.waiting().remove_all(&first.rule),
            };
        };
        match &first.work {
            _ if rule.plan.maintains().is_some() => self.retry_refresh(&parts, items, round),
            Work::Match { part, .. } if let Some(rule) = parts.get(*part) => {
                self.retry_matches(rule, items, round)
            }
            Work::Change(_) | Work::Period(_) => self.retry_missed(&parts, items, round),
            Work::Match { .. } | Work::Refresh => self.remove(items),
        }
    }

    fn remove(&self, items: &[Item]) -> Result<()> {
        items.iter().try_for_each(|item| self.waiting().remove(item.id))
    }

    /// Runs some work as a transition that removes its items, and gives its failure.
    fn attempt(&self, items: &[Item], work: impl FnOnce() -> Result<()>) -> Result<Option<Error>> {
        let attempt = || {
            // The caller's own changes wait for its commit.
            let runs_deferred = !self.has_deferred_work();
            let mut txn = self.begin(Intent::Unlocked)?;
            txn.open_transition()?;
            let is_followed = items[0].occasion == Occasion::OtherProgram;
            let _lenient = is_followed.then(|| self.engine.cycle.report_aborts());
            let violated = self.sqlite().has_foreign_key_violations();
            self.remove(items)?;
            work()?;
            if runs_deferred {
                self.run_deferred_rules(Allowed::All)?;
            }
            if !violated {
                self.sqlite().check_foreign_keys()?;
            }
            txn.commit()
        };
        let failure = self.failure_of(attempt())?;
        self.sync()?;
        self.install_all()?;
        // A limit fails whichever rule is firing when it is reached.
        Ok(failure.map(|error| match error.kind() {
            ErrorKind::Limit(_) => error.blamed_on(&items[0].rule),
            _ => error.in_rule(&items[0].rule),
        }))
    }

    fn note_failure(&self, items: &[Item], error: Error, round: &mut Round) -> Result<()> {
        if error.is_for_lack_of_code() {
            return self.note_stuck(items, error, round);
        }
        // A check's own `abort` is its answer, and leaves nothing undone.
        let only_checks =
            |rule: &Rc<RuleNode>| rule.plan.commands().iter().all(|it| it.effect == Effect::Abort);
        let is_answer = error.abort().is_some_and(|abort| abort.rule == items[0].rule)
            && self.rules.active(&items[0].rule).iter().all(only_checks);
        for item in items {
            match is_answer {
                true => self.waiting().remove(item.id)?,
                false => {
                    self.waiting().note_failure(item.id, item.attempts + 1, &error.message())?
                }
            }
        }
        if items.iter().any(|item| item.attempts == 0) {
            round.report(&items[0], error);
        }
        Ok(())
    }

    /// It counts as no attempt, so that a connection which can run the rule does so at once.
    fn note_stuck(&self, items: &[Item], error: Error, round: &mut Round) -> Result<()> {
        let error = error.in_rule(&items[0].rule);
        round.stuck.insert(items[0].rule.clone());
        let unreported: Vec<_> = items.iter().filter(|item| !item.has_been_reported).collect();
        for item in &unreported {
            self.waiting().note_failure(item.id, item.attempts, &error.message())?;
        }
        // A stretch of time may have had no deadline in it.
        if unreported.iter().any(|item| !matches!(item.work, Work::Period(_))) {
            round.report(&items[0], error);
        }
        Ok(())
    }

    fn retry_refresh(
        &self,
        parts: &[Rc<RuleNode>],
        items: &[Item],
        round: &mut Round,
    ) -> Result<()> {
        let refresh = || {
            let rows = self.engine.capture().tally().all;
            self.rules.refresh(&self.rules.active(&parts[0].plan.name))?;
            self.run_rules(rows, Allowed::All)
        };
        let Some(first_failure) = self.attempt(items, refresh)? else { return Ok(()) };
        // A rule that watches the table must not keep it stale.
        let known: HashSet<_> = self.waiting().ids(Selection::Untried)?.into_iter().collect();
        let postponement = self.engine.cycle.postpone(Postponed::All);
        // If it has changed in more rows than they can hear of, the tables that follow from it are compared too.
        let reads_it = |rule: &Rule| {
            let table = parts[0].plan.maintains().map(|maintain| &maintain.table);
            rule.maintains().is_some() && table.is_some_and(|it| rule.watched().contains(&it))
        };
        let readers = match first_failure.kind() {
            ErrorKind::Limit(_) => self.rules.active_names(reads_it),
            _ => Vec::new(),
        };
        let refresh_all =
            || self.leave_refreshes(&readers, items[0].occasion).and_then(|()| refresh());
        let failure = self
            .attempt_without(&readers, || self.attempt(items, refresh_all)?.map_or(Ok(()), Err))?;
        drop(postponement);
        if !readers.is_empty() {
            self.distrust_state()?;
        }
        if let Some(error) = failure {
            return self.note_failure(items, error, round);
        }
        let mut postponed = self.waiting().ids(Selection::Untried)?;
        postponed.retain(|id| !known.contains(id) || items.iter().any(|item| item.id == *id));
        self.retry_items(postponed, round)
    }

    /// Turns changes or a period into matches, and tries those.
    fn retry_missed(
        &self,
        parts: &[Rc<RuleNode>],
        items: &[Item],
        round: &mut Round,
    ) -> Result<()> {
        let changes = items.iter().filter_map(|item| match &item.work {
            Work::Change(change) => Some(change),
            _ => None,
        });
        let changes: Vec<_> = changes.collect();
        let mut matches = Vec::new();
        let find = || {
            for rule in parts {
                let (plan, name) = (&rule.plan, &items[0].rule);
                let earlier = self.waiting().last_id()?;
                let mut save = |rows: &[Row]| {
                    // A change and a stretch of time may both give a match, as the rows are those of now.
                    if is_retested(plan) && plan.is_timed() {
                        let key = key_of(plan, rows);
                        if round.tried.get(name).is_some_and(|tried| tried.contains(&key))
                            || self.waiting().has_match(name, &key, earlier)?
                        {
                            return Ok(());
                        }
                    }
                    self.save_match(rule, rows).map(|item| matches.push(item.id))
                };
                match &items[0].work {
                    Work::Period(period) => self.each_match_of_period(rule, period, &mut save)?,
                    _ => (self.matches_of_changes(rule, &changes)?)
                        .ok_or_else(|| Error::refused("these changes are no one transition"))?
                        .iter()
                        .try_for_each(|rows| save(rows))?,
                }
            }
            Ok(())
        };
        match self.attempt(items, find)? {
            None => self.retry_items(matches, round),
            Some(error) if items.len() == 1 || error.is_for_lack_of_code() => {
                self.note_failure(items, error, round)
            }
            Some(_) => items.chunks(items.len().div_ceil(2)).try_for_each(|half| {
                if round.stuck.contains(&half[0].rule) {
                    Ok(())
                } else {
                    self.retry_batch(half, round)
                }
            }),
        }
    }

    fn retry_matches(&self, rule: &Rc<RuleNode>, items: &[Item], round: &mut Round) -> Result<()> {
        let plan = &rule.plan;
        let mut standing = None;
        let keys = items.iter().filter_map(|item| item.key.clone());
        round.tried.entry_ref(&items[0].rule).or_default().extend(keys);
        if items.len() > 1 && plan.row.is_none() && plan.for_each.is_none() {
            let Some(error) = self.fire(rule, items, &mut standing)? else { return Ok(()) };
            // A deadline's firing is one, until it has failed twice.
            let is_first = items.iter().all(|it| it.attempts == 0 && it.occasion == Occasion::Time);
            if is_first || error.is_for_lack_of_code() {
                return self.note_failure(items, error, round);
            }
        }
        for (index, item) in items.iter().enumerate() {
            if standing.is_none() && is_retested(plan) {
                standing = self.standing_matches(rule, &items[index..]).ok();
            }
            // An earlier firing may have fired for this one's match.
            if self.waiting().get(item.id)?.is_none() {
                continue;
            }
            let watched = self.engine.capture().tally().watched;
            match self.fire(rule, from_ref(item), &mut standing)? {
                Some(error) => self.note_failure(from_ref(item), error, round)?,
                // It may have ended other matches.
                None if self.engine.capture().tally().watched != watched => standing = None,
                None => {}
            }
            if round.stuck.contains(&item.rule) {
                break;
            }
        }
        Ok(())
    }

    /// One firing for these matches.
    fn fire(
        &self,
        rule: &Rc<RuleNode>,
        items: &[Item],
        standing: &mut Option<Standing>,
    ) -> Result<Option<Error>> {
        let mut resumed = Vec::new();
        let mut failure = self.attempt(items, || {
            resumed = self.resumed_matches(rule, items, standing)?;
            self.resume(rule, &resumed)
        })?;
        // The row that a row rule failed on may have been mended since.
        if let (Some(_), Some(_), [Resumed { rows, live }]) =
            (&failure, &rule.plan.row, &mut resumed[..])
            && let Some(current) = live[0].clone().filter(|current| *current != rows[0])
        {
            rows[0] = current;
            failure = self.attempt(items, || self.resume(rule, &resumed))?.and(failure);
        }
        Ok(failure)
    }

    fn resume(&self, rule: &Rc<RuleNode>, resumed: &[Resumed]) -> Result<()> {
        if resumed.is_empty() {
            return Ok(());
        }
        let _firing = self.state.enter(Phase::Firing);
        self.engine.cycle.resume(self, rule, resumed)
    }

    /// Those of the matches that still stand, with their rows.
    fn resumed_matches(
        &self,
        rule: &RuleNode,
        items: &[Item],
        standing: &mut Option<Standing>,
    ) -> Result<Vec<Resumed>> {
        let plan = &rule.plan;
        if standing.is_none() && is_retested(plan) {
            *standing = Some(self.standing_matches(rule, items)?);
        }
        let mut taken = HashMap::<&[u8], usize>::new();
        let mut resumed = Vec::new();
        for item in items {
            let Work::Match { rows, .. } = &item.work else { continue };
            let fresh = match (&*standing, &item.key) {
                (None, None) => None,
                (Some(standing), Some(key)) => {
                    let count = taken.entry(key).or_default();
                    *count += 1;
                    let Some(rows) = standing.get(key).and_then(|alike| alike.get(*count - 1))
                    else {
                        continue;
                    };
                    Some(saved_match(plan, rows))
                }
                _ => continue,
            };
            resumed.extend(self.restore_match(plan, fresh.as_ref().unwrap_or(rows))?);
        }
        Ok(resumed)
    }
}
