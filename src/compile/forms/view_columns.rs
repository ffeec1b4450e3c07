//! Pairs a materialized view's columns with its query's, whose tables may have changed since.

use std::ops::Range;

use crate::catalog::{Column, Table};
use crate::compile::bind::scope::Relation;
use crate::compile::bind::types::Type;
use crate::error::{Error, Result};
use crate::syntax::ast::{Stars, View};
use crate::value::Affinity;

/// For each column of the view's table, the index of the query's column that fills it. Those that
/// come from a `*` go by name, as a table may gain columns or be rebuilt with them in another order.
pub fn sources(view: &View, table: &Table, query: &Relation) -> Result<Vec<usize>> {
    let own: Vec<_> = table.columns.iter().map(|column| column.name.as_str()).collect();
    let given = query.column_names();
    let Stars { before, after } = match view.stars() {
        Some(stars) => stars,
        None if own.len() == given.len() => return Ok((0..own.len()).collect()),
        None => Stars { before: 0, after: 0 },
    };
    let starred = |names: &[&str]| before..names.len().saturating_sub(after);
    let source = |index: usize| match index {
        _ if index < before => Some(index),
        _ if starred(&own).contains(&index) => by_name(&own, index, &given, starred(&given)),
        _ => (index + given.len()).checked_sub(own.len()),
    };
    let lost = |index: usize| unfit(view, format!("its query has no column {}", own[index]));
    (0..own.len()).map(|index| source(index).ok_or_else(|| lost(index))).collect()
}

/// The one of the `given` columns in `starred` that the table's column `index` is named after.
fn by_name(own: &[&str], index: usize, given: &[&str], starred: Range<usize>) -> Option<usize> {
    let name = own[index];
    let named = |name: &str| -> Vec<_> {
        (0..starred.end).filter(|other| given[*other].eq_ignore_ascii_case(name)).collect()
    };
    if let Some(found) = named(name).into_iter().find(|found| starred.contains(found)) {
        return Some(found);
    }
    // SQLite calls the second `id` "id:1".
    let is_namesake = |other: &&&str| stem(other).eq_ignore_ascii_case(stem(name));
    let repeat = own[..index].iter().filter(is_namesake).count();
    // It calls an expression by its text and `true` by its number, and we call both by their numbers.
    let is_unnamed = own.len() == given.len() && (is_numbered(given[index]) || is_numbered(name));
    let found = named(stem(name)).get(repeat).copied().filter(|_| repeat > 0);
    found.or(is_unnamed.then_some(index))
}

/// A name without the number that tells it from an earlier column's.
fn stem(name: &str) -> &str {
    name.rsplit_once(':').filter(|(_, number)| is_number(number)).map_or(name, |(stem, _)| stem)
}

fn is_numbered(name: &str) -> bool {
    stem(name).strip_prefix("column").is_some_and(is_number)
}

fn is_number(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Refuses a column that would convert the values which the query gives it.
pub fn check_affinity(view: &View, column: &Column, given: &Type) -> Result<()> {
    let is_kept = |given: Affinity| match (column.affinity, given) {
        (Affinity::Blob, _)
        | (Affinity::Integer, Affinity::Numeric)
        | (Affinity::Numeric, Affinity::Integer) => true,
        (own, given) => own == given,
    };
    match given.affinity.filter(|_| given.is_declared) {
        Some(given) if !is_kept(given) => Err(unfit(
            view,
            format!(
                "its column {} is {}, and its query now gives {}",
                column.name,
                column.affinity.type_name(),
                given.type_name()
            ),
        )),
        _ => Ok(()),
    }
}

fn unfit(view: &View, why: String) -> Error {
    let message = format!("{why} (\"create or replace materialized view\" makes its table anew)");
    Error::definition(message, view.select_at)
}
