//! What a query reads, by SQLite's own account: its bytecode, and its questions to the authorizer.

use hashbrown::HashSet;

use crate::catalog::{Home, Preference, Schema, TableKind};
use crate::error::Result;
use crate::feed::TableKey;
use crate::sqlite::Hooks;
use crate::syntax::ast::{Name, TableName};
use crate::syntax::{Place, tokens};
use crate::value::DatumRef;

/// Table-valued functions whose rows follow from their arguments.
const PURE_FUNCTIONS: [&str; 5] =
    ["json_each", "json_tree", "jsonb_each", "jsonb_tree", "generate_series"];
const CLOCKS: [&str; 4] = ["clock", "current_time", "current_date", "current_timestamp"];
const TIME_FUNCTIONS: [&str; 7] =
    ["date", "time", "datetime", "julianday", "unixepoch", "strftime", "timediff"];

#[derive(Default)]
pub struct Dependencies {
    /// Of the main database.
    pub tables: HashSet<TableKey>,
    /// Whether it reads something else too, which any commit may change.
    pub reads_anything: bool,
    pub reads_time: bool,
}

/// Whether one of a query's values may tell a function to read the time.
pub fn says_now(sql: &str, mut values: impl Iterator<Item = impl AsRef<[u8]>>) -> bool {
    values.any(|value| value.as_ref().eq_ignore_ascii_case(b"now"))
        && crate::syntax::has_word(sql, &TIME_FUNCTIONS)
}

impl Dependencies {
    pub fn of(schema: &Schema, hooks: &Hooks, sql: &str) -> Result<Self> {
        let mut found = Self::default();
        let explained = schema.sqlite.sql(&format!("explain {sql}"));
        let (program, effects) = hooks.effects_of(|| explained.start());
        let (mut program, mut roots) = (program?, Vec::new());
        let (mut opens_virtual, mut calls_time_function, mut has_now) = (false, false, false);
        while program.step()? {
            let [opcode, p4] = [1, 5].map(|column| program.column(column).to_text());
            let [p2, p3] = [3, 4].map(|column| program.column(column).as_integer().unwrap_or(0));
            let function = p4.split('(').next().unwrap_or_default();
            match &*opcode {
                "OpenRead" | "ReopenIdx" if p3 == 0 => roots.push(p2),
                "OpenRead" | "ReopenIdx" => found.reads_anything = true,
                "VOpen" => opens_virtual = true,
                "String8" => has_now |= p4.eq_ignore_ascii_case("now"),
                "Function" if TIME_FUNCTIONS.contains(&function) => {
                    calls_time_function = true;
                    // With no arguments, it has no register for them.
                    has_now |= p2 == 0;
                }
                "Function" => found.reads_time |= CLOCKS.contains(&function),
                _ => {}
            }
        }
        found.reads_time |= calls_time_function && has_now;
        for root in roots {
            let select = "select tbl_name from main.sqlite_schema where rootpage = ?1";
            match schema.sqlite.value(select, &[DatumRef::Integer(root)])?.view() {
                DatumRef::Text(name) if !name.starts_with(b"sqlite_") => {
                    _ = found.tables.insert(TableKey::of(name))
                }
                _ => found.reads_anything = true,
            }
        }
        if opens_virtual {
            found.add_virtual_tables(schema, &effects.read)?;
            let accesses = hooks.accesses_of(|| drop(explained.validate()));
            found.reads_anything |= accesses.iter().any(|access| !access.is_in_main());
        }
        Ok(found)
    }

    /// A virtual table follows from its shadow tables, and from any table that its definition names.
    fn add_virtual_tables(&mut self, schema: &Schema, read: &[String]) -> Result<()> {
        let find = |name: &str| {
            let name = TableName { schema: None, name: Name::new(name, Place::default()) };
            schema.find(&name, Preference::Temp)
        };
        let list = "select name from pragma_table_list where schema = 'main' and type = 'shadow'";
        let shadows = schema.sqlite.rows(list, &[], |row| Ok(row.column(0).to_text()))?;
        let mut has_found_one = false;
        for name in read {
            let Some(table) = find(name)?.filter(|table| table.kind == TableKind::Virtual) else {
                continue;
            };
            has_found_one = true;
            if table.home == Home::Builtin
                && PURE_FUNCTIONS.iter().any(|pure| pure.eq_ignore_ascii_case(name))
            {
                continue;
            }
            let is_own = |shadow: &&String| {
                shadow.rsplit_once('_').is_some_and(|(owner, _)| owner.eq_ignore_ascii_case(name))
            };
            self.reads_anything |=
                table.home != Home::Main || !shadows.iter().any(|shadow| is_own(&shadow));
            self.tables.extend(
                shadows.iter().filter(is_own).map(|shadow| TableKey::of(shadow.as_bytes())),
            );
            for word in tokens(&table.sql)
                .map(|token| token.unquoted())
                .filter(|word| !word.eq_ignore_ascii_case(name))
            {
                if let Some(named) = schema.main_table(&word)? {
                    self.reads_anything |= named.kind != TableKind::Ordinary;
                    self.tables.insert(TableKey::of(word.as_bytes()));
                }
            }
        }
        self.reads_anything |= !has_found_one;
        Ok(())
    }
}
