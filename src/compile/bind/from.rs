//! Binds a `from` and its `where`, as one block for each way that its left joins can turn out.

use std::rc::Rc;

use super::call::cannot_keep_up;
use super::scope::{Binder, Binding, Relation, Scope};
use super::subquery::Unknown;
use crate::error::{Error, Result};
use crate::expr::{Expr, Slot, Slots};
use crate::limits;
use crate::plan::{Block, Branch, ChangeSpec, Presence, Variable};
use crate::syntax::ast::{self, Comparator, Constraint, ExprKind, Item, JoinKind, Name};

/// A term of a `from`, with its relation found and its `using` spelled out.
#[derive(Clone)]
pub struct Resolved {
    pub name: Name,
    pub relation: Relation,
    pub optional: bool,
    pub on: Vec<ast::Expr>,
    pub merged: Vec<String>,
}

/// How many branches the ranges have. In branch `n`, the optional variables whose bits are set in
/// `n` are absent.
pub fn branch_count(ranges: &[Resolved]) -> usize {
    1 << ranges.iter().filter(|range| range.optional).count()
}

impl Binder<'_> {
    pub fn resolve(&mut self, from: &[ast::Range]) -> Result<Vec<Resolved>> {
        let mut ranges: Vec<Resolved> = Vec::new();
        for range in from {
            let name = range.name.clone();
            let at = range.name.at;
            limits::check(ranges.len() + 1, limits::VARIABLES, "variables in a rule", at)?;
            if ranges.iter().any(|earlier| earlier.name.is(&name.text)) {
                return Err(Error::definition(format!("{} is declared twice", name.text), at));
            } else if matches!(range.join, JoinKind::Right | JoinKind::Full) {
                return Err(cannot_keep_up("a right or full join", at));
            }
            let relation = self.relation(range)?;
            if let Some(table) = relation.source.table() {
                self.refer_to_table(&name, table);
            }
            let owner = |column: &str| {
                ranges.iter().find(|earlier| earlier.relation.column_index(column).is_some())
            };
            let mut on = Vec::new();
            let mut merged = Vec::new();
            match &range.constraint {
                Constraint::None => {}
                Constraint::On(condition) => on.push(condition.clone()),
                Constraint::Using(columns) => merged.extend(columns.iter().map(|c| c.text.clone())),
                Constraint::Natural => {
                    let shared = relation.column_names().into_iter().filter(|c| owner(c).is_some());
                    merged.extend(shared.map(str::to_owned));
                }
            }
            for column in &merged {
                let missing =
                    || Error::definition(format!("no earlier table has a column {column}"), at);
                let side =
                    |name: &Name| ast::Expr::column(Some(name.clone()), Name::new(column, at));
                let left = side(&owner(column).ok_or_else(missing)?.name);
                on.push(ast::Expr::compare(Comparator::Equal, left, side(&name)));
            }
            ranges.push(Resolved {
                name,
                relation,
                optional: range.join == JoinKind::Left,
                on,
                merged,
            });
            let optional = ranges.iter().filter(|range| range.optional).count();
            limits::check(optional, limits::LEFT_JOINS, "left joins in one from", at)?;
        }
        Ok(ranges)
    }

    /// Opens a scope with the variables of one branch, in these slots.
    pub fn open(&mut self, ranges: &[Resolved], slots: &[Slot], branch: usize) {
        let mut optional: Vec<Slot> = Vec::new();
        optional.extend(
            ranges.iter().zip(slots).filter(|(range, _)| range.optional).map(|(_, slot)| slot),
        );
        optional.sort_unstable();
        let binding = |(range, &slot): (&Resolved, &Slot)| Binding {
            presence: match optional.binary_search(&slot) {
                Ok(bit) if branch >> bit & 1 == 1 => Presence::Absent,
                Ok(_) => Presence::Present,
                Err(_) => Presence::Required,
            },
            merged: range.merged.clone(),
            ..Binding::new(range.name.clone(), slot, range.relation.clone())
        };
        let bindings = ranges.iter().zip(slots).map(binding).collect();
        self.scopes.push(Scope { bindings, ..Scope::default() });
    }

    /// Adds the joins' conditions to the open scope.
    pub fn require_joins(&mut self, ranges: &[Resolved]) -> Result<()> {
        for (index, range) in ranges.iter().enumerate() {
            if self.scope().bindings[index].presence == Presence::Absent {
                let partner = Resolved { optional: false, merged: Vec::new(), ..range.clone() };
                let joins = self.any_row(
                    &[partner],
                    &ast::Core::default(),
                    Unknown::MayBeFalse,
                    range.name.at,
                    |_| Ok(()),
                )?;
                self.scope().parts.conjuncts.push(joins.negated());
            } else {
                for on in &range.on {
                    self.require(on)?;
                }
            }
        }
        Ok(())
    }

    /// Binds each branch of a query. `outputs` runs in the branch's scope, and may add conjuncts.
    pub fn branches(
        &mut self,
        ranges: &[Resolved],
        core: &ast::Core,
        mut outputs: impl FnMut(&mut Self) -> Result<Vec<Expr>>,
    ) -> Result<Vec<Branch>> {
        let mut branches = Vec::new();
        for branch in 0..branch_count(ranges) {
            // With no enclosing scope, each branch has a frame of its own.
            if self.scopes.is_empty() {
                self.next_slot = Slot::FIRST.plus(1);
            }
            let slots: Result<Vec<_>> =
                ranges.iter().map(|range| self.allocate(range.name.at)).collect();
            self.open(ranges, &slots?, branch);
            let named =
                core.items.iter().filter(|item| matches!(item, Item::Value { name: Some(_), .. }));
            self.scope().items = named.cloned().collect();
            self.require_joins(ranges)?;
            if let Some(filter) = &core.filter {
                self.require(filter)?;
            }
            let outputs = outputs(self)?;
            branches.push(Branch { block: Rc::new(self.take_block()), outputs });
            self.scopes.pop();
        }
        Ok(branches)
    }

    /// The open scope as a block, each single-variable conjunct in that variable's selection.
    pub fn take_block(&mut self) -> Block {
        let Scope { bindings, parts, .. } = self.scope();
        let mut parts = std::mem::take(parts);
        let mut variable = |binding: &Binding| {
            let has_other_event_kind = binding.event.as_ref().is_some_and(|event| {
                bindings.iter().any(|other| {
                    other.relation.source == binding.relation.source
                        && other.event.as_ref().is_some_and(|other| other.kind != event.kind)
                })
            });
            let selects = binding.presence != Presence::Absent && !has_other_event_kind;
            let own = |conjunct: &mut Expr| selects && conjunct.slots() == Slots::of(binding.slot);
            Variable {
                slot: binding.slot,
                name: binding.name.text.clone(),
                source: binding.relation.source.clone(),
                selection: parts
                    .conjuncts
                    .extract_if(.., own)
                    .map(|test| test.moved_to(Slot::FIRST))
                    .collect(),
                presence: binding.presence,
                reads_rowid: false,
                event: (binding.event.clone())
                    .map(|event| Box::new(ChangeSpec { has_other_event_kind, ..event })),
            }
        };
        let mut variables: Vec<_> = bindings.iter().map(&mut variable).collect();
        variables.sort_by_key(|variable| variable.slot);
        for variable in &variables {
            // Such a rule may compare a new row with a later version, in every column.
            if variable.event.as_ref().is_some_and(|event| event.has_other_event_kind)
                && let Some(table) = variable.source.table()
            {
                self.read_all(table);
            }
        }
        parts.conjuncts.shrink_to_fit();
        Block {
            variables,
            conjuncts: parts.conjuncts,
            subqueries: parts.subqueries,
            timers: parts.timers,
        }
    }
}

