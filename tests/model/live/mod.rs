//! Live queries on several connections, compared after every step with running them afresh.

mod queries;
#[path = "../../queries/generate.rs"]
mod random_sql;
mod watcher;

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Command, Stdio};

use ariel::rusqlite::Connection;
use ariel::{AlphaPolicy, Database, OpenFlags};
use random_sql::{Generator, SCHEMA};
use watcher::Watcher;

use crate::seeds;

const STEPS: usize = 50;
const READ_ONLY: usize = 2;
const TEST: &str = "live::live_queries_equal_their_queries_after_every_commit";
/// Set in the reader that is to be killed, to its file.
const VICTIM: &str = "ARIEL_LIVE_FILE";

const MORE_SCHEMA: &str = "create table name(k int, label text collate nocase);
    insert into name values (0, 'zero'), (1, 'One'), (2, 'ONE');
    create view totals as select k, sum(v) total, count(*) n from a group by k;
    create view ranked as select id, v from many order by v, id";

const RULES: &str = "guard off;
    create materialized view spread as select k, max(v) - min(v) as width from b group by k;
    create rule named after insert on edge begin update name set k = new.c where k = new.p; end;
    define rule no_loop_at_5 deferred if edge.p = 5 and edge.c = 5 then abort";

/// Each leaves every query able to run.
const SCHEMA_CHANGES: [&str; 6] = [
    "create index if not exists a_k on a(k, v)",
    "drop index if exists a_k",
    "begin; create table copy as select * from name; drop table copy; commit",
    "begin; savepoint s; alter table name rename to former; create table name(k, label);
     insert into name values (1, 'ghost'); rollback to s; commit",
    "vacuum",
    "analyze",
];

/// What the explanations must have said, over all seeds.
const WAYS: [&str; 7] = [
    "kept up from the changed rows",
    "run again when a changed row passes",
    "run again when a table that it reads changes",
    "after a change that concerned it",
    "after a gap",
    "after a change to the schema",
    "when it was opened",
];

struct Trial {
    path: PathBuf,
    sql: Generator,
    has_rules: bool,
    /// Each with its live queries.
    connections: Vec<(Database, Vec<Watcher>)>,
    script: String,
    explanations: BTreeSet<String>,
}

impl Trial {
    fn open(&mut self, index: usize) -> Database {
        let flags = if index == READ_ONLY {
            OpenFlags::SQLITE_OPEN_READ_ONLY
        } else {
            OpenFlags::default()
        };
        let db = Database::open_with_flags(&self.path, flags).unwrap();
        db.execute_batch("pragma synchronous = off").unwrap();
        let policy =
            [AlphaPolicy::Auto, AlphaPolicy::Stored, AlphaPolicy::Virtual][self.sql.rng.usize(..3)];
        self.script += &format!("-- {index} opens, {policy:?}\n");
        db.set_alpha_policy(policy);
        if self.sql.rng.u8(..4) == 0 {
            db.set_memory_budget(self.sql.rng.usize(..4000));
        }
        db
    }

    fn watch(&mut self, index: usize) {
        let (sql, instances) = match self.sql.rng.u8(..3) {
            0 => (queries::nested(&mut self.sql), 2),
            _ => (
                queries::written(&mut self.sql.rng, self.has_rules),
                [1, 3, 18][self.sql.rng.usize(..3)],
            ),
        };
        self.script += &format!("-- {index} watches {sql}\n");
        let (db, watchers) = &mut self.connections[index];
        watchers.extend((0..instances).map(|_| Watcher::open(db, &sql, &mut self.sql.rng)));
    }

    /// A rule may refuse it, and so may a key.
    fn run(&mut self, index: usize, sql: &str) {
        self.script += &format!("{index}: {sql};\n");
        let db = &self.connections[index].0;
        if let Err(error) = db.execute_batch(sql) {
            let code = error.sqlite_error_code();
            let is_refusal = error.abort().is_some()
                || code == Some(ariel::rusqlite::ErrorCode::ConstraintViolation);
            assert!(is_refusal, "{error}, after\n{}", self.script);
        }
    }

    fn write(&mut self) -> String {
        let [a, b] = [(); 2].map(|()| self.sql.rng.u8(0..5));
        match self.sql.rng.u8(..12) {
            0 => format!("insert into name values ({a}, 'name {b}')"),
            1 => format!("update name set label = upper(label), k = {b} where k = {a}"),
            2 => format!(
                "insert or fail into many values (10{a}, 1, 1), (10{b}, 0, 2), (10{a}, 0, 3)"
            ),
            3 => format!("insert into many values (11{a}, 1, 1), (11{a}, 0, 3)"),
            4 if a == 0 => "delete from edge".to_owned(),
            _ => self.sql.write(),
        }
    }

    fn transact(&mut self, index: usize) {
        self.run(index, "begin");
        for framing in ["", "savepoint s", "rollback to s"] {
            let write = self.write();
            self.run(index, &format!("{framing}; {write}"));
        }
        if self.sql.rng.u8(..6) == 0 {
            self.watch(index);
        }
        assert!(
            self.connections[index].1.iter().all(Watcher::has_heard_nothing),
            "{}",
            self.script
        );
        if self.sql.rng.u8(..3) > 0 {
            self.run(index, "commit");
        }
        if !self.connections[index].0.is_autocommit() {
            self.run(index, "rollback");
        }
    }

