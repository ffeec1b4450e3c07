//! The network for people to read: `explain rule`.

use super::derivation::derivation;
use crate::expr::{Expr, Selector, Slot, Slots};
use crate::network::joins::disjunction::ArmProbe;
use crate::network::joins::join::Join;
use crate::network::joins::plan::{JoinPlan, JoinStep};
use crate::network::memories::lookup::Lookup;
use crate::network::{Network, Relation, RuleNode};
use crate::plan::Describer;
use crate::plan::{Block, Command, Effect, Form, Presence, RowSpec, Rule, SubqueryForm, Variable};
use crate::syntax::ast::EventKind;
use crate::time::seconds;

/// One row of `explain rule`.
pub struct Line {
    pub part: &'static str,
    pub subject: String,
    pub detail: String,
}

struct Explanation<'a> {
    net: &'a Network,
    lines: Vec<Line>,
    described: Vec<u64>,
    /// They come last.
    warnings: Vec<Line>,
    /// Whether the rule's own joins are never run, as only each variable's leading rows are read.
    is_product: bool,
}

/// Describes a rule's memories, joins and action.
pub fn explain(net: &Network, rule: &RuleNode) -> Vec<Line> {
    let is_product = rule.is_whole_product();
    let mut explanation = Explanation {
        net,
        is_product,
        lines: Vec::new(),
        described: Vec::new(),
        warnings: Vec::new(),
    };
    for join in &rule.query.joins {
        explanation.join(join, None);
    }
    if let Some(spec) = &rule.plan.row {
        explanation.row_rule(&rule.plan, spec);
    }
    for need in crate::plan::needs(&rule.plan) {
        let kept = need.horizon.map_or("for ever: no time bound".to_owned(), |horizon| {
            format!("for {} seconds", seconds(horizon).view())
        });
        explanation.line(
            "event",
            &need.variable,
            format!("rows of {} are kept {kept}", need.table.name),
        );
    }
    for (command, number) in rule.plan.commands().iter().zip(1..) {
        explanation.line("action", &format!("{number}"), action(command));
    }
    if let Some(maintain) = rule.plan.maintains() {
        let writes = [&maintain.insert, &maintain.update, &maintain.delete].map(|sql| sql.text());
        explanation.line("action", "maintain", writes.join("; "));
    }
    for Line { part, subject, detail } in std::mem::take(&mut explanation.warnings) {
        explanation.line(part, &subject, detail);
    }
    explanation.lines
}

fn action(command: &Command) -> String {
    let sql = match &command.form {
        Form::Query { sql, .. } | Form::Direct { sql: Some(sql), .. } => sql.text(),
        Form::Direct { .. } => unreachable!("a rule is compiled to SQL to be explained"),
    };
    let effect = match &command.effect {
        Effect::Run => String::new(),
        Effect::Halt => return "halt".to_owned(),
        Effect::Abort => "abort with ".to_owned(),
        Effect::Call(name, _) => format!("call {name} with "),
        Effect::Notify(notification) => format!("notify {} with ", notification.name),
    };
    format!(
        "{}{effect}{sql}",
        if command.each_match { "for each match in the P-node: " } else { "" }
    )
}

/// A row rule's events, and the part of its `when` that we evaluate.
pub(super) fn dispatch(rule: &Rule, spec: &RowSpec) -> String {
    let word = |event: &EventKind| match event {
        EventKind::Append => "insert",
        EventKind::Replace => "update",
        EventKind::Delete => "delete",
    };
    let events: Vec<_> = spec.events.iter().map(word).collect();
    let block = &rule.query.branches[0].block;
    let mut tests: Vec<_> = block
        .variables
        .iter()
        .map(|variable| Describer::alone(variable).conjunction(&*variable.selection))
        .collect();
    tests.push(Describer::of(block).conjunction(&block.conjuncts));
    tests.retain(|test| !test.is_empty());
    let when =
        if tests.is_empty() { String::new() } else { format!(" when {}", tests.join(" and ")) };
    format!("after {} on {}{when}", events.join(" or "), spec.table.name)
}

