//! Puts the rows in the queues to row rules.

use std::rc::Rc;

use super::cycle::Timing;
use super::queue::{Lineage, Queue, RowFiring, Turn};
use super::store::{StoredRow, Violation, Written};
use super::{Oracle, Stop, require};
use crate::coverage::Feature;
use crate::outcome::{Tally, Verdict};
use crate::program::command::Command;
use crate::program::expr::{Bindings, Dialect, Var, conjunction};
use crate::program::form::Form;
use crate::program::rule::{Event, Rule, RuleName};

/// All the queues.
#[derive(Clone, PartialEq)]
pub struct Queues {
    immediate: Queue,
    /// A rule that starts after rows have changed must not hear of them, and has a queue of its own.
    deferred: Vec<Queue>,
    /// The row firings that a firing of another form might descend from.
    fired: Lineage,
}

impl Default for Queues {
    fn default() -> Self {
        let deferred = vec![Queue::default()];
        Self { immediate: Queue::default(), deferred, fired: Lineage::default() }
    }
}

impl Queues {
    fn of(&mut self, timing: Timing) -> &mut [Queue] {
        match timing {
            Timing::Immediate => std::slice::from_mut(&mut self.immediate),
            Timing::Deferred => &mut self.deferred,
        }
    }
}

fn is_its_event(rule: &Rule, turn: &Turn) -> bool {
    let Form::Row { table, events } = &rule.form else { return false };
    let is_it = |event: &Event| match (event, &turn.old, &turn.new) {
        (Event::Append, None, Some(row)) | (Event::Delete, Some(row), None) => row.table == *table,
        (Event::Replace(columns), Some(old), Some(new)) => {
            new.table == *table && super::matches::differs(old, new, columns)
        }
        _ => false,
    };
    events.iter().any(is_it)
}

