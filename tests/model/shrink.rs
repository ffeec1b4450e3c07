//! Cuts a failing program down, and prints it as a script.

use std::fmt::Write;
use std::rc::Rc;

use crate::engine::{Disagreement, Setting, limit_statement, replay};
use crate::oracle::predict;
use crate::program::expr::Expr;
use crate::program::rule::{Batch, Rule};
use crate::program::{Operation, Program, Step};

fn disagreement(program: &Program, setting: Setting) -> Option<Disagreement> {
    replay(program, &predict(program), setting).err()
}

/// A short script on which Ariel and the oracle disagree, and how they do.
pub fn report(mut program: Program, mut found: Disagreement, setting: Setting) -> String {
    loop {
        program.steps.truncate(found.step + 1);
        let mut failing = smaller_programs(&program)
            .filter_map(|smaller| Some((disagreement(&smaller, setting)?, smaller)));
        let Some(next) = failing.next() else { break };
        drop(failing);
        (found, program) = next;
    }
    format!("{}At the last statement, {}", script(&program), found.description)
}

fn script(program: &Program) -> String {
    let mut script = String::new();
    if let Some(bytes) = program.memory_budget {
        writeln!(script, "-- with a memory budget of {bytes} bytes").unwrap();
    }
    for statement in program.setup().into_iter().chain([limit_statement()]) {
        writeln!(script, "{statement};").unwrap();
    }
    let decided = program.steps.iter().zip(predict(program).outcomes);
    for (Step { operation, fault }, _) in decided.filter(|(_, outcome)| outcome.is_some()) {
        if let Some(fault) = fault {
            writeln!(script, "-- first with {fault:?} in tripwire() or stumble").unwrap();
        }
        writeln!(script, "{};", program.text(operation)).unwrap();
    }
    script
}

/// Copies of `items`, each with one left out.
fn omissions<T: Clone>(items: &[T]) -> impl Iterator<Item = Vec<T>> {
    (0..items.len()).rev().map(|index| [&items[..index], &items[index + 1..]].concat())
}

fn smaller_programs(program: &Program) -> impl Iterator<Item = Program> {
    let simplified = program.steps.iter().enumerate().flat_map(move |(index, step)| {
        simpler_steps(step).into_iter().map(move |simpler| {
            [&program.steps[..index], &[simpler], &program.steps[index + 1..]].concat()
        })
    });
    omissions(&program.steps).chain(simplified).map(|steps| Program { steps, ..program.clone() })
}

fn simpler_steps(step: &Step) -> Vec<Step> {
    let operations: Vec<Operation> = match &step.operation {
        Operation::Transition(writes) if writes.len() > 1 => {
            omissions(writes).map(Operation::Transition).collect()
        }
        Operation::Define(definition, rule) => {
            let define = |rule| Operation::Define(*definition, Rc::new(rule));
            simpler_rules(rule).into_iter().map(define).collect()
        }
        _ => Vec::new(),
    };
    let faultless = step.fault.map(|_| Step { fault: None, ..step.clone() });
    let simpler = operations.into_iter().map(|operation| Step { operation, fault: step.fault });
    faultless.into_iter().chain(simpler).collect()
}

fn simpler_rules(rule: &Rule) -> Vec<Rule> {
    let actions = omissions(&rule.action).filter(|action| !action.is_empty());
    let mut simpler: Vec<Rule> = actions.map(|action| Rule { action, ..rule.clone() }).collect();
    for index in (0..rule.condition.len()).filter(|&i| !matches!(rule.condition[i], Expr::New(_))) {
        // The variables must stay in the rule, and stay as dynamic as they were.
        let mut loosened = rule.clone();
        loosened.condition.remove(index);
        loosened.mention_all_variables();
        let is_as_dynamic = |variable| loosened.event_of(variable) == rule.event_of(variable);
        if !loosened.condition.is_empty() && rule.variables.iter().all(is_as_dynamic) {
            simpler.push(loosened);
        }
    }
    simpler.extend(rule.no_loop.then(|| Rule { no_loop: false, ..rule.clone() }));
    simpler.extend(rule.deferred.then(|| Rule { deferred: false, ..rule.clone() }));
    simpler.extend(rule.when.map(|_| Rule { when: None, ..rule.clone() }));
    if !matches!(rule.batch, Batch::AllMatches) {
        simpler.push(Rule { batch: Batch::AllMatches, ..rule.clone() });
    }
    simpler
}
