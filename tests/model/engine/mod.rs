//! Holds Ariel to the oracle's prediction, step by step.

mod application;
mod client;
mod copy;
#[cfg(all(unix, feature = "drivers"))]
mod disk;
#[cfg(all(unix, feature = "drivers"))]
pub mod faults;
mod session;

use std::fmt::Debug;
use std::panic::{AssertUnwindSafe, catch_unwind};

use application::Callback;
use ariel::Work;
pub use client::Setting;
pub use copy::check_copies;
pub use session::limit_statement;
use session::{Session, verdict_of};

use crate::coverage::{Coverage, Feature};
use crate::oracle::Prediction;
use crate::outcome::{Contents, Effects, Outcome, Verdict};
use crate::program::change::SchemaChange;
use crate::program::schema::{Column, Table, Values};
use crate::program::{FaultKind, Operation, Program, Step};

/// Where Ariel first parted from the oracle, and how.
pub struct Disagreement {
    pub step: usize,
    pub description: String,
    /// The indexes that Ariel had added by then, and the oracle lacked.
    pub indexes: Vec<String>,
}

/// Runs the program, and gives what only Ariel's side can count.
pub fn replay(
    program: &Program,
    prediction: &Prediction,
    setting: Setting,
) -> Result<Coverage, Disagreement> {
    let session = Session::start(program, setting).map_err(|error| Disagreement {
        step: 0,
        description: format!("setup failed: {error}"),
        indexes: Vec::new(),
    })?;
    let mut replay = Replay {
        program,
        session,
        coverage: Coverage::default(),
        follows_outsider: false,
        may_mend: false,
    };
    let mut before = None;
    for (index, (step, expected)) in program.steps.iter().zip(&prediction.outcomes).enumerate() {
        let Some(expected) = expected else { continue };
        catch_unwind(AssertUnwindSafe(|| replay.check(step, before, expected)))
            .unwrap_or_else(|_| Err("Ariel panicked".to_owned()))
            .map_err(|description| Disagreement {
                step: index,
                description,
                indexes: replay.session.added_indexes(),
            })?;
        before = Some(expected);
    }
    Ok(replay.coverage)
}

struct Replay<'a> {
    program: &'a Program,
    session: Session<'a>,
    coverage: Coverage,
    /// Whether the last step was another program's write.
    follows_outsider: bool,
    /// Whether the next write may first compare maintained tables with their queries.
    may_mend: bool,
}

fn agree<T: PartialEq + Debug>(what: &str, expected: &T, actual: &T) -> Result<(), String> {
    if expected == actual {
        return Ok(());
    }
    Err(format!("{what} differ\n  oracle: {expected:?}\n  Ariel:  {actual:?}"))
}

