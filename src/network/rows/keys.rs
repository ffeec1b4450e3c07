//! The unique keys that a row holds.

use super::RowRules;
use crate::expr::{Expr, RowEnv};
use crate::plan::ComputedKey;
use crate::sqlite::Sqlite;
use crate::value::{Key, KeyBuffer, Row};

impl RowRules {
    /// A row's key in each unique index that holds it with no NULL. Those of two indexes differ.
    pub(super) fn keys(&self, sqlite: &Sqlite, row: &Row) -> impl Iterator<Item = Key> {
        let computed = self.computed_keys.get().map_or(&[][..], Vec::as_slice);
        let numbered = computed.iter().zip(self.table.indexes.len()..);
        let computed =
            numbered.filter_map(move |(plan, number)| computed_key(sqlite, plan, number, row));
        self.table.unique_keys(row).chain(computed)
    }
}

/// A row that was logged before the index was made may fail an expression. It then has no key.
fn computed_key(sqlite: &Sqlite, plan: &ComputedKey, number: usize, row: &Row) -> Option<Key> {
    let env = &mut RowEnv::one(sqlite, row);
    if !Expr::all_hold(plan.filter.as_slice(), env).ok()? {
        return None;
    }
    let mut key = KeyBuffer::default();
    key.push_count(number);
    for (term, collation) in &plan.terms {
        let value = term.eval(env).ok().filter(|value| !value.is_null())?;
        key.push(value.view(), collation);
    }
    Some(key.finish())
}
