//! What the tests share.

use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver};

use ariel::rusqlite::Connection;
use ariel::{Database, Error, Live, LiveChange, LiveRows, Params, Row, Splitter, ValueRef, Work};
use tempfile::TempDir;

pub fn database(setup: &str) -> Database {
    let db = Database::open_in_memory().unwrap();
    db.execute_batch(setup).unwrap();
    db
}

fn spell_row(row: &Row<'_>, columns: usize) -> String {
    let spell = |value: ValueRef<'_>| match value {
        ValueRef::Null => "NULL".to_owned(),
        ValueRef::Integer(integer) => integer.to_string(),
        ValueRef::Real(real) => real.to_string(),
        ValueRef::Text(bytes) | ValueRef::Blob(bytes) => {
            String::from_utf8_lossy(bytes).into_owned()
        }
    };
    (0..columns).map(|index| spell(row.get_ref(index).unwrap())).collect::<Vec<_>>().join(" ")
}

/// Each row of a statement, its values joined by spaces.
fn try_rows(db: &Database, sql: &str) -> ariel::Result<Vec<String>> {
    let mut statement = db.prepare(sql)?;
    let columns = statement.column_count();
    statement.query_map([], |row| Ok(spell_row(row, columns)))?.collect()
}

#[track_caller]
pub fn rows(db: &Database, sql: &str) -> Vec<String> {
    try_rows(db, sql).unwrap()
}

/// The rows, errors and warnings that a script gives.
pub fn output(db: &Database, script: &str) -> Vec<String> {
    let (mut splitter, mut lines) = (Splitter::new(), Vec::new());
    splitter.push(script);
    while let Some(statement) = splitter.next_statement().or_else(|| splitter.finish()) {
        lines.extend(try_rows(db, &statement.text).unwrap_or_else(|error| vec![error.to_string()]));
        lines.extend(db.take_warnings().iter().map(ToString::to_string));
    }
    lines
}

/// The error of a script that must fail with all of `words` in its message.
#[track_caller]
pub fn refusal(db: &Database, script: &str, words: &[&str]) -> Error {
    let error = db.execute_batch(script).expect_err("the script should fail");
    assert!(words.iter().all(|word| error.to_string().contains(word)), "{error}");
    error
}

/// The numbers from 1 to `count` as `n(i)`, for use after `insert into …`.
pub fn numbers(count: usize) -> String {
    format!("with recursive n(i) as (values (1) union all select i + 1 from n where i < {count})")
}

/// A database file that is deleted with this.
pub struct File {
    pub path: PathBuf,
    _folder: TempDir,
}

impl File {
    pub fn new(setup: &str) -> Self {
        let folder = TempDir::new().unwrap();
        let file = Self { path: folder.path().join("test.db"), _folder: folder };
        file.open().execute_batch(setup).unwrap();
        file
    }

    pub fn open(&self) -> Database {
        let db = Database::open(&self.path).unwrap();
        db.execute_batch("pragma synchronous = off").unwrap();
        db
    }

    /// A connection of a program that knows nothing of rules.
    pub fn plain(&self) -> Connection {
        Connection::open(&self.path).unwrap()
    }
}

#[derive(Debug, PartialEq)]
pub struct Cost {
    pub tokens: u64,
    pub selections: u64,
    pub rules: u64,
    pub reads: u64,
    pub firings: u64,
    pub compiled: u64,
}

pub fn cost(db: &Database, work: impl FnOnce()) -> Cost {
    let before = db.work();
    work();
    let after = db.work();
    let spent = |counter: fn(&Work) -> u64| counter(&after) - counter(&before);
    Cost {
        tokens: spent(|work| work.tokens),
        selections: spent(|work| work.selections_tested),
        rules: spent(|work| work.rules_touched),
        reads: spent(|work| work.probes + work.rows_visited),
        firings: spent(|work| work.firings),
        compiled: spent(|work| work.rules_compiled),
    }
}

pub fn cost_of(db: &Database, script: &str) -> Cost {
    cost(db, || db.execute_batch(script).unwrap())
}

/// A live query, and what its callback has heard.
pub struct Watched {
    pub live: Live,
    heard: Receiver<String>,
}

fn spelled(rows: &LiveRows) -> Vec<String> {
    rows.iter().map(|row| spell_row(&row, rows.column_names().len())).collect()
}

impl Watched {
    #[track_caller]
    pub fn new(db: &Database, sql: &str, params: impl Params) -> Self {
        let (sender, heard) = mpsc::channel();
        let hear = move |change: ariel::Result<LiveChange>| {
            let said = change.map(|it| {
                format!("+{} -{}", spelled(&it.added()).join(","), spelled(&it.removed()).join(","))
            });
            sender.send(said.unwrap_or_else(|error| error.to_string())).unwrap();
        };
        Self { live: db.live(sql, params, hear).unwrap(), heard }
    }

    pub fn rows(&self) -> Vec<String> {
        spelled(&self.live.rows())
    }

    /// Since this was last asked, each as `+added -removed`.
    pub fn heard(&self) -> Vec<String> {
        self.heard.try_iter().collect()
    }

    #[track_caller]
    pub fn explains(&self, words: &str) {
        assert!(self.live.explain().contains(words), "{}", self.live.explain());
    }
}
