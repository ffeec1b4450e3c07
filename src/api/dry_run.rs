//! Trying a statement out, for tests.

use std::fmt;

use rusqlite::Params;

use super::Database;
use crate::callback::contain;
use crate::cycle::Recording;
use crate::error::{Error, Result};
use crate::report::{Firing, RowEvent};

/// What a statement would do. Its `Display` lists the events, the firings and the verdict.
#[derive(Debug)]
#[non_exhaustive]
pub struct DryRun {
    /// The net changes to rows, the rules' own included, as far as the transition got.
    pub events: Vec<RowEvent>,
    /// The firings, in order. If a rule aborted, it is the last.
    pub firings: Vec<Firing>,
    /// Whether the statement would succeed and a commit after it would too.
    pub verdict: Result<()>,
}

impl Database {
    /// Runs a statement or block with its rules, deferred ones too, and rolls it all back.
    /// Procedures are called; listeners hear nothing.
    ///
    /// ```
    /// let db = ariel::Database::open_in_memory()?;
    /// db.execute_batch("create table t(v); define rule positive if t.v <= 0 then abort")?;
    /// db.dry_run("insert into t values (?1)", [1])?.assert_accepted().assert_fired(&[]);
    /// db.dry_run("insert into t values (?1)", [0])?.assert_refused_by("positive");
    /// # Ok::<(), ariel::Error>(())
    /// ```
    ///
    /// # Errors
    /// If the statement cannot be prepared or could not be rolled back, or the database stays busy.
    /// Its own failure is the [verdict](DryRun::verdict).
    pub fn dry_run(&self, sql: &str, params: impl Params) -> Result<DryRun> {
        let mut statement = self.prepare(sql)?;
        statement.analysis().require_undoable()?;
        let (Recording { events, firings }, verdict) =
            contain(|| self.session.dry_run(|| statement.execute(params).map(drop)))?;
        Ok(DryRun { events, firings, verdict })
    }
}

impl DryRun {
    /// # Panics
    /// Unless the statement would be accepted. The message shows the whole run.
    #[track_caller]
    pub fn assert_accepted(&self) -> &Self {
        assert!(self.verdict.is_ok(), "expected the statement to be accepted, but:\n{self}");
        self
    }

    /// # Panics
    /// Unless this rule would abort the statement. The message shows the whole run.
    #[track_caller]
    pub fn assert_refused_by(&self, rule: &str) -> &Self {
        let abort = self.verdict.as_ref().err().and_then(Error::abort);
        assert!(
            abort.is_some_and(|abort| abort.rule.eq_ignore_ascii_case(rule)),
            "expected rule {rule} to refuse the statement, but:\n{self}"
        );
        self
    }

    /// # Panics
    /// Unless exactly these rules would fire, in this order. The message shows the whole run.
    #[track_caller]
    pub fn assert_fired(&self, rules: &[&str]) -> &Self {
        let fired: Vec<_> = self.firings.iter().map(|firing| firing.rule.as_str()).collect();
        let same = fired.len() == rules.len()
            && fired.iter().zip(rules).all(|(a, b)| a.eq_ignore_ascii_case(b));
        assert!(same, "expected the firings {rules:?}, but they were {fired:?}:\n{self}");
        self
    }
}

impl fmt::Display for DryRun {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.events.iter().try_for_each(|event| writeln!(f, "{event}"))?;
        self.firings.iter().try_for_each(|firing| writeln!(f, "{firing}"))?;
        match &self.verdict {
            Ok(()) => f.write_str("accepted"),
            Err(error) => write!(f, "refused: {}", crate::value::printable(&error.to_string())),
        }
    }
}
