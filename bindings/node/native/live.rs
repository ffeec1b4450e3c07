//! The library's side of a live query. Its changes go to JavaScript as reports.

use std::cell::RefCell;
use std::sync::Arc;

use ariel::{LiveChange, LiveRows};
use napi::{Env, Error, Result};
use napi_derive::napi;

use crate::connection::Connection;
use crate::failure::OrThrow;
use crate::js::Scope;
use crate::reports::Report;
use crate::statements;
use crate::values::Owned;

/// `None` once it is closed.
#[napi]
pub struct Live(RefCell<Option<ariel::Live>>);

#[napi(object, object_from_js = false)]
pub struct Rows {
    pub names: Vec<String>,
    pub values: Vec<Vec<Owned>>,
}

#[napi(object, object_from_js = false)]
pub struct Difference {
    pub added: Rows,
    pub removed: Rows,
    pub edits: Vec<Edit>,
}

#[napi(object, object_from_js = false)]
pub struct Edit {
    pub index: u32,
    /// Only an insertion has them.
    pub values: Option<Vec<Owned>>,
}

fn values_of(row: &ariel::Row<'_>) -> Vec<Owned> {
    row.values().map(Owned::from).collect()
}

impl From<LiveRows> for Rows {
    fn from(rows: LiveRows) -> Self {
        let values = rows.iter().map(|row| values_of(&row)).collect();
        Self { names: rows.column_names().to_vec(), values }
    }
}

impl From<LiveChange> for Difference {
    fn from(change: LiveChange) -> Self {
        let edit = |edit| match edit {
            ariel::Edit::Remove { index, .. } => Edit { index: index as u32, values: None },
            ariel::Edit::Insert { index, row } => {
                Edit { index: index as u32, values: Some(values_of(&row)) }
            }
        };
        let edits = change.edits().map(edit).collect();
        Self { added: change.added().into(), removed: change.removed().into(), edits }
    }
}

#[napi]
impl Live {
    #[napi(catch_unwind)]
    pub fn rows(&self) -> Option<Rows> {
        self.0.borrow().as_ref().map(|live| live.rows().into())
    }

    #[napi(catch_unwind)]
    pub fn explain(&self) -> String {
        self.0.borrow().as_ref().map_or_else(|| "closed".to_owned(), ariel::Live::explain)
    }

    #[napi(catch_unwind)]
    pub fn close(&self) {
        drop(self.0.take());
    }
}

#[napi]
impl Connection {
    /// Follows a statement with the values that are bound to it. Its reports bear the `number`.
    #[napi(catch_unwind)]
    pub fn live(&self, env: &Env, statement: u32, number: f64) -> Result<Live> {
        let link = self.link()?;
        let statement =
            statements::find(statement).ok_or_else(|| Error::from_reason("no such statement"))?;
        let queue = Arc::clone(&link.queue);
        let report = move |outcome: ariel::Result<LiveChange>| {
            match outcome {
                Ok(change) => Report::LiveChange { number, difference: change.into() },
                Err(error) => Report::LiveEnd { number, failure: (&error).into() },
            }
            .send(&queue);
        };
        let live = link.client.live(statement.prepared(), report).or_throw(&Scope::of(env))?;
        Ok(Live(RefCell::new(Some(live))))
    }
}
