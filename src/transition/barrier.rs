//! Why writes to a table are refused.

use std::sync::Arc;

use crate::error::Error;

/// What becomes of an insert into a table whose rule sleeps.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Inserts {
    /// The rule would miss it.
    Refused,
    /// The table is being rebuilt, and the rule hears of the added rows when it wakes.
    HeardLater,
    /// The rule needs no event for it.
    Unneeded,
}

#[derive(Clone, Debug)]
pub enum Barrier {
    Maintained { rule: Arc<str> },
    Asleep { rule: Arc<str>, inserts: Inserts },
    Broken { rule: Arc<str>, why: String },
}

impl Barrier {
    pub(super) fn rule(&self) -> &Arc<str> {
        let (Self::Maintained { rule } | Self::Asleep { rule, .. } | Self::Broken { rule, .. }) =
            self;
        rule
    }

    /// For a change that dropping another table has made through a foreign key.
    pub fn refusal_of_cascade(&self, table: &str) -> Error {
        let Self::Asleep { rule, .. } = self else { return self.refusal(table) };
        let message = format!(
            "it sleeps while its tables are rebuilt, and would miss what this drop does to {table} \
             through a foreign key: set \"pragma foreign_keys = off\" before the transaction"
        );
        Error::refused(message).in_rule(rule)
    }

    pub(super) fn refusal(&self, table: &str) -> Error {
        let message = match self {
            Self::Maintained { .. } => {
                format!("{table} is maintained by this rule, so nothing else may write to it")
            }
            Self::Asleep { .. } => format!(
                "it sleeps while its tables are rebuilt or renamed, and would miss this change to \
                 {table}: finish the rebuild, or commit the rename, first (\"process renames\" settles \
                 one at once)"
            ),
            Self::Broken { why, .. } => {
                format!("{table} cannot be written until this rule is mended or dropped: {why}")
            }
        };
        Error::refused(message).in_rule(self.rule())
    }
}
