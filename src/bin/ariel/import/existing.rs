//! Matches a file to a table that exists: by the names in its header, or else by position.

use std::ops::Range;

use ariel::Database;
use encoding_rs::{UTF_8, WINDOWS_1252};

use super::date::date_order;
use super::number::decimal_mark;
use super::sheet::{Record, Sheet};
use super::table::{Column, Columns, Content, Plan, Target, title_warning};
use super::{Request, cite};
use crate::connection::collect;
use crate::error::{Result, did_you_mean};
use crate::raw_text::RawText;

/// The columns that take values; none if there is no such table.
pub fn columns(database: &Database, request: &Request) -> Result<Columns> {
    let (source, parameters) = match &request.schema {
        Some(schema) => ("pragma_table_xinfo(?1, ?2)", vec![&request.table, schema]),
        None => ("pragma_table_xinfo(?1)", vec![&request.table]),
    };
    let sql = format!(
        "select name, upper(type), pk = 1 and max(pk) over () = 1
         from {source} where hidden = 0 order by cid"
    );
    collect(database, &sql, ariel::params_from_iter(parameters), |row| {
        let name: RawText = row.get(0)?;
        let declared: RawText = row.get(1)?;
        let is_key: bool = row.get(2)?;
        let encoding = if name.as_utf8().is_some() { UTF_8 } else { WINDOWS_1252 };
        Ok(Column {
            name: encoding.decode_without_bom_handling(&name.0).0.into_owned(),
            content: content(&declared.spelled()),
            is_rowid: is_key && declared.0 == b"INTEGER",
            is_nameable: name.as_utf8().is_some(),
        })
    })
    .map(Columns::new)
}

/// SQLite's affinity rules, except that a type unknown to it, such as UUID, is taken for text.
fn content(declared: &str) -> Content {
    let mentions = |words: &[&str]| words.iter().any(|word| declared.contains(word));
    if mentions(&["CHAR", "CLOB", "TEXT", "BLOB", "POINT", "INTERVAL"]) {
        Content::Text
    } else if mentions(&["INT", "REAL", "FLOA", "DOUB", "NUMERIC", "NUMBER", "DEC", "MONEY"]) {
        Content::Number
    } else if mentions(&["DATE", "TIMESTAMP"]) {
        Content::Date
    } else {
        Content::Text
    }
}

pub fn plan(sheet: &Sheet<'_>, columns: Columns, warnings: &mut Vec<String>) -> Result<Plan> {
    let request = sheet.request;
    let sample = sheet.sample();
    if sheet.is_empty() {
        return Err(request.fault(request.skipped_lines + 1, "the file has no rows"));
    }
    let (mut targets, first_line, width) = match header_index(&sample, &columns) {
        Some(index) => {
            let header = &sample[index];
            warnings.extend(title_warning(&sample[..index], header, request));
            (by_name(header, &columns, request, warnings)?, header.line + 1, header.extent())
        }
        None => {
            if let Some(first) = sample.first()
                && let Some(name) = first.filled().find(|name| columns.find(name).is_some())
            {
                let reason = format!("read as data, though {} names a column", cite(name));
                warnings.push(request.warning(first.line, reason));
            }
            let width = columns.all.len();
            let targets = columns.all.into_iter().enumerate();
            (targets.map(|(field, column)| Target::new(column, field)).collect(), 0, width)
        }
    };
    for target in targets.iter_mut().filter(|target| target.column.content == Content::Date) {
        target.date_order = date_order(sheet, first_line, target)?;
    }
    let numeric = targets.iter().filter(|target| target.column.content == Content::Number);
    let fields: Vec<_> = numeric.map(|target| target.field).collect();
    let decimal_mark = decimal_mark(sheet, first_line, &fields)?;
    if let Some(record) = sample.iter().find(|record| record.line >= first_line) {
        warnings.extend(targets.iter().filter_map(|target| serial_date(record, target, request)));
    }
    Ok(Plan { targets, first_line, width, decimal_mark })
}

/// Spreadsheets count days from 1900, which SQLite would take for a date in prehistory.
fn serial_date(record: &Record, target: &Target, request: &Request) -> Option<String> {
    const PLAUSIBLE_DAYS: Range<f64> = 10_000.0..80_000.0;
    let value = record.fields.get(target.field)?;
    let Column { name, content, .. } = &target.column;
    (*content == Content::Date && PLAUSIBLE_DAYS.contains(&value.parse().ok()?)).then(|| {
        let reason =
            format!("{value} in column {name} may be a spreadsheet's day number; kept as is");
        request.warning(record.line, reason)
    })
}

/// The first record that names several columns, or is mostly names of columns. Only titles, which
/// are shorter, may stand above it.
fn header_index(sample: &[Record], columns: &Columns) -> Option<usize> {
    let widest = sample.iter().map(|record| record.filled().count()).max()?;
    let index = sample.iter().position(|record| {
        let mut named: Vec<_> = record.filled().filter_map(|name| columns.find(name)).collect();
        named.dedup();
        named.len() >= columns.all.len().min(2) || (named.len() == 1 && widest == 1)
    })?;
    let header_size = sample[index].filled().count();
    let is_title = |record: &Record| {
        record.filled().count() < header_size || record.fields.len() < sample[index].fields.len()
    };
    sample[..index].iter().all(is_title).then_some(index)
}

fn by_name(
    header: &Record,
    columns: &Columns,
    request: &Request,
    warnings: &mut Vec<String>,
) -> Result<Vec<Target>> {
    let mut targets: Vec<Target> = Vec::new();
    let mut unknown = Vec::new();
    for (field, name) in header.fields.iter().take(header.extent()).enumerate() {
        let Some(column) = columns.find(name).map(|index| columns.all[index].clone()) else {
            unknown.push(name);
            continue;
        };
        if targets.iter().any(|target| target.column.name == column.name) {
            return Err(
                request.fault(header.line, format!("the header names {} twice", cite(name)))
            );
        }
        targets.push(Target::new(column, field));
    }
    let is_filled =
        |column: &Column| targets.iter().any(|target| target.column.name == column.name);
    let unfilled = columns.all.iter().filter(|column| !column.is_rowid && !is_filled(column));
    let unfilled: Vec<_> = unfilled.map(|column| column.name.as_str()).collect();
    let table = &request.table;
    for name in unknown {
        // With a column still to fill, the name is more likely misspelt than unwanted.
        if !unfilled.is_empty() {
            let hint = did_you_mean(name, unfilled.iter().copied());
            let name = cite(name);
            let unfilled = unfilled.join(", ");
            let reason =
                format!("{table} has no column {name}{hint}, and the file lacks {unfilled}");
            return Err(request.fault(header.line, reason));
        }
        let reason = format!("left out {}, which is not a column to fill in {table}", cite(name));
        warnings.push(request.warning(header.line, reason));
    }
    if let Some(target) = targets.iter().find(|target| !target.column.is_nameable) {
        if targets.len() < columns.all.len() {
            let name = &target.column.name;
            let reason = format!("the name {name} is not UTF-8, so the file needs every column");
            return Err(request.fault(header.line, reason));
        }
        targets.sort_by_key(|target| columns.find(&target.column.name));
    }
    Ok(targets)
}
