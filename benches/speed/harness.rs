//! Runs the same statements through Ariel and through rusqlite, times them, and compares the rows.

use std::fmt;
use std::path::PathBuf;
use std::process::Command;
use std::rc::Rc;
use std::time::{Duration, Instant};

use ariel::Database;
use ariel::rusqlite::{Connection, params_from_iter};
use tempfile::TempDir;

pub type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;

/// The sides take turns this many times. The round with the median ratio counts, so a machine whose
/// speed drifts is as fast for one side as for the other.
const ROUNDS: usize = 21;

const FILE: &str = "bench.db";

#[derive(Clone, Copy, PartialEq)]
pub enum Storage {
    Memory,
    /// A file in WAL mode, with `synchronous = normal`.
    Wal,
}

/// One statement for each row, or one for all.
#[derive(Clone, Copy, PartialEq)]
pub enum Batching {
    RowByRow,
    Bulk,
}

impl fmt::Display for Storage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Memory { "memory" } else { "WAL" })
    }
}

impl fmt::Display for Batching {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Bulk { "bulk" } else { "row by row" })
    }
}

pub enum Engine {
    Ariel(Box<Database>),
    Sqlite(Connection),
}

pub struct Side {
    pub engine: Engine,
    pub folder: Rc<TempDir>,
}

/// Evaluates the same expression with either kind of connection.
macro_rules! either {
    ($side:expr, $db:ident => $body:expr) => {
        match &$side.engine {
            Engine::Ariel($db) => $body,
            Engine::Sqlite($db) => $body,
        }
    };
}

impl Side {
    pub fn ariel(storage: Storage, setup: &str) -> Outcome<Self> {
        Self::open(storage, setup, |path| Ok(Engine::Ariel(Box::new(Database::open(path)?))))
    }

    pub fn sqlite(storage: Storage, setup: &str) -> Outcome<Self> {
        Self::open(storage, setup, |path| Ok(Engine::Sqlite(Connection::open(path)?)))
    }

    fn open(
        storage: Storage,
        setup: &str,
        open: impl Fn(&std::path::Path) -> Outcome<Engine>,
    ) -> Outcome<Self> {
        let folder = Rc::new(TempDir::new()?);
        let path =
            if storage == Storage::Memory { ":memory:".into() } else { folder.path().join(FILE) };
        let side = Self { engine: open(&path)?, folder };
        side.batch("pragma journal_mode = wal; pragma synchronous = normal")?;
        side.batch(&format!("begin; {setup}; commit"))?;
        Ok(side)
    }

    pub fn path(&self) -> PathBuf {
        self.folder.path().join(FILE)
    }

    /// Another connection to the same file. It never waits for the disk, which would hide the rest.
    pub fn connect(&self) -> Outcome<Self> {
        let path = self.path();
        let engine = match self.engine {
            Engine::Ariel(_) => Engine::Ariel(Box::new(Database::open(path)?)),
            Engine::Sqlite(_) => Engine::Sqlite(Connection::open(path)?),
        };
        let side = Self { engine, folder: Rc::clone(&self.folder) };
        side.batch("pragma synchronous = off")?;
        Ok(side)
    }

    pub fn database(&self) -> &Database {
        match &self.engine {
            Engine::Ariel(db) => db,
            Engine::Sqlite(_) => panic!("this side is plain SQLite"),
        }
    }

    pub fn batch(&self, sql: &str) -> Outcome {
        either!(self, db => db.execute_batch(sql)?);
        Ok(())
    }

    /// Runs one statement for each row of parameters. It is cached, so that only a race's first
    /// round, which is not timed, compiles the triggers into it.
    pub fn each<const N: usize>(
        &self,
        sql: &str,
        rows: impl IntoIterator<Item = [i64; N]>,
    ) -> Outcome {
        either!(self, db => {
            let mut statement = db.prepare_cached(sql)?;
            for row in rows {
                statement.execute(params_from_iter(row))?;
            }
        });
        Ok(())
    }

    /// The sum of a one-value query's answers, over some keys.
    pub fn sum(&self, sql: &str, keys: impl IntoIterator<Item = i64>) -> Outcome<i64> {
        let mut sum = 0;
        either!(self, db => {
            let mut statement = db.prepare(sql)?;
            for key in keys {
                sum += statement.query_row([key], |row| row.get::<_, i64>(0))?;
            }
        });
        Ok(sum)
    }

