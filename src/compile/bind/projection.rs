//! Binds one `select` of a query: the rows that it gives, before they are made a relation.

use std::sync::Arc;

use hashbrown::HashSet;

use super::aggregate::{Clauses, Results};
use super::call::cannot_keep_up;
use super::from::{Output, Resolved, result_columns};
use super::scope::{Binder, Binding, Parts, Relation, Scope};
use super::terms::group_term;
use super::types::Type;
use super::window::has_window;
use crate::error::{Error, Result};
use crate::expr::{Comparison, Expr, Slot};
use crate::plan::{Branch, Derived, GroupKey, Grouping, Operator, Query, RowLayout, Source};
use crate::syntax::Place;
use crate::syntax::ast::{self, Name};
use crate::value::Affinity;

#[derive(Default)]
pub struct Projection {
    pub branches: Vec<Branch>,
    /// Those of the first outputs. The others are for our own use.
    pub names: Vec<String>,
    pub types: Vec<Type>,
    /// Whether it calls a volatile function.
    pub volatile: bool,
}

/// A `select` whose `from` is resolved.
pub struct Selection<'a> {
    pub core: &'a ast::Core,
    pub ranges: Vec<Resolved>,
    pub outputs: Vec<Output>,
    /// Values whose rows the `select` must treat apart, as if it ran once for each.
    pub ties: &'a [ast::Expr],
}

impl Binder<'_> {
    pub fn selection<'a>(
        &mut self,
        core: &'a ast::Core,
        ties: &'a [ast::Expr],
    ) -> Result<Selection<'a>> {
        let ranges = self.resolve(&core.from)?;
        Ok(Selection { outputs: result_columns(&core.items, &ranges)?, core, ranges, ties })
    }

    /// The result columns, the ties and then some `extras`, before any `distinct`.
    pub fn projection(
        &mut self,
        selection: &Selection<'_>,
        extras: &[&ast::Expr],
        name: &Name,
    ) -> Result<Projection> {
        let visible = selection.outputs.iter().map(|output| &output.expr);
        let results: Vec<_> = visible.chain(selection.ties).chain(extras.iter().copied()).collect();
        let mut rows = match results.iter().copied().any(has_window) {
            true => self.windowed(selection, &results, name)?,
            false => self.values(selection, &results, self.is_aggregating(selection.core), name)?,
        };
        rows.names = unique_names(&selection.outputs);
        for ty in &mut rows.types[..selection.outputs.len()] {
            *ty = self.column_result(ty);
        }
        Ok(rows)
    }

    /// Some values for each row of a `select`, or for each of its groups.
    pub fn values(
        &mut self,
        selection: &Selection<'_>,
        results: &[&ast::Expr],
        aggregates: bool,
        name: &Name,
    ) -> Result<Projection> {
        let Selection { core, ranges, outputs, ties } = selection;
        let volatile_calls = self.findings.volatile_calls;
        if !aggregates {
            let mut types = Vec::new();
            let branches = self.branches(ranges, core, |binder| {
                let values = binder.exprs(results.iter().copied())?;
                types = values.iter().map(|value| value.ty.clone()).collect();
                Ok(values.into_iter().map(|value| value.expr).collect())
            })?;
            return Ok(Projection {
                branches,
                names: Vec::new(),
                types,
                volatile: self.findings.volatile_calls > volatile_calls,
            });
        }
        if core.group_by.is_empty() && !ties.is_empty() {
            return Err(cannot_keep_up(
                "a correlated query in \"from\" that aggregates all its rows",
                name.at,
            ));
        }
        let terms: Vec<_> =
            core.group_by.iter().map(|term| group_term(term, outputs)).collect::<Result<_>>()?;
        let group_by = terms.iter().chain(*ties).collect();
        let results = results.iter().copied().chain(&core.having).collect();
        let mut bound =
            self.aggregation(ranges, &Clauses { core, group_by, results }, Results::Group)?;
        if core.having.is_some()
            && let Some(having) = bound.results.pop()
        {
            having.expr.split_into(&mut bound.parts.conjuncts);
        }
        let volatile = self.findings.volatile_calls > volatile_calls;
        let keys = self.group_keys(&bound.keys, name.at)?;
        let key_names = (1..=keys.len()).map(|n| format!("key{n}"));
        let names = key_names
            .chain(bound.aggregates.iter().map(|a| a.function.name().to_owned()))
            .collect();
        let grouping = Grouping { total: keys.is_empty(), keys, aggregates: bound.aggregates };
        let groups = Projection { branches: bound.branches, names, types: Vec::new(), volatile };
        let groups = groups.into_relation(name, Operator::Group(grouping));
        let types = bound.results.iter().map(|result| result.ty.clone()).collect();
        let outputs = bound.results.into_iter().map(|result| result.expr).collect();
        let branches = vec![self.over(groups, name, bound.parts, outputs)];
        Ok(Projection { branches, names: Vec::new(), types, volatile })
    }

    /// A branch with one variable, in slot 0.
    pub fn over(
        &mut self,
        relation: Relation,
        name: &Name,
        parts: Parts,
        outputs: Vec<Expr>,
    ) -> Branch {
        let bindings = vec![Binding::new(name.clone(), Slot::FIRST, relation)];
        self.scopes.push(Scope { bindings, parts, ..Scope::default() });
        let block = Arc::new(self.take_block());
        self.scopes.pop();
        Branch { block, outputs }
    }

    pub fn group_keys<'t>(
        &self,
        types: impl IntoIterator<Item = &'t Type>,
        at: Place,
    ) -> Result<Vec<GroupKey>> {
        let key = |ty: &Type| match ty.collation_or(&self.env.binary) {
            collation if collation.has_keys() => Ok(GroupKey {
                comparison: Comparison { affinity: Affinity::Blob, collation },
                null_safe: true,
            }),
            _ => Err(cannot_keep_up("grouping under the application's collation", at)),
        };
        types.into_iter().map(key).collect()
    }

    /// The type of a derived column that holds values of this type.
    pub fn column_result(&self, ty: &Type) -> Type {
        let collation = Some(ty.collation_or(&self.env.binary));
        Type { collation, explicit: false, ..ty.clone() }
    }
}

