//! Random rules.

use super::condition::Visible;
use super::{Generator, Profile};
use crate::program::command::{Command, Report};
use crate::program::expr::{Expr, Operator, Var};
use crate::program::form::Form;
use crate::program::query::Range;
use crate::program::rule::{Batch, Event, Join, Rule, RuleName, Source, Variable, When};
use crate::program::schema::{Column, Table};

/// A rule that has no variables and does nothing yet.
pub fn blank(name: RuleName) -> Rule {
    Rule {
        name,
        form: Form::Production,
        priority: 0,
        deferred: false,
        no_loop: false,
        when: None,
        variables: Vec::new(),
        condition: Vec::new(),
        within: None,
        batch: Batch::AllMatches,
        action: Vec::new(),
    }
}

pub fn scope_of(rule: &Rule) -> Vec<Visible> {
    let visible = |variable: &Variable| Visible {
        var: variable.var,
        has_previous: matches!(rule.event_of(variable), Some(Event::Replace(_))),
    };
    rule.variables.iter().map(visible).collect()
}

impl Generator {
    pub(super) fn rule(&mut self, name: RuleName) -> Rule {
        let mut rule = blank(name);
        self.left_side(&mut rule);
        let scope = scope_of(&rule);
        rule.priority = self.pick(&[-1, 0, 0, 0, 1, 2]);
        rule.no_loop = self.chance(25);
        if self.profile != Profile::Core {
            let percent = if self.profile == Profile::Migration { 45 } else { 18 };
            rule.deferred = !self.profile.has_time() && self.chance(percent);
            if rule.is_pattern() && self.chance(40) {
                // A change to facts alone makes nothing pending.
                let kinds = [When::Matched, When::Changed, When::Unmatched, When::Unmatched];
                rule.when = Some(self.pick(if rule.has_facts() { &kinds[..1] } else { &kinds }));
            }
            rule.batch = match self.rng.u8(..10) {
                0 => Batch::EachMatch,
                1 if !scope.is_empty() => {
                    Batch::EachMatchBy { key: self.column(&scope), descending: self.chance(50) }
                }
                _ => Batch::AllMatches,
            };
        }
        rule.action = self.action(&rule, &scope);
        rule
    }

    /// A rule that watches what the others do, and does nothing that they can see.
    pub(super) fn bystander(&mut self) -> Rule {
        let mut rule = blank(RuleName::Bystander);
        self.left_side(&mut rule);
        Rule { priority: self.pick(&[-5, 5]), action: vec![Command::Call(Expr::number(0))], ..rule }
    }

    /// A check that the first rows pass, and that a later write by an outsider may well break.
    pub(super) fn id_check(&mut self, name: RuleName) -> Rule {
        let table = self.facts[0];
        let var = Var::Own(table);
        let rule = blank(name);
        Rule {
            variables: vec![Variable { var, source: Source::Table(table), join: Join::Comma }],
            condition: vec![Expr::Between(Box::new(Expr::Column(var, Column::Id)), 6, 8)],
            deferred: self.chance(30),
            action: vec![Command::Abort(self.report(&rule, &[var.into()]))],
            ..rule
        }
    }

    pub(super) fn maintainer(&mut self, table: Table) -> Rule {
        let mut rule = blank(RuleName::Maintainer(table));
        while rule.variables.is_empty() || !rule.is_pattern() || rule.has_facts() {
            rule = blank(rule.name);
            self.left_side(&mut rule);
        }
        let scope = scope_of(&rule);
        let mut row = Column::ALL.map(|_| self.operand(&scope));
        if table != Table::Loose {
            // Mostly, one variable's id decides the rest, so that two rows seldom share a key.
            let var = scope[0].var;
            row[0] = Expr::Coalesce(Box::new(Expr::Column(var, Column::Id)), 0);
            if self.chance(80) {
                row[1] = self.operand(&[var.into()]);
                row[2] = self.operand(&[var.into()]);
            }
        }
        Rule { action: vec![Command::Maintain(table, row)], ..rule }
    }

    /// Fills in the variables and the condition.
    pub(super) fn left_side(&mut self, rule: &mut Rule) {
        if self.profile.has_time() && self.chance(85) {
            self.timed_condition(rule);
        } else {
            self.untimed_condition(rule);
        }
        self.rng.shuffle(&mut rule.condition);
        rule.mention_all_variables();
    }

    /// The tables that a rule may read without depending on itself.
    pub(super) fn readable_by(&mut self, name: RuleName) -> Vec<Table> {
        if self.materialized_views && self.chance(40) {
            return [self.facts, &[Table::Digest]].concat();
        }
        let any = self.maintained_tables;
        let maintained = [Table::Lower, Table::Upper].into_iter().filter(|&table| match name {
            RuleName::Maintainer(own) => table < own,
            _ => any,
        });
        self.facts.iter().copied().chain(maintained.filter(|_| self.rng.bool())).collect()
    }

    fn untimed_condition(&mut self, rule: &mut Rule) {
        let tables = self.readable_by(rule.name);
        let sets = self.profile != Profile::Core;
        let count = if sets && self.chance(6) { 0 } else { self.pick(&[1, 1, 1, 1, 2, 2, 2, 3]) };
        for _ in 0..count {
            self.add_variable(rule, &tables, sets);
        }
        let subqueries = if sets { self.pick(&[0, 0, 0, 1, 1, 1, 1, 2]) } else { 0 };
        for _ in 0..subqueries.max(u8::from(count == 0)) {
            let test = self.subquery_test(&tables, &scope_of(rule), true);
            rule.condition.push(test);
        }
    }

