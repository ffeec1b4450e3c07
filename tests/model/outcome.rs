//! What can be seen of one operation, by the oracle and by Ariel alike.

use std::collections::BTreeMap;

use crate::program::schema::{Table, Values};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Accepted,
    Aborted {
        rule: String,
        message: Option<String>,
        matches: usize,
    },
    /// A constraint failed, in the caller's statement or in the action of a rule.
    Failed {
        rule: Option<String>,
    },
    /// The statement was not allowed at all.
    Refused,
    Runaway,
}

/// A rule and a number of its matches: in a firing, or in a row of `check rules`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tally {
    pub rule: String,
    pub matches: usize,
}

/// The state of the database, as one connection sees it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Contents {
    /// In key order, or sorted where no order is promised. Empty tables are left out.
    pub tables: BTreeMap<Table, Vec<Values>>,
    pub log: Vec<String>,
    pub in_transaction: bool,
}

impl Contents {
    /// From rows that come in key order.
    pub fn new(
        rows: impl IntoIterator<Item = (Table, Values)>,
        log: Vec<String>,
        in_transaction: bool,
    ) -> Contents {
        let mut tables = BTreeMap::<Table, Vec<Values>>::new();
        for (table, values) in rows {
            tables.entry(table).or_default().push(values);
        }
        for unordered in [Table::Loose, Table::Digest, Table::Bag] {
            tables.entry(unordered).and_modify(|rows| rows.sort());
        }
        Contents { tables, log, in_transaction }
    }
}

/// What an operation tells its caller and the application's callbacks.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Effects {
    /// In order, leaving out maintain rules.
    pub firings: Vec<Tally>,
    /// With a line for each violation, and for each rule that failed in catching up.
    pub notifications: Vec<String>,
    /// The rows of `check rules`, sorted.
    pub violations: Vec<Tally>,
    /// The number of rows that a lone, accepted SQL statement changed.
    pub changes: Option<usize>,
}

#[derive(Clone, Debug)]
pub struct Outcome {
    pub verdict: Verdict,
    pub effects: Effects,
    /// Whether the trace also shows attempts that failed.
    pub has_undone_firings: bool,
    /// Whether another program has left work, which reading a maintained table would do.
    pub is_behind: bool,
    pub contents: Contents,
    pub clock: i64,
}
