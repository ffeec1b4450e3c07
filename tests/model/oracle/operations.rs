//! What each operation means, and when the language leaves it undecided.

use std::rc::Rc;

use super::cycle::{Installed, Timing};
use super::store::Violation;
use super::{FAILED, Oracle, REFUSED, Stop, require};
use crate::coverage::Feature;
use crate::outcome::Tally;
use crate::program::command::{Change, Command, Conflict, Spelling, Write};
use crate::program::expr::{Bindings, Dialect};
use crate::program::rule::{Batch, Rule, RuleName, When};
use crate::program::schema::Table;
use crate::program::{Clock, Control, Definition, Operation};

impl Oracle<'_> {
    pub(super) fn perform(&mut self, operation: &Operation) -> Result<(), Stop> {
        match operation {
            Operation::Transition(writes) => self.transition(writes),
            Operation::Define(_, rule) if rule.name == RuleName::Bystander => Ok(()),
            Operation::Define(definition, rule) => self.define(*definition, rule),
            Operation::Activate(name) => {
                let index = self.position(*name)?;
                let Installed { rule, active, .. } = self.state.rules[index].clone();
                require(!active && self.may_start(&rule))?;
                self.statement(|oracle| {
                    oracle.start_listening(&rule);
                    oracle.state.rules[index] = Installed::new(rule, true, &oracle.store);
                    Ok(())
                })
            }
            Operation::Deactivate(name) => {
                let index = self.position(*name)?;
                self.state.reported.remove(&name.to_string());
                self.state.failing.remove(name);
                require(std::mem::take(&mut self.state.rules[index].active))
            }
            Operation::Drop(name) => {
                self.state.rules.remove(self.position(*name)?);
                self.state.reported.remove(&name.to_string());
                self.state.failing.remove(name);
                Ok(())
            }
            Operation::Control(control) => self.control(*control),
            Operation::ProcessRules => self.atomically(Oracle::run_deferred_rules),
            Operation::CheckRules => {
                require(self.state.failing.is_empty())?;
                self.effects.violations = self.violations()?;
                Ok(())
            }
            Operation::Advance(seconds) => self.advance(*seconds),
            Operation::Alter(change) => self.alter(*change),
            Operation::Migrate(change) => self.migrate(*change),
            Operation::OutsideAlter(change) => self.outside_alter(*change),
            Operation::Detour(detour, write) => self.detour(*detour, write),
            Operation::Set(pragma, on) => {
                require(self.marks.is_empty())?;
                self.store.run(&pragma.sql(*on));
                Ok(())
            }
            Operation::Guard(guard) => {
                self.state.guard = *guard;
                Ok(())
            }
            Operation::Tick => Ok(()),
            Operation::OutsideWrite(write) => self.outside_write(write),
            Operation::Reopen if self.marks.is_empty() => Ok(()),
            Operation::Reopen => self.control(Control::Rollback),
            Operation::SwitchConnection => require(self.marks.is_empty()),
        }
    }

    pub(super) fn position(&self, name: RuleName) -> Result<usize, Stop> {
        let mut names = self.state.rules.iter().map(|installed| installed.rule.name);
        names.position(|other| other == name).ok_or(Stop::Undecided)
    }

    pub(super) fn any_rule(&self, test: impl Fn(&Rule) -> bool) -> bool {
        self.active_rules().any(|installed| test(&installed.rule))
    }

    pub(super) fn write(&mut self, write: &Write) -> Result<usize, Violation> {
        self.store.write(&write.sql(Dialect::Sqlite(&Bindings::default())))
    }

    pub(super) fn transition(&mut self, writes: &[Write]) -> Result<(), Stop> {
        for write in writes {
            let table = write.target.table;
            // On an unwatched table, OR FAIL keeps its own meaning.
            require(
                write.conflict() != Conflict::Fail || self.any_rule(|rule| rule.watches(table)),
            )?;
            // The language does not say when an event that is updated has arrived.
            let edits_event = table.is_event() && matches!(write.change, Change::Update(..));
            require(!(edits_event && self.any_rule(Rule::has_facts)))?;
            if Table::MAINTAINED.contains(&table) {
                require(self.any_rule(|rule| rule.maintained() == Some(table)))?;
                return Err(REFUSED);
            }
        }
        self.statement(|oracle| {
            for write in writes {
                let before = Rc::clone(oracle.store.snapshot());
                let changes = oracle.write(write).map_err(|Violation| FAILED)?;
                let is_respelled = oracle.store.snapshot().iter().any(|(uid, row)| {
                    before.get(uid).is_some_and(|old| old.spelling != row.spelling)
                });
                oracle.coverage.count_if(Feature::CaseBlindReplace, is_respelled);
                let is_lone_sql = writes.len() == 1 && write.spelling != Spelling::Ariel;
                oracle.effects.changes = is_lone_sql.then_some(changes);
            }
            Ok(())
        })
    }

    /// Whether the rule would see the same rows in Ariel, which deletes expired events.
    fn may_start(&self, rule: &Rule) -> bool {
        let mut rows = self.store.snapshot().values();
        !rows.any(|row| {
            self.schema.shape(row.table).expire_after.is_some() && rule.watches(row.table)
        })
    }

    fn define(&mut self, definition: Definition, rule: &Rc<Rule>) -> Result<(), Stop> {
        let place = self.position(rule.name).ok();
        require(place.is_none() || definition == Definition::DefineOrReplace)?;
        require(self.may_start(rule) && !self.state.failing.contains(&rule.name))?;
        // The rule that is replaced first fires for the transaction's changes so far.
        let is_deferred = place.is_some_and(|index| self.state.rules[index].rule.deferred);
        require(!is_deferred || self.marks.is_empty())?;
        match rule.maintained() {
            Some(view) if view.is_view() => require(!self.any_rule(|rule| rule.watches(view)))?,
            table => require(self.store.snapshot().values().all(|row| Some(row.table) != table))?,
        }
        self.statement(|oracle| {
            oracle.start_listening(rule);
            oracle.state.reported.remove(&rule.name.to_string());
            let active = definition != Definition::Install;
            let installed = Installed::new(Rc::clone(rule), active, &oracle.store);
            match place {
                Some(index) => oracle.state.rules[index] = installed,
                None => oracle.state.rules.push(installed),
            }
            Ok(())
        })
    }

    /// The rows of `check rules`.
    pub(super) fn violations(&self) -> Result<Vec<Tally>, Stop> {
        let mut violations = Vec::new();
        for Installed { rule, pending, .. } in self.active_rules() {
            if rule.is_check() && rule.is_pattern() {
                // Rows cannot be said to violate a check on changes.
                require(matches!(rule.when, None | Some(When::Matched)))?;
                require(!rule.deferred || self.marks.is_empty())?;
                violations
                    .push(Tally { rule: rule.name.to_string(), matches: pending.held().len() });
            }
        }
        for (rule, &matches) in &self.state.reported {
            violations.push(Tally { rule: rule.clone(), matches });
        }
        violations.retain(|violation| violation.matches > 0);
        violations.sort();
        Ok(violations)
    }

    /// Whether just one rule has matches waiting, and does nothing but abort for them all.
    fn only_a_check_is_due(&mut self) -> bool {
        let mut is_so = false;
        let _undone = self.atomically(|oracle| {
        oracle.observe(Timing::Immediate);
        let mut due = oracle.active_rules().filter(|installed| !installed.pending.waiting.is_empty());
        is_so = !oracle.has_stale_table() && matches!((due.next(), due.next()), (Some(Installed { rule, .. }), None)
            if matches!(rule.action[..], [Command::Abort(_)]) && matches!(rule.batch, Batch::AllMatches));
        Err(Stop::Undecided)
    });
        is_so
    }

    /// Makes a transition of every second, whether or not it is a deadline.
    fn advance(&mut self, seconds: i64) -> Result<(), Stop> {
        // A rollback would not take the system clock back.
        require(self.clock == Clock::Manual || self.marks.is_empty())?;
        let mut first_failure = None;
        self.atomically(|oracle| {
            let start = oracle.store.now();
            for instant in start..start + seconds {
                oracle.situations.clear();
                oracle.store.set_clock(instant, instant + 1);
                let firings = oracle.effects.firings.len();
                match oracle.atomically(Oracle::run_rules) {
                    Err(Stop::Error(verdict)) => {
                        // Anything but a check's answer waits, which `tests/library/waiting.rs` follows.
                        require(
                            oracle.effects.firings.len() == firings + 1
                                && oracle.only_a_check_is_due(),
                        )?;
                        first_failure.get_or_insert(verdict);
                        oracle.run_maintain_rules().map_err(|_| Stop::Undecided)?;
                    }
                    other => other?,
                }
            }
            oracle.store.set_clock(start + seconds, start + seconds);
            Ok(())
        })?;
        first_failure.map_or(Ok(()), |verdict| Err(Stop::Error(verdict)))
    }
}