impl Replay<'_> {
    fn check(
        &mut self,
        step: &Step,
        before: Option<&Outcome>,
        expected: &Outcome,
    ) -> Result<(), String> {
        let work = self.session.work();
        let result = match before {
            Some(before) => self.run_with_fault(step, before)?,
            None => self.session.run(&step.operation),
        };
        let verdict = result.as_ref().map_or_else(verdict_of, |()| Verdict::Accepted);
        let message = result.err().map(|error| format!("\n  error:  {error}")).unwrap_or_default();
        agree("the verdicts", &expected.verdict, &verdict).map_err(|how| how + &message)?;
        self.check_effects(expected)?;
        self.coverage.count_if(Feature::Fused, self.session.work().fused > work.fused);
        self.count_sharing(&step.operation, work, expected);
        self.may_mend = match step.operation {
            Operation::OutsideWrite(_)
            | Operation::OutsideAlter(_)
            | Operation::Detour(..)
            | Operation::Alter(SchemaChange::Vacuum)
            | Operation::Migrate(SchemaChange::ReplaceOnConflict(..)) => {
                self.program.rules().any(|rule| rule.maintained().is_some())
            }
            Operation::Transition(_) if verdict == Verdict::Accepted => {
                self.may_mend && expected.contents.in_transaction
            }
            _ => self.may_mend,
        };
        // The next operation must notice such things by itself, with no read to prompt it.
        if step.operation.is_unseen() {
            return Ok(());
        }
        self.check_contents(expected)
    }

    /// Counts the ways in which a connection was spared work. `before` is what it had done by then.
    fn count_sharing(&mut self, operation: &Operation, before: Work, expected: &Outcome) {
        let is_accepted = expected.verdict == Verdict::Accepted;
        let is_outside = is_accepted && matches!(operation, Operation::OutsideWrite(_));
        let follows_outsider = std::mem::replace(&mut self.follows_outsider, is_outside);
        if !is_accepted || expected.contents.in_transaction || !self.program.needs_file() {
            return;
        }
        let after = self.session.work();
        let has_read = after.rows_visited + after.probes > before.rows_visited + before.probes;
        match operation {
            Operation::Tick if follows_outsider && !has_read => {
                self.coverage.count_if(Feature::KeptCache, after.stored_bytes > 0);
            }
            Operation::Transition(_) if before.rules_compiled == 0 && after.rules_compiled > 0 => {
                let compiled = after.rules_compiled;
                let more =
                    format!("select 1 from ariel_rule where active limit 1 offset {compiled}");
                self.coverage.count_if(Feature::LazyCompiling, self.session.catalog_has(&more));
            }
            Operation::Reopen => {
                let persisted =
                    self.session.catalog_has("select 1 from ariel_cache where shelf != 0");
                self.coverage.count_if(Feature::InheritedState, persisted);
                // A remainder starts with an empty text.
                let remainder =
                    "select 1 from ariel_cache where shelf & 1 and substr(value, 1, 1) = x'40'";
                self.coverage.count_if(Feature::StateInView, self.session.catalog_has(remainder));
            }
            _ => {}
        }
    }

    /// Runs the operation. If its fault strikes, checks that nothing changed, and runs it again.
    fn run_with_fault(
        &mut self,
        step: &Step,
        before: &Outcome,
    ) -> Result<ariel::Result<()>, String> {
        // In SQLite, an interrupt may end the enclosing transaction.
        let is_fair = |kind| kind != FaultKind::Interrupt || !before.contents.in_transaction;
        // A rule that fails in catching up, or at a deadline, waits and fails no statement.
        let may_wait = self.may_mend
            || before.has_undone_firings
            || matches!(step.operation, Operation::Advance(_));
        let Some(fault) = step.fault.filter(|fault| is_fair(fault.kind) && !may_wait) else {
            return Ok(self.session.run(&step.operation));
        };
        self.session.application.lock().fault = Some(fault);
        let result = self.session.run(&step.operation);
        let struck = self.session.application.disarm();
        match (struck, fault.kind, &result) {
            (Some(Callback::Procedure), FaultKind::Error | FaultKind::Panic, Ok(())) => {
                return Err("the procedure's failure was swallowed".to_owned());
            }
            // An interrupt may come too late, and a function that was called on the off chance may be
            // called again. The outcome must then be the usual one.
            (None, ..) | (Some(_), _, Ok(())) => return Ok(result),
            (Some(_), _, Err(_)) => self.coverage.count_fault(fault.kind),
        }
        let notifications = self.take_effects().notifications;
        agree("after the fault, the notifications", &Vec::new(), &notifications)?;
        self.check_contents(before).map_err(|how| format!("after the fault, {how}"))?;
        Ok(self.session.run(&step.operation))
    }

    fn take_effects(&self) -> Effects {
        std::mem::take(&mut self.session.application.lock().effects)
    }

    fn check_effects(&self, expected: &Outcome) -> Result<(), String> {
        let actual = self.take_effects();
        let wanted = &expected.effects;
        if self.program.traced
            && expected.verdict == Verdict::Accepted
            && !expected.has_undone_firings
        {
            agree("the firings", &wanted.firings, &actual.firings)?;
        }
        if wanted.changes.is_some() {
            agree("the numbers of rows changed", &wanted.changes, &actual.changes)?;
        }
        agree("the notifications", &wanted.notifications, &actual.notifications)?;
        agree("the violations", &wanted.violations, &actual.violations)
    }

    fn check_contents(&mut self, expected: &Outcome) -> Result<(), String> {
        // The next write must catch up by itself.
        let is_read = |table: Table| {
            !expected.is_behind || !(table.is_view() || Table::MAINTAINED.contains(&table))
        };
        let actual =
            self.session.contents(is_read).map_err(|error| format!("reading failed: {error}"))?;
        let mut wanted = self.less_expired(expected, &actual);
        self.coverage.count_if(Feature::Expired, wanted != expected.contents);
        wanted.tables.retain(|table, _| is_read(*table));
        agree("the logs", &wanted.log, &actual.log)?;
        agree("the tables", &wanted.tables, &actual.tables)?;
        agree("the open transactions", &wanted.in_transaction, &actual.in_transaction)
    }

    /// The expected contents, less the events that Ariel has deleted and that were old enough.
    /// Whether a rule still needed one shows in later firings, since the oracle keeps them all.
    fn less_expired(&self, expected: &Outcome, actual: &Contents) -> Contents {
        let mut wanted = expected.contents.clone();
        for (table, rows) in &mut wanted.tables {
            let Some(after) = self.program.schema.shape(*table).expire_after else { continue };
            let is_kept =
                |row: &Values| actual.tables.get(table).is_some_and(|kept| kept.contains(row));
            rows.retain(|row| {
                is_kept(row) || row[Column::V as usize] >= Some(expected.clock - after)
            });
        }
        wanted.tables.retain(|_, rows| !rows.is_empty());
        wanted
    }
}
