//! `why rule`: for some rows, the first part of a condition that fails.

use std::sync::Arc;

use crate::compile::Probe;
use crate::error::Result;
use crate::expr::{Expr, Slot, Slots};
use crate::network::joins::executor::JoinExecutor;
use crate::network::joins::join::{Join, Wanted};
use crate::network::joins::plan::{JoinPlan, Start};
use crate::network::{Flow, Network};
use crate::plan::Describer;
use crate::plan::{Presence, Variable};
use crate::value::Row;

/// More picked rows than this are not looked at.
const MOST_PICKS: usize = 1000;

/// What became of one combination of picked rows.
pub struct Answer {
    pub rows: String,
    pub verdict: String,
    picked: Vec<Row>,
    /// How many of the condition's parts can hold, or `usize::MAX` for all.
    progress: usize,
}

pub fn why(net: &Network, probe: &Probe) -> Result<Vec<Answer>> {
    net.hold_columns(&probe.reads);
    let mut answers: Vec<Answer> = Vec::new();
    for (branch, picks) in probe.query.branches.iter().zip(&probe.picks) {
        let join = Join::new(net, branch, Wanted::OutputsAndProbes);
        let variables = branch.block.variables.iter().map(|variable| variable.slot);
        let mut picked: Vec<Slot> =
            variables.clone().filter(|slot| probe.picked.meets(Slots::of(*slot))).collect();
        if picked.is_empty() {
            picked.extend(variables.take(1));
        }
        let inquiry = Inquiry::new(&join, &picked);
        let join_plan = inquiry.join_plan(
            Slots::NONE,
            picked.iter().map(|slot| Slots::of(*slot)).collect(),
            picks.clone(),
        );
        let mut count = 0;
        let _ = JoinExecutor::new(net, &join, None).follow(&join_plan, &mut |executor| {
            let answer = inquiry.answer(executor)?;
            // With left joins, the branch that gets furthest speaks for the rows.
            match answers.iter_mut().find(|other| other.picked == answer.picked) {
                Some(other) if other.progress < answer.progress => *other = answer,
                Some(_) => {}
                None => answers.push(answer),
            }
            count += 1;
            Ok(if count < MOST_PICKS { Flow::Continue(()) } else { Flow::Break(()) })
        })?;
    }
    Ok(answers)
}

struct Inquiry<'a> {
    join: &'a Join,
    picked: &'a [Slot],
    /// Plan `n` finds the rows that satisfy the first `n` parts, and binds those that the next needs.
    prefixes: Vec<JoinPlan>,
}

impl<'a> Inquiry<'a> {
    fn new(join: &'a Join, picked: &'a [Slot]) -> Self {
        let mut inquiry = Self { join, picked, prefixes: Vec::new() };
        let block = &join.branch.block;
        let bound = picked.iter().map(|slot| Slots::of(*slot)).collect();
        for length in 0..=block.conjuncts.len() {
            let needed = match length < block.conjuncts.len() {
                true => block.conjuncts[..=length].iter().map(|part| block.reach(part)).collect(),
                false => block.variables.iter().map(|variable| Slots::of(variable.slot)).collect(),
            };
            inquiry.prefixes.push(inquiry.join_plan(
                bound,
                needed,
                block.conjuncts[..length].to_vec(),
            ));
        }
        inquiry
    }

    fn join_plan(&self, bound: Slots, needed: Slots, conjuncts: Vec<Expr>) -> JoinPlan {
        let previous = |variable: &Variable| {
            variable.event.as_ref().map_or(Slots::NONE, |event| Slots::of(event.previous))
        };
        let bound = bound | self.join.variables().iter().map(previous).collect();
        let mut start =
            Start { conjuncts, ..Start::over(&[Arc::clone(&self.join.branch.block)], bound) };
        start.variables.retain(|slot| needed.meets(Slots::of(*slot)));
        JoinPlan::plan(self.join, start)
    }

    fn answer(&self, executor: &mut JoinExecutor<'_>) -> Result<Answer> {
        let block = &self.join.branch.block;
        let variables = self.join.variables();
        let picked: Vec<Row> =
            self.picked.iter().map(|slot| executor.rows[*slot].clone()).collect();
        let show = |(slot, row): (&Slot, &Row)| {
            variables[*slot].source.record(&variables[*slot].name, row).to_string()
        };
        let rows = self.picked.iter().zip(&picked).map(show).collect::<Vec<_>>().join(", ");
        let mut verdict = "another variable of the rule has no rows".to_owned();
        let mut progress = 0;
        for (length, join_plan) in self.prefixes.iter().enumerate() {
            let mut witness = |executor: &mut JoinExecutor<'_>| {
                (verdict, progress) = match block.conjuncts.get(length) {
                    Some(part) if self.needs_change(part) => (
                        format!("depends on the change: {}", Describer::of(block).expr(part)),
                        length,
                    ),
                    Some(part) => (self.failure(executor, part)?, length),
                    None => (self.success(), usize::MAX),
                };
                Ok(Flow::Break(()))
            };
            let found = executor.follow(join_plan, &mut witness)?.is_break();
            if !found || block.conjuncts.get(length).is_some_and(|part| self.needs_change(part)) {
                break;
            }
        }
        Ok(Answer { rows, verdict, picked, progress })
    }

    fn needs_change(&self, part: &Expr) -> bool {
        let reach = self.join.branch.block.reach(part);
        self.join
            .variables()
            .iter()
            .filter_map(|variable| variable.event.as_ref())
            .any(|event| reach.meets(Slots::of(event.previous)))
    }

    fn success(&self) -> String {
        let event = |variable: &Variable| {
            Some(format!(" {} of {}", variable.event.as_ref()?.kind, variable.name))
        };
        let events: Vec<_> = self.join.variables().iter().filter_map(event).collect();
        if events.is_empty() {
            "matches".to_owned()
        } else {
            format!("matches on{}", events.join(" and"))
        }
    }

    /// A part, and the values that it saw.
    fn failure(&self, executor: &mut JoinExecutor<'_>, part: &Expr) -> Result<String> {
        let describer = Describer::of(&self.join.branch.block);
        let mut leaves = Vec::new();
        part.visit(&mut |expr| {
            if matches!(expr, Expr::Column { .. } | Expr::Subquery { .. })
                && !leaves.contains(&expr)
            {
                leaves.push(expr);
            }
        });
        let seen = |leaf: &&Expr| {
            Ok(format!("{} is {}", describer.expr(leaf), leaf.eval(executor)?.view()))
        };
        let seen = leaves.iter().map(seen).collect::<Result<Vec<_>>>()?.join(", ");
        let is_free = |variable: &&Variable| {
            part.slots().meets(Slots::of(variable.slot))
                && !self.picked.contains(&variable.slot)
                && variable.presence != Presence::Absent
        };
        let free: Vec<_> = self
            .join
            .variables()
            .iter()
            .filter(is_free)
            .map(|variable| variable.name.as_str())
            .collect();
        Ok(match (describer.expr(part), free.join(" and ")) {
            (part, _) if seen.is_empty() => format!("fails {part}"),
            (part, free) if free.is_empty() => format!("fails {part}: {seen}"),
            (part, free) => {
                format!("fails {part}, for every {free} that gets this far; for one, {seen}")
            }
        })
    }
}
