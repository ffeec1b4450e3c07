//! Where the binder stands among the views and CTEs that it is expanding.

use super::scope::Relation;
use crate::error::Result;
use crate::limits;
use crate::syntax::Place;
use crate::syntax::ast::{Cte, Name, TableName};

#[derive(Default)]
pub struct Expansion {
    /// The CTEs in scope, innermost last.
    pub ctes: Vec<Cte>,
    /// A recursive CTE's own rows, until one of its steps has named them.
    pub recurring: Option<Relation>,
    /// The views and CTEs being expanded, outermost first.
    pub expanding: Vec<Name>,
    pub terms: usize,
    /// Whether a full join has been met. Each doubles the variables that its `from` needs.
    pub has_full_join: bool,
}

impl Expansion {
    /// Counts terms against the limit, which bounds what expansion can make of a short text.
    pub fn spend(&mut self, terms: usize, at: Place) -> Result<()> {
        self.terms += terms;
        limits::check(self.terms, limits::EXPANDED_TERMS, "terms in a rule, once expanded", at)
    }

    /// The index of the CTE that a name means.
    pub fn cte_named(&self, name: &TableName) -> Option<usize> {
        self.ctes.iter().rposition(|cte| name.schema.is_none() && cte.name.is(&name.name.text))
    }
}
