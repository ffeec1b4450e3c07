//! What a rule compiles to. Equal parts of different rules share nodes in the network.

mod bounds;
mod describe;
mod retention;

use std::rc::Rc;

pub use bounds::Bounds;
pub use describe::Describer;
pub use retention::{Need, needs};

use smallvec::SmallVec;

use crate::catalog::{Storage, Table, TableId};
use crate::expr::{Comparison, Expr, Slot, Slots};
use crate::report::{Field, Record};
use crate::sqlite::Sql;
use crate::syntax::ast::{EventKind, Micros, When};
use crate::value::{Collation, Row, Sorting};

/// What a variable ranges over.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Source {
    Table(Rc<Table>),
    Derived(Rc<Derived>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Variable {
    pub slot: Slot,
    pub name: String,
    pub source: Source,
    /// The conjuncts on this variable alone, with its row in slot 0.
    pub selection: Rc<[Expr]>,
    pub presence: Presence,
    /// Set if the variable is dynamic.
    pub event: Option<Box<ChangeSpec>>,
    /// Whether its rule names its rowid, so that a new rowid alone is a change.
    pub reads_rowid: bool,
}

/// A left join is two branches: one has the optional row, and one has no row that could join.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Presence {
    Required,
    Present,
    Absent,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ChangeSpec {
    pub kind: EventKind,
    /// Of which one must differ, over slot 0. Empty for any.
    pub columns: Vec<Expr>,
    pub previous: Slot,
    /// Whether another variable sees the same rows under another kind of event. Where the rule
    /// measures a row from then depends on what it has used up, so no shared memory can select for
    /// it, and it must hear of every change.
    pub has_other_event_kind: bool,
}

/// A join: the combinations of its variables' rows for which the conjuncts hold.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Block {
    pub variables: Vec<Variable>,
    pub conjuncts: Vec<Expr>,
    /// Those that its conjuncts and its branch's outputs use.
    pub subqueries: Vec<Subquery>,
    pub timers: Vec<Timer>,
}

/// Says that an answer may change when the clock passes an event's time plus an offset.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Timer {
    pub slot: Slot,
    pub offset: Micros,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Branch {
    pub block: Rc<Block>,
    pub outputs: Vec<Expr>,
}

/// The union of some branches, which read nothing from outside.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Query {
    pub branches: Vec<Branch>,
    pub facts: Option<Rc<HeldSince>>,
}

