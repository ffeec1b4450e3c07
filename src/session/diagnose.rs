//! Makes SQLite's complaints about a statement more helpful.

use super::analysis::Part;
use crate::catalog::{FORMAT, Outline, Schema, Store, is_catalog_table};
use crate::error::{Error, Result, suggestion};
use crate::syntax::{has_word, names_in, place_of_name, token_at, tokens};

/// What SQLite says that there is no such thing as.
#[derive(Clone, Copy)]
enum Missing {
    Table,
    Column,
    Function,
    Trigger,
    Other,
}

impl Missing {
    /// What is missing, and its name.
    fn of(message: &str) -> Option<(Self, &str)> {
        if let Some((_, name)) = message.split_once(" has no column named ") {
            return Some((Self::Column, name));
        }
        let (what, name) = message.strip_prefix("no such ")?.split_once(": ")?;
        let what = match what {
            "table" => Self::Table,
            "column" => Self::Column,
            "function" => Self::Function,
            "trigger" => Self::Trigger,
            _ => Self::Other,
        };
        Some((what, name))
    }
}

/// Adds a place and a suggestion to SQLite's complaint about a part of the statement `text`.
pub fn explained(schema: &Schema, mut error: rusqlite::Error, text: &str, part: &Part) -> Error {
    let at = part.at;
    let sql = &*part.sql;
    let start = at.map_or(0, |at| at.start);
    let (message, offset) = match &mut error {
        rusqlite::Error::SqlInputError { msg, offset, .. } => (msg, usize::try_from(*offset).ok()),
        rusqlite::Error::SqliteFailure(_, Some(message)) => (message, None),
        _ => return error.into(),
    };
    let mut place = offset
        .and_then(|offset| text[start..].starts_with(sql).then(|| token_at(text, start + offset)));
    // In a `system` build SQLite compiles our triggers, and so is the first to miss their tables.
    if let Some(table) = message.strip_prefix("no such table: main.")
        && is_catalog_table(table)
        && !has_word(sql, &[table])
        && let Ok(Err(lost)) = Outline::read(&schema.sqlite).map(|it| it.check_catalog(FORMAT))
    {
        return lost;
    }
    if let Some(table) = message.strip_prefix("use DROP TABLE to delete table ")
        && Store(&schema.sqlite).has_view(table).unwrap_or(false)
    {
        *message =
            format!("{table} is a materialized view: use \"drop materialized view {table}\"");
    } else if let Some(ours) = our_spelling(message, sql) {
        message.push_str(&format!(" ({ours})"));
    } else if let Some((what, name)) = Missing::of(message) {
        let last = name.rsplit('.').next().unwrap_or(name);
        place = place.or_else(|| {
            place_of_name(&text[start..], last).map(|found| token_at(text, start + found.start))
        });
        let hint = match what {
            Missing::Trigger if Store(&schema.sqlite).has_rule(last).unwrap_or(false) => {
                " (a rule has that name: use \"drop rule\")".to_owned()
            }
            _ => suggestion(name, names_of(schema, what, sql).unwrap_or_default()),
        };
        message.push_str(&hint);
    }
    if let Some(word) =
        message.strip_prefix("near \"").and_then(|rest| rest.strip_suffix("\": syntax error"))
    {
        let hint = if word.contains('\u{a0}') {
            " (it has a no-break space)".to_owned()
        } else if offset == Some(0) {
            suggestion(word, crate::keywords())
        } else {
            String::new()
        };
        message.push_str(&hint);
    }
    place.or(at).into_iter().fold(error.into(), Error::at)
}

/// How to say here what other databases say in a way that SQLite refuses.
fn our_spelling(message: &str, sql: &str) -> Option<&'static str> {
    let words: Vec<_> = tokens(sql).take(4).collect();
    let starts_with = |start: &[&str]| {
        start.len() <= words.len() && words.iter().zip(start).all(|(word, own)| word.is(own))
    };
    let is_trigger = starts_with(&["create"]) && words.iter().any(|word| word.is("trigger"));
    let near =
        message.strip_prefix("near \"").and_then(|rest| rest.strip_suffix("\": syntax error"));
    let is_near = |all: &[&str]| near.is_some_and(|word| has_word(word, all));
    Some(match message {
        "subqueries prohibited in CHECK constraints" => {
            "\"create assertion NAME check (…)\" takes them"
        }
        _ if is_trigger && is_near(&["statement", "referencing"]) => {
            "write \"create rule\" for \"create trigger\", which has only \"for each row\""
        }
        _ if is_trigger && is_near(&["or", "constraint"]) => {
            "\"create or replace rule NAME [deferred] after insert or update …\" can do this"
        }
        _ if starts_with(&["alter", "table"]) && is_near(&["validate"]) => {
            "for an assertion, write \"validate assertion NAME\""
        }
        _ if starts_with(&["alter", "view"]) && near.is_some() => {
            "only \"alter materialized view NAME rename to …\" alters a view"
        }
        _ if starts_with(&["explain"]) && is_near(&["assertion", "materialized"]) => {
            "\"explain rule NAME\" explains an assertion or a view too"
        }
        _ => return None,
    })
}

/// The tables, the functions, or the columns of the tables that `sql` names.
fn names_of(schema: &Schema, missing: Missing, sql: &str) -> Result<Vec<String>> {
    const LONGEST_STATEMENT_SEARCHED: usize = 1 << 16;
    Ok(match missing {
        Missing::Table => schema.table_names()?,
        Missing::Function => schema.sqlite.function_names(),
        Missing::Column => {
            let named = names_in(&sql[..sql.floor_char_boundary(LONGEST_STATEMENT_SEARCHED)]);
            let mut columns = Vec::new();
            for table in schema
                .table_names()?
                .iter()
                .filter(|table| named.iter().any(|name| name.eq_ignore_ascii_case(table)))
            {
                let list = "select name from pragma_table_xinfo(?1)";
                columns.extend(schema.sqlite.rows(
                    list,
                    &[crate::value::DatumRef::str(table)],
                    |row| Ok(row.column(0).to_text()),
                )?);
            }
            columns
        }
        Missing::Trigger | Missing::Other => Vec::new(),
    })
}
