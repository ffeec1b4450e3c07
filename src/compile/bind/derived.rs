//! Binds what a variable ranges over: a table, or a relation derived by a view or a `select`.

use std::rc::Rc;

use super::aggregate::{Clauses, Results};
use super::call::cannot_keep_up;
use super::from::{by_ordinal, result_columns};
use super::scope::{Binder, Binding, Parts, Relation, Scope};
use super::types::Type;
use crate::catalog::{Home, TableKind, is_catalog_table};
use crate::error::{Error, ErrorKind, Result};
use crate::expr::{Comparison, Expr, Slot};
use crate::limits::{self, with_stack};
use crate::plan::{
    Aggregate, Branch, Derived, Function, GroupKey, Grouping, Operator, Query, RowLayout, Source,
};
use crate::syntax::ast::{self, Compound, ExprKind, Name, Select, TableName};
use crate::syntax::{Place, free_variables, view_query};
use crate::value::Affinity;

/// The rows of a query, before they are made a relation.
#[derive(Default)]
struct Projection {
    branches: Vec<Branch>,
    names: Vec<String>,
    types: Vec<Type>,
}

impl Binder<'_> {
    pub fn relation(&mut self, range: &ast::Range) -> Result<Relation> {
        match &range.source {
            ast::Source::Table(name) => self.named_relation(name),
            ast::Source::Select(select) => self.derive(select, &range.name, &[]),
            ast::Source::Function(function, _) => {
                let name = &function.name;
                Err(cannot_keep_up(&format!("the table-valued function {}()", name.text), name.at))
            }
        }
    }

    fn named_relation(&mut self, table_name: &TableName) -> Result<Relation> {
        let name = &table_name.name;
        let cte = self
            .ctes
            .iter()
            .rposition(|cte| table_name.schema.is_none() && cte.name.is(&name.text));
        if let Some(index) = cte {
            let cte = self.ctes[index].clone();
            if self.expanding.iter().any(|outer| outer.at == cte.name.at && outer.is(&name.text)) {
                return Err(cannot_keep_up(&format!("the recursive CTE {}", name.text), name.at));
            }
            let columns: Vec<_> = cte.columns.iter().map(|column| column.text.clone()).collect();
            return self.derive(&cte.select, &cte.name, &columns);
        }
        let table = self.table(table_name)?;
        let kind = match (table.kind, &table.home) {
            (TableKind::Virtual, _) => "a virtual table",
            (_, Home::Temp) => "a temporary table",
            (_, Home::Attached(_)) => "an attached table",
            _ if is_catalog_table(&table.name) || table.name.starts_with("sqlite_") => {
                "a system table"
            }
            (TableKind::View, _) => {
                let columns: Vec<_> =
                    table.columns.iter().map(|column| column.name.clone()).collect();
                let ctes = std::mem::take(&mut self.ctes);
                let view =
                    view_query(&table.sql).and_then(|select| self.derive(&select, name, &columns));
                self.ctes = ctes;
                return view.map_err(|error| match error.kind() {
                    ErrorKind::Limit(_) => error.at(name.at),
                    _ => Error::definition(
                        format!("in view {}: {}", table.name, error.message()),
                        name.at,
                    ),
                });
            }
            _ if table.locators().is_empty() => "a table whose columns hide its rowid",
            _ => return Ok(Relation::table(table)),
        };
        Err(Error::definition(format!("a rule cannot watch {}: it is {kind}", table.name), name.at))
    }

    /// Binds a query that reads nothing from the scopes around it. `columns` may rename its own.
    pub fn derive(&mut self, select: &Select, name: &Name, columns: &[String]) -> Result<Relation> {
        limits::check(
            self.expanding.len(),
            limits::VIEW_DEPTH,
            "nested views and queries",
            name.at,
        )?;
        self.spend(1, name.at)?;
        let scopes = std::mem::take(&mut self.scopes);
        let next_slot = self.next_slot;
        let ctes = self.ctes.len();
        let volatile_calls = self.volatile_calls;
        self.ctes.extend(select.with.iter().cloned());
        self.expanding.push(name.clone());
        let projection = with_stack(|| self.compound(select, name));
        self.expanding.pop();
        self.ctes.truncate(ctes);
        self.scopes = scopes;
        self.next_slot = next_slot;
        let mut projection =
            projection.map_err(|error| self.correlation_in(select).unwrap_or(error))?;
        if !columns.is_empty() && columns.len() != projection.names.len() {
            return Err(Error::definition(
                format!("{} has the wrong number of columns", name.text),
                name.at,
            ));
        } else if !columns.is_empty() {
            projection.names = columns.to_vec();
        }
        Ok(projection.into_relation(name, Operator::Project, self.volatile_calls > volatile_calls))
    }

    /// The first variable from around a query that the query names.
    pub fn outer_variable(&self, select: &Select) -> Option<Name> {
        let whole = ast::Expr { kind: ExprKind::Exists(Box::new(select.clone())), at: select.at };
        free_variables([&whole], &[]).into_iter().find(|name| self.variable(name).is_ok())
    }

    /// The refusal of a query that should stand alone, if it names a variable from around it.
    fn correlation_in(&self, select: &Select) -> Option<Error> {
        let outer = self.outer_variable(select)?;
        let construct = format!("a query in \"from\" or \"with\" that uses {}", outer.text);
        Some(cannot_keep_up(&construct, outer.at))
    }

    fn compound(&mut self, select: &Select, name: &Name) -> Result<Projection> {
        if let Some(limit) = &select.limit {
            return Err(cannot_keep_up(
                "a limit, other than a scalar subquery's limit 1,",
                limit.at,
            ));
        }
        let mut all = Projection::default();
        for (index, core) in select.cores.iter().enumerate() {
            let mut rows = self.projection(core, name)?;
            if core.distinct {
                rows = self.distinct(rows, name)?;
            }
            if index == 0 {
                all = rows;
                continue;
            } else if rows.types.len() != all.types.len() {
                let message = "the parts of a union have different numbers of columns";
                return Err(Error::definition(message, select.at));
            }
            for (ty, other) in all.types.iter_mut().zip(&rows.types) {
                unite(ty, other);
            }
            all.branches.extend(rows.branches);
            let last_union =
                select.cores.get(index + 1).is_none_or(|next| next.operator != Compound::Union);
            match core.operator {
                Compound::Union if last_union => all = self.distinct(all, name)?,
                Compound::Union | Compound::UnionAll => {}
                other => return Err(cannot_keep_up(other.keyword(), select.at)),
            }
        }
        Ok(all)
    }

    fn projection(&mut self, core: &ast::Core, name: &Name) -> Result<Projection> {
        let ranges = self.resolve(&core.from)?;
        let outputs = result_columns(&core.items, &ranges)?;
        let names = outputs.iter().map(|output| output.name.clone()).collect();
        let results = outputs.iter().map(|output| &output.expr);
        if !self.is_aggregating(core) {
            let mut types = Vec::new();
            let branches = self.branches(&ranges, core, |binder| {
                let values = binder.exprs(results.clone())?;
                types = values.iter().map(|value| binder.column_result(&value.ty)).collect();
                Ok(values.into_iter().map(|value| value.expr).collect())
            })?;
            return Ok(Projection { branches, names, types });
        }
        let volatile_calls = self.volatile_calls;
        let group_by =
            core.group_by.iter().map(|term| by_ordinal(term, &outputs)).collect::<Result<_>>()?;
        let clauses = Clauses { core, group_by, results: results.chain(&core.having).collect() };
        let mut bound = self.aggregation(&ranges, &clauses, Results::Group)?;
        if core.having.is_some()
            && let Some(having) = bound.results.pop()
        {
            having.expr.split_into(&mut bound.parts.conjuncts);
        }
        let keys = self.group_keys(&bound.keys, name.at)?;
        let key_names = (1..=keys.len()).map(|n| format!("key{n}"));
        let columns =
            key_names.chain(bound.aggregates.iter().map(|a| a.function.name().to_owned()));
        let groups =
            Projection { branches: bound.branches, names: columns.collect(), types: Vec::new() };
        let grouping = Grouping { total: keys.is_empty(), keys, aggregates: bound.aggregates };
        let groups = groups.into_relation(
            name,
            Operator::Group(grouping),
            self.volatile_calls > volatile_calls,
        );
        let types = bound.results.iter().map(|result| self.column_result(&result.ty)).collect();
        let outputs = bound.results.into_iter().map(|result| result.expr).collect();
        Ok(Projection {
            branches: vec![self.over(groups, name, bound.parts, outputs)],
            names,
            types,
        })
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
        let block = Rc::new(self.take_block());
        self.scopes.pop();
        Branch { block, outputs }
    }

    /// Groups by every column. Where equal values may be spelled differently, the first row's
    /// spelling stands for them.
    fn distinct(&mut self, mut rows: Projection, name: &Name) -> Result<Projection> {
        let names = rows.names.clone();
        let types = rows.types.clone();
        let keys = self.group_keys(&types, name.at)?;
        let mut aggregates = Vec::new();
        let mut outputs = Vec::new();
        let layout = RowLayout::with_keys(keys.len());
        for (index, key) in keys.iter().enumerate() {
            let mut position = layout.key(index);
            if !key.comparison.collation.is_binary() {
                let input = aggregates.len();
                position = layout.value(input);
                aggregates.push(Aggregate { input, ..Aggregate::simple(Function::First) });
                rows.names.push(names[index].clone());
                for branch in rows.branches.iter_mut() {
                    branch.outputs.push(branch.outputs[index].clone());
                }
            }
            outputs.push(Expr::Column { slot: Slot::FIRST, position });
        }
        let groups = rows.into_relation(
            name,
            Operator::Group(Grouping { keys, aggregates, total: false }),
            self.volatile_calls > 0,
        );
        Ok(Projection {
            branches: vec![self.over(groups, name, Default::default(), outputs)],
            names,
            types,
        })
    }

    fn group_keys(&self, types: &[Type], at: Place) -> Result<Vec<GroupKey>> {
        let key = |ty: &Type| match ty.collation_or(&self.binary) {
            collation if collation.has_keys() => Ok(GroupKey {
                comparison: Comparison { affinity: Affinity::Blob, collation },
                null_safe: true,
            }),
            _ => Err(cannot_keep_up("grouping under the application's collation", at)),
        };
        types.iter().map(key).collect()
    }

    /// The type of a derived column that holds values of this type.
    pub fn column_result(&self, ty: &Type) -> Type {
        let collation = Some(ty.collation_or(&self.binary));
        Type { collation, explicit: false, ..ty.clone() }
    }
}

/// Makes a column's type fit another part of a union too.
fn unite(ty: &mut Type, other: &Type) {
    ty.decimal |= other.decimal;
    ty.affinity = match [ty.affinity, other.affinity] {
        [Some(a), Some(b)] if a.for_comparison() != b.for_comparison() => Some(Affinity::Blob),
        [a, b] => a.or(b),
    };
}

impl Projection {
    fn into_relation(self, name: &Name, operator: Operator, volatile: bool) -> Relation {
        let label = match operator {
            Operator::Project => name.text.clone(),
            Operator::Group(_) => format!("groups of {}", name.text),
        };
        let query = Query { branches: self.branches, facts: None };
        let derived = Derived { label, columns: self.names, query, operator, volatile };
        Relation { source: Source::Derived(Rc::new(derived)), types: self.types.into() }
    }
}
