//! Random data commands, for callers and for actions.

use super::condition::Visible;
use super::{Generator, Profile};
use crate::program::command::{Change, Conflict, Spelling, Write};
use crate::program::expr::{Expr, Operator, Var};
use crate::program::query::Range;
use crate::program::schema::{Column, Table};

fn insert(table: Table, spelling: Spelling, change: Change) -> Write {
    let target = Range { var: Var::Own(table), table };
    Write { target, shared: false, spelling, change, filter: Vec::new() }
}

impl Generator {
    /// A few rows for a table of facts, with no risk of a conflict.
    pub(super) fn first_rows(&mut self, table: Table) -> Write {
        let row = |id| [Some(id), self.cell(), self.cell()].map(Expr::Literal);
        let rows = [3, 1, 4, 2].map(row).into();
        insert(table, Spelling::Sql(Conflict::Ignore), Change::Insert(rows))
    }

    /// A write by the caller, to any table.
    pub(super) fn callers_write(&mut self) -> Write {
        if self.profile.has_time() && self.chance(70) {
            return self.event_write();
        } else if self.profile == Profile::Lifecycle && self.chance(70) {
            return self.lifecycle_write(self.facts[0]);
        }
        let mut write = self.fact_write(&[]);
        if write.spelling == Spelling::Sql(Conflict::Abort) && self.chance(15) {
            write.spelling = Spelling::Sql(self.pick(&[Conflict::Fail, Conflict::Rollback]));
        }
        write
    }

    /// A write in plain SQL, which often breaks the rule from [`Generator::id_check`].
    pub(super) fn outsiders_write(&mut self) -> Write {
        if self.chance(35) {
            let row = [Some(7), self.cell(), self.cell()].map(Expr::Literal);
            let spelling = Spelling::Sql(Conflict::Replace);
            return insert(self.facts[0], spelling, Change::Insert(vec![row]));
        }
        let write = self.fact_write(&[]);
        Write { spelling: Spelling::Sql(write.conflict()), ..write }
    }

    /// A write to a maintained table, that breaks none of its constraints.
    pub(super) fn forbidden_write(&mut self) -> Write {
        let row = [999, 0, 0].map(Expr::number);
        insert(self.pick(&Table::MAINTAINED), Spelling::Ariel, Change::Insert(vec![row]))
    }

    /// A write to a table of facts that may read `scope`, but is not aimed at a matched row.
    pub(super) fn fact_write(&mut self, scope: &[Visible]) -> Write {
        let table = self.pick(self.facts);
        let conflicts = [Conflict::Abort, Conflict::Replace, Conflict::Replace, Conflict::Ignore];
        let sql = Spelling::Sql(self.pick(&conflicts));
        match self.rng.u8(..20) {
            0..2 => insert(table, Spelling::Ariel, Change::Insert(vec![self.row(scope)])),
            2..7 => {
                let count = if scope.is_empty() { self.rng.u8(1..=3) } else { 1 };
                insert(table, sql, Change::Insert((0..count).map(|_| self.row(scope)).collect()))
            }
            7 => insert(table, Spelling::Sql(Conflict::Abort), Change::Upsert(self.row(scope))),
            8 => {
                let source = Range { var: self.alias(), table: self.pick(self.facts) };
                let copy = Change::Copy { source, shift: self.small() };
                Write { filter: self.filter(source.var, scope), ..insert(table, sql, copy) }
            }
            _ => {
                // In an action, the table's own name might be a variable of the rule.
                let var = if scope.is_empty() && self.chance(50) {
                    Var::Own(table)
                } else {
                    self.alias()
                };
                let filter = self.filter(var, scope);
                self.edit(Range { var, table }, false, filter, scope)
            }
        }
    }

    /// An update or a delete of the rows that a rule's variable matched.
    pub(super) fn shared_write(&mut self, target: Range, scope: &[Visible]) -> Write {
        let tested = self.pick(scope);
        let filter = self.chance(25).then(|| self.selection(tested)).into_iter().collect();
        self.edit(target, true, filter, scope)
    }

    pub(super) fn edit(
        &mut self,
        target: Range,
        shared: bool,
        filter: Vec<Expr>,
        scope: &[Visible],
    ) -> Write {
        let mut spelling = self.pick(&[Spelling::Ariel, Spelling::Sql(Conflict::Abort)]);
        if target.table.is_event() || self.chance(27) {
            return Write { target, shared, spelling, change: Change::Delete, filter };
        }
        if self.chance(20) {
            spelling = Spelling::Sql(self.pick(&[Conflict::Replace, Conflict::Ignore]));
        }
        let column = if self.chance(15) { Column::Id } else { self.pick(&[Column::K, Column::V]) };
        let value = match self.rng.u8(..3) {
            0 => {
                let step = self.rng.i64(1..5);
                let modulus = if column == Column::Id { 9 } else { 5 };
                let moved =
                    Expr::Column(target.var, column).with(Operator::Add, Expr::number(step));
                moved.with(Operator::Remainder, Expr::number(modulus))
            }
            1 => self.column(&[scope, &[target.var.into()]].concat()),
            _ => Expr::Literal(self.cell()),
        };
        Write { target, shared, spelling, change: Change::Update(column, value), filter }
    }

    pub(super) fn filter(&mut self, var: Var, scope: &[Visible]) -> Vec<Expr> {
        match self.rng.u8(..10) {
            0 => Vec::new(),
            1..8 if !scope.is_empty() => vec![self.link(var.into(), scope)],
            1..5 => {
                let id = Expr::number(self.rng.i64(1..5));
                vec![Expr::Column(var, Column::Id).with(Operator::Equal, id)]
            }
            _ => vec![self.selection(var.into())],
        }
    }

    fn row(&mut self, scope: &[Visible]) -> [Expr; 3] {
        let id = match self.rng.u8(..10) {
            0 if self.chance(50) => Expr::Literal(None),
            1..5 if !scope.is_empty() => self.column(scope),
            _ => Expr::number(self.rng.i64(1..9)),
        };
        [id, self.column(scope), self.column(scope)]
    }

    /// An event dated now, as an action appends it.
    pub(super) fn stamped_event(&mut self, scope: &[Visible]) -> Write {
        let row = [Expr::Literal(None), self.column(scope), Expr::Literal(None)];
        insert(self.pick(&Table::EVENTS), Spelling::Ariel, Change::Insert(vec![row]))
    }

    pub(super) fn event_write(&mut self) -> Write {
        let table = self.pick(&Table::EVENTS);
        let sql = Spelling::Sql(Conflict::Abort);
        if self.profile == Profile::Expiry || self.chance(85) {
            let rows = (0..self.pick(&[1, 1, 2, 3])).map(|_| self.event_row()).collect();
            return insert(table, sql, Change::Insert(rows));
        }
        let var = Var::Own(table);
        let moved =
            Expr::Column(var, Column::V).with(Operator::Add, Expr::number(self.small() - 2));
        let change = match self.rng.u8(..4) {
            0 => Change::Update(Column::V, moved),
            1 => Change::Update(Column::K, Expr::number(self.small())),
            _ => Change::Delete,
        };
        Write { filter: self.filter(var, &[]), ..insert(table, sql, change) }
    }

    fn event_row(&mut self) -> [Expr; 3] {
        let earliest = if self.profile == Profile::Expiry { 0 } else { -5 };
        let time = if self.chance(65) {
            Expr::Literal(None)
        } else {
            Expr::Clock.with(Operator::Add, Expr::number(self.rng.i64(earliest..3)))
        };
        [Expr::Literal(None), Expr::number(self.pick(&[1, 1, 2, 2, 3])), time]
    }
}
