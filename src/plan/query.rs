//! Joins, and the subqueries within them.

use std::sync::Arc;

use super::{Aggregate, Derived, HeldSince, Operator, RowLayout, TableFunction, Timer};
use crate::catalog::{Storage, Table};
use crate::expr::{Comparison, Expr, Slot, Slots};
use crate::report::{Field, Record};
use crate::syntax::ast::EventKind;
use crate::value::{Affinity, Fields, Row};

/// What a variable ranges over.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Source {
    Table(Arc<Table>),
    Derived(Arc<Derived>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Variable {
    pub slot: Slot,
    pub name: String,
    pub source: Source,
    /// The conjuncts on this variable alone, with its row in slot 0.
    pub selection: Arc<[Expr]>,
    pub presence: Presence,
    /// Set if the variable is dynamic.
    pub event: Option<Box<ChangeSpec>>,
    /// Whether its rule names its rowid, so that a new rowid alone is a change.
    pub reads_rowid: bool,
    /// A change to its other fields is none to its rule.
    pub heard: Fields,
}

/// An outer join is several branches: one has the optional row, and one has no row that could join.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Presence {
    Required,
    Present,
    Absent,
}

/// The changes that a dynamic variable ranges over.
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

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Branch {
    pub block: Arc<Block>,
    pub outputs: Vec<Expr>,
}

