//! Query modification for `replace` and `delete`, and SQL's `update` and `delete from`.

use std::sync::Arc;

use super::action::{Direct, Tendency, Write, check_columns, or_conflict};
use super::expr::{LocalScope, Printer};
use super::select::names;
use crate::catalog::{Locator, Table, TableKind};
use crate::compile::bind::types::{Type, Typed};
use crate::error::{Error, Result};
use crate::expr::{Expr, Slot};
use crate::plan::Modified;
use crate::syntax::ast::{
    self, Assignment, Constraint, EventKind, ExprKind, Modify, Name, Range, RuleForm, Source,
};
use crate::syntax::{Nested, free_variables, quote};

/// What a command changes.
struct Target {
    table: Arc<Table>,
    name: Name,
    shared: bool,
}

fn exprs(modify: &Modify) -> impl Iterator<Item = &ast::Expr> + Clone {
    modify.assignments().iter().map(|assignment| &assignment.value).chain(&modify.filter)
}

fn conflict(modify: &Modify) -> String {
    or_conflict(modify.sql.as_ref().and_then(|prefix| prefix.conflict))
}

/// The columns that locate a row, as columns of `variable`.
fn located_by(table: &Table, variable: &str) -> String {
    let column = |locator: Locator| format!("{}.{}", quote(variable), locator.compared());
    table.locators().into_iter().map(column).collect::<Vec<_>>().join(", ")
}

impl Printer<'_, '_> {
    /// The target's alias where the variable itself must be joined in `from`.
    fn target_alias(&self) -> String {
        self.fresh_name("ariel_target")
    }

    /// The slot of the rule's variable that the command changes, if it changes one.
    pub fn shared_target(&self, modify: &Modify) -> Result<Option<Slot>> {
        if self.binder.form == RuleForm::Row {
            return Ok(None);
        }
        let name = &modify.target.name;
        let own = self.binder.variable(modify.alias.as_ref().unwrap_or(name)).ok();
        let (Some(found), None) = (own, &modify.target.schema) else { return Ok(None) };
        let binding = self.binder.binding(found);
        match binding.relation.source.table() {
            Some(table) => {
                Ok((modify.alias.is_none() || name.is(&table.name)).then_some(binding.slot))
            }
            None => Err(Error::definition(
                format!("{} ranges over a view or query, so it has no rows to change", name.text),
                name.at,
            )),
        }
    }

    fn target(&mut self, modify: &Modify) -> Result<Target> {
        let name = modify.alias.as_ref().unwrap_or(&modify.target.name).clone();
        if self.shared_target(modify)?.is_some() {
            let source = &self.binder.binding(self.binder.variable(&name)?).relation.source;
            return Ok(Target {
                table: Arc::clone(source.table().expect("checked above")),
                name,
                shared: true,
            });
        }
        let declared =
            modify.from.iter().find(|range| modify.sql.is_none() && range.name.is(&name.text));
        let table = match declared.map(|range| &range.source) {
            None => &modify.target,
            Some(Source::Table(table)) => table,
            Some(_) => {
                return Err(Error::definition(format!("{} is not a table", name.text), name.at));
            }
        };
        Ok(Target { table: self.binder.written_table(table)?, name, shared: false })
    }

    /// The slot that holds the target's live row.
    fn live_slot(&self) -> Slot {
        Slot::at(2 * self.binder.scopes[0].bindings.len())
    }

