//! `ariel -test`: runs sqllogictest scripts, each on a new database file.
//!
//! The `sqllogictest` crate (0.29) cannot read or judge the scripts that the manual describes:
//!
//! - Its records are a closed set. `statement warning` is a parse error, and a database can give
//!   its runner rows, a count or an error, but no warning.
//! - It takes a `#` line inside a record for SQL or for an expected row, and ends a record only at
//!   an empty line, not at one of blanks. We have a comment and an end there.
//! - It takes the `rowsort` of `query rowsort` for column types, and joins the words of an error's
//!   pattern with single spaces.
//! - Under `rowsort` it sorts only the actual rows. We let the expected ones stand in any order.
//!
//! Rewriting scripts and results to get round these would take a parser as long as [`parse`].

mod outcome;
mod parse;

use std::collections::BTreeSet;
use std::collections::btree_map::{BTreeMap, Entry};
use std::path::{Path, PathBuf};
use std::sync::mpsc::Receiver;

use ariel::{AlphaPolicy, Database, Notice};

use crate::connection::{self, Access};
use crate::error::{Result, ShellError};
use crate::output::Output;
use outcome::Outcome;

/// Runs each script up to its first failure, prints a report, and tells whether all passed.
pub fn run(scripts: &[PathBuf], alpha: AlphaPolicy) -> Result<bool> {
    let mut output = Output::stdout();
    let mut coverage = Coverage::default();
    let mut failures = 0;
    for script in scripts {
        if let Err(failure) = run_script(script, alpha, &mut coverage) {
            failures += 1;
            output.line(format_args!("FAILED {}", failure.to_string().replace('\n', "\n  ")))?;
            output.flush()?;
        }
    }
    let unfired: Vec<_> = coverage.unfired().collect();
    if !unfired.is_empty() {
        output.line(format_args!("rules that no script fired: {}", unfired.join(", ")))?;
    }
    output.line(format_args!("{} passed, {failures} failed", scripts.len() - failures))?;
    output.flush()?;
    Ok(failures == 0)
}

struct Connection {
    database: Database,
    notices: Receiver<Notice>,
}

fn run_script(script: &Path, alpha: AlphaPolicy, coverage: &mut Coverage) -> Result<()> {
    let records = parse::read(script)?;
    let folder =
        tempfile::tempdir().map_err(|cause| ShellError::file(&std::env::temp_dir(), cause))?;
    let file = folder.path().join("test.db");
    let mut connections = BTreeMap::new();
    for record in &records {
        let at_record = |error: ShellError| error.at_line(script, record.line);
        let Connection { database, notices } = match connections.entry(&record.connection) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let database =
                    connection::open(&file, Access::ReadWrite, alpha).map_err(at_record)?;
                entry.insert(Connection { notices: database.subscribe(), database })
            }
        };
        let outcome = Outcome::of(&record.sql, database, notices);
        // A rule that aborts has fired, even if that kept it from being stored.
        let aborts = outcome.errors.iter().filter_map(ariel::Error::abort);
        coverage.fired.extend(aborts.map(|abort| abort.rule.to_lowercase()));
        if let Some(fault) = outcome.fault(&record.expectation) {
            return Err(at_record(ShellError::invalid(format!("{}\n{fault}", record.sql))));
        }
    }
    for connection in connections.values() {
        coverage.add(&connection.database);
    }
    Ok(())
}

/// The rules that passing scripts left defined, and those that fired, by lower-case name.
#[derive(Default)]
struct Coverage {
    defined: BTreeMap<String, String>,
    fired: BTreeSet<String>,
}

impl Coverage {
    fn add(&mut self, database: &Database) {
        // A script may end with the catalog locked or damaged on purpose.
        for rule in database.rules().unwrap_or_default() {
            let key = rule.name.to_lowercase();
            if rule.firings > 0 {
                self.fired.insert(key.clone());
            }
            self.defined.insert(key, rule.name);
        }
    }

    fn unfired(&self) -> impl Iterator<Item = &str> {
        let unfired = self.defined.iter().filter(|(key, _)| !self.fired.contains(*key));
        unfired.map(|(_, name)| name.as_str())
    }
}
