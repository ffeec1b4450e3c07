//! Query modification: writes queries and their `from` lists back as SQL.

use std::mem::take;
use std::sync::Arc;

use super::expr::{Alias, Local, LocalColumn, LocalScope, Printed, Printer};
use crate::catalog::{Home, Preference, Storage, Table, TableKind};
use crate::compile::bind::types::Type;
use crate::error::{Error, Result};
use crate::limits::with_stack;
use crate::sqlite::Extent;
use crate::syntax::ast::{
    self, AllColumns, Compound, Constraint, Core, Cte, Expr, ExprKind, Item, Name, Range, Select,
    Source, TableName,
};
use crate::syntax::{Place, free_variables, quote, view_query};

#[derive(Default)]
pub struct PrintedQuery {
    pub sql: String,
    /// The SQL of each result column of its first core.
    pub values: Vec<String>,
    pub columns: Vec<LocalColumn>,
    /// Those of its last core, under which `in` compares.
    pub last_types: Vec<Type>,
}

/// What a query is to the statement around it.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// One of our commands, which ranges over the P-node too.
    Command,
    /// A term of `from` or `with`, whose columns are read by name.
    Relation,
    /// Any other.
    Values,
}

pub fn names<'n>(names: impl IntoIterator<Item = &'n Name>) -> String {
    names.into_iter().map(|name| quote(&name.text)).collect::<Vec<_>>().join(", ")
}

fn column_label(column: &ast::Column) -> String {
    format!("{}{}", if column.previous { "previous " } else { "" }, column.name.text)
}

/// `name`, numbered as SQLite does it if an earlier column has that name.
pub(super) fn unique_label(name: &str, earlier: &[LocalColumn]) -> String {
    let mut label = name.to_owned();
    let mut number = 0;
    while earlier.iter().any(|column| column.name.eq_ignore_ascii_case(&label)) {
        number += 1;
        label = format!("{name}:{number}");
    }
    label
}

impl Printer<'_, '_> {
    /// Runs `print` where a joined P-node cannot be seen.
    pub fn enclosed<T>(&mut self, print: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.enclosures += 1;
        let printed = print(self);
        self.enclosures -= 1;
        printed
    }

    /// Prints a `with`, and leaves its names in scope.
    pub fn with(&mut self, ctes: &[Cte]) -> Result<String> {
        let mut printed = Vec::new();
        for cte in ctes {
            let local = |mut columns: Vec<LocalColumn>| {
                for (column, name) in columns.iter_mut().zip(&cte.columns) {
                    column.name = name.text.clone();
                }
                Local { name: cte.name.text.clone(), columns, table: None }
            };
            // A recursive one has the columns of its first part.
            if cte.select.cores.len() > 1 {
                let with = cte.select.with.clone();
                let cores = cte.select.cores[..1].to_vec();
                let first = self.select(&Select { with, cores, ..Select::default() })?;
                self.ctes.push(local(first.columns));
            }
            let select = self.metered(cte);
            let query = self.enclosed(|printer| printer.select_as(&select, Role::Relation))?;
            self.ctes.push(local(query.columns));
            let list = if cte.columns.is_empty() {
                String::new()
            } else {
                format!("({})", names(&cte.columns))
            };
            printed.push(format!("{}{list} as ({})", quote(&cte.name.text), query.sql));
        }
        Ok(if printed.is_empty() { String::new() } else { format!("with {} ", printed.join(", ")) })
    }

    /// A query whose columns are read by position.
    pub fn select(&mut self, select: &Select) -> Result<PrintedQuery> {
        self.select_as(select, Role::Values)
    }