/// The names of some result columns, numbered as SQLite does it where an earlier one has the name.
fn unique_names(outputs: &[Output]) -> Vec<String> {
    let mut names = Vec::new();
    let mut taken = HashSet::new();
    for output in outputs {
        let mut name = output.name.clone();
        let mut number = 0;
        while !taken.insert(name.to_ascii_lowercase()) {
            number += 1;
            name = format!("{}:{number}", output.name);
        }
        names.push(name);
    }
    names
}

/// Gives the columns of `name` these other names, if there are any.
pub fn rename(names: &mut Vec<String>, columns: &[String], name: &Name) -> Result<()> {
    check_column_count(name, columns.len(), names.len())?;
    if !columns.is_empty() {
        *names = columns.to_vec();
    }
    Ok(())
}

/// Refuses a list of column names, if there is one, that does not fit its query.
pub fn check_column_count(name: &Name, named: usize, given: usize) -> Result<()> {
    if named == 0 || named == given {
        return Ok(());
    }
    let message = format!("{} names {named} columns, and its query gives {given}", name.text);
    Err(Error::definition(message, name.at))
}

impl Projection {
    /// Whether two outputs are the same expression.
    pub fn repeats(&self, a: usize, b: usize) -> bool {
        self.branches.iter().all(|branch| branch.outputs[a] == branch.outputs[b])
    }

    /// Has the branches give the `leading` outputs, for an operator's own use, and then the first
    /// `width`. The types are of the latter.
    pub fn arrange(&mut self, leading: &[usize], width: usize) {
        for branch in &mut self.branches {
            let indexes = leading.iter().copied().chain(0..width);
            branch.outputs = indexes.map(|index| branch.outputs[index].clone()).collect();
        }
        self.types.truncate(width);
    }

    /// The grouping that the query `name` has made, if these are its rows, column for column.
    /// Another query's may have other readers, who should go on sharing it.
    fn own_groups(&self, name: &Name) -> Option<(&Query, &Grouping)> {
        let [Branch { block, outputs }] = self.branches.as_slice() else { return None };
        let [only] = block.variables.as_slice() else { return None };
        let groups = only.source.derived().filter(|_| name.is(&only.name))?;
        let grouping = groups.grouping().filter(|_| groups.volatile == self.volatile)?;
        let columns = (0..grouping.keys.len() + grouping.aggregates.len())
            .map(|index| Expr::Column { slot: only.slot, position: RowLayout::column(index) });
        let is_whole = only.selection.is_empty() && block.conjuncts.is_empty();
        (is_whole && columns.eq(outputs.iter().cloned())).then_some((&groups.query, grouping))
    }

    pub fn into_relation(mut self, name: &Name, operator: Operator) -> Relation {
        let types = std::mem::take(&mut self.types).into();
        Relation { source: Source::Derived(Arc::new(self.into_derived(name, operator))), types }
    }

    pub fn into_derived(self, name: &Name, operator: Operator) -> Derived {
        let label = match operator {
            Operator::Group(_) => format!("groups of {}", name.text),
            Operator::Window(_) => format!("windows of {}", name.text),
            _ => name.text.clone(),
        };
        // Rows that are a grouping's under other names need no stage of their own.
        let (query, operator) =
            match self.own_groups(name).filter(|_| operator == Operator::Project) {
                Some((query, grouping)) => (query.clone(), Operator::Group(grouping.clone())),
                None => (Query { branches: self.branches, facts: None }, operator),
            };
        Derived { label, columns: self.names, query, operator, volatile: self.volatile }
    }
}
