//! Replacing a whole database, which no rule sees: a restore, or `sqlite3_deserialize`.

use super::callbacks::Turn;
use super::connection::Connection;
use crate::error::{Error, Result};
use crate::report::RuleState;

impl Connection {
    /// Fails unless the main database may be replaced, by the main database of `source` if that is
    /// given. Rules come and go with their rows. So what replaces a database that has rules must
    /// have rules too, and keep to them.
    pub fn admit_replacement(&self, source: Option<&Self>) -> Result<()> {
        if self.is_in_session() || self.transition.borrow().is_some() {
            return Err(Error::refused("a database cannot be replaced while a write is under way"));
        }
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

    fn has_rules(&self) -> Result<bool> {
        let _session = self.enter_session(Turn::Inspection);
        Ok(self.database().rules()?.iter().any(|rule| rule.state != RuleState::Inactive))
    }

    fn require_rules_kept(&self) -> Result<()> {
        let _session = self.enter_session(Turn::Inspection);
        // Not through the Rust API, which would ask the application's authorizer.
        let mut check = self.translate("check rules")?;
        let mut broken = Vec::new();
        check.run(&self.session, Some(&mut broken))?;
        let Some(first) = broken.first() else { return Ok(()) };
        let rule = first.get(0).to_value_ref().as_str().unwrap_or_default().to_owned();
        Err(Error::refused("the source has rows that break it").in_rule(&rule))
    }
}

fn is_passing(code: rusqlite::ErrorCode) -> bool {
    !matches!(code, rusqlite::ErrorCode::NotADatabase | rusqlite::ErrorCode::DatabaseCorrupt)
}
