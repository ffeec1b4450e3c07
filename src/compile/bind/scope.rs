//! The binder's state, and how a name finds its column.

use std::sync::Arc;

use super::aggregate::AggregateScope;
use super::call::cannot_keep_up;
use super::expansion::Expansion;
use super::types::{Type, Typed};
use crate::catalog::{Preference, Schema, Storage, Table};
use crate::compile::Referent;
use crate::compile::environment::Environment;
use crate::compile::findings::Findings;
use crate::compile::forms::Changes;
use crate::error::{Error, Result};
use crate::expr::{Comparison, Expr, Slot};
use crate::limits;
use crate::plan::{ChangeSpec, Presence, Source, Subquery, Timer};
use crate::syntax::ast::{self, Comparator, EventKind, Name, RuleForm, TableName};
use crate::syntax::{Place, generating_expression};
use crate::value::{Affinity, Datum, Row};

/// Something to range over, with the types of its columns if it is derived.
#[derive(Clone)]
pub struct Relation {
    pub source: Source,
    pub types: Arc<[Type]>,
}

/// A variable in scope.
pub struct Binding {
    pub name: Name,
    pub slot: Slot,
    pub relation: Relation,
    pub presence: Presence,
    /// Columns that `using` merged into an earlier variable's.
    pub merged: Vec<String>,
    /// Columns whose bare names stand for either side of a full join.
    pub coalesced: Vec<String>,
    /// The slot of its previous row, if it is one of the rule's own variables.
    pub previous: Option<Slot>,
    pub event: Option<ChangeSpec>,
    /// Whether some expression names its rowid.
    pub reads_rowid: bool,
    /// Whether it is a row rule's `new` or `old`. As in a trigger, no bare name means one of its
    /// columns, and they have no affinity.
    pub is_changed_row: bool,
}

/// What binding has added to a block so far.
#[derive(Default)]
pub struct Parts {
    pub conjuncts: Vec<Expr>,
    pub subqueries: Vec<Subquery>,
    pub timers: Vec<Timer>,
}

#[derive(Default)]
pub struct Scope {
    pub bindings: Vec<Binding>,
    pub parts: Parts,
    /// The result columns, whose names the other clauses may use.
    pub items: Vec<ast::Item>,
    /// Set while binding the results of a query that aggregates.
    pub aggregating: Option<AggregateScope>,
}

/// What a `?` is bound as.
pub enum Parameters {
    Refused,
    Open,
    /// The field of this row.
    Bound(Row),
}

/// Turns syntax into plans, resolving every name.
pub struct Binder<'a> {
    pub env: Environment<'a>,
    pub findings: Findings,
    pub expansion: Expansion,
    pub form: RuleForm,
    pub parameters: Parameters,
    /// The one of `new` and `old` that no event of the row rule has.
    pub missing_row: Option<Slot>,
    /// Set in a statement rule.
    pub changes: Option<Changes>,
    /// Whether `clock()` stands for a trial reading: see [`super::deadline`].
    pub tries_clock: bool,
    /// Whether an unknown function is left to fail when it is called.
    pub lenient: bool,
    /// Whether `previous` may still make a variable dynamic.
    pub in_condition: bool,
    /// Whether a column that is declared as money counts as money here.
    pub exact: bool,
    pub scopes: Vec<Scope>,
    /// The scopes around the derived relation that is being bound, which it may not read.
    pub enclosing: Vec<Scope>,
    pub subquery_depth: usize,
    pub next_slot: Slot,
    /// The values of the scalar subqueries directly in the rule's condition.
    pub scalars: Vec<Expr>,
}

/// A column of a variable in scope.
#[derive(Clone, Copy)]
pub struct Found {
    pub depth: usize,
    pub binding: usize,
    /// `None` is the rowid.
    pub column: Option<usize>,
}

impl Parts {
    /// Drops the subqueries that were given this slot or a later one.
    pub fn forget_from(&mut self, slot: Slot) {
        self.subqueries.retain(|subquery| subquery.slot < slot);
    }
}

impl Relation {
    pub fn table(table: Arc<Table>) -> Self {
        Self { source: Source::Table(table), types: Arc::default() }
    }

    pub fn column_names(&self) -> Vec<&str> {
        match &self.source {
            Source::Table(table) => table.columns.iter().map(|column| &*column.name).collect(),
            Source::Derived(derived) => derived.columns.iter().map(String::as_str).collect(),
        }
    }

    pub fn column_index(&self, name: &str) -> Option<usize> {
        match &self.source {
            Source::Table(table) => table.column_index(name),
            Source::Derived(derived) => {
                derived.columns.iter().position(|column| column.eq_ignore_ascii_case(name))
            }
        }
    }
}

