//! The tables of a program. All have the integer columns `id`, `k` and `v`, and differ in their
//! keys and constraints.

use std::fmt::{self, Display};

/// An integer or NULL. Other types are the business of the `where_clause` test.
pub type Cell = Option<i64>;

/// The values of one row, in the order of [`Column::ALL`].
pub type Values = [Cell; 3];

pub fn literal(cell: Cell) -> String {
    match cell {
        Some(number) if number < 0 => format!("({number})"),
        Some(number) => number.to_string(),
        None => "null".to_owned(),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Column {
    Id,
    K,
    /// In an event table, the time.
    V,
}

impl Column {
    pub const ALL: [Column; 3] = [Column::Id, Column::K, Column::V];
}

impl Display for Column {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["id", "k", "v"][*self as usize])
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Table {
    A,
    B,
    C,
    Ping,
    Pong,
    /// Maintained, from the tables above.
    Lower,
    /// Maintained, perhaps from `Lower`.
    Upper,
    /// Maintained, with no key. Its rows have no promised order, so no rule reads it.
    Loose,
    /// A materialized view with a row for each `id`. Its rows have no promised order.
    Digest,
    /// A materialized view of any query, perhaps over `Digest`. No rule reads it.
    Bag,
}

impl Table {
    pub const FACTS: [Table; 3] = [Table::A, Table::B, Table::C];
    pub const EVENTS: [Table; 2] = [Table::Ping, Table::Pong];
    pub const MAINTAINED: [Table; 3] = [Table::Lower, Table::Upper, Table::Loose];
    pub const VIEWS: [Table; 2] = [Table::Digest, Table::Bag];

    pub fn is_view(self) -> bool {
        Table::VIEWS.contains(&self)
    }

    pub fn is_event(self) -> bool {
        Table::EVENTS.contains(&self)
    }
}

impl Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = ["a", "b", "c", "ping", "pong", "lower", "upper", "loose", "digest", "bag"];
        f.write_str(names[*self as usize])
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Key {
    Rowid,
    /// Never reuses an id, so that expiry cannot change the ids of later events.
    Autoincrement,
    /// A declared key beside an implicit rowid.
    Separate,
    WithoutRowid,
    /// No rowid, and the key is the column `tag`, not `id`. The column ignores letter case and the
    /// key does not, and all tags differ in case alone: see [`tag`].
    Collated,
    /// The same key, beside an implicit rowid.
    CollatedBesideRowid,
    /// No rowid, and the key is `id` and `tag`. Here it is the key that ignores letter case, so
    /// `id` alone decides, though a row that replaces another differs from it in its tag.
    CaseBlind,
    None,
}

impl Key {
    pub fn is_id(self) -> bool {
        !matches!(self, Key::Collated | Key::CollatedBesideRowid | Key::None)
    }

    pub fn is_collated(self) -> bool {
        matches!(self, Key::Collated | Key::CollatedBesideRowid | Key::CaseBlind)
    }

    /// Whether a copy of the table numbers its rows afresh.
    pub fn has_implicit_rowid(self) -> bool {
        matches!(self, Key::Separate | Key::CollatedBesideRowid | Key::None)
    }
}

/// What `next_tag()` gives at its `number`th call: as bytes, each sorts after the one before.
pub fn tag(number: u32) -> String {
    (0..u32::BITS).rev().map(|bit| if number >> bit & 1 == 0 { 'A' } else { 'a' }).collect()
}

/// What a foreign key from `k` to `a(id)` does when the parent changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reference {
    Cascade,
    SetNull,
}

#[derive(Clone, Debug)]
pub struct TableShape {
    pub table: Table,
    pub key: Key,
    pub unique_k: bool,
    /// Whether a CHECK refuses `v = 4`.
    pub checked: bool,
    pub reference: Option<Reference>,
    pub strict: bool,
    /// Whether a virtual generated column sits between the stored ones.
    pub generated: bool,
    /// Whether the column `extra0`, which no rule reads, stands before `k` and `v`.
    pub padded: bool,
    /// Whether it has the decimal column `dime`, which is always 0.1.
    pub money: bool,
    /// For an event table that expires, its `after` duration.
    pub expire_after: Option<i64>,
}

impl TableShape {
    pub fn plain(table: Table, key: Key) -> TableShape {
        TableShape {
            table,
            key,
            unique_k: false,
            checked: false,
            reference: None,
            strict: false,
            generated: false,
            padded: false,
            money: false,
            expire_after: None,
        }
    }

    /// The column that orders the rows: "rowid, else primary key".
    pub fn order(&self) -> &'static str {
        match self.key {
            Key::WithoutRowid | Key::CaseBlind => "id",
            Key::Collated => "tag collate binary",
            _ => "rowid",
        }
    }

    /// The columns that a rebuild copies.
    pub fn copied_columns(&self) -> &'static str {
        if self.key.is_collated() { "id, k, v, tag" } else { "id, k, v" }
    }

    /// How Ariel first makes it. A view is empty until a step replaces it.
    pub fn first_statement(&self) -> String {
        let table = self.table;
        if table.is_view() {
            return format!("create materialized view {table}(id, k, v) as select 0, 0, 0 where 0");
        }
        self.create(table, "")
    }

    /// `CREATE TABLE` under the given name, with `more_columns` after the usual ones.
    pub fn create(&self, name: impl Display, more_columns: &str) -> String {
        let id = match self.key {
            Key::Rowid => "integer primary key",
            Key::Autoincrement => "integer primary key autoincrement",
            Key::Separate | Key::WithoutRowid => "int not null primary key",
            Key::CaseBlind => "int not null",
            Key::Collated | Key::CollatedBesideRowid | Key::None => "int",
        };
        let generated = if self.generated { " g int as (k + v)," } else { "" };
        let padding = if self.padded { " extra0 int default 7," } else { "" };
        let dime = if self.money { ", dime decimal(4, 2) default 0.1" } else { "" };
        let tag = match self.key {
            Key::Collated | Key::CollatedBesideRowid => {
                ", tag text collate nocase default (next_tag()), primary key (tag collate binary)"
            }
            Key::CaseBlind => {
                ", tag text default (next_tag()), primary key (id, tag collate nocase)"
            }
            _ => "",
        };
        let unique = if self.unique_k { " unique" } else { "" };
        let reference = match self.reference {
            Some(Reference::Cascade) => " references a on delete cascade on update cascade",
            Some(Reference::SetNull) => " references a on delete set null on update set null",
            None => "",
        };
        let check = if self.checked { " check (v != 4)" } else { "" };
        let options = match (self.order() != "rowid", self.strict) {
            (true, true) => " strict, without rowid",
            (true, false) => " without rowid",
            (false, true) => " strict",
            (false, false) => "",
        };
        format!(
            "create table {name}(id {id},{padding}{generated} k int{unique}{reference}, \
             v int{check}{dime}{more_columns}{tag}){options}"
        )
    }
}

