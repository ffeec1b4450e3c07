//! The fallback: a query that operators cannot keep up is left to SQLite to run again.
//!
//! It takes the smallest query around the trouble that stands alone, or else the subquery around
//! that. Whatever we fail to bind is offered to SQLite, which is then the judge of whether it is SQL.

use std::sync::Arc;

use super::call::cannot_keep_up;
use super::projection::{Projection, rename};
use super::scope::{Binder, Binding, Relation, Scope};
use super::types::Typed;
use crate::catalog::Table;
use crate::compile::emit::rerun::{Printout, input_name};
use crate::error::{Error, ErrorKind, Result};
use crate::expr::{Expr, Slot};
use crate::plan::{
    Branch, Operator, Rerun, RerunInput, RerunResult, Rule, Source, Subquery, SubqueryForm,
};
use crate::sqlite::RuleSql;
use crate::sqlite::ShownTable;
use crate::syntax::ast::{self, Name, Select};
use crate::syntax::{Place, quote};
use crate::value::Affinity;

/// How much the binder had done, for going back to when an attempt fails.
pub struct Checkpoint {
    scopes: usize,
    ctes: usize,
    next_slot: Slot,
    scalars: usize,
}

/// Tries the fallback after an `error`, unless that is no matter of what the query says.
fn instead<T>(error: Error, fallback: impl FnOnce(String) -> Result<T>) -> Result<T> {
    if !matches!(error.kind(), ErrorKind::Definition(_)) && error.construct().is_none() {
        return Err(error);
    }
    let reason = error.construct().unwrap_or("this form of query").to_owned();
    fallback(reason).map_err(|own| if error.construct().is_some() { own } else { error })
}

/// The names of the tables that a query reads, given a branch for each.
fn tables_of(inputs: &[Branch]) -> String {
    let names: Vec<_> = inputs.iter().map(|input| input.block.variables[0].source.name()).collect();
    if names.is_empty() { "no table".to_owned() } else { names.join(", ") }
}

