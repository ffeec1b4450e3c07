//! What changes the ground under the rules: the schema, and pragmas.

use super::command::Write;
use super::schema::{Column, Schema, Table};

#[derive(Clone, Copy, Debug)]
pub enum SchemaChange {
    CreateIndex(Table, Column),
    DropIndex(Table, Column),
    /// The number makes the column's name unique.
    AddColumn(Table, u32),
    /// Drops a column that was added, or with 0 the padding, which moves `k` and `v` up.
    DropColumn(Table, u32),
    /// Run only where a rule stands in its way.
    DropTable(Table),
    /// Create, copy, drop, rename.
    RebuildBeside(Table),
    /// Rename, create, copy, drop.
    RebuildInPlace(Table),
    RenameTableAndBack(Table),
    RenameColumnAndBack(Table, Column),
    /// Deletes a table's rows while it has another name. Run only where a rule watches it.
    DeleteWhileRenamed(Table),
    /// Through `writable_schema`, makes a conflict on a unique `k` replace the other row. The
    /// number makes the schema's version unique.
    ReplaceOnConflict(Table, u32),
    Vacuum,
}

const UNIQUE_K: &str = "k int unique";
const REPLACING_K: &str = "k integer unique on conflict replace";

/// A statement that replaces `old` with `new` in the text of a table's definition.
fn edit_definition(table: Table, old: &str, new: &str) -> String {
    format!("update sqlite_schema set sql = replace(sql, '{old}', '{new}') where name = '{table}'")
}

/// Statements that undo [`SchemaChange::ReplaceOnConflict`], as a rebuild does.
///
/// They end with a change that SQLite knows of, so that a rollback reads the schema again. After
/// `reset` alone it would keep the edit, and an FTS5 table that was connected anew and only read
/// would keep the segments that the rollback took away.
pub fn abort_on_conflict(table: Table) -> String {
    let edit = edit_definition(table, REPLACING_K, UNIQUE_K);
    format!(
        "pragma writable_schema = on; {edit}; pragma writable_schema = reset; \
         create view edited as select 1; drop view edited"
    )
}

impl SchemaChange {
    /// The change as it is run outside a transaction.
    pub fn sql(self, schema: &Schema) -> String {
        match self {
            SchemaChange::RebuildBeside(_) | SchemaChange::RebuildInPlace(_) => {
                format!("begin; {}; commit", self.statements(schema))
            }
            _ => self.statements(schema),
        }
    }

    pub fn statements(self, schema: &Schema) -> String {
        let copy = |table: Table, from: &str, to: &str| {
            let columns = schema.shape(table).copied_columns();
            let order = schema.shape(table).order();
            format!("insert into {to} ({columns}) select {columns} from {from} order by {order}")
        };
        match self {
            SchemaChange::CreateIndex(table, column) => {
                format!("create index if not exists {table}_{column} on {table}({column})")
            }
            SchemaChange::DropIndex(table, column) => {
                format!("drop index if exists {table}_{column}")
            }
            SchemaChange::AddColumn(table, number) => {
                format!("alter table {table} add column extra{number} int default 7")
            }
            SchemaChange::DropColumn(table, number) => {
                format!("alter table {table} drop column extra{number}")
            }
            SchemaChange::DropTable(table) => format!("drop table {table}"),
            SchemaChange::RebuildBeside(table) => format!(
                "{}; {}; drop table {table}; alter table spare rename to {table}",
                schema.shape(table).create("spare", ""),
                copy(table, &table.to_string(), "spare"),
            ),
            SchemaChange::RebuildInPlace(table) => format!(
                "alter table {table} rename to spare; {}; {}; drop table spare",
                schema.shape(table).create(table, ""),
                copy(table, "spare", &table.to_string()),
            ),
            SchemaChange::RenameTableAndBack(table) => {
                format!("alter table {table} rename to aside; alter table aside rename to {table}")
            }
            SchemaChange::RenameColumnAndBack(table, column) => format!(
                "alter table {table} rename column {column} to aside; \
                 alter table {table} rename column aside to {column}"
            ),
            SchemaChange::DeleteWhileRenamed(table) => format!(
                "alter table {table} rename to aside; delete from aside; \
                 alter table aside rename to {table}"
            ),
            SchemaChange::ReplaceOnConflict(table, number) => format!(
                "pragma writable_schema = on; {}; pragma schema_version = {number}000; \
                 pragma writable_schema = off",
                edit_definition(table, UNIQUE_K, REPLACING_K)
            ),
            SchemaChange::Vacuum => "vacuum".to_owned(),
        }
    }
}

/// A way for a statement to write a table through schema that another connection has just made,
/// so that nothing in its text, or in the schema as its own connection knows it, shows the write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detour {
    /// An insert into an unwatched table, which has got a trigger.
    NewTrigger,
    /// The drop of a new table, which cascades to a table with a trigger.
    DroppedParent,
}

impl Detour {
    /// What the other connection runs first.
    pub fn preparation(self, write: &Write) -> String {
        let write = write.text();
        match self {
            Detour::NewTrigger => {
                format!("create trigger detour after insert on relay begin {write}; end")
            }
            Detour::DroppedParent => format!(
                "create table parent(id integer primary key); insert into parent values (1); \
                 create table child(id references parent on delete cascade); \
                 insert into child values (1); \
                 create trigger detour after delete on child begin {write}; end"
            ),
        }
    }

    pub fn statement(self) -> &'static str {
        match self {
            Detour::NewTrigger => "insert into relay values (1)",
            Detour::DroppedParent => "drop table if exists parent",
        }
    }

    /// What the other connection runs afterwards.
    pub const REMOVAL: &str =
        "drop trigger detour; drop table if exists child; drop table if exists parent";
}

/// A pragma that is on or off. The application gives all its connections the same settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pragma {
    ForeignKeys,
    RecursiveTriggers,
    AutomaticIndex,
    CaseSensitiveLike,
    FullColumnNames,
    TrustedSchema,
    CacheSpill,
    ReverseUnorderedSelects,
    LegacyAlterTable,
}

impl Pragma {
    pub fn sql(self, on: bool) -> String {
        let name = match self {
            Pragma::ForeignKeys => "foreign_keys",
            Pragma::RecursiveTriggers => "recursive_triggers",
            Pragma::AutomaticIndex => "automatic_index",
            Pragma::CaseSensitiveLike => "case_sensitive_like",
            Pragma::FullColumnNames => "full_column_names",
            Pragma::TrustedSchema => "trusted_schema",
            Pragma::CacheSpill => "cache_spill",
            Pragma::ReverseUnorderedSelects => "reverse_unordered_selects",
            Pragma::LegacyAlterTable => "legacy_alter_table",
        };
        format!("pragma {name} = {on}")
    }
}