/// The union of some branches, which read nothing from outside.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Query {
    pub branches: Vec<Branch>,
    pub facts: Option<Arc<HeldSince>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Subquery {
    pub slot: Slot,
    /// What its result depends on outside itself.
    pub needs: Slots,
    pub form: SubqueryForm,
    /// Whether it gives the first row in some order, for a test on which an `exists` was written.
    pub stands_for_exists: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum SubqueryForm {
    /// A lookup by key: in a grouped relation, if it is tied to its surroundings by equalities
    /// alone, or else in one that SQLite runs again.
    Decorrelated { groups: Arc<Derived>, keys: Vec<Expr> },
    /// Tied in some other way: joined anew, in its surroundings' frame, for each row affected.
    Correlated { branches: Vec<Branch>, aggregates: Vec<Aggregate> },
}

impl Source {
    /// The tables that its rows follow from.
    pub fn tables(&self) -> Vec<&Arc<Table>> {
        match self {
            Self::Table(table) => vec![table],
            Self::Derived(derived) => derived.query.tables(),
        }
    }

    pub fn name(&self) -> &str {
        match self {
            Self::Table(table) => &table.name,
            Self::Derived(derived) => &derived.label,
        }
    }

    pub fn table(&self) -> Option<&Arc<Table>> {
        if let Self::Table(table) = self { Some(table) } else { None }
    }

    pub fn derived(&self) -> Option<&Arc<Derived>> {
        if let Self::Derived(derived) = self { Some(derived) } else { None }
    }

    pub fn function(&self) -> Option<&TableFunction> {
        if let Operator::Function(it) = &self.derived()?.operator { Some(it) } else { None }
    }

    pub fn is_recurring(&self) -> bool {
        self.derived().is_some_and(|derived| matches!(derived.operator, Operator::Recurring(_)))
    }

    /// The name and position of each column that rows hold.
    pub fn fields(&self) -> Vec<(&str, usize)> {
        match self {
            Self::Table(table) => (table.columns.iter())
                .filter(|column| column.storage != Storage::Computed)
                .map(|column| (column.name.as_str(), column.position))
                .collect(),
            Self::Derived(derived) => derived
                .columns
                .iter()
                .enumerate()
                .map(|(index, name)| (name.as_str(), RowLayout::column(index)))
                .collect(),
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
        a.differs_from(b, first.into())
    }
}

impl Variable {
    /// One that ranges over all the rows of a relation.
    pub fn over(slot: Slot, name: String, source: Source) -> Self {
        let (selection, presence) = (Arc::default(), Presence::Required);
        Self {
            slot,
            name,
            source,
            selection,
            presence,
            event: None,
            reads_rowid: false,
            heard: Fields::ALL,
        }
    }

    /// Whether a row has changed, as its rule sees it.
    #[inline]
    pub fn differs(&self, a: &Row, b: &Row) -> bool {
        let differs =
            if self.reads_rowid { a.differs_from(b, 0) } else { self.source.differs(a, b) };
        differs && (self.heard == Fields::ALL || a.differs_in(b, self.heard))
    }

    pub fn event_table(&self) -> Option<&Arc<Table>> {
        self.source.table().filter(|table| table.event.is_some())
    }
}

impl Query {
    /// Whether the passing of time can change its rows.
    pub fn is_timed(&self) -> bool {
        let mut is_timed = false;
        for branch in &self.branches {
            branch.block.visit(&mut |block| is_timed |= !block.timers.is_empty());
        }
        is_timed
    }

    /// The relations beneath it that SQLite runs again.
    pub fn reruns(&self) -> Vec<&Derived> {
        let mut reruns = Vec::new();
        for branch in &self.branches {
            branch.block.visit(&mut |block| {
                let ranged =
                    block.variables.iter().filter_map(|variable| variable.source.derived());
                let looked_up =
                    block.subqueries.iter().filter_map(|subquery| match &subquery.form {
                        SubqueryForm::Decorrelated { groups, .. } => Some(groups),
                        SubqueryForm::Correlated { .. } => None,
                    });
                reruns.extend(
                    ranged
                        .chain(looked_up)
                        .map(Arc::as_ref)
                        .filter(|derived| derived.rerun().is_some()),
                );
            });
        }
        reruns
    }
}

impl Block {
    /// The slots that `expr` reads, and those that this block's subqueries read for it.
    pub fn reach(&self, expr: &Expr) -> Slots {
        let slots = expr.slots();
        let used = self.subqueries.iter().filter(|subquery| slots.meets(Slots::of(subquery.slot)));
        slots | used.map(|subquery| subquery.needs).collect()
    }

    /// Whether it has a timer, or ranges over an event table at any depth.
    pub fn has_timers_or_events(&self) -> bool {
        let mut tables = self.variables.iter().flat_map(|variable| variable.source.tables());
        !self.timers.is_empty() || tables.any(|table| table.event.is_some())
    }

    /// The affinity of a value that is a column of one of its tables.
    pub fn stored_affinity(&self, value: &Expr) -> Option<Affinity> {
        let Expr::Column { slot, position } = *value else { return None };
        let variable = self.variables.iter().find(|variable| variable.slot == slot)?;
        Some(variable.source.table()?.affinity_at(position))
    }

    /// Whether a value is such a column, which has a unique index to itself.
    pub fn is_unique(&self, value: &Expr) -> bool {
        let Expr::Column { slot, position } = *value else { return false };
        let tables =
            self.variables.iter().filter(|it| it.slot == slot).filter_map(|it| it.source.table());
        tables.flat_map(|table| &table.indexes).any(|index| {
            index.unique && matches!(&*index.columns, [only] if only.position == position)
        })
    }

    /// Whether a value is such a column, which a comparison never converts.
    pub fn is_compared_as_stored(&self, value: &Expr, how: &Comparison) -> bool {
        self.stored_affinity(value).is_some_and(|it| [Affinity::Blob, it].contains(&how.affinity))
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

impl Branch {
    /// Whether an output or a subquery reads these slots. Its conjuncts do not count.
    pub fn leaks(&self, outside: Slots) -> bool {
        self.outputs.iter().any(|output| output.slots().meets(outside))
            || self.block.subqueries.iter().any(|subquery| subquery.needs.meets(outside))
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

impl Query {
    /// The tables that it ranges over, at any depth.
    pub fn tables(&self) -> Vec<&Arc<Table>> {
        let mut tables = Vec::new();
        for branch in &self.branches {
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
