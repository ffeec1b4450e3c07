//! A copy of a table, which row rules keep by applying `old` and `new`, must equal the table
//! whatever the program's own rules do. This needs no oracle, so it covers undecided steps too.

use ariel::{Error, ErrorKind, Value};

use super::Setting;
use super::client::Client;
use super::session::Session;
use crate::program::schema::TableShape;
use crate::program::{Operation, Program, Step};

struct Copy<'a> {
    name: String,
    shape: &'a TableShape,
    deferred: bool,
    /// The step that it starts before.
    start: usize,
}

impl Copy<'_> {
    /// It has the table's keys, so a change that is heard out of order fails.
    fn definition(&self) -> String {
        let Copy { name, shape, .. } = self;
        let table = shape.table;
        let unique = |is_unique| if is_unique { " unique" } else { "" };
        let id = unique(shape.key.is_id());
        let k = unique(shape.unique_k);
        let timing = if self.deferred { " deferred" } else { "" };
        let old = format!(
            "rowid = (select rowid from {name} where id is old.id and k is old.k and v is old.v)"
        );
        let found = "select raise(abort, 'old was never heard') where changes() != 1";
        format!(
            "savepoint copying;
             create table {name}(id int{id}, k int{k}, v int);
             insert into {name} select id, k, v from {table};
             create rule {name}_insert{timing} after insert on {table}
               begin insert into {name} values (new.id, new.k, new.v); end;
             create rule {name}_update{timing} after update on {table}
               begin update {name} set id = new.id, k = new.k, v = new.v where {old}; {found}; end;
             create rule {name}_delete{timing} after delete on {table}
               begin delete from {name} where {old}; {found}; end;
             release copying"
        )
    }

    /// Says whether there was a copy to compare, with rows in it.
    fn check(&self, database: &dyn Client) -> Result<bool, String> {
        let rows =
            |table: &str| database.rows(&format!("select id, k, v from {table} order by 1, 2, 3"));
        if self.deferred && !database.is_autocommit() {
            return Ok(false);
        }
        let exists = format!("select 1 from sqlite_schema where name = '{}'", self.name);
        if database.rows(&exists).is_ok_and(|found| found.is_empty()) {
            return Ok(false);
        }
        let copied: Vec<Vec<Value>> = rows(&self.name).map_err(|error| error.to_string())?;
        let original = rows(&self.shape.table.to_string()).map_err(|error| error.to_string())?;
        if copied != original {
            return Err(format!("{} is {copied:?}, and its table {original:?}", self.name));
        }
        Ok(!copied.is_empty())
    }
}

/// Whether a rule that keeps a copy was told something impossible.
fn is_of_copy(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Abort(_) | ErrorKind::Sqlite(_))
        && error.rule().is_some_and(|rule| rule.starts_with("copy"))
}

/// Whether an operation may run with no oracle to say that it makes sense.
fn is_fair(operation: &Operation, in_transaction: bool) -> bool {
    match operation {
        Operation::OutsideWrite(_) | Operation::OutsideAlter(_) => false,
        Operation::SwitchConnection | Operation::Detour(..) | Operation::Alter(_) => {
            !in_transaction
        }
        _ => true,
    }
}

/// Runs a program beside some copies. Gives the number of comparisons, or a script that fails.
pub fn check_copies(program: &Program, seed: u64) -> Result<usize, String> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut copies = Vec::new();
    for shape in program.schema.tables.iter().filter(|shape| !shape.table.is_event()) {
        // Replacing a view may rebuild its table, which no rule hears.
        let replaces = |step: &Step| {
            matches!(&step.operation, Operation::Define(_, rule)
                if shape.table.is_view() && rule.maintained() == Some(shape.table))
        };
        let earliest = program.steps.iter().rposition(replaces).map_or(0, |last| last + 1);
        for deferred in [false, true] {
            let start =
                if rng.bool() { earliest } else { rng.usize(earliest..=program.steps.len()) };
            copies.push(Copy { name: format!("copy{}", copies.len()), shape, deferred, start });
        }
    }
    copies.retain(|copy| program.writes(copy.shape.table));
    let mut session = Session::start(program, Setting::of(seed)).expect("the setup is valid");
    let mut script = program.setup();
    let mut comparisons = 0;
    let mut run = || {
        for (index, step) in program.steps.iter().enumerate() {
            let database = session.database();
            for copy in copies.iter().filter(|copy| copy.start == index) {
                script.push(copy.definition().split_whitespace().collect::<Vec<_>>().join(" "));
                database.execute_batch(&copy.definition()).map_err(|error| error.to_string())?;
            }
            database.execute_batch("set limit rows 2000").map_err(|error| error.to_string())?;
            if !is_fair(&step.operation, !database.is_autocommit()) {
                continue;
            }
            script.push(program.text(&step.operation));
            match session.run(&step.operation) {
                Err(error) if is_of_copy(&error) => return Err(error.to_string()),
                Err(_) if matches!(step.operation, Operation::Alter(_)) => {
                    let _ = session.database().execute_batch("rollback");
                }
                _ => {}
            }
            for copy in &copies {
                comparisons += usize::from(copy.check(session.database())?);
            }
        }
        Ok(())
    };
    match run() {
        Ok(()) => Ok(comparisons),
        Err(fault) => Err(format!("{};\nAt the last statement, {fault}", script.join(";\n"))),
    }
}
