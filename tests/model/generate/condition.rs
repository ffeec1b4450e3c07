//! Random values, tests, subqueries and derived relations.

use super::Generator;
use crate::program::expr::{Expr, Operator, Var};
use crate::program::query::{Aggregate, Derived, Grouping, Pick, Projection, Query, Range};
use crate::program::schema::{Cell, Column, Table};

/// A variable that an expression may read.
#[derive(Clone, Copy)]
pub struct Visible {
    pub var: Var,
    pub has_previous: bool,
}

impl From<Var> for Visible {
    fn from(var: Var) -> Visible {
        Visible { var, has_previous: false }
    }
}

fn scope_of(query: &Query) -> Vec<Visible> {
    query.from.iter().map(|range| range.var.into()).collect()
}

impl Generator {
    pub(super) fn small(&mut self) -> i64 {
        self.pick(&[0, 1, 1, 2, 2, 3, 3, 4])
    }

    pub(super) fn cell(&mut self) -> Cell {
        self.chance(88).then(|| self.small())
    }

    pub(super) fn any_column(&mut self) -> Column {
        self.pick(&[Column::Id, Column::K, Column::K, Column::V, Column::V])
    }

    /// A column of something in scope; a literal if nothing is.
    pub(super) fn column(&mut self, scope: &[Visible]) -> Expr {
        if scope.is_empty() {
            return Expr::Literal(self.cell());
        }
        let (Visible { var, has_previous }, column) = (self.pick(scope), self.any_column());
        if has_previous && self.chance(35) {
            Expr::Previous(var, column)
        } else {
            Expr::Column(var, column)
        }
    }

    /// Mostly a bare column, which is what indexes and hashes can serve.
    pub(super) fn operand(&mut self, scope: &[Visible]) -> Expr {
        let column = self.column(scope);
        if let Expr::Column(var, _) | Expr::Previous(var, _) = column
            && self.has_exact_money()
            && !self.derived_variables.contains(&var)
            && self.chance(40)
        {
            return Expr::Money(Box::new(column), var);
        }
        match self.rng.u8(..20) {
            0 => column.with(Operator::Add, Expr::number(1)),
            1 => column.with(Operator::Remainder, Expr::number(2)),
            2 => column.with(Operator::Subtract, self.column(scope)),
            3 => Expr::Coalesce(Box::new(column), self.small()),
            4..10 if self.faults => Expr::Tripwire(Box::new(column)),
            _ => column,
        }
    }

    fn has_exact_money(&self) -> bool {
        self.money && self.is_in_rule
    }

    pub(super) fn comparison(&mut self, left: Expr, right: Expr) -> Expr {
        use Operator::*;
        let strict = [Equal, Is, Less, Greater];
        let lenient = [NotEqual, IsNot, LessOrEqual, GreaterOrEqual];
        let operators = if self.chance(35) { strict } else { lenient };
        let operator = self.pick(&operators);
        if self.chance(80) { left.with(operator, right) } else { right.with(operator, left) }
    }

    /// A test of one variable.
    pub(super) fn selection(&mut self, visible: Visible) -> Expr {
        let value = self.operand(&[visible]);
        let bound = self.small();
        match self.rng.u8(..12) {
            0 => Expr::Between(Box::new(value), bound - 1, bound + 1),
            1 => Expr::InList(Box::new(value), vec![self.cell(), self.cell(), self.cell()]),
            2 => value.with(self.pick(&[Operator::Is, Operator::IsNot]), Expr::Literal(None)),
            3 => self.selection(visible).with(Operator::Or, self.selection(visible)),
            4 => Expr::Not(Box::new(self.selection(visible))),
            5 => {
                let other = self.column(&[visible]);
                self.comparison(value, other)
            }
            _ => self.comparison(value, Expr::number(bound)),
        }
    }

    /// A test that ties one variable to another.
    pub(super) fn link(&mut self, visible: Visible, others: &[Visible]) -> Expr {
        let left = self.operand(&[visible]);
        let right = self.operand(others);
        match self.rng.u8(..12) {
            0..3 => self.comparison(left, right),
            3 => left.with(Operator::Equal, right).with(Operator::Or, self.selection(visible)),
            _ => left.with(Operator::Equal, right),
        }
    }

    /// One that does so through the rows of a subquery.
    pub(super) fn link_through(
        &mut self,
        tables: &[Table],
        visible: Visible,
        others: &[Visible],
    ) -> Expr {
        let query = self.query(tables, others, true);
        let selected = Box::new(self.operand(&scope_of(&query)));
        Expr::In { needle: Box::new(self.operand(&[visible])), negated: false, selected, query }
    }

