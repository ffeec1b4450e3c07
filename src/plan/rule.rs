//! A whole rule: its condition, its clauses and its action.

use std::rc::Rc;

use smallvec::SmallVec;

use super::{Query, Variable};
use crate::catalog::{Table, TableId};
use crate::expr::{Expr, Slot};
use crate::sqlite::Sql;
use crate::syntax::ast::When;
use crate::value::Sorting;

/// A rule's variables have slots from 0, in order of appearance. Their previous rows follow, and
/// then the live row of a command's target.
#[derive(Clone, Debug, PartialEq)]
pub struct Rule {
    pub name: Rc<str>,
    pub priority: f64,
    pub deferred: bool,
    pub no_loop: bool,
    pub when: Option<When>,
    /// Branch `n` lacks the optional variables whose bits are set in `n`. The outputs are the
    /// terms of `order by`, and then the condition's scalar subqueries.
    pub query: Query,
    pub for_each: Option<Vec<Sorting>>,
    pub action: Action,
    /// Every table and view that it names.
    pub mentions: SmallVec<[TableId; 2]>,
    /// The columns whose values the network must hold for it.
    pub reads: Box<[ColumnRead]>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct ColumnRead {
    pub table: Rc<Table>,
    pub column: usize,
}

/// What makes a rule pending.
#[derive(Clone, Copy)]
pub enum RuleKind<'a> {
    /// Rows that come to satisfy its condition, change while they do, or cease to.
    Pattern,
    /// The net changes that its dynamic variables range over.
    Event,
    /// A difference between its rows and its table's.
    Maintain(&'a Maintain),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    Commands(Box<[Command]>),
    Maintain(Box<Maintain>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Command {
    pub effect: Effect,
    pub form: Form,
    pub each_match: bool,
    /// The shared variable whose matched rows it changes.
    pub target: Option<Slot>,
    /// Set if its form is direct, and its SQL an insert into the main database that ends with its one
    /// row of values.
    pub appends_to: Option<Rc<Table>>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Effect {
    /// Whatever its SQL does.
    Run,
    Abort,
    Halt,
    Call(String),
    Notify(Box<Notification>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Notification {
    pub name: String,
    pub fields: Vec<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Form {
    /// It reads nothing but the match, so we compute its values and bind them.
    Direct { sql: Option<Rc<Sql>>, values: Box<[Expr]>, filter: Option<Box<Expr>> },
    /// A query over the P-node, whose table has these columns.
    Query { sql: Rc<Sql>, columns: Box<[Expr]> },
}

/// A maintain rule's one variable ranges over the distinct rows that its table should hold.
#[derive(Clone, Debug, PartialEq)]
pub struct Maintain {
    pub table: Rc<Table>,
    /// The table's columns, in the order of the values.
    pub columns: Vec<usize>,
    /// Whether the primary key is among them.
    pub keyed: bool,
    /// These take the values, then the row's locators.
    pub insert: Rc<Sql>,
    pub update: Rc<Sql>,
    /// This takes the locators alone.
    pub delete: Rc<Sql>,
}

impl Rule {
    pub fn kind(&self) -> RuleKind<'_> {
        match &self.action {
            Action::Maintain(maintain) => RuleKind::Maintain(maintain),
            Action::Commands(_) if self.is_dynamic() => RuleKind::Event,
            Action::Commands(_) => RuleKind::Pattern,
        }
    }

    pub fn variables(&self) -> &[Variable] {
        &self.query.branches[0].block.variables
    }

    pub fn is_dynamic(&self) -> bool {
        self.variables().iter().any(|variable| variable.event.is_some())
    }

    pub fn commands(&self) -> &[Command] {
        if let Action::Commands(commands) = &self.action { commands } else { &[] }
    }

    pub fn maintains(&self) -> Option<&Maintain> {
        if let Action::Maintain(maintain) = &self.action { Some(maintain) } else { None }
    }

    pub fn is_check(&self) -> bool {
        self.commands().iter().any(|command| matches!(command.effect, Effect::Abort))
    }

    /// The tables whose changes it notices.
    pub fn watched(&self) -> Vec<&Rc<Table>> {
        let mut tables = Vec::new();
        for branch in &self.query.branches {
            branch.block.visit(&mut |block| {
                tables
                    .extend(block.variables.iter().filter_map(|variable| variable.source.table()));
            });
        }
        tables.sort_by_key(|table| table.id);
        tables.dedup();
        tables
    }
}
