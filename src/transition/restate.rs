//! Restates the log after a table is altered or rebuilt, so that its rows are those of the new table.
//!
//! A rebuild may renumber rows, convert values and leave rows out, and no hook tells of it. So each
//! logged row that should still exist is looked up, by its key, and its history takes on the rowid
//! and the values found. A value that the transaction changed stays as it was logged.

use std::sync::Arc;

use hashbrown::{HashMap, HashSet};

use super::{Change, DeltaSet, EntryId, Logged};
use crate::catalog::{Schema, Table, TableId};
use crate::error::{Error, Result};
use crate::syntax::quote;
use crate::value::{DatumRef, Row, RowBuilder};

/// What the columns of logged rows are called now, for the tables that have had one renamed.
#[derive(Clone, Default)]
pub struct RenamedColumns(HashMap<Arc<Table>, Vec<String>>);

impl RenamedColumns {
    pub fn note(&mut self, logged: &Arc<Table>, old: &str, new: &str) {
        let own = || logged.columns.iter().map(|column| column.name.clone()).collect();
        let names = self.0.entry(Arc::clone(logged)).or_insert_with(own);
        names
            .iter_mut()
            .filter(|it| it.eq_ignore_ascii_case(old))
            .for_each(|it| new.clone_into(it));
    }

    fn index(&self, logged: &Table, name: &str) -> Option<usize> {
        match self.0.get(logged) {
            Some(names) => names.iter().position(|it| it.eq_ignore_ascii_case(name)),
            None => logged.column_index(name),
        }
    }
}

pub struct Restatement<'a> {
    pub schema: &'a Schema,
    /// The name that the logged rows' table had.
    pub was: TableId,
    pub now: &'a Arc<Table>,
    pub columns: &'a RenamedColumns,
}

/// What has become of a logged row.
enum Fate {
    /// `last` is its last logged version, and `found` the row in the new table.
    Kept { last: Version, found: Row },
    /// The transaction deleted it.
    Deleted,
    /// The rebuild did not copy it, which is no event.
    LeftOut(Version),
}

/// A row in the layout of the table that it was logged under.
#[derive(Clone)]
struct Version {
    table: Arc<Table>,
    row: Row,
}

/// A `where` clause, and its parameters.
struct Search<'a> {
    test: String,
    values: Vec<DatumRef<'a>>,
}

impl Fate {
    fn is_renumbered(&self) -> bool {
        matches!(self, Self::Kept { last, found } if last.row.field(0) != found.field(0))
    }
}

