//! What stored text may do: no more than a trigger.
//!
//! SQLite enforces the same for functions and virtual tables whenever it prepares a rule's SQL
//! ([`Sqlite::rule_sql`]). The checks here give an earlier error, with its place, and keep an
//! untrusted file's rules to that file.

use crate::catalog::{Home, Table};
use crate::error::{Error, Result};
use crate::sqlite::{Function, Sqlite};
use crate::syntax::Place;
use crate::syntax::ast::Name;

/// Whose text is being compiled.
#[derive(Clone, Copy, PartialEq)]
pub enum Trust {
    /// The application's own statement.
    Caller,
    /// A rule, under `trusted_schema = on`.
    TrustedFile,
    /// A rule, under `trusted_schema = off`.
    UntrustedFile,
}

impl Trust {
    pub fn of_rules(sqlite: &Sqlite) -> Self {
        if sqlite.trusts_schema() { Self::TrustedFile } else { Self::UntrustedFile }
    }

    pub fn check_function(self, name: &Name, function: Function) -> Result<()> {
        let why = match self {
            Self::Caller => return Ok(()),
            _ if function.direct_only => "it is DIRECTONLY",
            Self::UntrustedFile if !function.innocuous => {
                "it is not INNOCUOUS, and trusted_schema is off"
            }
            Self::TrustedFile | Self::UntrustedFile => return Ok(()),
        };
        Err(Error::definition(format!("unsafe use of {}() in a rule: {why}", name.text), name.at))
    }

    pub fn check_table(self, table: &Table, at: Place) -> Result<()> {
        if self == Self::UntrustedFile && matches!(table.home, Home::Temp | Home::Attached(_)) {
            let message = format!(
                "unsafe use of {} in a rule: it is in another database, and trusted_schema is off",
                table.name
            );
            return Err(Error::definition(message, at));
        }
        Ok(())
    }
}