impl Binding {
    pub fn new(name: Name, slot: Slot, relation: Relation) -> Self {
        Self {
            name,
            slot,
            relation,
            presence: Presence::Required,
            merged: Vec::new(),
            coalesced: Vec::new(),
            previous: None,
            event: None,
            reads_rowid: false,
            is_changed_row: false,
        }
    }

    fn is_coalesced(&self, column: &str) -> bool {
        self.coalesced.iter().any(|merged| merged.eq_ignore_ascii_case(column))
    }

    fn is_merged(&self, column: &str) -> bool {
        self.merged.iter().any(|merged| merged.eq_ignore_ascii_case(column))
    }
}

pub fn spelled(column: &ast::Column) -> String {
    match &column.variable {
        Some(variable) => format!("{}.{}", variable.text, column.name.text),
        None => column.name.text.clone(),
    }
}

pub fn place_of(column: &ast::Column) -> Place {
    let start = column.variable.as_ref().unwrap_or(&column.name).at.start;
    Place { start, end: column.name.at.end }
}

pub fn ambiguous(name: &Name) -> Error {
    Error::definition(format!("ambiguous column name: {}", name.text), name.at)
}

impl<'a> Binder<'a> {
    pub fn new(schema: &'a Schema, preference: Preference) -> Result<Self> {
        Ok(Self {
            env: Environment::new(schema, preference)?,
            findings: Findings::default(),
            expansion: Expansion::default(),
            form: RuleForm::Production,
            parameters: Parameters::Refused,
            missing_row: None,
            changes: None,
            tries_clock: false,
            lenient: false,
            in_condition: false,
            exact: true,
            scopes: Vec::new(),
            enclosing: Vec::new(),
            subquery_depth: 0,
            next_slot: Slot::FIRST,
            scalars: Vec::new(),
        })
    }

    pub fn scope(&mut self) -> &mut Scope {
        self.scopes.last_mut().expect("expressions are bound within a scope")
    }

    pub fn allocate(&mut self, at: Place) -> Result<Slot> {
        let slot = self.next_slot;
        self.next_slot = slot.plus(1);
        let what = "variables and subqueries in a rule, where the rule's own variables count twice";
        match limits::check(self.next_slot.index(), limits::VARIABLES, what, at) {
            Ok(()) => Ok(slot),
            Err(error) if self.expansion.has_full_join => {
                Err(error.for_construct("a query with so many full joins"))
            }
            Err(error) => Err(error),
        }
    }

    pub fn table(&mut self, name: &TableName) -> Result<Arc<Table>> {
        let table = self.env.table(name)?;
        self.env.trust.check_table(&table, name.name.at)?;
        self.findings.refer_to_table(&name.name, &table);
        if !self.findings.mentions.contains(&table.id) {
            self.findings.mentions.push(table.id);
        }
        Ok(table)
    }

    pub fn variable(&self, name: &Name) -> Result<Found> {
        let found = self.scopes.iter().enumerate().rev().find_map(|(depth, scope)| {
            let binding = scope.bindings.iter().position(|binding| binding.name.is(&name.text))?;
            Some(Found { depth, binding, column: None })
        });
        if let Some(table) = found.and_then(|found| self.binding(found).relation.source.table()) {
            self.findings.refer_to_table(name, table);
        }
        let bindings = self.scopes.iter().flat_map(|scope| &scope.bindings);
        found.ok_or_else(|| {
            Error::unknown("variable", &name.text, bindings.map(|b| &b.name.text), name.at)
        })
    }

    pub fn binding(&self, found: Found) -> &Binding {
        &self.scopes[found.depth].bindings[found.binding]
    }

    /// The column that a name means in the scope at `depth`.
    pub fn find_at(&self, depth: usize, column: &ast::Column) -> Result<Option<Found>> {
        let name = &column.name.text;
        let candidates = || {
            self.scopes[depth].bindings.iter().enumerate().filter(|(_, binding)| {
                match &column.variable {
                    Some(variable) => binding.name.is(&variable.text),
                    None => !binding.is_merged(name) && !binding.is_changed_row,
                }
            })
        };
        let mut columns = candidates().filter_map(|(binding, candidate)| {
            Some(Found { depth, binding, column: Some(candidate.relation.column_index(name)?) })
        });
        let mut rowids = candidates().filter_map(|(binding, candidate)| {
            let is_rowid = candidate.relation.source.table()?.is_rowid_name(name);
            is_rowid.then_some(Found { depth, binding, column: None })
        });
        match (columns.next(), columns.next()) {
            (Some(_), Some(_)) => Err(ambiguous(&column.name)),
            (None, _) => Ok(match (rowids.next(), rowids.next()) {
                (only, None) => only,
                _ => None,
            }),
            (found, None) => Ok(found),
        }
    }