    /// A query over one table or a join of two, usually correlated if there is an outer scope.
    pub(super) fn query(&mut self, tables: &[Table], outer: &[Visible], may_nest: bool) -> Query {
        let mut query = Query { from: Vec::new(), filter: Vec::new() };
        for _ in 0..self.pick(&[1, 1, 1, 2]) {
            let range = Range { var: self.alias(), table: self.pick(tables) };
            let earlier = scope_of(&query);
            if self.chance(35) {
                query.filter.push(self.selection(range.var.into()));
            }
            if !earlier.is_empty() {
                query.filter.push(self.link(range.var.into(), &earlier));
            }
            if !outer.is_empty() && self.chance(if earlier.is_empty() { 80 } else { 25 }) {
                query.filter.push(self.link(range.var.into(), outer));
            }
            query.from.push(range);
        }
        if may_nest && self.chance(20) {
            let mut scope = scope_of(&query);
            scope.extend(outer.iter().filter(|_| self.chance(50)));
            query.filter.push(self.subquery_test(tables, &scope, false));
        }
        query
    }

    /// A test that holds a subquery over some of `tables`.
    pub(super) fn subquery_test(
        &mut self,
        tables: &[Table],
        scope: &[Visible],
        may_nest: bool,
    ) -> Expr {
        let query = self.query(tables, scope, may_nest);
        let negated = self.chance(55);
        let selected = Box::new(self.operand(&scope_of(&query)));
        let test = match self.rng.u8(..10) {
            0..3 => Expr::Exists { negated, query },
            3..5 => Expr::In { needle: Box::new(self.operand(scope)), negated, selected, query },
            _ => {
                let pick = self.scalar_pick(&query);
                let mut scalar = Expr::Scalar { pick, selected, query };
                if matches!(pick, Pick::Concatenation) {
                    // Comparing text would bring in affinity, which the oracle's copies of rows lack.
                    scalar = scalar.with(Operator::Add, Expr::number(0));
                }
                let other =
                    if self.chance(50) { self.column(scope) } else { Expr::number(self.small()) };
                self.comparison(scalar, other)
            }
        };
        match self.rng.u8(..12) {
            0 => Expr::Not(Box::new(test)),
            1 if !scope.is_empty() => test.with(Operator::Or, self.selection(scope[0])),
            _ => test,
        }
    }

    fn scalar_pick(&mut self, query: &Query) -> Pick {
        // No order is promised for the rows of a materialized view, or in a row rule's queries.
        let is_order_open =
            self.is_in_row_rule || query.from.iter().any(|range| range.table.is_view());
        match self.rng.u8(..12) {
            0..3 if is_order_open => Pick::Aggregate(self.integer_aggregate()),
            0 => Pick::Concatenation,
            1 => Pick::First,
            2 => Pick::Greatest(self.any_column()),
            3 => Pick::Aggregate(Aggregate::Total),
            4 => Pick::Aggregate(Aggregate::Avg),
            5..10 if self.has_exact_money() => Pick::MoneySum,
            _ => Pick::Aggregate(self.integer_aggregate()),
        }
    }

    pub(super) fn integer_aggregate(&mut self) -> Aggregate {
        use Aggregate::*;
        self.pick(&[CountRows, Count, Sum, Sum, Min, Max])
    }

    pub(super) fn derived(&mut self, tables: &[Table]) -> Derived {
        match self.rng.u8(..4) {
            0 => Derived::Select(self.projection(tables)),
            1 => Derived::UnionAll(self.projection(tables), Box::new(self.projection(tables))),
            _ => {
                let query = self.query(tables, &[], true);
                Derived::Grouped(self.grouping(query))
            }
        }
    }

    pub(super) fn grouping(&mut self, query: Query) -> Grouping {
        let scope = scope_of(&query);
        Grouping {
            key: Expr::Column(query.from[0].var, self.pick(&[Column::K, Column::K, Column::V])),
            aggregate: self.integer_aggregate(),
            argument: self.operand(&scope),
            least_size: self.chance(25).then_some(2),
            query,
        }
    }

    fn projection(&mut self, tables: &[Table]) -> Projection {
        let query = self.query(tables, &[], true);
        let scope = scope_of(&query);
        Projection { columns: Column::ALL.map(|_| self.operand(&scope)), query }
    }
}
