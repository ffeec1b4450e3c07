//! Random lists of operations.

use std::rc::Rc;

use super::{Generator, Profile};
use crate::program::change::SchemaChange;
use crate::program::command::Conflict;
use crate::program::rule::RuleName;
use crate::program::schema::{Schema, Table};
use crate::program::{
    Control, Definition, Fault, FaultKind, Guard, Operation, SavepointName, Step,
};

/// For each level of the open transaction, its savepoint's name.
type Nesting = Vec<Option<SavepointName>>;

/// Where the steps so far have left things, if none of them failed.
#[derive(Default)]
struct Progress {
    names: Vec<RuleName>,
    inactive: Vec<RuleName>,
    nesting: Nesting,
}

impl Generator {
    pub(super) fn steps(&mut self, schema: &Schema) -> Vec<Step> {
        let mut operations = Vec::new();
        // Most faults show in short programs, which cost far less.
        let (rules, length) = if self.chance(15) { (3..7, 12..24) } else { (2..4, 5..10) };
        let mut names: Vec<RuleName> = (0..self.rng.u8(rules)).map(RuleName::Numbered).collect();
        if self.maintained_tables {
            let tables = Table::MAINTAINED.into_iter().filter(|_| self.chance(70));
            names.extend(tables.map(RuleName::Maintainer));
        }
        operations.extend(names.iter().map(|&name| self.definition(Definition::Define, name)));
        if matches!(self.profile, Profile::Trust | Profile::Sharing) && self.chance(50) {
            let check = self.id_check(RuleName::Numbered(9));
            operations.push(Operation::Define(Definition::Define, Rc::new(check)));
        }
        if self.profile == Profile::Sharing && self.chance(20) {
            let failing = self.failing_rule(RuleName::Numbered(8));
            operations.push(Operation::Define(Definition::Define, Rc::new(failing)));
        }
        for _ in 0..self.rng.u8(..3) {
            let index = SchemaChange::CreateIndex(self.watchable(), self.any_column());
            operations.push(Operation::Alter(index));
        }
        operations.extend(
            self.facts.iter().map(|&table| Operation::Transition(vec![self.first_rows(table)])),
        );
        self.rng.shuffle(&mut operations);
        if self.materialized_views {
            // A view is replaced before any rule reads it.
            let [digest, bag] = Table::VIEWS.map(RuleName::Maintainer);
            let place = self.rng.usize(..=operations.len());
            operations.insert(place, self.definition(Definition::DefineOrReplace, bag));
            let is_rule = |operation: &Operation| matches!(operation, Operation::Define(..));
            let place = operations.iter().position(is_rule).unwrap_or(0);
            operations.insert(place, self.definition(Definition::DefineOrReplace, digest));
            names.extend([digest, bag]);
        }

        if self.profile == Profile::Forms && self.chance(40) {
            operations.push(Operation::Transition(self.key_handover()));
        }
        if self.profile.has_time() {
            operations.push(Operation::Transition(vec![self.event_write(), self.event_write()]));
        }

        if self.profile == Profile::Sharing {
            let place = self.rng.usize(..=operations.len());
            operations.insert(place, self.guard());
        }

        let opening = operations.len();
        let mut progress = Progress { names, ..Progress::default() };
        for _ in 0..self.rng.u8(length) {
            if (self.profile == Profile::Migration && self.chance(35))
                || (self.profile == Profile::Forms && self.chance(8))
            {
                operations.extend(self.upheaval(schema, !progress.nesting.is_empty()));
                continue;
            }
            if self.profile == Profile::Forms && progress.nesting.is_empty() && self.chance(12) {
                operations.extend(self.late_definition(&progress.names));
                continue;
            }
            if self.profile == Profile::Sharing && progress.nesting.is_empty() && self.chance(65) {
                operations.extend(self.handover(schema));
                continue;
            }
            let operation = self.operation(schema, &mut progress);
            let checks = matches!(operation, Operation::OutsideWrite(_)) && self.chance(50);
            operations.push(operation);
            operations.extend(checks.then_some(Operation::CheckRules));
        }
        if !progress.nesting.is_empty() {
            operations.push(Operation::Control(Control::Commit));
        }
        if self.profile.has_time() {
            operations.push(Operation::Advance(6));
        }
        if self.chance(25) {
            let bystander = Operation::Define(Definition::Define, Rc::new(self.bystander()));
            operations.insert(self.rng.usize(..opening + 4), bystander);
        }
        operations
            .into_iter()
            .map(|operation| Step { fault: self.fault(&operation), operation })
            .collect()
    }

    /// A transaction that defines a rule between its writes.
    fn late_definition(&mut self, names: &[RuleName]) -> [Operation; 6] {
        let name = self.pick(names);
        let mut definition = self.definition(Definition::DefineOrReplace, name);
        if let Operation::Define(_, rule) = &mut definition
            && rule.is_row_rule()
            && self.chance(70)
        {
            Rc::make_mut(rule).deferred = true;
        }
        [
            Operation::Control(Control::Begin),
            Operation::Transition(vec![self.callers_write()]),
            definition,
            Operation::Transition(vec![self.callers_write(), self.callers_write()]),
            Operation::Control(Control::Commit),
            // In case the commit fails.
            Operation::Control(Control::Rollback),
        ]
    }

    fn watchable(&mut self) -> Table {
        let events = self.profile.has_time() && self.chance(70);
        self.pick(if events { &Table::EVENTS } else { self.facts })
    }

