//! `.dump`. Rules, their state and the clock are rows of the catalog tables, so they are dumped
//! as rows: restoring them defines nothing, and so fires nothing.

mod stray_bytes;

use ariel::Database;

use super::schema::{self, Kind, Object, terminated};
use super::words::Arguments;
use crate::connection::{atomically, collect};
use crate::error::Result;
use crate::output::Output;
use crate::raw_text::RawText;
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
    // Under this pragma a view is read as it is stored, and so fits the tables read before it.
    let was_writable: bool = database.query_row("pragma writable_schema", [], |row| row.get(0))?;
    database.execute_batch("pragma writable_schema = on")?;
    let dumped = atomically(database, || {
        let objects = chosen_objects(database, &patterns)?;
        if is_data_only { dump.data(&objects) } else { dump.script(&objects) }
    });
    database.execute_batch(&format!("pragma writable_schema = {was_writable}"))?;
    dumped?;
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
        let shadows = schema::shadow_tables(database, "main")?;
        objects.retain(|object| {
            let stores = |table: &Object| {
                table.is_virtual_table()
                    && shadows.contains(&object.name)
                    && object.name.has_prefix([&table.name.0[..], b"_"].concat())
            };
            !object.is_ariels()
                && picked.iter().any(|other| other.name == object.name || stores(other))
        });
    }
    objects.sort_by_key(|object| (object.kind, object.name.has_prefix("sqlite_")));
    Ok(objects)
}

struct Dump<'a> {
    database: &'a Database,
    output: &'a mut Output,
}

impl Dump<'_> {
    /// If this fails, the script has no COMMIT, and so restores nothing.
    fn script(&mut self, objects: &[Object]) -> Result<()> {
        self.output.line("PRAGMA foreign_keys=OFF;\nBEGIN TRANSACTION;")?;
        let mut virtual_tables = Vec::new();
        // Tables whose indexes were made with them.
        let mut indexed = Vec::new();
        for table in objects.iter().filter(|object| object.kind == Kind::Table) {
            if table.is_virtual_table() {
                virtual_tables.push(table);
                continue;
            }
            let family = with_indexes(table, objects);
            match &*table.name.spelled() {
                "sqlite_sequence" => self.output.line("DELETE FROM sqlite_sequence;")?,
                "sqlite_stat1" => self.output.line("ANALYZE sqlite_schema;")?,
                // Not every build of SQLite has the other statistics.
                _ if table.name.has_prefix("sqlite_") => continue,
                _ if family.iter().all(|object| object.is_utf8()) => self.definition(table)?,
                _ => {
                    for object in &family {
                        self.definition(object)?;
                    }
                    self.output.line(stray_bytes::respelling(&family))?;
                    indexed.push(&table.name);
                }
            }
            self.rows(&table.name)?;
        }
        // Their content is in ordinary tables, already restored, which CREATE would make again.
        self.schema_rows(&virtual_tables)?;
        for object in objects {
            match object.kind {
                Kind::Table => {}
                Kind::Index if indexed.contains(&&object.table) => {}
                Kind::View | Kind::Trigger if !object.is_utf8() => self.schema_rows(&[object])?,
                Kind::Index | Kind::View | Kind::Trigger => self.definition(object)?,
            }
        }
        self.output.line("COMMIT;")
    }

    fn data(&mut self, objects: &[Object]) -> Result<()> {
        let rules = self.database.rules()?;
        // A materialized view follows from the other rows, and refuses any of its own.
        for object in objects.iter().filter(|object| !object.is_of_view(&rules)) {
            if object.kind == Kind::Table && !object.is_virtual_table() && !object.is_internal() {
                self.rows(&object.name)?;
            }
        }
        Ok(())
    }

    fn definition(&mut self, object: &Object) -> Result<()> {
        match &object.sql {
            Some(sql) => self.output.line(terminated(&sql.spelled())),
            None => Ok(()),
        }
    }

    /// Enters objects that have no pages straight into the schema, as sqlite3 does.
    fn schema_rows(&mut self, objects: &[&Object]) -> Result<()> {
        if objects.is_empty() {
            return Ok(());
        }
        self.output.line("PRAGMA writable_schema=ON;")?;
        for object in objects {
            let Some(sql) = &object.sql else { continue };
            self.output.line(format_args!(
                "INSERT INTO sqlite_schema(type,name,tbl_name,rootpage,sql) \
                 VALUES('{}',{},{},0,{});",
                object.kind.name(),
                stray_bytes::literal(&object.name.0),
                stray_bytes::literal(&object.table.0),
                stray_bytes::literal(&sql.0),
            ))?;
        }
        self.output.line("PRAGMA writable_schema=RESET;")
    }

    fn rows(&mut self, table: &RawText) -> Result<()> {
        // Generated columns take no values.
        let select = format!(
            "select name from pragma_table_xinfo({}, 'main') where hidden = 0",
            stray_bytes::literal(&table.0)
        );
        let columns =
            collect(self.database, &select, [], |row| Ok(row.get::<_, RawText>(0)?.quoted()))?;
        // Without an index the rows come in key order, which is the order that rules see them in.
        let list = columns.join(&b',');
        let query = [&b"select "[..], &list, b" from main.", &table.quoted(), b" not indexed"];
        let database = self.database;
        stray_bytes::with_query(database, &query.concat(), columns.len(), |query| {
            if let Some(name) = table.as_utf8() {
                return self.inserts(query, &quote::name_if_needed(name));
            }
            self.output.line(stray_bytes::open_inlet(table, columns.len()))?;
            self.inserts(query, stray_bytes::INLET)?;
            self.output.line(format_args!("DROP VIEW {};", stray_bytes::INLET))
        })
    }

    /// One INSERT into `target` for each row of `query`.
    fn inserts(&mut self, query: &str, target: &str) -> Result<()> {
        let mut statement = self.database.prepare(query)?;
        let width = statement.column_count();
        let mut rows = statement.query([])?;
        let start = format!("INSERT INTO {target} VALUES(");
        let mut line = String::new();
        while let Some(row) = rows.next()? {
            interrupt::check()?;
            line.clone_from(&start);
            for index in 0..width {
                line += if index == 0 { "" } else { "," };
                line += &quote::portable_literal(row.get_ref(index)?);
            }
            line += ");\n";
            self.output.write(line.as_bytes())?;
        }
        Ok(())
    }
}

/// A table, and then its indexes.
fn with_indexes<'a>(table: &'a Object, objects: &'a [Object]) -> Vec<&'a Object> {
    let is_its_index = |object: &&Object| object.kind == Kind::Index && object.table == table.name;
    std::iter::once(table).chain(objects.iter().filter(is_its_index)).collect()
}