impl Oracle<'_> {
    /// Has a rule that has just become active listen from now on.
    pub(super) fn start_listening(&mut self, rule: &Rule) {
        let queues = &mut self.state.queues;
        for queue in queues.deferred.iter_mut().chain([&mut queues.immediate]) {
            queue.rules.retain(|name| *name != rule.name);
        }
        let timing = if rule.deferred { Timing::Deferred } else { Timing::Immediate };
        if !rule.is_row_rule() {
            return;
        }
        match queues.of(timing).last_mut() {
            Some(queue) if queue.is_empty() => queue.rules.push(rule.name),
            _ => queues.deferred.push(Queue::new(vec![rule.name], self.store.lives())),
        }
    }

    /// Ends the transition, or for deferred rules the transaction.
    pub(super) fn restart_queues(&mut self, timing: Timing) {
        let queues = &mut self.state.queues;
        let rules: Vec<_> =
            queues.of(timing).iter().flat_map(|queue| queue.rules.clone()).collect();
        let is_over = |rule| rules.contains(&rule);
        queues.fired.forget(is_over);
        for lineage in queues.deferred.iter_mut().flat_map(Queue::lineages) {
            lineage.forget(is_over);
        }
        let queue = Queue::new(rules, self.store.lives());
        match timing {
            Timing::Immediate => queues.immediate = queue,
            Timing::Deferred => queues.deferred = vec![queue],
        }
    }

    /// Queues what the caller, or a rule that is no row rule, has just written.
    pub(super) fn enqueue_writes(&mut self) {
        self.enqueue(&self.state.queues.fired.clone());
    }

    /// Queues what another program has written. Only net changes count, so a row with none has no turn.
    pub(super) fn enqueue_net_changes(&mut self) {
        self.enqueue_writes();
        let queues = &mut self.state.queues;
        for queue in queues.deferred.iter_mut().chain([&mut queues.immediate]) {
            queue.drop_unchanged(self.store.lives());
        }
    }

    fn enqueue(&mut self, lineage: &Lineage) {
        let queues = &mut self.state.queues;
        for Written { life, absent } in self.store.take_written() {
            let mut lineage = lineage.clone();
            lineage.absent.extend(absent);
            for queue in queues.deferred.iter_mut().chain([&mut queues.immediate]) {
                queue.push(life, &lineage);
            }
        }
    }

    /// Fires the next row rule that has a change to hear, and says whether there was one.
    pub(super) fn fire_row_rule(&mut self, timing: Timing) -> Result<bool, Stop> {
        while let Some(index) = self.busy_queue(timing)? {
            let queue = &mut self.state.queues.of(timing)[index];
            let Some(name) = queue.turn.as_mut().and_then(|turn| turn.hearers.pop_front()) else {
                queue.turn = queue.pop(self.store.lives(), &self.schema)?;
                if let Some(turn) = &mut queue.turn {
                    for installed in self.state.rules.iter().filter(|installed| installed.active) {
                        let rule = &installed.rule;
                        if queue.rules.contains(&rule.name) && is_its_event(rule, turn) {
                            turn.hearers.push_back(rule.name);
                        }
                    }
                }
                continue;
            };
            let turn = queue.turn.clone().expect("a rule has a turn");
            if self.hear(name, &turn)? {
                self.coverage.count_if(Feature::LateRowRule, index > 0);
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The queue that has something for its rules.
    fn busy_queue(&mut self, timing: Timing) -> Result<Option<usize>, Stop> {
        let mut busy = Vec::new();
        for (index, queue) in self.state.queues.of(timing).iter().enumerate() {
            let is_heard = |row: &StoredRow| {
                self.state.rules.iter().any(|installed| {
                    let rule = &installed.rule;
                    installed.active && queue.rules.contains(&rule.name) && rule.watches(row.table)
                })
            };
            let is_in_turn = queue.turn.as_ref().is_some_and(|turn| !turn.hearers.is_empty());
            if is_in_turn || queue.changed(self.store.lives()).any(is_heard) {
                busy.push(index);
            }
        }
        // The language does not say how the queues of deferred rules take turns.
        require(busy.len() <= 1)?;
        for (index, queue) in self.state.queues.of(timing).iter_mut().enumerate() {
            if !busy.contains(&index) && !queue.is_empty() {
                *queue = Queue::new(queue.rules.clone(), self.store.lives());
            }
        }
        Ok(busy.pop())
    }

    /// Says whether the rule fired.
    fn hear(&mut self, name: RuleName, turn: &Turn) -> Result<bool, Stop> {
        let rule = Rc::clone(&self.state.rules[self.position(name)?].rule);
        let mut bindings = Bindings::default();
        for (var, row) in [(Var::New, turn.new), (Var::Old, turn.old)] {
            bindings.current.insert(var, row.map_or([None; 3], |row| row.values));
        }
        let dialect = Dialect::Sqlite(&bindings);
        let when = conjunction(&rule.condition, dialect);
        if !self.store.evaluate::<bool>(&format!("({when}) is true")) {
            return Ok(false);
        }
        let firing = RowFiring { rule: name, row: self.store.owner(turn.row) };
        if turn.lineage.certain.contains(&firing) {
            self.coverage.count(Feature::OwnChangeSkipped);
            return Ok(false);
        }
        require(!turn.lineage.possible.contains(&firing))?;
        self.watch_for_runaway(name)?;
        self.effects.firings.push(Tally { rule: name.to_string(), matches: 1 });
        self.coverage.count_firing(&rule, 1);
        self.coverage.count_if(Feature::KeyGivenUp, turn.gives_way);
        let acted = self.run_body(&rule, dialect);
        // The scripts test how a body passes over a row that was not there yet.
        let may_have_failed_on_one = acted.is_err() && !turn.lineage.absent.is_empty();
        let written = self.store.peek_written();
        require(
            !may_have_failed_on_one
                && !written.iter().any(|life| turn.lineage.absent.contains(life)),
        )?;
        self.coverage.count_if(Feature::HeardReplace, !turn.lineage.absent.is_empty());
        self.pass_over_abort(&rule, acted)?;

        let mut lineage = turn.lineage.clone();
        lineage.certain.insert(firing);
        self.state.queues.fired.possible.insert(firing);
        self.enqueue(&lineage);
        self.observe(Timing::Immediate);
        if rule.deferred {
            self.observe(Timing::Deferred);
        }
        Ok(true)
    }

    fn run_body(&mut self, rule: &Rule, dialect: Dialect<'_>) -> Result<(), Stop> {
        for command in &rule.action {
            match command {
                Command::Write(write) => {
                    let sql = write.sql(dialect);
                    self.store.write(&sql).map_err(|Violation| Stop::failure_of(rule))?;
                    self.require_tractable_rows()?;
                }
                Command::Log(report) => self.log(&report.sql(dialect)),
                Command::Notify(report) => {
                    self.state.outbox.push(self.store.evaluate(&report.sql(dialect)));
                }
                Command::Abort(report) => {
                    let message = self.store.evaluate(&report.sql(dialect));
                    let rule = rule.name.to_string();
                    return Err(Stop::Error(Verdict::Aborted { rule, message, matches: 1 }));
                }
                Command::Call(_) => {}
                Command::CountMatches | Command::Halt | Command::Maintain(..) => {
                    unreachable!("only define rule has this command")
                }
            }
        }
        Ok(())
    }
}
