//! Counts what the programs really did, so that a weakened generator cannot pass unnoticed.

use std::collections::BTreeMap;

use crate::generate::Profile;
use crate::outcome::{Outcome, Verdict};
use crate::program::change::{Detour, SchemaChange};
use crate::program::command::{Change, Command, Conflict, Write};
use crate::program::expr::Expr;
use crate::program::form::Form;
use crate::program::query::{Derived, Pick};
use crate::program::rule::{Batch, Event, Join, Rule, RuleName, Source, When};
use crate::program::schema::{Column, Table};
use crate::program::{Control, FaultKind, Operation};

/// Declares [`Feature`], and which profiles must show each one.
macro_rules! features {
    ($($profiles:pat => [$($feature:ident),* $(,)?],)*) => {
        /// A construct in a rule that fired, an operation that was run, or a way of ending.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Feature { $($($feature,)*)* StateInView }

        fn required(profile: Profile) -> Vec<Feature> {
            let mut required = Vec::new();
            $(if matches!(profile, $profiles) { required.extend([$(Feature::$feature),*]); })*
            required
        }
    };
}

features! {
    _ => [Step, UndecidedStep, Firing, SeveralMatches, Cascade, Aborted, Block, Bystander, Fused],
    Profile::Core => [
        Pattern, OnAppend, OnDelete, OnReplace, Previous, Join, SelfJoin, NoLoop, Halt, Notify,
        ActionWrite, SharedTarget, Runaway, FailedStatement, FailedAction, KeyChange, OrReplace,
        Commit, Rollback, RollbackTo, Activate,
    ],
    Profile::Sets => [
        Exists, NotExists, In, NotIn, NestedSubquery, Aggregate, FirstRow, View, Grouped, UnionAll,
        LeftJoin, WhenMatched, WhenChanged, WhenUnmatched, EachMatch, Deferred, Maintain,
        ProcessRules, Refused,
    ],
    Profile::Trust => [
        Call, InjectedError, InjectedPanic, InjectedInterrupt, OutsideWrite, Rebuild, Violation,
    ],
    Profile::Trust | Profile::Time | Profile::Expiry | Profile::Sharing => [Reopen, SwitchConnection],
    Profile::Time | Profile::Expiry => [Gap, Window, Within, Absence, Facts, DeadlineMet, FailedInstant],
    Profile::Expiry => [Expired],
    Profile::Migration => [
        RebuildInTransaction, RebuildWhileDeferred, RenumberedRows, AddedColumn, DroppedColumn,
        DropColumnWhileDeferred, RenamedTable, RenamedColumn, RenameWhileDeferred,
        DeleteWhileRenamed, EditedSchema, OutsideAlter, StaleSchema, NewTrigger, DroppedParent,
        Pragma, CollatedTarget, CaseBlindReplace, VirtualTarget, Money, MoneySum,
    ],
    Profile::Forms => [
        RowRule, DeferredRowRule, LateRowRule, OwnChangeSkipped, HeardReplace, KeyGivenUp, MixedCascade,
        FailedAssertion, MaterializedView, Duplicates, WatchedView,
    ],
    Profile::Sharing => [
        GuardedWrite, MendedTable, FollowedFiring, FollowedReplace, FollowedDeferred,
        ReportedAbort, WaitingFiring, UndoneCatchUp, AlteredWhileLogged, InheritedState, KeptCache,
        LazyCompiling,
    ],
}

#[derive(Debug, Default)]
pub struct Coverage(BTreeMap<Feature, usize>);

impl Coverage {
    pub fn count(&mut self, feature: Feature) {
        *self.0.entry(feature).or_default() += 1;
    }

    pub fn count_if(&mut self, feature: Feature, present: bool) {
        if present {
            self.count(feature);
        }
    }

    pub fn times(&self, feature: Feature) -> usize {
        self.0.get(&feature).copied().unwrap_or(0)
    }

    pub fn add(&mut self, other: Coverage) {
        for (feature, times) in other.0 {
            *self.0.entry(feature).or_default() += times;
        }
    }

