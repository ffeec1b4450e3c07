//! Binds a `from` and its `where`, as one block for each way that its outer joins can turn out.

use std::sync::Arc;

use super::call::cannot_keep_up;
use super::implied::add_implied;
use super::lateral::{Tie, Tied};
use super::order::leading_rows;
use super::scope::{Binder, Binding, Relation, Scope};
use super::subquery::Unknown;
use crate::compile::Referent;
use crate::error::{Error, Result};
use crate::expr::{Expr, Slot, Slots};
use crate::limits;
use crate::plan::{Block, Branch, ChangeSpec, Presence, Variable};
use crate::syntax::Place;
use crate::syntax::ast::{self, Comparator, Constraint, ExprKind, Item, JoinKind, Name};
use crate::value::Fields;

/// A term of a `from`, with its relation found and its `using` spelled out.
#[derive(Clone)]
pub struct Resolved {
    pub name: Name,
    pub relation: Relation,
    pub join: JoinKind,
    pub on: Vec<ast::Expr>,
    pub merged: Vec<String>,
    /// Set if it is a table-valued function.
    pub arguments: Option<Vec<ast::Expr>>,
    pub ties: Vec<Tie>,
}

impl Resolved {
    pub fn new(name: Name, relation: Relation) -> Self {
        Self {
            name,
            relation,
            join: JoinKind::Inner,
            on: Vec::new(),
            merged: Vec::new(),
            arguments: None,
            ties: Vec::new(),
        }
    }

    /// Whether its rows are kept when nothing before it joins them.
    fn is_preserved(&self) -> bool {
        matches!(self.join, JoinKind::Right | JoinKind::Full)
    }

    fn merges(&self, column: &str) -> bool {
        self.merged.iter().any(|merged| merged.eq_ignore_ascii_case(column))
    }
}

/// The ways in which the outer joins can turn out: for each, which of the ranges have a row. In the
/// first, all do.
fn outcomes(ranges: &[Resolved]) -> Vec<Vec<bool>> {
    let mut outcomes = vec![Vec::new()];
    for (index, range) in ranges.iter().enumerate() {
        let earlier = std::mem::take(&mut outcomes);
        let extended = |present| {
            earlier.iter().map(move |outcome: &Vec<bool>| [outcome, &[present][..]].concat())
        };
        outcomes.extend(extended(true));
        if matches!(range.join, JoinKind::Left | JoinKind::Full) {
            outcomes.extend(extended(false));
        }
        if range.is_preserved() {
            outcomes.push((0..=index).map(|other| other == index).collect());
        }
    }
    outcomes
}

pub fn branch_count(ranges: &[Resolved]) -> usize {
    outcomes(ranges).len()
}

/// Refuses a join in parentheses that starts at `first`, unless it would mean the same without them.
fn check_idle(from: &[ast::Range], first: usize, group: &ast::JoinGroup) -> Result<()> {
    let is_preserved = |range: &ast::Range| matches!(range.join, JoinKind::Right | JoinKind::Full);
    let inside = from[first..first + group.length].iter().map(|range| &range.constraint);
    let construct = if from[first].join == JoinKind::Left || from.iter().any(is_preserved) {
        "an outer join with a join in parentheses"
    } else if group.alias.is_some() {
        "a join in parentheses that has a name"
    } else if inside.chain([&group.constraint]).any(Constraint::merges) {
        "\"using\" or \"natural\" with a join in parentheses"
    } else {
        return Ok(());
    };
    Err(cannot_keep_up(construct, from[first].name.at))
}

/// Whether a right or full join has merged a column, so that its bare name may mean either side.
fn is_coalesced(ranges: &[Resolved], column: &str) -> bool {
    ranges.iter().any(|range| range.is_preserved() && range.merges(column))
}

