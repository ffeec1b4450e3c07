//! Writes a part of a condition back as SQL, for SQLite to run again when its tables change.
//!
//! Views, and CTEs from around it, are written out, so that every table shows. Values from the rows
//! around it are read from a table of one row, as a command reads its match.

use std::borrow::Cow;
use std::mem::take;
use std::sync::Arc;

use super::column::Position;
use super::expr::{Local, LocalColumn, Printed, Printer};
use super::select::{PrintedQuery, Role};
use crate::catalog::{Table, TableKind};
use crate::compile::bind::derived::{check_watchable, in_view};
use crate::compile::bind::function::is_pure_function;
use crate::compile::bind::recursion::{all_rows_of, reference};
use crate::compile::bind::scope::{Binder, spelled};
use crate::compile::bind::types::{Type, Typed};
use crate::error::Result;
use crate::expr::Expr;
use crate::limits;
use crate::sqlite::{Extent, FunctionKind, RECURSION_FUNCTION, RuleSql, ShownTable};
use crate::syntax::ast::{self, Call, Cte, ExprKind, Name, Select, TableName};
use crate::syntax::{quote, quote_text, view_query};

/// What printing a query has found.
#[derive(Default)]
pub struct Rerunning {
    tables: Vec<Arc<Table>>,
    /// Whether each table is written as its [`input_name`].
    over_inputs: bool,
    /// The columns from around the query, by their spellings. Each is bound only once.
    outer: Vec<(String, Typed)>,
    is_recursive: bool,
    /// How many views and CTEs are being written out.
    depth: usize,
}

pub struct Printout {
    pub sql: RuleSql,
    /// The same, with each of `tables` under its [`input_name`].
    pub over_inputs: String,
    pub tables: Vec<Arc<Table>>,
    pub columns: Vec<(String, Type)>,
    /// The values from around it, which `key_table` must show.
    pub keys: Vec<Expr>,
    pub key_table: ShownTable,
    pub is_recursive: bool,
}

pub fn input_name(number: usize) -> String {
    quote(&format!("ariel input {number}"))
}

impl Binder<'_> {
    pub fn print_for_rerun(&mut self, select: &Select) -> Result<Printout> {
        let mut printer = Printer::new(self, "");
        printer.extent = Extent::Current;
        printer.rerun = Some(Rerunning::default());
        // The first printing shows which columns the table of keys needs.
        printer.select_as(select, Role::Relation)?;
        let key_table = printer.binder.env.create(ShownTable::new(printer.shared_columns(), 0))?;
        printer.current_match.clone_from(&key_table.name);
        let query = printer.select_as(select, Role::Relation)?;
        printer.rerunning().over_inputs = true;
        let over_inputs = printer.select_as(select, Role::Relation)?.sql;
        let Rerunning { tables, is_recursive, .. } = take(printer.rerunning());
        // With no text to quote, the printer labels an expression with a question mark.
        let column = |(index, column): (usize, LocalColumn)| match column.name.starts_with('?') {
            true => (format!("column{}", index + 1), column.ty),
            false => (column.name, column.ty),
        };
        Ok(Printout {
            keys: printer.shared.into_iter().map(|shared| shared.value.expr).collect(),
            columns: query.columns.into_iter().enumerate().map(column).collect(),
            sql: RuleSql::new(&query.sql),
            over_inputs,
            tables,
            key_table,
            is_recursive,
        })
    }
}

impl Printer<'_, '_> {
    fn rerunning(&mut self) -> &mut Rerunning {
        self.rerun.as_mut().expect("a part of a condition is being printed")
    }

    /// A column that the query itself does not have.
    pub(super) fn outer_column(
        &mut self,
        column: &ast::Column,
        position: Position,
    ) -> Result<Printed> {
        let label =
            format!("{}{}", if column.previous { "previous " } else { "" }, spelled(column));
        let known = self.rerunning().outer.iter().find(|(known, _)| *known == label).cloned();
        let value = known.map_or_else(|| self.binder.column(column), |(_, value)| Ok(value))?;
        if column.double_quoted
            && value.expr == Expr::Constant(crate::value::Datum::text(&column.name.text))
        {
            return Ok(Printed::new(quote_text(&column.name.text), Type::default()));
        }
        self.rerunning().outer.push((label.clone(), value.clone()));
        Ok(match position {
            Position::Compared => self.read_shared(label, value),
            Position::Passed => self.pass_shared(label, value),
        })
    }

