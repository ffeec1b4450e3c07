//! `.dump`. Rules, their state and the clock are rows of the catalog tables, so they are dumped
//! as rows: restoring them defines nothing, and so fires nothing.

use ariel::Database;

use super::schema::{self, Kind, Object, has_prefix, terminated};
use super::words::Arguments;
use crate::connection::{atomically, collect};
use crate::error::Result;
use crate::output::Output;
use crate::shell::Shell;
use crate::{interrupt, quote};

pub fn dump(shell: &mut Shell, mut arguments: Arguments) -> Result<()> {
    let is_data_only = arguments.flag("data-only");
    let mut patterns = Vec::new();
    while let Some(pattern) = arguments.name()? {
        patterns.push(pattern);
    }
    let database = &shell.database;
    let mut dump = Dump { database, output: &mut shell.output };
    atomically(database, || {
        let objects = chosen_objects(database, &patterns)?;
        if is_data_only { dump.data(&objects) } else { dump.script(&objects) }
    })?;
    if (is_data_only || !patterns.is_empty()) && !shell.database.rules()?.is_empty() {
        shell.warn("only a whole .dump includes the rules")?;
    }
    Ok(())
}

/// Everything, or the user's objects that a pattern picks. Tables come first, SQLite's own after
/// the others, and triggers last so that restoring rows runs none.
fn chosen_objects(database: &Database, patterns: &[String]) -> Result<Vec<Object>> {
    let mut objects = schema::objects(database, "main", "%")?;
    if !patterns.is_empty() {
        let mut picked = Vec::new();
        for pattern in patterns {
            picked.extend(schema::objects(database, "main", pattern)?);
        }
        let shadows: Vec<String> = collect(
            database,
            "select name from pragma_table_list where schema = 'main' and type = 'shadow'",
            [],
            |row| row.get(0),
        )?;
        objects.retain(|object| {
            let stores = |table: &Object| {
                is_virtual(table)
                    && shadows.contains(&object.name)
                    && has_prefix(&object.name, &format!("{}_", table.name))
            };
            !object.is_ariels()
                && picked.iter().any(|other| other.name == object.name || stores(other))
        });
    }
    objects.sort_by_key(|object| (object.kind, has_prefix(&object.name, "sqlite_")));
    Ok(objects)
}

fn is_virtual(object: &Object) -> bool {
    object.sql.as_ref().is_some_and(|sql| has_prefix(sql, "CREATE VIRTUAL TABLE"))
}

struct Dump<'a> {
    database: &'a Database,
    output: &'a mut Output,
}

impl Dump<'_> {
    /// If this fails, the script has no COMMIT, and so restores nothing.
    fn script(&mut self, objects: &[Object]) -> Result<()> {
        self.output.line("PRAGMA foreign_keys=OFF;\nBEGIN TRANSACTION;")?;
        let (tables, others) = objects.split_at(objects.partition_point(|o| o.kind == Kind::Table));
        let (virtual_tables, tables): (Vec<_>, Vec<_>) = tables.iter().partition(|t| is_virtual(t));
        for table in tables {
            match table.name.as_str() {
                "sqlite_sequence" => self.output.line("DELETE FROM sqlite_sequence;")?,
                "sqlite_stat1" => self.output.line("ANALYZE sqlite_schema;")?,
                // Not every build of SQLite has the other statistics.
                name if has_prefix(name, "sqlite_") => continue,
                _ => self.definition(table)?,
            }
            self.rows(&table.name)?;
        }
        self.virtual_tables(&virtual_tables)?;
        others.iter().try_for_each(|object| self.definition(object))?;
        self.output.line("COMMIT;")
    }

    fn data(&mut self, objects: &[Object]) -> Result<()> {
        let mut tables = objects.iter().filter(|object| {
            object.kind == Kind::Table && !is_virtual(object) && !schema::is_internal(&object.table)
        });
        tables.try_for_each(|table| self.rows(&table.name))
    }

    fn definition(&mut self, object: &Object) -> Result<()> {
        object.sql.as_ref().map_or(Ok(()), |sql| self.output.line(terminated(sql)))
    }

    /// Their content is in ordinary tables, already restored, which CREATE would try to make
    /// again. So, as in sqlite3, they are entered straight into the schema.
    fn virtual_tables(&mut self, tables: &[&Object]) -> Result<()> {
        if tables.is_empty() {
            return Ok(());
        }
        self.output.line("PRAGMA writable_schema=ON;")?;
        for table in tables {
            let name = quote::text(&table.name);
            let sql = quote::text(table.sql.as_deref().unwrap_or_default());
            self.output.line(format_args!(
                "INSERT INTO sqlite_schema(type,name,tbl_name,rootpage,sql) \
                 VALUES('table',{name},{name},0,{sql});"
            ))?;
        }
        self.output.line("PRAGMA writable_schema=RESET;")
    }

    fn rows(&mut self, table: &str) -> Result<()> {
        // Generated columns take no values.
        let columns = collect(
            self.database,
            "select name from pragma_table_xinfo(?1, 'main') where hidden = 0",
            [table],
            |row| Ok(quote::name(&row.get::<_, String>(0)?)),
        )?;
        // Without an index the rows come in key order, which is the order that rules see them in.
        let query =
            format!("select {} from main.{} not indexed", columns.join(","), quote::name(table));
        let mut statement = self.database.prepare(&query)?;
        let mut rows = statement.query([])?;
        let start = format!("INSERT INTO {} VALUES(", quote::name_if_needed(table));
        let mut line = String::new();
        while let Some(row) = rows.next()? {
            interrupt::check()?;
            line.clone_from(&start);
            for index in 0..columns.len() {
                line += if index == 0 { "" } else { "," };
                line += &quote::literal(row.get_ref(index)?);
            }
            line += ");\n";
            self.output.write(line.as_bytes())?;
        }
        Ok(())
    }
}
