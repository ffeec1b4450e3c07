//! Binds what a variable ranges over: a table, or a relation derived by a view or a `select`.

use std::cell::RefCell;

use super::call::cannot_keep_up;
use super::lateral::Tied;
use super::recursion::is_recursive;
use super::scope::{Binder, Relation, Scope};
use crate::catalog::{Home, Table, TableKind, is_catalog_table};
use crate::compile::Reference;
use crate::error::{Error, ErrorKind, Result};
use crate::limits::{self, with_stack};
use crate::syntax::ast::{self, Cte, Name, Select, TableName};
use crate::syntax::{Place, view_query};

/// What a view's query cannot see of the rule around it.
pub struct Outside {
    ctes: Vec<Cte>,
    scopes: Vec<Scope>,
    enclosing: Vec<Scope>,
    references: Option<RefCell<Vec<Reference>>>,
}

/// Refuses a table or a view whose changes cannot be seen.
pub fn check_watchable(table: &Table, at: Place) -> Result<()> {
    let kind = match (table.kind, &table.home) {
        (TableKind::Virtual, _) => "a virtual table",
        (_, Home::Temp) => "a temporary table",
        (_, Home::Attached(_)) => "an attached table",
        _ if is_catalog_table(&table.name) || table.name.starts_with("sqlite_") => "a system table",
        (TableKind::Ordinary, _) if !table.has_locators() => "a table whose columns hide its rowid",
        _ => return Ok(()),
    };
    Err(Error::definition(format!("a rule cannot watch {}: it is {kind}", table.name), at))
}

/// Restates an error in a view's text for the place that names the view.
pub fn in_view(error: Error, view: &Table, at: Place) -> Error {
    match error.kind() {
        ErrorKind::Limit(_) => error.at(at),
        _ => Error::definition(format!("in view {}: {}", view.name, error.message()), at),
    }
}

impl Binder<'_> {
    pub fn relation(&mut self, range: &ast::Range) -> Result<Tied> {
        match &range.source {
            ast::Source::Table(name) => self.named_relation(name),
            ast::Source::Select(select) => self.derive_tied(select, &range.name, &[]),
            ast::Source::Function(function, arguments) => {
                self.table_function(function, arguments.len()).map(Tied::from)
            }
        }
    }

    fn named_relation(&mut self, table_name: &TableName) -> Result<Tied> {
        let name = &table_name.name;
        if let Some(index) = self.expansion.cte_named(table_name) {
            let cte = self.expansion.ctes[index].clone();
            return self.cte_relation(&cte, name.at);
        }
        let table = self.table(table_name)?;
        check_watchable(&table, name.at)?;
        if table.kind != TableKind::View {
            return Ok(Relation::table(table).into());
        }
        let columns: Vec<_> = table.columns.iter().map(|column| column.name.clone()).collect();
        let view = self.in_view(|binder| binder.derive(&view_query(&table.sql)?, name, &columns));
        view.map(Tied::from).map_err(|error| in_view(error, &table, name.at))
    }

    fn cte_relation(&mut self, cte: &Cte, at: Place) -> Result<Tied> {
        let is_it = |outer: &Name| outer.at == cte.name.at && outer.is(&cte.name.text);
        let columns: Vec<_> = cte.columns.iter().map(|column| column.text.clone()).collect();
        if self.expansion.expanding.iter().any(is_it) {
            let is_direct =
                self.scopes.is_empty() && self.expansion.expanding.last().is_some_and(is_it);
            let recurring = self.expansion.recurring.take_if(|_| is_direct);
            let misplaced =
                || cannot_keep_up(&format!("this use of {} within itself", cte.name.text), at);
            recurring.map(Tied::from).ok_or_else(misplaced)
        } else if is_recursive(cte) {
            self.derive_recursion(cte, &columns).map(Tied::from)
        } else {
            self.derive_tied(&cte.select, &cte.name, &columns)
        }
    }

    /// Runs `bind` where nothing of the rule can be seen.
    pub fn in_view<T>(&mut self, bind: impl FnOnce(&mut Self) -> T) -> T {
        let outside = self.enter_view();
        let bound = bind(self);
        self.leave_view(outside);
        bound
    }

    /// Hides all of the rule until [`Self::leave_view`].
    pub fn enter_view(&mut self) -> Outside {
        Outside {
            ctes: std::mem::take(&mut self.expansion.ctes),
            scopes: std::mem::take(&mut self.scopes),
            enclosing: std::mem::take(&mut self.enclosing),
            references: self.findings.references.take(),
        }
    }

    /// What a view's own names mean is between its author and SQLite.
    pub fn leave_view(&mut self, outside: Outside) {
        Outside {
            ctes: self.expansion.ctes,
            scopes: self.scopes,
            enclosing: self.enclosing,
            references: self.findings.references,
        } = outside;
    }

    /// Runs `bind` for a query with these CTEs, which may read nothing from the scopes around it.
    pub fn isolated<T>(
        &mut self,
        with: &[Cte],
        name: &Name,
        bind: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        limits::check(
            self.expansion.expanding.len(),
            limits::VIEW_DEPTH,
            "nested views and queries",
            name.at,
        )?;
        self.expansion.spend(1, name.at)?;
        let enclosing = self.enclosing.len();
        let next_slot = self.next_slot;
        let ctes = self.expansion.ctes.len();
        self.enclosing.append(&mut self.scopes);
        self.expansion.ctes.extend(with.iter().cloned());
        self.expansion.expanding.push(name.clone());
        let bound = with_stack(|| bind(self));
        self.expansion.expanding.pop();
        self.expansion.ctes.truncate(ctes);
        self.scopes = self.enclosing.split_off(enclosing);
        self.next_slot = next_slot;
        bound
    }

    /// Whether a query that is bound now is part of another, which may see the order of its rows.
    pub fn is_nested(&self) -> bool {
        self.subquery_depth > 0 || !self.expansion.expanding.is_empty()
    }

    /// Binds a query that reads nothing from the scopes around it. `columns` may rename its own.
    pub fn derive(&mut self, select: &Select, name: &Name, columns: &[String]) -> Result<Relation> {
        let ordered = self.is_nested() && !select.order_by.is_empty();
        let native = self.isolated(&select.with, name, |binder| {
            binder.ordered_rows(select, name, columns, &[], ordered)
        });
        native.or_else(|error| self.rerun_rows(error, select, name, columns, ordered))
    }
}
