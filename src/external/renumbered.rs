//! Reads the log of a table whose rowids may have changed since, as a vacuum, a restored dump or a
//! rebuild can change them.
//!
//! Rows are then told apart by their primary key, or else by all their values. Rows that are alike
//! in those are interchangeable.

use std::sync::Arc;

use hashbrown::{HashMap, HashSet};

use super::change_log::{ChangeLog, Entry, LoggedRow, LoggedTable};
use super::layout::Origin;
use crate::catalog::Schema;
use crate::error::Result;
use crate::transition::Change;
use crate::value::{Row, RowBuilder, Scalar};

/// What has become of one row.
#[derive(Default)]
struct Course {
    start: Option<Row>,
    end: Option<Row>,
    /// Whether the last that was logged of it is that it was in another's way.
    is_threatened: bool,
    is_in_table: bool,
}

struct Courses<'a> {
    logged: &'a LoggedTable,
    all: Vec<Course>,
    /// Those that have an end, by what tells it from others.
    living: HashMap<Vec<u8>, Vec<usize>>,
    /// The one whose update is half read.
    moving: Option<usize>,
}

fn with_identity(row: &Row, identity: &[u8]) -> Row {
    let mut renumbered = RowBuilder::default();
    renumbered.push_packed(identity);
    renumbered.push_packed(row.tail(1));
    renumbered.finish()
}

impl Courses<'_> {
    fn content(&self, row: &Row) -> Vec<u8> {
        let LoggedTable { table, origins } = self.logged;
        if let Some(key) = table.declared_key(row) {
            return key.to_vec();
        }
        let columns = table.columns.iter().zip(origins);
        let logged = columns.filter(|(_, origin)| matches!(origin, Origin::Logged(_)));
        logged.flat_map(|(column, _)| row.field(column.position)).copied().collect()
    }

    /// Takes the course that ends with this row from the living, or starts one.
    fn take(&mut self, row: Row) -> usize {
        let content = self.content(&row);
        self.living.get_mut(&content).and_then(Vec::pop).unwrap_or_else(|| {
            self.all.push(Course { start: Some(row), ..Course::default() });
            self.all.len() - 1
        })
    }

    fn give(&mut self, index: usize, row: Row, is_threatened: bool) {
        self.living.entry(self.content(&row)).or_default().push(index);
        self.all[index].end = Some(row);
        self.all[index].is_threatened = is_threatened;
    }

    fn note(&mut self, LoggedRow { entry, row, .. }: LoggedRow) {
        match entry {
            Entry::InTheWay => {
                let index = self.take(row.clone());
                self.give(index, row, true);
            }
            Entry::Deleted | Entry::UpdatedFrom => {
                let index = self.take(row);
                self.all[index].end = None;
                self.moving = (entry == Entry::UpdatedFrom).then_some(index);
            }
            Entry::Inserted | Entry::UpdatedTo => {
                let index = self.moving.take().unwrap_or_else(|| {
                    self.all.push(Course::default());
                    self.all.len() - 1
                });
                self.give(index, row, false);
            }
        }
    }

    /// Gives each living row the rowid that it has now. Gives all the rowids that the table has.
    fn find_in_table(&mut self, schema: &Schema) -> Result<HashSet<Vec<u8>>> {
        let table = Arc::clone(&self.logged.table);
        let gone =
            self.all.iter().filter_map(|course| Some(course.start.as_ref()?.field(0).to_vec()));
        let mut free: HashSet<_> = gone.collect();
        schema.sqlite.sql(&table.select_rows()).rows(&[], |query| {
            let row = table.selected_row(&schema.usage(&table), query)?;
            free.remove(row.field(0));
            let content = self.content(&row);
            if let Some(index) = self.living.get_mut(&content).and_then(Vec::pop) {
                let course = &mut self.all[index];
                course.is_in_table = true;
                if table.rowid_is_incidental() || table.primary_key.is_empty() {
                    course.start = course.start.take().map(|old| with_identity(&old, row.field(0)));
                }
                course.end = course.end.take().map(|new| with_identity(&new, row.field(0)));
            }
            Ok(())
        })?;
        Ok(free)
    }
}

/// The net changes of the entries with these `ids`, in the order in which the rows were first changed.
pub fn changes(schema: &Schema, logged: &LoggedTable, ids: &[i64]) -> Result<Vec<Change>> {
    let mut courses = Courses { logged, all: Vec::new(), living: HashMap::new(), moving: None };
    ChangeLog(&schema.sqlite).read(schema, std::slice::from_ref(logged), |row| {
        if ids.binary_search(&row.id).is_ok() {
            courses.note(row);
        }
        Ok(())
    })?;
    let mut free = courses.find_in_table(schema)?;
    let table = &logged.table;
    let is_declared = !table.primary_key.is_empty() && !table.rowid_is_incidental();
    let mut changes = Vec::new();
    for (number, course) in (0..).zip(courses.all) {
        let Course { start: mut old, end: mut new, is_threatened, is_in_table } = course;
        if !is_in_table {
            // A row that a rebuild has left out or changed past knowing is heard as it was logged.
            new = new.filter(|_| !is_threatened);
            // It must not be taken for the row that has its number now.
            if !is_declared
                && !old.as_ref().is_some_and(|old| new.is_none() && free.remove(old.field(0)))
            {
                let unused = Row::of([Scalar::Integer(i64::MIN + number)]);
                old = old.map(|row| with_identity(&row, unused.field(0)));
                new = new.map(|row| with_identity(&row, unused.field(0)));
            }
        }
        if old != new {
            changes.push(Change { table: Arc::clone(table), statement: Change::NET, old, new });
        }
    }
    Ok(changes)
}
