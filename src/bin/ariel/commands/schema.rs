//! Commands that describe the schema. Patterns are those of LIKE.

use ariel::rust_decimal::Decimal;
use ariel::{Database, RuleForm, RuleInfo};
use unicode_width::UnicodeWidthStr;

use super::definitions;
use super::triggers::Outline;
use super::words::Arguments;
use crate::connection::collect;
use crate::error::Result;
use crate::output::Output;
use crate::quote;
use crate::raw_text::RawText;
use crate::shell::Shell;

const SCREEN_WIDTH: usize = 80;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Table,
    Index,
    View,
    Trigger,
}

impl Kind {
    /// As `sqlite_schema` has it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Table => "table",
            Self::Index => "index",
            Self::View => "view",
            Self::Trigger => "trigger",
        }
    }
}

/// A row of `sqlite_schema`.
pub struct Object {
    pub kind: Kind,
    pub name: RawText,
    /// The table that it is or belongs to.
    pub table: RawText,
    /// `None` for an index that a constraint made.
    pub sql: Option<RawText>,
}

/// Whether a table belongs to Ariel or to SQLite, and not to the user.
pub fn is_internal(table: &str) -> bool {
    ariel::is_internal(table) || has_prefix(table, "sqlite_")
}

impl Object {
    /// Whether it belongs to the catalog of rules, or is a trigger or an index that Ariel has added.
    pub fn is_ariels(&self) -> bool {
        ariel::is_internal(&self.table.spelled()) || ariel::is_internal(&self.name.spelled())
    }

    /// Whether it is the table of one of these rules' materialized views, or belongs to that.
    pub fn is_of_view(&self, rules: &[RuleInfo]) -> bool {
        let table = self.table.spelled();
        let mut views = rules.iter().filter(|rule| rule.form == RuleForm::MaterializedView);
        views.any(|view| view.name.eq_ignore_ascii_case(&table))
    }

    /// Whether `create materialized view` made it.
    fn comes_with_view(&self, rules: &[RuleInfo]) -> bool {
        let is_its_index = self.kind == Kind::Index && self.name.has_prefix("ariel_view_");
        self.is_of_view(rules) && (self.kind == Kind::Table || is_its_index)
    }

    pub fn is_internal(&self) -> bool {
        is_internal(&self.table.spelled())
    }

    pub fn is_virtual_table(&self) -> bool {
        self.sql.as_ref().is_some_and(|sql| sql.has_prefix("CREATE VIRTUAL TABLE"))
    }

    pub fn is_utf8(&self) -> bool {
        let mut texts = [&self.name, &self.table].into_iter().chain(&self.sql);
        texts.all(|text| text.as_utf8().is_some())
    }
}

fn has_prefix(text: &str, prefix: &str) -> bool {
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

/// The tables in which virtual tables keep their content.
pub fn shadow_tables(database: &Database, schema: &str) -> Result<Vec<RawText>> {
    let select = "select name from pragma_table_list where schema = ?1 and type = 'shadow'";
    collect(database, select, [schema], |row| row.get(0))
}

/// The semicolon for `sql`, which a comment at its end must not swallow.
fn terminator(sql: &str) -> &'static str {
    let mut endings = [";", "\n;", "*/;"].into_iter();
    endings.find(|ending| ariel::is_complete(&format!("{sql}{ending}"))).unwrap_or(";")
}

pub fn terminated(sql: &str) -> String {
    format!("{sql}{}", terminator(sql))
}

pub fn is_like(database: &Database, text: &str, pattern: &str) -> Result<bool> {
    Ok(database.query_row("select ?1 like ?2", [text, pattern], |row| row.get(0))?)
}

pub fn pattern(arguments: Arguments) -> Result<String> {
    Ok(arguments.last(Arguments::name)?.unwrap_or_else(|| "%".to_owned()))
}

pub fn schemas(database: &Database) -> Result<Vec<String>> {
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
        for object in objects(&shell.database, &schema, pattern)? {
            if kinds.contains(&object.kind) && !object.is_internal() {
                names.push(RawText([prefix.as_bytes(), &object.name.0].concat()));
            }
        }
    }
    names.sort();
    print_in_columns(&names, &mut shell.output)
}

/// Down, then across, as `ls` does.
fn print_in_columns(names: &[RawText], output: &mut Output) -> Result<()> {
    let width_of = |name: &RawText| String::from_utf8_lossy(&name.0).width();
    let width = names.iter().map(width_of).max().unwrap_or(0);
    let height = names.len().div_ceil((SCREEN_WIDTH / (width + 2)).max(1));
    let padded = |name: &RawText| [name.0.clone(), vec![b' '; width - width_of(name)]].concat();
    for top in 0..height {
        let cells: Vec<_> = names[top..].iter().step_by(height).map(padded).collect();
        output.write(&cells.join(&b"  "[..]))?;
        output.line("")?;
    }
    Ok(())
}

pub fn schema(shell: &mut Shell, mut arguments: Arguments) -> Result<()> {
    // Definitions are always shown as they were typed.
    arguments.flag("indent");
    let hides_system_tables = arguments.flag("nosys");
    let pattern = pattern(arguments)?;
    let rules = shell.database.rules()?;
    let mut on_views = Vec::new();
    for schema in schemas(&shell.database)? {
        let shadows = match hides_system_tables {
            true => shadow_tables(&shell.database, &schema)?,
            false => Vec::new(),
        };
        for object in objects(&shell.database, &schema, &pattern)? {
            let is_system = object.is_internal() || shadows.contains(&object.table);
            if object.is_ariels() || (hides_system_tables && is_system) {
                continue;
            }
            if schema != "main" || !object.is_of_view(&rules) {
                print_object(&object, &schema, &mut shell.output)?;
            } else if !object.comes_with_view(&rules) {
                on_views.push(object);
            }
        }
    }
    for definition in event_definitions(&shell.database, &pattern)? {
        shell.output.line(definition)?;
    }
    for view in definitions::views_in_order(&rules) {
        print_rule(shell, view, &pattern)?;
    }
    for object in &on_views {
        print_object(object, "main", &mut shell.output)?;
    }
    for rule in rules.iter().filter(|rule| rule.form != RuleForm::MaterializedView) {
        print_rule(shell, rule, &pattern)?;
    }
    Ok(())
}

fn print_object(object: &Object, schema: &str, output: &mut Output) -> Result<()> {
    let Some(sql) = &object.sql else { return Ok(()) };
    let place = if schema == "main" { String::new() } else { format!(" -- in {schema}") };
    output.write(&sql.0)?;
    output.line(format_args!("{}{place}", terminator(&sql.spelled())))
}

/// Prints a rule if its name is like `pattern`. As with a trigger, a row rule's table may be instead.
fn print_rule(shell: &mut Shell, rule: &RuleInfo, pattern: &str) -> Result<()> {
    let mut is_chosen = is_like(&shell.database, &rule.name, pattern)?;
    if !is_chosen
        && matches!(rule.form, RuleForm::Row | RuleForm::Statement)
        && let Some(outline) = Outline::of(&rule.text)
    {
        is_chosen = is_like(&shell.database, &outline.table, pattern)?;
    }
    if is_chosen { shell.output.line(definitions::statements(rule)) } else { Ok(()) }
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
        let name: RawText = row.get("name")?;
        let file: RawText = row.get("file")?;
        let file: &[u8] = if file.0.is_empty() { b"\"\"" } else { &file.0 };
        Ok([&name.0[..], b": ", file, b"\n"].concat())
    })?;
    shell.output.write(&lines.concat())
}
