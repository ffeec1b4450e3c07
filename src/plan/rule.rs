//! A whole rule: its condition, its clauses and its action.

use std::sync::Arc;

use smallvec::SmallVec;

use super::{Need, Query, Variable};
use crate::catalog::{IndexColumn, Table, TableId, WantedIndex};
use crate::expr::{Expr, Selector, Slot};
use crate::sqlite::RuleSql;
use crate::syntax::ast::{EventKind, RuleForm, When};
use crate::value::{Collation, Sorting};

/// A rule's variables have slots from 0, in order of appearance. Their previous rows follow, and
/// then the live row of a command's target.
#[derive(Clone, Debug, PartialEq)]
pub struct Rule {
    pub name: Arc<str>,
    pub form: RuleForm,
    pub priority: f64,
    pub deferred: bool,
    /// Whether `set constraints` may move an assertion's test.
    pub deferrable: bool,
    /// Whether it is an assertion that rows from before its time may break.
    pub not_valid: bool,
    pub no_loop: bool,
    pub when: Option<When>,
    /// Each branch lacks other optional variables, and the first lacks none. The outputs are the
    /// terms of `order by`, and then the condition's scalar subqueries.
    pub query: Query,
    pub for_each: Option<Vec<Sorting>>,
    pub row: Option<Box<RowSpec>>,
    pub action: Action,
    /// Every table and view that it names.
    pub mentions: SmallVec<[TableId; 2]>,
    /// The columns whose values the network must hold for it.
    pub reads: Box<[ColumnRead]>,
    /// Whether it may read a rowid that no column names, which a vacuum can change.
    pub reads_rowid: bool,
    /// One that it calls, and that this connection did not have when it was compiled.
    pub lacking_function: Option<Box<str>>,
}

/// What a row rule has besides its query, whose two variables are `new` and `old`.
#[derive(Clone, Debug, PartialEq)]
pub struct RowSpec {
    pub table: Arc<Table>,
    pub events: Vec<EventKind>,
    /// The values of which one must differ in an update. None means any.
    pub columns: Vec<Expr>,
    /// A query that has a row if the part of `when` that SQLite tests is true.
    pub guard: Option<Command>,
    /// The events that the guard reads.
    pub subquery_needs: Vec<Need>,
    pub reads_rowid: bool,
    /// Whether it has a `raise(…)`.
    pub raises: bool,
    /// The same for every rule of the table.
    pub computed_keys: Vec<ComputedKey>,
    /// The tables that it updates or deletes from, and whose deletes cascade to its own. The queue
    /// must know when `replace` has removed one of their rows.
    pub parents: Vec<Arc<Table>>,
}

/// How the row in the first slot gives its key in a [`crate::catalog::ComputedIndex`].
#[derive(Clone, Debug, PartialEq)]
pub struct ComputedKey {
    pub terms: Vec<(Expr, Collation)>,
    pub filter: Option<Expr>,
}

