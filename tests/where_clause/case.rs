//! One case: tables, writes and rules, put to plain SQLite and to Ariel.

use std::cmp::Ordering;

use ariel::rusqlite::{self, Connection};
use ariel::{AlphaPolicy, Database};

use crate::probe::Probe;
use crate::tables::{Dice, T, U};

pub const PROBES_IN_A_CASE: usize = 8;

/// A row of a probe's table.
#[derive(Debug, PartialEq, Eq)]
pub struct Pick {
    one: i64,
    two: i64,
}

/// What a probe picks when it is defined, and then at each later write.
pub type Picks = Vec<Vec<Pick>>;

pub struct Case {
    encoding: &'static str,
    t_layout: String,
    u_layout: String,
    indexes: Vec<String>,
    /// A write's place in this list is what it puts in the column `step`.
    writes: Vec<String>,
    /// How many of the writes come before the rules.
    early_writes: usize,
    pub probes: Vec<Probe>,
}

fn backwards(left: &str, right: &str) -> Ordering {
    right.to_lowercase().cmp(&left.to_lowercase())
}

impl Case {
    pub fn random(seed: u64) -> Case {
        let dice = &mut Dice::new(seed);
        Case {
            encoding: dice.pick(&["utf-8", "utf-8", "utf-16le", "utf-16be"]),
            t_layout: dice.layout(&T),
            u_layout: dice.layout(&U),
            indexes: [dice.indexes(&T), dice.indexes(&U)].concat(),
            writes: vec![
                dice.insert(&T, 1..6, 0),
                dice.insert(&U, 1..6, 1),
                dice.insert(&T, 6..10, 2),
                dice.insert(&U, 6..9, 3),
                dice.update(&T, 4),
                dice.update(&U, 5),
                "delete from u where id = 2".to_owned(),
                "delete from t".to_owned(),
            ],
            early_writes: dice.pick(&[0, 2, 4]),
            probes: (0..PROBES_IN_A_CASE).map(|number| Probe::random(dice, number)).collect(),
        }
    }

    /// Everything before the rules.
    fn setup(&self, indexed: bool) -> String {
        let mut statements = vec![
            format!("pragma encoding = '{}'", self.encoding),
            format!("create table t{}", self.t_layout),
            format!("create table u{}", self.u_layout),
        ];
        statements.extend(self.indexes.iter().filter(|_| indexed).cloned());
        statements.extend_from_slice(&self.writes[..self.early_writes]);
        statements.join(";\n")
    }

    /// What SQLite picks for each probe; `None` where it refuses the condition or fails on it.
    pub fn ask_sqlite(&self, indexed: bool) -> rusqlite::Result<Vec<Option<Picks>>> {
        let sqlite = Connection::open_in_memory()?;
        sqlite.create_collation("backwards", backwards)?;
        sqlite.execute_batch(&self.setup(indexed))?;
        sqlite.execute_batch(&format!("create table old{}", self.t_layout))?;
        sqlite.pragma_update(None, "automatic_index", indexed)?;
        let select = |sql: &str| -> rusqlite::Result<Vec<Pick>> {
            let mut statement = sqlite.prepare(sql)?;
            statement
                .query_map([], |row| Ok(Pick { one: row.get(0)?, two: row.get(1)? }))?
                .collect()
        };
        let mut answers: Vec<Option<Picks>> =
            self.probes.iter().map(|probe| (!self.may_be_rounded(probe)).then(Vec::new)).collect();
        for step in self.observed_steps() {
            sqlite.execute_batch("delete from old; insert into old select * from t")?;
            sqlite.execute_batch(step.map_or("", |step| &self.writes[step]))?;
            for (probe, answer) in self.probes.iter().zip(&mut answers) {
                match (answer.as_mut(), select(&probe.select(step))) {
                    (Some(picks), Ok(rows)) => picks.push(rows),
                    _ => *answer = None,
                }
            }
        }
        Ok(answers)
    }

    /// Before 3.55, SQLite rounds a large integer to a float to look it up in a subquery of reals.
    /// Ariel compares exactly, as later versions do.
    fn may_be_rounded(&self, probe: &Probe) -> bool {
        let is_large = |write: &String| write.contains("9007199") || write.contains("9223372");
        let rule = probe.definition();
        rusqlite::version_number() < 3_055_000
            && rule.contains("in (select")
            && [&rule, &self.t_layout, &self.u_layout].iter().any(|text| text.contains(" real"))
            && self.writes.iter().any(is_large)
    }

    /// `None` for the definition of the rules, and then each later write.
    fn observed_steps(&self) -> impl Iterator<Item = Option<usize>> {
        [None].into_iter().chain((self.early_writes..self.writes.len()).map(Some))
    }

    fn ask_ariel(
        &self,
        probes: &[Probe],
        indexed: bool,
        policy: AlphaPolicy,
    ) -> ariel::Result<Vec<Picks>> {
        let database = Database::open_in_memory()?;
        database.set_alpha_policy(policy);
        database.create_collation("backwards", backwards)?;
        database.execute_batch(&self.setup(indexed))?;
        let mut answers: Vec<Picks> = probes.iter().map(|_| Vec::new()).collect();
        for step in self.observed_steps() {
            database.execute_batch(
                &step.map_or_else(|| definitions(probes), |step| self.writes[step].clone()),
            )?;
            for (probe, picks) in probes.iter().zip(&mut answers) {
                let mut select = database
                    .prepare_cached(&format!("select * from {} order by 1, 2", probe.name))?;
                let rows =
                    select.query_map([], |row| Ok(Pick { one: row.get(0)?, two: row.get(1)? }))?;
                picks.push(rows.collect::<ariel::Result<_>>()?);
                if !probe.is_maintained() {
                    database.prepare_cached(&format!("delete from {}", probe.name))?.execute([])?;
                }
            }
        }
        Ok(answers)
    }

    /// How Ariel's picks differ from those `expected`, as a script and a complaint.
    pub fn difference(
        &self,
        probes: &[Probe],
        expected: &[Picks],
        indexed: bool,
        policy: AlphaPolicy,
    ) -> Option<String> {
        let complaint = match self.ask_ariel(probes, indexed, policy) {
            Err(error) => format!("Ariel failed: {error}"),
            Ok(actual) => {
                let (expected, actual) =
                    expected.iter().zip(&actual).find(|(one, other)| one != other)?;
                let mut steps = self.observed_steps().zip(expected.iter().zip(actual));
                let (step, (expected, actual)) = steps.find(|(_, (one, other))| one != other)?;
                let when = step.map_or("the definition", |step| &self.writes[step]);
                format!("At {when}\n  SQLite: {expected:?}\n  Ariel:  {actual:?}")
            }
        };
        let later = self.writes[self.early_writes..].join(";\n");
        Some(format!("{};\n{};\n{later};\n{complaint}", self.setup(indexed), definitions(probes)))
    }
}

fn definitions(probes: &[Probe]) -> String {
    let tables =
        probes.iter().map(|probe| format!("create table {}(one int, two int)", probe.name));
    tables.chain(probes.iter().map(Probe::definition)).collect::<Vec<_>>().join(";\n")
}
