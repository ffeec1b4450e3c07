//! Commands that describe the schema. Patterns are those of LIKE.

use ariel::rust_decimal::Decimal;
use ariel::{Database, RuleState};
use unicode_width::UnicodeWidthStr;

use super::words::Arguments;
use crate::connection::collect;
use crate::error::Result;
use crate::output::Output;
use crate::quote;
use crate::shell::Shell;

const SCREEN_WIDTH: usize = 80;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Table,
    Index,
    View,
    Trigger,
}

/// A row of `sqlite_schema`.
pub struct Object {
    pub kind: Kind,
    pub name: String,
    /// The table that it is or belongs to.
    pub table: String,
    /// `None` for an index that a constraint made.
    pub sql: Option<String>,
}

const CATALOG: [&str; 5] =
    ["ariel_state", "ariel_rule", "ariel_event", "ariel_arrival", "ariel_history"];

/// Whether a table belongs to Ariel or to SQLite, and not to the user.
pub fn is_internal(table: &str) -> bool {
    CATALOG.contains(&table) || has_prefix(table, "sqlite_")
}

impl Object {
    /// Whether it belongs to the catalog of rules, or to the guard.
    pub fn is_ariels(&self) -> bool {
        CATALOG.contains(&self.table.as_str())
            || (self.kind == Kind::Trigger && has_prefix(&self.name, "ariel_guard_"))
    }
}

pub fn has_prefix(text: &str, prefix: &str) -> bool {
    text.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix))
}

/// The objects of `schema` whose name or table is like `pattern`, in order of creation.
pub fn objects(database: &Database, schema: &str, pattern: &str) -> Result<Vec<Object>> {
    let sql = format!(
        "select type, name, tbl_name, sql from {}.sqlite_schema
         where tbl_name like ?1 or name like ?1 order by rowid",
        quote::name(schema)
    );
    collect(database, &sql, [pattern], |row| {
        let kind = match row.get::<_, String>(0)?.as_str() {
            "table" => Kind::Table,
            "index" => Kind::Index,
            "view" => Kind::View,
            _ => Kind::Trigger,
        };
        Ok(Object { kind, name: row.get(1)?, table: row.get(2)?, sql: row.get(3)? })
    })
}

/// `sql` and a semicolon, which a comment at its end must not swallow.
pub fn terminated(sql: &str) -> String {
    let mut endings = [";", "\n;", "*/;"].into_iter().map(|ending| format!("{sql}{ending}"));
    endings.find(|statement| ariel::is_complete(statement)).unwrap_or_else(|| format!("{sql};"))
}

pub fn is_like(database: &Database, text: &str, pattern: &str) -> Result<bool> {
    Ok(database.query_row("select ?1 like ?2", [text, pattern], |row| row.get(0))?)
}

pub fn pattern(arguments: Arguments) -> Result<String> {
    Ok(arguments.last(Arguments::name)?.unwrap_or_else(|| "%".to_owned()))
}

fn schemas(database: &Database) -> Result<Vec<String>> {
    collect(database, "pragma database_list", [], |row| row.get("name"))
}

pub fn tables(shell: &mut Shell, arguments: Arguments) -> Result<()> {
    list(shell, &pattern(arguments)?, &[Kind::Table, Kind::View])
}

pub fn indexes(shell: &mut Shell, arguments: Arguments) -> Result<()> {
    list(shell, &pattern(arguments)?, &[Kind::Index])
}

fn list(shell: &mut Shell, pattern: &str, kinds: &[Kind]) -> Result<()> {
    let mut names = Vec::new();
    for schema in schemas(&shell.database)? {
        let prefix = if schema == "main" { String::new() } else { format!("{schema}.") };
        let objects = objects(&shell.database, &schema, pattern)?.into_iter();
        let listed =
            objects.filter(|object| kinds.contains(&object.kind) && !is_internal(&object.table));
        names.extend(listed.map(|object| format!("{prefix}{}", object.name)));
    }
    names.sort();
    print_in_columns(&names, &mut shell.output)
}

/// Down, then across, as `ls` does.
fn print_in_columns(names: &[String], output: &mut Output) -> Result<()> {
    let width = names.iter().map(|name| name.width()).max().unwrap_or(0);
    let height = names.len().div_ceil((SCREEN_WIDTH / (width + 2)).max(1));
    for top in 0..height {
        let row = names[top..].iter().step_by(height);
        let cells: Vec<_> =
            row.map(|name| name.clone() + &" ".repeat(width - name.width())).collect();
        output.line(cells.join("  "))?;
    }
    Ok(())
}

pub fn schema(shell: &mut Shell, mut arguments: Arguments) -> Result<()> {
    // Definitions are always shown as they were typed.
    arguments.flag("indent");
    let hides_system_tables = arguments.flag("nosys");
    let pattern = pattern(arguments)?;
    for schema in schemas(&shell.database)? {
        for object in objects(&shell.database, &schema, &pattern)? {
            let is_hidden =
                object.is_ariels() || (hides_system_tables && is_internal(&object.table));
            if let Some(sql) = object.sql.filter(|_| !is_hidden) {
                let place =
                    if schema == "main" { String::new() } else { format!(" -- in {schema}") };
                shell.output.line(terminated(&sql) + &place)?;
            }
        }
    }
    let rules = shell.database.rules()?;
    for definition in event_definitions(&shell.database, &pattern)? {
        shell.output.line(definition)?;
    }
    for rule in rules {
        if is_like(&shell.database, &rule.name, &pattern)? {
            let verb = if rule.state == RuleState::Inactive { "install" } else { "define" };
            shell.output.line(terminated(&rule.text.replacen("define", verb, 1)))?;
        }
    }
    Ok(())
}

fn event_definitions(database: &Database, pattern: &str) -> Result<Vec<String>> {
    if !objects(database, "main", "ariel_event")?.iter().any(Object::is_ariels) {
        return Ok(Vec::new());
    }
    let select = "select name, time_column, expire_after from main.ariel_event where name like ?1";
    collect(database, select, [pattern], |row| {
        let name =
            |column| row.get::<usize, String>(column).map(|name| quote::name_if_needed(&name));
        let expiry = match row.get(2)? {
            None => String::new(),
            Some(0) => " expire".to_owned(),
            Some(micros) => {
                format!(" expire after {} seconds", Decimal::new(micros, 6).normalize())
            }
        };
        Ok(format!("define event {} time {}{expiry};", name(0)?, name(1)?))
    })
}

pub fn databases(shell: &mut Shell, arguments: Arguments) -> Result<()> {
    arguments.finish()?;
    let lines = collect(&shell.database, "pragma database_list", [], |row| {
        let (name, file): (String, String) = (row.get("name")?, row.get("file")?);
        Ok(format!("{name}: {}", if file.is_empty() { "\"\"" } else { &file }))
    })?;
    lines.iter().try_for_each(|line| shell.output.line(line))
}
