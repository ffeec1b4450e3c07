//! Random schema changes and pragmas, among the writes that would show what they broke.

use super::Generator;
use crate::program::change::{Detour, Pragma, SchemaChange};
use crate::program::command::{Conflict, Spelling, Write};
use crate::program::expr::Var;
use crate::program::schema::Schema;
use crate::program::{Control, Operation};

impl Generator {
    /// A few operations that end in the transaction, if any, that they began in.
    pub(super) fn upheaval(&mut self, schema: &Schema, in_transaction: bool) -> Vec<Operation> {
        if in_transaction {
            return self.migration(schema);
        }
        let mut operations = Vec::new();
        match self.rng.u8(..20) {
            0..10 => {
                operations.push(Operation::Control(Control::Begin));
                operations.extend(self.migration(schema));
                let end = if self.chance(85) { Control::Commit } else { Control::Rollback };
                operations.push(Operation::Control(end));
                // In case the commit fails.
                operations.push(Operation::Control(Control::Rollback));
            }
            10..13 => {
                operations.push(Operation::SwitchConnection);
                operations.extend(self.changes(schema).into_iter().map(Operation::Migrate));
                operations.push(Operation::SwitchConnection);
            }
            13..15 => {
                operations.extend(self.changes(schema).into_iter().map(Operation::OutsideAlter));
            }
            15..17 => {
                let detour = self.pick(&[Detour::NewTrigger, Detour::DroppedParent]);
                operations.push(Operation::Detour(detour, Box::new(self.triggers_write())));
            }
            _ => operations.push(self.setting()),
        }
        operations.push(self.lone_write());
        operations
    }

    /// Schema changes between writes, for inside a transaction.
    fn migration(&mut self, schema: &Schema) -> Vec<Operation> {
        let mut operations = Vec::new();
        for _ in 0..self.rng.u8(1..4) {
            operations.push(self.lone_write());
        }
        operations.extend(self.changes(schema).into_iter().map(Operation::Migrate));
        for _ in 0..self.rng.u8(..3) {
            operations.push(self.lone_write());
        }
        operations
    }

    fn lone_write(&mut self) -> Operation {
        Operation::Transition(vec![self.callers_write()])
    }

    fn changes(&mut self, schema: &Schema) -> Vec<SchemaChange> {
        use SchemaChange::*;
        let table = self.pick(self.facts);
        let shape = schema.shape(table);
        let may_rebuild = !self.views && !schema.has_side_effects();
        let number = self.fresh_number();
        match self.rng.u8(..20) {
            0..4 if may_rebuild => vec![RebuildBeside(table)],
            4..8 if may_rebuild => vec![RebuildInPlace(table)],
            8..10 if shape.padded => vec![DropColumn(table, 0)],
            10..12 if shape.padded => vec![DropColumn(table, 0), AddColumn(table, number)],
            12..16 if shape.unique_k => vec![ReplaceOnConflict(table, number)],
            0 | 8 | 12 => vec![AddColumn(table, number), DropColumn(table, number)],
            1 | 9 | 13 | 16 => vec![RenameColumnAndBack(table, self.any_column())],
            2 | 10 | 14 | 17 => vec![RenameTableAndBack(table)],
            3 | 15 | 18 => vec![DeleteWhileRenamed(table)],
            4 | 11 => vec![AddColumn(table, number)],
            _ => vec![CreateIndex(table, self.any_column())],
        }
    }

    /// A write that may stand in a trigger: plain SQL, with no alias for its target.
    fn triggers_write(&mut self) -> Write {
        loop {
            let write = self.fact_write(&[]);
            if matches!(write.target.var, Var::Own(_)) {
                return Write { spelling: Spelling::Sql(Conflict::Abort), ..write };
            }
        }
    }

    /// A pragma, mostly set to what it is not by default.
    fn setting(&mut self) -> Operation {
        use Pragma::*;
        let (pragma, default) = self.pick(&[
            (ForeignKeys, true),
            (ForeignKeys, true),
            (RecursiveTriggers, false),
            (AutomaticIndex, true),
            (CaseSensitiveLike, false),
            (FullColumnNames, false),
            (TrustedSchema, true),
            (CacheSpill, true),
            (ReverseUnorderedSelects, false),
            (ReverseUnorderedSelects, false),
            (LegacyAlterTable, false),
        ]);
        Operation::Set(pragma, if self.chance(80) { !default } else { default })
    }
}