/// A result column.
pub struct Output {
    pub name: String,
    pub expr: ast::Expr,
    /// Whether `as` or `*` gave the name, which `order by` then takes before any column's.
    pub named: bool,
}

/// A core's result columns, with `*` and `v.*` spelled out.
pub fn result_columns(items: &[Item], ranges: &[Resolved]) -> Result<Vec<Output>> {
    let mut outputs = Vec::new();
    let columns = |range: &Resolved, skip_merged: bool, at| -> Vec<Output> {
        let merged =
            |name: &str| range.merged.iter().any(|merged| merged.eq_ignore_ascii_case(name));
        let names =
            range.relation.column_names().into_iter().filter(|name| !(skip_merged && merged(name)));
        let variable = Name::new(&range.name.text, at);
        let column = |name| ast::Expr::column(Some(variable.clone()), Name::new(name, at));
        names
            .map(|name| Output { name: name.to_owned(), expr: column(name), named: true })
            .collect()
    };
    for item in items {
        match item {
            Item::Everything(at) => {
                outputs.extend(ranges.iter().flat_map(|range| columns(range, true, *at)))
            }
            Item::Value { expr: ast::Expr { kind: ExprKind::All(all), at }, .. } => {
                let name = &all.variable;
                if all.previous {
                    return Err(Error::definition(
                        "only an action may use \"previous\" with \"all\"",
                        *at,
                    ));
                }
                let known = ranges.iter().map(|range| &range.name.text);
                let range = ranges.iter().find(|range| range.name.is(&name.text));
                let range =
                    range.ok_or_else(|| Error::unknown("variable", &name.text, known, name.at))?;
                outputs.extend(columns(range, false, name.at));
            }
            Item::Value { expr, name } => {
                let named = name.is_some();
                let name = match (name, &expr.kind) {
                    (Some(name), _) | (None, ExprKind::Column(ast::Column { name, .. })) => {
                        name.text.clone()
                    }
                    _ => format!("column{}", outputs.len() + 1),
                };
                outputs.push(Output { name, expr: expr.clone(), named });
            }
        }
    }
    Ok(outputs)
}

/// What a term of `group by` or `order by` means: a number is that result column.
pub fn by_ordinal<'a>(term: &'a ast::Expr, outputs: &'a [Output]) -> Result<&'a ast::Expr> {
    let ExprKind::Literal(ast::Literal::Integer(ordinal)) = term.kind else { return Ok(term) };
    let output = usize::try_from(ordinal).ok().and_then(|n| outputs.get(n.checked_sub(1)?));
    let missing = || Error::definition(format!("there is no result column {ordinal}"), term.at);
    output.map(|output| &output.expr).ok_or_else(missing)
}