/// The rows of a table that pass some tests.
pub struct Selected {
    pub table: TableId,
    pub selection: Arc<[Expr]>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct ColumnRead {
    pub table: Arc<Table>,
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
    Maintain,
    /// Nothing: the row queue puts changes to it.
    Row(&'a RowSpec),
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
    /// Whether it reads the matches at all.
    pub is_shared: bool,
    /// Whether it is an insert, an update or a delete.
    pub writes: bool,
    /// The shared variable whose matched rows it changes.
    pub target: Option<Slot>,
    /// Set if its form is direct, and its SQL an insert into the main database that ends with its one
    /// row of values.
    pub appends_to: Option<Arc<Table>>,
    /// Set if it is a row rule's update or delete.
    pub modifies: Option<Box<Modified>>,
}

/// What it takes to add a test of the target's rows to the end of a statement.
#[derive(Clone, Debug, PartialEq)]
pub struct Modified {
    pub table: Arc<Table>,
    /// The table's name in the statement.
    pub alias: String,
    pub has_where: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Effect {
    /// Whatever its SQL does.
    Run,
    Abort,
    Halt,
    /// A procedure's name, and its number of arguments. A query for none still has one column.
    Call(String, usize),
    Notify(Box<Notification>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Notification {
    pub name: String,
    pub fields: Vec<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Form {
    /// It reads nothing but the match, or is a row rule's: we compute its values and bind them.
    Direct { sql: Option<RuleSql>, values: Box<[Expr]>, filter: Option<Box<Expr>> },
    /// A query over the P-node, whose table has these columns.
    Query { sql: RuleSql, columns: Box<[Expr]> },
}

/// How to keep a table equal to the outputs of a rule's query.
#[derive(Clone, Debug, PartialEq)]
pub struct Maintain {
    pub table: Arc<Table>,
    /// The table's columns, in the order of the values.
    pub columns: Vec<usize>,
    /// Whether duplicates count, and values that are equal but not the same differ.
    pub is_bag: bool,
    /// Whether its key is the table's primary key.
    pub keyed: bool,
    /// The values that an index finds a row by. A row that keeps them is changed in place.
    pub key: Vec<KeyValue>,
    /// The places of the old values by which a statement finds its row.
    pub found_by: Vec<usize>,
    /// Gives the values of every row.
    pub select: RuleSql,
    /// These take the new values, if any, and then the old ones that find the row.
    pub insert: RuleSql,
    pub update: RuleSql,
    /// An update that leaves the key alone, and so its index too.
    pub update_past_key: RuleSql,
    pub delete: RuleSql,
}

#[derive(Clone, Debug, PartialEq)]
pub struct KeyValue {
    /// Its place among the values.
    pub place: usize,
    pub collation: Collation,
}

impl Maintain {
    /// An index by which rows are found, unless the table has one from the start.
    pub fn wanted_index(&self) -> Option<WantedIndex> {
        let column = |part: &KeyValue| IndexColumn {
            position: self.table.columns[self.columns[part.place]].position,
            collation: part.collation.name().to_owned(),
        };
        let columns = self.key.iter().map(column).collect();
        (!self.is_bag && !self.keyed).then(|| WantedIndex::new(&self.table, columns, None))?
    }
}

impl Rule {
    /// A rule with no clauses, which has yet to learn what it names and reads.
    pub fn new(name: &str, form: RuleForm, query: Query, action: Action) -> Self {
        Self {
            name: name.into(),
            form,
            priority: 0.0,
            deferred: false,
            deferrable: false,
            not_valid: false,
            no_loop: false,
            when: None,
            query,
            for_each: None,
            row: None,
            action,
            mentions: SmallVec::new(),
            reads: Box::default(),
            reads_rowid: false,
            lacking_function: None,
        }
    }

    pub fn kind(&self) -> RuleKind<'_> {
        match &self.action {
            _ if let Some(spec) = &self.row => RuleKind::Row(spec),
            Action::Maintain(_) => RuleKind::Maintain,
            Action::Commands(_) if self.is_dynamic() => RuleKind::Event,
            Action::Commands(_) => RuleKind::Pattern,
        }
    }

    pub fn variables(&self) -> &[Variable] {
        &self.query.branches[0].block.variables
    }

    pub fn is_dynamic(&self) -> bool {
        self.row.is_some() || self.variables().iter().any(|variable| variable.event.is_some())
    }

    /// Of a row rule's `new` and `old`, the one whose selection an index can do most with.
    pub fn indexed_row(&self) -> &Variable {
        let worth = |variable: &&Variable| {
            (
                Selector::of_selection(&variable.selection).constraints().count(),
                variable.selection.len(),
            )
        };
        self.variables().iter().rev().max_by_key(worth).expect("a row rule has two variables")
    }

    /// A change can matter to it only if the row passes one of these, before or after.
    pub fn selections(&self) -> Vec<Selected> {
        if let Some(spec) = &self.row {
            // A test of the side that does not exist says nothing of the row.
            let selection = match spec.events[..] {
                [_] => Arc::clone(&self.indexed_row().selection),
                _ => Arc::default(),
            };
            return vec![Selected { table: spec.table.id, selection }];
        }
        let mut all = Vec::new();
        for branch in &self.query.branches {
            branch.block.visit(&mut |block| {
                for variable in &block.variables {
                    if let Some(table) = variable.source.table() {
                        all.push(Selected {
                            table: table.id,
                            selection: Arc::clone(&variable.selection),
                        });
                    }
                }
            });
        }
        all
    }

    /// Whether it has no use for other changes until some table has an event.
    pub fn reads_on_events_only(&self) -> bool {
        let mut dynamic = self.variables().iter().filter(|variable| variable.event.is_some());
        self.is_dynamic()
            && self.query.facts.is_none()
            && dynamic.all(|variable| variable.source.table().is_some())
    }

    pub fn commands(&self) -> &[Command] {
        if let Action::Commands(commands) = &self.action { commands } else { &[] }
    }

    pub fn maintains(&self) -> Option<&Maintain> {
        if let Action::Maintain(maintain) = &self.action { Some(maintain) } else { None }
    }

    /// Whether it may abort. Any statement of a statement rule may have a `raise(…)`.
    pub fn is_check(&self) -> bool {
        self.form == RuleForm::Statement
            || self.row.as_ref().is_some_and(|spec| spec.raises)
            || self.commands().iter().any(|command| matches!(command.effect, Effect::Abort))
    }

    /// Whether it is a check that can be tested against the rows as they are.
    pub fn is_standing_check(&self) -> bool {
        self.is_check() && !self.is_dynamic() && matches!(self.when, None | Some(When::Matched))
    }

    /// Whether the passing of time can change its matches.
    pub fn is_timed(&self) -> bool {
        self.query.is_timed()
    }

    /// The tables whose changes it notices.
    pub fn watched(&self) -> Vec<&Arc<Table>> {
        self.query.tables()
    }
}
