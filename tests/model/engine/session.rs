//! Runs operations on Ariel, and reads back what they did.

use std::cell::Cell;
use std::path::PathBuf;

use ariel::rusqlite::types::{FromSql, ValueRef};
use ariel::{Database, ErrorKind, Value, Work};
use tempfile::TempDir;

use super::application::Application;
use super::client::{Client, Setting, open_plain};
use crate::oracle::MOST_FIRINGS;
use crate::outcome::{Contents, Tally, Verdict};
use crate::program::change::Detour;
use crate::program::schema::Table;
use crate::program::{Clock, Operation, Program, START_TIME};

/// Nothing here outlives the process, so nothing need reach the disk.
const FIRST_PRAGMAS: &str = "pragma synchronous = off; pragma foreign_keys = on";

pub struct Session<'a> {
    program: &'a Program,
    setting: Setting,
    pub application: Application,
    /// What a new connection runs first.
    pragmas: String,
    /// The one in use is the last.
    connections: Vec<Box<dyn Client>>,
    /// `None` for a database in memory. Declared last, to be removed after the connections close.
    folder: Option<TempDir>,
}

pub fn verdict_of(error: &ariel::Error) -> Verdict {
    match error.kind() {
        ErrorKind::Abort(abort) => Verdict::Aborted {
            rule: abort.rule.clone(),
            // An assertion's message quotes its text.
            message: abort.message.clone().filter(|text| !text.starts_with("assertion failed: ")),
            matches: abort.match_count,
        },
        ErrorKind::Limit(_) => Verdict::Runaway,
        ErrorKind::Refused(_) => Verdict::Refused,
        _ => Verdict::Failed { rule: error.rule().map(str::to_owned) },
    }
}

/// The statement that each connection starts with.
pub fn limit_statement() -> String {
    format!("set limit depth {}", 3 * MOST_FIRINGS)
}