#[derive(Clone, Debug)]
pub struct Schema {
    pub tables: Vec<TableShape>,
    /// Whether a SQLite trigger carries deletes from `a` over to `c`.
    pub native_trigger: bool,
    /// Whether the table `log` is an FTS5 virtual table.
    pub virtual_log: bool,
    /// Statements that create indexes on the tables.
    pub indexes: Vec<String>,
}

impl Schema {
    pub fn shape(&self, table: Table) -> &TableShape {
        self.tables.iter().find(|shape| shape.table == table).expect("the table is in the schema")
    }

    /// The statements that follow the creation of the tables, in Ariel and in the oracle alike.
    pub fn fittings(&self) -> Vec<String> {
        let log = if self.virtual_log {
            "create virtual table log using fts5(line)"
        } else {
            "create table log(line text)"
        };
        let mut statements = vec![log.to_owned()];
        statements.extend_from_slice(&self.indexes);
        if self.native_trigger {
            statements.push(
                "create trigger carry after delete on a \
                 begin update c set v = old.v where k = old.k; end"
                    .to_owned(),
            );
        }
        statements
    }

    /// Whether a write to one table can reach another with no rule's help.
    pub fn has_side_effects(&self) -> bool {
        self.native_trigger || self.tables.iter().any(|shape| shape.reference.is_some())
    }
}
