//! Keeps random nested queries as materialized views, and compares them with SQLite's own answers
//! through writes, rollbacks, reopening and a second connection.

mod generate;
mod parentheses;
#[path = "../support/seeds.rs"]
mod seeds;

use std::collections::BTreeSet;
use std::path::Path;

use ariel::{AlphaPolicy, Database, Result};
use generate::{Generator, SCHEMA};

const STEPS: usize = 30;

/// What `explain rule` says of each operator.
const OPERATORS: [&str; 8] = [
    "top rows",
    "window ",
    "from the whole partition",
    "recursion, with each row once",
    "recursion, with a row for each path",
    "table-valued function",
    "json_group_array",
    FALLBACK,
];
const FALLBACK: &str = "SQLite runs it again";

/// One query on one file.
struct Trial<'a> {
    path: &'a Path,
    generator: Generator,
    query: String,
    connections: Vec<Database>,
    /// What has been run, for a report.
    script: String,
}

fn rows(db: &Database, query: &str) -> Result<Vec<[Option<i64>; 2]>> {
    let mut statement = db.prepare(query)?;
    let mut rows: Vec<_> =
        statement.query_map([], |row| Ok([row.get(0)?, row.get(1)?]))?.collect::<Result<_>>()?;
    rows.sort_unstable();
    Ok(rows)
}

impl Trial<'_> {
    fn open(&mut self) -> Database {
        let db = Database::open(self.path).unwrap();
        db.execute_batch("pragma synchronous = off; pragma journal_mode = memory").unwrap();
        let policies = [AlphaPolicy::Auto, AlphaPolicy::Stored, AlphaPolicy::Virtual];
        db.set_alpha_policy(policies[self.generator.rng.usize(..policies.len())]);
        // So little that all state moves to the file as soon as there is any.
        if self.generator.rng.u8(..3) == 0 {
            db.set_memory_budget(self.generator.rng.usize(..4000));
        }
        db
    }

    fn run(&mut self, sql: &str) {
        self.script += &format!("{sql};\n");
        if let Err(error) = self.connections[0].execute_batch(sql) {
            panic!("{error}, after\n{}", self.script);
        }
    }

    /// Runs a statement, and compares the view with its query.
    fn step(&mut self, sql: &str) {
        let is_write = !sql.starts_with("define");
        let firings =
            |db: &Database| db.rules().unwrap().iter().map(|rule| rule.firings).sum::<u64>();
        let before = firings(&self.connections[0]);
        self.run(sql);
        let db = &self.connections[0];
        // A wrong change would be put right by a second firing, which compares all the rows.
        assert!(!is_write || firings(db) <= before + 2, "after\n{}", self.script);
        let kept = rows(db, "select * from m").unwrap();
        assert_eq!(kept, rows(db, &self.query).unwrap(), "after\n{}", self.script);
        let mut distinct = kept;
        distinct.dedup();
        assert_eq!(rows(db, "select * from pairs").unwrap(), distinct, "after\n{}", self.script);
    }

    fn write(&mut self) {
        let mut sql = self.generator.write();
        if self.generator.rng.u8(..3) == 0 {
            sql = format!("do {sql}; {}; {}; end", self.generator.write(), self.generator.write());
        }
        self.step(&sql);
    }

    fn act(&mut self) {
        match self.generator.rng.u8(..12) {
            0 => {
                self.script += "-- reopen\n";
                self.connections[0] = self.open();
            }
            1 | 2 => {
                self.script += "-- the other connection\n";
                self.connections.swap(0, 1);
            }
            3 | 4 => {
                self.run("begin");
                self.write();
                self.run("savepoint s");
                self.write();
                self.step("rollback to s");
                self.write();
                let end = if self.generator.rng.bool() { "rollback" } else { "commit" };
                self.step(end);
            }
            _ => self.write(),
        }
    }

    fn explanation(&self) -> String {
        let mut statement = self.connections[0].prepare("explain rule m").unwrap();
        let details = statement.query_map([], |row| row.get::<_, String>(2)).unwrap();
        details.collect::<Result<Vec<_>>>().unwrap().join("\n")
    }
}

/// Gives the explanation of the seed's query.
fn try_seed(seed: u64, query: impl Fn(&mut Generator) -> String) -> String {
    let folder = tempfile::tempdir().unwrap();
    let mut generator = Generator::new(seed);
    let query = query(&mut generator);
    let path = &folder.path().join("test.db");
    let script = format!("-- ARIEL_SEED={seed}\n");
    let mut trial =
        Trial { path, generator, query: query.clone(), connections: Vec::new(), script };
    trial.connections = vec![trial.open(), trial.open()];
    trial.run(SCHEMA);
    for _ in 0..25 {
        let write = trial.generator.write();
        trial.run(&write);
    }
    trial.run(&format!("create materialized view m as {query}"));
    trial.run("create table pairs(x, y)");
    trial.step(&format!(
        "define rule pairs if new(m) from m in ({query}) then maintain pairs (m.x, m.y)"
    ));
    let explanation = trial.explanation();
    let is_fallback = explanation.contains(FALLBACK);
    assert!(!is_fallback || trial.generator.needs_fallback, "{explanation}\nfor {query}");
    for _ in 0..STEPS {
        trial.act();
    }
    explanation
}

#[test]
fn random_queries_are_kept_equal_to_what_sqlite_gives() {
    const SEEDS: u64 = 100;
    let mut unseen = BTreeSet::from(OPERATORS);
    for seed in seeds::chosen(SEEDS) {
        let explanation = try_seed(seed, |generator| {
            let depth = generator.rng.u32(1..=3);
            generator.query(depth)
        });
        unseen.retain(|operator| !explanation.contains(operator));
    }
    assert!(unseen.is_empty() || seeds::chosen(SEEDS).count() < SEEDS as usize, "{unseen:?}");
}

#[test]
fn so_are_the_first_rows_of_joins() {
    for seed in seeds::chosen(80) {
        try_seed(seed, |generator| {
            let inner = generator.query(0);
            generator.ordered_join(&inner)
        });
    }
}

#[test]
fn so_are_the_nearest_rows_on_one_side() {
    for seed in seeds::chosen(60) {
        try_seed(seed, |generator| {
            let inner = generator.query(0);
            generator.nearest(&inner)
        });
    }
}

#[test]
fn so_are_joins_through_subqueries_functions_and_overlaps() {
    const SEEDS: u64 = 160;
    let mut unseen = BTreeSet::from(["from the rows of", "from the values of", " or by "]);
    for seed in seeds::chosen(SEEDS) {
        let explanation = try_seed(seed, |generator| {
            let [inner, other] = [generator.query(0), generator.query(0)];
            generator.indirect_join(&inner, &other)
        });
        unseen.retain(|way| !explanation.contains(way));
    }
    assert!(unseen.is_empty() || seeds::chosen(SEEDS).count() < SEEDS as usize, "{unseen:?}");
}

/// The rows and the value are of one table, so that a write moves both.
#[test]
fn so_are_rows_that_are_compared_with_a_moving_value() {
    for seed in seeds::chosen(80) {
        try_seed(seed, |generator| {
            let table = generator.pick(&["a", "b", "many"]);
            generator.threshold_of(&format!("select k x, v y from {table}"), table)
        });
    }
}
