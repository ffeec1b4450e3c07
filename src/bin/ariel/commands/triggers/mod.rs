//! `.triggers`: which of SQLite's triggers can be rules, and making them so.

mod differences;
mod outline;

use ariel::{Database, Warning};
pub use outline::Outline;
use outline::Timing;

use super::schema::{self, Kind, Object, pattern};
use super::words::Arguments;
use crate::connection::{atomically, collect};
use crate::error::{Result, ShellError};
use crate::quote;
use crate::raw_text::RawText;
use crate::shell::Shell;
use crate::terminal::printable;

struct Trigger {
    name: String,
    schema: String,
    outline: Outline,
    /// Whether the pattern picks it.
    is_chosen: bool,
    /// Why it cannot be a rule.
    obstacle: Option<String>,
}

impl Trigger {
    fn is_converting(&self) -> bool {
        self.is_chosen && self.obstacle.is_none()
    }

    fn as_rule(&self) -> String {
        format!("create rule {}", self.outline.definition)
    }
}

pub fn triggers(shell: &mut Shell, mut arguments: Arguments) -> Result<()> {
    let converts = arguments.flag("convert");
    let pattern = pattern(arguments)?;
    let database = &shell.database;
    let mut lines = Vec::new();
    let mut has_converted = false;
    atomically(database, || {
        let triggers = survey(database, &pattern)?;
        for trigger in triggers.iter().filter(|trigger| trigger.is_chosen) {
            lines.extend(describe(database, trigger, &triggers, converts)?);
        }
        if converts {
            has_converted = triggers.iter().any(Trigger::is_converting);
            convert(database, &triggers)?;
        }
        Ok(())
    })?;
    for line in lines {
        shell.output.line(printable(&line))?;
    }
    if has_converted && let Some(warning) = guard_warning(&shell.database)? {
        shell.warn(warning)?;
    }
    Ok(())
}

/// What changes for programs that write with plain SQLite, which ran the triggers.
fn guard_warning(database: &Database) -> Result<Option<&'static str>> {
    Ok(match database.query_row("select guard from main.ariel_state", [], |row| row.get(0))? {
        0 => Some(
            "rules do not run for programs that write with plain SQLite: \"guard on\" refuses their writes, and \"guard follow\" catches up with them",
        ),
        1 => Some(
            "programs that write with plain SQLite cannot run rules, so \"guard on\" refuses their writes to these tables: \"guard follow\" lets them write, and catches up",
        ),
        _ => None,
    })
}

/// All the user's triggers, in order of creation.
fn survey(database: &Database, pattern: &str) -> Result<Vec<Trigger>> {
    let rules = database.rules()?;
    let trial = empty_copy(database)?;
    let mut triggers = Vec::new();
    for schema in schema::schemas(database)? {
        let chosen = schema::objects(database, &schema, pattern)?;
        for object in schema::objects(database, &schema, "%")? {
            if object.kind != Kind::Trigger || object.is_ariels() {
                continue;
            }
            let name = object.name.spelled().into_owned();
            let Some(outline) = object.sql.as_ref().and_then(|sql| Outline::of(&sql.spelled()))
            else {
                return Err(ShellError::invalid(format!("the text of trigger {name} is damaged")));
            };
            let is_it = |other: &Object| other.kind == Kind::Trigger && other.name == object.name;
            let is_taken = rules.iter().any(|rule| rule.name.eq_ignore_ascii_case(&name));
            let mut trigger = Trigger {
                name,
                schema: schema.clone(),
                outline,
                is_chosen: chosen.iter().any(is_it),
                obstacle: None,
            };
            trigger.obstacle = match trigger.outline.timing {
                Timing::Before => Some("a rule runs only after a change".into()),
                Timing::Unstated => {
                    Some("with no \"after\" it runs before the change, which no rule does".into())
                }
                Timing::InsteadOf => Some("a rule cannot stand in for a write to a view".into()),
                _ if schema == "temp" => {
                    Some("it is temporary, and a rule is kept in the file".into())
                }
                _ if schema != "main" => Some("rules watch only the main database".into()),
                _ if !object.is_utf8() => Some("its text is not UTF-8".into()),
                _ if is_taken => Some("a rule has this name already".into()),
                _ if !trigger.is_chosen => None,
                _ => objection(&trial, &trigger),
            };
            triggers.push(trigger);
        }
    }
    Ok(triggers)
}

/// What the library has against a trigger's text as a rule: an error, or another result.
fn objection(trial: &Database, trigger: &Trigger) -> Option<String> {
    if let Err(error) = trial.execute(&trigger.as_rule(), []) {
        return Some(error.message());
    }
    trial.take_warnings().into_iter().find(Warning::is_about_timing).map(|warning| warning.message)
}

/// The main schema with no rows, in memory. Trying rules there writes nothing, and takes no lock.
fn empty_copy(database: &Database) -> Result<Database> {
    let select = "select name from pragma_table_list where schema = 'main' and type = 'shadow'";
    let shadows: Vec<RawText> = collect(database, select, [], |row| row.get(0))?;
    let copy = Database::open_in_memory()?;
    let mut objects = schema::objects(database, "main", "%")?;
    objects.retain(|object| !object.is_ariels() && !shadows.contains(&object.table));
    objects.sort_by_key(|object| object.kind);
    for sql in objects.iter().filter_map(|object| object.sql.as_ref()) {
        // What cannot be made here, as it needs an application's code, fails the rules that name it.
        let _ = copy.execute(&sql.spelled(), []);
    }
    Ok(copy)
}

fn describe(
    database: &Database,
    trigger: &Trigger,
    all: &[Trigger],
    converts: bool,
) -> Result<Vec<String>> {
    let Outline { timing, event, table, .. } = &trigger.outline;
    let schema = &trigger.schema;
    let prefix = if schema == "main" { String::new() } else { format!("{schema}.") };
    let heading =
        format!("{prefix}{} ({} {} on {table})", trigger.name, timing.words(), event.word());
    if let Some(obstacle) = &trigger.obstacle {
        return Ok(vec![format!("{heading} stays a trigger"), format!("  {obstacle}")]);
    }
    let runs_first = |other: &&Trigger| {
        let outline = &other.outline;
        !other.is_converting()
            && (other.schema == "main" || other.schema == "temp")
            && (outline.timing, outline.event, &outline.table) == (Timing::After, *event, table)
    };
    let staying: Vec<_> = all.iter().filter(runs_first).map(|other| other.name.as_str()).collect();
    let verdict = if converts { "is now a rule" } else { "can be a rule" };
    let mut lines = vec![format!("{heading} {verdict}")];
    for difference in differences::of(database, &trigger.outline, &staying)? {
        lines.push(format!("  {difference}"));
    }
    Ok(lines)
}

fn convert(database: &Database, triggers: &[Trigger]) -> Result<()> {
    // SQLite runs the newest trigger first, and rules run in the order of their definition.
    for trigger in triggers.iter().rev().filter(|trigger| trigger.is_converting()) {
        database.execute(&format!("drop trigger main.{}", quote::name(&trigger.name)), [])?;
        database.execute(&trigger.as_rule(), [])?;
    }
    Ok(())
}
