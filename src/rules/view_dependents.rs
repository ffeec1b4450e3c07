//! `drop materialized view … cascade`.

use super::{Rules, Setting};
use crate::catalog::StoredRule;
use crate::compile::Referent;
use crate::error::Result;
use crate::syntax::ast::Source;
use crate::syntax::{Nested, quote, view_query};

/// What names a view, directly or through others.
#[derive(Default)]
struct Dependents {
    rules: Vec<StoredRule>,
    plain_views: Vec<String>,
}

/// Whether a `create view` statement reads a table.
fn reads(create_view: &str, table: &str) -> bool {
    let Ok(query) = view_query(create_view) else { return false };
    let selects = || Nested::Select(&query).descendants().filter_map(Nested::as_select);
    let is_hidden = selects().flat_map(|select| &select.with).any(|cte| cte.name.is(table));
    selects().flat_map(|select| &select.cores).flat_map(|core| &core.from).any(|range| {
        matches!(&range.source, Source::Table(it) if it.name.is(table) && (it.schema.is_some() || !is_hidden))
    })
}

impl Rules {
    /// Drops a view, and the views and rules that name it. Each that is no materialized view gets a warning.
    pub(super) fn drop_view_and_dependents(
        &self,
        view: &StoredRule,
        setting: Setting,
    ) -> Result<()> {
        let Dependents { rules, plain_views } = self.dependents(view)?;
        let mut tables = Vec::new();
        for rule in &rules {
            match self.is_view(&rule.name) {
                true => tables.push(&rule.name),
                false => self.warn(&rule.name, format!("it is dropped with {}", view.name)),
            }
            self.remove(rule)?;
        }
        for name in &plain_views {
            self.warn(&view.name, format!("view {name} is dropped with it"));
            self.engine.sqlite.execute_batch(&format!("drop view main.{}", quote(name)))?;
            self.engine.schema.forget(self.engine.schema.id(name));
        }
        tables.into_iter().try_for_each(|table| self.drop_view_table(table, setting))
    }

    /// The view itself is the first of the rules.
    fn dependents(&self, view: &StoredRule) -> Result<Dependents> {
        let select = "select name, sql from main.sqlite_schema where type = 'view'";
        let mut plain_views = self
            .engine
            .sqlite
            .rows(select, &[], |row| Ok([row.column(0).to_text(), row.column(1).to_text()]))?;
        let mut found = Dependents { rules: vec![view.clone()], ..Dependents::default() };
        let mut unvisited = vec![view.name.clone()];
        while let Some(name) = unvisited.pop() {
            for [reader, _] in plain_views.extract_if(.., |[_, sql]| reads(sql, &name)) {
                found.plain_views.push(reader.clone());
                unvisited.push(reader);
            }
            let table = Referent::Table(self.engine.schema.id(&name));
            for rule in self.using_word(&name) {
                let names = match self.under_old_names(|| self.resolve_names(&rule)) {
                    Err(error) if error.is_transient() => return Err(error),
                    names => names.unwrap_or_default(),
                };
                if names.iter().any(|name| name.referent == table)
                    && found.rules.iter().all(|known| known.id != rule.id)
                {
                    unvisited.extend(self.is_view(&rule.name).then(|| rule.name.clone()));
                    found.rules.push(rule);
                }
            }
        }
        Ok(found)
    }
}