impl Binder<'_> {
    /// Has SQLite check a statement that was made of the text at this place.
    pub fn validate(&self, sql: &RuleSql, at: Place) -> Result<()> {
        match self.env.sqlite().statement(sql).validate() {
            Err(error)
                if self.lenient
                    && let Some(name) = error.lacking_function() =>
            {
                self.findings.lacking_function.replace(Some(name.into()));
                Ok(())
            }
            Err(error) if error.is_transient() => Err(error),
            checked => checked.map_err(|error| Error::definition(error.message(), at)),
        }
    }

    /// The fallback for [`Self::derive`], which has failed with `error`.
    pub fn rerun_rows(
        &mut self,
        error: Error,
        select: &Select,
        name: &Name,
        columns: &[String],
        ordered: bool,
    ) -> Result<Relation> {
        instead(error, |reason| {
            self.isolated(&select.with, name, |binder| {
                let (mut rows, rerun) = binder.rerun(select, reason, Some(ordered))?.0;
                rename(&mut rows.names, columns, name)?;
                for ty in &mut rows.types {
                    *ty = binder.column_result(ty);
                }
                Ok(rows.into_relation(name, Operator::Rerun(rerun)))
            })
        })
    }

    /// Binds a subquery by `bind`, or else as the values of the first row of the `fallback`.
    pub fn or_rerun(
        &mut self,
        bind: impl FnOnce(&mut Self) -> Result<Vec<Typed>>,
        fallback: impl FnOnce(&Self) -> Option<Select>,
    ) -> Result<Vec<Typed>> {
        let checkpoint = self.checkpoint();
        self.subquery_depth += 1;
        let bound = bind(self);
        self.subquery_depth -= 1;
        let error = match bound {
            Ok(values) => return Ok(values),
            Err(error) => error,
        };
        self.go_back(&checkpoint);
        let Some(select) = fallback(self) else { return Err(error) };
        instead(error, |reason| {
            let ((rows, rerun), keys) = self.rerun(&select, reason, None)?;
            let label = format!("subquery over {}", tables_of(&rows.branches));
            let relation = Projection { names: Vec::new(), ..rows }
                .into_relation(&Name::new(label, select.at), Operator::Rerun(rerun));
            let Source::Derived(groups) = relation.source else {
                unreachable!("it was just derived")
            };
            let slot = self.allocate(select.at)?;
            let needs = keys.iter().map(Expr::slots).collect();
            self.scope().parts.subqueries.push(Subquery {
                stands_for_exists: false,
                slot,
                needs,
                form: SubqueryForm::Decorrelated { groups, keys },
            });
            let value = |(position, ty): (usize, &_)| Typed {
                expr: Expr::Subquery { slot, position },
                ty: Clone::clone(ty),
            };
            Ok(relation.types.iter().enumerate().map(value).collect())
        })
    }

    /// Warns of each part of a rule that SQLite must run again, unless only an event makes it do so.
    pub fn warn_of_reruns(&mut self, rule: &Rule) {
        if rule.reads_on_events_only() {
            return;
        }
        for derived in rule.query.reruns() {
            let Some(rerun) = derived.rerun().filter(|rerun| !rerun.inputs.is_empty()) else {
                continue;
            };
            let each = if derived.is_opaque() { " for each row around it" } else { "" };
            self.findings.warnings.push(format!(
                "{} has no incremental form, so SQLite runs that query again{each} on every change to {}",
                rerun.reason,
                tables_of(&derived.query.branches)
            ));
        }
    }

    pub fn checkpoint(&self) -> Checkpoint {
        Checkpoint {
            scopes: self.scopes.len(),
            ctes: self.expansion.ctes.len(),
            next_slot: self.next_slot,
            scalars: self.scalars.len(),
        }
    }

    pub fn go_back(&mut self, checkpoint: &Checkpoint) {
        self.scopes.truncate(checkpoint.scopes);
        self.expansion.ctes.truncate(checkpoint.ctes);
        self.scalars.truncate(checkpoint.scalars);
        self.scope().parts.forget_from(checkpoint.next_slot);
        // An aggregate's argument may have had a subquery, which the scope that aggregates keeps.
        if self.scopes.iter().all(|scope| scope.aggregating.is_none()) {
            self.next_slot = checkpoint.next_slot;
        }
    }

    /// The plan for all of a query's rows if it says whether they are `ordered`, and else for the
    /// first. Also gives the values that the query reads from around it.
    fn rerun(
        &mut self,
        select: &Select,
        reason: String,
        ordered: Option<bool>,
    ) -> Result<((Projection, Rerun), Vec<Expr>)> {
        let volatile_calls = self.findings.volatile_calls;
        let Printout { sql, over_inputs, tables, columns, keys, key_table, is_recursive } =
            self.print_for_rerun(select)?;
        self.validate(&sql, select.at)?;
        let mut rows = Projection {
            volatile: self.findings.volatile_calls > volatile_calls,
            ..Projection::default()
        };
        for (name, ty) in columns {
            rows.names.push(name);
            rows.types.push(ty);
        }
        let mut inputs = Vec::new();
        for (number, table) in tables.iter().enumerate() {
            let (branch, input) = self.rerun_input(table, number, &over_inputs, select.at)?;
            rows.branches.push(branch);
            inputs.push(input);
        }
        if !inputs.is_empty() {
            let ctes: Vec<_> = inputs.iter().map(|input| input.changed.as_str()).collect();
            let earlier = RuleSql::new(&Rerun::earlier_sql(&ctes, &over_inputs));
            self.validate(&earlier, select.at)
                .map_err(|_| cannot_keep_up("this form of query", select.at))?;
        }
        let result = match ordered {
            Some(ordered) => RerunResult::Rows { ordered },
            None => RerunResult::FirstRow { keys: key_table },
        };
        Ok(((rows, Rerun { reason, sql, over_inputs, inputs, result, is_recursive }), keys))
    }

    /// How to hear of the changes to the columns of a table that some SQL of ours may read.
    fn rerun_input(
        &mut self,
        table: &Arc<Table>,
        number: usize,
        sql: &str,
        at: Place,
    ) -> Result<(Branch, RerunInput)> {
        let sql = sql.to_ascii_lowercase();
        let is_named = |name: &str| sql.contains(&quote(&name.to_ascii_lowercase()));
        let mut names: Vec<&str> =
            table.columns.iter().map(|column| column.name.as_str()).collect();
        names.retain(|name| is_named(name) || sql.contains(" natural "));
        names.extend(["rowid", "_rowid_", "oid"].into_iter().filter(|name| {
            table.is_rowid_name(name) && table.column_index(name).is_none() && is_named(name)
        }));
        let locators = table.locators();
        let located = locators.iter().filter_map(|locator| table.name_at(locator.position));
        let name = Name::new(&table.name, at);
        let values = self.in_view(|binder| {
            let bindings =
                vec![Binding::new(name.clone(), Slot::FIRST, Relation::table(Arc::clone(table)))];
            binder.scopes.push(Scope { bindings, ..Scope::default() });
            let columns = located.chain(names.iter().copied());
            columns
                .map(|column| binder.expr(&ast::Expr::column(None, Name::new(column, at))))
                .collect::<Result<Vec<_>>>()
        });
        let values = values?;
        let mut definitions = vec!["went".to_owned()];
        for (index, Typed { ty, .. }) in values.iter().enumerate() {
            let affinity = ty.affinity.map_or("", Affinity::type_name);
            definitions.push(format!(
                "c{index} {affinity} collate {}",
                quote(ty.collation_or(&self.env.binary).name())
            ));
        }
        let changes = self.env.create(ShownTable::new(definitions.join(", "), 1 + number))?;
        let numbered = |range: std::ops::Range<usize>| {
            range.map(|index| format!("c{index}")).collect::<Vec<_>>()
        };
        let own: Vec<_> = names.iter().map(|name| quote(name)).collect();
        let keys: Vec<_> = locators.iter().map(|locator| locator.compared()).collect();
        let key_numbers = numbered(0..keys.len()).join(", ");
        let labelled: Vec<_> = keys
            .iter()
            .chain(&own)
            .enumerate()
            .map(|(index, sql)| format!("{sql} as c{index}"))
            .collect();
        // A query that reads no column still counts the rows.
        let or_null =
            |list: Vec<String>| if list.is_empty() { "null".to_owned() } else { list.join(", ") };
        let renamed = numbered(keys.len()..values.len())
            .into_iter()
            .zip(&own)
            .map(|(number, name)| format!("{number} as {name}"));
        let cte = |rows: String| format!("{} as not materialized ({rows})", input_name(number));
        let unchanged = cte(format!("select {} from {}", or_null(own.clone()), table.qualified()));
        // The rows come in the table's own order, for the sake of a query that depends on it.
        let changed = cte(format!(
            "select {renamed} from (select {labelled} from {table} where ({keys}) not in (select {key_numbers} from {changes}) \
             union all select {all} from {changes} where went order by {key_numbers})",
            renamed = or_null(renamed.collect()),
            labelled = labelled.join(", "),
            table = table.qualified(),
            keys = keys.join(", "),
            changes = changes.name,
            all = numbered(0..values.len()).join(", "),
        ));
        let outputs = values.into_iter().map(|value| value.expr).collect();
        let branch =
            self.over(Relation::table(Arc::clone(table)), &name, Default::default(), outputs);
        Ok((branch, RerunInput { unchanged, changed, changes }))
    }
}
