//! Compiles a `define rule`, or a part of an assertion or a statement rule.

use std::sync::Arc;

use super::bind::from::{Resolved, branch_count};
use super::bind::scope::Binder;
use super::bind::temporal::held_since;
use super::rule::{Compiled, Purpose};
use crate::error::{Error, Result};
use crate::expr::{Expr, Slot, Slots};
use crate::plan::{Action, Block, Branch, ChangeSpec, ColumnRead, Presence, Query, Rule};
use crate::syntax::ast::{self, CommandKind, Name, Range, RuleForm, When};
use crate::syntax::free_variables;

/// The variables of a rule.
struct Variables {
    ranges: Vec<Resolved>,
    /// For each range: its place among the variables as they first appear.
    slots: Vec<Slot>,
}

/// Compiles a rule that was parsed from `text`.
pub fn compile(
    binder: &mut Binder<'_>,
    rule: &ast::Rule,
    text: &str,
    purpose: Purpose,
) -> Result<Compiled> {
    let variables = binder.variables(rule)?;
    let maintain =
        rule.action.iter().find(|command| matches!(command.kind, CommandKind::Maintain(..)));
    let mut branches = Vec::new();
    let mut for_each = None;
    for branch in 0..branch_count(&variables.ranges) {
        binder.open_condition(rule, &variables, branch)?;
        let mut outputs = Vec::new();
        if let Some(order_by) = &rule.for_each {
            let (sortings, terms) = binder.ordering(order_by)?;
            for_each = Some(sortings);
            outputs = terms;
        }
        match maintain {
            Some(command) => {
                outputs = binder.maintained_values(rule, command, &variables.ranges)?
            }
            // A subquery's new value changes a match, which such a rule does not hear of.
            None if matches!(rule.when, Some(When::Matched | When::Unmatched)) => {}
            None => outputs.append(&mut binder.scalars),
        }
        branches.push(Branch { block: Arc::new(binder.take_block()), outputs });
    }
    binder.check_clauses(rule, &branches[0].block)?;
    // An assertion is about the rows as they are.
    let facts = match binder.form {
        RuleForm::Production => {
            held_since(binder, &rule.name.text, &branches[0].block).map(Arc::new)
        }
        _ => None,
    };
    branches.shrink_to_fit();
    let mut query = Query { branches, facts };
    let mut writes = Vec::new();
    let action = match maintain {
        Some(command) => {
            let maintain = binder.maintain(command, &variables.ranges, &mut query)?;
            Action::Maintain(Box::new(maintain))
        }
        None => Action::Commands(binder.commands(&rule.action, text, purpose, &mut writes)?),
    };
    if maintain.is_none() {
        binder.note_rowid_readers(&mut query);
    }
    let plan = Rule {
        priority: rule.priority,
        deferred: rule.deferred,
        no_loop: rule.no_loop,
        when: rule.when,
        for_each,
        ..Rule::new(&rule.name.text, binder.form, query, action)
    };
    Ok(binder.finish(plan, writes))
}

/// A rule's condition, taken apart for `why rule`. No variable has a selection or is dynamic.
pub struct Probe {
    pub query: Query,
    /// For each branch, the tests that pick rows. Its conjuncts are in the order written.
    pub picks: Vec<Vec<Expr>>,
    /// The variables that the picks name.
    pub picked: Slots,
    pub reads: Vec<ColumnRead>,
}

pub fn compile_probe(
    mut binder: Binder<'_>,
    rule: &ast::Rule,
    pick: Option<&ast::Expr>,
) -> Result<Probe> {
    let variables = binder.variables(rule).map_err(Error::unplaced)?;
    let mut branches = Vec::new();
    let mut picks = Vec::new();
    let mut picked = Slots::NONE;
    for branch in 0..branch_count(&variables.ranges) {
        binder.open_condition(rule, &variables, branch).map_err(Error::unplaced)?;
        let conjuncts = std::mem::take(&mut binder.scope().parts.conjuncts);
        if let Some(pick) = pick {
            binder.require(pick)?;
        }
        let tests = std::mem::take(&mut binder.scope().parts.conjuncts);
        let mut block = Block { conjuncts, ..binder.take_block() };
        block.timers.clear();
        picked |= tests.iter().map(|test| block.reach(test)).collect();
        picks.push(tests);
        branches.push(Branch { block: Arc::new(block), outputs: Vec::new() });
    }
    Ok(Probe {
        query: Query { branches, facts: None },
        picks,
        picked,
        reads: binder.findings.reads,
    })
}