impl Restatement<'_> {
    /// The log's entries, with those of the table restated.
    pub fn of(&self, log: &[Logged]) -> Result<Vec<Logged>> {
        let mut identities = DeltaSet::default();
        let mut rows = Vec::new();
        let mut latest = Vec::<Option<Version>>::new();
        for change in log.iter().filter_map(|entry| self.own(entry)) {
            let id = identities.record(
                &change.table,
                change.statement,
                change.old.clone(),
                change.new.clone(),
            );
            let index = id.number() as usize;
            latest.resize(latest.len().max(index + 1), None);
            latest[index] =
                change.new.clone().map(|row| Version { table: Arc::clone(&change.table), row });
            rows.push(id);
        }
        let mut taken = HashSet::new();
        let mut fates = HashMap::new();
        for (id, last) in identities.all().zip(latest) {
            fates.insert(id, self.fate(last, &mut taken)?);
        }
        for fate in fates.values() {
            if let Fate::LeftOut(last) = fate {
                self.check_left_out(last, &mut taken)?;
            }
        }
        // If no row has moved, the logged rowids are still those of one history.
        if !fates.values().any(Fate::is_renumbered) {
            taken.clear();
        }
        let mut rows = rows.into_iter();
        let mut restated = Vec::new();
        for entry in log {
            let Some((change, id)) =
                self.own(entry).and_then(|change| Some((change, rows.next()?)))
            else {
                restated.push(entry.clone());
                continue;
            };
            if matches!(fates[&id], Fate::LeftOut(_)) {
                continue;
            }
            let restate = |row: &Option<Row>| {
                let version =
                    row.clone().map(|row| Version { table: Arc::clone(&change.table), row });
                version.map(|version| self.row(&version, id, &fates[&id], &taken)).transpose()
            };
            restated.push(Logged::Change(Change {
                table: Arc::clone(self.now),
                statement: change.statement,
                old: restate(&change.old)?,
                new: restate(&change.new)?,
            }));
        }
        Ok(restated)
    }

    fn own<'e>(&self, entry: &'e Logged) -> Option<&'e Change> {
        match entry {
            Logged::Change(change) if change.table.id == self.was => Some(change),
            _ => None,
        }
    }

    /// The field of `version` that holds what is now in `column`.
    fn position(&self, version: &Version, column: usize) -> Option<usize> {
        let index = self.columns.index(&version.table, &self.now.columns[column].name)?;
        Some(version.table.columns.get(index)?.position)
    }

    /// The columns of the new table by which a row is found again, if they make up a key.
    fn key_columns(&self, last: &Version) -> Option<Vec<usize>> {
        let continuing = |position: usize| {
            (0..self.now.columns.len())
                .find(|column| self.position(last, *column) == Some(position))
        };
        let old_key = last.table.primary_key.iter();
        let key: Vec<_> = old_key
            .map(|key| continuing(last.table.columns[key.column].position))
            .collect::<Option<_>>()?;
        (!key.is_empty()).then_some(key)
    }

    /// Looks a row up. `taken` has the identities of the rows found so far.
    fn fate(&self, last: Option<Version>, taken: &mut HashSet<Vec<u8>>) -> Result<Fate> {
        let Some(last) = last else { return Ok(Fate::Deleted) };
        let now = self.now;
        let key = self.key_columns(&last);
        let Search { test, values } =
            self.search(&last, key.clone().unwrap_or_else(|| (0..now.columns.len()).collect()));
        let mut found = None;
        // With no key, or NULL in it, rows can be alike. The same rowid is the likeliest.
        if let Some(rowid) = now.name_at(0)
            && let Some(former) = last.row.get(0).as_integer()
        {
            let test = format!("{test} and {} = ?", quote(rowid));
            found =
                self.find(&test, &[&values[..], &[DatumRef::Integer(former)]].concat(), taken)?;
        }
        if found.is_none() {
            found = self.find(&test, &values, taken)?;
        }
        match found {
            Some(found) => Ok(Fate::Kept { last, found }),
            None if key.is_some() || !self.schema.has_rows(now)? => Ok(Fate::LeftOut(last)),
            None => Err(Error::refused(format!(
                "deferred rules have yet to see changes to {}, and with no primary key a changed row \
                 cannot be found again: run \"process rules\" before changing the table",
                now.name
            ))),
        }
    }

    /// Refuses to take a row for left out if it may only have been given another key.
    fn check_left_out(&self, last: &Version, taken: &mut HashSet<Vec<u8>>) -> Result<()> {
        let key = self.key_columns(last).unwrap_or_default();
        let others = (0..self.now.columns.len()).filter(|column| !key.contains(column));
        let Search { test, values } = self.search(last, others.collect());
        match self.find(&test, &values, taken)? {
            None => Ok(()),
            Some(_) => Err(Error::refused(format!(
                "deferred rules have yet to see changes to {}, and a changed row may have been given \
                 another key: run \"process rules\" before changing the table",
                self.now.name
            ))),
        }
    }

    /// A search for the rows that have a version's values in these columns of the new table.
    fn search<'v>(&self, last: &'v Version, columns: Vec<usize>) -> Search<'v> {
        let mut search = Search { test: "true".to_owned(), values: Vec::new() };
        for column in columns {
            if let Some(position) = self.position(last, column)
                && last.row.holds(position)
            {
                // The column's own collation may take two keys, or two unequal rows, for one.
                let mut parts = last.table.primary_key.iter();
                let part = parts.find(|part| last.table.columns[part.column].position == position);
                let collation = quote(part.map_or("binary", |part| &part.collation_name));
                let name = quote(&self.now.columns[column].name);
                search.test += &format!(" and {name} is ? collate {collation}");
                search.values.push(last.row.get(position));
            }
        }
        search
    }

    /// The first row that passes a test and is not taken. It is then taken.
    fn find(
        &self,
        test: &str,
        values: &[DatumRef<'_>],
        taken: &mut HashSet<Vec<u8>>,
    ) -> Result<Option<Row>> {
        let now = self.now;
        let sql = self.schema.sqlite.sql(&format!("{} where {test}", now.select_rows()));
        self.schema.sqlite.keep_prepared(&sql);
        let mut query = sql.start_with(values)?;
        while query.step()? {
            let row = now.selected_row(&self.schema.usage(now), &query)?;
            if taken.insert(row.field(0).to_vec()) {
                return Ok(Some(row));
            }
        }
        Ok(None)
    }

    /// One version of a row, in the new table's layout.
    fn row(
        &self,
        version: &Version,
        id: EntryId,
        fate: &Fate,
        taken: &HashSet<Vec<u8>>,
    ) -> Result<Row> {
        let now = self.now;
        let null = Row::of([DatumRef::Null]);
        let field = |column: usize| -> &[u8] {
            let own = self.position(version, column).map(|position| version.row.field(position));
            match fate {
                Fate::Kept { last, found }
                    if own
                        == self.position(last, column).map(|position| last.row.field(position)) =>
                {
                    found.field(now.columns[column].position)
                }
                _ => own.unwrap_or(null.field(0)),
            }
        };
        let mut fields = RowBuilder::default();
        for column in 0..now.columns.len() {
            fields.push_packed(field(column));
        }
        let fields = fields.finish();
        let alias = now.columns.iter().position(|column| column.position == 0);
        let rowid = match (alias.and_then(|column| fields.get(column).as_integer()), fate) {
            (Some(declared), _) => declared,
            // A row that was not renumbered keeps the rowids that it had before `replace` moved it.
            (None, Fate::Kept { last, found })
                if last.row.field(0) == found.field(0) && !taken.contains(version.row.field(0)) =>
            {
                version.row.get(0).as_integer().unwrap_or(0)
            }
            (None, Fate::Kept { found, .. }) => found.get(0).as_integer().unwrap_or(0),
            // A deleted row must not be taken for the one that has its number now.
            (None, _) => match version.row.get(0).as_integer() {
                Some(own) if !taken.contains(version.row.field(0)) => own,
                _ => i64::MIN + id.number(),
            },
        };
        let identified =
            now.row(rowid, now.columns.len(), Some(&self.schema.usage(now)), |column| {
                Ok(Some(fields.get(column)))
            })?;
        let mut row = RowBuilder::default();
        row.push_packed(identified.field(0));
        for (index, column) in now.columns.iter().enumerate() {
            match column.is_captured() {
                true => row.push_packed(fields.field(index)),
                false => row.push_unread(),
            }
        }
        Ok(row.finish())
    }
}
