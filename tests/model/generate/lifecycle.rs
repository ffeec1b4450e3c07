//! Event rules that keep editing the rows of each other's matches, as those on an order's status do.

use super::Generator;
use super::rule::{blank, scope_of};
use crate::program::command::{Change, Command, Conflict, Report, Spelling, Write};
use crate::program::expr::{Expr, Var};
use crate::program::query::Range;
use crate::program::rule::{Event, Join, Rule, RuleName, Source, Variable};
use crate::program::schema::{Column, Table};

impl Generator {
    pub(super) fn lifecycle_rule(&mut self, name: RuleName) -> Rule {
        let mut rule = blank(name);
        let table = self.facts[0];
        let own = Range { var: self.alias(), table };
        let watched = self.pick(&[Column::K, Column::V]);
        let is_replace = self.chance(80);
        let event = if is_replace { Event::Replace(vec![watched]) } else { Event::Append };
        let source = Source::On(event, table);
        rule.variables.push(Variable { var: own.var, source, join: Join::Comma });
        let scope = scope_of(&rule);
        let mut targets = vec![own];
        if self.chance(50) {
            let other = Range { var: self.alias(), table: self.pick(self.facts) };
            let source = Source::Table(other.table);
            rule.variables.push(Variable { var: other.var, source, join: Join::Comma });
            rule.condition.push(self.link(other.var.into(), &scope));
            targets.push(other);
        }
        if self.chance(40) {
            rule.condition.push(self.selection(scope[0]));
        }
        rule.mention_all_variables();
        rule.priority = self.pick(&[-1, 0, 1]);
        let mut values = Column::ALL.map(|column| Expr::Column(own.var, column)).to_vec();
        if is_replace {
            values.extend([Column::K, Column::V].map(|column| Expr::Previous(own.var, column)));
        }
        rule.action.push(Command::Log(Report { rule: name, values }));
        if self.chance(85) {
            let target = self.pick(&targets);
            // A rule that changes what it watches seldom stops.
            let unwatched = if watched == Column::K { Column::V } else { Column::K };
            rule.action.push(Command::Write(self.set_column(target, unwatched, true)));
        }
        if self.chance(5) {
            rule.action.push(Command::Abort(self.report(&rule, &scope)));
        }
        rule
    }

    /// An update of one column, in one row or in all.
    pub(super) fn lifecycle_write(&mut self, table: Table) -> Write {
        let column = self.pick(&[Column::K, Column::V]);
        let target = Range { var: Var::Own(table), table };
        let filter = self.filter(target.var, &[]);
        Write { filter, ..self.set_column(target, column, false) }
    }

    fn set_column(&mut self, target: Range, column: Column, shared: bool) -> Write {
        let change = Change::Update(column, Expr::number(self.small()));
        Write {
            target,
            shared,
            spelling: Spelling::Sql(Conflict::Abort),
            change,
            filter: Vec::new(),
        }
    }
}
