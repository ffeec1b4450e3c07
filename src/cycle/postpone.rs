//! Firings that are put off, so that one's failure undoes no other, and taken up again later.

use std::rc::Rc;

use super::row_firing::Turn;
use super::{Allowed, Cycle, Host};
use crate::cycle::Arc;
use crate::error::Result;
use crate::network::{Cause, MatchRows, Matches, RuleNode};
use crate::plan::Rule;
use crate::value::Row;

/// Which firings go to the host instead of running. A maintain rule's never do.
#[derive(Clone, Default, PartialEq)]
pub enum Postponed {
    #[default]
    None,
    /// Those of these rules that no other firing has caused: the rest belong with their cause.
    Roots(Vec<String>),
    All,
}

/// A match of an earlier transition.
#[derive(Clone, PartialEq)]
pub struct Resumed {
    pub rows: MatchRows,
    /// For each variable, its row as the table has it now.
    pub live: Vec<Option<Row>>,
}

/// See [`Cycle::postpone`].
pub struct Postponement<'a>(&'a Cycle);

impl Drop for Postponement<'_> {
    fn drop(&mut self) {
        self.0.postponed.take();
    }
}

impl Cycle {
    /// For as long as the result lives.
    pub fn postpone(&self, which: Postponed) -> Postponement<'_> {
        self.postponed.replace(which);
        Postponement(self)
    }

    #[inline]
    pub(super) fn is_postponed(&self, rule: &Rule, cause: Cause) -> bool {
        match &*self.postponed.borrow() {
            Postponed::None => false,
            Postponed::Roots(rules) => {
                cause == Cause::default()
                    && rules.iter().any(|name| name.eq_ignore_ascii_case(&rule.name))
            }
            Postponed::All => true,
        }
    }

    /// Fires a rule once for these matches, and runs the immediate rules on what it writes.
    pub fn resume(&self, host: &dyn Host, rule: &Rc<RuleNode>, resumed: &[Resumed]) -> Result<()> {
        let network = &self.immediate.network;
        let mut rule = Rc::clone(rule);
        if rule.plan.deferred {
            // Its own node would read the log. A copy that hears nothing finds the live rows.
            rule = RuleNode::new(
                network,
                Arc::new(Rule { deferred: false, ..Rule::clone(&rule.plan) }),
                rule.id,
            );
            rule.shadowed.set(true);
        }
        self.runaway.begin(&self.cx, resumed.len() as u64);
        self.allowed.set(Allowed::All);
        let matches = &mut Matches::default();
        let fired = match (resumed, rule.plan.row.is_some()) {
            ([Resumed { rows, live }], true) => {
                let turn = Turn::first(rule.resume_dispatch(network, rows, live[0].as_ref()));
                self.hear(host, &rule, &turn, network, matches)
            }
            _ => {
                for Resumed { rows, live } in resumed {
                    rule.resume_match(network, rows, live, matches);
                }
                self.run_action(host, &rule, matches)
            }
        };
        let cause = self.conclude_firing(host, &rule.plan, fired)?.unwrap_or_default();
        self.step_after(&rule, cause)?;
        self.run_to_quiescence(host, cause)
    }
}
