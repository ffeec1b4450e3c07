//! A query that has no operator, and that SQLite runs again when its tables change.

use crate::sqlite::{RuleSql, ShownTable};

/// Branch `n` of the relation's query gives the rows of the table that `inputs[n]` stands for.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Rerun {
    /// The construct that has no operator.
    pub reason: String,
    pub sql: RuleSql,
    /// The same query over the CTEs that `inputs` define.
    pub over_inputs: String,
    pub inputs: Vec<RerunInput>,
    pub result: RerunResult,
    /// Whether it has a recursive CTE.
    pub is_recursive: bool,
}

impl Rerun {
    /// A query over inputs, given a CTE for each.
    pub fn earlier_sql(ctes: &[&str], over_inputs: &str) -> String {
        format!("with {} select * from ({over_inputs})", ctes.join(", "))
    }
}

/// How a table is read as it was before a step.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct RerunInput {
    /// Its CTE, if the step has not changed it.
    pub unchanged: String,
    /// Its CTE, given the step's changes in `changes`.
    pub changed: String,
    /// For each row that came or went: whether it went, and then the branch's outputs.
    pub changes: ShownTable,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum RerunResult {
    /// Its rows. If `ordered`, their identities are in the order in which SQLite gives them.
    Rows { ordered: bool },
    /// For any keys, its first row when `keys` shows those. The relation itself has only a token
    /// for each step that may have changed some of them.
    FirstRow { keys: ShownTable },
}