    pub fn column(&mut self, column: &ast::Column) -> Result<Typed> {
        for depth in (0..self.scopes.len()).rev() {
            if let Some(found) = self.find_at(depth, column)? {
                return match self.scopes[depth].aggregating.is_some() {
                    true => self.aggregated_column(depth, column),
                    false => self.found_column(found, column),
                };
            }
            let named = |item: &ast::Item| matches!(item, ast::Item::Value { name: Some(name), .. } if name.is(&column.name.text));
            let alias = self.scopes[depth].items.iter().position(named);
            if let Some(alias) = alias
                && column.variable.is_none()
                && !column.previous
            {
                self.findings.refer(column.name.at, || Referent::NoColumn);
                // Hiding the names meanwhile keeps an alias from meaning itself.
                let items = std::mem::take(&mut self.scopes[depth].items);
                let value = items[alias].expr().map(|expr| self.expr(expr));
                self.scopes[depth].items = items;
                return value.expect("a named item has a value");
            }
        }
        if self.is_enclosing(column) {
            let construct =
                format!("a query in \"from\" or \"with\" that uses {}", spelled(column));
            return Err(cannot_keep_up(&construct, place_of(column)));
        }
        if column.double_quoted {
            self.note_quoted_text(&column.name);
            return Ok(Expr::Constant(Datum::text(&column.name.text)).into());
        }
        Err(self.unknown_column(column))
    }

    /// Takes a word in double quotes for text. Where those make a name, it may be misspelt.
    pub fn note_quoted_text(&mut self, word: &Name) {
        self.findings.refer(word.at, || Referent::NoColumn);
        if self.form != RuleForm::Production {
            let word = &word.text;
            self.findings.warnings.push(format!(
                "\"{word}\" names no column, so it is text: write '{word}' if that is meant"
            ));
        }
    }

    fn is_enclosing(&self, column: &ast::Column) -> bool {
        let name = &column.name.text;
        let has_it = |binding: &Binding| {
            let is_rowid =
                binding.relation.source.table().is_some_and(|table| table.is_rowid_name(name));
            column.variable.as_ref().is_none_or(|variable| binding.name.is(&variable.text))
                && (is_rowid || binding.relation.column_index(name).is_some())
        };
        self.enclosing.iter().flat_map(|scope| &scope.bindings).any(has_it)
    }

    pub fn unknown_column(&self, column: &ast::Column) -> Error {
        if let Some(Err(error)) = column.variable.as_ref().map(|name| self.variable(name)) {
            return error;
        }
        let known = (self.scopes.iter().flat_map(|scope| &scope.bindings))
            .filter(|binding| {
                column.variable.as_ref().is_none_or(|name| name.is(&binding.name.text))
            })
            .flat_map(|binding| binding.relation.column_names());
        Error::unknown("column", &spelled(column), known, place_of(column))
    }

    fn found_column(&mut self, found: Found, column: &ast::Column) -> Result<Typed> {
        let at = place_of(column);
        let slot =
            if column.previous { self.previous_slot(found, at)? } else { self.binding(found).slot };
        self.scopes[found.depth].bindings[found.binding].reads_rowid |= found.column.is_none();
        self.findings.reads_rowid |= found.column.is_none();
        let Binding { relation, is_changed_row, .. } = self.binding(found);
        let relation = relation.clone();
        let is_changed_row = *is_changed_row;
        if is_changed_row && self.missing_row == Some(slot) {
            let event = if self.binding(found).name.is("old") { "an insert" } else { "a delete" };
            return Err(Error::definition(
                format!("no such column: {}, as {event} has no such row", spelled(column)),
                at,
            ));
        }
        let table = relation.source.table().map(|table| &**table);
        match found.column {
            Some(_) => self.findings.refer_to_column(column, &self.binding(found).name.text, table),
            None => self.findings.refer_to_rowid(column, table),
        }
        let mut value = self.column_of(&relation, slot, found.column, at)?;
        if is_changed_row && !matches!(value.expr, Expr::Column { position: 0, .. }) {
            value.ty.affinity = None;
        }
        if column.variable.is_none() && self.binding(found).is_coalesced(&column.name.text) {
            value.expr = self.coalesced(found, value.expr, &column.name)?;
            value.ty.is_declared = false;
            // Whichever side has the row, SQLite takes the collation of the first.
            let sides = self.scopes[found.depth].bindings.iter();
            let first =
                sides.filter(|side| side.is_coalesced(&column.name.text)).find_map(|side| {
                    let index = side.relation.column_index(&column.name.text)?;
                    Some((side.relation.clone(), side.slot, index))
                });
            if let Some((relation, slot, index)) = first {
                value.ty.collation = self.column_of(&relation, slot, Some(index), at)?.ty.collation;
            }
        }
        Ok(value)
    }