    /// The table's own name if the rule does not use it yet, or else an alias.
    pub(super) fn name_for(&mut self, table: Table, rule: &Rule) -> Var {
        let is_free = rule.variables.iter().all(|variable| variable.var != Var::Own(table));
        if is_free && self.chance(50) { Var::Own(table) } else { self.alias() }
    }

    pub(super) fn event(&mut self) -> Event {
        match self.rng.u8(..7) {
            0..2 => Event::Append,
            2 | 3 => Event::Delete,
            4 => Event::Replace(vec![self.any_column()]),
            _ => Event::Replace(Vec::new()),
        }
    }

    fn add_variable(&mut self, rule: &mut Rule, tables: &[Table], sets: bool) {
        let table = self.pick(tables);
        let earlier = scope_of(rule);
        let (var, source) = if earlier.is_empty() && self.chance(45) {
            (self.name_for(table, rule), Source::On(self.event(), table))
        } else if sets && self.chance(22) {
            let derived = Box::new(self.derived(tables));
            let as_view = self.views && self.chance(60);
            (self.alias(), if as_view { Source::View(derived) } else { Source::Subquery(derived) })
        } else {
            (self.name_for(table, rule), Source::Table(table))
        };
        if matches!(source, Source::View(_) | Source::Subquery(_)) {
            self.derived_variables.push(var);
        }
        let declared = rule.variables.last().filter(|last| !matches!(last.source, Source::On(..)));
        let join = match declared {
            Some(last) if sets && self.chance(45) => {
                let mut on = self.link(var.into(), &[last.var.into()]);
                if self.chance(25) {
                    on = on.with(Operator::And, self.selection(var.into()));
                }
                if self.chance(75) { Join::Left(on) } else { Join::Inner(on) }
            }
            _ => Join::Comma,
        };
        let is_joined = !matches!(join, Join::Comma);
        let has_previous = match source {
            Source::On(Event::Replace(_), _) => true,
            Source::Table(_) if !is_joined && self.chance(12) => {
                let column = self.any_column();
                let test = self.comparison(Expr::Column(var, column), Expr::Previous(var, column));
                rule.condition.push(test);
                true
            }
            _ => false,
        };
        let visible = Visible { var, has_previous };
        if self.chance(if sets { 25 } else { 45 }) {
            rule.condition.push(self.selection(visible));
        }
        if !earlier.is_empty() && self.chance(if is_joined { 10 } else { 90 }) {
            rule.condition.push(
                match self.profile.links_through_subqueries() && sets && self.chance(25) {
                    true => self.link_through(tables, visible, &earlier),
                    false => self.link(visible, &earlier),
                },
            );
        }
        rule.variables.push(Variable { var, source, join });
    }

    pub(super) fn report(&mut self, rule: &Rule, scope: &[Visible]) -> Report {
        let mut values = Vec::new();
        for &visible in scope {
            if self.chance(80) {
                values.push(Expr::Column(visible.var, Column::Id));
            }
            if self.chance(70) {
                values.push(self.operand(&[visible]));
            }
        }
        if self.profile.has_time() {
            values.push(Expr::Clock);
        }
        Report { rule: rule.name, values }
    }

    fn action(&mut self, rule: &Rule, scope: &[Visible]) -> Vec<Command> {
        // Only a rule that does nothing else has its refusal at a deadline reported as an answer.
        let waits = rule.condition.iter().any(|test| matches!(test, Expr::Absent { .. }));
        if self.profile.has_time() && self.chance(if waits { 35 } else { 6 }) {
            return vec![Command::Abort(self.report(rule, scope))];
        }
        let mut action: Vec<Command> =
            (0..self.pick(&[0, 0, 1, 1, 1, 2])).map(|_| self.command(rule, scope)).collect();
        if action.is_empty() || self.chance(65) {
            action.insert(self.rng.usize(..=action.len()), Command::Log(self.report(rule, scope)));
        }
        if self.chance(9) {
            action.push(Command::Abort(self.report(rule, scope)));
        }
        action
    }

    fn command(&mut self, rule: &Rule, scope: &[Visible]) -> Command {
        let is_writable = |variable: &&Variable| {
            let may_edit = |table: Table| {
                Table::FACTS.contains(&table) || (table.is_event() && self.profile == Profile::Time)
            };
            variable.table().is_some_and(may_edit) && rule.event_of(variable) != Some(Event::Delete)
        };
        let targets: Vec<Range> = (rule.variables.iter().filter(is_writable))
            .filter_map(|variable| Some(Range { var: variable.var, table: variable.table()? }))
            .collect();
        match self.rng.u8(..20) {
            0 => Command::Halt,
            1 => Command::CountMatches,
            2 => Command::Notify(self.report(rule, scope)),
            3..6 if self.faults => Command::Call(self.column(scope)),
            6..9 if self.profile.has_time() => {
                let write = self.stamped_event(scope);
                // A rule that feeds itself events seldom stops, and is costly to follow.
                let feeds_itself = rule.watches(write.target.table) && !rule.no_loop;
                if feeds_itself && self.chance(80) {
                    Command::CountMatches
                } else {
                    Command::Write(write)
                }
            }
            ..14 if !targets.is_empty() => {
                let target = self.pick(&targets);
                Command::Write(self.shared_write(target, scope))
            }
            _ => Command::Write(self.fact_write(scope)),
        }
    }
}