    /// The form that binds one match's values, if the command reads nothing else.
    pub fn direct_modify(&mut self, modify: &Modify, slot: Slot) -> Result<Option<Direct>> {
        let Target { table, name, .. } = self.target(modify)?;
        let deletes = modify.deletes();
        let live = self.live_slot();
        let simple = modify.from.is_empty()
            && modify.sql.as_ref().is_none_or(|prefix| prefix.with.is_empty())
            && modify.assignments().iter().all(|assignment| assignment.columns.len() == 1)
            && !(deletes && table.references_itself);
        let all_shared = free_variables(exprs(modify), &[])
            .iter()
            .all(|name| self.binder.variable(name).is_ok());
        if !simple || !all_shared {
            return Ok(None);
        }
        let binding = self.binder.variable(&name)?.binding;
        self.binder.scope().bindings[binding].slot = if deletes { slot } else { live };
        let values = self.binder.over_match(exprs(modify));
        self.binder.scope().bindings[binding].slot = slot;
        let Some(mut values) = values else { return Ok(None) };
        let filter = modify.filter.as_ref().and_then(|_| values.pop());
        let row = table.locate(values.len() + 1);
        values.extend(
            table.locators().iter().map(|key| Expr::Column { slot: live, position: key.position }),
        );
        let columns = || modify.assignments().iter().flat_map(|assignment| &assignment.columns);
        check_columns(&table, columns())?;
        self.binder.findings.refer_to_columns(columns(), &table);
        let assignments: Vec<_> =
            columns().zip(1..).map(|(name, n)| format!("{} = ?{n}", quote(&name.text))).collect();
        let sql = match deletes {
            true => format!("delete from {} where {row}", table.qualified()),
            false => format!(
                "update{} {} set {} where {row}",
                conflict(modify),
                table.qualified(),
                assignments.join(", ")
            ),
        };
        Ok(Some(Direct { sql: Some(sql), values, filter, appends_to: None }))
    }

    pub fn modify(&mut self, modify: &Modify) -> Result<String> {
        let with =
            modify.sql.as_ref().map_or(Ok(String::new()), |prefix| self.with(&prefix.with))?;
        let target = self.target(modify)?;
        let mut others = match modify.sql {
            Some(_) => self.unshared(&modify.from)?,
            None => self.own_ranges(&modify.from, exprs(modify))?,
        };
        // The target stays among the others only if a join's constraint may need it there.
        let joined = modify.sql.is_none()
            && others.iter().any(|range| !matches!(range.constraint, Constraint::None));
        let declared =
            modify.from.iter().any(|range| range.name.is(&target.name.text)) && !target.shared;
        if !(joined && declared) {
            others.retain(|range| !range.name.is(&target.name.text));
        }
        self.scopes
            .push(LocalScope { open_to_rule: modify.sql.is_none(), ..LocalScope::default() });
        let own_range = |target: &Target| {
            let at = target.name.at;
            let schema = target.table.home.schema().map(|schema| Name::new(schema, at));
            let table = ast::TableName { schema, name: Name::new(&target.table.name, at) };
            Range::new(Source::Table(table), target.name.clone())
        };
        let deletes = modify.deletes();
        self.usage.foreign_code |= target.table.kind == TableKind::Virtual;
        if deletes && others.is_empty() && self.parameters.is_some() {
            let local = self.local_table(&target.table, &target.name);
            self.innermost().locals.push(local);
            let filter = self.clause("where", modify.filter.as_ref())?;
            return Ok(format!(
                "{with}delete from {} as {}{filter}",
                target.table.qualified(),
                quote(&target.name.text)
            ));
        }
        let joins_target =
            if deletes { !target.shared && target.table.has_locators() } else { joined };
        if joins_target && !(joined && declared) {
            others.insert(0, own_range(&target));
        } else if !(joins_target || deletes && target.shared) {
            let local = self.local_table(&target.table, &target.name);
            self.innermost().locals.push(local);
        }
        let sql = match deletes {
            true => self.delete(modify, &target, &others)?,
            false => self.update(modify, &target, &others, joins_target)?,
        };
        Ok(with + &sql)
    }

    /// The locators of the match's live row, which are NULL if it is gone.
    fn live_key(&mut self, table: &Table) -> String {
        let slot = self.live_slot();
        let read = |(locator, n): (Locator, usize)| {
            let ty = Type { affinity: Some(locator.affinity), ..Type::default() };
            self.read_shared(
                format!("key {n}"),
                Typed { expr: Expr::Column { slot, position: locator.position }, ty },
            )
            .sql
        };
        table.locators().into_iter().zip(1..).map(read).collect::<Vec<_>>().join(", ")
    }

