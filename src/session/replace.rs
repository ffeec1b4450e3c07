//! Replacing a whole database, which no rule sees: a restore, or `sqlite3_deserialize`.

use rusqlite::ErrorCode;

use super::Session;
use crate::error::{Error, Result};
use crate::report::RuleState;
use crate::sqlite::{on_our_own_behalf, restore};

impl Session {
    /// Fails unless the main database may be replaced, by that of `source` if that is given. Rules
    /// come and go with their rows. So what replaces a database that has rules must have rules too,
    /// and keep to them.
    pub fn admit_replacement(&self, source: Option<&Self>) -> Result<()> {
        match self.has_rules() {
            Ok(true) => {}
            Err(error) if error.sqlite_error_code().is_some_and(is_passing) => return Err(error),
            // A restore is the cure for a file that cannot be read.
            Ok(false) | Err(_) => return Ok(()),
        }
        match source {
            Some(source) if source.has_rules()? => source.require_rules_kept(),
            _ => Err(Error::refused(
                "this database has rules, which would not judge what replaces it: \
                 drop them first, or use a new database",
            )),
        }
    }

    /// Replaces the main database with that of `source`.
    pub fn restore(&self, source: &Self) -> Result<()> {
        self.state.require_idle()?;
        if !self.sqlite().is_autocommit() {
            return Err(Error::refused("a restore cannot run inside a transaction"));
        }
        self.admit_replacement(Some(source))?;
        let outcome =
            on_our_own_behalf(|| restore(self.sqlite().connection(), source.sqlite().connection()));
        self.forget_file();
        self.refresh_live_if_behind();
        outcome
    }

    /// Forgets all about the file, after its contents were replaced whole.
    pub fn forget_file(&self) {
        self.forget_rules();
        self.engine.drop_caches();
    }

    fn has_rules(&self) -> Result<bool> {
        self.reading(|| Ok(self.rules.list().iter().any(|rule| rule.state != RuleState::Inactive)))
    }

    fn require_rules_kept(&self) -> Result<()> {
        self.state.require_idle()?;
        self.file.read_catalog_edits();
        self.reading(|| {
            for row in self.rules.check_rules()? {
                let rule = row.get(0).to_text();
                if !self.rules.active(&rule).iter().any(|node| node.plan.not_valid) {
                    return Err(Error::refused("the source has rows that break it").in_rule(&rule));
                }
            }
            Ok(())
        })
    }
}

fn is_passing(code: ErrorCode) -> bool {
    !matches!(code, ErrorCode::NotADatabase | ErrorCode::DatabaseCorrupt)
}
