//! Compiles commands: those of a rule's action, and our own outside rules.

use std::sync::Arc;

use super::expr::{LocalScope, Printer, Usage, fresh_name};
use super::select::{Role, names};
use crate::catalog::{Home, Preference, Schema, Table, TableId, TableKind, is_catalog_table};
use crate::compile::bind::scope::Binder;
use crate::compile::rule::Purpose;
use crate::error::{Error, Result};
use crate::expr::{Expr, Slot};
use crate::plan::{Command, Effect, Form, Notification};
use crate::sqlite::RuleSql;
use crate::sqlite::ShownTable;
use crate::sqlite::{Extent, VALUE_FUNCTION};
use crate::syntax::ast::{
    self, CommandKind, Conflict, Core, EventKind, ExprKind, Insert, Item, Name, RuleForm, Select,
    TableName,
};
use crate::syntax::{Nested, free_variables, quote};

/// What a command writes, for finding the rules that it may wake.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Write {
    pub table: TableId,
    pub kind: EventKind,
    /// The positions that a replace assigns.
    pub positions: Vec<usize>,
    pub tendency: Tendency,
}

/// What comes of doing a write again and again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Tendency {
    /// It changes something each time: an append, or `n = n + 1`.
    Grows,
    /// The second time is likely to change nothing.
    Idempotent,
    /// It is likely to end its own match: it deletes a matched row, or sets a constant.
    SelfDisabling,
}

/// A command in its direct form, before its SQL is prepared.
pub struct Direct {
    pub sql: Option<String>,
    pub values: Vec<Expr>,
    pub filter: Option<Expr>,
    pub appends_to: Option<Arc<Table>>,
}

/// The SQL for one of our data commands, outside any rule.
pub fn standalone_sql(schema: &Schema, command: &ast::Command, source: &str) -> Result<String> {
    Printer::new(&mut Binder::new(schema, Preference::Temp)?, source).command(&command.kind)
}

/// The columns that a list of values names: all of them, or none.
pub fn named_columns(items: &[Item]) -> Result<Vec<Name>> {
    let name = |item: &Item| if let Item::Value { name, .. } = item { name.clone() } else { None };
    let names: Vec<_> = items.iter().filter_map(name).collect();
    match items.iter().find(|item| name(item).is_none()).and_then(Item::expr) {
        Some(unnamed) if !names.is_empty() => {
            Err(Error::definition("name every column, or none", unnamed.at))
        }
        _ => Ok(names),
    }
}

pub fn column_indexes(table: &Table, names: &[Name]) -> Result<Vec<usize>> {
    let known = || table.columns.iter().map(|column| &column.name);
    let unknown = |name: &Name| {
        Error::unknown("column", &format!("{}.{}", table.name, name.text), known(), name.at)
    };
    names.iter().map(|name| table.column_index(&name.text).ok_or_else(|| unknown(name))).collect()
}

pub fn check_columns<'n>(table: &Table, names: impl IntoIterator<Item = &'n Name>) -> Result<()> {
    let names: Vec<_> =
        names.into_iter().filter(|name| !table.is_rowid_name(&name.text)).cloned().collect();
    column_indexes(table, &names).map(drop)
}

/// The one row of `values (…)`, as a core with no `from`.
fn single_row(insert: &Insert) -> Option<Core> {
    match insert.rows.as_ref()?.cores.as_slice() {
        [only] if only.is_values && insert.rows.as_ref()?.with.is_empty() => {
            Some(Core { is_values: false, ..only.clone() })
        }
        _ => None,
    }
}

/// The values of `abort`, `call` or `notify`.
fn arguments(kind: &CommandKind) -> Option<Vec<Item>> {
    match kind {
        CommandKind::Abort(message) => Some(message.iter().cloned().map(Item::unnamed).collect()),
        CommandKind::Halt => Some(Vec::new()),
        CommandKind::Call(_, items) | CommandKind::Notify(_, items) => Some(items.clone()),
        _ => None,
    }
}