/// A relation computed from others: a view, a `select` in `from`, or a subquery's results.
///
/// Without a grouping its rows are an identity and the branches' outputs. With one, the outputs
/// are the keys and then the aggregates' inputs, and its rows are an identity, the keys and the
/// aggregates.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Derived {
    pub label: String,
    pub columns: Vec<String>,
    pub query: Query,
    pub grouping: Option<Grouping>,
    /// Whether it calls a volatile function, and so cannot be cached past a transition.
    pub volatile: bool,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Grouping {
    pub keys: Vec<GroupKey>,
    pub aggregates: Vec<Aggregate>,
    /// Whether a key with no rows has a row too, as a subquery has a value for any key.
    pub total: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct GroupKey {
    pub comparison: Comparison,
    /// Whether NULL is a key like any other. If not, such rows are in no group.
    pub null_safe: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Aggregate {
    pub function: Function,
    /// The index of its value among the inputs. A separator follows it, then the terms of `order`.
    pub input: usize,
    pub order: Vec<Sorting>,
    pub distinct: Option<Collation>,
    pub exact: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Function {
    /// Whether there is any row. It has no input.
    Exists,
    /// It has no input.
    CountRows,
    Count,
    Sum,
    Total,
    Average,
    /// The first value in order that is not NULL: `min` and `max`.
    Extreme,
    /// The value of the first row in order.
    First,
    Concat,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Subquery {
    pub slot: Slot,
    /// What its result depends on outside itself.
    pub needs: Slots,
    pub form: SubqueryForm,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum SubqueryForm {
    /// Tied to its surroundings by equalities alone: a lookup in a grouped relation.
    Decorrelated { groups: Rc<Derived>, keys: Vec<Expr> },
    /// Tied in some other way: joined anew, in its surroundings' frame, for each row affected.
    Correlated { branches: Vec<Branch>, aggregates: Vec<Aggregate> },
}

/// What it takes to test that a rule's facts have held since its events began to arrive.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct HeldSince {
    pub rule: String,
    pub events: Vec<Tracked>,
    pub facts: Vec<Tracked>,
    /// Those that mention a fact, other than selections.
    pub conjuncts: Vec<Expr>,
    /// Whether a match can outlive the step in which its events arrive.
    pub needs_history: bool,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Tracked {
    pub slot: Slot,
    /// The positions that tell its rows apart in a way that `vacuum` does not change.
    pub identity: Vec<usize>,
    /// The positions that [`HeldSince::conjuncts`] read.
    pub read: Vec<usize>,
}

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

impl Function {
    pub fn name(self) -> &'static str {
        match self {
            Self::Exists => "exists",
            Self::CountRows | Self::Count => "count",
            Self::Sum => "sum",
            Self::Total => "total",
            Self::Average => "avg",
            Self::Extreme => "extreme",
            Self::First => "first",
            Self::Concat => "group_concat",
        }
    }
}

impl Source {
    pub fn name(&self) -> &str {
        match self {
            Self::Table(table) => &table.name,
            Self::Derived(derived) => &derived.label,
        }
    }

    pub fn table(&self) -> Option<&Rc<Table>> {
        if let Self::Table(table) = self { Some(table) } else { None }
    }

    /// The name and position of each column that rows hold.
    pub fn fields(&self) -> Vec<(&str, usize)> {
        match self {
            Self::Table(table) => (table.columns.iter())
                .filter(|column| column.storage != Storage::Computed)
                .map(|column| (column.name.as_str(), column.position))
                .collect(),
            Self::Derived(derived) => derived.columns.iter().map(String::as_str).zip(1..).collect(),
        }
    }

    /// A row for people to read.
    pub fn record(&self, name: &str, row: &Row) -> Record {
        let is_held = |position| !row.bytes().is_empty() && row.holds(position);
        let field = |(name, position): (&str, usize)| {
            is_held(position)
                .then(|| Field { name: name.to_owned(), value: row.get(position).to_value() })
        };
        Record {
            name: name.to_owned(),
            fields: self.fields().into_iter().filter_map(field).collect(),
        }
    }

    /// Whether some value differs. A change of identity alone counts only where it is a column's,
    /// or the table's only key.
    pub fn differs(&self, a: &Row, b: &Row) -> bool {
        let first = self.table().is_none_or(|table| table.rowid_is_incidental());
        a.tail(first.into()) != b.tail(first.into())
    }
}

impl Variable {
    /// Whether a row has changed, as its rule sees it.
    #[inline]
    pub fn differs(&self, a: &Row, b: &Row) -> bool {
        if self.reads_rowid { a != b } else { self.source.differs(a, b) }
    }

    pub fn event_table(&self) -> Option<&Rc<Table>> {
        self.source.table().filter(|table| table.event.is_some())
    }
}

impl Block {
    /// The slots that `expr` reads, and those that this block's subqueries read for it.
    pub fn reach(&self, expr: &Expr) -> Slots {
        let slots = expr.slots();
        let used = self.subqueries.iter().filter(|subquery| slots.meets(Slots::of(subquery.slot)));
        slots | used.map(|subquery| subquery.needs).collect()
    }

    /// Visits this block and all beneath it: its subqueries' and its derived variables'.
    pub fn visit<'a>(&'a self, visitor: &mut impl FnMut(&'a Self)) {
        visitor(self);
        let derived = self.variables.iter().filter_map(|variable| match &variable.source {
            Source::Derived(derived) => Some(derived.query.branches.as_slice()),
            Source::Table(_) => None,
        });
        for branch in derived.chain(self.subqueries.iter().map(Subquery::branches)).flatten() {
            branch.block.visit(visitor);
        }
    }
}

impl Subquery {
    pub fn branches(&self) -> &[Branch] {
        match &self.form {
            SubqueryForm::Decorrelated { groups, .. } => &groups.query.branches,
            SubqueryForm::Correlated { branches, .. } => branches,
        }
    }
}

impl Rule {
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

/// The time of the row in `slot`, plus an offset. NULL unless the table is an event table.
pub fn time_of(table: &Table, slot: Slot, offset: Micros) -> Expr {
    let column = table.event.as_ref().map(|event| table.columns[event.column].position);
    let time = column.map_or(Expr::NULL, |position| Expr::Column { slot, position });
    Expr::Time { time: Box::new(time), slot, offset }
}