    pub(super) fn note_rerun_call(&mut self, call: &Call, kind: FunctionKind) -> Result<()> {
        if !call.name.is(RECURSION_FUNCTION) {
            self.binder.note_call(call, kind);
        }
        if kind != FunctionKind::Aggregate || call.window.is_some() {
            return Ok(());
        }
        self.binder.check_own_aggregate(call, |column| {
            self.scopes.iter().flat_map(|scope| &scope.locals).any(|local| {
                column.variable.as_ref().is_none_or(|variable| variable.is(&local.name))
                    && local.column(&column.name.text).is_some()
            })
        })
    }

    /// A table, a view or a function, or a CTE from around the query.
    pub(super) fn watched_table(&mut self, name: &TableName) -> Result<(String, Local)> {
        let at = name.name.at;
        if let Some(index) = self.binder.expansion.cte_named(name) {
            let cte = self.binder.expansion.ctes.remove(index);
            let query = self.written_out(&all_rows_of(&cte), &name.name);
            self.binder.expansion.ctes.insert(index, cte);
            let PrintedQuery { sql, columns, .. } = query?;
            return Ok((format!("({sql})"), Local { name: String::new(), columns, table: None }));
        }
        let table = self.binder.table(name)?;
        let local = self.local_table(&table, &name.name);
        if is_pure_function(&table) {
            return Ok((table.qualified(), local));
        }
        check_watchable(&table, at)?;
        if table.kind == TableKind::View {
            return self.view(&table, &name.name).map_err(|error| in_view(error, &table, at));
        }
        let Rerunning { tables, over_inputs, .. } = self.rerunning();
        let number = tables.iter().position(|known| *known == table).unwrap_or(tables.len());
        if number == tables.len() {
            tables.push(Arc::clone(&table));
        }
        Ok((if *over_inputs { input_name(number) } else { table.qualified() }, local))
    }

    fn view(&mut self, view: &Table, name: &Name) -> Result<(String, Local)> {
        let columns = view.columns.iter().map(|column| Name::new(&column.name, name.at)).collect();
        let cte =
            Cte { name: Name::new("ariel view", name.at), columns, select: view_query(&view.sql)? };
        let scopes = take(&mut self.scopes);
        let outer = take(&mut self.rerunning().outer);
        let outside = self.binder.enter_view();
        let query = self.written_out(&all_rows_of(&cte), name);
        self.binder.leave_view(outside);
        self.scopes = scopes;
        self.rerunning().outer = outer;
        let PrintedQuery { sql, columns, .. } = query?;
        Ok((format!("({sql})"), Local { name: String::new(), columns, table: None }))
    }

    /// Prints a query that was defined elsewhere, and so sees none of the CTEs and tables here.
    fn written_out(&mut self, select: &Select, name: &Name) -> Result<PrintedQuery> {
        self.rerunning().depth += 1;
        limits::check(
            self.rerunning().depth,
            limits::VIEW_DEPTH,
            "nested views and queries",
            name.at,
        )?;
        self.binder.expansion.spend(1, name.at)?;
        let ctes = take(&mut self.ctes);
        let siblings = self.scopes.pop();
        let query = self.select_as(select, Role::Relation);
        self.scopes.extend(siblings);
        self.ctes = ctes;
        self.rerunning().depth -= 1;
        query
    }

    /// A CTE's query. In a condition, each step of a recursion reports the rows that it follows.
    pub(super) fn metered<'c>(&mut self, cte: &'c Cte) -> Cow<'c, Select> {
        /// Fewer than any SQLite lets a function take.
        const MOST_COLUMNS: usize = 100;
        let mut select = Cow::Borrowed(&cte.select);
        let own = self.ctes.last().filter(|own| cte.name.is(&own.name));
        let (Some(rerun), Some(own)) = (&mut self.rerun, own) else { return select };
        for (index, core) in cte.select.cores.iter().enumerate().skip(1) {
            let Some(range) = reference(core, &cte.name) else { continue };
            let at = range.name.at;
            let column = |column: &LocalColumn| {
                ast::Expr::column(Some(range.name.clone()), Name::new(&column.name, at))
            };
            let call = Call::plain(
                Name::new(RECURSION_FUNCTION, at),
                own.columns.iter().take(MOST_COLUMNS).map(column).collect(),
            );
            let tests = core
                .filter
                .iter()
                .cloned()
                .chain([ast::Expr { kind: ExprKind::Call(Box::new(call)), at }]);
            select.to_mut().cores[index].filter =
                Some(ast::Expr { kind: ExprKind::And(tests.collect()), at });
            rerun.is_recursive = true;
        }
        select
    }
}