impl Binder<'_> {
    pub fn resolve(&mut self, from: &[ast::Range]) -> Result<Vec<Resolved>> {
        let mut ranges: Vec<Resolved> = Vec::new();
        for (index, range) in from.iter().enumerate() {
            let name = range.name.clone();
            let at = range.name.at;
            limits::check(ranges.len() + 1, limits::VARIABLES, "variables in a rule", at)?;
            if ranges.iter().any(|earlier| earlier.name.is(&name.text)) {
                return Err(Error::definition(format!("{} is declared twice", name.text), at));
            }
            let Tied { relation, ties } = self.relation(range)?;
            if let Some(table) = relation.source.table() {
                self.findings.refer_to_table(&name, table);
            }
            let mut resolved = Resolved { join: range.join, ties, ..Resolved::new(name, relation) };
            if let ast::Source::Function(_, arguments) = &range.source {
                resolved.arguments = Some(arguments.clone());
            }
            spell_out(&range.constraint, &mut resolved, &ranges)?;
            if matches!(range.constraint, Constraint::Natural) {
                self.findings.refer(range.name.at, || Referent::Joined(resolved.merged.clone()));
            }
            for group in &range.groups {
                check_idle(from, index, group)?;
                resolved.on.extend(group.constraint.on().cloned());
            }
            self.expansion.has_full_join |= resolved.join == JoinKind::Full;
            ranges.push(resolved);
            let is_outer = |range: &&Resolved| range.join == JoinKind::Left || range.is_preserved();
            let what = "outer joins in one from";
            limits::check(ranges.iter().filter(is_outer).count(), limits::OUTER_JOINS, what, at)
                .map_err(|error| {
                    error.for_construct(&format!("more than {} {what}", limits::OUTER_JOINS))
                })?;
        }
        Ok(ranges)
    }

    /// Opens a scope with the variables of one branch, in these slots.
    pub fn open(&mut self, ranges: &[Resolved], slots: &[Slot], branch: usize) {
        let outcomes = outcomes(ranges);
        let present = &outcomes[branch];
        let mut bindings: Vec<Binding> = Vec::new();
        for (index, (range, &slot)) in ranges.iter().zip(slots).enumerate() {
            let mut binding = Binding::new(range.name.clone(), slot, range.relation.clone());
            binding.presence = match present[index] {
                false => Presence::Absent,
                true if outcomes.iter().all(|outcome| outcome[index]) => Presence::Required,
                true => Presence::Present,
            };
            let is_alone = range.join == JoinKind::Full && !present[..index].contains(&true);
            if range.join == JoinKind::Right || is_alone {
                for earlier in &mut bindings {
                    earlier.merged.extend_from_slice(&range.merged);
                }
            } else {
                binding.merged.clone_from(&range.merged);
            }
            bindings.push(binding);
            if range.join == JoinKind::Full {
                for (side, binding) in bindings.iter_mut().enumerate() {
                    // After a right join, the bare name never means an earlier side.
                    let is_hidden = |column: &str| {
                        let mut later = ranges[side + 1..].iter();
                        later.any(|range| range.join == JoinKind::Right && range.merges(column))
                    };
                    let shown = range.merged.iter().filter(|column| !is_hidden(column));
                    binding.coalesced.extend(shown.cloned());
                }
            }
        }
        self.scopes.push(Scope { bindings, ..Scope::default() });
    }

    /// Adds the joins' conditions to the open scope.
    pub fn require_joins(&mut self, ranges: &[Resolved]) -> Result<()> {
        let is_present = |binding: &Binding| binding.presence != Presence::Absent;
        let first = self.scope().bindings.iter().position(is_present).unwrap_or(0);
        for (index, range) in ranges.iter().enumerate().skip(first) {
            let at = range.name.at;
            let slot = self.scope().bindings[index].slot;
            if !is_present(&self.scope().bindings[index]) {
                let partner = Resolved { join: JoinKind::Inner, ..range.clone() };
                self.require_no_row(&[partner], &ast::Core::default(), at)?;
                continue;
            }
            if let Some(arguments) = &range.arguments {
                self.require_arguments(index, arguments, at)?;
            }
            for tie in &range.ties {
                tie.conjunct(slot).split_into(&mut self.scope().parts.conjuncts);
            }
            let on = ast::Expr { kind: ExprKind::And(range.on.clone()), at };
            if index == first && first > 0 {
                self.require_no_row(
                    &ranges[..first],
                    &ast::Core { filter: Some(on), ..ast::Core::default() },
                    at,
                )?;
            } else {
                self.require(&on)?;
            }
        }
        Ok(())
    }

    fn require_no_row(&mut self, ranges: &[Resolved], core: &ast::Core, at: Place) -> Result<()> {
        let joins = self.any_row(ranges, core, Unknown::MayBeFalse, at, |_| Ok(()))?;
        self.scope().parts.conjuncts.push(joins.negated());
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
            branches.push(Branch { block: Arc::new(self.take_block()), outputs });
            self.scopes.pop();
        }
        Ok(branches)
    }

    /// The open scope as a block, each single-variable conjunct in that variable's selection.
    pub fn take_block(&mut self) -> Block {
        let Scope { bindings, parts, .. } = self.scope();
        let mut parts = std::mem::take(parts);
        let probed = bindings.iter().filter(|it| it.event.is_none() && !it.is_changed_row);
        add_implied(&mut parts.conjuncts, probed.map(|it| Slots::of(it.slot)).collect());
        let mut variable = |binding: &Binding| {
            let has_other_event_kind = binding.event.as_ref().is_some_and(|event| {
                bindings.iter().any(|other| {
                    other.relation.source == binding.relation.source
                        && other.event.as_ref().is_some_and(|other| other.kind != event.kind)
                })
            });
            let selects = binding.presence != Presence::Absent && !has_other_event_kind;
            let own = |conjunct: &mut Expr| {
                selects
                    && conjunct.slots() == Slots::of(binding.slot)
                    && !matches!(conjunct, Expr::Yields(_))
            };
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
                heard: Fields::ALL,
                event: (binding.event.clone())
                    .map(|event| Box::new(ChangeSpec { has_other_event_kind, ..event })),
            }
        };
        let mut variables: Vec<_> = bindings.iter().map(&mut variable).collect();
        variables.sort_by_key(|variable| variable.slot);
        // Other branches may select differently, and must range over the same relations.
        if variables.iter().all(|variable| variable.presence == Presence::Required) {
            for variable in variables.iter_mut().filter(|variable| variable.event.is_none()) {
                if let Some(source) = leading_rows(variable) {
                    variable.source = source;
                }
            }
        }
        for variable in &variables {
            // Such a rule may compare a new row with a later version, in every column.
            if variable.event.as_ref().is_some_and(|event| event.has_other_event_kind)
                && let Some(table) = variable.source.table()
            {
                self.findings.read_all(table);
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

/// Gives a range the conditions that its `on`, `using` or `natural` stand for.
fn spell_out(constraint: &Constraint, range: &mut Resolved, earlier: &[Resolved]) -> Result<()> {
    let at = range.name.at;
    let owner =
        |column: &str| earlier.iter().find(|other| other.relation.column_index(column).is_some());
    match constraint {
        Constraint::None => {}
        Constraint::On(condition) => range.on.push(condition.clone()),
        Constraint::Using(columns) => range.merged.extend(columns.iter().map(|c| c.text.clone())),
        Constraint::Natural => {
            let shared = range.relation.column_names().into_iter().filter(|c| owner(c).is_some());
            range.merged = shared.map(str::to_owned).collect();
        }
    }
    for column in &range.merged {
        let missing = || Error::definition(format!("no earlier table has a column {column}"), at);
        let owner = &owner(column).ok_or_else(missing)?.name;
        let is_bare = is_coalesced(earlier, column);
        if is_bare && range.join == JoinKind::Right {
            return Err(cannot_keep_up("a right join using a column that another has merged", at));
        }
        let left = ast::Expr::column((!is_bare).then(|| owner.clone()), Name::new(column, at));
        let right = ast::Expr::column(Some(range.name.clone()), Name::new(column, at));
        range.on.push(ast::Expr::compare(Comparator::Equal, left, right));
    }
    Ok(())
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
        let names = range
            .relation
            .column_names()
            .into_iter()
            .filter(|name| !(skip_merged && range.merges(name)));
        let column = |name| {
            let is_bare = skip_merged && is_coalesced(ranges, name);
            ast::Expr::column(
                (!is_bare).then(|| Name::new(&range.name.text, at)),
                Name::new(name, at),
            )
        };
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
                let name = match (name, &expr.without_collate().0.kind) {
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
