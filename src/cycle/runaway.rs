//! The limits that stop a runaway, and the chains of firings that name its rules.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use smallvec::SmallVec;

use crate::catalog::{RuleId, TableId};
use crate::error::{Error, Result};
use crate::limits;
use crate::network::{Cause, Context, RuleNode};
use crate::transition::EntryId;

pub struct Runaway {
    pub depth_limit: Cell<u64>,
    /// The count of row changes when the rules began, and how many more they may make.
    rows_at_start: Cell<u64>,
    rows_allowed: Cell<u64>,
    /// The transition's firings, in order.
    firings: RefCell<Vec<Link>>,
}

struct Link {
    /// Weak, as the links outlast their transition.
    rule: Weak<RuleNode>,
    /// The deepest of the firings that caused it, and the others.
    cause: Cause,
    others: Box<[Cause]>,
    row: Option<HeardRow>,
}

/// The row that a row rule fires for.
#[derive(Clone, Copy, PartialEq)]
pub struct HeardRow {
    pub table: TableId,
    pub entry: EntryId,
}

impl Link {
    fn name(&self) -> Option<Arc<str>> {
        self.rule.upgrade().map(|rule| Arc::clone(&rule.plan.name))
    }
}

impl Default for Runaway {
    fn default() -> Self {
        Self {
            depth_limit: Cell::new(limits::CHAIN_DEPTH),
            rows_at_start: Cell::new(0),
            rows_allowed: Cell::new(0),
            firings: RefCell::default(),
        }
    }
}

impl Runaway {
    /// Starts counting for a transition that changed `rows` rows.
    #[inline]
    pub(super) fn begin(&self, cx: &Context, rows: u64) {
        self.rows_at_start.set(cx.capture.tally().all);
        self.rows_allowed
            .set(cx.row_limit.get().saturating_add(rows.saturating_mul(limits::ROWS_PER_CHANGE)));
        let mut firings = self.firings.borrow_mut();
        firings.clear();
        firings.shrink_to(1024);
    }

    /// Lets the rules write so many more rows.
    pub(super) fn allow_rows(&self, rows: u64) {
        self.rows_allowed.update(|allowed| allowed.saturating_add(rows));
    }

    /// The rule that fired last.
    pub fn latest_rule(&self) -> Option<String> {
        self.rule_of(self.latest())
    }

    /// Counts a firing, and gives it as the cause of what follows.
    #[inline]
    pub(super) fn admit(
        &self,
        rule: &Rc<RuleNode>,
        causes: &[Cause],
        row: Option<HeardRow>,
    ) -> Result<Cause> {
        let cause = causes.iter().copied().max().unwrap_or_default();
        let others = if causes.len() > 1 { causes.into() } else { Box::default() };
        self.firings.borrow_mut().push(Link { rule: Rc::downgrade(rule), cause, others, row });
        if u64::from(cause.depth) >= self.depth_limit.get() {
            return Err(
                self.stopped(&format!("a chain of {} firings", self.depth_limit.get()), "depth")
            );
        }
        Ok(self.latest())
    }

    /// The rules that fired for `row` on the way to `causes`. None of the first `since` firings did.
    pub(super) fn rules_behind(
        &self,
        causes: &[Cause],
        row: HeardRow,
        since: u32,
    ) -> SmallVec<[RuleId; 2]> {
        let firings = self.firings.borrow();
        let mut rules = SmallVec::new();
        let mut unvisited = SmallVec::<[Cause; 4]>::from_slice(causes);
        let mut seen = HashSet::new();
        while let Some(Cause { firing, .. }) = unvisited.pop() {
            if firing <= since || !seen.insert(firing) {
                continue;
            }
            let link = &firings[firing as usize - 1];
            if link.row == Some(row) {
                rules.extend(link.rule.upgrade().map(|rule| rule.id));
            }
            unvisited.push(link.cause);
            unvisited.extend_from_slice(&link.others);
        }
        rules
    }

    pub(super) fn latest(&self) -> Cause {
        let firings = self.firings.borrow();
        let depth = firings.last().map_or(0, |link| link.cause.depth.saturating_add(1));
        Cause { depth, firing: firings.len() as u32 }
    }

    #[inline]
    pub(super) fn check_rows(&self, cx: &Context) -> Result<()> {
        match cx.capture.tally().all - self.rows_at_start.get() > self.rows_allowed.get() {
            true => {
                Err(self
                    .stopped(&format!("{} rows written by rules", self.rows_allowed.get()), "rows"))
            }
            false => Ok(()),
        }
    }

    pub(super) fn rule_of(&self, cause: Cause) -> Option<String> {
        Some(
            self.firings.borrow().get((cause.firing as usize).checked_sub(1)?)?.name()?.to_string(),
        )
    }

    /// Names the rules that recur in the chain behind the latest firing, or else its last few.
    #[cold]
    fn stopped(&self, what: &str, setting: &str) -> Error {
        const MOST_NAMED: usize = 20;
        let firings = self.firings.borrow();
        let earlier = |link: &&Link| firings.get((link.cause.firing as usize).checked_sub(1)?);
        let names: Vec<_> =
            std::iter::successors(firings.last(), earlier).filter_map(Link::name).collect();
        let chain: Vec<&str> = names.iter().rev().map(Arc::as_ref).collect();
        let mut counts = HashMap::<&str, usize>::new();
        let recurring = chain
            .iter()
            .copied()
            .filter(|rule| *counts.entry(rule).and_modify(|count| *count += 1).or_insert(1) == 2);
        let names = match recurring.take(MOST_NAMED).collect::<Vec<_>>() {
            none if none.is_empty() => format!(
                "in the chain {}",
                chain[chain.len().saturating_sub(MOST_NAMED)..].join(", ")
            ),
            recurring => format!("in a loop of {}", recurring.join(", ")),
        };
        Error::limit(format!(
            "stopped at the limit of {what}, {names} (\"set limit {setting}\" changes it)"
        ))
    }
}
