//! Runs operations on Ariel, and reads back what they did.

use ariel::rusqlite::Connection;
use ariel::{AlphaPolicy, Database, ErrorKind};
use tempfile::TempDir;

use super::application::Application;
use crate::oracle::MOST_FIRINGS;
use crate::outcome::{Contents, Tally, Verdict};
use crate::program::{Clock, Operation, Program, START_TIME};

/// Nothing here outlives the process, so nothing need reach the disk.
const NO_SYNC: &str = "pragma synchronous = off";

pub struct Session<'a> {
    program: &'a Program,
    policy: AlphaPolicy,
    pub application: Application,
    /// The one in use is the last.
    connections: Vec<Database>,
    /// `None` for a database in memory. Declared last, to be removed after the connections close.
    folder: Option<TempDir>,
}

pub fn verdict_of(error: &ariel::Error) -> Verdict {
    match error.kind() {
        ErrorKind::Abort(abort) => Verdict::Aborted {
            rule: abort.rule.clone(),
            message: abort.message.clone(),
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
    pub fn start(program: &'a Program, policy: AlphaPolicy) -> ariel::Result<Session<'a>> {
        let folder = program.needs_file().then(|| TempDir::new().expect("a temporary folder"));
        let application = Application::default();
        application.lock().time = START_TIME.unsigned_abs();
        let mut session = Session { program, policy, application, connections: Vec::new(), folder };
        session.connect()?;
        session.database().execute_batch(&program.setup().join("; "))?;
        Ok(session)
    }

    fn connect(&mut self) -> ariel::Result<()> {
        let database = match &self.folder {
            Some(folder) => Database::open(folder.path().join("model.db"))?,
            None => Database::open_in_memory()?,
        };
        database.set_alpha_policy(self.policy);
        if let (Some(bytes), AlphaPolicy::Auto) = (self.program.memory_budget, self.policy) {
            database.set_memory_budget(bytes);
        }
        self.application.attach(&database, self.program.traced)?;
        database.execute_batch(&format!("{NO_SYNC}; {}", limit_statement()))?;
        self.connections.push(database);
        Ok(())
    }

    pub fn database(&self) -> &Database {
        self.connections.last().expect("a connection is open")
    }

    /// Runs an operation. Its effects gather in the application.
    pub fn run(&mut self, operation: &Operation) -> ariel::Result<()> {
        let text = self.program.text(operation);
        match operation {
            Operation::Transition(_) => {
                let changes = self.database().execute(&text, [])?;
                self.application.lock().effects.changes = Some(changes);
            }
            Operation::CheckRules => self.check_rules(&text)?,
            Operation::Advance(seconds) if self.program.clock == Clock::System => {
                self.application.lock().time += seconds.unsigned_abs();
                self.database().execute_batch(&text)?;
            }
            Operation::OutsideWrite(_) => {
                let folder = self.folder.as_ref().expect("the database is a file");
                let outsider = Connection::open(folder.path().join("model.db"))?;
                outsider.execute_batch(&format!("{NO_SYNC}; pragma foreign_keys = on"))?;
                Application::attach_plain(&outsider)?;
                outsider.execute_batch(&text)?;
            }
            Operation::Reopen => {
                self.connections.pop();
                self.connect()?;
            }
            Operation::SwitchConnection if self.connections.len() == 1 => self.connect()?,
            Operation::SwitchConnection => self.connections.reverse(),
            _ => self.database().execute_batch(&text)?,
        }
        Ok(())
    }

    fn check_rules(&self, text: &str) -> ariel::Result<()> {
        let mut statement = self.database().prepare(text)?;
        let rows = statement.query_map([], |row| {
            Ok(Tally { rule: row.get(0)?, matches: row.get::<_, u32>(1)? as usize })
        })?;
        let mut violations = rows.collect::<ariel::Result<Vec<Tally>>>()?;
        violations.sort();
        self.application.lock().effects.violations = violations;
        Ok(())
    }

    pub fn contents(&self) -> ariel::Result<Contents> {
        let (database, mut rows) = (self.database(), Vec::new());
        for shape in &self.program.schema.tables {
            let select = format!("select id, k, v from {} order by {}", shape.table, shape.order());
            let mut statement = database.prepare_cached(&select)?;
            for values in
                statement.query_map([], |row| Ok([row.get(0)?, row.get(1)?, row.get(2)?]))?
            {
                rows.push((shape.table, values?));
            }
        }
        let mut statement = database.prepare_cached("select line from log order by rowid")?;
        let log = statement.query_map([], |row| row.get(0))?.collect::<ariel::Result<_>>()?;
        Ok(Contents::new(rows, log, !database.is_autocommit()))
    }
}