    pub(super) fn select_as(&mut self, select: &Select, role: Role) -> Result<PrintedQuery> {
        let ctes = self.ctes.len();
        let scopes = self.scopes.len();
        let mut query = PrintedQuery { sql: self.with(&select.with)?, ..PrintedQuery::default() };
        let mut ordinals = vec![None; select.order_by.len()];
        let mut in_values = false;
        for (index, core) in select.cores.iter().enumerate() {
            self.scopes.truncate(scopes);
            // SQLite would name a column of `values` after the column that its first row has there.
            let is_named_otherwise = (index, role, core.is_values) == (0, Role::Relation, true)
                && core
                    .items
                    .iter()
                    .filter_map(Item::expr)
                    .any(|it| !matches!(it.kind, ExprKind::Literal(_)));
            let as_select = is_named_otherwise.then(|| Core { is_values: false, ..core.clone() });
            let core = as_select.as_ref().unwrap_or(core);
            let continues = in_values && core.is_values && core.operator == Compound::UnionAll;
            query.sql += &match (index, continues) {
                (0, _) => String::new(),
                (_, true) => ", ".to_owned(),
                _ => format!(" {} ", core.operator.keyword()),
            };
            in_values = core.is_values && (continues || core.operator == Compound::UnionAll);
            let printed = with_stack(|| self.core(core, role))?;
            query.sql += if continues { &printed.sql["values ".len()..] } else { &printed.sql };
            if select.cores.len() > 1 {
                for (ordinal, order) in ordinals.iter_mut().zip(&select.order_by) {
                    *ordinal = ordinal.or_else(|| self.ordinal_in(&order.expr, &printed));
                }
            }
            query.last_types = printed.columns.iter().map(|column| column.ty.clone()).collect();
            if index == 0 {
                query.columns = printed.columns;
                query.values = printed.values;
            } else {
                for (column, other) in query.columns.iter_mut().zip(printed.columns) {
                    column.ty.unite(&other.ty);
                }
            }
        }
        let order_by = match select.cores.len() {
            1 => self.enclosed(|printer| printer.result_order(&select.order_by, &query))?,
            _ => Self::compound_order(&select.order_by, &ordinals, &query)?,
        };
        query.sql += &order_by;
        self.scopes.truncate(scopes);
        query.sql += &self.enclosed(|printer| {
            Ok(printer.clause("limit", select.limit.as_ref())?
                + &printer.clause("offset", select.offset.as_ref())?)
        })?;
        self.ctes.truncate(ctes);
        Ok(query)
    }

    /// Prints a core and leaves its scope open.
    pub fn core(&mut self, core: &Core, role: Role) -> Result<PrintedQuery> {
        let command = role == Role::Command;
        self.scopes.push(LocalScope { open_to_rule: command, ..LocalScope::default() });
        let from = self.from(&core.from)?;
        let mut query = PrintedQuery::default();
        let mut items = Vec::new();
        let mut aliases = Vec::new();
        for Output { label: name, expr, named } in self.outputs(&core.items)? {
            let Printed { sql, ty, .. } = self.sort_key(&expr)?;
            // Only `retrieve` shows its labels, and nothing reads a command's columns by name.
            let label = if command { name.clone() } else { unique_label(&name, &query.columns) };
            let is_column = matches!(expr.kind, ExprKind::Column(_));
            // A local column keeps its name, and a label could capture a bare name.
            let keeps_name = is_column && sql.ends_with(&quote(&label));
            let labelled = named || command || (role == Role::Relation && !keeps_name);
            items.push(match labelled && !core.is_values {
                true => format!("{sql} as {}", quote(&label)),
                false => sql.clone(),
            });
            if named || command {
                let ordinal = items.len();
                aliases.push(Alias { name, label: label.clone(), ordinal, ty: ty.clone() });
            }
            query.values.push(sql);
            query.columns.push(LocalColumn { name: label, ty, hidden: false });
        }
        if core.is_values {
            return Ok(PrintedQuery { sql: format!("values ({})", items.join(", ")), ..query });
        }
        let windows = self.enclosed(|printer| printer.window_clause(&core.windows))?;
        self.innermost().aliases = aliases;
        let filter = self.clause("where", core.filter.as_ref())?;
        let mut grouping = self.enclosed(|printer| printer.sort_keys(&core.group_by))?;
        if !grouping.is_empty() {
            grouping.insert_str(0, " group by ");
        }
        let having = self.clause("having", core.having.as_ref())?;
        let from = if command { self.joined_to_pnode(from) } else { from };
        // An upsert after a `from` needs a `where` between them.
        let filter = if filter.is_empty() && !from.is_empty() { " where true" } else { &filter };
        let from = if from.is_empty() { from } else { format!(" from {from}") };
        let distinct = if core.distinct { "distinct " } else { "" };
        let items = items.join(", ");
        Ok(PrintedQuery {
            sql: format!("select {distinct}{items}{from}{filter}{grouping}{having}{windows}"),
            ..query
        })
    }

    /// Puts the P-node in the outermost loop, which keeps its order.
    pub fn joined_to_pnode(&self, from: String) -> String {
        match (self.usage.shared && self.extent == Extent::All, from.is_empty()) {
            (false, _) => from,
            (true, true) => format!("{} as {}", self.all_matches, self.pnode_alias),
            (true, false) => {
                format!("{} as {} cross join {from}", self.all_matches, self.pnode_alias)
            }
        }
    }

