//! What each rule costs: its time, and the rows that it reads and writes.
//!
//! Reading the system's timer would slow small steps, so those are sampled. A step is always timed
//! if it is large, if the last one was slow, or if slow ones are logged. The others count as taking
//! what the last timed one did.

use std::cell::{Cell, RefCell};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::joins::query::QueryNode;
use super::{Context, Relation, RuleNode};
use crate::error::Error;
use crate::plan::Form;
use crate::report::{SlowRule, Stage};

/// One small step in so many is timed. So is the second, as the first prepares its statements.
const SAMPLE: u8 = 64;
/// So many rows make a step large.
const MANY_ROWS: u64 = 16;
/// Beside a step this long, the timer costs nothing.
const SLOW: Duration = Duration::from_micros(10);

/// What a rule has done.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Counts {
    pub firings: u64,
    pub matches: u64,
    pub nanoseconds: u64,
    pub rows_read: u64,
    pub rows_written: u64,
}

/// Chooses which steps of one kind are timed.
#[derive(Default)]
pub struct Sampler {
    steps: Cell<u8>,
    /// In nanoseconds. `None` if the next step must be timed.
    estimate: Cell<Option<u16>>,
}

/// Hears of each step that takes at least `threshold`.
#[derive(Clone)]
pub struct SlowLog {
    pub threshold: Duration,
    pub log: Rc<RefCell<SlowLogger>>,
}

type SlowLogger = dyn FnMut(&SlowRule);

/// The connection's counters as a step begins.
struct Reading {
    rows_read: u64,
    rows_written: u64,
    /// Set if the step is timed.
    began: Option<Instant>,
}

impl std::ops::Add for Counts {
    type Output = Self;

    #[inline]
    fn add(self, other: Self) -> Self {
        Self {
            firings: self.firings + other.firings,
            matches: self.matches + other.matches,
            nanoseconds: self.nanoseconds.saturating_add(other.nanoseconds),
            rows_read: self.rows_read + other.rows_read,
            rows_written: self.rows_written + other.rows_written,
        }
    }
}

impl Sampler {
    /// `size` is the number of tokens or matches that the step takes.
    #[inline]
    fn begin(&self, cx: &Context, size: u64) -> Reading {
        let number = self.steps.replace(self.steps.get().wrapping_add(1));
        let is_timed = number % SAMPLE == 1
            || size >= MANY_ROWS
            || self.estimate.get().is_none()
            || cx.slow_log.borrow().is_some();
        Reading {
            rows_read: cx.work.borrow().rows_visited,
            rows_written: cx.capture.tally().all,
            began: is_timed.then(Instant::now),
        }
    }

    /// Adds a step to `total`. `scanned` gives the rows that its SQL has scanned, and `rule` its rule.
    #[inline]
    fn end(
        &self,
        cx: &Context,
        start: Reading,
        (stage, total): (Stage, &Cell<Counts>),
        scanned: impl FnOnce() -> u64,
        rule: impl FnOnce() -> String,
    ) {
        let mut rows_read = cx.work.borrow().rows_visited - start.rows_read;
        let rows_written = cx.capture.tally().all - start.rows_written;
        let mut nanoseconds = self.estimate.get().unwrap_or(0).into();
        if let Some(began) = start.began {
            let time = began.elapsed();
            rows_read += scanned();
            nanoseconds = time.as_nanos() as u64;
            self.estimate.set(u16::try_from(nanoseconds).ok().filter(|_| time < SLOW));
            let slow_log = cx.slow_log.borrow().clone().filter(|log| time >= log.threshold);
            if let Some(Ok(mut log)) = slow_log.as_ref().map(|it| it.log.try_borrow_mut()) {
                let slow = SlowRule { rule: rule(), stage, time, rows_read, rows_written };
                // A log that panics loses that entry, and nothing else.
                drop(catch_unwind(AssertUnwindSafe(|| log(&slow))));
            }
        } else if rows_read + rows_written >= MANY_ROWS {
            self.estimate.set(None);
        }
        total.update(|sum| {
            sum + Counts { nanoseconds, rows_read, rows_written, ..Counts::default() }
        });
    }
}

impl RuleNode {
    /// Runs one step of its matching, or one firing, and counts the cost.
    #[inline]
    pub fn measure<T>(&self, cx: &Context, stage: Stage, size: u64, step: impl FnOnce() -> T) -> T {
        let sampler = &self.samplers[stage as usize];
        let start = sampler.begin(cx, size);
        let result = step();
        let scanned = || self.take_rows_scanned(cx, stage);
        sampler.end(cx, start, (stage, &self.counts), scanned, || self.plan.name.to_string());
        result
    }

    fn take_rows_scanned(&self, cx: &Context, stage: Stage) -> u64 {
        let commands = match stage {
            Stage::Matching => self.plan.row.as_ref().map_or(&[][..], |spec| spec.guard.as_slice()),
            Stage::Firing => self.plan.commands(),
        };
        let statements = commands.iter().filter_map(|command| match &command.form {
            Form::Direct { sql, .. } => sql.as_ref(),
            Form::Query { sql, .. } => Some(sql),
        });
        statements.map(|sql| cx.sqlite.statement(sql).take_rows_scanned()).sum()
    }

    /// Its own counts, and those of the derived relations that it reads, shared or not.
    pub fn total_counts(&self) -> Counts {
        let mut derived = Vec::new();
        add_derived(&self.query, &mut derived);
        derived.iter().fold(self.counts.get(), |sum, relation| sum + relation.counts.get())
    }
}

fn add_derived<'a>(query: &'a QueryNode, found: &mut Vec<&'a Relation>) {
    for alpha in query.joins.iter().flat_map(|join| &join.nodes).filter_map(|node| node.alpha()) {
        let relation = &*alpha.relation;
        if let Some(operator) = &relation.operator
            && !found.iter().any(|known| std::ptr::eq(*known, relation))
        {
            found.push(relation);
            add_derived(operator.input(), found);
        }
    }
}

impl Relation {
    /// Runs one step of deriving it, and counts the cost. A slow one is put down to one of its rules.
    #[inline]
    pub(super) fn measure<T>(&self, cx: &Context, size: u64, step: impl FnOnce() -> T) -> T {
        let start = self.sampler.begin(cx, size);
        let result = step();
        let rule =
            || self.blame(Error::refused("it is slow")).rule().unwrap_or_default().to_owned();
        self.sampler.end(cx, start, (Stage::Matching, &self.counts), || 0, rule);
        result
    }
}
