//! Fires row rules: one changed row, put to each rule of its table in turn.

use std::rc::Rc;

use smallvec::SmallVec;

use super::action::Action;
use super::runaway::HeardRow;
use super::{Cycle, Host};
use crate::catalog::RuleId;
use crate::compile::NEW;
use crate::error::Result;
use crate::network::{Cause, Dispatch, Matches, Network, RuleNode};
use crate::report::Stage;
use crate::syntax::ast::EventKind;

/// A change that is being heard.
pub struct Turn {
    dispatch: Dispatch,
    /// The rules from whose own firings for this row the change descends.
    ancestors: SmallVec<[RuleId; 2]>,
}

/// The rules that have yet to hear a change.
#[derive(Default)]
pub struct Recipients {
    turn: Option<Rc<Turn>>,
    /// The next is the last.
    rules: Vec<Rc<RuleNode>>,
}

fn heard_row(dispatch: &Dispatch) -> HeardRow {
    HeardRow { table: dispatch.row_rules.table.id, entry: dispatch.entry }
}

impl Turn {
    /// For a change that no firing has made.
    pub fn first(dispatch: Dispatch) -> Self {
        Self { dispatch, ancestors: SmallVec::new() }
    }
}

impl Recipients {
    #[inline]
    pub fn next(&mut self) -> Option<(Rc<RuleNode>, Rc<Turn>)> {
        Some((self.rules.pop()?, self.turn.clone()?))
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }

    /// Takes the next change from a network's queue, and says whether there was one.
    pub fn refill(&mut self, cycle: &Cycle, network: &Network) -> Result<bool> {
        let Some(dispatch) =
            network.next_dispatch(cycle.runaway.latest().firing, &mut self.rules)?
        else {
            return Ok(false);
        };
        let ancestors = match dispatch.first_heard {
            Some(since) => {
                cycle.runaway.rules_behind(&dispatch.causes, heard_row(&dispatch), since)
            }
            None => SmallVec::new(),
        };
        let turn = Turn { dispatch, ancestors };
        match self.turn.as_mut().and_then(Rc::get_mut) {
            Some(last) => *last = turn,
            None => self.turn = Some(Rc::new(turn)),
        }
        Ok(true)
    }

    pub fn clear(&mut self) {
        self.turn = None;
        self.rules.clear();
    }
}

impl Cycle {
    /// Runs a row rule's body for a change, unless it does not apply. Gives the firing as a cause.
    pub(super) fn hear(
        &self,
        host: &dyn Host,
        rule: &Rc<RuleNode>,
        turn: &Turn,
        network: &Network,
        matches: &mut Matches,
    ) -> Result<Option<Cause>> {
        let dispatch = &turn.dispatch;
        if turn.ancestors.contains(&rule.id) {
            rule.trace_suppressed(network, &dispatch.rows);
            return Ok(None);
        }
        matches.take_dispatch(dispatch);
        if self.is_postponed(&rule.plan, matches.cause) {
            // A test that fails will fail again, in its own transition.
            if rule.hears(network, dispatch).unwrap_or(true) {
                host.postpone(rule, matches)?;
            }
            return Ok(None);
        }
        // As in a trigger, the body starts with the inserted row as the last one.
        let sqlite = &self.cx.sqlite;
        let callers = sqlite.last_write();
        let mut start = callers;
        if dispatch.event() == EventKind::Append
            && let Some(rowid) = dispatch.rows[NEW.index()].get(0).as_integer()
        {
            start.rowid = rowid;
        }
        sqlite.restore_last_write(start);
        let action = Action { cycle: self, host, rule, matches };
        let mut firing = None;
        let mut run = || {
            let guard = rule.plan.row.as_ref().and_then(|spec| spec.guard.as_ref());
            if !rule.hears(network, dispatch)?
                || !guard.map_or(Ok(true), |guard| {
                    rule.measure(&self.cx, Stage::Matching, 1, || action.gives_row(guard))
                })?
            {
                return Ok(());
            }
            firing = Some(self.runaway.admit(rule, &dispatch.causes, Some(heard_row(dispatch)))?);
            self.announce(rule, matches, matches.cause)?;
            network.note_heard(dispatch, self.runaway.latest());
            let absent = dispatch.absent.as_deref().unwrap_or_default();
            self.counted(rule, 1, || {
                rule.plan
                    .commands()
                    .iter()
                    .try_for_each(|command| action.run_in_body(command, absent))
            })
        };
        sqlite.take_raised();
        let result = run().or_else(|error| action.answer_raise(error));
        sqlite.restore_last_write(callers);
        result.map(|()| firing)
    }
}
