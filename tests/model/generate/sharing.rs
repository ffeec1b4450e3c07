//! Random turns of other connections and other programs.

use super::Generator;
use crate::program::change::SchemaChange;
use crate::program::command::{Change, Command, Conflict, Spelling, Write};
use crate::program::expr::{Expr, Var};
use crate::program::query::Range;
use crate::program::rule::{Rule, RuleName};
use crate::program::schema::{Schema, Table};
use crate::program::{Control, Guard, Operation};

impl Generator {
    pub(super) fn guard(&mut self) -> Operation {
        use Guard::{Follow, Off, On};
        Operation::Guard(self.pick(&[Off, Off, Off, On, Follow, Follow, Follow, Follow]))
    }

    /// A rule that another program's write may well set off, and whose action then fails.
    pub(super) fn failing_rule(&mut self, name: RuleName) -> Rule {
        let row = [1, 0, 0].map(Expr::number);
        let twice = Write {
            target: Range { var: Var::Own(Table::A), table: Table::A },
            shared: false,
            spelling: Spelling::Sql(Conflict::Abort),
            change: Change::Insert(vec![row.clone(), row]),
            filter: Vec::new(),
        };
        Rule { action: vec![Command::Write(twice)], ..self.id_check(name) }
    }

    /// A transaction that writes on both sides of a schema change. Then the next connection writes
    /// once, between two writes of this one.
    fn backfill(&mut self) -> Vec<Operation> {
        let changes = self
            .facts
            .iter()
            .map(|&table| Operation::Migrate(SchemaChange::AddColumn(table, self.fresh_number())));
        let changes: Vec<_> = changes.collect();
        let mut writes = || Operation::Transition((0..3).map(|_| self.callers_write()).collect());
        let mut operations = vec![Operation::Control(Control::Begin), writes()];
        operations.extend(changes);
        operations.extend([
            writes(),
            Operation::Control(Control::Commit),
            // In case the commit fails.
            Operation::Control(Control::Rollback),
            writes(),
            Operation::SwitchConnection,
            writes(),
            Operation::SwitchConnection,
            Operation::SwitchConnection,
            writes(),
        ]);
        operations
    }

    /// Someone else's turn, and then a write that must take it in. It ends outside a transaction.
    pub(super) fn handover(&mut self, schema: &Schema) -> Vec<Operation> {
        let mut operations = if self.chance(10) { self.backfill() } else { Vec::new() };
        for _ in 0..self.pick(&[1, 1, 2, 2, 3, 4]) {
            operations.push(match self.rng.u8(..20) {
                0..10 => Operation::OutsideWrite(Box::new(self.outsiders_write())),
                10..14 => Operation::SwitchConnection,
                14..17 => Operation::Reopen,
                17 => self.guard(),
                18 => {
                    let table = self.pick(self.facts);
                    Operation::OutsideAlter(SchemaChange::AddColumn(table, self.fresh_number()))
                }
                _ => match self.schema_change(schema) {
                    change @ (SchemaChange::DropTable(_) | SchemaChange::Vacuum) => {
                        Operation::Alter(change)
                    }
                    change => Operation::OutsideAlter(change),
                },
            });
        }
        if self.chance(15) {
            operations.push(Operation::Control(Control::Begin));
            operations.push(Operation::Transition(vec![self.callers_write()]));
            operations.push(Operation::Control(Control::Rollback));
        }
        if self.chance(35) {
            operations.push(Operation::Tick);
        }
        operations.push(Operation::Transition(vec![self.callers_write()]));
        operations.extend(self.chance(20).then_some(Operation::CheckRules));
        operations
    }
}
