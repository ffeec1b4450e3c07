//! Random conditions on event tables.

use super::Generator;
use super::rule::scope_of;
use crate::program::expr::{Expr, Gap, Operator, Var};
use crate::program::query::{Derived, Pick, Query, Range};
use crate::program::rule::{Event, Join, Rule, Source, Variable};
use crate::program::schema::{Column, Table};

fn same_k(one: Var, other: Var) -> Expr {
    Expr::Column(one, Column::K).with(Operator::Equal, Expr::Column(other, Column::K))
}

fn declare(rule: &mut Rule, var: Var, source: Source) {
    rule.variables.push(Variable { var, source, join: Join::Comma });
}

impl Generator {
    pub(super) fn timed_condition(&mut self, rule: &mut Rule) {
        match self.rng.u8(..10) {
            0 => self.grouped_window(rule),
            1 => self.counted_window(rule),
            _ => self.sequence(rule),
        }
    }

    fn span(&mut self) -> i64 {
        self.rng.i64(1..6)
    }

    /// The recent events of one table.
    fn window(&mut self) -> Query {
        let range = Range { var: self.alias(), table: self.pick(&Table::EVENTS) };
        Query { from: vec![range], filter: vec![Expr::InLast(range.var, self.span())] }
    }

    fn grouped_window(&mut self, rule: &mut Rule) {
        let var = self.alias();
        let window = self.window();
        declare(rule, var, Source::Subquery(Box::new(Derived::Grouped(self.grouping(window)))));
        if self.chance(40) {
            rule.condition.push(self.selection(var.into()));
        }
    }

    /// An aggregate over a window: of all events, or of those of one fact.
    fn counted_window(&mut self, rule: &mut Rule) {
        let mut query = self.window();
        let event = query.from[0].var;
        if self.chance(60) {
            let table = self.pick(self.facts);
            let fact = self.name_for(table, rule);
            declare(rule, fact, Source::Table(table));
            query.filter.push(same_k(event, fact));
        }
        rule.condition.push(self.aggregate_test(query));
    }

    fn aggregate_test(&mut self, query: Query) -> Expr {
        let selected = Box::new(Expr::Column(query.from[0].var, Column::K));
        let scalar =
            Expr::Scalar { pick: Pick::Aggregate(self.integer_aggregate()), selected, query };
        let bound = Expr::number(self.rng.i64(1..4));
        self.comparison(scalar, bound)
    }

    /// One to three events, perhaps with a fact, and perhaps with another event absent or present.
    fn sequence(&mut self, rule: &mut Rule) {
        let has_fact = self.chance(35);
        let mut events: Vec<Var> = Vec::new();
        for _ in 0..self.pick(&[1, 1, 1, 1, 1, 2, 2, 2, 2, 2, 2, 3]) {
            let table = self.pick(&Table::EVENTS);
            let var = self.name_for(table, rule);
            let source = match events.is_empty() && self.chance(18) {
                true if has_fact || self.chance(70) => Source::On(Event::Append, table),
                true => Source::On(self.event(), table),
                false => Source::Table(table),
            };
            declare(rule, var, source);
            self.constrain_event(rule, var, &events);
            events.push(var);
        }
        if events.len() > 1 && self.chance(25) {
            rule.within = Some(self.span());
        }
        if has_fact {
            self.add_fact(rule, &events);
        }
        let anchor = self.pick(&events);
        match self.rng.u8(..20) {
            0..9 if rule.is_pattern() => {
                let (query, wait) = self.neighbours(anchor);
                rule.condition.push(Expr::Absent { query, anchor, wait });
            }
            9..11 => {
                rule.condition
                    .push(Expr::Exists { negated: false, query: self.neighbours(anchor).0 });
            }
            11 | 12 => {
                let query = self.neighbours(anchor).0;
                rule.condition.push(self.aggregate_test(query));
            }
            13 if !has_fact => {
                let test = self.subquery_test(self.facts, &scope_of(rule), false);
                rule.condition.push(test);
            }
            _ => {}
        }
    }

    fn constrain_event(&mut self, rule: &mut Rule, var: Var, earlier: &[Var]) {
        if self.chance(20) {
            let bound = Expr::number(self.rng.i64(1..4));
            rule.condition.push(self.comparison(Expr::Column(var, Column::K), bound));
        }
        if self.chance(22) {
            rule.condition.push(Expr::InLast(var, self.span()));
        }
        if earlier.is_empty() {
            return;
        }
        let other = self.pick(earlier);
        if self.chance(40) {
            rule.condition.push(same_k(var, other));
        }
        let test = self.gap_test(other, var);
        rule.condition.push(match self.rng.u8(..14) {
            0 => Expr::Not(Box::new(test)),
            1 => test.with(Operator::Or, self.gap_test(var, other)),
            2 => self.comparison(Expr::TimeOf(var), Expr::TimeOf(other)),
            3 => return,
            _ => test,
        });
    }

    fn gap_test(&mut self, earlier: Var, later: Var) -> Expr {
        let low = self.rng.i64(-2..3);
        let high = low + self.rng.i64(0..7);
        let low = self.chance(90).then_some(low);
        let high = self.chance(90).then_some(high);
        self.spell(Gap { earlier, later, low, high })
    }

    fn spell(&mut self, gap: Gap) -> Expr {
        if self.chance(70) { Expr::After(gap) } else { Expr::Before(gap) }
    }

    /// The events near `anchor`, and how long after it the last of them may be.
    fn neighbours(&mut self, anchor: Var) -> (Query, i64) {
        let range = Range { var: self.alias(), table: self.pick(&Table::EVENTS) };
        let low = self.pick(&[-2, 0, 0, 1]);
        let high = self.span();
        let gap = Gap { earlier: anchor, later: range.var, low: Some(low), high: Some(high) };
        let mut filter = vec![self.spell(gap)];
        if self.chance(70) {
            filter.push(same_k(range.var, anchor));
        }
        (Query { from: vec![range], filter }, high)
    }

    fn add_fact(&mut self, rule: &mut Rule, events: &[Var]) {
        let table = self.pick(self.facts);
        let fact = self.name_for(table, rule);
        declare(rule, fact, Source::Table(table));
        if self.chance(75) {
            let event = Expr::Column(self.pick(events), Column::K);
            let column = Expr::Column(fact, self.any_column());
            let is_equality = self.chance(70);
            rule.condition.push(if is_equality {
                column.with(Operator::Equal, event)
            } else {
                self.comparison(column, event)
            });
        }
        if self.chance(50) {
            rule.condition.push(self.selection(fact.into()));
        }
    }
}