impl Binder<'_> {
    pub fn commands(
        &mut self,
        action: &[ast::Command],
        source: &str,
        purpose: Purpose,
        writes: &mut Vec<Write>,
    ) -> Result<Box<[Command]>> {
        let compile = |command: &ast::Command| {
            let mut printer = Printer::new(self, source);
            let compiled =
                printer.compile(&command.kind, purpose).map_err(|error| error.or_at(command.at))?;
            writes.extend(printer.write(&command.kind)?);
            Ok(compiled)
        };
        action.iter().map(compile).collect()
    }

    /// Binds expressions for us to evaluate, unless they need more than the match.
    pub fn over_match<'e>(
        &mut self,
        exprs: impl Iterator<Item = &'e ast::Expr> + Clone,
    ) -> Option<Vec<Expr>> {
        let needs_sqlite = |expr: &ast::Expr| {
            expr.any(&mut |part| match part {
                Nested::Expr(expr) => matches!(expr.kind, ExprKind::InLast(..)),
                Nested::Select(_) => true,
            })
        };
        if exprs.clone().any(needs_sqlite) {
            return None;
        }
        // An error comes up again, in its place, when the command is printed as a query.
        Some(self.exprs(exprs).ok()?.into_iter().map(|value| value.expr).collect())
    }

    pub fn written_table(&mut self, name: &TableName) -> Result<Arc<Table>> {
        let table = self.table(name)?;
        if is_catalog_table(&table.name) && !self.scopes.is_empty() {
            return Err(Error::definition("a rule cannot write to the rule catalog", name.name.at));
        }
        Ok(table)
    }
}

impl<'b, 'a> Printer<'b, 'a> {
    pub(super) fn new(binder: &'b mut Binder<'a>, source: &'b str) -> Self {
        Self {
            binder,
            source,
            extent: Extent::All,
            parameters: None,
            all_matches: String::new(),
            current_match: String::new(),
            shared: Vec::new(),
            usage: Usage::default(),
            scopes: Vec::new(),
            ctes: Vec::new(),
            enclosures: 0,
            rerun: None,
            match_reads: Default::default(),
            pnode_alias: fresh_name(source, "ariel_p"),
        }
    }

    fn compile(&mut self, kind: &CommandKind, purpose: Purpose) -> Result<Command> {
        let target =
            if let CommandKind::Modify(modify) = kind { self.shared_target(modify)? } else { None };
        let in_row_rule = self.binder.form == RuleForm::Row;
        let direct = if purpose == Purpose::Explain || in_row_rule {
            None
        } else {
            self.direct(kind, target)?
        };
        let appends_to = direct.as_ref().and_then(|direct| direct.appends_to.clone());
        let (form, each_match) = match direct {
            Some(Direct { sql, values, filter, .. }) => {
                let shared = self.usage.shared
                    || values.iter().chain(&filter).any(|e| !e.slots().rows().is_empty());
                let sql = sql.map(|sql| RuleSql::new(&sql));
                let filter = filter.map(Box::new);
                (Form::Direct { sql, values: values.into(), filter }, shared)
            }
            None if in_row_rule => (self.with_parameters(kind, purpose)?, false),
            None => {
                (self.query(kind, purpose)?, self.usage.shared && self.extent == Extent::Current)
            }
        };
        if let Form::Direct { sql: Some(sql), .. } | Form::Query { sql, .. } = &form {
            let sqlite = self.binder.env.sqlite();
            match purpose {
                Purpose::Define => sqlite.statement(sql).validate()?,
                Purpose::Recheck => sqlite.statement(sql).validate().or_else(|error| {
                    if error.lacking_function().is_some() { Ok(()) } else { Err(error) }
                })?,
                Purpose::Load | Purpose::Explain => {}
            }
        }
        let effect = match kind {
            CommandKind::Abort(_) => Effect::Abort,
            CommandKind::Halt => Effect::Halt,
            CommandKind::Call(name, items) => Effect::Call(name.text.clone(), items.len()),
            CommandKind::Notify(name, items) => {
                let fields = self.outputs(items)?.into_iter().map(|output| output.label).collect();
                Effect::Notify(Box::new(Notification { name: name.text.clone(), fields }))
            }
            _ => Effect::Run,
        };
        let is_shared = each_match || self.usage.shared || self.usage.pnode;
        let writes = matches!(
            kind,
            CommandKind::Append(_) | CommandKind::Insert(_) | CommandKind::Modify(_)
        );
        let modifies = match kind {
            CommandKind::Modify(modify) if in_row_rule => self.modified(modify)?,
            _ => None,
        };
        Ok(Command { effect, form, each_match, is_shared, writes, target, appends_to, modifies })
    }