    fn definition(&mut self, definition: Definition, name: RuleName) -> Operation {
        self.is_in_rule = true;
        let rule = match name {
            RuleName::Maintainer(table) if table.is_view() => self.materialized_view(table),
            RuleName::Maintainer(table) => self.maintainer(table),
            _ if self.profile == Profile::Forms && definition != Definition::Install => {
                self.rule_of_any_form(name)
            }
            _ if self.profile == Profile::Sharing
                && definition != Definition::Install
                && self.chance(45) =>
            {
                self.rule_of_any_form(name)
            }
            _ if self.profile == Profile::Lifecycle => self.lifecycle_rule(name),
            _ => self.rule(name),
        };
        self.is_in_rule = false;
        Operation::Define(definition, Rc::new(rule))
    }

    fn operation(&mut self, schema: &Schema, progress: &mut Progress) -> Operation {
        let Progress { names, inactive, nesting } = progress;
        if let Some(name) = inactive.pop_if(|_| self.chance(30)) {
            return Operation::Activate(name);
        }
        let trust = self.profile == Profile::Trust;
        let time = self.profile.has_time();
        let reconnects = trust || time || self.profile == Profile::Forms;
        match self.rng.u8(..100) {
            0..14 => Operation::Control(self.control(nesting)),
            14..21 => self.catalog_change(names, inactive),
            21..23 if !nesting.is_empty() => Operation::ProcessRules,
            23..25 if self.maintained_tables => Operation::Transition(vec![self.forbidden_write()]),
            25..28 if reconnects => {
                nesting.clear();
                Operation::Reopen
            }
            30..36 if reconnects && nesting.is_empty() => Operation::SwitchConnection,
            36..53 if time => Operation::Advance(self.rng.i64(1..5)),
            36..45 if trust && nesting.is_empty() => {
                Operation::OutsideWrite(Box::new(self.outsiders_write()))
            }
            45..51 if trust => Operation::Alter(self.schema_change(schema)),
            51 if trust => Operation::CheckRules,
            60..64 if self.profile == Profile::Forms => Operation::Transition(self.key_handover()),
            53..55 if trust => {
                Operation::Guard(if self.chance(80) { Guard::On } else { Guard::Off })
            }
            58 if time => Operation::Alter(SchemaChange::Vacuum),
            _ => {
                let count = self.pick(&[1, 1, 1, 1, 2, 3]);
                Operation::Transition((0..count).map(|_| self.callers_write()).collect())
            }
        }
    }

    fn control(&mut self, nesting: &mut Nesting) -> Control {
        if nesting.is_empty() && self.chance(75) {
            nesting.push(None);
            return Control::Begin;
        }
        if nesting.is_empty() || self.chance(35) {
            let name = SavepointName(self.rng.u8(..3));
            nesting.push(Some(name));
            return Control::Savepoint(name);
        }
        let depth = self.rng.usize(..nesting.len());
        let undo = self.chance(55);
        let name = nesting[depth];
        nesting.truncate(depth + usize::from(undo && name.is_some()));
        match (name, undo) {
            (None, true) => Control::Rollback,
            (None, false) => Control::Commit,
            (Some(name), true) => Control::RollbackTo(name),
            (Some(name), false) => Control::Release(name),
        }
    }

    fn catalog_change(&mut self, names: &[RuleName], inactive: &mut Vec<RuleName>) -> Operation {
        let name = self.pick(names);
        match self.rng.u8(..10) {
            0..4 => {
                inactive.push(name);
                Operation::Deactivate(name)
            }
            4 | 5 if matches!(name, RuleName::Maintainer(table) if table.is_view()) => {
                self.definition(Definition::DefineOrReplace, name)
            }
            4 => Operation::Drop(name),
            5 => {
                inactive.push(name);
                self.definition(Definition::Install, name)
            }
            _ => self.definition(Definition::DefineOrReplace, name),
        }
    }

    pub(super) fn schema_change(&mut self, schema: &Schema) -> SchemaChange {
        let table = self.watchable();
        let column = self.any_column();
        let may_rebuild = !self.views && !schema.has_side_effects();
        match self.rng.u8(..10) {
            0..2 if may_rebuild => SchemaChange::RebuildBeside(table),
            2..4 if may_rebuild => SchemaChange::RebuildInPlace(table),
            0 | 4 => SchemaChange::AddColumn(table, self.fresh_number()),
            1 | 5 => SchemaChange::DropIndex(table, column),
            6 => SchemaChange::DropTable(table),
            7 => SchemaChange::Vacuum,
            _ => SchemaChange::CreateIndex(table, column),
        }
    }

    fn fault(&mut self, operation: &Operation) -> Option<Fault> {
        let may_be_retried = match operation {
            Operation::Transition(writes) => {
                let ends_otherwise =
                    |conflict| matches!(conflict, Conflict::Rollback | Conflict::Fail);
                !writes.iter().any(|write| ends_otherwise(write.conflict()))
            }
            Operation::Define(..) | Operation::Activate(_) | Operation::ProcessRules => true,
            Operation::Control(Control::Commit | Control::Release(_)) => true,
            _ => false,
        };
        (self.faults && may_be_retried && self.chance(60)).then(|| Fault {
            kind: self.pick(&[
                FaultKind::Error,
                FaultKind::Error,
                FaultKind::Panic,
                FaultKind::Interrupt,
            ]),
            after_calls: self.pick(&[0, 0, 1, 1, 2, 3, 5, 8, 13]),
        })
    }
}