    pub fn innermost(&mut self) -> &mut LocalScope {
        self.scopes.last_mut().expect("a scope is open")
    }

    /// The items, with `*` and `v.all` spelled out.
    pub fn outputs(&mut self, items: &[Item]) -> Result<Vec<Output>> {
        let mut outputs = Vec::new();
        let column = |variable: &str, name: &str, previous: bool, at: Place| {
            let column = ast::Column {
                variable: Some(Name::new(variable, at)),
                name: Name::new(name, at),
                previous,
                double_quoted: false,
            };
            Output {
                label: column_label(&column),
                expr: Expr { kind: ExprKind::Column(column), at },
                named: false,
            }
        };
        for item in items {
            match item {
                Item::Everything(_) if let Some(shown) = &self.innermost().everything => {
                    outputs.extend(shown.iter().cloned());
                }
                Item::Everything(at) => {
                    let LocalScope { locals, coalesced, .. } = self.innermost();
                    for local in locals {
                        for shown in local.columns.iter().filter(|column| !column.hidden) {
                            let mut output = column(&local.name, &shown.name, false, *at);
                            if coalesced.iter().any(|name| name.eq_ignore_ascii_case(&shown.name)) {
                                output.expr = Expr::column(None, Name::new(&shown.name, *at));
                            }
                            outputs.push(output);
                        }
                    }
                }
                Item::Value { expr: Expr { kind: ExprKind::All(all), at }, name: None } => {
                    let AllColumns { variable, previous } = all;
                    let names = match self.local(variable) {
                        Some(local) if !previous => local.listed_columns(),
                        _ => self
                            .binder
                            .binding(self.binder.variable(variable)?)
                            .relation
                            .column_names(),
                    };
                    outputs.extend(
                        names.into_iter().map(|name| column(&variable.text, name, *previous, *at)),
                    );
                }
                Item::Value { expr, name } => {
                    let label = match (name, &expr.without_collate().0.kind) {
                        (Some(name), _) => name.text.clone(),
                        (None, ExprKind::Column(column)) => column_label(column),
                        _ => self.source.get(expr.at.start..expr.at.end).unwrap_or("?").to_owned(),
                    };
                    outputs.push(Output { label, expr: expr.clone(), named: name.is_some() });
                }
            }
        }
        Ok(outputs)
    }