    fn direct(&mut self, kind: &CommandKind, target: Option<Slot>) -> Result<Option<Direct>> {
        let (core, head, tail) = match kind {
            CommandKind::Modify(modify) => {
                return target.map_or(Ok(None), |slot| self.direct_modify(modify, slot));
            }
            CommandKind::Append(append) => {
                let columns = named_columns(&append.rows.items)?;
                (
                    append.rows.clone(),
                    Some(self.insert_into(&append.table, None, &columns, None)?),
                    String::new(),
                )
            }
            CommandKind::Insert(insert) if insert.prefix.with.is_empty() => {
                let Some(row) = single_row(insert) else { return Ok(None) };
                let head = self.insert_into(
                    &insert.table,
                    insert.alias.as_ref(),
                    &insert.columns,
                    insert.prefix.conflict,
                )?;
                (row, Some(head), self.upserts(insert)?)
            }
            other => match arguments(other) {
                Some(items) => (Core { items, ..Core::default() }, None, String::new()),
                None => return Ok(None),
            },
        };
        // Row by row, a table's references to itself would be checked too early, and so would the
        // foreign keys of a row that a later match replaces.
        let replaces = matches!(kind, CommandKind::Insert(insert) if insert.prefix.conflict == Some(Conflict::Replace));
        let table = head.as_ref().map(|(_, table)| Arc::clone(table));
        let unsuited = replaces
            || table.as_ref().is_some_and(|table| table.references_itself || table.may_replace);
        let named = free_variables(core.exprs(), &[]);
        let all_shared = named.iter().all(|name| self.binder.variable(name).is_ok());
        if unsuited || !all_shared || self.usage.shared || self.usage.pnode || !core.from.is_empty()
        {
            return Ok(None);
        }
        let outputs = self.outputs(&core.items)?;
        let exprs = outputs.iter().map(|output| &output.expr).chain(&core.filter);
        let Some(mut values) = self.binder.over_match(exprs) else { return Ok(None) };
        self.usage.shared = !named.is_empty();
        let filter = core.filter.and_then(|_| values.pop());
        let sql = head.map(|(head, table)| {
            format!(
                "{head} values ({}){tail}",
                vec![parameter(&table, "?"); values.len()].join(", ")
            )
        });
        Ok(Some(Direct {
            sql,
            values,
            filter,
            appends_to: table.filter(|table| tail.is_empty() && table.home == Home::Main),
        }))
    }

    /// Prints the command twice: the first time shows which columns the P-node's table needs.
    fn query(&mut self, kind: &CommandKind, purpose: Purpose) -> Result<Form> {
        self.usage = Usage::default();
        self.command(kind)?;
        let ranges_over_matches = match kind {
            CommandKind::Insert(insert) => single_row(insert).is_some(),
            CommandKind::Modify(modify) => modify.deletes(),
            CommandKind::Select(_) => false,
            _ => true,
        };
        self.extent =
            if ranges_over_matches && !self.usage.enclosed { Extent::All } else { Extent::Current };
        if purpose == Purpose::Explain {
            // This SQL is only read, so the tables need not exist.
            self.all_matches = "ariel_pnode_1".to_owned();
            self.current_match = "ariel_match_1".to_owned();
        } else if self.usage.shared || self.usage.pnode {
            let columns = self.shared_columns();
            self.all_matches =
                self.binder.env.create(ShownTable::of_matches(columns.clone(), Extent::All))?.name;
            self.current_match =
                self.binder.env.create(ShownTable::of_matches(columns, Extent::Current))?.name;
        }
        let sql = self.command(kind)?;
        let columns = self.shared.iter().map(|shared| shared.value.expr.clone()).collect();
        Ok(Form::Query { sql: RuleSql::new(&sql), columns })
    }

    pub(super) fn command(&mut self, kind: &CommandKind) -> Result<String> {
        self.ctes.clear();
        let sql = match kind {
            CommandKind::Append(append) => {
                let (head, _) = self.insert_into(
                    &append.table,
                    None,
                    &named_columns(&append.rows.items)?,
                    None,
                )?;
                // Here a name says where a value goes: it is not one for `where` to use.
                let items = append
                    .rows
                    .items
                    .iter()
                    .filter_map(Item::expr)
                    .cloned()
                    .map(Item::unnamed)
                    .collect();
                format!("{head} {}", self.own_query(&Core { items, ..append.rows.clone() }, &[])?)
            }
            CommandKind::Insert(insert) => self.insert(insert)?,
            CommandKind::Modify(modify) => self.modify(modify)?,
            CommandKind::Retrieve(select) => self.own_query(&select.cores[0], &select.order_by)?,
            CommandKind::Select(select) => self.select(select)?.sql,
            other => match arguments(other).filter(|items| !items.is_empty()) {
                Some(items) => self.own_query(&Core { items, ..Core::default() }, &[])?,
                None => "select null".to_owned(),
            },
        };
        self.scopes.clear();
        Ok(sql)
    }