    /// A column that a full join has merged, given the side that has it in this branch.
    fn coalesced(&mut self, found: Found, side: Expr, name: &Name) -> Result<Expr> {
        if self.in_condition || self.binding(found).previous.is_none() {
            // Wrapped, it is not taken for that side's own column.
            return Ok(Expr::Coalesce(Box::new([side])));
        }
        // An action is bound once for all the branches.
        let merged =
            self.scopes[found.depth].bindings.iter().filter(|b| b.is_coalesced(&name.text));
        let sides: Vec<_> =
            merged.map(|binding| (binding.relation.clone(), binding.slot)).collect();
        let mut values = Vec::new();
        for (relation, slot) in sides {
            if let Some(index) = relation.column_index(&name.text) {
                values.push(self.column_of(&relation, slot, Some(index), name.at)?.expr);
            }
        }
        Ok(Expr::Coalesce(values.into()))
    }

    fn previous_slot(&mut self, found: Found, at: Place) -> Result<Slot> {
        let binding = &mut self.scopes[found.depth].bindings[found.binding];
        let why = match (&binding.event, binding.previous) {
            (Some(event), _) if event.kind == EventKind::Replace => return Ok(event.previous),
            (Some(event), _) if event.kind == EventKind::Append => "its rows are new",
            (Some(_), _) => "its rows are deleted ones, which already have their last values",
            (None, None) => "it belongs to a subquery",
            _ if binding.presence != Presence::Required => {
                "it is the optional side of an outer join"
            }
            _ if !self.in_condition => "neither \"on replace\" nor the condition makes it dynamic",
            (None, Some(previous)) => {
                binding.event = Some(ChangeSpec {
                    kind: EventKind::Replace,
                    columns: Vec::new(),
                    previous,
                    has_other_event_kind: false,
                });
                return Ok(previous);
            }
        };
        Err(Error::definition(format!("{} has no previous values: {why}", binding.name.text), at))
    }

    pub fn column_type(&self, table: &Table, column: usize, at: Place) -> Result<Type> {
        let column = &table.columns[column];
        let collation =
            (column.storage != Storage::Rowid).then(|| self.env.collation(&column.collation, at));
        let affinity = Some(column.affinity);
        let collation = collation.transpose()?;
        Ok(Type {
            affinity,
            is_declared: true,
            collation,
            explicit: false,
            decimal: column.decimal && self.exact,
            may_choose_text: column.affinity == Affinity::Blob && column.decimal,
        })
    }

    /// A column of the row in `slot`, or its rowid.
    fn column_of(
        &mut self,
        relation: &Relation,
        slot: Slot,
        column: Option<usize>,
        at: Place,
    ) -> Result<Typed> {
        let field = |position| Expr::Column { slot, position };
        let Some(index) = column else {
            let ty = Type { affinity: Some(Affinity::Integer), ..Type::default() };
            return Ok(Typed { expr: field(0), ty });
        };
        let Source::Table(table) = &relation.source else {
            return Ok(Typed {
                expr: self.derived_column(relation, slot, index),
                ty: relation.types[index].clone(),
            });
        };
        self.findings.read(table, index);
        let column = &table.columns[index];
        let ty = self.column_type(table, index, at)?;
        if column.storage != Storage::Computed {
            return Ok(Typed { expr: field(column.position), ty });
        }
        let value = generating_expression(&table.sql, index)
            .and_then(|definition| self.schema_expr(relation, table, slot, &definition))
            .map_err(|error| error.at(at))?;
        let has_row = Expr::compare(Comparator::IsNot, Comparison::EXACT, field(0), Expr::NULL);
        Ok(Typed {
            expr: Expr::only_if(has_row, Expr::Stored(column.affinity, Box::new(value))),
            ty,
        })
    }

    /// Binds an expression that the schema has over a table's row, as SQLite would: never as money.
    pub fn schema_expr(
        &mut self,
        relation: &Relation,
        table: &Table,
        slot: Slot,
        definition: &ast::Expr,
    ) -> Result<Expr> {
        let binding = Binding::new(Name::new(&table.name, definition.at), slot, relation.clone());
        let scope = Scope { bindings: vec![binding], ..Scope::default() };
        let outer = std::mem::replace(&mut self.scopes, vec![scope]);
        let was_exact = std::mem::replace(&mut self.exact, false);
        let references = self.findings.references.take();
        let value = self.expr(definition);
        self.scopes = outer;
        self.exact = was_exact;
        self.findings.references = references;
        Ok(value?.expr)
    }
}