/// What the selection index can do with a selection.
fn indexing(variable: &Variable) -> Option<String> {
    let describer = Describer::alone(variable);
    let selector = Selector::of_selection(&variable.selection);
    let points = selector
        .equal
        .iter()
        .map(|equality| format!("point on {}", describer.expr(&equality.part.expr)));
    let lists = variable
        .selection
        .iter()
        .filter_map(crate::network::selection::listed)
        .map(|part| format!("points on {}", describer.expr(&part.expr)));
    let shape = if selector.low.is_some() && selector.high.is_some() { "closed" } else { "open" };
    let interval =
        selector.range().map(|part| format!("{shape} interval on {}", describer.expr(&part.expr)));
    let parts: Vec<_> = points.chain(lists).chain(interval).collect();
    (!parts.is_empty()).then(|| parts.join(", "))
}

fn step_kind(net: &Network, join: &Join, step: &JoinStep) -> &'static str {
    match join.nodes[step.slot].variable() {
        Some(Variable { event: Some(_), .. }) => "dynamic",
        _ if step.arguments.is_some() => "called",
        _ if step.lookups().any(|lookup| lookup.reason_to_store(net).is_some()) => "stored",
        _ => "virtual",
    }
}

/// Whether a step of a join reads every row of a relation that may have many.
fn scans(join: &Join, step: &JoinStep) -> bool {
    let is_dynamic = join.nodes[step.slot].variable().is_some_and(|it| it.event.is_some());
    let is_one_row = keys_of(&join.alpha(step.slot).relation).is_some_and(<[_]>::is_empty);
    step.scans() && !is_dynamic && !is_one_row
}

pub(super) fn memory_kind(
    net: &Network,
    join: &Join,
    join_plans: &[&JoinPlan],
    slot: Slot,
) -> String {
    let steps =
        join_plans.iter().flat_map(|join_plan| &join_plan.steps).filter(|step| step.slot == slot);
    let mut kinds: Vec<_> = steps.map(|step| step_kind(net, join, step)).collect();
    kinds.sort_unstable();
    kinds.dedup();
    match join.nodes[slot].variable() {
        Some(Variable { event: Some(_), .. }) if kinds.is_empty() => "simple dynamic".to_owned(),
        _ if kinds.is_empty() => "simple".to_owned(),
        _ => kinds.join(" and "),
    }
}

pub(super) fn keys_of(relation: &Relation) -> Option<&[crate::plan::GroupKey]> {
    relation.source.derived()?.keys()
}

