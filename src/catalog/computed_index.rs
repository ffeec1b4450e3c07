//! Unique indexes whose keys cannot be read off a row: those on an expression or a virtual column,
//! and partial ones.

use super::table::{Column, IndexColumn, Storage};
use crate::syntax::{index_terms, place_of_name, quote};

#[derive(Clone, Debug)]
pub struct ComputedIndex {
    /// The SQL of each part of the key, and the name of its collation.
    pub terms: Vec<(String, String)>,
    /// The SQL that says which rows it holds.
    pub filter: Option<String>,
    /// The fields of a row that its key may depend on.
    pub inputs: Vec<usize>,
}

impl ComputedIndex {
    /// Whether some part of a key is no stored column.
    pub(super) fn is_needed_for(parts: &[IndexColumn], columns: &[Column]) -> bool {
        parts.iter().any(|part| {
            columns.get(part.position - 1).is_none_or(|column| column.storage == Storage::Computed)
        })
    }

    /// `create_index` is empty for the index of a constraint.
    pub(super) fn new(create_index: &str, parts: &[IndexColumn], columns: &[Column]) -> Self {
        let spelled = index_terms(create_index);
        let term = |(place, part): (usize, &IndexColumn)| {
            let sql = match columns.get(part.position - 1) {
                Some(column) => quote(&column.name),
                None => spelled.keys.get(place).copied().unwrap_or_default().to_owned(),
            };
            (sql, part.collation.clone())
        };
        let terms: Vec<_> = parts.iter().enumerate().map(term).collect();
        let is_named = |column: &Column| {
            let mut texts = terms.iter().map(|(sql, _)| sql.as_str()).chain(spelled.filter);
            texts.any(|text| place_of_name(text, &column.name).is_some())
        };
        let names_virtual =
            columns.iter().any(|column| column.storage == Storage::Computed && is_named(column));
        let inputs = columns.iter().filter(|column| names_virtual || is_named(column));
        Self {
            inputs: inputs.map(|column| column.position).collect(),
            filter: spelled.filter.map(str::to_owned),
            terms,
        }
    }
}
