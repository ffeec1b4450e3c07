//! What stored text may do: no more than a trigger.
//!
//! SQLite enforces the same for functions and virtual tables whenever it prepares a rule's SQL
//! ([`RuleSql`](crate::sqlite::RuleSql)). The checks here give an earlier error, with its place, and keep a
//! file's rules to that file.

use crate::catalog::{Home, Table, TableKind};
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
    TrustedFile { opens_attached: bool },
    /// A rule, under `trusted_schema = off`.
    UntrustedFile,
}

impl Trust {
    pub fn of_rules(sqlite: &Sqlite) -> Self {
        let opens_attached = sqlite.opens_attached.get();
        if sqlite.trusts_schema() {
            Self::TrustedFile { opens_attached }
        } else {
            Self::UntrustedFile
        }
    }

    pub fn check_function(self, name: &Name, function: Function) -> Result<()> {
        let why = match self {
            Self::Caller => return Ok(()),
            _ if function.direct_only => "it is DIRECTONLY",
            Self::UntrustedFile if !function.innocuous => {
                "it is not INNOCUOUS, and trusted_schema is off"
            }
            Self::TrustedFile { .. } | Self::UntrustedFile => return Ok(()),
        };
        Err(Error::definition(format!("unsafe use of {}() in a rule: {why}", name.text), name.at))
    }

    pub fn check_table(self, table: &Table, at: Place) -> Result<()> {
        let why = match (self, &table.home) {
            (Self::UntrustedFile, Home::Temp | Home::Attached(_)) => {
                "it is in another database, and trusted_schema is off"
            }
            (Self::TrustedFile { opens_attached: false }, Home::Attached(_)) => {
                "it is in an attached file, which rules reach only after \"set attached on\""
            }
            (Self::TrustedFile { opens_attached: false }, Home::Temp)
                if table.kind != TableKind::Ordinary =>
            {
                "it may read an attached file, which rules reach only after \"set attached on\""
            }
            _ => return Ok(()),
        };
        Err(Error::definition(format!("unsafe use of {} in a rule: {why}", table.name), at))
    }
}