    pub fn assert_enough_for(&self, profile: Profile) {
        let mut missing = required(profile);
        missing.retain(|&feature| self.times(feature) == 0);
        assert!(missing.is_empty(), "no {profile:?} program showed {missing:?}");
        let undecided = self.times(Feature::UndecidedStep);
        let run = self.times(Feature::Step);
        assert!(undecided * 5 < run, "{undecided} steps were left out, and only {run} were run");
    }

    pub fn count_fault(&mut self, kind: FaultKind) {
        self.count(match kind {
            FaultKind::Error => Feature::InjectedError,
            FaultKind::Panic => Feature::InjectedPanic,
            FaultKind::Interrupt => Feature::InjectedInterrupt,
        });
    }

    /// Counts an operation. Its `firings` count only if they were kept, and so can be seen.
    pub fn count_operation(
        &mut self,
        operation: &Operation,
        outcome: Option<&Outcome>,
        firings: Coverage,
    ) {
        let Some(Outcome { verdict, effects, .. }) = outcome else {
            return self.count(Feature::UndecidedStep);
        };
        self.count(Feature::Step);
        let is_advance = matches!(operation, Operation::Advance(_));
        match verdict {
            Verdict::Accepted => {
                let by_row = firings.times(Feature::RowRule);
                self.count_if(Feature::MixedCascade, 0 < by_row && by_row < effects.firings.len());
                self.add(firings);
                self.count_accepted(operation);
            }
            _ if is_advance => self.count(Feature::FailedInstant),
            Verdict::Aborted { message: None, .. } => self.count(Feature::FailedAssertion),
            Verdict::Aborted { .. } => self.count(Feature::Aborted),
            Verdict::Failed { rule: None } if firings.times(Feature::GuardedWrite) > 0 => {
                self.count(Feature::GuardedWrite)
            }
            Verdict::Failed { rule: None } => self.count(Feature::FailedStatement),
            Verdict::Failed { rule: Some(_) } => self.count(Feature::FailedAction),
            Verdict::Refused
                if matches!(operation, Operation::Migrate(SchemaChange::DeleteWhileRenamed(_))) =>
            {
                self.count(Feature::DeleteWhileRenamed)
            }
            Verdict::Refused => self.count(Feature::Refused),
            Verdict::Runaway => self.count(Feature::Runaway),
        }
        if let Operation::Detour(detour, _) = operation
            && !effects.firings.is_empty()
        {
            self.count(match detour {
                Detour::NewTrigger => Feature::NewTrigger,
                Detour::DroppedParent => Feature::DroppedParent,
            });
        }
        self.count_if(Feature::Cascade, effects.firings.len() > 2);
        self.count_if(Feature::DeadlineMet, is_advance && !effects.firings.is_empty());
        self.count_if(Feature::Violation, !effects.violations.is_empty());
    }

    fn count_accepted(&mut self, operation: &Operation) {
        use SchemaChange::{RebuildBeside, RebuildInPlace};
        self.count(match operation {
            Operation::Transition(writes) if writes.len() > 1 => Feature::Block,
            Operation::Transition(writes) => match &writes[0] {
                Write { change: Change::Update(Column::Id, _), .. } => Feature::KeyChange,
                write if write.conflict() == Conflict::Replace => Feature::OrReplace,
                _ => return,
            },
            Operation::Define(_, rule) if rule.name == RuleName::Bystander => Feature::Bystander,
            Operation::Activate(_) => Feature::Activate,
            Operation::Control(Control::Commit) => Feature::Commit,
            Operation::Control(Control::Rollback) => Feature::Rollback,
            Operation::Control(Control::RollbackTo(_)) => Feature::RollbackTo,
            Operation::ProcessRules => Feature::ProcessRules,
            Operation::Alter(RebuildBeside(_) | RebuildInPlace(_)) => Feature::Rebuild,
            Operation::Migrate(change) => match change {
                SchemaChange::AddColumn(..) => Feature::AddedColumn,
                SchemaChange::DropColumn(..) => Feature::DroppedColumn,
                SchemaChange::RenameTableAndBack(_) => Feature::RenamedTable,
                SchemaChange::RenameColumnAndBack(..) => Feature::RenamedColumn,
                SchemaChange::ReplaceOnConflict(..) => Feature::EditedSchema,
                _ => return,
            },
            Operation::OutsideAlter(_) => Feature::OutsideAlter,
            Operation::Set(..) => Feature::Pragma,
            Operation::OutsideWrite(_) => Feature::OutsideWrite,
            Operation::Reopen => Feature::Reopen,
            Operation::SwitchConnection => Feature::SwitchConnection,
            _ => return,
        });
    }

