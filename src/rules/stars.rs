//! Finds the columns of materialized views that a rename reaches through a `*`.

use super::Rules;
use super::define::parse_stored;
use crate::catalog::RuleId;
use crate::compile::{column_stem, view_query_columns, view_sources};
use crate::error::Result;
use crate::syntax::ast::{Definition, RuleForm, Stars, View};

/// A column of a view's table that has its name from a `*`. A rename moves no column.
pub struct Starred {
    view: RuleId,
    column: usize,
    /// The index of the query's column that fills it.
    source: usize,
}

/// A view's column that has yet to take the name which its query now gives it.
pub struct Lagging {
    pub view: String,
    pub old: String,
    pub new: String,
}

impl Rules {
    /// Before a rename: those that are called `name`, or were numbered for sharing it.
    pub(super) fn starred_columns(&self, name: &str) -> Result<Vec<Starred>> {
        let book = self.book.borrow();
        let mut starred = Vec::new();
        for (&id, _) in book
            .entries
            .iter()
            .filter(|(_, entry)| entry.heading.form == RuleForm::MaterializedView)
        {
            let Some((view, given)) = self.view_and_names(id)? else { continue };
            let Some(table) = self.engine.schema.main_table(&view.name.text)? else { continue };
            let given: Vec<_> = given.iter().map(String::as_str).collect();
            let (Some(Stars { before, after }), Ok(sources)) =
                (view.stars(), view_sources(&view, &table, &given))
            else {
                continue;
            };
            let end = sources.len().saturating_sub(after);
            for (column, &source) in sources.iter().enumerate().take(end).skip(before) {
                if column_stem(&table.columns[column].name).eq_ignore_ascii_case(column_stem(name))
                {
                    starred.push(Starred { view: id, column, source });
                }
            }
        }
        Ok(starred)
    }

    /// After it: the first of them that its query calls `new`, and its table does not.
    pub(super) fn lagging_column(&self, starred: &[Starred], new: &str) -> Result<Option<Lagging>> {
        let is_new = |name: &str| column_stem(name).eq_ignore_ascii_case(column_stem(new));
        for &Starred { view, column, source } in starred {
            let Some((view, given)) = self.view_and_names(view)? else { continue };
            let Some(table) = self.engine.schema.main_table(&view.name.text)? else { continue };
            let old = &table.columns[column].name;
            if given.get(source).is_some_and(|name| is_new(name)) && !is_new(old) {
                let numbered = (1..=table.columns.len()).map(|number| format!("{new}:{number}"));
                let mut names = std::iter::once(new.to_owned()).chain(numbered);
                let free = names.find(|name| table.column_index(name).is_none());
                return Ok(free.map(|new| Lagging {
                    view: table.name.clone(),
                    old: old.clone(),
                    new,
                }));
            }
        }
        Ok(None)
    }

    /// A view that has a `*` and compiles, with the names of its query's columns.
    fn view_and_names(&self, id: RuleId) -> Result<Option<(View, Vec<String>)>> {
        let definition = parse_stored(&self.book.borrow().entries[&id].stored);
        let Ok(Definition::View(view)) = definition else { return Ok(None) };
        if view.stars().is_none() {
            return Ok(None);
        }
        match view_query_columns(&self.engine.schema, &view) {
            Ok(given) => Ok(Some((view, given.into_iter().map(|column| column.name).collect()))),
            Err(error) if error.is_transient() => Err(error),
            Err(_) => Ok(None),
        }
    }
}