impl Explanation<'_> {
    fn line(&mut self, part: &'static str, subject: &str, detail: String) {
        if !self
            .lines
            .iter()
            .any(|line| (line.part, &*line.subject, &line.detail) == (part, subject, &detail))
        {
            self.lines.push(Line { part, subject: subject.to_owned(), detail });
        }
    }

    fn row_rule(&mut self, rule: &Rule, spec: &RowSpec) {
        self.line("queue", &spec.table.name, dispatch(rule, spec));
        let indexed = rule.indexed_row();
        if let Some(indexing) = indexing(indexed) {
            self.line("index", &indexed.name, indexing);
        }
        if let Some(guard) = &spec.guard {
            self.line("test", "by SQLite", action(guard));
        }
    }

    fn join(&mut self, join: &Join, owner: Option<&Relation>) {
        let join_plans = join.all_plans(self.net, owner.and_then(keys_of));
        let blocks: Vec<&Block> = join
            .delta_inputs
            .iter()
            .flat_map(|delta_input| &delta_input.path)
            .map(|block| &**block)
            .chain([&*join.branch.block])
            .collect();
        let describer = blocks
            .into_iter()
            .fold(Describer::default(), |describer, block| describer.inside(block));
        let result = |slot| describer.expr(&Expr::Subquery { slot, position: 0 });
        for (slot, node) in Slot::each(&join.nodes) {
            if let Some(alpha) = node.alpha() {
                self.derived(&alpha.relation);
            }
            match (node.variable(), node.subquery().map(|subquery| &subquery.form)) {
                (Some(variable), _) if variable.presence != Presence::Absent => {
                    let kind = memory_kind(self.net, join, &join_plans, slot);
                    let label = join.alpha(slot).label();
                    self.line("memory", &variable.name, format!("{kind}: {label}"));
                    if let Some(indexed) = indexing(variable) {
                        self.line("index", &variable.name, indexed);
                    }
                }
                (_, Some(SubqueryForm::Decorrelated { groups, .. }))
                    if groups.columns.len()
                        > keys_of(&join.alpha(slot).relation).map_or(0, <[_]>::len) =>
                {
                    self.line("subquery", "keyed", result(slot));
                }
                (_, Some(SubqueryForm::Correlated { aggregates, .. }))
                    if !aggregates.is_empty() =>
                {
                    self.line("subquery", "inline", result(slot))
                }
                _ => {}
            }
        }
        for delta_input in
            join.delta_inputs.iter().filter(|input| join.arguments(input.slot).is_none())
        {
            let name = |slot: Slot| {
                join.nodes[slot]
                    .variable()
                    .map_or(join.alpha(slot).relation.source.name(), |variable| &variable.name)
            };
            let tests = |tests: &[Expr]| {
                // A threshold's bounds show in how the rows are found.
                let is_written = |test: &&Expr| !test.slots().meets(Slots::of(join.key_slot));
                let tests: Vec<_> = tests.iter().filter(is_written).collect();
                if tests.is_empty() {
                    String::new()
                } else {
                    format!(" where {}", describer.conjunction(tests))
                }
            };
            let step = |step: &JoinStep| {
                let variable =
                    join.nodes[step.slot].variable().map(Describer::alone).unwrap_or_default();
                let way = |lookup: &Lookup| {
                    let parts = lookup.selector.parts().map(|part| variable.expr(&part.expr));
                    let arguments = step.arguments.iter().flatten().map(|it| describer.expr(it));
                    match parts.chain(arguments).collect::<Vec<_>>() {
                        keys if keys.is_empty() => "scan".to_owned(),
                        keys => format!("by {}", keys.join(", ")),
                    }
                };
                let arm = |arm: &ArmProbe| match &arm.guide {
                    Some(guide) => format!(
                        "{} from the {}",
                        way(&arm.lookup),
                        guide.alpha.relation.source.name()
                    ),
                    None => way(&arm.lookup),
                };
                let by = match step.arms.is_empty() {
                    true => way(&step.lookup),
                    false => step.arms.iter().map(arm).collect::<Vec<_>>().join(" or "),
                };
                format!(
                    " -> {} ({}, {by}){}",
                    name(step.slot),
                    step_kind(self.net, join, step),
                    tests(&step.tests)
                )
            };
            let Some(join_plan) = join.plans_of(self.net, delta_input).next() else { continue };
            let start = name(delta_input.slot);
            let start = if delta_input.alarm.is_some() {
                format!("deadline of {start}")
            } else {
                start.to_owned()
            };
            let steps = join_plan.steps.iter().map(step).collect::<String>();
            let mut warn = |subject: &str, detail| {
                self.warnings.push(Line { part: "warning", subject: subject.to_owned(), detail });
            };
            let is_run = owner.is_some() || !self.is_product;
            for step in join_plan.steps.iter().filter(|step| is_run && scans(join, step)) {
                let scanned = name(step.slot);
                warn(
                    scanned,
                    format!(
                        "each {}{start} scans {scanned}: no equality or range on a value of {scanned} alone joins it",
                        if delta_input.alarm.is_some() { "" } else { "change to " }
                    ),
                );
            }
            let alpha = join.alpha(delta_input.slot);
            if delta_input.alarm.is_some() && alpha.selection.is_empty() {
                let timed = name(delta_input.slot);
                warn(
                    timed,
                    format!(
                        "its deadlines are put in order by a scan of all of {timed}: add a test that leaves out the rows which are done with"
                    ),
                );
            }
            let end = owner.map_or("P-node", |owner| owner.source.name());
            self.line(
                "join",
                &start,
                format!("{start}{}{steps} -> {end}", tests(&join_plan.tests)),
            );
        }
    }

    fn derived(&mut self, relation: &Relation) {
        let Some(operator) = &relation.operator else { return };
        if self.described.contains(&relation.rank) {
            return;
        }
        self.described.push(relation.rank);
        for join in operator.input().joins.iter() {
            self.join(join, Some(relation));
        }
        let Some(plan) = relation.source.derived() else { return };
        let part = if plan.rerun().is_some() { "rerun" } else { "derived" };
        self.line(part, &plan.label, derivation(plan));
    }
}