    fn update(
        &mut self,
        modify: &Modify,
        target: &Target,
        others: &[Range],
        joins_target: bool,
    ) -> Result<String> {
        let table = &target.table;
        let name = &target.name.text;
        let from = self.from(others)?;
        let assignments = self.assignments(table, modify.assignments())?;
        let target_alias = self.target_alias();
        let mut tests = Vec::new();
        if joins_target {
            tests.push(format!(
                "({}) = ({})",
                located_by(table, &target_alias),
                located_by(table, name)
            ));
        }
        if target.shared {
            tests.push(format!("({}) = ({})", located_by(table, name), self.live_key(table)));
        }
        tests.extend(modify.filter.as_ref().map(|filter| self.sql(filter)).transpose()?);
        let alias = quote(if joins_target { &target_alias } else { name });
        let mut sql = format!(
            "update{} {} as {alias} set {assignments}",
            conflict(modify),
            table.qualified()
        );
        if !from.is_empty() {
            sql += &format!(" from {from}");
        }
        if !tests.is_empty() {
            sql += &format!(" where {}", tests.join(" and "));
        }
        Ok(sql)
    }

    fn delete(&mut self, modify: &Modify, target: &Target, others: &[Range]) -> Result<String> {
        let table = &target.table;
        let name = &target.name.text;
        let from = self.from(others)?;
        let filter = self.clause("where", modify.filter.as_ref())?;
        let key = if target.shared { self.live_key(table) } else { located_by(table, name) };
        let from = self.joined_to_pnode(from);
        let from = if from.is_empty() { from } else { format!(" from {from}") };
        Ok(match key.is_empty() {
            true => format!(
                "delete from {} as {} where exists (select 1{from}{filter})",
                table.qualified(),
                quote(name)
            ),
            false => {
                let target_alias = self.target_alias();
                let located = located_by(table, &target_alias);
                format!(
                    "delete from {} as {target_alias} where ({located}) in (select {key}{from}{filter})",
                    table.qualified()
                )
            }
        })
    }

    pub fn assignments(&mut self, table: &Table, assignments: &[Assignment]) -> Result<String> {
        let assignment = |assignment: &Assignment| {
            check_columns(table, &assignment.columns)?;
            self.binder.findings.refer_to_columns(&assignment.columns, table);
            Ok(format!("({}) = {}", names(&assignment.columns), self.sql(&assignment.value)?))
        };
        Ok(assignments.iter().map(assignment).collect::<Result<Vec<_>>>()?.join(", "))
    }

    /// For SQL's own `update` or `delete`.
    pub fn modified(&mut self, modify: &Modify) -> Result<Option<Box<Modified>>> {
        let Target { table, name, .. } = self.target(modify)?;
        let has_where = modify.filter.is_some();
        Ok((modify.sql.is_some() && table.is_watchable())
            .then(|| Box::new(Modified { table, alias: name.text, has_where })))
    }

    pub fn modification(&mut self, modify: &Modify) -> Result<Write> {
        let Target { table, shared, name } = self.target(modify)?;
        let is_own = |column: &ast::Column| {
            column.variable.as_ref().is_none_or(|variable| variable.is(&name.text))
        };
        let assigned = || modify.assignments().iter().flat_map(|assignment| &assignment.columns);
        let reads_assigned = |assignment: &Assignment| {
            matches!(assignment.value.kind, ExprKind::Arithmetic(..) | ExprKind::Concat(_))
                && assignment.value.any(&mut |part| {
                    matches!(part, Nested::Expr(ast::Expr { kind: ExprKind::Column(column), .. })
                        if !column.previous && is_own(column) && assigned().any(|name| name.is(&column.name.text)))
                })
        };
        let is_constant =
            |assignment: &Assignment| matches!(assignment.value.kind, ExprKind::Literal(_));
        let deletes = modify.deletes();
        let columns = assigned().filter_map(|name| table.column_index(&name.text));
        let tendency = if shared && (deletes || modify.assignments().iter().any(is_constant)) {
            Tendency::SelfDisabling
        } else if modify.assignments().iter().any(reads_assigned) {
            Tendency::Grows
        } else {
            Tendency::Idempotent
        };
        Ok(Write {
            table: table.id,
            kind: if deletes { EventKind::Delete } else { EventKind::Replace },
            positions: columns.map(|column| table.columns[column].position).collect(),
            tendency,
        })
    }
}
