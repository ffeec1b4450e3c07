//! A row that is kept in the file for later, when its table may have other columns and rowids.

use super::{Schema, Storage, Table};
use crate::error::Result;
use crate::syntax::quote;
use crate::value::{DatumRef, Row, RowBuilder};

/// The default one stands for no row.
#[derive(Clone, Default)]
pub struct SavedRow {
    /// Of the fields after the first. None, if the row is not a table's.
    names: Row,
    fields: Row,
}

impl SavedRow {
    /// It keeps the values that the row holds. `table` is `None` for a row of a query.
    pub fn of(table: Option<&Table>, row: &Row) -> Self {
        let Some(table) = table.filter(|_| !row.bytes().is_empty()) else {
            return Self { names: Row::default(), fields: row.clone() };
        };
        let (mut names, mut fields) = (RowBuilder::default(), RowBuilder::default());
        fields.push_field(row, 0);
        for column in &table.columns {
            if column.storage != Storage::Computed && row.holds(column.position) {
                names.push(DatumRef::str(&column.name));
                fields.push_field(row, column.position);
            }
        }
        Self { names: names.finish(), fields: fields.finish() }
    }

    pub(super) fn footprint(&self) -> usize {
        self.names.footprint() + self.fields.footprint()
    }

    pub(super) fn pack(&self) -> [DatumRef<'_>; 2] {
        [self.names.bytes(), self.fields.bytes()].map(DatumRef::Blob)
    }

    pub(super) fn unpack(values: &[DatumRef<'_>]) -> Option<Self> {
        let [names, fields] = *values else { return None };
        let saved = Self { names: Row::from_blob(names)?, fields: Row::from_blob(fields)? };
        (saved.names.width() == 0 || saved.fields.width() == 1 + saved.names.width())
            .then_some(saved)
    }

    pub fn is_absent(&self) -> bool {
        self.fields.bytes().is_empty()
    }

    /// A row of a query, as it was.
    pub fn as_derived(&self) -> Row {
        self.fields.clone()
    }

    fn value(&self, column: &str) -> Option<DatumRef<'_>> {
        let place =
            self.names.values().position(|name| name.to_text().eq_ignore_ascii_case(column))?;
        Some(self.fields.get(1 + place))
    }

    /// The row as it is now: the one with its primary key, or else with all its values but an event's
    /// time that was none, and so may have been mended.
    pub fn current(&self, schema: &Schema, table: &Table) -> Result<Option<Row>> {
        let sqlite = &schema.sqlite;
        if self.is_absent() {
            return Ok(None);
        }
        let key = table.primary_key.iter();
        let key = key.map(|part| (&table.columns[part.column], part.collation_name.as_str()));
        let mut telling: Vec<_> = key.collect();
        let is_known = |name: &str| self.value(name).is_some_and(|value| !value.is_null());
        let has_key = !telling.is_empty() && telling.iter().all(|(it, _)| is_known(&it.name));
        if !has_key {
            telling = table.columns.iter().map(|column| (column, "binary")).collect();
            let time = table.event.as_ref().map(|event| &table.columns[event.column].name);
            telling.retain(|(column, _)| {
                Some(&column.name) != time
                    || self.value(&column.name).is_some_and(|it| crate::time::parse(it).is_ok())
            });
        }
        let mut select = format!("{} where true", table.select_rows());
        let mut values = Vec::new();
        for (column, collation) in telling {
            if let Some(value) = self.value(&column.name) {
                select +=
                    &format!(" and {} is ? collate {}", quote(&column.name), quote(collation));
                values.push(value);
            }
        }
        let first = |select: &str, values: &[DatumRef<'_>]| {
            let sql = sqlite.sql(select);
            sqlite.keep_prepared(&sql);
            let mut query = sql.start_with(values)?;
            query.step()?.then(|| table.selected_row(&schema.usage(table), &query)).transpose()
        };
        // Of rows that are alike, it is the one with its rowid, unless a vacuum has changed that.
        if !has_key && let Some(rowid) = table.name_at(0) {
            let select = format!("{select} and {} = ?", quote(rowid));
            let found = first(&select, &[&values[..], &[self.fields.get(0)]].concat())?;
            if found.is_some() || values.is_empty() {
                return Ok(found);
            }
        }
        first(&select, &values)
    }

    /// The row as it was, laid out for the table as it is. What was not kept comes from `current`.
    pub fn restore(&self, schema: &Schema, table: &Table, current: Option<&Row>) -> Result<Row> {
        if self.is_absent() {
            return Ok(Row::default());
        }
        let alias = table.columns.iter().find(|column| column.storage == Storage::Rowid);
        let rowid = alias.and_then(|column| self.value(&column.name));
        let rowid = rowid.unwrap_or(current.unwrap_or(&self.fields).get(0)).as_integer();
        table.row(rowid.unwrap_or(0), table.columns.len(), Some(&schema.usage(table)), |index| {
            let column = &table.columns[index];
            let now = || {
                current.filter(|row| row.holds(column.position)).map(|row| row.get(column.position))
            };
            Ok(Some(self.value(&column.name).or_else(now).unwrap_or(DatumRef::Null)))
        })
    }
}
