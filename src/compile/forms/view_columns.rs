//! Pairs a materialized view's columns with its query's, whose tables may have changed since.

use crate::catalog::{Column, Table};
use crate::compile::bind::types::Type;
use crate::error::{Error, Result};
use crate::syntax::ast::{Stars, View};
use crate::value::{Affinity, Collation};

/// For each column of the view's table, the index of the one among the query's, `given`, that fills
/// it. Those that come from a `*` go by name, as a table may gain columns or be rebuilt with them in
/// another order.
pub fn sources(view: &View, table: &Table, given: &[&str]) -> Result<Vec<usize>> {
    let own: Vec<_> = table.columns.iter().map(|column| column.name.as_str()).collect();
    let Stars { before, after } = match view.stars() {
        Some(stars) => stars,
        None if own.len() == given.len() => return Ok((0..own.len()).collect()),
        None => Stars { before: 0, after: 0 },
    };
    let namesakes = |names: &[&str], name: &str| -> Vec<_> {
        let starred = before..names.len().saturating_sub(after);
        starred.filter(|index| stem(names[*index]).eq_ignore_ascii_case(stem(name))).collect()
    };
    let source = |(index, name): (usize, &&str)| {
        let lost = || unfit(view, format!("its query has no column {name}"));
        let rivals = namesakes(&own, name);
        let Some(rank) = rivals.iter().position(|rival| *rival == index) else {
            let shifted = (index + given.len()).checked_sub(own.len());
            return if index < before { Ok(index) } else { shifted.ok_or_else(lost) };
        };
        // SQLite calls an expression by its text and `true` by its number. We number both.
        let is_unnamed =
            own.len() == given.len() && (is_numbered(given[index]) || is_numbered(name));
        match namesakes(given, name) {
            found if found.len() == rivals.len() && !is_numbered(name) => Ok(found[rank]),
            _ if is_unnamed => Ok(index),
            found if found.len() == rivals.len() => Ok(found[rank]),
            found if found.len() < rivals.len() => Err(lost()),
            _ => place_among(&own, given, index).ok_or_else(|| {
                unfit(view, format!("its query has one more column called {}", stem(name)))
            }),
        }
    };
    own.iter().enumerate().map(source).collect()
}

/// Where a column must be, if the `given` ones are the table's `own` with some more among them.
fn place_among(own: &[&str], given: &[&str], index: usize) -> Option<usize> {
    let fits = |name: &str, place: &usize| {
        stem(given[*place]).eq_ignore_ascii_case(stem(name)) || is_numbered(given[*place])
    };
    let mut places = 0..given.len();
    let earliest =
        own[..=index].iter().try_fold(0, |_, name| places.find(|place| fits(name, place)))?;
    let mut places = 0..given.len();
    let latest =
        own[index..].iter().rev().try_fold(0, |_, name| places.rfind(|place| fits(name, place)))?;
    (earliest == latest).then_some(earliest)
}

/// A name without the numbers that tell it from earlier columns': the second `id` is "id:1".
pub fn stem(name: &str) -> &str {
    name.rsplit_once(':')
        .filter(|(_, number)| is_number(number))
        .map_or(name, |(rest, _)| stem(rest))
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

/// Refuses a column that would compare its values otherwise than the query does.
pub fn check_collation(view: &View, column: &Column, given: &Collation) -> Result<()> {
    if column.collation.eq_ignore_ascii_case(given.name()) {
        return Ok(());
    }
    let own = column.collation.to_ascii_lowercase();
    let why = format!(
        "its column {} has the collation {own}, and its query now gives {}",
        column.name,
        given.name()
    );
    Err(unfit(view, why))
}

fn unfit(view: &View, why: String) -> Error {
    let message = format!("{why} (\"create or replace materialized view\" makes its table anew)");
    Error::definition(message, view.select_at)
}
