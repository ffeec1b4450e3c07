//! Random row rules, assertions and materialized views.

use super::Generator;
use super::condition::Visible;
use super::rule::blank;
use crate::program::command::{Change, Command, Conflict, Report, Spelling, Write};
use crate::program::expr::{Expr, Operator, Var};
use crate::program::form::Form;
use crate::program::query::{Derived, Range};
use crate::program::rule::{Event, Join, Rule, RuleName, Source, Variable};
use crate::program::schema::{Column, Table};

impl Generator {
    pub(super) fn rule_of_any_form(&mut self, name: RuleName) -> Rule {
        match self.rng.u8(..20) {
            0..12 => self.row_rule(name),
            12..15 => self.assertion(name),
            _ => self.rule(name),
        }
    }

    fn row_rule(&mut self, name: RuleName) -> Rule {
        let tables = self.readable_by(name);
        let table = self.pick(&tables);
        let columns = if self.chance(25) { vec![self.any_column()] } else { Vec::new() };
        let mut events = vec![Event::Append, Event::Replace(columns), Event::Delete];
        self.rng.shuffle(&mut events);
        events.truncate(self.rng.usize(1..=3));
        let scope: Vec<Visible> = match events[..] {
            [Event::Append] => vec![Var::New.into()],
            [Event::Delete] => vec![Var::Old.into()],
            _ => vec![Var::New.into(), Var::Old.into()],
        };
        let mut rule = Rule { form: Form::Row { table, events }, ..blank(name) };
        rule.deferred = self.chance(25);
        self.is_in_row_rule = true;
        for _ in 0..self.pick(&[0, 0, 1, 1, 2]) {
            let row = self.pick(&scope);
            rule.condition.push(match self.rng.u8(..6) {
                0 => self.subquery_test(&tables, &scope, true),
                1 => self.link(row, &scope),
                _ => self.selection(row),
            });
        }
        rule.action = self.body(&rule, table, &scope);
        self.is_in_row_rule = false;
        rule
    }

    fn body(&mut self, rule: &Rule, table: Table, scope: &[Visible]) -> Vec<Command> {
        let mut body = vec![Command::Log(self.report(rule, scope))];
        for _ in 0..self.pick(&[0, 1, 1, 2]) {
            body.push(match self.rng.u8(..20) {
                0 => Command::Notify(self.report(rule, scope)),
                1 => Command::Abort(self.report(rule, scope)),
                2..4 if self.faults => Command::Call(self.column(scope)),
                4..11 if Table::FACTS.contains(&table) => {
                    Command::Write(in_sql(self.touch(table, scope)))
                }
                _ => Command::Write(in_sql(self.fact_write(scope))),
            });
        }
        self.rng.shuffle(&mut body);
        body
    }

    /// A write to the row that a rule fires for.
    fn touch(&mut self, table: Table, scope: &[Visible]) -> Write {
        let var = self.alias();
        let id = |var| Expr::Column(var, Column::Id);
        let filter = vec![id(var).with(Operator::Equal, id(scope[0].var))];
        self.edit(Range { var, table }, false, filter, scope)
    }

    /// A block in which a row that has changed already takes the key of another, which goes away or
    /// takes its key in turn.
    pub(super) fn key_handover(&mut self) -> Vec<Write> {
        const SPARE: i64 = 8;
        let table = self.pick(self.facts);
        let var = Var::Own(table);
        let mut ids = [1, 2, 3, 4];
        self.rng.shuffle(&mut ids);
        let [taker, giver, ..] = ids;
        let write = |id, change| Write {
            target: Range { var, table },
            shared: false,
            spelling: Spelling::Sql(Conflict::Abort),
            change,
            filter: vec![Expr::Column(var, Column::Id).with(Operator::Equal, Expr::number(id))],
        };
        let move_to = |id| Change::Update(Column::Id, Expr::number(id));
        let leaving = self.pick(&[Change::Delete, move_to(SPARE - 1), move_to(taker)]);
        vec![write(taker, move_to(SPARE)), write(giver, leaving), write(SPARE, move_to(giver))]
    }

    fn assertion(&mut self, name: RuleName) -> Rule {
        let mut rule = blank(name);
        self.left_side(&mut rule);
        while !rule.is_pattern() {
            rule = blank(name);
            self.left_side(&mut rule);
        }
        // One that is false at first is refused, and tests little.
        for variable in &rule.variables {
            if self.chance(70) {
                let value = Expr::Column(variable.var, self.any_column());
                rule.condition.push(value.with(Operator::Equal, Expr::number(self.small())));
            }
        }
        Rule {
            form: Form::Assertion,
            deferred: self.chance(35),
            action: vec![Command::Abort(Report { rule: name, values: Vec::new() })],
            ..rule
        }
    }

    pub(super) fn materialized_view(&mut self, table: Table) -> Rule {
        let query = if table == Table::Digest {
            let query = self.query(self.facts, &[], true);
            Derived::Grouped(self.grouping(query))
        } else {
            self.derived(&[self.facts, &[Table::Digest]].concat())
        };
        let var = self.alias();
        let source = Source::Subquery(Box::new(query));
        let row = Column::ALL.map(|column| Expr::Column(var, column));
        Rule {
            form: Form::View,
            variables: vec![Variable { var, source, join: Join::Comma }],
            action: vec![Command::Maintain(table, row)],
            ..blank(RuleName::Maintainer(table))
        }
    }
}

fn in_sql(write: Write) -> Write {
    Write { spelling: Spelling::Sql(write.conflict()), ..write }
}