impl<'a> Session<'a> {
    pub fn start(program: &'a Program, setting: Setting) -> ariel::Result<Session<'a>> {
        Self::start_with(program, setting, program.needs_file())
    }

    #[cfg(all(unix, feature = "drivers"))]
    pub fn start_in_file(program: &'a Program, setting: Setting) -> ariel::Result<Session<'a>> {
        Self::start_with(program, setting, true)
    }

    fn start_with(
        program: &'a Program,
        setting: Setting,
        has_file: bool,
    ) -> ariel::Result<Session<'a>> {
        let folder = has_file.then(|| TempDir::new().expect("a temporary folder"));
        let application = Application::default();
        application.lock().time = START_TIME.unsigned_abs();
        let mut session = Session {
            program,
            setting,
            application,
            pragmas: FIRST_PRAGMAS.to_owned(),
            connections: Vec::new(),
            folder,
        };
        session.connect()?;
        session.database().execute_batch(&program.setup().join("; "))?;
        Ok(session)
    }

    fn connect(&mut self) -> ariel::Result<()> {
        let Setting { policy, facade } = self.setting;
        let database = facade.open(&self.path())?;
        let interrupt = database.interrupt();
        database.configure(&|database| {
            database.set_alpha_policy(policy);
            if let Some(bytes) = self.program.memory_budget {
                database.set_memory_budget(bytes);
            }
            self.application.attach(database, &interrupt, self.program.traced)
        })?;
        database.execute_batch(&format!("{}; {}", self.pragmas, limit_statement()))?;
        self.connections.push(database);
        Ok(())
    }

    fn path(&self) -> PathBuf {
        self.folder.as_ref().map_or(":memory:".into(), |folder| folder.path().join("model.db"))
    }

    pub fn database(&self) -> &dyn Client {
        &**self.connections.last().expect("a connection is open")
    }

    /// Statements that would make the indexes that Ariel has added to the tables of facts.
    pub fn added_indexes(&self) -> Vec<String> {
        let select = "select replace(sql, 'ariel_index_', 'like_ariels_') from sqlite_schema
            where name glob 'ariel_index_*' and tbl_name in ('a', 'b', 'c')";
        let rows = self.database().rows(select).unwrap_or_default();
        let text = |value| if let Value::Text(sql) = value { Some(sql) } else { None };
        rows.into_iter().flatten().filter_map(text).collect()
    }

    /// Runs an operation. Its effects gather in the application.
    pub fn run(&mut self, operation: &Operation) -> ariel::Result<()> {
        let text = self.program.text(operation);
        match operation {
            Operation::Transition(_) => {
                let changes = self.database().execute(&text)?;
                self.application.lock().effects.changes = Some(changes);
            }
            Operation::CheckRules => self.check_rules(&text)?,
            Operation::Advance(seconds) if self.program.clock == Clock::System => {
                self.application.lock().time += seconds.unsigned_abs();
                self.database().execute_batch(&text)?;
            }
            Operation::OutsideWrite(_) | Operation::OutsideAlter(_) => self.run_outside(&text)?,
            Operation::Migrate(_) => {
                let result = self.database().execute_batch(&text);
                if result.is_err() && !self.database().is_autocommit() {
                    self.database().execute_batch("rollback to migration; release migration")?;
                }
                result?;
            }
            Operation::Detour(detour, write) => {
                // Whatever the connection remembers of the statement is from when it was harmless.
                self.database().execute(detour.statement())?;
                self.run_outside(&detour.preparation(write))?;
                let result = self.database().execute(detour.statement());
                self.run_outside(Detour::REMOVAL)?;
                result?;
            }
            Operation::Set(..) => {
                for database in &self.connections {
                    database.execute_batch(&text)?;
                }
                self.pragmas += &format!("; {text}");
            }
            Operation::Reopen => {
                self.connections.pop();
                self.connect()?;
            }
            Operation::SwitchConnection if self.connections.len() < self.program.pool_size => {
                self.connect()?
            }
            Operation::SwitchConnection => self.connections.rotate_left(1),
            _ => self.database().execute_batch(&text)?,
        }
        Ok(())
    }

    /// Runs statements on a new connection of plain SQLite.
    fn run_outside(&self, text: &str) -> ariel::Result<()> {
        assert!(self.folder.is_some(), "the database is a file");
        let outsider = open_plain(&self.path())?;
        outsider.execute_batch(&self.pragmas)?;
        self.application.attach_plain(&outsider)?;
        Ok(outsider.execute_batch(text)?)
    }

    pub fn work(&self) -> Work {
        let work = Cell::new(Work::default());
        let read = |database: &Database| {
            work.set(database.work());
            Ok(())
        };
        self.database().configure(&read).expect("reading the counters cannot fail");
        work.get()
    }

    /// Whether a query finds a row in the catalog, asked so that no connection of ours is prompted.
    pub fn catalog_has(&self, query: &str) -> bool {
        let plain = open_plain(&self.path()).expect("the file opens");
        plain.query_row(query, [], |_| Ok(())).is_ok()
    }

    fn check_rules(&self, text: &str) -> ariel::Result<()> {
        let tally = |row: &Vec<Value>| Tally {
            rule: read(&row[0]),
            matches: read::<u32>(&row[1]) as usize,
        };
        let mut violations: Vec<_> = self.database().rows(text)?.iter().map(tally).collect();
        violations.sort();
        self.application.lock().effects.violations = violations;
        Ok(())
    }

    pub fn contents(&self, is_wanted: impl Fn(Table) -> bool) -> ariel::Result<Contents> {
        let database = self.database();
        let mut rows = Vec::new();
        for shape in self.program.schema.tables.iter().filter(|shape| is_wanted(shape.table)) {
            let select = format!("select id, k, v from {} order by {}", shape.table, shape.order());
            for row in database.rows(&select)? {
                rows.push((shape.table, [read(&row[0]), read(&row[1]), read(&row[2])]));
            }
        }
        let log = database.rows("select cast(line as text) from log order by rowid")?;
        let log = log.iter().map(|row| read(&row[0])).collect();
        Ok(Contents::new(rows, log, !database.is_autocommit()))
    }
}

fn read<T: FromSql>(value: &Value) -> T {
    T::column_result(ValueRef::from(value)).expect("the value has its column's type")
}