    fn kill_a_reader(&mut self) {
        self.script += "-- a reader is killed\n";
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args([TEST, "--exact", "--nocapture"]).env(VICTIM, &self.path);
        let mut reader = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(reader.stdout.take().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap().ends_with("watching")));
        reader.kill().unwrap();
        reader.wait().unwrap();
    }

    fn act(&mut self, may_have_gaps: bool) {
        let (writer, any) = (self.sql.rng.usize(..READ_ONLY), self.sql.rng.usize(..=READ_ONLY));
        let write = self.write();
        match self.sql.rng.u8(..40) {
            0 => {
                self.connections[any] = (self.open(any), Vec::new());
                self.watch(any);
            }
            1 | 2 => self.watch(any),
            3 => drop(self.connections[any].1.pop()),
            4 if self.sql.rng.u8(..4) == 0 => self.kill_a_reader(),
            5 if may_have_gaps => {
                let change = SCHEMA_CHANGES[self.sql.rng.usize(..SCHEMA_CHANGES.len())];
                self.run(writer, change);
            }
            6..=8 if may_have_gaps && !self.has_rules => {
                self.script += &format!("plain: {write};\n");
                let plain = Connection::open(&self.path).unwrap();
                drop(plain.execute_batch(&format!("pragma synchronous = off; {write}")));
            }
            9 => self.run(writer, "pragma wal_checkpoint(truncate)"),
            10..=17 => self.transact(writer),
            _ => self.run(writer, &write),
        }
        // Whatever has been delivered is one change.
        for (_, watchers) in &mut self.connections {
            watchers.iter_mut().for_each(|watcher| watcher.check_change(&self.script));
        }
    }

    fn compare(&mut self, index: usize) {
        self.script += &format!("{index}: tick;\n");
        let (db, watchers) = &mut self.connections[index];
        db.tick().unwrap();
        for watcher in watchers {
            watcher.check_change(&self.script);
            watcher.check_rows(db, &self.script);
            self.explanations.insert(watcher.explain());
        }
    }
}

/// Stands among the explanations for a list that was edited in place.
const EDITED: &str = "a list was edited";

fn try_seed(seed: u64) -> BTreeSet<String> {
    let folder = tempfile::tempdir().unwrap();
    let mut trial = Trial {
        path: folder.path().join("test.db"),
        sql: Generator::new(seed),
        has_rules: seed.is_multiple_of(3),
        connections: Vec::new(),
        script: format!("-- ARIEL_SEED={seed}\n"),
        explanations: BTreeSet::new(),
    };
    let may_have_gaps = seed % 4 < 2;
    let mode = if seed.is_multiple_of(2) { "wal" } else { "truncate" };
    let rules = if trial.has_rules { RULES } else { "" };
    let first = trial.open(0);
    first
        .execute_batch(&format!("pragma journal_mode = {mode}; {SCHEMA} {MORE_SCHEMA}; {rules}"))
        .unwrap();
    trial.connections =
        vec![(first, Vec::new()), (trial.open(1), Vec::new()), (trial.open(READ_ONLY), Vec::new())];
    for _ in 0..20 {
        let write = trial.write();
        trial.run(0, &write);
    }
    for index in [0, 0, 1, READ_ONLY, READ_ONLY] {
        trial.watch(index);
    }
    for _ in 0..STEPS {
        trial.act(may_have_gaps);
        for index in 0..=READ_ONLY {
            if trial.sql.rng.bool() {
                trial.compare(index);
            }
        }
    }
    let is_doubt =
        |said: &&String| said.contains("gap") || said.contains("could not be worked out");
    if cfg!(all(unix, feature = "bundled")) && !may_have_gaps {
        assert_eq!(trial.explanations.iter().find(is_doubt), None, "{}", trial.script);
    }
    if trial.connections.iter().any(|(db, _)| db.work().live_edits > 0) {
        trial.explanations.insert(EDITED.to_owned());
    }
    trial.connections.clear();
    assert!(!folder.path().join("test.db-ariel-live").exists());
    trial.explanations
}

#[test]
fn live_queries_equal_their_queries_after_every_commit() {
    const SEEDS: u64 = 48;
    if let Ok(path) = std::env::var(VICTIM) {
        let db = Database::open(path).unwrap();
        let _live = db.live("select * from a join name using (k)", [], drop).unwrap();
        println!("watching");
        return drop(std::io::stdin().read_line(&mut String::new()));
    }
    let said: BTreeSet<_> = seeds::chosen(SEEDS).flat_map(try_seed).collect();
    let unseen: Vec<_> = WAYS
        .iter()
        .chain([&EDITED])
        .filter(|way| !said.iter().any(|it| it.contains(**way)))
        .collect();
    assert!(unseen.is_empty() || seeds::chosen(SEEDS).count() < SEEDS as usize, "{unseen:?}");
}
