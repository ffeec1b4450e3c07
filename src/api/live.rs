//! Live queries.

use std::cell::RefCell;
use std::fmt;
use std::rc::Rc;
use std::sync::Arc;

use rusqlite::Params;

use super::{Database, Row};
use crate::callback::{Shielded, contain};
use crate::error::Result;
use crate::live::{Edits, Outcome, Shared, Snapshot};
use crate::session::carrier_sql;
use crate::syntax::parameters_in;
use crate::value::{self, Datum, DatumRef};

/// A query whose result follows the database. Dropping it closes it.
#[must_use = "dropping a live query closes it"]
pub struct Live(Arc<Shared>);

/// Some rows of a live query, which stay as they are. A clone is cheap.
#[derive(Clone, Debug)]
pub struct LiveRows(Snapshot);

/// What one or more commits have done to a live query's result.
#[derive(Clone, Debug)]
pub struct LiveChange {
    result: Snapshot,
    former_columns: Arc<[String]>,
    edits: Edits,
}

/// One step from a result to the next. An index counts from 0, in the list as the earlier steps have
/// left it. A row that moves is removed and inserted.
#[derive(Debug)]
pub enum Edit<'a> {
    /// The row at `index` goes.
    Remove {
        /// Its place.
        index: usize,
        /// The row.
        row: Row<'a>,
    },
    /// A row comes in before the one at `index`, or at the end.
    Insert {
        /// Its place.
        index: usize,
        /// The row.
        row: Row<'a>,
    },
}

impl Database {
    /// Keeps a `select`'s result up to date, and tells `callback` of each change to it. This
    /// connection's commits are delivered before they return. Those of others are delivered by
    /// [`Self::tick`], [`Self::wait`] and the next write. If the query can no longer run, the callback
    /// gets the error, and hears no more.
    ///
    /// ```
    /// # let db = ariel::Database::open_in_memory()?;
    /// db.execute("create table score(name text, points int)", [])?;
    /// let (sender, changes) = std::sync::mpsc::channel();
    /// let query = "select name from score where points > ? order by points desc";
    /// let live = db.live(query, [10], move |change| drop(sender.send(change)))?;
    /// db.execute("insert into score values ('Ann', 12), ('Bob', 3)", [])?;
    /// assert_eq!(changes.try_recv().unwrap()?.added().len(), 1);
    /// assert_eq!(live.rows().get(0).unwrap().get::<_, String>("name")?, "Ann");
    /// # Ok::<(), ariel::Error>(())
    /// ```
    ///
    /// # Errors
    /// If the text is not one `select`, the parameters do not fit, or its first run fails.
    pub fn live(
        &self,
        sql: &str,
        params: impl Params,
        callback: impl FnMut(Result<LiveChange>) + Send + 'static,
    ) -> Result<Live> {
        // rusqlite gives parameters only to a statement, so one that has the same selects them.
        let parameters = parameters_in(sql);
        let carrier =
            carrier_sql(sql, &parameters).unwrap_or_else(|| "select 0, 0 where 0".to_owned());
        let mut carrier = self.prepare_cached(&carrier)?;
        let mut values = vec![Datum::Null; carrier.parameter_count()];
        let mut rows = carrier.query(params)?;
        while let Some(row) = rows.next()? {
            values[row.get::<_, u32>(0)? as usize - 1] = DatumRef::from(row.get_ref(1)?).owned();
        }
        drop(rows);
        self.live_with_values(sql, value::Row::of(values.iter().map(Datum::view)), callback)
    }

    pub(crate) fn live_with_values(
        &self,
        sql: &str,
        values: value::Row,
        callback: impl FnMut(Result<LiveChange>) + Send + 'static,
    ) -> Result<Live> {
        let mut callback = Shielded::new(callback);
        let callback = Rc::new(RefCell::new(move |outcome: Result<Outcome>| {
            callback(outcome.map(|Outcome { result, former_columns, edits }| LiveChange {
                result,
                former_columns,
                edits,
            }));
        }));
        contain(|| self.session.open_live(sql, values, callback)).map(Live)
    }
}

impl Live {
    /// The result as of the last delivery, in the query's order.
    pub fn rows(&self) -> LiveRows {
        LiveRows(self.0.result())
    }

    /// False once an error has ended it, or its connection has closed.
    pub fn is_open(&self) -> bool {
        !self.0.has_ended()
    }

    /// Says how it is kept up to date, and why it was last read whole.
    pub fn explain(&self) -> String {
        self.0.explain()
    }
}

impl Drop for Live {
    fn drop(&mut self) {
        self.0.close();
    }
}

impl fmt::Debug for Live {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Live").finish_non_exhaustive()
    }
}

impl LiveRows {
    /// The names of the query's columns.
    pub fn column_names(&self) -> &[String] {
        &self.0.columns
    }

    /// How many there are.
    pub fn len(&self) -> usize {
        self.0.rows.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.0.rows.is_empty()
    }

    /// One row, counting from 0.
    pub fn get(&self, index: usize) -> Option<Row<'_>> {
        self.0.rows.get(index).map(|row| Row::live(&self.0.columns, row))
    }

    /// Every row, in order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = Row<'_>> {
        self.0.rows.iter().map(|row| Row::live(&self.0.columns, row))
    }
}

impl LiveChange {
    /// The new result.
    pub fn rows(&self) -> LiveRows {
        LiveRows(self.result.clone())
    }

    /// The rows that have come. A row that has changed is both removed and added.
    pub fn added(&self) -> LiveRows {
        LiveRows(Snapshot {
            columns: Arc::clone(&self.result.columns),
            rows: self.edits.added().into(),
        })
    }

    /// The rows that have gone.
    pub fn removed(&self) -> LiveRows {
        LiveRows(Snapshot {
            columns: Arc::clone(&self.former_columns),
            rows: self.edits.lost().into(),
        })
    }

    /// The steps that turn the last result into the new one: the removals from the last row to the
    /// first, and then the insertions from the first to the last.
    pub fn edits(&self) -> impl Iterator<Item = Edit<'_>> {
        let removed = self.edits.removed.iter().rev();
        let removals = removed.map(|it| Edit::Remove {
            index: it.index,
            row: Row::live(&self.former_columns, &it.item),
        });
        let inserted = self.edits.inserted.iter();
        removals.chain(inserted.map(|it| Edit::Insert {
            index: it.index,
            row: Row::live(&self.result.columns, &it.item),
        }))
    }
}