    /// The variables of one of our commands: those it declares, and the tables that it names.
    /// The rule's own variables are left out, as they are shared.
    pub fn own_ranges<'e>(
        &self,
        declared: &'e [Range],
        exprs: impl Iterator<Item = &'e Expr>,
    ) -> Result<Vec<Range>> {
        let named = free_variables(exprs.chain(declared.iter().flat_map(Range::exprs)), declared);
        // An empty table would leave an `abort` with no row to run for.
        let is_sql =
            matches!(self.binder.form, ast::RuleForm::Assertion | ast::RuleForm::Statement);
        let implicit =
            named.into_iter().filter(|name| !is_sql && self.binder.variable(name).is_err());
        let mut ranges: Vec<_> = implicit.map(Range::implicit).collect();
        ranges.extend(self.unshared(declared)?);
        Ok(ranges)
    }

    pub fn unshared(&self, declared: &[Range]) -> Result<Vec<Range>> {
        let mut ranges = Vec::new();
        for range in declared {
            let (Ok(found), None) = (self.binder.variable(&range.name), self.parameters) else {
                ranges.push(range.clone());
                continue;
            };
            let relation = self.binder.binding(found).relation.source.name();
            let repeats = matches!(&range.source, Source::Table(table) if table.name.is(relation));
            if !repeats || !matches!(range.constraint, Constraint::None) {
                let message = format!(
                    "{} is a variable of the rule: use another name, or test it in \"where\"",
                    range.name.text
                );
                return Err(Error::definition(message, range.name.at));
            }
        }
        Ok(ranges)
    }

    pub(super) fn range(&mut self, range: &Range) -> Result<(String, Local)> {
        match &range.source {
            Source::Table(name) | Source::Function(name, _) => self.named_table(name),
            Source::Select(select) => {
                let siblings = std::mem::take(self.innermost());
                let query = self.enclosed(|printer| printer.select_as(select, Role::Relation))?;
                *self.innermost() = siblings;
                Ok((
                    format!("({})", query.sql),
                    Local { name: String::new(), columns: query.columns, table: None },
                ))
            }
        }
    }

    fn named_table(&mut self, table: &TableName) -> Result<(String, Local)> {
        let name = &table.name;
        if let Some(cte) =
            self.ctes.iter().rfind(|cte| table.schema.is_none() && name.is(&cte.name))
        {
            return Ok((quote(&cte.name), cte.clone()));
        } else if self.rerun.is_some() {
            return self.watched_table(table);
        } else if let Some(changed) = self.transition_table(table)? {
            return Ok(changed);
        } else if table.schema.is_none()
            && self.binder.form == ast::RuleForm::Production
            && name.is("pnode")
            && self.parameters.is_none()
            && !self.binder.scopes.is_empty()
        {
            return Ok((self.all_matches.clone(), self.pnode(name.at)?));
        }
        let table = self.binder.table(table)?;
        self.usage.foreign_code |= table.kind != TableKind::Ordinary;
        Ok(self
            .exact_view(&table)
            .unwrap_or_else(|| (table.qualified(), self.local_table(&table, name))))
    }

    /// A view written out, if it works on money: SQLite would evaluate it in floats.
    fn exact_view(&mut self, view: &Table) -> Option<(String, Local)> {
        let select = (view.kind == TableKind::View && view.home == Home::Main)
            .then(|| view_query(&view.sql).ok())??;
        let outer = (take(&mut self.scopes), take(&mut self.ctes), take(&mut self.binder.scopes));
        let preference = std::mem::replace(&mut self.binder.env.preference, Preference::Main);
        let had_money = take(&mut self.usage.money);
        let query = self.select(&select);
        let has_money = self.usage.money;
        self.usage.money |= had_money;
        (self.scopes, self.ctes, self.binder.scopes) = outer;
        self.binder.env.preference = preference;
        let PrintedQuery { sql, mut columns, .. } =
            query.ok().filter(|query| query.columns.len() == view.columns.len())?;
        for (column, own) in columns.iter_mut().zip(&view.columns) {
            column.name.clone_from(&own.name);
        }
        let list = columns.iter().map(|column| quote(&column.name)).collect::<Vec<_>>().join(", ");

        let sql = format!("(with ariel_view({list}) as ({sql}) select * from ariel_view)");
        has_money.then(|| (sql, Local { name: String::new(), columns, table: None }))
    }

    pub fn local_table(&self, table: &Arc<Table>, name: &Name) -> Local {
        let column = |(index, column): (usize, &crate::catalog::Column)| LocalColumn {
            name: column.name.clone(),
            // A collation that is missing matters only if SQLite comes to need it.
            ty: self.binder.column_type(table, index, name.at).unwrap_or_default(),
            hidden: column.storage == Storage::Hidden,
        };
        self.binder.findings.refer_to_table(name, table);
        let columns = table.columns.iter().enumerate().map(column).collect();
        Local { name: name.text.clone(), columns, table: Some(Arc::clone(table)) }
    }

    /// The table `pnode`: every column of every variable.
    fn pnode(&mut self, at: Place) -> Result<Local> {
        self.usage.pnode = true;
        let mut references = Vec::new();
        for binding in &self.binder.scopes[0].bindings {
            let replaced =
                binding.event.as_ref().is_some_and(|event| event.kind == ast::EventKind::Replace);
            for previous in [false, true].into_iter().filter(|previous| replaced || !previous) {
                references.extend(binding.relation.column_names().into_iter().map(|name| {
                    ast::Column {
                        variable: Some(binding.name.clone()),
                        name: Name::new(name, at),
                        previous,
                        double_quoted: false,
                    }
                }));
            }
        }
        let mut columns = Vec::new();
        for reference in references {
            let name = format!(
                "{}{}",
                if reference.previous { "previous " } else { "" },
                crate::compile::bind::scope::spelled(&reference)
            );
            let value = self.binder.column(&reference)?;
            let name = self.share(&name, &value);
            columns.push(LocalColumn { name, ty: value.ty, hidden: false });
        }
        Ok(Local { name: String::new(), columns, table: None })
    }
}

/// One value of a command or a query.
#[derive(Clone)]
pub struct Output {
    pub label: String,
    pub expr: Expr,
    pub named: bool,
}

impl Local {
    /// The columns of `v.*`: those that `using` merged too, but no virtual table's hidden ones.
    fn listed_columns(&self) -> Vec<&str> {
        let is_hidden = |index: usize| {
            self.table.as_ref().is_some_and(|t| t.columns[index].storage == Storage::Hidden)
        };
        let listed = self.columns.iter().enumerate().filter(|(index, _)| !is_hidden(*index));
        listed.map(|(_, column)| column.name.as_str()).collect()
    }
}