    pub fn count_firing(&mut self, rule: &Rule, matches: usize) {
        self.count(Feature::Firing);
        self.count_if(Feature::SeveralMatches, matches > 1);
        self.count_clauses(rule);
        self.count_variables(rule);
        for part in rule.condition.iter().flat_map(Expr::parts) {
            self.count_test(part);
        }
        for command in &rule.action {
            self.count(match command {
                Command::Write(Write { shared: true, .. }) => Feature::SharedTarget,
                Command::Write(_) => Feature::ActionWrite,
                Command::Notify(_) => Feature::Notify,
                Command::Call(_) => Feature::Call,
                Command::Halt => Feature::Halt,
                Command::Maintain(..) => Feature::Maintain,
                Command::Log(_) | Command::CountMatches | Command::Abort(_) => continue,
            });
        }
    }

    fn count_clauses(&mut self, rule: &Rule) {
        self.count_if(Feature::RowRule, rule.is_row_rule());
        self.count_if(Feature::DeferredRowRule, rule.is_row_rule() && rule.deferred);
        self.count_if(Feature::MaterializedView, rule.form == Form::View);
        self.count_if(Feature::WatchedView, rule.watches(Table::Digest));
        self.count_if(Feature::Pattern, rule.is_pattern());
        self.count_if(Feature::NoLoop, rule.no_loop);
        self.count_if(Feature::Deferred, rule.deferred);
        self.count_if(Feature::EachMatch, !matches!(rule.batch, Batch::AllMatches));
        self.count_if(Feature::Within, rule.within.is_some());
        self.count_if(Feature::Facts, rule.has_facts());
        self.count_if(Feature::WhenMatched, rule.when == Some(When::Matched));
        self.count_if(Feature::WhenChanged, rule.when == Some(When::Changed));
        self.count_if(Feature::WhenUnmatched, rule.when == Some(When::Unmatched));
    }

    fn count_variables(&mut self, rule: &Rule) {
        self.count_if(Feature::Join, rule.variables.len() > 1);
        for (index, variable) in rule.variables.iter().enumerate() {
            let mut earlier = rule.variables[..index].iter().filter_map(|other| other.table());
            self.count_if(Feature::SelfJoin, earlier.any(|table| variable.table() == Some(table)));
            self.count_if(Feature::LeftJoin, matches!(variable.join, Join::Left(_)));
            self.count_if(
                Feature::Grouped,
                matches!(variable.derived(), Some(Derived::Grouped(_))),
            );
            self.count_if(
                Feature::UnionAll,
                matches!(variable.derived(), Some(Derived::UnionAll(..))),
            );
            self.count(match variable.source {
                Source::On(Event::Append, _) => Feature::OnAppend,
                Source::On(Event::Delete, _) => Feature::OnDelete,
                Source::On(Event::Replace(_), _) => Feature::OnReplace,
                Source::View(_) => Feature::View,
                Source::Table(_) | Source::Subquery(_) => continue,
            });
        }
    }

    fn count_test(&mut self, test: &Expr) {
        let subqueries = test.parts().into_iter().filter_map(Expr::query).count();
        self.count_if(Feature::NestedSubquery, test.query().is_some() && subqueries > 1);
        self.count(match test {
            Expr::Previous(..) => Feature::Previous,
            Expr::Exists { negated: false, .. } => Feature::Exists,
            Expr::Exists { negated: true, .. } => Feature::NotExists,
            Expr::In { negated: false, .. } => Feature::In,
            Expr::In { negated: true, .. } => Feature::NotIn,
            Expr::Scalar { pick: Pick::First | Pick::Greatest(_), .. } => Feature::FirstRow,
            Expr::Scalar { pick: Pick::MoneySum, .. } => Feature::MoneySum,
            Expr::Money(..) => Feature::Money,
            Expr::Scalar { .. } => Feature::Aggregate,
            Expr::After(_) | Expr::Before(_) => Feature::Gap,
            Expr::InLast(..) => Feature::Window,
            Expr::Absent { .. } => Feature::Absence,
            _ => return,
        });
    }
}