impl Binder<'_> {
    fn variables(&mut self, rule: &ast::Rule) -> Result<Variables> {
        let declares = |name: &Name| rule.from.iter().any(|range| range.name.is(&name.text));
        let exprs = || rule.condition.iter().chain(rule.from.iter().flat_map(Range::exprs));
        let mut from = Vec::new();
        if let Some(on) = rule.on.as_ref().filter(|on| !declares(&on.variable)) {
            from.push(Range::new(ast::Source::Table(on.table.clone()), on.variable.clone()));
        }
        let mut appearances = free_variables(exprs(), &[]);
        for name in &appearances {
            let is_new = !declares(name) && from.iter().all(|range| !range.name.is(&name.text));
            if is_new && self.form == RuleForm::Production {
                from.push(Range::implicit(name.clone()));
            }
        }
        from.extend(rule.from.iter().cloned());
        appearances.extend(from.iter().map(|range| range.name.clone()));
        appearances.extend(rule.on.iter().map(|on| on.variable.clone()));
        let ranges = self.resolve(&from)?;
        let first_seen = |range: &Resolved| {
            appearances
                .iter()
                .filter(|name| name.is(&range.name.text))
                .map(|name| name.at.start)
                .min()
        };
        let seen: Vec<_> = ranges.iter().map(first_seen).collect();
        let slots = seen
            .iter()
            .map(|own| Slot::at(seen.iter().filter(|other| *other < own).count()))
            .collect();
        Ok(Variables { ranges, slots })
    }

    /// Opens the rule's scope for one branch, and binds the condition in it.
    fn open_condition(
        &mut self,
        rule: &ast::Rule,
        variables: &Variables,
        branch: usize,
    ) -> Result<()> {
        let count = variables.ranges.len();
        self.next_slot = Slot::at(2 * count);
        self.in_condition = true;
        self.allocate(rule.name.at)?;
        self.scopes.clear();
        self.scalars.clear();
        self.open(&variables.ranges, &variables.slots, branch);
        let is_statement_rule = self.form == RuleForm::Statement;
        for binding in &mut self.scope().bindings {
            binding.previous = Some(binding.slot.plus(count));
            binding.is_changed_row = is_statement_rule;
        }
        if let Some(on) = &rule.on {
            self.bind_event(on, count)?;
        }
        self.require_joins(&variables.ranges)?;
        if let Some(condition) = &rule.condition {
            self.require(condition)?;
        }
        if let Some(span) = &rule.within {
            self.require_within(*span, rule.name.at)?;
        }
        self.in_condition = false;
        Ok(())
    }

    fn bind_event(&mut self, on: &ast::On, count: usize) -> Result<()> {
        let found = self.variable(&on.variable)?;
        let binding = self.binding(found);
        let slot = binding.slot;
        let relation = binding.relation.clone();
        if binding.presence != Presence::Required || !on.table.name.is(relation.source.name()) {
            let variable = &on.variable.text;
            let why = match binding.presence {
                Presence::Required => {
                    let table = relation.source.name();
                    format!("\"on\" takes a table, so write \"{table} as {variable}\" there")
                }
                _ => "a row with an event cannot be absent".to_owned(),
            };
            let message = format!("\"on\" and \"from\" disagree about {variable}: {why}");
            return Err(Error::definition(message, on.variable.at));
        }
        let mut columns = Vec::new();
        for name in &on.columns {
            let column =
                ast::Expr::column(Some(Name::new(&on.variable.text, name.at)), name.clone());
            columns.push(self.expr(&column)?.expr.moved_to(Slot::FIRST));
        }
        let event = ChangeSpec {
            kind: on.kind,
            columns,
            previous: slot.plus(count),
            has_other_event_kind: false,
        };
        self.scope().bindings[found.binding].event = Some(event);
        Ok(())
    }

    /// Marks the variables whose rowids the condition or the action has named.
    fn note_rowid_readers(&mut self, query: &mut Query) {
        for binding in self.scope().bindings.iter().filter(|binding| binding.reads_rowid) {
            for branch in &mut query.branches {
                Arc::make_mut(&mut branch.block).variables[binding.slot].reads_rowid = true;
            }
        }
    }

    fn check_clauses(&mut self, rule: &ast::Rule, block: &Block) -> Result<()> {
        let dynamic = block.variables.iter().any(|variable| variable.event.is_some());
        if dynamic && rule.when.is_some() {
            let message = "\"when\" is for pattern rules: this one has \"on\" or \"previous\"";
            return Err(Error::definition(message, rule.name.at));
        }
        if let Some(input) = self.findings.unwatched_input.take()
            && !dynamic
        {
            let hint = match self.findings.reads_time_of_day {
                true => ": for a deadline, compare with clock() or date(clock(), 'unixepoch')",
                false => "",
            };
            self.findings
                .warnings
                .push(format!("its condition {input}, but is tested only when rows change{hint}"));
        }
        let mut waits = false;
        for conjunct in &block.conjuncts {
            conjunct.visit(&mut |expr| {
                waits |= matches!(expr, Expr::Compare(ast::Comparator::Less, _, pair)
                    if matches!(**pair, [Expr::Time { offset: 0.., .. }, Expr::Clock { .. }]));
            });
        }
        if dynamic && waits {
            let warning =
                "an absence waits for the clock, but events end with their transition: drop \"on\"";
            self.findings.warnings.push(warning.to_owned());
        }
        Ok(())
    }
}
