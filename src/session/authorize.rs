//! Puts to the application's authorizer what a rule reads.
//!
//! A rule, once defined, is part of the file, and runs for everyone. So the questions come when a
//! statement could learn something through one: when it defines or activates a rule, asks `why`, or
//! reads a maintained table. A rule cannot read NULL in a column's place, so `SQLITE_IGNORE` denies.

use rusqlite::ffi;

use super::Session;
use crate::compile::Purpose;
use crate::error::{Error, Result};
use crate::plan::{Form, Rule};
use crate::sqlite::Access;

impl Session {
    fn authorize(&self, access: &Access, rule: &str) -> Result<()> {
        if self.hooks.authorizes(access) {
            return Ok(());
        }
        let Access { table, column, .. } = access;
        let subject = column.as_ref().map_or(table.clone(), |column| format!("{table}.{column}"));
        let message = format!("access to {subject} is prohibited");
        let failure =
            rusqlite::Error::SqliteFailure(ffi::Error::new(ffi::SQLITE_AUTH), Some(message));
        Err(Error::from(failure).in_rule(rule))
    }

    fn authorize_plan(&self, plan: &Rule) -> Result<()> {
        let own = plan.maintains().map(|maintain| &maintain.table);
        for read in plan.reads.iter().filter(|read| Some(&read.table) != own) {
            let column = &read.table.columns[read.column].name;
            self.authorize(&Access::read(&read.table.name, column), &plan.name)?;
        }
        let guard = plan.row.iter().filter_map(|spec| spec.guard.as_ref());
        for command in plan.commands().iter().chain(guard) {
            if let Form::Direct { sql: Some(sql), .. } | Form::Query { sql, .. } = &command.form {
                let accesses =
                    self.hooks.accesses_of(|| drop(self.sqlite().statement(sql).validate()));
                accesses.iter().try_for_each(|access| self.authorize(access, &plan.name))?;
            }
        }
        let reads = plan.reads.iter().map(|read| &read.table).filter(|table| Some(*table) != own);
        let mut tables: Vec<_> = reads.map(|table| table.name.clone()).collect();
        tables.dedup();
        let suppliers = self.rules.suppliers(&tables);
        suppliers.iter().try_for_each(|supplier| self.authorize_plan(&supplier.plan))
    }

    /// After a rule has been defined or activated, and before it fires.
    pub(super) fn authorize_rule(&self, name: &str) -> Result<()> {
        if !self.hooks.has_authorizer() {
            return Ok(());
        }
        let parts = self.rules.compile_named(name, Purpose::Load)?;
        parts.iter().try_for_each(|part| self.authorize_plan(&part.rule))
    }

    /// `why rule` shows whole rows, and can test any of their columns.
    pub(super) fn authorize_why(&self, name: &str) -> Result<()> {
        if !self.hooks.has_authorizer() {
            return Ok(());
        }
        for part in self.rules.compile_named(name, Purpose::Load)? {
            for table in part.rule.watched() {
                for column in &table.columns {
                    self.authorize(&Access::read(&table.name, &column.name), name)?;
                }
                self.authorize_views(std::slice::from_ref(&table.name))?;
            }
        }
        Ok(())
    }

    pub(super) fn authorize_views(&self, views: &[String]) -> Result<()> {
        if !self.hooks.has_authorizer() {
            return Ok(());
        }
        self.reading(|| self.authorize_suppliers(views))
    }

    /// The rules must be current, and compiled.
    pub(super) fn authorize_suppliers(&self, views: &[String]) -> Result<()> {
        self.rules.suppliers(views).iter().try_for_each(|rule| self.authorize_plan(&rule.plan))
    }
}