    pub fn text(&self, sql: &str) -> Outcome<String> {
        Ok(either!(self, db => db.query_row(sql, [], |row| row.get(0))?))
    }

    pub fn in_transaction(&self, work: impl FnOnce() -> Outcome) -> Outcome {
        self.batch("begin")?;
        work()?;
        self.batch("commit")
    }
}

/// A time for each of some operations.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub struct Nanos(pub f64);

impl Nanos {
    pub fn each(time: Duration, count: i64) -> Self {
        Self(time.as_nanos() as f64 / count as f64)
    }
}

impl fmt::Display for Nanos {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            nanos if nanos < 1e4 => write!(f, "{nanos:.0} ns"),
            nanos if nanos < 1e7 => write!(f, "{:.1} µs", nanos / 1e3),
            nanos if nanos < 1e9 => write!(f, "{:.1} ms", nanos / 1e6),
            nanos => write!(f, "{:.2} s", nanos / 1e9),
        }
    }
}

pub fn timed(work: impl FnOnce() -> Outcome) -> Outcome<Duration> {
    let start = Instant::now();
    work().map(|()| start.elapsed())
}

/// Times `work` on each side, `counts` operations at a go. First both do the smaller count, and
/// must then give the same answer to `digest`.
pub fn race<const N: usize>(
    sides: [&Side; N],
    counts: [i64; N],
    digest: &str,
    work: impl Fn(&Side, i64) -> Outcome,
) -> Outcome<[Nanos; N]> {
    let fewest = counts.into_iter().min().unwrap_or(0);
    let digests = sides.iter().map(|side| work(side, fewest).and_then(|()| side.text(digest)));
    let digests = digests.collect::<Outcome<Vec<_>>>()?;
    assert!(digests.iter().all(|digest| *digest == digests[0]), "the sides differ: {digests:?}");
    let mut rounds = [[Nanos(0.0); N]; ROUNDS];
    for round in &mut rounds {
        for (index, time) in round.iter_mut().enumerate() {
            *time = Nanos::each(timed(|| work(sides[index], counts[index]))?, counts[index]);
        }
    }
    Ok(median(&mut rounds))
}

/// The round in which the first time's ratio to the second is the median.
pub fn median<const N: usize>(rounds: &mut [[Nanos; N]]) -> [Nanos; N] {
    let ratio = |round: &[Nanos; N]| round[0].0 / round.get(1).map_or(1.0, |peer| peer.0);
    rounds.sort_by(|a, b| ratio(a).total_cmp(&ratio(b)));
    rounds[rounds.len() / 2]
}

pub fn report(workload: &str, ours: Nanos, peer: &str, theirs: Nanos) {
    println!("| {workload} | {ours} | {peer} | {theirs} | {:.2} |", theirs.0 / ours.0);
}

pub fn report_alone(workload: &str, figure: impl fmt::Display) {
    println!("| {workload} | {figure} | | | |");
}

/// Scatters consecutive numbers over `0..range`.
pub fn scatter(number: i64, range: i64) -> i64 {
    number * 7919 % range
}

/// A table `n` of the numbers from 1 to `count`, for use after `insert into …`.
pub fn numbers(count: impl fmt::Display) -> String {
    format!("with recursive n(i) as (values (1) union all select i + 1 from n where i < {count})")
}

/// Runs a CLIPS program, if CLIPS is installed. The program prints `result SECONDS ANSWER`.
pub fn clips(program: &str) -> Outcome<Option<(Duration, String)>> {
    let folder = TempDir::new()?;
    let path = folder.path().join("program.clp");
    std::fs::write(&path, format!("{program}\n(exit)\n"))?;
    let Ok(output) = Command::new("clips").arg("-f2").arg(&path).output() else { return Ok(None) };
    let output = String::from_utf8(output.stdout)?;
    let result = output.lines().find_map(|line| line.strip_prefix("result ")?.split_once(' '));
    let (seconds, answer) = result.ok_or_else(|| format!("CLIPS gave no result: {output}"))?;
    Ok(Some((Duration::from_secs_f64(seconds.parse()?), answer.to_owned())))
}