    /// The `select` behind one of our commands.
    fn own_query(&mut self, core: &Core, order_by: &[ast::Order]) -> Result<String> {
        let exprs = core.exprs().chain(order_by.iter().map(|order| &order.expr));
        let core = Core { from: self.own_ranges(&core.from, exprs)?, ..core.clone() };
        let printed = self.core(&core, Role::Command)?;
        let order_by = self.result_order(order_by, &printed)?;
        Ok(printed.sql + &order_by)
    }

    fn insert_into(
        &mut self,
        name: &TableName,
        alias: Option<&Name>,
        columns: &[Name],
        conflict: Option<Conflict>,
    ) -> Result<(String, Arc<Table>)> {
        let table = self.binder.written_table(name)?;
        check_columns(&table, columns)?;
        self.binder.findings.refer_to_columns(columns, &table);
        self.usage.foreign_code |= table.kind == TableKind::Virtual;
        let mut sql = format!("insert{} into {}", or_conflict(conflict), table.qualified());
        sql.extend(alias.map(|alias| format!(" as {}", quote(&alias.text))));
        if !columns.is_empty() {
            sql += &format!(" ({})", names(columns));
        }
        Ok((sql, table))
    }

    fn insert(&mut self, insert: &Insert) -> Result<String> {
        let with = self.with(&insert.prefix.with)?;
        let (head, _) = self.insert_into(
            &insert.table,
            insert.alias.as_ref(),
            &insert.columns,
            insert.prefix.conflict,
        )?;
        let rows = match (single_row(insert), &insert.rows) {
            (Some(row), _) if self.parameters.is_none() => self.core(&row, Role::Command)?.sql,
            (_, Some(select)) => self.select(select)?.sql,
            (_, None) => "default values".to_owned(),
        };
        self.scopes.clear();
        Ok(format!("{with}{head} {rows}{}", self.upserts(insert)?))
    }

    fn upserts(&mut self, insert: &Insert) -> Result<String> {
        let mut sql = String::new();
        for upsert in &insert.upserts {
            sql += &format!(" on conflict {} do ", upsert.target);
            if upsert.assignments.is_empty() {
                sql += "nothing";
                continue;
            }
            let table = self.binder.table(&insert.table)?;
            let target =
                self.local_table(&table, insert.alias.as_ref().unwrap_or(&insert.table.name));
            let excluded = self.local_table(&table, &Name::new("excluded", insert.table.name.at));
            let scope = |local| LocalScope { locals: vec![local], ..LocalScope::default() };
            self.scopes = vec![scope(excluded), scope(target)];
            sql += &self.enclosed(|printer| {
                let assignments = printer.assignments(&table, &upsert.assignments)?;
                Ok(format!(
                    "update set {assignments}{}",
                    printer.clause("where", upsert.filter.as_ref())?
                ))
            })?;
            self.scopes.clear();
        }
        Ok(sql)
    }

    fn write(&mut self, kind: &CommandKind) -> Result<Option<Write>> {
        let (name, guarded) = match kind {
            CommandKind::Modify(modify) => return self.modification(modify).map(Some),
            CommandKind::Append(append) => {
                (&append.table, append.rows.filter.as_ref().is_some_and(ast::Expr::has_subquery))
            }
            CommandKind::Insert(insert) => {
                let guarded = |select: &Select| {
                    select
                        .cores
                        .iter()
                        .any(|core| core.filter.as_ref().is_some_and(ast::Expr::has_subquery))
                };
                let skips = insert.prefix.conflict.is_some() || !insert.upserts.is_empty();
                (&insert.table, skips || insert.rows.as_ref().is_some_and(guarded))
            }
            _ => return Ok(None),
        };
        let table = self.binder.table(name)?;
        let write = Write {
            table: table.id,
            kind: EventKind::Append,
            positions: Vec::new(),
            tendency: if guarded { Tendency::Idempotent } else { Tendency::Grows },
        };
        Ok(Some(write))
    }
}

/// A parameter whose value goes into a table. A virtual table could tell that it was bound.
pub fn parameter(table: &Table, spelled: &str) -> String {
    match table.kind {
        TableKind::Virtual => format!("{VALUE_FUNCTION}({spelled})"),
        TableKind::Ordinary | TableKind::View => spelled.to_owned(),
    }
}

pub fn or_conflict(conflict: Option<Conflict>) -> String {
    conflict.map_or_else(String::new, |conflict| format!(" or {}", conflict.keyword()))
}
